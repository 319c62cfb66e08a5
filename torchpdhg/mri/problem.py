"""Parallel MRI reconstruction."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import has_float64, is_readable, wrap_solver_call
from torchpdhg.core.layout import Images, measure_mask_gain
from torchpdhg.mri.doubts import DOUBTFUL, MOTION, TRAJECTORY, WIDER, in_order, radial_causes, unexplained
from torchpdhg.mri.inputs import as_maps, as_mask, cartesian_kspace
from torchpdhg.mri.maps import estimate_maps
from torchpdhg.mri.misfit import Fit, fit_least_squares, weighted_fit
from torchpdhg.mri.non_cartesian import Samples, as_samples, is_non_cartesian
from torchpdhg.mri.spokes import spokes_in
from torchpdhg.operators import Coils, Gradient, LinearOperator, Sense
from torchpdhg.operators.sense import move_to_hybrid_space
from torchpdhg.problems.keywords import parse_keywords
from torchpdhg.problems.priors import REGULARIZERS, has_network
from torchpdhg.problems.reconstruction import compute_first_guess
from torchpdhg.problems.regularized import Inverse
from torchpdhg.problems.restoration import restored
from torchpdhg.solvers.reports import find_caller_level
from torchpdhg.solvers.solution import Solution

# Exact data still need regularising where they are undersampled.
LEAST_ERROR = 0.01
# Unfolding amplifies the noise unevenly, and maps have errors of their own. This suits the validation scans.
ERROR_FACTOR = 2.5
OF_A_SCAN = ("mask", "maps", "trajectory", "shape", "compensate", "check")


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
    """Minimise ½‖mask·(F(maps·x) − kspace)‖² + weight·R(x), with F the centred orthonormal FFT.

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
    settings, options = parse_keywords(
        "reconstruct_mri", options, OF_A_SCAN, regularizer=regularizer, boundary=boundary, noise=noise
    )
    require_trajectory("reconstruct_mri", trajectory, compensate)
    if is_non_cartesian(trajectory, shape, mask):
        samples = as_samples(kspace, trajectory, shape)
        scan = non_cartesian_measurement(samples, maps, weight is None if compensate is None else compensate)
    else:
        scan = cartesian_measurement(cartesian_kspace(kspace, ndim), mask, maps)
    implicit = options.get("tol") != 0 and options.get("grad", "auto") in ("auto", "implicit")
    quick = implicit and scan.samples is None and not has_network(settings.regularizer)
    plain = quick and fidelity == "l2" and options.get("method", "auto") == "auto"
    A, data = move_to_hybrid_space(scan.operator, scan.data) if plain else (scan.operator, scan.data)
    ready, start = compute_first_guess(A, data)
    settings = settings._replace(ndim=start.ndim - 2)
    images = Images(start, (*scan.leading, *start.shape[1 + scan.bare :]), start.dtype, "the image")
    problem = Inverse(ready, data, images, fidelity, error_factor=ERROR_FACTOR, noise_factor=scan.factor)
    if quick and options.get("init") is None:
        # The fit is a better start, and a cheap one on a grid, but has no gradient for unrolled steps to pass on.
        problem = problem._replace(start=scan.fitted()[1].image)
    if weight is None:
        gain, fit = scan.fitted()
        rule = (
            None
            if fidelity != "l2"
            else lambda level: compute_default_weight(gain, fit._replace(level=level), regularizer)
        )
        problem = problem._replace(noise_rule=lambda: scan.noise(fit, settings.regularizer), weight_rule=rule)
    solution = restored(problem, weight, settings, options)
    if check and options.get("tol") != 0 and is_readable(start):
        with torch.no_grad():
            x = images.stack(solution.x.detach()).to(start.dtype)
            # A fit is dear, and a result that explains the data makes it needless.
            close = weight is not None and (ready(x) - data).norm() <= DOUBTFUL * data.norm()
        warn_of_misfit(scan, fitted=not close, estimated=maps is None)
    return solution


def require_trajectory(call: str, trajectory: Any, compensate: bool | None) -> None:
    if compensate and trajectory is None:
        raise ValueError(f"{call}(): compensate= weights the samples of a trajectory; pass trajectory=, or drop it")


class Measurement(NamedTuple):
    """(B, coils, …) data = operator(x) + noise."""

    operator: LinearOperator
    data: Tensor
    # The caller's axes before the coils, and whether there was none for the coils.
    leading: tuple[int, ...]
    bare: bool
    # Computes the operator's (B,) gain away from the centre of k-space, and a rough fit.
    fitted: Callable[[], tuple[Tensor, Fit]]
    # The fit's level is this share of the noise. That suits the named regularizers, but a network needs all of it.
    share: float = 1.0
    samples: Samples | None = None
    # The (B,) typical entry of the mask. The gain holds it, and the fit's level does not.
    factor: Any = 1.0

    def noise(self, fit: Fit, regularizer: Any) -> Tensor:
        return fit.level / self.share if has_network(regularizer) else fit.level


def warn_of_misfit(scan: Measurement, fitted: bool, estimated: bool) -> None:
    """`fitted` says whether to judge a least-squares fit, and `estimated` whether the maps are from the data."""
    share, samples, data = unexplained(scan.fitted()[1]) if fitted else 0.0, scan.samples, scan.data
    maps = ["its coil maps may be poor" if estimated else "maps= may not belong to it"] * (data.shape[1] > 1)
    if samples is None:
        folded = ["the object may fold over, which needs the maps of mri.choose_maps"] * estimated
        causes, advice = [*folded, *maps, MOTION] * (share > DOUBTFUL), ""
    else:
        points = samples.transform.trajectory
        spokes = (
            spokes_in(samples.data[0], points[0] if samples.transform.batched else points)
            if has_float64(data)
            else None
        )
        found = [TRAJECTORY, WIDER] * (share > DOUBTFUL) if spokes is None else radial_causes(spokes, share > DOUBTFUL)
        causes = found + maps * (share > DOUBTFUL and not (estimated and found))
        advice = "; pipelines.mri corrects delays and widens the grid" * (spokes is not None)
    if causes or share > DOUBTFUL:
        warnings.warn(in_order(causes or [MOTION], share) + advice, stacklevel=find_caller_level())


def cartesian_measurement(scan: Images, mask: Any, maps: Any) -> Measurement:
    mask, ndim = as_mask(mask, scan), scan.data.ndim - 2
    data = scan.data * mask
    if maps is not None:
        maps = as_maps(maps, scan)
    elif data.shape[1] > 1:
        maps = estimate_maps(scan.data, mask, ndim=ndim)
    A, factor = Sense(maps, mask, ndim).specialised_for(data), measure_mask_gain(mask, data)

    @cache
    def fitted() -> tuple[Tensor, Fit]:
        if mask.dtype == torch.bool:
            return A.norm((fit := fit_least_squares(A, data)).image), fit
        # The noise is white only before the mask has multiplied it.
        plain = Sense(maps, mask != 0, ndim).specialised_for(data)
        fit = fit_least_squares(plain, scan.data * (mask != 0))
        return plain.norm(fit.image) * factor, fit

    return Measurement(A, data, scan.shape[: -ndim - 1], len(scan.shape) == ndim, fitted, factor=factor)


def non_cartesian_measurement(samples: Samples, maps: Any, compensate: bool) -> Measurement:
    coils = Coils(samples.estimated_maps() if maps is None else samples.checked_maps(maps))
    data, transform, density = samples.data, samples.transform, cache(samples.areas)

    def typical() -> Tensor:
        """The area of a sample in the greater part of k-space."""
        return density().square().sum() / density().sum()

    @cache
    def fitted() -> tuple[Tensor, Fit]:
        with torch.no_grad():
            evened = samples.weighted(density()).specialised_for(data.new_zeros((len(data), *transform.shape)))
            fit = weighted_fit(evened @ coils, data, density().reshape(-1, 1, *transform.samples))
            # Readouts disagree most at the centre, so the residual may far exceed the noise.
            level = (torch.minimum(fit.level, fit.weakest) * fit.weakest / 2).sqrt()
            return coils.norm(fit.image) / typical().sqrt(), fit._replace(level=level)

    if not compensate:
        return Measurement(transform @ coils, data, samples.leading, samples.bare, fitted, 0.5**0.5, samples)
    evened = samples.weighted((density() / typical()).clamp_max(1))
    return Measurement(evened @ coils, evened._weigh(data), samples.leading, samples.bare, fitted, 0.5**0.5, samples)


def compute_default_weight(gain: Tensor, fit: Fit, regularizer: str) -> Tensor:
    """A (B,) weight from the error of a sample, σ, and the mean length of the image's gradient, s.

    A Laplace prior of scale s would ask for σ²/s, and pure noise for σ. The best weights of validation scans and
    simulations lie half-way, and rise slowly with the undersampling.
    """
    slopes = tree.double(Gradient(fit.image.ndim - 2)(fit.image).abs()).square().sum((1, 2)).sqrt()
    detail = gain * tree.total(slopes) / fit.unknowns.clamp_min(1)
    error = torch.maximum(fit.level, LEAST_ERROR * detail)
    return (
        REGULARIZERS[regularizer].mri_weight
        * gain
        * error
        * tree.ratio(error, detail, 1.0).clamp_max(1).sqrt()
        * fit.acceleration**0.2
    )
