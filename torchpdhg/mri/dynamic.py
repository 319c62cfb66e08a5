"""MRI of a series of frames, which are reconstructed together as one unknown."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_broadcast, require_device, require_nonnegative
from torchpdhg.core.devices import is_readable, wrap_solver_call
from torchpdhg.core.layout import Images
from torchpdhg.core.linalg import quantise
from torchpdhg.core.scalars import is_number, require_count
from torchpdhg.estimation import Noise
from torchpdhg.functions import L1, L21, LeastSquares
from torchpdhg.functions.norms import Nuclear
from torchpdhg.functions.simplify import absorb_weights
from torchpdhg.kernels.conjugate import solve_cg
from torchpdhg.kernels.tv import align_axes
from torchpdhg.mri.inputs import as_cartesian, as_mask, as_samples, is_non_cartesian
from torchpdhg.mri.maps import average_frames, estimate_maps, estimate_smooth_maps
from torchpdhg.mri.measurements import CartesianMeasurement, Measurement, NonCartesianMeasurement, whiten_coils
from torchpdhg.mri.options import SERIES_REGULARIZERS, SeriesRegularizer
from torchpdhg.mri.problem import (
    ERROR_FACTOR,
    LEARNED_FACTOR,
    POSTERIOR_FACTOR,
    choose_compensation,
    choose_tolerance,
    report_noise,
    state_measurement,
)
from torchpdhg.mri.weights import compute_default_weight
from torchpdhg.operators import Gradient, LinearOperator
from torchpdhg.operators.base import make_range_zeros, make_traits
from torchpdhg.operators.gradient import as_spacing
from torchpdhg.problems.inverse import FIDELITIES, Inverse, require_fidelity
from torchpdhg.problems.keywords import list_keywords, parse_solver_options, require_applicable
from torchpdhg.problems.posterior import check_sampling
from torchpdhg.problems.priors import check_regularizer, has_network
from torchpdhg.problems.restoration import compute_first_guess, restore
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.solution import Solution

# The kernels take the ratio of the two weights as a voxel's size, which cannot be zero or infinite.
LEAST_RATIO = 1e-7
BLOCK, STILL_STEPS = 8, 4


@wrap_solver_call
def reconstruct_dynamic_mri(
    kspace: Any,
    weight: Any = None,
    *,
    time_weight: Any = None,
    noise: Any = None,
    mask: Any = None,
    maps: Any = None,
    trajectory: Any = None,
    shape: Sequence[int] | None = None,
    compensate: bool | None = None,
    regularizer: Any = "tv",
    fidelity: Any = "l2",
    block: int = BLOCK,
    spacing: Sequence[float] | None = None,
    check: bool = True,
    samples: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> Solution:
    """Reconstruct the frames of an MRI series together, by minimising Σₜ ½‖Aₜxₜ − kspaceₜ‖² + R(x).

    Each Aₜ is as in `reconstruct_mri`, and x is (frames, 1, H, W).

    Args:
        kspace: Complex (frames, coils, H, W), or (frames, coils, *samples) with a trajectory.
        weight, time_weight: Numbers, or maps that broadcast against x, which may require a gradient. `weight` may also
            be (frames, 2, H, W), for the differences down and across. None chooses each from the data.
        mask: (frames, H, W), or any other shape that broadcasts against kspace. None reads it from the zeros.
        maps: (coils, H, W), or one such for each frame. None estimates them from the average over time.
        trajectory, shape: (frames, *samples, 2), as `mri.bin_frames` gives it, or (*samples, 2) for all frames alike.
        noise, compensate, check: As in `reconstruct_mri`.
        regularizer: With ∇ the differences in space and ∂ those in time, `"tv"` is Σ‖(weight·∇x, time_weight·∂x)‖₂ and
            `"tv_aniso"` is weight·‖∇x‖₁ + time_weight·‖∂x‖₁. `"llr"` is locally low rank: weight times the sum of the
            nuclear norms of the blocks. `"tv_llr"` is weight·Σ‖∇x‖₂ plus time_weight times that sum. A
            `Function` or a pair `(g, K)`, as in `denoise`, sees x as (1, 1, frames, H, W) and takes no time_weight. A
            learned regularizer, or a shipped denoiser in `PlugAndPlay`, sees each frame alone.
        fidelity: As in `reconstruct_mri`. A `Function` sees the residual as (1, frames, coils, …).
        block: The side of a block, in pixels.
        spacing: The height and width of a pixel.
        samples, seed: As in `denoise`.
        **options: As in `solve`, with the default `tol` of `reconstruct_mri`.

    >>> from torchpdhg.operators import FFT
    >>> reconstruct_dynamic_mri(FFT()(torch.rand(5, 1, 8, 8)), 0.01, time_weight=0.02).x.shape
    torch.Size([5, 1, 8, 8])
    """
    call = "reconstruct_dynamic_mri"
    solver = parse_solver_options(call, options, KEYWORDS)
    compensate = choose_compensation(call, compensate, trajectory, weight)
    regularizer = check_regularizer(regularizer, SERIES_REGULARIZERS)
    require_fidelity(fidelity, list(FIDELITIES))
    require_count(block, "block")
    given = {"time_weight": time_weight, "spacing": spacing, "block": None if block == BLOCK else block}
    for name, value in given.items():
        if value is not None:
            readers = [word for word, entry in SERIES_REGULARIZERS.items() if name in entry.keywords]
            require_applicable(call, regularizer, name, readers)
    settings = Settings(regularizer, fidelity, noise=noise, spacing=spacing, samples=samples, seed=seed, solver=solver)
    check_sampling(settings)
    measurement: Measurement
    if is_non_cartesian(trajectory, shape, mask):
        readouts = as_samples(kspace, trajectory, shape, framed=True)
        if len(readouts.transform.shape) != 2:
            raise ValueError("trajectory has 3 coordinates, but a series is of 2-D frames; pass a slice at a time")
        pooled = estimate_smooth_maps(readouts, pooled=True) if maps is None else maps
        measurement = NonCartesianMeasurement(readouts, pooled, compensate)
    else:
        measurement = as_cartesian_series(kspace, mask, maps)
    settings = settings._replace(unset=("tol",) * ("tol" not in options))
    settings = choose_tolerance(measurement, settings, weight, time_weight)
    if isinstance(noise, Noise) and len(noise) > 1:
        raise ValueError(f"noise holds {len(noise)} samples, but a series has one level; select one, as noise[0]")
    whitened, settings, record = whiten_coils(measurement, settings)
    if record is not None:
        record = record[:1]
        settings = settings._replace(noise=record.level)
    solution = DynamicMRIProblem(whitened, settings, block).reconstruct(weight, time_weight)
    if check and solver.tol != 0 and is_readable(measurement.data):
        measurement.warn_of_misfit(use_fit=weight is None, estimated_maps=maps is None)
    return report_noise(solution, record)


KEYWORDS = ("weight", *list_keywords(reconstruct_dynamic_mri))


def as_cartesian_series(kspace: Any, mask: Any, maps: Any) -> CartesianMeasurement:
    """Validate (frames, coils, H, W) k-space, and pair it with its SENSE operator.

    Missing coil maps are estimated from the average over time.
    """
    series = as_cartesian(kspace, 2)
    if len(series.shape) != 4:
        raise ValueError(f"kspace has shape {series.shape}, but a series is (frames, coils, H, W), even for one coil")
    if mask is not None and (mask := as_tensor(mask, "mask")).ndim == 3:
        mask = mask[:, None]
    if maps is None and series.shape[1] > 1:
        maps = estimate_maps(average_frames(series.data, (as_mask(mask, series) != 0).expand(series.shape)), ndim=2)
    return CartesianMeasurement(series, mask, maps)


class DynamicMRIProblem(Inverse):
    """The inverse problem of dynamic MRI, which reconstructs all frames jointly with a spatiotemporal regularizer."""

    error_factor, posterior_factor = ERROR_FACTOR, POSTERIOR_FACTOR

    def __init__(self, measurement: Measurement, settings: Settings, block: int = BLOCK) -> None:
        self.measurement, self.block, self.for_network = measurement, block, has_network(settings.regularizer)
        self.noise_factor = torch.as_tensor(measurement.factor).median()
        A, data = state_measurement(measurement, settings)
        A, guess = compute_first_guess(Framewise(A), data := data[None])
        guess = _fit_still_image(LeastSquares(A, data), guess)
        images = _SeriesLayout(guess, tuple(_as_batch(guess).shape), guess.dtype, "the series")
        super().__init__(A, data, images, settings._replace(ndim=3))

    def noise(self) -> Tensor:
        return self.measurement.estimate_noise(self.for_network).median()[None]

    def compute_weights(self, level: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the default spatial and temporal regularization weights, from each frame's noise level."""
        fit, kind = self.measurement.fit, SERIES_REGULARIZERS[self.settings.regularizer]
        each = compute_default_weight(fit, level, "tv")
        single = each.sum() / (each > 0).sum().clamp_min(1)
        # The singular values of noise reach the sum of the roots of a matrix's two sides.
        reach = self.block + len(fit.image) ** 0.5 if kind.low_rank else 1
        return single * kind.space * (1 if kind.variation else reach), single * (kind.time * reach)

    def reconstruct(self, weight: Any = None, time_weight: Any = None) -> Solution:
        """Reconstruct the series with these spatial and temporal regularization weights; None means automatic."""
        settings, noise = self.settings, None
        if settings.name is None:
            if weight is None:
                return restore(self.replace(error_factor=LEARNED_FACTOR))
            return restore(self, self._check_weight(weight, "weight"))
        kind = SERIES_REGULARIZERS[settings.name]
        time_weight = time_weight if kind.variation else 0.0
        factor: Any = 1.0
        if weight is None or time_weight is None:
            noise = self.choose_noise()
            level = self.measurement.factor * (self.measurement.fit.level if settings.noise is None else noise)
            curvature = self.measure_curvature(self.noise_factor * noise)[0]
            space, time = (curvature * own for own in self.compute_weights(level))
            if space.requires_grad and weight is None and (time_weight is None or not kind.variation):
                # The two keep their ratio, so one factor has their gradient, and the terms are those of any other call.
                factor, space, time = tree.ratio(space, space.detach(), 1.0), space.detach(), time.detach()
            weight, time_weight = space if weight is None else weight, time if time_weight is None else time_weight
        weight = self._check_weight(weight, "weight", by_direction=bool(kind.variation))
        time_weight = self._check_weight(time_weight, "time_weight")
        terms = self._build_terms(kind, weight, time_weight)
        solution = restore(self.replace(settings=settings._replace(regularizer=terms, spacing=None)), factor)
        weights = (weight, time_weight) if kind.variation else weight
        return replace(solution, weight=tree.detach(weights), noise=tree.detach(noise))

    def _check_weight(self, weight: Any, name: str, by_direction: bool = False) -> Any:
        """Validate a regularization weight, and return a float, a differentiable scalar or a per-pixel tensor."""
        weight, images = weight if is_number(weight) else as_tensor(weight, name), self.images
        require_nonnegative(weight, name)
        if not isinstance(weight, Tensor) or weight.numel() == 1:
            return weight.reshape(()) if isinstance(weight, Tensor) and weight.requires_grad else float(weight)
        if weight.ndim == 1:
            raise ValueError(
                f"{name} has shape {tuple(weight.shape)}; pass one number, or a map of shape {images.shape}"
            )
        frames, sets, *space = images.shape
        weight = weight[:, None] if weight.ndim == 3 else weight
        directions = by_direction and sets == 1 and weight.ndim == 4 and weight.shape[1] == 2
        require_broadcast(weight, name, (frames, 2 if directions else sets, *space), images.name)
        require_device(weight, name, images.data, "kspace")
        return align_axes(weight, images.data[0])

    def _build_terms(self, kind: SeriesRegularizer, space: Any, time: Any) -> Any:
        """Build the regularizer of a series (TV, locally low rank or both) with these spatial and temporal weights.

        The result is a function, or a pair (g, K) that stands for g(Kx).
        """
        if not kind.low_rank:
            return self._build_variation(kind, space, time)
        if isinstance(weight := time if kind.variation else space, Tensor) and weight.ndim:
            raise ValueError("the weight of the low rank is that of whole blocks in all frames, and cannot be a map")
        if not kind.variation:
            return LocalNuclear(weight, self.block)
        g, K = self._build_variation(kind, space, 0.0)
        return (g, LocalNuclear(weight, self.block)), (K, None)

    def _build_variation(self, kind: SeriesRegularizer, space: Any, time: Any) -> tuple[Any, LinearOperator]:
        """Build weighted total variation in space and time, as a norm g and a finite-difference operator K."""
        pixel, like = as_spacing(self.settings.spacing, 2) or (1.0, 1.0), self.images.data
        norm = (lambda weight: L21(weight, (1, 2))) if kind.variation == "isotropic" else L1
        if isinstance(space, Tensor) or isinstance(time, Tensor):
            time, space = (as_series(align_axes(weight, like[0])) for weight in (time, space))
            in_space = space.split(1, 1) if space.shape[1] > like.shape[1] else (space, space)
            weights = torch.stack(torch.broadcast_tensors(time, *in_space), 1)
            return absorb_weights(norm(1.0), Gradient(3, spacing=(1.0, *pixel)), weights)
        larger = max(space, time)
        time, space = (max(weight / (larger or 1), LEAST_RATIO) for weight in (time, space))
        return norm(larger), Gradient(3, spacing=(1 / time, pixel[0] / space, pixel[1] / space))


class _SeriesLayout(Images):
    """The conversion of an image series between the caller's (frames, C, H, W) and the solver's (1, C, frames, H, W).

    C counts the sets of coil maps.
    """

    def restore(self, x: Tensor) -> Tensor:
        return _as_batch(x)

    def stack(self, x: Tensor) -> Tensor:
        return as_series(x)

    def align(self, value: Any, name: str) -> Tensor:
        tensor = as_tensor(value, name)
        require_broadcast(tensor, name, self.shape, self.name)
        return as_series(align_axes(tensor, self.data[0]))

    def align_directions(self, value: Any, ndim: int) -> None:
        return None


def _fit_still_image(fit: LeastSquares, like: Tensor) -> Tensor:
    """Fit one image to all frames' k-space, which is far better sampled than one frame's, and repeat it per frame."""

    def apply_normal(image: Tensor) -> Tensor:
        return fit.operator.normal(image.expand_as(like)).mean(2, keepdim=True)

    back_projection = fit.back_project_target(like).mean(2, keepdim=True)
    size = quantise(tree.largest(back_projection.abs()).clamp_min(1e-37), 1)
    still = solve_cg(apply_normal, tree.divide(back_projection, size), None, STILL_STEPS)
    return tree.scale(still, size).expand_as(like).clone()


class Framewise(LinearOperator):
    """A linear operator that applies another to each frame of a series: from (1, C, frames, …) to (1, frames, …)."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator, self.traits = operator, make_traits(operator, cheap_normal=operator.traits.cheap_normal)

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(_as_batch(x))[None]

    def adjoint(self, y: Tensor) -> Tensor:
        return as_series(self.operator.adjoint(y[0]))

    def normal(self, x: Tensor) -> Tensor:
        return as_series(self.operator.normal(_as_batch(x)))

    def _make_range_zeros(self, x: Tensor) -> Tensor:
        return make_range_zeros(self.operator, _as_batch(x))[None]

    def specialised_for(self, like: Tensor) -> LinearOperator:
        return Framewise(self.operator.specialised_for(_as_batch(like)))

    def norm_bound(self, like: Tensor | None) -> Tensor | None:
        return None if like is None else tree.double(self.operator.norm(_as_batch(like))).max()

    def normal_spectrum(self, like: Tensor) -> Tensor | None:
        each = self.operator.normal_spectrum(_as_batch(like))
        return None if each is None else as_series(each.amax(0, keepdim=True))


def _as_batch(x: Tensor) -> Tensor:
    return x[0].transpose(0, 1)


def as_series(frames: Tensor) -> Tensor:
    """Rearrange a (frames, C, …) batch as the one (1, C, frames, …) sample that the solver works on."""
    return frames.transpose(0, 1).contiguous()[None]


class LocalNuclear(Nuclear):
    """The locally low-rank regularizer: weight times the sum of the nuclear norms of the blocks of a series.

    x is (B, C, frames, H, W), and each square of pixels is a matrix that has a row for each frame.
    """

    traits, typical_scales = Nuclear.traits, Nuclear.typical_scales

    def __init__(self, weight: Any, block: int) -> None:
        super().__init__(weight)
        self.block = block

    def _as_matrices(self, x: Tensor) -> Tensor:  # type: ignore[override]
        # Columns of zeros change no singular value, and stay zero in the prox.
        padded = functional.pad(x, [0, -x.shape[-1] % self.block, 0, -x.shape[-2] % self.block])
        squares = padded.unflatten(4, (-1, self.block)).unflatten(3, (-1, self.block))
        return squares.permute(0, 1, 3, 5, 2, 4, 6).flatten(5)

    def _join_blocks(self, matrices: Tensor, like: Tensor) -> Tensor:
        squares = matrices.unflatten(5, (self.block, self.block)).permute(0, 1, 4, 2, 5, 3, 6)
        return squares.flatten(5).flatten(3, 4)[..., : like.shape[-2], : like.shape[-1]]

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return self._join_blocks(super().prox(x, step), x)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        return self._join_blocks(super().prox_conjugate(y, step), y)
