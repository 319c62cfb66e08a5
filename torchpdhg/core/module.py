"""The base of every operator, function and network."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchpdhg.core.checks import as_tensor, is_number
from torchpdhg.core.devices import has_float64
from torchpdhg.core.tree import real_dtype


class Module(nn.Module):
    """An `nn.Module` whose tensors stay real or complex when it is cast."""

    _wraps_callable = False

    def _argument(self, name: str) -> Any:
        """The constructor argument that `save` records: by default the attribute of the same name."""
        return getattr(self, name)

    def _keep(self, name: str, value: Any) -> None:
        """Hold a number as it is, a parameter as a parameter, and any other array as a buffer."""
        if value is None or isinstance(value, nn.Parameter):
            setattr(self, name, value)
        elif is_number(value):
            setattr(self, name, value.item() if hasattr(value, "item") else value)
        else:
            self.register_buffer(name, as_tensor(value, name))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            if not (tensor.is_complex() or tensor.is_floating_point()):
                return fn(tensor)
            if not has_float64(fn(torch.empty(0, device=tensor.device))):
                tensor = tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)
            # What `fn` does to a real probe tells the device and precision that were asked for.
            probe = fn(torch.empty(0, dtype=real_dtype(tensor), device=tensor.device))
            if tensor.is_complex() or probe.is_complex():
                return in_precision(tensor, probe).to(probe.device)
            return fn(tensor)

        return super()._apply(convert, recurse)


def parts_of(module: nn.Module | None) -> list[nn.Module]:
    """`module.modules()`, in a form that torch.compile can follow for modules built while it traces."""
    if module is None:
        return []
    return [module, *(part for child in module._modules.values() for part in parts_of(child))]


def tensors_of(module: nn.Module | None) -> list[Tensor]:
    held = (value for part in parts_of(module) for value in (*part._parameters.values(), *part._buffers.values()))
    return [value for value in held if value is not None]


def is_opaque(module: nn.Module | None) -> bool:
    """Whether it runs a user's code, which may use tensors that the module does not hold."""
    own = ("torchpdhg.", "torch.")
    return any(not type(p).__module__.startswith(own) or getattr(p, "_wraps_callable", False) for p in parts_of(module))


def in_precision(value: Any, like: Tensor) -> Any:
    """A held tensor in the precision of `like`, still real or complex as it was."""
    if not isinstance(value, Tensor):
        return value
    dtype = real_dtype(like)
    if value.is_complex():
        dtype = torch.complex128 if dtype == torch.float64 else torch.complex64
    return value if value.dtype == dtype else value.to(dtype)
