"""Deblurring and MRI beside the FFTs of their data, and MRI beside BART."""

from functools import partial

import torch

import torchpdhg as pdhg
from benchmarks import bart
from benchmarks.common import least_count, noisy, photograph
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
        within("Circular", circular, "A real FFT pair", lambda: torch.fft.irfft2(torch.fft.rfft2(y)), 350),
        *(within(f'`padding="{name}"`', call, "Circular", circular, 3) for name, call in calls.items()),
    ]


def _beside_bart(case, name, ours):
    def theirs(weight, count):
        return bart.bart(f"pics -S -R T:3:0:{weight} -i {count}", case.kspace, case.maps)[0]

    weight = max((5e-4, 1e-3, 2e-3, 4e-3, 8e-3, 16e-3), key=lambda weight: case.psnr(theirs(weight, 100)))
    level = min(case.psnr(ours().x), case.psnr(theirs(weight, 400))) - LEVEL
    count = least_count(lambda count: case.psnr(theirs(weight, count)) >= level, 64)
    enough = least_count(lambda count: case.psnr(ours(tol=0, max_iter=count).x) >= level, 8)
    beside = f"BART `pics`, best weight, {count} iterations", partial(theirs, weight, count)
    return [
        faster(f"{name}, TV", ours, *beside, 10),
        faster(
            f"{name}, TV, just the {enough} iterations to {level:.1f} dB",
            partial(ours, tol=0, max_iter=enough),
            *beside,
            10,
        ),
    ]


def mri(options):
    rows = []
    for case in cases(options):
        name, tv = case.name.split("_")[0], partial(case.reconstruct, 2e-3, tol=1e-3)

        def pair(kspace=case.kspace):
            return torch.fft.ifft(torch.fft.fft(kspace))

        rows.append(within(f"{name}, TV", tv, "A one-axis FFT pair", pair, 250))
        rows += [within(f"{name}, `{r}`", partial(tv, regularizer=r), "TV", tv, 3, 3) for r in ("tgv", "tv_wavelet")]
        rows += _beside_bart(case, name, tv) if bart.installed() else []
    return rows
