"""Linear and quadratic programmes as min f(x) + g(Ax) over float64 vectors, and their diagonal step sizes.

A is one matrix, and f and g are `Piecewise` functions.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.preparation import compute_once
from torchpdhg.core.tree import Tree
from torchpdhg.functions.piecewise import Piecewise
from torchpdhg.operators import LinearOperator, Matrix
from torchpdhg.solvers.analysis.pieces import Piece
from torchpdhg.solvers.certificate.entrywise import find_typical
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import equilibrate_sparse, estimate_scaled_norm

# A matrix with more than this share of its entries, and more than this many, is multiplied as a dense one.
DENSE_SHARE, DENSE_ENTRIES = 0.25, 100_000
# The norm is measured from this many entries in a row or column on, and is used if it lengthens the steps this much.
LONG_ROWS, LEAST_BOOST = 30, 2.5
# The CPU kernel's time for one entry of the matrix in one iteration. In torch, an iteration is 32 operations,
# and launching one on a GPU is taken to cost 8 µs.
ENTRY_SECONDS, LAUNCH_SECONDS = 1.5e-9, 32 * 8e-6

# The kernel in `halpern` shares the rest. A programme looks at its error this many iterations apart, and its steps are
# this share of the longest that converge.
PERIOD, SAFETY = 40, 0.998
# At a restart the primal weight goes this share of the way to the ratio of the distances travelled, in logarithms. If
# one side has not moved, the ratio counts as this factor away.
WEIGHT_TRUST, RESTING_FACTOR = 0.7, 10.0
# An entry has not moved if each iteration took it this share of its terms at most. The weight would follow rounding.
ROUNDED = 1e-15
# An entry's gain becomes gain^MEMORY·(1 + distance/(USUAL·the root mean square of the distances))^GAIN_TRUST.
MEMORY, GAIN_TRUST, USUAL = 0.6, 0.8, 0.3
# From this iteration on, the gains stay as they are after a run that moved a side by this share of its length. The
# iterates may be running off, and their direction depends on the gains.
RUNNING_FROM, RUNNING_SHARE = 200, 0.4
# What the terms of an empty row or column sum to, relative to the inverse of its scale. Its step is then long.
EMPTY = 1e-9


class Source(NamedTuple):
    """The original problem from which a linear or quadratic programme was built, kept to map its solution back.

    The programme's x is that problem's, flattened, less `shift`.
    """

    problem: Problem
    # The pieces whose prox gives a part of x, and those that make the rows of A.
    direct: list[Piece]
    rows: list[Piece]
    shift: Tensor


class Programme(Problem):
    """The problem min f(x) + g(Ax), for one float64 matrix A and piecewise linear or quadratic f and g.

    `entries` is A as a SciPy COO array, and `scales` are the units of the entries of x and of y.
    """

    f: Piecewise
    g: Piecewise
    repair, is_programme = None, True

    def __init__(self, f: Piecewise, g: Piecewise, entries: Any, like: Tensor, source: Source) -> None:
        self.entries, self.source = entries, source
        self.is_dense = entries.nnz > max(DENSE_SHARE * entries.shape[0] * entries.shape[1], DENSE_ENTRIES)
        matrix = Matrix(torch.from_numpy(entries.toarray()) if self.is_dense else entries).to(like.device)
        super().__init__(f, g, matrix, None, like)
        self.rows = sum(entries.shape)
        stored = map(torch.from_numpy, (entries.row, entries.col, entries.data))
        scales = compute_once(lambda: equilibrate_sparse(entries), entries.shape, *stored)
        self.scales = tuple(torch.from_numpy(each).to(like.device)[None] for each in scales)

    @cached_property
    def boost(self) -> float:
        """A factor of at least 1 that lengthens both step sizes when sums of |Aᵢⱼ| overestimate the matrix's norm.

        That happens where signs cancel in long rows. The norm is then measured once, and the gains stay at 1.
        """
        if self.entries.nnz < LONG_ROWS * math.sqrt(math.prod(self.entries.shape)):
            return 1.0
        steps = EntryBalance(self.K.entry_magnitudes(1), self.scales, 1.0, self.like.new_ones(1), 1.0).compute_steps()
        boost = SAFETY / float(estimate_scaled_norm(self.K, self.like[:1], *steps))
        return boost if boost > LEAST_BOOST else 1.0

    @cached_property
    def guess(self) -> "Guess":
        (f, g), (a, b) = (self.f, self.g), self.scales
        size = find_typical(torch.minimum(g.lower.abs(), g.upper.abs()) * b, g.centre * (g.least < g.most) * b)
        if size.isnan().any():
            size = _replace_nan(size, find_typical(f.centre * (f.least < f.most) / a))
            size = _replace_nan(size, find_typical((f.upper - f.lower) / a))
        slope = find_typical(torch.maximum(-f.least, f.most) * a, torch.maximum(-g.least, g.most) / b)
        if (weight := slope / _replace_nan(size, 1.0)).isnan().any():
            weight = _replace_nan(_replace_nan(weight, find_typical(1 / (g.smoothing * b**2), a**2 / f.smoothing)), 1.0)
        return Guess(*(_replace_nan(each, math.inf).expand(len(self.like)) for each in (size, slope, weight)))

    def start_balance(self) -> "EntryBalance":
        """Make the initial diagonal step sizes of restarted PDHG, before any adaptation."""
        gains = tuple(torch.ones_like(scale).expand(len(self.like), -1) for scale in self.scales)
        return EntryBalance(self.K.entry_magnitudes(1), self.scales, gains, self.guess.weight, self.boost)

    def get_units(self, side: int, step: Tree) -> tuple[Tree, Tensor | None]:
        return self.scales[side] ** 2, self.guess[1 - side]

    def estimate_iteration_seconds(self) -> float:
        return self._kernel_seconds if self.backend == "fused" else super().estimate_iteration_seconds()

    @property
    def _kernel_seconds(self) -> float:
        return ENTRY_SECONDS * (self.entries.nnz + 2 * self.rows)

    @property
    def is_small(self) -> bool:
        """Whether one CPU thread would take an iteration of the whole batch in less time than a GPU needs to launch it.

        The count of threads is left out, so that the choice is the same on every machine.
        """
        return len(self.like) * self._kernel_seconds <= LAUNCH_SECONDS


class Guess(NamedTuple):
    """Initial guesses for a linear or quadratic programme: the magnitudes of Ax and Aᵀy, and PDHG's primal weight.

    The magnitudes are geometric means of the equilibrated data, which no huge entry sways, or ∞ if the data give none.
    """

    size: Tensor
    slope: Tensor
    weight: Tensor


def _replace_nan(value: Tensor, fallback: Any) -> Tensor:
    return torch.where(value.isnan(), fallback, value)


class EntryBalance(NamedTuple):
    """Adaptive per-entry PDHG step sizes for a linear or quadratic programme, from estimated distances to the optimum.

    That distance is scale·gain. The steps follow the rule of `solvers.steps` with a block for each entry. The primal
    weight ω then divides τ and multiplies σ.
    """

    magnitudes: LinearOperator
    scales: Tree
    gains: Tree
    weight: Tensor
    boost: float
    period: int = PERIOD

    def _compute_diagonals(self) -> Tree:
        a, b = distances = tree.scale(self.scales, self.gains)
        loads = self.magnitudes.adjoint(b), self.magnitudes(a)
        loads = tree.apply(lambda load, scale: torch.where(load > 0, load, EMPTY / scale), loads, self.scales)
        return tree.scale(tree.divide(distances, loads), SAFETY * self.boost)

    def compute_steps(self) -> Tree:
        return tree.scale(self._compute_diagonals(), (1 / self.weight, self.weight))

    def measure_error(self, problem: Problem, moved: Tree, steps: Tree) -> Tensor:
        """Measure the fixed-point error ‖T(z) − z‖ of the PDHG iteration T, in the norm that T does not expand."""
        return (tree.dot(tree.divide(moved, steps), moved) - 2 * tree.dot(problem.K(moved[0]), moved[1])).relu().sqrt()

    def _square_lengths(self, *points: Tree) -> list[Tensor]:
        diagonals = self._compute_diagonals()
        return [tree.dot(v / d, v) for point in points for v, d in zip(point, diagonals, strict=True)]

    def rebalance(self, here: Tree, anchor: Tree, length: Tensor, iteration: int) -> "EntryBalance":
        """Update the per-entry step sizes and the primal weight from how far the iterates moved since the last restart.

        That restart was at `anchor`, `length` iterations ago.
        """
        (x, y), moved = tree.apply(torch.abs, (here, tree.sub(here, anchor)))
        terms = tree.add_scaled((x, y), self.compute_steps(), (self.magnitudes.adjoint(y), self.magnitudes(x)))
        moved = tree.apply(lambda move, size: move * (move > ROUNDED * length[:, None] * size), moved, terms)
        a, b, of_x, of_y = self._square_lengths(moved, here)
        both, running = (a > 0) & (b > 0), (a > RUNNING_SHARE**2 * of_x) | (b > RUNNING_SHARE**2 * of_y)
        ratio = torch.where(both, (b / a).sqrt() / self.weight, RESTING_FACTOR ** (b - a).sign())
        adapts = both & ~(running & (iteration >= RUNNING_FROM)) & (iteration > PERIOD and self.boost == 1)

        def adapt(gain: Tensor, distance: Tensor) -> Tensor:
            usual = USUAL * distance.square().mean(1, keepdim=True).sqrt()
            return gain**MEMORY * (1 + distance / usual) ** GAIN_TRUST

        gains = tree.apply(adapt, self.gains, tree.divide(moved, self.scales))
        new = self._replace(gains=tree.where(adapts, gains, self.gains))
        new_a, new_b = new._square_lengths(moved)
        change = torch.where(adapts, (new_b / new_a * a / b).sqrt(), 1.0)
        return new._replace(weight=self.weight * ratio**WEIGHT_TRUST * change)

    def where(self, chosen: Tensor, other: "EntryBalance") -> "EntryBalance":
        gains, weight = tree.where(chosen, self[2:4], other[2:4])
        return self._replace(gains=gains, weight=weight)
