"""Independent references: explicit matrices and CVXPY models that share no code with the library."""

import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.ndimage
import torch

ROOT = Path(__file__).parents[2]
REAL, COMPLEX = torch.float64, torch.complex128


def randn(*shape, dtype=REAL):
    return torch.randn(shape, dtype=dtype)


def rand(*shape, dtype=REAL):
    return torch.rand(shape, dtype=dtype)


def blocks(height=8, width=7, noise=0.1):
    image = torch.full((height, width), 0.2, dtype=REAL)
    image[height // 4 : -height // 4, width // 3 :] = 0.8
    return image + noise * randn(height, width)


def matrix_of(function, shape):
    """The matrix of a linear NumPy function, on C-ordered vectors."""
    return np.stack([np.ravel(function(unit.reshape(shape))) for unit in np.eye(int(np.prod(shape)))], 1)


def differences(shape, ndim=None, periodic=False):
    """One matrix for each of the last `ndim` axes."""
    return [
        matrix_of(lambda x, a=axis: np.diff(x, axis=a, append=x.take([0 if periodic else -1], a)), shape)
        for axis in range(len(shape) - (ndim or len(shape)), len(shape))
    ]


def blur_matrix(kernel, shape, padding="circular"):
    mode = {"circular": "wrap", "reflect": "mirror", "zeros": "constant"}[padding]
    return matrix_of(lambda x: scipy.ndimage.convolve(x, np.asarray(kernel), mode=mode), shape)


def group_norms(parts, channels=1):
    """Per pixel, the Euclidean norm over the given vectors and their channels."""
    rows = [cp.reshape(part, (channels, part.size // channels), order="C") for part in parts]
    return cp.norm(cp.vstack(rows), 2, axis=0)


def regularizer(name, x, shape, ndim=2, periodic=False, weight=1.0, delta=0.1, spacing=None):
    import pywt

    matrices = [D / size for D, size in zip(differences(shape, ndim, periodic), spacing or [1] * ndim, strict=True)]
    slopes = [D @ x for D in matrices]
    channels = int(np.prod(shape[:-ndim]))
    if name == "tv":
        return cp.sum(cp.multiply(weight, group_norms(slopes, channels)))
    if name == "tv_aniso":
        return sum(cp.sum(cp.multiply(weight, cp.abs(slope))) for slope in slopes)
    if name == "huber":
        return weight * cp.sum(cp.huber(group_norms(slopes, channels), delta)) / (2 * delta)
    if name == "tgv":
        (down, across), (u, v) = matrices, [cp.Variable(x.size) for _ in range(2)]
        shear = (across @ u + down @ v) / 2
        first, second = [slopes[0] - u, slopes[1] - v], [down @ u, across @ v, shear, shear]
        return weight * cp.sum(group_norms(first, channels) + 2 * group_norms(second, channels))

    def transform(image):
        return pywt.coeffs_to_array(pywt.wavedec2(image, "haar", "periodization", level=2))[0]

    if name == "ti_wavelet":
        details = np.pad(np.zeros([n // 4 for n in shape]), [(0, n - n // 4) for n in shape], constant_values=1)
        shifted = [lambda v, s=shift: details * transform(np.roll(v, s, (0, 1))) for shift in np.ndindex(4, 4)]
        return weight * sum(cp.norm1(matrix_of(each, shape) @ x) for each in shifted) / 16
    wavelets = cp.norm1(matrix_of(transform, shape) @ x)
    return weight * (wavelets if name == "wavelet" else regularizer("tv", x, shape) + 0.5 * wavelets)


def settings_of(name, delta=0.1):
    """The keywords with which the library's regularizer is the one above."""
    return {"wavelet": "haar", "levels": 2} if "wavelet" in name else {"delta": delta} if name == "huber" else {}


def optimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value


def value_at(objective, variable, point):
    """The objective with `variable` fixed, minimised over any other variables."""
    point = np.asarray(point.detach().cpu()).reshape(variable.shape)
    if len(objective.variables()) > 1:
        return optimum(objective, [variable == point])
    variable.value = point
    return objective.value


def run_python(code, *arguments, env=None, cwd=ROOT):
    result = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True, env=env, cwd=cwd
    )
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result.stdout


def peak_bytes(call):
    """The most tensor memory alive at once during `call`, from the allocator's own events."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        call()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    return np.cumsum([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).max()
