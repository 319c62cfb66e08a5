"""The estimation of coil maps, for tissue that is faint, enclosed or folded too."""

import re

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support import flaws
from tests.support.cartesian_files import HALF, reconstruct, saved
from tests.support.references import COMPLEX, randn
from tests.support.scans import coil_images, phantom, relative_error, to_kspace
from torchpdhg import mri, pipelines, reconstruct_mri
from torchpdhg.cli import main
from torchpdhg.operators.fourier import centred_fft, centred_ifft


@pytest.mark.parametrize("shape", [(48, 40), (41, 47)])
def test_espirit_recovers_the_maps(shape):
    image, truth = phantom(*shape), mri.simulate_coils(shape, 6)
    kspace = torch.from_numpy(to_kspace(truth.numpy() * image)) * mri.sampling_mask(shape, 3, "grappa", centre=16)
    maps = pdhg.estimate_maps(torch.stack([kspace, 1e12 * kspace, 0 * kspace]))
    assert (maps[0].conj() * truth).sum(0).abs()[image > 0].min() > 0.99
    assert_close(maps[1][:, image > 0], maps[0][:, image > 0], atol=1e-3, rtol=0)
    assert not maps[2].any()


def test_no_calibration_region():
    kspace = randn(4, 32, 32, dtype=COMPLEX) * mri.sampling_mask((32, 32), 2, "grappa", centre=0)
    with pytest.raises(ValueError, match="no calibration region"):
        pdhg.reconstruct_mri(kspace)


@pytest.mark.parametrize("share", [0.95, 0.8])
def test_tissue_that_folds_at_the_edge_round_a_dark_lung(share):
    body = phantom(64, 80)
    coils = flaws.folded(torch.from_numpy(coil_images(np.where(body > 0.9, 0.004, body), 8)).cfloat(), share)
    truth, kspace = (
        coils.norm(dim=0).numpy(),
        centred_fft(coils) * mri.sampling_mask(coils.shape[1:], 2, "grappa", centre=20),
    )
    picture = pipelines.mri(kspace)
    assert (len(mri.choose_maps(kspace)), picture.array[truth > 0].all()) == (2, True)
    assert relative_error(picture.array, truth) < 0.03
    assert len(mri.choose_maps(to_kspace(coil_images(body, 8)))) == 1


def test_a_real_half_echo_has_no_holes(real_data):
    picture = pipelines.mri(real_data / "mri_raw/partial_echo_phantom_2ch.mat", key="fwd", tol=0.01)
    rows, columns = np.ogrid[:192, :192]
    assert picture.array[np.hypot(rows - 96, columns - 96) < 72].all()


@pytest.mark.slow
def test_real_brains_that_fold_and_that_do_not(real_data):
    whole = centred_ifft(pdhg.io.read_kspace(real_data / "mri_validation/moco_brain_7ch.npy").read())
    for coils, least_gain in [(whole, -0.2), (flaws.folded(whole, 0.95), 4)]:
        truth, kspace = (
            coils.norm(dim=0).numpy(),
            centred_fft(coils) * mri.sampling_mask(coils.shape[1:], 4, "grappa", centre=24),
        )
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("warnings.warn", lambda *_, **__: None)
            pictures = [np.abs(pipelines.mri(kspace, sets=sets, force=True).array) for sets in (None, 1)]
        chosen, single = (np.linalg.norm((own - truth)[truth > 0.05 * truth.max()]) for own in pictures)
        assert 20 * np.log10(single / chosen) > least_gain


@pytest.mark.parametrize(("acceleration", "noise"), [(1, 0.0), (1, 0.005), (2, 0.005)])
def test_a_faint_marker_outside_the_body_in_mri(acceleration, noise):
    axis = torch.linspace(-1, 1, 96)
    image, marker = (axis[:, None].hypot(axis) < 0.5).float(), (slice(10, 13), slice(18, 21))
    image[marker] = 0.07
    kspace = centred_fft(mri.simulate_coils((96, 96), 4) * image)
    kspace = (kspace + noise * torch.randn_like(kspace)) * mri.sampling_mask(
        (96, 96), acceleration, "grappa", centre=24
    )
    for result in (reconstruct_mri(kspace, tol=1e-2).x.numpy().squeeze(), pipelines.mri(kspace, tol=1e-2).array):
        assert np.abs(result[marker]).mean() == pytest.approx(0.07, rel=0.1)
    # The rest of the air still has no maps.
    assert not mri.estimate_maps(kspace)[:, 85:].any()


def test_maps_never_leave_out_tissue():
    image = 0.06 * (phantom(96, 96) > 0)
    image[20:26, 44:50] = 1
    maps = pdhg.estimate_maps(to_kspace(coil_images(image, 6)), threshold=0.3)
    assert maps.any(0)[image > 0].float().mean() > 0.97
    assert not maps[:, :2, :2].any()


def folded():
    coils = coil_images(phantom(48, 96), 8)
    coils = coils[..., 24:72] + np.roll(coils, 48, -1)[..., 24:72]
    return to_kspace(coils), np.linalg.norm(coils, axis=0)


@pytest.mark.parametrize("model", [[], ["--model", "mri-lpd"]])
def test_a_field_of_view_that_folds(model, tmp_path, capsys):
    kspace, truth = folded()
    assert relative_error(reconstruct(saved(tmp_path, kspace * HALF), *model), truth) < 0.05
    assert "2 sets of maps" in capsys.readouterr().out
    assert relative_error(reconstruct(tmp_path / "scan.npy", "--sets", 1, *model), truth) > 0.1


def test_too_few_sets_are_named(real_data, tmp_path, capsys):
    scan = real_data / "mri_raw" / "lustig_brain_folded_8ch.mat"
    assert main(["mri", str(scan), str(tmp_path / "out.npy"), "--sets", "1"]) == 0
    assert re.search(r"no image explains \d+% .*--sets 2", capsys.readouterr().err)


def test_the_model_takes_sets_that_overlap():
    kspace, truth = folded()
    first, second = pdhg.estimate_maps(kspace * HALF, sets=2)
    maps = torch.stack([first, first + second])
    x = pdhg.load("mri-lpd")(kspace * HALF, maps=maps).detach()
    assert relative_error((maps * x[:, None]).sum(0).norm(dim=0), truth) < 0.08


def test_sets_in_python():
    kspace, truth = folded()
    batch = torch.from_numpy(np.stack([kspace, 2 * kspace]) * HALF)
    maps = pdhg.estimate_maps(batch, sets=2)
    x = pdhg.reconstruct_mri(batch, maps=maps, tol=1e-3).x * maps.any(2)
    assert (maps.shape, x.shape) == ((2, 2, 8, 48, 48), (2, 2, 48, 48))
    assert relative_error(x[1].norm(dim=0), 2 * truth) < 0.08
    assert pdhg.reconstruct_mri(batch[0], maps=maps[0], tol=0, max_iter=2).x.shape == (2, 48, 48)


def test_many_coils_get_the_maps_of_a_search_among_all(monkeypatch):
    generator, across = torch.Generator().manual_seed(0), torch.linspace(-1, 1, 32)
    places = torch.complex(*torch.meshgrid(across, across, indexing="ij"))
    # Small coils, of which the strongest few mixtures miss much.
    offsets = places - torch.polar(torch.tensor(1.1), torch.arange(28) / 28 * 2 * torch.pi)[:, None, None]
    coils = offsets.conj() / (offsets.abs() ** 3 + 0.05) * (places.abs() < 0.8)
    kspace = pdhg.operators.FFT()(coils) + 0.01 * torch.randn(coils.shape, dtype=torch.cfloat, generator=generator)
    found = pdhg.estimate_maps(kspace, sets=2, ndim=2)
    monkeypatch.setattr("torchpdhg.mri.maps.SEARCHED_COILS", 28)
    exact, inside = pdhg.estimate_maps(kspace, sets=2, ndim=2), places.abs() < 0.8
    assert 0 < (found - exact)[0].norm(dim=0)[inside].max() < 0.01
    assert (found.any(1) != exact.any(1)).float().mean() < 0.005
