"""The commands under torchrun, and processes that are killed."""

import os
import signal
import threading
import time

import numpy as np
import pytest
import tifffile

import torchpdhg as pdhg
from tests.support.commands import run
from tests.support.exchange import exchange
from tests.support.nikon import nikon
from tests.support.ranks import agent, finished, free_port, start, steps, torchrun
from tests.support.scans import write_fastmri
from torchpdhg.imaging import pipeline
from torchpdhg.workflow import tiles

SMALL_TILES = tiles.Tiling(0, 60_000, 16)


def pixels(path):
    return pdhg.io.read_image(path).array


def errors(*printed):
    return [line for text in printed for line in text.splitlines() if line.startswith("torchpdhg: error")]


def check_the_commands():
    """Each output is made by all the ranks, and again by rank 0 alone."""
    from torchpdhg.cli.commands import run_command
    from torchpdhg.cli.parser import build_parser
    from torchpdhg.core.ranks import Ranks
    from torchpdhg.files import ome_zarr

    os.chdir(os.environ["FOLDER"])
    ranks, pages, read = Ranks(), set(), ome_zarr.Chunked._read

    def noted(self, index):
        pages.update(np.arange(self.source.shape[0])[index[:1]].flat)
        return read(self, index)

    ome_zarr.Chunked._read = noted

    def both(command, source, target, *flags, error=0.0):
        options = build_parser().parse_args([command, source, f"shared-{target}", *map(str, flags)])
        pages.clear()
        assert run_command(options, ranks) == 0
        count = len(pages)
        if ranks.rank == 0:
            assert run(command, source, f"alone-{target}", *flags) == 0
            for name in os.listdir(source) if target == "folder" else [""]:
                ours, alone = (pixels(os.path.join(f"{own}-{target}", name).rstrip("/")) for own in ("shared", "alone"))
                assert ours.dtype == alone.dtype
                assert np.linalg.norm(ours - alone) <= error * np.linalg.norm(alone), (command, source, flags)
        ranks.gather(None)
        return count

    assert both("denoise", "stack.zarr", "pages.tif") == 48 // ranks.size
    assert both("denoise", "stack.zarr", "pages.zarr") == 48 // ranks.size
    assert both("denoise", "stack.zarr", "slabs.zarr", "--volume", error=1e-5) == 48 // ranks.size
    both("denoise", "series.tif", "series.zarr", "--volume", "--no-tiles", "--regularizer", "huber", error=1e-5)
    both("denoise", "photos/0.tif", "photo.tif", "--regularizer", "tgv", error=5e-3)
    both("denoise", "photos", "folder")
    both("deblur", "photos/0.tif", "sharp.npy", "--gaussian", 1)
    both("mri", "kspace.h5", "head.npy")
    both("mri", "kspace.h5", "head.zarr", "--undersample", 2, "--centre", 10)
    both("ct", "scan.h5", "slices.zarr")
    both("ct", "part/part.xtekct", "fdk.zarr", "--fbp", error=1e-4)
    both("ct", "part/part.xtekct", "cone.tif", "--size", 20, error=1e-3)
    pipeline.KERNEL_TILES = SMALL_TILES
    both("denoise", "stack.zarr", "tiles.zarr", "--volume")


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_one_output_equal_to_a_single_process(ranks, tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    pdhg.io.write(tmp_path / "stack.zarr", steps(48, 50, 70))
    tifffile.imwrite(tmp_path / "series.tif", steps(3, 9, 20, 24).numpy(), imagej=True, metadata={"axes": "TZYX"})
    (tmp_path / "photos").mkdir()
    for index in range(4):
        tifffile.imwrite(tmp_path / "photos" / f"{index}.tif", steps(40, 36).numpy())
    write_fastmri(tmp_path / "kspace.h5", slices=4)
    exchange(tmp_path)
    nikon(tmp_path / "part")
    monkeypatch.setenv("FOLDER", str(tmp_path))
    out, _ = torchrun(ranks, "tests.support.ranks", __name__, "check_the_commands")
    assert out.count("shared-slabs.zarr") == out.count("shared-folder/3.tif") == 1
    assert f"in {ranks} slabs" in out
    assert not list(tmp_path.rglob(".*part*")) + list(tmp_path.rglob(".torchpdhg*"))


@pytest.fixture
def long_stack(tmp_path):
    """It takes several seconds."""
    np.save(tmp_path / "in.npy", steps(24, 256, 256).numpy())
    return "denoise", tmp_path / "in.npy", tmp_path / "out.npy", "--weight", 1.5


def wait_for_a_part(folder, process, count=2):
    while len(list(folder.glob(".*.parts/*/page-*"))) < count:
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)


@pytest.mark.slow
def test_a_killed_rank_stops_two_machines_and_the_run_goes_on(long_stack, tmp_path):
    port = free_port()
    machines = [agent(1, "torchpdhg", *long_stack, nodes=2, node=node, port=port) for node in (0, 1)]
    wait_for_a_part(tmp_path, machines[1], 4)
    with open(f"/proc/{machines[1].pid}/task/{machines[1].pid}/children") as file:
        os.kill(int(file.read().split()[0]), signal.SIGKILL)
    first, second = (finished(own, 90) for own in machines)
    assert first[0] and second[0]
    (line,) = errors(first[2], second[2])
    assert "start the command again" in line
    assert not (tmp_path / "out.npy").exists()
    assert "part(s) from an earlier run" in torchrun(3, "torchpdhg", *long_stack)[0]
    assert run(*long_stack[:2], tmp_path / "alone.npy", *long_stack[3:]) == 0
    assert np.array_equal(np.load(tmp_path / "out.npy"), np.load(tmp_path / "alone.npy"))
    assert sorted(os.listdir(tmp_path)) == ["alone.npy", "in.npy", "out.npy"]


def run_until_rank_1_freezes():
    """It stops at its first part, once its heartbeat has begun, so the work cannot end first."""
    from torchpdhg.cli import as_module, torchrun
    from torchpdhg.workflow import parts

    def freeze(*_):
        (watch,) = (own for own in threading.enumerate() if isinstance(own, torchrun._Watch))
        while watch.store is None or not watch.store.add("1", 0):
            time.sleep(0.02)
        os.kill(os.getpid(), signal.SIGSTOP)

    if os.environ["RANK"] == "1":
        parts._save = freeze
    else:
        torchrun.SILENCE = 3
    as_module()


@pytest.mark.slow
def test_a_rank_that_freezes_is_given_up(long_stack, tmp_path):
    code = f"import {__name__} as tests; tests.run_until_rank_1_freezes()"
    place = {"WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    first, second = (start(["-c", code, *long_stack], RANK=rank, **place) for rank in (0, 1))
    try:
        status, _, err = finished(first, 240)
    finally:
        second.kill()
        second.communicate()
    assert status == 1
    assert ["rank 1 has not answered for 3 s" in line for line in errors(err)] == [True]
    assert not (tmp_path / "out.npy").exists()


@pytest.mark.slow
def test_bad_input_on_one_rank_gives_one_message(long_stack, tmp_path):
    stack = np.load(long_stack[1])
    stack[12, 5, 5] = np.nan
    np.save(long_stack[1], stack)
    for flags, cause in [((), "in.npy: holds NaN"), (("--volume",), "in.npy: holds NaN"), (("--tol", "x"), "--tol")]:
        status, _, err = finished(agent(2, "torchpdhg", *long_stack, *flags))
        assert status
        assert [cause in line for line in err.splitlines() if line.startswith("torchpdhg") and "error" in line] == [
            True
        ]
        assert not (tmp_path / "out.npy").exists()


@pytest.mark.slow
def test_a_killed_process_goes_on(long_stack, tmp_path, capsys):
    wait_for_a_part(tmp_path, process := start(["-m", "torchpdhg", *long_stack]))
    process.kill()
    process.communicate()
    assert run(*long_stack) == 0
    assert "part(s) from an earlier run" in capsys.readouterr().out
    assert sorted(os.listdir(tmp_path)) == ["in.npy", "out.npy"]
