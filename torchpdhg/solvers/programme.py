"""min f(x) + g(Ax) over float64 vectors, for one matrix A and `Piecewise` functions: a linear programme or the like."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.functions.piecewise import Piecewise
from torchpdhg.operators import LinearOperator, Matrix
from torchpdhg.solvers.analysis.pieces import Piece
from torchpdhg.solvers.equilibration import scaled_norm
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.programmes import constants as rule

GEOMETRIC_PASSES, SUM_PASSES = 8, 3
# A matrix with more than this share of its entries, and more than this many, is multiplied as a dense one.
DENSE_SHARE, DENSE_ENTRIES = 0.25, 100_000
# The norm is measured from this many entries in a row or column on, and is used if it lengthens the steps this much.
LONG_ROWS, LEAST_BOOST = 30, 2.5


class Source(NamedTuple):
    """The problem that a programme stands for. The programme's x is that problem's, flattened, less `shift`."""

    problem: Problem
    # The pieces whose prox gives a part of x, and those that make the rows of A.
    direct: list[Piece]
    rows: list[Piece]
    shift: Tensor


class Programme(Problem):
    """`entries` is A as a SciPy COO array, and `scales` are the units of the entries of x and of y."""

    f: Piecewise
    g: Piecewise
    repair = None

    def __init__(self, f: Piecewise, g: Piecewise, entries: Any, like: Tensor, source: Source) -> None:
        self.entries, self.source = entries, source
        self.is_dense = entries.nnz > max(DENSE_SHARE * entries.shape[0] * entries.shape[1], DENSE_ENTRIES)
        matrix = Matrix(torch.from_numpy(entries.toarray()) if self.is_dense else entries).to(like.device)
        super().__init__(f, g, matrix, None, like)
        self.rows = sum(entries.shape)
        self.scales = tuple(torch.from_numpy(each).to(like.device)[None] for each in equilibrated(entries))

    @cached_property
    def boost(self) -> float:
        """A factor on both steps, where signs cancel in long rows and so the sums of magnitudes overstate the norm.

        The norm is then measured once, and the gains stay at 1.
        """
        if self.entries.nnz < LONG_ROWS * math.sqrt(math.prod(self.entries.shape)):
            return 1.0
        steps = EntryBalance(self.K.entry_magnitudes(1), self.scales, 1.0, self.like.new_ones(1), 1.0).steps()
        boost = rule.SAFETY / float(scaled_norm(self.K, self.like[:1], *steps))
        return boost if boost > LEAST_BOOST else 1.0

    @cached_property
    def guess(self) -> "Guess":
        (f, g), (a, b) = (self.f, self.g), self.scales
        size = typical(torch.minimum(g.lower.abs(), g.upper.abs()) * b, g.centre * (g.least < g.most) * b)
        if size.isnan().any():
            size = _or_else(
                _or_else(size, typical(f.centre * (f.least < f.most) / a)), typical((f.upper - f.lower) / a)
            )
        slope = typical(torch.maximum(-f.least, f.most) * a, torch.maximum(-g.least, g.most) / b)
        if (weight := slope / _or_else(size, 1.0)).isnan().any():
            weight = _or_else(_or_else(weight, typical(1 / (g.smoothing * b**2), a**2 / f.smoothing)), 1.0)
        return Guess(*(_or_else(each, math.inf).expand(len(self.like)) for each in (size, slope, weight)))


class Guess(NamedTuple):
    """Typical scaled entries of Ax and of Aᵀy, or ∞ where the data give none; and the first primal weight.

    They are geometric means, which no single huge entry sways.
    """

    size: Tensor
    slope: Tensor
    weight: Tensor


def typical(*values: Tensor) -> Tensor:
    """Each sample's geometric mean of the magnitudes that are neither zero nor infinite; NaN if there are none."""
    logarithms = [value.abs().log().nan_to_num(np.nan, np.nan, np.nan) for value in values]
    return (sum(each.nansum(1) for each in logarithms) / sum((each == each).sum(1) for each in logarithms)).exp()  # type: ignore[union-attr]


def _or_else(value: Tensor, fallback: Any) -> Tensor:
    return torch.where(value.isnan(), fallback, value)


def equilibrated(entries: Any) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the columns and the rows, after which the magnitudes in each sum to about 1.

    Geometric means come first, since they remove the units of rows and columns in a few passes, where sums take many.
    """
    lines, logarithms = (entries.col, entries.row), np.log(abs(entries.data))
    lengths = entries.shape[::-1]
    counts = [np.bincount(line, minlength=length).clip(1) for line, length in zip(lines, lengths, strict=True)]
    factors = [np.zeros(length) for length in lengths]
    for side in (1, 0) * GEOMETRIC_PASSES:
        sums = np.bincount(lines[side], logarithms + factors[1 - side][lines[1 - side]], lengths[side])
        factors[side] = -sums / counts[side]
    columns, rows = np.exp(factors[0]), np.exp(factors[1])
    for _ in range(SUM_PASSES):
        scaled = abs(entries.data) * columns[lines[0]] * rows[lines[1]]
        for factor, line in zip((columns, rows), lines, strict=True):
            sums = np.bincount(line, scaled, len(factor))
            factor /= np.sqrt(np.where(sums > 0, sums, 1))
    return columns, rows


class EntryBalance(NamedTuple):
    """The steps of a programme, from a distance scale·gain that each entry is taken to have to go.

    They follow the rule of `solvers.steps` with a block for each entry. The primal weight ω then divides τ and
    multiplies σ. `kernels.restarts` has the constants.
    """

    magnitudes: LinearOperator
    scales: Tree
    gains: Tree
    weight: Tensor
    boost: float
    period: int = rule.PERIOD

    @staticmethod
    def of(problem: Programme) -> "EntryBalance":
        gains = tuple(torch.ones_like(scale).expand(len(problem.like), -1) for scale in problem.scales)
        return EntryBalance(problem.K.entry_magnitudes(1), problem.scales, gains, problem.guess.weight, problem.boost)

    def _diagonals(self) -> Tree:
        a, b = distances = tree.scale(self.scales, self.gains)
        loads = self.magnitudes.adjoint(b), self.magnitudes(a)
        loads = tree.apply(lambda load, scale: torch.where(load > 0, load, rule.EMPTY / scale), loads, self.scales)
        return tree.scale(tree.divide(distances, loads), rule.SAFETY * self.boost)

    def steps(self) -> Tree:
        return tree.scale(self._diagonals(), (1 / self.weight, self.weight))

    def error(self, problem: Problem, moved: Tree, steps: Tree) -> Tensor:
        """‖T(z) − z‖ in the norm in which T is firmly non-expansive."""
        return (tree.dot(tree.divide(moved, steps), moved) - 2 * tree.dot(problem.K(moved[0]), moved[1])).relu().sqrt()

    def _squares(self, *points: Tree) -> list[Tensor]:
        diagonals = self._diagonals()
        return [tree.dot(v / d, v) for point in points for v, d in zip(point, diagonals, strict=True)]

    def after(self, here: Tree, anchor: Tree, length: Tensor, iteration: int) -> "EntryBalance":
        """The balance for the run that starts `here`, after one of that length."""
        (x, y), moved = tree.apply(torch.abs, (here, tree.sub(here, anchor)))
        terms = tree.add_scaled((x, y), self.steps(), (self.magnitudes.adjoint(y), self.magnitudes(x)))
        moved = tree.apply(
            lambda distance, size: distance * (distance > rule.ROUNDED * length[:, None] * size), moved, terms
        )
        a, b, of_x, of_y = self._squares(moved, here)
        both, running = (a > 0) & (b > 0), (a > rule.RUNNING_SHARE**2 * of_x) | (b > rule.RUNNING_SHARE**2 * of_y)
        ratio = torch.where(both, (b / a).sqrt() / self.weight, rule.RESTING_FACTOR ** (b - a).sign())
        adapts = both & ~(running & (iteration >= rule.RUNNING_FROM)) & (iteration > rule.PERIOD and self.boost == 1)

        def adapted(gain: Tensor, distance: Tensor) -> Tensor:
            usual = rule.USUAL * distance.square().mean(1, keepdim=True).sqrt()
            return gain**rule.MEMORY * (1 + distance / usual) ** rule.GAIN_TRUST

        gains = tree.apply(adapted, self.gains, tree.divide(moved, self.scales))
        new = self._replace(gains=tree.where(adapts, gains, self.gains))
        new_a, new_b = new._squares(moved)
        change = torch.where(adapts, (new_b / new_a * a / b).sqrt(), 1.0)
        return new._replace(weight=self.weight * ratio**rule.WEIGHT_TRUST * change)

    def where(self, chosen: Tensor, other: "EntryBalance") -> "EntryBalance":
        gains, weight = tree.where(chosen, self[2:4], other[2:4])
        return self._replace(gains=gains, weight=weight)
