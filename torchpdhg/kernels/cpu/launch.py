"""Launching the CPU kernels of TV and TGV on torch tensors, across threads."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core.checks import require_own_values
from torchpdhg.kernels.cpu.sweeps import build_backward_sweep, build_forward_sweep
from torchpdhg.kernels.cpu.workspace import NUMPY_TYPES, PAD, SCALARS, ZEROS, allocate, borrow_workspace, lay_out_fields
from torchpdhg.kernels.threads import count_threads, run_all
from torchpdhg.kernels.variant import Schedule, Variant, find_variant, read_gains, sum_to_shape

# What a thread can count on of the last-level cache.
RING_BYTES = 8 * 2**20


def _get_address(tensor: Tensor) -> int:
    if not (address := tensor.data_ptr()):
        require_own_values(tensor, "the input")
    return address


def _tabulate(tensors: Sequence[Tensor | None], ndim: int) -> np.ndarray:
    """Build an integer array of the tensors' addresses and byte strides, through which a kernel accesses them.

    The axes between the batch and the last `ndim` become separate fields.
    """
    rows = []
    for tensor in tensors:
        if tensor is None:
            continue
        size, shape = tensor.element_size(), tensor.shape
        strides = [0 if n == 1 else stride * size for n, stride in zip(shape, tensor.stride(), strict=True)]
        starts = [_get_address(tensor)]
        for axis in range(1, len(shape) - ndim):
            starts = [start + index * strides[axis] for start in starts for index in range(shape[axis])]
        if tensor.is_complex():
            starts = [start + part for start in starts for part in (0, size // 2)]
        steps = (strides[0], strides[-ndim] if ndim > 1 else 0, strides[-2] if ndim > 2 else 0, strides[-1])
        rows += [(start, *steps) for start in starts]
    return np.array(rows, np.int64).reshape(-1, 5)


def _tabulate_rows(tensors: Sequence[Tensor | None], variant: Variant) -> np.ndarray:
    """Build the table of tensors that `_pack` has prepared, in which a flat variant's last two axes are one."""
    if not variant.flat:
        return _tabulate(tensors, variant.ndim)
    return _tabulate([each.view(*each.shape[:-2], -1) for each in tensors if each is not None], variant.ndim - 1)


def _pack(tensors: Sequence[Any], variant: Variant, like: Tensor) -> list[Any]:
    """For a flat variant, copy those tensors whose planes cannot be viewed as one row of the size of `like`'s."""

    def pack(tensor: Tensor) -> Tensor:
        whole = tensor.expand(*tensor.shape[:-2], *like.shape[-2:])
        return whole.flatten(-2).view(whole.shape)

    return [pack(each) if variant.flat and each is not None else each for each in tensors]


def _make_gains(model: str, like: Tensor) -> dict[str, Tensor]:
    """Return 1/(voxel size) for each axis as a scalar tensor, parsed from the TV problem's description `model`.

    The caller must keep these alive while the compiled kernel runs, since it is given only their addresses.
    """
    return {name: like.new_tensor(gain) for name, gain in read_gains(model).items()}


def _tabulate_scalars(**values: Tensor | None) -> np.ndarray:
    """Build an array of the address and stride of each per-sample kernel parameter, such as τ, σ or the weight.

    The order is that of `SCALARS`, and those that are not given point at τ.
    """
    rows = {
        name: (_get_address(value), value.stride(0) * value.element_size() if value.numel() > 1 else 0)
        for name, value in values.items()
        if value is not None
    }
    return np.array([rows.get(name, rows["tau"]) for name in SCALARS], np.int64)


def _resolve(*tensors: Tensor) -> list[Tensor]:
    """Resolve lazy conjugation and negation, since the kernels read raw memory."""
    return [t.resolve_conj().resolve_neg() if t.is_conj() or t.is_neg() else t for t in tensors]


def _tabulate_steps(schedule: Schedule, like: Tensor) -> np.ndarray:
    """Pack each iteration's τ and σ factors, θ, relaxation and weight factor into a (B or 1, iterations, 5) array."""
    if isinstance(schedule, Tensor):
        return schedule.detach().contiguous().numpy()
    steps = np.ones((1, len(schedule) // 4, 5), NUMPY_TYPES[like.dtype.to_real()])
    steps[0, :, :4] = np.reshape(schedule, (-1, 4))
    return steps


def _measure_grid(variant: Variant, x: Tensor) -> tuple[int, int, int, int]:
    """Return the sizes of a (B, C, …) image or volume as (slices, rows per slice, width, width padded for SIMD)."""
    *outer, width = (*x.shape[2:-2], x.shape[-2] * x.shape[-1]) if variant.flat else x.shape[2:]
    slabs, lines = (*outer, 1, 1)[:2]
    return slabs, lines, width, (-(-width // PAD) + 1) * PAD


@lru_cache(maxsize=64)
def _cut_bands(batch: int, slabs: int, steps: int, threads: int) -> list[np.ndarray]:
    """Divide a batch's slices equally among threads, giving each an array of (sample, first slice, end slice) ranges.

    A sample is split only if its ranges are thicker than their halos.
    """
    unit = 1 if slabs >= 4 * steps else slabs
    units = batch * slabs // unit
    parts = min(threads, units, max(batch, batch * slabs // (2 * steps)))
    cuts = [units * part // parts * unit for part in range(parts + 1)]
    return [
        np.array(
            [(s, max(a - s * slabs, 0), min(b - s * slabs, slabs)) for s in range(a // slabs, -(-b // slabs))],
            np.int64,
        )
        for a, b in itertools.pairwise(cuts)
    ]


def _count_slots(depth: int) -> int:
    return 1 << (depth + 2).bit_length()


def _launch(
    kernel: Any,
    variant: Variant,
    x: Tensor,
    tables: Any,
    steps: np.ndarray,
    depth: int,
    fields: Sequence[int],
    *out: Any,
    bands: Sequence[np.ndarray] | None = None,
) -> None:
    """Run a TV kernel in parallel over bands of the image, giving each thread its own scratch buffer.

    A slab leaves the sweep `depth` slabs behind its front. `fields` counts those of the zeros, and of a row.
    """
    slabs, lines, width, pitch = _measure_grid(variant, x)
    slot_mask, columns = _count_slots(depth) - 1, x.shape[-1] * variant.flat
    slots = slot_mask + 1 if variant.periodic and variant.ndim > 1 else min(slot_mask + 1, slabs)
    entries = (ZEROS + fields[0] + fields[1] * slots * lines) * pitch

    def job(tasks: np.ndarray) -> None:
        with borrow_workspace(kernel, entries, pitch, width, columns, steps.dtype) as work:
            kernel(tables, (slabs, lines, width, pitch, columns, slot_mask), steps, tasks, work, *out)

    run_all(job, bands or _cut_bands(len(x), slabs, depth, count_threads(x.numel() * variant.parts * depth)))


def _cut_strips(variant: Variant, x: Tensor, depth: int) -> list[slice]:
    """Split a volume's rows into strips small enough that the kernel's scratch buffer fits the cache.

    This is up to four times as fast.
    """
    _, lines, _, pitch = _measure_grid(variant, x)
    line = (
        min(_count_slots(depth), x.shape[2])
        * lay_out_fields(variant).extrapolated.stop
        * pitch
        * x.dtype.to_real().itemsize
    )
    whole = variant.periodic or lines * line <= RING_BYTES
    count = 1 if whole else math.ceil(lines / max(RING_BYTES // line - 2 * (depth + 1), 3 * (depth + 1)))
    return [slice(lines * part // count, lines * (part + 1) // count) for part in range(count)]


def _sweep(
    variant: Variant,
    state: list[Tensor],
    constants: list[Tensor | None],
    scalars: np.ndarray,
    schedule: Schedule,
    measure: bool,
    band: range | None = None,
    in_place: bool = False,
    writes: bool = True,
) -> tuple[list[Tensor], np.ndarray]:
    x, steps = state[0], _tabulate_steps(schedule, state[0])
    results = state if in_place else [allocate(tensor.shape, tensor.dtype) for tensor in state if writes]
    (slabs, lines, *_), depth = _measure_grid(variant, x), steps.shape[1]
    band, sums = range(slabs) if band is None else band, np.zeros((variant.sums * measure, len(x), slabs))
    count, strips = (
        lay_out_fields(variant).extrapolated.stop,
        _cut_strips(variant, x, depth) if lines > 1 else [slice(0, 1)],
    )

    def launch(like: Any, sources: np.ndarray, kept: tuple[int, int], sinks: np.ndarray, bands: Any) -> None:
        tables = sources, sinks, scalars
        _launch(
            build_forward_sweep(variant), variant, like, tables, steps, depth, (count, count), sums, kept, bands=bands
        )

    old: list[Tensor] = []
    inputs = len(state) + len(constants)
    for own in strips if band else ():
        read = slice(max(own.start - depth - 1, 0), own.stop + depth + 1)
        views = [*_pack([*state, *constants], variant, x), *results]
        if len(strips) > 1:
            views = [view if view is None or view.shape[-2] == 1 else view[..., read, :] for view in views]
        sources, kept = _tabulate_rows(views[:inputs], variant), (own.start - read.start, own.stop - read.start)

        sweep = partial(launch, views[0], sources, kept)
        if not in_place:
            shares = _cut_bands(len(x), len(band), depth, count_threads(x.numel() * variant.parts * depth))
            shares = [share + np.array([0, band.start, band.start]) for share in shares] if band.start else shares
            sweep(_tabulate_rows(views[inputs:], variant), shares)
            continue
        # This strip reads the last lines of the one before, as they were.
        before = [tensor[..., read.start : own.start, :] for tensor in state]
        new = [part.clone() for part in before]
        for part, values in zip(before, old):
            part.copy_(values)
        old = [tensor[..., own.stop - depth - 1 : own.stop, :].clone() for tensor in state if own.stop < lines]
        _overwrite(sweep, views[: len(state)], band, depth, slice(*kept))
        for part, values in zip(before, new, strict=True):
            part.copy_(values)
    return results, sums


def _overwrite(sweep: Any, state: list[Any], band: range, depth: int, lines: slice) -> None:
    """Run compiled TV iterations in place on several threads, delaying writes to the halos that two threads share."""

    def tasks(*ends: Sequence[int]) -> list[np.ndarray]:
        return [np.array([(0, *span)], np.int64) for span in ends]

    # Each thread has a workspace, so it needs a share that is several times as deep.
    threads, margin = max(min(torch.get_num_threads(), len(band) // (6 * depth)), 1), depth + 1
    borders = [
        (cut - margin, cut + margin) for cut in (band[len(band) * part // threads] for part in range(1, threads))
    ]
    kept = [[torch.empty_like(tensor[..., first:end, :, :]) for tensor in state] for first, end in borders]
    for (first, end), parts in zip(borders, kept, strict=True):
        table = _tabulate(parts, 3)
        table[:, 0] -= first * table[:, 2]
        sweep(table, tasks((first, first + margin), (first + margin, end)))
    ends = [band.start, *itertools.chain(*borders), band.stop]
    sweep(_tabulate(state, 3), tasks(*zip(ends[::2], ends[1::2], strict=True)))
    for (first, end), parts in zip(borders, kept, strict=True):
        for tensor, part in zip(state, parts, strict=True):
            tensor[..., first:end, lines, :] = part[..., lines, :]


def tv_iterations(
    x: Tensor,
    y: Tensor,
    data: Tensor,
    weight: Tensor,
    delta: Tensor | None,
    mask: Tensor | None,
    tau: Tensor,
    sigma: Tensor,
    schedule: Schedule,
    model: str,
    lower: Tensor | None,
    upper: Tensor | None,
    measure: bool,
    in_place: bool = False,
    band: range | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Run PDHG iterations for TV denoising on the CPU; return (x, y, convergence statistics if `measure` is set).

    See `iterate_tv`. `in_place` takes one real Neumann volume. With `band`, only those slices are written and measured.
    """
    variant = find_variant(model, x, weight, mask, delta is not None)
    x, y, data = _resolve(x, y, data)
    axes = _make_gains(model, tau)
    scalars = _tabulate_scalars(tau=tau, sigma=sigma, weight=weight, delta=delta, lower=lower, upper=upper, **axes)
    constants = [data, weight if variant.weights else None, mask]
    (x, y), sums = _sweep(variant, [x, y], constants, scalars, schedule, measure, band, in_place)

    totals = sums.sum(2) if measure else np.empty((4, 0))
    np.sqrt(totals[2:], out=totals[2:])
    return x, y, torch.from_numpy(totals)


def _tabulate_tgv_scalars(steps: list[Tensor], weights: list[Tensor], axes: dict[str, Tensor]) -> np.ndarray:
    names = ("tau", "tau2", "sigma", "sigma2", "weight", "weight2")
    return _tabulate_scalars(**dict(zip(names, [*steps, *weights], strict=True)), **axes)


def tgv_iterations(
    state: list[Tensor],
    data: Tensor,
    mask: Tensor | None,
    weights: list[Tensor],
    steps: list[Tensor],
    schedule: list[float],
    model: str,
    measure: bool = False,
) -> list[Tensor]:
    """Run PDHG iterations for TGV denoising on the CPU, and return the state, or with `measure` only its sums."""
    *state, data = _resolve(*state, data)
    variant, axes = find_variant(model, state[0], weights[0], mask, False), _make_gains(model, steps[0])
    scalars = _tabulate_tgv_scalars(steps, weights, axes)
    state, sums = _sweep(variant, state, [data, mask], scalars, schedule, measure, writes=not measure)
    return [torch.from_numpy(sums.sum(2))] if measure else state


def _sweep_back(
    variant: Variant,
    seeds: list[Tensor],
    state: list[Tensor],
    constants: list[Tensor | None],
    scalars: np.ndarray,
    schedule: Schedule,
) -> list[Tensor]:
    """Backpropagate the output gradients `seeds` through compiled TV or TGV iterations, and return input gradients.

    They are those of the state and the data, of the weights and any delta for each pixel, and of any learned steps.
    """
    fields, x = lay_out_fields(variant), state[0]
    real = x.dtype.to_real()
    grads = [allocate(like.shape, like.dtype) for like in (*state, x)]
    grads += [allocate((len(x), len(s), *x.shape[2:]), real) for s in (fields.grad_weight, fields.grad_delta) if s]
    inputs = [_pack(group, variant, x) for group in ([*state, *constants], seeds)]
    groups = (*inputs, grads[: len(state)], grads[len(state) :])
    tables = (*(_tabulate_rows(group, variant) for group in groups), scalars)
    steps, count = _tabulate_steps(schedule, x), fields.grad_argument.stop
    length = steps.shape[1]
    row, sums = (
        count + length * fields.taped_moves.stop,
        np.zeros((len(x) * variant.learned, _measure_grid(variant, x)[0], length, 4)),
    )
    _launch(build_backward_sweep(variant), variant, x, tables, steps, 2 * length, (count, row), sums)
    return [*grads, torch.from_numpy(sums.sum(1))] if variant.learned else grads


def tgv_iterations_backward(
    seeds: list[Tensor],
    state: list[Tensor],
    data: Tensor,
    mask: Tensor | None,
    weights: list[Tensor],
    steps: list[Tensor],
    schedule: list[float],
    model: str,
) -> list[Tensor]:
    *state, data = _resolve(*state, data)
    variant, axes = find_variant(model, state[0], weights[0], mask, False), _make_gains(model, steps[0])
    scalars = _tabulate_tgv_scalars(steps, weights, axes)
    *grads, of_weights = _sweep_back(variant, _resolve(*seeds), state, [data, mask], scalars, schedule)
    return [*grads, *map(sum_to_shape, of_weights.split(1, 1), weights)]


def tv_iterations_backward(
    grad_x: Tensor,
    grad_y: Tensor,
    x: Tensor,
    y: Tensor,
    data: Tensor,
    weight: Tensor,
    delta: Tensor | None,
    mask: Tensor | None,
    tau: Tensor,
    sigma: Tensor,
    schedule: Schedule,
    model: str,
) -> list[Tensor]:
    variant = find_variant(model, x, weight, mask, delta is not None)._replace(learned=isinstance(schedule, Tensor))
    axes = _make_gains(model, tau)
    grad_x, grad_y, x, y, data = _resolve(grad_x, grad_y, x, y, data)
    scalars = _tabulate_scalars(tau=tau, sigma=sigma, weight=weight, delta=delta, **axes)
    constants = [data, weight if variant.weights else None, mask]
    grads = _sweep_back(variant, [grad_x, grad_y], [x, y], constants, scalars, schedule)
    inputs = [x, y, data, weight, *([] if delta is None else [delta])]
    return [*map(sum_to_shape, grads, inputs), *grads[len(inputs) :]]
