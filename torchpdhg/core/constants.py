"""Small tables of numbers that are copied to a device once, and kept there."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.devices import can_synchronise, is_traced

# A captured CUDA graph reads a table by its address, and nothing tells us when that graph is gone.
_CAPTURED: dict[Any, Tensor] = {}


def get_constant(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return a number or nested tuples of numbers as a tensor on the device of `like`, uploading it only once.

    It has the dtype of `like` unless one is given. The tensor is shared, so it must never be changed.
    """
    key = values, dtype or like.dtype, like.device
    if is_traced(like):
        return torch.tensor(values, dtype=key[1], device=key[2])
    if can_synchronise(like):
        return _upload(*key)
    if key not in _CAPTURED:
        _CAPTURED[key] = _upload(*key)
    return _CAPTURED[key]


def list_captured_constants() -> list[Tensor]:
    """List the tables that a CUDA graph has read, which are kept for good."""
    return list(_CAPTURED.values())


@lru_cache(maxsize=4096)
def _upload(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)
