"""Choosing a regularization weight from the data, by fitted rules or by minimising Stein's unbiased risk estimate."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.linalg import as_divisor, quantise
from torchpdhg.estimation.blocks import estimate_block_error
from torchpdhg.estimation.noise import compute_mean_count, measure_spread, round_to_spread
from torchpdhg.estimation.wiener import Measured, WienerFit, fit_wiener, fit_wiener_by_fft
from torchpdhg.operators import Gradient
from torchpdhg.operators.simplify import is_identity

# The factor of `compute_tv_weight`. It and the rule's form were fitted to the best weights of 363 problems, on training
# photographs, drawings and scans.
MULTIPLE = 4.7
# The rule needs only a rough fit: the most steps of each linear solve, and by how much its residual must shrink.
FIT_LIMITS = 40, 0.07
# A block of this side is blank if the squares of its steps are below this share of the noise's variance.
BLOCK, BLANK = 8, 0.003
# Beside an ℓ₁ fidelity the weight has no unit, and suits impulses whatever their size.
IMPULSE_WEIGHT = 0.6
# The search for a weight moves by this factor, at most so often. Its probe has this share of the noise's level.
SEARCH_FACTOR, SEARCH_STEPS, PROBE_SHARE = 2.0, 10, 0.2
# The factor of `compute_stack_weight`, from the best weights for simulated balls, shells, fibres, points and cells.
STACK_MULTIPLE = 0.65
# No measured kernel predicts a count to better than this share of it. The dark counts as this share of the usual one.
KERNEL_ERROR, DARKEST = 0.01, 0.05
# A kernel may misplace a picture by this many pixels, but is off by at most this share of its spread. Both were set on
# simulated shakes with estimated kernels. The second is below noise of 0.5% in any photograph.
KERNEL_SHIFT, KERNEL_SHARE = 0.1, 0.015
# That error is at most this many times the noise, since a picture with none is a simulation whose kernel may be exact.
MOST_RAISE = 3


def find_noisy_parts(data: Measured, noise: Tensor) -> Tensor | None:
    """Mark the entries of a real image y with 1, and those of its blank parts with 0; give None if it has none."""
    y = data.y.detach()
    if min(y.shape[-2:]) < 2 * BLOCK:
        return None
    steps = y.reshape(-1, *y.shape[-2:])[:, :: BLOCK // 2].diff().square()
    power = functional.avg_pool2d(steps, (2, BLOCK)).reshape(len(y), -1, steps.shape[1] // 2, steps.shape[2] // BLOCK)
    noisy = power > tree.spread(BLANK * noise**2, power)
    noisy = noisy | tree.spread(~noisy.flatten(1).any(1), noisy)
    if noisy.all() or not (is_identity(data.A) or data.find_measured().all()):
        return None
    return functional.interpolate(noisy.to(y), y.shape[-2:]).reshape(y.shape)


def fit_roughly(data: Measured, noise: Tensor, noisy: Tensor | None = None) -> WienerFit:
    """Compute a quick, approximate Wiener reconstruction, from which a default regularization weight is chosen."""
    if not is_identity(data.A):
        return fit_wiener(data, noise, *FIT_LIMITS)
    return fit_wiener_by_fft(data.y, noise, data.ndim, None if noisy is None else tree.total(noisy) / noisy[0].numel())


def compute_tv_weight(fit: WienerFit, ndim: int, noisy: Tensor | None = None) -> Tensor:
    """Compute each sample's default total variation weight for a least-squares data term, from a Wiener estimate.

    It is noise²/level, times the square of the share of pixels at which the estimate is flat beside its own noise.
    Each pixel counts as much as `noisy` says.
    """
    slopes = tree.divide(Gradient(ndim)(fit.x), as_divisor(fit.level * fit.freedom))
    flat = 1 / (1 + tree.real_product(slopes, slopes).sum(1).sqrt())
    share = tree.total(flat) / flat[0].numel() if noisy is None else tree.dot(flat, noisy) / tree.total(noisy)
    return MULTIPLE * tree.ratio(fit.noise**2, fit.level) * share**2


def allow_for_kernel_error(y: Tensor, kernel: Tensor, noise: Tensor) -> Tensor:
    """Raise the (B,) noise level of a clean blurred picture y to what a measured or estimated kernel cannot explain.

    A fit absorbs that misfit as ripples, so no residual shows it, but it calls for a weight as noise does.
    """
    steps = Gradient(2)(y.detach())
    slope = (tree.dot(steps, steps) / y[0].numel()).sqrt()
    misfit = torch.minimum(KERNEL_SHIFT * slope, KERNEL_SHARE * measure_spread(y)) * _measure_blur(y, kernel)
    return round_to_spread(misfit, y).clamp(noise, MOST_RAISE * noise)


def allow_for_blocks(y: Tensor, kernel: Tensor, noise: Tensor) -> Tensor:
    """Raise the (B,) noise level of a blurred picture y to the error of its JPEG blocks, if it has any.

    That counts as far as the kernel spreads a point, since in a sharp picture smoothing would do more harm.
    """
    return noise.maximum(round_to_spread(estimate_block_error(y) * _measure_blur(y, kernel), y))


def _measure_blur(y: Tensor, kernel: Tensor) -> Tensor:
    """Measure how far each sample's kernel spreads a point, from 0 for a point to nearly 1 for a wide blur."""
    light = kernel.detach().abs()
    kept = tree.ratio(light.square().sum((-2, -1), keepdim=True), light.sum((-2, -1), keepdim=True).square())
    kept = kept.expand(*y.shape[:-2], 1, 1)
    return 1 - tree.total(kept) / kept[0].numel()


def compute_impulse_weight(data: Measured, multiple: float) -> Tensor:
    """Compute each sample's default total variation weight for an ℓ₁ data term, times `multiple`.

    The weight is proportional to the root mean square gain of the forward operator.
    """
    return quantise(IMPULSE_WEIGHT * data.approximation.mean.sqrt() * multiple, 64)


def compute_stack_weight(
    y: Tensor, background: Tensor | None, kernel: Tensor, noise: Tensor, multiple: float
) -> Tensor:
    """Compute each sample's default total variation weight for Poisson deconvolution of a 3-D stack, times `multiple`.

    It is near the noise that the gradient of the likelihood has in one voxel, where the light is.
    """
    level = compute_mean_count(y).detach() * _measure_usual_count(y, background)
    error = (noise.detach() / level.sqrt()).clamp_min(KERNEL_ERROR)
    squares = kernel.detach().square().sum((-3, -2, -1), keepdim=True).expand(*y.shape[:2], 1, 1, 1)
    return quantise(STACK_MULTIPLE * error * (tree.total(squares) / y.shape[1]).sqrt() * multiple, 64)


def compute_dark_shift(y: Tensor, background: Tensor | None) -> Tensor:
    """Compute the offset to add to photon counts y and their background, so that the Poisson mean stays above 0.

    This is the shifted Poisson model. The offset broadcasts against y.

    With no light at all, the likelihood's curvature has no bound. Meeting a tolerance there changes nothing visible.
    """
    floor = -tree.largest(-(y if background is None else torch.maximum(y, background)).detach())
    return tree.spread((quantise(DARKEST * _measure_usual_count(y, background), 4) - floor).relu(), y)


def _measure_usual_count(y: Tensor, background: Tensor | None) -> Tensor:
    """Compute each sample's typical photon count, as a mean of y weighted by the signal above the background."""
    y = y.detach()
    light = y if background is None else (y - background.detach()).relu()
    return tree.ratio(tree.dot(y, light), tree.total(light)).clamp_min(1e-30)


def compare_with_tv(regularizer: Callable[[Tensor], Tensor], x: Tensor, ndim: int) -> Tensor:
    """Compute each sample's factor that makes a regularizer as strong as total variation at x.

    Strength is the derivative with respect to the scale of x. The factor is 1 where no positive, finite one exists.
    """
    variation = tree.total(torch.linalg.vector_norm(Gradient(ndim)(x), dim=1))
    factor = variation / ((regularizer(1.1 * x) - regularizer(0.9 * x)) / 0.2)
    return torch.where((factor > 0) & factor.isfinite(), factor, 1.0)


def minimise_risk(
    data: Measured, noise: Tensor, weight: Tensor, predict: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
) -> Tensor:
    """Find (B,) regularization weights that minimise Stein's unbiased estimate of ‖A(x − truth)‖² (Ramani et al. 2008).

    From `weight` it walks downhill by a fixed factor, and ends with a parabola through three points.
    `predict(weight, y, perturbed)` solves for both sets of measurements, and gives Ax for each.
    """
    probe = data.simulate_noise(PROBE_SHARE * noise)

    def estimate_risk(weight: Tensor) -> Tensor:
        fitted, perturbed = predict(weight, data.y, data.y + probe)
        error = fitted - data.y
        return tree.dot(error, error) + 2 * tree.dot(probe, perturbed - fitted) / PROBE_SHARE**2

    risks = torch.stack([estimate_risk(weight * SEARCH_FACTOR**power) for power in (1, 0, -1)][::-1])
    for _ in range(SEARCH_STEPS):
        up, down = risks[2] < risks[1].minimum(risks[0]), risks[0] < risks[1].minimum(risks[2])
        if not (up | down).any():
            break
        move = SEARCH_FACTOR ** (up.to(weight) - down.to(weight))
        weight, new = weight * move, estimate_risk(weight * move**2)[None]
        risks = torch.where(up, torch.cat([risks[1:], new]), torch.where(down, torch.cat([new, risks[:2]]), risks))
    vertex = tree.ratio(risks[0] - risks[2], 2 * (risks[0] + risks[2] - 2 * risks[1]))
    return weight * SEARCH_FACTOR ** vertex.clamp(-1, 1)
