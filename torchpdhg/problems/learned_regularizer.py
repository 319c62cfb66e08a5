"""A regularizer of learned filters, whose weights a network reads from the previous solution."""

import math
import os
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchpdhg.core import fft, tree
from torchpdhg.core.checks import as_data, require_finite, widen
from torchpdhg.core.devices import has_float64, use_full_precision
from torchpdhg.core.layout import mix_colours
from torchpdhg.core.linalg import Map
from torchpdhg.core.module import Module
from torchpdhg.core.placement import place_arguments
from torchpdhg.core.scalars import require_count
from torchpdhg.estimation import Measured, WienerFit, check_noise, estimate_level, fit_wiener
from torchpdhg.functions import Function
from torchpdhg.functions.base import Traits
from torchpdhg.kernels.codegen import fuse
from torchpdhg.kernels.conjugate import solve_cg, solve_positive
from torchpdhg.kernels.weighted_filters import add_weighted_normal, has_weighted_kernel
from torchpdhg.model_files import load
from torchpdhg.operators import Gradient, Identity
from torchpdhg.operators.convolution import WeightedFilters, as_planes, make_cosine_filters
from torchpdhg.operators.custom import as_operator
from torchpdhg.operators.probing import choose_map
from torchpdhg.operators.simplify import is_identity
from torchpdhg.problems.weight_network import WeightNetwork
from torchpdhg.solvers.analysis.repair import MOST_NULL_STEPS
from torchpdhg.solvers.methods.conjugate import Quadratic

# The range of a weight. It bounds each round's condition number, and keeps its gap finite.
LEAST_WEIGHT, MOST_WEIGHT = 1e-3, 64.0
# Where the network is told the point spread function of the first estimate.
LAGS = [(i, j) for i in range(3) for j in range(-2, 3) if (i, j) > (0, 0)]
# In training, each solve shrinks its residual by this factor, and a model with no memory has only its last
# rounds differentiated.
TRAINING_STEPS, TRAINING_TOL, RECORDED_ROUNDS = 30, 0.04, 2
# An objective counts as zero if the residual is within this many rounding errors of y.
ROUNDING = 8


def is_colour(x: Tensor) -> bool:
    """Tell whether x is a batch of real images with three channels, which are taken for red, green and blue."""
    return x.ndim == 4 and x.shape[1] == 3 and not x.is_complex()


def decorrelate(x: Tensor, inverse: bool = False) -> Tensor:
    """Convert an RGB batch to luminance and two chrominance channels, or back. Any other image stays as it is."""
    return mix_colours(x, inverse) if is_colour(x) else x


def _average_planes(x: Tensor) -> Tensor:
    return x.mean((-2, -1), keepdim=True)


def _add_signed(x: Tensor, base: Tensor | None, sign: int) -> Tensor:
    return x if base is None else torch.add(x, base, alpha=sign)


def _add_normal(x: Tensor, filters: Tensor, weights: Tensor, base: Tensor | None, sign: int) -> Tensor:
    """Compute the gradient of ½ Σ weights·|filters ⋆ x|² plus sign·base, in torch or in the CPU's kernel."""
    # The filters ignore a constant, but their rounding would not.
    return _apply_normal(x - _average_planes(x), filters, weights, base, sign)


def _apply_normal(centred: Tensor, filters: Tensor, weights: Tensor, base: Tensor | None, sign: int) -> Tensor:
    return _add_signed(WeightedFilters(filters, weights).normal(centred), base, sign)


class FilterSpectra:
    """The power spectra of a bank of filters on an image's grid, kept as small factors that serve every round."""

    def __init__(self, filters: Tensor, shape: Sequence[int]) -> None:
        side = 2 * filters.shape[-1] - 1
        self.power = fft.fftn(filters.detach(), s=(side, side), dim=(1, 2)).abs().square()
        lags = torch.fft.fftfreq(side, 1 / side, device=filters.device, dtype=filters.dtype)
        places = -2j * torch.pi * torch.arange(max(shape), device=lags.device)[:, None] * lags
        self.waves = {length: torch.exp(places[:length] / length) for length in set(shape)}

    def average(self, weights: Tensor) -> Tensor:
        """Compute the eigenvalues of a circulant approximation of Wᵀ(weights·W) that uses each filter's mean weight."""
        stencil = fft.ifftn(torch.einsum("...f,fhw->...hw", weights.mean((-2, -1)), self.power), dim=(-2, -1))
        return (self.waves[weights.shape[-2]] @ stencil @ self.waves[weights.shape[-1]].T).real.relu()


class Penalty(Function):
    """The quadratic regularizer ½‖Kx‖² of one reweighting step, where K is a filter bank with per-pixel weights.

    RGB images are first converted to luminance and chrominance. K's filters have zero mean, and the first two are the
    vertical and horizontal differences. Only the preconditioner needs their `spectra`.
    """

    traits = Traits(nonnegative=True, curved=True)

    def __init__(self, K: WeightedFilters, spectra: FilterSpectra | None = None) -> None:
        super().__init__()
        self.K, self.spectra = K, spectra

    def forward(self, x: Tensor) -> Tensor:
        return tree.dot(x - _average_planes(x), self.gradient(x)) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self.add_gradient(x, None)

    def add_gradient(self, x: Tensor, base: Tensor | None, sign: int = 1) -> Tensor:
        """Compute the penalty's gradient at x plus sign·base."""
        if not is_colour(x):
            return add_weighted_normal(_add_normal, x, self.K.filters, self.K.weights, base, sign)
        planes = decorrelate(x - _average_planes(x))
        normal = add_weighted_normal(_apply_normal, planes, self.K.filters, self.K.weights, None, 1)
        return _add_signed(decorrelate(normal, inverse=True), base, sign)

    def lipschitz(self, like: Tensor) -> Tensor:
        return self._norm**2

    @cached_property
    def _norm(self) -> Tensor:
        return self.K.norm(self.K.weights.detach()[..., 0, :, :])

    def make_preconditioner(self, data: Measured) -> Map:
        """Build an approximate inverse of AᴴA plus this penalty's Hessian."""
        near, spectra = data.approximation, cast(FilterSpectra, self.spectra)
        parts = partial(spectra.average, self.K.weights), self.K.compute_normal_diagonal
        if not is_colour(data.like):
            return near.invert_with(*parts)

        def invert_in_colours() -> Map:
            return near.invert_with(*(lambda part=part: part().mean(1, keepdim=True) for part in parts))

        def invert_by_plane() -> Map:
            inverse = near._replace(values=near.values.mean(1, keepdim=True)).invert_with(*parts)
            return lambda r: decorrelate(inverse(decorrelate(r)), inverse=True)

        local = near.diagonal if near.seen is None else near.diagonal | (near.seen == 0).flatten(1).any(1)
        return choose_map(local, invert_in_colours, invert_by_plane)

    def bound_conjugate(self, r: Tensor) -> Tensor:
        """Compute an upper bound on this quadratic regularizer's convex conjugate at a zero-mean r.

        The bound uses a dual variable on the two finite-difference filters alone.
        """
        flow = Gradient().adjoint_pseudo_inverse(decorrelate(r)).movedim(1, -3)
        return _sum_energy(flow, self.K.weights[..., :2, :, :], self.K.filters[0].square().amax())


@fuse
def _sum_energy(flow: Tensor, weights: Tensor, gain: Tensor) -> Tensor:
    return tree.total(tree.real_product(flow, flow) / (weights * gain)) / 2


class Round(Quadratic):
    """The quadratic objective ½‖Ax − y‖² + penalty(x) of one reweighting step of a learned regularizer.

    It is taken over the x that `Approximation.project` leaves unchanged.
    """

    traits = Traits(nonnegative=True, curved=True)

    def __init__(self, data: Measured, penalty: Penalty) -> None:
        super().__init__()
        # A is held as a part, so that the solver tests its adjoint.
        self.data, self.A, self.penalty = data, data.A, penalty
        self._preconditioner, self._project = penalty.make_preconditioner(data), data.approximation.project
        self.has_tight_gap = is_identity(data.A)

    def forward(self, x: Tensor) -> Tensor:
        return self.evaluate_with_gradient(x)[0]

    def gradient(self, x: Tensor) -> Tensor:
        return self._project(self.penalty.add_gradient(x, self.data.back_project_residual(x), -1))

    def evaluate_with_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        error, slope = self.A(x) - self.data.y, self.penalty.gradient(x)
        value, gradient = _add_terms(x, _average_planes(x), slope, error, self.data.adjoint(error))
        return value, self._project(gradient)

    def apply_hessian(self, v: Tensor) -> Tensor:
        return self._project(self.penalty.add_gradient(v, self.data.normal(v)))

    def precondition(self, residual: Tensor) -> Tensor:
        return self._preconditioner(residual)

    def lipschitz(self, like: Tensor) -> Tensor:
        return self.A.norm(like) ** 2 + self.penalty.lipschitz(like)

    def bound_gap(self, x: Tensor, residual: Tensor) -> Tensor:
        """Compute the duality gap at x from the `residual` of the normal equations.

        The residual's mean in each plane goes into the data term's dual variable, and the rest into the regularizer's.
        """
        if self.has_tight_gap:
            return tree.dot(residual, residual) / 2
        if not has_float64(x):
            return tree.fill(x, math.inf)
        wanted = _average_planes(residual)

        def normal(constant: Tensor) -> Tensor:
            return self.data.normal(constant.expand_as(x).contiguous())

        steps = min(wanted[0].numel(), MOST_NULL_STEPS)
        level = solve_cg(lambda v: _average_planes(normal(v)), wanted, None, steps, 1e-6).expand_as(x)
        left = residual - (taken := normal(level))
        centred, slack = _split_residual(x, left, _average_planes(left), level, taken)
        return slack[0] + self.penalty.bound_conjugate(centred) + slack[1]

    def is_rounding(self, value: Tensor) -> Tensor:
        return _is_negligible(self.data.y, value)


@fuse
def _add_terms(x: Tensor, level: Tensor, slope: Tensor, error: Tensor, data_slope: Tensor) -> Any:
    """Add the penalty and the data term, and their gradients."""
    return (tree.dot(error, error) + tree.dot(x - level, slope)) / 2, slope + data_slope


@fuse
def _split_residual(x: Tensor, left: Tensor, mean: Tensor, level: Tensor, taken: Tensor) -> Any:
    """Give what is `left` of a residual without its mean, and the gap's parts for the data term and for that mean."""
    return left - mean, (tree.dot(level, taken) / 2, tree.norm(mean.expand_as(x)) * tree.norm(x))


@fuse
def _is_negligible(y: Tensor, value: Tensor) -> Tensor:
    return value <= (ROUNDING * tree.eps(y) * tree.norm(y)) ** 2


# From a round's penalty, its start and the number of rounds after it, to its solution and the penalty's gradient there.
Minimise = Callable[[Penalty, Tensor, int], tuple[Tensor, Tensor]]


class LearnedRegularizer(Module):
    """The regularizer ½ Σ m·|Wx|², with learned filters W and a weight m for each filter and pixel.

    A network reads m from the previous solution, so each round is a convex problem (Pourya et al. 2025). Pass the model
    as `regularizer=` to solve those to a tolerance. Calling it is for training: it solves them only roughly.

    Args:
        filters: How many there are. The first two are fixed, as the differences down and across.
        size: Their side, which is odd.
        width: The channels of the network.
        rounds: How many convex problems are solved.
        memory: Whether the network hands its features from one round to the next, as the shipped one does. It then sees
            further too, and is trained for exactly `rounds`. Without, training draws from 2 to one more than that.

    >>> model = LearnedRegularizer(filters=6, size=3, width=6)
    >>> model(torch.rand(2, 1, 16, 16), noise=0.1).shape, model.filter_bank().shape
    (torch.Size([2, 1, 16, 16]), torch.Size([6, 3, 3]))
    """

    fine_tuning_config = "learned-finetune"
    # Whether this is the one frozen model that the name "learned" stands for, which each device has a copy of.
    _is_shared = False

    def __init__(
        self, filters: int = 25, size: int = 5, width: int = 48, rounds: int = 4, memory: bool = False
    ) -> None:
        super().__init__()
        require_count(filters, "filters", 3)
        require_count(size, "size", 3)
        require_count(width, "width")
        require_count(rounds, "rounds")
        if size % 2 == 0:
            raise ValueError(f"size must be odd, not {size}")
        self.filters, self.size, self.width, self.rounds, self.memory = filters, size, width, rounds, memory
        self.taps = nn.Parameter(make_cosine_filters(filters - 2, size, 1)[:, 0])
        self.network = WeightNetwork(filters, width, len(LAGS) + 2, memory)

    def filter_bank(self) -> Tensor:
        """Return the regularizer's zero-mean convolution filters as (filters, size, size), with a total energy of 1."""
        middle, differences = self.size // 2, self.taps.new_zeros((2, self.size, self.size))
        differences[:, middle, middle].fill_(-1)
        differences[0, middle + 1, middle].fill_(1)
        differences[1, middle, middle + 1].fill_(1)
        taps = torch.cat([differences, self.taps - self.taps.mean((1, 2), keepdim=True)])
        return taps / (torch.linalg.vector_norm(taps, dim=(1, 2), keepdim=True) * self.filters**0.5)

    @place_arguments
    def forward(self, y: Any, operator: Any = None, noise: Any = None, *, iterates: bool = False) -> Tensor:
        """Reconstruct (B, C, H, W) images from noisy measurements y; `noise` is their standard deviation, or None.

        With `iterates`, the result is the solution of each round, along a new first axis.
        """
        y, A = widen(as_data(y, "y")), Identity() if operator is None else as_operator(operator, name="operator")
        require_finite(y, "y")
        if (like := A.adjoint(y)).ndim < 4:
            raise ValueError(f"the images have shape {tuple(like.shape)}, but the model takes (B, C, H, W)")
        rounds: list[Tensor] = []

        def minimise(penalty: Penalty, x: Tensor, later: int) -> tuple[Tensor, Tensor]:
            problem = Round(data, penalty)
            limits = problem.precondition, TRAINING_STEPS, TRAINING_TOL
            x = solve_positive(lambda v: -problem.gradient(v), problem.apply_hessian, x, *limits)
            rounds.append(x)
            return x, data.back_project_residual(x)

        # bfloat16 speeds up the network in training. The solves cannot bear it, nor the energies float16's range.
        kind, single = y.device.type, y.dtype.to_real() == torch.float32
        mixed = self.training and single and torch.is_autocast_enabled(kind)
        narrow = torch.bfloat16 if mixed and torch.get_autocast_dtype(kind) == torch.bfloat16 else None
        with use_full_precision(y):
            data = Measured(A.specialised_for(like), y, like.detach(), 2)
            with torch.no_grad():
                level = estimate_level(data) if noise is None else check_noise(noise, y)
                fit = fit_wiener(data, level, TRAINING_STEPS, TRAINING_TOL)
            count = int(torch.randint(2, self.rounds + 2, ())) if self.training and not self.memory else self.rounds
            x = self._run_rounds(fit, minimise, count, count if self.memory else RECORDED_ROUNDS, narrow=narrow)
        return torch.stack(rounds) if iterates else x

    def _run_rounds(
        self,
        fit: WienerFit,
        minimise: Minimise,
        rounds: int,
        recorded: int,
        factor: Any = 1.0,
        counts: Any = None,
        narrow: torch.dtype | None = None,
    ) -> Tensor:
        """Solve the learned regularizer's convex subproblems in turn, each with weights predicted from the last
        solution.

        The first weights come from the Wiener estimate `fit`, and the last solution is returned.

        Only the last `recorded` rounds are differentiated. `factor` multiplies the weights, and `counts` is the
        `CountScale` or `GrowthScale` of noise that grows with brightness.
        """
        require_count(rounds, "rounds")
        x = fit.x
        model = _load_shipped(x.device) if self._is_shared else self
        filters, predict = model.filter_bank().to(x.device, tree.real_dtype(x)), model._make_predictor(fit, narrow)
        spectra = FilterSpectra(filters, x.shape[-2:])
        gradient = tree.scale(Gradient().normal(x), (fit.noise / fit.detail) ** 2)
        gradient = gradient if counts is None else gradient / counts.compute_variance(x)
        for later in reversed(range(rounds)):
            with torch.set_grad_enabled(torch.is_grad_enabled() and later < recorded):
                if counts is None:
                    weights = predict(x, gradient, factor)
                else:
                    variance = counts.compute_variance(x)
                    local = (variance.mean(1, keepdim=True) if is_colour(x) else variance).unsqueeze(-3)
                    weights = predict(counts.stabilise(x), gradient * variance.sqrt(), factor / local)
                x, gradient = minimise(Penalty(WeightedFilters(filters.to(weights), weights), spectra), x, later)
        return x

    def _has_kernel(self, x: Tensor) -> bool:
        """Whether a Triton program runs the filters on images like x."""
        return has_weighted_kernel(_add_normal, x, self.filters, self.size)

    def _make_predictor(self, fit: WienerFit, narrow: torch.dtype | None) -> Callable[[Tensor, Tensor, Any], Tensor]:
        """Make the function that predicts the weight of each filter and pixel, as (B, …, filters, H, W).

        It takes x, the regularizer's gradient there, and a factor for the weights.
        """
        *_, height, width = shape = fit.x.shape
        lags = 10 * torch.stack([fit.blur[:, i % height, j % width] for i, j in LAGS], 1)
        conditions = torch.cat([lags, 4 * fit.sharpness[:, None], (fit.level / fit.detail).log()[:, None]], 1)
        conditions = conditions.repeat_interleave(math.prod(shape[1:-2]), 0).to(tree.real_dtype(fit.x))
        scale, level = (tree.spread(each, fit.x) for each in ((fit.noise / fit.level) ** 2, fit.level))
        state = None

        def predict(x: Tensor, gradient: Tensor, factor: Any) -> Tensor:
            nonlocal state
            # For a blank sample, the product of the two divisors would underflow.
            pair = (x - _average_planes(x)) / level, gradient / scale / level
            images = torch.stack([as_planes(decorrelate(each)) for each in pair], 2)
            logits, state = self.network(images, conditions, state, narrow)
            shares = logits.contiguous().sigmoid_().reshape(*shape[:-2], -1, height, width)
            return torch.addcmul(*_scale_limits(scale[..., None], factor), shares)

        return predict


@fuse
def _scale_limits(scale: Tensor, factor: Any) -> tuple[Tensor, Tensor]:
    return LEAST_WEIGHT * (unit := scale * factor), MOST_WEIGHT * unit


def load_regularizer(given: str | os.PathLike[str]) -> LearnedRegularizer:
    """Load a `LearnedRegularizer` by its pretrained name or from a model file, with its parameters frozen."""
    model = _load_shipped(torch.device("cpu")) if given == "learned" else load(given).requires_grad_(False)
    if not isinstance(model, LearnedRegularizer):
        raise ValueError(
            f"{given} is a {type(model).__name__}, not a LearnedRegularizer; a denoiser goes in PlugAndPlay(denoiser)"
        )
    return model


@cache
def _load_shipped(device: torch.device) -> Any:
    # Weights that were made in inference mode could never join a graph later.
    with torch.inference_mode(False):
        model: Any = load("learned").requires_grad_(False).to(device)
    model._is_shared = True
    return model
