"""The rules of other processors and systems. Where they do not hold by themselves, they are imitated."""

import contextlib
import io
import os
import pickle
import re
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import torch

import torchpdhg as pdhg
from tests.support.commands import failure, run
from tests.support.exchange import INTEGRALS
from tests.support.references import blocks, run_python
from tests.support.scans import write_fastmri
from torchpdhg.kernels import threads
from torchpdhg.operators import nufft
from torchpdhg.storage import reading, writing


def compile_for_arm():
    """Runs the kernels that are written in vector instructions, and translates their code for other processors."""
    from llvmlite import binding

    from torchpdhg.kernels.cpu.sweeps import build_backward_sweep, build_forward_sweep
    from torchpdhg.kernels.variant import Variant

    y, results = torch.rand(20, 37, requires_grad=True), []
    for backend in ("fused", "torch"):
        x = pdhg.denoise(y, 0.1, tol=0, max_iter=30, backend=backend).x
        results.append((x, *torch.autograd.grad(x.square().sum(), y)))
    torch.testing.assert_close(*results, atol=1e-3, rtol=0)
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    for sweep in (build_forward_sweep, build_backward_sweep):
        (code,) = sweep(Variant("iso", "l2", False, 2, 1, 1, 0, 0, False, False)).inspect_llvm().values()
        code = re.sub(r'(?m)^target .*$|"target-(cpu|features)"="[^"]*"', "", code)
        for triple in ("aarch64-unknown-linux-gnu", "arm64-apple-darwin"):
            machine = binding.Target.from_triple(triple).create_target_machine(opt=1)
            print(".4s" in machine.emit_assembly(binding.parse_assembly(code)))


@pytest.mark.slow
def test_kernels_run_on_a_generic_cpu_and_compile_to_arm_vectors(tmp_path):
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    code = "from tests.test_platforms import compile_for_arm; compile_for_arm()"
    assert run_python(code, env=environment).split() == ["True"] * 4


def test_plain_threads_give_the_same_answer(two_threads, monkeypatch):
    y = torch.rand(300, 300)
    expected = pdhg.denoise(y, 0.1).x
    monkeypatch.setattr(threads, "_find_openmp", lambda: None)
    assert torch.equal(pdhg.denoise(y, 0.1).x, expected)


def test_macos_does_without_finufft(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert not nufft.has_finufft()


@pytest.fixture
def locking(monkeypatch):
    """As on Windows, a file that is open or mapped can be neither replaced nor moved."""
    replace = os.replace

    def strict(source, target):
        held = Path("/proc/self/maps").read_text("utf-8")
        for link in Path("/proc/self/fd").iterdir():
            with contextlib.suppress(OSError):
                held += os.readlink(link) + "\n"
        if any(f"{Path(path).resolve()}\n" in held for path in (source, target)):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    if sys.platform == "linux":
        monkeypatch.setattr(os, "replace", strict)
    elif sys.platform != "win32":
        pytest.skip("open files cannot be listed here")


IMAGE = blocks(40, 40).float().numpy()
IN_PLACE = {
    "a.npy": (lambda path: np.save(path, IMAGE), ["denoise"]),
    "a.tif": (lambda path: tifffile.imwrite(path, IMAGE), ["denoise"]),
    "a.nii": (lambda path: nibabel.save(nibabel.Nifti1Image(IMAGE, np.eye(4)), path), ["denoise"]),
    "scan.h5": (lambda path: write_fastmri(path, slices=1), ["mri"]),
    "sinogram.npy": (lambda path: np.save(path, INTEGRALS[:, 0]), ["ct", "--angles", "0:180", "--fbp"]),
}


@pytest.mark.parametrize("name", IN_PLACE)
def test_an_input_is_closed_before_it_is_overwritten(name, locking, tmp_path):
    (write, command), path = IN_PLACE[name], tmp_path / name
    write(path)
    before = path.read_bytes()
    assert run(*command, path, path, "--overwrite") == 0
    assert path.read_bytes() != before
    assert list(tmp_path.iterdir()) == [path]


def test_an_output_that_is_open_elsewhere_is_named_and_kept(locking, tmp_path, capsys):
    source, target = tmp_path / "in.npy", tmp_path / "out.npy"
    np.save(source, IMAGE)
    target.write_bytes(b"old")
    with open(target, "rb"):
        assert "open in another program" in failure(capsys, "denoise", source, target)
    assert (target.read_bytes(), len(list(tmp_path.iterdir()))) == (b"old", 2)


@pytest.mark.parametrize("ignored", [False, True])
def test_outputs_that_differ_only_in_case(ignored, tmp_path, capsys, monkeypatch):
    (tmp_path / "scans").mkdir()
    for name in ("a.h5", "A.hdf5"):
        write_fastmri(tmp_path / "scans" / name, slices=1)
    assert writing.is_case_insensitive(tmp_path) == (tmp_path / "SCANS").exists()
    monkeypatch.setattr("torchpdhg.files.guard.is_case_insensitive", lambda _: ignored)
    assert run("mri", tmp_path / "scans", tmp_path / "out", "--format", "npy") == ignored
    assert ("would both be written" in capsys.readouterr().err) == ignored


def test_what_file_managers_leave_in_a_folder_is_passed_over(tmp_path):
    for name in ("a.png", "._a.png", ".DS_Store", "Thumbs.db", "desktop.ini"):
        (tmp_path / name).touch()
    assert reading.list_files(tmp_path) == [tmp_path / "a.png"]


def test_a_pipe_in_a_legacy_encoding_takes_any_name(tmp_path, monkeypatch):
    np.save(tmp_path / "in.npy", IMAGE)
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert run("denoise", tmp_path / "in.npy", tmp_path / "脳.npy") == 0
    assert b"\\u8133.npy" in pipe.buffer.getvalue()


def small_data(name, **options):
    from torchpdhg import training

    own = {"MRIData": {"width": 48, "rows": 16, "coils": 2}, "OperatorData": {"operator": lambda x: 2 * x}}
    return getattr(training, name)(**own.get(name, {}), batch_size=2, epoch_steps=2, **options)


@pytest.mark.parametrize("name", ["DenoiseData", "DeblurData", "MRIData", "CTData", "OperatorData"])
def test_examples_can_be_sent_to_a_spawned_worker(name):
    data = small_data(name)
    # A trainer in mid-run holds loaders' iterators, which cannot be pickled either.
    data.trainer = (step for step in ())
    examples = data.examples("val")
    torch.testing.assert_close(pickle.loads(pickle.dumps(examples))[0]["target"], examples[0]["target"])


def train_with_workers():
    import lightning

    from torchpdhg.training import Reconstruction

    torch.multiprocessing.set_start_method("spawn", force=True)
    weights = []
    for workers in (0, 1):
        lightning.seed_everything(0)
        task = Reconstruction(pdhg.nn.Reconstructor(pdhg.nn.UnrolledPDHG(iterations=2)))
        trainer = lightning.Trainer(max_epochs=2, devices=1, logger=False, enable_checkpointing=False)
        trainer.fit(task, small_data("OperatorData", workers=workers))
        weights.append(task.model.state_dict())
    torch.testing.assert_close(*weights)
    print(trainer.global_step)


@pytest.mark.slow
def test_spawned_workers_train_to_the_same_weights():
    assert run_python("from tests.test_platforms import train_with_workers as t; t()").split()[-1] == "4"
