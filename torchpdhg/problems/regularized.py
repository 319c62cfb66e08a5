"""What the image problems share: a data term plus weight·R(x), handed to `solve`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import require_choice
from torchpdhg.core.layout import Images
from torchpdhg.functions import L1, L21, Bounded, Box, Function, Huber, SeparableSum, Zero
from torchpdhg.kernels.tv import is_per_sample
from torchpdhg.operators import Block, Diagonal, Gradient, LinearOperator, Stack, StationaryWavelet, Wavelet
from torchpdhg.operators.block import SecondOrder
from torchpdhg.solvers.solution import Solution
from torchpdhg.solvers.solve import solve

REGULARIZERS = ("tv", "tv_aniso", "huber", "tgv", "wavelet", "ti_wavelet", "tv_wavelet")
# Clamping x to an interval never raises these, so a minimiser lies within the range of the data.
FIRST_ORDER = ("tv", "tv_aniso", "huber")
# Huber's default width, as a share of the start image's standard deviation.
HUBER_SHARE = 0.05
# The default wavelet and levels. Once every shift counts, shorter filters do as well.
ORTHOGONAL, INVARIANT = ("db4", 3), ("db2", 2)


class Settings(NamedTuple):
    """The keywords that shape the regularizer; every other keyword belongs to `solve`."""

    regularizer: str = "tv"
    ndim: int = 2
    boundary: str = "neumann"
    spacing: Any = None
    bounds: tuple[Any, Any] | None = None
    delta: Any = None
    tgv_ratio: float = 2.0
    wavelet: str | None = None
    levels: int | None = None
    wavelet_ratio: float = 0.5


class DataTerm(NamedTuple):
    """One of: a function of x with a prox; a smooth function of x; functions of operator(x)."""

    direct: Function | None = None
    smooth: Function | None = None
    composite: Sequence[tuple[Function, LinearOperator]] = ()


def split_settings(options: dict[str, Any], **named: Any) -> tuple[Settings, dict[str, Any]]:
    settings = Settings(**named, **{key: options[key] for key in Settings._fields if key in options})
    require_choice(settings.regularizer, REGULARIZERS, "regularizer")
    require_choice(settings.boundary, ("neumann", "periodic"), "boundary")
    return settings, {key: value for key, value in options.items() if key not in Settings._fields}


def checked_bounds(bounds: Any) -> tuple[Any, Any]:
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), with None for no bound, not {bounds!r:.60}")
    return bounds[0], bounds[1]


def solve_regularized(
    images: Images, data: DataTerm, weight: Any, settings: Settings, options: dict[str, Any]
) -> Solution:
    """`images` holds the start of the iteration, and the shape and dtype of the result."""
    x0, ndim = images.extended(images.data), settings.ndim
    weight, f = images.weight(weight), data.direct
    if settings.bounds is not None:
        lower, upper = (
            images.extended(images.companion(b, "bounds")) if hasattr(b, "shape") else b
            for b in checked_bounds(settings.bounds)
        )
        f = Box(lower, upper) if f is None else Bounded(f, lower, upper)
    g, K = _regularizer(images, weight, settings)
    # An orthogonal transform keeps the prox, so if f is free the wavelet term needs no dual variable.
    if f is None and settings.regularizer == "wavelet":
        f, g, K = g @ K, None, None
    elif f is None and settings.regularizer == "tv_wavelet":
        f, g, K = g.functions[1] @ K.blocks[1], g.functions[0], K.blocks[0]
    start: Any = x0
    smooth = data.smooth
    if settings.regularizer == "tgv":
        start = (x0, x0.new_zeros((len(x0), ndim, *x0.shape[1:])))
        f = SeparableSum(f or Zero(), Zero())
        smooth = smooth and SeparableSum(smooth, Zero())
    for function, operator in data.composite:
        g, K = _stacked(g, K, function, operator)
    if "smooth" in options and (smooth is not None or isinstance(start, tuple)):
        raise ValueError("smooth= cannot be added to this problem; state the whole problem for solve instead")
    # With the data outside f, a gap that rests on a box or a wavelet norm is valid but far too loose to stop on.
    return solve_reshaped(images, f, g, K, start, {"smooth": smooth, "use_gap": data.direct is not None, **options})


def solve_reshaped(images: Images, f: Any, g: Any, K: Any, start: Any, options: dict[str, Any]) -> Solution:
    """`solve`, with x in the caller's shape in the result, the warm start and the callback."""
    init = options.get("init")
    if isinstance(init, Solution):
        options = {**options, "init": _as_start(init, images, start)}
    if options.get("callback") is not None:
        callback = options["callback"]
        options = {**options, "callback": lambda solution: callback(_as_result(solution, images))}
    return _as_result(solve(f, g, K, start, **options), images)


def _regularizer(images: Images, weight: Tensor | float, settings: Settings) -> tuple[Any, Any]:
    name, x0 = settings.regularizer, images.data
    # The directions and any channels share a norm.
    ndim, shared = settings.ndim, range(1, x0.ndim - settings.ndim + 1)
    gradient = Gradient(ndim, settings.boundary, settings.spacing)
    spread = _spread(images, weight)
    if name == "ti_wavelet":
        return L1(spread), StationaryWavelet(*_wavelet(settings, INVARIANT), ndim)
    if name in ("wavelet", "tv_wavelet"):
        if isinstance(weight, Tensor) and any(length > 1 for length in weight.shape[-ndim:]):
            raise ValueError("wavelet coefficients are not pixels, so weight cannot be a map; pass one per sample")
        wavelet = Wavelet(*_wavelet(settings, ORTHOGONAL), ndim)
        if name == "wavelet":
            return L1(weight), wavelet
        return SeparableSum(L21(spread, shared), L1(weight * settings.wavelet_ratio)), Stack(gradient, wavelet)
    if name == "tv_aniso":
        return L1(spread), gradient
    if isinstance(spread, Tensor) and any(length > 1 for length in spread.shape[2:-ndim]):
        if name != "tv":
            raise ValueError(f"the channels of {name!r} share one norm, so weight must be the same for all of them")
        return L21(1.0, shared), Diagonal(spread) @ gradient
    if name == "tgv":
        second = L21(spread * settings.tgv_ratio, shared)
        return SeparableSum(L21(spread, shared), second), SecondOrder(ndim, settings.boundary, settings.spacing)
    if name == "tv":
        return L21(spread, shared), gradient
    delta = HUBER_SHARE * _deviation(x0) if settings.delta is None else images.weight(settings.delta, "delta")
    return Huber(spread, _spread(images, delta), shared), gradient


def _spread(images: Images, value: Tensor | float) -> Any:
    """A map, with an axis for the directions or bands."""
    if not isinstance(value, Tensor):
        return value
    return (value if is_per_sample(value) else images.extended(value))[:, None]


def _wavelet(settings: Settings, default: tuple[str, int]) -> tuple[str, int]:
    return settings.wavelet or default[0], default[1] if settings.levels is None else settings.levels


def _deviation(x: Tensor) -> Tensor:
    axes = tuple(range(1, x.ndim))
    centred = x - x.mean(axes, keepdim=True)
    return torch.linalg.vector_norm(centred, dim=axes, keepdim=True) / x[0].numel() ** 0.5


def _stacked(g: Any, K: Any, function: Function, operator: LinearOperator) -> tuple[Function, LinearOperator]:
    if g is None:
        return function, operator
    functions, rows = (g.functions, K.rows) if isinstance(K, Block) else ([g], [[K]])
    return SeparableSum(*functions, function), Block([*rows, [operator] + [None] * (len(rows[0]) - 1)])


def _as_result(solution: Solution, images: Images) -> Solution:
    x, auxiliary = solution.x if isinstance(solution.x, tuple) else (solution.x, None)
    return replace(solution, x=images.restore(x), auxiliary=auxiliary, _scene=x if images.margins else None)


def _as_start(init: Solution, images: Images, start: Any) -> Solution:
    if not isinstance(init.x, Tensor) or tuple(init.x.shape) != images.shape:
        raise ValueError(f"init.x has shape {tree.shapes(init.x)}, but this problem's x has {images.shape}")
    x = images.extended(images.stacked(init.x.detach()))
    if images.margins and init._scene is not None and init._scene.shape == x.shape:
        x = init._scene.detach().clone()
        x[images.inside(x)] = images.stacked(init.x.detach())
    return replace(init, x=(x, init.auxiliary) if isinstance(start, tuple) and init.auxiliary is not None else x)
