"""The table of formats finds those of each subject by itself."""

from pathlib import Path

import pydicom

from tests.support import scenes
from tests.support.references import run_python
from torchpdhg.files.formats import find_format, iterate_formats, list_descriptions


def test_the_table_is_whole_when_no_subject_has_been_imported():
    code = "from torchpdhg.files.formats import list_suffixes; print(list_suffixes('read'))"
    assert {".dat", ".mrd", ".nxs", ".xtekct"} <= set(run_python(code).split())


def test_no_format_hides_another():
    for action in ("read", "write"):
        for entry in iterate_formats(action):
            assert all(find_format(Path(f"a{suffix.upper()}"), action) is entry for suffix in entry.suffixes)


def test_only_a_visible_description_stands_for_its_folder(tmp_path):
    for name in ("a.XTEKCT", "._a.xtekct", "a_0001.tif", "a.txt"):
        (tmp_path / name).touch()
    assert list_descriptions(tmp_path) == [tmp_path / "a.XTEKCT"]


def test_the_flag_for_the_format_takes_what_the_table_writes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = ("ct", scenes.linked_frames().source, "out", *scenes.FBP, "--format")
    Path("out").mkdir()
    assert scenes.run(*words, "npz") == 1
    assert "--format npz cannot be written; name one of .png" in capsys.readouterr().err
    assert scenes.run(*words, "tiff") == 0
    assert [path.suffix for path in Path("out").iterdir()] == [".tiff"]


def test_dicom_of_the_same_pixels_by_other_corrections_is_another_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = scenes.linked_frames().source
    # Neither correction applies to these data.
    for name in ("cone", "direction"):
        assert scenes.run("ct", source, f"{name}.dcm", *scenes.FBP, "--skip", name) == 0
    first, second = map(pydicom.dcmread, ("cone.dcm", "direction.dcm"))
    assert first.PixelData == second.PixelData
    assert first.SeriesInstanceUID != second.SeriesInstanceUID and first.SOPInstanceUID != second.SOPInstanceUID
