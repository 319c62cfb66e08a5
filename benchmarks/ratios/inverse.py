"""Deblurring and MRI beside the FFTs of their data, and MRI beside BART."""

import itertools
from functools import partial

import torch

import torchpdhg as pdhg
from benchmarks import bart
from benchmarks.common import best_on_grid, least_count, noisy, photograph, seconds
from benchmarks.quality import best_of
from benchmarks.ratios.rows import faster, within
from benchmarks.scans import cases
from benchmarks.steps import gaussian_kernel
from torchpdhg.operators import Convolution

# BART counts as level with us within this many dB.
LEVEL = 0.1


def deblurring(device):
    kernel = gaussian_kernel().to(device)
    scenes = {
        "circular": Convolution(kernel)(photograph(256)[None].to(device)),
        "reflect": Convolution(kernel, padding="reflect")(photograph(256)[None].to(device)),
        "free": Convolution(kernel)(photograph(268)[None].to(device))[:, 6:-6, 6:-6],
    }
    data = {name: noisy(scene[0].cpu(), 0.01).to(device) for name, scene in scenes.items()}
    calls = {name: partial(pdhg.deblur, y, kernel, 1e-3, padding=name) for name, y in data.items()}
    circular, y = calls.pop("circular"), data["circular"]
    return [
        within("Circular", circular, "A real FFT pair", lambda: torch.fft.irfft2(torch.fft.rfft2(y))),
        *(within(f'`padding="{name}"`', call, "Circular", circular) for name, call in calls.items()),
    ]


def _beside_bart(case, name):
    """Our default call, beside the quickest settings with which BART gets as far, or as near as it ever does."""

    def theirs(weight, rho, inner, count):
        return bart.bart(f"pics -w 1 -R T:3:0:{weight} -u {rho} -C {inner} -i {count}", case.kspace, case.maps)[0]

    def count_for(settings, cap):
        def reaches(count):
            return case.psnr(theirs(*settings, count)) >= level

        return least_count(reaches, cap) if reaches(cap) else None

    ours = partial(case.reconstruct, None)
    reached, weight = best_of(lambda weight: case.psnr(theirs(weight, 0.01, 5, 100)), 1e-3)
    level, ways, cap = min(case.psnr(ours().x), reached) - LEVEL, [], 60
    for inner in (5, 3, 10):
        grid = list(itertools.product((weight, weight * 2**0.5), (0.01, 0.03, 0.003), [inner]))
        count, settings = best_on_grid(count_for, grid, limit=cap if ways else 120, start=cap)
        if count is not None:
            ways, cap = [*ways, partial(theirs, *settings, count)], count + count // 4
    best = min(ways, key=lambda way: seconds(way, 3))
    beside = "BART `pics`, weight {:.2g}, `-u {} -C {} -i {}`".format(*best.args)
    return [faster(f"{name}, the default call, to {level:.1f} dB", ours, beside, best)]


def mri(options):
    rows = []
    for case in cases(options):
        name, tv = case.name.split("_")[0], partial(case.reconstruct, 2e-3, tol=1e-3)

        def pair(kspace=case.kspace):
            return torch.fft.ifft(torch.fft.fft(kspace))

        rows.append(within(f"{name}, TV, tol=1e-3", tv, "A one-axis FFT pair", pair))
        rows += [within(f"{name}, `{r}`", partial(tv, regularizer=r), "TV", tv, 3) for r in ("tgv", "tv_wavelet")]
        rows += _beside_bart(case, name) if bart.installed() else []
    return rows
