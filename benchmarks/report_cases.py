"""The calls that `benchmarks.report` checks. They need no data, no codec and no peer.

A case takes a device and the side of its pictures, and gives a call that returns tensors. Its inputs are made on the
CPU, so that every device gets the same ones.
"""

import copy
import math
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchpdhg as pdhg
from torchpdhg.functions import L1, Bounded, Box, Linear
from torchpdhg.operators import NUFFT, ConeBeam, Convolution, FilterBank, Radon, Sense

TV, TV_BACKWARD = "launch.tv_iterations", "launch.tv_iterations_backward"
RAYS, CONES = ("rays.project", "rays.back_project"), ("cones.project", "cones.back_project")
# A kernel that the CPU has under another name gives that after a slash.
FBP, FDK = "filtered_views.sum_views/rays.sum_views", "filtered_views.sum_views/cones.sum_cone_views"
LEARNED = "weighted_filters.add_weighted_normal/filters.apply_weighted_normal"


class Case(NamedTuple):
    """How to build a call, the kernels that it must run, and its answer's largest relative distance from the CPU's."""

    build: Callable
    kernels: tuple[str, ...]
    bound: float


CASES = {}


def case(*kernels, bound=2e-3):
    """Register a case. The usual bound is ten times what imitated TF32 changes in the shipped networks."""

    def register(build):
        CASES[build.__name__] = Case(build, kernels, bound)
        return build

    return register


def draw_phantom(*shape):
    """A shaded ball with a hole and two inclusions, between 0 and 1."""
    places = torch.stack(torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij"), -1)
    image = (0.5 + 0.15 * places[..., -1]) * (places.norm(dim=-1) < 0.8)
    for centre, radius, value in [
        ((0, -0.3, 0.2), 0.25, -0.3),
        ((0.1, 0.3, -0.2), 0.2, 0.4),
        ((0, 0.3, 0.35), 0.1, 0.3),
    ]:
        image = image + value * ((places - torch.tensor(centre[-len(shape) :])).norm(dim=-1) < radius)
    return image


def add_noise(clean, level, device):
    return (clean + level * torch.randn_like(clean)).to(device)


def simulate_mri(device, side):
    maps, mask = (
        pdhg.mri.simulate_coils((side, side), 8),
        pdhg.mri.sampling_mask((side, side), 4, "grappa", centre=side // 4),
    )
    kspace = Sense(maps, mask)(draw_phantom(side, side)[None, None] + 0j)[0]
    return add_noise(kspace, 0.01 * mask, device), mask.to(device), maps.to(device)


def simulate_ct(device, side, views, arc, **geometry):
    angles = torch.arange(views) * arc / views
    sinogram = Radon(angles, side, **geometry)(draw_phantom(side, side))
    return add_noise(sinogram, 0.002 * side, device), {"angles": angles.to(device), **geometry}


def differentiate(network, device, side, count=4):
    """The call that gives a network's output on noisy patches, and the gradient of its loss in all its parameters."""
    clean = draw_phantom(side, side).expand(count, 1, side, side)
    noisy, clean, network = add_noise(clean, 0.1, device), clean.to(device), network.to(device)

    def call():
        output = network(noisy)
        learned = [own for own in network.parameters() if own.requires_grad]
        gradients = torch.autograd.grad((output - clean).square().mean(), learned, materialize_grads=True)
        return output, torch.cat([own.flatten() for own in gradients])

    return call


@case(TV)
def denoise(device, side):
    y = add_noise(draw_phantom(2 * side, 2 * side), 0.1, device)
    return lambda: pdhg.denoise(y, 0.1).x


@case(TV)
def denoise_colour_with_default_weight(device, side):
    y = add_noise(draw_phantom(side + 3, side + 5) * torch.tensor([1.0, 0.7, 0.4])[:, None, None], 0.1, device)
    return lambda: pdhg.denoise(y).x


@case(TV)
def denoise_volume(device, side):
    y = add_noise(draw_phantom(side // 4, side // 2, side // 2), 0.1, device)
    return lambda: pdhg.denoise(y, 0.1, ndim=3).x


@case("launch.tgv_iterations")
def denoise_tgv(device, side):
    y = add_noise(draw_phantom(side, side), 0.1, device)
    return lambda: pdhg.denoise(y, 0.1, regularizer="tgv").x


@case(TV)
def inpaint(device, side):
    y, known = add_noise(draw_phantom(side, side), 0.02, device), (torch.rand(side, side) < 0.5).to(device)
    return lambda: pdhg.inpaint(y, known, 0.02).x


@case(TV)
def deblur(device, side):
    bell = torch.exp(-0.5 * (torch.arange(-4, 5) / 1.5) ** 2)
    kernel = torch.outer(bell, bell) / bell.sum() ** 2
    y, kernel = add_noise(Convolution(kernel)(draw_phantom(side, side)[None, None]), 0.01, device), kernel.to(device)
    return lambda: pdhg.deblur(y, kernel, 3e-3).x


@case()
def lasso(device, side):
    A = torch.randn(side, 2 * side) / side**0.5
    b, A = add_noise(A[:, :: side // 4].sum(1), 0.02, device), A.to(device)
    return lambda: pdhg.lasso(A, b, 0.1).x


@case(TV)
def mri_cartesian(device, side):
    kspace, mask, _ = simulate_mri(device, side)
    return lambda: pdhg.reconstruct_mri(kspace, mask=mask).x


def prepare_with_graphs(call, y, *arguments, **keywords):
    """The prepared call, on other measurements than its example. On CUDA it must have a graph."""
    fast = pdhg.prepare(call, 0.7 * y, *arguments, **keywords)
    if y.is_cuda and not any(entry.graph for entry in fast._preparation.graphs.entries.values()):
        raise RuntimeError("prepare captured no CUDA graph")
    return lambda: fast(y)


@case()
def prepared_mri(device, side):
    kspace, mask, maps = simulate_mri(device, side)
    fast = prepare_with_graphs(pdhg.reconstruct_mri, kspace, 0.005, mask=mask, maps=maps, tol=1e-3)
    return lambda: fast().x


@case()
@torch.no_grad()
def prepared_model(device, side):
    y = add_noise(draw_phantom(side, side), 0.1, device)
    return torch.no_grad()(prepare_with_graphs(pdhg.load("denoise-lpd").to(device), y, 0.1))


@case()
def refused_capture(device, side):
    """A capture that CUDA refuses must leave the call, and torch's random numbers, working."""
    y = draw_phantom(side, side).to(device)

    def wait(y):
        getattr(torch, device.type).synchronize()
        return 2 * y

    with warnings.catch_warnings(action="ignore"):
        fast = pdhg.prepare(wait, y)
    return lambda: fast(y) + 0 * torch.rand_like(y)


@case()
def mri_low_rank(device, side):
    kspace, mask, maps = simulate_mri(device, side // 4)
    frames = add_noise(kspace.cpu().expand(8, -1, -1, -1), 0.01 * mask.cpu(), device)
    return lambda: pdhg.reconstruct_dynamic_mri(frames, 0.05, mask=mask, maps=maps, regularizer="llr").x


@case()
def linear_programme(device, side):
    A = torch.rand(side, 2 * side) * (torch.rand(side, 2 * side) < 0.05)
    b, cost = (A @ torch.rand(2 * side))[None].to(device), torch.rand(1, 2 * side).to(device)
    f, A = Bounded(Linear(cost), 0, 1), A.to_sparse().to(device)
    return lambda: pdhg.solve(f, Box(b, None), A, torch.zeros_like(cost), tol=1e-6).objective


@case(TV)
def mri_radial(device, side):
    shape = (max(side // 2, 32),) * 2
    points, maps = pdhg.mri.radial_trajectory(shape, shape[0] // 2), pdhg.mri.simulate_coils(shape, 4)
    spokes = add_noise(NUFFT(points, shape)((maps * draw_phantom(*shape))[None])[0], 0.01, device)
    points, maps = points.to(device), maps.to(device)
    return lambda: pdhg.reconstruct_mri(spokes, trajectory=points, shape=shape, maps=maps).x


@case(TV, *RAYS)
def ct_parallel(device, side):
    sinogram, geometry = simulate_ct(device, side, side // 2, math.pi)
    return lambda: pdhg.reconstruct_ct(sinogram, **geometry).x


@case(FBP)
def ct_fan_back_projection(device, side):
    sinogram, geometry = simulate_ct(device, side, side, 2 * math.pi, source_distance=3.0 * side)
    return lambda: pdhg.ct.filtered_back_projection(sinogram, centre=(sinogram.shape[1] - 1) / 2, **geometry)


@case(TV, *CONES, FDK)
def cone_beam(device, side):
    side = max(side // 4, 16)
    angles, geometry = (
        torch.arange(side) * 2 * math.pi / side,
        {"source_distance": 4.0 * side, "detector_distance": 0.0},
    )
    views = ConeBeam(angles, (side,) * 3, detector_shape=(side, side), **geometry)(draw_phantom(side, side, side))
    views, geometry = add_noise(views, 0.002 * side, device), geometry | {"angles": angles.to(device)}
    return lambda: (pdhg.reconstruct_cone_beam(views, **geometry).x, pdhg.ct.fdk(views, **geometry))


@case(LEARNED)
def learned_regularizer(device, side):
    y = add_noise(draw_phantom(side, side), 0.1, device)
    return lambda: pdhg.denoise(y, regularizer="learned").x


@case("filters.filter_step")
def shipped_denoisers(device, side):
    grey, colour = (add_noise(draw_phantom(side, side).expand(1, n, -1, -1), 0.1, device) for n in (1, 3))
    inputs = {"denoise-pdhg": grey, "denoise-lpd": grey, "denoise-colour": colour}
    models = {name: pdhg.load(name).to(device) for name in inputs}
    return torch.no_grad()(lambda: [models[name](y, 0.1) for name, y in inputs.items()])


@case()
def shipped_mri_model(device, side):
    scan, model = simulate_mri(device, side), pdhg.load("mri-lpd").to(device)
    return torch.no_grad()(lambda: model(*scan))


@case(TV, TV_BACKWARD)
def unrolled_gradient(device, side):
    y, seed = (add_noise(draw_phantom(side, side), 0.1, device).requires_grad_() for _ in range(2))
    weight = torch.tensor(0.1, device=device, requires_grad=True)

    def call():
        x = pdhg.denoise(y, weight, regularizer="huber", delta=0.02, tol=0, max_iter=30).x
        return x, *torch.autograd.grad(x, (y, weight), seed)

    return call


@case(TV, TV_BACKWARD)
def implicit_gradient(device, side):
    y, clean = add_noise(draw_phantom(side, side), 0.1, device).requires_grad_(), draw_phantom(side, side).to(device)
    weight = torch.tensor(0.05, device=device, requires_grad=True)

    def call():
        x = pdhg.denoise(y, weight, regularizer="huber", delta=0.02, tol=1e-6, grad="implicit").x
        return x, *torch.autograd.grad((x - clean).square().sum(), (y, weight))

    return call


@case(TV, TV_BACKWARD)
def training_step_tv(device, side):
    return differentiate(pdhg.nn.UnrolledPDHG(iterations=10), device, side // 2)


@case("filters.filter_step", "filters.filter_step_backward")
def training_step_filter_bank(device, side):
    return differentiate(pdhg.nn.UnrolledPDHG(FilterBank(16, 5), L1(), iterations=5), device, side // 4)


# Adam's steps magnify the rounding of small gradients, and the answer is only what training changed.
@case(TV, TV_BACKWARD, bound=2e-2)
def lightning_fit(device, side):
    import lightning
    from lightning.pytorch.plugins.environments import LightningEnvironment

    # Only an installation puts the clone's `training` folder inside the package.
    pdhg.__path__.append(str(Path(__file__).resolve().parent.parent))
    from torchpdhg.training import DenoiseData, Reconstruction

    folder = tempfile.TemporaryDirectory()
    for turns in range(4):
        np.save(f"{folder.name}/{turns}.npy", draw_phantom(side, side).rot90(turns).numpy())
    start, y = pdhg.nn.Denoiser(pdhg.nn.UnrolledPDHG(iterations=5)), add_noise(draw_phantom(32, 32), 0.1, device)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    where = {"accelerator": device.type, "devices": [device.index or 0] if device.type == "cuda" else 1}

    def call():
        lightning.seed_everything(0, verbose=False)
        module = Reconstruction(copy.deepcopy(start), learning_rate=0.05, optimizer="adam")
        # Otherwise Lightning looks for a cluster, which starts MPI wherever mpi4py is installed.
        trainer = lightning.Trainer(max_steps=8, limit_val_batches=0, plugins=LightningEnvironment(), **where, **quiet)
        trainer.fit(module, DenoiseData(train_dir=folder.name, patch_size=side // 4, batch_size=4, workers=0))
        with torch.no_grad():
            trained, untrained = (model.to(device)(y, 0.1) for model in (module.model, copy.deepcopy(start)))
        return trained - untrained

    return call
