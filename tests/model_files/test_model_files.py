"""Model files of every format open whole, and run no code."""

import inspect

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.commands import failure
from tests.support.networks import LAYERS, Trap, perturbed
from tests.support.references import ROOT, blocks, run_python
from tests.support.scans import coil_images, phantom, relative_error, to_kspace
from torchpdhg import nn
from torchpdhg.core.module import Module
from torchpdhg.model_files import FORMAT_VERSION, MODULE_OF, PRETRAINED, find_class

FORMATS = ROOT / "tests" / "formats"


@pytest.mark.parametrize("name", LAYERS)
def test_round_trip(name, tmp_path):
    model, y = perturbed(LAYERS[name]()).double(), torch.rand(1, 1, 6, 6).double()
    pdhg.save(model, tmp_path / "model.pt")
    state = torch.get_rng_state()
    loaded = pdhg.load(tmp_path / "model.pt")
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(loaded(y), model(y))
    assert [p.requires_grad for p in loaded.parameters()] == [p.requires_grad for p in model.parameters()]
    assert torch.load(tmp_path / "model.pt", weights_only=True).keys() == {
        "format_version",
        "model",
        "weights",
    }


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.oldest
def test_files_of_every_format_version_still_give_their_results(version):
    """These files were written by the release that introduced the format. Never regenerate them."""
    expected = torch.load(FORMATS / f"v{version}" / "expected.pt", weights_only=True)
    assert any(name.endswith(".ckpt") for name in expected)
    for name, (inputs, output) in expected.items():
        assert_close(pdhg.load(FORMATS / f"v{version}" / name)(*inputs), output, atol=1e-4, rtol=1e-4)


def test_the_table_holds_every_public_class_that_can_be_built():
    public = [getattr(each, name) for each in (pdhg, nn, pdhg.operators, pdhg.functions) for name in each.__all__]
    modules = {kind for kind in public if inspect.isclass(kind) and issubclass(kind, Module)}
    assert modules - set(map(find_class, MODULE_OF)) == {pdhg.operators.LinearOperator, pdhg.functions.Function}


def test_a_layer_built_from_inner_classes_opens_whole(tmp_path):
    regularizer, operator = find_class("GroupNorm")(0.5, (1, 2), 0.1), find_class("_Centring")()
    model, y = nn.SolverLayer(regularizer, operator, iterations=3), torch.rand(1, 1, 6, 6)
    pdhg.save(model, tmp_path / "model.pt")
    assert torch.equal(pdhg.load(tmp_path / "model.pt")(y), model(y))


def test_a_class_opens_under_its_former_name(tmp_path):
    pdhg.save(find_class("Framewise")(pdhg.operators.Identity()), path := tmp_path / "model.pt")
    record = torch.load(path, weights_only=True)
    record["model"]["class"] = "Frames"
    torch.save(record, path)
    assert type(pdhg.load(path)).__name__ == "Framewise"


def test_a_class_of_ones_own_is_not_taken_for_the_librarys_of_the_same_name(tmp_path):
    pdhg.save(type("CNN", (nn.CNN,), {})(1, 1), tmp_path / "model.pt")
    with pytest.raises(ValueError, match="holds CNN, which is not part of torchpdhg"):
        pdhg.load(tmp_path / "model.pt")


@pytest.mark.parametrize(("axes", "ndim"), [(1, 2), (3, 2), (2, 3)])
def test_a_stored_network_with_no_ndim_takes_its_wrappers(axes, ndim, tmp_path):
    network = nn.UnrolledPDHG(pdhg.operators.Gradient(axes), iterations=2)
    network.ndim = None
    model, y = nn.Denoiser(network, ndim=ndim), torch.rand(2, 1, *[4] * ndim)
    pdhg.save(model, tmp_path / "model.pt")
    pdhg.save(pdhg.load(tmp_path / "model.pt"), tmp_path / "again.pt")
    assert torch.equal(pdhg.load(tmp_path / "again.pt")(y, 0.1), model(y, 0.1))


def rewritten(change):
    def write(path):
        pdhg.save(nn.Denoiser(nn.UnrolledPDHG()), path)
        torch.save(change(torch.load(path, weights_only=True)), path)

    return write


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (
            lambda path: None,
            "not a shipped model (ct-ellipses, denoise-colour, denoise-lpd, denoise-pdhg, learned, mri",
        ),
        (lambda path: path.touch(), "is empty"),
        (lambda path: path.write_bytes((PRETRAINED / "denoise-pdhg.pt").read_bytes()[:5000]), "cut short"),
        (lambda path: torch.save({"weight": torch.ones(1)}, path), "not written by torchpdhg.save"),
        (lambda path: torch.save(Trap(path.with_name("sprung")), path), "never loaded"),
        (rewritten(lambda record: record | {"format_version": 99}), "upgrade torchpdhg"),
        (rewritten(lambda record: record | {"weights": {}}), "damaged model file"),
    ],
)
def test_bad_model_files_are_one_line(write, cause, tmp_path, capsys):
    write(tmp_path / "model.pt")
    assert cause in failure(capsys, "denoise", "in.png", tmp_path / "out.png", "--model", tmp_path / "model.pt")
    assert not (tmp_path / "sprung").exists()


def test_a_model_with_foreign_parts_is_loaded_into_one_built_again(tmp_path):
    first, second = (nn.UnrolledPDHG(prox=torch.nn.Conv2d(1, 1, 1)) for _ in range(2))
    pdhg.save(first, tmp_path / "model.pt")
    assert_close(pdhg.load(tmp_path / "model.pt", into=second).state_dict(), first.state_dict())
    with pytest.raises(ValueError, match="do not fit this model"):
        pdhg.load(tmp_path / "model.pt", into=nn.UnrolledPDHG())


def test_shipped_models_keep_their_limits_and_load_without_lightning():
    assert sum(path.stat().st_size for path in PRETRAINED.glob("*.pt")) < 12e6
    assert all(path.with_suffix(".md").exists() for path in PRETRAINED.glob("*.pt"))
    code = """
import sys, torchpdhg
print(*[sum(p.numel() for p in torchpdhg.load(name).parameters()) for name in ("denoise-pdhg", "denoise-lpd")])
assert not {"lightning", "numba", "triton", "torchvision", "scipy", "PIL"} & set(sys.modules)
"""
    small, large = map(int, run_python(code).split())
    assert (small <= 50_000, large <= 250_000) == (True, True)


@pytest.mark.parametrize("sigma", [5, 25, 50])
@pytest.mark.parametrize("name", ["denoise-pdhg", "denoise-lpd"])
@pytest.mark.sampled(4)
def test_shipped_denoisers_beat_tv_and_use_colour(name, sigma):
    import skimage.data

    clean, model = (
        torch.from_numpy(skimage.data.astronaut()[40:168, 160:287]).movedim(-1, 0) / 255,
        pdhg.load(name),
    )
    y = clean + sigma / 255 * torch.randn_like(clean)
    with torch.no_grad():
        results = [model(y, sigma / 255), model(y[:, None], sigma / 255)[:, 0]]
    results += [pdhg.denoise(y[:, None], share * sigma / 255).x[:, 0] for share in (0.4, 0.6, 0.8, 1.0)]
    colour, by_channel, *tv = [(result - clean).square().mean() for result in results]
    assert colour < by_channel < min(tv)


@pytest.mark.parametrize(("coils", "acceleration"), [(2, 2), (8, 4), (12, 8)])
def test_shipped_mri_model_takes_any_coil_count_and_size(coils, acceleration):
    image, mask = phantom(45, 128), pdhg.mri.sampling_mask((45, 128), acceleration, "grappa", centre=10)
    kspace = torch.from_numpy(to_kspace(coil_images(image, coils))) * mask
    with torch.no_grad():
        x = pdhg.load("mri-lpd")(1e-6 * kspace, mask, pdhg.mri.simulate_coils((45, 128), coils))
    assert relative_error(1e6 * x, image) < 0.7 * relative_error(pdhg.mri.root_sum_of_squares(kspace), image)


@pytest.mark.parametrize("name", ["denoise-pdhg", "denoise-lpd", "mri-lpd"])
@pytest.mark.slow
def test_shipped_models_survive_export(name):
    def inputs():
        if name != "mri-lpd":
            return blocks(18, 21).float()[None, None], torch.rand(1) / 10 + 0.05
        mask = pdhg.mri.sampling_mask((8, 12), 2, "grappa", centre=4)
        return (
            torch.randn(1, 3, 8, 12, dtype=torch.complex64) * mask,
            mask,
            pdhg.mri.simulate_coils((8, 12), 3),
        )

    model, fresh = pdhg.load(name), inputs()
    assert_close(
        torch.export.export(model, inputs(), strict=False).module()(*fresh), model(*fresh), atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("size", [(12, 14), (11, 13)])
@pytest.mark.parametrize("kind", ["random", "poisson"])
def test_every_view_of_a_scan_is_the_same_scan(kind, size):
    """An untrained network only fits the data, so it treats all views alike."""
    model = nn.MRIReconstructor(nn.LearnedPrimalDual(1, complex_valued=True, data_steps=3), views=4).eval()
    mask, maps = pdhg.mri.sampling_mask(size, 2, kind, centre=2), pdhg.mri.simulate_coils(size, 3)
    kspace = torch.randn(2, 3, *size, dtype=torch.complex64) * mask
    assert_close(model(kspace, mask, maps), model.train()(kspace, mask, maps), atol=1e-4, rtol=1e-4)
