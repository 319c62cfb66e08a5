"""The package as a stranger installs it."""

import graphlib
import json
import os
import re
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchpdhg as pdhg
from docs.pictures import code_blocks
from tests.support.references import ROOT, blocks, run_python
from tests.support.scans import relative_error, write_fastmri
from torchpdhg.cli.parser import build_parser
from torchpdhg.problems.regularizers import REGULARIZERS


def test_training_has_no_circle_of_imports():
    """import-linter holds this for the rest, but cannot follow a folder that is installed under another name."""
    sources = {path.stem: path.read_text("utf-8") for path in (ROOT / "training").glob("*.py")}
    imports = {name: re.findall(r"from torchpdhg\.training\.(\w+)", text) for name, text in sources.items()}
    assert "data" in imports["module"]
    assert not any("torchpdhg.cli" in text for text in sources.values())
    graphlib.TopologicalSorter(imports).prepare()


def test_only_the_commands_name_flags():
    sources = [path for name in ("files", "imaging", "mri", "ct") for path in (ROOT / "torchpdhg" / name).rglob("*.py")]
    assert len(sources) > 20
    flag = r"--[a-z]|import argparse|from argparse"
    assert [path.name for path in sources if re.search(flag, path.read_text("utf-8"))] == []


@pytest.mark.oldest
def test_importing_loads_nothing_heavy():
    code = """
import sys, torch
before = set(sys.modules)
import torchpdhg
added = {name.split(".")[0] for name in set(sys.modules) - before} - set(sys.stdlib_module_names)
print(*added, "torch._dynamo" in sys.modules)
"""
    *packages, compiler = run_python(code).split()
    assert (set(packages) <= {"torchpdhg", "torch", "lazy_loader"}, compiler) == (True, "False")


@pytest.mark.parametrize(("words", "status"), [(["--help"], 0), (["ct", "--help"], 0), (["mri", "--sets", "0"], 2)])
@pytest.mark.parametrize("command", [["-m", "torchpdhg"], [Path(sysconfig.get_path("scripts"), "torchpdhg")]])
def test_help_and_wrong_flags_need_no_torch(command, words, status):
    if command[0] != "-m" and not command[0].exists():
        pytest.skip("the command is not a Python script here")
    result = subprocess.run([sys.executable, "-X", "importtime", *command, *words], capture_output=True, text=True)
    imported = set(re.findall(r"\| +(\S+)$", result.stderr, re.MULTILINE))
    assert (result.returncode, "torchpdhg.workflow.options" in imported, imported & {"torch", "numpy"}) == (
        status,
        True,
        set(),
    )


def test_a_script_that_imports_the_package_first_has_its_operators():
    assert run_python("import torchpdhg, torch; print(torch.ops.torchpdhg.project_rays)").endswith("rays\n")


def test_the_command_offers_every_regularizer():
    for word in REGULARIZERS:
        assert build_parser().parse_args(["denoise", "in", "out", "--regularizer", word]).regularizer == word


@pytest.mark.parametrize(
    ("missing", "call", "extra"),
    [("lightning", "train(['fit'])", "train"), ("h5py", "main(['mri', 'scan.h5', 'x.png'])", "mri")],
)
def test_a_missing_extra_is_named_with_its_install_command(missing, call, extra, tmp_path):
    write_fastmri(tmp_path / "scan.h5")
    code = f"import sys; sys.modules['{missing}'] = None; sys.stderr = sys.stdout\n"
    code += f"from torchpdhg.cli import main, train; print({call})"
    message, status = run_python(code, cwd=tmp_path).splitlines()
    assert (missing in message, f"pip install '.[{extra}]'" in message, status) == (True, True, "1")


def test_kernels_run_where_no_cache_can_be_written(monkeypatch):
    from numba.core import caching

    from torchpdhg.kernels.cpu import sweeps

    def read_only(_):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", read_only)
    monkeypatch.setattr("torchpdhg.kernels.cpu.launch.build_forward_sweep", sweeps.build_forward_sweep.__wrapped__)
    y = torch.rand(6, 6)
    fused, plain = (pdhg.denoise(y, 0.1, tol=0, max_iter=5, backend=backend).x for backend in ("fused", "torch"))
    torch.testing.assert_close(fused, plain)


def call(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run([str(word) for word in command], cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("route", [pytest.param("wheel", marks=pytest.mark.oldest), "git"])
def test_installed_outside_the_checkout(route, tmp_path):
    source, environment, work = (tmp_path / name for name in ("source", "environment", "work"))
    call("git", "clone", ROOT, source, cwd=tmp_path)
    requirement = f"git+{source.as_uri()}"
    if route == "wheel":
        call(sys.executable, "-m", "build", "--outdir", tmp_path, source, cwd=tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
        names = zipfile.ZipFile(requirement).namelist()
        assert {name.split("/")[0] for name in names} == {
            "torchpdhg",
            f"torchpdhg-{pdhg.__version__}.dist-info",
        }
        assert all(any(name.endswith(ending) for name in names) for ending in ("py.typed", "LICENSE", "mri-lpd.md"))
    venv.create(environment, with_pip=True)
    scripts = environment / ("Scripts" if sys.platform == "win32" else "bin")
    python = scripts / "python"
    call(python, "-m", "pip", "install", "--no-deps", requirement, cwd=tmp_path)
    # Its own copy is older than the one that is borrowed next, and would hide it.
    call(python, "-m", "pip", "uninstall", "--yes", "setuptools", cwd=tmp_path)
    # The dependencies are borrowed, sparing gigabytes. Their folder's own .pth files, and so the checkout, are not.
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": environment}))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"), "utf-8")
    wanted = requirement if route == "git" else f"{requirement}[train,mri]"
    plan = json.loads(
        call(python, "-m", "pip", "install", "--dry-run", "--quiet", "--report", "-", wanted, cwd=tmp_path)
    )
    assert {item["metadata"]["name"] for item in plan["install"]} <= {"torchpdhg"}
    source.rename(tmp_path / "moved")

    work.mkdir()
    assert call(python, "-c", "import torchpdhg; print(torchpdhg.__file__)", cwd=work).startswith(str(packages))
    if route == "git":
        assert "Denoiser" in call(python, "-c", "import torchpdhg; print(torchpdhg.load('denoise-lpd'))", cwd=work)
        return
    (work / "readme.py").write_text("".join(code_blocks(ROOT / "README.md", "python")), "utf-8")
    truth, command = write_fastmri(work / "scan.h5"), scripts / "torchpdhg"
    call(python, "readme.py", cwd=work)
    Image.fromarray((255 * blocks(48, 48).clamp(0, 1)).byte().numpy()).save(work / "in.png")
    for flags in ([], ["--model", "denoise-lpd"]):
        call(command, "denoise", "in.png", "out.png", "--overwrite", *flags, cwd=work)
        assert np.abs(np.asarray(Image.open(work / "out.png")) / 255 - blocks(48, 48, 0).numpy()).mean() < 0.03
    call(command, "mri", "scan.h5", "scan.npy", cwd=work)
    assert relative_error(np.load(work / "scan.npy"), truth) < 0.05
    call(
        f"{command}-train",
        "fit",
        "--config",
        "denoise-quick",
        "--trainer.max_steps=3",
        "--data.epoch_steps=3",
        cwd=work,
    )
    assert isinstance(pdhg.load(work / "runs" / "denoise-quick" / "model.pt"), pdhg.nn.Denoiser)
