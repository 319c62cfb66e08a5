"""The table of formats finds those of each subject by itself."""

from pathlib import Path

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
