"""Wrappers that give a network a task's calling convention, shapes and scaling."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, require_choice, require_count
from torchpdhg.core.devices import readable
from torchpdhg.core.layout import as_images, as_kspace, as_maps, as_mask, image_shape
from torchpdhg.core.linalg import quantise
from torchpdhg.core.module import Module
from torchpdhg.mri.espirit import estimate_maps
from torchpdhg.mri.misfit import central_misfit, weighted_fit
from torchpdhg.mri.non_cartesian import Samples, as_samples, is_non_cartesian
from torchpdhg.nn.scaling import normalise
from torchpdhg.nn.stages import applied
from torchpdhg.noise import kspace_noise
from torchpdhg.operators import Coils, Convolution, LinearOperator, Sense
from torchpdhg.operators.foreign import as_operator
from torchpdhg.operators.fourier import centred_fft, centred_ifft
from torchpdhg.operators.prepared import prepared
from torchpdhg.problems.reconstruction import first_guess

# In pixels. A blur this wide uses only the centre of k-space, which is free of aliasing.
PHASE_BLUR = 5
# Noise levels are relative to the object's intensity.
USUAL_NOISE, NOISE_RANGE, USUAL_ACCELERATION = 0.02, (1e-3, 0.3), 3.0


class Task(Module):
    """With `iterates=True`, a call gives the result of each iteration of the network, along a new first axis."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def _precision(self, data: Tensor) -> Tensor:
        """`data` as the network's weights need it."""
        for weight in self.network.parameters():
            if weight.device != data.device:
                raise ValueError(
                    f"the model is on {weight.device} but its input is on {data.device}; move one with .to()"
                )
            double = weight.dtype == torch.float64
            if data.is_complex():
                return data.to(torch.complex128 if double else torch.complex64)
            return data.double() if double else data.float()
        return data

    def _results(self, iterates: bool, *inputs: Any) -> list[Tensor]:
        """The network's result, or all its iterates."""
        if not iterates:
            return [applied(self.network, *inputs)]
        if not has_iterates(self.network):
            raise ValueError(f"the network, a {type(self.network).__name__}, has no iterates= in its forward method")
        return list(self.network(*inputs, iterates=True).unbind())


def has_iterates(network: nn.Module) -> bool:
    return "iterates" in inspect.signature(network.forward).parameters


def returned(results: list[Tensor], iterates: bool, finish: Callable[[Tensor], Tensor] = lambda x: x) -> Tensor:
    return torch.stack([finish(x) for x in results]) if iterates else finish(results[-1])


class Deblurrer(Task):
    """`model(y, kernel)` for images in [0, 1] blurred by circular convolution, one channel at a time.

    `kernel` is (h, w), or (B, 1, h, w) for one per sample, and has as many axes of space as the network's `ndim`.
    """

    def forward(self, y: Any, kernel: Any, *, iterates: bool = False) -> Tensor:
        ndim = getattr(self.network, "ndim", None) or 2
        images = as_images(y, ndim)
        data, blur = self._precision(images.data), Convolution(kernel, ndim=ndim)
        planes = [self._results(iterates, plane, blur) for plane in data.split(1, 1)]
        return returned([torch.cat(each, 1) for each in zip(*planes, strict=True)], iterates, images.restore)


class Reconstructor(Task):
    """`model(y, A)` for a batch of measurements y = Ax + noise, with any A that `reconstruct` takes.

    The network sees the same problem scaled so that A has a norm of 1. A `Radon` and its sinogram also get the root
    of a ramp filter, so that the adjoint gives a sharp picture.
    """

    def forward(self, y: Any, operator: Any, *, iterates: bool = False) -> Tensor:
        data, A = self._precision(as_data(y, "y")), as_operator(operator, name="operator")
        P = A.data_preconditioner(data)
        A, data = (A, data) if P is None else (P @ A, P(data))
        # An operator with such a filter is the same for all samples, so one tells its norm.
        A, start = first_guess(A, data if P is None else data[:1])
        A, data = normalise(A, data, quantise(A.norm(start), 64))
        return returned(self._results(iterates, data, A), iterates)


class MRIReconstructor(Task):
    """`model(kspace, mask, maps)`: (…, coils, H, W) k-space of any scale to complex (…, 1, H, W) images.

    As in `reconstruct_mri`, a missing mask is read from the zeros and missing maps are estimated. The
    network sees maps of unit norm, an image of unit intensity with its smooth phase moved into the maps,
    and line masks as columns. With `trajectory=` and `shape=`, the samples are non-Cartesian as in `reconstruct_mri`;
    the network then needs `data_steps`, and sees one view.

    Args:
        network: It is called as `network(kspace, A)`. One with `conditions` of 1 to 3 is also told that many of these:
            the level of the weakest samples, the acceleration, and the error of a sample, which includes that of the
            maps.
        views: Outside training, the result is the mean over 1, 2 or 4 copies of the scan that keep its mask: turned
            half round and conjugated, and moved by a pixel.
        final_steps: The gradient steps on the data that follow a network with `conditions`. The first puts the measured
            samples back, so that no detail in them is lost to the prior.
    """

    def __init__(self, network: nn.Module, views: int = 1, final_steps: int = 1) -> None:
        super().__init__(network)
        require_choice(views, (1, 2, 4), "views")
        require_count(final_steps, "final_steps", least=0)
        self.views, self.final_steps = views, final_steps

    def forward(
        self,
        kspace: Any,
        mask: Any = None,
        maps: Any = None,
        *,
        iterates: bool = False,
        trajectory: Any = None,
        shape: Sequence[int] | None = None,
    ) -> Tensor:
        if is_non_cartesian(trajectory, shape, mask):
            framed = getattr(trajectory, "ndim", 0) == getattr(kspace, "ndim", 0) == 4
            return self._non_cartesian(as_samples(kspace, trajectory, shape, framed), maps, iterates)
        scan = as_kspace(kspace)
        mask = as_mask(mask, scan)
        if maps is None:
            maps = estimate_maps(scan.data, mask).reshape(scan.shape)
        maps, data = self._precision(as_maps(maps, scan)), self._precision(scan.data)
        rows = _lines_are_rows(mask).tolist() if readable(mask) else [mask.shape[-1] == 1 and mask.shape[-2] > 1]
        if any(rows) and not all(rows):
            parts = (each.expand(len(data), *each.shape[1:]).split(1) for each in (data, mask, maps))
            x = torch.cat([self(*one, iterates=iterates) for one in zip(*parts, strict=True)], int(iterates))
            return x.reshape(*x.shape[: int(iterates)], *image_shape(scan, x.shape[-3])).to(scan.dtype)
        if by_rows := rows[0]:
            data, mask, maps = data.mT, mask.mT, maps.mT
        # One image for each set of maps, if they come in sets.
        coil_axis = (lambda x: x.unsqueeze(2)) if maps.ndim == 5 else (lambda x: x)
        gain = torch.linalg.vector_norm(maps, dim=-3, keepdim=maps.ndim == 4)
        inverse_gain = tree.ratio(torch.ones_like(gain), gain)
        if maps.ndim == 5:
            inverse_gain = inverse_gain / _overlap(maps * coil_axis(inverse_gain)).sqrt()
        zero_filled = Sense(maps * coil_axis(inverse_gain), mask).adjoint(data).detach()
        intensity = _intensity(zero_filled)
        unit = inverse_gain * _smooth_phase(zero_filled * tree.ratio(torch.ones_like(intensity), intensity))
        normalised = data * mask * tree.ratio(torch.ones_like(intensity), intensity)

        def finish(x: Tensor) -> Tensor:
            x = x * intensity * unit
            return (x.mT if by_rows else x).reshape(image_shape(scan, x.shape[1])).to(scan.dtype)

        return returned(self._over_views(normalised, mask, maps * coil_axis(unit), iterates), iterates, finish)

    def _non_cartesian(self, samples: Samples, maps: Any, iterates: bool) -> Tensor:
        """Weighted by their areas, the samples count as a Cartesian scan's do, and the operator has a norm near 1."""
        if len(samples.transform.shape) != 2:
            raise ValueError("trajectory has 3 coordinates, but the model is for 2-D images")
        maps = self._precision(samples.estimated_maps() if maps is None else samples.checked_maps(maps))
        gain = torch.linalg.vector_norm(maps, dim=1, keepdim=True)
        unit, areas = tree.ratio(torch.ones_like(gain), gain), samples.areas()
        transform = samples.weighted(areas)
        gridded = Coils(maps * unit).adjoint(transform.adjoint(transform._weighed(samples.data))).detach()
        intensity = _intensity(gridded)
        data = self._precision(samples.data) * tree.ratio(torch.ones_like(intensity), intensity).reshape(
            -1, *[1] * (samples.data.ndim - 1)
        )
        unit = unit * _smooth_phase(gridded * tree.ratio(torch.ones_like(intensity), intensity))
        A = transform.specialised_for(gridded) @ Coils(maps * unit)
        fit = weighted_fit(A, data, areas.reshape(-1, 1, *transform.samples))
        count = getattr(self.network, "conditions", 0)
        conditions = _conditions(fit.weakest, 1 / fit.acceleration, lambda: fit.level, count) if count else None
        A = prepared(A, gridded)
        A, data = normalise(A, transform._weighed(data), quantise(A.norm(gridded), 64))
        results = self._steered(data, A, conditions, iterates)
        shape = (*samples.leading, *[1] * (not samples.bare), *transform.shape)
        return returned(results, iterates, lambda x: (x * intensity * unit).reshape(shape).to(samples.data.dtype))

    def _over_views(self, kspace: Tensor, mask: Tensor, maps: Tensor, iterates: bool) -> list[Tensor]:
        count = 1 if self.training else self.views
        if count == 1:
            return self._one_view(kspace, mask, maps, iterates)
        coils, mask = centred_ifft(kspace), torch.cat([mask.expand(kspace.shape[0], -1, -1, -1)] * count)
        coils, maps = (torch.cat([_viewed(part, view) for view in range(count)]) for part in (coils, maps))
        results = (x.unflatten(0, (count, -1)) for x in self._one_view(centred_fft(coils) * mask, mask, maps, iterates))
        return [torch.stack([_viewed(x[view], view, undo=True) for view in range(count)]).mean(0) for x in results]

    def _one_view(self, kspace: Tensor, mask: Tensor, maps: Tensor, iterates: bool) -> list[Tensor]:
        A, count = _UnitSense(maps, mask), getattr(self.network, "conditions", 0)
        share = tree.double(mask).mean((1, 2, 3)).expand(kspace.shape[0])
        conditions = (
            _conditions(kspace_noise(kspace), share, lambda: central_misfit(A, kspace), count) if count else None
        )
        return self._steered(kspace, A, conditions, iterates)

    def _steered(self, kspace: Tensor, A: LinearOperator, conditions: Tensor | None, iterates: bool) -> list[Tensor]:
        if conditions is None:
            return self._results(iterates, kspace, A)
        results = self._results(iterates, kspace, A, conditions.to(tree.real_dtype(kspace)))
        for _ in range(self.final_steps):
            results = [x + A.adjoint(kspace) - A.normal(x) for x in results]
        return results


class _UnitSense(Sense):
    """`Sense` with maps of unit norm at each pixel, which spares a network measuring its norm."""

    def _gain(self, like: Tensor | None) -> float:
        return 1.0


def _lines_are_rows(mask: Tensor) -> Tensor:
    """Whether each sample's (B or 1, coils or 1, H or 1, W or 1) mask selects some of the rows, each as a whole."""
    alike_across, alike_down = ((mask == mask.narrow(axis, 0, 1)).flatten(1).all(1) for axis in (3, 2))
    return alike_across & ~alike_down


def _viewed(image: Tensor, view: int, undo: bool = False) -> Tensor:
    """Odd views are turned, which is its own inverse; the last two are moved."""
    image = image.roll((1, 1), (-2, -1)) if view > 1 and not undo else image
    image = image.flip((-2, -1)).conj().resolve_conj() if view % 2 else image
    return image.roll((-1, -1), (-2, -1)) if view > 1 and undo else image


def _overlap(sets: Tensor) -> Tensor:
    """Each pixel's bound on the squared norm of sets that are not orthogonal. The data steps diverge above 1."""
    products = torch.einsum("bschw,btchw->bsthw", sets.conj(), sets).detach()
    return products.abs().sum(2).amax(1, keepdim=True).clamp_min(1)


def _conditions(weakest: Tensor, share: Tensor, error: Callable[[], Tensor], count: int) -> Tensor:
    """The first `count` conditions, as logarithms that are near zero for a usual scan."""

    def relative(level: Tensor) -> Tensor:
        return (level.clamp(*NOISE_RANGE) / USUAL_NOISE).log() / 2

    conditions = [relative(weakest), -(USUAL_ACCELERATION * share.clamp(1e-2, 1)).log()][:count]
    return torch.stack(conditions + ([relative(error())] if count > 2 else []), 1)


def _intensity(image: Tensor) -> Tensor:
    """The object's typical magnitude, however much background surrounds it."""
    power = tree.double(image.abs()).square()
    weighted = tree.ratio(tree.total(power.square()), tree.total(power))
    return tree.spread(weighted.sqrt(), image)


def _smooth_phase(image: Tensor) -> Tensor:
    offsets = torch.arange(-3 * PHASE_BLUR, 3 * PHASE_BLUR + 1, device=image.device, dtype=tree.real_dtype(image))
    taps, parts = torch.exp(-0.5 * (offsets / PHASE_BLUR) ** 2), torch.stack([image.real, image.imag])
    for _ in range(2):
        parts = (functional.pad(parts, [3 * PHASE_BLUR] * 2).unfold(-1, len(taps), 1) * taps).sum(-1).mT
    return torch.polar(torch.ones_like(parts[0]), torch.atan2(parts[1], parts[0]))
