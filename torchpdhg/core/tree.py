"""Arithmetic on a solver's variables, each a tensor or a nested tuple of tensors with the batch axis first."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchpdhg.core.devices import has_float64, is_eager_cpu

Tree: TypeAlias = Any

REAL_DTYPES = {torch.complex64: torch.float32, torch.complex128: torch.float64}
COMPLEX_DTYPES = {real: complex_ for complex_, real in REAL_DTYPES.items()}
# Rows of these lengths are first summed in float32, which is several times faster than widening each entry and
# rounds about as much as the entries already are.
SHORT_ROW, LONG_ROW = 64, 4096
# A product of more entries is summed in halves, which lowers the peak of memory.
LARGE = 2**22


def apply(fn: Callable[..., Any], tree: Tree, *others: Any) -> Tree:
    """Apply `fn` to the corresponding tensors of nested tuples; a non-tuple in `others` is passed to every call."""
    if not isinstance(tree, tuple):
        return fn(tree, *others)
    return tuple(apply(fn, part, *[pick(other, index) for other in others]) for index, part in enumerate(tree))


def pick(value: Any, index: int) -> Any:
    return value[index] if isinstance(value, tuple) else value


def leaves(tree: Tree) -> list[Any]:
    if not isinstance(tree, tuple):
        return [tree]
    return [leaf for part in tree for leaf in leaves(part)]


def rebuild(like: Tree, values: Iterable[Any]) -> Tree:
    remaining = iter(values)
    return apply(lambda _: next(remaining), like)


def first(tree: Tree) -> Tensor:
    return first(tree[0]) if isinstance(tree, tuple) else tree


def shapes(tree: Tree) -> Any:
    return [shapes(part) for part in tree] if isinstance(tree, tuple) else tuple(tree.shape)


def count_entries(like: Tree) -> int:
    """Count the elements in one sample of a batched tensor, or of a nested tuple of them."""
    return sum(leaf[0].numel() for leaf in leaves(like))


def count_reals(like: Tree) -> int:
    """Count the real numbers in one sample of a batched tensor or tuple of tensors, two for each complex element."""
    return sum(leaf[0].numel() * (1 + leaf.is_complex()) for leaf in leaves(like))


def spread(factor: Any, like: Tensor) -> Any:
    """Reshape a per-sample (B,) factor to broadcast against the batch `like`, and cast it to that precision.

    A number passes unchanged, and a tensor with more axes is only cast.
    """
    if not isinstance(factor, Tensor):
        return factor
    if factor.ndim == 1 and like.ndim > 1:
        factor = factor.reshape((-1,) + (1,) * (like.ndim - 1))
    precision = real_dtype(like)
    return factor.to(precision) if factor.is_floating_point() and factor.dtype != precision else factor


def real_dtype(x: Tensor) -> torch.dtype:
    return REAL_DTYPES.get(x.dtype, x.dtype)


def add(a: Tree, b: Tree) -> Tree:
    return apply(torch.add, a, b)


def sub(a: Tree, b: Tree) -> Tree:
    return apply(torch.sub, a, b)


def scale(a: Tree, factor: Any) -> Tree:
    return apply(lambda leaf, s: leaf * spread(s, leaf), a, factor)


def divide(a: Tree, divisor: Any) -> Tree:
    return apply(lambda leaf, s: leaf / spread(s, leaf), a, divisor)


def reciprocal(step: Tree) -> Tree:
    return apply(lambda s: 1 / s, step)


def add_scaled(a: Tree, factor: Any, b: Tree, sign: int = 1) -> Tree:
    """Compute a + sign·factor·b on tensors or tuples of them, for a scalar, per-sample or per-element factor."""

    def add_leaf(u: Tensor, s: Any, v: Tensor) -> Tensor:
        if isinstance(s, Tensor):
            return torch.addcmul(u, spread(s, v), v, value=sign)
        return torch.add(u, v, alpha=sign * s)

    return apply(add_leaf, a, factor, b)


def blend(a: Tree, b: Tree, share: Any) -> Tree:
    """Interpolate linearly between tensors or tuples of them as a + share·(b − a); a share above 1 extrapolates."""
    return add_scaled(a, share, sub(b, a))


def zeros_like(a: Tree) -> Tree:
    return apply(torch.zeros_like, a)


def detach(a: Tree) -> Tree:
    return apply(lambda leaf: leaf.detach() if isinstance(leaf, Tensor) else leaf, a)


def widest(like: Tensor) -> torch.dtype:
    """Return the dtype that this module uses as float64: float64, or float32 if the device of `like` lacks it."""
    return torch.float64 if has_float64(like) else torch.float32


def double(a: Tree) -> Tree:
    """Cast a tensor, or each in a nested tuple, to float64 or complex128 if its device supports them."""
    return apply(lambda leaf: leaf.to(COMPLEX_DTYPES[widest(leaf)] if leaf.is_complex() else widest(leaf)), a)


def where(chosen: Tensor, a: Tree, b: Tree) -> Tree:
    """Take the samples marked in the (B,) mask from `a` and the others from `b`."""
    return apply(lambda u, v: torch.where(spread(chosen, u), u, v), a, b)


def select(value: Any, index: Tensor, batch: int) -> Any:
    """Index the batch axis of every batched tensor in `value`, recursing into tuples and named tuples."""
    if isinstance(value, Tensor):
        return value.index_select(0, index) if value.ndim and len(value) == batch else value
    if isinstance(value, tuple):
        return pack_like(value, [select(part, index, batch) for part in value])
    return value.samples(index, batch) if hasattr(value, "samples") else value


def scatter(whole: Any, index: Tensor, part: Any) -> Any:
    """Copy a batched tensor, or a tuple of them, with the samples at `index` replaced by those of `part`."""
    if isinstance(whole, Tensor):
        return whole.index_copy(0, index, part.expand(len(index), *whole.shape[1:]))
    return pack_like(whole, [scatter(old, index, new) for old, new in zip(whole, part, strict=True)])


def pack_like(record: Any, parts: list[Any]) -> Any:
    """Convert a list to the same named tuple type as `record`, or to a plain tuple if `record` is not a named one."""
    return type(record)(*parts) if hasattr(record, "_fields") else tuple(parts)


def join(parts: list[Tree]) -> Tree:
    """Convert a list to a tuple, or return its only element if it has just one."""
    return tuple(parts) if len(parts) > 1 else parts[0]


def total(x: Tensor) -> Tensor:
    """Sum each sample's entries, accumulating in float64."""
    if x.dtype == torch.float32 and x.ndim > 2 and SHORT_ROW <= x.shape[-1] <= LONG_ROW:
        x = x.sum(-1)
    return x.reshape(x.shape[0], -1).sum(1, dtype=widest(x))


def largest(x: Tensor) -> Tensor:
    """Find each sample's largest entry, in float64."""
    return double(x.reshape(x.shape[0], -1).amax(1))


def real_product(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real if a.is_complex() or b.is_complex() else a * b


def dot(a: Tree, b: Tree) -> Tensor:
    """Compute each sample's real inner product of two batched tensors or tuples of tensors, in float64."""
    first_term, *terms = [_dot_leaves(u, v) for u, v in zip(leaves(a), leaves(b), strict=True)]
    return sum(terms, first_term)


def _dot_leaves(a: Tensor, b: Tensor) -> Tensor:
    if is_eager_cpu(a) and a.numel() > LARGE and a.shape == b.shape:
        for axis in range(1, a.ndim - 2):
            if a.shape[axis] > 1:
                return dot(a.chunk(2, axis), b.chunk(2, axis))
    if a.is_complex() and b.is_complex() and a.ndim > 1:
        return total((torch.view_as_real(a.resolve_conj()) * torch.view_as_real(b.resolve_conj())).flatten(-2))
    return total(real_product(a, b))


def norm(a: Tree) -> Tensor:
    """Compute each sample's Euclidean norm, in float64."""
    return dot(a, a).sqrt()


def fill(like: Tree, value: float) -> Tensor:
    """Make a (B,) float64 tensor that holds `value` for each sample of `like`."""
    leaf = first(like)
    return leaf.new_full((leaf.shape[0],), value, dtype=widest(leaf))


def eps(like: Tree) -> float:
    return torch.finfo(real_dtype(first(like))).eps


def ratio(a: Tensor, b: Tensor, fallback: Any = 0.0) -> Tensor:
    """Divide a by b where b is positive, and give `fallback` elsewhere, with a finite gradient everywhere."""
    valid = b > 0
    return torch.where(valid, a / torch.where(valid, b, 1.0), fallback)


def root(a: Tensor) -> Tensor:
    """Take the square root of non-negative entries, with a gradient of zero where an entry is zero."""
    return torch.where(a == 0, 0.0, torch.where(a == 0, 1.0, a).sqrt()) if a.requires_grad else a.sqrt()


def random_like(like: Tree, seed: int = 0) -> Tree:
    """Draw seeded Gaussian noise shaped as `like`, with the same values in every sample of the batch."""
    # So that no result depends on the rest of its batch, all samples get the same noise.

    def draw(x: Tensor, offset: int, first: int, end: int) -> Tensor:
        # A hash of the position needs no generator, so it traces and leaves torch's seed alone.
        index = torch.arange(first, end, dtype=torch.float64, device=x.device if has_float64(x) else None) + 1
        uniform = torch.frac((torch.sin(index * (12.9898 + seed + offset)) * 43758.5453).abs())
        return torch.erfinv((2 * uniform - 1) * 0.999999).to(real_dtype(x))

    def draw_leaf(x: Tensor, offset: int) -> Tensor:
        count = (1 + x.is_complex()) * x[0].numel()
        parts = count // (LARGE // 4) + 1 if is_eager_cpu(x) else 1
        normal = torch.cat([draw(x, offset, count * n // parts, count * (n + 1) // parts) for n in range(parts)])
        values = torch.complex(*normal.chunk(2)) if x.is_complex() else normal
        return values.reshape(1, *x.shape[1:]).to(x.dtype).to(x.device).expand(x.shape)

    return rebuild(like, [draw_leaf(x, offset) for offset, x in enumerate(leaves(like))])
