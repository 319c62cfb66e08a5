"""A linear estimate of x under a Gaussian prior on its gradient, which measures how hard an inverse problem is."""

import copy
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import fft, tree
from torchpdhg.core.constants import get_constant
from torchpdhg.core.devices import is_recorded, is_traced
from torchpdhg.core.linalg import Map, as_divisor, quantise, restrict
from torchpdhg.kernels.codegen import fuse
from torchpdhg.kernels.conjugate import solve_positive
from torchpdhg.operators import Gradient, LinearOperator
from torchpdhg.operators.gradient import compute_laplacian_spectrum
from torchpdhg.operators.probing import Approximation, NormalProbe
from torchpdhg.operators.simplify import compute_once_for, is_identity

# The penalty of each solve is at least this share of the mean eigenvalue of AᴴA. It comes down in stages, since
# conjugate gradients would not fill the null space of A from a cold start under a small one.
LEAST_PENALTIES = (0.3, 0.01, 1e-4)
# On the same scale, the penalty is at most this, at which the estimate is a constant.
MOST_PENALTY = 1e4
# The steps of MacKay's update on a spectrum, and about how many frequencies along each axis it reads in denoising.
SPECTRAL_STEPS, SPECTRAL_SIDE = 8, 128
NEWTON_STEPS = 5
# The noise is taken to be at least this many rounding errors of x.
ROUNDING = 4


@dataclass(frozen=True)
class Measured:
    """A linear inverse problem y = Ax + white noise, from which the noise level and the weight are estimated.

    `like` is a tensor with the shape and dtype of the batch x, whose last `ndim` axes are spatial.
    """

    A: LinearOperator
    y: Tensor
    like: Tensor
    ndim: int
    # Whether x is known to be zero wherever A does not see it, as outside a scan's coil maps.
    has_support: bool = False

    @cached_property
    def probe(self) -> NormalProbe:
        return NormalProbe(self.A.normal, self.like, self.ndim)

    @cached_property
    def approximation(self) -> Approximation:
        """A diagonal or circulant matrix that is near AᴴA, for preconditioning."""
        if is_identity(self.A):
            one = tree.fill(self.like, 1.0)
            return Approximation(torch.ones_like(self.like.real), one == 0, self.ndim, one)
        known = self.has_support
        return compute_once_for(self.A, self.like, lambda: self.probe.approximate(known), self.ndim, known)

    def require_values(self) -> None:
        """Raise an error if the measurements' values cannot be read, as while tracing or under `vmap`."""
        if is_traced(self.y):
            raise ValueError(
                "choosing a weight, and a prior with a network, depend on the data and cannot be traced or vmapped; "
                "pass a weight and a fixed regularizer, or call it outside"
            )

    def with_data(self, y: Tensor) -> "Measured":
        """Copy the problem with new measurements y, and keep the cached approximation of AᴴA."""
        other = copy.copy(self)
        vars(other)["y"] = y
        return other

    def find_measured(self) -> Tensor:
        """Return a boolean mask of the entries of y that the forward operator actually measures."""
        return compute_once_for(self.A, self.like, lambda: self.A(self.probe.noise) != 0, self.ndim)

    def normal(self, x: Tensor) -> Tensor:
        """Apply AᴴA, and keep the real part for a real x."""
        return restrict(self.A.normal(x), x)

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply Aᴴ, and keep the real part for a real x."""
        return restrict(self.A.adjoint(y), self.like)

    def back_project_residual(self, x: Tensor) -> Tensor:
        """Compute Aᴴ(y − Ax), the negative gradient of the squared error."""
        return self.adjoint(self.y - self.A(x))

    def prox(self, point: Tensor, rho: Tensor, steps: int, tol: float) -> Tensor:
        """Minimise ½‖Ax − y‖² + (ρ/2)‖x − point‖², for a (B,) ρ, by conjugate gradients."""
        factor = tree.spread(rho, point)
        return solve_positive(
            lambda v: self.back_project_residual(v) + factor * (point - v),
            lambda v: self.normal(v) + factor * v,
            self.approximation.project(point.detach()),
            self.approximation.invert_with(lambda: factor, lambda: factor),
            steps,
            tol,
        )

    def simulate_noise(self, level: Tensor) -> Tensor:
        """Draw seeded white noise of a (B,) level in the measured entries of y.

        For a real x, complex noise has that level in each of its real and imaginary parts.
        """
        # Each real part of `random_like` has a variance of ½.
        factor = 1 if self.like.is_complex() else 2**0.5
        return tree.scale(tree.random_like(self.y, 2) * self.find_measured(), level * factor)


class WienerFit(NamedTuple):
    """A Wiener estimate x, which minimises ‖Ax − y‖² + penalty·‖∇x‖², with its noise level and degrees of freedom.

    Attributes:
        noise: The (B,) level of the noise in each entry of y that counts, raised if it is too low to regularise.
        detail: The prior's standard deviation of a difference, noise/√penalty.
        freedom: The degrees of freedom of x, as a share of its entries.
        level: The noise level of the denoising problem that leaves as many. For A = I it is `noise`.
        blur: The mean point spread function of the estimate less that of this denoising problem, with lag 0 first.
        sharpness: Likewise for the trace of the estimator's square over its trace, which is 1 for a projection.
    """

    x: Tensor
    noise: Tensor
    detail: Tensor
    freedom: Tensor
    level: Tensor
    blur: Any
    sharpness: Any


def fit_wiener(data: Measured, noise: Tensor, steps: int = 50, tol: float = 0.03) -> WienerFit:
    """Compute the Wiener estimate of x under a Gaussian prior on its gradient, whose strength is fitted to the data.

    The penalty follows MacKay's (1992) update, and the degrees of freedom are read from a probe (Girard 1989). `steps`
    and `tol` limit each linear solve. The shipped networks were trained on these numbers, so keep them exactly.
    """
    data.require_values()
    like, ndim = data.like, data.ndim
    axes, project = tuple(range(-ndim, 0)), data.approximation.project
    probe, roughness = project(data.probe.noise), _sum_line_spectra(like, ndim)
    # A real x sees half of the power of complex noise.
    noise = noise * 0.5**0.5 if data.y.is_complex() and not like.is_complex() else noise
    target = data.normal(probe)
    mean, count = _measure_operator(data.approximation.mean, probe, target, project(torch.ones_like(like.real)))
    if data.has_support and data.approximation.seen is not None:
        # A full scan resolves nearly all, so the chance power of the probe within the support would decide the rest.
        count = torch.where(data.approximation.diagonal, tree.dot(probe, probe), count)
    x, resolved = project(_fit_constant(data)), torch.zeros_like(like)
    penalty, recorded = mean * _guess_penalty(data, x, noise, roughness), is_recorded(target, noise, data.y)

    def refine(x: Tensor, resolved: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        """Solve again for the estimate and for its response to the probe, under the penalty factor·‖∇x‖²."""
        preconditioner = data.approximation.invert_with(lambda: factor * roughness, lambda: factor * 2 * ndim)

        def solve(descent: Map, start: Tensor, periodic: bool) -> Tensor:
            return solve_positive(
                lambda v: _add_laplacian(v, factor, descent(v), -1, ndim, periodic),
                lambda v: _add_laplacian(v, factor, data.normal(v), 1, ndim, periodic),
                start,
                preconditioner,
                steps,
                tol,
            )

        # With periodic borders the trace is exact for a circulant A. The image has borders of its own.
        with torch.set_grad_enabled(recorded):
            return solve(data.back_project_residual, x, False), solve(lambda v: target - data.normal(v), resolved, True)

    for least in LEAST_PENALTIES:
        if least == LEAST_PENALTIES[0]:
            penalty = _limit_penalty(penalty, mean, least)
        else:
            penalty = _update_penalty(x, ndim, probe, resolved, noise, mean, least)
        x, resolved = refine(x, resolved, tree.spread(penalty, x))
    freedom, noise = _count_freedom(x, ndim, probe, resolved, noise, mean, count)
    equivalent = _find_equivalent_penalty(freedom, roughness)
    spectra = fft.fftn(resolved, dim=axes), fft.fftn(probe, dim=axes)
    excess, sharpness = _compare_responses(resolved, *spectra, roughness[None], equivalent, freedom, count)
    blur = fft.ifftn(excess.reshape(len(like), -1, *roughness.shape).mean(1), dim=axes).real
    detail = noise / penalty.sqrt()
    return WienerFit(x, noise, detail, freedom, detail * equivalent.sqrt(), blur, sharpness)


def _sum_line_spectra(like: Tensor, ndim: int) -> Tensor:
    """Compute the periodic Laplacian's eigenvalues in one launch for each further axis, from tables on the device."""
    dtype = tree.real_dtype(like)
    lines = (get_constant(_list_line_spectrum(side, dtype), like, dtype) for side in like.shape[-ndim:])
    return reduce(lambda total, line: total[..., None] + line, lines)


@lru_cache(maxsize=64)
def _list_line_spectrum(side: int, dtype: torch.dtype) -> tuple[float, ...]:
    return tuple(compute_laplacian_spectrum(torch.empty(side, dtype=dtype, device="cpu"), 1).tolist())


@fuse
def _measure_operator(mean: Tensor, probe: Tensor, target: Tensor, support: Tensor) -> tuple[Tensor, Tensor]:
    """Give AᴴA's `mean` eigenvalue with the gradient that its response to the probe has, and the count of unknowns."""
    # An operator that measures nothing, as with the maps of a blank scan, has no scale of its own.
    mean, trace = torch.where(mean > 0, mean.clamp_min(1e-30), 1.0), tree.dot(probe, target)
    return mean * tree.ratio(trace, trace.detach(), 1.0), tree.total(support).clamp_min(1)


@fuse
def _compare_responses(
    resolved: Tensor,
    spectrum: Tensor,
    probed: Tensor,
    roughness: Tensor,
    equivalent: Tensor,
    freedom: Tensor,
    count: Tensor,
) -> tuple[Tensor, Tensor]:
    """Give the estimator's frequency response less that of the denoiser with the penalty `equivalent`, and its
    sharpness.

    `spectrum` and `probed` are the FFTs of `resolved` and of the probe.
    """
    response = 1 / (1 + tree.spread(equivalent, resolved) * roughness)
    own = tree.scale((spectrum * probed.conj()).real, math.prod(resolved.shape[1:]) / count / roughness.numel())
    sharpness = (tree.dot(resolved, resolved) / count - tree.total(response**2) / roughness.numel()) / freedom
    return own - response, sharpness


@fuse
def _add_laplacian(x: Tensor, factor: Tensor, base: Tensor, sign: int, ndim: int, periodic: bool) -> Tensor:
    return torch.add(base, factor * Gradient(ndim, "periodic" if periodic else "neumann").normal(x), alpha=sign)


@fuse
def _limit_penalty(penalty: Tensor, mean: Tensor, least: float) -> Tensor:
    return torch.minimum(torch.maximum(penalty, least * mean), MOST_PENALTY * mean)


@fuse
def _update_penalty(
    x: Tensor, ndim: int, probe: Tensor, resolved: Tensor, noise: Tensor, mean: Tensor, least: float
) -> Tensor:
    """Take MacKay's update of the penalty, from the estimate x and the estimator's response to the probe."""
    slopes = Gradient(ndim)(x)
    penalty = tree.ratio(noise**2 * tree.dot(probe, resolved), tree.dot(slopes, slopes), MOST_PENALTY * mean)
    return _limit_penalty(penalty, mean, least)


@fuse
def _count_freedom(
    x: Tensor, ndim: int, probe: Tensor, resolved: Tensor, noise: Tensor, mean: Tensor, count: Tensor
) -> tuple[Tensor, Tensor]:
    """Give the estimate's degrees of freedom for each entry, and the noise, raised if it is too low to regularise."""
    freedom, slopes = (tree.dot(probe, resolved) / count).clamp(1e-6, 1 - 1e-6), Gradient(ndim)(x)
    power = LEAST_PENALTIES[-1] * tree.dot(slopes, slopes) / freedom + (ROUNDING * tree.eps(x)) ** 2 * tree.dot(x, x)
    return freedom, torch.maximum(noise, (mean * (power / count + torch.finfo(tree.real_dtype(x)).tiny)).sqrt())


@torch.no_grad()
def _fit_constant(data: Measured) -> Tensor:
    """Fit a constant image to the measurements, as the linear solver's starting point.

    The solver's tolerance would otherwise be relative to the data's offset.
    """
    ones, axes = torch.ones_like(data.like), tuple(range(-data.ndim, 0))
    gain, level = data.normal(ones).real.mean(axes, keepdim=True), data.adjoint(data.y).mean(axes, keepdim=True)
    return _divide_where_seen(ones, level, gain, data.approximation.mean)


@fuse
def _divide_where_seen(ones: Tensor, level: Tensor, gain: Tensor, mean: Tensor) -> Tensor:
    return ones * level * tree.ratio(1.0 * (gain > tree.spread(1e-3 * mean, gain)), gain)


@torch.no_grad()
def _guess_penalty(data: Measured, start: Tensor, noise: Tensor, roughness: Tensor) -> Tensor:
    """Guess each sample's regularization weight for a Wiener reconstruction, by treating AᴴA as a convolution."""
    near, axes = data.approximation, tuple(range(-data.ndim, 0))
    gains, noise = _normalise_gains(near.values, near.diagonal, near.mean, noise)
    spectrum = fft.fftn(data.back_project_residual(start), dim=axes, norm="ortho")
    return _round_penalty(_fit_spectral_penalty(spectrum, noise, gains, roughness, LEAST_PENALTIES[0]))


@fuse
def _normalise_gains(values: Tensor, diagonal: Tensor, mean: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Give AᴴA's eigenvalues over their mean, to which the weight is relative, and the noise level of Aᴴy."""
    mean = mean.clamp_min(1e-30)
    return torch.where(tree.spread(diagonal, values), 1.0, tree.divide(values, mean)), noise * mean.sqrt()


@fuse
def _round_penalty(penalty: Tensor) -> Tensor:
    return quantise(penalty, 8)


def _fit_spectral_penalty(spectrum: Tensor, noise: Tensor, gains: Tensor, roughness: Tensor, least: float) -> Tensor:
    """Fit the Wiener filter's regularization weight by MacKay's evidence update in the Fourier domain.

    `spectrum` is that of Aᴴy, and `gains` and `roughness` are the eigenvalues of AᴴA and of the Laplacian.
    """
    power, penalty = _weigh_power(spectrum, noise, roughness), torch.full_like(noise, LEAST_PENALTIES[0])
    for _ in range(SPECTRAL_STEPS):
        penalty = _update_spectral_penalty(gains, roughness, power, penalty, least)
    return penalty


@fuse
def _weigh_power(spectrum: Tensor, noise: Tensor, roughness: Tensor) -> Tensor:
    scaled = tree.divide(spectrum, as_divisor(noise))
    return roughness * tree.real_product(scaled, scaled).clamp_max(1e24)


@fuse
def _update_spectral_penalty(gains: Tensor, roughness: Tensor, power: Tensor, old: Tensor, least: float) -> Any:
    inverse = 1 / torch.addcmul(gains, tree.spread(old, gains), roughness).clamp_min(1e-6)
    return tree.ratio(tree.dot(gains, inverse), tree.dot(power, inverse.square())).clamp(least, MOST_PENALTY)


def fit_wiener_by_fft(y: Tensor, noise: Tensor, ndim: int, share: Tensor | None = None) -> WienerFit:
    """Compute a rough Wiener estimate for denoising, by one FFT with periodic borders.

    `share` is the (B,) share of each image that is not blank.
    """
    axes, roughness = tuple(range(-ndim, 0)), compute_laplacian_spectrum(y, ndim)
    spectrum = (fft.fftn if y.is_complex() else fft.rfftn)(y, dim=axes, norm="ortho")
    roughness = roughness[..., : spectrum.shape[-1]]
    # A large image has frequencies to spare.
    some: Any = (..., *(slice(None, None, max(side // SPECTRAL_SIDE, 1)) for side in y.shape[-ndim:]))
    ones = torch.ones_like(spectrum[some].real)
    spread_out = noise if share is None else noise * share.sqrt()
    penalty = _fit_spectral_penalty(spectrum[some], spread_out, ones, roughness[some], LEAST_PENALTIES[-1])
    response = 1 / (1 + tree.spread(penalty, y) * roughness)
    x = (fft.ifftn if y.is_complex() else fft.irfftn)(spectrum * response, y.shape[-ndim:], axes, "ortho")
    return WienerFit(x, noise, noise / penalty.sqrt(), tree.total(response) / response[0].numel(), noise, None, None)


def _find_equivalent_penalty(freedom: Tensor, roughness: Tensor) -> Tensor:
    """Find the regularization weight λ at which a Wiener denoiser's mean frequency response equals `freedom`.

    Newton's method on logits solves mean(1/(1 + λ·roughness)) = freedom, where `roughness` holds the Laplacian's
    eigenvalues. That mean is the denoiser's degrees of freedom per pixel.
    """
    values, goal = tree.double(roughness).reshape(1, -1), freedom.logit()
    logarithm = -goal - values.mean().clamp_min(1e-3).log()
    for _ in range(NEWTON_STEPS):
        logarithm = _take_newton_step(values, logarithm, goal)
    return logarithm.exp()


@fuse
def _take_newton_step(values: Tensor, logarithm: Tensor, goal: Tensor) -> Tensor:
    shares = 1 / (1 + tree.spread(logarithm.exp(), values) * values)
    mean = shares.mean(1).clamp_max(1 - 1e-7)
    slope = (shares * (1 - shares)).mean(1) / (mean * (1 - mean))
    return (logarithm + ((mean / (1 - mean)).log() - goal) / slope.clamp_min(0.2)).clamp(-16, 10)
