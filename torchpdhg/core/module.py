"""The base of every operator, function and network."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchpdhg.core.checks import as_tensor, is_number
from torchpdhg.core.devices import has_float64
from torchpdhg.core.inheritance import behaving_class
from torchpdhg.core.tree import real_dtype


class Module(nn.Module):
    """An `nn.Module` whose tensors stay real or complex when it is cast."""

    _kind: ClassVar[type]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._kind = behaving_class(cls)

    @classmethod
    def _from_record(cls, *arguments: Any, **keywords: Any) -> Self:
        """Build it from the constructor's arguments in a model file."""
        return cls(*arguments, **keywords)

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

    def _with(self, **parts: Any) -> Self:
        """A shallow copy with these tensors, modules or plain attributes replaced."""
        other = copy.copy(self)
        stores = [vars(self)[name].copy() for name in ("_parameters", "_buffers", "_modules")]
        other._parameters, other._buffers, other._modules = stores
        for name, value in parts.items():
            next((store for store in stores if name in store), vars(other))[name] = value
        return other

    def _own_tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in (self._parameters | self._buffers).items() if value is not None}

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
    """Whether some part does not state that it is self-contained, and so may use tensors that it does not hold."""
    stated = (getattr(part, "traits", None) for part in parts_of(module) if isinstance(part, Module))
    return any(traits is not None and not traits.self_contained for traits in stated)


def in_precision(value: Any, like: Tensor) -> Any:
    """A held tensor in the precision of `like`, still real or complex as it was."""
    if not isinstance(value, Tensor):
        return value
    dtype = real_dtype(like)
    if value.is_complex():
        dtype = torch.complex128 if dtype == torch.float64 else torch.complex64
    return value if value.dtype == dtype else value.to(dtype)
