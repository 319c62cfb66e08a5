"""Describing all that some Python objects hold, so that a later call can tell whether it was given their like."""

import inspect
import sys
from collections.abc import Hashable, Iterator
from enum import Enum
from functools import cache, partial
from pathlib import Path
from types import BuiltinMethodType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

SCALARS = frozenset({type(None), bool, int, float, complex, str, bytes, range, type(...), torch.dtype, torch.device})
VALUES = (*SCALARS, Tensor, np.ndarray, tuple, list, dict)
INPUT_AND_OUTPUT = frozenset({"print", "open", "input"})
UNCHANGING = (type, ModuleType, CodeType, Enum)
# An object that is larger than this one keeps state in C, where nothing can be seen.
PLAIN_SIZE = type("Plain", (), {}).__basicsize__
# Reading more bytes of an array for each description would cost more than a CUDA graph saves.
MOST_READ = 2**20


class HiddenStateError(TypeError):
    """An object holds something that cannot be described, such as a random generator or a process group."""


class Inventory:
    """The tensors that some objects can reach, with a hashable `description` of all the rest.

    It follows attributes, containers and closures, and the global names that a user's own code reads. Two inventories
    with equal descriptions differ only in the values of their `tensors`, which come in the same order.

    Args:
        derived: Whether to list what objects have derived from their own values. It is what their `_list_tables`
            gives, and all inside one whose class has `_never_changes`, which otherwise stands for itself.
    """

    def __init__(self, *roots: Any, derived: bool = True) -> None:
        self.tensors: list[Tensor] = []
        # All that was met but scalars, and each one's place in that list by its id.
        self.objects: list[Any] = []
        self.places: dict[int, int] = {}
        self._derived = derived
        self.description = self._describe_all(roots)

    def _describe_all(self, values: Any) -> tuple[Any, ...]:
        return tuple([(kind, own) if (kind := type(own)) in SCALARS else self._describe(own) for own in values])

    def _describe_items(self, items: dict[Any, Any]) -> Hashable:
        return self._describe_all(items), self._describe_all(items.values())

    def _describe(self, value: Any) -> Any:
        if (place := self.places.get(id(value))) is not None:
            return place
        self.places[id(value)], kind = len(self.objects), type(value)
        self.objects.append(value)
        if isinstance(value, dict):
            return (kind, self._describe_items(value)) if value else kind
        if isinstance(value, (tuple, list, set, frozenset)):
            return kind, self._describe_all(value)
        if isinstance(value, Tensor):
            if kind not in (Tensor, nn.Parameter):
                raise HiddenStateError(kind.__name__)
            self.tensors.append(value)
            return describe_layout(value)
        if isinstance(value, type) and self._derived:
            return value, self._describe_all(_list_own_members(value))
        if isinstance(value, UNCHANGING) or (not self._derived and hasattr(kind, "_never_changes")):
            return (value,)
        if isinstance(value, (np.ndarray, np.generic)) and not value.dtype.hasobject and value.nbytes <= MOST_READ:
            return value.shape, value.dtype, value.tobytes()
        if kind is FunctionType:
            cells = [cell.cell_contents for cell in value.__closure__ or () if _is_filled(cell)]
            parts = *cells, value.__defaults__, value.__kwdefaults__, *_read_globals(value)
            return value.__code__, self._describe_all(parts)
        if kind in (MethodType, BuiltinMethodType):
            return value.__name__, self._describe_all((value.__self__, getattr(value, "__func__", None)))
        if kind is partial:
            return kind, self._describe_all((value.func, value.args, value.keywords))
        if kind is slice:
            return kind, self._describe_all((value.start, value.stop, value.step))
        if not is_plain(value):
            raise HiddenStateError(kind.__name__)
        tables = value._list_tables() if self._derived and hasattr(kind, "_list_tables") else ()
        return kind, self._describe_items(vars(value)), self._describe_all((*tables, *_list_own_members(kind)))


def is_plain(value: Any) -> bool:
    """Whether an object keeps all its state in its attributes."""
    return type(value).__basicsize__ <= PLAIN_SIZE and hasattr(value, "__dict__")


def describe_layout(tensor: Tensor) -> Hashable:
    """Give all that a computation can learn of a tensor without reading its values."""
    strides = tensor.stride() if tensor.layout == torch.strided else tensor.layout
    return tensor.shape, strides, tensor.dtype, tensor.device, tensor.is_conj(), tensor.is_neg()


@cache
def _is_users(module: str | None) -> bool:
    """Whether a module is a script, a notebook or a user's own file, whose global names may be set again."""
    if module is None or module.partition(".")[0] in ("torchpdhg", *sys.stdlib_module_names):
        return False
    folders = Path(getattr(sys.modules.get(module), "__file__", None) or "").parts
    return "site-packages" not in folders and "dist-packages" not in folders


def _read_globals(function: FunctionType) -> list[Any]:
    if not _is_users(function.__globals__.get("__name__")):
        return []
    if not INPUT_AND_OUTPUT.isdisjoint(names := list(_list_names(function.__code__))):
        raise HiddenStateError("a function that reads or writes outside the program")
    found = [function.__globals__.get(name) for name in names]
    modules = [own for own in found if isinstance(own, ModuleType) and _is_users(own.__name__)]
    return [vars(function), *found, *(vars(module).get(name) for module in modules for name in names)]


def _list_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _list_names(inner)


def _list_own_members(kind: type) -> list[Any]:
    """List the methods, properties and values that a user's own class defines, with those of its own parents."""
    members = []
    for name, member in (item for each in kind.__mro__ if _is_users(each.__module__) for item in vars(each).items()):
        member = member.fget if isinstance(member, property) else getattr(member, "__func__", member)
        if isinstance(member, FunctionType) or (isinstance(member, VALUES) and not name.startswith("__")):
            members.append(member)
    return members


def _is_filled(cell: Any) -> bool:
    # An empty cell is less than any other, and comparing with it does not look at the contents.
    return cell > CellType()
