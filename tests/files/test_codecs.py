"""Common files need no imagecodecs, and read as libpng reads them."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile

import torchpdhg as pdhg
from tests.support.pictures import png_chunk
from tests.support.references import run_python

# The depths that PNG allows for grey, RGB, a palette, grey with alpha and RGBA, and their samples.
KINDS = {0: ((1, 2, 4, 8, 16), 1), 2: ((8, 16), 3), 3: ((1, 2, 4, 8), 1), 4: ((8, 16), 2), 6: ((8, 16), 4)}


def png(kind, depth, keyed=False, height=6):
    random, samples = np.random.default_rng(depth), KINDS[kind][1]
    rows = [bytes(1 + samples * depth), *(b"\0" + random.bytes(samples * depth) for _ in range(5))]
    chunks = [(b"IHDR", struct.pack(">IIBBBBB", 8, height, depth, kind, 0, 0, 0))]
    chunks += [(b"PLTE", random.bytes(3 * 2**depth))] if kind == 3 else []
    chunks += [(b"tRNS", b"\7\xf0" if kind == 3 else bytes(2 * samples))] * keyed
    chunks += [(b"IDAT", zlib.compress(b"".join(rows))), (b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(png_chunk(*chunk) for chunk in chunks)


@pytest.mark.parametrize("kind", KINDS)
def test_every_png_reads_as_libpng_reads_it(kind, tmp_path):
    for depth in KINDS[kind][0]:
        for keyed in {False, kind < 4}:
            (tmp_path / "a.png").write_bytes(data := png(kind, depth, keyed))
            expected = imagecodecs.png_decode(data)
            expected = expected > 0 if (kind, depth, keyed) == (0, 1, False) else expected
            np.testing.assert_array_equal(pdhg.io.read_image(tmp_path / "a.png").array, expected, strict=True)


def test_a_png_with_wrong_or_missing_pixels_is_refused(tmp_path):
    whole = png(0, 8)
    for data, cause in [(png(0, 8, height=9), "rows are missing"), (whole[:-30] + b"?" + whole[-29:], "checksum")]:
        (tmp_path / "a.png").write_bytes(data)
        with pytest.raises(pdhg.io.FileError, match=cause):
            pdhg.io.read_image(tmp_path / "a.png")


WITHOUT = """
import os, sys
sys.modules["imagecodecs"] = None
os.chdir(sys.argv[1])
import torchpdhg.ct.pipeline, torchpdhg.mri.pipeline, torchpdhg.training
from torchpdhg.cli import main
sys.stderr = sys.stdout
for name in sys.argv[2:]:
    print(name, main(["denoise", name, "out_" + name, "--weight=0", "--quiet"]))
"""


def test_commands_work_without_imagecodecs(tmp_path):
    values = np.random.default_rng(0).integers(0, 60000, (9, 8), np.uint16)
    np.save(tmp_path / "a.npy", values)
    for packing in (None, "zlib", "lzw"):
        tifffile.imwrite(tmp_path / f"{packing}.tif", values, compression=packing)
    for name, kind in {"rgba": (6, 8), "palette": (3, 4, True), "grey": (0, 16), "deep": (2, 16)}.items():
        (tmp_path / f"{name}.png").write_bytes(png(*kind))
    plain = ["a.npy", "None.tif", "zlib.tif", "rgba.png", "palette.png", "grey.png"]
    printed = run_python(WITHOUT, tmp_path, *plain, "lzw.tif", "deep.png")
    for name in plain:
        assert np.array_equal(pdhg.io.read_image(tmp_path / f"out_{name}"), pdhg.io.read_image(tmp_path / name))
    assert printed.count("pip install imagecodecs") == 2
