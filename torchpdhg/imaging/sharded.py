"""`denoise` for a `DTensor` that is sharded along an axis of space."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, require_finite, require_nonnegative, widen
from torchpdhg.core.devices import use_full_precision
from torchpdhg.core.layout import Images, as_images
from torchpdhg.core.module import match_precision
from torchpdhg.core.ranks import Ranks, as_dtensor, get_sharding, is_sharded
from torchpdhg.core.scalars import require_choice
from torchpdhg.core.slabs import Margins, cut_slices
from torchpdhg.estimation import Noise
from torchpdhg.functions import SeparableSum, SquaredL2, Zero
from torchpdhg.operators.gradient import as_spacing
from torchpdhg.problems.priors import build_prior
from torchpdhg.problems.regularizers import HUBER_SHARE
from torchpdhg.problems.restoration import DenoisingProblem
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.presolve.centring import FAR
from torchpdhg.solvers.reports import warn_of_failures
from torchpdhg.solvers.sharded import MARGIN, solve_sharded
from torchpdhg.solvers.solution import Solution, WarmStart

# Those that read only neighbouring pixels, so that a rank needs no more than a margin of its neighbours' slices.
SHARDED_REGULARIZERS = ("tv", "tv_aniso", "huber", "tgv")
# Up to this many entries, the default weight comes from the whole volume. Beyond, each rank reads a block of about
# the second number.
WHOLE_ENTRIES, BLOCK_ENTRIES = 2**24, 2**21


class _Layout:
    """The conversion between the shards of a `DTensor` and the (B, C, …) tensors with halos that each rank solves on.

    For the fused kernel's sake, the sharded axis changes places with the first axis of space. TGV keeps its order.
    """

    def __init__(self, y: Any, ranks: Ranks, axis: int, settings: Settings) -> None:
        self.y, self.axis, self.ndim = y, axis, settings.ndim
        if axis < -self.ndim:
            raise ValueError(
                f"y is sharded along its axis {y.ndim + axis}, which is not one of its last ndim={self.ndim}; raise "
                "ndim, or pass y.to_local(), since samples are independent"
            )
        self.lengths = ranks.gather(y.to_local().shape[axis])
        if sum(self.lengths) != y.shape[axis]:
            raise ValueError(
                f"the shards of y hold {sum(self.lengths)} slices, but its shape says {y.shape[axis]}; for uneven "
                "shards, give DTensor.from_local its shape= and stride="
            )
        self.first = axis if settings.regularizer == "tgv" else -self.ndim
        self.order = list(range(self.ndim))
        self.order[axis], self.order[self.first] = self.order[self.first], self.order[axis]
        self.margins = Margins(ranks, self.first, self.lengths, MARGIN, settings.boundary == "periodic")

    def swap_axes(self, tensor: Tensor, dual: bool = False) -> Tensor:
        """Swap the sharded axis with the first spatial axis.

        For a `dual` variable, swap its gradient components too.
        """
        if self.axis == self.first or tensor.ndim < self.ndim:
            return tensor
        return (tensor[:, self.order] if dual else tensor).transpose(self.axis, self.first)

    def hold(self, shard: Tensor, dual: bool = False) -> Tensor:
        """Convert a shard to the solver's axis order, and pad it with a halo of slices from the neighbouring ranks."""
        return self.margins.refresh(self.margins.pad(self.swap_axes(shard, dual)))

    def get_shard(self, value: Any, name: str) -> Tensor:
        """Give this rank's shard of a `DTensor`, which must be sharded as y is."""
        alike = is_sharded(value) and get_sharding(value, name)[1] == self.axis
        if not alike or (shard := value.to_local()).shape[self.axis] != len(self.margins.own):
            raise ValueError(f"{name} must be a DTensor that is sharded as y is")
        return shard

    def as_dtensor(self, held: Tensor, dual: bool = False, rank: int | None = None) -> Any:
        """Strip the halo from this rank's tensor, and wrap it as a `DTensor` that is sharded like the noisy input.

        If `rank` is given, leading axes are dropped until that many remain.
        """
        from torch.distributed.tensor import Shard

        shard = self.swap_axes(self.margins.trim(held), dual)
        shard = shard if rank is None else shard[(0,) * (shard.ndim - rank)].contiguous()
        places = [own if own.is_replicate() else Shard(shard.ndim + self.axis) for own in self.y.placements]
        return as_dtensor(shard, self.y.device_mesh, places, self.axis, self.margins.total)

    def align_weight(self, value: Any, name: str, whole: Images) -> Any:
        """Cut a regularization weight to this rank's slices and halo.

        The weight is a number, a tensor that all ranks have, or a sharded per-pixel map.
        """
        if is_sharded(value) and not all(own.is_replicate() for own in value.placements):
            whole.align(whole.data.new_zeros(()).expand(value.shape), name)
            shard = self.get_shard(value, name)
            shard = shard[(None,) * (whole.data.ndim - shard.ndim)]
            require_nonnegative(shard, name)
            return self.hold(match_precision(shard, whole.data))
        value = whole.weight(value.to_local() if is_sharded(value) else value, name)
        if isinstance(value, Tensor):
            self.margins.ranks.require_same(**{f"the sum of {name}": f"{value.detach().sum():.4g}"})
            return self.margins.take(self.swap_axes(self.margins.ranks.share(value)))
        return value


def denoise_sharded(y: Any, weight: Any, settings: Settings) -> Solution:
    """Denoise a sharded `DTensor` across all its ranks, each of which holds its own shard and a halo."""
    (ranks, axis), options = get_sharding(y, "y"), settings.solver
    with ranks.fail_together(), use_full_precision(y.to_local()):
        _require_supported(settings)
        meta = as_images(torch.empty(y.shape, device="meta"), settings.ndim)
        differentiable = torch.is_grad_enabled() and any(
            getattr(own, "requires_grad", False) for own in (y, weight, settings.delta)
        )
        plain = settings._replace(spacing=str(as_spacing(settings.spacing, settings.ndim)))._asdict() | vars(options)
        ranks.require_same_options(y=f"{y.dtype}{list(y.shape)}", weight=weight, requires_grad=differentiable, **plain)
        with torch.set_grad_enabled(differentiable):
            solution = _solve(_Layout(y, ranks, axis, settings), meta, weight, settings)
    if options.tol > 0:
        warn_of_failures(solution, options.tol)
    return solution


def _require_supported(settings: Settings) -> None:
    """Refuse the settings for which there is no sharded solver."""
    require_choice(settings.regularizer, SHARDED_REGULARIZERS, "for a DTensor, regularizer")
    refused = {name: name in settings.solver.changed for name in ("method", "tau", "sigma", "smooth")}
    refused["use_gap"] = not settings.solver.goal.use_gap
    refused |= {"bounds": settings.bounds is not None, "fidelity": settings.fidelity != "l2"}
    refused["per_channel"] = settings.per_channel
    if isinstance(settings.noise, Noise) and not settings.noise.is_white.all():
        raise ValueError("for a DTensor, noise must be white; drop it, pass a level, or pass y.full_tensor()")
    for name, is_refused in refused.items():
        if is_refused:
            raise ValueError(f"denoise takes no {name}= for a DTensor; drop it, or pass y.full_tensor()")


def _solve(layout: _Layout, meta: Images, weight: Any, settings: Settings) -> Solution:
    """Run distributed denoising on this rank's shard, and return the primal and dual solution as `DTensor`s.

    `meta` has the shape of the whole input.
    """
    margins, shard = layout.margins, layout.y.to_local()
    data = as_data(margins.pad(layout.swap_axes(shard[(None,) * (meta.data.ndim - shard.ndim)])), "y")
    dtype, data = data.dtype, widen(data)
    require_finite(data, "y")
    whole = meta._replace(data=data.new_zeros(()).expand(meta.data.shape))
    data = margins.refresh(data)
    mean, spread, deviation = _measure_moments(data, margins, math.prod(meta.data.shape[2:]))
    noise, chosen = None, weight
    if weight is None:
        weight, noise = _choose_weight(layout, data, settings)
        chosen = tree.ratio(weight, deviation.detach().double(), 0.0) * deviation
    delta = settings.delta if settings.delta is not None else HUBER_SHARE * deviation
    weights, widths = layout.align_weight(chosen, "weight", whole), layout.align_weight(delta, "delta", whole)
    spacing = as_spacing(settings.spacing, settings.ndim)
    settings = settings._replace(spacing=spacing and tuple(spacing[axis] for axis in layout.order))
    # Beside a large offset, float32 would round away the differences.
    far = mean.abs() > FAR * spread
    level = (mean * far).detach().to(data.dtype) if far.any() else None
    data = data if level is None else data - level

    def as_result(solution: Solution) -> Solution:
        x, *field = tree.leaves(solution.x)
        return replace(
            solution,
            x=layout.as_dtensor(x.to(dtype), rank=shard.ndim),
            y=tree.apply(partial(layout.as_dtensor, dual=True), solution.y),
            auxiliary=layout.as_dtensor(field[0]) if field else None,
            weight=weight,
            noise=noise,
            noise_model=None if noise is None else Noise.white(noise),
        )

    options = settings.solver
    own = replace(
        options,
        init=None if options.init is None else _as_start(options.init, layout, data, level, settings),
        callback=None if (callback := options.callback) is None else lambda now: callback(as_result(now)),
        progress=options.progress and options.tol > 0 and margins.ranks.rank == 0,
    )
    terms = partial(_state_terms, data, weights, widths, settings, margins.axis)
    return as_result(solve_sharded(terms, margins, own, level))


def _state_terms(data: Tensor, weight: Any, delta: Any, settings: Settings, axis: int, places: range) -> Any:
    """Return (f, g, K, initial x) for denoising the slices `places` of `data` by minimising f(x) + g(Kx)."""
    x, weight, delta = cut_slices((data, weight, delta), axis, places)
    g, K, _ = build_prior(Images(x, x.shape, x.dtype, "y"), weight, settings._replace(delta=delta))
    if K.traits.gradient_order == 1:
        return SquaredL2(x), g, K, x
    return SeparableSum(SquaredL2(x), Zero()), g, K, (x, x.new_zeros(()).expand(len(x), settings.ndim, *x.shape[1:]))


def _measure_moments(data: Tensor, margins: Margins, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Compute each channel's mean and standard deviation, and each sample's standard deviation, across all ranks."""
    ranks, own, axes = margins.ranks, margins.trim(data), tuple(range(2, data.ndim))

    def average(rows: Tensor) -> Tensor:
        return ranks.sum_parts(tree.double(rows).sum(axes, keepdim=True)) / count

    mean = average(own.sum(-1, keepdim=True))
    centred = own - ranks.share(mean).to(own.dtype)
    variance = average(torch.linalg.vector_norm(centred, dim=-1, keepdim=True).square())
    between = mean - mean.mean(1, keepdim=True)
    total = (variance + tree.real_product(between, between)).flatten(1).mean(1)
    return mean, variance.sqrt(), (total + torch.finfo(total.dtype).tiny).sqrt()


@torch.no_grad()
def _choose_weight(layout: _Layout, data: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """Choose each sample's regularization weight and noise level for a sharded volume.

    A small volume is gathered whole. For a large one, each rank reads a block and the medians are taken.
    """
    margins, ranks = layout.margins, layout.margins.ranks
    if math.prod(layout.y.shape[-settings.ndim :]) * data.shape[1] <= WHOLE_ENTRIES:
        sample = ranks.join(margins.trim(data), margins.axis, layout.lengths)
    else:
        sample = data
        while sample[0].numel() > BLOCK_ENTRIES:
            axis = max(range(2, data.ndim), key=sample.size)
            sample = sample.narrow(axis, sample.shape[axis] // 8, sample.shape[axis] * 3 // 4)
    sample = layout.swap_axes(sample).contiguous()
    pairs = torch.stack(DenoisingProblem(sample, settings).choose_weight())
    weight, noise = ranks.join(pairs[None], 0, [1] * ranks.size).quantile(0.5, 0)
    return weight, noise


def _as_start(init: Any, layout: _Layout, data: Tensor, level: Tensor | None, settings: Settings) -> WarmStart:
    """Build this rank's primal and dual warm start from `init`, the solution of an earlier sharded solve."""
    second_order = settings.regularizer == "tgv"
    if not isinstance(init, Solution) or init.x.shape != layout.y.shape or (init.auxiliary is None) == second_order:
        raise ValueError("init must be a Solution of the same kind of problem, for a y of this shape")

    def shard(value: Any) -> Tensor:
        return layout.get_shard(value, "init").detach().to(data.dtype)

    x = layout.hold(shard(init.x)[(None,) * (data.ndim - init.x.ndim)]) - (0 if level is None else level)
    y = tree.apply(lambda value: layout.hold(shard(value), dual=True), init.y)
    return WarmStart((x, layout.hold(shard(init.auxiliary))) if second_order else x, y)
