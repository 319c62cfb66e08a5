"""What the main calls ask of a GPU at real sizes, counted on the simulated one. It needs Triton, and no card."""

import math
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch

import torchpdhg as pdhg
from benchmarks.common import noisy, photograph, table
from benchmarks.report_cases import simulate_ct, simulate_mri
from benchmarks.simulated_cuda import simulate, use_cpu_kernels
from benchmarks.steps import gaussian_kernel
from torchpdhg.operators import Convolution, Custom

SIDE = 256


def list_calls():
    """Each call's name, function, arguments and keywords."""
    image, kernel = photograph(SIDE)[None, None], gaussian_kernel()
    large, blurred = noisy(photograph(2 * SIDE)).to("cuda"), noisy(Convolution(kernel)(image), 0.01).to("cuda")
    kspace, mask, maps = simulate_mri("cuda", SIDE)
    sinogram, geometry = simulate_ct("cuda", 384, 150, math.pi, centre=191.5)
    blur, scan = Convolution(kernel := kernel.to("cuda")), {"mask": mask, "maps": maps}
    own = Custom(blur.forward, blur.adjoint)
    yield "TV denoising, 512²", pdhg.denoise, (large, 0.1), {}
    yield "Deblurring, 256²", pdhg.deblur, (blurred, kernel, 1e-3), {}
    yield "The same with a blur of one's own", lambda y: pdhg.reconstruct(own, y, 1e-3), (blurred,), {}
    yield 'The same with `"learned"`', pdhg.deblur, (blurred, kernel), {"noise": 0.01, "regularizer": "learned"}
    yield "MRI, 8×256², `tol=1e-3`", pdhg.reconstruct_mri, (kspace, 0.005), scan | {"tol": 1e-3}
    yield "The same with the default weight and `tol`", pdhg.reconstruct_mri, (kspace,), scan
    yield "CT, 384² from 150 views, `tol=1e-3`", pdhg.reconstruct_ct, (sinogram,), geometry | {"tol": 1e-3}
    yield "`denoise-lpd`, 512²", pdhg.load("denoise-lpd").to("cuda"), (large, 0.1), {}
    yield "`mri-lpd`, 8×256²", pdhg.load("mri-lpd").to("cuda"), (kspace, mask, maps), {}


def count(call):
    with simulate() as counts:
        result = call()
    return counts, int(result.iterations) if isinstance(result, pdhg.Solution) else ""


def count_all():
    os.environ["TRITON_INTERPRET"] = "1"
    from torchpdhg.kernels.cuda.tiling import count_bytes

    torch.manual_seed(0)
    rows = []
    with simulate(), use_cpu_kernels():
        with torch.no_grad():
            for name, call, (y, *others), keywords in list_calls():
                fast = pdhg.prepare(call, y, *others, **keywords)
                plain, iterations = count(partial(call, y, *others, **keywords))
                ready = count(partial(fast, y.clone()))[0]
                cells = plain.operations, plain.programs, plain.waits, plain.uploads, ready.launches, ready.waits
                rows.append([name, iterations, *cells])
                print("Counted", name, file=sys.stderr)
        network, batch = pdhg.nn.UnrolledPDHG(iterations=10).to("cuda"), torch.rand(8, 1, 128, 128, device="cuda")
        step = [count(lambda: network(batch).square().mean().backward())[0] for _ in range(2)][-1]
    rows.append(
        ["A training step with TV, 8×128²", 10, step.operations, step.programs, step.waits, step.uploads, "", ""]
    )
    header = ["Call", "Iterations", "Operations", "Triton launches", "Waits", "Uploads", "Prepared: launches", "Waits"]
    table("What a warm call asks of a GPU", header, rows)
    shapes = [(512, 512), (4096, 4096), (128,) * 3, (512,) * 3]
    rows = [
        ["×".join(map(str, own)), *(f"{count_bytes((1, 1, *own), 10, sums):.1f}" for sums in (False, True))]
        for own in shapes
    ]
    table(
        "The TV kernel's bytes for each pixel and iteration", ["Image", "Ten iterations", "With a stopping test"], rows
    )


def run(options):
    # Triton chooses between its compiler and its interpreter when it is imported.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
        child.submit(count_all).result()
