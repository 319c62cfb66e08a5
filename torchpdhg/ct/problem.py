"""X-ray computed tomography of slices."""

import math
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_broadcast, require_nonnegative
from torchpdhg.core.devices import is_readable
from torchpdhg.core.scalars import CT_FIDELITIES
from torchpdhg.ct.axis import centre_projectors, name_samples
from torchpdhg.ct.back_projection import back_projected
from torchpdhg.ct.groups import Margins, Slices, solve_in_groups
from torchpdhg.ct.orientation import find_direction
from torchpdhg.ct.sinograms import (
    AIR,
    as_sinogram,
    estimate_ray_noise,
    is_cut_off,
    is_truncated,
    measure_typical_ray,
    require_line_integrals,
)
from torchpdhg.ct.transmission import Transmission
from torchpdhg.functions import L1, Function, LeastSquares, SquaredL2
from torchpdhg.operators import LinearOperator, Radon
from torchpdhg.operators.block import PerSample, as_per_sample
from torchpdhg.operators.prepared import prepare_operator
from torchpdhg.problems.inverse import Context, DataTerm, require_fidelity, state_data_term
from torchpdhg.problems.keywords import parse_keywords
from torchpdhg.problems.priors import split_settings
from torchpdhg.problems.regularized import Inverse
from torchpdhg.problems.restoration import restored
from torchpdhg.solvers.solution import Solution

GEOMETRY = ("detectors", "centre", "pixel", "detector_pixel", "source_distance", "detector_distance")
# The default weight's factor, and the least error of a ray, as a share of what one pixel of the object adds to it.
MULTIPLE, LEAST_ERROR = 0.55, 0.2
# The weight grows by this factor where the detector cuts the object off, since the data then settle less.
TRUNCATED = 2.2
# It grows by this share more as the noise reaches this share of a typical ray.
NOISY_GROWTH, NOISY = 0.35, 0.04
# An object that the detector cuts off is solved for on a slice that is wider by this share on each side.
OUTSIDE = 0.2
# Line integrals beyond this leave no photons, so they are not in natural units.
OPAQUE = 25.0
# Slices with so many pixels in all are solved together. The kernel of a fan beam takes so many at once.
GROUP_PIXELS, LANES = 2**22, 8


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
    """Minimise ½‖Ax − sinogram‖² + weight·R(x) over x ≥ 0, with A a `Radon`. x is attenuation per unit of length.

    Args:
        sinogram: (…, angles, detectors) line integrals, which give x of shape (…, size, size). Each slice is a sample,
            and comes out as it does alone. With no `centre`, each has its own rotation axis, and one that shows none,
            such as air, takes that of the others. `centre=ct.find_centre(sinogram, …)` gives one axis to all.
        weight: As in `denoise`. None chooses one for each slice from its noise.
        angles: In radians.
        noise: The standard deviation of a line integral, or with a fidelity for counts that of a ray through air.
            None estimates it.
        size: None takes the width that the detector sees, by default in pixels of the detector's own size at the axis.
            That grows for an axis far to one side, and a batch takes the largest.
        flat: The counts of the open beam, as a number or for each detector. The sinogram then holds counts.
        fidelity: `"l2"`; `"weighted"`, where each ray counts by its transmission t = exp(−sinogram); `"poisson"`, which
            is Σ exp(−Ax) + t·Ax and suits a few counts; or `"l1"`. None is `"weighted"` with `flat`, and else `"l2"`.
            A `Function` takes the residual of the line integrals, as (slices, 1, angles, detectors).
        bounds: None allows negative values.
        **options: `Radon`'s geometry, where `centre=None` finds the rotation axis and warns of a fan that
            turns the other way; `regularizer` and its settings, as
            in `denoise`; and those of `solve`. `method="spdhg"` draws subsets of the angles.

    >>> angles = torch.arange(12) * math.pi / 12
    >>> disc = torch.cdist(torch.cartesian_prod(*[torch.arange(16.0)] * 2), torch.tensor([[7.0, 8.0]])) < 5
    >>> reconstruct_ct(Radon(angles, 16)(disc.float().view(16, 16)), angles=angles).x.shape
    torch.Size([16, 16])
    """
    parse_keywords("reconstruct_ct", options, (*GEOMETRY, "angles", "size", "flat"))
    fidelity = fidelity or ("l2" if flat is None else "weighted")
    require_fidelity(fidelity, CT_FIDELITIES)
    geometry = {name: options.pop(name) for name in GEOMETRY if name in options}
    given = as_sinogram(sinogram)
    if flat is None:
        require_line_integrals(given)
    data, shares = line_integrals(given, flat, fidelity, 2)
    projectors = centre_projectors(data, angles, size, geometry)
    if geometry.get("centre") is None and geometry.get("source_distance") is not None:
        warn_of_direction(find_direction(sample, angles=angles, **geometry) for sample in data)
    options |= {"weight": weight, "bounds": bounds, "noise": noise}
    return solved_slices(projectors, data, shares, given.shape[:-2], fidelity, size is None, options)


def warn_of_direction(directions: Iterable[int]) -> None:
    """Warn of the samples for which `find_direction` gave −1."""
    signs = list(directions)
    if against := [sample for sample, sign in enumerate(signs) if sign < 0]:
        whose = f" of {name_samples(against)}" if len(against) < len(signs) else ""
        message = f"the data{whose} fit better if the fan turns the other way; pass the negated angles"
        warnings.warn(message, stacklevel=3)


def solved_slices(
    A: Radon | PerSample,
    data: Tensor,
    shares: Tensor | None,
    leading: Sequence[int],
    fidelity: Any,
    widen: bool,
    given: Any,
) -> Solution:
    """`given` holds the weight and all other keywords. With `widen`, all of an object that exceeds the slice counts."""
    projectors = as_per_sample(A, len(data))
    size = max([own.size for own in projectors.operators])
    shape, given = (*leading, size, size), with_sample_weights(given, leading, 2) | {"fidelity": fidelity}
    stack = Slices(data.new_zeros(()).expand(len(data), 1, *shape[-2:]), shape, data.dtype, "the slices")
    unit = LANES if projectors.get_operator(0).source_distance else 1

    def most(margins: Margins) -> int:
        return unit * max(GROUP_PIXELS // (unit * (size + sum(margins[0])) ** 2), 1)

    def solve(index: Any, margins: Margins, own: dict[str, Any]) -> Solution:
        part, passed, margin = data[index], None if shares is None else shares[index], margins[0][0]
        layout = shape if len(part) == len(data) else (len(part), *shape[-2:])
        group = projectors.select(index).convert(lambda A: A._resize(size + 2 * margin))
        return _solved(group, part, passed, layout, margin, own.pop("fidelity"), own)

    margins = [((margin, margin),) * 2 for margin in find_shared_margins(projectors, data, widen)[1]]
    return solve_in_groups(solve, stack, data, margins, given, most, projectors.owners)


def with_sample_weights(given: dict[str, Any], leading: Sequence[int], ndim: int) -> dict[str, Any]:
    """A weight that is shaped as the leading axes is one for each sample."""
    weight = given["weight"]
    return (
        given | {"weight": weight.reshape(*leading, *[1] * ndim)}
        if getattr(weight, "shape", None) == (*leading,)
        else given
    )


def projected(A: Radon, solution: Solution) -> Tensor:
    """The (B, 1, angles, detectors) line integrals through all that was solved for."""
    x = solution.x if solution._scene is None else solution._scene
    return A._resize(x.shape[-1])(x.reshape(-1, 1, *x.shape[-2:]))


def _solved(
    group: PerSample,
    data: Tensor,
    shares: Tensor | None,
    shape: tuple[int, ...],
    margin: int,
    fidelity: Any,
    given: Any,
) -> Solution:
    def find_start(A: Radon, own: Tensor) -> Tensor:
        return back_projected(A, own[:, 0]) * (seen_from_all_sides(A, (A.size,) * 2) | is_cut_off(own)[:, None, None])

    # The rules for the noise and the weight do not depend on the axis.
    A = group.get_operator(0)
    start, kept = group.map_groups(find_start, data), slice(margin, A.size - margin)
    images = Slices(
        start[:, None, kept, kept], shape, start.dtype, "the slices", ((margin, margin),) * 2 if margin else ()
    )
    rules = partial(ray_error, A, data, shares), partial(default_weight, A, data, shares, fidelity)
    return solved(group.simplify(), data, shares, images, fidelity, given, rules)


def seen_from_all_sides(A: Radon, sides: Sequence[int]) -> Tensor:
    """Beyond these pixels, back-projection of a whole object leaves only artefacts."""
    down, across = ((torch.arange(n, device=A.angles.device) - (n - 1) / 2) * A.pixel for n in sides)
    return torch.hypot(down[:, None], across) <= A.offsets().detach().abs().max() + A.pitch


def solved(
    A: LinearOperator, data: Tensor, shares: Tensor | None, images: Slices, fidelity: Any, given: Any, rules: Any
) -> Solution:
    """For any projector, from the start in `images`. `rules` are the `noise_rule` and `weight_rule` of an `Inverse`."""
    settings, options = split_settings(given)
    weight, ready = options.pop("weight"), prepare_operator(A, images.extend(images.data))

    def misfit(index: Any = ...) -> Function:
        if shares is None:
            return SquaredL2(data[index]) if fidelity == "l2" else L1().translated(data[index])
        return SquaredL2(data[index], shares[index]) if fidelity == "weighted" else Transmission(shares[index])

    def term(context: Context) -> DataTerm:
        if isinstance(fidelity, Function):
            return state_data_term(ready, data, fidelity, context)
        if fidelity == "l1" or not context.preconditions(ready):
            return context.composite(ready, data, misfit)
        return DataTerm(smooth=LeastSquares(ready, data) if fidelity == "l2" else misfit() @ ready)

    rule = None if isinstance(fidelity, Function) else rules[1]
    problem = Inverse(ready, data, images, fidelity, term, shares, rules[0], rule)
    return restored(problem, weight, settings, options)


def line_integrals(given: Tensor, flat: Any, fidelity: str, ndim: int) -> tuple[Tensor, Tensor | None]:
    """(B, 1, …) with `ndim` more axes, and the transmission if the fidelity needs it."""
    layout, counted = (-1, 1, *given.shape[-ndim:]), fidelity in ("weighted", "poisson")
    if flat is None:
        if counted and is_readable(given) and (measure_typical_ray(given.reshape(layout)) > OPAQUE).any():
            raise ValueError(
                f"fidelity={fidelity!r} needs line integrals that are -log(counts / flat), but these reach "
                f"{given.max():.3g}; scale them, or pass counts with flat="
            )
        return given.reshape(layout), torch.exp(-given).reshape(layout) if counted else None
    beam = as_tensor(flat, "flat").to(given)
    require_broadcast(beam, "flat", given.shape, "the counts")
    require_nonnegative(given, "with flat=, the sinogram holds counts, and so")
    if is_readable(beam) and not ((beam > 0) & beam.isfinite()).all():
        raise ValueError("flat must be positive and finite; fill in dead detectors from their neighbours")
    shares = (given / beam).reshape(layout)
    # A ray with no counts is taken to have had half of the fewest that any has.
    least = -tree.largest(-torch.where(shares > 0, shares, 1.0).detach())
    return -torch.maximum(shares, tree.spread(least / 2, shares)).log(), shares if counted else None


def find_shared_margins(projectors: PerSample, data: Tensor, widen: bool) -> tuple[list[int], list[int]]:
    """Each sample's `find_margins`, and the margins that give it that grid round the largest slice of the batch."""
    if len(projectors.operators) == 1:
        return (alone := find_margins(projectors.get_operator(0), data, widen)), alone
    alone = projectors.map_groups(
        lambda A, own: torch.tensor(find_margins(A, own, widen), device=own.device), data
    ).tolist()
    sizes = [projectors.get_operator(sample).size for sample in range(len(data))]
    largest = max(sizes)
    return alone, [max(margin - (largest - size) // 2, 0) for margin, size in zip(alone, sizes, strict=True)]


def find_margins(A: Radon, data: Tensor, widen: bool) -> list[int]:
    """For each sample, the pixels to add on every side of the slice so that it holds all that the rays crossed.

    `data` is (B, rows, angles, detectors). Without `widen` it adds none, and warns of an object outside.
    """
    if not is_readable(data):
        return [0] * len(data)
    rows = data.detach().flatten(0, 1)
    if widen:
        strongest = measure_typical_ray(rows).view(data.shape[:2]).amax(1)
        shadows = (data.detach().amax((1, 2)) > 2 * AIR * strongest[:, None]) * A.offsets().detach().abs()
        cut_off = is_cut_off(rows, strongest.repeat_interleave(data.shape[1])).view(data.shape[:2]).any(1)
        radii = (shadows.amax(1) / A.pixel * (1 + 2 * OUTSIDE * tree.double(cut_off))).tolist()
        room = max(math.ceil(((A.source_distance or 1e30) / A.pixel * 0.7 - A.size / 2) - 1), 0)
        return [min(math.ceil(radius - A.size / 2), room) if radius > 0.52 * A.size else 0 for radius in radii]
    with torch.no_grad():
        missed = rows * (A(data.new_ones((A.size, A.size))) == 0)
    if (tree.total(missed) > AIR / 2 * tree.total(rows.abs())).any():
        warnings.warn(
            f"rays that miss the slice of {A.size} pixels show an object, so the picture is wrong near its edges; "
            "enlarge size or pixel, or check the centre",
            stacklevel=4,
        )
    return [0] * len(data)


def _passed(data: Tensor, shares: Tensor | None) -> Any:
    """The root of the usual transmission of a ray through the object."""
    size = data.detach().abs()
    return 1.0 if shares is None else tree.ratio(tree.dot(shares.detach(), size), tree.total(size)).sqrt()


def _model_error(A: Radon, data: Tensor, shares: Tensor | None) -> Tensor:
    """Even exact data differ from the projection of any pixels, by about this much."""
    level, mass = measure_typical_ray(data.detach()), tree.total(data.detach().abs()) * A.pitch / len(A.angles)
    # For a disc, this is near its attenuation.
    return LEAST_ERROR * tree.ratio(level**2, mass) * A.pixel * _passed(data, shares)


def ray_error(A: Radon, data: Tensor, shares: Tensor | None) -> Tensor:
    """The (B,) error of one ray, times the root of any transmission."""
    return torch.hypot(
        estimate_ray_noise(data, None if shares is None else shares.detach(), A.angles), _model_error(A, data, shares)
    )


def default_weight(A: Radon, data: Tensor, shares: Tensor | None, fidelity: str, error: Tensor) -> Tensor:
    """A (B,) weight near the noise that the data's gradient has in one pixel."""
    gain = MULTIPLE * _passed(data, shares) * math.sqrt(len(A.angles) * A.pixel**3 / A.pitch)
    gain = gain * (1 + (TRUNCATED - 1) * tree.double(is_truncated(data, A.angles)) if is_readable(data) else 1.0)
    if fidelity == "l1":
        return gain * tree.fill(data, 1.0)
    noisiness = tree.ratio(error, NOISY * measure_typical_ray(data) * _passed(data, shares)).clamp_max(1)
    return gain * (1 + NOISY_GROWTH * noisiness**2) * torch.maximum(error, _model_error(A, data, shares))
