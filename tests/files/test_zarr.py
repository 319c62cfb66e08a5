"""OME-Zarr, beside files that the zarr library writes to the specification."""

import os

import numpy as np
import pytest

import torchpdhg as pdhg
from tests.support.commands import copy, failure, run
from tests.support.exchange import INTEGRALS

zarr = pytest.importorskip("zarr")

VALUES = np.random.default_rng(0).integers(0, 60000, (1, 2, 5, 12, 9)).astype(np.uint16)
AXES = [
    {"name": "t", "type": "time", "unit": "millisecond"},
    {"name": "c", "type": "channel"},
    *({"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"),
]
MOVES = [{"type": "scale", "scale": [40, 1, 300, 100, 100]}, {"type": "translation", "translation": [0, 0, 7, 0, 0]}]


def image(path, version=2, values=VALUES):
    levels = [{"path": name, "coordinateTransformations": MOVES} for name in ("fine", "coarse")]
    metadata = {"multiscales": [{"axes": AXES, "datasets": levels}], "omero": {"channels": [{"label": "DAPI"}, {}]}}
    attributes = metadata if version == 2 else {"ome": metadata | {"version": "0.5"}}
    group = zarr.create_group(path, zarr_format=version, attributes=attributes)
    group.create_array("fine", data=values, chunks=(1, 2, 3, 8, 8))
    group.create_array("coarse", data=values[..., ::2, ::2])
    return path


@pytest.mark.parametrize("version", [2, 3])
def test_a_copy_keeps_the_values_and_the_header(version, tmp_path):
    picture = pdhg.io.read_image(source := image(tmp_path / "in.ome.zarr", version))
    assert [axis.step for axis in picture.geometry.axes] == pytest.approx([0.04, None, 3e-4, 1e-4, 1e-4])
    assert np.array_equal(picture.array, VALUES)
    for _ in range(2):
        group = zarr.open(copy(source, tmp_path / "out.zarr"), mode="r")
    metadata = group.attrs.get("ome", group.attrs)
    assert np.array_equal(group["0"][()], VALUES)
    assert (group.metadata.zarr_format, metadata["omero"]["channels"][0]) == (version, {"label": "DAPI"})
    assert metadata["multiscales"] == [{"axes": AXES, "datasets": [{"path": "0", "coordinateTransformations": MOVES}]}]
    assert sorted(os.listdir(tmp_path)) == ["in.ome.zarr", "out.zarr"]


def test_other_formats_folders_and_projections(tmp_path):
    group = zarr.open(copy(copy(image(tmp_path / "in/a.zarr"), tmp_path / "b.tif"), tmp_path / "c.zarr"), mode="r")
    (scales,) = group.attrs["multiscales"]
    assert np.array_equal(group["0"][()], VALUES[0])
    assert [(axis["name"], axis.get("unit")) for axis in scales["axes"][:2]] == [("c", None), ("z", "micrometer")]
    assert scales["datasets"][0]["coordinateTransformations"][0]["scale"] == pytest.approx([1, 0.3, 0.1, 0.1])
    assert np.array_equal(pdhg.io.read_image(copy(tmp_path / "in", tmp_path / "out") / "a.zarr" / "0").array, VALUES)
    pdhg.io.write(tmp_path / "colour.zarr", colours := np.random.rand(4, 6, 7, 3))
    assert np.array_equal(zarr.open(tmp_path / "colour.zarr", mode="r")["0"][()], np.moveaxis(colours, -1, 0))
    zarr.create_array(tmp_path / "views.zarr", data=np.asarray(INTEGRALS)[None])
    assert run("ct", tmp_path / "views.zarr", tmp_path / "slices.zarr", "--angles", "0:180", "--fbp") == 0
    assert np.array_equal(
        pdhg.io.read_image(tmp_path / "slices.zarr"), pdhg.pipelines.ct(INTEGRALS, angles="0:180", fbp=True)
    )


def test_refusals(tmp_path, capsys):
    source, out = image(tmp_path / "in.zarr"), tmp_path / "out.zarr"
    (tmp_path / "notes.zarr").mkdir()
    (tmp_path / "notes.zarr" / "thesis.txt").write_text("mine")
    assert "is a folder" in failure(capsys, "denoise", source, tmp_path / "notes.zarr")
    assert "not an OME-Zarr" in failure(capsys, "denoise", tmp_path / "notes.zarr", out)
    zarr.create_group(tmp_path / "plate.zarr")
    assert "no image in it" in failure(capsys, "denoise", tmp_path / "plate.zarr", out)
    np.save(tmp_path / "many.npy", np.ones((2, 2, 2, 9, 9)))
    assert "only one axis beside" in failure(capsys, "denoise", tmp_path / "many.npy", out)
    (source / "fine" / "0.0.1.0.0").write_bytes(b"short")
    assert "damaged" in failure(capsys, "denoise", source, out, "--weight", 0)
    assert sorted(os.listdir(tmp_path)) == ["in.zarr", "many.npy", "notes.zarr", "plate.zarr"]


def volume(path, scale, units=(None,) * 3, **more):
    axes = [{"name": name, "type": "space"} | ({"unit": unit} if unit else {}) for name, unit in zip("zyx", units)]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    group = zarr.create_group(path, zarr_format=2, attributes={"multiscales": [{"axes": axes, "datasets": [level]}]})
    group.attrs.update(more)
    group.create_array("0", data=VALUES[0, 0])
    return path


@pytest.mark.parametrize(
    ("scale", "units", "ratios", "written", "unit"),
    [
        ([5, 1, 1], [None] * 3, (5, 1, 1), [5, 1, 1], None),
        ([12, 2, 2], ["micrometer"] * 3, (6, 1, 1), [12, 2, 2], "micrometer"),
        ([1, 0.1, 0.1], [None, "micrometer", "micrometer"], None, [0.1] * 3, "micrometer"),
        ([2, 500, 500], ["millimeter", "micrometer", "micrometer"], (4, 1, 1), [2, 0.5, 0.5], "millimeter"),
    ],
)
def test_the_voxels_shape_is_kept_in_one_unit(scale, units, ratios, written, unit, tmp_path):
    source = volume(tmp_path / "in.zarr", scale, units)
    for path in (source, source / "0", copy(source, tmp_path / "a.tif")):
        assert pdhg.io.read_image(path).geometry.spacing(range(3)) == ratios
    (scales,) = zarr.open(copy(tmp_path / "a.tif", tmp_path / "b.zarr"), mode="r").attrs["multiscales"]
    assert [axis.get("unit") for axis in scales["axes"]] == [unit] * 3
    assert scales["datasets"][0]["coordinateTransformations"][0]["scale"] == pytest.approx(written)


def test_labels_are_read_but_not_restored(tmp_path, capsys):
    marked = volume(tmp_path / "cells.zarr", [1, 1, 1], **{"image-label": {}})
    zarr.create_group(volume(tmp_path / "a.zarr", [1, 1, 1]) / "labels", zarr_format=2)
    for path in (marked, marked / "0", volume(tmp_path / "a.zarr/labels/cells", [1, 1, 1])):
        assert np.array_equal(pdhg.io.read_image(path), VALUES[0, 0])
        assert "map of labels" in failure(capsys, "denoise", path, tmp_path / "out.zarr")
    assert "map of labels" in failure(capsys, "deblur", marked, tmp_path / "out.zarr", "--gaussian", 1)
