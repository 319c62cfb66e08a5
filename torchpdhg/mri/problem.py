"""Parallel MRI as an inverse problem: its start, its treatment of network priors, and `reconstruct_mri`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_readable, is_recorded, wrap_solver_call
from torchpdhg.core.layout import Images
from torchpdhg.core.module import list_tensors
from torchpdhg.estimation import Noise
from torchpdhg.mri.coils import find_smooth_phase
from torchpdhg.mri.inputs import as_cartesian, as_samples, is_non_cartesian
from torchpdhg.mri.measurements import CartesianMeasurement, Measurement, NonCartesianMeasurement, whiten_coils
from torchpdhg.mri.options import MRIOptions
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.gradient import as_spacing
from torchpdhg.operators.sense import move_to_hybrid_space
from torchpdhg.problems.inverse import Inverse
from torchpdhg.problems.keywords import list_keywords, parse_settings
from torchpdhg.problems.plug_and_play import PlugAndPlay
from torchpdhg.problems.priors import has_network
from torchpdhg.problems.regularizers import REGULARIZERS
from torchpdhg.problems.restoration import compute_first_guess, merge_solutions, restore
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.solution import Solution

# Unfolding amplifies the noise unevenly, and maps have errors of their own. This suits the validation scans.
ERROR_FACTOR = 2.5
# The same with no weight given: for a learned regularizer and for series, and for a denoiser.
LEARNED_FACTOR, DENOISER_FACTOR = 1.7, 3.5
# The factor on the spread of the posterior's samples, which suits the validation scans and simulations.
POSTERIOR_FACTOR = 0.85
# A finer grid is taken if its fit leaves less than this share of the squared residual. The first is for maps that end
# at the object, as estimated ones do: all such validation scans and simulations gained. The second is for other maps,
# with which data that were simulated on the grid itself lose.
FINER_RESIDUALS = 1.02, 0.998
# In pixels. A sharper phase takes up aliasing where there is one coil.
PHASE_BLUR = 8
# Unfolding at a high signal-to-noise ratio needs a denoiser's data steps solved this well.
DENOISER_TOL = 1e-5


class MRIProblem(Inverse):
    """The inverse problem of parallel MRI for a batch, with its noise estimate, default weight and initial guess."""

    error_factor, has_support = ERROR_FACTOR, True
    posterior_factor = POSTERIOR_FACTOR

    def __init__(self, measurement: Measurement, settings: Settings) -> None:
        self.measurement, self.noise_factor, solver = measurement, measurement.factor, settings.solver
        self.for_network = has_network(settings.regularizer)
        # Unrolled steps would have to record the fit too.
        implicit = solver.is_implicit and not self.for_network
        self.starts_from_fit = implicit and measurement.has_cheap_fit and solver.init is None
        A, data = state_measurement(measurement, settings)
        A, guess = compute_first_guess(A, data)
        shape = (*measurement.leading, *guess.shape[1 + measurement.bare :])
        images = Images(guess, shape, guess.dtype, "the image")
        super().__init__(A, data, images, settings._replace(ndim=guess.ndim - 2))

    def noise(self) -> Tensor:
        return self.measurement.estimate_noise(True) if self.for_network else self.measurement.estimate_weight_level()

    def weight(self, noise: Tensor) -> Tensor:
        if self.settings.name is None or self.settings.fidelity != "l2":
            return super().weight(noise)
        # Differences are divided by the spacing, which the weight makes up for along the finest axis.
        spaced = "spacing" in REGULARIZERS[self.settings.name].settings
        finest = min(as_spacing(self.settings.spacing, self.settings.ndim) or [1.0]) if spaced else 1.0
        return finest * self.measurement.compute_weight(noise, self.settings.name)

    def start(self) -> Tensor:
        with torch.no_grad():
            return self.measurement.fit.image.detach() if self.starts_from_fit else super().start()


def state_measurement(measurement: Measurement, settings: Settings) -> tuple[LinearOperator, Tensor]:
    """Give the operator and the data to solve with, in hybrid space where nothing but their misfit matters."""
    solver, plain = settings.solver, settings.fidelity == "l2" and settings.name is not None
    if plain and solver.is_implicit and solver.method == "auto":
        return move_to_hybrid_space(measurement.operator, measurement.data)
    return measurement.operator, measurement.data


def choose_tolerance(measurement: Measurement, settings: Settings, *weights: Any) -> Settings:
    """Put in the tolerance at which the picture has settled, if none was given and only the picture is asked for."""
    solver = settings.solver
    held = [measurement.data, *list_tensors(measurement.operator), *weights, *settings]
    held += vars(settings.noise).values() if isinstance(settings.noise, Noise) else ()
    exacting = solver.certify or is_recorded(*(each for each in held if isinstance(each, Tensor)))
    usual = settings.name is not None and settings.fidelity == "l2" and solver.is_free
    return settings.with_defaults(tol=MRIOptions.TOL) if usual and not exacting else settings


def restore_scan(measurement: Measurement, settings: Settings, weight: Any = None) -> Solution:
    """Reconstruct a batch of scans, with the coils whitened if their covariance is known.

    With a network prior and no weight, each scan is solved on a finer grid if that explains it as well.
    """
    plain = settings.fidelity == "l2" and settings.bounds is None and settings.solver.smooth is None
    if not (plain and weight is None and has_network(settings.regularizer)):
        whitened, settings, noise = whiten_coils(measurement, settings)
        return report_noise(restore(MRIProblem(whitened, settings), weight), noise)
    solution, rest = None, torch.ones(len(measurement.data), dtype=torch.bool, device=measurement.data.device)
    for finer, suited in () if settings.solver.certify else measurement.list_finer_grids():
        fit = measurement.fit
        limit = torch.where(fit.unknowns < fit.image[0].numel(), *FINER_RESIDUALS) * fit.residual
        if (chosen := suited & (finer.fit.residual < limit)).any():
            solution = merge_solutions(chosen, _restore_by_network(measurement, finer, settings), solution)
            rest = rest & ~chosen
    if solution is None or rest.any():
        solution = merge_solutions(rest, _restore_by_network(measurement, measurement, settings), solution)
    return solution


def report_noise(solution: Solution, noise: Noise | None) -> Solution:
    """Put the record that was used into a solution, or else that of white noise at the level that it reports."""
    if noise is None:
        return solution if solution.noise is None else replace(solution, noise_model=Noise.white(solution.noise))
    return replace(solution, noise=noise.level.detach(), noise_model=noise.detach())


def _restore_by_network(given: Measurement, solved: Measurement, settings: Settings) -> Solution:
    """Reconstruct the `given` scans by a network prior, from their measurement `solved` on the same or a finer grid.

    The prior is told the error of the model, and sees the image without its smooth phase. A last step puts measured
    samples back, unless a certificate is asked for.
    """
    if settings.noise is None:
        settings = settings._replace(noise=solved.estimate_coil_noise())
    whitened, settings, noise = whiten_coils(solved, settings)
    blurred = solved.operator.adjoint(solved.data)
    phase = find_smooth_phase(tree.divide(blurred, tree.largest(blurred.detach().abs()).clamp_min(1e-30)), PHASE_BLUR)
    denoises, solver = isinstance(settings.regularizer, PlugAndPlay), settings.solver
    settings = settings.with_defaults(tol=DENOISER_TOL) if denoises else settings
    problem = MRIProblem(whitened.transform(None, phase), settings)
    # A number says that the noise is all of the error.
    excess: Any = 1.0 if denoises or noise is None else solved.measure_excess()
    problem.error_factor = DENOISER_FACTOR if denoises else LEARNED_FACTOR * excess
    images, init, callback, ndim = problem.images, solver.init, solver.callback, phase.ndim - 2
    sides = phase.shape[2:] if solved is given else given.data.shape[2:]
    shape = (*images.shape[:-ndim], *sides)

    def finish(solution: Solution) -> Solution:
        found = images.stack(solution.x) * phase
        x = found if solver.certify else given.restore_samples(found, solved)
        # What the solve has measured and proved does not hold for an image that has moved since.
        kept = (x == found).flatten(1).all(1) if solved is given else torch.zeros_like(solution.certified)
        objective, gap = (torch.where(kept, own, math.nan) for own in (solution.objective, solution.gap))
        solution = replace(solution, certified=solution.certified & kept, objective=objective, gap=gap)
        if (samples := solution.samples) is not None:
            # They keep their spread, since samples that are put back bring their noise with them.
            with torch.no_grad():
                moved = [x + given.regrid(images.stack(sample) * phase - found, solved) for sample in samples]
            solution = replace(solution, draws=torch.stack(moved).reshape(-1, *shape).movedim(0, -1))
        return replace(solution, x=x.reshape(shape))

    if isinstance(init, Solution):
        if tree.shapes(init.x) != shape:
            raise ValueError(f"init.x has shape {tree.shapes(init.x)}, but this problem's x has {shape}")
        start = init.x.reshape(*phase.shape[:2], *sides)
        start = start if solved is given else solved.restore_samples(start, given)
        problem.settings = problem.settings.with_solver(init=replace(init, x=images.restore(start * phase.conj())))
    if callback is not None:
        problem.settings = problem.settings.with_solver(callback=lambda solution: callback(finish(solution)))
    solution = finish(restore(problem))
    if solved is not given and (weights := solution.auxiliary) is not None:
        for axis, side in enumerate(sides):
            place = weights.ndim - 2 - ndim + axis + (2 if axis >= ndim - 2 else 1)
            nearest = torch.arange(side, device=weights.device) * weights.shape[place] // side
            weights = weights.index_select(place, nearest)
        solution = replace(solution, auxiliary=weights)
    return report_noise(solution, noise)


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
        noise: The standard deviation of the error of one complex sample. None takes what no image explains. A `Noise`
            record, with the coils as its channels, also whitens them.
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
        regularizer, fidelity, boundary, **options: As in `denoise`. With a named regularizer and the default fidelity
            and method, `tol` is 1e-3 by default, unless a gradient or `certify` is asked for.

    >>> from torchpdhg.mri import sampling_mask, simulate_coils
    >>> from torchpdhg.operators import Sense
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
    solution = restore_scan(measurement, choose_tolerance(measurement, settings, weight), weight)
    if check and settings.solver.tol != 0 and is_readable(measurement.data):
        # A fit is dear, and a result that explains the data makes it needless.
        close = weight is not None and measurement.is_explained(solution.x)
        measurement.warn_of_misfit(use_fit=not close, estimated_maps=maps is None)
    return solution


KEYWORDS = list_keywords(reconstruct_mri)
