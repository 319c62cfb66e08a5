"""Conversion of users' arguments to tensors, and checks that raise a clear error for invalid ones."""

import importlib
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_readable, is_traced
from torchpdhg.core.placement import convert_array

HALF_PRECISION = (torch.float16, torch.bfloat16)
# Outside these sizes, the squares of a sample or of its residuals leave the range of single precision.
FAINTEST, BRIGHTEST = 1e-14, 1e15


def require_own_values(tensor: Tensor, name: str) -> None:
    """Raise for a wrapper tensor subclass such as `DTensor`, since a compiled kernel cannot read its memory."""
    if not is_traced(tensor) and type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__:
        kind = type(tensor).__name__
        advice = f"{name}.full_tensor()" if kind == "DTensor" else "a plain tensor"
        raise TypeError(f"{name} is a {kind}, which this call does not take; pass {advice}")


def as_tensor(value: Any, name: str) -> Tensor:
    if isinstance(value, Tensor):
        require_own_values(value, name)
        return value
    return convert_array(value, name)


def as_data(value: Any, name: str) -> Tensor:
    """Convert an array to a non-empty floating or complex tensor, scaling uint8 and uint16 to [0, 1]."""
    data = as_tensor(value, name)
    if data.numel() == 0:
        raise ValueError(f"{name} is empty (shape {tuple(data.shape)}); pass at least one element")
    if data.dtype in (torch.uint8, torch.uint16):
        return data.float() / torch.iinfo(data.dtype).max
    if data.is_floating_point() or data.is_complex():
        return data
    return data.float()


def widen(x: Tensor) -> Tensor:
    """Convert a half-precision tensor to single precision, and return any other as it is."""
    if x.dtype == torch.complex32:
        return x.to(torch.complex64)
    return x.float() if x.dtype in HALF_PRECISION else x


def require_finite(value: Any, name: str) -> None:
    if not isinstance(value, Tensor):
        finite = math.isfinite(abs(value))
    elif is_readable(value):
        values = value.detach()
        values = values.coalesce().values() if values.is_sparse else values
        # One sum settles the usual case; the sum of finite values may still overflow.
        finite = math.isfinite(abs(values.sum().item())) or bool(values.isfinite().all())
    else:
        return
    if not finite:
        raise ValueError(f"{name} contains NaN or infinite values; replace them (torch.nan_to_num) or leave them out")


def as_working_batch(batch: Tensor, name: str) -> Tensor:
    """Check that a (B, …) batch is finite, and give it in a precision that can hold the squares of its values."""
    batch = widen(batch)
    if not is_readable(batch):
        return batch
    values, axes = batch.detach(), tuple(range(1, batch.ndim))
    # One sum for each sample settles the usual case.
    if all(FAINTEST * batch.numel() < abs(total) < BRIGHTEST for total in values.sum(axes).tolist()):
        return batch
    require_finite(batch, name)
    peaks = values.abs().amax(axes).tolist()
    return tree.double(batch) if any(0 < peak < FAINTEST or peak > BRIGHTEST for peak in peaks) else batch


def require_nonnegative(value: Any, name: str) -> None:
    if isinstance(value, complex) or (isinstance(value, Tensor) and value.is_complex()):
        raise ValueError(f"{name} is complex; pass a real value that is zero or positive")
    require_finite(value, name)
    if isinstance(value, Tensor):
        if not is_readable(value) or value.numel() == 0:
            return
        value = value.detach().amin().item()
    if value < 0:
        raise ValueError(f"{name} must be zero or positive, but holds {value:g}; clamp it or drop the sign")


def require_device(value: Tensor, name: str, reference: Tensor, reference_name: str) -> None:
    # torch itself lets a CPU scalar join tensors on any device.
    if value.device != reference.device and (value.ndim > 0 or value.device.type != "cpu"):
        raise ValueError(
            f"{name} is on {value.device} but {reference_name} is on {reference.device}; "
            f"move it with .to('{reference.device}')"
        )


def is_broadcastable(shape: Sequence[int], target: Sequence[int]) -> bool:
    return len(shape) <= len(target) and all(n == 1 or n == m for n, m in zip(shape[::-1], target[::-1]))


def require_broadcast(value: Tensor, name: str, target: Sequence[int], target_name: str) -> None:
    if not is_broadcastable(value.shape, target):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast against {target_name} of shape "
            f"{tuple(target)}; give each axis the same length or length 1"
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names the extra which installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{(error.name or module).split('.')[0]} is missing; it comes with the '{extra}' extra: "
            f"run pip install '.[{extra}]' in a clone of torchpdhg",
            name=error.name,
        ) from None
