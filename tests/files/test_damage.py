"""Seeded damage to a file of each format: it is read, or refused in one line, in bounded time and memory."""

import os
import sys

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from tests.support.pictures import write_dicom
from tests.support.references import run_python
from tests.support.scans import (
    coil_images,
    header,
    lines_of,
    phantom,
    to_kspace,
    write_cfl,
    write_fastmri,
    write_ismrmrd,
    write_twix,
)

PIXELS = (200 * phantom(24, 20)).astype(np.uint8)
STACK = np.stack([PIXELS] * 5)
KSPACE = to_kspace(coil_images(phantom(32, 16), 2))


def write_new_mat(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset(
            "k", data=np.rec.fromarrays([KSPACE.real, KSPACE.imag], names=["real", "imag"]), compression=4
        )


IMAGES = {
    **dict.fromkeys(("a.png", "a.jpg", "a.bmp", "a.webp", "a.pgm"), lambda path: Image.fromarray(PIXELS).save(path)),
    "plain.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib", metadata=None),
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True, metadata={"axes": "ZYX", "spacing": 2}),
    "a.ome.tif": lambda path: tifffile.imwrite(path, STACK, metadata={"axes": "ZYX"}),
    "a.npy": lambda path: np.save(path, STACK),
    **dict.fromkeys(("a.nii", "a.nii.gz"), lambda path: nibabel.save(nibabel.Nifti1Image(STACK.T, np.eye(4)), path)),
    "a.dcm": lambda path: write_dicom(path, PIXELS.astype(np.uint16)),
}
SCANS = {
    "k.npy": lambda path: np.save(path, KSPACE),
    "k.npz": lambda path: np.savez_compressed(path, KSPACE),
    "old.mat": lambda path: scipy.io.savemat(path, {"k": KSPACE}),
    "new.mat": write_new_mat,
    "k.hdr": lambda path: write_cfl(path.with_suffix(".cfl"), KSPACE.transpose(1, 2, 0)[:, :, None]),
    "k.h5": lambda path: write_fastmri(path, coils=None, slices=1),
    "k.mrd": lambda path: write_ismrmrd(path, header((32, 16, 1), (32, 16, 1)), lines_of(KSPACE)),
    "k.dat": lambda path: write_twix(path, [(KSPACE[..., n], {"Lin": n}, []) for n in range(16)]),
}


def damaged(data, generator):
    data, kind = bytearray(data), generator.integers(4)
    if kind == 0:
        return data[: generator.integers(len(data))]
    # Mostly near the start, where the headers are.
    for place in (len(data) * generator.random(generator.integers(1, 5)) ** 3).astype(int):
        new = [generator.bytes(1), b"\xff\xff\xff\x7f", b"99999" if chr(data[place]).isdigit() else bytes(4)][kind - 1]
        data[place : place + len(new)] = new
    return data


def try_damaged_files(folder, count):
    """In a process of its own, which a crash or a hang ends with a traceback."""
    import contextlib
    import faulthandler
    import io
    import resource

    from torchpdhg.cli import main

    faulthandler.enable()
    refused = 0
    for number, (name, write) in enumerate((IMAGES | SCANS).items()):
        write(path := folder / name)
        whole, output = path.read_bytes(), folder / ("out" + name if name in IMAGES else "out.nii")
        command = ["denoise" if name in IMAGES else "mri", str(path), str(output), "--tol=0", "--max-iter=2"]
        assert main([*command, "--quiet", "--overwrite"]) == 0, name
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        for seed in range(count):
            path.write_bytes(damaged(whole, np.random.default_rng([number, seed])))
            output.unlink(missing_ok=True)
            print(name, seed, flush=True)
            faulthandler.dump_traceback_later(120, exit=True)
            with contextlib.redirect_stderr(io.StringIO()) as errors:
                status = main([*command, "--quiet"])
            lines = errors.getvalue().splitlines()
            assert output.exists() != bool(status)
            assert all(line.startswith("torchpdhg: ") for line in lines), lines
            assert len(lines) == 1 or not status, lines
            assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak < 600_000
            refused += status
    print(refused / count / len(IMAGES | SCANS))


@pytest.mark.skipif(sys.platform != "linux", reason="measures memory as Linux does")
@pytest.mark.slow
def test_damaged_files(tmp_path):
    count = int(os.environ.get("TORCHPDHG_DAMAGES", 20))
    code = f"import pathlib, sys, tests.files.test_damage as t; t.try_damaged_files(pathlib.Path(sys.argv[1]), {count})"
    assert float(run_python(code, tmp_path).split()[-1]) > 0.3
