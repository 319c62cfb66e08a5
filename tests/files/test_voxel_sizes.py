"""Voxel sizes, names and units on their way through TIFF, Zarr, NIfTI and DICOM, as other libraries read them."""

import json
import struct
from xml.etree import ElementTree

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile

import torchpdhg as pdhg
from tests.support.commands import copy, failure, run
from tests.support.pictures import write_dicom
from torchpdhg.files.tiff import find_companions

STACK = np.random.default_rng(0).integers(0, 4000, (5, 2, 12, 9)).astype(np.uint16)
MICRONS = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}


def steps(path):
    return [axis.step for axis in pdhg.io.read_image(path).geometry.axes]


def images_in(path):
    with tifffile.TiffFile(path) as file:
        return ElementTree.fromstring(file.ome_metadata).findall("{*}Image")


def write_positions(path, depths):
    with tifffile.TiffWriter(path) as writer:
        for number, depth in enumerate(depths):
            details = {"Name": f"Käfig <{number}>", "PhysicalSizeZ": depth, "Channel": {"Name": [f"a{number}", "b"]}}
            details["Plane"] = {"PositionX": [70.0 * number] * 10}
            writer.write(STACK + number, metadata={"axes": "ZCYX", **MICRONS, **details})
    first, rest = tifffile.tiffcomment(path).split("<Pixels", 1)
    tifffile.tiffcomment(path, f'{first}<StageLabel Name="A1" X="3"/><Pixels{rest}'.encode())
    return path


def test_each_position_keeps_its_own_description(tmp_path, capsys):
    source = write_positions(tmp_path / "in.ome.tif", [0.1, 0.5])
    out = copy(source, tmp_path / "out.ome.tif")
    for number, (old, new) in enumerate(zip(images_in(source), images_in(out), strict=True)):
        assert [(own.tag, own.attrib) for own in new.iter()] == [(own.tag, own.attrib) for own in old.iter()]
        assert np.array_equal(tifffile.imread(out, series=number), STACK + number)
    for name in ("out.nii", "out.h5"):
        assert "holds one voxel size" in failure(capsys, "denoise", source, tmp_path / name, "--weight", 0)
    alike = write_positions(tmp_path / "alike.ome.tif", [0.5, 0.5])
    assert steps(alike) == pytest.approx([None, 5e-4, None, 1e-4, 1e-4])
    for path in (source, alike):
        assert run("denoise", path, path.with_name(f"3d_{path.name}"), "--volume", "--weight", 0.01) == 0
    mixed, same = (pdhg.io.read_image(tmp_path / f"3d_{path.name}").array for path in (source, alike))
    assert np.array_equal(mixed[1], same[1])
    assert not np.array_equal(mixed[0], same[0])


def write_micromanager(folder):
    """Two positions in a file each, with the index map and the summary that Micro-Manager puts before its pages."""
    images = "".join(
        f'<Image ID="Image:{n}" Name="Pos{n}"><StageLabel Name="B{n}"/><Pixels DimensionOrder="XYZCT" Type="uint16" '
        f'SizeX="9" SizeY="12" SizeZ="5" SizeC="1" SizeT="1" PhysicalSizeZ="2"><TiffData PlaneCount="5">'
        f'<UUID FileName="a_MMStack_Pos{n}.ome.tif">urn:uuid:{n}</UUID></TiffData></Pixels></Image>'
        for n in range(2)
    )
    xml = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">{images}</OME>\0'.encode()
    summary = json.dumps({"MicroManagerVersion": "2.0", "Frames": 1, "Slices": 5, "Positions": 2}).encode()
    starts = [40 + len(summary) + len(xml) + (162 + 216) * z for z in range(6)]
    for n in range(2):
        data = b"II*\0" + struct.pack("<9I", starts[0], 54773648, starts[5], 0, 0, 0, 0, 2355492, len(summary))
        data += summary + xml
        for z in range(5):
            numbers = {256: 9, 257: 12, 258: 16, 259: 1, 262: 1, 273: starts[z] + 162, 274: 1, 277: 1, 278: 12}
            tags = [(tag, 4, 1, value) for tag, value in (numbers | {279: 216, 296: 1}).items()]
            tags += [(270, 2, len(xml), 40 + len(summary)), (51123, 2, len(summary), 40)]
            data += struct.pack("<H", 13) + b"".join(struct.pack("<HHII", *tag) for tag in sorted(tags))
            data += struct.pack("<I", starts[z + 1] * (z < 4)) + STACK[z, n].tobytes()
        index = [value for z in range(5) for value in (0, z, 0, n, starts[z])]
        (folder / f"a_MMStack_Pos{n}.ome.tif").write_bytes(data + struct.pack("<27I", 3453623, 5, *index))


def test_micromanagers_positions(tmp_path):
    write_micromanager(tmp_path)
    with tifffile.TiffFile(source := tmp_path / "a_MMStack_Pos1.ome.tif") as file:
        assert file.series[0].kind == "mmstack"
    out = copy(source, tmp_path / "out.ome.tif")
    assert [(own.get("Name"), own[0].get("Name")) for own in images_in(out)] == [("Pos0", "B0"), ("Pos1", "B1")]
    assert np.array_equal(tifffile.imread(out, series=1), STACK[:, 1])
    assert [own.name for own in find_companions(source)] == ["a_MMStack_Pos0.ome.tif"]


def write_binary_set(folder, companion):
    """Two files of one channel each, which only point to the XML."""
    start = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">'
    data = "".join(
        f'<TiffData FirstC="{n}" IFD="0" PlaneCount="5"><UUID FileName="c{n}.ome.tif">urn:uuid:{n}</UUID></TiffData>'
        for n in range(2)
    )
    image = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="9" SizeY="12" SizeZ="5" '
        f'SizeC="2" SizeT="1" PhysicalSizeZ="300" PhysicalSizeZUnit="nm">{data}</Pixels></Image></OME>'
    )
    (folder / "set.companion.ome").write_text(start.format("x") + image)
    for n in range(2):
        pointer = f'<BinaryOnly MetadataFile="{companion}" UUID="urn:uuid:x"/></OME>'
        xml = start.format(n) + (image if companion == f"c{n}.ome.tif" else pointer)
        tifffile.imwrite(folder / f"c{n}.ome.tif", STACK[:, n], description=xml, metadata=None)


@pytest.mark.parametrize("companion", ["set.companion.ome", "c0.ome.tif"])
def test_binary_only_ome_tiff(companion, tmp_path):
    write_binary_set(tmp_path, companion)
    out = copy(source := tmp_path / "c1.ome.tif", tmp_path / "out.ome.tif")
    assert np.array_equal(tifffile.imread(out), STACK.swapaxes(0, 1))
    assert steps(out)[1] == pytest.approx(3e-4)
    assert {own.name for own in find_companions(source)} == {companion, "c0.ome.tif"}
    (tmp_path / companion).unlink()
    with pytest.warns(UserWarning, match=f"{companion} is missing"):
        assert np.array_equal(pdhg.io.read_image(source), STACK[:, 1])


@pytest.mark.parametrize(("dtype", "samples"), [("u2", 3), ("f4", 3), ("f8", 1), ("i4", 1)])
def test_imagej_files_whose_pixels_its_writer_refuses(dtype, samples, tmp_path):
    values = np.repeat(STACK[:, 0, ..., None], samples, -1).squeeze().astype(dtype)
    text = "ImageJ=1.54f\nimages=5\nslices=5\nunit=micron\nspacing=0.5\n"
    layout = {"photometric": "rgb" if samples == 3 else "minisblack", "resolutionunit": "none", "metadata": None}
    tifffile.imwrite(tmp_path / "in.tif", values, description=text, resolution=(10, 10), **layout)
    out = copy(tmp_path / "in.tif", tmp_path / "out.tif")
    np.testing.assert_array_equal(tifffile.imread(out), values, strict=True)
    assert steps(out) == pytest.approx([5e-4, 1e-4, 1e-4])


def test_a_name_that_says_ome_gets_ome(tmp_path):
    details = {"axes": "ZCYX", "unit": "um", "spacing": 0.5}
    tifffile.imwrite(tmp_path / "imagej.tif", STACK, imagej=True, resolution=(10, 5), metadata=details)
    out = copy(tmp_path / "imagej.tif", tmp_path / "out.ome.tif")
    pixels = images_in(out)[0].find("{*}Pixels")
    assert [pixels.get(f"PhysicalSize{key}") for key in ("X", "Y", "Z", "ZUnit")] == ["0.1", "0.2", "0.5", "µm"]
    assert np.array_equal(tifffile.imread(out), STACK)
    for array in (STACK[0, 0], STACK, STACK.astype(np.int64), np.stack([STACK[None]] * 2).repeat(2, 1), STACK > 999):
        np.save(tmp_path / "in.npy", array)
        out = copy(tmp_path / "in.npy", tmp_path / "out.OME.TIFF")
        assert images_in(out)
        assert np.array_equal(pdhg.io.read_image(out), array)


def test_lsm(tmp_path):
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    fields = {"MagicNumber": 67127628, "StructureSize": info.nbytes, "DimensionTime": 1, "DimensionChannels": 2}
    fields |= {"DimensionX": 9, "DimensionY": 12, "DimensionZ": 5, "VoxelSizeX": 1e-7, "VoxelSizeY": 2e-7}
    for name, value in (fields | {"VoxelSizeZ": 5e-7}).items():
        info[name] = value
    with tifffile.TiffWriter(tmp_path / "in.lsm") as writer:
        for number, planes in enumerate(STACK):
            tags = [(34412, "B", info.nbytes, info.tobytes())] * (number == 0)
            writer.write(planes, planarconfig="separate", photometric="minisblack", extratags=tags, metadata=None)
            writer.write(np.zeros((3, 16, 16), "u1"), photometric="rgb", subfiletype=1, metadata=None)
    # Zeiss calls two channels RGB, and gives their depths by an offset, though they would fit in its place.
    grey, rgb = (struct.pack("<HHII", 262, 3, 1, kind) for kind in (1, 2))
    data, tag, depths = (tmp_path / "in.lsm").read_bytes(), struct.pack("<HHI", 258, 3, 2), struct.pack("<HH", 16, 16)
    data = data.replace(grey, rgb).replace(tag + depths, tag + struct.pack("<I", len(data)))
    (tmp_path / "in.lsm").write_bytes(data + depths)
    out = copy(tmp_path / "in.lsm", tmp_path / "out.tif")
    assert np.array_equal(tifffile.imread(out), STACK)
    assert steps(out) == pytest.approx([5e-4, None, 2e-4, 1e-4])


def test_an_unknown_depth_is_as_fine_as_the_pixels(tmp_path):
    for shape in (STACK[:, 0], STACK[:1, 0]):
        tifffile.imwrite(tmp_path / "in.ome.tif", shape, metadata={"axes": "ZYX", **MICRONS})
        image = nibabel.load(copy(tmp_path / "in.ome.tif", tmp_path / "out.nii"))
        assert image.header.get_zooms() == pytest.approx([1e-4] * 3)
        assert np.diag(image.affine) == pytest.approx([1e-4] * 3 + [1])


@pytest.mark.parametrize(("order", "slope"), [("<", 1), (">", 0.5)])
def test_floats_in_place_of_a_niftis_integers_are_not_clipped(order, slope, tmp_path):
    image = nibabel.Nifti1Image(STACK[:, 0], np.diag([2, 3, 4, 1]), nibabel.Nifti1Header(endianness=order), dtype="u2")
    image.header.set_slope_inter(slope, 0)
    nibabel.save(image, tmp_path / "in.nii")
    picture = pdhg.io.read_image(tmp_path / "in.nii")
    (result := picture.blank_floats()).put((), 100 * picture.read() - 0.25, picture)
    pdhg.io.write(tmp_path / "out.nii", result)
    written = nibabel.load(tmp_path / "out.nii")
    assert np.array_equal(written.get_fdata(), 100.0 * slope * STACK[:, 0] - 0.25)
    assert np.array_equal(written.affine, image.affine)


@pytest.mark.parametrize("keyword", ["PixelSpacing", "ImagerPixelSpacing"])
def test_dicom_of_mixed_pixel_spacing(keyword, tmp_path, capsys):
    (folder := tmp_path / "series").mkdir()
    for n, size in enumerate([0.5, 0.5, 0.7]):
        tags = {"PixelSpacing": None, keyword: [size, size], "ImagePositionPatient": [0, 0, n], "InstanceNumber": n}
        write_dicom(folder / f"{n}.dcm", STACK[n, 0], **tags)
    picture = pdhg.io.read_image(folder)
    assert [picture.geometry.of_page([n]).axes[-1].step for n in range(3)] == [0.5, 0.5, 0.7]
    for name in ("a.nii", "a.tif", "a.h5"):
        with pytest.raises(pdhg.io.FileError, match="differ in pixel spacing"):
            pdhg.io.write(tmp_path / name, picture)
    assert run("denoise", folder, tmp_path / "volume", "--volume") == 1
    assert "differ in pixel spacing" in capsys.readouterr().err
    assert pydicom.dcmread(copy(folder, tmp_path / "slices") / "2.dcm").get(keyword) == [0.7, 0.7]


def test_an_rt_dose_is_in_grays_on_its_grid(tmp_path):
    tags = {"SOPClassUID": pydicom.uid.RTDoseStorage, "DoseGridScaling": 0.02, "RescaleIntercept": None}
    write_dicom(tmp_path / "in.dcm", STACK[:, 0], GridFrameOffsetVector=[0, 3, 6, 9, 12], **tags)
    image = nibabel.load(copy(tmp_path / "in.dcm", tmp_path / "out.nii"))
    np.testing.assert_allclose(image.get_fdata().T, 0.02 * STACK[:, 0], rtol=1e-6)
    assert image.header.get_zooms() == (0.25, 0.5, 3)
    again = pydicom.dcmread(copy(tmp_path / "in.dcm", tmp_path / "out.dcm"))
    np.testing.assert_allclose(again.pixel_array * again.DoseGridScaling, 0.02 * STACK[:, 0])
