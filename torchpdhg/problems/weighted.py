"""Image problems whose squared error is weighted to suit noise that is not white."""

from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from torchpdhg.core import fft, tree
from torchpdhg.core.module import get_kind
from torchpdhg.estimation import Noise, whitening
from torchpdhg.functions import SquaredL2
from torchpdhg.operators import Convolution, Diagonal, Identity, LinearOperator, Mask
from torchpdhg.operators.simplify import compose, is_identity
from torchpdhg.problems.inverse import Context, DataTerm, Inverse, state_data_term
from torchpdhg.problems.priors import Prior, has_network
from torchpdhg.solvers.arguments import SolverOptions
from torchpdhg.solvers.solution import Solution

# These regularizers keep their value when the channels are rotated.
ISOTROPIC = ("tv", "huber", "tgv")


def weigh_residuals(problem: Inverse, noise: Noise, weight: Any) -> Inverse:
    """Give the problem whose data term suits `noise`, which is the same one if that is white.

    `weight` is the caller's own, or None.
    """
    settings, A, y = problem.settings, problem.A, problem.y
    if not problem.can_weigh() or noise.is_white.all():
        return problem
    if noise.directions.shape[-1] not in (1, y.shape[1]):
        raise ValueError(f"noise describes {noise.directions.shape[-1]} channels, but y has {y.shape[1]}")
    if noise.directions.is_complex():
        raise ValueError("noise describes complex channels, such as coils, but y is real; pass its level")
    noise = whitening.adapt_to_grey(noise, y)
    network, known = has_network(settings.regularizer), cast(Mask, A).mask if get_kind(A) is Mask else None
    shares = whitening.compute_shares(noise, y, known, network)
    rotates = is_identity(A) and (y.shape[1] == 1 or _is_isotropic(problem, weight)) and not network
    # After a blur or a mask, or in a regularizer's general method, the spectrum gains little and costs much.
    follows = is_identity(A) and (network or (rotates and settings.bounds is None))
    gains = whitening.compute_gains(noise, y, network, follows)
    if gains is None and shares is None:
        return problem
    if gains is None:
        weighted = _SeparateChannels(problem, shares, None, None)
        weighted.growth = noise
        return weighted
    if rotates:
        return _SeparateChannels(problem, shares, gains, noise)
    # A mask of its own for each channel would mix what is missing into what is known.
    if known is not None and (known.expand_as(y) != known.expand_as(y)[:, :1]).any():
        return problem if shares is None else _SeparateChannels(problem, shares, None, None)
    matrix = whitening.Whitening(noise.directions.to(gains), gains)
    return Whitened(problem, matrix if shares is None else matrix @ Diagonal(shares.sqrt()))


def _is_isotropic(problem: Inverse, weight: Any) -> bool:
    """Whether everything but the data term stays the same when the channels are rotated."""
    settings = problem.settings
    has_map = any(getattr(own, "ndim", 0) > 1 for own in (weight, settings.delta))
    joined = settings.name in ISOTROPIC and not settings.per_channel
    return joined and not has_map and settings.bounds is None and settings.solver.smooth is None


class Whitened(Inverse):
    """The problem with the data term ½‖W(Ax − y)‖²."""

    is_weighted = True
    # The noise, if W makes up for nothing but its growth with brightness.
    growth: Noise | None = None

    def __init__(self, plain: Inverse, W: LinearOperator) -> None:
        y = plain.A(plain.y) if get_kind(plain.A) is Mask else plain.y
        super().__init__(compose(W, plain.A), W(y), plain.images, plain.settings)
        self.plain, self.W, self.error_factor = plain, W, plain.error_factor

    @torch.no_grad()
    def find_unweighted(self) -> Tensor:
        """Tell for each sample whether W leaves it as it is, as it does one with white noise among others."""
        probe = tree.random_like(self.y)
        return tree.norm(self.W(probe) - probe) <= 1e-5 * tree.norm(probe)

    def start(self) -> Tensor:
        return self.plain.start()

    def data_term(self, context: Context) -> DataTerm:
        return state_data_term(self.A, self.y, "l2", context, split=True)


class _SeparateChannels(Whitened):
    """The same, solved along the directions of the noise, in which W is a factor or a filter for each channel.

    The kernels take those as they take a mask or a blur. Solutions are in the caller's own channels.
    """

    def __init__(self, plain: Inverse, shares: Tensor | None, gains: Tensor | None, basis: Noise | None) -> None:
        self.basis, self.weights = basis, None
        if basis is not None:
            images = plain.images._replace(data=basis.rotate(plain.images.data), dtype=plain.images.data.dtype)
            plain = Inverse(Identity(), basis.rotate(plain.y), images, plain.settings)
        W: LinearOperator
        if gains is not None and gains.shape[-2:] != (1, 1):
            W = Convolution(torch.fft.fftshift(fft.ifftn(gains, dim=(-2, -1)).real, (-2, -1)), 2)
            W = W if shares is None else W @ Diagonal(shares.sqrt())
        else:
            weights: Any = (1.0 if shares is None else shares) * (1.0 if gains is None else gains.square())
            W = Diagonal(weights.sqrt())
            if is_identity(plain.A) or get_kind(plain.A) is Mask:
                self.weights = plain.A(weights.expand_as(plain.y)).contiguous()
        super().__init__(plain, W)

    def data_term(self, context: Context) -> DataTerm:
        if self.weights is None:
            return super().data_term(context)
        misfit = SquaredL2(self.plain.y, self.weights)
        return DataTerm(misfit if is_identity(self.plain.A) else context.localise(misfit, self.plain.y))

    def solve(self, prior: Prior, options: SolverOptions, guess: Tensor | None = None) -> Solution:
        if self.basis is None or self.y.shape[1] == 1:
            return super().solve(prior, options, guess)
        if isinstance(init := options.init, Solution) and tree.shapes(init.x) == self.images.shape:
            options = replace(options, init=self._rotate(init, inverse=False))
        if (callback := options.callback) is not None:
            options = replace(options, callback=lambda now: callback(self._rotate(now, inverse=True)))
        return self._rotate(super().solve(prior, options, guess), inverse=True)

    def _rotate(self, solution: Solution, inverse: bool) -> Solution:
        def rotate(value: Any) -> Any:
            if value is None or self.basis is None:
                return value
            axis = -self.settings.ndim - 1
            return self.basis.rotate(value.movedim(axis, 1), inverse).movedim(1, axis)

        x = rotate(self.images.stack(solution.x)).reshape(self.images.shape)
        return replace(solution, x=x, y=tree.apply(rotate, solution.y), auxiliary=rotate(solution.auxiliary))
