"""`mri-lpd` beside TV on held-out scans: at TV's best weight, and at its default on other masks."""

import numpy as np
import torch

import torchpdhg as pdhg
from benchmarks.common import milliseconds, seconds, table
from benchmarks.quality import default_and_best
from benchmarks.scans import FILES, cases

SCANS = (*FILES, "mri_raw/chiew_brain_16ch.mat")
MASKS = [(2, "equispaced"), (6, "equispaced"), (8, "equispaced"), (4, "random"), (4, "poisson"), (8, "poisson")]


def against_best(options, model):
    rows = []
    for case in cases(options, SCANS):
        best, learned = default_and_best(case)[1], case.psnr(model(case.kspace, case.mask, case.maps))
        rows.append([f"`{case.name}`", f"{best:.2f}", f"{learned:.2f}", f"{learned - best:+.2f}"])
    table("4×, PSNR in dB", ["Scan", "TV at its best weight", "`mri-lpd`", "Gain"], rows)


def against_default(options, model):
    def gain(case):
        tv = case.reconstruct(None, tol=1e-3).x * case.maps.any(0)
        return case.psnr(model(case.kspace, case.mask, case.maps)) - case.psnr(tv)

    gains = np.array([[gain(case) for case in cases(options, SCANS, *mask)] for mask in MASKS])
    rows = [
        [name.split("/")[1].split("_")[0], *(f"{g:+.2f}" for g in row)]
        for name, row in zip(SCANS, gains.T, strict=True)
    ]
    table("Gain over default TV, in dB", ["Scan", *(f"{factor}× {kind}" for factor, kind in MASKS)], rows)


@torch.no_grad()
def run(options):
    model = pdhg.load("mri-lpd").to(options.device)
    against_best(options, model)
    against_default(options, model)
    case = next(cases(options, FILES[1:]))
    time = seconds(lambda: model(case.kspace, case.mask, case.maps))
    print(f"\n`mri-lpd` on {tuple(case.kspace.shape)}: {milliseconds(time)}")
