"""Radial, spiral and dynamic MRI: quality beside gridding and single frames, and speed beside BART and SigPy."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.io
import torch

import torchpdhg as pdhg
from benchmarks import bart
from benchmarks.common import milliseconds, seconds, table, timed
from benchmarks.memory import peak_in_new_process
from benchmarks.ratios.rows import HEADER, faster, peer, to_their_objective
from torchpdhg.operators import FFT, NUFFT

SERIES = {"ong_dce_abdomen": "Y", "breathing_heart": "Data_xy_t", "montesinos_rat_cine": "image0"}
WEIGHT, PEER_ITERATIONS = 1e-4, 150


class Scan(NamedTuple):
    name: str
    # Of the full scan: (coils, lines, samples), its points, their density weights, and the lines that are kept.
    kspace: torch.Tensor
    trajectory: torch.Tensor
    weights: torch.Tensor
    kept: slice
    shape: tuple

    def gridded(self, lines=slice(None)):
        return NUFFT(self.trajectory[lines], self.shape).H((self.kspace * self.weights)[:, lines]).norm(dim=0)


def radial(folder):
    kspace = torch.from_numpy(scipy.io.loadmat(folder / "mri_noncartesian/fau_radial_abdomen.mat")["k"]).T.cfloat()
    angles, radii = torch.deg2rad(90 + 111.246117975 * torch.arange(600).double()), torch.arange(384) - 191.5
    points = torch.view_as_real(radii * torch.exp(1j * angles[:, None])).float()
    kspace = (kspace / kspace.abs().max()).contiguous()[None]
    return Scan("Radial, 89 of 600 spokes", kspace, points, radii.abs(), slice(89), (384, 384))


def spiral(folder):
    file = scipy.io.loadmat(folder / "mri_noncartesian/lustig_spiral_8ch.mat")
    kspace, points, weights = (torch.from_numpy(np.ascontiguousarray(file[key].T)) for key in ("data", "k", "w"))
    points = torch.view_as_real(374 * points).float()
    return Scan("Spiral, 20 of 60 arms", kspace.cfloat(), points, weights.float(), slice(None, None, 3), (374, 374))


def errors(scan):
    """Of gridding and of the default call, at their best scale, where the full scan is above a tenth of its peak."""
    full = scan.gridded()
    inside = full > 0.1 * full.max()

    def error(image):
        values = image.abs().reshape(scan.shape)[inside]
        return float((values * (values @ full[inside]) / (values @ values) - full[inside]).norm() / full[inside].norm())

    ours = pdhg.reconstruct_mri(scan.kspace[:, scan.kept], trajectory=scan.trajectory[scan.kept], shape=scan.shape)
    return error(scan.gridded(scan.kept)), error(ours.x)


def series_scores(images, regularizers):
    """The PSNR of frame-by-frame TV at its best weight, and of each joint regularizer at its default ones."""
    truth = (images.cfloat() / images.cfloat().abs().max())[:, None]
    masks = [pdhg.mri.sampling_mask(truth.shape[2:], 5, "random", centre=8, seed=n) for n in range(len(truth))]
    kspace = FFT()(truth) * torch.stack(masks)[:, None]

    def psnr(x):
        return float(-10 * (x.abs() - truth.abs()).square().mean().log10())

    alone = max(psnr(pdhg.reconstruct_mri(kspace, 3e-4 * 3**n, tol=0, max_iter=150).x) for n in range(5))
    return alone, *(psnr(pdhg.reconstruct_dynamic_mri(kspace, regularizer=name, tol=1e-3).x) for name in regularizers)


def _with_bart(kspace, points, shape):
    def as_bart(samples):
        """BART's (1, samples, spokes), with the coordinates in place of the 1 for a trajectory."""
        return samples.permute(0, 2, 1).numpy()

    trajectory, flat = as_bart(torch.cat([points, 0 * points[..., :1]], 2).movedim(2, 0)), np.ones(shape)
    probe = torch.randn(shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    gain = float(
        np.linalg.norm(bart.on_arrays("nufft", trajectory, probe.numpy())) / NUFFT(points, shape)(probe).norm()
    )

    def solve(count, settings):
        words = f"pics -w 1 -R T:3:0:{WEIGHT * gain**2} -i {count} {settings} -t"
        return torch.from_numpy(bart.on_arrays(words, trajectory, gain * as_bart(kspace), flat).reshape(shape))

    return solve, [f"-u {rho} -C {inner}" for rho, inner in [(0.03, 10), (0.2, 10), (1, 10), (0.2, 5), (0.2, 20)]]


def _with_sigpy(kspace, points, shape):
    import sigpy.mri.app

    def solve(count, sigma):
        # Its own preconditioner for the dense centre (Ong, Uecker and Lustig 2020).
        maps, coords = np.ones((1, *shape), np.complex64), points.numpy()
        steps = sigma * sigpy.mri.kspace_precond(maps, coord=coords).real.ravel()
        steps = np.concatenate([steps, np.full(2 * maps.size, sigma / 8)]).astype(np.float32)
        options = {"coord": coords, "max_iter": count, "show_pbar": False, "sigma": steps, "max_power_iter": 10}
        return torch.from_numpy(sigpy.mri.app.TotalVariationRecon(kspace.numpy(), maps, WEIGHT, **options).run())

    return solve, [0.03, 0.2, 1.0]


def speed(scan):
    kspace, points, rows = scan.kspace[:, scan.kept], scan.trajectory[scan.kept], []
    A = NUFFT(points, scan.shape)
    peers = [("BART `pics`", "tv", _with_bart)] * bart.installed()
    for name, regularizer, setup in [*peers, *[("SigPy", "tv_aniso", _with_sigpy)] * bool(peer("sigpy"))]:
        penalty = pdhg.functions.TotalVariation(WEIGHT, isotropic=regularizer == "tv", boundary="periodic")

        def objective(x, penalty=penalty):
            return float((A(x.cdouble()) - kspace).abs().square().sum() / 2 + penalty(x[None].cdouble()))

        solve, grid = setup(kspace, points, scan.shape)
        best = min(grid, key=lambda setting: objective(solve(PEER_ITERATIONS // 3, setting)))
        options = {"trajectory": points, "shape": scan.shape, "regularizer": regularizer, "boundary": "periodic"}
        ours = partial(pdhg.reconstruct_mri, kspace, WEIGHT, **options)
        theirs, x = timed(partial(solve, PEER_ITERATIONS, best))
        beside = f"{name}, {PEER_ITERATIONS} iterations, tuned ({best})"
        rows.append(to_their_objective(ours, float(ours(tol=0, max_iter=300).objective), objective(x), beside, theirs))
    if (kb := peer("torchkbnufft")) is not None:
        x, omega = (
            torch.randn(1, 1, *scan.shape, dtype=torch.cfloat),
            points.flatten(0, 1).T * 2 * np.pi / scan.shape[0],
        )
        toeplitz = partial(kb.ToepNufft(), x, kb.calc_toeplitz_kernel(omega, scan.shape))
        rows.append(faster("Forward", partial(A, x), "torchkbnufft", partial(kb.KbNufft(scan.shape), x, omega)))
        rows.append(faster("Normal operator", partial(A.specialised_for(x).normal, x), "torchkbnufft", toeplitz))
    table("The radial scan", HEADER, rows)
    default = seconds(partial(pdhg.reconstruct_mri, kspace, trajectory=points, shape=scan.shape), 1)
    print(f"\nThe default call takes {milliseconds(default)}.")


def large_series(radial):
    """30 frames of 256², from 8 coils."""
    points = pdhg.mri.radial_trajectory((256, 256), 30 * 21, golden=True).unflatten(0, (30, 21))
    kspace = torch.randn((30, 8, 21, 512) if radial else (30, 8, 256, 256), dtype=torch.cfloat)
    options = (
        {"trajectory": points}
        if radial
        else {"mask": (torch.arange(256) + torch.arange(30)[:, None, None, None]) % 5 == 0}
    )
    pdhg.reconstruct_dynamic_mri(kspace, maps=pdhg.mri.simulate_coils((256, 256), 8), tol=0.5, max_iter=10, **options)


@torch.no_grad()
def run(options):
    scans = radial(options.data), spiral(options.data)
    speed(scans[0])
    rows = [[scan.name, *(f"{error:.3f}" for error in errors(scan))] for scan in scans]
    table("Relative error against the full scan", ["Scan", "Gridding", "Default call"], rows)
    names, rows = ["tv", "llr"], []
    for name, key in SERIES.items():
        images = torch.from_numpy(scipy.io.loadmat(options.data / f"mri_dynamic/{name}.mat")[key]).permute(2, 0, 1)
        rows.append([name, *(f"{score:.2f}" for score in series_scores(images, names))])
    table("Series at 5×, PSNR in dB", ["Series", "Frame by frame, best weight", *names], rows)
    for kind in (False, True):
        peak = peak_in_new_process(f"from benchmarks.non_cartesian import large_series; large_series({kind})")
        print(f"\n30 {'radial' if kind else 'Cartesian'} frames of 256², 8 coils: {peak / 2**30:.2f} GiB at the peak")
