"""No output replaces an input, and nothing at all is replaced without `--overwrite`."""

import contextlib
import os
import random
import re
import shutil
import stat
import warnings
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image

import torchpdhg as pdhg
from tests.support import scenes
from tests.support.pictures import write_dicom
from tests.support.scenes import PIXELS, QUICK, run, snapshot
from tests.support.spokes import KSPACE, POINTS
from torchpdhg.cli.parser import build_parser
from torchpdhg.files import formats, ome_zarr
from torchpdhg.io import FileError
from torchpdhg.storage.writing import Transaction

HAS_ZARR = find_spec("zarr") is not None
needs_zarr = pytest.mark.skipif(not HAS_ZARR, reason="needs the zarr extra")
needs_links = pytest.mark.skipif(os.name == "nt", reason="symbolic links need special rights")
SUFFIXES = [".png", ".gif", ".tif", ".npy", ".h5", ".cfl", ".dcm", ".nii.gz", *[".zarr"] * HAS_ZARR]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_scene(scene, output, *flags):
    return run(scene.command, scene.source, output, *scene.flags, *flags)


def refusal(capsys, scene, output, *flags):
    before = snapshot()
    capsys.readouterr()
    assert run_scene(scene, output, *flags) == 1
    assert snapshot() == before
    (line,) = capsys.readouterr().err.splitlines()
    return line


def make_picture(scene):
    """What a script would hand to `io.write`."""
    if scene.command not in ("ct", "mri"):
        picture = pdhg.io.read_image(scene.source)
        return picture.with_pixels(picture.pixels / 2)
    flags = vars(build_parser().parse_args([scene.command, "in", "out", *map(str, scene.flags)]))
    options = {name: value for name, value in flags.items() if f"--{name.replace('_', '-')}" in scene.flags}
    with warnings.catch_warnings(action="ignore"):
        return getattr(pdhg.pipelines, scene.command)(scene.source, **options)


def draw_output(draw):
    """A name that exists, a link to one, or one from which a writer would derive a name that exists."""
    paths = sorted(path for path in Path().rglob("*") if path.suffix or path.is_dir())
    kind = draw.choice(sorted({(path.parent, path.suffix) for path in paths}))
    path = draw.choice([own for own in paths if (own.parent, own.suffix) == kind])
    way = draw.choice(["itself", "itself", "stem", "stem", "suffix", "symbolic", "hard", "folder link", "new"])
    if way == "stem":
        return path.with_name(re.sub(r"_\d{3}", "", path.name).replace(".hdr", ".cfl"))
    if way in ("suffix", "new"):
        return path.with_name((path.stem if way == "suffix" else "new") + draw.choice(SUFFIXES))
    if way == "folder link":
        os.symlink(path.parent, "shortcut")
        return Path("shortcut", path.name)
    if way == "itself":
        return draw.choice([path, path.absolute()])
    (os.link if way == "hard" and path.is_file() else os.symlink)(path, link := Path("link" + path.suffix))
    return link


@needs_links
@pytest.mark.oldest
@pytest.mark.parametrize("make", [*scenes.SCENES, *scenes.STORES * HAS_ZARR], ids=lambda make: make.__name__)
def test_no_drawn_output_loses_data(make, tmp_path, monkeypatch):
    os.mkdir(original := tmp_path / "original")
    monkeypatch.chdir(original)
    scene, outcomes = make(), Counter()
    for seed in range(int(os.environ.get("TORCHPDHG_DRAWS", 30))):
        monkeypatch.chdir(shutil.copytree(original, tmp_path / str(seed), symlinks=True))
        output, way = draw_output(random.Random(f"{make.__name__} {seed}")), ("plain", "overwrite", "python")[seed % 3]
        before = snapshot()
        in_place = output.absolute() == Path(scene.source).absolute()
        # A script's picture does not come from the kernel.
        read = scene.read[:1] if way == "python" and scene.command == "deblur" else scene.read
        own = [Path(name) for name in read if not (in_place and Path(name).stem == Path(scene.source).stem)]
        own = [] if in_place and Path(scene.source).is_dir() and way == "overwrite" and scene.command != "ct" else own
        protected = [Path()] if way == "plain" else [*own, *map(Path, scene.kept)]
        if way == "python":
            picture, status = make_picture(scene), 1
            with contextlib.suppress(FileError), warnings.catch_warnings(action="ignore"):
                pdhg.io.write(output, picture)
                status = 0
        else:
            status = run_scene(scene, output, *["--overwrite"] * (way == "overwrite"))
        after = snapshot()
        changed = [path for path in before if after.get(path) != before[path]]
        assert not [path for path in changed if any(map(path.is_relative_to, protected))], (seed, way, output)
        assert after == before or not status, (seed, way, output)
        outcomes[status] += 1
    assert min(outcomes[0], outcomes[1]) >= 3, outcomes


@pytest.mark.parametrize(
    ("make", "output", "cause"),
    [
        (scenes.projections, "scan/tooth.png", "scan/tooth_000.png: is an input"),
        (scenes.projections, "flats/open.png", "flats/open_001.png: is an input"),
        (scenes.linked_frames, "frames.h5", "is an input"),
        (scenes.linked_frames, "between.h5", "is an input"),
        (scenes.virtual_frames, "raw/second.npy", "is an input"),
        (scenes.ome_set, "cells_z2.ome.tif", "is an input"),
        (scenes.photo, "kernel.png", "is an input"),
        (scenes.bart_pair, "maps.cfl", "is an input"),
        pytest.param(scenes.nested_store, "exp.zarr", "holds an input", marks=needs_zarr),
        pytest.param(scenes.linked_store, "real.zarr", "holds an input", marks=[needs_zarr, needs_links]),
        pytest.param(scenes.nested_store, "exp.zarr/other.zarr", "holds labels/", marks=needs_zarr),
    ],
)
def test_inputs_are_refused_before_the_work(make, output, cause, capsys, monkeypatch):
    scene = make()
    if make is not scenes.photo:
        picture, before = make_picture(scene), snapshot()
        with pytest.raises(FileError, match=cause):
            pdhg.io.write(output, picture)
        assert snapshot() == before
    monkeypatch.setattr("torchpdhg.workflow.parts.Parts.gather", lambda *_: pytest.fail("the work began"))
    for flags in [(), ("--overwrite",)]:
        assert cause in refusal(capsys, scene, output, *flags)


@needs_links
def test_an_output_that_exists_needs_overwrite(capsys):
    scene = scenes.photo()
    Path("out.png").write_bytes(b"old")
    os.chmod("out.png", 0o600)
    os.symlink("nowhere", "broken.png")
    os.symlink("photo.png", "link.png")
    for output in ("out.png", "broken.png"):
        assert "exists; name another output, or pass --overwrite" in refusal(capsys, scene, output)
    assert "is an input; name another output, or pass --overwrite" in refusal(capsys, scene, "photo.png")
    for output in ("link.png", "."):
        assert "is an input" in refusal(capsys, scene, output, "--overwrite")
    for output in ("out.png", Path("photo.png").absolute()):
        assert run_scene(scene, output, "--overwrite") == 0
    assert Path("out.png").read_bytes() == Path("photo.png").read_bytes()
    assert stat.S_IMODE(os.stat("out.png").st_mode) == 0o600


def test_every_name_of_a_writer_counts(capsys):
    assert "old.hdr: exists" in refusal(capsys, scenes.bart_pair(), "old.cfl")
    Path("slice_002.png").write_bytes(b"old")
    assert "slice_002.png: exists" in refusal(capsys, scenes.linked_frames(), "slice.png")


def test_a_file_that_appears_during_the_work_is_kept(capsys, monkeypatch):
    scene, open_file = scenes.photo(), Transaction.open_file

    def racing(transaction, path):
        path.write_bytes(b"another program's")
        return open_file(transaction, path)

    monkeypatch.setattr(Transaction, "open_file", racing)
    assert run_scene(scene, "out.png") == 1
    assert Path("out.png").read_bytes() == b"another program's"
    assert sorted(os.listdir()) == ["kernel.png", "out.png", "photo.png"]


def test_write_looks_for_its_inputs_at_most_once(monkeypatch):
    searches = []
    monkeypatch.setattr("torchpdhg.files.images.find_inputs", lambda sources: searches.append(sources) or [])
    for expected in (0, 1):
        pdhg.io.write("a.npy", PIXELS)
        assert len(searches) == expected


def test_the_jobs_of_a_folder_do_not_spoil_each_other(capsys):
    scene = scenes.photo()._replace(source=".")
    assert "kernel.png: is an input" in refusal(capsys, scene, ".", "--overwrite")
    os.mkdir("set")
    with contextlib.chdir("set"):
        assert "is an input" in refusal(capsys, scenes.ome_set()._replace(source="."), ".", "--overwrite")
    os.mkdir("scans")
    np.save("scans/a.npy", scenes.VIEWS)
    np.save("scans/a_001.npy", scenes.VIEWS[:, 0])
    assert run("ct", "scans", "out", *scenes.FBP, "--format", "png", "--overwrite") == 1
    assert "a_001.png: two inputs would both be written here" in capsys.readouterr().err


def test_a_script_writes_a_picture_back_but_no_reconstruction_over_its_scan():
    picture = make_picture(scenes.photo())
    for name in ("photo.png", "kernel.png"):
        pdhg.io.write(name, picture)
        assert np.array_equal(pdhg.io.read_image(name).array, picture.array)
    with pytest.raises(FileError, match="is an input"):
        pdhg.io.write("master.h5", make_picture(scenes.linked_frames()))
    with h5py.File("both.h5", "w") as file:
        file["a"] = file["b"] = PIXELS
    picture = pdhg.io.read_image("both.h5", key="a")
    with contextlib.chdir("/"), pytest.raises(FileError, match="is an input"):
        pdhg.io.write(picture.sources[0], picture)


def test_a_script_keeps_the_trajectory_that_it_read():
    np.save("k.npy", KSPACE)
    np.save("points.npy", POINTS)
    with warnings.catch_warnings(action="ignore"):
        picture = pdhg.pipelines.mri(pdhg.io.read_kspace("k.npy", trajectory="points.npy"), max_iter=1, force=True)
    with pytest.raises(FileError, match="is an input"):
        pdhg.io.write("points.npy", picture)


def test_the_further_files_of_a_series_are_named_after_the_target():
    picture, before = make_picture(scenes.series()), snapshot()
    pdhg.io.write("s/clean.dcm", picture)
    assert snapshot().items() > before.items()
    written = pdhg.io.read_image(["s/clean.dcm", "s/clean_001.dcm", "s/clean_002.dcm"])
    np.testing.assert_allclose(written.array, picture.array, atol=0.5)
    for name in ("s/slice.dcm", "s/slice_000.dcm"):
        with pytest.raises(FileError, match=r"slice_00.\.dcm: is an input"):
            pdhg.io.write(name, picture)


def test_a_series_keeps_the_header_that_was_read():
    picture = make_picture(scenes.series())
    write_dicom(Path("s/slice_000.dcm"), PIXELS[0], PatientName="Another")
    os.mkdir("elsewhere")
    with contextlib.chdir("elsewhere"):
        pdhg.io.write("out.dcm", picture)
    assert "PatientName" not in pydicom.dcmread("elsewhere/out.dcm")


@needs_links
def test_nothing_is_restored_in_place_that_is_more_or_less_than_one_file(capsys):
    with h5py.File("notes.h5", "w") as file:
        file["image"], file.attrs["notes"] = PIXELS, "mine"
    assert "holds more" in refusal(capsys, scenes.Scene("denoise", "notes.h5", (), []), "notes.h5", "--overwrite")
    tifffile.imwrite("a.tif", PIXELS[0])
    tifffile.imwrite("a.tif", PIXELS[0, ::3, ::3] > 2000, append=True, subfiletype=1)
    assert "holds more" in refusal(capsys, scenes.Scene("denoise", "a.tif", (), []), "a.tif", "--overwrite")
    os.mkdir("set")
    with contextlib.chdir("set"):
        scene = scenes.ome_set()
        assert "is an input" in refusal(capsys, scene, scene.source, "--overwrite")
    os.symlink(f"set/{scene.source}", "link.tif")
    assert "is an input" in refusal(capsys, scene._replace(source="link.tif"), "set/cells_z1.ome.tif", "--overwrite")


def test_a_folder_of_raw_scans_is_never_replaced_and_may_hold_its_results(capsys):
    os.mkdir("scans")
    np.save("scans/a.npy", scenes.VIEWS)
    for source in ("scans", "scans/a.npy"):
        scene = scenes.Scene("ct", source, (*scenes.FBP, "--overwrite"), [])
        assert "is an input" in refusal(capsys, scene, "scans", "--format", "npy")
    for output in ("scans", "scans", "other"):
        assert run_scene(scene._replace(source="scans"), output) == 0
    assert os.listdir("other") == ["a.tif"]


def test_a_registered_format_of_two_files(monkeypatch):
    def save(path, picture):
        np.savetxt(path, picture.array)
        path.with_suffix(".meta").write_text(path.name)

    monkeypatch.setattr(formats, "FORMATS", list(formats.FORMATS))
    pdhg.io.register_format(pdhg.io.Format("text", (".grid",), np.loadtxt, save, companions=lambda _: ["a.meta"]))
    pdhg.io.write("a.grid", PIXELS[0])
    assert (before := snapshot())[Path("a.meta")] == b"a.grid"
    with pytest.raises(FileError, match=r"a\.meta: is an input"):
        pdhg.io.write("a.GRID", pdhg.io.read_image("a.grid"))
    assert snapshot() == before


@needs_links
def test_odd_paths_get_one_line_and_old_pages_a_warning(capsys):
    scene = scenes.photo()
    os.symlink("loop.png", "loop.png")
    for output in ("loop.png", "photo.png/out.png", "x" * 300 + ".png"):
        assert refusal(capsys, scene, output).startswith(f"torchpdhg: error: {output[:99]}")
    pdhg.io.write("page.png", PIXELS[..., None])
    with pytest.warns(UserWarning, match="page_002.png beside its pages"):
        pdhg.io.write("page.png", PIXELS[:2, ..., None])


@needs_zarr
@pytest.mark.parametrize("version", [2, 3])
def test_only_a_store_of_one_image_is_replaced(version, capsys):
    scenes.write_store("cells.zarr", version, labels=True)
    scene = scenes.Scene("denoise", "cells.zarr", QUICK, [])
    assert "holds labels/" in refusal(capsys, scene, "cells.zarr", "--overwrite")
    shutil.rmtree("cells.zarr/labels")
    Path("cells.zarr/0/notes.txt").write_text("mine")
    assert "holds 0/notes.txt" in refusal(capsys, scene, "cells.zarr", "--overwrite")
    os.rename("cells.zarr/0/notes.txt", "cells.zarr/.DS_Store")
    for _ in range(2):
        before = pdhg.io.read_image("cells.zarr").array
        assert run_scene(scene, "cells.zarr", "--overwrite") == 0
        assert not np.array_equal(pdhg.io.read_image("cells.zarr").array, before)
    assert os.listdir() == ["cells.zarr"]


@needs_zarr
@pytest.mark.parametrize("page", range(3))
@pytest.mark.parametrize("flags", [(), ("--overwrite",)])
def test_two_runs_to_one_store_leave_it_whole(page, flags, capsys, monkeypatch):
    np.save("in.npy", PIXELS)
    words, pages = ("denoise", "in.npy", "out.zarr", "--weight", 0, *flags), []

    def overtake(_):
        pages.append(None)
        if len(pages) == page + 1:
            assert run(*words) == 0

    monkeypatch.setattr(ome_zarr, "release", overtake)
    assert run(*words) == 1
    assert "another run" in capsys.readouterr().err
    assert np.array_equal(pdhg.io.read_image("out.zarr").array, PIXELS)
    assert sorted(os.listdir()) == ["in.npy", "out.zarr"]


def test_export_keeps_a_file_that_exists(capsys):
    Path("model.onnx").write_bytes(b"old")
    assert run("export", "denoise-pdhg", "model.onnx") == 1
    assert "--overwrite" in capsys.readouterr().err
    assert Path("model.onnx").read_bytes() == b"old"


def test_different_pixels_get_different_identifiers_and_no_folder_is_named(tmp_path):
    scenes.series()
    os.mkdir(private := tmp_path / "private")
    found = []
    for number, kernel in enumerate([np.ones((3, 3)), np.eye(3), np.eye(3)]):
        np.save(private / "kernel.npy", kernel)
        assert run("deblur", "s", f"out{number}", "--kernel", private / "kernel.npy", *QUICK) == 0
        files = [pydicom.dcmread(path) for path in sorted(Path(f"out{number}").iterdir())]
        (series,) = {own.SeriesInstanceUID for own in files}
        found.append({series, *(own.SOPInstanceUID for own in files)})
    assert (len(found[0] | found[1]), found[1]) == (8, found[2])
    pdhg.save(pdhg.nn.Denoiser(pdhg.nn.UnrolledPDHG(iterations=1)), private / "model.pt")
    Image.fromarray(PIXELS[0]).save("photo.png")
    for source, output in [("s/slice_000.dcm", "derived.dcm"), ("photo.png", "captured.dcm")]:
        assert run("denoise", source, output, "--model", private / "model.pt") == 0
    pdhg.save(pdhg.load("learned"), private / "prior.pt")
    slices = pdhg.pipelines.ct(-np.log(scenes.VIEWS[:, 0] / 6e4), angles="0:180", regularizer=str(private / "prior.pt"))
    pdhg.io.write("slices.dcm", slices)
    assert not [path for path, content in snapshot().items() if b"private" in content]
    for scale in (1, 2):
        pdhg.io.write(f"{scale}.dcm", scale * np.linspace(0, 1, 30).reshape(5, 6))
    assert pydicom.dcmread("1.dcm").SOPInstanceUID != pydicom.dcmread("2.dcm").SOPInstanceUID


@pytest.mark.skipif(os.name == "nt", reason="such names are not allowed")
def test_names_are_printed_with_their_control_characters_spelt_out(capsys):
    os.mkdir("in")
    name, shown = "a\nb\x1b[2J\u202e é", "a\\nb\\x1b[2J\\u202e é"
    np.save(f"in/{name}.npy", PIXELS[0])
    Path(f"in/{name}.txt").touch()
    Path(f"in/{name}.png").touch()
    assert run("denoise", "in", "out", "--tol", 1e-12, "--max-iter", 1, "--weight", 1) == 1
    with pytest.raises(SystemExit):
        run("denoise", "in", "out", name)
    said = capsys.readouterr()
    assert f"out/{shown}.npy: tv" in said.out
    assert [shown in said.err.splitlines()[line] for line in (0, -2, -1)] == [True] * 3
    assert all(line.isprintable() for line in (said.out + said.err).split("\n"))
    assert all(line.startswith("torchpdhg") for line in said.err.splitlines())
