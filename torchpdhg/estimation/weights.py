"""The weight that suits the data, for any operator, regularizer and fidelity."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.linalg import quantise
from torchpdhg.estimation.noise_level import check_noise, estimate_noise, steadied
from torchpdhg.estimation.wiener import Measured, WienerFit, denoising_fit, fit_wiener
from torchpdhg.functions import Function
from torchpdhg.operators import Gradient
from torchpdhg.operators.gradient import as_spacing
from torchpdhg.operators.simplify import is_identity
from torchpdhg.problems.priors import REGULARIZERS, Settings, build_prior
from torchpdhg.problems.regularized import Inverse
from torchpdhg.solvers.solution import ConvergenceWarning

# The factor of `_tv_weight`. It and the rule's form were fitted to the best weights of 363 problems, on training
# photographs, drawings and scans.
MULTIPLE = 4.7
# Noise in a norm that channels share grows as the root of their number, but so do edges that they have in common.
CHANNEL_POWER = 0.35
# The rule needs only a rough fit: the most steps of each linear solve, and by how much its residual must shrink.
FIT_LIMITS = 40, 0.07
# Beside an ℓ₁ fidelity the weight has no unit, and suits impulses whatever their size.
IMPULSE_WEIGHT = 0.6
# The search for another regularizer's weight moves by this factor, at most so often, with solves of this accuracy.
SEARCH_FACTOR, SEARCH_STEPS, SEARCH_OPTIONS = 2.0, 10, {"tol": 1e-3, "max_iter": 300}
PROBE_SHARE = 0.2
# The factor of `stack_weight`, from the best weights for simulated balls, shells, fibres, points and cells.
STACK_MULTIPLE = 0.65
# No measured kernel predicts a count to better than this share of it. The dark counts as this share of the usual one.
KERNEL_ERROR, DARKEST = 0.01, 0.05


def noise_of(problem: Inverse, given: Any, data: Measured) -> Tensor:
    """The (B,) noise level: the caller's, that of a scanner's own rule, or an estimate."""
    if given is not None:
        return check_noise(given, problem.y)
    if problem.noise_rule is not None:
        return problem.noise_rule()
    if problem.fidelity != "kl":
        return estimate_noise(data)
    # The root of a count has the same noise at any brightness.
    counts = data.y if problem.background is None else problem.y
    roots = data.with_data(counts.detach().clamp_min(0).sqrt())
    return steadied(2 * estimate_noise(roots) * _mean_count(problem).detach().sqrt(), problem.y)


def _mean_count(problem: Inverse) -> Tensor:
    """The (B,) mean of the counts that are not zero, or 1 if all are."""
    return tree.ratio(tree.total(problem.y), tree.total(problem.y != 0), 1.0).clamp_min(1e-30)


def fidelity_factor(problem: Inverse, noise: Tensor) -> Tensor:
    """The (B,) curvature of the quadratic that pulls as the fidelity does on a residual of the noise level."""
    fidelity, y = problem.fidelity, problem.y
    if fidelity == "kl":
        return 1 / _mean_count(problem)
    if fidelity == "l1":
        return math.sqrt(2 / math.pi) / noise.clamp_min(1e-30)
    if not isinstance(fidelity, Function):
        return torch.ones_like(noise)
    residual = tree.scale(tree.random_like(y), noise * math.sqrt(2 - y.is_complex()))
    factor = tree.ratio((fidelity(1.1 * residual) - fidelity(0.9 * residual)) / 0.2, tree.dot(residual, residual), 1.0)
    if not ((factor > 0) & factor.isfinite()).all():
        raise ValueError(
            "this fidelity has no finite slope at residuals of the noise level, so no weight can be matched to it; "
            "give it a value, or pass a weight and a regularizer without a network"
        )
    return factor


def default_weight(problem: Inverse, noise: Tensor, data: Measured, settings: Settings) -> Tensor:
    """(B,), by a rule for a named regularizer and by a search for any other."""
    named = isinstance(settings.regularizer, str)
    if named and problem.weight_rule is not None:
        return problem.weight_rule(noise)
    data.require_values()
    with torch.no_grad():
        fit = denoising_fit(data.y, noise, data.ndim) if is_identity(data.A) else fit_wiener(data, noise, *FIT_LIMITS)
        weight = _tv_weight(fit, settings.ndim)
        if not named or (settings.ndim == 1 and problem.fidelity != "l1"):
            weight = _searched(problem, data, fit, weight, settings)
        elif problem.fidelity == "l1":
            weight = IMPULSE_WEIGHT * data.approximation.mean.sqrt() * _multiple(settings, data.like)
            return quantise(weight, 64)
        else:
            weight = weight * _multiple(settings, data.like)
    weight = steadied(weight, problem.y)
    return weight if problem.is_least_squares else weight * fidelity_factor(problem, steadied(fit.noise, problem.y))


def _usual_count(y: Tensor, background: Any) -> Tensor:
    """The (B,) mean of y, with each entry weighted by its light above the background."""
    y = y.detach()
    light = y if background is None else (y - background.detach()).relu()
    return tree.ratio(tree.dot(y, light), tree.total(light)).clamp_min(1e-30)


def compute_dark_shift(y: Tensor, background: Any) -> Tensor:
    """What the shifted Poisson model adds to both the counts and their background, shaped to broadcast against y.

    With no light at all, the likelihood's curvature has no bound. Meeting a tolerance there changes nothing visible.
    """
    floor = -tree.largest(-(y if background is None else torch.maximum(y, background)).detach())
    return tree.spread((quantise(DARKEST * _usual_count(y, background), 4) - floor).relu(), y)


def stack_weight(problem: Inverse, kernel: Tensor, settings: Settings, noise: Tensor) -> Tensor:
    """For counts behind a blur in 3-D: near the noise that the data's gradient has in one voxel, where the light is."""
    y, level = problem.y, _usual_count(problem.y, problem.background)
    error = (noise.detach() / (_mean_count(problem).detach() * level).sqrt()).clamp_min(KERNEL_ERROR)
    squares = kernel.detach().square().sum((-3, -2, -1), keepdim=True).expand(*y.shape[:2], 1, 1, 1)
    return quantise(STACK_MULTIPLE * error * (tree.total(squares) / y.shape[1]).sqrt() * _multiple(settings, y), 64)


def _tv_weight(fit: WienerFit, ndim: int) -> Tensor:
    """noise²/level, times the square of the share of pixels at which the fit is flat beside its own noise."""
    slopes = tree.divide(Gradient(ndim)(fit.x), (fit.level * fit.freedom).clamp_min(1e-30))
    flat = 1 / (1 + tree.real_product(slopes, slopes).sum(1).sqrt())
    return MULTIPLE * tree.ratio(fit.noise**2, fit.level) * (tree.total(flat) / flat[0].numel()) ** 2


def _multiple(settings: Settings, like: Tensor) -> float:
    """From TV on one channel to the named regularizer on all."""
    entry, channels = REGULARIZERS[settings.regularizer], math.prod(like.shape[1 : -settings.ndim])
    # Differences are divided by the spacing, which the weight makes up for along the finest axis.
    spacing = (
        min(as_spacing(settings.spacing, settings.ndim) or [1.0]) if entry.joins_channels or entry.first_order else 1
    )
    return entry.weight * spacing * channels ** (CHANNEL_POWER * entry.joins_channels)


def _searched(problem: Inverse, data: Measured, fit: WienerFit, tv_weight: Tensor, settings: Settings) -> Tensor:
    """The weight with the least unbiased estimate of ‖A(x − truth)‖², from one probe (Ramani, Blu and Unser 2008).

    From a weight that matches TV's, it walks downhill by a fixed factor, and ends with a parabola through three points.
    """
    images, probe = problem.images, data.simulated_noise(PROBE_SHARE * fit.noise)
    twins = [Inverse(data.A, y, images, "l2") for y in (data.y, data.y + probe)]
    last: list[Any] = [None, None]

    def risk(weight: Tensor) -> Tensor:
        prior, fits = build_prior(images, tree.spread(weight, images.data), settings), []
        for index, twin in enumerate(twins):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                last[index] = twin.solved(prior, settings, SEARCH_OPTIONS | {"init": last[0]})
            fits.append(data.A(twin.whole(last[index])))
        error = fits[0] - data.y
        return tree.dot(error, error) + 2 * tree.dot(probe, fits[1] - fits[0]) / PROBE_SHARE**2

    weight = tv_weight * _matching_factor(problem, fit.x, settings)
    risks = torch.stack([risk(weight * SEARCH_FACTOR**power) for power in (1, 0, -1)][::-1])
    for _ in range(SEARCH_STEPS):
        up, down = risks[2] < risks[1].minimum(risks[0]), risks[0] < risks[1].minimum(risks[2])
        if not (up | down).any():
            break
        move = SEARCH_FACTOR ** (up.to(weight) - down.to(weight))
        weight, new = weight * move, risk(weight * move**2)[None]
        risks = torch.where(up, torch.cat([risks[1:], new]), torch.where(down, torch.cat([new, risks[:2]]), risks))
    return weight * SEARCH_FACTOR ** tree.ratio(risks[0] - risks[2], 2 * (risks[0] + risks[2] - 2 * risks[1])).clamp(
        -1, 1
    )


def _matching_factor(problem: Inverse, x: Tensor, settings: Settings) -> Tensor:
    """TV(x) over the regularizer's growth with the scale of x; 1 where that is not known."""
    g, K, _ = build_prior(problem.images, 1.0, settings)
    if K.traits.gradient_order == 2:
        return tree.fill(x, 1.0)
    variation = tree.total(torch.linalg.vector_norm(Gradient(settings.ndim)(x), dim=1))
    factor = variation / ((g(K(1.1 * x)) - g(K(0.9 * x))) / 0.2)
    return torch.where((factor > 0) & factor.isfinite(), factor, 1.0)
