"""Deblurring and LASSO beside PyProximal's `PrimalDual` with tuned steps, and LASSO beside scikit-learn."""

import warnings
from functools import partial

import numpy as np
import pylops
import pyproximal
import scipy.fft
import torch
from pyproximal.optimization.primaldual import PrimalDual
from sklearn.linear_model import Lasso

import torchpdhg as pdhg
from benchmarks.common import (
    best_on_grid,
    first_reaching,
    least_count,
    milliseconds,
    noisy,
    photograph,
    side_by_side,
    table,
    total_variation,
)
from benchmarks.steps import gaussian_kernel

ACCURACY = 1e-4
HEADER = ["Way", "Iterations", "Error", "Time", "Over ours"]


class _Deconvolution(pyproximal.ProxOperator):
    """The exact FFT prox, which PyProximal lacks in 2-D. Its own conjugate-gradient prox is far slower."""

    def __init__(self, response, y):
        super().__init__(None, False)
        self.shape, self.power = y.shape, np.abs(response) ** 2
        self.pull = response.conj() * scipy.fft.rfft2(y)

    def __call__(self, x):
        return 0.0

    def prox(self, x, tau):
        spectrum = (scipy.fft.rfft2(x.reshape(self.shape)) + float(tau) * self.pull) / (1 + float(tau) * self.power)
        return scipy.fft.irfft2(spectrum, self.shape).ravel()


def _rows(ways, error):
    """`ways` maps a name to (call, iterations); the first is the one that the others are divided by."""
    times = side_by_side([call for call, _ in ways.values()])
    return [
        [name, count, f"{error(call()):.1e}", milliseconds(duration), f"{duration / times[0]:.1f}×"]
        for (name, (call, count)), duration in zip(ways.items(), times, strict=True)
    ]


def deblurring(device):
    weight, kernel = 1e-3, gaussian_kernel()
    image = noisy(pdhg.operators.Convolution(kernel)(photograph(256)[None])[0], 0.01)
    y, on_device = image.numpy(), (image.to(device), kernel.to(device))
    response = scipy.fft.rfft2(np.roll(np.pad(kernel.numpy(), (0, 256 - 13)), (-6, -6), (0, 1)))
    best = float(pdhg.deblur(image.double(), kernel, weight, tol=1e-6).objective)

    def error(x):
        x = np.asarray(x.cpu() if isinstance(x, torch.Tensor) else x, np.float64).reshape(y.shape)
        misfit = scipy.fft.irfft2(response * scipy.fft.rfft2(x), y.shape) - y
        return (np.square(misfit).sum() / 2 + weight * total_variation(x)) / best - 1

    def theirs(tau, count, callback=None):
        f, g = _Deconvolution(response, y), pyproximal.L21(ndim=2, sigma=weight)
        K = pylops.Gradient(y.shape, edge=False, kind="forward", dtype="float32")
        return PrimalDual(f, g, K, y.ravel(), tau, 1 / (8 * tau), niter=count, callback=callback)

    def count_for(tau, cap):
        return first_reaching(partial(theirs, tau), lambda x: error(x) <= ACCURACY, cap)

    count, tau = best_on_grid(count_for, (7.0, 10.0, 5.0, 14.0, 3.5, 20.0), start=600)
    ways = {
        "torchpdhg, default call": (
            lambda: pdhg.deblur(*on_device, weight).x,
            int(pdhg.deblur(*on_device, weight).iterations),
        ),
        f"PyProximal `PrimalDual`, FFT prox, tuned (τ = {tau:g})": (partial(theirs, tau, count), count),
    }
    table("256×256 TV deblurring to a relative error of 1e-4", HEADER, _rows(ways, error))


def lasso(device):
    generator, (m, n) = np.random.default_rng(0), (1000, 5000)
    A = (generator.standard_normal((m, n)) / np.sqrt(m)).astype(np.float32)
    truth = generator.standard_normal(n) * (generator.random(n) < 0.02)
    b = (A @ truth + 0.01 * generator.standard_normal(m)).astype(np.float32)
    weight, wide = 0.05 * float(np.abs(A.T @ b).max()), A.astype(np.float64)
    reference = pdhg.lasso(wide, b, weight, tol=1e-9)
    on_device, columns = [torch.from_numpy(array).to(device) for array in (A, b)], np.asfortranarray(A)
    norm = np.linalg.norm(wide, 2)

    def error(x):
        x = np.asarray(x.cpu() if isinstance(x, torch.Tensor) else x, np.float64)
        return (np.square(wide @ x - b).sum() / 2 + weight * np.abs(x).sum()) / float(reference.objective) - 1

    def theirs(tau, count, callback=None):
        f, g, K = pyproximal.L1(sigma=weight), pyproximal.L2(b=b), pylops.MatrixMult(A, dtype="float32")
        return PrimalDual(f, g, K, np.zeros(n, np.float32), tau, 1 / (tau * norm**2), niter=count, callback=callback)

    def count_for(tau, cap):
        return first_reaching(partial(theirs, tau), lambda x: error(x) <= ACCURACY, cap)

    def coordinate_descent(count):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return Lasso(weight / m, fit_intercept=False, copy_X=False, tol=0, max_iter=count).fit(columns, b).coef_

    count, tau = best_on_grid(count_for, [float(tau) for tau in 2 ** np.arange(-3, 3, 0.5)])
    sweeps = least_count(lambda k: error(coordinate_descent(k)) <= ACCURACY, 4)
    ways = {
        "torchpdhg, default call": (
            lambda: pdhg.lasso(*on_device, weight).x,
            int(pdhg.lasso(*on_device, weight).iterations),
        ),
        f"PyProximal `PrimalDual`, ‖A‖ given, tuned (τ = {tau:.2g})": (partial(theirs, tau, count), count),
        "scikit-learn `Lasso`": (partial(coordinate_descent, sweeps), sweeps),
    }
    table("1000×5000 LASSO to a relative error of 1e-4", HEADER, _rows(ways, error))


def run(options):
    deblurring(options.device)
    lasso(options.device)
