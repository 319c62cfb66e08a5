"""A regularizer of learned filters, whose weights a network reads from the previous solution."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, require_count, require_finite, widen
from torchpdhg.core.devices import full_precision
from torchpdhg.core.linalg import solve_positive
from torchpdhg.core.module import Module
from torchpdhg.io.models import load
from torchpdhg.operators import Gradient, Identity
from torchpdhg.operators.filter_bank import cosine_filters
from torchpdhg.operators.foreign import as_operator
from torchpdhg.operators.weighted_filters import WeightedFilters, as_planes
from torchpdhg.priors.counts import counts_of
from torchpdhg.priors.noise_level import checked_noise, estimated_noise
from torchpdhg.priors.penalty import Penalty, Round, in_planes, is_colour
from torchpdhg.priors.weight_network import WeightNetwork
from torchpdhg.priors.wiener import Measured, WienerFit, wiener_fit

# The range of a weight. It bounds each round's condition number, and keeps its gap finite.
LEAST_WEIGHT, MOST_WEIGHT = 1e-3, 64.0
# Where the network is told the point spread function of the first estimate.
LAGS = [(i, j) for i in range(3) for j in range(-2, 3) if (i, j) > (0, 0)]
# In training, each solve shrinks its residual by this factor, and only the last rounds are differentiated.
TRAINING_STEPS, TRAINING_TOL, RECORDED_ROUNDS = 30, 0.04, 2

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
        rounds: How many convex problems are solved. Training draws from 2 to one more than this.

    >>> model = LearnedRegularizer(filters=6, size=3, width=6)
    >>> model(torch.rand(2, 1, 16, 16), noise=0.1).shape, model.filter_bank().shape
    (torch.Size([2, 1, 16, 16]), torch.Size([6, 3, 3]))
    """

    def __init__(self, filters: int = 25, size: int = 5, width: int = 48, rounds: int = 4) -> None:
        super().__init__()
        for name, value, least in [
            ("filters", filters, 3),
            ("size", size, 3),
            ("width", width, 1),
            ("rounds", rounds, 1),
        ]:
            require_count(value, name, least)
        if size % 2 == 0:
            raise ValueError(f"size must be odd, not {size}")
        self.filters, self.size, self.width, self.rounds = filters, size, width, rounds
        self.taps = nn.Parameter(cosine_filters(filters - 2, size, 1)[:, 0])
        self.network = WeightNetwork(filters, width, len(LAGS) + 2)

    def filter_bank(self) -> Tensor:
        """W, as (filters, size, size). Each has a mean of zero, and their squares sum to 1 in all."""
        middle, differences = self.size // 2, self.taps.new_zeros((2, self.size, self.size))
        differences[:, middle, middle], differences[0, middle + 1, middle], differences[1, middle, middle + 1] = (
            -1,
            1,
            1,
        )
        taps = torch.cat([differences, self.taps - self.taps.mean((1, 2), keepdim=True)])
        return taps / (torch.linalg.vector_norm(taps, dim=(1, 2), keepdim=True) * self.filters**0.5)

    def forward(self, y: Any, operator: Any = None, noise: Any = None, *, iterates: bool = False) -> Tensor:
        """(B, C, H, W) images from y = operator(x) + noise. The noise level is a number, (B,), or None.

        With `iterates`, the result is the solution of each round, along a new first axis.
        """
        y, A = widen(as_data(y, "y")), Identity() if operator is None else as_operator(operator, name="operator")
        require_finite(y, "y")
        if (like := A.adjoint(y)).ndim < 4:
            raise ValueError(f"the images have shape {tuple(like.shape)}, but the model takes (B, C, H, W)")

        rounds: list[Tensor] = []

        def minimise(penalty: Penalty, x: Tensor, later: int) -> tuple[Tensor, Tensor]:
            problem = Round(data, penalty)
            limits = problem.preconditioned, TRAINING_STEPS, TRAINING_TOL
            x = solve_positive(lambda v: -problem.gradient(v), problem.hessian, x, *limits)
            rounds.append(x)
            return x, data.descent(x)

        with full_precision(y):
            data = Measured(A.specialised_for(like), y, like.detach(), 2)
            with torch.no_grad():
                level = estimated_noise(data) if noise is None else checked_noise(noise, y)
                fit = wiener_fit(data, level, TRAINING_STEPS, TRAINING_TOL)
            count = int(torch.randint(2, self.rounds + 2, ())) if self.training else self.rounds
            x = self._minimised(fit, minimise, count, RECORDED_ROUNDS)
        return torch.stack(rounds) if iterates else x

    def _minimised(
        self, fit: WienerFit, minimise: Minimise, rounds: int, recorded: int, factor: Any = 1.0, photons: bool = False
    ) -> Tensor:
        """The last of the rounds that start from `fit`. `factor` multiplies their weights."""
        require_count(rounds, "rounds")
        x, counts = fit.x, counts_of(fit.x) if photons else None
        gradient = tree.scale(Gradient().normal(x), (fit.noise / fit.detail) ** 2)
        gradient = gradient if counts is None else gradient / counts.variance(x)
        for later in reversed(range(rounds)):
            with torch.set_grad_enabled(torch.is_grad_enabled() and later < recorded):
                if counts is None:
                    weights = self._weights(x, gradient, fit, factor)
                else:
                    variance = counts.variance(x)
                    local = (variance.mean(1, keepdim=True) if is_colour(x) else variance).unsqueeze(-3)
                    weights = self._weights(counts.stabilised(x), gradient * variance.sqrt(), fit, factor / local)
                x, gradient = minimise(Penalty(WeightedFilters(self.filter_bank().to(weights), weights)), x, later)
        return x

    def _weights(self, x: Tensor, gradient: Tensor, fit: WienerFit, factor: Any) -> Tensor:
        """m, as (B, …, filters, H, W), from a solution and its penalty's gradient. In denoising those two sum to y."""
        scale, lags = (
            (fit.noise / fit.level) ** 2,
            [10 * fit.blur[:, i % x.shape[-2], j % x.shape[-1]] for i, j in LAGS],
        )
        conditions = torch.stack([*lags, 4 * fit.sharpness, (fit.level / fit.detail).log()], 1)
        conditions = conditions.repeat_interleave(x[0, ..., 0, 0].numel(), 0).to(tree.real_dtype(x))
        # For a blank sample, the product of the two divisors would underflow.
        pair = tree.divide((x - x.mean((-2, -1), True), tree.divide(gradient, scale)), fit.level)
        logits = self.network(torch.stack([as_planes(in_planes(each)) for each in pair], 2), conditions)
        shares = logits.contiguous().sigmoid_().reshape(*x.shape[:-2], -1, *x.shape[-2:])
        unit = tree.spread(scale, shares) * factor
        return torch.addcmul(LEAST_WEIGHT * unit, MOST_WEIGHT * unit, shares)


def learned_model(given: str | os.PathLike[str]) -> LearnedRegularizer:
    """The model that `regularizer=` names."""
    model = _shipped() if given == "learned" else load(given).requires_grad_(False)
    if not isinstance(model, LearnedRegularizer):
        raise ValueError(
            f"{given} is a {type(model).__name__}, not a LearnedRegularizer; a denoiser goes in PlugAndPlay(denoiser)"
        )
    return model


@cache
def _shipped() -> nn.Module:
    # Weights that were made in inference mode could never join a graph later.
    with torch.inference_mode(False):
        return load("learned").requires_grad_(False)
