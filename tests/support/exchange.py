"""A small parallel-beam scan in the Data Exchange format."""

import h5py
import numpy as np
import torch

from tests.support.sinograms import chords, ellipses, turn

RANDOM = np.random.default_rng(0)
DEGREES = np.arange(0, 180, 3.0)
# Three rows of a detector whose pixels are 0.05 mm wide and differ in gain.
INTEGRALS = chords(turn(60), 40, 0.05, 20.4).numpy()[:, None] * np.array([0.5, 1, 0.8])[:, None]
TRUTH = ellipses(40) * torch.tensor([0.5, 1, 0.8])[:, None, None]
BEAM = 20_000 * RANDOM.uniform(0.8, 1.2, (3, 40))
COUNTS, FLATS, DARKS = (
    (RANDOM.poisson(light) + 300).astype(np.uint16) for light in (BEAM * np.exp(-INTEGRALS), [BEAM] * 8, 0 * BEAM[None])
)


def exchange(folder, counts=COUNTS, theta=DEGREES, flats=FLATS):
    with h5py.File(folder / "scan.h5", "w") as file:
        for name, array in {"data": counts, "data_white": flats, "data_dark": DARKS, "theta": theta}.items():
            file[f"exchange/{name}"] = array
    return folder / "scan.h5"
