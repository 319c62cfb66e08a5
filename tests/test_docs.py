"""The examples in the README, the docs, the docstrings and the notebooks."""

import doctest
import importlib
import pkgutil
import re
import shlex
import textwrap

import numpy as np
import pytest
import torch
import torchpdhg.training
from PIL import Image

import torchpdhg as pdhg
from examples import demo
from tests.helpers import ROOT, blocks
from tests.scans import write_fastmri
from tests.test_ct_files import INTEGRALS, exchange
from tests.test_off_grid_files import KSPACE, POINTS
from torchpdhg import cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    module.name for module in pkgutil.walk_packages(pdhg.__path__, "torchpdhg.") if "__main__" not in module.name
]


def code_blocks(page, language):
    return [textwrap.dedent(block) for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


def test_docstrings():
    modules = [importlib.import_module(name) for name in MODULES if ".kernels" not in name]
    results = [doctest.testmod(module, extraglobs={"torch": torch}) for module in modules]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 25


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in code_blocks(page, "python"):
        exec(block, names)
    assert "pdhg" in names


def test_shell_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("photos", "scans"):
        (tmp_path / folder).mkdir()
    picture = Image.fromarray((255 * blocks(72, 72).clamp(0, 1)).byte().numpy())
    for name in ("noisy.png", "blurred.png", "damaged.png", "stack.tif", "photos/a.png", "photos/b.png"):
        picture.save(name)
    Image.fromarray(np.random.default_rng(0).random((72, 72)) > 0.2).save("known.png")
    np.save("spokes.npy", KSPACE)
    np.save("points.npy", POINTS)
    exchange(tmp_path).rename("tomo.h5")
    np.save("sinogram.npy", INTEGRALS[:, 0])
    for name in ("scan.h5", "scans/a.h5"):
        write_fastmri(name, slices=1)
    lines = [
        line for page in PAGES for block in code_blocks(page, "sh") for line in block.replace("\\\n", "").splitlines()
    ]
    commands = [shlex.split(line, comments=True) for line in dict.fromkeys(lines) if line.startswith("torchpdhg")]
    assert len(commands) > 10
    for program, *words in commands:
        if program == "torchpdhg":
            assert cli.main(words) == 0, words
        else:
            # Training runs in its own tests; here every flag and config must at least be accepted.
            words = [word for word in words if not word.startswith("--ckpt_path")]
            with pytest.raises(SystemExit, match="0"):
                cli.train([*words, "--print_config"])


def test_links_lead_somewhere():
    links = [(page, target) for page in PAGES for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert len(links) > 10
    assert [target for page, target in links if not (page.parent / target).exists()] == []


def test_the_reference_names_every_export():
    reference = (ROOT / "docs" / "api.md").read_text()
    modules = (pdhg, pdhg.operators, pdhg.functions, pdhg.solvers, pdhg.nn, pdhg.mri, pdhg.ct, torchpdhg.training)
    assert [name for module in modules for name in module.__all__ if not re.search(rf"[`.]{name}\b", reference)] == []


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    demo.main(["--output", str(tmp_path), "--trainer.enable_progress_bar=false"])
    noisy, tv, learned = map(float, re.findall(r": (\S+) dB", capsys.readouterr().out))
    assert noisy < tv < learned
    assert Image.open(tmp_path / "comparison.png").width > 1000


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert not any("ConvergenceWarning" in output.get("text", "") for output in outputs)
