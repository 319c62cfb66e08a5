"""Refining and judging a blur kernel by the ripples that it leaves in a picture's power spectrum.

Edges give a kernel's shape, but share its light wrongly along it, and mistake a scene's own softness for blur. The
ripples show neither fault, and texture holds them as well as edges do. The constants were chosen on simulated shakes.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft, ndimage, optimize, signal, sparse

# A scene's log spectrum is the sum of two broken lines with so many knots: over the angle, and over the radius.
ANGLES, RADII = 36, 6
# Lower frequencies, in cycles a pixel, leak through the taper. Higher ones are more, so each counts for less.
LOWEST, WEIGHT_KNEE = 0.012, 0.1
# Parts of the picture are scaled to a like contrast, down to this share of the mean power.
FAINT = 0.1
# The widths in pixels of the Gaussians that a scene's softness is mixed from, and the most that it has at once.
SOFTNESS, SOFTEST = (0.0, 0.8, 2.5), 1.0
# In thinning, the cost of a kernel's faint entries, and the level at which it has halved, as shares of a typical one.
THINNING, THINNING_KNEE = 0.08, 0.3
# The weights of the kernel's area, of its roughness, and of its distance from the one that the edges gave.
AREA, ROUGHNESS, ANCHOR = 0.02, 0.005, 0.015
# The powers scatter with heavier tails than noise would give them, as the peaks of a regular pattern do.
TAIL = 8.0
# Local power below this share of the mean counts for little.
# The picture is first smoothed by a Gaussian of this width.
QUIET, SMOOTHING = 0.5, 1.1
SCENE_STEPS, JOINT_STEPS = 30, 80
# The scene's unknowns are scaled by this, so that they are about as stiff as the kernel's.
STRIDE = 5.0


def thin_kernel(kernel: np.ndarray, shifts: Sequence[float]) -> np.ndarray:
    """Factor a kernel into a thin one, which is returned, and a round softness that belongs to the scene.

    A trail that lies between pixels is thicker than it need be, so the best of `shifts` along each axis is taken.
    """
    grid = [fft.next_fast_len(size + 10, True) for size in kernel.shape]
    spectrum, down, across = fft.rfft2(kernel, grid), fft.fftfreq(grid[0])[:, None], fft.rfftfreq(grid[1])
    targets = (spectrum * np.exp(2j * np.pi * (a * down + b * across)) for a in shifts for b in shifts)
    return min((_factor(target, kernel, grid) for target in targets), key=lambda pair: pair[1])[0]


def _factor(target: np.ndarray, thin: np.ndarray, grid: Sequence[int]) -> tuple[np.ndarray, float]:
    """Fit a thin kernel and a softness to the spectrum `target` by turns, and give the kernel and its cost."""
    gaussians = np.exp(-np.square(SOFTNESS)[:, None, None] / 2 * _compute_laplacian(grid))
    soft, typical, inside = gaussians[0], np.square(thin).sum(), tuple(map(slice, thin.shape))
    for _ in range(15):
        ahead, cost = thin, THINNING * typical / (1 + thin / (THINNING_KNEE * typical))
        for step in range(12):
            descent = fft.irfft2(soft * (target - soft * fft.rfft2(ahead, grid)), grid)[inside]
            new = np.maximum(ahead + descent - cost, 0)
            ahead, thin = new + step / (step + 3) * (new - thin), new
        thin = thin / thin.sum()
        columns = fft.irfft2(gaussians * fft.rfft2(thin, grid), grid).reshape(len(gaussians), -1).T
        shares, misfit = optimize.nnls(columns, fft.irfft2(target, grid).ravel())
        soft = np.tensordot(shares / shares.sum(), gaussians, 1)
    knee = THINNING_KNEE * typical
    return thin, misfit**2 / 2 + THINNING * typical * knee * np.log1p(thin / knee).sum()


class Periodogram:
    """The power spectrum of a picture's differences, as that of a smooth scene times a kernel's, plus white noise.

    The misfit is Whittle's negative log-likelihood for one frequency. `reach` is about the kernel's radius.
    """

    def __init__(self, y: np.ndarray, reach: float) -> None:
        steps = np.stack([np.diff(y, axis=0)[:, 1:], np.diff(y, axis=1)[1:]])
        taper = np.outer(*(signal.windows.tukey(n, 0.4) for n in steps.shape[1:]))
        local = ndimage.gaussian_filter(np.square(steps).sum(0), reach)
        self.shape = [fft.next_fast_len(n, True) for n in taper.shape]
        power = np.square(np.abs(fft.rfft2(steps * taper / np.sqrt(local + FAINT * local.mean()), self.shape))).sum(0)
        self.steps, self.inside = fft.rfft2(steps * taper, self.shape), taper > 0.5
        down, across = np.meshgrid(fft.fftfreq(self.shape[0]), fft.rfftfreq(self.shape[1]), indexing="ij")
        radii, self.laplacian = np.hypot(down, across), _compute_laplacian(self.shape)
        # The first and last columns hold their own mirror images.
        self.halves = np.where(across % 0.5 == 0, 0.5, 1.0)
        weights = (radii > LOWEST) * self.halves / (radii + WEIGHT_KNEE)
        self.weights, self.power = weights / weights.sum(), power / power.mean() + 1e-12
        knots = np.linspace(LOWEST**0.5, 0.5**0.25, RADII)
        angles = _interpolate((np.arctan2(down, across) / np.pi + 0.5) * ANGLES, ANGLES)
        self.basis = sparse.hstack([angles, _interpolate(np.interp(radii**0.5, knots, range(RADII)), RADII)], "csr")
        # How far a scene's spectrum may have fallen at each knot: by its softness, and by one more power of the radius.
        self.deepest = np.square(2 * np.pi * SOFTEST * knots**2) + 2 * np.log(knots / knots[0])
        floor = np.median((self.power / (self.laplacian + 1e-9))[radii > 0.4])
        self.start = np.append(np.zeros(ANGLES + RADII), np.log(floor) / STRIDE)

    def fit_scene(self, kernel: np.ndarray) -> tuple[np.ndarray, float]:
        """Fit the scene's spectrum and the noise for a kernel, and give their unknowns and the misfit."""
        passed = np.square(np.abs(fft.rfft2(kernel, self.shape)))
        return _minimise(lambda scene: self._measure(scene, passed)[:2], self.start, SCENE_STEPS)

    def judge(self, kernel: np.ndarray) -> tuple[float, float]:
        """Give a kernel's misfit, and the clutter of the picture that it sharpens and whitens. Lower is better.

        The clutter is the mean log of the local power. It tests the kernel's phase, since a wrong one smears edges.
        """
        (scene, misfit), transfer = self.fit_scene(kernel), fft.rfft2(kernel, self.shape)
        sharp, noise = self._expand(scene)
        # The highest frequencies are left out, since they hold noise and the sharp blocks of a JPEG file.
        turn = np.exp(-1j * np.angle(transfer) - SMOOTHING**2 / 2 * self.laplacian) * (self.weights > 0)
        white = fft.irfft2(self.steps * turn / np.sqrt(np.abs(transfer) ** 2 * sharp + noise), self.shape)
        power = np.roll(np.square(white).sum(0), np.round(ndimage.center_of_mass(kernel)).astype(int), (0, 1))
        power = ndimage.gaussian_filter(power, 1)[tuple(map(slice, self.inside.shape))][self.inside]
        return misfit, float(np.log(power / power.mean() + QUIET).mean())

    def measure_scatter(self, kernel: np.ndarray) -> float:
        """Measure how far the powers scatter round their fit, as the log of their mean less the mean of their logs.

        It is near 0.58 for a photograph, and more for a regular pattern, whose power lies in a few peaks.
        """
        sharp, noise = self._expand(self.fit_scene(kernel)[0])
        ratio = self.power / (np.square(np.abs(fft.rfft2(kernel, self.shape))) * sharp + noise)
        return float(np.log((self.weights * ratio).sum()) - (self.weights * np.log(ratio)).sum())

    def refine(self, first: np.ndarray) -> np.ndarray:
        """Fit the kernel together with the scene. The spectrum has no phase, so the kernel is held near `first`."""
        scene, inside = self.fit_scene(first)[0], tuple(map(slice, first.shape))
        area, energy = AREA / np.sqrt(first).sum(), np.square(first).sum()

        def measure(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
            roots = unknowns[len(scene) :].reshape(first.shape)
            kernel = np.square(roots) / (total := np.square(roots).sum())
            transfer = fft.rfft2(kernel, self.shape)
            misfit, by_scene, by_power = self._measure(unknowns[: len(scene)], transfer.real**2 + transfer.imag**2)
            slope = fft.irfft2(by_power / self.halves * transfer, self.shape, norm="forward")[inside]
            heights, moved, bend = np.sqrt(kernel + 1e-4), kernel - first, -ndimage.laplace(kernel, mode="constant")
            misfit += area * heights.sum() + (ANCHOR * moved * moved + ROUGHNESS * kernel * bend).sum() / energy
            slope = slope + area / (2 * heights) + 2 * (ANCHOR * moved + ROUGHNESS * bend) / energy
            return misfit, np.append(by_scene, 2 * roots / total * (slope - (slope * kernel).sum()))

        # The floor lets an entry that is zero come back.
        start = np.append(scene, np.sqrt(first + 2e-3 * first.max()))
        kernel = np.square(_minimise(measure, start, JOINT_STEPS)[0][len(scene) :]).reshape(first.shape)
        return kernel / kernel.sum()

    def _expand(self, scene: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compute the spectra of the scene and of the noise from their unknowns."""
        logs = (STRIDE * scene).clip(-30, 30)
        return np.exp(self.basis @ logs[:-1] + 3).reshape(self.power.shape), np.exp(logs[-1]) * self.laplacian + 1e-12

    def _measure(self, scene: np.ndarray, passed: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Compute the misfit for a kernel's power `passed`, and its gradients in the scene's unknowns and in that."""
        logs, (sharp, noise) = STRIDE * scene, self._expand(scene)
        model = passed * sharp + noise
        ratio = self.power / (TAIL * model)
        slope = self.weights * (1 - (TAIL + 1) * ratio / (1 + ratio)) / model
        by_scene = np.append((slope * passed * sharp).ravel() @ self.basis, (slope * noise).sum())
        excess = np.maximum(logs[ANGLES] - logs[ANGLES:-1] - self.deepest, 0)
        by_scene[ANGLES:-1] -= excess / 10
        by_scene[ANGLES] += excess.sum() / 10
        misfit = (self.weights * (np.log(model) + (TAIL + 1) * np.log1p(ratio))).sum() + np.square(excess).sum() / 20
        return misfit, STRIDE * by_scene, slope * sharp


def _minimise(
    measure: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray, steps: int
) -> tuple[np.ndarray, float]:
    result = optimize.minimize(measure, start, jac=True, method="L-BFGS-B", options={"maxiter": steps, "ftol": 1e-6})
    return result.x, float(result.fun)


def _interpolate(places: np.ndarray, count: int) -> sparse.csr_matrix:
    """Build the matrix that reads a periodic broken line with `count` knots at `places`."""
    below, share = np.divmod(places.reshape(-1, 1), 1)
    columns, values = (below.astype(int) + np.arange(2)) % count, np.hstack([1 - share, share])
    return sparse.csr_matrix((values.ravel(), columns.ravel(), np.arange(0, values.size + 1, 2)), (len(share), count))


def _compute_laplacian(shape: Sequence[int]) -> np.ndarray:
    return 4 * np.sin(np.pi * fft.fftfreq(shape[0]))[:, None] ** 2 + 4 * np.sin(np.pi * fft.rfftfreq(shape[1])) ** 2
