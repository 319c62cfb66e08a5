"""Keeping the tables that an operator computes from its geometry on a device, where each operation costs a launch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, WeakValueDictionary

import torch
from torch import Tensor, nn

from torchpdhg.core.devices import can_synchronise, is_on_host, is_readable, is_traced, is_transformed
from torchpdhg.core.module import list_modules, list_tensors
from torchpdhg.core.scalars import is_number

Table = TypeVar("Table")


@dataclass
class _Entry:
    table: Any
    # Held so that no other tensor takes the address of one of them.
    sources: list[Tensor]
    # A change through `.data` leaves no other trace.
    values: list[Tensor]


# A table lives as long as an operator that has used it. Operators with the same geometry share one.
_OWNED: WeakKeyDictionary[nn.Module, dict[Any, _Entry]] = WeakKeyDictionary()
_SHARED: WeakValueDictionary[Any, _Entry] = WeakValueDictionary()


def is_constant(operator: nn.Module, like: Tensor) -> bool:
    """Whether an operator's tables for the input `like` are plain tensors on a device, which take no gradient."""
    if is_on_host(like) or is_traced(like) or is_transformed():
        return False
    return not any(tensor.requires_grad for tensor in list_tensors(operator))


def recall_table(
    operator: nn.Module, build: Callable[[Tensor], Table], like: Tensor, frozen: bool, unused: Sequence[str] = ()
) -> Table:
    """Return `build(like)`, which on a device runs once for each dtype, and again if the operator has changed.

    A `frozen` operator never changes. The table does not depend on the attributes that are named in `unused`.
    """
    if not is_constant(operator, like):
        return build(like)
    owned, slot = _OWNED.setdefault(operator, {}), (build.__qualname__, like.dtype, like.device)
    if frozen and slot in owned:
        return owned[slot].table
    stores = (store for part in list_modules(operator) for store in (vars(part), part._parameters, part._buffers))
    values = [value for store in stores for name, value in store.items() if name not in unused]
    tensors = [value for value in values if isinstance(value, Tensor)]
    # A graph that is being captured has computed nothing yet, and an inference tensor does not count its changes.
    if not can_synchronise(like) or (not frozen and any(tensor.is_inference() for tensor in tensors)):
        return build(like)
    settings = tuple(value for value in values if value is None or is_number(value) or isinstance(value, tuple))
    stamps = tuple((id(own), own.data_ptr(), id(operator) if own.is_inference() else own._version) for own in tensors)
    key = type(operator), slot, settings, stamps
    entry = _SHARED.get(key)
    if entry is None or (is_readable(like) and not all(map(torch.equal, entry.values, tensors))):
        with torch.inference_mode(False):
            entry = _SHARED[key] = _Entry(build(like), tensors, [own.clone() for own in tensors])
    owned[slot] = entry
    return entry.table


def list_tables(operator: nn.Module) -> list[Any]:
    """List the tables that an operator has used so far."""
    return [entry.table for entry in _OWNED.get(operator, {}).values()]
