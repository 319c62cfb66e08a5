"""An interior-point method for sparse linear and quadratic programmes, whose iterates are rounded to exact solutions.

Each entry of z = (x, Ax) is written as a sum of up to three variables, one for each segment on which its function is
linear or quadratic. That gives

    min ⟨cost, v⟩ + ⟨curvature, v²⟩/2  subject to  Bv = b  and bounds on v,

with the multipliers y. Mehrotra's steps solve it. Its factors have proximal terms (Friedlander and Orban 2012), so
redundant rows, free variables and a feasible set with no interior need no presolve.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpdhg.functions.piecewise import Table
from torchpdhg.solvers.certificate.entrywise import ROW_SHARE
from torchpdhg.solvers.polish.ldl import SaddleMatrix

# The constants were chosen on Netlib's programmes and on two metabolic networks with reactions knocked out.
# A step goes this share of the way to the boundary.
MOST_STEPS, SHARE = 80, 0.995
# The proximal term of v, relative to the inverse of PDHG's step. Each is tried if the last fails. The term of y is
# only as large as rounding requires, relative to the diagonal of the normal equations.
PRIMAL_SHIFTS, DUAL_SHIFT = (2e-6, 1e-7, 1e-9), 1e-14
# The most iterations that take those terms out of a step again, and the accuracy at which they end.
MOST_REFINEMENTS, STEP_ACCURACY = 8, 1e-6
# Shares of the first gap: from which rounding is tried, from which the iterate itself is, and at which the path ends.
FIRST_ROUNDING, UNROUNDED, LEAST_GAP = 1e-6, 1e-16, 1e-24
# Rounding takes this many solves. Entries below a share of the largest are then zero, and residuals must be negligible.
PROJECTIONS, VANISHED, NEGLIGIBLE = 8, 1e-13, 1e-11
# A ray is looked for once y has grown by the first factor, and the path ends when v or y has by the second.
FIRST_RAY, LONGEST = 1e3, 1e16

Pair = tuple[np.ndarray, np.ndarray]


def _dot(a: np.ndarray, b: np.ndarray) -> np.float64:
    # BLAS would share so short a sum among threads, which is slow and changes its rounding.
    return np.einsum("i,i", a, b)


def _measure_size(*parts: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.concatenate(parts) ** 2))) or 1.0


class Factors(NamedTuple):
    """A solver of H·dv + Bᵀdy = dual and B·dv = primal with proximal terms, and weights that level their residuals."""

    solve: Callable[[np.ndarray, np.ndarray], Pair]
    hessian: np.ndarray
    weights: np.ndarray


class Segments:
    """One sample of min f(x) + g(Ax), as a programme in the segments of f and g.

    `table` lists f and then g. `saddle` holds A for entries of z that are measured in `units`, which are powers of two.
    """

    is_elastic = False

    def __init__(self, saddle: SaddleMatrix, units: np.ndarray, table: Table, tol: float) -> None:
        from scipy import sparse

        self.saddle, self.units, self.tol, (rows, self.columns) = saddle, units, tol, saddle.A.shape
        lower, upper, centre = table.lower / units, table.upper / units, table.centre / units
        least, most, smoothing = table.least * units, table.most * units, table.smoothing / units**2
        kinks = np.where(least < most, centre + smoothing * np.where(smoothing > 0, [least, most], 0), upper)
        ends = np.stack([lower, *kinks, upper]).clip(lower, upper)
        # Each segment is measured from its point nearest to `base`, which is z where v is zero.
        self.base, (kinds, self.owners) = np.clip(0, lower, upper), (ends[:-1] < ends[1:]).nonzero()
        starts, stops = ends[kinds, self.owners], ends[kinds + 1, self.owners]
        origin = self.base[self.owners].clip(starts, stops)
        self.lower, self.upper = starts - origin, stops - origin
        self.curvature = (kinds == 1) / np.where(kinds == 1, smoothing[self.owners], 1)
        slopes = least[self.owners], self.curvature * (origin - centre[self.owners]), most[self.owners]
        self.cost = np.choose(kinds, slopes)
        below, above = np.flatnonzero(self.lower > -np.inf), np.flatnonzero(self.upper < np.inf)
        self.bounded, self.limits = np.r_[below, above], np.r_[self.lower[below], self.upper[above]]
        self.signs = np.r_[np.ones(len(below)), -np.ones(len(above))]
        self.constraints = sparse.csc_array(sparse.hstack([saddle.A, -sparse.eye_array(rows)]))
        self.B, self.b = self.constraints[:, self.owners].tocsr(), -(self.constraints @ self.base)
        self.Bt, self.magnitudes, self.squares = self.B.T.tocsr(), abs(saddle.matrix), saddle.A.power(2)

    def _sum_segments(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.owners, values, len(self.base))

    def _sum_bounds(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.bounded, values, len(self.cost))

    def _find_residuals(self, v: np.ndarray, y: np.ndarray) -> Pair:
        return -(self.cost + self.curvature * v + self.Bt @ y), self.b - self.B @ v

    def _factorise(self, hessian: np.ndarray, distances: np.ndarray, shift: float) -> Factors:
        """Factorise a Newton system, with proximal terms that suit entries of x and y of the sizes `distances`."""
        n, loads = self.columns, self.magnitudes @ distances
        steps = distances / np.where(loads > 0, loads, 1e-9)
        stiffness = np.concatenate([1 / steps[:n], steps[n:]])
        inverse = 1 / (hessian + shift * stiffness[self.owners])
        # A fixed entry has no segment.
        total = self._sum_segments(inverse) + 1e-30 / stiffness
        diagonal = 1 / total[:n], -total[n:] - DUAL_SHIFT * (self.squares @ total[:n])
        solve_saddle = self.saddle.factorise(np.concatenate(diagonal))

        def solve(dual: np.ndarray, primal: np.ndarray) -> Pair:
            sums = self._sum_segments(inverse * dual)
            dy = solve_saddle(np.concatenate([sums[:n] / total[:n], sums[n:] + primal]))[n:]
            return inverse * (dual - self.Bt @ dy), dy

        return Factors(solve, hessian, np.sqrt(np.concatenate([1 / (hessian + stiffness[self.owners]), steps[n:]])))

    def _solve_exactly(self, factors: Factors, dual: np.ndarray, primal: np.ndarray) -> Pair:
        """Solve a Newton system without its proximal terms, by the generalised conjugate residual method.

        Plain refinement would stall on the few directions in which a degenerate programme is nearly singular.
        """
        (solve, hessian, weights), count = factors, len(dual)

        def find_move(rest: np.ndarray) -> Pair:
            dv, dy = solve((rest := rest / weights)[:count], rest[count:])
            return np.concatenate([dv, dy]), weights * np.concatenate([hessian * dv + self.Bt @ dy, self.B @ dv])

        result, image = find_move(rhs := weights * np.concatenate([dual, primal]))
        rest, enough, earlier = rhs - image, STEP_ACCURACY**2 * _dot(rhs, rhs), list[Pair]()
        while len(earlier) + 1 < MOST_REFINEMENTS and _dot(rest, rest) > enough:
            move, image = find_move(rest)
            least = STEP_ACCURACY * np.sqrt(_dot(image, image))
            for other, its_image in earlier:
                share = _dot(its_image, image)
                move, image = move - share * other, image - share * its_image
            if not (length := np.sqrt(_dot(image, image))) > least:
                break
            earlier.append((move := move / length, image := image / length))
            share = _dot(image, rest)
            result, rest = result + share * move, rest - share * image
        return result[:count], result[count:]

    def _round(self, v: np.ndarray, y: np.ndarray, active: np.ndarray, *shifts: Any) -> Pair | None:
        """Put v on its `active` bounds and solve for the rest (Ye 1992); return z and its duals if they are optimal."""
        v, hessian = v.copy(), self.curvature.copy()
        v[self.bounded[active]], hessian[self.bounded[active]] = self.limits[active], np.inf
        solve = self._factorise(hessian, *shifts).solve
        for _ in range(PROJECTIONS):
            dv, dy = solve(*self._find_residuals(v, y))
            v, y = v + dv, y + dy
        # The rounding of large duals has disturbed the rows.
        v = v + solve(0 * v, self.b - self.B @ v)[0]
        # What is left of an entry on its way to zero would spoil an optimum of zero.
        cleaned = [each * (abs(each) > VANISHED * abs(each).max(initial=0)) for each in (v, y)]
        return self._verify(cleaned[0], cleaned[1]) or self._verify(v, y)

    def _verify(self, v: np.ndarray, y: np.ndarray, reach: float = 0.0) -> Pair | None:
        """Return z and its duals if v and y meet the conditions of optimality but for rounding, and else None.

        A bound may have a multiplier if v is within `reach` of it.
        """
        n, v = self.columns, v.clip(self.lower, self.upper)
        z, slopes = self.base + self._sum_segments(v), self.cost + self.curvature * v
        # The ends of each entry's subdifferential.
        least, most = np.full(len(z), -np.inf), np.full(len(z), np.inf)
        np.maximum.at(least, self.owners, np.where(v - self.lower > reach, slopes, -np.inf))
        np.minimum.at(most, self.owners, np.where(self.upper - v > reach, slopes, np.inf))
        wanted = -((y := y.clip(least[n:], most[n:])) @ self.constraints)
        duals, terms = wanted.clip(least, most), self.magnitudes @ abs(np.concatenate([z[:n], y]))
        sides = ((duals - wanted)[:n], terms[:n]), (self.constraints @ z, terms[n:])
        exact = all((abs(miss) <= NEGLIGIBLE * (size + 1e-4 * size.max())).all() for miss, size in sides)
        return (z, duals) if exact else None

    def follow_path(self, x: Tensor, duals: Tensor, steps: Any) -> Iterator[tuple[Tensor, Tensor, float]]:
        """Yield (x, duals of g and f, gap) for each likely solution, and with a gap of ∞ for each likely ray."""
        n, units = self.columns, self.units
        start, y = x[0].cpu().numpy() / units[:n], duals[0, :-n].cpu().numpy() * units[n:]
        with np.errstate(all="ignore"):
            for shift in PRIMAL_SHIFTS:
                for z, slopes, gap in self._iterate(start, y, shift):
                    yield x.new_tensor(z * units)[None, :n], x.new_tensor(np.roll(slopes / units, -n))[None], gap

    def _iterate(self, x: np.ndarray, y: np.ndarray, shift: float) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Follow the central path, from a start that takes its sizes from PDHG's x and y."""
        n, v = self.columns, (np.r_[x, self.saddle.A @ x] - self.base)[self.owners].clip(self.lower, self.upper)
        size, slope = _measure_size(v, self.b), _measure_size(y, self.cost + self.curvature * v)
        # The start is centred, however far a bound lies.
        slacks = self.signs * (v[self.bounded] - self.limits) + size
        multipliers, y, first = size * slope / slacks, 0 * y, size * slope * max(len(slacks), 1)
        usual, next_rounding, next_ray = np.r_[np.full(n, size), np.full(len(y), slope)], FIRST_ROUNDING, FIRST_RAY
        active = np.zeros(len(slacks), bool)
        for _ in range(MOST_STEPS):
            progress, z = _dot(slacks, multipliers) / first, self.base + self._sum_segments(v)
            lengths = abs(np.concatenate([z[:n], y]))
            if progress <= next_rounding:
                next_rounding = progress / 10
                if (answer := self._round(v, y, active, lengths + usual, shift)) is not None:
                    yield *answer, 0.0
                # Rounding may fail where a slack and its multiplier both vanish.
                elif progress <= UNROUNDED and (answer := self._verify(v, y, np.finfo(float).max)) is not None:
                    yield *answer, progress * first
            if (reach := lengths[n:].max() / slope) > next_ray:
                # Rows that disagree by less than the tolerance, as rounded data can, do not make it infeasible.
                allowed = ROW_SHARE * self.tol * _dot(abs(y), (self.magnitudes @ lengths)[n:])
                if _dot(y, self.B @ v.clip(self.lower, self.upper) - self.b) > allowed:
                    next_ray = 10 * reach
                    yield z, -(y @ self.constraints), np.inf
            if not (progress > LEAST_GAP and (lengths < LONGEST * usual).all()):
                return
            factors = self._factorise(self.curvature + self._sum_bounds(multipliers / slacks), lengths + usual, shift)
            v, y, slacks, multipliers, active = self._step(factors, v, y, slacks, multipliers)

    def _step(self, factors: Factors, v: Any, y: Any, slacks: Any, multipliers: Any) -> tuple[np.ndarray, ...]:
        """Take one predictor-corrector step, and return the four variables and which bounds seem to be active."""
        (dual, primal), signs, gap = self._find_residuals(v, y), self.signs, _dot(slacks, multipliers)
        dual, miss = dual + self._sum_bounds(signs * multipliers), signs * (v[self.bounded] - self.limits) - slacks
        change, share = -slacks * multipliers, 1.0
        for corrected in (False, True):
            rhs = (
                share * dual + self._sum_bounds(signs * (change - share * multipliers * miss) / slacks),
                share * primal,
            )
            dv, dy = self._solve_exactly(factors, *rhs) if corrected else factors.solve(*rhs)
            ds = share * miss + signs * dv[self.bounded]
            dm = (change - multipliers * ds) / slacks
            falls = -ds / slacks, -dm / multipliers
            a, b = (SHARE / each.max(initial=SHARE) for each in falls)
            a, b = (min(a, b),) * 2 if self.curvature.any() else (a, b)
            after = slacks + a * ds, multipliers + b * dm
            if not corrected:
                # The residuals fall no faster than the gap, or v and y would run off wherever the optimum lets them.
                centring = min(_dot(*after) / gap, 1) ** 3
                change, share = change + centring * gap / len(slacks) - ds * dm * min(a, b) ** 0.5, 1 - centring
                # A bound is active if its slack falls faster than its multiplier, whatever their units.
                active = falls[0] > falls[1]
        return v + a * dv, y + b * dy, *after, active
