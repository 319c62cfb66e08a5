"""A command that is stopped at any moment and started again ends as an unbroken one does."""

import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import torch

import torchpdhg as pdhg
from tests.support import scenes
from tests.support.ranks import steps
from tests.support.scenes import run, snapshot
from torchpdhg.cli import journal
from torchpdhg.imaging import command, pipeline
from torchpdhg.pipelines import CTPipeline
from torchpdhg.storage import writing
from torchpdhg.workflow import parts


@pytest.fixture
def interrupted(monkeypatch):
    """It runs a command until so many parts or files are made, and returns the list that counts later ones."""
    monkeypatch.setattr(parts, "WORTH_KEEPING", -1)
    made, solve = [], pipeline.restore

    def call(count, *words):
        def counted(*arguments, **options):
            if len(made) == limit[0]:
                raise KeyboardInterrupt
            made.append(result := solve(*arguments, **options))
            return result

        made.clear()
        limit = [count]
        monkeypatch.setattr(pipeline, "restore", counted)
        assert run(*words) == 130
        made.clear()
        limit[0] = None
        return made

    return call


def test_only_whole_parts_of_the_same_work_are_used_again(tmp_path, interrupted, monkeypatch):
    np.save(source := tmp_path / "in.npy", steps(6, 12, 12).numpy())
    words, options = ("denoise", source, tmp_path / "out.npy"), ("--weight", 0.1)
    expected = pdhg.denoise(np.load(source)[:, None], 0.1).x[:, 0]

    def damage():
        next(tmp_path.glob(".*.parts/*/page-1")).write_bytes(b"PK")

    for change, flags, again in [
        (lambda: None, ("--quiet",), 2),
        (damage, (), 3),
        (lambda: os.utime(source, (1, 1)), (), 6),
        (lambda: None, ("--max-iter", 900), 6),
        (lambda: monkeypatch.setattr(pdhg, "__version__", "99"), (), 6),
        (lambda: monkeypatch.setattr(journal, "_digest_library", lambda: "other code"), (), 6),
    ]:
        made = interrupted(4, *words, *options)
        change()
        assert run(*words, *options, *flags) == 0
        assert len(made) == again
        torch.testing.assert_close(torch.from_numpy(np.load(words[2])), expected)
        assert sorted(os.listdir(tmp_path)) == ["in.npy", "out.npy"]
        words[2].unlink()


def test_finished_files_and_their_warnings_are_kept(tmp_path, interrupted, capsys):
    (folder := tmp_path / "in").mkdir()
    for name in "abc":
        np.save(folder / f"{name}.npy", steps(2, 12, 12).numpy())
    made = interrupted(3, *(words := ("denoise", folder, folder, "--overwrite", "--weight", 1, "--max-iter", 2)))
    capsys.readouterr()
    assert run(*words) == 0
    said = capsys.readouterr()
    assert len(made) == 3
    assert "a.npy: finished in an earlier run" in said.out
    assert said.err.count("did not reach") >= 3
    assert sorted(os.listdir(folder)) == ["a.npy", "b.npy", "c.npy"]


class Killed(BaseException):
    pass


@pytest.fixture
def killed(monkeypatch, tmp_path):
    """It runs a command up to its n-th renaming, and leaves the disk as it was at that moment."""
    os.mkdir(work := tmp_path / "work")
    monkeypatch.chdir(work)

    def call(count, *words):
        calls, replace = [], os.replace

        def counted(*paths):
            calls.append(paths)
            if len(calls) == count + 1:
                shutil.copytree(work, tmp_path / "moment", symlinks=True)
                raise Killed
            replace(*paths)

        with monkeypatch.context() as patch:
            patch.setattr(writing, "os", SimpleNamespace(**vars(os) | {"replace": counted}))
            patch.setattr(parts, "WORTH_KEEPING", 1e9)
            try:
                assert run(*words) == 0
                return False
            except Killed:
                shutil.rmtree(work)
        os.rename(tmp_path / "moment", work)
        os.chdir(work)
        return True

    return call


def photos():
    os.mkdir("a")
    for index, plane in enumerate(scenes.PIXELS):
        np.save(f"a/{index}.npy", plane.astype(np.float32))


def scans():
    os.mkdir("a")
    for index in range(2):
        np.save(f"a/{index}.npy", scenes.VIEWS)


def stores():
    pytest.importorskip("zarr")
    for index in range(2):
        scenes.write_store(f"a/{index}.zarr")


STRONG = ("--weight", 100, "--tol", 0, "--max-iter", 3)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (photos, ("denoise", "a", "a", "--overwrite", *STRONG)),
        (photos, ("denoise", "a", "b", *STRONG)),
        (photos, ("denoise", "a/0.npy", "a/0.npy", "--overwrite", *STRONG)),
        (scenes.series, ("denoise", "s", "s", "--volume", "--overwrite", *STRONG)),
        (scenes.linked_frames, ("ct", "master.h5", "slice.png", *scenes.FBP)),
        (scans, ("ct", "a", "a", "--format", "tif", *scenes.FBP)),
        (scans, ("ct", "a", "a/out", "--format", "png", *scenes.FBP)),
        (stores, ("denoise", "a", "a", "--overwrite", *STRONG)),
    ],
)
def test_a_kill_at_any_renaming(make, words, killed):
    make()
    assert run(*words) == 0
    expected = snapshot()
    for count in range(100):
        for name in os.listdir():
            (shutil.rmtree if os.path.isdir(name) else os.unlink)(name)
        make()
        if not killed(count, *words):
            break
        assert run(*words) == 0, count
        assert snapshot() == expected, count
    assert count, "no run was killed"


def test_an_interruption_lets_the_files_of_one_output_all_take_their_names(tmp_path, monkeypatch):
    calls, rename = [], writing.rename

    def interrupt_once(*paths):
        calls.append(paths)
        if len(calls) == 2:
            raise KeyboardInterrupt
        rename(*paths)

    monkeypatch.setattr(writing, "rename", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        pdhg.io.write(tmp_path / "page.png", scenes.PIXELS[..., None])
    assert sorted(os.listdir(tmp_path)) == [f"page_00{index}.png" for index in range(3)]


def test_finished_outputs_are_made_again_if_they_are_stale_and_kept_if_they_are_edited(killed, capsys):
    photos()
    assert killed(2, *(words := ("denoise", "a", "b", *STRONG)))
    assert run(*words, "--max-iter", 4) == 1
    np.save("a/0.npy", np.ones((9, 9)))
    edited = Path("b/1.npy").read_bytes() + b" "
    Path("b/1.npy").write_bytes(edited)
    assert run(*words) == 1
    assert capsys.readouterr().err.count("exists") == 2
    assert Path("b/1.npy").read_bytes() == edited
    os.unlink("b/1.npy")
    assert run(*words) == 0
    np.testing.assert_allclose(np.load("b/0.npy"), np.ones((9, 9)))


def test_replaced_inputs_are_never_restored_twice(killed, capsys, monkeypatch):
    photos()
    expected = [pdhg.denoise(np.load(f"a/{index}.npy"), 100, tol=0, max_iter=3).x for index in range(3)]
    os.rename("a/2.npy", "whole.npy")
    Path("a/2.npy").write_bytes(b"damaged")
    assert run(*(words := ("denoise", "a", "a", "--overwrite", *STRONG))) == 1
    os.rename("whole.npy", "a/2.npy")
    assert run(*words, "--weight", 5) == 1
    assert "already replaced by an unfinished run with other flags" in capsys.readouterr().err
    monkeypatch.setattr(pdhg, "__version__", "99")
    assert run(*words) == 0
    np.testing.assert_allclose([np.load(f"a/{name}") for name in sorted(os.listdir("a"))], expected, rtol=1e-5)


def test_a_series_is_never_left_half_replaced(killed, monkeypatch):
    scenes.series()
    assert run("denoise", "s", "whole", "--volume", *STRONG) == 0
    words, rename = ("denoise", "s", "s", "--volume", *STRONG), writing.rename

    def lock_the_second(temporary, final):
        if final.name == "slice_001.dcm":
            raise PermissionError(13, "Access is denied")
        rename(temporary, final)

    for stop in ("kill", "lock"):
        with monkeypatch.context() as patch:
            if stop == "lock":
                patch.setattr(writing, "rename", lock_the_second)
            assert killed(1, *words, "--overwrite") if stop == "kill" else run(*words, "--overwrite") == 1
        assert run(*words) == 0
        assert {path.name: own for path, own in snapshot("s").items()} == {
            path.name: own for path, own in snapshot("whole").items()
        }
        shutil.rmtree("s")
        scenes.series()


def test_a_copy_or_another_mask_stops_a_run_in_place(killed, capsys):
    photos()
    np.save("mask.npy", scenes.PIXELS[0] > 500)
    assert killed(1, *(words := ("inpaint", "a", "a", "--overwrite", "--mask", "mask.npy", *STRONG)))
    for name, cause in [("mask.npy", "with other flags or files"), ("a/0.npy", "was copied or changed")]:
        os.utime(name, (1, 1))
        assert run(*words) == 1
        assert cause in capsys.readouterr().err


def test_a_second_run_in_place_restores_nothing_twice(killed, capsys, monkeypatch):
    photos()
    words, read, once = ("denoise", "a", "a", "--overwrite", *STRONG), command.read_image, {}

    def overtake(paths):
        monkeypatch.setattr(command, "read_image", read)
        assert run(*words) == 0
        once.update(snapshot())
        return read(paths)

    monkeypatch.setattr(command, "read_image", overtake)
    assert run(*words) == 1
    assert capsys.readouterr().err.count("running twice") == 3
    assert snapshot() == once


@pytest.mark.parametrize("changed", [None, "file", "list"])
def test_parts_are_dropped_when_a_linked_file_or_a_listed_flag_changes(changed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(parts, "WORTH_KEEPING", -1)
    words = ("ct", scenes.linked_frames().source, "out.npy", *scenes.FBP, "--skip", "lean")

    def interrupt(self, survey, A, slices, *_, **__):
        next(slices), next(slices)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(CTPipeline, "assemble", interrupt)
        assert run(*words) == 130
    if changed == "file":
        with h5py.File("frames.h5", "r+") as file:
            file["frames"][:] = scenes.VIEWS[..., ::-1]
    assert run(*words, *(["fading"] if changed == "list" else [])) == 0
    assert ("2 part(s) from an earlier run" in capsys.readouterr().out) == (changed is None)
