"""The learned mask and trajectory beside the usual ones, with one TV reconstruction, on an unseen patient."""

import numpy as np
import torch

import torchpdhg as pdhg
from benchmarks.common import table
from benchmarks.own_data import trained
from benchmarks.quality import best_of
from torchpdhg.mri.sampling import mark_centre
from torchpdhg.operators import NUFFT
from torchpdhg.operators.fourier import centred_ifft
from torchpdhg.training import MRIData

# The density falls as these powers of the distance from the centre. `sampling_mask` has 2.
POWERS, SEEDS = (0.5, 1, 2, 4), 4
# As in the configs.
NOISE = 0.002, 0.01


def read_scans(folder, split, side, coils):
    """Full k-space, maps and images: of the file that training holds out, or for "test" of another patient."""
    folders = {"train_dir": str(folder / "train"), "val_dir": str(folder / "val") if split == "test" else None}
    data = MRIData(mask=torch.ones(side, side), coils=coils, noise=NOISE, val_every=6, **folders)
    scans = [(each["inputs"][0], each["inputs"][2], each["target"]) for each in data.examples("val")]
    return [torch.stack(part) for part in zip(*scans, strict=True)]


def score(pattern, weight, scans):
    kspace, maps, images = scans
    if pattern.ndim == 3:
        shape = images.shape[-2:]
        kspace, options = NUFFT(pattern, shape)(centred_ifft(kspace)), {"trajectory": pattern, "shape": shape}
    else:
        options = {"mask": pattern}
    x = pdhg.reconstruct_mri(kspace, weight, maps=maps, tol=3e-3, check=False, **options).x
    errors = (x.abs() - images.abs()).square().mean((1, 2, 3)) / images.abs().amax((1, 2, 3)) ** 2
    return float(-10 * errors.log10().mean())


def tune_and_score(pattern, validation, test):
    return score(pattern, best_of(lambda weight: score(pattern, weight, validation), 3e-4, 3)[1], test)


def draw_lines(width, count, centre, power, seed):
    mask = mark_centre(width, centre)
    odds = (1 + 8 * np.abs(np.arange(width) - width // 2) / width) ** -float(power) * ~mask
    mask[np.random.default_rng(seed).choice(width, count - centre, replace=False, p=odds / odds.sum())] = True
    return torch.from_numpy(mask)[None]


def compare_masks(folder, mask):
    width, count = mask.shape[1], int(mask().sum())
    scans = [read_scans(folder, split, width, 8) for split in ("val", "test")]
    rows = []
    for power in POWERS:
        scores = [tune_and_score(draw_lines(width, count, mask.centre, power, seed), *scans) for seed in range(SEEDS)]
        rows.append([f"Variable density, power {power}", f"{np.mean(scores):.2f}", f"{max(scores):.2f}"])
    even = pdhg.mri.sampling_mask(mask.shape, mask.acceleration, centre=mask.centre)
    for name, lines in [("Evenly spaced", even), ("`mask-quick`", mask())]:
        rows.append([name, "", f"{tune_and_score(lines, *scans):.2f}"])
    table(f"{count} of {width} lines, on {len(scans[1][0])} slices, PSNR in dB", ["Mask", "Mean", "Best"], rows)


def compare_trajectories(folder, trajectory):
    scans = [read_scans(folder, split, trajectory.shape[0], 4) for split in ("val", "test")]
    even = pdhg.mri.radial_trajectory(trajectory.shape, *trajectory.start.shape[:2])
    rows = []
    for name, points in [
        ("Golden angle", trajectory.start),
        ("Even spokes", even),
        ("`trajectory-quick`", trajectory()),
    ]:
        limits = (f"{points.diff(order, dim=1).norm(dim=2).max():.3f}" for order in (1, 2))
        rows.append([name, f"{tune_and_score(points, *scans):.2f}", *limits])
    table(f"{even.shape[0]} shots of {even.shape[1]} samples", ["Trajectory", "PSNR in dB", "Speed", "Curvature"], rows)


@torch.no_grad()
def run(options):
    folder = options.data / "mri_volumes"
    flags = f"--data.train_dir={folder / 'train'}", "--data.val_every=6"
    compare_masks(folder, trained("--config=mask-quick", *flags).learned_operator)
    compare_trajectories(folder, trained("--config=trajectory-quick", *flags).learned_operator)
