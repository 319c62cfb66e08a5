"""What other devices do, imitated on CPU tensors."""

from collections import Counter
from contextlib import contextmanager
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchpdhg.core import devices, tree
from torchpdhg.problems import plug_and_play

aten = torch.ops.aten
# These launch nothing.
FREE = (aten.empty, aten.empty_like, aten.new_empty, aten._unsafe_view, aten.scalar_tensor, aten._local_scalar_dense)


def as_on_a_gpu():
    """Every branch for a device is taken, on CPU tensors."""
    return mock.patch.object(devices, "HOSTS", ())


class Counting(TorchDispatchMode):
    """Tensor operations other than views, and under "read" the host's reads of a value."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.counts["read"] += function.overloadpacket in (aten._local_scalar_dense, aten.equal)
        self.counts["operations"] += not (function.is_view or function.overloadpacket in FREE)
        return function(*arguments, **options or {})


def counted(call):
    mode, tolist = Counting(), torch.Tensor.tolist

    def read(tensor):
        mode.counts["read"] += 1
        return tolist(tensor)

    with mock.patch.object(torch.Tensor, "tolist", read), mode:
        call()
    return mode.counts


class TF32(TorchDispatchMode):
    """Rounds the inputs of products to ten bits, wherever torch's flags for CUDA allow that."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function.overloadpacket in (aten.convolution, aten.mm, aten.bmm, aten.mv, aten.addmm) and _allows_tf32(
            function.overloadpacket is aten.convolution
        ):
            arguments = tree_map_only(torch.Tensor, _ten_bits, arguments)
        return function(*arguments, **options or {})


def _allows_tf32(convolution):
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    if hasattr(cudnn, "conv"):
        return (cudnn.conv if convolution else matmul).fp32_precision == "tf32"
    return (cudnn if convolution else matmul).allow_tf32


def _ten_bits(tensor):
    if tensor.dtype != torch.float32 or tensor.layout != torch.strided:
        return tensor
    return ((tensor.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


@contextmanager
def with_tf32():
    matmul = torch.backends.cuda.matmul
    flag, on = ("fp32_precision", "tf32") if hasattr(torch.backends.cudnn, "conv") else ("allow_tf32", True)
    before = getattr(matmul, flag)
    setattr(matmul, flag, on)
    try:
        with TF32():
            yield
    finally:
        setattr(matmul, flag, before)


class NoFloat64(TorchDispatchMode):
    excused = False

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        wide = [t for t in tree_leaves(result) if getattr(t, "dtype", None) in (torch.float64, torch.complex128)]
        if wide and not self.excused and function is not aten.lift_fresh.default:
            raise TypeError(f"{function} made a float64 tensor")
        return result


@contextmanager
def as_on_mps():
    """Seeded noise, model files and NumPy's arrays are excused, since they stay on the CPU until they are narrowed."""
    mode = NoFloat64()
    excuse = mock.patch.object(mode, "excused", True)

    with (
        as_on_a_gpu(),
        mock.patch.object(devices, "WITHOUT_FLOAT64", ("cpu",)),
        mock.patch.object(tree, "random_like", excuse(tree.random_like)),
        mock.patch.object(plug_and_play, "load", excuse(plug_and_play.load)),
        mode,
    ):
        yield
