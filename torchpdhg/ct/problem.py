"""X-ray computed tomography as a regularized inverse problem, for batches of slices or of cone-beam volumes."""

import math
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_broadcast, require_device
from torchpdhg.core.constants import get_constant
from torchpdhg.core.devices import is_readable
from torchpdhg.core.layout import Images
from torchpdhg.core.module import is_opaque
from torchpdhg.core.placement import place_arguments
from torchpdhg.core.ranks import get_sharding, is_sharded
from torchpdhg.ct.axis import name_samples
from torchpdhg.ct.back_projection import back_project
from torchpdhg.ct.options import FIDELITIES, choose_fidelity
from torchpdhg.ct.scans import ConeScans, Extent, Margins, Scans, get_plane
from torchpdhg.ct.sinograms import is_cut_off, is_truncated, measure_radii, measure_typical_ray
from torchpdhg.estimation import Noise, round_to_spread
from torchpdhg.functions import L1, Function, LeastSquares, SquaredL2
from torchpdhg.functions.base import Traits
from torchpdhg.functions.scaling import Scales, find_shrinkage, indicate, make_scales
from torchpdhg.operators import ConeBeam, LinearOperator, Radon
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.block import gather_shards
from torchpdhg.operators.radon import as_angles
from torchpdhg.operators.simplify import prepare_operator
from torchpdhg.problems.inverse import Context, DataTerm, Inverse
from torchpdhg.problems.keywords import parse_settings
from torchpdhg.problems.posterior import share_seed
from torchpdhg.problems.priors import has_network
from torchpdhg.problems.restoration import restore
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.arguments import SolverOptions
from torchpdhg.solvers.reports import find_caller_level
from torchpdhg.solvers.solution import ConvergenceWarning, Solution

# The default weight's factor, and the least error of a ray, as a share of what one pixel of the object adds to it. The
# rule was chosen on simulations of a phantom and of a head, from 15 to 120 views.
MULTIPLE, LEAST_ERROR = 0.55, 0.2
# The weight grows by this factor where the detector cuts the object off, since the data then settle less.
TRUNCATED = 2.2
# It grows by this share more as the noise reaches this share of a typical ray.
NOISY_GROWTH, NOISY = 0.35, 0.04
# A network is told at least this many times the error that TV leaves, since TV fits part of it. This was chosen on two
# real scans and on simulations. That solve has this tolerance and limit.
MISFIT_FACTOR, MISFIT_TOL, MISFIT_STEPS = 1.25, 1e-3, 200
# The factor on the spread of the posterior's samples, which suits simulated scans of phantoms and training images.
POSTERIOR_FACTOR = 0.8
# With this many voxels, a solve takes long enough to show its progress unasked.
LARGE = 2**23
# The steps of Newton's method in the prox of the Poisson loss.
NEWTON_STEPS = 6


class Transmission(Function):
    """The Poisson loss Σ exp(−u) + t·u of line integrals u for a measured transmission t, shifted to a minimum of 0.

    Below u = 0, which no real object reaches, exp(−u) goes on as its parabola, so that the curvature is at most 1.
    """

    traits = Traits(self_contained=True, separable=True, nonnegative=True)
    shares: Tensor

    def __init__(self, shares: Tensor) -> None:
        super().__init__()
        self._keep("shares", shares)

    def forward(self, u: Tensor) -> Tensor:
        t, u = tree.double((self._align("shares", u), u))
        return tree.total(torch.exp(-u.relu()) + (-u).relu() * (1 - u / 2) + t * u + _conjugate_of_decay(t))

    def gradient(self, u: Tensor) -> Tensor:
        return self._align("shares", u) - torch.where(u < 0, 1 - u, torch.exp(-u.clamp_min(0)))

    def lipschitz(self, like: Tensor) -> float:
        return 1.0

    def conjugate(self, y: Tensor) -> Tensor:
        t = tree.double(self._align("shares", y))
        return indicate(y - t, 1.0, y) + tree.total(_conjugate_of_decay((t - y).relu()) - _conjugate_of_decay(t))

    def dual_scaling(self, y: Tensor) -> Tensor:
        return find_shrinkage(y, self._align("shares", y))

    def prox(self, u: Tensor, step: Any) -> Tensor:
        return u - tree.spread(step, u) * self.prox_conjugate(tree.divide(u, step), tree.reciprocal(step))

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        """Compute the conjugate loss's prox: the transmission t minus the Newton root m of m + step·log m = t − y."""
        t, step = self._align("shares", y), tree.spread(step, y) + torch.zeros_like(y[..., :1])
        level = (t - y) / step - step.log()
        root = torch.where(level > 1, level.clamp_min(1).log(), level).detach()
        for _ in range(NEWTON_STEPS):
            root = root - (root.exp() + root - level) / (root.exp() + 1)
        return t - torch.where(t - y > 1, (t - y + step) / (1 + step), step * root.exp())

    def typical_scales(self, like: Tensor) -> Scales:
        t = self._align("shares", like).expand_as(like)
        size, curvature = tree.norm(t.clamp_min(math.exp(-10)).log()), tree.total(t) / like[0].numel()
        return make_scales(like, size, curvature * size, curvature)


def _conjugate_of_decay(m: Tensor) -> Tensor:
    """Compute the convex conjugate of exp(−u) at −m, with exp(−u) continued as a parabola below u = 0."""
    return torch.where(m > 1, (m - 1) ** 2 / 2 - 1, torch.xlogy(m, m.clamp_min(1e-300)) - m)


class Slices(Images):
    """A batch of CT slices or volumes as (B, 1, …), with the user's own shape, which has no channel axis."""

    def align(self, value: Any, name: str) -> Tensor:
        tensor = as_tensor(value, name)
        require_device(tensor, name, self.data, self.name)
        require_broadcast(tensor, name, self.shape, self.name)
        space = (1, 1, 1, *tensor.shape)[(first := 2 - self.data.ndim) :]
        return tensor.expand(*self.shape[:first], *space).reshape(-1, 1, *space)

    def align_directions(self, value: Any, ndim: int) -> Tensor | None:
        # There is no channel whose place the directions could take.
        return super().align_directions(value, ndim) if getattr(value, "ndim", 0) > len(self.shape) else None


class CTProblem(Inverse):
    """The inverse problem for a batch of CT scans on one padded grid, initialised by filtered back-projection.

    `shape` is that of the result, by default (B, …) with the scans' grid.
    """

    posterior_factor = POSTERIOR_FACTOR

    def __init__(self, scans: Scans, extent: Extent, settings: Settings, shape: Sequence[int] | None = None) -> None:
        self.scans, self.shares = scans, scans.transmission
        # The rules for the noise and the weight do not depend on the axis, so one projector serves all scans.
        self.projector, self.sinograms = scans.projectors.get_operator(0), scans.pick_rows(scans.data)
        # An implicit gradient does not depend on the start.
        with torch.no_grad() if settings.solver.is_implicit else nullcontext():
            start = scans.projectors.map_groups(back_project, scans.data[:, 0])[:, None]
        # Where not all views see it, the back-projection of a whole object holds only artefacts.
        cut_off = is_cut_off(self.sinograms).view(len(start), -1).any(1)
        start = start * (scans.projectors.map_groups(_mark_field_of_view, start) | tree.spread(cut_off, start))
        margins = extent.margins if any(map(any, extent.margins)) else ()
        images = Slices(start, tuple(shape or (len(start), *scans.shape)), start.dtype, scans.NAME, margins)
        settings = settings if extent.tol is None else settings.with_defaults(tol=extent.tol)
        A = prepare_operator(scans.extend(extent.margins), images.extend(start))
        super().__init__(A, scans.data, images, settings)

    def noise(self) -> Tensor:
        """Estimate the (B,) standard error of a line integral, from measurement noise and discretisation error.

        It is multiplied by the square root of any transmission. For a network it also covers the error of the model.
        """
        level = tree.root(self.scans.ray_noise**2 + self._grid_error**2).view(len(self.y), -1).mean(1)
        if not has_network(self.settings.regularizer) or self.inliers is not None or self.y.shape[-1] < 2:
            return level
        return torch.maximum(level, round_to_spread(MISFIT_FACTOR * self._measure_misfit(), self.y))

    @torch.no_grad()
    def _measure_misfit(self) -> Tensor:
        """Measure the (B,) level of the fine pattern in the rays that a reconstruction by TV leaves unexplained.

        A network would draw that as streaks. Smooth errors, as of beam hardening, call for no more smoothing.
        """
        settings = self.settings
        solver = SolverOptions(tol=max(settings.solver.tol, MISFIT_TOL), max_iter=MISFIT_STEPS)
        fidelity = "l2" if self.shares is None else "weighted"
        by_tv = self.replace(settings=Settings("tv", fidelity, settings.ndim, settings.bounds, solver=solver))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            residual = self.A(self.get_uncropped(restore(by_tv))) - self.y
        steps = (residual if self.shares is None else residual * self.shares.sqrt()).diff()
        return tree.norm(steps) / math.sqrt(2 * steps[0].numel())

    def weight(self, noise: Tensor) -> Tensor:
        """Compute the (B,) default regularization weight, roughly the noise per pixel of the back-projected data."""
        if self.settings.name is None or isinstance(self.settings.fidelity, Function):
            return super().weight(noise)
        A, data = get_plane(self.projector), self.sinograms
        gain = MULTIPLE * self._root_transmission * (len(A.angles) * A.pixel**3 / A.pitch) ** 0.5
        if is_readable(data):
            gain = gain * (1 + (TRUNCATED - 1) * tree.double(is_truncated(data, A.angles)))
        if self.settings.fidelity == "l1":
            weights = gain * tree.fill(data, 1.0)
        else:
            error = noise.repeat_interleave(len(data) // len(self.y))
            noisiness = tree.ratio(error, NOISY * measure_typical_ray(data) * self._root_transmission).clamp_max(1)
            weights = gain * (1 + NOISY_GROWTH * noisiness**2) * torch.maximum(error, self._grid_error)
        rows_in_voxel = A.pixel / self.projector.row_pitch if isinstance(self.scans, ConeScans) else 1
        return rows_in_voxel**0.5 * weights.view(len(self.y), -1).mean(1)

    @cached_property
    def _root_transmission(self) -> Any:
        """The square root of the typical transmission of a ray through the object, or 1 for an unweighted loss."""
        if self.shares is None:
            return 1.0
        size = self.sinograms.abs()
        return tree.root(tree.ratio(tree.dot(self.scans.pick_rows(self.shares), size), tree.total(size)))

    @cached_property
    def _grid_error(self) -> Tensor:
        """The estimated discretisation error of a line integral, which the pixel grid causes even with exact data."""
        A, data = get_plane(self.projector), self.sinograms
        # For a disc, this is near its attenuation.
        attenuation = tree.ratio(measure_typical_ray(data) ** 2, tree.total(data.abs()) * A.pitch / len(A.angles))
        return LEAST_ERROR * attenuation * A.pixel * self._root_transmission

    def data_term(self, context: Context) -> DataTerm:
        """Build the CT objective's data fidelity term, which penalises the mismatch between Ax and the measurements."""
        A, y, fidelity, shares = self.A, self.y, self.settings.fidelity, self.shares

        def make_misfit(index: Any = ...) -> Function:
            if shares is None:
                return SquaredL2(y[index]) if fidelity == "l2" else L1().translated(y[index])
            return SquaredL2(y[index], shares[index]) if fidelity == "weighted" else Transmission(shares[index])

        if isinstance(fidelity, Function):
            return super().data_term(context)
        if fidelity == "l1" or not context.can_precondition(A):
            return context.state_in_g(A, y, make_misfit)
        return DataTerm(smooth=LeastSquares(A, y) if fidelity == "l2" else make_misfit() @ A)


def _mark_field_of_view(A: Radon | ConeBeam, images: Tensor) -> Tensor:
    """Mark the pixels inside the field of view, the circle round the rotation axis that the detector covers."""
    fan = get_plane(A)
    seen = measure_radii(fan, images.shape[-2:]) <= fan.offsets().detach().abs().max() + fan.pitch
    return seen.expand(len(images), *[1] * (images.ndim - 3), -1, -1)


@place_arguments
def reconstruct_ct(
    sinogram: Any,
    weight: Any = None,
    *,
    angles: Any,
    noise: Any = None,
    size: int | None = None,
    flat: Any = None,
    fidelity: Any = None,
    bounds: tuple[Any, Any] | None = (0.0, None),
    **options: Any,
) -> Solution:
    """Reconstruct CT slices, by minimising ½‖Ax − sinogram‖² + weight·R(x) over x ≥ 0 with A a `Radon`.

    x is attenuation per unit of length.

    Args:
        sinogram: (…, angles, detectors) line integrals, which give x of shape (…, size, size). Each slice is a sample,
            and comes out as it does alone. With no `centre`, each has its own rotation axis, and one that shows none,
            such as air, takes that of the others. `centre=ct.find_centre(sinogram, …)` gives one axis to all.
        weight: As in `denoise`. None chooses one for each slice from its noise.
        angles: In radians.
        noise: The standard deviation of a line integral, or with a fidelity for counts that of a ray through air.
            None estimates it. Of a `Noise` record only the level counts, since `fidelity` says how the rays differ.
        size: None takes the width that the detector sees, by default in pixels of the detector's own size at the axis.
            That grows for an axis far to one side, and a batch takes the largest.
        flat: The counts of the open beam, as a number or for each detector. The sinogram then holds counts.
        fidelity: `"l2"`; `"weighted"`, where each ray counts by its transmission t = exp(−sinogram); `"poisson"`, which
            is Σ exp(−Ax) + t·Ax and suits a few counts; or `"l1"`. None is `"weighted"` with `flat`, and else `"l2"`.
            A `Function` takes the residual of the line integrals, as (slices, 1, angles, detectors).
        bounds: None allows negative values.
        **options: `Radon`'s geometry, where `centre=None` finds the rotation axis and warns of a fan that turns the
            other way; `regularizer` and its settings, as in `denoise`; and those of `solve`. `method="spdhg"` draws
            subsets of the angles.

    >>> angles = torch.arange(12) * math.pi / 12
    >>> disc = torch.cdist(torch.cartesian_prod(*[torch.arange(16.0)] * 2), torch.tensor([[7.0, 8.0]])) < 5
    >>> reconstruct_ct(Radon(angles, 16)(disc.float().view(16, 16)), angles=angles).x.shape
    torch.Size([16, 16])
    """
    options |= {"fidelity": choose_fidelity(fidelity, flat is not None), "bounds": bounds, "noise": noise}
    settings = parse_settings("reconstruct_ct", options, (*Scans.GEOMETRY, "angles", "flat", "size"), FIDELITIES)
    geometry = {name: options[name] for name in Scans.GEOMETRY if name in options}
    scans, shape = Scans.parse(sinogram, angles, size, flat, settings.fidelity, **geometry)
    return _solve_scans(scans, shape, weight, settings, widen=size is None)


@place_arguments
def reconstruct_cone_beam(
    projections: Any,
    weight: Any = None,
    *,
    angles: Any,
    shape: Sequence[int] | None = None,
    noise: Any = None,
    flat: Any = None,
    fidelity: Any = None,
    bounds: tuple[Any, Any] | None = (0.0, None),
    **options: Any,
) -> Solution:
    """Reconstruct CT volumes, by minimising ½‖Ax − projections‖² + weight·R(x) over x ≥ 0 with A a `ConeBeam`.

    x is attenuation per unit of length, and starts from `ct.fdk`. Where the object's shadow shows that it may go on
    above or below the volume, the slices that the rays cross there are solved for too, and dropped.

    Args:
        projections: (…, angles, rows, columns) line integrals, which give x of shape (…, Z, H, W). The ranks of a
            sharded `DTensor` share out the views, and each gets the same x, as a plain tensor.
        shape: None takes what the detector sees at the axis, by default in voxels of a detector pixel's width there.
            That grows for an axis far to one side, and a batch takes the largest.
        weight, angles, noise, flat, fidelity, bounds: As in `reconstruct_ct`.
        **options: `ConeBeam`'s geometry, of which `source_distance` and `detector_distance` are needed, and where
            `centre=None` finds each scan's rotation axis; `regularizer` and its settings, as in `denoise` with
            `ndim=3`; and those of `solve`. `tol` is 1e-3, or 1e-2 for an object that is longer than the cone, and
            `progress` is on for a volume of 2²³ voxels or more.

    >>> angles, distances = torch.arange(16) * math.pi / 8, {"source_distance": 40, "detector_distance": 0}
    >>> cube = torch.nn.functional.pad(torch.ones(4, 4, 4), [4] * 6)
    >>> views = ConeBeam(angles, cube.shape, detector_shape=(12, 12), **distances)(cube)
    >>> reconstruct_cone_beam(views, angles=angles, **distances).x.shape
    torch.Size([12, 12, 12])
    """
    options |= {"fidelity": choose_fidelity(fidelity, flat is not None), "bounds": bounds, "noise": noise}
    ranks, axis = get_sharding(projections, "projections") if is_sharded(projections) else (None, 0)
    with nullcontext() if ranks is None else ranks.fail_together():
        if ranks is not None:
            ranks.require_same_options(weight=weight, angles=f"{as_angles(angles).sum():.6g}", **options)
            options = share_seed(options, ranks)
            projections = gather_shards(projections, ranks, axis, "projections", -3)[0]
        others = (*ConeScans.GEOMETRY, "angles", "flat", "shape")
        settings = parse_settings("reconstruct_cone_beam", {"ndim": 3} | options, others, FIDELITIES)
        geometry = {name: options[name] for name in ConeScans.GEOMETRY if name in options}
        scans, result_shape = ConeScans.parse(projections, angles, shape, flat, settings.fidelity, ranks, **geometry)
        settings = settings.with_defaults(progress=math.prod(scans.shape) >= LARGE)
        if ranks is not None and ranks.rank and settings.solver.tol:
            settings = settings.with_solver(progress=False)
        return _solve_scans(scans, result_shape, weight, settings, widen=shape is None)


def _solve_scans(scans: Scans, shape: tuple[int, ...], weight: Any, settings: Settings, widen: bool) -> Solution:
    """Reconstruct a batch of CT scans, by solving together those that share a projector and merging the solutions."""
    count, leading = len(scans.data), shape[: -scans.NDIM]
    if scans.centre_found and (against := [sample for sample in range(count) if scans.is_reversed(sample)]):
        whose = f" of {name_samples(against)}" if len(against) < count else ""
        message = f"the data{whose} fit better if the fan turns the other way; pass the negated angles"
        warnings.warn(message, stacklevel=find_caller_level())
    if getattr(weight, "shape", None) == leading:
        weight = weight.reshape(*leading, *[1] * scans.NDIM)
    if isinstance(settings.noise, Noise):
        # Slices that were taken for channels each have their own level.
        settings = settings._replace(noise=settings.noise.covariance.diagonal(0, -2, -1).real.sqrt().flatten())
    # Each scan gets the geometry that it would have alone, so that no result depends on the other scans.
    groups = _split_batch(scans, shape, scans.find_extents(widen), settings)
    if len(groups) == 1:
        solution = restore(CTProblem(scans, groups[0].extent, settings, shape), weight)
    else:
        parts = []
        for number, group in enumerate(groups):
            own = group.select_settings(settings.for_part(number))
            problem = CTProblem(scans.select(group.samples), group.extent, own)
            parts.append(restore(problem, group.select_weight(weight, settings.ndim)))
        solution = _join_solutions(parts, groups, weight)
    return solution if solution.noise is None else replace(solution, noise_model=Noise.white(solution.noise))


class Group(NamedTuple):
    """A subset of a batch of CT scans that share a projector and a grid, and so are solved together."""

    samples: Tensor
    extent: Extent
    # The shape and the data of the full batch.
    layout: Slices
    data: Tensor

    def select_weight(self, weight: Any, ndim: int) -> Any:
        """Select this sub-batch's samples from a regularization weight, which may vary by pixel and by direction."""
        if (maps := self.layout.align_directions(weight, ndim)) is not None:
            return maps[self.samples, :, 0].movedim(1, max(len(self.extent.margins) - ndim, 0))
        return self._select_map(weight, "weight")

    def select_settings(self, settings: Settings) -> Settings:
        """Select this sub-batch's samples from every per-sample setting, such as the noise, bounds and step sizes."""
        index, count, layout, solver = self.samples, len(self.data), self.layout, settings.solver
        noise, init = settings.noise, solver.init
        bounds: Any = settings.bounds
        if noise is not None and (levels := as_tensor(noise, "noise")).numel() == count:
            noise = levels.reshape(-1)[index.to(levels.device)]
        if isinstance(bounds, (tuple, list)):
            bounds = tuple(layout.align(own, "bounds")[index, 0] if hasattr(own, "shape") else own for own in bounds)
        if isinstance(init, Solution) and tree.shapes(init.x) == layout.shape:
            init = self._select_start(init)
        tau, sigma = tree.select((solver.tau, solver.sigma), index, count)
        smooth = self._select_term(solver.smooth, layout.data)
        return settings._replace(
            regularizer=self._select_term(settings.regularizer, layout.data),
            fidelity=self._select_term(settings.fidelity, self.data),
            delta=self._select_map(settings.delta, "delta"),
            noise=noise,
            bounds=bounds,
            solver=replace(solver, init=init, tau=tau, sigma=sigma, smooth=smooth),
        )

    def _select_map(self, value: Any, name: str) -> Any:
        shaped = None if value is None else self.layout.weight(value, name)
        return shaped[self.samples, 0] if isinstance(shaped, Tensor) else shaped

    def _select_term(self, term: Any, like: Tensor) -> Any:
        if isinstance(term, (tuple, list)):
            g, K = term
            return self._select_term(g, like if K is None else make_range_zeros(K, like)), self._select_term(K, like)
        return term.select_samples(self.samples, like) if isinstance(term, (Function, LinearOperator)) else term

    def _select_start(self, init: Solution) -> Solution:
        """Select this sub-batch's warm start from a solution of the full batch, cropped to the sub-batch's padding."""
        count, space, widest = len(self.data), self.layout.data.shape[2:], self.layout.margins
        grid = tuple(length + sum(pair) for length, pair in zip(space, widest, strict=True))

        def crop(leaf: Any) -> Any:
            covers_grid = leaf is not None and leaf.shape[-len(grid) :] == grid
            return _repad(leaf, widest, self.extent.margins) if covers_grid else leaf

        whole = init.x.reshape(count, *space), init.y, init.auxiliary, init.uncropped, init.status_code
        x, y, auxiliary, uncropped, code = tree.select(whole, self.samples, count)
        # The dual of the data term has the measurements' shape, which may happen to be the grid's.
        y = tree.apply(lambda leaf: leaf if leaf.shape[1:] == self.data.shape[1:] else crop(leaf), y)
        init = replace(init, x=x, y=y, status_code=code, lifted_dual=None)
        return replace(init, auxiliary=crop(auxiliary), uncropped=crop(uncropped))


def _split_batch(scans: Scans, shape: tuple[int, ...], extents: Sequence[Extent], settings: Settings) -> list[Group]:
    """Split a batch of CT scans into sub-batches that share a projector and need the same padding of the grid.

    No scan's result then depends on the others.

    A callback, or a term that may hold the batch's data out of sight, keeps the batch whole, with the widest margins.
    """
    data, members = scans.data, dict[tuple[Extent, int], list[int]]()
    for sample, kind in enumerate(zip(extents, scans.alone.owners, strict=True)):
        members.setdefault(kind, []).append(sample)
    runs = [
        (samples[first : first + size], extent)
        for (extent, _), samples in members.items()
        for size in [scans.limit_group(extent.margins)]
        for first in range(0, len(samples), size)
    ]
    axes = zip(*(extent.margins for extent in extents), strict=True)
    widest = tuple((max(before for before, _ in axis), max(after for _, after in axis)) for axis in axes)
    terms = settings.fidelity, settings.regularizer, settings.solver.smooth
    if settings.solver.callback is not None or not all(map(_is_divisible, terms)):
        runs = [(list(range(len(data))), Extent(widest, max(extent.tol or 0.0 for extent in extents) or None))]
    layout = Slices(data.new_zeros(()).expand(len(data), 1, *scans.shape), shape, data.dtype, scans.NAME, widest)
    return [Group(get_constant(tuple(samples), data, torch.int64), extent, layout, data) for samples, extent in runs]


def _is_divisible(term: Any) -> bool:
    """Whether a term of the objective (data term, regularizer or smooth term) can be restricted to a sub-batch."""
    if isinstance(term, (tuple, list)):
        function, operator = term
        return isinstance(function, Function) and _is_divisible(function) and _is_divisible(operator)
    if isinstance(term, (Function, LinearOperator)):
        return not is_opaque(term)
    return term is None or isinstance(term, str) or has_network(term)


def _join_solutions(parts: list[Solution], groups: list[Group], weight: Any) -> Solution:
    """Merge the solutions of sub-batches into one, in the original batch order.

    Tensors on padded grids are zero-padded to the widest grid.
    """
    order, layout = torch.cat([group.samples for group in groups]).argsort(), groups[0].layout

    def pad(tensors: list[Tensor]) -> list[Tensor]:
        return [_repad(own, group.extent.margins, layout.margins) for own, group in zip(tensors, groups, strict=True)]

    def join_leaves(*leaves: Any) -> Tensor:
        tensors = [_expand_to_batch(leaf, part) for leaf, part in zip(leaves, parts, strict=True)]
        return torch.cat(pad(tensors) if len({tensor.shape[1:] for tensor in tensors}) > 1 else tensors)[order]

    joined: dict[str, Any] = {"lifted_dual": None, "noise_model": None, "tol": max(part.tol or 0.0 for part in parts)}
    if weight is not None:
        joined["weight"] = weight
    if any(part.uncropped is not None for part in parts):
        wholes = [part.x[:, None] if part.uncropped is None else part.uncropped for part in parts]
        joined["uncropped"] = torch.cat(pad(wholes))[order]
    for name in (field.name for field in fields(Solution) if field.name not in joined):
        first, *others = (getattr(part, name) for part in parts)
        joined[name] = first if first is None or isinstance(first, str) else tree.apply(join_leaves, first, *others)
    if joined["draws"] is not None:
        joined["draws"] = joined["draws"].reshape(*layout.shape, -1)
    return Solution(**joined | {"x": joined["x"].reshape(layout.shape)})


def _repad(tensor: Tensor, old: Margins, new: Margins) -> Tensor:
    """Change a tensor's padding from `old` to `new` (before, after) widths per axis, by adding zeros or cropping."""
    return functional.pad(tensor, [n - o for pair in zip(new[::-1], old[::-1], strict=True) for n, o in zip(*pair)])


def _expand_to_batch(value: Any, part: Solution) -> Tensor:
    """Broadcast a value from a solution, such as a scalar step size, to one entry for each sample of its batch."""
    tensor = torch.atleast_1d(torch.as_tensor(value, device=part.x.device))
    tensor = tensor.expand(len(part.x), *tensor.shape[1:])
    return tensor.reshape(-1) if tensor[0].numel() == 1 else tensor
