"""Models with a real output, a U-Net in a config, and the networks and operators of deepinv."""

import lightning
import pytest
import torch
import yaml
from torch.testing import assert_close

import torchpdhg as pdhg
from docs.pictures import code_blocks
from tests.support.references import ROOT
from tests.support.training import QUIET, arguments
from torchpdhg.cli import train
from torchpdhg.operators import Convolution, Downsample, Foreign, Radon, Sense, Stack
from torchpdhg.training import MRIData, Reconstruction
from torchpdhg.training.data import collate
from torchpdhg.training.module import LOSSES


class Gain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))

    def forward(self, kspace, mask, maps):
        return self.gain * pdhg.mri.root_sum_of_squares(kspace).reshape(len(kspace), 1, *kspace.shape[2:])


def draw_batch(**options):
    return collate([MRIData(width=32, rows=16, coils=2, **options).examples("train")[0]])


@pytest.mark.parametrize("loss", [*LOSSES, torch.nn.functional.mse_loss])
def test_a_real_output_is_compared_with_the_magnitude(loss):
    """With every sample measured, the root sum of squares is the target itself, so a gain of 1 is best."""
    task, batch, losses = Reconstruction(Gain(), loss=loss), draw_batch(accelerations=(1,)), []
    for gain in (0.98, 1.0, 1.02):
        task.model.gain.data.fill_(gain)
        losses.append(task._supervise(batch).item())
    assert losses[1] < min(losses[0], losses[2])
    plain = task._as_examples([*batch["inputs"], batch["target"]])[0]
    assert_close(task._supervise(plain), task._supervise(plain | {"target": -1j * plain["target"]}))


def test_a_magnitude_cannot_train_on_held_out_samples():
    batch = draw_batch()
    batch |= {"target": batch["inputs"][0], "held_out": batch["inputs"][1]}
    with pytest.raises(ValueError, match="no phase"):
        Reconstruction(Gain())._supervise(batch)


def test_a_config_names_a_unet_as_a_backbone(tmp_path):
    settings = yaml.safe_load((ROOT / "configs" / "mri-quick.yaml").read_text("utf-8"))
    unet = {"class_path": "torchpdhg.nn.UNet", "init_args": {"width": 2, "levels": 1}}
    settings["model"]["model"]["init_args"]["network"]["init_args"]["primal"] = unet
    settings["data"]["init_args"] |= {"width": 32, "epoch_steps": 2, "val_every": 10}
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(settings))
    assert train(arguments("fit", tmp_path / "own.yaml", tmp_path / "run", "--trainer.max_steps=2")) == 0
    primal = pdhg.load(tmp_path / "run" / "model.pt").network.primal
    assert [(each.inputs, each.outputs, each.width) for each in primal] == [(6, 4, 2)] * 3
    assert primal[-1].last.weight.any()


@pytest.mark.slow
def test_a_stack_of_operators_takes_a_tuple_of_measurements():
    A, x = Stack(Downsample(2), Convolution(torch.ones(3, 3) / 9)), torch.rand(2, 1, 8, 8).double()
    terms = (*map(pdhg.functions.SquaredL2, A(x)), pdhg.functions.L21(0.02, (1, 2)))
    expected = pdhg.solve(None, terms, (*A.operators, pdhg.operators.Gradient()), x, tol=1e-7).x
    assert_close(pdhg.reconstruct(A, A(x), 0.02, tol=1e-7).x, expected, atol=5e-3, rtol=0)
    with pytest.raises(ValueError, match="tuple of their measurements"):
        pdhg.reconstruct(A, x, 0.02)


@pytest.mark.slow
def test_deepinvs_stacked_physics_is_an_operator():
    physics = pytest.importorskip("deepinv").physics
    blur = physics.Blur(torch.ones(1, 1, 3, 3) / 9, padding="valid")
    stacked, x = physics.stack(physics.Inpainting((1, 12, 12), mask=0.5), blur), torch.rand(2, 1, 12, 12)
    ours = Stack(*map(Foreign, stacked.physics_list))
    assert pdhg.operators.check_adjoint(Foreign(stacked), x) < 1e-4
    # The data hardly see the corners, so the least objective is what is well defined.
    results = (pdhg.reconstruct(*pair, 0.02, tol=1e-5).objective for pair in [(stacked, stacked.A(x)), (ours, ours(x))])
    assert_close(*results, atol=0, rtol=1e-4)
    assert pdhg.nn.Reconstructor(pdhg.nn.UnrolledPDHG(iterations=2))(stacked.A(x), stacked).shape == x.shape


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["varnet", "e2e-varnet"])
def test_deepinvs_varnet_trains_on_our_operator(mode):
    """With a denoiser that gives zeros, its image mode takes gradient steps, and its other mode stays at Aᴴy."""
    models = pytest.importorskip("deepinv").models
    task = Reconstruction(models.VarNet(pdhg.nn.CNN(2, 2, 4), num_cascades=1, mode=mode))
    mask, maps = pdhg.mri.sampling_mask((9, 13), 2, centre=2), pdhg.mri.simulate_coils((9, 13), 3)
    y = (A := Sense(maps, mask))(torch.randn(2, 1, 9, 13, dtype=torch.complex64))
    assert_close(task(y, mask, maps), A.H(y) + (mode == "varnet") * A.H(y - A(A.H(y))))
    trainer = lightning.Trainer(max_steps=2, logger=False, enable_checkpointing=False, **QUIET)
    trainer.fit(task, MRIData(width=32, coils=2, batch_size=2, epoch_steps=2, val_every=10))
    assert task.model.backbone_net[0].denoiser.layers[-1].weight.any()
    A = Radon(torch.linspace(0, 3, 6), 8)
    sinogram = A(torch.rand(1, 1, 8, 8))
    assert_close(Reconstruction(models.ArtifactRemoval(Unchanged()))(sinogram, A), A.H(sinogram))


class Unchanged(torch.nn.Module):
    def forward(self, x, *_, **__):
        return x


@pytest.mark.slow
def test_the_manuals_example_for_deepinv(tmp_path, monkeypatch):
    pytest.importorskip("deepinv")
    monkeypatch.chdir(tmp_path)
    exec(code_blocks(ROOT / "docs" / "migrating.md", "py")[0], names := {})
    assert names["x"].isfinite().all()
