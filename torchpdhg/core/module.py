"""The base class of every operator, function and network, and the rules for which fast paths a subclass inherits.

What a subclass keeps of its parents' abilities depends on what it overrides, never on who wrote it.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchpdhg.core.checks import as_tensor
from torchpdhg.core.devices import has_float64
from torchpdhg.core.placement import replace_parts
from torchpdhg.core.scalars import is_number
from torchpdhg.core.tree import real_dtype

# Overriding these changes nothing that is computed. Of the special methods, only those of the second list do.
COSMETIC = ("extra_repr", "_argument_paths", "_kind")
SPECIAL = ("__call__", "__getattr__", "__getattribute__")


def reset_stale_abilities(cls: type, base: type, described: Mapping[str, Sequence[str]]) -> None:
    """Stop a subclass from inheriting methods, such as a norm bound, that its own overrides have made wrong.

    `described` maps each such method to those that it depends on, such as `forward`. It is reset to that of `base`.
    """
    parents = cls.__mro__[: cls.__mro__.index(base)]

    def find_definers(name: str) -> list[int]:
        found = ((depth, vars(parent)[name]) for depth, parent in enumerate(parents) if name in vars(parent))
        return [depth for depth, value in found if not getattr(value, "__isabstractmethod__", False)]

    for ability, methods in described.items():
        stated = min(find_definers(ability), default=-1)
        if any(len(depths) > 1 and depths[0] < stated for depths in map(find_definers, methods)):
            setattr(cls, ability, vars(base)[ability])


def find_kind(cls: type) -> type:
    """Return the class to dispatch on for `cls`: its parent if it overrides only the constructor, else `cls`."""
    parent = getattr(cls, "_kind", None)
    if parent is None:
        return cls
    inherited = {name for each in parent.__mro__ for name in (*vars(each), *inspect.get_annotations(each))}
    own = {name for each in cls.__mro__ if each not in parent.__mro__ for name in vars(each)}
    changed = any(name in SPECIAL if name.startswith("__") else name not in COSMETIC for name in own & inherited)
    return cls if changed else parent


def get_kind(term: Any) -> type:
    """Return the class of a convex function or operator, ignoring subclasses that override only the constructor."""
    return type(None) if term is None else term._kind


class Module(nn.Module):
    """An `nn.Module` whose tensors stay real or complex when it is cast."""

    _kind: ClassVar[type]
    # Where it keeps each constructor argument that is not in the attribute of the same name.
    _argument_paths: ClassVar[dict[str, str]] = {}
    # The buffers that were given as arrays or lists, and so go to whichever device the data is on.
    _array_names: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._kind = find_kind(cls)

    @classmethod
    def _from_record(cls, *arguments: Any, **keywords: Any) -> Self:
        """Build the module from the constructor arguments that were saved in a model file."""
        return cls(*arguments, **keywords)

    def _get_argument(self, name: str) -> Any:
        """Return the value of the named constructor argument, so that it can be saved in a model file."""
        return attrgetter(self._argument_paths.get(name, name))(self)

    def _keep(self, name: str, value: Any, given: Any = None) -> None:
        """Store an attribute: a number as it is, a parameter as a parameter, and any other array as a buffer.

        `given` is the caller's argument, if `value` was converted from it.
        """
        if value is None or isinstance(value, nn.Parameter):
            setattr(self, name, value)
        elif is_number(value):
            setattr(self, name, value.item() if hasattr(value, "item") else value)
        else:
            self.register_buffer(name, as_tensor(value, name))
            if not isinstance(value if given is None else given, Tensor):
                self._array_names = (*self._array_names, name)

    def _replace(self, **parts: Any) -> Self:
        """Make a shallow copy of the module, with the attributes named by the keywords set to new values.

        torch.compile cannot follow the copy, so code that must trace as one graph constructs a new module instead.
        """
        return replace_parts(self, parts)

    def _get_own_tensors(self) -> dict[str, Tensor]:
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
                return match_precision(tensor, probe).to(probe.device)
            return fn(tensor)

        return super()._apply(convert, recurse)


def list_modules(module: nn.Module | None) -> list[nn.Module]:
    """List a module and all its submodules, in a form that torch.compile can trace even for newly built modules."""
    if module is None:
        return []
    return [module, *(part for child in module._modules.values() for part in list_modules(child))]


def list_tensors(module: nn.Module | None) -> list[Tensor]:
    held = (value for part in list_modules(module) for value in (*part._parameters.values(), *part._buffers.values()))
    return [value for value in held if value is not None]


def is_opaque(module: nn.Module | None) -> bool:
    """Whether a module may use tensors that are not its parameters or buffers, as a user's callable can.

    These are the ones whose `traits.self_contained` is false.
    """
    stated = (getattr(part, "traits", None) for part in list_modules(module) if isinstance(part, Module))
    return any(traits is not None and not traits.self_contained for traits in stated)


def match_precision(value: Any, like: Tensor) -> Any:
    """Cast a tensor to the precision of `like`, keeping it real or complex. A number passes unchanged."""
    if not isinstance(value, Tensor):
        return value
    dtype = real_dtype(like)
    if value.is_complex():
        dtype = torch.complex128 if dtype == torch.float64 else torch.complex64
    return value if value.dtype == dtype else value.to(dtype)
