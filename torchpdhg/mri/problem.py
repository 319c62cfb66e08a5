"""Parallel MRI as an inverse problem: its measurements, its default weight, and `reconstruct_mri`."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import has_float64, is_readable, wrap_solver_call
from torchpdhg.core.layout import Images, measure_mask_gain
from torchpdhg.mri.inputs import Samples, as_cartesian, as_maps, as_mask, as_samples, is_non_cartesian
from torchpdhg.mri.maps import estimate_maps, estimate_smooth_maps
from torchpdhg.mri.misfit import DOUBTFUL, MOTION, TRAJECTORY, WIDER, Fit, describe_misfit, fit_least_squares
from torchpdhg.mri.spokes import find_spokes, list_radial_causes
from torchpdhg.operators import Coils, Gradient, LinearOperator, Sense
from torchpdhg.operators.sense import move_to_hybrid_space
from torchpdhg.problems.inverse import Inverse
from torchpdhg.problems.keywords import list_keywords, parse_settings
from torchpdhg.problems.priors import has_network
from torchpdhg.problems.regularizers import REGULARIZERS
from torchpdhg.problems.restoration import compute_first_guess, restore
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.reports import find_caller_level
from torchpdhg.solvers.solution import Solution

# The factor of each regularizer in `compute_default_weight`, chosen on two validation scans and on simulations. Any
# other regularizer takes TV's, times its general multiple of TV.
MULTIPLES = {"tv": 0.22, "tv_aniso": 0.18, "tgv": 0.18, "wavelet": 0.37, "ti_wavelet": 0.55, "tv_wavelet": 0.13}
# Exact data still need regularising where they are undersampled.
LEAST_ERROR = 0.01
# Unfolding amplifies the noise unevenly, and maps have errors of their own. This suits the validation scans.
ERROR_FACTOR = 2.5


class Measurement(ABC):
    """A batch of k-space with the operator that measured it: (B, coils, …) `data` = `operator`(x) + noise."""

    operator: LinearOperator
    data: Tensor
    # The caller's axes before the coils, and whether there was none for the coils.
    leading: tuple[int, ...]
    bare: bool
    # The (B,) typical entry of the mask. The fit's gain holds it, and its level does not.
    factor: Any = 1.0
    # The fit's level is this share of the noise. That suits the named regularizers, but a network needs all of it.
    noise_share = 1.0
    # Whether the fit costs so little that a solve should start from it.
    has_cheap_fit = False

    @property
    @abstractmethod
    def fit(self) -> Fit:
        """A rough least-squares reconstruction, with the estimated noise level and operator norm, computed lazily."""

    def estimate_noise(self, for_network: bool) -> Tensor:
        """Estimate the noise level in each scan's k-space, as a (B,) tensor."""
        return self.fit.level / self.noise_share if for_network else self.fit.level

    def warn_of_misfit(self, use_fit: bool, estimated_maps: bool) -> None:
        """Warn, listing likely causes, if the k-space seems faulty or does not fit its coil maps."""
        share = self.fit.measure_unexplained() if use_fit else 0.0
        doubt = "its coil maps may be poor" if estimated_maps else "maps= may not belong to it"
        if message := self._describe_flaws(share, [doubt] * (self.data.shape[1] > 1), estimated_maps):
            warnings.warn(message, stacklevel=find_caller_level())

    @abstractmethod
    def measure_residual(self, images: Tensor) -> Tensor:
        """Compute the (B,) squared norm of the k-space residual of images, density-weighted if non-Cartesian."""

    @abstractmethod
    def call_model(self, model: Callable[..., Tensor]) -> Tensor:
        """Reconstruct images from this k-space by a network that is called as `model(kspace, mask, maps)`."""

    @abstractmethod
    def _describe_flaws(self, share: float, poor_maps: list[str], estimated_maps: bool) -> str | None:
        """Compose a warning of the likely faults of a scan whose relative residual is `share`; None if all is well."""


class CartesianMeasurement(Measurement):
    """Cartesian k-space with its SENSE operator, whose sampling mask and coil maps are estimated if not given."""

    operator: Sense
    has_cheap_fit = True

    def __init__(self, kspace: Images, mask: Any, maps: Any) -> None:
        self.kspace, self.mask, ndim = kspace.data, as_mask(mask, kspace), kspace.data.ndim - 2
        if maps is not None:
            maps = as_maps(maps, kspace)
        elif self.kspace.shape[1] > 1:
            maps = estimate_maps(self.kspace, self.mask, ndim=ndim)
        self.leading, self.bare = kspace.shape[: -ndim - 1], len(kspace.shape) == ndim
        self.data = self.kspace * self.mask
        self.operator = Sense(maps, self.mask, ndim).specialised_for(self.data)
        self.factor = measure_mask_gain(self.mask, self.data)

    def measure_residual(self, images: Tensor) -> Tensor:
        error = self.operator(images) - self.data
        return tree.dot(error, error)

    def call_model(self, model: Callable[..., Tensor]) -> Tensor:
        return model(self.data, self.mask, self.operator.maps)

    @cached_property
    def fit(self) -> Fit:
        A, data = self.operator, self.data
        if self.mask.dtype != torch.bool:
            # The noise is white only before the mask has multiplied it.
            A, data = Sense(A.maps, self.mask != 0, A.ndim).specialised_for(data), self.kspace * (self.mask != 0)
        fit = fit_least_squares(A, data)
        return fit._replace(gain=A.norm(fit.image) * self.factor)

    def _describe_flaws(self, share: float, poor_maps: list[str], estimated_maps: bool) -> str | None:
        folded = ["the object may fold over, which needs the maps of mri.choose_maps"] * estimated_maps
        return describe_misfit([*folded, *poor_maps, MOTION], share) if share > DOUBTFUL else None


class NonCartesianMeasurement(Measurement):
    """Non-Cartesian k-space with its NUFFT and coil operator.

    With `compensate`, both are weighted by density compensation.
    """

    noise_share = 0.5**0.5

    def __init__(self, samples: Samples, maps: Any, compensate: bool) -> None:
        self.samples, self.leading, self.bare = samples, samples.leading, samples.bare
        self.coils = Coils(estimate_smooth_maps(samples) if maps is None else samples.check_maps(maps))
        transform = samples.transform
        if compensate:
            transform = samples.build_transform((self.areas / self.typical_area).clamp_max(1))
        self.operator, self.data = transform @ self.coils, transform._weigh(samples.data)

    @cached_property
    def areas(self) -> Tensor:
        return self.samples.compute_areas()

    @property
    def typical_area(self) -> Tensor:
        """The typical density compensation weight: the area-weighted mean of the k-space area per sample."""
        return self.areas.square().sum() / self.areas.sum()

    def measure_residual(self, images: Tensor) -> Tensor:
        data, transform = self.samples.data, self.samples.transform
        error = self.areas.sqrt().reshape(-1, 1, *transform.samples) * (transform(self.coils(images)) - data)
        return tree.dot(error, error)

    def call_model(self, model: Callable[..., Tensor]) -> Tensor:
        transform = self.samples.transform
        return model(self.samples.data, None, self.coils.maps, trajectory=transform.trajectory, shape=transform.shape)

    @cached_property
    def fit(self) -> Fit:
        with torch.no_grad():
            data, transform = self.samples.data, self.samples.build_transform(self.areas)
            A = transform.specialised_for(data.new_zeros((len(data), *transform.shape))) @ self.coils
            fit = fit_least_squares(A, data, self.areas.reshape(-1, 1, *transform.samples))
            # Readouts disagree most at the centre, so the residual may far exceed the noise.
            level = (torch.minimum(fit.level, fit.weakest) * fit.weakest / 2).sqrt()
            return fit._replace(level=level, gain=self.coils.norm(fit.image) / self.typical_area.sqrt())

    def _describe_flaws(self, share: float, poor_maps: list[str], estimated_maps: bool) -> str | None:
        data, transform, misfit = self.samples.data, self.samples.transform, share > DOUBTFUL
        points = transform.trajectory[0] if transform.batched else transform.trajectory
        spokes = find_spokes(data[0], points) if has_float64(data) else None
        causes = [TRAJECTORY, WIDER] * misfit if spokes is None else list_radial_causes(spokes, misfit)
        if misfit and not (estimated_maps and causes):
            causes = causes + poor_maps or [MOTION]
        advice = "" if spokes is None else "; pipelines.mri corrects delays and widens the grid"
        return describe_misfit(causes, share) + advice if causes else None


class MRIProblem(Inverse):
    """The inverse problem of parallel MRI for a batch, with its noise estimate, default weight and initial guess."""

    error_factor = ERROR_FACTOR

    def __init__(self, measurement: Measurement, settings: Settings) -> None:
        self.measurement, self.noise_factor, solver = measurement, measurement.factor, settings.solver
        self.for_network = has_network(settings.regularizer)
        # The fit has no gradient for unrolled steps to pass on.
        implicit = solver.tol != 0 and solver.grad in ("auto", "implicit") and not self.for_network
        self.starts_from_fit = implicit and measurement.has_cheap_fit and solver.init is None
        A, data = measurement.operator, measurement.data
        if implicit and settings.fidelity == "l2" and solver.method == "auto":
            A, data = move_to_hybrid_space(A, data)
        A, guess = compute_first_guess(A, data)
        shape = (*measurement.leading, *guess.shape[1 + measurement.bare :])
        images = Images(guess, shape, guess.dtype, "the image")
        super().__init__(A, data, images, settings._replace(ndim=guess.ndim - 2))

    def noise(self) -> Tensor:
        return self.measurement.estimate_noise(self.for_network)

    def weight(self, noise: Tensor) -> Tensor:
        if self.settings.name is None or self.settings.fidelity != "l2":
            return super().weight(noise)
        return compute_default_weight(self.measurement.fit._replace(level=noise), self.settings.name)

    def start(self) -> Tensor:
        return self.measurement.fit.image if self.starts_from_fit else super().start()


def compute_default_weight(fit: Fit, regularizer: str) -> Tensor:
    """Compute the (B,) default regularization weight from a rough image's noise level σ and mean gradient magnitude s.

    A Laplace prior of scale s would ask for σ²/s, and pure noise for σ. The best weights of validation scans and
    simulations lie half-way, and rise slowly with the undersampling.
    """
    slopes = tree.double(Gradient(fit.image.ndim - 2)(fit.image).abs()).square().sum((1, 2)).sqrt()
    detail = fit.gain * tree.total(slopes) / fit.unknowns.clamp_min(1)
    error = torch.maximum(fit.level, LEAST_ERROR * detail)
    multiple = MULTIPLES.get(regularizer, MULTIPLES["tv"] * REGULARIZERS[regularizer].weight)
    return multiple * fit.gain * error * tree.ratio(error, detail, 1.0).clamp_max(1).sqrt() * fit.acceleration**0.2


def choose_compensation(call: str, compensate: bool | None, trajectory: Any, weight: Any) -> bool:
    """Decide whether to use density compensation, which by default is on if the regularization weight is automatic.

    Asking for it with no trajectory raises an error.
    """
    if compensate and trajectory is None:
        raise ValueError(f"{call}(): compensate= weights the samples of a trajectory; pass trajectory=, or drop it")
    return weight is None if compensate is None else compensate


@wrap_solver_call
def reconstruct_mri(
    kspace: Any,
    weight: Any = None,
    *,
    noise: Any = None,
    mask: Any = None,
    maps: Any = None,
    trajectory: Any = None,
    shape: Sequence[int] | None = None,
    compensate: bool | None = None,
    regularizer: Any = "tv",
    fidelity: Any = "l2",
    boundary: str = "neumann",
    ndim: int | None = None,
    check: bool = True,
    **options: Any,
) -> Solution:
    """Reconstruct MRI images by minimising ½‖mask·(F(maps·x) − kspace)‖² + weight·R(x).

    F is the centred orthonormal FFT, and the maps are the coils' sensitivities.

    Args:
        kspace: Complex (…, coils, H, W), which gives x of shape (…, 1, H, W); or (H, W) for one coil.
        weight: As in `denoise`. None chooses one for each sample from the noise.
        noise: The standard deviation of the error of one complex sample. None takes what no image explains.
        mask: True where sampled, or factors as in `Mask`; it broadcasts against kspace. None reads it from the zeros.
            The factors multiply kspace too, so pass it as measured, and not as `Sense` with those factors gives it.
        maps: Coil sensitivities, (coils, H, W) or shaped as kspace. None runs `estimate_maps`. Several sets
            of them, (…, sets, coils, H, W), give one image for each, and their root sum of squares is the picture.
        trajectory: For radial, spiral or any other samples: (*samples, 2), or (*samples, 3) for a volume, in cycles per
            field of view. F is then `NUFFT`, kspace is (…, coils, *samples), and x is (…, 1, *shape).
        shape: The image's sides, with a trajectory. None takes the least that holds it.
        compensate: Whether each sample's error counts less where the trajectory is dense. Real readouts disagree at the
            centre of k-space, and otherwise the image bends to fit that. None does so if the weight is None too.
        ndim: 3 for a Cartesian volume, where (X, Y, Z) takes the place of (H, W). None takes slices, and refuses data
            whose coil axis looks like one of k-space; 2 takes slices without that check.
        check: Whether to warn, with the likely causes, if no image explains the data. `tol=0` turns this off too.
        regularizer, fidelity, boundary, **options: As in `denoise`.

    >>> from torchpdhg.mri import sampling_mask, simulate_coils
    >>> maps, mask = simulate_coils((32, 32), 4), sampling_mask((32, 32), 2, centre=8)
    >>> kspace = Sense(maps, mask)(torch.ones(1, 1, 32, 32))
    >>> reconstruct_mri(kspace, 0.01, maps=maps).x.shape
    torch.Size([1, 1, 32, 32])
    """
    named = {"regularizer": regularizer, "fidelity": fidelity, "boundary": boundary, "noise": noise}
    settings = parse_settings("reconstruct_mri", options, KEYWORDS, **named)
    compensate = choose_compensation("reconstruct_mri", compensate, trajectory, weight)
    measurement: Measurement
    if is_non_cartesian(trajectory, shape, mask):
        measurement = NonCartesianMeasurement(as_samples(kspace, trajectory, shape), maps, compensate)
    else:
        measurement = CartesianMeasurement(as_cartesian(kspace, ndim), mask, maps)
    problem = MRIProblem(measurement, settings)
    solution = restore(problem, weight)
    if check and settings.solver.tol != 0 and is_readable(problem.y):
        with torch.no_grad():
            x = problem.images.stack(solution.x.detach()).to(problem.images.dtype)
            # A fit is dear, and a result that explains the data makes it needless.
            close = weight is not None and (problem.A(x) - problem.y).norm() <= DOUBTFUL * problem.y.norm()
        measurement.warn_of_misfit(use_fit=not close, estimated_maps=maps is None)
    return solution


KEYWORDS = list_keywords(reconstruct_mri)
