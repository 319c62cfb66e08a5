"""Unrolled networks: the time of a training step on the kernels, and its memory with checkpoints."""

from functools import partial

import torch

import torchpdhg as pdhg
from benchmarks import eager
from benchmarks.common import milliseconds, noisy, photograph, side_by_side, table
from benchmarks.memory import extra_bytes
from torchpdhg import nn
from torchpdhg.functions import L1, SquaredL2
from torchpdhg.operators import FilterBank
from torchpdhg.solvers.fused.filters import match_filter_kernel

SHAPES = [(4, 48), (8, 128), (1, 256)]
FILTERS, SIZE, ITERATIONS = 24, 5, 10


def images(batch, side, device):
    return noisy(photograph(side).expand(batch, 1, side, side)).to(device)


def step(model, y, call=None):
    return lambda: torch.autograd.grad((call or model)(y).square().mean(), list(model.parameters()), allow_unused=True)


def total_variation(device):
    rows = []
    for (batch, side), count in [(SHAPES[1], 10), (SHAPES[1], 50), (SHAPES[2], 10), (SHAPES[0], 10)]:
        models = nn.UnrolledPDHG(iterations=count), nn.TVLayer(learnable=True, iterations=count)
        ours, layer = side_by_side([step(model.to(device), images(batch, side, device)) for model in models])
        rows.append([f"{batch}×{side}²", count, milliseconds(ours), milliseconds(layer), f"{ours / layer:.2f}×"])
    table("A training step with TV", ["Batch", "Iterations", "`UnrolledPDHG`", "`TVLayer`", "Ratio"], rows)


def filter_bank(device):
    rows, network = [], nn.UnrolledPDHG(FilterBank(FILTERS, SIZE), L1(), iterations=ITERATIONS, weight=0.02).to(device)
    ways = eager.by_convolution, eager.by_patches, eager.by_shifts, eager.by_both
    loops = [partial(eager.eager_filters, network=network, products=way) for way in ways]
    for batch, side in SHAPES:
        y = images(batch, side, device)
        for loop in loops:
            torch.testing.assert_close(loop(y), network(y), atol=1e-4, rtol=0)
        ours, *theirs = side_by_side([step(network, y, call) for call in [network, *loops]], 3)
        rows.append([f"{batch}×{side}²", milliseconds(ours), milliseconds(min(theirs)), f"{min(theirs) / ours:.1f}×"])
    table("A training step with a filter bank", ["Batch", "`UnrolledPDHG`", "Best eager loop", "Speed-up"], rows)


def kernel_alone(device):
    """Beside a square matrix product of as many multiply-adds: two products forward, and five backward."""
    rows, K, square = [], FilterBank(FILTERS, SIZE).to(device), torch.rand(1024, 1024, device=device)
    for batch, side in SHAPES:
        x = images(batch, side, device).requires_grad_()
        y, kernel = K(x).detach().requires_grad_(), match_filter_kernel(L1(0.02), K, x)
        results = kernel.ascend(y, x, 1.0)
        backward = partial(torch.autograd.grad, results, [x, y, K.weight], [y, x], retain_graph=True)
        times = side_by_side([torch.no_grad()(partial(kernel.ascend, y, x, 1.0)), backward, lambda: square @ square])
        product = times[2] * y.numel() * SIZE**2 / 1024**3
        pairs = zip(times[:2], (2, 5), strict=True)
        rows.append([f"{batch}×{side}²", *(f"{milliseconds(t)}, {n * product / t:.0%}" for t, n in pairs)])
    table("One iteration's kernel: its time, and its share of sgemm's rate", ["Batch", "Forward", "Backward"], rows)


@torch.no_grad()
def solver(device):
    y, K = images(1, 256, device), FilterBank(FILTERS, SIZE).to(device)
    calls = [partial(pdhg.solve, SquaredL2(y), L1(0.1), K, y, backend=backend) for backend in ("fused", "torch")]
    fused, plain = side_by_side(calls, 3)
    row = [int(calls[0]().iterations), milliseconds(fused), milliseconds(plain), f"{plain / fused:.1f}×"]
    table("A default solve with that filter bank, 256²", ["Iterations", "Fused", "In torch", "Speed-up"], [row])


def _deep(kind, count, checkpoint, device):
    parts = {"iterations": count, "checkpoint": checkpoint}
    model = (
        nn.LearnedPrimalDual(**parts) if kind == "LearnedPrimalDual" else nn.UnrolledPDHG(FilterBank(), L1(), **parts)
    )
    return step(model.to(device), images(1, 32, device)), step(model, images(4, 128, device))


def checkpoints(device):
    rows = [
        [f"`{kind}`", count, *(f"{extra_bytes(_deep, kind, count, on, device) / 2**20:.0f} MB" for on in (False, True))]
        for kind in ("UnrolledPDHG", "LearnedPrimalDual")
        for count in (16, 64)
    ]
    table("Peak memory of a training step, 4×128²", ["Network", "Iterations", "Plain", "`checkpoint=True`"], rows)


def run(options):
    for measure in (total_variation, filter_bank, kernel_alone, solver, checkpoints):
        measure(options.device)
