"""A small Cartesian scan, and `torchpdhg mri` on a file of it."""

import shutil

import ismrmrd
import numpy as np
import pytest

from tests.support.commands import failure, run
from tests.support.scans import coil_images, header, phantom, to_kspace, write_ismrmrd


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


XML = header((48, 48, 1), (48, 48, 1))
CALIBRATION, BOTH = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING


def scanned(folder, lines, xml=XML):
    (folder / "scan.mrd").unlink(missing_ok=True)
    write_ismrmrd(folder / "scan.mrd", xml, lines)
    return folder / "scan.mrd"


def refusal(capsys, source, *flags, output="out.npy"):
    (source.parent / output).unlink(missing_ok=True)
    line = failure(capsys, "mri", source, source.parent / output, *flags)
    assert not (source.parent / output).exists()
    return line
