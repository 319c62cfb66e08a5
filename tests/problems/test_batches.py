"""A sample's answer, weight and status do not depend on its neighbours in the batch."""

import math
import warnings
import zlib
from functools import cache

import pytest
import torch
from torch.nn import functional

import torchpdhg as pdhg
from torchpdhg import functions as fn
from torchpdhg import nn
from torchpdhg import operators as op

SIDE = 24
ANGLES = torch.arange(20) * math.pi / 20
CONE = {"source_distance": 60, "detector_distance": 0}
# What each neighbour is: how its object is scaled, the noise beside that, and an offset.
NEIGHBOURS = {"bright": (1e3, 30, 0), "blank": (0, 0, 0), "noise": (0, 0.3, 0), "faint": (1e-3, 0, 0)}
NEIGHBOURS |= {"raised": (1, 0.03, 100)}


def draw_object(*shape, ndim=2):
    """Random blocks inside an empty border."""
    coarse = torch.rand(1, math.prod(shape[:-ndim]), *[3] * ndim).round(decimals=1) + 0.1
    inner = functional.interpolate(coarse, [side - 2 * (side // 4) for side in shape[-ndim:]])
    return functional.pad(inner, [side // 4 for side in shape[: -ndim - 1 : -1] for _ in range(2)]).reshape(1, *shape)


def measure(A, kind, *shape, ndim=2):
    scale, noise, offset = NEIGHBOURS.get(kind, (1, 0.03, 0))
    clean = A(scale * draw_object(*shape, ndim=ndim) + offset)
    return clean + noise * torch.randn_like(clean)


def draw_kernel(kind):
    """The neighbours have other kernels: none at all, an even one, and ones that lose their light."""
    taps = {"blank": torch.eye(5)[2][:, None] * torch.eye(5)[2], "noise": torch.ones(5, 5)}.get(kind, torch.rand(5, 5))
    return (taps / taps.sum() * (0.1 if kind == "faint" else 1))[None, None]


def draw_mask(kind):
    return torch.rand(1, 1, SIDE, SIDE) < {"blank": 2, "noise": 0.1}.get(kind, 0.6)


def draw_scan(kind):
    """k-space, its mask and its maps. The sample's own lines are rows, and some of its neighbours' are not."""
    mask = pdhg.mri.sampling_mask((SIDE, SIDE), 2, "grappa", centre=12).expand(SIDE, SIDE)
    mask = {"bright": mask, "blank": mask | True, "noise": mask | draw_mask(kind)[0, 0]}.get(kind, mask.T)[None, None]
    maps = pdhg.mri.simulate_coils((SIDE, SIDE), 3)[None] * (5 if kind == "faint" else 1)
    return measure(op.Sense(maps), kind, 1, SIDE, SIDE) * mask, mask, maps


@cache
def spokes():
    return pdhg.mri.radial_trajectory((SIDE, SIDE), 20)


def draw_spokes(kind):
    maps = pdhg.mri.simulate_coils((SIDE, SIDE), 2)[None] * (5 if kind == "faint" else 1)
    return measure(op.NUFFT(spokes(), (SIDE, SIDE)) @ op.Coils(maps), kind, 1, SIDE, SIDE), maps


def draw_series(kind):
    kspace, mask, maps = draw_scan(kind)
    return (kspace * torch.linspace(1, 1.3, 3)[:, None, None, None])[None], mask.expand(1, 3, -1, -1), maps


def draw_blurred(kind):
    kernel = draw_kernel(kind)
    return measure(op.Convolution(kernel, 2), kind, 1, SIDE, SIDE), kernel


def draw_stack(kind):
    kernel = torch.rand(1, 1, 3, 3, 3)
    return measure(op.Convolution(kernel / kernel.sum(), 3), kind, 1, 8, 12, 12, ndim=3), kernel / kernel.sum()


@cache
def design(rows, columns):
    return torch.randn(rows, columns, generator=torch.Generator().manual_seed(1)) / rows**0.5


# Each draws the arguments of one sample, all with a batch axis.
DATA = {
    "image": lambda kind: (measure(op.Identity(), kind, 1, SIDE, SIDE),),
    "colour": lambda kind: (measure(op.Identity(), kind, 3, SIDE, SIDE),),
    "signal": lambda kind: (measure(op.Identity(), kind, 1, 64, ndim=1),),
    "blurred": draw_blurred,
    "stack": draw_stack,
    "holes": lambda kind: (*DATA["image"](kind), draw_mask(kind)),
    "shades": lambda kind: (*DATA["image"](kind), draw_mask(kind) * (0.1 + torch.rand(1))),
    "small": lambda kind: (measure(op.Downsample(2), kind, 1, SIDE, SIDE),),
    "scan": draw_scan,
    "spokes": draw_spokes,
    "series": draw_series,
    "sinogram": lambda kind: (measure(op.Radon(ANGLES, SIDE), kind, 1, SIDE, SIDE),),
    "views": lambda kind: (
        measure(op.ConeBeam(2 * ANGLES, (8, 12, 12), detector_shape=(8, 12), **CONE), kind, 8, 12, 12, ndim=3),
    ),
    "targets": lambda kind: (measure(op.Matrix(design(30, 40)), kind, 40, ndim=1),),
    "few targets": lambda kind: (measure(op.Matrix(design(20, 1000)), kind, 1000, ndim=1),),
}


def blur_pixels(x, sigma):
    return functional.avg_pool2d(x.flatten(0, -3), 3, 1, 1, count_include_pad=False).reshape(x.shape)


def build(make):
    """The same network in every call, with weights that are not at their neutral start."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = make()
        for parameter in model.parameters():
            parameter.data += 0.03 * torch.randn_like(parameter)
    return model.eval()


PRIORS = {name: name for name in ("tv", "tv_aniso", "huber", "tgv", "wavelet", "ti_wavelet", "tv_wavelet", "learned")}
PRIORS |= {"own": (fn.L1(), op.Gradient()), "plugged": pdhg.PlugAndPlay(blur_pixels, steps=4)}
PROBLEMS = {
    "denoise": ("image", pdhg.denoise),
    "denoise colour": ("colour", pdhg.denoise),
    "deblur": ("blurred", pdhg.deblur),
    "deblur free": ("blurred", lambda *data, **more: pdhg.deblur(*data, padding="free", **more)),
    "inpaint": ("holes", pdhg.inpaint),
    "inpaint shades": ("shades", pdhg.inpaint),
    "enlarge": ("small", lambda y, **more: pdhg.reconstruct(op.Downsample(2), y, **more)),
    "reconstruct": ("blurred", lambda y, k, **more: pdhg.reconstruct(op.Convolution(k, 2, padding="zeros"), y, **more)),
    "mri": ("scan", lambda y, mask, maps, **more: pdhg.reconstruct_mri(y, mask=mask, maps=maps, **more)),
    "mri blind": ("scan", lambda y, mask, maps, **more: pdhg.reconstruct_mri(y, mask=mask, **more)),
    "radial": ("spokes", lambda y, maps, **more: pdhg.reconstruct_mri(y, maps=maps, trajectory=spokes(), **more)),
    "ct": (
        "sinogram",
        lambda y, **more: pdhg.reconstruct_ct(y[:, 0], angles=ANGLES, centre=(y.shape[-1] - 1) / 2, **more),
    ),
    "cone": ("views", lambda y, **more: pdhg.reconstruct_cone_beam(y, angles=2 * ANGLES, centre=5.5, **CONE, **more)),
}
# The data, the call, and its keywords.
CASES = {
    f"{name}, {prior}, {'default' if weight is None else 'given'}": (*problem, {"regularizer": given, "weight": weight})
    for name, problem in PROBLEMS.items()
    for prior, given in PRIORS.items()
    for weight in (None, 0.03)
    if name in ("denoise", "deblur") or prior == "tv" or (weight is None and prior in ("learned", "plugged"))
}
CASES |= {
    f"{name}, {fidelity}, {prior}": (*PROBLEMS[name], {"fidelity": given, "regularizer": prior})
    for name in ("denoise", "deblur", "inpaint", "ct")
    for fidelity, given in {"l1": "l1", "kl": "weighted" if name == "ct" else "kl", "own": fn.Huber(delta=0.1)}.items()
    for prior in ("tv", "learned")[: 1 + (name == "denoise")]
}
CASES |= {
    "slow neighbours": ("holes", lambda y, mask: pdhg.denoise(y, 0.01 / mask.float().mean((1, 2, 3)) ** 2), {}),
    "mri from its zeros": ("scan", lambda y, mask, maps: pdhg.reconstruct_mri(y, tol=1e-3), {}),
    "radial blind": ("spokes", lambda y, maps: pdhg.reconstruct_mri(y, trajectory=spokes(), tol=1e-3), {}),
    "signal": ("signal", pdhg.denoise, {"ndim": 1}),
    "bounds": ("blurred", pdhg.deblur, {"bounds": (0, None)}),
    "stack, kl": ("stack", pdhg.deblur, {"ndim": 3, "fidelity": "kl"}),
    "lasso": ("targets", lambda b: pdhg.lasso(design(30, 40), b, 0.05, intercept=True), {}),
    "wide lasso": ("few targets", lambda b: pdhg.lasso(design(20, 1000), b, 0.5), {}),
    "fused lasso": ("targets", lambda b: pdhg.fused_lasso(design(30, 40), b, 0.02, 0.05), {}),
    "potts": (
        "colour",
        lambda y: pdhg.solve(fn.Simplex(dim=1), fn.L21(0.1, 1), op.Gradient(), y * 0 + 1 / 3, smooth=fn.Linear(y)),
        {},
    ),
    "sparse programme": (
        "targets",
        lambda b: pdhg.solve(fn.L1(0.1), fn.L1().translated(b), design(30, 40).to_sparse(), b.new_zeros(len(b), 40)),
        {},
    ),
}
for method in ("chambolle_pock", "accelerated", "restarted", "admm", "dual_proximal_gradient", "spdhg"):
    CASES[method] = ("image", pdhg.denoise, {"weight": 0.03, "method": method})


def lpd(**options):
    return nn.LearnedPrimalDual(2, width=4, **options)


NETWORKS = {
    "TVLayer": ("image", lambda: nn.TVLayer(0.03, iterations=20)),
    "SolverLayer": ("blurred", lambda: nn.SolverLayer(fn.L1(), op.Gradient(), weight=0.01, iterations=20)),
    "UnrolledPDHG": ("blurred", lambda: nn.UnrolledPDHG(iterations=4, weight=0.01, weight_map=nn.CNN(1, 1, 4))),
    "LearnedPrimalDual": ("blurred", lambda: lpd(data_steps=3)),
    "LearnedRegularizer": ("blurred", lambda: nn.LearnedRegularizer(6, 3, 6)),
    "Reconstructor": ("blurred", lambda: nn.Reconstructor(lpd())),
    "Denoiser": ("colour", lambda: nn.Denoiser(lpd(), views=2)),
    "MRIReconstructor": ("scan", lambda: nn.MRIReconstructor(lpd(complex_valued=True, data_steps=2, conditions=3))),
    "DynamicMRIReconstructor": ("series", lambda: nn.DynamicMRIReconstructor(nn.CNN(16, 3, 4, ndim=3), 1, 5)),
}
for name, (data, make) in NETWORKS.items():
    blurred = data == "blurred"
    CASES[name] = (
        data,
        lambda y, *more, make=make, blurred=blurred: build(make)(y, *([op.Convolution(*more, 2)] if blurred else more)),
        {},
    )
CASES["Deblurrer"] = ("blurred", lambda *data: build(lambda: nn.Deblurrer(lpd()))(*data), {})
CASES["MRIReconstructor, radial"] = (
    "spokes",
    lambda y, maps: build(NETWORKS["MRIReconstructor"][1])(y, maps=maps, trajectory=spokes()),
    {},
)


QUICK = {f"{name}, tv, default" for name in ("denoise", "deblur", "inpaint", "mri", "ct", "cone")}
QUICK |= {"mri blind, learned, default", "denoise, kl, learned", "lasso", "potts", "Reconstructor", "MRIReconstructor"}


def run_case(name, samples):
    _, call, options = CASES[name]
    y, *others = (torch.cat(parts) for parts in zip(*samples, strict=True))
    if options.get("fidelity") in ("kl", "weighted"):
        y = y.abs() if options["fidelity"] == "kl" else y.clamp(-1, 20) / 4
    limits = {"tol": 1e-3, "max_iter": 300} if options else {}
    with torch.no_grad(), warnings.catch_warnings():
        # Some neighbours are too slow for so few iterations.
        warnings.simplefilter("ignore")
        return call(y, *others, **options, **limits)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow]) for name in CASES]
)
def test_a_sample_is_solved_as_it_is_alone(name, seed=0):
    torch.manual_seed(zlib.crc32(f"{name} {seed}".encode()))
    # Under a network, the rough solves of the ill-conditioned neighbours amplify mere rounding.
    rough = "learned" in name or "plugged" in name
    kinds = ["own", *NEIGHBOURS]
    samples = [DATA[CASES[name][0]](kind) for kind in kinds]
    order = torch.randperm(len(kinds)).tolist()
    together = run_case(name, [samples[index] for index in order])
    for index in (0, 1 + int(torch.randint(2 if rough else len(NEIGHBOURS), ()))):
        alone, place = run_case(name, [samples[index]]), order.index(index)
        if isinstance(alone, pdhg.Solution):
            assert together.status[place] == alone.status[0], kinds[index]
            for field in ("weight", "noise"):
                if isinstance(value := getattr(alone, field), torch.Tensor):
                    assert float(getattr(together, field)[place]) == pytest.approx(float(value), rel=1e-3, abs=1e-15), (
                        kinds[index]
                    )
        first, second = (getattr(each, "x", each) for each in (together, alone))
        assert (first[place] - second[0]).norm() <= 1e-3 * second.norm() + 1e-12, kinds[index]
