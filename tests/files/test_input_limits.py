"""Small files that declare much are refused under a cap on memory, and files that really are large open."""

import gzip
import json
import struct
import sys
import zlib

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
from PIL import Image

import torchpdhg as pdhg
from tests.support.pictures import png_chunk, write_dicom
from tests.support.references import run_python
from tests.support.scans import header, lines_of, write_ismrmrd, write_twix

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs sparse files and Linux's limit on memory")

TINY = np.ones((8, 8), np.uint8)
# 100 GB of 16-bit values.
LARGE = (12800, 2048, 2048)


def empty_hdf5(name, shape, dtype="f4", **layout):
    def write(path):
        with h5py.File(path, "w") as file:
            file.create_dataset(name, shape, dtype, **layout)

    return write


def pointing(kind, write_source, name, shape, dtype):
    """A small file whose array lies in another."""

    def write(path):
        write_source(source := path.with_suffix(".source"))
        with h5py.File(path, "w") as file:
            if kind == "link":
                file[name] = h5py.ExternalLink(source.name, name)
            else:
                layout = h5py.VirtualLayout(shape, dtype)
                layout[:] = h5py.VirtualSource(source.name, name, shape)
                file.create_virtual_dataset(name, layout)

    return write


def nexus(path):
    empty_hdf5("entry/instrument/detector/data", (3600, 2048, 2048), chunks=(1, 2048, 2048))(path)
    with h5py.File(path, "a") as file:
        file["entry/instrument/detector/image_key"] = np.zeros(3600, "u1")


def raw_storage(path):
    (raw := path.with_suffix(".raw")).write_bytes(b"few")
    empty_hdf5("exchange/data", LARGE, external=[(str(raw), 0, h5py.h5f.UNLIMITED)])(path)


def empty_zarr(shape, chunks):
    def write(path):
        path.mkdir()
        described = {"zarr_format": 2, "shape": shape, "chunks": chunks, "dtype": "<u2", "order": "C", "fill_value": 0}
        (path / ".zarray").write_text(json.dumps(described | {"compressor": None, "filters": None}))

    return write


def tiff_saying(text):
    return lambda path: tifffile.imwrite(path, TINY, description=text, metadata=None)


def ome(sizes="", data="", more=""):
    sizes = " ".join(f'Size{key}="{n}"' for key, n in (dict(zip("XYZCT", (8, 8, 1, 1, 1))) | dict(sizes)).items())
    pixels = f'<Pixels DimensionOrder="XYZCT" Type="uint8" {sizes}><TiffData {data}/></Pixels>'
    return tiff_saying(f'<?xml version="1.0"?><OME><Image>{pixels}</Image>{more}</OME>')


def many_pages(path, count=300_000):
    tags = [(256, 1), (257, 1), (258, 8), (262, 1), (273, 4), (279, 1)]
    page = struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags)
    links = [8 + (len(page) + 4) * n for n in range(1, count)] + [0]
    path.write_bytes(b"II*\0\x08\0\0\0" + b"".join(page + struct.pack("<I", link) for link in links))


def nifti_header(shape, dtype="u1"):
    described = nibabel.Nifti1Header()
    described.set_data_shape(shape)
    described.set_data_dtype(dtype)
    described["vox_offset"], described["cal_max"] = 352, 1
    return described.binaryblock + bytes(4)


def npy_header(path, shape, dtype):
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": dtype, "fortran_order": False, "shape": shape})


def bart(path, dims="2048 2048 1 32 1 1 1 1 1 1 100"):
    path.with_suffix(".hdr").write_text(dims)
    path.write_bytes(bytes(8))


def extend(path, size=100 * 2**30):
    with open(path, "ab") as file:
        file.truncate(file.tell() + size)


def matlab(value, old=b"", new=b""):
    def write(path):
        scipy.io.savemat(path, {"scan": {"part": value}})
        data = path.read_bytes()
        packed = zlib.compress(data[128:].replace(old, new))
        path.write_bytes(data[:128] + struct.pack("<II", 15, len(packed)) + packed)

    return write


def nested_matlab(path):
    data = struct.pack("<II", 14, 0)
    for name in [struct.pack("<II", 1, 0)] * 200 + [struct.pack("<HH4s", 1, 1, b"k")]:
        data = struct.pack("<8I", 6, 8, 1, 0, 5, 8, 1, 1) + name + data
        data = struct.pack("<II", 14, len(data)) + data
    path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + data)


def deflated_dicom(path):
    write_dicom(path, TINY.astype(np.uint16))
    dataset = pydicom.dcmread(path)
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
    dataset.save_as(path)
    start = 144 + pydicom.filereader.read_file_meta_info(path).FileMetaInformationGroupLength
    packer = zlib.compressobj(wbits=-15)
    zeros = packer.compress(bytes(2**24)) + packer.flush(zlib.Z_FULL_FLUSH)
    path.write_bytes(path.read_bytes()[:start] + zeros * 160)


def png(path):
    chunks = [(b"IHDR", struct.pack(">IIBBBBB", 40000, 40000, 8, 0, 0, 0, 0)), (b"IDAT", zlib.compress(bytes(40001)))]
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(png_chunk(*chunk) for chunk in chunks))


def ismrmrd(path, matrix=(32, 16, 1)):
    write_ismrmrd(path, header(matrix, matrix), lines_of(np.ones((2, 32, 16), np.complex64)))


def unwritten_lines(path):
    ismrmrd(path)
    with h5py.File(path, "a") as file:
        file["dataset/data"].resize((10**7,))


def stray_point(path):
    points = np.stack(np.meshgrid(np.arange(-8.0, 8), np.arange(-6.0, 6)), -1)
    points[0, 0] = 1e4
    np.savez(path, kspace=np.ones((2, 12, 16), np.complex64), trajectory=points)


SCAN = ("exchange/data", (3600, 2048, 2048), "f4")
KSPACE = ("kspace", (1000, 32, 640, 368), "c8")
MODULO = (
    '<StructuredAnnotations><XMLAnnotation ID="a" Namespace="modulo"><Value><Modulo>'
    '<ModuloAlongZ Start="0" End="2e9"/></Modulo></Value></XMLAnnotation></StructuredAnnotations>'
)
CELLS = (np.ones((3, 5), object), struct.pack("<2I", 3, 5), struct.pack("<2I", 30000, 50000))
# By command, the name of each file and how to write it. The refusal says "declares", unless other words follow.
REFUSED = {
    "denoise": {
        "empty.zarr": empty_zarr((2000, 2000, 2000), (1, 2000, 2000)),
        "chunks.zarr": empty_zarr((4000, 4000), (1, 1)),
        "pages.zarr": empty_zarr((10**7, 2, 2), (10**7, 2, 2)),
        "chunk.zarr": empty_zarr((9, 9), (10**5, 10**5)),
        "picture.h5": empty_hdf5("a", (30000, 30000)),
        "pages.tif": many_pages,
        "planes.ome.tif": ome({"Z": 10**9}),
        "wide.ome.tif": ome({"X": 10**6, "Y": 10**6}),
        "run.ome.tif": ome(data='PlaneCount="1000000000"'),
        "modulo.ome.tif": ome(more=MODULO),
        "shaped.tif": tiff_saying('{"shape": [1000000000, 8, 8]}'),
        "imagej.tif": (tiff_saying("ImageJ=1.54f\nimages=1000000000\nslices=1000000000\n"), "damaged"),
        "a.nii": lambda path: path.write_bytes(nifti_header((2000, 2000, 2000))),
        "pages.nii.gz": lambda path: path.write_bytes(gzip.compress(nifti_header((1, 1, 3000, 1000)) + bytes(3000000))),
        "a.npy": lambda path: npy_header(path, LARGE, "<u2"),
        "frames.dcm": lambda path: write_dicom(path, TINY.astype(np.uint16), NumberOfFrames=400_000),
        "deflated.dcm": deflated_dicom,
        "a.png": png,
        "a.pgm": lambda path: path.write_bytes(b"P5 30000 30000 255 \0"),
    },
    "ct": {
        "scan.h5": empty_hdf5(*SCAN),
        "chunked.h5": empty_hdf5(*SCAN, chunks=(1, 2048, 2048)),
        "chunks.h5": empty_hdf5("exchange/data", (400, 200, 200), chunks=(1, 1, 1)),
        "wide.h5": empty_hdf5("exchange/data", (4, 1, 4_000_000)),
        "link.h5": pointing("link", empty_hdf5(*SCAN), *SCAN),
        "virtual.h5": pointing("virtual", empty_hdf5(*SCAN), *SCAN),
        "raw.h5": raw_storage,
        "scan.nxs": nexus,
        "scan.zarr": empty_zarr((2000, 2000, 2000), (1, 2000, 2000)),
    },
    "mri": {
        "k.h5": empty_hdf5(*KSPACE),
        "k_link.h5": pointing("link", empty_hdf5(*KSPACE), *KSPACE),
        "k_virtual.h5": pointing("virtual", empty_hdf5(*KSPACE), *KSPACE),
        "coils.h5": (empty_hdf5("kspace", (1, 60000, 8, 8), "c8"), "60000 coils"),
        "k.cfl": bart,
        "cells.mat": matlab(*CELLS),
        "numbers.mat": matlab(np.ones(7), struct.pack("<2I", 9, 56), struct.pack("<2I", 9, 2**32 - 8)),
        "nested.mat": (nested_matlab, "nested over"),
        "matrix.mrd": lambda path: ismrmrd(path, (30000, 30000, 1)),
        "lines.mrd": unwritten_lines,
        "k.dat": lambda path: write_twix(path, [(TINY + 0j, {"Lin": n, "Par": n}, []) for n in (0, 60000)]),
        "stray.npz": stray_point,
    },
}
CAPPED = """
import os, re, resource, sys
import h5py, nibabel, pydicom, torchpdhg.cli.commands
import torchpdhg.ct.pipeline, torchpdhg.imaging.command, torchpdhg.mri.pipeline
from torchpdhg.cli import main
used = 1024 * int(re.search(r"VmData:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_DATA, (used + 2**29,) * 2)
os.chdir(sys.argv[1])
sys.stderr = sys.stdout
for command, name in zip(sys.argv[2::2], sys.argv[3::2]):
    assert main([command, name, "out.npy", "--quiet", "--device=cpu"]) == 1, name
"""


def test_small_files_that_declare_much_are_refused_in_little_memory(tmp_path):
    pytest.importorskip("zarr")
    arguments, causes = [], []
    for command, files in REFUSED.items():
        for name, entry in files.items():
            write, cause = entry if isinstance(entry, tuple) else (entry, "declares")
            write(tmp_path / name)
            arguments += [command, name]
            causes.append((name, cause))
    lines = run_python(CAPPED, tmp_path, *arguments).splitlines()
    assert [line for line, (name, cause) in zip(lines, causes) if name not in line or cause not in line] == []
    assert len(lines) == len(causes)


def test_honest_files_that_are_mostly_blank_or_of_small_pages_open(tmp_path):
    zarr = pytest.importorskip("zarr")
    zarr.create_array(tmp_path / "mask.zarr", shape=(300, 1024, 1024), dtype="u1")[5, :9, :9] = 1
    assert pdhg.io.read_image(tmp_path / "mask.zarr").stored[5].sum() == 81
    empty_hdf5("mask", (300, 512, 512), "u1", chunks=(1, 512, 512))(tmp_path / "mask.h5")
    assert pdhg.io.read_image(tmp_path / "mask.h5").pages == 300
    tifffile.imwrite(tmp_path / "frames.tif", np.ones((21000, 12, 12), np.uint8))
    assert pdhg.io.read_image(tmp_path / "frames.tif").pages == 21000


def large_hdf5(name, shape, dtype):
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    early.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return empty_hdf5(name, shape, dtype, dcpl=early)


@pytest.mark.parametrize("kind", ["plain", "link", "virtual"])
def test_hdf5_scans_of_100_gb_open(kind, tmp_path):
    for name, *layout in [("ct.h5", "exchange/data", LARGE, "u2"), ("k.h5", "kspace", (14000, 4, 640, 368), "c8")]:
        (large_hdf5(*layout) if kind == "plain" else pointing(kind, large_hdf5(*layout), *layout))(tmp_path / name)
    with pdhg.io.read_projections(tmp_path / "ct.h5") as scan:
        assert scan.data.shape == LARGE
    with pdhg.io.read_kspace(tmp_path / "k.h5") as scan:
        assert scan.read(13999).shape == (4, 640, 368)


def test_mapped_files_of_100_gb_open(tmp_path):
    npy_header(tmp_path / "a.npy", LARGE, "<u2")
    (tmp_path / "a.nii").write_bytes(nifti_header(LARGE[::-1], "u2"))
    tifffile.imwrite(tmp_path / "a.tif", shape=LARGE, dtype="u2", bigtiff=True, truncate=True)
    for name in ("a.npy", "a.nii", "a.tif"):
        extend(tmp_path / name)
        assert pdhg.io.read_image(tmp_path / name).read((12799, slice(9))).shape == (1, 9, 2048)
    bart(tmp_path / "k.cfl")
    extend(tmp_path / "k.cfl", 100 * 2**30 - 8)
    assert pdhg.io.read_kspace(tmp_path / "k.cfl").slices == 100


def test_a_store_of_100_gb_that_is_mostly_blank_opens(tmp_path):
    pytest.importorskip("zarr")
    empty_zarr(LARGE, (1, 2048, 2048))(store := tmp_path / "a.zarr")
    for page in range(0, LARGE[0], 100):
        extend(store / f"{page}.0.0", 2 * 2048**2)
    assert pdhg.io.read_image(store).read((100, slice(9))).shape == (1, 9, 2048)


def test_files_that_pack_well_or_have_many_pages_open(tmp_path):
    Image.new("1", (6000, 6000), 1).save(tmp_path / "mask.png")
    assert pdhg.io.read_image(tmp_path / "mask.png").array.all()
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((21000, 16, 16), np.uint16))
    assert pdhg.io.read_image(tmp_path / "a.tif").pages == 21000


@pytest.mark.parametrize("value", ["8GB", "", "-1", "0", "nan"])
def test_a_limit_that_is_no_number_is_named(value, tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", TINY)
    monkeypatch.setenv("TORCHPDHG_MAX_GB", value)
    with pytest.raises(pdhg.io.FileError, match=f"^TORCHPDHG_MAX_GB: must be a positive number .* not '{value}'$"):
        pdhg.io.read_image(tmp_path / "a.npy")


def test_the_users_limit_replaces_the_others(tmp_path, monkeypatch):
    empty_hdf5(*SCAN)(tmp_path / "a.h5")
    monkeypatch.setenv("TORCHPDHG_MAX_GB", "60")
    pdhg.io.read_projections(tmp_path / "a.h5").close()
    monkeypatch.setenv("TORCHPDHG_MAX_GB", "50")
    with pytest.raises(pdhg.io.FileError, match="above the limit of 50 GB"):
        pdhg.io.read_projections(tmp_path / "a.h5")
