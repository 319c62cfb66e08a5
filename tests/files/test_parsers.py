"""Each parser that is our own: a file with seeded changes is read rightly, or refused in one line."""

import random
import re
import struct
import warnings

import h5py
import numpy as np
import pytest
from PIL import Image

from tests.support.pictures import png_chunk
from tests.support.scans import coil_images, header, lines_of, phantom, to_kspace, write_cfl, write_ismrmrd, write_twix
from torchpdhg.ct.angle_lists import read_angles
from torchpdhg.io import FileError, read_image, read_kspace, read_projections

KSPACE = to_kspace(coil_images(phantom(16, 8), 2))
FRAMES = np.random.default_rng(0).integers(1, 999, (7, 3, 5)).astype(np.uint16)


def angle_list(path, rng):
    step, places = rng.choice([(3, 0), (1, 0), (1, 1), (0.5, 1), (1.3, 1), (-2.25, 2), (111.246, 3)])
    angles = np.round(rng.choice([0, 0, 1, -88]) + step * np.arange(40), places)
    comma, between = rng.random() < 0.4, rng.choice([";", "\t", " ", ", ", ",", ": "])
    words = [f"{angle:.{places}f}".replace(".", ".,"[comma]) + rng.choice(["", " "]) for angle in angles]
    words = [f'"{word}"' for word in words] if comma and between == "," else words
    lines = words
    if (layout := rng.choice(["column", "indexed", "row", "table"])) == "indexed":
        lines = [f"{number}{between}{word}" for number, word in enumerate(words, rng.choice([0, 1]))]
    elif layout == "table":
        lines = [f"time{between}Angle (deg)"] + [f"{number**2}{between}{word}" for number, word in enumerate(words)]
    elif layout == "row":
        lines = [between.join(words)]
    lines = [*rng.choice([[], ["# 40 views"], ["Scan 12", ""]]), *lines, *rng.choice([[], [""], ["# end"]])]
    if harmed := rng.random() < 0.2:
        lines.insert(len(lines) // 2, rng.choice(["12.5x", "n/a"]))
    path.write_text(
        rng.choice(["\n", "\r\n", "\r"]).join(lines), rng.choice(["utf-8", "utf-8-sig", "utf-16"]), newline=""
    )
    return lambda: read_angles(path, [40])[0], angles, harmed


def bart_header(path, rng):
    write_cfl(path := path.with_suffix(".cfl"), KSPACE.transpose(1, 2, 0)[:, :, None])
    dims = ["16", "8", "1", "2", *["1"] * rng.randrange(13)]
    if harmed := rng.random() < 0.4:
        dims[rng.randrange(4)] = rng.choice(["0", "-1", "17", "2.0", "x", "9" * 30])
    more = rng.choice([[], ["# Command", "phantom -k 3 out"], ["# Creator", "BART v0.9"]])
    text = rng.choice(["\n", "\r\n"]).join(["# Dimensions", rng.choice([" ", "  ", "\t"]).join(dims) + " ", *more])
    path.with_suffix(".hdr").write_text(text, rng.choice(["utf-8", "utf-8-sig"]), newline="")
    return lambda: read_kspace(path).read(), KSPACE, harmed


def siemens_blocks(path, rng):
    lines = [(KSPACE[..., n], {"Lin": n}, []) for n in range(8)]
    lines += [(9 * KSPACE[..., 0], {}, [rng.choice(["PHASCOR", "RTFEEDBACK"])]) for _ in range(rng.randrange(3))]
    write_twix(path := path.with_suffix(".dat"), rng.sample(lines, len(lines)))
    if harmed := rng.random() < 0.5:
        path.write_bytes(path.read_bytes()[: rng.randrange(path.stat().st_size)])
    return lambda: read_kspace(path).read(), KSPACE, harmed


def ismrmrd_header(path, rng):
    xml = header((16, 8, 1), (16, 8, 1))
    xml = re.sub(r' xmlns="[^"]*"', "", xml) if rng.random() < 0.5 else xml
    xml = re.sub(r">(\w+)<", rng.choice([r">\1<", r">\n \1 <"]), xml).replace("><", rng.choice(["><", "><!-- x --><"]))
    if harmed := rng.random() < 0.4:
        start = rng.randrange(len(xml))
        xml = xml[:start] + xml[start + rng.randrange(2, 30) :]
    write_ismrmrd(path := path.with_suffix(".mrd"), xml, rng.sample(lines_of(KSPACE), 8))
    return lambda: read_kspace(path).read(), KSPACE, harmed


def nexus_tree(path, rng):
    keys, entry = rng.sample([0] * 5 + [1, 2], 7), rng.choice(["entry", "1.1", "entry/tomo_entry"])
    with h5py.File(frames := path.with_suffix(".h5"), "w") as file:
        file["a/b"] = FRAMES
    with h5py.File(path := path.with_suffix(".nxs"), "w") as file:
        detector = file.create_group(f"{entry}/instrument/{rng.choice(['detector', 'pco'])}")
        detector["image_key"], file["elsewhere"] = keys, h5py.ExternalLink(frames.name, "a/b")
        detector["data"] = rng.choice([FRAMES, h5py.SoftLink("/elsewhere"), h5py.ExternalLink(frames.name, "a/b")])
        for name in ("data", "image_key"):
            file[f"{entry}/data/{name}"] = h5py.SoftLink(f"{detector.name}/{name}")
        if harmed := rng.random() < 0.3:
            del detector["image_key"]
            detector["image_key"] = keys[: rng.randrange(1, 8)]
            frames.unlink()
    return lambda: read_projections(path).data, FRAMES[np.equal(keys, 0)], harmed


def png_chunks(path, rng):
    Image.fromarray(FRAMES[0]).save(path := path.with_suffix(".png"))
    data = path.read_bytes()
    extra = [png_chunk(b"gAMA", struct.pack(">I", 45455)), png_chunk(b"tEXt", b"a\0gAMA"), png_chunk(b"prVt", bytes(9))]
    data = bytearray(data[:33] + b"".join(rng.sample(extra, rng.randrange(4))) + data[33:])
    if harmed := rng.random() < 0.6:
        data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
    path.write_bytes(data)
    return lambda: read_image(path), FRAMES[0], harmed


def folder_names(path, rng):
    path.mkdir()
    sample = rng.choice(["object", "white_oak", "reflector", "offset", "opening", "dark_wood", "proj", "tomo/img"])
    flat, dark = rng.choice(
        [("flat", "dark"), ("OB", "DF"), ("refHST", "darkend"), ("flats/a", "darks/a"), ("preFlat", "di")]
    )
    if sample == "dark_wood":
        dark = "DF"
    for name, images in [(sample, FRAMES[:5]), (flat, FRAMES[5:6]), (dark, FRAMES[6:])]:
        between, width = rng.choice(["", "_"]), rng.choice([1, 4])
        for number, image in enumerate(images):
            (file := path / f"{name}{between}{5 * number:0{width}}.tif").parent.mkdir(exist_ok=True)
            Image.fromarray(image).save(file)

    def read():
        scan = read_projections(path)
        return np.concatenate([scan.data, scan.flats, scan.darks])

    return read, FRAMES, False


@pytest.mark.parametrize(
    "make", [angle_list, bart_header, siemens_blocks, ismrmrd_header, nexus_tree, png_chunks, folder_names]
)
def test_a_changed_file_is_read_rightly_or_refused_in_one_line(make, tmp_path):
    for seed in range(400 if make is angle_list else 30):
        read, expected, harmed = make(tmp_path / f"file{seed}", random.Random(seed))
        try:
            with warnings.catch_warnings(action="ignore"):
                result = np.asarray(read())
        except FileError as error:
            assert harmed or "cannot tell whether" in str(error), (seed, error)
            assert len(str(error).splitlines()) == 1 and len(error.cause) < 400
        else:
            np.testing.assert_allclose(result, expected, atol=1e-6, err_msg=f"seed {seed}")
