"""HDF5 files that are fastMRI's, or only look like them."""

import h5py
import numpy as np

import torchpdhg as pdhg
from tests.support.cartesian_files import HALF, IMAGE, KSPACE, reconstruct
from tests.support.scans import header, relative_error


def test_plain_hdf5_holds_coils(tmp_path):
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file["kspace"] = KSPACE * HALF
    assert relative_error(reconstruct(tmp_path / "plain.h5"), IMAGE) < 0.04


def test_fastmri_slices_are_as_thick_as_they_are_shown(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["kspace"] = np.stack([KSPACE] * 2)
        file["ismrmrd_header"] = header((48, 48, 1), (48, 48, 1), extents=[(96, 96, 7.5), (96, 96, 5)])
    assert pdhg.io.read_kspace(tmp_path / "scan.h5").geometry.axes[0].step == 5
