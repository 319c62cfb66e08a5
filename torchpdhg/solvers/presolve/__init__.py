"""Presolve and postsolve: rewriting a problem into its fastest form, and mapping the solution back.

Every term is simplified, which changes no iterate. If the solver is also free to choose its method and steps, the
problem is taken apart into terms fᵢ(Kᵢx), and each is put where it costs least.

Only this, the rewriting into `programmes` and the kernels' matchers in `fused` name the classes of the terms.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_traced, is_transformed
from torchpdhg.core.module import get_kind, list_modules
from torchpdhg.core.tree import Tree
from torchpdhg.functions import L1, Bounded, Box, Function, LeastSquares, Linear, SeparableSum, SquaredL2, Zero
from torchpdhg.functions.base import Composed, Summed, Translated, is_affine
from torchpdhg.functions.blur import match_blur
from torchpdhg.functions.simplify import compose_function, scale_argument, scale_function, simplify_function
from torchpdhg.functions.total_variation import TotalVariation
from torchpdhg.operators import Block, Gradient, Identity, LinearOperator, Stack
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.simplify import (
    as_circulant,
    find_spectrum,
    match_second_order,
    prepare_operator,
    simplify_operator,
    split_factor,
)
from torchpdhg.solvers import arguments
from torchpdhg.solvers.analysis import build_preconditioner, match_smooth_term, narrow_to_first
from torchpdhg.solvers.arguments import SolverOptions
from torchpdhg.solvers.methods import METHODS
from torchpdhg.solvers.methods.base import State
from torchpdhg.solvers.methods.restarted import Restarted
from torchpdhg.solvers.presolve.centring import find_centring
from torchpdhg.solvers.problem import Problem, multiply_step
from torchpdhg.solvers.programmes import find_flattening
from torchpdhg.solvers.solution import LiftedDual, Solution
from torchpdhg.solvers.steps import SMOOTH_LIMIT, find_largest_step

# From the solution of a presolved problem to that of the caller's.
Postsolve = Callable[[Solution], Solution]


def presolve(terms: arguments.Terms, options: SolverOptions) -> tuple[Problem, State, Postsolve]:
    """Rewrite a problem into its fastest form, and return it with its initial state and the postsolve map."""
    x, init, warm, was_optimal = terms.x, options.init, options.init is not None, None
    automatic = options.is_free and options.may_read(tree.first(x))
    form = NormalForm(regroup_sums(terms, options), options.is_free, automatic)
    problem, y = form.problem, form.zeros
    arguments.check_claims(problem, form.list_functions() if options.tol > 0 else [])
    if warm:
        x, y = arguments.adopt_warm_start(init, x, form.make_stated_zeros())
        y = form.adopt_dual(y, init.lifted_dual if isinstance(init, Solution) else None)
    if isinstance(init, Solution) and init.tol is not None:
        was_optimal = init.converged.to(tree.first(x).device) & (init.tol <= options.tol)
    if _may_flatten(options, tree.first(x)) and (flattening := find_flattening(problem, form.zeros)) is not None:
        start = State(*flattening.start(x, y, warm), None, None, warm=warm)
        return flattening.problem, start, lambda solution: form.restore(flattening.undo(solution, options.goal))
    if (centring := find_centring(problem) if automatic else None) is not None:
        problem, x = centring.problem, centring.start(x, warm)
        problem.like = centring.start(problem.like, False)

    def postsolve(solution: Solution) -> Solution:
        return form.restore(solution if centring is None else centring.undo(solution, options.goal))

    steps = arguments.as_step(options.tau, "tau", x), arguments.as_step(options.sigma, "sigma", y)
    return problem, State(x, y, *steps, warm=warm, was_optimal=was_optimal), postsolve


def _may_flatten(options: SolverOptions, x: Tensor) -> bool:
    """Whether the options allow rewriting the problem as one sparse linear or quadratic programme.

    A `Programme` runs `Restarted` and records no gradient.
    """
    restarted = options.method in ("auto", "restarted", Restarted()) and options.tau is None and options.sigma is None
    # At a fixed count it waits to be asked for, since it reads the data.
    wanted = options.tol > 0 or options.backend == "fused"
    return restarted and wanted and not (options.is_recorded or is_traced(x) or is_transformed())


# Of the room that τσ‖K‖² < 1 gives, the share for the blocks that were moved out of g, and that for the others.
HALF = 0.49


class Term(NamedTuple):
    """One summand function(operator(x)) of g(Kx), with the index and scaling that relate it to the user's own g."""

    function: Any
    operator: Any
    # Which leaf of the caller's g it is, if any. That leaf's operator was `factor` times this one; or, for a
    # function with an operator inside, this one is `inside` after the leaf's.
    leaf: int | None = None
    factor: float = 1.0
    inside: LinearOperator | None = None


class _Part(LinearOperator):
    """The linear operator (x₀, x₁, …) ↦ xⱼ, used to split TGV into separate summands. It needs no adjoint."""

    _keeps_length = True

    def __init__(self, index: int) -> None:
        super().__init__()
        self.index = index

    def forward(self, x: Tree) -> Tree:
        return x[self.index]

    def norm_bound(self, like: Tree | None) -> float:
        return 1.0


class NormalForm:
    """The caller's problem after its terms are simplified and regrouped, with the data to map a solution back.

    With `free` it moves terms between f, g and h, and with `probe` it may estimate an operator's spectrum. A leaf is a
    term of the caller's g that is no separable sum.
    """

    kept: list[Term]
    # The leaf that has become h, if one has.
    smoothed: int | None = None

    def __init__(self, terms: arguments.Terms, free: bool, probe: bool) -> None:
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
            g, K, h = (self._split_beside_tgv(f, g, K) if probe and h is None else None) or (g, K, h)
        self.zeros = tree.join([make_range_zeros(term.operator, x) for term in self.kept])
        f, g, h = f.specialised_for(x), g.specialised_for(self.zeros), h and h.specialised_for(x)
        # A convolution beside TV is inverted exactly, and needs no preconditioner.
        exact = h is not None and K.traits.gradient_order == 1 and match_blur(f, h, x) is not None
        self.problem = Problem(f, g, K, h, x, None if h is None or exact else build_preconditioner(h, g, K, x, probe))

    def list_functions(self) -> list[tuple[str, Function, Tree]]:
        """List f and the summands of g, each with its name and an example of its argument."""
        leaves = [("g", leaf.function, make_range_zeros(leaf.operator, self.x)) for leaf in self.leaves]
        return [("f", self.stated_f, self.x), *leaves]

    def _has_preconditioner(self, data: Function, axes: int) -> bool:
        image = tree.first(self.x)
        term = match_smooth_term(data, image)
        return term is not None and find_spectrum(term.operator, image, axes * self.probe)[0] is not None

    def _split_beside_tgv(self, f: Function, g: Function, K: Any) -> tuple[Function, LinearOperator, Function] | None:
        """Move a TGV problem's data term from g to h and return (g, K, h), or None if it cannot be preconditioned."""
        rows, parts = K.as_blocks(), g.as_sum()
        if not len(rows) == len(parts) == 3 or (tgv := match_second_order(rows[:2])) is None or rows[2][1] is not None:
            return None
        data, own = compose_function(parts[2], rows[2][0], self.x[0]), narrow_to_first(f)
        if own is f or not own.traits.separable or not self._has_preconditioner(data, tgv.ndim):
            return None
        operators = Block(rows[:1]), rows[1][1] @ _Part(1), rows[2][0] @ _Part(0)
        prepared = (prepare_operator(operator, self.x) for operator in operators)
        self.leaves = [Term(part, row, i) for i, (part, row) in enumerate(zip(parts, prepared))]
        self.kept, self.shape, self.smoothed = self.leaves[:2], (0, 1, 2), 2
        return SeparableSum(*parts[:2]), tgv, SeparableSum(data, Zero())

    def _flatten(self, g: Any, K: Any, factor: float) -> Any:
        """Split g(factor·Kx) recursively into summands, store them, and return their indices nested as the dual is."""
        own, plain = split_factor(K)
        factor = factor * own
        if get_kind(plain) is Block and len((rows := plain.as_blocks())[0]) == 1:
            g = g if get_kind(g) is SeparableSum else simplify_function(g, make_range_zeros(plain, self.x))
            if get_kind(g) is SeparableSum and len(g.functions) == len(rows):
                return tuple(self._flatten(part, block, factor) for part, (block,) in zip(g.functions, rows))
        operator = prepare_operator(simplify_operator(plain), self.x)
        image = make_range_zeros(operator, self.x)
        g = simplify_function(g, image)
        folded = g if factor == 1 else scale_argument(g, factor, image)
        if folded is None:
            folded, operator, factor = g, prepare_operator(plain * factor, self.x), 1.0
        self.leaves.append(Term(folded, operator, len(self.leaves), factor))
        return len(self.leaves) - 1

    def _place(self, f: Any, h: Any) -> tuple[Function, Function | None]:
        """Assign each summand of the objective to f, g or h, wherever it is cheapest, and return f and h.

        Those of g go in `kept`.
        """
        if get_kind(f) is Box and get_kind(h) is Linear:
            f, h = Bounded(h, f.lower, f.upper), None
        x, terms = self.x, [self._unfold(term) for term in self.leaves]
        if (inner := self._unfold(Term(f, Identity()))).inside is not None:
            f, terms = Zero(), [*terms, inner]
        terms = [term for term in terms if get_kind(term.function) is not Zero] or terms[:1]
        direct = [term for term in terms if get_kind(term.operator) is Identity]
        if get_kind(f) is Zero and len(terms) > 1 and direct:
            # A function of x itself needs no dual variable. The choice among several ignores their order.
            chosen = min(direct, key=lambda t: (get_kind(t.function) is not SquaredL2, type(t.function).__name__))
            f, terms = chosen.function, [term for term in terms if term is not chosen]
        others = [term for term in terms if get_kind(term.operator) is not Gradient]
        if len(others) == len(terms):
            f, terms = (self._match_circulant_fit(f, terms) if self.probe else None) or (f, terms)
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
            f = f if h is not None else self._normalise_weight(f)
        return f, h

    def _match_circulant_fit(self, f: Any, terms: list[Term]) -> tuple[Function, list[Term]] | None:
        """Make a least-squares term with a circulant operator the function f, so that its prox is solved by FFT.

        Exactly one regularizer must remain in g. Return the new f and the terms of g, or None.
        """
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

    def _unfold(self, term: Term) -> Term:
        """Rewrite a summand (φ∘B)(Ax) as φ(BAx), unless φ∘B already has a cheap prox."""
        function, image = term.function, make_range_zeros(term.operator, self.x)
        if get_kind(function) not in (TotalVariation, Composed):
            return term
        function, inside = function.as_composition(image)
        if inside.traits.unitary and tree.first(make_range_zeros(inside, image)).dtype == tree.first(image).dtype:
            return term
        operator = inside if get_kind(term.operator) is Identity else prepare_operator(inside @ term.operator, self.x)
        return term._replace(function=function, operator=operator, inside=inside)

    def _normalise_weight(self, f: Any) -> Function:
        """Divide the whole objective by the data term's weight, and return the data term f, now with weight 1."""
        # The compiled kernels need a weight of 1.
        inner: Any = f.function if get_kind(f) is Translated else f
        if get_kind(inner) not in (SquaredL2, L1) or isinstance(inner.weight, Tensor) or inner.weight in (0, 1):
            return f
        self.scale, (term,) = float(inner.weight), self.kept
        image = make_range_zeros(term.operator, self.x)
        self.kept = [term._replace(function=scale_function(term.function, 1 / self.scale, image))]
        unit = SquaredL2(inner.target) if get_kind(inner) is SquaredL2 else L1()
        return unit if inner is f else Translated(unit, f.shift)

    def _split(self, dual: Tree) -> list[Tree]:
        return list(dual) if len(self.kept) > 1 else [dual]

    def _get_layout(self) -> list[tuple[int | None, bool]]:
        """Describe each presolved dual tensor: (index of its summand in the caller's g, whether it was rewritten).

        A summand is rewritten by stacking its inner operator onto K. This is the layout of `LiftedDual`.
        """
        return [(term.leaf, term.inside is not None) for term in self.kept]

    def _arrange(self, values: list[Any]) -> Tree:
        return tree.apply(values.__getitem__, self.shape)

    def make_stated_zeros(self) -> Tree:
        """Make zeros in the shape of the caller's Kx."""
        return self._arrange([make_range_zeros(leaf.operator, self.x) for leaf in self.leaves])

    def adopt_dual(self, y: Tree, lifted: LiftedDual | None) -> Tree:
        """Convert a warm start's dual variable y to the dual variable of the presolved problem."""
        # `lifted` is an earlier solve's presolved dual, which is reused if it fits.
        layout, dual = lifted or (None, None)
        if layout == self._get_layout() and tree.shapes(dual) == tree.shapes(self.zeros):
            return tree.apply(lambda old, like: old.detach().to(like.dtype), dual, self.zeros)
        given: dict[int, Tree] = {}
        tree.apply(given.__setitem__, self.shape, y)
        parts = self._split(self.zeros)
        for index, term in enumerate(self.kept):
            if term.inside is None and term.leaf is not None:
                parts[index] = multiply_step(given[term.leaf], term.factor / self.scale)
        return tree.join(parts)

    def restore(self, solution: Solution) -> Solution:
        """Map a solution of the presolved problem back to the problem as the caller stated it."""
        x, scale, duals = solution.x, self.scale, self._split(solution.y)
        kept = {term.leaf: (term, index) for index, term in enumerate(self.kept)}
        moved = [leaf for leaf in self.leaves if leaf.leaf not in kept or kept[leaf.leaf][0].inside is not None]
        tau = multiply_step(solution.tau, 1 / scale)
        if self.stated_h is not None and self.problem.h is None:
            limit = SMOOTH_LIMIT / (tree.fill(x, 0.0) + cast(Tensor, self.stated_h.lipschitz(x))).clamp_min(1e-30)
            tau = tree.spread(torch.minimum(find_largest_step(tau, x), limit), x)
        ys, sigmas = [], []
        for leaf in self.leaves:
            term, index = kept.get(leaf.leaf, (None, 0))
            if term is not None:
                y = duals[index] if term.inside is None else term.inside.adjoint(duals[index])
            elif get_kind(leaf.function) in (SquaredL2, Zero) or leaf.leaf == self.smoothed:
                y = multiply_step(leaf.function.gradient(leaf.operator(x)), 1 / scale)
            else:
                y = tree.scale(self.problem.gradient(x, solution.y), -1.0)
            ys.append(multiply_step(y, scale / leaf.factor))
            if any(leaf is each for each in moved):
                load = len(moved) * find_largest_step(tau, x) * (leaf.factor * leaf.operator.norm(x)) ** 2
                sigmas.append(tree.spread(HALF / load.clamp_min(1e-30), tree.first(y)))
            else:
                sigma = tree.pick(solution.sigma, index) if len(self.kept) > 1 else solution.sigma
                sigmas.append(multiply_step(sigma, scale / leaf.factor**2 * (HALF if moved else 1)))
        lifted = any(term.inside is not None for term in self.kept)
        return replace(
            solution,
            y=self._arrange(ys),
            tau=tau,
            sigma=self._arrange(sigmas),
            objective=multiply_step(solution.objective, scale),
            gap=multiply_step(solution.gap, scale),
            primal_residual=multiply_step(solution.primal_residual, scale),
            dual_residual=multiply_step(solution.dual_residual, abs(self.kept[0].factor) if len(self.kept) == 1 else 1),
            lifted_dual=LiftedDual(self._get_layout(), solution.y) if lifted else None,
        )


def _has_direct_prox(operator: LinearOperator) -> bool:
    """Whether the prox of least squares with this operator has a direct solve, so needs no conjugate gradients.

    Those take dozens of calls.
    """
    return operator.traits.direct_resolvent or operator.traits.unitary


def regroup_sums(terms: arguments.Terms, options: SolverOptions) -> arguments.Terms:
    """Move the smooth summands of f into the smooth term h, when f would otherwise have no prox.

    For a method that takes no gradient steps, an affine h joins f instead.
    """
    f, h, x, method = terms.f, terms.h, terms.x, options.method
    plain = simplify_function(f, x) if any(isinstance(part, Summed) for part in list_modules(f)) else f
    # Beside TV, nested steps on a linear h take a small share of the iterations that a shifted prox does.
    nested = options.is_free and terms.K.traits.gradient_order == 1
    if isinstance(plain, Summed) and (plain.split_affine(x) is None or (nested and plain.traits.constraint)):
        rest: list[Function] = []
        smooth = [] if h is None else [h]
        for part in plain.functions:
            (rest if part.lipschitz(x) is None else smooth).append(part)
        f, h = reduce(add, rest or [Zero()]), reduce(add, smooth) if smooth else None
    chosen = METHODS.get(method) if isinstance(method, str) else method
    if h is not None and not getattr(chosen, "takes_smooth", True) and is_affine(h, x):
        f, h = f + h, None
    return terms._replace(f=f, h=h)
