"""Raw MRI files with the faults and features of real ones."""

import re
import shutil
import subprocess

import h5py
import ismrmrd
import nibabel
import numpy as np
import pytest
import scipy.io
import torch

import torchpdhg as pdhg
from tests.support.cartesian_files import HALF, IMAGE, KSPACE, needs_bart, reconstruct, saved
from tests.support.commands import failure, run
from tests.support.scans import (
    coil_images,
    header,
    lines_of,
    phantom,
    read_cfl,
    relative_error,
    to_kspace,
    write_cfl,
    write_ismrmrd,
    write_twix,
)
from torchpdhg.cli import main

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


def test_an_echo_off_centre(tmp_path, capsys):
    centred = reconstruct(saved(tmp_path, KSPACE * HALF))
    rolled = np.roll(KSPACE * HALF, (9, -12), (1, 2))
    result = reconstruct(saved(tmp_path, rolled))
    assert "echo (9, -12) samples off centre" in capsys.readouterr().out
    # The ramp stays in the phase, as a plain transform would leave it.
    np.testing.assert_allclose(to_kspace(result), np.roll(to_kspace(centred), (9, -12), (0, 1)), atol=1e-3)
    assert relative_error(pdhg.reconstruct_mri(rolled, tol=1e-3).x * torch.from_numpy(IMAGE > 0), IMAGE) < 0.03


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


def test_a_model_that_ignores_the_data_is_refused(tmp_path, capsys):
    model = pdhg.nn.MRIReconstructor(pdhg.nn.LearnedPrimalDual(1, complex_valued=True))
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter)
    pdhg.save(model, tmp_path / "model.pt")
    assert "drop --model" in refusal(capsys, saved(tmp_path, KSPACE * HALF), "--model", tmp_path / "model.pt")


def test_sets_in_python():
    kspace, truth = folded()
    batch = torch.from_numpy(np.stack([kspace, 2 * kspace]) * HALF)
    maps = pdhg.estimate_maps(batch, sets=2)
    x = pdhg.reconstruct_mri(batch, maps=maps, tol=1e-3).x * maps.any(2)
    assert (maps.shape, x.shape) == ((2, 2, 8, 48, 48), (2, 2, 48, 48))
    assert relative_error(x[1].norm(dim=0), 2 * truth) < 0.08
    assert pdhg.reconstruct_mri(batch[0], maps=maps[0], tol=0, max_iter=2).x.shape == (2, 48, 48)


@pytest.mark.parametrize("counted", ["as stored", "after reversal"])
@pytest.mark.parametrize("first", [0, 12])
def test_reversed_lines(first, counted, tmp_path):
    def lines(reverse):
        for samples, counters, _ in lines_of(np.pad(KSPACE[:, first:], [(0, 0), (3, 0), (0, 0)], constant_values=9)):
            centre, count = 27 - first, samples.shape[1]
            if reverse and counters["kspace_encode_step_1"] % 2:
                centre = count - 1 - centre if counted == "as stored" else centre
                yield samples[:, ::-1], counters | {"center_sample": centre, "discard_post": 3}, ismrmrd.ACQ_IS_REVERSE
            else:
                yield samples, counters | {"center_sample": centre, "discard_pre": 3}, None

    plain = reconstruct(scanned(tmp_path, lines(False)))
    np.testing.assert_array_equal(reconstruct(scanned(tmp_path, lines(True))), plain)
    assert relative_error(plain, IMAGE) < 0.06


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


def test_a_reference_scan_with_an_encoding_of_its_own(tmp_path):
    wide = to_kspace(coil_images(np.pad(IMAGE, [(24, 24), (0, 0)]), 6))
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(wide, (1, 2))), (1, 2))[:, 24:72]
    reference = lines_of(to_kspace(images)[:, 12:36, 14:34], flag=CALIBRATION, encoding_space_ref=1)
    second = re.search("<encoding>.*</encoding>", header((24, 20, 1), (24, 20, 1), extents=[(96, 96, 2)] * 2))[0]
    xml = header((96, 48, 1), (48, 48, 1)).replace("</encoding>", "</encoding>" + second)
    assert (
        relative_error(reconstruct(scanned(tmp_path, lines_of(wide, range(0, 48, 2)) + reference, xml)), IMAGE) < 0.05
    )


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


def test_slices_are_sorted_and_placed_in_the_patient(tmp_path, capsys):
    read, phase, normal = np.array([[0, 0.6, 0.8], [1, 0, 0], [0, 0.8, -0.6]])

    def lines(heights):
        for number, height in enumerate(heights):
            place = {
                "position": [5, -7, 9] + height * normal,
                "read_dir": read,
                "phase_dir": phase,
                "slice_dir": normal,
            }
            for echo in range(2):
                yield from lines_of((1 + height) * 0.5**echo * KSPACE[:1], slice=number, contrast=echo, **place)

    assert run("mri", scanned(tmp_path, lines([0, 12, 6, 18])), tmp_path / "out.nii.gz") == 0
    volume = nibabel.load(tmp_path / "out.nii.gz")
    assert (volume.shape, volume.header.get_xyzt_units()[0]) == ((48, 48, 4, 2), "mm")
    np.testing.assert_allclose(volume.header.get_zooms()[:3], (2, 2, 6))
    sums = volume.get_fdata().sum((0, 1))
    np.testing.assert_allclose(sums / sums[0, 0], np.outer([1, 7, 13, 19], [1, 0.5]), rtol=1e-3)
    in_patient = [5, -7, 9] + 2 * (30 - 24) * read + 2 * (3 - 24) * phase + 12 * normal
    for affine in (volume.get_sform(), volume.get_qform()):
        np.testing.assert_allclose(
            nibabel.affines.apply_affine(affine, (30, 3, 2)), in_patient * [-1, -1, 1], atol=1e-3
        )
    assert run("mri", tmp_path / "scan.mrd", tmp_path / "out.png") == 0
    assert (tmp_path / "out_echo001_003.png").exists()
    assert "unevenly spaced" in refusal(capsys, scanned(tmp_path, lines([0, 6, 18])), output="uneven.nii")
    assert reconstruct(tmp_path / "scan.mrd").shape == (2, 3, 48, 48)


@pytest.mark.parametrize("first", [8, 20])
def test_the_headers_matrix(first, tmp_path):
    """48 of 64 lines, as a lower resolution; and 36, with the grid and its centre stated for those alone."""
    image = phantom(64, 64)
    limits = f"<kspace_encoding_step_1><center>{32 - first}</center></kspace_encoding_step_1>"
    limits = f"<encodingLimits>{limits}</encodingLimits>"
    xml = header((64, 56 - first, 1), (64, 64, 1), extra=limits, extents=[(128, 128, 5)] * 2)
    source = scanned(tmp_path, lines_of(to_kspace(coil_images(image))[..., first:56]), xml)
    result = np.abs(reconstruct(source))
    assert relative_error(result * image.sum() / result.sum(), image) < 0.12
    assert run("mri", source, tmp_path / "out.nii") == 0
    assert nibabel.load(tmp_path / "out.nii").header.get_zooms() == (2, 2, 5)


def test_a_counter_of_the_sequences_own_is_an_axis(tmp_path):
    lines = [line for n in range(2) for line in lines_of((1 + n) * KSPACE, user=[0, 0, n, 0, 0, 0, 0, 0])]
    assert relative_error(reconstruct(scanned(tmp_path, lines)), np.stack([IMAGE, 2 * IMAGE])) < 0.03


@pytest.mark.parametrize(
    ("lines", "xml", "cause"),
    [
        (lines_of(KSPACE), header((48, 48, 1), (48, 48, 1), "epi"), "EPI"),
        (lines_of(KSPACE, flag=ismrmrd.ACQ_COMPRESSION1), XML, "COMPRESSION"),
        (lines_of(KSPACE, flag=ismrmrd.ACQ_IS_NAVIGATION_DATA), XML, "no imaging"),
        (lines_of(KSPACE) + lines_of(KSPACE[:3], average=1), XML, "number of coils"),
        (lines_of(KSPACE) + lines_of(KSPACE, position=[0, 0, 30]), XML, "differ in position"),
        ([(KSPACE[..., 24], {}, None)] * 9, XML, "same line counter"),
        (lines_of(KSPACE), header((48, 48, 1), (48, 9000, 1)), "damaged"),
        (
            lines_of(KSPACE),
            XML.replace(
                "</encoding>",
                "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband></parallelImaging></encoding>",
            ),
            "multiband",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_cannot_be_honoured_is_named(lines, xml, cause, tmp_path, capsys):
    assert cause in refusal(capsys, scanned(tmp_path, lines, xml))


def test_plain_hdf5_holds_coils(tmp_path):
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file["kspace"] = KSPACE * HALF
    assert relative_error(reconstruct(tmp_path / "plain.h5"), IMAGE) < 0.04


@pytest.mark.parametrize("undersampled_axis", [None, 1, 2])
@pytest.mark.slow
def test_a_bare_volume(undersampled_axis, tmp_path, capsys):
    volume = phantom(32, 28)[:, :, None] * np.hanning(12)
    kspace = to_kspace(coil_images(volume), (1, 2, 3))
    if undersampled_axis:
        np.moveaxis(kspace, undersampled_axis, 0)[[1, 3, 5, -5, -3, -1]] = 0
    source = saved(tmp_path, kspace)
    assert "--volume" in refusal(capsys, source)
    assert "--volume" in refusal(capsys, source, "--coil-axis", 0)
    assert relative_error(reconstruct(source, "--volume"), volume) < 0.01
    assert "--volume" in refusal(capsys, saved(tmp_path, to_kspace(volume, (0, 1, 2))))


def test_bart_axes_stay_where_they_are(tmp_path):
    frames = KSPACE.transpose(1, 2, 0).reshape(1, 48, 48, 6, *[1] * 7) * np.arange(1, 4, dtype=np.float32)
    frames = frames * np.array([1, 0.5], np.float32).reshape(2, 1, 1, 1, 1, 1)
    write_cfl(tmp_path / "in.cfl", frames)
    assert run("mri", tmp_path / "in.cfl", tmp_path / "out.cfl") == 0
    result = read_cfl(tmp_path / "out.cfl")
    assert result.shape == (1, 48, 48, 1, 1, 2, 1, 1, 1, 1, 3)
    assert relative_error(result, np.multiply.outer(IMAGE, np.outer([1, 0.5], [1, 2, 3]))) < 0.03


@pytest.mark.parametrize("shape", [(48, 48), (45, 47)])
@pytest.mark.parametrize("shift", ["kspace", "image", "both"])
def test_a_centre_in_the_corners(shift, shape, tmp_path, capsys):
    image = phantom(*shape)
    coils = coil_images(image)
    kspace = np.fft.fft2(coils if shift != "kspace" else np.fft.ifftshift(coils, (1, 2)), norm="ortho")
    source = saved(tmp_path, np.fft.fftshift(kspace, (1, 2)) if shift == "image" else kspace)
    assert relative_error(reconstruct(source), image) < 0.03
    assert f"--fftshift {shift}" in capsys.readouterr().err
    assert relative_error(reconstruct(source, "--fftshift", shift), image) < 0.03


def test_a_centre_that_cannot_be_told_names_the_flag(tmp_path, capsys):
    texture = 1 + 0.2 * np.random.default_rng(0).random((48, 48))
    assert "--fftshift both" in refusal(capsys, saved(tmp_path, np.fft.fft2(texture)))


@pytest.mark.parametrize("axis", [1, 2])
def test_partial_fourier(axis, tmp_path, capsys):
    import skimage.data

    image = skimage.data.camera()[::8, ::8] / 255 * (phantom(64, 64) > 0)
    kspace = to_kspace(coil_images(image * np.exp(1j * np.linspace(0, 2, 64))))
    np.moveaxis(kspace, axis, 0)[:22] = 0
    result = reconstruct(saved(tmp_path, kspace))
    assert "partial Fourier (42 of 63" in capsys.readouterr().out
    assert relative_error(result, image) < 0.6 * relative_error(pdhg.mri.root_sum_of_squares(kspace), image)


def spokes():
    angles, radii = np.arange(60) * np.radians(111.246), np.arange(-24, 24)
    places = np.arange(-24, 24) / 48
    down, across = (
        np.exp(-2j * np.pi * np.multiply.outer(np.outer(radii, f(angles)), places)) for f in (np.sin, np.cos)
    )
    return np.einsum("rsh,chw,rsw->crs", down, coil_images(IMAGE), across, optimize=True)


def epi(reversed_lines):
    kspace = KSPACE.copy()
    kspace[..., 1::2] = kspace[:, ::-1, 1::2] if reversed_lines else np.exp(0.4j) * np.roll(kspace[..., 1::2], 1, 1)
    return kspace


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: coil_images(IMAGE), "holds images, not k-space"),
        (lambda: 0 * KSPACE, "all its samples are zero"),
        (lambda: torch.randn(4, 48, 48, dtype=torch.complex64).numpy(), "looks like noise"),
        (spokes, "radial spokes"),
        (lambda: to_kspace(coil_images(IMAGE), (-1,)), "already transformed"),
        (lambda: epi(True), "EPI"),
        (lambda: epi(False), "EPI"),
        (lambda: epi(False).swapaxes(1, 2)[:1], "EPI"),
    ],
)
def test_what_is_not_cartesian_kspace_is_refused(make, cause, tmp_path, capsys):
    assert cause in refusal(capsys, saved(tmp_path, make()))


def test_a_weight_that_hides_the_data_is_named(tmp_path, capsys):
    reconstruct(saved(tmp_path, KSPACE), "--weight", 20)
    assert "lower --weight" in capsys.readouterr().err
    reconstruct(tmp_path / "scan.npy")
    assert not capsys.readouterr().err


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


def test_fastmri_slices_are_as_thick_as_they_are_shown(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["kspace"] = np.stack([KSPACE] * 2)
        file["ismrmrd_header"] = header((48, 48, 1), (48, 48, 1), extents=[(96, 96, 7.5), (96, 96, 5)])
    assert pdhg.io.read_kspace(tmp_path / "scan.h5").geometry.axes[0].step == 5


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


def bart(folder, *words):
    subprocess.run(["bart", *map(str, words)], cwd=folder, check=True, capture_output=True)


@needs_bart
def test_files_of_bart(tmp_path, capsys):
    for words in ["phantom -x 64 -s 4 -k k", "fft -iu 3 k coils", "rss 8 coils truth", "ecalib -m1 k maps"]:
        bart(tmp_path, *words.split())
    for flags in ([], ["--maps", tmp_path / "maps.cfl"]):
        assert run("mri", tmp_path / "k.cfl", tmp_path / "ours.cfl", *flags) == 0
        bart(tmp_path, "cabs", "ours", "magnitude")
        bart(tmp_path, "nrmse", "-t", 0.06, "truth", "magnitude")
    bart(tmp_path, *["traj", "-r", "-x", "64", "-y", "50", "t"])
    bart(tmp_path, *["phantom", "-s", "4", "-k", "-t", "t", "radial"])
    assert "radial" in refusal(capsys, tmp_path / "radial.cfl")


def test_real_scans_that_are_off_centre_or_not_cartesian(real_data, tmp_path, capsys):
    kspace = scipy.io.loadmat(real_data / "mri_raw" / "pvdamp_brain_8ch.mat")["dcoil_full"]
    truth = pdhg.mri.root_sum_of_squares(kspace.transpose(2, 0, 1))[0].numpy()
    result = np.abs(reconstruct(saved(tmp_path, np.roll(kspace, (9, -12), (0, 1)))))
    assert result[truth > 0.05 * truth.max()].all()
    assert relative_error(result, truth) < 0.04
    for name, key in [("fau_radial_abdomen", "k"), ("lustig_spiral_8ch", "data")]:
        line = failure(capsys, "mri", real_data / "mri_noncartesian" / f"{name}.mat", tmp_path / "x.png", "--key", key)
        assert "non-Cartesian" in line
