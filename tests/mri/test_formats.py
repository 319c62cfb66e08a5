"""Siemens' and ISMRMRD files, with the faults and features of real ones."""

import shutil
import subprocess

import h5py
import ismrmrd
import nibabel
import numpy as np
import pytest

import torchpdhg as pdhg
from tests.support.cartesian_files import IMAGE, KSPACE, reconstruct, refusal, scanned
from tests.support.commands import run
from tests.support.scans import coil_images, header, lines_of, relative_error, to_kspace, write_twix


def test_a_siemens_file(tmp_path, capsys):
    kspace = to_kspace(coil_images(np.pad(IMAGE, [(24, 24), (0, 0)])))
    lines = [
        (
            z * kspace[:, ::-1, n] if n % 4 else -z * kspace[..., n],
            {"Lin": n, "Sli": 2 - z},
            ["REFLECT" if n % 4 else "SIGNREV"],
        )
        for z in (1, 2)
        for n in range(0, 48, 2)
    ]
    lines += [(9 * kspace[..., n], {"Lin": n, "Sli": z}, ["PATREFSCAN"]) for z in (0, 1) for n in range(14, 34)]
    lines += [(99 * kspace[..., 24], {}, ["PHASCOR"])]
    write_twix(tmp_path / "meas.dat", lines)
    assert relative_error(reconstruct(tmp_path / "meas.dat"), np.stack([2 * IMAGE, IMAGE])) < 0.05
    assert run("mri", tmp_path / "meas.dat", tmp_path / "out.nii") == 0
    volume = nibabel.load(tmp_path / "out.nii")
    np.testing.assert_allclose(volume.affine[:3], [[0, 2, 0, -48], [2, 0, 0, -48], [0, 0, 7, 0]], atol=1e-5)
    write_twix(tmp_path / "radial.dat", lines, {"sKSpace.ucTrajectory": "0x2"})
    assert "non-Cartesian" in refusal(capsys, tmp_path / "radial.dat")


def test_a_siemens_scan_lies_alike_after_conversion(tmp_path):
    """The converter copies the samples, and states the quaternion's columns as phase_dir, read_dir and slice_dir."""
    kspace = to_kspace(coil_images(np.pad(IMAGE, [(24, 24), (0, 0)])))
    write_twix(tmp_path / "meas.dat", [(kspace[..., n], {"Lin": n}, []) for n in range(48)])
    vendor = "<acquisitionSystemInformation><systemVendor>SIEMENS</systemVendor></acquisitionSystemInformation>"
    xml = header((96, 48, 1), (48, 48, 1), extents=[(192, 96, 7), (96, 96, 5)]).replace(
        "<encoding>", vendor + "<encoding>"
    )
    lines = lines_of(kspace, read_dir=[0, 1, 0], phase_dir=[1, 0, 0], slice_dir=[0, 0, 1])
    raw, converted = (pdhg.io.read_kspace(path) for path in (tmp_path / "meas.dat", scanned(tmp_path, lines, xml)))
    assert raw.geometry == converted.geometry
    assert raw.geometry.axes[1].direction == (0, 1, 0)


def test_lines_marked_for_coil_correction(tmp_path):
    mark = ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA
    outer = lines_of(KSPACE, [*range(20), *range(28, 48)])
    with pytest.warns(UserWarning, match="8 of its lines"):
        scan = pdhg.io.read_kspace(scanned(tmp_path, outer + lines_of(KSPACE, range(20, 28), mark)))
    np.testing.assert_array_equal(scan.read(), KSPACE)
    for lines in (lines_of(KSPACE, flag=mark), lines_of(KSPACE) + lines_of(9 * KSPACE, range(20, 28), mark)):
        np.testing.assert_array_equal(pdhg.io.read_kspace(scanned(tmp_path, lines)).read(), KSPACE)


@pytest.mark.skipif(not shutil.which("ismrmrd_recon_cartesian_2d"), reason="ismrmrd-tools is not installed")
def test_files_of_the_ismrmrd_tools(tmp_path):
    make = ["ismrmrd_generate_cartesian_shepp_logan", "-m", "64", "-n", "0.002", "-o"]
    subprocess.run([*make, tmp_path / "full.h5"], check=True, capture_output=True)
    subprocess.run([*make, tmp_path / "half.h5", "-a", "2", "-w", "16"], check=True, capture_output=True)
    full, half = (reconstruct(tmp_path / name) for name in ("full.h5", "half.h5"))
    subprocess.run(["ismrmrd_recon_cartesian_2d", tmp_path / "full.h5"], check=True, capture_output=True)
    with h5py.File(tmp_path / "full.h5") as file:
        theirs = file["dataset/cpp/data"][:].squeeze().T
    theirs = theirs * np.linalg.norm(full) / np.linalg.norm(theirs)
    assert relative_error(full, theirs) < 0.02
    assert relative_error(half, np.stack([theirs] * 2)) < 0.06
