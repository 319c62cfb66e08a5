"""Nikon's signs, offsets and lists of angles, against scans that are traced in the laboratory's frame."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torchpdhg as pdhg
from tests.support.nikon import BALLS, TRUTH, nikon
from tests.support.volumes import chords, relative_error
from torchpdhg.ct.nikon import locate_detector, read_xtekct

STEPS, SHAPE, PITCH = 5.0 * np.arange(72), (32, 40), 0.4


def trace(entries, steps=STEPS, fine=1):
    """Line integrals in the frame of CIL's reader: the beam runs along y, z is up, and pixel (0, 0) is at +x and +z."""
    get = lambda key: entries.get(key, 0.0)  # noqa: E731
    rows, columns = ((np.arange(n * fine) - (n * fine - 1) / 2) * PITCH / fine for n in SHAPE)
    z, x = np.meshgrid(get("DetectorOffsetY") - rows, -get("DetectorOffsetX") - columns, indexing="ij")
    rays = np.stack([x, np.full_like(x, 32.0), z], -1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    lean = Rotation.from_euler("yx", [get("ObjectRoll"), -get("ObjectTilt")], degrees=True)
    # A volume's slices run down, its rows along y and its columns along x.
    places, views = 1.6 * BALLS[:, [2, 1, 0]].numpy() * [1, 1, -1], []
    for step in steps:
        turned = (lean * Rotation.from_euler("z", 180 - get("InitialAngle") - step, degrees=True)).apply(places)
        centres = turned + np.array([-get("ObjectOffsetX"), 8, 0])
        squares = (1.6 * BALLS[:, 3].numpy()) ** 2 - (centres**2).sum(1) + (rays @ centres.T) ** 2
        views.append(2 * np.sqrt(squares.clip(0)) @ BALLS[:, 4].numpy())
    return torch.nn.functional.avg_pool2d(torch.tensor(np.array(views)).float(), fine)


@pytest.mark.parametrize(
    "entries",
    [
        {"InitialAngle": 40.0},
        {"DetectorOffsetY": 1.2, "DetectorOffsetX": -0.9},
        {"ObjectTilt": 4.0, "ObjectOffsetX": 0.4, "DetectorOffsetY": -0.5},
        {"ObjectTilt": -3.0, "ObjectRoll": 2.0, "DetectorOffsetX": 1.0},
    ],
)
def test_the_file_alone_places_every_ray(entries, tmp_path):
    scan = pdhg.io.read_projections(nikon(tmp_path / "scan", entries=entries, integrals=torch.zeros(72, *SHAPE)))
    placed = {} if scan.alignment is None else scan.alignment._asdict()
    # The source's plane crosses a tilted axis away from the object's middle.
    lifted = BALLS.clone()
    lifted[:, 0] -= 8 * np.sin(np.radians(entries.get("ObjectTilt", 0))) / 1.6
    ours = chords(lifted, 1.6, torch.tensor(scan.angles), detector_shape=SHAPE, **scan.geometry, **placed)
    assert relative_error(ours, trace(entries)) < 0.003


@pytest.mark.parametrize(
    "entries", [{"InitialAngle": 40, "DetectorOffsetY": 1.2}, {"ObjectTilt": 3, "ObjectRoll": -2, "ObjectOffsetX": 0.2}]
)
def test_the_volume_is_neither_mirrored_nor_shifted(entries, tmp_path):
    source = nikon(tmp_path / "scan", entries=entries, integrals=trace(entries, fine=2))
    picture = pdhg.pipelines.ct(source, fbp=True, size=32, pixel=0.1)
    assert "direction" not in picture.notes
    # A detector that is higher sees higher slices.
    shift = round(entries.get("DetectorOffsetY", 0) / PITCH)
    assert relative_error(picture.array[shift:], TRUTH[: 32 - shift]) < 0.11
    assert relative_error(picture.array[shift:, ::-1].copy(), TRUTH[: 32 - shift]) > 0.2


def test_the_data_overrule_an_axis_from_an_earlier_calibration(tmp_path):
    entries = {"CentreOfRotationTop": 1.2, "CentreOfRotationBottom": 1.2}
    source = nikon(tmp_path / "scan", entries=entries, centre=18.5)
    assert pdhg.io.read_projections(source).alignment.centre == pytest.approx(22.5)
    assert pdhg.pipelines.CTPipeline().survey(source).axis.at(15.5) == pytest.approx(18.5, abs=0.15)


def describe(folder, count=6, header=None):
    for index in range(1, count + 1):
        (folder / f"a_{index:04d}.tif").touch()
    lines = [
        "[XTekCT]",
        "Name=a",
        "SrcToObject=8",
        "SrcToDetector=32",
        "DetectorPixelSizeX=0.4",
        f"Projections={count}",
    ]
    (folder / "a.xtekct").write_bytes(header or "\r\n".join(lines).encode())
    return folder / "a.xtekct"


LISTED = [0.0, 45.25, 90.0, 135.5, 180.0, 225.75]


@pytest.mark.parametrize(
    ("heading", "line", "end"),
    [
        ("Projection\tAngle(deg)\tTime(s)", lambda n, a: f"{n}.0\t{a:.4E}\t{n * 2}", "\r\n"),
        ("Projection,Angle(deg),Time(s)", lambda n, a: f"{n},{a:g},0.5", "\n"),
        ("Projection,Angle(°)", lambda n, a: f'"{n}","{a:.2f}"'.replace(".", ","), "\r"),
        ("Projection;Time;Angle", lambda n, a: f"{n};0,5;{a}".replace(".", ","), "\r"),
        ("Proj No  Angle (°)", lambda n, a: f"  {n - 1}   {a}° ".replace(".", ","), "\n"),
        ("Projection Time Angle", lambda n, a: f"{n} {n * 2.5} {a}", "\n"),
        ("Proj No.  Time (s)  Angle (deg)", lambda n, a: f"{n}\t{n * 2.5}\t{a}", "\n"),
        ("Projection\tTilt angle\tAngle(rad)", lambda n, a: f"{n}\t0\t{np.radians(a)}", "\n"),
        ("Projection Angle", lambda n, a: f"{n} {a // 1:g}°{a % 1 * 60:g}'", "\n"),
        ("Time(s)\tAngle(deg)\tProjection", lambda n, a: f"{n / 2}\t{a}\t{n}", "\n"),
        ("Angle,Proj No.", lambda n, a: f"{a},{n}", "\n"),
        ("", lambda n, a: f"{n}:\t{a:07.3f}", "\n"),
    ],
)
@pytest.mark.parametrize("totals", ["Total\t676.5", "6\t676.5\t676.5"])
def test_spellings_of_the_list_of_angles(heading, line, end, totals, tmp_path):
    lines = ["Projections\tFrames", "6\t1", heading, *(line(*own) for own in enumerate(LISTED, 1)), totals]
    (tmp_path / "_CTdata.txt").write_bytes(end.join(lines).encode("cp1252"))
    assert list(-read_xtekct(describe(tmp_path)).angles) == pytest.approx(LISTED)


@pytest.mark.parametrize(
    ("last", "message"), [("", "no angle for projection 6"), ("6,12x", "projection 6"), ("6,225,75", "decimal commas")]
)
def test_a_damaged_list_of_angles(last, message, tmp_path):
    lines = ["6,1", "Projection,Angle", *(f"{n},{a}" for n, a in enumerate(LISTED[:5], 1)), last]
    (tmp_path / "_ctdata.txt").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=message):
        read_xtekct(describe(tmp_path))


@pytest.mark.parametrize(
    ("text", "message"),
    [("Projection Start time Angle\n1 5 0\n2 6 90", "which number"), ("1 0\n2 90\n1 5\n2 95", "several angles")],
)
def test_an_ambiguous_list_of_angles(text, message, tmp_path):
    (tmp_path / "_ctdata.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_xtekct(describe(tmp_path, 2))


def test_the_first_angle_stays_when_the_steps_are_negated(tmp_path):
    entries = {"InitialAngle": 40}
    source = nikon(tmp_path / "scan", entries=entries, integrals=trace(entries, -STEPS, fine=2))
    picture = pdhg.pipelines.ct(source, fbp=True, size=32, pixel=0.1)
    assert "steps negated" in picture.notes["direction"]
    assert relative_error(picture.array, TRUTH) < 0.11


def test_a_header_that_was_edited(tmp_path):
    text = "; 100% Größe\r[Xrays]\rName=b\r[XTekCT]\r name = a\r  SrcToObject=8,5 ; mm\rnote\rSrcToDetector=3.2E+01\r"
    scan = read_xtekct(describe(tmp_path, header=f"{text}DetectorPixelSizeX=0.4\rAngularStep=-60".encode("cp1252")))
    assert (scan.to_object, scan.to_detector, list(scan.angles)) == (8.5, 32, [0, 60, 120, 180, 240, 300])


@pytest.mark.parametrize("name", ["radiogram", "settings", "sim_barrel"])
def test_real_headers(name, real_data, tmp_path):
    source = describe(tmp_path, 3142, (real_data / f"ct/nikon_headers/{name}.xtekct").read_bytes())
    scan = read_xtekct(source)
    geometry, alignment = locate_detector(scan, scan.detector_shape)
    assert (alignment, scan.white, scan.angles[0] < 0) == (None, 60000, True)
    assert np.diff(scan.angles) == pytest.approx(-360 / 3142)
    assert geometry["source_distance"] + geometry["detector_distance"] == pytest.approx(1127.464)
