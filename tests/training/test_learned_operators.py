"""A data module's operator trains with the model, and is saved, loaded and resumed with it."""

import signal
import subprocess
import sys

import lightning
import pytest
import torch
import yaml
from torch.nn import Parameter
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support import ranks
from tests.support.references import ROOT
from tests.support.scans import write_fastmri
from tests.support.training import NETWORK, QUIET, settings, words
from torchpdhg import nn
from torchpdhg.cli import train
from torchpdhg.mri import radial_trajectory, simulate_coils
from torchpdhg.operators import NUFFT, Coils, Convolution, Downsample, Mask, Radon, Sense, Stack
from torchpdhg.training import CTData, MRIData, OperatorData, Reconstruction
from torchpdhg.training.data import collate

SMALL = {"batch_size": 2, "epoch_steps": 2}
SCANS = {"coils": 2, "rows": 8, "val_every": 10, **SMALL}


def Trainer(**options):
    return lightning.Trainer(**{"max_steps": 2, "logger": False, "enable_checkpointing": False, **QUIET, **options})


def blur():
    return Convolution(Parameter(torch.tensor([[0.1, 0.2], [0.3, 0.4]])))


def reconstructor(kind=nn.Reconstructor):
    return kind(nn.UnrolledPDHG(iterations=2))


@pytest.fixture
def files(config):
    return {"patch_size": 16, "train_dir": str(config.with_name("pictures")), **SMALL}


def spokes():
    return NUFFT(Parameter(0.9 * radial_trajectory((16, 16), 5, 16)), (16, 16))


DATA = {
    "kernel": lambda files: OperatorData(blur(), **files),
    "points": lambda files: OperatorData(spokes() @ Coils(simulate_coils((16, 16), 2)), complex_valued=True, **files),
    "weights": lambda files: OperatorData(Mask(torch.rand(16, 16)), learn=["mask"], **files),
    "angles": lambda files: CTData(5, 16, learn=["angles"], **SMALL),
    "ssdu": lambda files: OperatorData(blur(), 16, noisy=True, **SMALL),
    "curves": lambda files: OperatorData(
        nn.LearnedTrajectory((16, 16), 3, speed=0.9, curvature=0.2), complex_valued=True, **files
    ),
    "scan weights": lambda files: MRIData(mask=Parameter(0.2 + 0.7 * torch.rand(1, 24)), **SCANS),
    "scan points": lambda files: MRIData(trajectory=spokes(), **SCANS),
}


@pytest.mark.parametrize("name", DATA)
def test_the_gradient_of_the_whole_loss_is_that_of_finite_differences(name, files, monkeypatch):
    # The density's rough NUFFT has a slope of its own, which is 0.5% from that of the exact transform.
    monkeypatch.setattr("torchpdhg.mri.sampling.DENSITY_TOLERANCE", 1e-9)
    data = DATA[name](files)
    task = Reconstruction(reconstructor(nn.MRIReconstructor if "scan" in name else nn.Reconstructor)).double()
    (parameter,) = data.get_operator().double().parameters()
    batch = collate([data.examples("train")[index] for index in range(2)])
    batch["target"] = batch["target"].to(torch.promote_types(batch["target"].dtype, torch.float64))
    batch["inputs"] = [part.cdouble() if part.is_complex() else part for part in batch["inputs"]]
    start, direction = parameter.detach() + 0.01 * torch.randn_like(parameter), torch.randn_like(parameter)

    def compute_loss(step):
        parameter.data = start + step * direction
        return task._supervise(data.on_after_batch_transfer(batch, 0)).mean()

    (gradient,) = torch.autograd.grad(compute_loss(0), parameter)
    assert_close((gradient * direction).sum(), (compute_loss(1e-6) - compute_loss(-1e-6)) / 2e-6, rtol=1e-3, atol=0)


def test_the_operator_trains_and_comes_back_from_both_files(files, tmp_path):
    A, y = blur(), torch.rand(1, 1, 16, 16)
    task, trainer = Reconstruction(reconstructor(), operator_learning_rate=0.1), Trainer()
    trainer.fit(task, OperatorData(A, **files))
    assert (A.kernel - blur().kernel).abs().max() > 0.05 > task.model.network.log_tau.abs().max() > 0
    trainer.save_checkpoint(tmp_path / "run.ckpt")
    pdhg.save(task.model, tmp_path / "model.pt")
    models = [pdhg.load(tmp_path / "run.ckpt"), pdhg.load(tmp_path / "model.pt", into=reconstructor())]
    for model in [*models, Reconstruction.load_from_checkpoint(tmp_path / "run.ckpt").model]:
        assert_close((model.learned_operator(y), model(y)), (A(y), task.model(y, A)))
    score = trainer.test(task, OperatorData(A, **files), verbose=False)
    assert Trainer().test(Reconstruction(tmp_path / "model.pt"), OperatorData(blur(), **files), verbose=False) == score
    with pytest.raises(ValueError, match=r"has no kernel of shape \(3, 3\)"):
        Trainer().fit(task, OperatorData(Convolution(Parameter(torch.ones(3, 3))), **files))
    fixed = OperatorData(Convolution(torch.ones(3, 3)), **files)
    with pytest.raises(ValueError, match="operator has no parameters"):
        Trainer().fit(Reconstruction(reconstructor(), operator_learning_rate=0.1), fixed)
    Trainer().fit(Reconstruction(task.model), fixed)
    with pytest.raises(TypeError, match="has no learned operator"):
        task.model(y)


def test_an_operator_of_ones_own_gives_its_weights_back(files, tmp_path):
    A, again = (torch.nn.Sequential(torch.nn.Conv2d(1, 1, 3, bias=False)) for _ in range(2))
    task, before = Reconstruction(reconstructor()), A[0].weight.detach().clone()
    Trainer().fit(task, OperatorData(A, **files))
    pdhg.save(task.model, tmp_path / "model.pt")
    model = pdhg.load(tmp_path / "model.pt")
    again.load_state_dict(model.learned_operator.state_dict())
    assert torch.equal(again[0].weight, A[0].weight)
    assert not torch.equal(before, A[0].weight)
    with pytest.raises(ValueError, match="only its weights were loaded"):
        model.learned_operator(torch.ones(1, 1, 16, 16))
    with pytest.raises(TypeError, match="a module of your own"):
        model(torch.ones(1, 1, 14, 14))


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: Radon(torch.arange(6) * 0.5, 16), "centre"),
        (lambda: Mask(torch.arange(16) % 2), "mask"),
        (lambda: Stack(Convolution(torch.ones(3, 3) / 9), 0.5 * Downsample(2)), None),
    ],
)
def test_a_number_a_hard_mask_and_a_stack_train(build, name, files, tmp_path):
    A, task, x = build(), Reconstruction(reconstructor()), torch.rand(1, 1, 16, 16)
    name = name or next(iter(dict(A.named_buffers())))
    data = OperatorData(A, learn=[name], **files)
    before = A.get_parameter(name).detach().clone()
    Trainer().fit(task, data)
    assert not torch.equal(A.get_parameter(name), before)
    pdhg.save(task.model, tmp_path / "model.pt")
    model = pdhg.load(tmp_path / "model.pt")
    assert_close(model(model.learned_operator(x)), task.model(A(x), A))


def test_the_norm_of_a_frozen_operator_is_not_kept(files):
    data, x = OperatorData(A := blur().requires_grad_(False), **files), torch.ones(1, 1, 16, 16)
    A.kernel.data *= 3
    assert float(data.operator.norm(x)) == pytest.approx(3, rel=1e-2)


def test_a_parameter_of_the_model_may_serve_in_a_function(files):
    model = reconstructor()
    model.shade = Parameter(torch.ones(16))
    Trainer().fit(Reconstruction(model), OperatorData(lambda x: model.shade * x, **files))
    assert (model.shade != 1).all()


def test_a_tensor_that_would_not_train_is_refused(files):
    weights = Parameter(torch.rand(16, 16))
    for A in (Mask(weights.sigmoid()), lambda x: weights * x, Mask(torch.rand(16, 16, requires_grad=True))):
        with pytest.raises(ValueError, match="is not one of its parameters"):
            Trainer().fit(Reconstruction(reconstructor()), OperatorData(A, **files))
    with pytest.raises(ValueError, match=r"can learn is \['kernel'\]"):
        OperatorData(blur(), learn=["psf"], **files)

    class IgnoresTheMask(torch.nn.Linear):
        def forward(self, kspace, mask, maps):
            return self.bias * Sense(maps).H(kspace)

    with pytest.raises(ValueError, match="the IgnoresTheMask does not use them"):
        Trainer().fit(Reconstruction(IgnoresTheMask(1, 1)), MRIData(mask=nn.LearnedMask((1, 24)), **SCANS))


def test_a_blank_image_gives_a_finite_gradient(files):
    data = OperatorData(A := blur(), **files)
    batch = collate([data.examples("train")[0]])
    data.on_after_batch_transfer(batch | {"target": 0 * batch["target"]}, 0)["inputs"][0].sum().backward()
    assert not A.kernel.grad.any()


def test_a_projector_is_filtered_in_training_as_it_is_later(files):
    A, model = Radon(torch.arange(5.0), 16), reconstructor()
    y = A(torch.rand(1, 1, 16, 16))
    assert_close(model(y, OperatorData(A, **files).operator), model(y, A))


@pytest.mark.parametrize("shape", [(1, 25), (25, 1), (20, 27)])
def test_scans_take_the_size_of_their_mask_and_keep_it_for_testing(shape, tmp_path):
    mask, task = nn.LearnedMask(shape, 3, centre=2), Reconstruction(reconstructor(nn.MRIReconstructor))
    before, trainer = mask.logits.detach().clone(), Trainer()
    trainer.fit(task, MRIData(mask=mask, **SCANS))
    assert not torch.equal(mask.logits, before)
    pdhg.save(task.model, tmp_path / "model.pt")
    score = trainer.callback_metrics["val_psnr"].item()
    assert (
        Trainer().test(Reconstruction(tmp_path / "model.pt"), MRIData(**SCANS), verbose=False)[0]["test_psnr"] == score
    )


def test_a_raw_scan_must_have_the_size_of_the_mask(tmp_path):
    write_fastmri(tmp_path / "scan.h5", width=48)
    with pytest.raises(ValueError, match=r"but the sampling is for \(1, 20\)"):
        MRIData(mask=nn.LearnedMask((1, 20)), val_dir=str(tmp_path)).examples("val")[0]


@pytest.fixture
def learning(config, tmp_path):
    """A config whose operator has a random mask and a kernel."""
    own = settings(config.with_name("pictures"))
    own["model"] = {"operator_learning_rate": 0.3, "model": own["model"]["model"]}
    own["model"]["model"] = {"class_path": "torchpdhg.nn.Reconstructor", "init_args": {"network": NETWORK}}
    mask = {"class_path": "torchpdhg.nn.LearnedMask", "init_args": {"shape": [16, 16], "acceleration": 2}}
    kernel = {"class_path": "torchpdhg.operators.Convolution", "init_args": {"kernel": [[0.5, 0.3], [0.1, 0.1]]}}
    product = {"class_path": "torchpdhg.operators.base.Composition", "init_args": {"outer": mask, "inner": kernel}}
    own["data"]["class_path"] = "torchpdhg.training.OperatorData"
    own["data"]["init_args"] |= {"operator": product, "learn": ["inner.kernel"], "epoch_steps": 3}
    (tmp_path / "learning.yaml").write_text(yaml.safe_dump(own))
    return tmp_path / "learning.yaml"


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_operator(learning, tmp_path):
    assert train(words("fit", learning, tmp_path / "whole")) == 0
    killed = words("fit", learning, tmp_path / "cut", "--trainer.callbacks+=tests.support.callbacks.KillAtStepFive")
    command = [sys.executable, "-m", "torchpdhg.training", *killed]
    assert subprocess.run(command, cwd=ROOT, capture_output=True).returncode == -signal.SIGKILL
    half = pdhg.load(tmp_path / "cut" / "last.ckpt").learned_operator
    assert train(words("fit", learning, tmp_path / "cut", "--ckpt_path=last", "--data.workers=1")) == 0
    for name in ("model.pt", "last.ckpt"):
        cut, whole = (pdhg.load(tmp_path / run / name) for run in ("cut", "whole"))
        assert_close(cut.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert not any(map(torch.equal, half.parameters(), cut.learned_operator.parameters()))


@pytest.mark.slow
def test_two_ranks_end_with_one_operator(learning, tmp_path):
    more = "--trainer.devices=2", "--trainer.strategy=ddp", "--trainer.callbacks+=tests.support.callbacks.RecordRank"
    process = ranks.start(["-m", "torchpdhg.training", *words("fit", learning, tmp_path, *more)])
    status, _, err = ranks.finished(process)
    assert status == 0, err[-3000:]
    first, second = (torch.load(tmp_path / f"rank{rank}.pt", weights_only=False)["weights"] for rank in (0, 1))
    assert_close(first, second, rtol=0, atol=0)
    assert not torch.equal(first["model.learned_operator.outer.logits"], nn.LearnedMask((16, 16)).logits)


def train_in_forked_ranks():
    A, task = spokes() @ Coils(simulate_coils((16, 16), 2)), Reconstruction(reconstructor())
    trainer = Trainer(devices=2, strategy="ddp_fork", limit_val_batches=0)
    trainer.fit(task, OperatorData(A, 16, complex_valued=True, **SMALL))
    print(float((task.model.learned_operator.outer.trajectory - spokes().trajectory).abs().max().detach()))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_forked_ranks_hand_the_operator_back():
    code = f"from {__name__} import train_in_forked_ranks as run; run()"
    status, out, err = ranks.finished(ranks.start(["-c", code], MASTER_ADDR="127.0.0.1"))
    assert status == 0, err[-3000:]
    assert 1e-3 < float(out.split()[-1]) < 1e-2


@pytest.mark.parametrize(
    ("name", "value", "is_valid"),
    [("trajectory", 9.5, True), ("detector_distance", -0.01, True), ("pixel", -0.5, False)],
)
def test_a_parameter_that_has_left_its_range_loses_nothing(name, value, is_valid, tmp_path):
    lengths = {"pixel": Parameter(torch.tensor(1.0)), "detector_distance": Parameter(torch.tensor(0.0))}
    model, x = reconstructor(), torch.rand(1, 1, 16, 16)
    model.learned_operator = A = spokes() if name == "trajectory" else Radon([0, 1], 16, source_distance=40, **lengths)
    getattr(A, name).detach().view(-1)[0] = value
    pdhg.save(model, tmp_path / "model.pt")
    loaded = pdhg.load(tmp_path / "model.pt")
    assert_close(loaded.state_dict(), model.state_dict())
    if is_valid:
        assert_close(loaded.learned_operator(x), A(x))
    else:
        with pytest.raises(ValueError, match=r"is not valid .*pixel must be a positive"):
            loaded.learned_operator(x)


def test_a_trained_or_frozen_mask_is_no_random_draw_and_a_checkpoint_brings_it(tmp_path):
    mask, task, trainer = nn.LearnedMask((1, 24), 3), Reconstruction(reconstructor(nn.MRIReconstructor)), Trainer()
    trainer.fit(task, MRIData(mask=mask, **SCANS))
    assert torch.equal(mask(), best := mask.eval()())
    trainer.save_checkpoint(path := tmp_path / "run.ckpt")
    fresh = Reconstruction(reconstructor(nn.MRIReconstructor))
    score = Trainer().test(fresh, MRIData(**SCANS), ckpt_path=path, verbose=False)
    assert score == Trainer().test(task, MRIData(mask=mask, **SCANS), verbose=False)
    assert torch.equal(mask.train().requires_grad_(False)(), best)


def test_a_run_that_did_not_train_its_operator_resumes(files, tmp_path):
    (trainer := Trainer()).fit(Reconstruction(reconstructor()), OperatorData(blur().requires_grad_(False), **files))
    trainer.save_checkpoint(path := tmp_path / "run.ckpt")
    A, trainer = blur(), Trainer(max_steps=4)
    with pytest.warns(UserWarning, match="did not train its operator"):
        trainer.fit(Reconstruction(reconstructor()), OperatorData(A, **files), ckpt_path=path)
    assert trainer.global_step == 4
    assert torch.equal(A.kernel, blur().kernel)


def test_scans_refuse_a_sampler_that_would_not_train():
    with pytest.raises(ValueError, match="would never train"):
        MRIData(mask=torch.rand(1, 24, requires_grad=True))
    with pytest.raises(ValueError, match="no weights"):
        MRIData(trajectory=NUFFT(spokes().trajectory, (16, 16), weights=Parameter(torch.ones(5, 16))))


@pytest.mark.parametrize("name", ["UNet", "VarNet", "MoDL", "UnrolledPDHG"])
def test_the_missing_samples_reach_the_masks_gradient_and_never_the_result(name):
    sizes = {"UnrolledPDHG": {"iterations": 2}, "UNet": {}, "VarNet": {"iterations": 1}, "MoDL": {"iterations": 2}}
    model, factors = nn.MRIReconstructor(getattr(nn, name)(**sizes[name])), (torch.arange(24) // 8 == 1).float()
    data = MRIData(mask=Parameter(factors[None]), **SCANS | {"rows": 24})
    data.require_suited(model)
    kspace, mask, maps = data.on_after_batch_transfer(collate([data.examples("train")[0]]), 0)["inputs"]
    assert_close(x := model(kspace, mask, maps), model(kspace * factors, mask, maps))
    if name == "UNet":
        assert torch.autograd.grad(x.abs().sum(), data.get_operator().mask)[0][0, :8].all()
