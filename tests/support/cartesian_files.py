"""A small Cartesian scan, and `torchpdhg mri` on a file of it."""

import shutil

import numpy as np
import pytest

from tests.support.commands import run
from tests.support.scans import coil_images, phantom, to_kspace


def reconstruct(source, *flags):
    assert run("mri", source, source.with_name("out.npy"), *flags) == 0
    return np.load(source.with_name("out.npy"))


IMAGE = phantom(48, 48)
KSPACE = to_kspace(coil_images(IMAGE, 6))
HALF = (np.arange(48) % 2 == 0) | (abs(np.arange(48) - 23.5) < 8)
needs_bart = pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")


def saved(folder, array, name="scan.npy"):
    np.save(folder / name, array)
    return folder / name
