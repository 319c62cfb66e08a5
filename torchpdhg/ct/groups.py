"""Splitting a batch of CT scans into groups that need the same grid, and joining the groups' solutions again."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_broadcast, require_device
from torchpdhg.core.layout import Images
from torchpdhg.core.module import is_opaque
from torchpdhg.ct.scans import Extent, Margins, Scans
from torchpdhg.functions import Function
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.problems.priors import has_network
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.solution import Solution


class Slices(Images):
    """The layout of a batch of slices or volumes, in which every axis before those of space counts samples."""

    def align(self, value: Any, name: str) -> Tensor:
        tensor = as_tensor(value, name)
        require_device(tensor, name, self.data, self.name)
        require_broadcast(tensor, name, self.shape, self.name)
        space = (1, 1, 1, *tensor.shape)[(first := 2 - self.data.ndim) :]
        return tensor.expand(*self.shape[:first], *space).reshape(-1, 1, *space)

    def align_directions(self, value: Any, ndim: int) -> Tensor | None:
        # There is no channel whose place the directions could take.
        return super().align_directions(value, ndim) if getattr(value, "ndim", 0) > len(self.shape) else None


class Group(NamedTuple):
    """The indices of scans that are solved together, their extent, and the whole batch's layout and measurements."""

    samples: Tensor
    extent: Extent
    layout: Slices
    data: Tensor

    def select_weight(self, weight: Any, ndim: int) -> Any:
        """Take the group's part of a regularizer's weight, which may have a map for each of `ndim` directions."""
        if (maps := self.layout.align_directions(weight, ndim)) is not None:
            return maps[self.samples, :, 0].movedim(1, max(len(self.extent.margins) - ndim, 0))
        return self._select_map(weight, "weight")

    def select_settings(self, settings: Settings) -> Settings:
        """Take the group's part of every setting that holds something for each sample."""
        index, count, layout, solver = self.samples, len(self.data), self.layout, settings.solver
        noise, init = settings.noise, solver.init
        bounds: Any = settings.bounds
        if noise is not None and (levels := as_tensor(noise, "noise")).numel() == count:
            noise = levels.reshape(-1)[index.to(levels.device)]
        if isinstance(bounds, (tuple, list)):
            bounds = tuple(layout.align(own, "bounds")[index, 0] if hasattr(own, "shape") else own for own in bounds)
        if isinstance(init, Solution) and tree.shapes(init.x) == layout.shape:
            init = self._select_start(init)
        tau, sigma = tree.select((solver.tau, solver.sigma), index, count)
        smooth = self._select_term(solver.smooth, layout.data)
        return settings._replace(
            regularizer=self._select_term(settings.regularizer, layout.data),
            fidelity=self._select_term(settings.fidelity, self.data),
            delta=self._select_map(settings.delta, "delta"),
            noise=noise,
            bounds=bounds,
            solver=replace(solver, init=init, tau=tau, sigma=sigma, smooth=smooth),
        )

    def _select_map(self, value: Any, name: str) -> Any:
        shaped = None if value is None else self.layout.weight(value, name)
        return shaped[self.samples, 0] if isinstance(shaped, Tensor) else shaped

    def _select_term(self, term: Any, like: Tensor) -> Any:
        if isinstance(term, (tuple, list)):
            g, K = term
            return self._select_term(g, like if K is None else make_range_zeros(K, like)), self._select_term(K, like)
        return term.select_samples(self.samples, like) if isinstance(term, (Function, LinearOperator)) else term

    def _select_start(self, init: Solution) -> Solution:
        """Take the group's part of an earlier solution of the whole batch, cropped to the group's own margins."""
        count, space, widest = len(self.data), self.layout.data.shape[2:], self.layout.margins
        grid = tuple(length + sum(pair) for length, pair in zip(space, widest, strict=True))

        def crop(leaf: Any) -> Any:
            covers_grid = leaf is not None and leaf.shape[-len(grid) :] == grid
            return _repad(leaf, widest, self.extent.margins) if covers_grid else leaf

        whole = init.x.reshape(count, *space), init.y, init.auxiliary, init.uncropped, init.status_code
        x, y, auxiliary, uncropped, code = tree.select(whole, self.samples, count)
        # The dual of the data term has the measurements' shape, which may happen to be the grid's.
        y = tree.apply(lambda leaf: leaf if leaf.shape[1:] == self.data.shape[1:] else crop(leaf), y)
        init = replace(init, x=x, y=y, status_code=code, lifted_dual=None)
        return replace(init, auxiliary=crop(auxiliary), uncropped=crop(uncropped))


def split_batch(scans: Scans, shape: tuple[int, ...], extents: Sequence[Extent], settings: Settings) -> list[Group]:
    """Group the scans that share their projector and their extent, so that none depends on its neighbours.

    A callback, or a term that may hold the batch's data out of sight, keeps it whole, with the widest margins.
    """
    data, members = scans.data, dict[tuple[Extent, int], list[int]]()
    for sample, kind in enumerate(zip(extents, scans.alone.owners, strict=True)):
        members.setdefault(kind, []).append(sample)
    runs = [
        (samples[first : first + size], extent)
        for (extent, _), samples in members.items()
        for size in [scans.limit_group(extent.margins)]
        for first in range(0, len(samples), size)
    ]
    axes = zip(*(extent.margins for extent in extents), strict=True)
    widest = tuple((max(before for before, _ in axis), max(after for _, after in axis)) for axis in axes)
    terms = settings.fidelity, settings.regularizer, settings.solver.smooth
    if settings.solver.callback is not None or not all(map(_is_divisible, terms)):
        runs = [(list(range(len(data))), Extent(widest, max(extent.tol or 0.0 for extent in extents) or None))]
    layout = Slices(data.new_zeros(()).expand(len(data), 1, *scans.shape), shape, data.dtype, scans.NAME, widest)
    return [Group(torch.tensor(samples, device=data.device), extent, layout, data) for samples, extent in runs]


def _is_divisible(term: Any) -> bool:
    """Tell whether a fidelity, a regularizer or a smooth term can be cut down to some of the samples."""
    if isinstance(term, (tuple, list)):
        function, operator = term
        return isinstance(function, Function) and _is_divisible(function) and _is_divisible(operator)
    if isinstance(term, (Function, LinearOperator)):
        return not is_opaque(term)
    return term is None or isinstance(term, str) or has_network(term)


def join_solutions(parts: list[Solution], groups: list[Group], weight: Any) -> Solution:
    """Join the groups' solutions in the batch's order. What covers the margins is padded with zeros to the widest."""
    order, layout = torch.cat([group.samples for group in groups]).argsort(), groups[0].layout

    def pad(tensors: list[Tensor]) -> list[Tensor]:
        return [_repad(own, group.extent.margins, layout.margins) for own, group in zip(tensors, groups, strict=True)]

    def join_leaves(*leaves: Any) -> Tensor:
        tensors = [_expand_to_batch(leaf, part) for leaf, part in zip(leaves, parts, strict=True)]
        return torch.cat(pad(tensors) if len({tensor.shape[1:] for tensor in tensors}) > 1 else tensors)[order]

    joined: dict[str, Any] = {"lifted_dual": None, "tol": max(part.tol or 0.0 for part in parts)}
    if weight is not None:
        joined["weight"] = weight
    if any(part.uncropped is not None for part in parts):
        wholes = [part.x[:, None] if part.uncropped is None else part.uncropped for part in parts]
        joined["uncropped"] = torch.cat(pad(wholes))[order]
    for name in (field.name for field in fields(Solution) if field.name not in joined):
        first, *others = (getattr(part, name) for part in parts)
        joined[name] = first if first is None or isinstance(first, str) else tree.apply(join_leaves, first, *others)
    return Solution(**joined | {"x": joined["x"].reshape(layout.shape)})


def _repad(tensor: Tensor, old: Margins, new: Margins) -> Tensor:
    """Pad a tensor with zeros, or crop it, from the old margins to the new."""
    return functional.pad(tensor, [n - o for pair in zip(new[::-1], old[::-1], strict=True) for n, o in zip(*pair)])


def _expand_to_batch(value: Any, part: Solution) -> Tensor:
    """Give a field of a solution the batch's axis, since a step may be one number for the whole group."""
    tensor = torch.atleast_1d(torch.as_tensor(value, device=part.x.device))
    tensor = tensor.expand(len(part.x), *tensor.shape[1:])
    return tensor.reshape(-1) if tensor[0].numel() == 1 else tensor
