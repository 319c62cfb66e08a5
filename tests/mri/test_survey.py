"""What the pipeline's steps do with calibration lines, with frames, and with a result that misfits."""

import h5py
import numpy as np
import pytest
import torch

import torchpdhg as pdhg
from tests.support.cartesian_files import BOTH, CALIBRATION, HALF, IMAGE, KSPACE, reconstruct, refusal, saved, scanned
from tests.support.scans import coil_images, header, lines_of, relative_error, to_kspace
from tests.support.spokes import IMAGE as SMALL
from tests.support.spokes import QUICK


def test_a_model_that_ignores_the_data_is_refused(tmp_path, capsys):
    model = pdhg.nn.MRIReconstructor(pdhg.nn.LearnedPrimalDual(1, complex_valued=True))
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter)
    pdhg.save(model, tmp_path / "model.pt")
    assert "drop --model" in refusal(capsys, saved(tmp_path, KSPACE * HALF), "--model", tmp_path / "model.pt")


@pytest.mark.parametrize("mode", ["", "embedded", "separate"])
def test_calibration_of_another_contrast_is_for_maps_alone(mode, tmp_path):
    other = 5 * to_kspace(coil_images((IMAGE > 0) * (1.3 - IMAGE), 6))
    lines = lines_of(KSPACE, range(0, 48, 2)) + lines_of(other, range(14, 34), CALIBRATION)
    extra = f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"
    assert (
        relative_error(reconstruct(scanned(tmp_path, lines, header((48, 48, 1), (48, 48, 1), extra=extra))), IMAGE)
        < 0.04
    )


def test_embedded_lines_that_agree_are_used(tmp_path):
    lines = lines_of(KSPACE, [*range(0, 16, 2), *range(32, 48, 2)]) + lines_of(KSPACE, range(16, 32, 2), BOTH)
    result = reconstruct(scanned(tmp_path, lines + lines_of(KSPACE, range(17, 32, 2), CALIBRATION)))
    np.testing.assert_allclose(result, reconstruct(saved(tmp_path, KSPACE * HALF)), atol=1e-4)


def test_a_weight_that_hides_the_data_is_named(tmp_path, capsys):
    reconstruct(saved(tmp_path, KSPACE), "--weight", 20)
    assert "lower --weight" in capsys.readouterr().err
    reconstruct(tmp_path / "scan.npy")
    assert not capsys.readouterr().err


@pytest.mark.parametrize("regularizer", ["tv", "llr"])
def test_cartesian_frames(regularizer, tmp_path, capsys):
    truth = np.stack([SMALL + level * (SMALL > 0.9) for level in np.linspace(0, 0.3, 6)])
    mask = (np.arange(24) + np.arange(6)[:, None]) % 3 == 0
    with h5py.File(source := tmp_path / "scan.h5", "w") as file:
        file["kspace"] = np.stack([to_kspace(coil_images(frame)) for frame in truth]) * mask[:, None, None]
    flags = "--coil-axis", 1, "--regularizer", regularizer, *QUICK
    assert relative_error(reconstruct(source, "--frame-axis", 0, *flags), truth) < 0.08
    assert "--frame-axis" in refusal(capsys, source, "--slice-axis", 0, "--time-weight", 1, *flags)
