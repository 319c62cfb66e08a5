"""Stacks of slices: their layout, and solving a tall one a few slices at a time."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_broadcast, require_device
from torchpdhg.core.layout import Images
from torchpdhg.solvers.solution import Solution

# The arguments that may hold a map, or a value for each slice.
MAPS = ("weight", "delta", "bounds")
# These see the whole batch, or may hold one entry for each of its samples in any form.
WHOLE = ("callback", "tau", "sigma", "smooth")


class Slices(Images):
    """Every axis before those of space counts samples."""

    def companion(self, value: Any, name: str) -> Tensor:
        tensor = as_tensor(value, name)
        require_device(tensor, name, self.data, self.name)
        require_broadcast(tensor, name, self.shape, self.name)
        space = (1, 1, 1, *tensor.shape)[(first := 2 - self.data.ndim) :]
        return tensor.expand(*self.shape[:first], *space).reshape(-1, 1, *space)

    def by_direction(self, value: Any, ndim: int) -> Tensor | None:
        """There is no channel whose place the directions could take."""
        return super().by_direction(value, ndim) if getattr(value, "ndim", 0) > len(self.shape) else None


def in_groups(solve: Callable[[slice, dict[str, Any]], Solution], stack: Slices, size: int, given: Any) -> Solution:
    """Join the solutions of `size` slices at a time. `solve` gets their range, and their part of the keywords."""
    count = len(stack.data)
    groups = [slice(first, min(first + size, count)) for first in range(0, count, size)]
    parts = [solve(group, {name: _part(name, own, stack, group) for name, own in given.items()}) for group in groups]

    def joined(name: str) -> Any:
        values, first = [getattr(part, name) for part in parts], getattr(parts[0], name)
        if name == "weight" and given[name] is not None:
            return given[name]
        if first is None or isinstance(first, str) or name == "_dual":
            return None if name == "_dual" else first
        return tree.apply(lambda *leaves: torch.cat(list(map(_for_each_slice, leaves, parts))), *values)

    whole = Solution(**{field.name: joined(field.name) for field in fields(Solution)})
    return replace(whole, x=whole.x.reshape(stack.shape))


def _for_each_slice(value: Any, part: Solution) -> Tensor:
    """A step may be one number for the whole group."""
    tensor = torch.atleast_1d(torch.as_tensor(value, device=part.x.device))
    return tensor.expand(len(part.x), *tensor.shape[1:]).squeeze(
        tuple(range(1, tensor.ndim)) * (tensor[0].numel() == 1)
    )


def _part(name: str, value: Any, stack: Slices, group: slice) -> Any:
    count = len(stack.data)
    if name == "init" and isinstance(value, Solution) and tree.shapes(value.x) == stack.shape:
        index = torch.arange(count, device=stack.data.device)[group]
        own = {key: tree.select(getattr(value, key), index, count) for key in ("y", "auxiliary", "_scene")}
        return replace(value, x=value.x.reshape(count, *stack.shape[-2:])[group], _dual=None, **own)
    if name == "noise" and value is not None and (levels := as_tensor(value, name)).numel() == count:
        return levels.reshape(-1)[group]
    if name == "bounds" and isinstance(value, (tuple, list)):
        return [_part(name, bound, stack, group) if hasattr(bound, "shape") else bound for bound in value]
    if name not in MAPS or value is None or isinstance(value, (int, float)):
        return value
    if name == "weight" and (maps := stack.by_direction(value, 2)) is not None:
        return maps[group, :, 0].transpose(0, 1)
    shaped: Any = stack.companion(value, name) if name == "bounds" else stack.weight(value, name)
    return shaped[group, 0] if isinstance(shaped, Tensor) else shaped
