"""X-ray computed tomography of volumes, from a cone beam."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_readable
from torchpdhg.core.module import list_tensors
from torchpdhg.core.ranks import Ranks, get_sharding, is_sharded
from torchpdhg.core.scalars import CT_FIDELITIES
from torchpdhg.ct import problem
from torchpdhg.ct.back_projection import fdk_of
from torchpdhg.ct.cone_scans import (
    GEOMETRY,
    as_projections,
    centre_cone_projectors,
    fan_geometry,
    sinograms_at,
    typical_rows,
    upright,
    widen_alike,
)
from torchpdhg.ct.groups import Margins, Slices, solve_in_groups, widest_margins
from torchpdhg.ct.orientation import find_direction
from torchpdhg.ct.sinograms import AIR, is_cut_off
from torchpdhg.operators import ConeBeam, LinearOperator
from torchpdhg.operators.block import Distributed, PerSample, as_per_sample, gather_shards
from torchpdhg.operators.radon import as_angles
from torchpdhg.problems.inverse import require_fidelity
from torchpdhg.problems.keywords import parse_keywords
from torchpdhg.solvers.solution import Solution

# With this many voxels, a solve takes long enough to show its progress unasked.
LARGE = 2**23
# The default tolerance, and that for an object that is longer than the cone, whose dropped ends settle last.
TOL, LONG_TOL = 1e-3, 1e-2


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
    """Minimise ½‖Ax − projections‖² + weight·R(x) over x ≥ 0, with A a `ConeBeam`, starting from `ct.fdk`.

    x is attenuation per unit of length. Where the object's shadow shows that it may go on above or below the volume,
    the slices that the rays cross there are solved for too, and dropped.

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
    parse_keywords("reconstruct_cone_beam", options, (*GEOMETRY, "angles", "shape", "flat"))
    named = {"weight": weight, "bounds": bounds, "noise": noise}
    if not is_sharded(projections):
        return _reconstructed(projections, angles, shape, flat, fidelity, options | named, None)
    ranks, axis = get_sharding(projections, "projections")
    with ranks.together():
        ranks.require_same_options(fidelity=fidelity, angles=f"{as_angles(angles).sum():.6g}", **options, **named)
        whole = gather_shards(projections, ranks, axis, "projections", -3)[0]
        return _reconstructed(whole, angles, shape, flat, fidelity, options | named, ranks)


def _reconstructed(
    projections: Any, angles: Any, shape: Any, flat: Any, fidelity: Any, options: dict[str, Any], ranks: Ranks | None
) -> Solution:
    fidelity = fidelity or ("l2" if flat is None else "weighted")
    require_fidelity(fidelity, CT_FIDELITIES)
    geometry = {name: options.pop(name) for name in GEOMETRY if name in options}
    given = as_projections(projections, counts=flat is not None)
    data, shares = problem.line_integrals(given, flat, fidelity, 3)
    projectors = centre_cone_projectors(data, angles, shape, geometry)
    if geometry.get("centre") is None:
        problem.warn_of_direction(_find_direction(projectors.get_operator(n), scan[0]) for n, scan in enumerate(data))
    options = {"progress": max([math.prod(A.shape) for A in projectors.operators]) >= LARGE} | options
    return solved_volumes(projectors, data, shares, given.shape[:-3], fidelity, shape is None, options, ranks)[0]


def _find_direction(A: ConeBeam, scan: Tensor) -> int:
    rows = upright(A, scan.detach()).transpose(0, 1)
    return find_direction(rows, angles=A.angles, centre=A.centre, **fan_geometry(A))


def solved_volumes(
    A: ConeBeam | PerSample,
    data: Tensor,
    shares: Tensor | None,
    leading: Sequence[int],
    fidelity: Any,
    widen: bool,
    given: Any,
    ranks: Ranks | None,
) -> tuple[Solution, LinearOperator]:
    """Solve for (B, 1, angles, rows, columns) line integrals, and give the projector of all that was solved for too.

    Each scan gets the margins and the default tolerance that it would get alone. The rest is as in `ct.solved_slices`.
    """
    alone = as_per_sample(A, len(data))
    projectors = widen_alike(alone)
    volume = projectors.get_operator(0).shape
    shape, given = (*leading, *volume), {"ndim": 3} | problem.with_sample_weights(given, leading, 3)
    rows = sinograms_at(data, typical_rows(data))[:, 0].unflatten(0, (len(data), -1))
    own_sides, sides = problem.find_shared_margins(alone.convert(lambda own: own.fan), rows, widen)
    ends, long = zip(*(_find_outer_slices(alone.get_operator(n), scan[0], own_sides[n]) for n, scan in enumerate(data)))
    margins = [(end, (side, side), (side, side)) for end, side in zip(ends, sides, strict=True)]

    def solve(index: Any, margins: Margins, own: dict[str, Any]) -> Solution:
        part, passed = data[index], None if shares is None else shares[index]
        is_long = any(long) if isinstance(index, slice) else long[index[0]]
        own = {"tol": LONG_TOL if is_long else TOL} | own
        own |= {"progress": False} if ranks and ranks.rank and own["tol"] else {}
        layout = shape if len(part) == len(data) else (len(part), *volume)
        return _solve_group(projectors.select(index), part, passed, layout, margins, own.pop("fidelity"), own, ranks)

    stack = Slices(data.new_zeros(()).expand(len(data), 1, *volume), shape, data.dtype, "the volume")
    kinds = list(zip(long, projectors.owners, strict=True))
    solution = solve_in_groups(solve, stack, data, margins, given | {"fidelity": fidelity}, kinds=kinds)
    return solution, _extend(projectors, widest_margins(margins), ranks)


def _solve_group(
    group: PerSample,
    data: Tensor,
    shares: Tensor | None,
    shape: tuple[int, ...],
    margins: Margins,
    fidelity: Any,
    given: dict[str, Any],
    ranks: Ranks | None,
) -> Solution:
    """Solve for scans that share their margins, starting from FDK."""
    rows = typical_rows(data)
    sinograms, passed = (None if own is None else sinograms_at(own, rows) for own in (data, shares))
    assert sinograms is not None
    start = group.map_groups(fdk_of, data[:, 0])[:, None]
    seen = group.map_groups(
        lambda A, own: problem.seen_from_all_sides(A.fan, A.shape[1:]).expand(len(own), 1, 1, -1, -1), data
    )
    start = start * (seen | tree.spread(is_cut_off(sinograms).view(len(data), -1).any(1), start))
    # The rules for the noise and the weight do not depend on the axis.
    A = group.get_operator(0)

    def noise_rule() -> Tensor:
        return problem.ray_error(A.fan, sinograms, passed).view(rows.shape).mean(1)

    def weight_rule(error: Tensor) -> Tensor:
        weights = problem.default_weight(A.fan, sinograms, passed, fidelity, error.repeat_interleave(rows.shape[1]))
        return math.sqrt(A.pixel / A.row_pitch) * weights.view(rows.shape).mean(1)

    volumes = Slices(start, shape, start.dtype, "the volume", margins if any(map(any, margins)) else ())
    return problem.solved(
        _extend(group, margins, ranks), data, shares, volumes, fidelity, given, (noise_rule, weight_rule)
    )


def _extend(projectors: PerSample, margins: Margins, ranks: Ranks | None) -> LinearOperator:
    """The projector of the volume with these margins. Each rank projects an equal run of the views."""
    padded = projectors.convert(lambda A: A._padded(margins[0], margins[1][0]))
    if ranks is None:
        return padded.simplify()
    angles = padded.get_operator(0).angles
    if len(angles) < ranks.size or any(tensor.requires_grad for tensor in list_tensors(padded)):
        raise ValueError("across ranks, each needs at least one view, and the geometry takes no gradient")
    parts = angles.tensor_split(ranks.size)
    block = padded.convert(lambda A: A._replace(fan=A.fan._replace(angles=parts[ranks.rank]), _table=None))
    return Distributed(block.simplify(), ranks, -3, [len(part) for part in parts], padded.simplify())


def _find_outer_slices(A: ConeBeam, scan: Tensor, sides: int) -> tuple[tuple[int, int], bool]:
    """How many slices before and after the volume hold what one scan's rays crossed; and if the cone cuts it off."""
    if not is_readable(scan):
        return (0, 0), False
    levels = scan.detach().mean((0, 2))
    seen, ends = (levels > AIR / 2 * levels.max()).nonzero()[:, 0].tolist(), []
    if not seen:
        return (0, 0), False
    reach = (math.hypot(*A.shape[1:]) / 8**0.5 + sides) * A.pixel / A.source_distance
    heights = A._locate_pixels(A._compute_homography())[0].detach() * A.row_pitch / A.pixel
    for sign, row, last, edge in [(-1, seen[0], 0, 0), (1, seen[-1], len(levels) - 1, A.shape[0] - 1)]:
        height, room = float((sign * heights[row]).max()), sign * (edge - A.centre_slice)
        # A point's highest shadow is above it, and a ray that leaves the object's top may climb on behind the axis.
        needed = height + abs(height) * reach * (row == last or height < 0)
        ends.append(math.ceil(needed - room + 1 + any(A.tilt)) if needed > room + 0.5 else 0)
    return (ends[0], ends[1]), (seen[0] == 0 and ends[0] > 0) or (seen[-1] == len(levels) - 1 and ends[1] > 0)
