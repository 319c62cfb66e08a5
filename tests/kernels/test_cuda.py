"""The CUDA path, as far as it can be checked on any machine; with a GPU, on the GPU."""

import os
from functools import partial

import pytest
import torch
from torch._subclasses import FakeTensorMode

import torchpdhg as pdhg
from tests.support.references import run_python
from torchpdhg.kernels import first_use as trust
from torchpdhg.kernels.variant import Variant, encode_model
from torchpdhg.solvers.fused import first_use

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
VARIANTS = [
    (Variant("iso", "l2", False, 2, 1, 1, 0, 0, False, False), torch.float32),
    (Variant("iso", "l2", True, 3, 2, 1, 1, 1, True, True), torch.float64),
    (Variant("aniso", "l1", False, 3, 2, 2, 2, 0, False, True), torch.complex128),
    (Variant("aniso", "l2", True, 2, 2, 1, 0, 2, True, False), torch.float64),
    (Variant("iso", "l1", False, 1, 1, 1, 0, 0, False, True), torch.float32),
    (Variant("tgv", "l2", False, 2, 1, 2, 0, 1, False, True), torch.complex128),
    (Variant("tgv", "l1", True, 2, 2, 1, 0, 0, False, False), torch.float32),
    # A weight for each direction and channel, and learned steps.
    (Variant("aniso", "l2", False, 3, 2, 1, 6, 0, False, False), torch.float64),
    (Variant("iso", "l2", False, 2, 1, 1, 0, 0, True, False, True), torch.float64),
    (Variant("aniso", "l1", True, 2, 1, 2, 2, 0, False, True, True), torch.complex128),
]


def model_of(variant):
    spacing = (0.5, 2.0, 1.25)[: variant.ndim] if variant.spaced else None
    return encode_model(variant.regularizer, variant.fidelity, "periodic" if variant.periodic else "neumann", spacing)


def compare_all(device):
    for variant, dtype in VARIANTS:
        first_use.compare_with_torch(
            model_of(variant), variant, dtype, torch.device(device), (3, 5, 19)[-variant.ndim :]
        )
    print(len(VARIANTS), "agree")


def test_triton_agrees_with_torch_under_the_interpreter():
    pytest.importorskip("triton")
    code = "from tests.kernels.test_cuda import compare_all; compare_all('cpu')"
    assert run_python(code, env=os.environ | {"TRITON_INTERPRET": "1"}) == "10 agree\n"


def compiled_programs(module, compare, capability, monkeypatch):
    """How many programs `compare` launches, each of which is compiled instead."""
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    binaries = {}

    def compile_instead(run, program, **own):
        values, signature, constants = run.shared | own, {}, {}
        for parameter in program.params:
            value = values[parameter.name]
            if parameter.is_constexpr:
                signature[parameter.name], constants[parameter.name] = "constexpr", value
            elif isinstance(value, torch.Tensor):
                signature[parameter.name] = "*fp32" if value.dtype == torch.float32 else "*fp64"
            else:
                signature[parameter.name] = parameter.annotation_type or ("fp32" if type(value) is float else "i32")
        key = (program.__name__, constants.get("TAPE"), constants.get("ORDER"))
        if key not in binaries:
            source = ASTSource(program, signature, constants)
            binaries[key] = triton.compile(source, target=GPUTarget("cuda", capability, 32)).asm["cubin"]

    monkeypatch.setattr(module._Run, "launch", compile_instead)
    # Nothing ran, so the comparison that drives the launches must notice.
    with pytest.raises(AssertionError):
        compare()
    assert all(binary.startswith(b"\x7fELF") for binary in binaries.values())
    return len(binaries)


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize(("variant", "dtype"), [*VARIANTS[:3], VARIANTS[5], VARIANTS[8]])
@pytest.mark.sampled(7)
def test_triton_compiles(variant, dtype, capability, monkeypatch):
    launch, space = pytest.importorskip("torchpdhg.kernels.cuda.launch"), (3, 5, 19)[-variant.ndim :]
    compare = partial(first_use.compare_with_torch, model_of(variant), variant, dtype, torch.device("cpu"), space)
    expected = 4 if variant.regularizer == "tgv" else 7 if dtype.is_complex or variant.learned else 8
    assert compiled_programs(launch, compare, capability, monkeypatch) == expected


def test_a_kernel_that_fails_its_first_check_is_dropped_with_one_warning(monkeypatch):
    launch = pytest.importorskip("torchpdhg.kernels.cuda.launch")
    monkeypatch.setattr(launch._Run, "launch", lambda *_, **__: None)
    monkeypatch.setattr(trust, "_VERDICTS", {})
    arguments = ("iso l2 neumann", torch.ones(1, 1, 4, 4), torch.tensor(0.1), None, None)
    with pytest.warns(UserWarning, match="torch runs instead") as caught:
        assert not first_use.is_tv_trusted(*arguments)
        assert not first_use.is_tv_trusted(*arguments)
    assert len(caught) == 1


@pytest.mark.parametrize("space", [(512, 512), (321, 481), (200, 1), (40, 34), (33, 17)])
def test_the_first_check_compiles_what_then_runs(space, monkeypatch):
    def kinds(space):
        return [(size == 1, size % 16 == 0) for size in (space[0] * space[1], *space)]

    tried = []
    monkeypatch.setattr(trust, "_VERDICTS", {})
    monkeypatch.setattr(trust.importlib.util, "find_spec", lambda _: True)
    monkeypatch.setattr(first_use, "compare_with_torch", lambda *_, space: tried.append(space))
    for shape in (space, (16, 19)):
        assert first_use.is_tv_trusted("iso l2 neumann", torch.empty(1, 1, *shape), torch.tensor(0.1), None, None)
    assert [kinds(each) for each in tried] == [kinds(space), kinds((16, 19))]
    assert max(tried[0]) <= 17


def test_without_triton_the_torch_path_runs(monkeypatch):
    monkeypatch.setattr(trust.importlib.util, "find_spec", lambda _: None)
    monkeypatch.setattr(trust, "_VERDICTS", {})
    assert not first_use.is_tv_trusted("iso l2 neumann", torch.ones(1, 1, 4, 4), torch.tensor(0.1), None, None)


@pytest.fixture
def fake_cuda():
    try:
        with FakeTensorMode():
            on_cuda(2)[:, None]
    except RuntimeError:
        pytest.skip("this torch needs a driver even for fake CUDA tensors")


def on_cuda(*shape, dtype=torch.float32):
    return torch.empty(shape, dtype=dtype, device="cuda")


FIXED = {"tol": 0, "max_iter": 11}
PLACED = {
    **{
        name: lambda name=name: pdhg.denoise(on_cuda(2, 1, 8, 8), on_cuda(2), regularizer=name, **FIXED)
        for name in ("tv", "huber", "tgv", "wavelet")
    },
    "l1": lambda: pdhg.denoise(on_cuda(8, 8), 0.5, fidelity="l1", **FIXED),
    "deblur": lambda: pdhg.deblur(on_cuda(8, 8), on_cuda(4, 4), 0.1, **FIXED),
    "inpaint": lambda: pdhg.inpaint(on_cuda(8, 8), on_cuda(8, 8, dtype=torch.bool), 0.1, bounds=(0, 1), **FIXED),
    "lasso": lambda: pdhg.lasso(on_cuda(2, 3), on_cuda(2), 0.1, **FIXED),
    "mri": lambda: pdhg.reconstruct_mri(
        on_cuda(2, 8, 8, dtype=torch.complex64), 0.1, maps=on_cuda(2, 8, 8, dtype=torch.complex64), **FIXED
    ),
}


@pytest.mark.parametrize("name", PLACED)
def test_fixed_counts_stay_on_the_device_and_never_read_it(name, fake_cuda):
    """A fake tensor has no values, so any host synchronisation raises, as does any stray CPU tensor."""
    with FakeTensorMode(), torch.no_grad():
        solution = PLACED[name]()
    assert {solution.x.device.type, solution.gap.device.type, solution.iterations.device.type} == {"cuda"}


def test_a_checked_kernel_is_chosen_for_cuda_tensors(monkeypatch, fake_cuda):
    monkeypatch.setattr(
        trust,
        "_VERDICTS",
        {((VARIANTS[0][0], first_use.find_specialisation((8, 8))), VARIANTS[0][1], torch.device("cuda", 0)): True},
    )
    with FakeTensorMode(), torch.no_grad():
        solution = pdhg.denoise(on_cuda(8, 8), 0.1, **FIXED)
    assert (solution.backend, solution.x.device.type) == ("fused", "cuda")


@needs_gpu
def test_triton_agrees_with_torch_on_the_gpu(capsys):
    compare_all("cuda")
    assert capsys.readouterr().out == "10 agree\n"


@needs_gpu
def test_a_fixed_count_is_captured_in_a_cuda_graph():
    y, graph = torch.rand(2, 1, 64, 64, device="cuda"), torch.cuda.CUDAGraph()
    pdhg.denoise(y, 0.1, **FIXED)
    with torch.cuda.graph(graph):
        captured = pdhg.denoise(y, 0.1, **FIXED).x
    y.uniform_()
    graph.replay()
    torch.testing.assert_close(captured, pdhg.denoise(y, 0.1, **FIXED).x)
