"""Folders of inputs as people have them: linked files, series and nested stores, each with a command that reads it."""

import os
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import tifffile
from PIL import Image

from tests.support.pictures import write_dicom
from tests.support.scans import coil_images, phantom, to_kspace, write_cfl
from tests.support.sinograms import chords, turn
from torchpdhg.cli import main

PIXELS = np.random.default_rng(0).integers(0, 4000, (3, 12, 10)).astype(np.uint16)
VIEWS = (60000 * np.exp(-chords(turn(24), 16, 0.125, 7.5).numpy()))[:, None].repeat(3, 1).astype(np.uint16)
KSPACE = to_kspace(coil_images(phantom(16, 16), 1))[0]
QUICK = ("--weight", 0.01, "--tol", 0, "--max-iter", 1)
FBP = ("--angles", "0:180", "--fbp", "--centre", 7.5, "--values", "counts", "--force")


class Scene(NamedTuple):
    """`read` is all that the command reads, and `kept` is what no output may replace although it is not read."""

    command: str
    source: str
    flags: tuple
    read: list
    kept: tuple = ()


def snapshot(folder="."):
    """The bytes of every file, and where every link leads."""
    paths = [Path(root, name) for root, folders, files in os.walk(folder) for name in (*folders, *files)]
    return {
        path: os.readlink(path) if path.is_symlink() else path.read_bytes()
        for path in paths
        if path.is_symlink() or path.is_file()
    }


def write_store(path, version=2, labels=False):
    import zarr

    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1]}]}
    metadata = {"multiscales": [{"axes": [{"name": name, "type": "space"} for name in "zyx"], "datasets": [level]}]}
    attributes = metadata if version == 2 else {"ome": metadata | {"version": "0.5"}}
    group = zarr.create_group(path, zarr_format=version, attributes=attributes)
    group.create_array("0", data=PIXELS)
    if labels:
        group.create_group("labels").create_array("cells", data=PIXELS > 2000)


def photo():
    Image.fromarray(PIXELS[0]).save("photo.png")
    Image.fromarray(np.full((3, 3), 9, np.uint8)).save("kernel.png")
    return Scene("deblur", "photo.png", ("--kernel", "kernel.png", *QUICK), ["photo.png", "kernel.png"])


def projections():
    os.mkdir("scan")
    for index, view in enumerate(VIEWS):
        Image.fromarray(view).save(f"scan/tooth_{index:03d}.png")
    os.mkdir("flats")
    Image.fromarray(np.full_like(VIEWS[0], 60000)).save("flats/open_001.png")
    return Scene("ct", "scan", (*FBP, "--flat", "flats"), [*Path("scan").iterdir(), "flats/open_001.png"])


def linked_frames():
    with h5py.File("frames.h5", "w") as file:
        file["frames"] = VIEWS
    with h5py.File("between.h5", "w") as file:
        file["frames"] = h5py.ExternalLink("frames.h5", "frames")
    with h5py.File("master.h5", "w") as file:
        file["exchange/data"] = h5py.ExternalLink("between.h5", "frames")
    return Scene("ct", "master.h5", FBP, ["master.h5", "between.h5", "frames.h5"])


def virtual_frames():
    os.mkdir("raw")
    VIEWS[12:].tofile("raw/second.npy")
    layout = h5py.VirtualLayout(VIEWS.shape, VIEWS.dtype)
    with h5py.File("raw/first.h5", "w") as file:
        file["early"] = VIEWS[:12]
        file.create_dataset("late", (12, 3, 16), VIEWS.dtype, external=[("raw/second.npy", 0, VIEWS[12:].nbytes)])
    for name, part in [("early", slice(12)), ("late", slice(12, None))]:
        layout[part] = h5py.VirtualSource("raw/first.h5", name, (12, 3, 16))
    with h5py.File("virtual.h5", "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
    return Scene("ct", "virtual.h5", FBP, ["virtual.h5", "raw/first.h5", "raw/second.npy"])


def ome_set():
    names = [f"cells_z{index}.ome.tif" for index in range(3)]
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{z}</UUID></TiffData>'
        for z, name in enumerate(names)
    )
    for z, name in enumerate(names):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="10" SizeY="12" '
            f'SizeZ="3" SizeC="1" SizeT="1"><Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels>'
            "</Image></OME>"
        )
        tifffile.imwrite(name, PIXELS[z], description=xml, metadata=None)
    return Scene("denoise", names[0], QUICK, names)


def series():
    os.mkdir("s")
    for z, plane in enumerate(PIXELS):
        write_dicom(Path(f"s/slice_{z:03d}.dcm"), plane, ImagePositionPatient=[0, 0, z])
    return Scene("denoise", "s", ("--volume", *QUICK), list(Path("s").iterdir()))


def nested_store():
    import zarr

    zarr.create_group("exp.zarr", zarr_format=2)
    write_store("exp.zarr/raw")
    write_store("exp.zarr/other.zarr", labels=True)
    return Scene("denoise", "exp.zarr/raw", QUICK, ["exp.zarr/raw"], ("exp.zarr/other.zarr/labels",))


def labelled_store():
    write_store("cells.zarr", 3, labels=True)
    write_store("plain.zarr", 3)
    return Scene("denoise", "cells.zarr", QUICK, ["cells.zarr"], ("cells.zarr/labels",))


def linked_store():
    write_store("real.zarr")
    write_store("view.zarr")
    os.rename("view.zarr/0", "unused")
    os.symlink("../real.zarr/0", "view.zarr/0")
    return Scene("denoise", "view.zarr", QUICK, ["view.zarr", "real.zarr/0"])


def bart_pair():
    write_cfl(Path("k.cfl"), KSPACE)
    write_cfl(Path("maps.cfl"), np.ones_like(KSPACE))
    Path("old.hdr").write_text("The header of an Analyze file")
    flags = ("--maps", "maps", "--force", *QUICK)
    return Scene("mri", "k.cfl", flags, ["k.cfl", "k.hdr", "maps.cfl", "maps.hdr"])


SCENES = [photo, projections, linked_frames, virtual_frames, ome_set, series, bart_pair]
STORES = [nested_store, labelled_store, linked_store]


def run(*words):
    return main([str(word) for word in words])
