"""Prepared calls give the plain call's answers, for less work."""

import copy
import dataclasses
import inspect
import math
import pickle
import threading
import time
import types
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import torchpdhg as pdhg
from benchmarks.simulated_cuda import simulate, use_cpu_kernels
from tests.support.simulated import on_simulated_cuda
from torchpdhg.core import tree
from torchpdhg.functions import L21, SquaredL2
from torchpdhg.operators import NUFFT, Coils, Convolution, Custom, Gradient, Radon, Sense

SIDE = 16


def draw_image(device="cpu"):
    blocks = torch.rand(1, 1, 4, 4).repeat_interleave(SIDE // 4, 2).repeat_interleave(SIDE // 4, 3)
    return blocks.to(device)


def make_kernel(width=1.0, device="cpu"):
    taps = torch.exp(-0.5 * (torch.arange(-2.0, 3) / width) ** 2)
    return (torch.outer(taps, taps) / taps.sum() ** 2).to(device)


def build_case(name, device="cpu"):
    """A call, the arguments before and after the measurements, its keywords, and what measures an image."""
    blur, angles = Convolution(kernel := make_kernel(device=device)), torch.arange(12.0, device=device) * math.pi / 12
    maps = pdhg.mri.simulate_coils((SIDE, SIDE), 2).to(device)
    mask, rough = pdhg.mri.sampling_mask((SIDE, SIDE), 2, "grappa", centre=6).to(device), {"tol": 1e-2}
    own, sense, radii = Custom(blur.forward, blur.adjoint), Sense(maps, mask), torch.arange(-8, 8, 0.5, device=device)
    spokes = torch.stack([radii * angles.cos()[:, None], radii * angles.sin()[:, None]], -1)
    matrix = torch.randn(40, SIDE**2).to(device)
    same = nn.Identity()
    return {
        "denoise": lambda: (pdhg.denoise, (), (), rough, same),
        "tgv": lambda: (pdhg.denoise, (), (0.1,), rough | {"regularizer": "tgv"}, same),
        "wavelet": lambda: (pdhg.deblur, (), (kernel, 0.01), rough | {"regularizer": "wavelet"}, blur),
        "deblur": lambda: (pdhg.deblur, (), (kernel, 0.01), rough, blur),
        "counts": lambda: (pdhg.deblur, (), (kernel, 0.01), rough | {"fidelity": "kl"}, lambda x: blur(x) + 1),
        "fixed count": lambda: (pdhg.deblur, (), (kernel, 0.01), {"tol": 0, "max_iter": 3}, blur),
        "own blur": lambda: (pdhg.reconstruct, (own,), (0.01,), rough, blur),
        "default weight": lambda: (pdhg.reconstruct, (own,), (), rough, blur),
        "learned": lambda: (pdhg.deblur, (), (kernel,), rough | {"regularizer": "learned", "noise": 0.02}, blur),
        "mri": lambda: (pdhg.reconstruct_mri, (), (0.02,), rough | {"mask": mask, "maps": maps}, sense),
        "radial": lambda: (
            *(pdhg.reconstruct_mri, (), ()),
            rough | {"trajectory": spokes, "shape": (SIDE, SIDE), "maps": maps, "check": False},
            NUFFT(spokes, (SIDE, SIDE)) @ Coils(maps),
        ),
        "ct": lambda: (pdhg.reconstruct_ct, (), (0.1,), rough | {"angles": angles, "centre": 7.5}, project(angles)),
        "lasso": lambda: (pdhg.lasso, (matrix,), (20.0,), rough, lambda x: matrix @ x.flatten()),
        "solve": lambda: (lambda y: pdhg.solve(SquaredL2(y), L21(0.1, 1), Gradient(), y, tol=1e-2), (), (), {}, same),
        "denoise-lpd": lambda: (pdhg.load("denoise-lpd").to(device), (), (0.05,), {}, same),
        "mri-lpd": lambda: (pdhg.load("mri-lpd").to(device), (), (mask, maps), {}, sense),
        "unrolled": lambda: (pdhg.nn.UnrolledPDHG(iterations=3).to(device), (), (blur,), {}, blur),
    }[name]()


def project(angles):
    disc = torch.cdist(torch.cartesian_prod(*[torch.arange(float(SIDE))] * 2), torch.full((1, 2), 7.5)) < 6
    return lambda x: Radon(angles, SIDE, detectors=SIDE)(x[0, 0] * disc.view(SIDE, SIDE).to(x.device)) / 4


def draw(measure, device="cpu"):
    exact = measure(draw_image(device))
    return exact + 0.02 * torch.randn_like(exact) * (exact != 0)


def list_values(result):
    values = (
        [result] if isinstance(result, torch.Tensor) else [getattr(result, f.name) for f in dataclasses.fields(result)]
    )
    return [leaf for leaf in tree.leaves(tuple(values)) if isinstance(leaf, (torch.Tensor, str, float, int))]


def assert_same(found, expected):
    for ours, theirs in zip(list_values(found), list_values(expected), strict=True):
        if isinstance(ours, torch.Tensor):
            torch.testing.assert_close(ours.cpu(), theirs.cpu(), rtol=0, atol=0, equal_nan=True)
        else:
            assert ours == theirs, (ours, theirs)


def prepare_case(name, device="cpu"):
    call, before, after, keywords, measure = build_case(name, device)
    fast = pdhg.prepare(call, *before, draw(measure, device), *after, **keywords)
    return fast, lambda y: call(*before, y, *after, **keywords), partial(draw, measure, device)


NAMES = ["deblur", "denoise-lpd", "fixed count", "mri", "own blur", "learned", "mri-lpd", "unrolled", "lasso", "ct"]
NAMES += ["tgv", "wavelet", "counts", "default weight", "radial", "denoise", "solve"]


@pytest.mark.parametrize("name", NAMES)
@torch.no_grad()
def test_answers_are_the_plain_calls_and_outlast_the_next(name):
    fast, plain, draw_next = prepare_case(name)
    scans = [draw_next() * scale for scale in (1, 1.5, 1)]
    for y, result in zip(scans, [fast(y) for y in scans], strict=True):
        assert_same(result, plain(y))


@pytest.mark.parametrize("name", NAMES[:-2])
@pytest.mark.sampled(8)
@on_simulated_cuda
def test_on_cuda_graphs_give_the_plain_answers_with_fewer_launches(name):
    with torch.no_grad(), use_cpu_kernels():
        fast, plain, draw_next = prepare_case(name, "cuda")
        first, second = draw_next(), draw_next()
        kept, earlier = first.clone(), fast(first)
        fast(second.clone())
        with simulate() as ours:
            result = fast(second)
        with simulate() as theirs:
            expected = plain(second)
        assert_same(result, expected)
        assert_same(earlier, plain(first))
    assert torch.equal(first, kept)
    assert ours.replays and ours.launches < 0.9 * theirs.launches and not ours.uploads, (ours, theirs)


@pytest.mark.parametrize("name", ["ct", "mri", "deblur", "radial", "lasso"])
@pytest.mark.slow
@on_simulated_cuda
def test_no_graph_keeps_the_operator_of_an_earlier_call(name):
    call, before, after, keywords, measure = build_case(name, "cuda")
    keywords |= {"tol": 1e-9, "max_iter": 2}
    with torch.no_grad(), use_cpu_kernels(), warnings.catch_warnings():
        warnings.simplefilter("ignore", pdhg.ConvergenceWarning)
        fast = pdhg.prepare(call, *before, y := draw(measure, "cuda"), *after, **keywords)
        for factor in (0.95, 0.9, 0.85):
            named = inspect.signature(call).bind(*before, y, *after, **keywords).arguments
            changed = {key: factor * own for key, own in named.items() if key in OPERATORS}
            with simulate() as counts:
                result = fast(y, **changed)
            assert_same(result, call(**{**named.pop("options"), **named, **changed}))
    assert counts.replays, counts


OPERATORS = ("A", "kernel", "maps", "angles", "trajectory")


class Counted(Custom):
    calls = 0

    def forward(self, x):
        Counted.calls += 1
        return self.function(x)

    def adjoint(self, y):
        Counted.calls += 1
        return self.adjoint_function(y)


def count_calls(call):
    Counted.calls = 0
    call()
    return Counted.calls


def test_a_users_operator_is_tested_and_measured_only_once():
    blur = Convolution(make_kernel())
    A, y = Counted(blur.forward, blur.adjoint), draw(blur)
    fast = pdhg.prepare(pdhg.reconstruct, A, y, 0.01, tol=1e-2)
    assert count_calls(lambda: fast(y)) < 0.4 * count_calls(lambda: pdhg.reconstruct(A, y, 0.01, tol=1e-2))


GAIN = 1.0


@pytest.mark.parametrize("how", ["in place", "by .data", "array", "global", "keyword", "position"])
def test_an_argument_that_changes_later_is_followed(how, monkeypatch):
    kernel = make_kernel().numpy() if how == "array" else make_kernel()
    blur = Convolution(kernel)
    A = Custom(lambda x: GAIN * blur(x), lambda y: GAIN * blur.H(y)) if how == "global" else blur
    call = partial(pdhg.reconstruct, A) if how == "global" else pdhg.deblur
    arguments, y, other = [0.01] if how == "global" else [kernel, 0.01], draw(blur), 3 * make_kernel(0.5)
    fast = pdhg.prepare(call, y, *arguments)
    if how in ("keyword", "position"):
        assert_same(fast(y, kernel=other) if how == "keyword" else fast(y, other), call(y, other, 0.01))
    elif how == "global":
        monkeypatch.setitem(globals(), "GAIN", 5.0)
    else:
        (kernel.data if how == "by .data" else kernel)[...] = other.numpy() if how == "array" else other
    assert_same(fast(y), call(y, *arguments))


@pytest.mark.parametrize("own", [False, True])
def test_a_change_to_an_earlier_calls_operator_does_not_reach_its_twin(own):
    blurs = [Convolution(make_kernel()) for _ in range(2)]
    (first, twin), y = (Custom(blur.forward, blur.adjoint) if own else blur for blur in blurs), draw(blurs[0])
    fast = pdhg.prepare(pdhg.reconstruct, first, y, 0.01, tol=1e-2)
    blurs[0].kernel.mul_(0.5)
    assert_same(fast(y, A=twin), pdhg.reconstruct(twin, y, 0.01, tol=1e-2))


@pytest.mark.parametrize("own", [False, True])
def test_gradients_are_those_of_the_plain_call_each_time(own):
    blur = Convolution(kernel := nn.Parameter(make_kernel()))
    A = Custom(lambda x: blur(x), lambda y: blur.H(y)) if own else blur
    with torch.inference_mode():
        fast = pdhg.prepare(pdhg.reconstruct, A, draw(blur), 0.01, tol=1e-2)
    for learned in (True, True, False, False):
        inputs = [y := draw(blur).detach().requires_grad_(), *[kernel.requires_grad_(learned)][: int(learned)]]
        results = fast(y), pdhg.reconstruct(A, y, 0.01, tol=1e-2)
        torch.testing.assert_close(*(torch.autograd.grad(each.x.square().sum(), inputs) for each in results))


def test_other_measurements_are_refused_and_bad_ones_still_found():
    fast = pdhg.prepare(pdhg.denoise, y=torch.rand(8, 8), weight=0.1)
    with pytest.raises(ValueError, match=r"prepared for measurements of shape \(8, 8\).*these are of shape \(8, 9\)"):
        fast(torch.rand(8, 9))
    with pytest.raises(ValueError, match="float64"):
        fast(np.ones((8, 8)))
    with pytest.raises(ValueError, match="NaN"):
        fast(torch.full((8, 8), math.nan))
    assert fast(np.ones((8, 8), np.float32)).x.allclose(torch.ones(8, 8))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("denoise", torch.ones(4, 4)), "a function or a model"),
        ((pdhg.denoise,), "missing a required argument: 'y'"),
        ((pdhg.solve, SquaredL2(), None, None, torch.ones(1, 2)), "lambda y: solve"),
    ],
)
def test_a_wrong_use_is_explained(arguments, words):
    with pytest.raises(TypeError, match=words):
        pdhg.prepare(*arguments)


def test_memory_stays_bounded_when_every_call_has_another_operator():
    fast = pdhg.prepare(pdhg.deblur, y := draw_image(), make_kernel(), 0.01, tol=0, max_iter=1)
    sizes = []
    for count in range(12):
        fast(y, make_kernel(1.1 + count))
        sizes.append(sum(map(len, fast._preparation.kept.values())))
    assert 0 < sizes[5] == sizes[-1]


def test_a_copy_works_by_itself():
    fast, plain, draw_next = prepare_case("deblur")
    for other in (copy.deepcopy(fast), pickle.loads(pickle.dumps(fast))):
        assert_same(other(y := draw_next()), plain(y))


def test_threads_may_share_one():
    fast, plain, draw_next = prepare_case("own blur")
    scans, results = [draw_next() for _ in range(4)], {}
    threads = [threading.Thread(target=lambda n=n: results.update({n: fast(scans[n])})) for n in range(4)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    for n, y in enumerate(scans):
        assert_same(results[n], plain(y))


OFFSET = 0.0


class Shifted(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale, self.power = nn.Parameter(torch.ones(4, device="cuda")), 1

    def forward(self, y):
        return (self.scale * y) ** self.power + OFFSET


@on_simulated_cuda
def test_a_graph_follows_each_change_to_its_model():
    model, y = Shifted(), torch.rand(4, device="cuda")
    changes = [
        lambda: model.scale.mul_(2),
        lambda: setattr(model.scale, "data", model.scale.data + 1),
        lambda: setattr(model, "scale", nn.Parameter(model.scale + 1)),
        lambda: setattr(model, "power", 2),
        lambda: globals().update(OFFSET=torch.rand(4, device="cuda")),
        lambda: globals().update(OFFSET=torch.rand(4, device="cuda")),
        lambda: model.register_forward_hook(lambda _, __, result: -result),
    ]
    with torch.no_grad():
        fast = pdhg.prepare(model, y)
        for change in changes:
            change()
            for _ in range(4):
                with simulate() as counts:
                    result = fast(y := y + 1)
                assert torch.equal(result, model(y))
            assert counts.replays == 1 and not counts.waits, counts
    assert fast(y).requires_grad


class Settings:
    gain = 2.0


class Scaled(nn.Module):
    @property
    def gain(self):
        return Settings.gain

    def forward(self, y):
        return self.gain * y


@on_simulated_cuda
def test_a_graph_follows_a_property_and_the_attribute_of_a_class():
    fast = pdhg.prepare(Scaled(), y := torch.ones(2, device="cuda"))
    Settings.gain += 1
    for _ in range(3):
        with simulate() as counts:
            assert fast(y).tolist() == [Settings.gain] * 2
    assert counts.replays == 1, counts


@pytest.mark.parametrize("name", ["logs", "changes its input", "waits", "hides a tensor", "prints", "draws"])
@on_simulated_cuda
def test_a_call_that_no_graph_could_repeat_runs_eagerly(name):
    log, settings = [], types.ModuleType("settings")
    call = {
        "logs": lambda y: log.append(0) or 2 * y,
        "changes its input": lambda y: 2 * y.add_(1),
        "waits": lambda y: y * (2 if y.sum() > 4 else 3),
        "prints": lambda y: print(end="") or 2 * y,
        "draws": lambda y: y * (np.random.rand() < 2),
        "hides a tensor": lambda y: y + settings.offset,
    }[name]
    settings.offset = torch.ones(4, device="cuda")
    fast = pdhg.prepare(call, torch.zeros(4, device="cuda"))
    log.clear()
    for value in (2, 0, 2):
        settings.offset = settings.offset + 1
        given, twin = (torch.full((4,), float(value), device="cuda") for _ in range(2))
        with simulate() as counts:
            assert torch.equal(fast(given), call(twin)) and torch.equal(given, twin) and not counts.replays
    assert len(log) == 6 * (name == "logs")


@on_simulated_cuda
def test_a_graph_that_disagrees_is_dropped_with_one_warning():
    y = torch.zeros(4, device="cuda", dtype=torch.int64)
    with pytest.warns(UserWarning, match="runs eagerly") as caught:
        fast = pdhg.prepare(lambda y: y + time.perf_counter_ns(), y)
        with simulate() as counts:
            assert len({int(fast(y)[0]) for _ in range(4)}) > 1
    assert (len(caught), counts.replays) == (1, 0)
