"""A full disk, a signal or a damaged cache loses nothing, and is never passed over in silence."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import nibabel
import numpy as np
import pydicom.examples
import pytest
import tifffile
import torch
from PIL import Image

import torchpdhg as pdhg
from tests.support.commands import failure, run
from tests.support.references import ROOT, run_python
from tests.support.scans import coil_images, phantom, to_kspace
from torchpdhg.training.cli import WholeCheckpoints

resource = pytest.importorskip("resource", reason="only POSIX limits the size of a file")
PIXELS = np.random.default_rng(0).integers(256, size=(64, 64), dtype=np.uint8)
WRITERS = {
    **dict.fromkeys(("png", "jpg", "bmp", "pgm", "webp"), Image.fromarray(PIXELS).save),
    **dict.fromkeys(("nii", "nii.gz"), nibabel.Nifti1Image(PIXELS, np.eye(4)).to_filename),
    "tif": lambda path: tifffile.imwrite(path, PIXELS),
    "npy": lambda path: np.save(path, PIXELS),
    "dcm": lambda path: pydicom.examples.mr.save_as(path),
}


@contextmanager
def room_for(size):
    """As `ulimit -f` does, which cuts a write short as a full disk would."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_nothing_is_lost(capsys, output, *words):
    """Whether the room ends early, or one byte short."""
    original = contents(output.parent)
    assert run(*words) == 0
    size = output.stat().st_size
    for name, data in original.items():
        (output.parent / name).write_bytes(data)
    before = contents(output.parent)
    for room in (size // 3, size - 1):
        with room_for(room):
            line = failure(capsys, *words)
        assert f"{output}: cannot be written: File too large" in line
        assert contents(output.parent) == before


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_full_disk_leaves_a_picture_whole(suffix, tmp_path, capsys):
    WRITERS[suffix](path := tmp_path / f"photo.{suffix}")
    assert_nothing_is_lost(capsys, path, "denoise", path, path, "--overwrite", "--weight", 0.01)


@pytest.mark.parametrize("suffix", ["h5", "npy", "cfl", "nii.gz", "png", "gif"])
def test_a_full_disk_leaves_an_earlier_reconstruction_whole(suffix, tmp_path, capsys):
    np.save(tmp_path / "k.npy", to_kspace(coil_images(phantom(48, 48))))
    assert_nothing_is_lost(capsys, tmp_path / f"out.{suffix}", "mri", tmp_path / "k.npy", tmp_path / f"out.{suffix}")


@pytest.mark.parametrize("save", [pdhg.save, lambda m, path: WholeCheckpoints().save_checkpoint(m.state_dict(), path)])
def test_a_full_disk_leaves_a_model_whole(save, tmp_path):
    (tmp_path / "model.pt").write_bytes(b"old")
    with room_for(10_000), pytest.raises(OSError, match=r"model\.pt: cannot be written"):
        save(pdhg.load("denoise-pdhg"), tmp_path / "model.pt")
    assert contents(tmp_path) == {"model.pt": b"old"}


def test_no_room_for_working_data_is_not_blamed_on_the_input(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("torchpdhg.storage.reading.SPOOL_BYTES", 100)
    WRITERS["dcm"](tmp_path / "in.dcm")
    with room_for(1000):
        assert "has no room for" in failure(capsys, "denoise", tmp_path / "in.dcm", tmp_path / "out.dcm")


def test_a_signal_during_a_write_leaves_no_file_behind(tmp_path):
    code = """
import signal, sys
from torchpdhg.storage.writing import open_atomically
with open_atomically(sys.argv[1]) as file:
    file.write(b"new")
    signal.raise_signal(signal.SIGTERM)
"""
    (tmp_path / "out.png").write_bytes(b"old")
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "out.png"], cwd=ROOT).returncode == -signal.SIGTERM
    assert contents(tmp_path) == {"out.png": b"old"}


@pytest.mark.slow
def test_a_cache_that_is_damaged_or_full_only_costs_time(tmp_path):
    code = """
import resource, sys, torch, torchpdhg as pdhg
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]), -1))
print(pdhg.operators.Wavelet("haar", 1, 1)(torch.ones(1, 2))[0, 0].item())
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for room, damaged in [(4000, None), (-1, None), (-1, "*.nbc"), (-1, "*.nbi")]:
        cut = {path: path.stat().st_size // 2 for path in tmp_path.rglob(damaged)} if damaged else {}
        for path, size in cut.items():
            os.truncate(path, size)
        assert torch.tensor(float(run_python(code, room, env=environment))) == 2**0.5
        assert bool(cut) == bool(damaged)
        assert all(path.stat().st_size > size for path, size in cut.items())
