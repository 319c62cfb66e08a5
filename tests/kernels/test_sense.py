"""The CPU's kernel for SENSE and for the non-uniform FFT's normal operator, against torch."""

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.devices import as_on_a_gpu
from torchpdhg.kernels import threads
from torchpdhg.operators import NUFFT, Coils, Sense
from torchpdhg.operators.sense import drop_unsampled, move_to_hybrid_space


def draw(*shape, dtype=torch.cfloat):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


@pytest.mark.parametrize(
    ("ndim", "maps", "mask", "dtype"),
    [
        (2, (3, 19, 60), (1, 60), torch.cfloat),
        (2, (2, 2, 3, 5, 77), (2, 3, 1, 77), torch.cfloat),
        (2, (2, 4, 45, 18), (2, 1, 45, 1), torch.cdouble),
        (2, (2, 6, 37), (1, 37), torch.cfloat),
        (2, (1, 4, 2), (1, 2), torch.cfloat),
        (2, (2, 3, 1), (1, 1), torch.cfloat),
        (2, (9, 45, 64), (45, 64), torch.cfloat),
        (2, (2, 2, 5, 32, 25), (2, 5, 32, 25), torch.cdouble),
        (3, (3, 9, 20, 24), (20, 24), torch.cfloat),
        (3, (2, 3, 18, 5, 19), (2, 1, 18, 5, 1), torch.cfloat),
        (3, (1, 2, 3, 6, 7, 40), (6, 1, 40), torch.cfloat),
        (3, (3, 7, 15, 4), (15, 1), torch.cfloat),
    ],
)
def test_sense_agrees_with_torch(ndim, maps, mask, dtype):
    maps, mask = draw(*maps, dtype=dtype), draw(*mask, dtype=dtype.to_real()).clamp(0, 1)
    mask.view(-1)[0] = 1
    x = draw(2, maps.shape[1] if maps.ndim == ndim + 3 else 1, *maps.shape[-ndim:], dtype=dtype)
    A = Sense(maps, mask, ndim).specialised_for(x)
    y = draw(*A(x).shape, dtype=dtype) * (mask != 0)
    assert (A._find_kernel(x, False) is None) == (maps.shape[-1] == 37)
    results = A(x), A.H(y), A.normal(x)
    with as_on_a_gpu():
        assert_close(results, (A(x), A.H(y), A.H(A(x))))
    for reduce in (drop_unsampled, move_to_hybrid_space):
        smaller, data = reduce(A, y)
        assert_close((smaller(x) - data).norm(), (results[0] - y).norm(), rtol=1e-5, atol=0)
        assert_close(smaller.H(data), results[1])
        if maps.shape[-1] in (64, 25, 24):
            # A solve applies it in float64 too, as to take off an offset.
            assert_close(smaller(x.cfloat()), smaller(x.cdouble()).cfloat())


@pytest.mark.parametrize(
    ("shape", "batched", "dtype"), [((15, 36), False, torch.cfloat), ((20, 9), True, torch.cdouble)]
)
def test_the_toeplitz_product_agrees_with_the_transform(shape, batched, dtype):
    points = draw(*[2] * batched, 70, 2, dtype=dtype.to_real()).tanh() * torch.tensor(shape) / 2
    transform, maps, x = (
        NUFFT(points, shape, batched=batched),
        draw(5, *shape, dtype=dtype),
        draw(2, 1, *shape, dtype=dtype),
    )
    for A, image in [(transform @ Coils(maps), x), (transform, maps * x), (transform @ Coils(maps.real), x.real)]:
        assert_close(A.specialised_for(image).normal(image), A.H(A(image)), atol=1e-4, rtol=0)
    assert transform.specialised_for(x)._find_grid(x) is not None


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("mask", [(1, 40), (36, 40)])
def test_the_result_does_not_depend_on_the_threads(mask, monkeypatch):
    x = draw(1, 1, 36, 40)
    A = Sense(draw(9, 36, 40), draw(*mask).real > 0).specialised_for(x)
    alone = A.normal(x), A(x)
    monkeypatch.setattr(threads, "LEAST_SHARE", 1)
    assert_close((A.normal(x), A(x)), alone, atol=0, rtol=0)


def test_scans_with_different_numbers_of_samples_are_solved_as_alone():
    maps, x = pdhg.mri.simulate_coils((48, 40), 3), draw(3, 1, 48, 40).cumsum(2).cumsum(3) / 40
    mask = torch.stack([pdhg.mri.sampling_mask((48, 40), n, "poisson", centre=8) for n in (1.5, 5, 3)])[:, None]
    kspace = (Sense(maps)(x) + 0.02 * draw(3, 3, 48, 40)) * mask
    together = pdhg.reconstruct_mri(kspace, maps=maps, tol=1e-4)
    assert len(together.iterations.unique()) > 1
    for index, own in enumerate(kspace):
        alone = pdhg.reconstruct_mri(own, maps=maps, tol=1e-4)
        assert_close(together.weight[index], alone.weight[0], rtol=1e-4, atol=0)
        assert_close(together.x[index], alone.x, atol=2e-3, rtol=0)
