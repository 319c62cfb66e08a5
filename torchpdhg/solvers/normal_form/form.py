"""A problem in normal form, and the way back from its solution to the caller's.

Every term is simplified, which changes no iterate. If the solver is also free to choose its method and steps, the
problem is taken apart into terms fᵢ(Kᵢx), and each is put where it costs least.
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.functions import L1, Function, LeastSquares, SeparableSum, SquaredL2, TotalVariation, Zero
from torchpdhg.functions.calculus import Composed, Translated
from torchpdhg.operators import Block, Gradient, Identity, LinearOperator, Matrix, Stack
from torchpdhg.operators.prepared import prepared, range_zeros, unprepared
from torchpdhg.solvers.normal_form.simplify import (
    composed,
    factored,
    is_one,
    plain_operator,
    scaled,
    simplified,
    stretched,
)
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Solution
from torchpdhg.solvers.steps import SMOOTH_LIMIT, largest_step

# Of the room that τσ‖K‖² < 1 gives, the share for the blocks that were moved out of g, and that for the others.
HALF = 0.49


class Term(NamedTuple):
    """function(operator(x))."""

    function: Any
    operator: Any
    # Which leaf of the caller's g it is, if any. That leaf's operator was `factor` times this one; or, for a
    # function with an operator inside, this one is `inside` after the leaf's.
    leaf: int | None = None
    factor: float = 1.0
    inside: LinearOperator | None = None


class NormalForm:
    kept: list[Term]

    def __init__(self, f: Function, g: Function, K: LinearOperator, h: Function | None, x: Tree, free: bool) -> None:
        self.x, self.scale = x, 1.0
        f, h = simplified(f, x), None if h is None else simplified(h, x)
        if isinstance(x, Tensor) and free:
            self.leaves: list[Term] = []
            self.shape = self._flatten(g, K, 1.0)
            self.stated_h = h
            f, h = self._place(f, h)
            functions, operators = [term.function for term in self.kept], [term.operator for term in self.kept]
            g, K = (
                (functions[0], operators[0]) if len(self.kept) == 1 else (SeparableSum(*functions), Stack(*operators))
            )
        else:
            K = prepared(plain_operator(K), x)
            g, self.shape, self.stated_h = simplified(g, range_zeros(K, x)), 0, h
            self.kept = self.leaves = [Term(g, K, 0)]
        self.zeros = self._joined([range_zeros(term.operator, x) for term in self.kept])
        self.problem = Problem(_for_solve(f, x), _for_solve(g, self.zeros), K, h and _for_solve(h, x), x)

    def _flatten(self, g: Any, K: Any, factor: float) -> Any:
        """Add the leaves of g(factor·Kx), and return the shape of its dual as a tree of their numbers."""
        own, plain = factored(K)
        factor, operator = factor * own, plain
        if type(plain) in (Block, Stack) and plain._width == 1:
            g = g if type(g) is SeparableSum else simplified(g, range_zeros(plain, self.x))
            if type(g) is SeparableSum and len(g.functions) == plain._height:
                return tuple(self._flatten(*pair, factor) for pair in zip(g.functions, plain.blocks, strict=True))  # type: ignore[arg-type]
        operator = prepared(plain_operator(operator), self.x)
        image = range_zeros(operator, self.x)
        g = simplified(g, image)
        folded = g if factor == 1 else stretched(g, factor, image)
        if folded is None:
            folded, operator, factor = g, prepared(plain * factor, self.x), 1.0
        self.leaves.append(Term(folded, operator, len(self.leaves), factor))
        return len(self.leaves) - 1

    def _place(self, f: Any, h: Any) -> tuple[Function, Function | None]:
        """Set `kept`, the terms of g, and return f and h."""
        x, terms = self.x, [self._unfolded(term) for term in self.leaves]
        if (inner := self._unfolded(Term(f, Identity()))).inside is not None:
            f, terms = Zero(), [*terms, inner]
        terms = [term for term in terms if type(term.function) is not Zero] or terms[:1]
        if type(f) is Zero and len(terms) > 1:
            # A function of x itself needs no dual variable. The choice among several ignores their order.
            direct = [term for term in terms if type(term.operator) is Identity]
            if direct:
                chosen = min(
                    direct, key=lambda term: (type(term.function) is not SquaredL2, type(term.function).__name__)
                )
                f, terms = chosen.function, [term for term in terms if term is not chosen]
        others = [term for term in terms if type(term.operator) is not Gradient]
        if type(f) is Zero and h is None and len(terms) == 2 and len(others) == 1:
            data = composed(others[0].function, others[0].operator, x)
            if type(data) is LeastSquares:
                h, terms = data, [term for term in terms if term is not others[0]]
        self.kept = terms
        if type(f) is Zero and type(h) is SquaredL2 and type(terms[0].function) is not Zero:
            f, h = h, None
        if len(terms) == 1 and type(terms[0].operator) is Gradient:
            # Beside TV, a squared error goes by its prox if that is cheap, and otherwise by its gradient.
            if type(f) is Zero and type(h) is LeastSquares and h.operator._cheap_inverse:
                f, h = h, None
            elif h is None and type(f) is LeastSquares and not _has_direct_inverse(f.operator):
                f, h = Zero(), f
            f = f if h is not None else self._with_unit_weight(f)
        return f, h

    def _unfolded(self, term: Term) -> Term:
        """With the operator inside its function moved out, unless the function has a cheap prox as it is."""
        function, image = term.function, range_zeros(term.operator, self.x)
        inside: Any
        if type(function) is TotalVariation:
            function, inside = function._norm(image), function.differences
        elif type(function) is Composed and not function.operator._unitary:
            function, inside = function.function, function.operator
        else:
            return term
        operator = inside if type(term.operator) is Identity else prepared(inside @ term.operator, self.x)
        return term._replace(function=function, operator=operator, inside=inside)

    def _with_unit_weight(self, f: Any) -> Function:
        """Divide the objective by the fidelity's weight, which the kernels take as 1."""
        inner: Any = f.function if type(f) is Translated else f
        if type(inner) not in (SquaredL2, L1) or isinstance(inner.weight, Tensor) or inner.weight in (0, 1):
            return f
        self.scale, (term,) = float(inner.weight), self.kept
        self.kept = [term._replace(function=scaled(term.function, 1 / self.scale, range_zeros(term.operator, self.x)))]
        unit = SquaredL2(inner.target) if type(inner) is SquaredL2 else L1()
        return unit if inner is f else Translated(unit, f.shift)

    def _parts(self, dual: Tree) -> list[Tree]:
        return list(dual) if len(self.kept) > 1 else [dual]

    @staticmethod
    def _joined(parts: list[Tree]) -> Tree:
        return tuple(parts) if len(parts) > 1 else parts[0]

    def _stated(self, values: list[Any]) -> Tree:
        return tree.apply(values.__getitem__, self.shape)

    def stated_zeros(self) -> Tree:
        """Zeros shaped as the caller's Kx."""
        return self._stated([range_zeros(leaf.operator, self.x) for leaf in self.leaves])

    def dual_from(self, y: Tree, init: Solution) -> Tree:
        """The dual to start from, given the caller's."""
        if init._dual is not None and tree.shapes(init._dual) == tree.shapes(self.zeros):
            return tree.apply(lambda old, like: old.detach().to(like.dtype), init._dual, self.zeros)
        given: dict[int, Tree] = {}
        tree.apply(given.__setitem__, self.shape, y)
        parts = [
            zeros
            if term.inside is not None or term.leaf is None
            else _times(given[term.leaf], term.factor / self.scale)
            for term, zeros in zip(self.kept, self._parts(self.zeros), strict=True)
        ]
        return self._joined(parts)

    def restored(self, solution: Solution) -> Solution:
        """The solution of the problem as the caller stated it."""
        x, scale, duals = solution.x, self.scale, self._parts(solution.y)
        kept = {term.leaf: (term, index) for index, term in enumerate(self.kept)}
        moved = [leaf for leaf in self.leaves if leaf.leaf not in kept or kept[leaf.leaf][0].inside is not None]
        tau = _times(solution.tau, 1 / scale)
        if self.stated_h is not None and self.problem.h is None:
            limit = SMOOTH_LIMIT / (tree.filled(x, 0.0) + cast(Tensor, self.stated_h.lipschitz(x))).clamp_min(1e-30)
            tau = tree.spread(torch.minimum(largest_step(tau, x), limit), x)
        ys, sigmas = [], []
        for leaf in self.leaves:
            term, index = kept.get(leaf.leaf, (None, 0))
            if term is not None:
                y = duals[index] if term.inside is None else term.inside.adjoint(duals[index])
            elif type(leaf.function) in (SquaredL2, Zero):
                y = _times(leaf.function.gradient(leaf.operator(x)), 1 / scale)
            else:
                y = tree.scale(self.problem.force(x, solution.y), -1.0)
            ys.append(_times(y, scale / leaf.factor))
            if any(leaf is each for each in moved):
                load = len(moved) * largest_step(tau, x) * (leaf.factor * leaf.operator.norm(x)) ** 2
                sigmas.append(tree.spread(HALF / load.clamp_min(1e-30), tree.first(y)))
            else:
                sigma = tree.pick(solution.sigma, index) if len(self.kept) > 1 else solution.sigma
                sigmas.append(_times(sigma, scale / leaf.factor**2 * (HALF if moved else 1)))
        return replace(
            solution,
            y=self._stated(ys),
            tau=tau,
            sigma=self._stated(sigmas),
            objective=_times(solution.objective, scale),
            gap=_times(solution.gap, scale),
            primal_residual=_times(solution.primal_residual, scale),
            dual_residual=_times(solution.dual_residual, abs(self.kept[0].factor) if len(self.kept) == 1 else 1),
            _dual=solution.y if any(term.inside is not None for term in self.kept) else None,
        )


def _has_direct_inverse(operator: LinearOperator) -> bool:
    """Any other is found by conjugate gradients, at dozens of calls for each prox."""
    plain = unprepared(operator)
    return operator._cheap_inverse or operator._unitary or (isinstance(plain, Matrix) and not plain.matrix.is_sparse)


def _times(value: Tree, factor: float) -> Tree:
    return value if is_one(factor) else tree.apply(lambda leaf: leaf * factor, value)


def _for_solve(f: Any, like: Tree) -> Function:
    """With the work that every iteration would repeat done once."""
    if type(f) is SeparableSum:
        return SeparableSum(*f._each(_for_solve, like))
    return f._for_solve(like) if type(f) is LeastSquares else f
