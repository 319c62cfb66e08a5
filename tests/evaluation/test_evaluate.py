"""`evaluate` and its command, and the same scores from `Trainer.test` and `torchpdhg mri`."""

import csv
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from lightning import Trainer
from PIL import Image
from scipy import ndimage
from skimage import metrics as reference

import torchpdhg as pdhg
from tests.support.scans import coil_images, header, phantom, to_kspace
from tests.support.simulated import on_simulated_cuda
from tests.support.training import QUIET
from torchpdhg.cli import main
from torchpdhg.training import DenoiseData, MRIData, Reconstruction

SCORES = ("nmse", "psnr", "ssim")


def write_scan(path, slices=2, coils=4, seed=0):
    """A noisy volume in fastMRI's layout, with an oversampled readout and padded columns."""
    images = np.pad([phantom(32, 40) * (1 + 2 * n) for n in range(slices)], [(0, 0), (16, 16), (8, 8)])
    kspace, random = to_kspace(np.stack([coil_images(image, coils) for image in images])), np.random.default_rng(seed)
    kspace = 1e-5 * (kspace + 0.02 * random.standard_normal((*kspace.shape, 2)).view(complex)[..., 0])
    kspace[..., :2] = kspace[..., -2:] = 0
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (2, 3)), norm="ortho"), (2, 3))
    target = np.linalg.norm(images, axis=1)[:, 16:48, 8:48].astype(np.float32)
    with h5py.File(path, "w") as file:
        file["ismrmrd_header"] = header((64, 52, 1), (32, 40, 1))
        file["kspace"] = (kspace if coils > 1 else kspace[:, 0]).astype(np.complex64)
        file["reconstruction_rss"] = target if coils > 1 else 2 * target
        if coils == 1:
            file["reconstruction_esc"] = target
    return target


@pytest.fixture
def scans(tmp_path):
    (folder := tmp_path / "scans").mkdir()
    return folder, {"a.h5": write_scan(folder / "a.h5"), "b.h5": write_scan(folder / "b.h5", 3, 1, seed=1)}


@pytest.fixture
def pictures(tmp_path):
    (folder := tmp_path / "pictures").mkdir()
    for name, shape in [("a.png", (24, 31)), ("b.png", (20, 20)), ("c.png", (33, 21))]:
        Image.fromarray((255 * phantom(*shape)).astype(np.uint8)).save(folder / name)
    return folder


def evaluate(*arguments, **options):
    return pdhg.evaluate(*arguments, device="cpu", quiet=True, **options)


def read_table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


class Combine(torch.nn.Module):
    def forward(self, kspace, mask, maps):
        return pdhg.operators.Sense(maps, mask).adjoint(kspace)


def test_scans_are_scored_by_fastmris_rules(scans, tmp_path):
    (folder, targets), out = scans, tmp_path / "out"
    found = evaluate(["zero-filled", "tv", Combine()], folder, acceleration=2, output=out)
    rows = read_table(out / "scores.csv")
    assert list(rows[0]) == ["method", "file", "acceleration", "nmse", "psnr", "ssim", "seconds"]
    assert len(rows) == 6
    for row in rows:
        with h5py.File(out / row["method"] / row["file"]) as file:
            x, y = file["reconstruction"][()], targets[row["file"]]
        ssim = reference.structural_similarity(y, x, data_range=y.max(), channel_axis=0)
        psnr = reference.peak_signal_noise_ratio(y, x, data_range=y.max())
        expected = [reference.normalized_root_mse(y, x) ** 2, psnr, ssim]
        assert [float(row[name]) for name in SCORES] == pytest.approx(expected, rel=1e-4)
    plain, tv, _ = read_table(out / "summary.csv")
    psnrs = [float(row["psnr"]) for row in rows if row["method"] == "tv"]
    assert [float(tv["psnr"]), float(tv["psnr_std"])] == pytest.approx([np.mean(psnrs), np.std(psnrs, ddof=1)])
    assert float(tv["psnr"]) > float(plain["psnr"]) + 1 > 18
    assert f"{float(tv['psnr']):.2f}" in str(found)
    assert np.asarray(Image.open(out / "sheet.png")).std() > 50

    figures = pdhg.pipelines.mri(folder / "a.h5", undersample=2).figures
    assert [figures[name] for name in SCORES] == pytest.approx([found.scores[1][name] for name in SCORES], rel=1e-4)
    data = MRIData(test_dir=str(folder), val_acceleration=2, val_every=2)
    (tested,) = Trainer(**QUIET, logger=False).test(Reconstruction(Combine()), data, verbose=False)
    assert [tested[f"test_{name}"] for name in SCORES] == pytest.approx(
        [found.summary[2][name] for name in SCORES], 1e-4
    )


def test_methods_get_the_same_measured_samples_and_no_others(scans):
    folder, seen = scans[0], []

    def spoil(kspace, mask, maps):
        seen.append([each.clone() for each in (kspace, mask, maps)])
        for each in (kspace, mask, maps):
            each.zero_()
        return kspace[:, :1]

    evaluate({"one": spoil, "two": spoil}, folder, pattern="random")
    first = seen[0]
    torch.testing.assert_close(seen[1], first, rtol=0, atol=0)
    kspace, mask, _ = first
    assert 12 <= mask.sum() <= 56 / 4
    assert not (kspace * ~mask).any()
    assert torch.equal(seen[2][1], mask)
    assert not torch.equal(seen[-1][1], mask)
    # Nothing changes with the lines that were not measured, nor with the rest of the folder.
    with h5py.File(folder / "a.h5", "r+") as file:
        file["kspace"][...] *= np.where(mask.flatten().numpy(), 1, 1j)
        del file["reconstruction_rss"]
    for seed in (0, 1):
        seen.clear()
        evaluate([spoil], folder / "a.h5", pattern="random", seed=seed)
        assert [torch.equal(*each) for each in zip(seen[0], first, strict=True)][:2] == [not seed] * 2
        assert seed or torch.equal(seen[0][2], first[2])


def test_training_examples_have_the_acceleration_and_maps_of_their_measured_lines(scans):
    folder = scans[0]
    (folder / "b.h5").unlink()
    data = MRIData(train_dir=str(folder), val_dir=str(folder), accelerations=(4,), rows=64)
    kspace, mask, maps = data.examples("train")[0]["inputs"]
    assert 12 <= mask.sum() <= 56 / 4
    centre = pdhg.mri.sampling_mask((1, 56), 56 / 6, centre=6)
    torch.testing.assert_close(maps, pdhg.estimate_maps(kspace * centre), atol=1e-2, rtol=0)


def test_failures_are_named_and_means_are_over_the_same_files(scans, tmp_path):
    folder, out = scans[0], tmp_path / "out"
    (folder / "bad.h5").write_bytes(b"nonsense")
    methods = {"plain": "zero-filled", "coils": lambda k: k[:, 1:2], "never": lambda k: k[:, :1] / 0}
    with pytest.warns(UserWarning, match="failed") as caught:
        found = evaluate(methods, folder, acceleration=[2, 4], output=out)
    said = "\n".join(str(each.message) for each in caught)
    assert all(words in said for words in ("bad.h5 at 2x failed", "coils on b.h5 at 4x failed", "NaN", "left out"))
    assert [(row["files"], row["failed"]) for row in found.summary] == [(1, 1), (1, 2), (0, 3)] * 2
    assert found.summary[0]["psnr"] == found.scores[0]["psnr"] > found.summary[3]["psnr"]
    assert len(read_table(out / "failures.csv")) == 12
    assert (out / "plain/4x/b.h5").exists()


def test_too_few_central_lines_are_refused(scans):
    with pytest.warns(UserWarning, match="failed"), pytest.raises(ValueError, match="would keep 4 central lines"):
        evaluate("tv", scans[0] / "a.h5", acceleration=14)


def test_a_target_of_another_scale_is_doubted(scans):
    with h5py.File(path := scans[0] / "a.h5", "r+") as file:
        file["reconstruction_rss"][...] *= 60
    with pytest.warns(UserWarning, match="a.h5 at 4x: its stored target"):
        evaluate("zero-filled", path)


def test_pictures_follow_the_usual_rules(pictures, tmp_path):
    seen, out = [], tmp_path / "out"

    def keep(y, sigma):
        seen.append(y[0, 0].numpy().copy())
        return y.numpy()

    model = pdhg.nn.Denoiser(pdhg.nn.UnrolledPDHG(iterations=2)).train()
    found = evaluate(["input", keep, "tv", pdhg.denoise, model], pictures, output=out)
    assert model.training
    clean = np.asarray(Image.open(pictures / "a.png")) / 255
    assert (seen[0] - clean).std() == pytest.approx(25 / 255, rel=0.1)
    assert seen[0].min() < 0
    psnr = reference.peak_signal_noise_ratio(clean, seen[0].clip(0, 1).astype(float), data_range=1)
    assert [row["psnr"] for row in found.scores[:2]] == pytest.approx([psnr] * 2)
    np.testing.assert_allclose(Image.open(out / "keep/a.png"), 255 * seen[0].clip(0, 1), atol=0.51)
    assert min(row["psnr"] for row in found.summary[2:4]) > found.summary[0]["psnr"] + 1
    data = DenoiseData(test_dir=str(pictures))
    (tested,) = Trainer(**QUIET, logger=False).test(Reconstruction(model), data, verbose=False)
    assert [tested[f"test_{name}"] for name in SCORES] == pytest.approx(
        [found.summary[4][name] for name in SCORES], 1e-4
    )


def test_pictures_in_other_units_are_scaled_and_written_back(tmp_path):
    np.save(tmp_path / "a.npy", 3000 * phantom(20, 23) - 1000)
    np.save(tmp_path / "blank.npy", np.zeros((20, 23)))
    with pytest.warns(UserWarning, match="blank.npy at sigma5 failed: is black"):
        (row,) = evaluate("input", tmp_path, sigma=5, output=tmp_path / "out").scores
    clean, noisy = np.load(tmp_path / "a.npy"), np.load(tmp_path / "out/input/a.npy")
    assert row["psnr"] == pytest.approx(reference.peak_signal_noise_ratio(clean, noisy, data_range=np.ptp(clean)))
    assert 34 < row["psnr"] < 38


def test_deblurring_is_circular(pictures):
    kernel, seen = np.triu(np.ones((3, 3))), []
    methods = {"input": "input", "tv": "tv", "own": lambda y, kernel, sigma: seen.append(y) or y}
    plain, tv, _ = evaluate(methods, pictures / "a.png", kernel=kernel, sigma=1).summary
    blurred = ndimage.convolve(np.asarray(Image.open(pictures / "a.png")) / 255, kernel / 6, mode="wrap")
    assert (seen[0].numpy() - blurred).std() == pytest.approx(1 / 255, rel=0.1)
    assert tv["psnr"] > plain["psnr"] + 5


def test_names_stay_text_and_nothing_is_lost(pictures, tmp_path):
    out = pictures / "out"
    Image.open(pictures / "a.png").convert("RGB").save(pictures / "a.bmp")
    shutil.move(pictures / "c.png", pictures / "=c.png")
    methods = {"../up": "input", "=1+1": "input"}
    evaluate(methods, pictures, output=out)
    assert sorted(path.name for path in (out / "_._up").iterdir()) == ["=c.png", "a.bmp.png", "a.png.png", "b.png"]
    rows = read_table(out / "scores.csv")
    assert (rows[1]["method"], rows[1]["file"]) == ("'=1+1", "'=c.png")
    with pytest.raises(ValueError, match="exists"):
        evaluate(methods, pictures, output=out)
    assert len(evaluate(methods, pictures, output=out, overwrite=True).scores) == len(rows)
    before = (pictures / "b.png").read_bytes()
    with pytest.warns(UserWarning, match="earlier runs"), pytest.raises(ValueError, match="is an input"):
        evaluate({"pictures": "input"}, pictures, output=tmp_path, overwrite=True)
    assert (pictures / "b.png").read_bytes() == before


def test_no_older_result_passes_for_a_new_one(pictures, tmp_path):
    def list_results():
        return sorted(path.name for path in (out / "own").iterdir())

    def stop(y):
        if y.shape[-1] == 20:
            # What a run that is killed here would leave.
            seen.extend([list_results(), [row["file"] for row in read_table(out / "scores.csv")]])
            raise KeyboardInterrupt
        return y

    out, seen = tmp_path / "out", []
    evaluate({"own": "input"}, pictures, output=out)
    with pytest.warns(UserWarning, match="failed"), pytest.raises(ValueError, match="nothing could be scored"):
        evaluate({"own": lambda y: y / 0}, pictures, output=out, overwrite=True)
    assert len(list_results()) == len(read_table(out / "scores.csv")) == 3
    with pytest.warns(UserWarning, match="a.png at sigma25 failed"):
        evaluate({"own": lambda y: y / (y.shape[-1] != 31)}, pictures, output=out, overwrite=True)
    assert list_results() == ["b.png", "c.png"]
    with pytest.raises(KeyboardInterrupt):
        evaluate({"own": stop}, pictures, output=out, overwrite=True)
    assert seen == [["a.png"], ["a.png"]]
    with pytest.warns(UserWarning, match="not of this run: own/a.png$"):
        evaluate({"own": "input"}, pictures, sigma=[5, 9], output=out, overwrite=True)
    assert list_results() == ["a.png", "sigma5", "sigma9"]


def test_results_are_no_inputs_and_no_input_is_dropped_in_silence(pictures, tmp_path):
    (pictures / "more").mkdir()
    shutil.move(pictures / "c.png", pictures / "more")
    with pytest.raises(ValueError, match="holds inputs, such as c"):
        evaluate("input", pictures, output=pictures / "more", overwrite=True)
    evaluate("input", pictures, output=pictures / "first")
    with pytest.warns(UserWarning, match="earlier runs: first$"):
        assert len(evaluate("input", pictures, output=pictures / "second").scores) == 3
    (links := tmp_path / "links").mkdir()
    for name in ("a.png", "gone.png", "more"):
        (links / name).symlink_to(pictures / name)
    with pytest.warns(UserWarning, match="missing files: gone.png, more$"):
        assert len(evaluate("input", links).scores) == 1


def test_real_arrays_are_pictures(tmp_path):
    np.save(tmp_path / "a.npy", phantom(20, 23))
    assert evaluate("input", tmp_path).column == "sigma"


def test_arguments_are_filled_by_name(scans, pictures):
    methods = {
        "in order": lambda k, m, s: Combine()(k, m, s),
        "swapped": lambda k, maps, mask: Combine()(k, mask, maps),
        "no mask": lambda kspace, maps: Combine()(kspace, None, maps),
        "keywords": lambda *, maps, kspace: Combine()(kspace, None, maps),
        "operator": lambda y, operator: operator.adjoint(y),
        "A": lambda y, A: A.adjoint(y),
        "partial": partial(Combine()),
    }
    psnrs = [row["psnr"] for row in evaluate(methods, scans[0]).summary]
    assert psnrs == pytest.approx(psnrs[:1] * len(methods))
    with pytest.warns(UserWarning, match="failed"), pytest.raises(ValueError, match="no input for its argument 'm'"):
        evaluate(lambda k, maps, m: k, scans[0])

    def note(y, sigma):
        seen.append(sigma)
        return y

    seen, methods = [], {"note": note, "set": partial(note, sigma=7), "bare": pdhg.nn.MoDL(1, complex_valued=False)}
    plain, _, bare = evaluate(methods, pictures / "a.png", kernel=np.eye(3), sigma=1).summary
    assert seen == [1 / 255, 7]
    assert bare["psnr"] > plain["psnr"] + 2


@pytest.mark.parametrize("wrap", [lambda own: own.forward, partial, lambda own: lambda y: own(y)])
def test_a_functions_network_learns_nothing_from_the_test(wrap, pictures):
    network = torch.nn.BatchNorm2d(1)
    evaluate(wrap(network), pictures)
    assert network.training
    assert not network.running_mean.any()


def test_undersampled_scans_change_no_score_of_a_test(scans):
    with h5py.File(scans[0] / "b.h5", "r+") as file:
        file["mask"] = (np.arange(56) % 2) | (abs(np.arange(56) - 28) < 4)
    (row,) = evaluate(Combine(), scans[0] / "a.h5").scores
    trainer, data = Trainer(**QUIET, logger=False), MRIData(test_dir=str(scans[0]))
    with pytest.warns(UserWarning, match="left out of the scores: b.h5"):
        (tested,) = trainer.test(Reconstruction(Combine()), data, verbose=False)
    assert tested["test_psnr"] == pytest.approx(row["psnr"], 1e-4)
    assert len(data.examples("predict")) == 5
    with h5py.File(scans[0] / "a.h5", "r+") as file:
        file["kspace"][1, ..., ::2] = 0
        del file["reconstruction_rss"]
    with pytest.warns(UserWarning, match="failed"), pytest.raises(ValueError, match="slice 1 is already undersampled"):
        evaluate(Combine(), scans[0] / "a.h5")


def test_model_files_of_one_name_are_told_apart(pictures, tmp_path):
    for run in ("one", "two"):
        (tmp_path / run).mkdir()
        pdhg.save(pdhg.nn.Denoiser(pdhg.nn.UnrolledPDHG(iterations=1)), tmp_path / run / "model.pt")
    assert evaluate(sorted(tmp_path.glob("*/model.pt")), pictures).methods == ["one/model.pt", "two/model.pt"]


@pytest.mark.parametrize(
    ("methods", "options", "cause"),
    [
        (["zero-filled"], {}, "neither a model file nor one of input"),
        (["mri-lpd"], {}, "'mri-lpd' is a MRIReconstructor"),
        ({"A": "tv", "a": "tv"}, {}, "share a folder"),
        ([], {}, "empty"),
        (["tv"], {"sigma": 0.1}, "out of 255"),
        (["tv"], {"sigma": 25, "acceleration": 4}, "drop one"),
        (["tv"], {"acceleration": 4}, "holds no scan"),
        (["tv"], {"kernel": np.zeros((3, 3))}, "positive"),
    ],
)
def test_refusals(methods, options, cause, pictures):
    with pytest.raises(ValueError, match=cause):
        evaluate(methods, pictures, **options)


def test_the_command(scans, tmp_path, capsys):
    folder = scans[0]
    words = ["evaluate", str(folder), str(tmp_path / "out"), "--methods", "zero-filled", "--acceleration", "2", "4"]
    assert main(words) == 0
    printed = capsys.readouterr()
    assert len(printed.out.splitlines()) == 3
    assert "4/4" in printed.err
    assert main(words) == 1
    assert "--overwrite" in capsys.readouterr().err
    with h5py.File(folder / "b.h5", "r+") as file:
        file["mask"] = np.arange(56) % 2
    assert main([*words, "--overwrite", "--quiet"]) == 1
    assert "b.h5 at 2x failed: is already undersampled" in capsys.readouterr().err


@pytest.mark.slow
def test_ranks_count_each_slice_once(scans, tmp_path):
    (tmp_path / "ranks.py").write_text(
        "import sys, lightning, torchpdhg as pdhg\n"
        "from torchpdhg.training import MRIData, Reconstruction\n"
        "trainer = lightning.Trainer(accelerator='cpu', devices=2, strategy='ddp', logger=False)\n"
        "(scores,) = trainer.test(Reconstruction('mri-lpd'), MRIData(test_dir='scans'), verbose=False)\n"
        "if trainer.is_global_zero:\n"
        f"    open('scores', 'w').write(' '.join(str(scores['test_' + name]) for name in {SCORES}))\n"
    )
    subprocess.run([sys.executable, "ranks.py"], cwd=tmp_path, check=True, capture_output=True)
    found = evaluate("mri-lpd", scans[0])
    assert np.loadtxt(tmp_path / "scores") == pytest.approx([found.summary[0][name] for name in SCORES], rel=1e-4)
    figures = pdhg.pipelines.mri(scans[0] / "b.h5", undersample=4, model="mri-lpd").figures
    assert [figures[name] for name in SCORES] == pytest.approx([found.scores[1][name] for name in SCORES], rel=1e-3)


@pytest.mark.slow
def test_a_folded_scan_has_the_same_scores_everywhere(tmp_path):
    kspace = to_kspace(coil_images(phantom(48, 128), 6))
    np.save(tmp_path / "a.npy", kspace[..., ::2].astype(np.complex64))
    picture = pdhg.pipelines.mri(tmp_path / "a.npy", undersample=2, model="mri-lpd")
    assert "sets" in picture.notes
    (row,) = evaluate("mri-lpd", tmp_path, acceleration=2).scores
    data = MRIData(test_dir=str(tmp_path), val_acceleration=2)
    (tested,) = Trainer(**QUIET, logger=False).test(Reconstruction("mri-lpd"), data, verbose=False)
    for name in SCORES:
        assert [picture.figures[name], tested[f"test_{name}"]] == pytest.approx([row[name]] * 2, rel=1e-3)


@pytest.mark.slow
@on_simulated_cuda
def test_methods_run_on_the_device():
    def combine(kspace, mask, maps):
        assert kspace.is_cuda
        return Combine()(kspace, mask, maps)

    with tempfile.TemporaryDirectory() as name:
        write_scan(scan := Path(name) / "a.h5", 1)
        Image.fromarray((255 * phantom(16, 16)).astype(np.uint8)).save(picture := Path(name) / "a.png")
        cpu = evaluate(["zero-filled", Combine()], scan).scores + evaluate("input", picture, kernel=np.eye(3)).scores
        gpu = pdhg.evaluate(["zero-filled", combine], scan, output=Path(name) / "out", device="cuda").scores
        gpu += pdhg.evaluate("input", picture, kernel=np.eye(3), device="cuda").scores
    assert [row["psnr"] for row in gpu] == pytest.approx([row["psnr"] for row in cpu], abs=1e-3)
