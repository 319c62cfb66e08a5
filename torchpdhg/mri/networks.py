"""Dynamic MRI by total variation, with a weight for each pixel, frame and direction that a network chooses."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor
from torchpdhg.core.devices import is_readable
from torchpdhg.core.linalg import quantise
from torchpdhg.core.scalars import require_choice, require_count
from torchpdhg.mri.dynamic import BLOCK, completed_weights, measured_series, reconstruct_dynamic_mri
from torchpdhg.mri.frames import as_series
from torchpdhg.mri.inputs import as_kspace, as_maps, as_mask, get_image_shape
from torchpdhg.mri.maps import estimate_maps
from torchpdhg.mri.misfit import central_misfit, kspace_noise, weighted_fit
from torchpdhg.mri.non_cartesian import Samples, as_samples, is_non_cartesian
from torchpdhg.networks.stages import apply_network, normalise
from torchpdhg.networks.tasks import Task, finish_results
from torchpdhg.operators import Coils, Gradient, LinearOperator, Sense
from torchpdhg.operators.fourier import centred_fft, centred_ifft
from torchpdhg.operators.prepared import prepare_operator
from torchpdhg.solvers.solution import Solution

# In pixels. A blur this wide uses only the centre of k-space, which is free of aliasing.
PHASE_BLUR = 5
# Noise levels are relative to the object's intensity.
USUAL_NOISE, NOISE_RANGE, USUAL_ACCELERATION = 0.02, (1e-3, 0.3), 3.0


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
        maps, data = self._cast_input(as_maps(maps, scan)), self._cast_input(scan.data)
        rows = _lines_are_rows(mask).tolist() if is_readable(mask) else [mask.shape[-1] == 1 and mask.shape[-2] > 1]
        if any(rows) and not all(rows):
            parts = (each.expand(len(data), *each.shape[1:]).split(1) for each in (data, mask, maps))
            x = torch.cat([self(*one, iterates=iterates) for one in zip(*parts, strict=True)], int(iterates))
            return x.reshape(*x.shape[: int(iterates)], *get_image_shape(scan, x.shape[-3])).to(scan.dtype)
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
            return (x.mT if by_rows else x).reshape(get_image_shape(scan, x.shape[1])).to(scan.dtype)

        return finish_results(self._over_views(normalised, mask, maps * coil_axis(unit), iterates), iterates, finish)

    def _non_cartesian(self, samples: Samples, maps: Any, iterates: bool) -> Tensor:
        """Weighted by their areas, the samples count as a Cartesian scan's do, and the operator has a norm near 1."""
        if len(samples.transform.shape) != 2:
            raise ValueError("trajectory has 3 coordinates, but the model is for 2-D images")
        maps = self._cast_input(samples.estimated_maps() if maps is None else samples.checked_maps(maps))
        gain = torch.linalg.vector_norm(maps, dim=1, keepdim=True)
        unit, areas = tree.ratio(torch.ones_like(gain), gain), samples.areas()
        transform = samples.weighted(areas)
        gridded = Coils(maps * unit).adjoint(transform.adjoint(transform._weigh(samples.data))).detach()
        intensity = _intensity(gridded)
        data = self._cast_input(samples.data) * tree.ratio(torch.ones_like(intensity), intensity).reshape(
            -1, *[1] * (samples.data.ndim - 1)
        )
        unit = unit * _smooth_phase(gridded * tree.ratio(torch.ones_like(intensity), intensity))
        A = transform.specialised_for(gridded) @ Coils(maps * unit)
        fit = weighted_fit(A, data, areas.reshape(-1, 1, *transform.samples))
        count = getattr(self.network, "conditions", 0)
        conditions = _conditions(fit.weakest, 1 / fit.acceleration, lambda: fit.level, count) if count else None
        A = prepare_operator(A, gridded)
        A, data = normalise(A, transform._weigh(data), quantise(A.norm(gridded), 64))
        results = self._steered(data, A, conditions, iterates)
        shape = (*samples.leading, *[1] * (not samples.bare), *transform.shape)
        return finish_results(results, iterates, lambda x: (x * intensity * unit).reshape(shape).to(samples.data.dtype))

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
            return self._run_network(iterates, kspace, A)
        results = self._run_network(iterates, kspace, A, conditions.to(tree.real_dtype(kspace)))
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


FIRST_ITERATIONS = 30
# A share of the peak. The weights for less noise than this gain little, and make the solves slow.
LEAST_NOISE = 0.015
# The logarithm of a map's factor on the default weight stays within this.
LARGEST_CHANGE = 5.0


class DynamicMRIReconstructor(Task):
    """`model(kspace, mask, maps)`: anisotropic TV in space and time with learned weight maps (Kofler et al. 2023).

    The arguments and the result are those of `reconstruct_dynamic_mri` for a Cartesian series, or have a batch axis
    before the frames. After a first solve with the default weights, each round reads maps from the last solution and
    solves with them. The result minimises a convex problem, so it holds nothing but what the data and TV give.

    Args:
        network: From (B, 16, frames, H, W) to the logarithms of three factors on the default weights, for the
            differences in time, down and across. `CNN(16, 3, ndim=3)` starts at factors of 1.
        rounds: How often maps are read. Training draws from 1 to this, and differentiates the last.
        iterations: Those of each round but the last, and in training of that too.
        tol: The tolerance of the last round outside training.

    >>> from torchpdhg.nn import CNN
    >>> model = DynamicMRIReconstructor(CNN(16, 3, width=4, ndim=3))
    >>> [tuple(each.shape) for each in model.weights(torch.randn(5, 1, 8, 8, dtype=torch.complex64))]
    [(5, 2, 8, 8), (5, 1, 8, 8)]
    """

    ndim = 3

    def __init__(self, network: nn.Module, rounds: int = 3, iterations: int = 15, tol: float = 1e-3) -> None:
        super().__init__(network)
        require_count(rounds, "rounds")
        require_count(iterations, "iterations")
        self.rounds, self.iterations, self.tol = rounds, iterations, tol

    def forward(self, kspace: Any, mask: Any = None, maps: Any = None, *, iterates: bool = False) -> Tensor:
        """The iterates are the solutions with constant weights and of each round."""
        if (kspace := as_tensor(kspace, "kspace")).ndim == 5:
            parts = ([None] * len(kspace) if each is None else each for each in (kspace, mask, maps))
            return torch.stack([self(*scan, iterates=iterates) for scan in zip(*parts, strict=True)], int(iterates))
        scan = _Scan.of(self._cast_input(kspace), mask, maps)
        solutions, weights = self._rounds(scan)
        limits = {"tol": 0, "max_iter": self.iterations} if self.training else {"tol": self.tol}
        return finish_results(
            [each.x for each in (*solutions, scan.solved(weights, solutions[-1], **limits))], iterates
        )

    def weights(self, kspace: Any, mask: Any = None, maps: Any = None) -> tuple[Tensor, Tensor]:
        """The `weight` and `time_weight` of `reconstruct_dynamic_mri` with `regularizer="tv_aniso"`, for one series."""
        return _in_space_and_time(self._rounds(_Scan.of(self._cast_input(as_tensor(kspace, "kspace")), mask, maps))[1])

    def _rounds(self, scan: "_Scan") -> tuple[list[Solution], Tensor]:
        """The solutions before the last round, and its (3, frames, H, W) weights, which alone have a gradient."""
        solutions: list[Solution] = []
        weights, recording = scan.defaults, torch.is_grad_enabled()
        for later in reversed(range(int(torch.randint(self.rounds, ())) + 1 if self.training else self.rounds)):
            with torch.no_grad():
                start, count = (solutions[-1], self.iterations) if solutions else (None, FIRST_ITERATIONS)
                solutions.append(scan.solved(weights, start, tol=0, max_iter=count))
                features = scan.features(solutions[-1], weights)
            with torch.set_grad_enabled(recording and not later):
                logarithms = apply_network(self.network, features)
                if logarithms.shape != (1, 3, *features.shape[2:]):
                    raise ValueError(f"the network must give 3 channels at each pixel, not {tuple(logarithms.shape)}")
                weights = scan.defaults * (LARGEST_CHANGE * torch.tanh(logarithms[0] / LARGEST_CHANGE)).exp()
        return solutions, weights


class _Scan(NamedTuple):
    """One series, the norm of its operator, and its (3, 1, 1, 1) default weights: in time, down and across."""

    kspace: Tensor
    # What the mask leaves of it.
    masked: Tensor
    operator: Any
    gain: Tensor
    defaults: Tensor

    @staticmethod
    @torch.no_grad()
    def of(kspace: Tensor, mask: Any, maps: Any) -> "_Scan":
        measured = measured_series(kspace, mask, maps, None, None, False)
        gain, fit = measured.fitted()
        if fit.image.shape[1] > 1:
            raise ValueError("the model takes one set of coil maps")
        level = torch.maximum(measured.factor * fit.level, LEAST_NOISE * gain * tree.largest(fit.image.abs()))
        space, time = completed_weights(None, None, lambda: (gain, fit._replace(level=level)), "tv_aniso", BLOCK)
        defaults = kspace.real.new_tensor([time, space, space]).reshape(3, 1, 1, 1)
        return _Scan(kspace, measured.data, measured.operator, gain.max().to(defaults), defaults)

    def solved(self, weights: Tensor, start: Solution | None, **limits: Any) -> Solution:
        weight, time_weight = _in_space_and_time(weights)
        scan = {"mask": self.operator.mask, "maps": self.operator.maps, "regularizer": "tv_aniso"}
        return reconstruct_dynamic_mri(self.kspace, weight, time_weight=time_weight, init=start, **scan, **limits)

    def features(self, solution: Solution, weights: Tensor) -> Tensor:
        """The network's input. It does not depend on the scale or the phase of the scan."""
        A, x, step = self.operator, as_series(solution.x), tree.ratio(torch.ones_like(self.gain), self.gain**2)
        # A step on the data puts back some of the detail, and the noise, that TV took out.
        restored = x - step * as_series(A.adjoint(A(solution.x) - self.masked))
        # What stays still is seen best in the mean over time.
        still = restored.mean(2, keepdim=True).expand_as(x)
        slopes = [Gradient(ndim)(each)[:, :, 0] for each, ndim in [(x, 3), (restored, 3), (still, 2)]]
        sizes = tree.ratio(torch.cat([*slopes, x - still, x / 10], 1).abs(), step * self.defaults[1])
        # The dual variable shows where TV holds a difference at zero, and how firmly.
        dual = tree.ratio(solution.y[:, :, 0].abs(), weights)
        before = tree.ratio(weights, self.defaults, 1.0).log().expand_as(dual)
        return torch.cat([sizes.asinh() / 2 - 0.7, 2 * dual - 1, before / 2], 1)


def _in_space_and_time(weights: Tensor) -> tuple[Tensor, Tensor]:
    return weights[1:].transpose(0, 1), weights[0, :, None]
