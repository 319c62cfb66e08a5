"""Cone-beam CT beside RTK, and the deconvolution of stacks beside Richardson-Lucy."""

import itertools
import math
from functools import partial

import tifffile
import torch

import torchpdhg as pdhg
from benchmarks.common import milliseconds, noisy, side_by_side, table, timed
from benchmarks.memory import extra_bytes
from benchmarks.ratios.rows import peer
from benchmarks.rtk import RTK
from tests.support import volumes

STACK, PEAK, BACKGROUND = (48, 96, 96), 200, 10.0


def scan(side, views):
    """The angles, the geometry, and the exact projections of balls, in a cone of 28°."""
    angles = torch.arange(views) * 2 * math.pi / views
    beam = {"source_distance": 2.0 * side, "detector_distance": 2.0 * side, "detector_pixel": 2.0}
    return angles, beam, volumes.chords(volumes.balls(), side / 2, angles, detector_shape=(side, side), **beam)


def beside_rtk(side=128, views=120):
    angles, beam, y = scan(side, views)
    A = pdhg.operators.ConeBeam(angles, (side,) * 3, detector_shape=(side, side), **beam)
    x, rtk, inside = volumes.voxels(volumes.balls(), side), RTK(A), (slice(side // 4, -side // 4),) * 3
    fdk = partial(pdhg.ct.fdk, y, angles=angles, centre=A.centre, **beam)
    for name, calls, part in [
        ("Forward projection", (lambda: A(x[None])[0], partial(rtk.project, x)), ...),
        ("FDK", (fdk, partial(rtk.fdk, y)), inside),
    ]:
        (ours, theirs), difference = side_by_side(calls), volumes.relative_error(*(call()[part] for call in calls))
        yield [name, milliseconds(ours), milliseconds(theirs), f"{theirs / ours:.2g}×", f"{difference:.0e}"]
    print(f"Error from the exact line integrals: {volumes.relative_error(A(x[None])[0], y):.2%}")


def few_views(side, views):
    angles, beam, exact = scan(side, views)
    y = noisy(exact, 0.01 * float(exact.max()))
    return partial(pdhg.ct.fdk, y, angles=angles, **beam), partial(pdhg.reconstruct_cone_beam, y, angles=angles, **beam)


def _for_memory(side, views):
    return few_views(168, 12)[1], few_views(side, views)[1]


def reconstructions():
    few_views(32, 30)[1]()
    for side, views in [(128, 30), (256, 60)]:
        (fdk, solve), truth = few_views(side, views), volumes.voxels(volumes.balls(), side)
        duration, solution = timed(solve)
        errors = (f"{volumes.relative_error(x, truth):.3f}" for x in (fdk(), solution.x))
        memory = extra_bytes(_for_memory, side, views) / (4 * side**2 * (side + views))
        yield [f"{side}³, {views} views", *errors, int(solution.iterations), f"{duration:.1f} s", f"{memory:.1f}×"]


def stacks(kernel):
    pdhg.deblur(torch.ones(STACK).cumsum(0), kernel, fidelity="kl", ndim=3, background=1, padding="circular")
    for kind in ("balls", "cells", "shells", "fibres", "points"):
        truth = PEAK * volumes.specimen(kind, STACK, seed=7)
        y = torch.poisson(volumes.blurred(truth, kernel).relu() + BACKGROUND, torch.Generator().manual_seed(0))
        ours = partial(pdhg.deblur, y, kernel, fidelity="kl", ndim=3, background=BACKGROUND)

        def hundred(y=y):
            return next(itertools.islice(volumes.richardson_lucy(y, kernel, BACKGROUND), 99, None))

        (best, count), times = (
            volumes.best_richardson_lucy(y, kernel, BACKGROUND, truth),
            side_by_side([ours, hundred], 1),
        )
        error = volumes.relative_error(ours().x, truth)
        yield [kind, f"{error:.3f}", f"{best:.3f} after {count}", milliseconds(times[0]), f"{times[0] / times[1]:.1f}×"]


@torch.no_grad()
def run(options):
    if peer("itk"):
        table("128³, 120 views", ["Case", "Ours", "RTK", "Over ours", "Difference"], beside_rtk())
    header = ["Case", "FDK's error", "Ours", "Iterations", "Time", "Memory over volume and data"]
    table("Noisy views of balls", header, reconstructions())
    kernels = {"Gaussian": volumes.gaussian(3, 1.5, 1.5)}
    if (path := options.data / "microscopy" / "bead_psf.tif").exists():
        measured = torch.from_numpy(tifffile.imread(path)).float()
        measured = measured[max(len(measured) - STACK[0] + 1, 0) // 2 :][: STACK[0]]
        kernels["Measured"] = measured / measured.sum()
    for name, kernel in kernels.items():
        table(f"{name} PSF", ["Specimen", "Our error", "Richardson-Lucy's", "Time", "Over its 100"], stacks(kernel))
