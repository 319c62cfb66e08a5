"""`mri-lpd` beside TV at its best weight, on held-out scans with every kind of mask."""

import torch

import torchpdhg as pdhg
from benchmarks.common import milliseconds, seconds, table
from benchmarks.quality import default_and_best
from benchmarks.scans import FILES, cases, read_slice

SCANS = (*FILES, "mri_raw/chiew_brain_16ch.mat")
ACCELERATIONS = (2, 4, 6, 8)


def learned(model, case, views=1):
    model.views = views
    return case.psnr(model(case.kspace, case.mask, case.maps))


def at_four(options, model):
    rows = []
    for case in cases(options, SCANS):
        best = default_and_best(case)[1]
        rows.append([f"`{case.name}`", f"{best:.2f}", *(f"{learned(model, case, n) - best:+.2f}" for n in (1, 4))])
    table("4×, PSNR in dB", ["Scan", "TV at its best weight", "Gain of `mri-lpd`", "With four views"], rows)


def on_every_mask(options, model):
    def gain(name, factor, kind):
        # These two kinds count the centre among their columns, and a small scan has too few for 24.
        width = read_slice(options.data / name).shape[-1]
        centre = min(24, int(0.8 * width / factor)) if kind in ("random", "variable_density") else 24
        case = next(cases(options, [name], factor, kind, centre))
        return learned(model, case) - default_and_best(case)[1]

    rows = [
        [kind, name.split("/")[1].split("_")[0], *(f"{gain(name, factor, kind):+.2f}" for factor in ACCELERATIONS)]
        for kind in ("grappa", "random", "variable_density", "poisson")
        for name in SCANS
    ]
    table("Gain over TV at its best weight, in dB", ["Mask", "Scan", *(f"{n}×" for n in ACCELERATIONS)], rows)


@torch.no_grad()
def run(options):
    model = pdhg.load("mri-lpd").to(options.device)
    at_four(options, model)
    on_every_mask(options, model)
    case = next(cases(options, FILES[1:]))
    time = seconds(lambda: model(case.kspace, case.mask, case.maps))
    print(f"\n`mri-lpd` on {tuple(case.kspace.shape)}: {milliseconds(time)}")
