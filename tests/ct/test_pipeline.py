"""`torchpdhg ct` on cone-beam scans, with their geometry as flags or in Nikon's file."""

import math

import nibabel
import numpy as np
import pytest
import tifffile
import torch

import torchpdhg as pdhg
from tests.support.commands import failure, run
from tests.support.nikon import ANGLES, BALLS, BEAM, TRUTH, gathered, nikon
from tests.support.volumes import relative_error, voxels
from torchpdhg.ct import pipeline

FLAGS = ("--angles", "0:360", "--source-distance", 8, "--detector-distance", 24, "--detector-pixel", 0.4)


def error_of(volume, truth=TRUTH):
    return relative_error(np.array(volume)[..., 4:-4, 4:-4], truth)


def test_a_nikon_scan_that_turns_the_other_way_round_a_leaning_axis(tmp_path, capsys):
    source = nikon(tmp_path / "scan", ANGLES, centre=20.6, tilt=math.radians(3))
    assert run("ct", source, tmp_path / "out.nii") == 0
    volume, said = nibabel.load(tmp_path / "out.nii"), capsys.readouterr()
    assert error_of(volume.get_fdata().T.astype("f4")) < 0.1
    assert volume.header.get_zooms() == pytest.approx([0.1] * 3)
    assert all(word in said.out for word in ("cone beam", "axis at 20.6", "negated", "leans", "dead", "zinger"))
    assert not said.err


def test_a_folder_with_flags(tmp_path):
    nikon(folder := tmp_path / "scan", ANGLES).unlink()
    for name in ("part_0073.tif", "part_preview.tif"):
        (folder / name).unlink()
    tifffile.imwrite(folder / "flat.tif", np.full((32, 40), 60000, np.uint16))
    assert run("ct", folder, tmp_path / "cone.npy", "--fbp", *FLAGS) == 0
    assert run("ct", folder, tmp_path / "fans.npy", "--fbp", *FLAGS, "--skip", "cone") == 0
    direct = pdhg.ct.fdk(gathered(ANGLES), angles=ANGLES, **{key: BEAM[key] for key in list(BEAM)[1:]})[..., 4:-4, 4:-4]
    cone, fans = (np.load(tmp_path / f"{name}.npy") for name in ("cone", "fans"))
    assert error_of(cone, direct) < 0.5 * error_of(fans, direct)
    assert max(error_of(cone), error_of(fans)) < 0.1


@pytest.mark.slow
def test_the_projections_of_rtk(tmp_path):
    pytest.importorskip("itk")
    from benchmarks.rtk import RTK

    projector = RTK(pdhg.operators.ConeBeam(-ANGLES, (64,) * 3, pixel=0.05, centre=18.3, **BEAM))
    source = nikon(tmp_path / "scan", integrals=projector.project(voxels(BALLS, 64)))
    assert error_of(pdhg.pipelines.ct(source)) < 0.08


@pytest.mark.slow
def test_slices_sizes_and_slabs(tmp_path, monkeypatch):
    scan = pdhg.io.read_projections(nikon(tmp_path / "scan").parent)
    whole = pdhg.pipelines.ct(scan, fbp=True)
    assert whole.figures["lean"] == 0
    monkeypatch.setattr(pipeline, "SLAB_VOXELS", 5 * 40**2)
    some = pdhg.pipelines.ct(scan, fbp=True, slices="6:25:3")
    assert some.geometry.axes[0].step == pytest.approx(0.3)
    assert error_of(some, torch.from_numpy(whole.array[6:25:3, 4:-4, 4:-4])) < 1e-4
    assert error_of(pdhg.pipelines.ct(scan, slices="20:24"), TRUTH[20:24]) < 0.1
    coarse = pdhg.pipelines.ct(scan, size=20)
    assert "binned by 2" in coarse.notes["beam"]
    assert relative_error(coarse.array[:, 2:-2, 2:-2], voxels(BALLS, 16, 4)) < 0.1


@pytest.mark.parametrize(("name", "line"), [("_ctdata.txt", "{}\t{:07.3f}\t0.5"), ("part.ang", "{}: {:.3f}")])
def test_listed_angles_and_other_spellings(name, line, tmp_path):
    source = nikon(tmp_path / "scan", entries={"InitialAngle": 10, "Units": "cm", "SrcToObject": "8,5", "Name": "µ"})
    source.write_text(source.read_text(), "utf-16")
    angles = 3 + 5 * np.arange(73) + np.random.default_rng(0).uniform(-1, 1, 73)
    rows = [
        "Projections\tFrames",
        "72\t1",
        "Projection\tAngle(deg)",
        *(line.format(*own) for own in enumerate(angles, 1)),
    ]
    source.with_name(name).write_text("\r\n".join(rows))
    scan = pdhg.io.read_projections(source)
    sign = 1 if name.endswith(".ang") else -1
    assert scan.stated_angles() == pytest.approx(-10 + sign * (angles[:72] - angles[0]), abs=2e-3)
    assert scan.geometry == {"detector_pixel": 4.0, "source_distance": 85.0, "detector_distance": 235.0}


def test_refusals(tmp_path, capsys):
    source = nikon(tmp_path / "scan")
    text = source.read_text()
    for old, new, flags, message in [
        ("SrcToDetector=32", "SrcToDetector=5", (), "geometry is impossible"),
        ("SrcToObject=8", "", (), "names no SrcToObject"),
        ("SrcToObject=8", "SrcToObject=far", (), "no number"),
        ("Projections=72", "Projections=90", (), "but 73 numbered TIFF files"),
        ("DetectorPixelsX=40", "DetectorPixelsX=80", (), "describes a detector of 32×80"),
        ("", "", ("--source-distance", 1, "--detector-distance", 0), "source would be inside"),
        ("", "", ("--size", 100, "--pixel", 0.5), "pass through the volume"),
        ("DetectorOffsetY=0", "ObjectTilt=30", (), "ObjectTilt is 30°"),
        ("DetectorOffsetY=0", "DetectorYaw=2", (), "detectoryaw of 2 cannot be applied"),
        ("", "", ("--tilt", 90), "beyond 45 degrees"),
        ("", "", ("--tilt", 1, "--skip", "cone"), "are for a cone beam"),
    ]:
        source.write_text(text.replace(old, new))
        assert message in failure(capsys, "ct", source, tmp_path / "out.tif", "--fbp", *flags)
    assert "is an input" in failure(capsys, "ct", source, source.with_name("part_0001.tif"))
    source.with_name("part_0009.tif").unlink()
    assert "missing, from number 9" in failure(capsys, "ct", source, tmp_path / "out.tif")
    assert not (tmp_path / "out.tif").exists()
