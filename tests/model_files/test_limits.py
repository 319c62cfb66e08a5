"""Model files, checkpoints and configs past a limit are refused in one line, under a cap on memory."""

import copy
import io
import sys
import tempfile
import zipfile
from contextlib import redirect_stderr
from pathlib import Path

import pytest
import torch
import yaml

import torchpdhg as pdhg
from tests.support.references import run_python
from torchpdhg import functions, nn, operators
from torchpdhg.cli import main, train
from torchpdhg.model_files import describe
from torchpdhg.training.config_files import read_config, require_small_yaml

# What the refusals may add to the memory of a process that has imported everything.
ROOM = 2**29
capped = pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")


def cap_memory():
    import resource

    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + ROOM, used + ROOM))


def part(kind, *positional, **arguments):
    return {"class": kind, "positional": list(positional), "arguments": arguments}


def write_model(path, model, **more):
    record = {"format_version": 4, "model": model}
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(50_000)
    torch.save(record | {"weights": {}, "state_dict": {}, "torchpdhg": record} | more, path)
    sys.setrecursionlimit(limit)


def repeat(step, count, value):
    for _ in range(count):
        value = step(value)
    return value


class ManyBytes:
    def __reduce__(self):
        return bytearray, (2**33,)


def refusal(command, *words):
    with redirect_stderr(io.StringIO()) as printed:
        assert command(list(map(str, words))) == 1, words
    (line,) = printed.getvalue().splitlines()
    return line


def check_refusals():
    from torchpdhg.training import cli  # noqa: F401

    cnn, identity = part("CNN", 1, 1), part("Identity")
    models = [
        part("CNN", inputs=1, outputs=1, depth=10**7),
        part("CNN", 1, 1, 1, 10**7),
        part("CNN", 1, 1, width=10**4),
        part("CNN", 1, 1, width=500, depth=1000),
        part("LearnedPrimalDual", 10**5, width=1, depth=1000),
        part("UnrolledPDHG", iterations=10**7),
        part("UnrolledPDHG", iterations=10**5, prox=cnn),
        part("FilterBank", 10**7),
        part("FilterBank", 1, 10**4 + 1),
        part("FilterBank", 1, 63, ndim=3),
        part("FilterBank", 500, 13, ndim=3),
        part("LearnedRegularizer", rounds=10**7),
        part("TVLayer", tol=0, max_iter=10**9),
        part("Wavelet", levels=10**7),
        part("Mask", torch.ones(1).expand(10**5, 10**5)),
        repeat(lambda inner: part("Adjoint", inner), 1000, identity),
        repeat(lambda inner: part("Sum", inner, inner), 40, identity),
    ]
    bomb = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}, *a{n}]\n" for n in range(20))
    deep = "[" * 5000 + "]" * 5000
    configs = [f"model: {deep}", bomb, "a: &a [*a]", "#" * 2**21, "".join(f"{' ' * n}a:\n" for n in range(1000))]
    adjoint = {"class_path": "torchpdhg.operators.base.Adjoint"}
    nested = repeat(lambda inner: adjoint | {"init_args": {"operator": inner}}, 13, adjoint)
    configs.append(yaml.safe_dump({"model": {"model": nested}}))
    with tempfile.TemporaryDirectory() as folder:
        path, config, output = Path(folder, "model.pt"), Path(folder, "config.yaml"), Path(folder, "model.onnx")
        cap_memory()
        for model in models:
            write_model(path, model)
            assert "limit" in (line := refusal(main, "export", path, output)), line
        assert "limit" in refusal(train, "test", "--ckpt_path", path)
        write_model(path, part("LearnedPrimalDual", 10**5, primal=identity))
        assert "not a list" in refusal(main, "export", path, output)
        write_model(path, cnn, more=ManyBytes())
        assert "never loaded" in refusal(main, "export", path, output)
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("archive/data.pkl", b"]" * 2**24)
        assert "limit" in refusal(main, "export", path, output)
        for text in configs:
            config.write_text(text)
            assert "limit" in (line := refusal(train, "fit", "--config", config)), line
        assert "limit" in refusal(train, "fit", "--config=denoise-quick", f"--trainer.max_steps={deep}")
        for text in (f"max_steps: {deep}", f"max_steps: '{deep}'", bomb):
            config.write_text(text)
            assert "limit" in (line := refusal(train, "fit", "--config=denoise-quick", f"--trainer={config}")), line
        config.write_text("trainer: {" + ".".join("a" * 400) + ": 1}")
        refusal(train, "fit", "--config", config)
        depth = "--model.model.network.weight_map.depth=10000000"
        assert "limit" in refusal(train, "fit", "--config=denoise-quick", depth)


def arguments_in(record):
    """Each place in a model's description that holds a whole number."""
    for key, value in record.items() if isinstance(record, dict) else enumerate(record):
        if type(value) is int:
            yield record, key
        elif isinstance(value, (dict, list)):
            yield from arguments_in(value)


def check_every_count():
    """Whatever number is made huge, a model opens or is refused with no allocation failing."""
    models = [
        *(pdhg.load(name) for name in ("denoise-pdhg", "denoise-colour", "learned", "mri-lpd")),
        nn.DynamicMRIReconstructor(nn.CNN(16, 3, ndim=3)),
        nn.TVLayer(iterations=3, ndim=2, levels=2, regularizer="wavelet"),
        pdhg.PlugAndPlay("denoise-pdhg"),
        *(kind() for kind in (operators.Wavelet, operators.StationaryWavelet, operators.FFT)),
        *(kind() for kind in (operators.Gradient, operators.SymmetrisedGradient, functions.TotalVariation)),
        operators.Radon([0.0, 1.0], 8),
        operators.Downsample(2),
        operators.Convolution(torch.ones(3, 3), 2),
        operators.NUFFT(torch.zeros(5, 2), (8, 8)),
    ]
    cap_memory()
    with tempfile.TemporaryDirectory() as folder:
        for model in models:
            record = copy.deepcopy(describe(model)) | {"weights": model.state_dict()}
            for holder, key in arguments_in(record["model"]):
                before = holder[key]
                for holder[key] in (999, 99_999, 10**7 + 1, 10**12 + 1):
                    torch.save(record, path := Path(folder, "model.pt"))
                    try:
                        pdhg.load(path)
                    except ValueError as error:
                        assert "alloc" not in str(error), (model, key, error)
                holder[key] = before


@capped
@pytest.mark.slow
def test_input_past_a_limit_is_refused_under_a_cap_on_memory():
    run_python("from tests.model_files.test_limits import check_refusals as check; check()")


@capped
@pytest.mark.slow
def test_no_count_in_a_model_file_escapes_the_limits():
    run_python("from tests.model_files.test_limits import check_every_count as check; check()")


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.CNN(1, 1, width=1, depth=1000),
        lambda: nn.CNN(3, 3, width=512, depth=5).half(),
        lambda: nn.LearnedPrimalDual(100, width=2, depth=2),
        lambda: nn.LearnedPrimalDual(100, primal=[nn.CNN(6, 5, 2)], dual=[nn.CNN(4, 2, 2)]),
        lambda: nn.UnrolledPDHG(operators.FilterBank(512, 11), functions.L1(), iterations=20),
        lambda: nn.TVLayer(iterations=100_000),
        lambda: operators.Radon(torch.linspace(0, 3, 3600), 16384),
        lambda: repeat(lambda total: total + operators.Gradient(), 60, operators.Gradient()),
    ],
)
def test_large_models_lie_within_the_limits(build, tmp_path):
    pdhg.save(model := build(), tmp_path / "model.pt")
    torch.testing.assert_close(pdhg.load(tmp_path / "model.pt").state_dict(), model.state_dict())


@pytest.mark.parametrize("arguments", [{"depth": 1001}, {"width": 2000}])
def test_a_model_just_past_a_limit_is_refused(arguments, tmp_path):
    write_model(tmp_path / "model.pt", part("CNN", 1, 1, **arguments))
    with pytest.raises(ValueError, match=r"limit.*into=model"):
        pdhg.load(tmp_path / "model.pt")


def test_aliases_and_long_lists_lie_within_the_limits(tmp_path):
    (tmp_path / "config.yaml").write_text(f"a: &a {{angles: {list(range(3600))}}}\nb: {{<<: *a}}\n")
    assert len(yaml.safe_load(read_config(str(tmp_path / "config.yaml")))["b"]["angles"]) == 3600
    with pytest.raises(ValueError, match="nested deeper"):
        require_small_yaml("a0: &a0 []\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(40)))
