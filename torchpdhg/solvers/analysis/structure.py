"""The facts about a problem from which its method, steps and stopping test are chosen."""

from typing import Any, NamedTuple

from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.module import list_modules
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.custom import is_unmatched


class SmoothTerm(NamedTuple):
    """h as φ(operator(x)), where ∇φ has the Lipschitz constant `curvature`."""

    operator: LinearOperator
    curvature: Any


class Structure(NamedTuple):
    has_f: bool
    has_g: bool
    # w, if f is (w/2)·‖x − b‖² for one positive number w.
    distance_weight: float | None
    # K is a gradient, so steps towards the prox of g(K·) are cheap.
    differences: bool
    # K is TGV's operator, and neither f nor h looks at its vector field.
    second_order: bool
    # Whether the operators are matrices, or simple ones beside them, whose entries then set diagonal steps; and
    # whether K holds a matrix anywhere.
    by_entries: bool
    holds_matrix: bool
    # h, if it is a least-squares term, whose operator then counts among those.
    fit: SmoothTerm | None
    # Whether there is an h, and its gradient is affine.
    quadratic: bool
    # Whether f or g is curved anywhere. If neither is, the problem is like a linear program.
    curved: bool
    # Whether a regularizer takes differences or wavelets, as for an image or a signal, and no matrix gives units.
    images: bool
    # Whether no term is ever negative, and whether g holds a constraint.
    nonnegative: bool
    constrained: bool
    # Whether every function is self-contained, so that it can be evaluated and differentiated in float64.
    self_contained: bool
    # An operator's adjoint is not claimed to match, so no gap holds.
    unmatched: bool
    # The functions of the variable's blocks and of the dual's, which may each have a step of their own, and the
    # operator between each pair that has one.
    primal: list[Function]
    dual: list[Function]
    entries: list[tuple[int, int, LinearOperator]]

    @property
    def may_have_no_solution(self) -> bool:
        return self.constrained or not self.nonnegative


def structure_of(f: Function, g: Function, K: LinearOperator, h: Function | None, like: Tree) -> Structure:
    rows, terms = K.as_blocks(), [f, g] if h is None else [f, g, h]
    primal, dual = ([term] if count == 1 else term.as_sum() for term, count in ((f, len(rows[0])), (g, len(rows))))
    if (len(dual), len(primal)) != (len(rows), len(rows[0])):
        primal, dual, rows = [f], [g], [[K]]
    entries = [(i, j, block) for i, row in enumerate(rows) for j, block in enumerate(row) if block is not None]
    fit = smooth_term(h, like) if h is not None and h.traits.quadratic else None
    blocks = [block.traits for _, _, block in entries] + ([] if fit is None else [fit.operator.traits])
    order, stated = K.traits.gradient_order, [term.traits for term in terms]
    simple = order != 1 and all(block.exact_entries for block in blocks) and (h is None or fit is not None)
    by_entries = simple and any(block.matrix for block in blocks)
    convexity = f.strong_convexity(like) if stated[0].quadratic else 0.0
    uniform = not isinstance(convexity, Tensor) and convexity > 0 and convexity == f.lipschitz(like)
    return Structure(
        has_f=not stated[0].zero,
        has_g=not stated[1].zero,
        distance_weight=convexity if uniform else None,  # type: ignore[arg-type]
        differences=order == 1,
        second_order=order == 2 and all(term is None or on_first_part(term) is not term for term in (f, h)),
        by_entries=by_entries,
        holds_matrix=any(part.matrix for part in operator_traits(K)),
        fit=fit,
        quadratic=h is not None and _is_quadratic(h, like),
        curved=stated[0].curved or stated[1].curved,
        images=any(part.spatial_axes for part in operator_traits(K, *terms)) and not by_entries,
        nonnegative=all(term.nonnegative for term in stated),
        constrained=stated[1].constraint,
        self_contained=all(term.self_contained for term in stated),
        unmatched=any(is_unmatched(term) for term in (K, *terms)),
        primal=primal,
        dual=dual,
        entries=entries,
    )


def operator_traits(*terms: Any) -> list[Any]:
    """The traits of every operator inside the terms."""
    return [part.traits for term in terms for part in list_modules(term) if isinstance(part, LinearOperator)]


def on_first_part(function: Function) -> Function:
    """The function of the first part of a tuple, if it ignores the other parts; otherwise the function itself."""
    first, *others = function.as_sum()
    return first if all(other.traits.zero for other in others) else function


def _is_quadratic(h: Function, like: Tree) -> bool:
    term = on_first_part(h)
    composition = None if term.traits.quadratic else term.as_composition(like if term is h else tree.first(like))
    return (term if composition is None else composition[0]).traits.quadratic


def smooth_term(h: Function, like: Tree) -> SmoothTerm | None:
    """None unless h is a smooth function after an operator, on x or on the first part of x."""
    x = like if (term := on_first_part(h)) is h else tree.first(like)
    if (composition := term.as_composition(x)) is None:
        return None
    curvature = composition[0].lipschitz(make_range_zeros(composition[1], x))
    return None if curvature is None else SmoothTerm(composition[1], curvature)
