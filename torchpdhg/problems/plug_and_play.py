"""A denoiser as a prior."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.devices import is_on_host
from torchpdhg.core.linalg import quantise
from torchpdhg.core.module import Module, list_tensors
from torchpdhg.core.scalars import require_count
from torchpdhg.estimation import CountScale, Measured, WienerFit
from torchpdhg.estimation.counts import GrowthScale
from torchpdhg.functions import Function
from torchpdhg.model_files import list_shipped_models, load

# The scheduled level s falls from FIRST to LAST times that of the `WienerFit`, and ρ is COUPLING·(noise/s)².
FIRST, LAST, COUPLING, LAST_COUPLING = 3.0, 0.19, 0.32, 2.0
# The denoiser is told at least this many times the noise that its input holds. That noise is coloured, and below about
# 1.0 its strongest frequencies pass for detail and grow. All these were chosen on training images.
MARGIN = 1.3

# From a start, a point and a (B,) ρ to the minimiser of the data term plus (ρ/2)‖x − point‖².
DataProx = Callable[[Tensor, Tensor, Tensor], Tensor]


class PlugAndPlay(Module):
    """A denoiser in place of a regularizer (Venkatakrishnan, Bouman and Wohlberg 2013), for `regularizer=`.

    With D the denoiser, it takes a fixed number of ADMM steps

        x = argmin ½‖Ax − y‖² + (ρ/2)‖x − (z − u)‖²,   z = D(x + u, s),   u ← u + x − z

    in which the level s falls and ρ grows, as the noise and the operator demand. Simulated noise takes the same
    linear steps, and s never falls below what that shows x + u to hold. The last quarter of the z are averaged.
    This minimises no known objective, so the solution has no gap, is never `converged` or `certified`, and
    has the status `"completed"`.

    Args:
        denoiser: A shipped name, a model file, or any callable `(x, sigma)`. A callable gets one (1, C, …) real image
            at a time, in the units of the data, and its noise level as a number. It must return the same shape.
        steps: How often the denoiser runs. Plain denoising takes one step.

    >>> from torchpdhg import deblur
    >>> prior = PlugAndPlay(lambda x, sigma: torch.nn.functional.avg_pool2d(x, 3, 1, 1, count_include_pad=False))
    >>> deblur(torch.rand(16, 16), torch.ones(3, 3) / 9, regularizer=prior).status
    ('completed',)
    """

    def __init__(self, denoiser: Callable[..., Tensor] | str | os.PathLike[str], steps: int = 12) -> None:
        super().__init__()
        require_count(steps, "steps")
        self._loaded = isinstance(denoiser, (str, os.PathLike))
        model: Any = load(denoiser).requires_grad_(False) if isinstance(denoiser, (str, os.PathLike)) else denoiser
        if not callable(model) or isinstance(model, type):
            raise TypeError(
                f"denoiser must be a shipped name, a model file or a callable (x, sigma), not {model!r:.60}"
            )
        if type(model).__module__.startswith("torchpdhg.") and not is_denoiser(model):
            raise ValueError(f"denoiser is a {type(model).__name__}, which does not take (x, sigma); pass a Denoiser")
        if self._loaded:
            # Averaging several views gains next to nothing here.
            model.views = 1
        self.denoiser, self.steps = model, steps
        self._shipped = denoiser if isinstance(denoiser, str) and denoiser in list_shipped_models() else None

    def _place_denoiser(self, x: Tensor) -> Any:
        """Return the denoiser for x. One that was loaded by name takes x's device and precision."""
        model = self.denoiser
        if self._shipped is not None and not is_on_host(x):
            original = _load_denoiser(self._shipped, torch.device("cpu"), torch.float32)
            if _is_same_denoiser(model, original):
                return _load_denoiser(self._shipped, x.device, x.dtype)
        return model.to(x) if self._loaded else model

    def _iterate(
        self,
        data: Measured,
        fit: WienerFit,
        prox: DataProx,
        box: Function,
        counts: CountScale | GrowthScale | None,
        limits: tuple[int, float],
    ) -> Tensor:
        """Run plug-and-play ADMM from the Wiener estimate `fit`, and return the image, within the bounds `box`.

        `limits` holds the step limit and the tolerance of the conjugate gradient solves.
        """

        def denoise(v: Tensor, level: Tensor, view: int) -> Tensor:
            z = self._denoise(v if counts is None else counts.stabilise(v), level, view)
            return box.prox(z if counts is None else counts.invert(z), 1.0)

        x, ratio = fit.x, (LAST / FIRST) ** (1 / self.steps)
        z = denoise(x, level := FIRST * ratio * fit.level, 0)
        u, carried, latest = x - z, torch.zeros_like(x), [z]
        noise = data.with_data(data.simulate_noise(fit.noise))
        for step in range(1, self.steps):
            level, u, carried = ratio * level, ratio**2 * u, ratio**2 * carried
            x = prox(x, z - u, rho := COUPLING * (fit.noise / level) ** 2)
            carried = carried + noise.prox(-carried, rho, *limits)
            held = MARGIN * (tree.dot(carried, carried) / x[0].numel() + torch.finfo(level.dtype).tiny).sqrt()
            z = denoise(x + u, torch.maximum(level, held), step)
            u, latest = u + x - z, [z, *latest[: max(self.steps // 4 - 1, 0)]]
        z = box.prox(torch.stack(latest).mean(0), 1.0)
        # A last step on the data alone gains a little, but it would leave the bounds.
        return prox(x, z, LAST_COUPLING * (fit.noise / level) ** 2) if box.traits.zero else z

    def _denoise(self, x: Tensor, level: Tensor, view: int = 0) -> Tensor:
        """Apply the denoiser to a batch at a (B,) noise level.

        A `Denoiser` sees the batch under the one of the eight rotations and flips that `view` selects.
        """
        if x.is_complex():
            return torch.complex(*(self._denoise(part, level * 0.5**0.5, view) for part in (x.real, x.imag)))
        if is_denoiser(self.denoiser):
            ndim = self.denoiser.ndim
            if x.ndim < ndim + 2:
                raise ValueError(
                    f"this Denoiser is for {('signals', 'images and volumes', 'volumes')[ndim - 1]}, but x has shape "
                    f"{tuple(x.shape)}; give both the same ndim, or pass a callable of your own"
                )
            planes = x if x.ndim == ndim + 2 else x.reshape(-1, 1, *x.shape[-ndim:])
            # A network errs a little otherwise on each view, and those errors then do not add up.
            mirror, turns = ([-1] * (view // 4 % 2), view) if ndim > 1 else ([-1] * (view % 2), 0)
            planes = planes.rot90(turns, (-2, -1)).flip(mirror)
            model = self._place_denoiser(x)
            result = _check_result(model(planes, level.repeat_interleave(len(planes) // len(x))), planes)
            return result.flip(mirror).rot90(-turns, (-2, -1)).reshape(x.shape)
        # A number carries no gradient, so it is rounded like a step size.
        levels = quantise(level, 64).tolist()
        return torch.cat([_check_result(self.denoiser(one, s), one) for one, s in zip(x.split(1), levels, strict=True)])


@cache
def _load_denoiser(name: str, device: torch.device, dtype: torch.dtype) -> Any:
    """Load a shipped denoiser onto a device once, for all the priors that name it. It must never be changed."""
    # Weights that were made in inference mode could never join a graph later.
    with torch.inference_mode(False):
        return PlugAndPlay(name).denoiser.to(device, dtype)


def _is_same_denoiser(model: Any, original: Any) -> bool:
    """Whether a denoiser is still as it was loaded: on the CPU, frozen, and with the original's weights and views."""
    tensors, expected = list_tensors(model), list_tensors(original)
    if type(model) is not type(original) or model.views != original.views or len(tensors) != len(expected):
        return False
    return all(a.is_cpu and not a.requires_grad and torch.equal(a, b) for a, b in zip(tensors, expected))


def is_denoiser(model: Any) -> bool:
    """Whether a model is a `Denoiser` network, which accepts any intensity scale and per-sample noise levels."""
    return isinstance(model, nn.Module) and getattr(model, "takes_noise_level", False)


def _check_result(result: Any, x: Tensor) -> Tensor:
    """Refuse a denoiser's result that is not a finite, real image of x's shape, and give it x's dtype."""
    if not isinstance(result, Tensor):
        raise TypeError(
            f"the denoiser returned a {type(result).__name__}, but must return a tensor; for a Solution, its x"
        )
    if result.shape != x.shape or result.is_complex():
        raise ValueError(
            f"the denoiser returned {result.dtype} of shape {tuple(result.shape)}, but must return a real image of the "
            f"shape that it was given, {tuple(x.shape)}"
        )
    if not result.isfinite().all():
        low, high = x.detach().aminmax()
        raise ValueError(
            f"the denoiser returned NaN or infinite values, for an image that runs from {low:.3g} to {high:.3g}"
        )
    return result.to(x)
