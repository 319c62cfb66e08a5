"""What radial spokes tell of themselves: the delays of the gradients, and how wide the object is."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core.checks import as_tensor, require_finite
from torchpdhg.mri.coils import compressor, mix_coils
from torchpdhg.mri.inputs import as_complex
from torchpdhg.mri.misfit import kspace_noise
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


class Spokes(NamedTuple):
    """Straight readouts through the centre: (coils, spokes, samples) at (spokes, samples, ndim) points."""

    kspace: Tensor
    points: Tensor

    @property
    def steps(self) -> Tensor:
        """(spokes, ndim), from one sample to the next."""
        return (self.points[:, -1] - self.points[:, 0]) / (self.points.shape[1] - 1)


class Delays(NamedTuple):
    """A spoke with the step d between samples lies `matrix`·d from its stated place, with the phase `phases`·d/|d|.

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
    def matter(self) -> bool:
        return self.largest > NEGLIGIBLE and self.after < LEAST_GAIN * self.before


def spokes_in(kspace: Tensor, trajectory: Tensor) -> Spokes | None:
    """In double precision on the CPU; None unless the scan is radial. Of a stack of stars, the central plane."""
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
    return (
        spokes
        if enough and bool((straight & through).all()) and torch.linalg.matrix_rank(steps, rtol=0.05) == steps.shape[1]
        else None
    )


def estimate_delays(kspace: Any, trajectory: Any) -> Tensor:
    """The gradient delays of a radial scan, as a symmetric matrix S in samples: 2×2, or 3×3 for spokes in a volume.

    A spoke with the step d between samples truly lies S·d from where `trajectory` has it (Peters, Derbyshire and
    McVeigh 2003). S is chosen so that the samples near the centre best fit one object within the readout's field of
    view. That holds for half and whole turns, and for one coil.

    Args:
        kspace: Complex (…, coils, spokes, samples).
        trajectory: (spokes, samples, ndim), as in `reconstruct_mri`.
    """
    return fitted_delays(_checked(kspace, trajectory)).matrix.float()


def correct_delays(kspace: Any, trajectory: Any) -> tuple[Tensor, Tensor]:
    """The k-space and its trajectory moved by `estimate_delays`, without the outermost samples, which may overshoot.

    Eddy currents also give each spoke a phase by its direction (Moussavi et al. 2014), which is taken off.
    Both come back as they are if the delays are too small to tell from none.

    >>> from torchpdhg.mri import radial_trajectory, simulate_coils
    >>> from torchpdhg.operators import NUFFT
    >>> true = radial_trajectory((32, 32), 25)
    >>> kspace = NUFFT(true, (32, 32))(simulate_coils((32, 32), 4)[None])
    >>> stated = true - 0.6 * (true[:, 1:2] - true[:, :1])
    >>> bool((correct_delays(kspace, stated)[1] - true[:, 1:-1]).abs().max() < 0.02)
    True
    """
    delays = fitted_delays(_checked(kspace, trajectory))
    data, points = as_complex(kspace), as_tensor(trajectory, "trajectory")
    return moved(data, points, delays) if delays.matter else (data, points)


def field_of_view_needed(kspace: Any, trajectory: Any) -> float:
    """How many times the field of view a grid must be, from 1 to 2, to hold all that oversampled spokes see.

    Multiply both `trajectory` and `shape` by it, and crop the image. The arguments are as in `estimate_delays`.
    """
    return needed_width(_checked(kspace, trajectory))


def _checked(kspace: Any, trajectory: Any) -> Spokes:
    data, points = as_complex(kspace), as_tensor(trajectory, "trajectory")
    require_finite(points, "trajectory")
    if points.ndim < 3 or points.shape[-1] not in (2, 3) or data.shape[1 - points.ndim :] != points.shape[:-1]:
        raise ValueError(
            f"kspace has shape {tuple(data.shape)} and trajectory {tuple(points.shape)}, which do not fit "
            "(…, coils, spokes, samples) and (spokes, samples, ndim)"
        )
    if (spokes := spokes_in(data, points)) is None:
        raise ValueError(
            f"this needs at least {LEAST_SPOKES} straight, evenly sampled spokes through the centre of "
            "k-space, with some signal in them"
        )
    return spokes


def moved(kspace: Tensor, trajectory: Tensor, delays: Delays) -> tuple[Tensor, Tensor]:
    """With the delays applied, and as many samples dropped from each outer end as they could move off the grid."""
    rank, length = len(delays.matrix), trajectory.shape[-2]
    steps = (trajectory[..., -1:, :rank] - trajectory[..., :1, :rank]) / (length - 1)
    phases = functional.normalize(steps, dim=-1) @ delays.phases.to(trajectory)
    radii = trajectory.reshape(-1, *trajectory.shape[-2:])[0, :, :rank].norm(dim=-1)
    count = max(math.ceil(float(torch.linalg.matrix_norm(delays.matrix, 2))), 1)
    start, end = (count * bool(radius > radii.max() / 2) for radius in (radii[0], radii[-1]))
    points = trajectory + functional.pad(steps @ delays.matrix.to(trajectory), [0, trajectory.shape[-1] - rank])
    return (kspace * torch.exp(-1j * phases))[..., start : length - end], points[..., start : length - end, :]


def disagreement(spokes: Spokes) -> float:
    """The share of the central samples, beyond their noise, that no object explains."""
    ndim = spokes.points.shape[-1]
    return _Centre(spokes, SPOKES[ndim] // 2).beyond_noise(np.zeros((ndim + 1, ndim)))


def fitted_delays(spokes: Spokes) -> Delays:
    """By Gauss-Newton steps from several delays that are alike on all axes, on few spokes; then on more."""
    ndim = spokes.points.shape[-1]
    rough, fine = (_Centre(spokes, count) for count in (SPOKES[ndim] // 2, SPOKES[ndim]))
    starts = [shift * np.eye(ndim + 1, ndim) for shift in np.arange(-LONGEST, LONGEST + 0.1, 0.5)]
    starts = [0 * starts[0], *sorted(starts, key=lambda start: rough.share(start, ROUGH_ERROR))[:STARTS]]
    best = min((rough.improved(start, ROUGH_ERROR) for start in starts), key=rough.share)
    for _ in range(2):
        best = fine.improved(best, max(fine.share(best) ** 2, LEAST_ERROR))
    # With one coil, phases can pass for delays, so they are fitted only where they clearly help.
    plain = fine.improved(best * (np.arange(ndim + 1) < ndim)[:, None], max(fine.share(best) ** 2, LEAST_ERROR), False)
    best = best if fine.share(best) < LEAST_GAIN * fine.share(plain) else plain
    matrix, phases = torch.from_numpy(best[:-1]), torch.from_numpy(best[-1])
    return Delays(matrix, phases, fine.beyond_noise(0 * best), fine.beyond_noise(best))


class _Centre:
    """The middles of some spokes, in units of a sample. Delays are their matrix, with the phases as a last row."""

    def __init__(self, spokes: Spokes, count: int) -> None:
        chosen = _spread_out(spokes.steps, count)
        data, unit = spokes.kspace[:, chosen].to(torch.complex128), spokes.steps.norm(dim=1).median()
        self.points, self.steps = (spokes.points[chosen] / unit).numpy(), (spokes.steps[chosen] / unit).numpy()
        self.data = mix_coils(compressor(data, MOST_COILS), data).numpy()
        self.noise = float(kspace_noise(data.flatten(1)[None, :, None]))
        self.middles = np.linalg.norm(self.points, axis=2).argmin(1)

    def window(self, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (coils, spokes, samples) values that these delays put nearest to the centre, and their stated points."""
        (count, length, ndim), steps = self.points.shape, self.steps
        first = self.middles - np.einsum("si,ij,sj->s", steps, near[:-1], steps).round().astype(int) - REACH[ndim]
        columns = first.clip(0, length - 2 * REACH[ndim] - 1)[:, None] + np.arange(2 * REACH[ndim] + 1)
        return self.data[:, np.arange(count)[:, None], columns], self.points[np.arange(count)[:, None], columns]

    def residual(self, delays: np.ndarray, near: np.ndarray, error: float) -> np.ndarray:
        """As a share of the samples."""
        samples, places = self.window(near)
        phases = self.steps @ delays[-1] / np.linalg.norm(self.steps, axis=1)
        samples = (samples * np.exp(-1j * phases)[:, None]).reshape(len(samples), -1).T / (np.linalg.norm(samples) or 1)
        places = (places + (self.steps @ delays[:-1])[:, None]).reshape(len(samples), -1)
        return _unexplained(places, np.concatenate([samples.real, samples.imag], 1), error)

    def share(self, delays: np.ndarray, error: float = USUAL_ERROR) -> float:
        return float(np.linalg.norm(self.residual(delays, delays, error)))

    def beyond_noise(self, delays: np.ndarray) -> float:
        power = float(np.mean(np.abs(self.window(delays)[0]) ** 2)) or 1.0
        return math.sqrt(max(self.share(delays) ** 2 - self.noise**2 / power, 0))

    def improved(self, start: np.ndarray, error: float, phases: bool = True) -> np.ndarray:
        from scipy.optimize import least_squares

        lower = np.tril_indices(len(start) - (not phases), m=start.shape[1])

        def changed(entries: np.ndarray) -> np.ndarray:
            (change := np.zeros_like(start))[lower] = entries
            change[:-1] += np.tril(change[:-1], -1).T
            return start + change

        def residual(entries: np.ndarray) -> np.ndarray:
            return self.residual(changed(entries), start, error).ravel()

        return changed(least_squares(residual, 0 * start[lower], xtol=1e-3, ftol=1e-3, max_nfev=10).x)


def _spread_out(steps: Tensor, count: int) -> Tensor:
    """Spokes whose directions are as far apart as can be."""
    directions = functional.normalize(steps, dim=1)
    chosen, nearness = [len(steps) // 2], directions @ directions[len(steps) // 2]
    while len(chosen) < min(count, len(steps)):
        chosen.append(int(nearness.index_fill(0, torch.tensor(chosen, device="cpu"), 2).argmin()))
        nearness = torch.maximum(nearness, directions @ directions[chosen[-1]])
    return torch.tensor(chosen, device="cpu")


def _unexplained(places: np.ndarray, samples: np.ndarray, error: float) -> np.ndarray:
    """What is left of the samples after their best fit by any object in a ball as wide as the readout sees."""
    from scipy import linalg, spatial, special

    x = math.pi * spatial.distance.pdist(places).clip(1e-3)
    likeness = 2 * special.j1(x) / x if places.shape[1] == 2 else 3 * (np.sin(x) - x * np.cos(x)) / x**3
    covariance = spatial.distance.squareform(likeness) + (1 + error) * np.eye(len(places))
    return error * linalg.cho_solve(linalg.cho_factor(covariance, check_finite=False), samples, check_finite=False)


def needed_width(spokes: Spokes) -> float:
    """How many times the field of view a grid must be to hold the object, as the spokes' projections show it."""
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
    places, shadows = (
        (torch.arange(count, device="cpu") - count // 2).abs() / count,
        steps.abs().sum(1, keepdim=True) / 2,
    )

    def holds(width: float) -> bool:
        # The taper blurs by about a place, which must not widen a grid that is just wide enough.
        beyond = places - (width == 1) / count > width * shadows
        outside = (power * beyond).sum(1) - noise * (6 * beyond.sum(1).sqrt() + 0.3 * beyond.sum(1))
        # Only the few spokes along an axis show all that exceeds a square.
        return bool(outside.topk(max(len(outside) // 12, 2)).values.mean() <= OUTSIDE * power.sum(1).mean())

    return next(filter(holds, WIDTHS), WIDTHS[-1])
