"""Checking each CUDA kernel against torch on a tiny problem, before it is trusted with a real one."""

import importlib.util
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchpdhg.core.devices import can_synchronise, use_full_precision

_VERDICTS: dict[Hashable, bool] = {}
_thread = threading.local()


def is_trusted(kernel: Hashable, like: Tensor, compare: Callable[[torch.dtype, torch.device], None]) -> bool:
    """Whether a Triton kernel passes its one-off comparison with torch, for the dtype and device of `like`.

    `compare` raises if it does not, and runs once for each kernel. While a graph is traced or captured it cannot run,
    so an untried kernel is not trusted then.
    """
    key = kernel, like.dtype, like.device
    if key not in _VERDICTS and can_synchronise(like):
        _VERDICTS[key] = has_triton() and _try_kernel(compare, like.dtype, like.device)
    return _VERDICTS.get(key, False)


def has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def is_fusion_paused() -> bool:
    return getattr(_thread, "paused", False)


@contextmanager
def pause_fusion() -> Iterator[None]:
    """Have this thread run the functions that `fuse` decorates in plain torch, as a reference must."""
    before, _thread.paused = is_fusion_paused(), True
    try:
        yield
    finally:
        _thread.paused = before


def _try_kernel(compare: Callable[..., None], dtype: torch.dtype, device: torch.device) -> bool:
    try:
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            pause_fusion(),
            torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved),
            use_full_precision(torch.empty(0, device=device)),
        ):
            compare(dtype, device)
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        warnings.warn(f"the Triton kernel failed its check on {device}, so torch runs instead: {cause}", stacklevel=2)
        return False
    return True
