"""Sampling that trains: a mask with an exact count, and a trajectory within limits on its speed and curvature."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import widen
from torchpdhg.core.constants import get_constant
from torchpdhg.core.scalars import is_number, require_count
from torchpdhg.functions import Box, L2Ball, SquaredL2
from torchpdhg.mri.sampling import mark_centre, radial_trajectory
from torchpdhg.operators import NUFFT, LinearOperator, Mask, Matrix
from torchpdhg.operators.base import make_traits
from torchpdhg.operators.nufft import as_image_shape, as_trajectory
from torchpdhg.solvers.solve import solve

# The logits start as those of a density that falls as this power of the distance from the centre.
DENSITY_POWER = 1.0
# TV hardly penalises the lowest frequencies, so its gradient does not show their worth, and they are better fixed.
CENTRE_SHARE = 0.2
# It keeps a gradient in the entries whose logits have settled.
LEAST_DOUBT = 1e-3
# The iterations of the projection onto a trajectory's limits. What they leave is removed by shrinking the shot.
PROJECTION_STEPS = 60
# Each step of fitting a spline to the start removes about half of the error.
FITTING_STEPS = 30
# A trajectory stays inside its limits by so many rounding errors of the image's side.
ROUNDING = 4


class _Sampler(LinearOperator):
    """A base for operators that compute a mask or points from their parameters, and return those if given no input."""

    traits = make_traits()

    def _compute(self) -> Tensor:
        raise NotImplementedError

    def _build(self) -> LinearOperator:
        """Build the plain operator that the parameters now stand for."""
        raise NotImplementedError

    def forward(self, x: Tensor | None = None) -> Tensor:
        return self._compute() if x is None else self._build()(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._build().adjoint(y)

    def norm_bound(self, like: Tensor | None) -> Tensor | float | None:
        return self._build().norm_bound(like)

    def specialised_for(self, like: Tensor) -> LinearOperator:
        return self._build().specialised_for(like)

    def select_samples(self, index: Tensor, like: Tensor) -> LinearOperator:
        return self


class LearnedMask(_Sampler):
    """A sampling mask that learns which lines or points to take. `mask()` gives it, and `mask(x)` multiplies by it.

    It always holds only zeros and ones, and the same number of ones. In eval mode, or if it is frozen, they are the
    entries with the largest `logits`. In training mode they are drawn by the logits without replacement (Kool et al.
    2019), and the gradient passes straight through. The draw follows from the logits' values, so all calls between two
    steps of the optimiser give one mask.

    Args:
        shape: That of the mask: (1, W) for columns, (H, 1) for rows, and (H, W) for points.
        acceleration: One entry in so many is sampled, to the nearest whole count, and the centre is among them.
        centre: So many middle lines, or a square of this side, are always sampled. By default they are about a fifth
            of the samples.

    >>> mask = LearnedMask((1, 12), 3, centre=2).eval()
    >>> mask().int()
    tensor([[0, 0, 0, 0, 1, 1, 1, 1, 0, 0, 0, 0]], dtype=torch.int32)
    """

    _keeps_length = True
    _free: Tensor

    def __init__(self, shape: Sequence[int], acceleration: float = 4, *, centre: int | None = None) -> None:
        super().__init__()
        self.shape = as_image_shape(shape)
        size = math.prod(self.shape)
        if not (is_number(acceleration) and 1 <= acceleration <= size):
            raise ValueError(f"acceleration must lie between 1 and the mask's {size} entries, not {acceleration!r}")
        if centre is None:
            centre = round((CENTRE_SHARE * size / acceleration) ** (1 / max(sum(side > 1 for side in self.shape), 1)))
        require_count(centre, "centre", least=0)
        self.acceleration, self.centre = float(acceleration), int(centre)
        fixed, distance = torch.ones(self.shape, dtype=torch.bool), torch.zeros(self.shape)
        for axis, side in enumerate(self.shape):
            along = (-1, *[1] * (len(self.shape) - axis - 1))
            fixed = fixed & (side == 1 or torch.as_tensor(mark_centre(side, centre)).reshape(along))
            distance = distance.hypot(((torch.arange(side) - side // 2) / side).reshape(along))
        self._drawn = round(size / acceleration) - math.prod(min(centre, side) for side in self.shape if side > 1)
        if self._drawn < 0:
            raise ValueError(f"a centre of {centre} alone samples more than 1/{acceleration:g}; lower one of them")
        self.register_buffer("_free", ~fixed, persistent=False)
        self.logits = nn.Parameter(-DENSITY_POWER * (1 + 8 * distance).log())

    def _compute(self) -> Tensor:
        logits, free = widen(self.logits).flatten(), self._free.flatten()
        explores = self.training and self.logits.requires_grad
        scores = logits.detach() + _draw_gumbel(logits) if explores else logits.detach()
        ranked, order = scores.masked_fill(~free, -math.inf).sort(descending=True, stable=True)
        drawn = torch.zeros_like(free).index_fill(0, order[: self._drawn], True)
        mask = (drawn | ~free).to(logits.dtype)
        # An entry counts by how likely it was to go the other way.
        doubt = (mask - (logits.detach() - ranked[max(self._drawn - 1, 0)]).sigmoid()).abs() + LEAST_DOUBT
        change = logits - logits.detach()
        # The count is fixed, so an entry can only gain on the others of its group. Sampled and missing entries are
        # compared apart, since a least-squares fit has no slope in the missing ones, and they would all lose.
        for weights in (doubt * drawn, doubt * (free & ~drawn)):
            mask = mask + weights * (change - (weights * change).sum() / weights.sum().clamp_min(LEAST_DOUBT))
        return mask.reshape(self.shape)

    def _build(self) -> LinearOperator:
        return Mask(self._compute())

    def norm_bound(self, like: Tensor | None) -> float:
        return 1.0


def _draw_gumbel(logits: Tensor) -> Tensor:
    """Draw Gumbel noise for a vector from a hash of its own bits, so that it needs no state and no wait for a GPU."""
    seed = logits.detach().float().view(torch.int32).sum(dtype=torch.int64)
    bits = torch.arange(len(logits), device=logits.device)
    for _ in range(4):
        # An odd factor with mixed bits, under 2³¹ so that the product fits.
        bits = (bits + seed) % 2**32 * 1_327_217_885 % 2**32
        bits = bits ^ (bits >> 15)
    return -(-(((bits >> 9) + 0.5) / 2**23).log()).log()


class LearnedTrajectory(_Sampler):
    """A k-space trajectory that learns its curves. `trajectory()` gives its points, and `trajectory(x)` their `NUFFT`.

    The points are (shots, samples, ndim), in cycles per field of view. Each shot is a quadratic B-spline, whose
    `controls` are projected so that it keeps within k-space and within both limits, whatever values they take.

    Args:
        shape: The images' sides.
        start: The first points, such as those of `spiral_trajectory`; or a number of golden-angle spokes, each with as
            many samples as the longer side has pixels.
        speed: The longest step from a sample to the next, ‖kₜ₊₁ − kₜ‖, which the gradients' amplitude limits.
        curvature: The largest change of that step, ‖kₜ₊₁ − 2kₜ + kₜ₋₁‖, which their slew rate limits.
        spacing: The samples from one control point to the next.

    >>> LearnedTrajectory((32, 32), 6, speed=2, curvature=0.5)().shape
    torch.Size([6, 32, 2])
    """

    traits = make_traits(cheap_normal=True)
    start: Tensor

    def __init__(self, shape: Sequence[int], start: Any, *, speed: float, curvature: float, spacing: int = 4) -> None:
        super().__init__()
        self.shape, self.spacing = as_image_shape(shape), spacing
        require_count(spacing, "spacing")
        for name, limit in [("speed", speed), ("curvature", curvature)]:
            if not (is_number(limit) and 0 < limit < math.inf):
                raise ValueError(f"{name} must be a positive number, not {limit!r}")
        self.speed, self.curvature = float(speed), float(curvature)
        if is_number(start) and len(self.shape) != 2:
            raise ValueError(f"spokes need a shape of (H, W), so for {self.shape} start must be (shots, samples, ndim)")
        start = radial_trajectory(shape, start, max(shape), golden=True) if is_number(start) else start
        points = widen(as_trajectory(start, self.shape).detach())
        if points.ndim != 3 or points.shape[1] < 3:
            raise ValueError(f"start must be (shots, samples, ndim), with 3 samples or more, not {tuple(points.shape)}")
        self.register_buffer("start", points.clone())
        count = min(math.ceil((points.shape[1] - 1) / spacing) + 2, points.shape[1])
        self.controls = nn.Parameter(self._fit_controls(points.mT, count).mT.contiguous())

    def _fit_controls(self, points: Tensor, count: int) -> Tensor:
        """Find control points whose splines pass through the given curves, by moving each by the error beside it."""
        last = points.shape[-1] - 1
        places = ((torch.arange(count).to(points) - 0.5) * last / (count - 2)).clamp(0, last)
        before = places.long().clamp_max(last - 1)
        controls = points.new_zeros((*points.shape[:-1], count))
        for _ in range(FITTING_STEPS):
            error = points - self._interpolate(controls)
            controls = controls + error[..., before].lerp(error[..., before + 1], places - before)
        return controls

    def _compute(self) -> Tensor:
        controls = widen(self.controls).mT
        edge = get_constant(self.shape, controls, controls.dtype)[:, None] / 2
        # A spline and its two derivatives lie in the convex hulls of its control points and of their differences.
        interval = (self.start.shape[1] - 1) / (controls.shape[-1] - 2)
        margin = ROUNDING * tree.eps(controls) * max(self.shape)
        limits = {
            order: max(limit - margin, limit / 2) * interval**order
            for order, limit in [(1, self.speed), (2, self.curvature)]
        }
        identity = torch.eye(controls.shape[-1], dtype=controls.dtype, device=controls.device)
        K = tuple(Matrix(_extend(identity).diff(order).T) for order in limits)
        f, g = SquaredL2(controls) + Box(-edge, edge), tuple(L2Ball(limit, 1) for limit in limits.values())
        near = solve(f, g, K, controls, method="chambolle_pock", tol=0, max_iter=PROJECTION_STEPS).x
        squares = [_extend(near).diff(order).square().sum(1) / limit**2 for order, limit in limits.items()]
        excess, middle = torch.cat(squares, 1).amax(1).clamp_min(1).sqrt(), near.mean(2, keepdim=True)
        return self._interpolate(middle + (near - middle) / excess[:, None, None]).clamp(-edge, edge).mT

    def _interpolate(self, controls: Tensor) -> Tensor:
        """Evaluate the splines at each sample, from control points that lie along the last axis."""
        spans = controls.shape[-1] - 2
        places = torch.linspace(0, spans, self.start.shape[1], dtype=controls.dtype, device=controls.device)
        span = places.long().clamp_max(spans - 1)
        t, (before, here, after) = places - span, (_extend(controls)[..., span + shift] for shift in range(3))
        return here + (1 - t) ** 2 / 2 * (before - here) + t**2 / 2 * (after - here)

    def _build(self) -> LinearOperator:
        return NUFFT(self._compute(), self.shape)

    def normal(self, x: Tensor) -> Tensor:
        return self._build().normal(x)


def _extend(controls: Tensor) -> Tensor:
    """Move the first and last control points outward, so that a uniform quadratic spline ends at the given ones."""
    first, last = 2 * controls[..., :1] - controls[..., 1:2], 2 * controls[..., -1:] - controls[..., -2:-1]
    return torch.cat([first, controls[..., 1:-1], last], -1)
