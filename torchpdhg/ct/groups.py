"""Batches of slices or volumes: their layout, and solving them in groups of samples that need the same grid."""

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_broadcast, require_device
from torchpdhg.core.layout import Images
from torchpdhg.core.module import is_opaque
from torchpdhg.functions import Function
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.problems.priors import has_network
from torchpdhg.solvers.solution import Solution

# The arguments that may hold a map, or a value for each slice.
MAPS = ("weight", "delta")
# Those that may hold a `Function`.
TERMS = ("fidelity", "regularizer", "smooth")

# For each axis of space, the entries before and after the result that are solved for and then dropped.
Margins: TypeAlias = tuple[tuple[int, int], ...]


class Slices(Images):
    """Every axis before those of space counts samples."""

    def align(self, value: Any, name: str) -> Tensor:
        tensor = as_tensor(value, name)
        require_device(tensor, name, self.data, self.name)
        require_broadcast(tensor, name, self.shape, self.name)
        space = (1, 1, 1, *tensor.shape)[(first := 2 - self.data.ndim) :]
        return tensor.expand(*self.shape[:first], *space).reshape(-1, 1, *space)

    def align_directions(self, value: Any, ndim: int) -> Tensor | None:
        """There is no channel whose place the directions could take."""
        return super().align_directions(value, ndim) if getattr(value, "ndim", 0) > len(self.shape) else None


class Group(NamedTuple):
    """The indices of samples that are solved together, and the margins that they share."""

    samples: Tensor
    margins: Margins


def solve_in_groups(
    solve: Callable[[Any, Margins, dict[str, Any]], Solution],
    stack: Slices,
    data: Tensor,
    margins: Sequence[Margins],
    given: dict[str, Any],
    most: Callable[[Margins], int] | None = None,
    kinds: Sequence[Hashable] | None = None,
) -> Solution:
    """Solve each sample with its own margins, together with those that need the same, and join the solutions.

    A callback, or a term that may hold the batch's data out of sight, keeps it whole, with the widest margins.

    Args:
        solve: Takes an index into the batch, the margins of those samples, and their part of `given`.
        stack: The layout of the result.
        data: The (B, 1, …) measurements.
        margins: Those of each sample.
        given: The keywords of the problem, with the weight and the fidelity.
        most: The largest number of samples with these margins to solve at once.
        kinds: Anything else, for each sample, in which the members of a group must agree.
    """
    members: dict[Any, list[int]] = {}
    for sample, own in enumerate(margins):
        members.setdefault((own, kinds[sample] if kinds else None), []).append(sample)
    runs = [
        (samples[first : first + size], own)
        for (own, _), samples in members.items()
        for size in [most(own) if most else len(samples)]
        for first in range(0, len(samples), size)
    ]
    widest = widest_margins(margins)
    if len(runs) == 1 or not _is_divisible(given):
        return solve(slice(None), widest, given)
    groups = [Group(torch.tensor(samples, device=data.device), own) for samples, own in runs]
    parts = [
        solve(*group, {name: _select(name, given, stack, data, group, widest) for name in given}) for group in groups
    ]
    whole = _join(parts, groups, widest)
    weight = whole.weight if given["weight"] is None else given["weight"]
    return replace(whole, x=whole.x.reshape(stack.shape), weight=weight)


def widest_margins(margins: Sequence[Margins]) -> Margins:
    """The least margins that hold all of these."""
    return tuple((max(before for before, _ in axis), max(after for _, after in axis)) for axis in zip(*margins))


def _is_divisible(given: dict[str, Any]) -> bool:
    """Whether each keyword can be cut down to some of the samples."""

    def is_plain(term: Any) -> bool:
        if isinstance(term, (tuple, list)):
            function, operator = term
            return isinstance(function, Function) and is_plain(function) and is_plain(operator)
        if isinstance(term, (Function, LinearOperator)):
            return not is_opaque(term)
        return term is None or isinstance(term, (str, os.PathLike)) or has_network(term)

    return given.get("callback") is None and all(is_plain(given.get(name)) for name in TERMS)


def _join(parts: list[Solution], groups: list[Group], widest: Margins) -> Solution:
    """One solution in the batch's order. What covers the margins too is padded with zeros to the widest."""
    order, first = torch.cat([group.samples for group in groups]).argsort(), parts[0]

    def join_leaves(*leaves: Any) -> Tensor:
        tensors = [_for_each_sample(leaf, part) for leaf, part in zip(leaves, parts, strict=True)]
        if len({tensor.shape[1:] for tensor in tensors}) > 1:
            tensors = [_repad(tensor, group.margins, widest) for tensor, group in zip(tensors, groups, strict=True)]
        return torch.cat(tensors)[order]

    joined: dict[str, Any] = {"weight": None, "_dual": None, "tol": max(part.tol or 0.0 for part in parts)}
    if any(part._scene is not None for part in parts):
        scenes = [part.x[:, None] if part._scene is None else part._scene for part in parts]
        padded = [_repad(scene, group.margins, widest) for scene, group in zip(scenes, groups, strict=True)]
        joined["_scene"] = torch.cat(padded)[order]
    if all(getattr(part.weight, "shape", None) == (len(part.x),) for part in parts):
        del joined["weight"]
    for name in (field.name for field in fields(Solution) if field.name not in joined):
        values, value = [getattr(part, name) for part in parts], getattr(first, name)
        joined[name] = value if value is None or isinstance(value, str) else tree.apply(join_leaves, *values)
    return Solution(**joined)


def _repad(tensor: Tensor, old: Margins, new: Margins) -> Tensor:
    """Pad with zeros, or crop, from the old margins to the new."""
    return functional.pad(tensor, [n - o for pair in zip(new[::-1], old[::-1], strict=True) for n, o in zip(*pair)])


def _for_each_sample(value: Any, part: Solution) -> Tensor:
    """Give a field of a solution the batch's axis, since a step may be one number for the whole group."""
    tensor = torch.atleast_1d(torch.as_tensor(value, device=part.x.device))
    return tensor.expand(len(part.x), *tensor.shape[1:]).squeeze(
        tuple(range(1, tensor.ndim)) * (tensor[0].numel() == 1)
    )


def _select(name: str, given: dict[str, Any], stack: Slices, data: Tensor, group: Group, widest: Margins) -> Any:
    """The part of one keyword that belongs to the group."""
    value, index, count = given[name], group.samples, len(data)
    if value is None or isinstance(value, (int, float, str)):
        return value
    if name == "init" and isinstance(value, Solution) and tree.shapes(value.x) == stack.shape:
        return _select_start(value, stack, data, group, widest)
    if name in TERMS:
        return _select_term(value, index, data if name == "fidelity" else stack.data)
    if name in ("tau", "sigma"):
        return tree.select(value, index, count)
    if name == "noise" and (levels := as_tensor(value, name)).numel() == count:
        return levels.reshape(-1)[index.to(levels.device)]
    if name == "bounds" and isinstance(value, (tuple, list)):
        return [stack.align(bound, name)[index, 0] if hasattr(bound, "shape") else bound for bound in value]
    if name not in MAPS:
        return value
    ndim = given.get("ndim", 2)
    if name == "weight" and (maps := stack.align_directions(value, ndim)) is not None:
        return maps[index, :, 0].movedim(1, max(len(widest) - ndim, 0))
    shaped = stack.weight(value, name)
    return shaped[index, 0] if isinstance(shaped, Tensor) else shaped


def _select_term(term: Any, index: Tensor, like: Tensor) -> Any:
    if isinstance(term, Function):
        return term.select_samples(index, like)
    if not isinstance(term, (tuple, list)):
        return term
    g, K = term
    if K is None:
        return g.select_samples(index, like), None
    return g.select_samples(index, make_range_zeros(K, like)), K.select_samples(index, like)


def _select_start(init: Solution, stack: Slices, data: Tensor, group: Group, widest: Margins) -> Solution:
    """The group's part of an earlier solution of the whole batch, on its own grid."""
    count, space = len(data), stack.data.shape[2:]
    grid = tuple(length + sum(pair) for length, pair in zip(space, widest, strict=True))

    def crop(leaf: Any) -> Any:
        covers_grid = leaf is not None and leaf.shape[-len(grid) :] == grid
        return _repad(leaf, widest, group.margins) if covers_grid else leaf

    y, auxiliary, scene = (tree.select(own, group.samples, count) for own in (init.y, init.auxiliary, init._scene))
    # The dual of the data term has the measurements' shape, which may happen to be the grid's.
    y = tree.apply(lambda leaf: leaf if leaf.shape[1:] == data.shape[1:] else crop(leaf), y)
    x = init.x.reshape(count, *space)[group.samples]
    init = replace(init, converged=tree.select(init.converged, group.samples, count))
    return replace(init, x=x, y=y, auxiliary=crop(auxiliary), _scene=crop(scene), _dual=None)
