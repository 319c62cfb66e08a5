"""Running the CPU kernels on tensors."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchpdhg.kernels.cpu.memory import workspace
from torchpdhg.kernels.cpu.sweeps import backward_sweep, forward_sweep
from torchpdhg.kernels.cpu.workspace import PAD, SCALARS, ZEROS, fields_of
from torchpdhg.kernels.threads import run_all, thread_count
from torchpdhg.kernels.variant import Variant, describe, gains, summed_to

NUMPY_TYPES = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.complex64: np.complex64,
    torch.complex128: np.complex128,
}


def _empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    # NumPy asks for huge pages, which makes the first touch of a large image several times cheaper.
    return torch.from_numpy(np.empty(shape, NUMPY_TYPES[dtype]))


def _table(tensors: Sequence[Tensor | None], ndim: int) -> np.ndarray:
    """See `memory.py`. The axes between the batch and the last `ndim` become separate fields."""
    rows = []
    for tensor in tensors:
        if tensor is None:
            continue
        size, shape = tensor.element_size(), tensor.shape
        strides = [0 if n == 1 else stride * size for n, stride in zip(shape, tensor.stride(), strict=True)]
        starts = [tensor.data_ptr()]
        for axis in range(1, len(shape) - ndim):
            starts = [start + index * strides[axis] for start in starts for index in range(shape[axis])]
        if tensor.is_complex():
            starts = [start + part for start in starts for part in (0, size // 2)]
        steps = (strides[0], strides[-ndim] if ndim > 1 else 0, strides[-2] if ndim > 2 else 0, strides[-1])
        rows += [(start, *steps) for start in starts]
    return np.array(rows, np.int64)


def _gains(model: str, like: Tensor) -> dict[str, Tensor]:
    """The caller holds these while the kernel runs, since a table has only their addresses."""
    return {name: like.new_tensor(gain) for name, gain in gains(model).items()}


def _scalar_table(**values: Tensor | None) -> np.ndarray:
    """Scalars that a variant does not use point at τ."""
    tensors = [values["tau"] if values.get(name) is None else values[name] for name in SCALARS]
    rows = [(t.data_ptr(), t.stride(0) * t.element_size() if t.ndim and len(t) > 1 else 0) for t in tensors]  # type: ignore[arg-type, union-attr]
    return np.array(rows, np.int64)


def _plain(*tensors: Tensor) -> list[Tensor]:
    """The kernels read raw memory, which knows nothing of lazy conjugation."""
    return [t.resolve_conj().resolve_neg() if t.is_conj() or t.is_neg() else t for t in tensors]


def _grid(x: Tensor) -> tuple[int, int, int, int]:
    """Slabs, lines, width, and the pitch."""
    *outer, width = x.shape[2:]
    slabs, lines = (*outer, 1, 1)[:2]
    return slabs, lines, width, (-(-width // PAD) + 1) * PAD


def _bands(batch: int, slabs: int, steps: int, threads: int) -> list[np.ndarray]:
    """Equal shares of all the slabs. A sample is split only if its bands are deeper than their margins."""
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


def _sweep(
    variant: Variant,
    state: list[Tensor],
    constants: list[Tensor | None],
    scalars: np.ndarray,
    schedule: list[float],
    measure: bool,
) -> tuple[list[Tensor], np.ndarray]:
    x = state[0]
    dtype = np.float32 if x.element_size() // variant.parts == 4 else np.float64
    results = [_empty(tensor.shape, tensor.dtype) for tensor in state]
    tables = (_table([*state, *constants], variant.ndim), _table(results, variant.ndim), scalars)
    steps = np.array(schedule, dtype).reshape(-1, 4)
    slabs, lines, width, pitch = _grid(x)
    slot_mask = (1 << (len(steps) + 2).bit_length()) - 1
    slots = slot_mask + 1 if variant.periodic and variant.ndim > 1 else min(slot_mask + 1, slabs)
    count = fields_of(variant).extrapolated.stop
    sums = np.zeros((4 if measure else 0, len(x), slabs))
    kernel = forward_sweep(variant)

    def job(tasks: np.ndarray) -> None:
        with workspace(kernel, (ZEROS + count * (1 + slots * lines)) * pitch, pitch, width, dtype) as work:
            kernel(tables, (slabs, lines, width, pitch, slot_mask), steps, tasks, work, sums)

    run_all(job, _bands(len(x), slabs, len(steps), thread_count(x.numel() * len(steps))))
    return results, sums


def tv_iterations(
    x: Tensor,
    y: Tensor,
    data: Tensor,
    weight: Tensor,
    delta: Tensor | None,
    mask: Tensor | None,
    tau: Tensor,
    sigma: Tensor,
    schedule: list[float],
    model: str,
    lower: Tensor | None,
    upper: Tensor | None,
    measure: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    variant = describe(model, x, weight, mask, delta is not None)
    x, y, data = _plain(x, y, data)
    axes = _gains(model, tau)
    scalars = _scalar_table(tau=tau, sigma=sigma, weight=weight, delta=delta, lower=lower, upper=upper, **axes)
    constants = [data, weight if variant.weights else None, mask]
    (x, y), sums = _sweep(variant, [x, y], constants, scalars, schedule, measure)
    totals = sums.sum(2) if measure else np.empty((4, 0))
    np.sqrt(totals[2:], out=totals[2:])
    return x, y, torch.from_numpy(totals)


def tgv_iterations(
    state: list[Tensor],
    data: Tensor,
    weights: list[Tensor],
    steps: list[Tensor],
    schedule: list[float],
    model: str,
) -> list[Tensor]:
    """`state` and `steps` are for the image, its vector field, and their two duals."""
    *state, data = _plain(*state, data)
    names = ("tau", "tau2", "sigma", "sigma2", "weight", "weight2")
    axes = _gains(model, steps[0])
    scalars = _scalar_table(**dict(zip(names, [*steps, *weights], strict=True)), **axes)
    return _sweep(describe(model, state[0], weights[0], None, False), state, [data], scalars, schedule, False)[0]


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
    schedule: list[float],
    model: str,
) -> list[Tensor]:
    variant = describe(model, x, weight, mask, delta is not None)
    fields, ndim, dtype = fields_of(variant), variant.ndim, NUMPY_TYPES[weight.dtype]
    grad_x, grad_y, x, y, data = _plain(grad_x, grad_y, x, y, data)
    grads = [_empty(like.shape, like.dtype) for like in (x, y, x)]
    maps = [len(span) for span in (fields.grad_weight, fields.grad_delta) if span]
    grads += [_empty((len(x), count, *x.shape[2:]), weight.dtype) for count in maps]
    axes = _gains(model, tau)
    tables = (
        _table([x, y, data, weight if variant.weights else None, mask], ndim),
        _table([grad_x, grad_y], ndim),
        _table(grads[:2], ndim),
        _table(grads[2:], ndim),
        _scalar_table(tau=tau, sigma=sigma, weight=weight, delta=delta, **axes),
    )
    steps = np.array(schedule, dtype).reshape(-1, 4)
    slabs, lines, width, pitch = shape = _grid(x)
    count = fields.grad_argument.stop
    entries = (ZEROS + count + slabs * lines * (count + len(steps) * fields.taped_primal.stop)) * pitch
    kernel = backward_sweep(variant)

    def job(samples: np.ndarray) -> None:
        with workspace(kernel, entries, pitch, width, dtype) as work:
            kernel(tables, shape, steps, samples, work)

    threads = min(len(x), thread_count(3 * math.prod(x.shape) * len(steps)))
    run_all(job, np.array_split(np.arange(len(x)), threads))
    inputs = (x, y, data, weight, delta)
    return [summed_to(grad, like) for grad, like in zip(grads, inputs, strict=False) if like is not None]
