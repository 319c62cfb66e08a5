"""The base class of the image problems, and how a fidelity and a prior become the terms f, g, K and h of `solve`."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchpdhg import estimation
from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_broadcast, require_nonnegative
from torchpdhg.core.devices import use_full_precision
from torchpdhg.core.layout import Images
from torchpdhg.core.module import get_kind
from torchpdhg.core.scalars import is_number, require_choice
from torchpdhg.estimation import Measured, Noise, WienerFit, whitening
from torchpdhg.estimation.counts import GrowthScale
from torchpdhg.functions import KL, L1, Bounded, Box, Function, LeastSquares, SeparableSum, SquaredL2, Zero
from torchpdhg.functions.indicators import Localised
from torchpdhg.functions.simplify import GROUP_NORMS, decompose_function
from torchpdhg.operators import Block, Diagonal, Identity, LinearOperator, Mask, Stack
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.gradient import as_spacing
from torchpdhg.operators.simplify import compose, find_spectrum, is_identity, prepare_operator
from torchpdhg.problems.priors import Prior, build_prior, has_network
from torchpdhg.problems.regularizers import REGULARIZERS
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.arguments import SolverOptions
from torchpdhg.solvers.methods.stochastic import SPDHG
from torchpdhg.solvers.solution import ConvergenceWarning, Solution
from torchpdhg.solvers.solve import solve_with

# Noise in a norm that channels share grows as the root of their number, but so do edges that they have in common.
CHANNEL_POWER = 0.35
# The search for a weight needs only rough solutions.
SEARCH_OPTIONS = SolverOptions(tol=1e-3, max_iter=300)


class DataTerm(NamedTuple):
    """A data fidelity term, held as a function with a prox, as a smooth function, or as (function, operator) pairs.

    This fixes the shape of the dual, and lets every method fit. Under `method="auto"` the solver may still move it.
    """

    direct: Function | None = None
    smooth: Function | None = None
    composite: Sequence[tuple[Function, LinearOperator]] = ()


class Context(NamedTuple):
    """The inputs for formulating a data term: the image x, the regularizer, whether x is bounded, solver options."""

    x: Tensor
    prior: Prior
    bounded: bool
    solver: SolverOptions

    @property
    def is_stochastic(self) -> bool:
        return self.solver.method == "spdhg" or isinstance(self.solver.method, SPDHG)

    def can_precondition(self, A: LinearOperator) -> bool:
        """Whether the regularizer, the solver options and the operator A all allow preconditioned inexact FISTA."""
        nested = self.prior.first_order or self.prior.K.traits.gradient_order == 2
        return nested and self.solver.is_free and find_spectrum(A, self.x)[0] is not None

    def state_in_g(self, A: LinearOperator, y: Tensor, misfit: Callable[[Any], Function]) -> DataTerm:
        """Express a data term as (function, operator) summands of g(Kx): one, or several for stochastic PDHG.

        Each gets a dual variable. `misfit(index)` returns the fidelity function for `y[index]`.
        """
        parts = A.split_measurements(y) if self.is_stochastic else [(A, ...)]
        return DataTerm(composite=[(misfit(index), part) for part, index in parts])

    def localise(self, f: Function, y: Tensor) -> Function:
        """Tell the data term f that a minimiser lies in [min y, max y], if one does, to tighten the duality gap."""
        if not self.prior.first_order or self.bounded or y.is_complex():
            return f
        axes = tuple(range(1, y.ndim))
        return Localised(f, y.detach().amin(axes, keepdim=True), y.detach().amax(axes, keepdim=True))


class Inverse:
    """The inverse problem y = Ax + noise, to be solved by minimising fidelity(Ax − y) + weight·R(x).

    A subclass states what it knows better by overriding `noise`, `weight`, `start` or `data_term`. `restore` solves it,
    as often as is wanted. `images` holds a first guess at x, and the shape and dtype of the result.
    """

    # The weight of each squared residual, in the fidelity or in a quadratic near it.
    shares: Tensor | None = None
    # With the fidelity "kl", what is added to Ax.
    background: Tensor | None = None
    # 1 at the measurements to keep and 0 at outliers. Least squares on the former then replaces `data_term`.
    inliers: Tensor | None = None
    # A network is told that the error of the first estimate is this many times what its statistics say.
    error_factor = 1.0
    # The spread of the posterior's samples is multiplied by this, at which 90% intervals hold on training photographs.
    posterior_factor = 1.15
    # How much each pixel counts in the choice of a weight, so that a dark field does not pass for a flat object.
    importance: Tensor | None = None
    # As in `Measured`.
    has_support = False
    # The (B,) factor by which a mask has multiplied the noise of the caller's data.
    noise_factor: Any = 1.0
    # Whether y is an image whose data term `weigh_residuals` may replace. Other problems read only a record's level.
    is_image = False
    # Whether it has done so.
    is_weighted = False

    def __init__(self, A: LinearOperator, y: Tensor, images: Images, settings: Settings) -> None:
        self.A, self.y, self.images, self.settings = A, y, images, settings

    def noise(self) -> Noise | Tensor:
        """Estimate the noise in the measurements, as a record or as the (B,) standard deviation of white noise."""
        if self.settings.fidelity != "kl":
            return estimation.describe_noise(self.measured, whole=self.settings.fidelity == "l2")
        counts = self.measured.y if self.background is None else self.y
        return estimation.estimate_count_noise(self.measured.with_data(counts), self.y)

    def weight(self, noise: Tensor) -> Tensor:
        """Compute each sample's default regularization weight for a noise level.

        A named regularizer has a rule; any other, and any 1-D problem, searches for the weight of least estimated risk.
        """
        data, settings = self.measured, self.settings
        data.require_values()
        with torch.no_grad():
            if settings.name is not None and settings.fidelity == "l1":
                return estimation.compute_impulse_weight(data, self.compute_weight_multiple())
            # A number for the noise says that it is everywhere.
            estimated = settings.noise is None or isinstance(settings.noise, Noise)
            pictured = estimated and self._is_real_image() and self.y.shape == self.images.data.shape
            noisy = estimation.find_noisy_parts(data, noise) if pictured else None
            fit = estimation.fit_roughly(data, noise, noisy)
            if self.importance is not None:
                noisy = self.importance if noisy is None else noisy * self.importance
            weight = estimation.compute_tv_weight(fit, settings.ndim, self.images.extend(noisy))
            if settings.name is None or settings.ndim == 1:
                weight = self._search_weight(fit, weight)
            else:
                weight = weight * self.compute_weight_multiple()
        weight = estimation.round_to_spread(weight, self.y)
        if self.is_least_squares:
            return weight
        return weight * self.measure_curvature(estimation.round_to_spread(fit.noise, self.y))

    def start(self) -> Tensor:
        """Return the solver's initial image x, without border padding."""
        return self.images.data

    def data_term(self, context: Context) -> DataTerm:
        """Express the data term fidelity(Ax − y) in the form (prox, gradient or dual) that suits the solver."""
        return state_data_term(self.A, self.y, self.settings.fidelity, context)

    def split_channels(self, settings: Settings) -> "Inverse | None":
        """State the problem with each channel as a sample and these `settings`, or give None if A may mix channels."""
        return None

    def spread_noise(self) -> Self:
        """Under `per_channel`, expand the stated noise levels to (B, C), for a problem that has `split_channels`.

        A list then means the channels, as one of weights does.
        """
        settings, sizes = self.settings, self.images.data.shape[:2]
        apart = settings.per_channel and sizes[1] > 1 and isinstance(settings.fidelity, str)
        if not apart or (noise := settings.noise) is None or is_number(noise) or isinstance(noise, Noise):
            return self
        levels = as_tensor(noise, "noise")
        # The shape of `Solution.weight` is taken too.
        levels = levels.squeeze(tuple(range(-settings.ndim, 0))) if levels.ndim > 2 else levels
        require_broadcast(levels, "with per_channel=True, noise", tuple(sizes), "the samples and channels")
        return self.replace(settings=settings._replace(noise=levels.expand(sizes)))

    @property
    def is_least_squares(self) -> bool:
        return self.settings.fidelity in ("l2", "weighted")

    @cached_property
    def measured(self) -> Measured:
        """The problem reduced to y = Ax + white noise, for estimating the noise level and the regularization weight."""
        like, ndim = self.images.extend(self.images.data), self.settings.ndim
        A, y = prepare_operator(self.A, like), self.A(self.y) if get_kind(self.A) is Mask else self.y
        y = y if self.background is None else y - self.background
        if (shares := self.shares if self.inliers is None else self.inliers) is not None:
            A, y = Diagonal(shares.sqrt()) @ A, shares.sqrt() * y
        # The networks see planes, whatever else x holds.
        ndim = min(ndim, 2) if has_network(self.settings.regularizer) else ndim
        return Measured(A, y, like.detach(), ndim, self.has_support)

    def replace(self, **attributes: Any) -> Self:
        """Make a shallow copy of the problem with some attributes changed."""
        other = copy.copy(self)
        vars(other).pop("measured", None)
        vars(other).update(attributes)
        return other

    def can_weigh(self) -> bool:
        """Whether the data term is a plain squared error of real images, which can be weighted to suit the noise."""
        return self._is_real_image() and self.settings.fidelity == "l2" and self.inliers is None

    def _is_real_image(self) -> bool:
        return self.is_image and self.y.ndim > 3 and self.settings.ndim > 1 and not self.y.is_complex()

    def choose_noise_model(self) -> Noise:
        """Give the record of the noise that the caller stated, or else estimate it."""
        if (given := self.settings.noise) is None:
            return found if isinstance(found := self.noise(), Noise) else Noise.white(found)
        level = estimation.check_noise(given, self.y)
        if not isinstance(given, Noise):
            return Noise.white(level)
        return (given if len(given) == len(level) else given[[0] * len(level)]).to(level)

    def choose_noise(self) -> Tensor:
        """Give the (B,) noise level that the caller stated, or else estimate it."""
        return self.choose_noise_model().level

    def compute_white_level(self, noise: Noise) -> Tensor:
        """Compute the (B,) level of the white noise that calls for as much regularization as `noise` does."""
        sharp, noise = is_identity(self.A) or get_kind(self.A) is Mask, estimation.adapt_to_grey(noise, self.y)
        return estimation.compute_white_level(noise, self.y if sharp else None, has_network(self.settings.regularizer))

    def choose_weight(self, noise: Noise | None = None) -> tuple[Tensor, Tensor]:
        """Return each sample's default regularization weight, and the level of white noise that it was chosen for.

        For a prior with a network, the weight is a noise level. `noise` spares the call of `choose_noise_model`.
        """
        with use_full_precision(self.images.data):
            white = self.compute_white_level(noise := self.choose_noise_model() if noise is None else noise)
            level = white * self.noise_factor
            if has_network(self.settings.regularizer):
                return level, white
            return self._even_out(noise).weight(level), white

    def _even_out(self, noise: Noise) -> Self:
        """Give the denoising problem on the scale at which noise that grows with brightness is even, for its weight."""
        plain = self.settings.name is not None and is_identity(self.A) and self.can_weigh()
        if not plain or is_number(self.settings.noise) or not noise.gain.any():
            return self
        importance = whitening.estimate_variance(noise, self.y, None).detach()
        return self.replace(y=GrowthScale(noise).stabilise(self.y), importance=importance)

    def compute_weight_multiple(self) -> float:
        """Compute the ratio of this regularizer's default weight to that of single-channel total variation."""
        settings = self.settings
        entry, channels = REGULARIZERS[settings.regularizer], self.images.count_channels(settings.ndim)
        # Differences are divided by the spacing, which the weight makes up for along the finest axis.
        spacing = min(as_spacing(settings.spacing, settings.ndim) or [1.0]) if "spacing" in entry.settings else 1
        return (
            entry.weight * spacing * channels ** (CHANNEL_POWER * (entry.joins_channels and not settings.per_channel))
        )

    def measure_curvature(self, noise: Tensor) -> Tensor:
        """Compute each sample's c such that (c/2)‖r‖² approximates the data term for a residual r of pure noise.

        The two have the same slope at a residual whose entries have the size `noise`.
        """
        fidelity, y = self.settings.fidelity, self.y
        if fidelity == "kl":
            return 1 / estimation.compute_mean_count(y)
        if fidelity == "l1":
            return math.sqrt(2 / math.pi) / noise.clamp_min(1e-30)
        if not isinstance(fidelity, Function):
            return torch.ones_like(noise)
        residual = tree.scale(tree.random_like(y), noise * math.sqrt(2 - y.is_complex()))
        slope = (fidelity(1.1 * residual) - fidelity(0.9 * residual)) / 0.2
        curvature = tree.ratio(slope, tree.dot(residual, residual), 1.0)
        if not ((curvature > 0) & curvature.isfinite()).all():
            raise ValueError(
                "this fidelity has no finite slope at residuals of the noise level, so no weight can be matched to it; "
                "give it a value, or pass a weight and a regularizer without a network"
            )
        return curvature

    def get_uncropped(self, solution: Solution) -> Any:
        """Return a solution's x in the solver's (B, C, …) layout, including any border padding."""
        return solution.uncropped if self.images.margins else self.images.stack(solution.x)

    def align_bounds(self) -> list[Any]:
        """Return the lower and upper bounds on x, shaped to broadcast against x with its border padding."""
        images, bounds = self.images, check_bounds(self.settings.bounds)
        return [images.extend(images.align(bound, "bounds")) if hasattr(bound, "shape") else bound for bound in bounds]

    def make_box(self) -> Function:
        """Express the bounds on x as a function, whose prox is the projection onto them."""
        return Zero() if self.settings.bounds is None else Box(*self.align_bounds())

    def solve(self, prior: Prior, options: SolverOptions, guess: Tensor | None = None) -> Solution:
        """Minimise the data term plus the regularizer `prior` within any bounds, and return the solution.

        The solver starts from `start()`, or from a `guess` that includes the border padding.
        """
        settings, images, y, inliers = self.settings, self.images, self.y, self.inliers
        x = images.extend(self.start() if guess is None else guess[images.inside(guess)])
        context = Context(x, prior, settings.bounds is not None, options)
        if inliers is None:
            data = self.data_term(context)
        else:
            data = context.state_in_g(self.A, y, lambda index: SquaredL2(y[index], inliers[index]))
        f, smooth = data.direct, data.smooth
        g: Any = prior.g
        K: Any = prior.K
        if settings.bounds is not None:
            f = Box(*self.align_bounds()) if f is None else Bounded(f, *self.align_bounds())
        start: Any = x
        if K.traits.gradient_order == 2 or len(K.as_blocks()[0]) == 2:
            start = (x, x.new_zeros((len(x), settings.ndim, *x.shape[1:])))
            f = SeparableSum(f or Zero(), Zero())
            smooth = smooth and SeparableSum(smooth, Zero())
        elif settings.name is None and is_only_smooth(g, make_range_zeros(K, x)):
            g, K, smooth = None, None, g @ K if smooth is None else SeparableSum(g, smooth) @ Stack(K, Identity())
        elif f is None:
            f, g, K = _move_unitary_term(g, K, x)
        for function, operator in data.composite:
            g, K = _append_term(g, K, function, operator)
        if options.smooth is not None and (smooth is not None or isinstance(start, tuple)):
            raise ValueError("smooth= cannot be added to this problem; state the whole problem for solve instead")
        # With the data outside f, a gap that rests on a box or a wavelet norm is valid but far too loose to stop on.
        use_gap = data.direct is not None if options.use_gap is None else options.use_gap
        options = replace(options, smooth=options.smooth if smooth is None else smooth, use_gap=use_gap)
        return solve_in_layout(images, f, g, K, start, options, self.is_weighted)

    def _search_weight(self, fit: WienerFit, tv_weight: Tensor) -> Tensor:
        """Search for the regularization weight that minimises Stein's unbiased risk estimate.

        The search starts where the regularizer is as strong as total variation with `tv_weight`.
        """
        images, A = self.images._replace(dtype=self.images.data.dtype), self.measured.A
        settings, warm = self.settings._replace(fidelity="l2"), None

        def predict(weight: Tensor, y: Tensor, perturbed: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal warm
            prior = build_prior(images, tree.spread(weight, images.data), settings)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                warm = Inverse(A, y, images, settings).solve(prior, replace(SEARCH_OPTIONS, init=warm))
                twin = Inverse(A, perturbed, images, settings).solve(prior, replace(SEARCH_OPTIONS, init=warm))
            return A(self.get_uncropped(warm)), A(self.get_uncropped(twin))

        g, K, _ = build_prior(images, 1.0, settings)
        if K.traits.gradient_order != 2:
            tv_weight = tv_weight * estimation.compare_with_tv(lambda x: g(K(x)), fit.x, settings.ndim)
        return estimation.minimise_risk(self.measured, fit.noise, tv_weight, predict)


def _make_kl(y: Tensor, weight: Any = 1.0) -> Function:
    require_nonnegative(y, "y, with fidelity='kl',")
    return KL(y)


# Each gives the function of Ax, from the data and a weight for each of their entries.
FIDELITIES: dict[str, Callable[..., Function]] = {
    "l2": SquaredL2,
    "l1": lambda y, weight=1.0: L1(weight).translated(y),
    "kl": _make_kl,
}


def require_fidelity(fidelity: Any, words: Sequence[str]) -> None:
    """Raise an error unless a `fidelity=` argument is a `Function` or one of the names in `words`."""
    if not isinstance(fidelity, Function):
        require_choice(fidelity, words, "fidelity", "a Function")


def state_data_term(
    A: Any, y: Tensor, fidelity: Any, context: Context, split: bool = False, background: Any = None
) -> DataTerm:
    """Express the data term fidelity(Ax + background − y) as f, g or h of the problem f(x) + g(Kx) + h(x).

    `split` keeps a squared error that has no cheap prox in g, so that every method fits. `background` has y's shape.
    """
    if isinstance(fidelity, Function):
        return _state_custom_term(A, y, fidelity, context)
    x, prior, bounded, solver = context
    misfit, squares = FIDELITIES[fidelity], fidelity == "l2"
    if background is not None:
        return context.state_in_g(A, y, lambda index: misfit(y[index]).translated(-background[index]))
    if is_identity(A):
        return DataTerm(misfit(y) if squares else context.localise(misfit(y), y))
    if get_kind(A) is Mask and fidelity != "kl" and y.dtype == x.dtype:
        known = A.mask.to(tree.real_dtype(y)).reshape((1,) * (y.ndim - A.mask.ndim) + A.mask.shape)
        return DataTerm(context.localise(misfit(y, known), y))
    if squares and not bounded and A.traits.cheap_resolvent:
        return DataTerm(LeastSquares(A, y))
    smooth = A.traits.cheap_normal or (solver.is_free and (prior.first_order or x.is_complex()))
    if squares and ((smooth and not (bounded or split or context.is_stochastic)) or context.can_precondition(A)):
        return DataTerm(smooth=LeastSquares(A, y))
    return context.state_in_g(A, y, lambda index: misfit(y[index]))


def _state_custom_term(A: LinearOperator, y: Tensor, fidelity: Function, context: Context) -> DataTerm:
    """Express a user's `Function` of the residual Ax − y as f, g or h of the problem f(x) + g(Kx) + h(x)."""
    function, inside = decompose_function(fidelity, Identity(), y)
    A, y = compose(inside, A), inside(y)
    misfit = function.translated(y)
    if is_only_smooth(function, y):
        return DataTerm(smooth=misfit @ A)
    if context.bounded or not is_identity(A):
        return DataTerm(composite=[(misfit, A)])
    by_entry = get_kind(function) in GROUP_NORMS and function.traits.separable
    return DataTerm(context.localise(misfit, y) if by_entry else misfit)


def is_only_smooth(function: Function, like: Any) -> bool:
    """Tell whether a function has a gradient but no prox."""
    if function.traits.norm or function.lipschitz(like) is None:
        return False
    try:
        function.prox(tree.detach(like), 1.0)
    except NotImplementedError:
        return True
    return False


def _move_unitary_term(g: Function, K: LinearOperator, x: Tensor) -> tuple[Any, Any, Any]:
    """Move the last summand of g(Kx) into f(x) if its operator is unitary, and return the new f, g and K.

    Such a summand has a prox, and so needs no dual variable.
    """
    (*functions, last), (*rows, (operator,)) = g.as_sum(), K.as_blocks()
    if operator is None or len(rows) != len(functions) or len(rows) > 1 or not operator.traits.unitary:
        return None, g, K
    if make_range_zeros(operator, x).dtype != x.dtype:
        return None, g, K
    return (last @ operator, functions[0], rows[0][0]) if rows else (last @ operator, None, None)


def _append_term(g: Any, K: Any, function: Function, operator: LinearOperator) -> tuple[Function, LinearOperator]:
    """Add function(operator(x)) to g(Kx) as one more block."""
    if g is None:
        return function, operator
    functions, rows = (g.as_sum(), K.as_blocks()) if len(g.as_sum()) == len(K.as_blocks()) else ([g], [[K]])
    return SeparableSum(*functions, function), Block([*rows, [operator] + [None] * (len(rows[0]) - 1)])


def check_bounds(bounds: Any) -> tuple[Any, Any]:
    """Refuse a `bounds=` argument that is not a pair, and give its lower and upper bound."""
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), with None for no bound, not {bounds!r:.60}")
    return bounds[0], bounds[1]


def solve_in_layout(
    images: Images, f: Any, g: Any, K: Any, start: Any, options: SolverOptions, is_weighted: bool = False
) -> Solution:
    """Minimise f(x) + g(Kx) on (B, C, …) tensors, and return the solution in the shape of the user's input image.

    The result, the warm start and the callback all use the user's shape. `is_weighted` is as in `Inverse`.
    """
    if isinstance(options.init, Solution):
        options = replace(options, init=_as_start(options.init, images, start, K, is_weighted))
    if (callback := options.callback) is not None:
        options = replace(options, callback=lambda solution: callback(as_result(solution, images)))
    return as_result(solve_with(f, g, K, start, options), images)


def as_result(solution: Solution, images: Images) -> Solution:
    """Convert a solution's image from the solver's (B, C, …) layout to the shape and dtype of the user's input.

    The uncropped x and TGV's vector field go into `uncropped` and `auxiliary`.
    """
    x, auxiliary = solution.x if isinstance(solution.x, tuple) else (solution.x, None)
    return replace(solution, x=images.restore(x), auxiliary=auxiliary, uncropped=x if images.margins else None)


def _as_start(init: Solution, images: Images, start: Any, K: Any, is_weighted: bool) -> Solution:
    """Convert an earlier solution from the user's shape to the solver's (B, C, …) layout, for a warm start.

    The library chooses the border and the weights of the data term, and so the shapes of the other variables. Where
    those choices may differ, a variable of another shape starts at zero.
    """
    if not isinstance(init.x, Tensor) or tuple(init.x.shape) != images.shape:
        raise ValueError(f"init.x has shape {tree.shapes(init.x)}, but this problem's x has {images.shape}")
    x = images.extend(images.stack(init.x.detach()))
    if images.margins and init.uncropped is not None and init.uncropped.shape == x.shape:
        x = init.uncropped.detach().clone()
        x[images.inside(x)] = images.stack(init.x.detach())
    weighted = is_weighted or (init.noise_model is not None and not init.noise_model.is_white.all())
    if weighted or init.y is None or (init.uncropped is None) == bool(images.margins):
        zeros = tree.zeros_like(start) if K is None else make_range_zeros(K, start)
        if init.y is None or tree.shapes(init.y) != tree.shapes(zeros):
            field = _fit_shapes(init.auxiliary, start[1]) if isinstance(start, tuple) else None
            init = replace(init, y=_fit_shapes(init.y, zeros), auxiliary=field, lifted_dual=None)
    return replace(init, x=(x, init.auxiliary) if isinstance(start, tuple) and init.auxiliary is not None else x)


def _fit_shapes(known: Any, zeros: Any) -> Any:
    """Replace each tensor of `zeros` by its counterpart in `known`, if there is one of that shape."""
    parts = iter(() if known is None else tree.leaves(known))
    return tree.apply(lambda zero: own if (own := next(parts, zero)).shape == zero.shape else zero, zeros)
