"""The Triton kernels of TV and TGV: their values in the interpreter, their traffic, and what they compile to."""

import pytest
import torch

from tests.support.simulated import on_simulated_cuda
from torchpdhg.kernels.variant import Variant, encode_model
from torchpdhg.solvers.fused import first_use

PLAIN = Variant("iso", "l2", False, 2, 1, 1, 0, 0, False, False)
VARIANTS = [
    (PLAIN, torch.float32),
    (Variant("aniso", "l1", True, 2, 1, 2, 2, 0, False, True, True), torch.complex128),
    (Variant("iso", "l2", True, 3, 2, 1, 1, 1, True, True), torch.float64),
    (Variant("tgv", "l2", False, 2, 1, 2, 0, 1, False, True), torch.complex128),
    (Variant("aniso", "l1", False, 3, 2, 2, 2, 0, False, True), torch.complex128),
    (Variant("aniso", "l2", True, 2, 2, 1, 0, 2, True, False), torch.float64),
    (Variant("iso", "l2", False, 2, 3, 1, 0, 0, True, False, True), torch.float64),
    (Variant("iso", "l1", False, 1, 1, 1, 0, 0, False, True), torch.float32),
    (Variant("tgv", "l1", True, 2, 2, 1, 0, 0, False, False), torch.float32),
    # A weight for each direction and channel.
    (Variant("aniso", "l2", False, 3, 2, 1, 6, 0, False, False), torch.float64),
    (Variant("iso", "l1", False, 2, 5, 2, 1, 0, True, False), torch.complex128),
]


def model_of(variant):
    spacing = (0.5, 2.0, 1.25)[: variant.ndim] if variant.spaced else None
    return encode_model(variant.regularizer, variant.fidelity, "periodic" if variant.periodic else "neumann", spacing)


def compare(variant, dtype, space=None):
    arguments = model_of(variant), variant, dtype, torch.device("cuda", 0), space
    first_use.compare_iterates(*arguments, bounded=variant != PLAIN and not dtype.is_complex)
    if variant.regularizer != "tgv":
        first_use.compare_gradients(*arguments)


@pytest.mark.parametrize(("variant", "dtype"), VARIANTS)
@pytest.mark.sampled(3)
@on_simulated_cuda
def test_the_kernels_agree_with_torch(variant, dtype):
    compare(variant, dtype, (3, 5, 19) if variant.ndim == 3 else None)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@pytest.mark.parametrize(("variant", "dtype"), VARIANTS)
def test_the_kernels_agree_with_torch_on_the_gpu(variant, dtype):
    compare(variant, dtype)
    compare(variant, dtype, (37, 150, 170)[-variant.ndim :])
