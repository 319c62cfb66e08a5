"""MRI image quality on real scans: the default weight, translation-invariant wavelets, and a head that folds over."""

import tempfile
from pathlib import Path

import numpy as np
import torch

import torchpdhg as pdhg
from benchmarks import bart
from benchmarks.common import table
from benchmarks.scans import FULL_SCANS, cases, read_slice
from torchpdhg.cli import main


def best_of(score, start, step=2**0.5):
    """The best score on a geometric grid, by climbing from `start`, and its value."""
    scores = {power: score(start * step**power) for power in (-1, 0, 1)}
    while (best := max(scores, key=scores.get)) in (min(scores), max(scores)) and abs(best) < 12:
        power = best + (1 if best == max(scores) else -1)
        scores[power] = score(start * step**power)
    return scores[best], start * step**best


def default_and_best(case, regularizer="tv"):
    weight = float(case.reconstruct(None, regularizer=regularizer, tol=0, max_iter=1).weight)
    scores = {}

    def score(weight):
        scores[weight] = case.psnr(case.reconstruct(weight, regularizer=regularizer, tol=1e-3).x * case.maps.any(0))
        return scores[weight]

    best = best_of(score, weight)[0]
    return scores[weight], best


def weights(options):
    rows = []
    for case in cases(options, FULL_SCANS):
        default, best = default_and_best(case)
        rows.append([case.name, f"{default:.2f}", f"{best:.2f}", f"{best - default:.2f}"])
    table("TV at 4×, PSNR in dB", ["Scan", "Default weight", "Best weight", "Loss"], rows)


def wavelets(options):
    rows = []
    for case in cases(options):

        def theirs(weight, case=case):
            return case.psnr(bart.bart(f"pics -w 1 -i 100 -R W:3:0:{weight}", case.kspace, case.maps)[0])

        scores = [*default_and_best(case, "ti_wavelet"), best_of(theirs, 1e-3, 2)[0] if bart.installed() else np.nan]
        rows.append([case.name, *(f"{score:.2f}" for score in scores)])
    table("Wavelets at 4×, PSNR in dB", ["Scan", "`ti_wavelet`, default", "Best weight", "BART, best weight"], rows)


def folded_errors(data):
    """Ours through the command with no flags, and BART's at its best weight, against the root sum of squares."""
    full = read_slice(data / "mri_raw" / "lustig_brain_folded_8ch.mat")
    truth = pdhg.mri.root_sum_of_squares(full)[0]
    kspace, truth = (
        full / truth.max() * pdhg.mri.sampling_mask(full.shape[1:], 2, "grappa", centre=24),
        truth / truth.max(),
    )

    def error(image):
        return float((image.abs() - truth).norm() / truth.norm())

    with tempfile.TemporaryDirectory() as folder:
        np.save(source := Path(folder, "in.npy"), kspace)
        assert main(["mri", str(source), f"{folder}/out.npy", "--quiet"]) == 0
        ours = error(torch.from_numpy(np.load(f"{folder}/out.npy")))
    if not bart.installed():
        return ours, np.nan
    maps = bart.bart("ecalib -m2", kspace)
    images = (bart.bart(f"pics -w 1 -i 60 -R W:3:0:{weight}", kspace, maps) for weight in (5e-4, 1.5e-3, 5e-3))
    return ours, min(error(image.norm(dim=(0, 1))) for image in images)


def run(options):
    weights(options)
    wavelets(options)
    errors = [f"{error:.4f}" for error in folded_errors(options.data)]
    table("The folded brain at 2×, relative error", ["`torchpdhg mri`", "BART `ecalib -m2` and `pics`"], [errors])
