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
from torchpdhg.core.scalars import MAX_ITER, require_choice
from torchpdhg.core.slabs import Margins
from torchpdhg.core.tree import Tree
from torchpdhg.estimation.weights import default_weight, noise_of
from torchpdhg.functions import SeparableSum, SquaredL2, Zero
from torchpdhg.operators import Identity
from torchpdhg.operators.gradient import as_spacing
from torchpdhg.problems.priors import HUBER_SHARE, Settings, build_prior
from torchpdhg.problems.regularized import Inverse
from torchpdhg.solvers.certificate.verdict import Goal
from torchpdhg.solvers.options import TOL, Options
from torchpdhg.solvers.presolve.centring import FAR
from torchpdhg.solvers.reports import warn_of_failures
from torchpdhg.solvers.sharded import MARGIN, solve_sharded
from torchpdhg.solvers.solution import Solution

SHARDED_REGULARIZERS = ("tv", "tv_aniso", "huber", "tgv")
OPTIONS = {
    **{"tol": TOL, "max_iter": MAX_ITER, "check_every": None, "grad": "auto", "backend": "auto", "certify": False},
    **{"init": None, "callback": None, "progress": False},
}
# Those that may be given only as they are by default.
FIXED = {"method": "auto", "tau": None, "sigma": None, "use_gap": True, "bounds": None, "fidelity": "l2"}
# Up to this many entries, the default weight comes from the whole volume. Beyond, each rank reads a block of about
# the second number.
WHOLE_ENTRIES, BLOCK_ENTRIES = 2**24, 2**21


class _Layout:
    """Between the caller's shards and the (B, C, …) tensors that a rank holds.

    For the kernel's sake, the sharded axis changes places with the first axis of space. TGV keeps its order.
    """

    def __init__(self, y: Any, ranks: Ranks, axis: int, settings: Settings) -> None:
        self.y, self.axis, self.ndim = y, axis, settings.ndim
        if axis < -self.ndim:
            raise ValueError(
                f"y is sharded along its axis {y.ndim + axis}, which is not one of its last ndim={self.ndim}; raise "
                "ndim, or pass y.to_local(), since samples are independent"
            )
        self.lengths = ranks.each(y.to_local().shape[axis])
        if sum(self.lengths) != y.shape[axis]:
            raise ValueError(
                f"the shards of y hold {sum(self.lengths)} slices, but its shape says {y.shape[axis]}; for uneven "
                "shards, give DTensor.from_local its shape= and stride="
            )
        self.first = axis if settings.regularizer == "tgv" else -self.ndim
        self.order = list(range(self.ndim))
        self.order[axis], self.order[self.first] = self.order[self.first], self.order[axis]
        self.margins = Margins(ranks, self.first, self.lengths, MARGIN, settings.boundary == "periodic")

    def swapped(self, tensor: Tensor, dual: bool = False) -> Tensor:
        """Its own inverse."""
        if self.axis == self.first or tensor.ndim < self.ndim:
            return tensor
        return (tensor[:, self.order] if dual else tensor).transpose(self.axis, self.first)

    def held(self, shard: Tensor, dual: bool = False) -> Tensor:
        return self.margins.refresh(self.margins.padded(self.swapped(shard, dual)))

    def shard_of(self, value: Any, name: str) -> Tensor:
        alike = is_sharded(value) and get_sharding(value, name)[1] == self.axis
        if not alike or (shard := value.to_local()).shape[self.axis] != len(self.margins.own):
            raise ValueError(f"{name} must be a DTensor that is sharded as y is")
        return shard

    def sharded(self, held: Tensor, dual: bool = False, rank: int | None = None) -> Any:
        """A `DTensor`, which with `rank` keeps only that many axes."""
        from torch.distributed.tensor import Shard

        shard = self.swapped(self.margins.inside(held), dual)
        shard = shard if rank is None else shard[(0,) * (shard.ndim - rank)].contiguous()
        places = [own if own.is_replicate() else Shard(shard.ndim + self.axis) for own in self.y.placements]
        return as_dtensor(shard, self.y.device_mesh, places, self.axis, self.margins.total)

    def weight(self, value: Any, name: str, whole: Images) -> Any:
        """A number, a tensor that all ranks have, or a map that is sharded as y is."""
        if is_sharded(value) and not all(own.is_replicate() for own in value.placements):
            whole.align(whole.data.new_zeros(()).expand(value.shape), name)
            shard = self.shard_of(value, name)
            shard = shard[(None,) * (whole.data.ndim - shard.ndim)]
            require_nonnegative(shard, name)
            return self.held(match_precision(shard, whole.data))
        value = whole.weight(value.to_local() if is_sharded(value) else value, name)
        if isinstance(value, Tensor):
            self.margins.ranks.require_same(**{f"the sum of {name}": f"{value.detach().sum():.4g}"})
            return self.margins.take(self.swapped(self.margins.ranks.shared(value)))
        return value


def denoise_sharded(y: Any, weight: Any, fidelity: Any, settings: Settings, given: dict[str, Any]) -> Solution:
    ranks, axis = get_sharding(y, "y")
    with ranks.together(), use_full_precision(y.to_local()):
        named = _checked(given | {"bounds": settings.bounds, "fidelity": fidelity}, settings)
        goal = Goal(named["tol"], certify=named["certify"])
        limits = named["max_iter"], named["check_every"], None, None, named["grad"], named["backend"]
        options, meta = (
            Options("auto", goal, *limits).checked(),
            as_images(torch.empty(y.shape, device="meta"), settings.ndim),
        )
        differentiable = torch.is_grad_enabled() and any(
            getattr(own, "requires_grad", False) for own in (y, weight, settings.delta)
        )
        plain = settings._replace(spacing=str(as_spacing(settings.spacing, settings.ndim)))._asdict() | named
        ranks.require_same_options(y=f"{y.dtype}{list(y.shape)}", weight=weight, requires_grad=differentiable, **plain)
        with torch.set_grad_enabled(differentiable):
            solution = _solved(_Layout(y, ranks, axis, settings), meta, weight, settings, options, named)
    if goal.tol > 0:
        warn_of_failures(solution, goal.tol)
    return solution


def _checked(given: dict[str, Any], settings: Settings) -> dict[str, Any]:
    require_choice(settings.regularizer, SHARDED_REGULARIZERS, "for a DTensor, regularizer")
    for name, value in given.items():
        if name not in OPTIONS and not (name in FIXED and type(value) is type(FIXED[name]) and value == FIXED[name]):
            raise ValueError(f"denoise takes no {name}= for a DTensor; drop it, or pass y.full_tensor()")
    return {name: given.get(name, default) for name, default in OPTIONS.items()}


def _solved(
    layout: _Layout, meta: Images, weight: Any, settings: Settings, options: Options, named: dict[str, Any]
) -> Solution:
    margins, shard = layout.margins, layout.y.to_local()
    data = as_data(margins.padded(layout.swapped(shard[(None,) * (meta.data.ndim - shard.ndim)])), "y")
    dtype, data = data.dtype, widen(data)
    require_finite(data, "y")
    whole = meta._replace(data=data.new_zeros(()).expand(meta.data.shape))
    data = margins.refresh(data)
    mean, spread, deviation = _moments(data, margins, math.prod(meta.data.shape[2:]))
    noise, chosen = None, weight
    if weight is None:
        weight, noise = _default_weight(layout, data, settings)
        chosen = tree.ratio(weight, deviation.detach().double(), 0.0) * deviation
    delta = settings.delta if settings.delta is not None else HUBER_SHARE * deviation
    weights, widths = layout.weight(chosen, "weight", whole), layout.weight(delta, "delta", whole)
    spacing = as_spacing(settings.spacing, settings.ndim)
    settings = settings._replace(spacing=spacing and tuple(spacing[axis] for axis in layout.order))
    # Beside a large offset, float32 would round away the differences.
    far = mean.abs() > FAR * spread
    level = (mean * far).detach().to(data.dtype) if far.any() else None
    data = data if level is None else data - level

    def result(solution: Solution) -> Solution:
        x, *field = tree.leaves(solution.x)
        return replace(
            solution,
            x=layout.sharded(x.to(dtype), rank=shard.ndim),
            y=tree.apply(partial(layout.sharded, dual=True), solution.y),
            auxiliary=layout.sharded(field[0]) if field else None,
            weight=weight,
            noise=noise,
        )

    terms, callback = partial(_terms, data, weights, widths, settings, margins.axis), named["callback"]
    init = None if named["init"] is None else _start(named["init"], layout, data, level, settings)
    progress = named["progress"] and options.goal.tol > 0 and margins.ranks.rank == 0
    observer = None if callback is None else lambda now: callback(result(now))
    return result(solve_sharded(terms, margins, options, init, observer, progress, level))


def _terms(data: Tensor, weight: Any, delta: Any, settings: Settings, axis: int, places: range) -> Any:
    def cut(value: Any) -> Any:
        varies = isinstance(value, Tensor) and value.ndim >= -axis and value.shape[axis] > 1
        return value.narrow(axis, places.start, len(places)) if varies else value

    x = cut(data)
    g, K, _ = build_prior(Images(x, x.shape, x.dtype, "y"), cut(weight), settings._replace(delta=cut(delta)))
    if K.traits.gradient_order == 1:
        return SquaredL2(x), g, K, x
    return SeparableSum(SquaredL2(x), Zero()), g, K, (x, x.new_zeros(()).expand(len(x), settings.ndim, *x.shape[1:]))


def _moments(data: Tensor, margins: Margins, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each channel's mean and standard deviation, shaped to broadcast, and each sample's (B,) deviation."""
    ranks, own, axes = margins.ranks, margins.inside(data), tuple(range(2, data.ndim))

    def summed(rows: Tensor) -> Tensor:
        return ranks.sum_parts(tree.double(rows).sum(axes, keepdim=True)) / count

    mean = summed(own.sum(-1, keepdim=True))
    centred = own - ranks.shared(mean).to(own.dtype)
    variance = summed(torch.linalg.vector_norm(centred, dim=-1, keepdim=True).square())
    between = mean - mean.mean(1, keepdim=True)
    total = (variance + tree.real_product(between, between)).flatten(1).mean(1)
    return mean, variance.sqrt(), (total + torch.finfo(total.dtype).tiny).sqrt()


@torch.no_grad()
def _default_weight(layout: _Layout, data: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """The (B,) weight and noise level: a single process's, or for a large volume the medians of the ranks' own."""
    margins, ranks = layout.margins, layout.margins.ranks
    if math.prod(layout.y.shape[-settings.ndim :]) * data.shape[1] <= WHOLE_ENTRIES:
        sample = ranks.joined(margins.inside(data), margins.axis, layout.lengths)
    else:
        sample = data
        while sample[0].numel() > BLOCK_ENTRIES:
            axis = max(range(2, data.ndim), key=sample.size)
            sample = sample.narrow(axis, sample.shape[axis] // 8, sample.shape[axis] * 3 // 4)
    sample = layout.swapped(sample).contiguous()
    problem = Inverse(Identity(), sample, Images(sample, sample.shape, sample.dtype, "y"), "l2")
    noise = noise_of(problem, settings.noise, measured := problem.measured(settings.ndim))
    pairs = torch.stack([default_weight(problem, noise, measured, settings), noise])
    weight, noise = ranks.joined(pairs[None], 0, [1] * ranks.size).quantile(0.5, 0)
    return weight, noise


def _start(init: Any, layout: _Layout, data: Tensor, level: Tensor | None, settings: Settings) -> tuple[Tree, Tree]:
    second_order = settings.regularizer == "tgv"
    if not isinstance(init, Solution) or init.x.shape != layout.y.shape or (init.auxiliary is None) == second_order:
        raise ValueError("init must be a Solution of the same kind of problem, for a y of this shape")

    def shard(value: Any) -> Tensor:
        return layout.shard_of(value, "init").detach().to(data.dtype)

    x = layout.held(shard(init.x)[(None,) * (data.ndim - init.x.ndim)]) - (0 if level is None else level)
    y = tree.apply(lambda value: layout.held(shard(value), dual=True), init.y)
    return (x, layout.held(shard(init.auxiliary))) if second_order else x, y
