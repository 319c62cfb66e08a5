"""Queries and guards for a tensor's device and precision, and for any tracing or `torch.func` transform in effect."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchpdhg.core.placement import WITHOUT_FLOAT64, Call, place_arguments

# The kinds of device whose values cost nothing to read.
HOSTS = ("cpu",)
# The oldest release whose compiler is known to follow the solver's named tuples. 2.6 and 2.9 cannot.
OLDEST_COMPILER = "2.14"
COMPILES_SOLVES = torch.__version__ >= OLDEST_COMPILER

# Whether checks skip values on a GPU. It is no argument, as the checks lie in public constructors, which users' own
# hooks call during a solve. Like torch's grad mode, it is a mode of the thread.
_thread = threading.local()


def is_traced(x: Tensor) -> bool:
    """Whether x is being compiled, exported or vmapped, so that Python cannot read its values."""
    return (
        torch.compiler.is_compiling()
        or x.is_meta
        or isinstance(x, torch._subclasses.FakeTensor)
        or torch._C._are_functorch_transforms_active()
        or torch.jit.is_tracing()
    )


def is_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode autograd is active, ruling out compiled kernels and custom gradients."""
    return torch._C._are_functorch_transforms_active() or is_forward_mode()


def is_recorded(*tensors: Tensor) -> bool:
    """Whether autograd would record an operation on these tensors."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def is_on_host(x: Tensor) -> bool:
    return x.device.type in HOSTS


def has_float64(x: Tensor) -> bool:
    return x.device.type not in WITHOUT_FLOAT64


def is_eager_cpu(x: Tensor) -> bool:
    """Whether x is an untraced CPU tensor, whose values cost nothing to read."""
    return is_on_host(x) and not is_traced(x)


def can_synchronise(x: Tensor) -> bool:
    """Whether Python may read the values of x, which is impossible during tracing or CUDA graph capture."""
    return not (is_traced(x) or (x.is_cuda and torch.cuda.is_current_stream_capturing()))


def is_readable(x: Tensor) -> bool:
    """Whether an argument check may read the values of x, even if that synchronises with the GPU."""
    return can_synchronise(x) and (is_on_host(x) or not getattr(_thread, "skips_checks", False))


def skip_device_checks(call: Call, when: Callable[..., bool] = lambda **_: True) -> Call:
    """Wrap a function so that its argument validation does not read GPU tensors, which would synchronise.

    The checks are skipped only if the predicate `when` holds for the call's keyword arguments.
    """

    @functools.wraps(call)
    def run(*arguments: Any, **options: Any) -> Any:
        if torch.compiler.is_compiling() or not when(**options):
            return call(*arguments, **options)
        before, _thread.skips_checks = getattr(_thread, "skips_checks", False), True
        try:
            return call(*arguments, **options)
        finally:
            _thread.skips_checks = before

    return cast(Call, run)


def wrap_solver_call(call: Call) -> Call:
    """Decorate a solver so that `tol=0`, a fixed iteration count, skips argument checks that wait for the GPU.

    Arrays among its arguments move to the device of its tensors.
    Where torch is too old to compile a solver, the call is also excluded from `torch.compile` and runs eagerly.
    """
    call = skip_device_checks(place_arguments(call), lambda tol=None, **_: isinstance(tol, (int, float)) and tol == 0)

    @functools.wraps(call)
    def run(*arguments: Any, **options: Any) -> Any:
        if not torch.compiler.is_dynamo_compiling():
            return call(*arguments, **options)
        torch._dynamo.comptime.comptime(_leave_the_graph)
        return torch.compiler.disable(call)(*arguments, **options)

    return call if COMPILES_SOLVES else cast(Call, run)


def _leave_the_graph(compiler: Any) -> None:
    compiler.graph_break(
        f"tracing a solve needs torch {OLDEST_COMPILER} or later; pass fullgraph=False to torch.compile, "
        "or strict=False to torch.export.export"
    )


def fall_back_to_cpu(call: Call) -> Call:
    """Wrap a call so that it runs on the CPU if its first tensor is on a device that has no float64.

    On any other device, arrays among its arguments join its tensors.
    """
    call = place_arguments(call)

    def move(value: Any) -> Any:
        return value.cpu() if isinstance(value, Tensor) else value

    @functools.wraps(call)
    def run(*arguments: Any, **options: Any) -> Any:
        lead = next((value for value in (*arguments, *options.values()) if isinstance(value, Tensor)), None)
        if lead is None or has_float64(lead):
            return call(*arguments, **options)
        result = call(*map(move, arguments), **{name: move(value) for name, value in options.items()})
        return result.to(lead.device) if isinstance(result, Tensor) else result

    return cast(Call, run)


def use_full_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Return a context manager that turns off autocast and TF32 or bfloat16 products, which are too inexact."""
    kind = x.device.type
    narrowed = kind in ("cpu", "cuda", "mps") and torch.is_autocast_enabled(kind)
    plain: Any = torch.autocast(kind, enabled=False) if narrowed else nullcontext()
    return plain if torch.compiler.is_compiling() else _disable_rounding(plain, is_on_host(x))


@contextmanager
def _disable_rounding(plain: AbstractContextManager[Any], host: bool) -> Iterator[None]:
    """Turn off each of torch's flags that rounds float32 products, and restore them afterwards.

    torch 2.9 brought a flag for each operation. The older flags set several of those, and cannot be read while they
    disagree with them, so they are turned off first wherever they can be read.
    """
    backends: Any = torch.backends
    flags = []
    if hasattr(backends.mkldnn, "matmul"):
        flags = [backends.mkldnn.matmul, backends.mkldnn.conv, backends.cuda.matmul]
        flags += [] if host else [backends.cudnn.conv, backends.cudnn.rnn]
    with plain, ExitStack() as stack:
        if any(flag.fp32_precision not in ("ieee", "none") for flag in flags):
            for flag in flags:
                stack.callback(setattr, flag, "fp32_precision", flag.fp32_precision)
        with suppress(RuntimeError):
            if (before := torch.get_float32_matmul_precision()) != "highest":
                torch.set_float32_matmul_precision("highest")
                stack.callback(torch.set_float32_matmul_precision, before)
        with suppress(RuntimeError):
            if not host and backends.cudnn.allow_tf32:
                backends.cudnn.allow_tf32 = False
                stack.callback(setattr, backends.cudnn, "allow_tf32", True)
        for flag in flags:
            if flag.fp32_precision not in ("ieee", "none"):
                flag.fp32_precision = "ieee"
        yield
