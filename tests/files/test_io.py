"""`torchpdhg.io`: records, the table of formats, and any picture in any format."""

import shutil
import subprocess
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import torch
from PIL import Image

import torchpdhg as pdhg
from tests.support.commands import failure, run
from tests.support.pictures import write_dicom
from tests.support.references import blocks
from tests.support.scans import coil_images, phantom, to_kspace, write_fastmri
from torchpdhg.files import formats
from torchpdhg.io import FileError, Format, read_image, read_kspace, read_projections, write

VOLUME = (np.stack([phantom(20, 24) * level for level in (0.5, 0.7, 1.0)]) * 900 - 100).astype(np.float32)
AFFINE = np.array([[0, -1.5, 0, 10], [0.5, 0, 0, -20], [0, 0, 3, 30], [0, 0, 0, 1.0]])
KSPACE = to_kspace(coil_images(phantom(32, 32)))
needs_validator = pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dicom3tools is not installed")


@pytest.fixture
def volume(tmp_path):
    nibabel.save(nibabel.Nifti1Image(VOLUME.T, AFFINE), tmp_path / "in.nii")
    return read_image(str(tmp_path / "in.nii"))


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".nii.gz", ".h5", ".cfl", ".dcm"])
def test_a_volume_comes_back_from_each_format(suffix, volume, tmp_path):
    write(tmp_path / f"out{suffix}", volume)
    back = read_image(tmp_path / f"out{suffix}")
    values = np.asarray(back).swapaxes(1, 2) if suffix == ".cfl" else np.asarray(back)
    np.testing.assert_allclose(values, VOLUME, atol=0.01)
    if suffix not in (".npy", ".cfl"):
        np.testing.assert_allclose([axis.step for axis in back.geometry.axes], [3, 1.5, 0.5])
    if suffix in (".nii.gz", ".h5", ".dcm"):
        np.testing.assert_allclose(back.geometry.affine(back.geometry.axes[::-1]), AFFINE, atol=1e-6)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".bmp", ".webp", ".pgm"])
def test_each_page_gets_a_file_on_one_grey_scale(suffix, volume, tmp_path):
    write(tmp_path / f"out{suffix}", volume)
    pages = [np.asarray(Image.open(path).convert("L")) for path in sorted(tmp_path.glob(f"out_*{suffix}"))]
    assert np.abs(np.array(pages) / 255 - (VOLUME + 100) / 900).mean() < 0.01


@pytest.mark.parametrize("shape", [(9, 8), (1, 1, 9, 8), (3, 9, 8), (2, 3, 9, 8), (5, 9, 8)])
def test_tensors_are_written_as_the_library_lays_them_out(shape, tmp_path):
    x = torch.rand(shape, requires_grad=True)
    write(tmp_path / "x.npy", x)
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), x.detach())
    write(tmp_path / "x.tif", x)
    back = read_image(tmp_path / "x.tif")
    assert back.channels == (3 if 3 in shape else 1)
    np.testing.assert_array_equal(back.pixels.flatten(), x.detach().flatten())


def test_what_a_format_loses_is_said(tmp_path):
    with pytest.warns(UserWarning, match="only the magnitude"):
        write(tmp_path / "x.png", torch.full((8, 8), 0.5j))
    assert read_image(tmp_path / "x.png").pixels.mean() == pytest.approx(0.5, abs=1e-4)
    with pytest.warns(UserWarning, match="-100 as black and 800 as white"):
        write(tmp_path / "x.png", VOLUME[2])
    with pytest.raises(FileError, match="NaN"):
        write(tmp_path / "y.png", torch.full((8, 8), torch.nan))
    assert not (tmp_path / "y.png").exists()


def test_new_pixels_keep_the_header(tmp_path):
    for number in range(3):
        pixels = (VOLUME[number] + 1024).astype(np.uint16)
        write_dicom(tmp_path / f"{2 - number}.dcm", pixels, ImagePositionPatient=[0, 0, 2 * number], PatientID="seven")
    series = read_image(tmp_path)
    (tmp_path / "out").mkdir()
    write(tmp_path / "out" / "0.dcm", series.with_pixels(series.pixels + 5))
    np.testing.assert_array_equal(read_image(tmp_path / "out"), np.asarray(series) + 5)
    assert pydicom.dcmread(tmp_path / "out" / "1.dcm").PatientID == "seven"
    with pytest.raises(ValueError, match=r"\(3, 1, 20, 24\)"):
        series.with_pixels(series.pixels.mT)


def test_records_read_lazily_until_they_are_closed(tmp_path, monkeypatch):
    write_fastmri(tmp_path / "scan.h5")
    with read_kspace(tmp_path / "scan.h5") as scan, h5py.File(tmp_path / "scan.h5") as file:
        assert (scan.geometry.shape, scan.geometry.axes[1].step) == ((2, 32, 32), 2)
        np.testing.assert_array_equal(scan.kspace, file["kspace"])
    with pytest.raises(FileError, match="was closed"):
        scan.read(0)
    with h5py.File(tmp_path / "large.h5", "w") as file:
        file.create_dataset("exchange/data", (4000, 5000, 6000), "u2", chunks=(1, 1, 6000))[7, 3] = 5
    monkeypatch.setenv("TORCHPDHG_MAX_GB", "500")
    with read_projections(tmp_path / "large.h5") as projections:
        assert projections.data.load(slice(3, 4)).sum() == 30_000
        assert projections.angles[-1] == pytest.approx(np.pi)


def test_a_format_of_ones_own(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "FORMATS", list(formats.FORMATS))

    def save(path, picture):
        np.savetxt(path, picture.array)
        if picture.array.max() > 5:
            raise OSError("no room")

    pdhg.io.register_format(Format("text", (".grid",), np.loadtxt, save, holds=("image",)))
    pdhg.io.register_format(Format("raw", (".K32",), lambda path: np.fromfile(path, "c8").reshape(-1, 32, 32)))
    write(tmp_path / "a.grid", np.eye(6))
    with pytest.raises(OSError, match="no room"):
        write(tmp_path / "a.grid", 9 * np.eye(6))
    assert [path.name for path in tmp_path.iterdir()] == ["a.grid"]
    assert run("denoise", tmp_path, tmp_path / "out", "--weight", 0) == 0
    np.testing.assert_array_equal(read_image(tmp_path / "out" / "a.grid"), np.eye(6))
    KSPACE.tofile(tmp_path / "scan.k32")
    np.testing.assert_array_equal(pdhg.pipelines.mri(tmp_path / "scan.k32"), pdhg.pipelines.mri(KSPACE))


@pytest.mark.parametrize("link", ["external", "soft", "virtual"])
def test_links_are_followed_and_a_missing_target_is_named(link, tmp_path):
    (tmp_path / "parts").mkdir()
    with h5py.File(tmp_path / "parts" / "raw.h5", "w") as file:
        file["group/samples"] = KSPACE
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        if link == "virtual":
            layout = h5py.VirtualLayout(KSPACE.shape, KSPACE.dtype)
            layout[:] = h5py.VirtualSource("parts/raw.h5", "group/samples", KSPACE.shape)
            file.create_virtual_dataset("k", layout)
        else:
            file["far"] = h5py.ExternalLink("parts/raw.h5", "group")
        if link == "soft":
            file["again"], file["circle"] = h5py.SoftLink("/far/samples"), h5py.SoftLink("/")
    with read_kspace(tmp_path / "scan.h5") as scan:
        np.testing.assert_array_equal(scan.read(), KSPACE)
    (tmp_path / "parts" / "raw.h5").unlink()
    with pytest.raises(FileError, match=r"missing .*raw.h5|raw.h5, which is missing"):
        read_kspace(tmp_path / "scan.h5")


def test_a_refusal_is_short_and_leaves_no_folder(tmp_path, capsys):
    (tmp_path / "in" / "deep").mkdir(parents=True)
    with h5py.File(tmp_path / "in" / "deep" / "size=3 key=a.h5", "w") as file:
        for number in range(300):
            file[f"entry/instrument/{'long' * 9}{number}"] = np.zeros((4, 4), np.complex64)
    for command in ("mri", "ct"):
        line = failure(capsys, command, tmp_path / "in", tmp_path / "new" / "out")
        assert ("size=3 key=a.h5" in line, line.endswith("--key"), len(line) < 700) == (True, True, True)
        assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(("mark", "tagged"), [(-9999, False), (-3.4028235e38, False), (7.5, True), (np.nan, True)])
def test_a_marked_pixel_is_missing_data(mark, tagged, tmp_path, capsys):
    clean = blocks(48, 40, 0.05).numpy()
    marked = clean.copy()
    marked[5, 6] = marked[30:, :8] = mark
    tifffile.imwrite(tmp_path / "clean.tif", clean)
    tifffile.imwrite(tmp_path / "in.tif", marked, extratags=[(42113, "s", 0, str(mark))] * tagged)
    for source, target in [("clean.tif", "usual.tif"), ("in.tif", "out.tif"), ("in.tif", "out.png")]:
        assert run("denoise", tmp_path / source, tmp_path / target) == 0
    assert ("missing data" in capsys.readouterr().err) != tagged
    usual, result, known = (
        tifffile.imread(tmp_path / "usual.tif"),
        tifffile.imread(tmp_path / "out.tif"),
        marked == clean,
    )
    assert np.abs(result - usual)[known].mean() < 0.004
    np.testing.assert_array_equal(result[~known], marked[~known])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["denoise", "--weight", "1e39"], "--weight must be a number"),
        (["denoise", "--sigma", "1e39"], "--sigma must be a number"),
        (["deblur", "--gaussian", "1e5"], "leaves nothing"),
    ],
)
def test_absurd_numbers_are_one_line(words, cause, tmp_path, capsys):
    write(tmp_path / "in.png", torch.rand(16, 16))
    assert cause in failure(capsys, words[0], tmp_path / "in.png", tmp_path / "out.png", *words[1:])


def bundled(name):
    return Path(pydicom.__file__).parent / "data" / "test_files" / name


def test_a_missing_decoder_is_not_called_damage():
    with pytest.raises(FileError, match=r"JPEG Extended.*12 bits; run pip install"):
        read_image(bundled("JPGExtended.dcm"))


def faults(path):
    report = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace").stderr
    assert report
    return {line for line in report.splitlines() if line.startswith("Error")}


def enhanced(path):
    def item(**elements):
        (dataset := pydicom.Dataset()).update(elements)
        return [dataset]

    kind, palette = ["ORIGINAL", "PRIMARY", "M", "NONE"], {}
    for colour in ("Red", "Green", "Blue"):
        palette |= {
            f"{colour}PaletteColorLookupTable{key}": value
            for key, value in [("Descriptor", [2, 900, 16]), ("Data", bytes(4))]
        }
    groups = item(MRImageFrameTypeSequence=item(FrameType=kind, PixelPresentation="COLOR"))
    tags = {"ImageType": kind, "PixelPresentation": "COLOR", "EchoPulseSequence": "SPIN", "MultipleSpinEcho": "NO"}
    tags |= {"SOPClassUID": pydicom.uid.EnhancedMRImageStorage, "SharedFunctionalGroupsSequence": groups}
    write_dicom(path, (VOLUME + 100).astype(np.uint16), **tags, **palette)
    return path


@needs_validator
@pytest.mark.parametrize("name", ["examples_palette.dcm", "examples_ybr_color.dcm", "CT_small.dcm", "enhanced"])
def test_derived_dicom_has_no_new_faults(name, tmp_path):
    source = enhanced(tmp_path / "in.dcm") if name == "enhanced" else bundled(name)
    write(tmp_path / "out.dcm", read_image(source))
    assert faults(tmp_path / "out.dcm") <= faults(source)
    assert (read_image(tmp_path / "out.dcm").pixels - read_image(source).pixels).abs().max() <= 1 / 255


@needs_validator
def test_new_dicom_has_no_faults(volume, tmp_path):
    for picture in (volume, torch.rand(2, 3, 9, 8), pdhg.pipelines.mri(KSPACE)):
        write(tmp_path / "out.dcm", picture)
        assert faults(tmp_path / "out.dcm") == set()
