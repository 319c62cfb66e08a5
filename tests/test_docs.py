"""The examples in the README, the docs, the docstrings and the notebooks."""

import doctest
import importlib
import inspect
import os
import pkgutil
import re
import shlex
import shutil

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchpdhg as pdhg
import torchpdhg.training
from docs import pictures
from docs.pictures import code_blocks
from examples import demo
from tests.support.exchange import INTEGRALS, exchange
from tests.support.nikon import nikon
from tests.support.ranks import torchrun
from tests.support.references import ROOT, blocks
from tests.support.scans import write_fastmri
from tests.support.spokes import KSPACE, POINTS
from tests.support.stacks import KERNEL, counts
from torchpdhg import cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    module.name for module in pkgutil.walk_packages(pdhg.__path__, "torchpdhg.") if "__main__" not in module.name
]


def test_docstrings():
    modules = [importlib.import_module(name) for name in MODULES if ".kernels" not in name]
    results = [doctest.testmod(module, extraglobs={"torch": torch}) for module in modules]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 25


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.stem in ("README", "api", "methods") else pytest.mark.slow)
        for page in PAGES
        if code_blocks(page, "python")
    ],
)
def test_python_examples(page, tmp_path):
    names = pictures.run_page(page)
    assert "pdhg" in names
    if page.stem in pictures.PANELS:
        pictures.draw_page(page.stem, names, tmp_path)
        assert f"](pictures/{page.stem}.png)" in page.read_text("utf-8")


@pytest.mark.oldest
def test_shell_examples(tmp_path, monkeypatch):
    (inputs := tmp_path / "inputs").mkdir()
    monkeypatch.chdir(inputs)
    for folder in ("photos", "scans"):
        (inputs / folder).mkdir()
    picture = Image.fromarray((255 * blocks(72, 72).clamp(0, 1)).byte().numpy())
    for name in ("noisy.png", "blurred.png", "damaged.png", "stack.tif", "photos/a.png", "photos/b.png"):
        picture.save(name)
    Image.fromarray(np.random.default_rng(0).random((72, 72)) > 0.2).save("known.png")
    np.save("spokes.npy", KSPACE)
    np.save("points.npy", POINTS)
    exchange(inputs).rename("tomo.h5")
    np.save("sinogram.npy", INTEGRALS[:, 0])
    for name in ("scan.h5", "scans/a.h5"):
        write_fastmri(name, slices=1)
    nikon(inputs / "part")
    (inputs / "views").mkdir()
    for path in sorted((inputs / "part").glob("part_0*.tif"))[:72]:
        (inputs / "views" / path.name).write_bytes(path.read_bytes())
    tifffile.imwrite("counts.tif", counts()[8:16, :16, :16].numpy())
    tifffile.imwrite("psf.tif", KERNEL.numpy())
    commands = [
        (page, *shlex.split(line, comments=True))
        for page in PAGES
        for block in code_blocks(page, "sh")
        for line in block.replace("\\\n", "").splitlines()
        if line.startswith("torchpdhg")
    ]
    assert len(commands) > 10
    for page, program, *words in commands:
        # A page's commands run one after another, so each needs an output of its own.
        if not (folder := tmp_path / page.stem).exists():
            shutil.copytree(inputs, folder)
        monkeypatch.chdir(folder)
        if program == "torchpdhg":
            assert cli.main(words) == 0, words
        else:
            # Training runs in its own tests; here every flag and config must at least be accepted.
            words = [word for word in words if not word.startswith("--ckpt_path")]
            with pytest.raises(SystemExit, match="0"):
                cli.train([*words, "--print_config"])


@pytest.mark.slow
def test_the_script_for_torchrun(tmp_path, monkeypatch):
    # torch can abort a finished rank while Python shuts down.
    lines = [*code_blocks(ROOT / "docs" / "distributed.md", "py"), "import os, sys; sys.stdout.flush(); os._exit(0)"]
    (tmp_path / "volume.py").write_text("\n".join(lines), "utf-8")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    assert torchrun(2, "volume")[0].count("True") == 2


def test_links_lead_somewhere():
    links = [
        (page, target) for page in PAGES for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    ]
    assert len(links) > 10
    assert [target for page, target in links if not (page.parent / target).exists()] == []


def test_the_reference_names_every_export():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = (pdhg, pdhg.operators, pdhg.functions, pdhg.solvers, pdhg.nn, pdhg.mri, pdhg.ct, torchpdhg.training)
    modules += (pdhg.io, pdhg.pipelines)
    assert [name for module in modules for name in module.__all__ if not re.search(rf"[`.]{name}\b", reference)] == []


def test_each_method_gives_its_problem_iteration_condition_and_paper():
    for name in set(pdhg.solvers.__all__) - {"Method", "Problem", "State"}:
        text = inspect.getdoc(getattr(pdhg.solvers, name))
        assert re.search(r"(?s)\d{4}\).*It minimises.*\n\n    \S.* [=≈] .*It\sconverges\sif", text), name


def test_every_cited_paper_is_in_the_references():
    entries = re.findall(r"(?m)^- (.*?\d{4})\.", (ROOT / "docs" / "references.md").read_text("utf-8"))
    texts = [path.read_text("utf-8") for folder in ("torchpdhg", "training") for path in (ROOT / folder).rglob("*.py")]
    cited = {pair for text in texts for pair in re.findall(r"([A-ZÖ]\w+)(?: et al\.)?\s((?:19|20)\d\d)[),]", text)}
    assert len(cited) > 30
    assert [(name, year) for name, year in cited if not any(name in e and year in e for e in entries)] == []


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    demo.main(["--output", str(tmp_path), "--trainer.enable_progress_bar=false"])
    noisy, tv, learned, blurred, sharp, *priors = map(float, re.findall(r": (\S+) dB", capsys.readouterr().out))
    assert noisy < tv < learned
    assert blurred < sharp < min(priors) - 0.7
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
