"""ONNX export, against onnxruntime, at sizes other than those that were traced."""

import sys

import numpy as np
import pytest
import torch

import torchpdhg as pdhg
from tests.support.commands import failure, run
from tests.support.networks import denoisers
from tests.support.references import ROOT
from tests.support.scans import coil_images, phantom, to_kspace


def session(name, folder):
    onnxruntime = pytest.importorskip("onnxruntime")
    assert run("export", name, folder / "model.onnx") == 0
    written = (folder / "model.onnx").read_bytes()
    assert not any(str(part).encode() in written for part in (ROOT, sys.prefix, folder, '.py"'))
    return onnxruntime.InferenceSession(folder / "model.onnx")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["denoise-pdhg", "denoise-lpd", "denoise-colour"])
def test_denoisers(name, tmp_path):
    runtime, model = session(name, tmp_path), pdhg.load(name)
    for batch, *size in [(1, 32, 48), (3, 21, 30), (2, 25, 25)]:
        y, sigma = 255 * torch.rand(batch, 3 if "colour" in name else 1, *size), 30 + 9 * torch.rand(batch)
        (x,) = runtime.run(["x"], {"y": y.numpy(), "sigma": sigma.numpy()})
        np.testing.assert_allclose(x, model(y, sigma).detach(), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [[(30,), (17,)], [(6, 8, 10), (5, 9, 7)]])
def test_denoisers_of_signals_and_volumes(sizes, tmp_path):
    model = denoisers(len(sizes[0]))[1]
    pdhg.save(model, tmp_path / "model.pt")
    runtime = session(tmp_path / "model.pt", tmp_path)
    for batch, size in enumerate(sizes, 1):
        y, sigma = torch.rand(batch, 1, *size), torch.full((batch,), 0.1)
        (x,) = runtime.run(["x"], {"y": y.numpy(), "sigma": sigma.numpy()})
        np.testing.assert_allclose(x, model(y, sigma).detach(), atol=1e-4)


@pytest.mark.slow
def test_mri(tmp_path):
    runtime, model = session("mri-lpd", tmp_path), pdhg.load("mri-lpd")
    for coils, size, kind, scale in [(4, (48, 64), "equispaced", 1e-6), (1, (41, 45), "poisson", 1e4)]:
        mask = pdhg.mri.sampling_mask(size, 3, kind, centre=12).expand(1, 1, *size)
        kspace = torch.from_numpy(to_kspace(coil_images(phantom(*size), coils)))[None]
        kspace = scale * (kspace + 0.01 * torch.randn_like(kspace)) * mask
        maps = pdhg.estimate_maps(kspace)
        pairs = {"kspace": torch.view_as_real(kspace), "mask": mask, "maps": torch.view_as_real(maps)}
        (x,) = runtime.run(["x"], {name: value.numpy() for name, value in pairs.items()})
        np.testing.assert_allclose(x, torch.view_as_real(model(kspace, mask, maps).detach()), atol=1e-3 * scale)


def test_what_cannot_be_exported_is_named(tmp_path, capsys):
    pdhg.save(pdhg.nn.TVLayer(), tmp_path / "layer.pt")
    assert "not a TVLayer" in failure(capsys, "export", tmp_path / "layer.pt", tmp_path / "layer.onnx")
    assert "end the name in .onnx" in failure(capsys, "export", "mri-lpd", tmp_path / "layer.pt")


@pytest.mark.oldest
def test_an_old_torch_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(torch, "__version__", torch.torch_version.TorchVersion("2.6.0+cu124"))
    assert "or later, but this is 2.6.0" in failure(capsys, "export", "denoise-lpd", tmp_path / "model.onnx")
