"""Algebraic rewrites of convex functions into simpler equivalent ones, which the solvers' fast paths recognise."""

from typing import Any

from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.module import get_kind
from torchpdhg.core.tree import Tree
from torchpdhg.functions.base import Composed, Function, Scaled, Summed, Translated
from torchpdhg.functions.calculus import Conjugate, SeparableSum
from torchpdhg.functions.indicators import Bounded, Box, ConjugateSet, HalfSpace, Localised, Simplex
from torchpdhg.functions.norms import L1, GroupNorm, Huber, Linf, Nuclear
from torchpdhg.functions.quadratic import LeastSquares, Linear, SquaredL2, Zero
from torchpdhg.functions.total_variation import TotalVariation
from torchpdhg.kernels.tv import is_per_sample
from torchpdhg.operators import Diagonal
from torchpdhg.operators.base import LinearOperator, make_range_zeros
from torchpdhg.operators.simplify import compose, is_identity, prepare_operator, simplify_operator

GROUP_NORMS = (L1, Huber, GroupNorm)
CONSTRAINTS = (Zero, Box, Simplex, HalfSpace, ConjugateSet)
CONJUGATES = (Conjugate, ConjugateSet)


def is_one(value: Any) -> bool:
    return not isinstance(value, Tensor) and value == 1


def _multiply(a: Any, b: Any) -> Any:
    if is_one(a):
        return b
    return a if is_one(b) else a * b


def reweight(f: Any, factor: Any) -> Function:
    """Return the convex function factor·f; for a sum of norms, `factor` may be a per-pixel map of weights."""
    return _rebuild_norm(f, _multiply(f.weight, factor)) if get_kind(f) in GROUP_NORMS else f * factor


def absorb_weights(g: Any, K: LinearOperator, weights: Tensor) -> tuple[Function, LinearOperator]:
    """Return a function g' and an operator K' with g'(K'x) = g(weights·Kx), for per-element weights.

    g is a sum of norms, and the weights have the axes of Kx.

    The largest weight of each group goes into g, so that K's norm does not grow and its steps suit every pixel.
    """
    if not (axes := [axis for axis in g._get_axes(weights) if weights.shape[axis] > 1]):
        return reweight(g, weights), K
    if g._smoothed:
        raise ValueError(f"the weight varies along axes {axes}, which share one norm in this Huber; use L21 or L1")
    largest = weights.amax(axes, keepdim=True)
    return reweight(g, largest), Diagonal(tree.ratio(weights, largest, 1.0)) @ K


def _rebuild_norm(f: Any, weight: Any, delta: Any = None) -> Function:
    if f._smoothed:
        return get_kind(f)(weight=weight, delta=f.delta if delta is None else delta, dim=f.dim)
    return get_kind(f)(weight) if get_kind(f) is L1 else get_kind(f)(weight, f.dim)


def simplify_function(f: Any, like: Tree) -> Function:
    """Return an equivalent convex function with scalar multipliers, shifts and double conjugates folded away."""
    kind = get_kind(f)
    if kind is Scaled:
        return scale_function(simplify_function(f.function, like), f._align_factor(like), like)
    if kind is Translated and isinstance(like, Tensor):
        return _translate(simplify_function(f.function, like), f._align("shift", like), like)
    if kind is Conjugate:
        inner: Any = simplify_function(f.function, like)
        if get_kind(inner) in CONJUGATES:
            return inner.function
        return f if inner is f.function else Conjugate(inner)
    if kind is SeparableSum:
        return SeparableSum(*f._map_terms(simplify_function, like))
    if kind is Summed:
        return _simplify_sum([simplify_function(part, like) for part in f.functions], like)
    if kind in (Bounded, Localised):
        inner = simplify_function(f.function, like)
        return f if inner is f.function else kind(inner, f.box.lower, f.box.upper)
    if kind in (Composed, LeastSquares):
        operator = prepare_operator(simplify_operator(f.operator), like)
        if kind is LeastSquares:
            return _make_least_squares(operator, f.target, f._align_weight(like), like)
        return compose_function(simplify_function(f.function, make_range_zeros(operator, like)), operator, like)
    return f


def _simplify_sum(parts: list[Any], like: Tree) -> Function:
    """Sum convex functions, dropping zero ones and merging a box constraint with the others if they are separable."""
    first, *others = sorted([part for part in parts if get_kind(part) is not Zero] or parts[:1], key=_is_box)
    if not others:
        return first
    if _is_box(box := others[-1]):
        rest = _simplify_sum([first, *others[:-1]], like)
        if rest.traits.separable and not (isinstance(rest, Summed) and rest.split_affine(like) is None):
            return Bounded(rest, box.lower, box.upper)
    return Summed(first, *others)


def _is_box(f: Function) -> bool:
    return get_kind(f) is Box


def decompose_function(f: Function, operator: LinearOperator, like: Tree) -> tuple[Function, LinearOperator]:
    """Return (φ, A) with φ(Ax) = f(operator(x)), where every linear operator inside f has been moved into A."""
    f = simplify_function(f, image := make_range_zeros(operator, like))
    inner = f.as_composition(image)
    return (f, operator) if inner is None else decompose_function(inner[0], compose(inner[1], operator), like)


def compose_function(f: Any, operator: LinearOperator, like: Tree) -> Function:
    """Form f∘operator, as a `LeastSquares` where f is a squared distance with one weight per sample."""
    if is_identity(operator):
        return f
    if get_kind(f) is SquaredL2 and isinstance(image := make_range_zeros(operator, like), Tensor):
        weight = f._align("weight", image)
        if not isinstance(weight, Tensor) or (weight.ndim in (0, image.ndim) and is_per_sample(weight)):
            return LeastSquares(operator, f.target, weight.reshape(-1) if isinstance(weight, Tensor) else weight)
    return Composed(f, operator)


def _make_least_squares(operator: LinearOperator, target: Any, weight: Any, like: Tree) -> Function:
    is_complex = target.is_complex() if isinstance(target, Tensor) else isinstance(target, complex)
    if is_identity(operator) and isinstance(like, Tensor) and (like.is_complex() or not is_complex):
        return SquaredL2(target, tree.spread(weight, like))
    return LeastSquares(operator, target, weight)


def scale_function(f: Any, factor: Any, like: Tree) -> Function:
    """Multiply a simplified convex function by a scalar or per-sample factor, in its own weights if possible."""
    kind = get_kind(f)
    if is_one(factor) or kind in CONSTRAINTS:
        return f
    if kind is SeparableSum:
        return SeparableSum(*f._map_terms(lambda part, x: scale_function(part, factor, x), like))
    if kind is Summed:
        return Summed(*[scale_function(part, factor, like) for part in f.functions])
    if kind is Scaled:
        return Scaled(f.function, _multiply(f._align_factor(like), factor))
    if kind is Translated:
        return Translated(scale_function(f.function, factor, like), f.shift)
    if kind in (Bounded, Localised):
        return kind(scale_function(f.function, factor, like), f.box.lower, f.box.upper)
    if kind is Composed:
        return Composed(scale_function(f.function, factor, make_range_zeros(f.operator, like)), f.operator)
    if kind is LeastSquares:
        return LeastSquares(f.operator, f.target, _multiply(f._align_weight(like), factor))
    if kind in (Linf, Nuclear):
        return kind(f._align_samples("weight", like) * factor)
    if kind is Linear:
        return Linear(f._align("slope", like) * tree.spread(factor, like))
    if kind not in (*GROUP_NORMS, SquaredL2, TotalVariation):
        return Scaled(f, factor)
    weight = _multiply(f._align("weight", like), tree.spread(factor, like))
    if kind is TotalVariation:
        K = f.differences
        return TotalVariation(weight, K.ndim, isotropic=f.isotropic, boundary=K.boundary, spacing=K.spacing)
    return SquaredL2(f.target, weight) if kind is SquaredL2 else _rebuild_norm(f, weight)


def _translate(f: Any, shift: Any, like: Tensor) -> Function:
    kind = get_kind(f)
    if kind is Zero or (not isinstance(shift, Tensor) and shift == 0):
        return f
    if kind is Translated:
        return _translate(f.function, f._align("shift", like) + shift, like)
    if kind is SquaredL2:
        target = f._align("target", like)
        return SquaredL2(shift if not isinstance(target, Tensor) and target == 0 else target + shift, f.weight)
    if kind in (Box, Bounded):
        box = f if kind is Box else f.box
        bounds = [box._align(name, like) + shift for name in ("lower", "upper")]
        return Box(*bounds) if kind is Box else Bounded(_translate(f.function, shift, like), *bounds)
    return Translated(f, shift)


def scale_argument(f: Any, factor: float, like: Tree) -> Function | None:
    """Return the function z ↦ f(factor·z) by rescaling the parameters of f, or None if its class does not allow that.

    f must already be simplified.
    """
    kind = get_kind(f)
    if kind is Translated:
        inner = scale_argument(f.function, factor, like)
        return inner and Translated(inner, f._align("shift", like) / factor)
    if kind is SquaredL2:
        return SquaredL2(f._align("target", like) / factor, f._align("weight", like) * factor**2)
    if kind in GROUP_NORMS:
        delta = f._align("delta", like) / abs(factor) if f._smoothed else None
        return _rebuild_norm(f, f._align("weight", like) * abs(factor), delta)
    return None


def recentre_function(f: Any, shift: Tensor, level: Tensor, like: Tensor, x: Tree) -> Function | None:
    """Return the function z ↦ f(z + shift) by shifting the target or bounds of f in float64, or None if unsupported.

    f must already be simplified. `level` is the offset taken out of x, and `shift` is that offset as f sees it.
    """

    def subtract(holder: Function, name: str, amount: Tensor = shift) -> Tensor:
        value = getattr(holder, name)
        return ((tree.double(value) if isinstance(value, Tensor) else value) - amount).to(like.dtype)

    kind = get_kind(f)
    if kind is SquaredL2:
        return SquaredL2(subtract(f, "target"), f.weight)
    if kind is Translated:
        return Translated(f.function, subtract(f, "shift"))
    if kind is LeastSquares:
        return LeastSquares(f.operator, subtract(f, "target"), f.weight).specialised_for(tree.first(x))
    if kind is Box:
        return Box(subtract(f, "lower"), subtract(f, "upper"))
    if kind not in (Bounded, Localised) or (inner := recentre_function(f.function, shift, level, like, x)) is None:
        return None
    amount = tree.double(level) if shift.shape == tree.first(x).shape else shift
    lower, upper = subtract(f.box, "lower", amount), subtract(f.box, "upper", amount)
    if kind is Localised:
        lower, upper = tree.spread(-tree.largest(-lower), like), tree.spread(tree.largest(upper), like)
    return kind(inner, lower, upper)
