"""MRI reconstruction networks: one for single images, and one that predicts TV weight maps for a dynamic series."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor
from torchpdhg.core.devices import is_readable, is_transformed, wrap_solver_call
from torchpdhg.core.linalg import quantise, refuse_gradient
from torchpdhg.core.module import match_precision
from torchpdhg.core.placement import place_arguments
from torchpdhg.core.scalars import require_choice, require_count
from torchpdhg.model_files import LEARNED_OPERATOR
from torchpdhg.mri.coils import find_smooth_phase
from torchpdhg.mri.dynamic import DynamicMRIProblem, as_cartesian_series, as_series
from torchpdhg.mri.inputs import Samples, as_kspace, as_maps, as_mask, as_samples, get_image_shape, is_non_cartesian
from torchpdhg.mri.maps import estimate_maps, estimate_smooth_maps
from torchpdhg.mri.misfit import estimate_kspace_noise, fit_least_squares, measure_central_error
from torchpdhg.mri.varnet import VarNet
from torchpdhg.networks.stages import apply_network, normalise
from torchpdhg.networks.tasks import ExportedCall, Task, finish_results
from torchpdhg.networks.unet import combine_magnitudes
from torchpdhg.operators import Coils, Gradient, LinearOperator, Sense
from torchpdhg.operators.fourier import centred_fft, centred_ifft
from torchpdhg.operators.simplify import prepare_operator
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.reports import find_caller_level
from torchpdhg.solvers.solution import Solution

# A network's conditions are logarithms, near zero for this usual scan. Noise is relative to the object's intensity.
USUAL_NOISE, NOISE_RANGE, USUAL_ACCELERATION = 0.02, (1e-3, 0.3), 3.0
# The typical factor of a mask that only has the errors of a JPEG is above this.
LEAST_FACTOR = 0.9

# For weight maps: the iterations of the first solve, with the default weights.
FIRST_ITERATIONS = 30
# A share of the peak. The weights for less noise than this gain little, and make the solves slow.
LEAST_NOISE = 0.015
# The logarithm of a map's factor on the default weight stays within this.
LARGEST_CHANGE = 5.0


class MRIReconstructor(Task):
    """An MRI network, called as `model(kspace, mask, maps)`, from (…, coils, H, W) k-space of any scale to images.

    The images are complex and (…, 1, H, W). As in `reconstruct_mri`, a missing mask is read from the zeros and missing
    maps are estimated. The network sees maps of unit norm, an image of unit intensity with its smooth phase moved into
    the maps, and line masks as columns. With `trajectory=` and `shape=`, the samples are non-Cartesian as in
    `reconstruct_mri`; the network then needs `data_steps`, and sees one view.

    A network whose `needs_maps` is false, as for `VarNet()` and `UNet()`, gets an A that masks each coil's k-space. It
    gives real magnitudes, leaves any maps unused, and takes no trajectory.

    Args:
        network: It is called as `network(kspace, A)`. One with `conditions` of 1 to 3 is also told that many of these:
            the level of the weakest samples, the acceleration, and the error of a sample, which includes that of the
            maps.
        views: Outside training, the result is the mean over 1, 2 or 4 copies of the scan that keep its mask: turned
            half round and conjugated, and moved by a pixel.
        final_steps: The gradient steps on the data that follow a network with `conditions`. The first puts the measured
            samples back, so that no detail in them is lost to the prior.
    """

    fine_tuning_config = "mri-finetune"

    def __init__(self, network: nn.Module, views: int = 1, final_steps: int = 1) -> None:
        super().__init__(network)
        require_choice(views, (1, 2, 4), "views")
        require_count(final_steps, "final_steps", least=0)
        self.views, self.final_steps = views, final_steps

    @place_arguments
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
        needs_maps = getattr(self.network, "needs_maps", True)
        if is_non_cartesian(trajectory, shape, mask):
            if not needs_maps:
                raise ValueError(
                    f"this {type(self.network).__name__} works on the coil images of a Cartesian scan, so it takes no "
                    "trajectory; MoDL, UNet(2) and LearnedPrimalDual with data_steps do"
                )
            framed = getattr(trajectory, "ndim", 0) == getattr(kspace, "ndim", 0) == 4
            return self._run_non_cartesian(as_samples(kspace, trajectory, shape, framed), maps, iterates)
        scan = as_kspace(kspace)
        learned = getattr(mask, "requires_grad", False) or hasattr(self, LEARNED_OPERATOR)
        mask = as_mask(mask, scan)
        if not (learned or self.training):
            _warn_of_factors(mask)
        if maps is None and needs_maps:
            maps = estimate_maps(scan.data, mask != 0).reshape(scan.shape)
        maps, data = self._cast_input(as_maps(maps, scan)) if needs_maps else None, self._cast_input(scan.data)
        rows = _is_row_mask(mask).tolist() if is_readable(mask) else [mask.shape[-1] == 1 and mask.shape[-2] > 1]
        if any(rows) and not all(rows):
            given = (data, mask) if maps is None else (data, mask, maps)
            parts = (each.expand(len(data), *each.shape[1:]).split(1) for each in given)
            x = torch.cat([self(*one, iterates=iterates) for one in zip(*parts, strict=True)], int(iterates))
            return match_precision(x.reshape(*x.shape[: int(iterates)], *get_image_shape(scan, x.shape[-3])), scan.data)
        if by_rows := rows[0]:
            data, mask, maps = data.mT, mask.mT, None if maps is None else maps.mT
        intensity, unit, maps = _normalise_scan(data, mask, maps)
        normalised = data * mask * _invert(intensity)

        def finish(x: Tensor) -> Tensor:
            x = x * intensity * unit
            return match_precision((x.mT if by_rows else x).reshape(get_image_shape(scan, x.shape[1])), scan.data)

        return finish_results(self._average_views(normalised, mask, maps, iterates), iterates, finish)

    def describe_export(self, channels: int | None = None) -> ExportedCall:
        """Describe the inputs and the call for ONNX export, which stores complex tensors as (…, 2) real ones."""

        def call(model: nn.Module, kspace: Tensor, mask: Tensor, maps: Tensor) -> Tensor:
            return torch.view_as_real(model(torch.view_as_complex(kspace), mask, torch.view_as_complex(maps)))

        if isinstance(self.network, VarNet):
            raise ValueError("a VarNet has no ONNX form; deploy its model file, or use torch.export")
        pairs = torch.zeros(3, 5, 37, 43, 2)
        examples = {"kspace": pairs, "mask": torch.ones(3, 1, 37, 43) > 0, "maps": pairs.clone()}
        axes: list[tuple[int, ...]] = [(0, 1, 2, 3), (0, 2, 3), (0, 1, 2, 3)]
        if getattr(self.network, "needs_maps", True):
            return ExportedCall(examples, axes, call, is_complex=True)
        del examples["maps"]
        return ExportedCall(examples, axes[:2], lambda model, y, mask: model(torch.view_as_complex(y), mask), True)

    def _run_non_cartesian(self, samples: Samples, maps: Any, iterates: bool) -> Tensor:
        """Reconstruct non-Cartesian samples by the network.

        Weighted by their areas, the samples count as a Cartesian scan's do, and the operator has a norm near 1.
        """
        if len(samples.transform.shape) != 2:
            raise ValueError("trajectory has 3 coordinates, but the model is for 2-D images")
        maps = self._cast_input(estimate_smooth_maps(samples) if maps is None else samples.check_maps(maps))
        gain = torch.linalg.vector_norm(maps, dim=1, keepdim=True)
        unit, areas = _invert(gain), samples.compute_areas()
        transform = samples.build_transform(areas)
        gridded = Coils(maps * unit).adjoint(transform.adjoint(transform._weigh(samples.data)))
        intensity = _measure_intensity(gridded)
        data = self._cast_input(samples.data) * _invert(intensity).reshape(-1, *[1] * (samples.data.ndim - 1))
        unit = unit * find_smooth_phase(gridded * _invert(intensity))
        A = transform.specialised_for(gridded) @ Coils(maps * unit)
        fit = fit_least_squares(A, data, areas.reshape(-1, 1, *transform.samples))
        measures = [lambda: fit.weakest, lambda: 1 / fit.acceleration, lambda: fit.level]
        A = prepare_operator(A, gridded)
        A, data = normalise(A, transform._weigh(data), quantise(A.norm(gridded), 64))
        results = self._run_conditioned(data, A, measures, iterates)
        shape = (*samples.leading, *[1] * (not samples.bare), *transform.shape)
        return finish_results(results, iterates, lambda x: (x * intensity * unit).reshape(shape).to(samples.data.dtype))

    def _average_views(self, kspace: Tensor, mask: Tensor, maps: Tensor | None, iterates: bool) -> list[Tensor]:
        count = 1 if self.training else self.views
        if count == 1:
            return self._run_view(kspace, mask, maps, iterates)
        coils, mask = centred_ifft(kspace), torch.cat([mask.expand(kspace.shape[0], -1, -1, -1)] * count)
        coils = torch.cat([_transform_view(coils, view) for view in range(count)])
        if maps is not None:
            maps = torch.cat([_transform_view(maps, view) for view in range(count)])
        results = (x.unflatten(0, (count, -1)) for x in self._run_view(centred_fft(coils) * mask, mask, maps, iterates))
        return [torch.stack([_transform_view(x[n], n, undo=True) for n in range(count)]).mean(0) for x in results]

    def _run_view(self, kspace: Tensor, mask: Tensor, maps: Tensor | None, iterates: bool) -> list[Tensor]:
        A, share = _UnitSense(maps)._set_mask(mask), tree.double(mask).mean((1, 2, 3)).expand(kspace.shape[0])
        measures = [lambda: estimate_kspace_noise(kspace), lambda: share, lambda: measure_central_error(A, kspace)]
        return self._run_conditioned(kspace, A, measures, iterates)

    def _run_conditioned(
        self, kspace: Tensor, A: LinearOperator, measures: Sequence[Callable[[], Tensor]], iterates: bool
    ) -> list[Tensor]:
        """Run the network on normalised k-space, passing any side inputs that it takes, such as the noise level.

        A conditioned network is followed by `final_steps` data-consistency steps.

        `measures` give the scan's noise, sampled share and error. Only those that the network takes are called.
        """
        if not (count := getattr(self.network, "conditions", 0)):
            return self._run_network(iterates, kspace, A)
        encoders = (_encode_level, _encode_share, _encode_level)
        conditions = torch.stack([encode(measure()) for encode, measure in zip(encoders, measures[:count])], 1)
        results = self._run_network(iterates, kspace, A, conditions.to(tree.real_dtype(kspace)))
        for _ in range(self.final_steps):
            results = [x + A.adjoint(kspace) - A.normal(x) for x in results]
        return results


class _UnitSense(Sense):
    """A SENSE operator whose coil maps are known to have unit norm at each pixel, so its norm need not be measured."""

    def _bound_coil_gain(self, like: Tensor | None) -> float:
        return 1.0


def _warn_of_factors(mask: Tensor) -> None:
    """Warn if a mask weakens its samples, as a density compensation does, since the network would see another scan."""
    soft = mask.dtype != torch.bool and is_readable(mask) and not is_transformed()
    if soft and mask.square().sum() < LEAST_FACTOR * mask.abs().sum():
        warnings.warn(
            "mask holds fractions, which multiply the samples, and a network that was trained on masks of 0 and 1 "
            "does badly with them; unless it was trained with these, pass mask != 0",
            stacklevel=find_caller_level(),
        )


def _normalise_scan(data: Tensor, mask: Tensor, maps: Tensor | None) -> tuple[Tensor, Any, Tensor | None]:
    """Measure a scan's intensity, and find the factor that gives its maps unit norm and the image's smooth phase.

    The maps times that factor are returned too.
    """
    if maps is None:
        zero_filled = combine_magnitudes(tree.double(centred_ifft(data * mask).abs()))
        return match_precision(_measure_intensity(zero_filled), data), 1.0, None
    # One image for each set of maps, if they come in sets.
    coil_axis = (lambda x: x.unsqueeze(2)) if maps.ndim == 5 else (lambda x: x)
    gain = torch.linalg.vector_norm(maps, dim=-3, keepdim=maps.ndim == 4)
    inverse_gain = _invert(gain)
    if maps.ndim == 5:
        inverse_gain = inverse_gain / _bound_overlap(maps * coil_axis(inverse_gain)).sqrt()
    zero_filled = Sense(maps * coil_axis(inverse_gain))._set_mask(mask).adjoint(data)
    intensity = _measure_intensity(zero_filled)
    unit = inverse_gain * find_smooth_phase(zero_filled * _invert(intensity))
    return intensity, unit, maps * coil_axis(unit)


def _invert(x: Tensor) -> Tensor:
    """Compute 1/x, with 0 where x is 0."""
    return tree.ratio(torch.ones_like(x), x)


def _is_row_mask(mask: Tensor) -> Tensor:
    """Whether each sample's (B or 1, coils or 1, H or 1, W or 1) mask selects some of the rows, each as a whole."""
    alike_across, alike_down = ((mask == mask.narrow(axis, 0, 1)).flatten(1).all(1) for axis in (3, 2))
    return alike_across & ~alike_down


def _transform_view(image: Tensor, view: int, undo: bool = False) -> Tensor:
    """Apply or undo one of four test-time augmentations of a complex image.

    Odd views are rotated by 180° and conjugated, and the last two are shifted by a pixel.
    """
    image = image.roll((1, 1), (-2, -1)) if view > 1 and not undo else image
    image = image.flip((-2, -1)).conj().resolve_conj() if view % 2 else image
    return image.roll((-1, -1), (-2, -1)) if view > 1 and undo else image


def _bound_overlap(sets: Tensor) -> Tensor:
    """Bound, at each pixel, the squared operator norm of several sets of coil maps that may not be orthogonal.

    Data-consistency steps diverge above 1.
    """
    products = torch.einsum("bschw,btchw->bsthw", sets.conj(), sets)
    return products.abs().sum(2).amax(1, keepdim=True).clamp_min(1)


def _encode_level(level: Tensor) -> Tensor:
    return (level.clamp(*NOISE_RANGE) / USUAL_NOISE).log() / 2


def _encode_share(share: Tensor) -> Tensor:
    return -(USUAL_ACCELERATION * share.clamp(1e-2, 1)).log()


def _measure_intensity(image: Tensor) -> Tensor:
    """Measure the typical magnitude of the object in each image, however much background surrounds it."""
    power = tree.double(image.abs()).square()
    weighted = tree.ratio(tree.total(power.square()), tree.total(power))
    return tree.spread(tree.root(weighted), image)


class DynamicMRIReconstructor(Task):
    """A network for MRI series that learns weight maps for anisotropic TV in space and time (Kofler et al. 2023).

    It is called as `model(kspace, mask, maps)`. The arguments and the result are those of `reconstruct_dynamic_mri` for
    a Cartesian series, or have a batch axis before the frames. After a first solve with the default weights, each round
    reads maps from the last solution and solves with them. The result minimises a convex problem, so it holds nothing
    but what the data and TV give.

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
    fine_tuning_config = "mri-dynamic-quick"

    def __init__(self, network: nn.Module, rounds: int = 3, iterations: int = 15, tol: float = 1e-3) -> None:
        super().__init__(network)
        require_count(rounds, "rounds")
        require_count(iterations, "iterations")
        self.rounds, self.iterations, self.tol = rounds, iterations, tol

    @place_arguments
    def forward(self, kspace: Any, mask: Any = None, maps: Any = None, *, iterates: bool = False) -> Tensor:
        """Reconstruct a dynamic MRI series by TV with learned weight maps.

        With `iterates`, return the solution with constant weights and the solution after each update of the maps.
        """
        if (kspace := as_tensor(kspace, "kspace")).ndim == 5:
            parts = ([None] * len(kspace) if each is None else each for each in (kspace, mask, maps))
            return torch.stack([self(*scan, iterates=iterates) for scan in zip(*parts, strict=True)], int(iterates))
        series = _Series(self._cast_input(kspace), mask, maps)
        solutions, weights = self._run_rounds(series)
        limits = {"tol": 0, "max_iter": self.iterations} if self.training else {"tol": self.tol}
        solutions.append(series.solve(weights, init=solutions[-1], **limits))
        return series.refuse_gradient(finish_results([each.x for each in solutions], iterates))

    def weights(self, kspace: Any, mask: Any = None, maps: Any = None) -> tuple[Tensor, Tensor]:
        """Compute the per-pixel TV weights, spatial and temporal, that the network predicts for one series.

        They are the `weight` and `time_weight` of `reconstruct_dynamic_mri` with `regularizer="tv_aniso"`.
        """
        series = _Series(self._cast_input(as_tensor(kspace, "kspace")), mask, maps)
        return _split_weights(series.refuse_gradient(self._run_rounds(series)[1]))

    def _run_rounds(self, series: "_Series") -> tuple[list[Solution], Tensor]:
        """Alternate between solving the TV problem and predicting new TV weight maps from its solution.

        It returns the solutions and the last (3, frames, H, W) weights, with which the caller makes the final solve.

        Only those weights have a gradient.
        """
        solutions: list[Solution] = []
        weights, recording = series.defaults, torch.is_grad_enabled()
        for later in reversed(range(int(torch.randint(self.rounds, ())) + 1 if self.training else self.rounds)):
            with torch.no_grad():
                start, count = (solutions[-1], self.iterations) if solutions else (None, FIRST_ITERATIONS)
                solutions.append(series.solve(weights, init=start, tol=0, max_iter=count))
                features = series.make_features(solutions[-1], weights)
            with torch.set_grad_enabled(recording and not later):
                logarithms = apply_network(self.network, features)
                if logarithms.shape != (1, 3, *features.shape[2:]):
                    raise ValueError(f"the network must give 3 channels at each pixel, not {tuple(logarithms.shape)}")
                weights = series.defaults * (LARGEST_CHANGE * torch.tanh(logarithms[0] / LARGEST_CHANGE)).exp()
        return solutions, weights


class _Series:
    """The TV reconstruction problem of one dynamic MRI series, with default weights for time, height and width.

    The weights have shape (3, 1, 1, 1).
    """

    def __init__(self, kspace: Tensor, mask: Any, maps: Any) -> None:
        self.measurement = measurement = as_cartesian_series(kspace, mask, maps)
        self.problem = DynamicMRIProblem(measurement, Settings("tv_aniso"))
        with torch.no_grad():
            fit = measurement.fit
            if fit.image.shape[1] > 1:
                raise ValueError("the model takes one set of coil maps")
            least = LEAST_NOISE * fit.gain * tree.largest(fit.image.abs())
            space, time = self.problem.compute_weights(torch.maximum(measurement.factor * fit.level, least))
        self.defaults = torch.stack([time, space, space]).to(kspace.real.dtype).reshape(3, 1, 1, 1)
        self.step = _invert(fit.gain.max().to(self.defaults) ** 2)

    def refuse_gradient(self, result: Tensor) -> Tensor:
        """Make a result raise if its gradient in the scan is asked for, since the early rounds are not recorded."""
        reason = "DynamicMRIReconstructor has gradients only in its own weights; detach kspace, mask and maps, or pass "
        reason += "the maps of its weights() to reconstruct_dynamic_mri"
        return refuse_gradient(result, [self.measurement.data, self.measurement.operator.maps], reason)

    @wrap_solver_call
    def solve(self, weights: Tensor, **options: Any) -> Solution:
        """Reconstruct the series by TV with (3, frames, H, W) weights for the differences in time, height and width."""
        problem = self.problem.replace(settings=self.problem.settings.with_solver(**options))
        return problem.reconstruct(*_split_weights(weights))

    def make_features(self, solution: Solution, weights: Tensor) -> Tensor:
        """Compute, from a TV reconstruction, the 16 feature channels from which the network predicts TV weights."""
        # No feature depends on the scan's scale or phase.
        A, x, step = self.measurement.operator, as_series(solution.x), self.step
        # A step on the data puts back some of the detail, and the noise, that TV took out.
        restored = x - step * as_series(A.adjoint(A(solution.x) - self.measurement.data))
        # What stays still is seen best in the mean over time.
        still = restored.mean(2, keepdim=True).expand_as(x)
        slopes = [Gradient(ndim)(each)[:, :, 0] for each, ndim in [(x, 3), (restored, 3), (still, 2)]]
        sizes = tree.ratio(torch.cat([*slopes, x - still, x / 10], 1).abs(), step * self.defaults[1])
        # The dual variable shows where TV holds a difference at zero, and how firmly.
        dual = tree.ratio(solution.y[:, :, 0].abs(), weights)
        before = tree.ratio(weights, self.defaults, 1.0).log().expand_as(dual)
        return torch.cat([sizes.asinh() / 2 - 0.7, 2 * dual - 1, before / 2], 1)


def _split_weights(weights: Tensor) -> tuple[Tensor, Tensor]:
    return weights[1:].transpose(0, 1), weights[0, :, None]
