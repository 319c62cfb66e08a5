"""Learned weight maps for dynamic MRI, beside the best constant weights, on a series that is held out."""

import tempfile
from pathlib import Path

import torch

import torchpdhg as pdhg
from benchmarks.common import quietly, table
from benchmarks.own_data import trained
from torchpdhg.operators import Sense
from torchpdhg.training.mri_data import read_series

# Coils, the acceleration, and the noise level relative to the peak.
SCANS = [(1, 5, 0.005), (4, 6, 0.02)]
# With a heavy weight in time the objective takes long to settle, but the picture does not.
MOST_ITERATIONS = 200
HELD_OUT = "montesinos_rat_cine.mat"


def scan_of(path, coils, acceleration, noise):
    truth = read_series(path).cfloat()[:, None]
    truth, shape = truth / truth.abs().max(), truth.shape[2:]
    masks = [pdhg.mri.sampling_mask(shape, acceleration, "random", centre=8, seed=n) for n in range(len(truth))]
    mask, maps = torch.stack(masks)[:, None], pdhg.mri.simulate_coils(shape, coils) if coils > 1 else None
    kspace = Sense(maps)(truth)
    kspace = kspace + noise * torch.randn(kspace.shape, dtype=kspace.dtype, generator=torch.Generator().manual_seed(0))
    return {"kspace": kspace * mask, "mask": mask, "maps": maps}, truth


def psnr(x, truth):
    return float(-10 * (x.abs() - truth.abs()).square().mean().log10())


def best_constants(scan, truth, regularizer):
    """By climbing from the default pair, in factors of 2 and then of √2."""
    options = {"regularizer": regularizer, "tol": 1e-3, "max_iter": MOST_ITERATIONS}
    latest = quietly(pdhg.reconstruct_dynamic_mri, **scan, **options)
    (space, time), scores = latest.weight, {(0, 0): psnr(latest.x, truth)}
    for step in (1, 0.5):
        while True:
            # A gain of under 0.005 dB is not followed, since the score may creep up for ever as the weights fall.
            i, j = max(scores, key=lambda place: scores[place] - 0.005 * (abs(place[0]) + abs(place[1])))
            moves = [(i + a * step, j + b * step) for a, b in [(1, 1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)]]
            if (place := next((each for each in moves if each not in scores), None)) is None:
                break
            weights = {"weight": space * 2 ** place[0], "time_weight": time * 2 ** place[1]}
            x = quietly(pdhg.reconstruct_dynamic_mri, **scan, **weights, **options).x
            scores[place] = psnr(x, truth)
    return max(scores.values())


def model_without(held_out):
    with tempfile.TemporaryDirectory() as folder:
        for path in set(held_out.parent.glob("*.mat")) - {held_out}:
            Path(folder, path.name).symlink_to(path.resolve())
        return trained("--config=mri-dynamic-quick", f"--data.train_dir={folder}", f"--data.val_dir={folder}")


@torch.no_grad()
def run(options):
    rows, path = [], options.data / "mri_dynamic" / HELD_OUT
    model = model_without(path)
    for settings in SCANS:
        scan, truth = scan_of(path, *settings)
        constants, ours = [best_constants(scan, truth, name) for name in ("tv", "tv_aniso")], psnr(model(**scan), truth)
        rows.append([*settings, *(f"{score:.2f}" for score in (*constants, ours)), f"{ours - max(constants):+.2f}"])
    header = ["Coils", "Acceleration", "Noise", "Best `tv`", "Best `tv_aniso`", "Learned maps", "Gain"]
    table(f"`{path.stem}`, PSNR in dB", header, rows)
