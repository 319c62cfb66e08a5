"""The flaws of radial scans: gradient delays, an object wider than the field of view, and streaks."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core.checks import as_data, as_tensor, require_finite, require_nonnegative
from torchpdhg.core.placement import place_arguments
from torchpdhg.mri.coils import find_compression, mix_coils
from torchpdhg.mri.inputs import as_complex
from torchpdhg.mri.misfit import MOTION, TRAJECTORY, WRONG, estimate_kspace_noise
from torchpdhg.operators.fourier import centred_ifft

# The fit takes this many spokes, by the number of axes, and so many samples on each side of the centre.
SPOKES, REACH = {2: 48, 3: 120}, {2: 5, 3: 3}
LEAST_SPOKES, MOST_COILS = 8, 8
# Delays up to this many samples are searched for.
LONGEST, STARTS = 6, 3
# The variance of a sample's error, as a share of the samples' own: at first, for comparing fits, and the least in any.
ROUGH_ERROR, USUAL_ERROR, LEAST_ERROR = 0.1, 1e-3, 1e-5
# Smaller delays, in samples, and those that leave more than this share of the disagreement, are not corrected.
NEGLIGIBLE, LEAST_GAIN = 0.01, 0.8
# The share of the object's energy that may lie outside the grid, and the widths that are tried.
OUTSIDE, WIDTHS = 3e-4, (1.0, 1.25, 1.5, 1.75, 2.0)
LEAST_PROFILE, PROFILE_SAMPLES = 24, 256
# Spokes that disagree by less than the first share where they cross are right. Real ones stay below the second.
AGREEING, DISAGREEING = 0.03, 0.15
# Delays of this many samples, or phases of this many radians, leave streaks.
VISIBLE_DELAY = 0.1
# The outline is drawn where the image, smoothed over this share of its side, has so many times the disagreement of its
# typical brightness, up to a limit. Gaps of so many smoothing widths are closed.
SMOOTHING, OUTLINE, BRIGHTEST_OUTLINE, GAP = 1 / 64, 1.8, 0.15, 12
# The weight outside grows by this multiple of the disagreement.
GROWTH, MOST_GROWTH = 500.0, 40.0


class Spokes(NamedTuple):
    """Radial readouts through the centre: (coils, spokes, samples) k-space at (spokes, samples, ndim) points."""

    kspace: Tensor
    points: Tensor

    @property
    def steps(self) -> Tensor:
        """The (spokes, ndim) vector from one sample of each spoke to the next."""
        return (self.points[:, -1] - self.points[:, 0]) / (self.points.shape[1] - 1)


class Delays(NamedTuple):
    """The gradient delays of a radial scan, and the phases that eddy currents give its spokes.

    A spoke with the step d between samples lies `matrix`·d from its stated place, with the phase `phases`·d/|d|.
    `before` and `after` are the shares of the central samples, beyond their noise, that no object explains.
    """

    matrix: Tensor
    phases: Tensor
    before: float = 0.0
    after: float = 0.0

    @property
    def largest(self) -> float:
        return max(float(part.abs().max()) for part in (self.matrix, self.phases))

    @property
    def is_significant(self) -> bool:
        """Whether the delays are large enough, and explain enough of the spokes' disagreement, to be corrected."""
        return self.largest > NEGLIGIBLE and self.after < LEAST_GAIN * self.before


def find_spokes(kspace: Tensor, trajectory: Tensor) -> Spokes | None:
    """Extract the radial spokes from non-Cartesian k-space and its trajectory, or return None if it is not radial.

    They are on the CPU, with their points in float64. Of a stack of stars they are those of the central plane.
    """
    if trajectory.ndim < 3 or trajectory.shape[-2] < 4 * REACH[2]:
        return None
    points = trajectory.detach().cpu().double().flatten(0, -3)
    data = kspace.detach().reshape(-1, *points.shape[:2])
    if points.shape[-1] == 3 and not points[..., 2].diff().any():
        central = points[:, 0, 2].abs() == points[:, 0, 2].abs().min()
        data, points = data[:, central.to(data.device)], points[central, :, :2]
    spokes = Spokes(data.cpu(), points)
    steps = spokes.steps
    lengths, places = steps.norm(dim=1), torch.arange(points.shape[1], device="cpu")[:, None]
    straight = (points - points[:, :1] - places * steps[:, None]).norm(dim=2).amax(1) < 0.05 * lengths
    through = points.norm(dim=2).amin(1) < LONGEST * lengths
    enough = len(points) >= LEAST_SPOKES and bool(data.any())
    is_radial = enough and (straight & through).all() and torch.linalg.matrix_rank(steps, rtol=0.05) == steps.shape[1]
    return spokes if is_radial else None


@place_arguments
def estimate_delays(kspace: Any, trajectory: Any) -> Tensor:
    """Estimate the gradient delays of a radial scan, as a symmetric matrix S in samples: 2×2, or 3×3 in a volume.

    A spoke with the step d between samples truly lies S·d from where `trajectory` has it (Peters, Derbyshire and
    McVeigh 2003). S is chosen so that the samples near the centre best fit one object within the readout's field of
    view. That holds for half and whole turns, and for one coil.

    Args:
        kspace: Complex (…, coils, spokes, samples).
        trajectory: (spokes, samples, ndim), as in `reconstruct_mri`.
    """
    return fit_delays(_as_spokes(kspace, trajectory)).matrix.float()


@place_arguments
def correct_delays(kspace: Any, trajectory: Any) -> tuple[Tensor, Tensor]:
    """Correct the gradient delays of a radial scan, and give its k-space and trajectory.

    The trajectory is moved by `estimate_delays`, and the outermost samples, which may overshoot, are dropped. Eddy
    currents also give each spoke a phase by its direction (Moussavi et al. 2014), which is taken off. Both arguments
    come back as they are if the delays are too small to tell from none.

    >>> from torchpdhg.mri import radial_trajectory, simulate_coils
    >>> from torchpdhg.operators import NUFFT
    >>> true = radial_trajectory((32, 32), 25)
    >>> kspace = NUFFT(true, (32, 32))(simulate_coils((32, 32), 4)[None])
    >>> stated = true - 0.6 * (true[:, 1:2] - true[:, :1])
    >>> bool((correct_delays(kspace, stated)[1] - true[:, 1:-1]).abs().max() < 0.02)
    True
    """
    delays = fit_delays(_as_spokes(kspace, trajectory))
    data, points = as_complex(kspace), as_tensor(trajectory, "trajectory")
    return apply_delays(data, points, delays) if delays.is_significant else (data, points)


@place_arguments
def field_of_view_needed(kspace: Any, trajectory: Any) -> float:
    """Find the factor, from 1 to 2, by which the field of view must grow to hold the object of a radial scan.

    The spokes' readout oversampling shows what lies outside it.

    Multiply both `trajectory` and `shape` by it, and crop the image. The arguments are as in `estimate_delays`.
    """
    return find_needed_width(_as_spokes(kspace, trajectory))


def _as_spokes(kspace: Any, trajectory: Any) -> Spokes:
    data, points = as_complex(kspace), as_tensor(trajectory, "trajectory")
    require_finite(points, "trajectory")
    if points.ndim < 3 or points.shape[-1] not in (2, 3) or data.shape[1 - points.ndim :] != points.shape[:-1]:
        raise ValueError(
            f"kspace has shape {tuple(data.shape)} and trajectory {tuple(points.shape)}, which do not fit "
            "(…, coils, spokes, samples) and (spokes, samples, ndim)"
        )
    if (spokes := find_spokes(data, points)) is None:
        raise ValueError(
            f"this needs at least {LEAST_SPOKES} straight, evenly sampled spokes through the centre of "
            "k-space, with some signal in them"
        )
    return spokes


def apply_delays(kspace: Tensor, trajectory: Tensor, delays: Delays) -> tuple[Tensor, Tensor]:
    """Shift a radial trajectory by its gradient delays, and remove each spoke's eddy-current phase from k-space.

    Each outer end loses as many samples as the delays could move off the grid.
    """
    rank, length = len(delays.matrix), trajectory.shape[-2]
    steps = (trajectory[..., -1:, :rank] - trajectory[..., :1, :rank]) / (length - 1)
    phases = functional.normalize(steps, dim=-1) @ delays.phases.to(trajectory)
    radii = trajectory.reshape(-1, *trajectory.shape[-2:])[0, :, :rank].norm(dim=-1)
    count = max(math.ceil(float(torch.linalg.matrix_norm(delays.matrix, 2))), 1)
    start, end = (count * bool(radius > radii.max() / 2) for radius in (radii[0], radii[-1]))
    points = trajectory + functional.pad(steps @ delays.matrix.to(trajectory), [0, trajectory.shape[-1] - rank])
    return (kspace * torch.exp(-1j * phases))[..., start : length - end], points[..., start : length - end, :]


def measure_disagreement(spokes: Spokes) -> float:
    """Measure how much radial spokes disagree where they cross at the centre of k-space; 0 if noise explains it.

    The result is ‖residual‖ / ‖samples‖ for the best fit to the central samples, with the noise's part subtracted.
    """
    ndim = spokes.points.shape[-1]
    return _CentralSamples(spokes, SPOKES[ndim] // 2).measure_beyond_noise(np.zeros((ndim + 1, ndim)))


def fit_delays(spokes: Spokes, to_warn: bool = False) -> Delays:
    """Fit the gradient delays and phases with which the spokes agree best where they cross.

    Gauss-Newton steps start from several delays that are alike on all axes, on few spokes, and end on more. `to_warn`
    accepts a fit from one start on the few spokes, if it finds clear delays that explain the disagreement.
    """
    ndim = spokes.points.shape[-1]
    rough, fine = (_CentralSamples(spokes, count) for count in (SPOKES[ndim] // 2, SPOKES[ndim]))
    starts = [shift * np.eye(ndim + 1, ndim) for shift in np.arange(-LONGEST, LONGEST + 0.1, 0.5)]
    starts = [0 * starts[0], *sorted(starts, key=lambda start: rough.measure_misfit(start, ROUGH_ERROR))[:STARTS]]
    if to_warn:
        best = rough.refine(starts[1], ROUGH_ERROR, phases := len(spokes.kspace) > 1)
        best = rough.refine(best, max(rough.measure_misfit(best) ** 2, LEAST_ERROR), phases)
        quick = fine.rate(best)
        if quick.is_significant and quick.after < DISAGREEING and quick.matrix.abs().max() > 2 * VISIBLE_DELAY:
            return quick
    best = min((rough.refine(start, ROUGH_ERROR) for start in starts), key=rough.measure_misfit)
    for _ in range(2):
        best = fine.refine(best, max(fine.measure_misfit(best) ** 2, LEAST_ERROR))
    # With one coil, phases can pass for delays, so they are fitted only where they clearly help.
    unphased = best * (np.arange(ndim + 1) < ndim)[:, None]
    plain = fine.refine(unphased, max(fine.measure_misfit(best) ** 2, LEAST_ERROR), phases=False)
    return fine.rate(best if fine.measure_misfit(best) < LEAST_GAIN * fine.measure_misfit(plain) else plain)


class _CentralSamples:
    """The samples of some radial spokes near the centre of k-space, from which gradient delays are estimated.

    Lengths are in samples. Delays are given as their matrix, with the phases as a last row.
    """

    def __init__(self, spokes: Spokes, count: int) -> None:
        chosen = _choose_spread_out(spokes.steps, count)
        data, unit = spokes.kspace[:, chosen].to(torch.complex128), spokes.steps.norm(dim=1).median()
        self.points, self.steps = (spokes.points[chosen] / unit).numpy(), (spokes.steps[chosen] / unit).numpy()
        self.data = mix_coils(find_compression(data, MOST_COILS), data).numpy()
        self.noise = float(estimate_kspace_noise(data.flatten(1)[None, :, None]))
        self.middles = np.linalg.norm(self.points, axis=2).argmin(1)

    def select_samples(self, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Select the samples of each spoke that lie nearest the centre of k-space, and return (values, positions).

        The centre is located with the gradient delays `near`. The values are (coils, spokes, samples).
        """
        (count, length, ndim), steps = self.points.shape, self.steps
        first = self.middles - np.einsum("si,ij,sj->s", steps, near[:-1], steps).round().astype(int) - REACH[ndim]
        columns = first.clip(0, length - 2 * REACH[ndim] - 1)[:, None] + np.arange(2 * REACH[ndim] + 1)
        return self.data[:, np.arange(count)[:, None], columns], self.points[np.arange(count)[:, None], columns]

    def compute_residual(self, delays: np.ndarray, near: np.ndarray, error: float) -> np.ndarray:
        """Shift the central k-space samples by trial gradient `delays`, fit an object, and return the residual."""
        samples, places = self.select_samples(near)
        phases = self.steps @ delays[-1] / np.linalg.norm(self.steps, axis=1)
        samples = (samples * np.exp(-1j * phases)[:, None]).reshape(len(samples), -1).T / (np.linalg.norm(samples) or 1)
        places = (places + (self.steps @ delays[:-1])[:, None]).reshape(len(samples), -1)
        return _subtract_best_fit(places, np.concatenate([samples.real, samples.imag], 1), error)

    def measure_misfit(self, delays: np.ndarray, error: float = USUAL_ERROR) -> float:
        """Score trial gradient `delays` by ‖residual‖ / ‖samples‖ of the best fit to the central k-space samples."""
        return float(np.linalg.norm(self.compute_residual(delays, delays, error)))

    def measure_beyond_noise(self, delays: np.ndarray) -> float:
        power = float(np.mean(np.abs(self.select_samples(delays)[0]) ** 2)) or 1.0
        return math.sqrt(max(self.measure_misfit(delays) ** 2 - self.noise**2 / power, 0))

    def rate(self, delays: np.ndarray) -> Delays:
        """Make the record of gradient `delays`, with the spokes' disagreement without them and with them."""
        matrix, phases = torch.from_numpy(delays[:-1]), torch.from_numpy(delays[-1])
        return Delays(matrix, phases, self.measure_beyond_noise(0 * delays), self.measure_beyond_noise(delays))

    def refine(self, start: np.ndarray, error: float, phases: bool = True) -> np.ndarray:
        """Refine the gradient delays `start` by nonlinear least squares, so that the spokes agree where they cross."""
        from scipy.optimize import least_squares

        lower = np.tril_indices(len(start) - (not phases), m=start.shape[1])

        def add_change(entries: np.ndarray) -> np.ndarray:
            (change := np.zeros_like(start))[lower] = entries
            change[:-1] += np.tril(change[:-1], -1).T
            return start + change

        def evaluate(entries: np.ndarray) -> np.ndarray:
            return self.compute_residual(add_change(entries), start, error).ravel()

        return add_change(least_squares(evaluate, 0 * start[lower], xtol=1e-3, ftol=1e-3, max_nfev=10).x)


def _choose_spread_out(steps: Tensor, count: int) -> Tensor:
    """Choose the indices of `count` spokes whose directions are as far apart as can be."""
    directions = functional.normalize(steps, dim=1)
    chosen, nearness = [len(steps) // 2], directions @ directions[len(steps) // 2]
    while len(chosen) < min(count, len(steps)):
        chosen.append(int(nearness.index_fill(0, torch.tensor(chosen, device="cpu"), 2).argmin()))
        nearness = torch.maximum(nearness, directions @ directions[chosen[-1]])
    return torch.tensor(chosen, device="cpu")


def _subtract_best_fit(places: np.ndarray, samples: np.ndarray, error: float) -> np.ndarray:
    """Compute the residual of k-space samples after their best fit by an object confined to the field of view.

    The object lies in a ball as wide as the readout's field of view. `error` is the relative noise variance.
    """
    from scipy import linalg, spatial, special

    x = math.pi * spatial.distance.pdist(places).clip(1e-3)
    likeness = 2 * special.j1(x) / x if places.shape[1] == 2 else 3 * (np.sin(x) - x * np.cos(x)) / x**3
    covariance = spatial.distance.squareform(likeness) + (1 + error) * np.eye(len(places))
    return error * linalg.cho_solve(linalg.cho_factor(covariance, check_finite=False), samples, check_finite=False)


def find_needed_width(spokes: Spokes) -> float:
    """Find the factor by which the field of view must grow to hold the object, from the radial spokes' projections."""
    steps, nearest = spokes.steps, spokes.points.norm(dim=2).argmin(1, keepdim=True)
    count = min(2 * int(nearest.min()), 2 * (spokes.points.shape[1] - int(nearest.max())), PROFILE_SAMPLES)
    if count < LEAST_PROFILE:
        return 1.0
    window = nearest + torch.arange(count, device="cpu") - count // 2
    data = spokes.kspace.gather(2, window.expand(len(spokes.kspace), -1, -1))
    taper = torch.hann_window(count, device="cpu")
    power = centred_ifft(data / data.abs().max() * taper, (-1,)).abs().square().sum(0).double()
    noise = power.mean(0).quantile(0.1)
    power = power - noise
    places = (torch.arange(count, device="cpu") - count // 2).abs() / count
    shadows = steps.abs().sum(1, keepdim=True) / 2

    def is_wide_enough(width: float) -> bool:
        # The taper blurs by about a place, which must not widen a grid that is just wide enough.
        beyond = places - (width == 1) / count > width * shadows
        outside = (power * beyond).sum(1) - noise * (6 * beyond.sum(1).sqrt() + 0.3 * beyond.sum(1))
        # Only the few spokes along an axis show all that exceeds a square.
        return bool(outside.topk(max(len(outside) // 12, 2)).values.mean() <= OUTSIDE * power.sum(1).mean())

    return next(filter(is_wide_enough, WIDTHS), WIDTHS[-1])


@place_arguments
def streak_weights(image: Any, disagreement: float) -> Tensor:
    """Compute an (H, W) multiplier of the TV weight that suppresses radial streaks: 1 in the object, larger outside.

    Faint tissue there loses its detail.

    Args:
        image: A rough (H, W) reconstruction, such as gridding gives.
        disagreement: The share by which the spokes disagree where they cross. With 0 the factor is 1 everywhere.
    """
    from scipy import ndimage

    x = as_data(image, "image").detach()
    require_nonnegative(disagreement, "disagreement")
    if x.ndim != 2:
        raise ValueError(f"image has shape {tuple(x.shape)}, but must be one (H, W) picture")
    size, width = (x.abs() / x.abs().max().clamp_min(1e-37)).cpu().double().numpy(), max(SMOOTHING * max(x.shape), 1)
    typical = np.sqrt((size**4).sum() / ((size**2).sum() or 1))
    faint = ndimage.gaussian_filter(size, width) < min(OUTLINE * disagreement, BRIGHTEST_OUTLINE) * typical
    filled = ndimage.binary_fill_holes(ndimage.distance_transform_edt(faint) <= GAP * width)
    inside = filled if filled.all() else ndimage.distance_transform_edt(filled) > GAP * width
    factor = 1 + min(GROWTH * disagreement, MOST_GROWTH) * ndimage.gaussian_filter(1.0 - inside, width / 2)
    return torch.from_numpy(factor).to(x.device, x.real.dtype)


def list_radial_causes(spokes: Spokes, misfit: bool) -> list[str]:
    """List the faults that radial spokes reveal without coil maps, such as gradient delays, as phrases for a warning.

    Slight flaws count only if there is a `misfit` to explain.
    """
    causes, crossing = [], 0.0
    if measure_disagreement(spokes) > AGREEING:
        # A misfit may have further causes, which only what the best fit leaves can show.
        delays = fit_delays(spokes, to_warn=not misfit)
        crossing = delays.after if delays.after < WRONG else delays.before
        if delays.is_significant and delays.largest > VISIBLE_DELAY and delays.after < WRONG:
            causes += [f"its trajectory is off by gradient delays of up to {delays.matrix.abs().max():.2f} samples"]
    disagreeing = f"its spokes disagree by {crossing:.0%} where they cross, so "
    if crossing > DISAGREEING:
        return [*causes, disagreeing + TRAJECTORY, MOTION]
    if misfit and (width := find_needed_width(spokes)) > 1:
        causes += [f"the object is up to {width:g} times as wide as the field of view"]
    return causes + [disagreeing + MOTION] * (misfit and crossing > AGREEING)
