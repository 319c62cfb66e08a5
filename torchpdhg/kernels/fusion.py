"""Running a short function of entrywise arithmetic and per-sample sums as one or two Triton programs."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_recorded
from torchpdhg.kernels.autograd import is_eager
from torchpdhg.kernels.first_use import is_trusted

# The first-use check's arrays. They span two of a program's blocks.
TRIAL_SHAPE = (2, 3, 347)


class Slot(NamedTuple):
    """The kind of one argument of a fused function, which is all that its programs are compiled for."""

    # None for a Python number.
    dtype: torch.dtype | None
    # Whether it has entries, as opposed to one value for each sample.
    is_array: bool


def fuse(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `function(ops, *arguments)` run on CUDA as one Triton program, and one more for each level of sums in it.

    The result is called without `ops`, which is `core.tree` or the part of it that `cuda/symbols.py` mirrors. The
    arguments are arrays of one shape and dtype, (B,) tensors, Python numbers and None, and the first is a tensor.
    Complex arrays may only be added, scaled and given to `ops.dot`. With any other arguments, on any other device, or
    while autograd records, the function runs in torch as it is written.
    """

    @wraps(function)
    def run(*arguments: Any) -> Any:
        slots = find_slots(arguments) if is_plain_cuda(arguments[0]) else None
        if slots is None or not is_trusted((function, slots), arguments[0], partial(compare_fused, function, slots)):
            return function(tree, *arguments)
        from torchpdhg.kernels.cuda.fusion import run_fused  # Triton is slow to load.

        return run_fused(function, slots, arguments)

    return run


def is_plain_cuda(*values: Any) -> bool:
    """Whether all are float tensors on one CUDA device that have entries, and whose memory a program can read."""
    return all(
        isinstance(each, Tensor)
        and each.is_cuda
        and is_eager(each)
        and each.layout == torch.strided
        and each.device == values[0].device
        and each.numel() > 0
        and not torch._C._functorch.is_legacy_batchedtensor(each)
        for each in values
    )


def find_slots(arguments: tuple[Any, ...]) -> tuple[Slot | None, ...] | None:
    """Describe the arguments of a fused function, or return None if its programs cannot take them."""
    tensors = [each for each in arguments if not isinstance(each, (int, float, type(None)))]
    if not is_plain_cuda(*tensors) or is_recorded(*tensors):
        return None
    lead = max(tensors, key=Tensor.dim)

    def fits(each: Tensor) -> bool:
        if each.ndim > 1:
            return each.shape == lead.shape and each.dtype == lead.dtype
        return each.ndim == 1 and not each.is_complex() and len(each) == len(lead)

    if not all(map(fits, tensors)):
        return None
    return tuple(
        Slot(each.dtype, each.ndim > 1) if isinstance(each, Tensor) else None if each is None else Slot(None, False)
        for each in arguments
    )


def compare_fused(function: Callable[..., Any], slots: tuple[Slot | None, ...], _: Any, device: torch.device) -> None:
    """Raise if a fused function's programs and torch differ on random arguments between 0 and 1."""
    from torchpdhg.kernels.cuda.fusion import run_fused

    generator = torch.Generator("cpu").manual_seed(0)

    def draw(slot: Slot) -> Any:
        shape = TRIAL_SHAPE if slot.is_array else TRIAL_SHAPE[:1]
        values = 0.1 + 0.8 * torch.rand(shape, dtype=slot.dtype, generator=generator, device="cpu")
        return float(values[0]) if slot.dtype is None else values.to(device)

    arguments = tuple(slot and draw(slot) for slot in slots)
    tolerance = 2000 * max(tree.eps(each) for each in arguments if isinstance(each, Tensor))
    ours, theirs = run_fused(function, slots, arguments), function(tree, *arguments)
    torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance)
