"""Fitting a blur kernel to one grey picture at one scale, first by its strong edges and then by its likelihood.

Pictures are float32 on the CPU, and scaled to a contrast of 1. The constants were chosen on simulated shakes.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional

from torchpdhg.kernels.conjugate import solve_cg
from torchpdhg.operators.fourier import find_fast_length

# Each fit takes so many rounds, and carries on this share of the kernel's last move.
EDGE_ROUNDS, LIKELIHOOD_ROUNDS, MOMENTUM = 10, 40, 0.7
# The misfit that a cartoon may leave, in the first round and in the last.
FIRST_MISFIT, LAST_MISFIT = 0.06, 0.03
# A penalty on the kernel's power at the frequencies that it all but removes, of which the cartoon knows least.
NOTCH, NOTCH_WIDTH = 10.0, 0.03
# The cartoon's splitting multiplies its penalty by the first, until it reaches the second.
GROWTH, STIFFEST = 2.5, 30.0
# What a blur that is the same everywhere leaves unexplained, and the least spread of a difference between pixels.
LEAST_MISFIT, LEAST_SPREAD = 0.007, 0.007
# The share of each neighbour in the local covariance of the differences, and how far that follows their direction.
NEIGHBOUR, ANISOTROPY = 0.2, 0.8
# The prior is loosened by this factor, since a few steps of conjugate gradients understate the posterior's spread.
LOOSENESS = 0.8
WARM_ROUNDS, IMAGE_STEPS, KERNEL_STEPS = 5, 6, 25


class Frame:
    """A blurred picture inside a larger periodic grid, whose border is unknown, as are the picture's clipped pixels.

    Args:
        planes: The (H, W) picture, and the share of each pixel that is at the brightest value and may stand for more.
        window: The kernel's shape.
    """

    def __init__(self, planes: Tensor, window: Sequence[int]) -> None:
        y, clipped = planes[0] - planes[0].mean(), planes[1].clamp(0, 1)
        self.shape = [find_fast_length(n + size - 1) for n, size in zip(y.shape, window, strict=True)]
        (rows, columns), self.count = window, y.numel()
        pads = [columns - 1, self.shape[1] - y.shape[1] - columns + 1, rows - 1, self.shape[0] - y.shape[0] - rows + 1]
        self.y = functional.pad(y[None], pads, mode="replicate")[0]
        self.seen, self.clipped = functional.pad(torch.ones_like(y), pads), functional.pad(clipped, pads)
        self.start = self.y.roll((-(rows // 2), -(columns // 2)), (0, 1))
        down, across = (2 - 2 * (torch.arange(n, device="cpu").to(y) * (2 * math.pi / n)).cos() for n in self.shape)
        self.laplacian = down[:, None] + across[: self.shape[1] // 2 + 1]
        self._seen_steps = [self.seen * self.seen.roll(-1, axis) for axis in (0, 1)]

    def filter(self, x: Tensor, transfer: Tensor) -> Tensor:
        return irfft2(rfft2(x) * transfer, self.shape)

    def compute_residual(self, blurred: Tensor) -> Tensor:
        """Compute what the picture has beyond a prediction, wherever it is seen."""
        residual = (self.y - blurred) * self.seen
        return residual - self.clipped * residual.clamp_max(0)

    def update_kernel(
        self, kernel: Tensor, spectra: Tensor, residuals: Tensor, penalty: Tensor | None = None
    ) -> Tensor:
        """Fit the kernel to the differences of (N, H, W) sharp images, given as their spectra and their residuals.

        The fit is by least squares on the simplex, with a `penalty` on the kernel's power at each frequency.
        """
        steps = [seen * step for seen, step in zip(self._seen_steps, _differentiate(residuals), strict=True)]
        descent = (spectra.conj() * rfft2(_gather(*steps))).sum(0)
        power = _square(spectra).sum(0) * self.laplacian
        if penalty is not None:
            descent, power = descent - penalty * rfft2(kernel, self.shape), power + penalty
        # The Hessian needs only the correlations within the kernel's reach, so the steps run on a small grid.
        rows, columns = kernel.shape
        grid = [find_fast_length(2 * size - 1) for size in kernel.shape]
        near = irfft2(power, self.shape).roll((rows - 1, columns - 1), (0, 1))[: 2 * rows - 1, : 2 * columns - 1]
        near = functional.pad(near, [0, grid[1] - near.shape[1], 0, grid[0] - near.shape[0]])
        hessian = rfft2(near.roll((1 - rows, 1 - columns), (0, 1))).real
        largest = hessian.max().clamp_min(1e-12)
        hessian, descent = hessian / largest, irfft2(descent, self.shape)[:rows, :columns] / largest
        ahead = last = kernel
        for step in range(KERNEL_STEPS):
            new = _project(ahead + descent - irfft2(hessian * rfft2(ahead - kernel, grid), grid)[:rows, :columns])
            ahead, last = new + step / (step + 3) * (new - last), new
        return last


def fit_to_edges(frame: Frame, kernel: Tensor, noise: float, coarseness: float, ridge: float) -> Tensor:
    """Improve a kernel by turns with a cartoon of the sharp picture, which has few edges (Xu, Zheng and Jia 2013).

    It finds the rough shape from afar, but leaves it too broad. `coarseness` multiplies the misfit that is allowed,
    and `ridge` is a penalty on the kernel's power, which keeps it from shrinking to a point.
    """
    x, last = frame.start, kernel
    for misfit in np.geomspace(FIRST_MISFIT, LAST_MISFIT, EDGE_ROUNDS).tolist():
        variance, transfer = (coarseness * misfit) ** 2 + noise**2, rfft2(kernel, frame.shape)
        passed, spectrum, stiffness = _square(transfer), rfft2(x), min(8 * variance, STIFFEST / 2)
        while stiffness < STIFFEST:
            blurred = irfft2(spectrum * transfer, frame.shape)
            data = transfer.conj() * rfft2(blurred + frame.compute_residual(blurred))
            down, across = _differentiate(x)
            kept = (down * down + across * across > 4 * variance / stiffness).to(x)
            spectrum = data + stiffness * rfft2(_gather(kept * down, kept * across))
            spectrum = spectrum * (passed + stiffness * frame.laplacian).reciprocal()
            x, stiffness = irfft2(spectrum, frame.shape), GROWTH * stiffness
        residual, notch = (
            frame.compute_residual(irfft2(spectrum * transfer, frame.shape)),
            NOTCH_WIDTH * frame.laplacian,
        )
        penalty = frame.count * variance * (ridge + NOTCH * notch / (passed + notch))
        new = frame.update_kernel(kernel, spectrum[None], residual[None], penalty)
        kernel, last = _project(new + MOMENTUM * (new - last)), new
    return last


def fit_to_likelihood(frame: Frame, kernel: Tensor, noise: float) -> Tensor:
    """Improve a kernel by expectation-maximisation, with the sharp picture integrated out (Levin et al. 2011).

    The picture's differences are Gaussian, with a covariance that is fitted round each pixel. One sample of the
    posterior's deviation from its mean stands for its covariance, and is solved for beside the mean.
    """
    variance, last = LEAST_MISFIT**2 + noise**2, kernel
    generator = torch.Generator().manual_seed(0)
    draws = variance**0.5 * torch.randn(3, *frame.shape, generator=generator, dtype=kernel.dtype, device="cpu")
    x = torch.stack([frame.start, torch.zeros_like(frame.start)])
    spread = _pool(torch.stack(_differentiate(frame.start)).square().sum(0)) + (10 * LEAST_SPREAD) ** 2
    covariance = spread, spread, torch.zeros_like(spread)
    for turn in range(WARM_ROUNDS + LIKELIHOOD_ROUNDS):
        transfer = rfft2(kernel, frame.shape)
        x = _update_images(frame, x, transfer, covariance, variance, draws)
        down, across = _differentiate(x)
        a, b, c = (_pool((u * v).sum(0)) for u, v in [(down, down), (across, across), (down, across)])
        even = (a + b) * ((1 - ANISOTROPY) / 2) + LEAST_SPREAD**2
        covariance = ANISOTROPY * a + even, ANISOTROPY * b + even, ANISOTROPY * c
        if turn >= WARM_ROUNDS:
            spectra = rfft2(x)
            mean, deviation = irfft2(spectra * transfer, frame.shape)
            new = frame.update_kernel(kernel, spectra, torch.stack([frame.compute_residual(mean), -deviation]))
            kernel, last = _project(new + MOMENTUM * (new - last)), new
    return last


def _update_images(
    frame: Frame, x: Tensor, transfer: Tensor, covariance: Sequence[Tensor], variance: float, draws: Tensor
) -> Tensor:
    """Move x towards the posterior's mean and a deviation from it, which solves the same system for random data."""
    a, b, c = covariance
    scale = LOOSENESS * variance / (a * b - c * c)
    a, b, c, back = b * scale, a * scale, -c * scale, transfer.conj().resolve_conj()

    def penalise(u: Tensor) -> Tensor:
        down, across = _differentiate(u)
        return _gather((a * down).addcmul_(c, across), (b * across).addcmul_(c, down))

    mean, deviation = frame.filter(x, transfer)
    residual = frame.filter(torch.stack([frame.compute_residual(mean), frame.seen * (draws[2] - deviation)]), back)
    residual, root = residual - penalise(x), a.sqrt()
    residual[1] += _gather(root * draws[0], c / root * draws[0] + (b - c * c / a).relu().sqrt() * draws[1])
    inverse = (_square(transfer) + a[::3, ::3].log().mean().exp() * frame.laplacian).reciprocal()

    def apply(u: Tensor) -> Tensor:
        return frame.filter(frame.filter(u, transfer).mul_(frame.seen), back).add_(penalise(u))

    return x + solve_cg(apply, residual, None, IMAGE_STEPS, preconditioner=lambda u: frame.filter(u, inverse))


def _differentiate(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.roll(-1, -2).sub_(x), x.roll(-1, -1).sub_(x)


def _gather(down: Tensor, across: Tensor) -> Tensor:
    """Apply the adjoint of `_differentiate`."""
    return down.roll(1, -2).sub_(down).add_(across.roll(1, -1)).sub_(across)


def _pool(x: Tensor) -> Tensor:
    for axis in (-2, -1):
        x = torch.lerp(x, (x.roll(1, axis) + x.roll(-1, axis)) / 2, 2 * NEIGHBOUR)
    return x


def _square(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square()


def _project(kernel: Tensor) -> Tensor:
    """Find the nearest kernel that is non-negative and sums to 1."""
    ordered = np.sort(kernel.numpy(), None)[::-1]
    return (kernel - float(((ordered.cumsum() - 1) / np.arange(1, ordered.size + 1)).max())).relu()
