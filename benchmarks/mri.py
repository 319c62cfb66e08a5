"""MRI beside SigPy and deepinv: image quality, time to an objective, and ESPIRiT."""

import itertools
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


def with_sigpy(case, maps, weight, steps, count, callback=None):
    """`steps` is τ, and the share of τσ‖K‖² ≤ 1 that the data's dual gets. Given them, it skips its power iteration."""
    kspace, sampled = case.kspace.cpu().numpy(), case.mask.cpu().expand(maps.shape[1:]).float().numpy()
    tau, share = steps
    sigma = np.repeat(np.float32([share / tau, (1 - share) / (8 * tau)]), [kspace.size, 2 * sampled.size])
    steps = {"sigma": sigma, "tau": tau}
    app = sigpy.mri.app.TotalVariationRecon(kspace, maps, weight, sampled, max_iter=count, show_pbar=False, **steps)
    while not app.alg.done():
        app.alg.update()
        if callback is not None:
            callback(app.x)
    return app.x


def with_deepinv(case, method, step, inner, count):
    shape = case.kspace.shape[1:]
    physics = deepinv.physics.MultiCoilMRI(
        case.mask.expand(shape).float(), case.maps[None], shape, device=case.maps.device
    )
    prior = deepinv.optim.PnP(_PeriodicTV(tau=0.3, rho=1.9, n_it_max=inner, crit=0))
    steps = {"stepsize": step, "sigma_denoiser": step * WEIGHT, "max_iter": count}
    solver = getattr(deepinv.optim, method)(data_fidelity=deepinv.optim.L2(), prior=prior, **steps)
    with torch.no_grad():
        return torch.complex(*solver(torch.view_as_real(case.kspace).movedim(-1, 0)[None], physics)[0])


def quality(case, steps):
    their_maps = sigpy.mri.app.EspiritCalib(case.kspace.cpu().numpy(), show_pbar=False).run()
    ours = [
        case.psnr(case.reconstruct(None, regularizer=name, tol=1e-3).x)
        for name in ("tv", "tv_aniso", "tgv", "wavelet", "tv_wavelet")
    ]
    agreement = (
        (torch.from_numpy(their_maps).conj() * case.maps.cpu()).sum(0).abs()[case.reference[0].cpu() > 0.1].mean()
    )
    zero_filled = case.psnr(pdhg.mri.root_sum_of_squares(case.kspace))
    theirs = max(case.psnr(with_sigpy(case, case.maps.cpu().numpy(), w, steps, 300)) for w in (5e-4, 1e-3, 2e-3, 4e-3))
    return [case.name, *(f"{value:.2f}" for value in (zero_filled, theirs, *ours)), f"{agreement:.4f}"]


def speed(case):
    maps, kspace, mask = (tensor.cpu().numpy() for tensor in (case.maps, case.kspace, case.mask))
    best = float(case.reconstruct(WEIGHT, tol=1e-4, **SIGPY_TV).objective)

    def good(x):
        x = np.asarray(x.cpu() if isinstance(x, torch.Tensor) else x).reshape(maps.shape[1:])
        misfit = mask * sigpy.fft(maps * x, axes=(-2, -1)) - kspace
        penalty = sum(np.abs(x - np.roll(x, 1, axis)).sum(dtype=np.float64) for axis in (0, 1))
        return np.square(np.abs(misfit)).sum(dtype=np.float64) / 2 + WEIGHT * penalty <= best * (1 + ACCURACY)

    def sigpy_count(steps, cap):
        return first_reaching(partial(with_sigpy, case, maps, WEIGHT, steps), good, cap)

    def deepinv_count(settings, cap):
        def reaches(count):
            return good(with_deepinv(case, *settings, count))

        return least_count(reaches, cap) if reaches(cap) else None

    ours = partial(case.reconstruct, WEIGHT, tol=ACCURACY, **SIGPY_TV)
    solution = ours()
    assert good(solution.x)
    count, steps = best_on_grid(sigpy_count, list(itertools.product((1, 2, 0.5), (0.1, 0.04, 0.015, 0.25))), start=100)
    grid = [(*way, inner) for way in [("FISTA", 1.0), ("FISTA", 1.3), ("PGD", 1.9)] for inner in (3, 1)]
    needed, settings = best_on_grid(deepinv_count, grid, start=50)
    ways = {
        f"torchpdhg, the whole call with tol={ACCURACY:g}": (ours, int(solution.iterations)),
        "SigPy `TotalVariationRecon`, tuned (τ = {}, share {})".format(*steps): (
            partial(with_sigpy, case, maps, WEIGHT, steps, count),
            count,
        ),
        "deepinv `{}`, step {}, {} inner steps".format(*settings): (
            partial(with_deepinv, case, *settings, needed),
            needed,
        ),
    }
    times = side_by_side([call for call, _ in ways.values()], 3)
    rows = [
        [case.name, name, n, milliseconds(t), f"{t / times[0]:.1f}×"]
        for (name, (_, n)), t in zip(ways.items(), times, strict=True)
    ]
    own = seconds(lambda: pdhg.estimate_maps(case.kspace, case.mask), 5)
    theirs = seconds(lambda: sigpy.mri.app.EspiritCalib(kspace, show_pbar=False).run(), 1)
    return rows, [case.name, milliseconds(own), milliseconds(theirs), f"{theirs / own:.1f}×"], steps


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
    timings = [speed(case) for case in scans]
    scores = [quality(case, steps) for case, (*_, steps) in zip(scans, timings, strict=True)]
    table("PSNR in dB at 4×, with default weights", header, scores)
    table(
        "TV reconstruction to a relative error of 1e-3",
        ["Scan", "Way", "Iterations", "Time", "Over ours"],
        [row for rows, *_ in timings for row in rows],
    )
    table("ESPIRiT", ["Scan", "torchpdhg", "SigPy `EspiritCalib`", "Over ours"], [row for _, row, _ in timings])
