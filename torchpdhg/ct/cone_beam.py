"""X-ray computed tomography of volumes, from a cone beam."""

from collections.abc import Sequence
from typing import Any

from torchpdhg.core.ranks import get_sharding, is_sharded
from torchpdhg.ct.options import choose_fidelity
from torchpdhg.ct.problem import solve_scans
from torchpdhg.ct.scans import ConeScans
from torchpdhg.operators.block import gather_shards
from torchpdhg.operators.radon import as_angles
from torchpdhg.solvers.solution import Solution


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

    >>> import math, torch
    >>> from torchpdhg.operators import ConeBeam
    >>> angles, distances = torch.arange(16) * math.pi / 8, {"source_distance": 40, "detector_distance": 0}
    >>> cube = torch.nn.functional.pad(torch.ones(4, 4, 4), [4] * 6)
    >>> views = ConeBeam(angles, cube.shape, detector_shape=(12, 12), **distances)(cube)
    >>> reconstruct_cone_beam(views, angles=angles, **distances).x.shape
    torch.Size([12, 12, 12])
    """
    options |= {"fidelity": choose_fidelity(fidelity, flat is not None), "bounds": bounds, "noise": noise}
    if not is_sharded(projections):
        return solve_scans("reconstruct_cone_beam", ConeScans, projections, weight, angles, shape, flat, options)
    ranks, axis = get_sharding(projections, "projections")
    with ranks.fail_together():
        ranks.require_same_options(weight=weight, angles=f"{as_angles(angles).sum():.6g}", **options)
        whole = gather_shards(projections, ranks, axis, "projections", -3)[0]
        return solve_scans("reconstruct_cone_beam", ConeScans, whole, weight, angles, shape, flat, options, ranks)
