"""Coil maps from files, reference scans and the time average."""

import re

import h5py
import numpy as np
import pytest

import torchpdhg as pdhg
from tests.support.cartesian_files import IMAGE, KSPACE, reconstruct, refusal, saved, scanned
from tests.support.scans import lines_of, relative_error, write_cfl


def test_maps_from_the_time_average(tmp_path, capsys):
    gains = [1.0, 1.02, 0.98]
    lines = [line for t, gain in enumerate(gains) for line in lines_of(gain * KSPACE, range(t, 48, 3), repetition=t)]
    assert relative_error(reconstruct(scanned(tmp_path, lines)), np.multiply.outer(gains, IMAGE)) < 0.08
    assert "time average" in capsys.readouterr().out


def test_maps_and_calibration_from_files(tmp_path, capsys):
    source = saved(tmp_path, KSPACE * (np.arange(48) % 2 == 0))
    assert re.search("--calibration.*--maps", refusal(capsys, source))
    maps = pdhg.mri.simulate_coils((48, 48), 6).numpy()
    write_cfl(tmp_path / "maps.cfl", np.stack([maps, 0 * maps], -1).transpose(1, 2, 0, 3)[:, :, None])
    for flag, path in [
        ("--calibration", saved(tmp_path, 3 * KSPACE[:, 14:34, 14:34].transpose(1, 2, 0), "reference.npy")),
        ("--maps", saved(tmp_path, maps, "maps.npy")),
        ("--maps", tmp_path / "maps.cfl"),
    ]:
        assert relative_error(reconstruct(source, flag, path), IMAGE) < 0.05
    assert "--maps belongs to this scan" in refusal(capsys, source, "--maps", saved(tmp_path, maps[::-1], "maps.npy"))
    assert "but the scan has (6, 48, 48)" in refusal(capsys, source, "--maps", saved(tmp_path, maps[:4], "maps.npy"))


def test_files_are_closed_when_the_maps_do_not_fit(tmp_path):
    with h5py.File(tmp_path / "maps.h5", "w") as file:
        file["maps"] = pdhg.mri.simulate_coils((48, 48), 4).numpy()
    with pytest.raises(ValueError, match="but the scan has") as caught:
        pdhg.pipelines.mri(KSPACE, maps=tmp_path / "maps.h5")
    # HDF5 opens no file for writing that is still open for reading, as the traceback's frames would keep it.
    assert caught.tb is not None
    h5py.File(tmp_path / "maps.h5", "w").close()
