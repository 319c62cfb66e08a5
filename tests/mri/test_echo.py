"""An echo that is off centre, and partial Fourier."""

import numpy as np
import pytest
import scipy.io
import torch

import torchpdhg as pdhg
from tests.support.cartesian_files import HALF, IMAGE, KSPACE, reconstruct, saved
from tests.support.commands import failure
from tests.support.scans import coil_images, phantom, relative_error, to_kspace


def test_an_echo_off_centre(tmp_path, capsys):
    centred = reconstruct(saved(tmp_path, KSPACE * HALF))
    rolled = np.roll(KSPACE * HALF, (9, -12), (1, 2))
    result = reconstruct(saved(tmp_path, rolled))
    assert "echo (9, -12) samples off centre" in capsys.readouterr().out
    # The ramp stays in the phase, as a plain transform would leave it.
    np.testing.assert_allclose(to_kspace(result), np.roll(to_kspace(centred), (9, -12), (0, 1)), atol=1e-3)
    assert relative_error(pdhg.reconstruct_mri(rolled, tol=1e-3).x * torch.from_numpy(IMAGE > 0), IMAGE) < 0.03


@pytest.mark.parametrize("axis", [1, 2])
def test_partial_fourier(axis, tmp_path, capsys):
    import skimage.data

    image = skimage.data.camera()[::8, ::8] / 255 * (phantom(64, 64) > 0)
    kspace = to_kspace(coil_images(image * np.exp(1j * np.linspace(0, 2, 64))))
    np.moveaxis(kspace, axis, 0)[:22] = 0
    result = reconstruct(saved(tmp_path, kspace))
    assert "partial Fourier (42 of 63" in capsys.readouterr().out
    assert relative_error(result, image) < 0.6 * relative_error(pdhg.mri.root_sum_of_squares(kspace), image)


def test_real_scans_that_are_off_centre_or_not_cartesian(real_data, tmp_path, capsys):
    kspace = scipy.io.loadmat(real_data / "mri_raw" / "pvdamp_brain_8ch.mat")["dcoil_full"]
    truth = pdhg.mri.root_sum_of_squares(kspace.transpose(2, 0, 1))[0].numpy()
    result = np.abs(reconstruct(saved(tmp_path, np.roll(kspace, (9, -12), (0, 1)))))
    assert result[truth > 0.05 * truth.max()].all()
    assert relative_error(result, truth) < 0.04
    for name, key in [("fau_radial_abdomen", "k"), ("lustig_spiral_8ch", "data")]:
        line = failure(capsys, "mri", real_data / "mri_noncartesian" / f"{name}.mat", tmp_path / "x.png", "--key", key)
        assert "non-Cartesian" in line
