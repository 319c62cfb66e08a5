"""MRI beside SigPy and deepinv: image quality, time to an objective, and ESPIRiT."""

from functools import partial

import deepinv
import numpy as np
import sigpy.mri.app
import torch

import torchpdhg as pdhg
from benchmarks.common import best_on_grid, first_reaching, least_count, milliseconds, seconds, side_by_side, table
from benchmarks.scans import cases

WEIGHT, ACCURACY = 2e-3, 1e-3
SIGPY_TV = {"regularizer": "tv_aniso", "boundary": "periodic"}


class _PeriodicTV(deepinv.models.TVDenoiser):
    """deepinv's TV prox with SigPy's differences and norm, so that all three solve one problem."""

    @staticmethod
    def nabla(x):
        return torch.stack([x.roll(-1, axis) - x for axis in (-2, -1)], -1)

    @staticmethod
    def nabla_adjoint(u):
        return u[..., 0].roll(1, -2) - u[..., 0] + u[..., 1].roll(1, -1) - u[..., 1]

    def prox_sigma_g_conj(self, u, lambda2):
        return u / (u.square().sum(1, keepdim=True).sqrt() / lambda2).clamp_min(1)


def with_sigpy(case, maps, weight, sigma, count, callback=None):
    kspace, sampled = case.kspace.cpu().numpy(), case.mask.cpu().expand(maps.shape[1:]).float().numpy()
    # Given both steps it skips its power iteration; ‖[A; ∇]‖² ≤ 9.
    steps = {} if sigma is None else {"sigma": sigma, "tau": 1 / (9 * sigma)}
    app = sigpy.mri.app.TotalVariationRecon(kspace, maps, weight, sampled, max_iter=count, show_pbar=False, **steps)
    while not app.alg.done():
        app.alg.update()
        if callback is not None:
            callback(app.x)
    return app.x


def with_deepinv(case, count):
    shape = case.kspace.shape[1:]
    physics = deepinv.physics.MultiCoilMRI(
        case.mask.expand(shape).float(), case.maps[None], shape, device=case.maps.device
    )
    prior = deepinv.optim.PnP(_PeriodicTV(tau=0.3, rho=1.9, n_it_max=3, crit=0))
    solver = deepinv.optim.PGD(
        data_fidelity=deepinv.optim.L2(),
        prior=prior,
        stepsize=1.9,
        sigma_denoiser=1.9 * WEIGHT,
        max_iter=count,
    )
    with torch.no_grad():
        return torch.complex(*solver(torch.view_as_real(case.kspace).movedim(-1, 0)[None], physics)[0])


def quality(case):
    their_maps = sigpy.mri.app.EspiritCalib(case.kspace.cpu().numpy(), show_pbar=False).run()
    ours = [
        case.psnr(case.reconstruct(None, regularizer=name, tol=1e-3).x)
        for name in ("tv", "tv_aniso", "tgv", "wavelet", "tv_wavelet")
    ]
    agreement = (
        (torch.from_numpy(their_maps).conj() * case.maps.cpu()).sum(0).abs()[case.reference[0].cpu() > 0.1].mean()
    )
    zero_filled = case.psnr(pdhg.mri.root_sum_of_squares(case.kspace))
    theirs = max(case.psnr(with_sigpy(case, case.maps.cpu().numpy(), w, None, 300)) for w in (5e-4, 2e-3, 5e-3))
    return [case.name, *(f"{value:.2f}" for value in (zero_filled, theirs, *ours)), f"{agreement:.4f}"]


def speed(case):
    maps, kspace, mask = (tensor.cpu().numpy() for tensor in (case.maps, case.kspace, case.mask))
    best = float(case.reconstruct(WEIGHT, **SIGPY_TV).objective)

    def good(x):
        x = np.asarray(x.cpu() if isinstance(x, torch.Tensor) else x).reshape(maps.shape[1:])
        misfit = mask * sigpy.fft(maps * x, axes=(-2, -1)) - kspace
        penalty = sum(np.abs(x - np.roll(x, 1, axis)).sum(dtype=np.float64) for axis in (0, 1))
        return np.square(np.abs(misfit)).sum(dtype=np.float64) / 2 + WEIGHT * penalty <= best * (1 + ACCURACY)

    def ours(count):
        return case.reconstruct(WEIGHT, tol=0, max_iter=count, **SIGPY_TV).x

    def count_for(sigma, cap):
        return first_reaching(partial(with_sigpy, case, maps, WEIGHT, sigma), good, cap)

    count, sigma = best_on_grid(count_for, (0.1, 0.2, 0.05, 0.4), start=200)
    ways = {
        "torchpdhg": (ours, least_count(lambda n: good(ours(n)), 32)),
        f"SigPy `TotalVariationRecon`, tuned (σ = {sigma})": (
            partial(with_sigpy, case, maps, WEIGHT, sigma),
            count,
        ),
        "deepinv `PGD` with its TV prox": (
            partial(with_deepinv, case),
            least_count(lambda n: good(with_deepinv(case, n)), 32),
        ),
    }
    times = side_by_side([partial(*way) for way in ways.values()], 3)
    rows = [
        [case.name, name, n, milliseconds(t), f"{t / times[0]:.1f}×"]
        for (name, (_, n)), t in zip(ways.items(), times, strict=True)
    ]
    own = seconds(lambda: pdhg.estimate_maps(case.kspace, case.mask), 5)
    theirs = seconds(lambda: sigpy.mri.app.EspiritCalib(kspace, show_pbar=False).run(), 1)
    return rows, [case.name, milliseconds(own), milliseconds(theirs), f"{theirs / own:.1f}×"]


def run(options):
    scans = list(cases(options))
    header = [
        "Scan",
        "Zero-filled",
        "SigPy TV, tuned",
        "`tv`",
        "`tv_aniso`",
        "`tgv`",
        "`wavelet`",
        "`tv_wavelet`",
        "Maps' agreement",
    ]
    table("PSNR in dB at 4×, with default weights", header, [quality(case) for case in scans])
    timings = [speed(case) for case in scans]
    table(
        "TV reconstruction to a relative error of 1e-3",
        ["Scan", "Way", "Iterations", "Time", "Over ours"],
        [row for rows, _ in timings for row in rows],
    )
    table("ESPIRiT", ["Scan", "torchpdhg", "SigPy `EspiritCalib`", "Over ours"], [row for _, row in timings])
