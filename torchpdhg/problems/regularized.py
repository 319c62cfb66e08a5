"""What the image problems share: a data term plus weight·R(x), handed to `solve`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.layout import Images
from torchpdhg.core.module import get_kind
from torchpdhg.estimation.wiener import Measured
from torchpdhg.functions import Bounded, Box, Function, SeparableSum, Zero
from torchpdhg.operators import Block, Diagonal, Identity, LinearOperator, Mask, Stack
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.prepared import prepare_operator
from torchpdhg.problems.inverse import Context, DataTerm, is_only_smooth, state_data_term
from torchpdhg.problems.priors import Prior, Settings
from torchpdhg.solvers.solution import Solution
from torchpdhg.solvers.solve import solve


class Inverse(NamedTuple):
    """y = Ax + noise, and how a misfit counts. `images` holds the start, and the shape and dtype of the result."""

    A: LinearOperator
    y: Tensor
    images: Images
    fidelity: Any
    # The data term, where it is not that of `state_data_term` with its defaults.
    term: Callable[[Context], DataTerm] | None = None
    # The weight of each squared residual, in the fidelity or in a quadratic near it.
    shares: Tensor | None = None
    # A scanner's own rules: for the (B,) noise level, and from that for the weight of a named regularizer.
    noise_rule: Callable[[], Tensor] | None = None
    weight_rule: Callable[[Tensor], Tensor] | None = None
    # A network is told that the error of the first estimate is this many times what its statistics say.
    error_factor: float = 1.0
    # The (B,) factor by which a mask has multiplied the noise of the caller's data.
    noise_factor: Any = 1.0
    # A better start than that in `images`.
    start: Tensor | None = None
    # With the fidelity "kl", what is added to Ax.
    background: Any = None

    @property
    def is_least_squares(self) -> bool:
        return self.fidelity in ("l2", "weighted")

    @property
    def is_robust(self) -> bool:
        """Whether the fidelity grows as a norm does, and so lets outliers go."""
        return self.fidelity.traits.norm if isinstance(self.fidelity, Function) else self.fidelity == "l1"

    def measured(self, ndim: int) -> Measured:
        """The problem as one of least squares."""
        like = self.images.extend(self.images.data)
        A, y = prepare_operator(self.A, like), self.A(self.y) if get_kind(self.A) is Mask else self.y
        y = y if self.background is None else y - self.background
        if self.shares is not None:
            A, y = Diagonal(self.shares.sqrt()) @ A, self.shares.sqrt() * y
        return Measured(A, y, like.detach(), ndim)

    def whole(self, solution: Solution) -> Tensor:
        """x as it was solved for."""
        return solution._scene if self.images.margins else self.images.stack(solution.x)

    def solved(self, prior: Prior, settings: Settings, options: dict[str, Any]) -> Solution:
        context = Context(self.images.extend(self.images.data), prior, settings.bounds is not None, options)
        term = state_data_term(self.A, self.y, self.fidelity, context) if self.term is None else self.term(context)
        images = self.images if self.start is None else self.images._replace(data=self.start)
        return solve_regularized(images, term, prior, settings, options)


def checked_bounds(bounds: Any) -> tuple[Any, Any]:
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), with None for no bound, not {bounds!r:.60}")
    return bounds[0], bounds[1]


def bounds_of(images: Images, bounds: Any) -> tuple[Any, Any]:
    """The lower and the upper bound, shaped to broadcast against what is solved for."""
    lower, upper = (
        images.extend(images.align(b, "bounds")) if hasattr(b, "shape") else b for b in checked_bounds(bounds)
    )
    return lower, upper


def solve_regularized(
    images: Images, data: DataTerm, prior: Prior, settings: Settings, options: dict[str, Any]
) -> Solution:
    x0, f, smooth = images.extend(images.data), data.direct, data.smooth
    g: Any = prior.g
    K: Any = prior.K
    if settings.bounds is not None:
        lower, upper = bounds_of(images, settings.bounds)
        f = Box(lower, upper) if f is None else Bounded(f, lower, upper)
    start: Any = x0
    if K.traits.gradient_order == 2:
        start = (x0, x0.new_zeros((len(x0), settings.ndim, *x0.shape[1:])))
        f = SeparableSum(f or Zero(), Zero())
        smooth = smooth and SeparableSum(smooth, Zero())
    elif not isinstance(settings.regularizer, str) and is_only_smooth(g, make_range_zeros(K, x0)):
        g, K, smooth = None, None, g @ K if smooth is None else SeparableSum(g, smooth) @ Stack(K, Identity())
    elif f is None:
        f, g, K = _with_prox_of_x(g, K, x0)
    for function, operator in data.composite:
        g, K = _stacked(g, K, function, operator)
    if "smooth" in options and (smooth is not None or isinstance(start, tuple)):
        raise ValueError("smooth= cannot be added to this problem; state the whole problem for solve instead")
    # With the data outside f, a gap that rests on a box or a wavelet norm is valid but far too loose to stop on.
    return solve_reshaped(images, f, g, K, start, {"smooth": smooth, "use_gap": data.direct is not None, **options})


def solve_reshaped(images: Images, f: Any, g: Any, K: Any, start: Any, options: dict[str, Any]) -> Solution:
    """`solve`, with x in the caller's shape in the result, the warm start and the callback."""
    init = options.get("init")
    if isinstance(init, Solution):
        options = {**options, "init": _as_start(init, images, start)}
    if options.get("callback") is not None:
        callback = options["callback"]
        options = {**options, "callback": lambda solution: callback(as_result(solution, images))}
    return as_result(solve(f, g, K, start, **options), images)


def _with_prox_of_x(g: Function, K: LinearOperator, x: Tensor) -> tuple[Any, Any, Any]:
    """f, g and K, where f takes the last term of g if that has a unitary operator and so needs no dual variable."""
    (*functions, last), (*rows, (operator,)) = g.as_sum(), K.as_blocks()
    if operator is None or len(rows) != len(functions) or len(rows) > 1 or not operator.traits.unitary:
        return None, g, K
    if make_range_zeros(operator, x).dtype != x.dtype:
        return None, g, K
    return (last @ operator, functions[0], rows[0][0]) if rows else (last @ operator, None, None)


def _stacked(g: Any, K: Any, function: Function, operator: LinearOperator) -> tuple[Function, LinearOperator]:
    if g is None:
        return function, operator
    functions, rows = (g.as_sum(), K.as_blocks()) if len(g.as_sum()) == len(K.as_blocks()) else ([g], [[K]])
    return SeparableSum(*functions, function), Block([*rows, [operator] + [None] * (len(rows[0]) - 1)])


def as_result(solution: Solution, images: Images) -> Solution:
    x, auxiliary = solution.x if isinstance(solution.x, tuple) else (solution.x, None)
    return replace(solution, x=images.restore(x), auxiliary=auxiliary, _scene=x if images.margins else None)


def _as_start(init: Solution, images: Images, start: Any) -> Solution:
    if not isinstance(init.x, Tensor) or tuple(init.x.shape) != images.shape:
        raise ValueError(f"init.x has shape {tree.shapes(init.x)}, but this problem's x has {images.shape}")
    x = images.extend(images.stack(init.x.detach()))
    if images.margins and init._scene is not None and init._scene.shape == x.shape:
        x = init._scene.detach().clone()
        x[images.inside(x)] = images.stack(init.x.detach())
    return replace(init, x=(x, init.auxiliary) if isinstance(start, tuple) and init.auxiliary is not None else x)
