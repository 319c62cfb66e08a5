"""A primal-dual interior-point method (Mehrotra 1992), which finishes large sparse problems that have stalled.

Semismooth Newton steps find a few kinks each, and so take thousands where the duals have far to go, as in trend
filtering. This takes some dozens of steps, on

    min over x, max over q in C, of ⟨q, Ax − centre⟩ − smoothing·q²/2 + ⟨cost, x⟩,

where C is a product of intervals, half-lines and balls (Aravkin, Burke and Pillonetto 2013).
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.functions.piecewise import Table, tabulate_function, tabulate_norm_sum
from torchpdhg.solvers.polish.systems import Sparse

MOST_STEPS, REFINEMENTS = 80, 4
# A step goes this share of the way to the boundary.
SHARE = 0.99
# What is added to the two diagonals of the scaled system, so that equalities and free directions can be factorised.
DUAL_SHIFT, PRIMAL_SHIFT = 1e-9, 1e-13
# After full steps the dual shift shrinks, down to this share. The path ends at this share of its first gap.
LEAST_SHRINK, LEAST_GAP = 1e-4, 1e-30


def _measure_size(values: np.ndarray) -> float:
    values = abs(values[values != 0])
    return float(np.quantile(values, 0.75)) if len(values) else 1.0


class Interior:
    """The saddle-point problem of the interior-point method, whose dual variables q obey constraints c(q) ≤ 0.

    The entries of c are first signs·q[bounded] − limits, and then (‖q in a ball‖² − radius²)/2.
    """

    def __init__(self, system: Sparse, table: Table, radii: list[Any], limit: Any = math.inf) -> None:
        """Set up the interval and ball constraints on the dual variables.

        With a finite `limit` on the duals, the primal bounds may be broken at a price.
        """
        from scipy import sparse

        lower, upper, least, most, centre, smoothing = table
        self.system, self.fixed = system, np.where(least == most, least, 0.0)
        self.is_elastic = limit is not math.inf
        # A row of the system makes one here for its slopes, and one for each of its bounds.
        kinds = [
            (least < most, least, most, centre, smoothing),
            (lower == upper, -limit, limit, lower, 0.0),
            ((lower < upper) & (lower > -math.inf), -limit, 0.0, lower, 0.0),
            ((lower < upper) & (upper < math.inf), 0.0, limit, upper, 0.0),
        ]
        self.rows = np.concatenate([np.flatnonzero(kind[0]) for kind in kinds])
        self.least, self.most, self.centre, self.smoothing = (
            np.concatenate([np.broadcast_to(kind[field], len(least))[kind[0]] for kind in kinds])
            for field in range(1, 5)
        )
        matrix = system.pattern.matrix
        self.A, self.At, self.cost = matrix[self.rows], matrix[self.rows].T.tocsr(), matrix.T @ self.fixed
        below, above = np.flatnonzero(self.least > -math.inf), np.flatnonzero(self.most < math.inf)
        self.bounded, self.limits = np.r_[below, above], np.r_[-self.least[below], self.most[above]]
        self.signs = np.r_[-np.ones(len(below)), np.ones(len(above))]
        places, start = np.cumsum(least < most) - 1, 0
        balls, sizes = [sparse.csr_array((0, len(self.rows)))], [np.zeros(0)]
        for groups, radius in zip(system.pattern.groups, radii, strict=True):
            if radius is not None:
                members = places[start + groups[kept := radius[groups[:, 0]] > 0]]
                entries = np.ones(members.size), members.ravel(), np.arange(len(members) + 1) * groups.shape[1]
                balls.append(sparse.csr_array(entries, (len(members), len(self.rows))))
                sizes.append(radius[groups[kept, 0]])
            start += groups.size
        self.balls, self.radii = sparse.vstack(balls, "csr"), np.concatenate(sizes)

    def _compute_slacks(self, q: np.ndarray) -> np.ndarray:
        return np.r_[self.limits - self.signs * q[self.bounded], (self.radii**2 - self.balls @ q**2) / 2]

    def _expand_constraints(self, q: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compute the first-order and second-order Taylor terms of the constraints c(q) along `change`."""
        first = np.r_[self.signs * change[self.bounded], self.balls @ (q * change)]
        return first, np.r_[np.zeros(len(self.signs)), self.balls @ change**2 / 2]

    def _sum_normals(self, q: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Sum the gradients of the constraints at q, each multiplied by its weight."""
        linear, curved = np.split(weights, [len(self.signs)])
        return np.bincount(self.bounded, self.signs * linear, len(q)) + q * (self.balls.T @ curved)

    def _factorise(self, q: np.ndarray, slacks: Any, multipliers: Any, shifts: Any) -> Callable[..., Any] | None:
        """Factorise the Newton system of the barrier problem, and return its solver, or None if it is singular.

        That takes (a, b) to the (dx, dq) with Aᵀdq = a and G·dq − A·dx = b, where G is the Hessian of the barrier's
        Lagrangian in q.
        """
        from scipy import sparse

        linear, radial = np.split(multipliers / slacks, [len(self.signs)])
        diagonal = self.smoothing + np.bincount(self.bounded, linear, len(q))
        diagonal = diagonal + self.balls.T @ multipliers[len(linear) :]
        inverse = 1 / (diagonal + shifts[1])
        outer, scaled = self.balls * q, self.balls * (q * inverse)
        inverse = sparse.diags_array(inverse) - scaled.T @ sparse.diags_array(1 / (1 / radial + scaled @ q)) @ scaled
        gram = self.At @ inverse @ self.A
        shift = sparse.diags_array(shifts[0] + 1e-15 * gram.diagonal())
        solve = self.system.pattern.elimination.factorise(gram + shift)

        def solve_refined(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            dx, dq = np.zeros_like(a), np.zeros_like(b)
            for _ in range(REFINEMENTS):
                rest = b + self.A @ dx - diagonal * dq - outer.T @ (radial * (outer @ dq))
                change = solve(a - self.At @ (dq + inverse @ rest))  # type: ignore[misc]
                dx, dq = dx + change, dq + inverse @ (rest + self.A @ change)
            return dx, dq

        return solve and solve_refined

    def follow_path(
        self, x: Tensor, duals: Tensor, steps: tuple[Tensor, Tensor]
    ) -> Iterator[tuple[Tensor, Tensor, float]]:
        """Run the interior-point method, and yield its iterates as (x, dual variables, complementarity gap)."""
        # `steps` are the diagonal step sizes that equilibrate A.
        start, slopes, *units = (each[0].cpu().numpy() for each in (x, duals, steps[0].sqrt(), steps[1].sqrt()))
        with np.errstate(all="ignore"):
            for point, q, gap in self._iterate(start, slopes, units):
                whole = self.fixed + np.bincount(self.rows, q, len(slopes))
                yield x.new_tensor(point)[None], x.new_tensor(whole)[None], gap

    def _iterate(self, x: np.ndarray, duals: np.ndarray, units: Any) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        unit, image = units[1][self.rows], self.A @ x - self.centre
        size, slope = _measure_size(x / units[0]), _measure_size(duals / units[1])
        slope = 1.0 if self.is_elastic else slope
        shifts = PRIMAL_SHIFT * slope / size / units[0] ** 2, DUAL_SHIFT * size / slope / unit**2
        distance = abs(image) + size / unit
        middle = np.where(np.isfinite(self.least) & np.isfinite(self.most), (self.least + self.most) / 2, 0.0)
        room = np.minimum(size * slope / distance, (self.most - self.least) / 2)
        q = middle.clip(self.least + room, self.most - room)
        slacks = self._compute_slacks(q)
        pushes = (self.signs * image[self.bounded]).clip(0) + (size / unit)[self.bounded]
        multipliers = np.r_[pushes, np.sqrt(self.balls @ distance**2) / self.radii]
        first, shrink = slacks @ multipliers, 1.0
        for _ in range(MOST_STEPS):
            if (solve := self._factorise(q, slacks, multipliers, (shifts[0], shrink * shifts[1]))) is None:
                return
            residuals = -self.cost - self.At @ q, self.A @ x - self.centre - self.smoothing * q
            target, gap = np.zeros_like(slacks), slacks @ multipliers
            for corrected in (False, True):
                dx, dq = solve(residuals[0], residuals[1] - self._sum_normals(q, target / slacks))
                rate, bend = self._expand_constraints(q, dq)
                change = (target + multipliers * rate) / slacks - multipliers
                limit = np.r_[(rate + np.sqrt(rate**2 + 4 * bend * slacks)) / (2 * slacks), -change / multipliers]
                length = SHARE / limit.max(initial=SHARE)
                after = slacks - length * (rate + length * bend), multipliers + length * change
                if not corrected:
                    centring = max(after[0] @ after[1] / (gap or 1), 0) ** 2
                    target = centring * gap / max(len(slacks), 1) + length * (rate * change + multipliers * bend)
            x, q, (slacks, multipliers) = x + length * dx, q + length * dq, after
            if not np.isfinite(x).all():
                return
            yield x, q, slacks @ multipliers
            if slacks @ multipliers < LEAST_GAP * first:
                return
            shrink = max(shrink / 4, LEAST_SHRINK) if length > 0.9 and not self.is_elastic else shrink


def list_interiors(system: Sparse, sigma: Tensor) -> Iterator[Interior]:
    """Yield a problem's interior-point formulation, then a feasibility problem that minimises constraint violation.

    Nothing is yielded unless each function is piecewise linear or quadratic, or a sum of norms. The second problem
    always has a solution, whose duals are a ray if the first is infeasible.
    """
    tables, radii = [], []
    for f, like in zip(system.functions, system.like, strict=True):

        def spread(value: Any, like: Tensor = like) -> np.ndarray:
            return (torch.zeros_like(like) + value).flatten().cpu().numpy()

        table, radius = tabulate_function(f, like), None
        if table is None:
            if (norms := tabulate_norm_sum(f, like)) is None:
                return
            table, radius = norms[0], spread(norms[1])
        tables.append(Table(*map(spread, table)))
        radii.append(radius)
    yield Interior(system, table := Table(*map(np.concatenate, zip(*tables, strict=True))), radii)
    if np.isfinite(table[:2]).any():
        bounds = Table(*table[:2], *np.zeros((4, len(table.lower))))
        yield Interior(system, bounds, [None] * len(radii), sigma[0].sqrt().cpu().numpy())
