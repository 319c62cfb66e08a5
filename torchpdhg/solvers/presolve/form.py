"""A problem in normal form, and the way back from its solution to the caller's.

Every term is simplified, which changes no iterate. If the solver is also free to choose its method and steps, the
problem is taken apart into terms fᵢ(Kᵢx), and each is put where it costs least.
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.module import get_kind
from torchpdhg.core.tree import Tree
from torchpdhg.functions import (
    L1,
    Bounded,
    Box,
    Function,
    LeastSquares,
    Linear,
    SeparableSum,
    SquaredL2,
    TotalVariation,
    Zero,
)
from torchpdhg.functions.base import Composed, Translated
from torchpdhg.functions.blur import match_blur
from torchpdhg.functions.simplify import compose_function, is_one, scale_argument, scale_function, simplify_function
from torchpdhg.operators import Block, Gradient, Identity, LinearOperator, Stack
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.prepared import as_circulant, find_spectrum, prepare_operator
from torchpdhg.operators.simplify import match_second_order, simplify_operator, split_factor
from torchpdhg.solvers.analysis.preconditioner import preconditioner_of
from torchpdhg.solvers.analysis.structure import on_first_part, smooth_term
from torchpdhg.solvers.arguments import Terms
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import LiftedDual, Solution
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


class _Part(LinearOperator):
    """(x₀, x₁, …) ↦ xⱼ, by which a row of TGV's operator becomes a leaf. Its adjoint is never needed."""

    _keeps_length = True

    def __init__(self, index: int) -> None:
        super().__init__()
        self.index = index

    def forward(self, x: Tree) -> Tree:
        return x[self.index]

    def norm_bound(self, like: Tree | None) -> float:
        return 1.0


class NormalForm:
    """With `free` it moves terms between f, g and h, and with `probe` it may estimate an operator's spectrum."""

    kept: list[Term]
    # The leaf that has become h, if one has.
    smoothed: int | None = None

    def __init__(self, terms: Terms, free: bool, probe: bool) -> None:
        f, g, K, h, x = terms
        self.x, self.scale, self.probe = x, 1.0, probe
        self.stated_f, self.stated_h = f, h = simplify_function(f, x), h and simplify_function(h, x)
        if isinstance(x, Tensor) and free:
            self.leaves: list[Term] = []
            self.shape = self._flatten(g, K, 1.0)
            f, h = self._place(f, h)
            functions, operators = [term.function for term in self.kept], [term.operator for term in self.kept]
            g, K = (SeparableSum(*functions), Stack(*operators)) if operators[1:] else (functions[0], operators[0])
        else:
            K = prepare_operator(simplify_operator(K), x)
            g, self.shape = simplify_function(g, make_range_zeros(K, x)), 0
            self.kept = self.leaves = [Term(g, K, 0)]
            g, K, h = (self._beside_tgv(f, g, K) if probe and h is None else None) or (g, K, h)
        self.zeros = tree.join([make_range_zeros(term.operator, x) for term in self.kept])
        f, g, h = f.specialised_for(x), g.specialised_for(self.zeros), h and h.specialised_for(x)
        # A blur beside TV is inverted exactly, and needs no preconditioner.
        exact = h is not None and K.traits.gradient_order == 1 and match_blur(f, h, x) is not None
        self.problem = Problem(f, g, K, h, x, None if h is None or exact else preconditioner_of(h, g, K, x, probe))

    def functions(self) -> list[tuple[str, Function, Tree]]:
        """f and the leaves of g, each with its name and an example of its argument."""
        leaves = [("g", leaf.function, make_range_zeros(leaf.operator, self.x)) for leaf in self.leaves]
        return [("f", self.stated_f, self.x), *leaves]

    def _has_preconditioner(self, data: Function, axes: int) -> bool:
        image = tree.first(self.x)
        term = smooth_term(data, image)
        return term is not None and find_spectrum(term.operator, image, axes * self.probe)[0] is not None

    def _beside_tgv(self, f: Function, g: Function, K: Any) -> tuple[Function, LinearOperator, Function] | None:
        """g, K and h, if g holds TGV and a data term that is faster as a preconditioned h."""
        rows, parts = K.as_blocks(), g.as_sum()
        if not len(rows) == len(parts) == 3 or (tgv := match_second_order(rows[:2])) is None or rows[2][1] is not None:
            return None
        data, own = compose_function(parts[2], rows[2][0], self.x[0]), on_first_part(f)
        if own is f or not own.traits.separable or not self._has_preconditioner(data, tgv.ndim):
            return None
        operators = Block(rows[:1]), rows[1][1] @ _Part(1), rows[2][0] @ _Part(0)
        self.leaves = [
            Term(part, prepare_operator(row, self.x), i) for i, (part, row) in enumerate(zip(parts, operators))
        ]
        self.kept, self.shape, self.smoothed = self.leaves[:2], (0, 1, 2), 2
        return SeparableSum(*parts[:2]), tgv, SeparableSum(data, Zero())

    def _flatten(self, g: Any, K: Any, factor: float) -> Any:
        """Add the leaves of g(factor·Kx), and return the shape of its dual as a tree of their numbers."""
        own, plain = split_factor(K)
        factor, operator = factor * own, plain
        if get_kind(plain) is Block and len((rows := plain.as_blocks())[0]) == 1:
            g = g if get_kind(g) is SeparableSum else simplify_function(g, make_range_zeros(plain, self.x))
            if get_kind(g) is SeparableSum and len(g.functions) == len(rows):
                return tuple(
                    self._flatten(part, block, factor) for part, (block,) in zip(g.functions, rows, strict=True)
                )
        operator = prepare_operator(simplify_operator(operator), self.x)
        image = make_range_zeros(operator, self.x)
        g = simplify_function(g, image)
        folded = g if factor == 1 else scale_argument(g, factor, image)
        if folded is None:
            folded, operator, factor = g, prepare_operator(plain * factor, self.x), 1.0
        self.leaves.append(Term(folded, operator, len(self.leaves), factor))
        return len(self.leaves) - 1

    def _place(self, f: Any, h: Any) -> tuple[Function, Function | None]:
        """Set `kept`, the terms of g, and return f and h."""
        if get_kind(f) is Box and get_kind(h) is Linear:
            f, h = Bounded(h, f.lower, f.upper), None
        x, terms = self.x, [self._unfolded(term) for term in self.leaves]
        if (inner := self._unfolded(Term(f, Identity()))).inside is not None:
            f, terms = Zero(), [*terms, inner]
        terms = [term for term in terms if get_kind(term.function) is not Zero] or terms[:1]
        if get_kind(f) is Zero and len(terms) > 1:
            # A function of x itself needs no dual variable. The choice among several ignores their order.
            direct = [term for term in terms if get_kind(term.operator) is Identity]
            if direct:
                chosen = min(
                    direct, key=lambda term: (get_kind(term.function) is not SquaredL2, type(term.function).__name__)
                )
                f, terms = chosen.function, [term for term in terms if term is not chosen]
        others = [term for term in terms if get_kind(term.operator) is not Gradient]
        if len(others) == len(terms):
            f, terms = (self._with_circulant_fit(f, terms) if self.probe else None) or (f, terms)
        elif h is None and len(terms) == 2 and len(others) == 1:
            # Beside TV, a data term goes by its gradient if it is a plain squared error or can be preconditioned.
            term, prior = terms if terms[0] is others[0] else terms[::-1]
            data = compose_function(term.function, term.operator, x)
            squares = get_kind(f) is Zero and get_kind(data) is LeastSquares
            if squares or (f.traits.separable and self._has_preconditioner(data, prior.operator.ndim)):
                h, terms, self.smoothed = data, [prior], term.leaf
        self.kept = terms
        if get_kind(f) is Zero and get_kind(h) is SquaredL2 and get_kind(terms[0].function) is not Zero:
            f, h = h, None
        if len(terms) == 1 and get_kind(terms[0].operator) is Gradient:
            # Beside TV, a squared error goes by its prox if that is cheap, and otherwise by its gradient.
            if get_kind(f) is Zero and get_kind(h) is LeastSquares and h.operator.traits.cheap_resolvent:
                f, h = h, None
            elif h is None and get_kind(f) is LeastSquares and not _has_direct_prox(f.operator):
                f, h = Zero(), f
            f = f if h is not None else self._with_unit_weight(f)
        return f, h

    def _with_circulant_fit(self, f: Any, terms: list[Term]) -> tuple[Function, list[Term]] | None:
        """f and the terms of g, if they are a regularizer and a squared error whose prox is an FFT solve."""
        if get_kind(f) is Composed:
            terms = [*terms, Term(f.function, f.operator, inside=f.operator)]
        elif get_kind(f) is not Zero:
            return None
        fit, *priors = sorted(terms, key=lambda term: term.operator.traits.spatial_axes)
        axes = priors[0].operator.traits.spatial_axes if len(priors) == 1 else 0
        if not axes or get_kind(fit.function) is not SquaredL2 or fit.operator.traits.matrix:
            return None
        data = (circulant := as_circulant(fit.operator, axes)) and compose_function(fit.function, circulant, self.x)
        return (data, priors) if get_kind(data) is LeastSquares else None  # type: ignore[return-value]

    def _unfolded(self, term: Term) -> Term:
        """The term with the operator inside its function moved out, unless the function has a cheap prox as it is."""
        function, image = term.function, make_range_zeros(term.operator, self.x)
        if get_kind(function) not in (TotalVariation, Composed):
            return term
        function, inside = function.as_composition(image)
        if inside.traits.unitary and tree.first(make_range_zeros(inside, image)).dtype == tree.first(image).dtype:
            return term
        operator = inside if get_kind(term.operator) is Identity else prepare_operator(inside @ term.operator, self.x)
        return term._replace(function=function, operator=operator, inside=inside)

    def _with_unit_weight(self, f: Any) -> Function:
        """f with a weight of 1, as the kernels take it. `scale` and g are changed to match."""
        inner: Any = f.function if get_kind(f) is Translated else f
        if get_kind(inner) not in (SquaredL2, L1) or isinstance(inner.weight, Tensor) or inner.weight in (0, 1):
            return f
        self.scale, (term,) = float(inner.weight), self.kept
        self.kept = [
            term._replace(
                function=scale_function(term.function, 1 / self.scale, make_range_zeros(term.operator, self.x))
            )
        ]
        unit = SquaredL2(inner.target) if get_kind(inner) is SquaredL2 else L1()
        return unit if inner is f else Translated(unit, f.shift)

    def _parts(self, dual: Tree) -> list[Tree]:
        return list(dual) if len(self.kept) > 1 else [dual]

    def _layout(self) -> list[tuple[int | None, bool]]:
        """Which terms the parts of the dual belong to."""
        return [(term.leaf, term.inside is not None) for term in self.kept]

    def _stated(self, values: list[Any]) -> Tree:
        return tree.apply(values.__getitem__, self.shape)

    def stated_zeros(self) -> Tree:
        """Zeros shaped as the caller's Kx."""
        return self._stated([make_range_zeros(leaf.operator, self.x) for leaf in self.leaves])

    def dual_from(self, y: Tree, init: Solution) -> Tree:
        """The dual to start from, given the caller's."""
        layout, dual = getattr(init, "lifted_dual", None) or (None, None)
        if layout == self._layout() and tree.shapes(dual) == tree.shapes(self.zeros):
            return tree.apply(lambda old, like: old.detach().to(like.dtype), dual, self.zeros)
        given: dict[int, Tree] = {}
        tree.apply(given.__setitem__, self.shape, y)
        parts = [
            zeros
            if term.inside is not None or term.leaf is None
            else _times(given[term.leaf], term.factor / self.scale)
            for term, zeros in zip(self.kept, self._parts(self.zeros), strict=True)
        ]
        return tree.join(parts)

    def restored(self, solution: Solution) -> Solution:
        """The solution of the problem as the caller stated it."""
        x, scale, duals = solution.x, self.scale, self._parts(solution.y)
        kept = {term.leaf: (term, index) for index, term in enumerate(self.kept)}
        moved = [leaf for leaf in self.leaves if leaf.leaf not in kept or kept[leaf.leaf][0].inside is not None]
        tau = _times(solution.tau, 1 / scale)
        if self.stated_h is not None and self.problem.h is None:
            limit = SMOOTH_LIMIT / (tree.fill(x, 0.0) + cast(Tensor, self.stated_h.lipschitz(x))).clamp_min(1e-30)
            tau = tree.spread(torch.minimum(largest_step(tau, x), limit), x)
        ys, sigmas = [], []
        for leaf in self.leaves:
            term, index = kept.get(leaf.leaf, (None, 0))
            if term is not None:
                y = duals[index] if term.inside is None else term.inside.adjoint(duals[index])
            elif get_kind(leaf.function) in (SquaredL2, Zero) or leaf.leaf == self.smoothed:
                y = _times(leaf.function.gradient(leaf.operator(x)), 1 / scale)
            else:
                y = tree.scale(self.problem.gradient(x, solution.y), -1.0)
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
            lifted_dual=LiftedDual(self._layout(), solution.y)
            if any(term.inside is not None for term in self.kept)
            else None,
        )


def _has_direct_prox(operator: LinearOperator) -> bool:
    """Whether least squares with it has a prox without conjugate gradients, which take dozens of calls."""
    return operator.traits.direct_resolvent or operator.traits.unitary


def _times(value: Tree, factor: float) -> Tree:
    return value if is_one(factor) else tree.apply(lambda leaf: leaf * factor, value)
