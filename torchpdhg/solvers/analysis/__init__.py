"""Analysing a problem before it is solved: its structure, and a preconditioner for its smooth term."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.linalg import quantise, restrict
from torchpdhg.core.module import list_modules
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.kernels.lanczos import estimate_norm
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.custom import is_unmatched
from torchpdhg.operators.fourier import filter_mirrored
from torchpdhg.operators.simplify import compute_once_for, find_spectrum, unwrap_prepared

# The preconditioned spectrum is nearly flat, so few Lanczos steps come near its top. A step may be half as long again.
SCALING_STEPS = 8
# With longer steps the regularizer's dual would lag. So M has at most this condition number, and if it is estimated,
# the regularizer moves x by at most this share of its spread in one step.
WIDEST_RANGE, REACH = 100, 1.0


class SmoothTerm(NamedTuple):
    """A smooth term written as φ(operator(x)), where ∇φ has the Lipschitz constant `curvature`."""

    operator: LinearOperator
    curvature: Any


class Structure(NamedTuple):
    """The problem's properties, such as curvature and constraints, that decide method, step sizes and stopping test."""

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


def analyse(f: Function, g: Function, K: LinearOperator, h: Function | None, like: Tree) -> Structure:
    """Collect the properties of min f(x) + g(Kx) + h(x) that the solver needs, from what f, g, K and h declare."""
    rows, terms = K.as_blocks(), [f, g] if h is None else [f, g, h]
    primal, dual = ([term] if count == 1 else term.as_sum() for term, count in ((f, len(rows[0])), (g, len(rows))))
    if (len(dual), len(primal)) != (len(rows), len(rows[0])):
        primal, dual, rows = [f], [g], [[K]]
    entries = [(i, j, block) for i, row in enumerate(rows) for j, block in enumerate(row) if block is not None]
    fit = match_smooth_term(h, like) if h is not None and h.traits.quadratic else None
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
        second_order=order == 2 and all(term is None or narrow_to_first(term) is not term for term in (f, h)),
        by_entries=by_entries,
        holds_matrix=any(part.matrix for part in list_operator_traits(K)),
        fit=fit,
        quadratic=h is not None and _is_quadratic(h, like),
        curved=stated[0].curved or stated[1].curved,
        images=any(part.spatial_axes for part in list_operator_traits(K, *terms)) and not by_entries,
        nonnegative=all(term.nonnegative for term in stated),
        constrained=stated[1].constraint,
        self_contained=all(term.self_contained for term in stated),
        unmatched=any(is_unmatched(term) for term in (K, *terms)),
        primal=primal,
        dual=dual,
        entries=entries,
    )


def list_operator_traits(*terms: Any) -> list[Any]:
    """List the declared properties (`traits`) of every linear operator nested in these functions or operators."""
    return [part.traits for term in terms for part in list_modules(term) if isinstance(part, LinearOperator)]


def narrow_to_first(function: Function) -> Function:
    """Return a separable sum's first term if all its others are zero, and otherwise the sum itself."""
    first, *others = function.as_sum()
    return first if all(other.traits.zero for other in others) else function


def _is_quadratic(h: Function, like: Tree) -> bool:
    term = narrow_to_first(h)
    composition = None if term.traits.quadratic else term.as_composition(like if term is h else tree.first(like))
    return (term if composition is None else composition[0]).traits.quadratic


def match_smooth_term(h: Function, like: Tree) -> SmoothTerm | None:
    """Write h as φ(Ax), and return the operator A and the Lipschitz constant of ∇φ, or None if h has no such form."""
    # If h depends only on the first tensor of a tuple, A acts on that tensor alone.
    x = like if (term := narrow_to_first(h)) is h else tree.first(like)
    if (composition := term.as_composition(x)) is None:
        return None
    curvature = composition[0].lipschitz(make_range_zeros(composition[1], x))
    return None if curvature is None else SmoothTerm(composition[1], curvature)


class Preconditioner(NamedTuple):
    """A circulant preconditioner M for a smooth term φ(Ax) whose A weights some frequencies far more than others."""

    # The eigenvalues of M⁻¹, scaled so that the largest is 1.
    gains: Tensor
    # Whether the spectrum was estimated and not stated, and whether A has a cheap normal operator.
    estimated: bool
    cheap_normal: bool

    def compute_steps(self, term: SmoothTerm, like: Tensor) -> Tensor:
        """Compute the preconditioned gradient step size for each sample and each Fourier frequency.

        The steps are the inverse preconditioner M⁻¹, scaled so that ‖M⁻¹·Hessian‖ ≈ 1.
        """
        norm = compute_once_for(term.operator, like, lambda: self._estimate_scaled_norm(term, like), self.gains)
        return self.gains / tree.spread(quantise((term.curvature * norm**2).clamp_min(1e-30), 16), like)

    def _estimate_scaled_norm(self, term: SmoothTerm, like: Tensor) -> Tensor:
        """Estimate each sample's ‖A·M^(−½)‖."""
        normal, root, own = term.operator.normal, self.gains.sqrt(), unwrap_prepared(term.operator)
        first = torch.zeros(1, dtype=torch.long, device=like.device)
        shared = len(like) > len(root) and own.traits.self_contained and own.select_samples(first, like) is own
        probe = like[:1] if shared else like

        def apply_scaled(v: Tensor) -> Tensor:
            return filter_mirrored(restrict(normal(filter_mirrored(v, root)), v), root)

        return estimate_norm(apply_scaled, probe, SCALING_STEPS).expand(len(like))

    def apply(self, gradient: Tree) -> Tree:
        """Apply the inverse preconditioner M⁻¹ to the image component of a gradient, leaving any others unchanged."""
        image, *others = tree.leaves(gradient)
        return tree.rebuild(gradient, [filter_mirrored(image, self.gains), *others])


def build_preconditioner(h: Function, g: Function, K: Any, like: Tree, probe: bool) -> Preconditioner | None:
    """Build a circulant preconditioner for the smooth term h in min h(x) + g(Kx), or return None if none helps.

    With `probe`, a spectrum that the operator does not state is estimated beside TV or TGV.
    """
    x, axes = tree.first(like), K.traits.spatial_axes if K.traits.gradient_order else 0
    if (term := match_smooth_term(h, like)) is None:
        return None
    spectrum, estimated = find_spectrum(term.operator, x, axes * probe)
    if spectrum is None:
        return None
    share = (spectrum / tree.spread(tree.largest(spectrum), spectrum)).clamp_min(1 / WIDEST_RANGE)
    if estimated:
        prior, operator = g.as_sum()[0], K.as_blocks()[0][0]
        with torch.no_grad():
            slope = prior.typical_scales(make_range_zeros(operator, x))[1] * operator.norm(x)
            back = tree.first(h.gradient(tree.zeros_like(like)))
            spread = tree.norm(back - back.mean(tuple(range(-axes, 0)), keepdim=True))
        share = torch.maximum(share, tree.spread(tree.ratio(slope, REACH * spread).clamp_max(1), share))
    gains = quantise(1 / share, 8).to(tree.real_dtype(x))
    return Preconditioner(gains / tree.spread(tree.largest(gains), gains), estimated, term.operator.traits.cheap_normal)
