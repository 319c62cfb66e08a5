"""A problem, or anything that a solve keeps, for some samples of its batch."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.module import is_opaque
from torchpdhg.core.tree import Tree
from torchpdhg.functions import HalfSpace, LeastSquares, SeparableSum
from torchpdhg.functions.calculus import Composed
from torchpdhg.operators import Block, Convolution, LinearOperator, Matrix, Sense
from torchpdhg.operators.base import Adjoint, Composition
from torchpdhg.operators.prepared import _Prepared, range_zeros


def taken(value: Any, index: Tensor, batch: int) -> Any:
    """Through tuples and records, of every tensor whose first axis is the batch."""
    if isinstance(value, Tensor):
        return value.index_select(0, index) if value.ndim and len(value) == batch else value
    if isinstance(value, tuple):
        parts = [taken(part, index, batch) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return value.samples(index, batch) if hasattr(value, "samples") else value


def placed(whole: Any, index: Tensor, part: Any) -> Any:
    """`whole`, in which every tensor has the batch first, with the samples `index` replaced."""
    if isinstance(whole, Tensor):
        return whole.index_copy(0, index, part.expand(len(index), *whole.shape[1:]))
    parts = [placed(old, index, new) for old, new in zip(whole, part, strict=True)]
    return type(whole)(*parts) if hasattr(whole, "_fields") else tuple(parts)


def is_divisible(*terms: nn.Module | None) -> bool:
    """A user's own code may hold data for each sample where it cannot be seen."""
    return not any(is_opaque(term) for term in terms)


def term_for(term: Any, like: Tree, index: Tensor) -> Any:
    """A function or an operator of variables such as `like`, for those samples. It shares all else."""
    batch = len(tree.first(like))
    if type(term) is _Prepared:
        return _Prepared(term_for(term.operator, like, index), taken(like, index, batch))
    part = copy.copy(term)
    part._modules = {name: term_for(child, _input(term, name, like), index) for name, child in _children(term)}
    part._modules |= {name: _list_for(term, like, index) for name in ("functions", "blocks") if name in term._modules}
    for store in ("_parameters", "_buffers"):
        held = getattr(term, store).items()
        setattr(part, store, {name: _held_for(term, name, value, like, index) for name, value in held})
    if isinstance(term, LeastSquares):
        part._pulled = [taken(pull, index, batch) for pull in term._pulled]
    if isinstance(term, Convolution) and term._spectra is not None and term.kernel.ndim == like.ndim:
        part._spectra = taken(term._spectra, index, batch)
    if isinstance(term, Sense) and term._filter is not None and term._filter.ndim == like.ndim:
        part._filter = taken(term._filter, index, batch)
    return part


def _children(term: nn.Module) -> list[tuple[str, Any]]:
    return [(name, child) for name, child in term._modules.items() if not isinstance(child, nn.ModuleList)]


def _input(term: Any, name: str, like: Tree) -> Tree:
    """What the child `name` is applied to."""
    if isinstance(term, Composed) and name == "function":
        return range_zeros(term.operator, like)
    if isinstance(term, Composition) and name == "outer":
        return range_zeros(term.inner, like)
    return range_zeros(term, like) if isinstance(term, Adjoint) else like


def _list_for(term: SeparableSum | Block, like: Tree, index: Tensor) -> nn.ModuleList:
    if isinstance(term, SeparableSum):
        return nn.ModuleList(term._each(lambda function, x: term_for(function, x, index), like))
    return nn.ModuleList(term_for(block, term._columns(like)[j], index) for _, j, block in term._entries())


def _held_for(term: Any, name: str, value: Tensor | None, like: Tree, index: Tensor) -> Tensor | None:
    if value is None:
        return value
    if (known := getattr(term, "_holds_samples", None)) is not None:
        return value.index_select(0, index) if known else value
    x = tree.first(range_zeros(term.operator, like) if isinstance(term, LeastSquares) and name == "target" else like)
    one_each = name in term.__dict__.get("_weight_names", ()) or (isinstance(term, HalfSpace) and name == "offset")
    if isinstance(term, Matrix):
        batched = value.ndim == 3
    else:
        batched = value.ndim >= x.ndim or (
            one_each and value.numel() == len(x) and not isinstance(term, LinearOperator)
        )
    if not batched or value.ndim == 0 or len(value) != len(x):
        return value
    # A weight gets all its axes, or it could be taken for one per entry once the batch has that length.
    return torch.atleast_1d(tree.spread(value, x) if value.ndim == 1 else value).index_select(0, index)
