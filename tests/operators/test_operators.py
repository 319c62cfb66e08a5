import math

import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import COMPLEX, REAL, rand, randn
from torchpdhg import operators as op
from torchpdhg.core import tree
from torchpdhg.operators.block import PerSample, SecondOrder
from torchpdhg.operators.simplify import prepare_operator
from torchpdhg.training.self_supervision import hide_measurements


def image(h, w, dtype):
    return randn(2, 1, h, w, dtype=dtype)


# Each takes a height, a width and a dtype, and gives an operator and an input.
CASES = {
    "identity": lambda h, w, t: (op.Identity(), image(h, w, t)),
    "diagonal": lambda h, w, t: (op.Diagonal(image(h, w, t)), image(h, w, t)),
    "mask": lambda h, w, t: (op.Mask(rand(h, w) > 0.4), image(h, w, t)),
    "subsampled": lambda h, w, t: (hide_measurements(op.Gradient(), rand(h, w) > 0.6), image(h, w, t)),
    "dense": lambda h, w, t: (op.Matrix(randn(h, w, dtype=t)), randn(2, w, dtype=t)),
    "batched": lambda h, w, t: (op.Matrix(randn(2, h, w, dtype=t)), randn(2, 3, w, dtype=t)),
    "sparse": lambda h, w, t: (
        op.Matrix((randn(h, w, dtype=t) * (rand(h, w) > 0.5)).to_sparse()),
        randn(2, w, dtype=t),
    ),
    "gradient": lambda h, w, t: (op.Gradient(), image(h, w, t)),
    "gradient 3-D periodic": lambda h, w, t: (op.Gradient(3, "periodic"), randn(2, 2, h, w, dtype=t)),
    "gradient spaced": lambda h, w, t: (op.Gradient(spacing=(0.5, 3)), image(h, w, t)),
    "symmetrised spaced": lambda h, w, t: (op.SymmetrisedGradient(spacing=(2, 0.7)), randn(2, 2, h, w, dtype=t)),
    "reshape": lambda h, w, t: (op.Reshape((1, h, w), (w, h)), image(h, w, t)),
    "downsample": lambda h, w, t: (op.Downsample((2, 3)), image(2 * h, 3 * w, t)),
    "decimate": lambda h, w, t: (op.Downsample(2, average=False), image(2 * h, 2 * w, t)),
    "second difference": lambda h, w, t: (op.SecondDifference(spacing=(2, 0.5)), image(h, w, t)),
    "foreign": lambda h, w, t: (
        op.Foreign(scipy.sparse.linalg.aslinearoperator(randn(h, w, dtype=t).numpy())),
        randn(2, w, dtype=t),
    ),
    "crop": lambda h, w, t: (op.Crop([1, (2, 0)]), image(h + 2, w + 2, t)),
    "stationary wavelet": lambda h, w, t: (op.StationaryWavelet("db2", 2), image(h, w, t)),
    "sense sets": lambda h, w, t: (
        op.Sense(randn(1, 2, 3, h, w, dtype=COMPLEX), rand(1, w) > 0.3),
        randn(2, 2, h, w, dtype=t),
    ),
    "symmetrised": lambda h, w, t: (op.SymmetrisedGradient(), randn(2, 2, h, w, dtype=t)),
    "symmetrised 3-D": lambda h, w, t: (op.SymmetrisedGradient(3), randn(2, 3, 2, h, w, dtype=t)),
    "second order": lambda h, w, t: (SecondOrder(), (image(h, w, t), randn(2, 2, 1, h, w, dtype=t))),
    "fft": lambda h, w, t: (op.FFT(), image(h, w, t)),
    "wavelet": lambda h, w, t: (op.Wavelet("db2", 2), image(h, w, t)),
    "filter bank by channel": lambda h, w, t: (op.FilterBank(4, 3).double(), randn(2, 3, h, w, dtype=t)),
    "filter bank": lambda h, w, t: (op.FilterBank(10, 3, 2).double(), randn(2, 2, h, w, dtype=t)),
    "sense lines": lambda h, w, t: (
        op.Sense(randn(3, h, w, dtype=COMPLEX), rand(1, w) > 0.3),
        image(h, w, t),
    ),
    "sense rows": lambda h, w, t: (
        op.Sense(randn(2, 3, h, w, dtype=COMPLEX), rand(h, 1) > 0.3),
        image(h, w, t),
    ),
    "sense one coil": lambda h, w, t: (op.Sense(None, rand(h, w) > 0.3), image(h, w, t)),
    "nufft": lambda h, w, t: (op.NUFFT(rand(2, 5, 2) - 0.5, (h, w), weights=rand(2, 5), batched=True), image(h, w, t)),
    "coils": lambda h, w, t: (op.Coils(randn(3, h, w, dtype=COMPLEX)), image(h, w, t)),
    "radon": lambda h, w, t: (op.Radon(6 * rand(3), h, detectors=w, source_distance=9.0), image(h, h, t)),
    "per sample": lambda h, w, t: (
        PerSample([op.Radon(torch.arange(3.0).double(), h, detectors=w, centre=w / n) for n in (2, 3)], [1, 0]),
        image(h, h, t),
    ),
    "cone beam": lambda h, w, t: (
        op.ConeBeam(6 * rand(3), (2, h, w), detector_shape=(3, 4), source_distance=15.0, detector_distance=0, tilt=0.2),
        image(h, w, t)[:, :1].expand(-1, 2, -1, -1) * rand(2, h, w),
    ),
    "stack": lambda h, w, t: (op.Stack(op.Gradient(), 3 * op.Identity()), image(h, w, t)),
    "block": lambda h, w, t: (
        op.Block([[op.Identity(), op.Diagonal(randn(w, dtype=t))], [None, op.Gradient()]]),
        (image(h, w, t), image(h, w, t)),
    ),
    "algebra": lambda h, w, t: (op.Gradient().H @ op.Gradient() - 2j * op.FFT(), image(h, w, COMPLEX)),
    "custom": lambda h, w, t: (op.Custom(lambda x: x.cumsum(-1), like=image(h, w, t)), image(h, w, t)),
    **{
        f"convolution {padding} {method}": lambda h, w, t, padding=padding, method=method: (
            op.Convolution(randn(2, 1, 4, 3, dtype=t), 2, padding, method),
            image(h, w, t),
        )
        for padding in ("circular", "reflect", "zeros")
        for method in ("fft", "spatial")
    },
}
SIZES = st.integers(1, 7)


def explicit(K, x):
    """Each sample's real matrix, from K's forward map alone."""
    shapes = [torch.view_as_real(v).shape[1:] if v.is_complex() else v.shape[1:] for v in tree.leaves(x)]

    def column(unit):
        parts = [
            p.reshape(s).expand(2, *s).contiguous()
            for p, s in zip(unit.split([s.numel() for s in shapes]), shapes, strict=True)
        ]
        parts = [torch.view_as_complex(p) if v.is_complex() else p for p, v in zip(parts, tree.leaves(x), strict=True)]
        results = tree.leaves(K(tree.rebuild(x, parts)))
        return torch.cat([(torch.view_as_real(r) if r.is_complex() else r).reshape(2, -1) for r in results], 1)

    with torch.no_grad():
        return torch.stack([column(unit) for unit in torch.eye(sum(s.numel() for s in shapes), dtype=REAL)], 2)


@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
@pytest.mark.parametrize("name", CASES)
@given(h=SIZES, w=SIZES, seed=st.integers(0, 99))
def test_adjoint_normal_and_norm(name, dtype, h, w, seed):
    torch.manual_seed(seed)
    K, x = CASES[name](h, w, dtype)
    y = tree.apply(torch.randn_like, K(x))
    assert_close(tree.dot(K(x), y), tree.dot(x, K.H(y)), rtol=1e-10, atol=1e-10)
    assert_close(K.normal(x), K.H(K(x)), check_dtype=False)
    ready = prepare_operator(K, x)
    assert_close((ready(x), ready.H(y), ready.normal(x)), (K(x), K.H(y), K.normal(x)))
    assert (K.norm(x) >= torch.linalg.matrix_norm(explicit(K, x), 2) * (1 - 1e-12)).all()


def test_every_operator_has_a_case():
    covered = {type(part) for case in CASES.values() for part in case(3, 3, REAL)[0].modules()}

    def descendants(kind):
        return {d for child in kind.__subclasses__() for d in {child, *descendants(child)}}

    own = {k for k in descendants(op.LinearOperator) if k.__module__.startswith("torchpdhg") and k.__name__[0] != "_"}
    bases = {"MatrixFree", "Wrapper", "XRayTransform"}
    # The others have tests of their own, and the last exists only once training is imported.
    apart = {"Distributed", "WeightedFilters", "Framewise", "Whitening"}
    apart |= {"Jacobian", "LearnedMask", "LearnedTrajectory"}
    assert {kind.__name__ for kind in own - covered} - {"Subsampled"} == bases | apart


@pytest.mark.parametrize("name", CASES)
def test_backward_pass_and_saving(name, tmp_path):
    K, x = CASES[name](3, 4, COMPLEX)
    leaves = [leaf.requires_grad_() for leaf in tree.leaves(x)]
    assert torch.autograd.gradcheck(lambda *v: tuple(tree.leaves(K(tree.rebuild(x, v)))), leaves, fast_mode=True)
    if name not in ("custom", "foreign", "subsampled"):
        pdhg.save(K, tmp_path / "K.pt")
        assert_close(pdhg.load(tmp_path / "K.pt")(x), K(x))


@pytest.mark.parametrize("K", [op.Gradient(), op.Wavelet(), op.Convolution(torch.ones(5, 5), padding="reflect")])
def test_constant_operators_store_nothing_for_backward(K):
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
        result = K.H(K(randn(1, 1, 8, 8).requires_grad_()))
    assert result.requires_grad
    assert saved == []


@pytest.mark.parametrize(
    "spectrum", [torch.linspace(0.01, 1, 3000), torch.cat([torch.full((2999,), 0.9), torch.ones(1)])]
)
def test_estimated_norm_is_safe_and_close(spectrum):
    K = op.Custom(lambda x: spectrum * x, like=spectrum[None])
    assert 1 <= K.norm(spectrum[None]) <= 1.04


def test_closed_form_norms_need_no_input():
    assert float(op.Gradient(3).norm()) == pytest.approx(math.sqrt(12))
    assert float((2 * op.FFT() @ op.Diagonal(torch.tensor([1.0, -3.0]))).norm()) == 6
    with pytest.raises(ValueError, match=r"norm\(like=x\)"):
        op.Convolution(torch.ones(3), padding="reflect").norm()
