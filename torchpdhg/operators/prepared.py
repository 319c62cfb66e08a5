"""Putting an operator into the form that a solve uses: prepared for its input, simplified, or as a matrix."""

from typing import Any, cast

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.module import get_kind, is_opaque
from torchpdhg.core.tree import Tree
from torchpdhg.operators.base import LinearOperator, Resolvent, make_range_zeros
from torchpdhg.operators.block import Block, SecondOrder
from torchpdhg.operators.elementary import Identity
from torchpdhg.operators.fourier import FourierResolvent
from torchpdhg.operators.gradient import Gradient
from torchpdhg.operators.probing import NormalProbe


class _Prepared(LinearOperator):
    """An operator specialised for one shape, dtype and device, which leaves the caller's own as it was.

    What carries a gradient, such as a spectrum, is computed here and now. The constants wait for their first use.
    """

    def __init__(self, operator: LinearOperator, like: Tree) -> None:
        super().__init__()
        self.operator, self._like = operator.specialised_for(like), [tree.detach(like)]
        self.traits = operator.traits
        # A plain dictionary, which torch.compile can follow where it cannot follow functools' caches.
        self._known: dict[str, Any] = {}

    def _compute_once(self, name: str, compute: Any) -> Any:
        if name not in self._known:
            with torch.no_grad():
                self._known[name] = compute(self._like[0])
        return self._known[name]

    def forward(self, x: Tree) -> Tree:
        return self.operator(x)

    def adjoint(self, y: Tree) -> Tree:
        return self.operator.adjoint(y)

    def normal(self, x: Tree) -> Tree:
        return self.operator.normal(x)

    def norm_bound(self, like: Tree | None) -> Tensor | float:
        bound = self._compute_once("bound", self.operator.norm_bound)
        return self._compute_once("norm", self.operator.norm) if bound is None else bound

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return self.operator.entry_magnitudes(power)

    def normal_spectrum(self, like: Tree) -> Tensor | None:
        return self._compute_once("spectrum", self.operator.normal_spectrum)

    def split_measurements(self, y: Tensor) -> list[tuple[LinearOperator, Any]]:
        return self.operator.split_measurements(y)

    def normal_resolvent(self, like: Tree) -> Resolvent:
        return self._compute_once("resolvent", self.operator.normal_resolvent)

    def adjoint_pseudo_inverse(self, r: Tensor) -> Tensor:
        return self.operator.adjoint_pseudo_inverse(r)

    def select_samples(self, index: Tensor, like: Tree) -> LinearOperator:
        return _Prepared(self.operator.select_samples(index, like), tree.select(like, index, len(tree.first(like))))

    def _make_range_zeros(self, x: Tree) -> Tree:
        return self._compute_once("range", self.operator._make_range_zeros)


def prepare_operator(operator: LinearOperator, like: Tree) -> LinearOperator:
    """Specialise an operator for inputs such as `like`, block by block, unless it has nothing to prepare."""
    if get_kind(operator) in (_Prepared, Identity, Gradient, SecondOrder):
        return operator
    if get_kind(operator) is Block:
        return cast(Block, operator)._map_blocks(prepare_operator, like)
    return _Prepared(operator, like)


def unwrap_prepared(operator: LinearOperator) -> LinearOperator:
    return operator.operator if isinstance(operator, _Prepared) else operator


def list_prepared(module: nn.Module | None) -> list[tuple[LinearOperator, Tree]]:
    """List the outermost prepared operators inside a module, each with the input that it was prepared for."""
    if isinstance(module, _Prepared):
        return [(module, module._like[0])]
    return [pair for child in (module._modules.values() if module is not None else ()) for pair in list_prepared(child)]


def find_spectrum(operator: LinearOperator, like: Tensor, estimated_axes: int = 0) -> tuple[Tensor | None, bool]:
    """Return the spectrum of KᴴK, or None if it is flat, and whether it was estimated over `estimated_axes` axes."""
    with torch.no_grad():
        spectrum = operator.normal_spectrum(like)
    if estimated := spectrum is None and estimated_axes > 0:
        ready = operator if isinstance(operator, _Prepared) else _Prepared(operator, like)
        probe = NormalProbe(ready.normal, ready._like[0], estimated_axes)
        spectrum = ready._compute_once("estimate", lambda _: probe.estimate_spectrum())
    return None if spectrum is None or spectrum.numel() == len(spectrum) else spectrum, estimated


def as_circulant(operator: LinearOperator, ndim: int) -> LinearOperator | None:
    """Give a prepared operator a resolvent by FFT if its KᴴK proves to be circulant, and else return None."""
    if not isinstance(operator, _Prepared):
        return None
    eigenvalues = NormalProbe(operator.normal, operator._like[0], ndim).find_circulant_spectrum()
    if eigenvalues is None:
        return None
    traits = operator.traits._replace(direct_resolvent=True, cheap_resolvent=True)
    return operator._replace(traits=traits, _known=operator._known | {"resolvent": FourierResolvent(eigenvalues, ndim)})


def widen_operator(operator: LinearOperator, like: Tensor) -> LinearOperator:
    """Adapt an operator to float64 inputs, preparing it again since a float32 spectrum would stay coarse."""
    if tree.real_dtype(like) == torch.float64:
        return operator
    if is_opaque(operator):
        return _Widened(operator, like)
    return prepare_operator(unwrap_prepared(operator), tree.double(like))


class _Widened(LinearOperator):
    """An operator with float64 inputs and results, around one that may take only the dtype of `like`."""

    def __init__(self, operator: LinearOperator, like: Tensor) -> None:
        super().__init__()
        self.operator, self.dtypes = operator, (like.dtype, make_range_zeros(operator, like).dtype)

    def forward(self, x: Tensor) -> Tensor:
        return tree.double(self.operator(x.to(self.dtypes[0])))

    def adjoint(self, y: Tensor) -> Tensor:
        return tree.double(self.operator.adjoint(y.to(self.dtypes[1])))
