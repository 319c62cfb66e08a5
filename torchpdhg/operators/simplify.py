"""Preparing a linear operator for a solver: caching its constants, simplifying it, and extracting its matrix."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.devices import is_recorded
from torchpdhg.core.module import get_kind, is_opaque, list_modules
from torchpdhg.core.preparation import compute_once, describe_form, is_prepared
from torchpdhg.core.tree import Tree
from torchpdhg.operators.base import Adjoint, Composition, LinearOperator, Multiple, Resolvent, Sum, make_range_zeros
from torchpdhg.operators.block import Block, SecondOrder
from torchpdhg.operators.elementary import Identity, Reshape
from torchpdhg.operators.fourier import FourierResolvent
from torchpdhg.operators.gradient import Gradient, SymmetrisedGradient
from torchpdhg.operators.matrix import Matrix
from torchpdhg.operators.probing import NormalProbe

Result = TypeVar("Result")


class _Prepared(LinearOperator):
    """A wrapper that caches an operator's norm, spectrum and resolvent for one input shape, dtype and device.

    The caller's operator is left unchanged.

    What carries a gradient, such as a spectrum, is computed here and now. The constants wait for their first use.
    """

    # For `compute_once`.
    _never_changes = True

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
    """Wrap an operator, or each of its blocks, to cache its norm and other constants for inputs shaped as `like`.

    An operator with nothing to cache is returned unchanged.
    """
    if get_kind(operator) in (_Prepared, Identity, Gradient, SecondOrder):
        return operator
    if get_kind(operator) is Block:
        return cast(Block, operator)._map_blocks(prepare_operator, like)
    if not (is_prepared() and is_opaque(operator)):
        return compute_once_for(operator, like, lambda: _Prepared(operator, like))
    ready, first, image = compute_once_for(
        operator, like, lambda: (_Prepared(operator, like), operator, _apply_to_noise(operator, like))
    )
    if first is operator:
        return ready
    # The kept wrapper runs an earlier call's operator, whose owner may have changed it since, or may be learning it.
    now = tree.leaves(_apply_to_noise(first, like))
    unchanged = not is_recorded(*now) and all(map(torch.equal, now, tree.leaves(image)))
    return ready if unchanged else _Prepared(operator, like)


def _apply_to_noise(operator: LinearOperator, like: Tree) -> Tree:
    noise = compute_once(lambda: tree.random_like(like, seed=3), describe_form(like))
    return operator(tree.apply(torch.clone, noise))


def compute_once_for(operator: LinearOperator, like: Tree, compute: Callable[[], Result], *others: Any) -> Result:
    """Return `compute()`, or in a prepared call its earlier result for an equal operator, input shape and `others`."""
    if not is_prepared():
        return compute()
    form, identity = describe_form(like), cast(Any, operator)
    if is_opaque(operator) and not isinstance(operator, _Prepared):
        # A user's code may depend on anything, but a linear map is known by what it does to a random input.
        image = _apply_to_noise(operator, like)
        parts = [part for part in list_modules(operator) if isinstance(part, LinearOperator)]
        claims = [(type(part), part.traits, vars(part).get("bound"), vars(part).get("check")) for part in parts]
        identity = image, operator.adjoint(image), claims
    return compute_once(compute, identity, form, *others)


def unwrap_prepared(operator: LinearOperator) -> LinearOperator:
    return operator.operator if isinstance(operator, _Prepared) else operator


def list_prepared(module: nn.Module | None) -> list[tuple[LinearOperator, Tree]]:
    """List the outermost operators in a module that cache constants for one input shape, each with an example input."""
    if isinstance(module, _Prepared):
        return [(module, module._like[0])]
    return [pair for child in (module._modules.values() if module is not None else ()) for pair in list_prepared(child)]


def find_spectrum(operator: LinearOperator, like: Tensor, estimated_axes: int = 0) -> tuple[Tensor | None, bool]:
    """Return the Fourier spectrum of the normal operator KᴴK (None if flat or unknown), and whether it is estimated.

    It is estimated, over the last `estimated_axes` axes, only if the operator states none and that count is positive.
    """
    with torch.no_grad():
        spectrum = operator.normal_spectrum(like)
    if estimated := spectrum is None and estimated_axes > 0:
        ready = operator if isinstance(operator, _Prepared) else _Prepared(operator, like)
        probe = NormalProbe(ready.normal, ready._like[0], estimated_axes)
        spectrum = ready._compute_once(f"estimate {estimated_axes}", lambda _: probe.estimate_spectrum())
    return None if spectrum is None or spectrum.numel() == len(spectrum) else spectrum, estimated


def as_circulant(operator: LinearOperator, ndim: int) -> LinearOperator | None:
    """Return a copy of the operator K that inverts I + t·KᴴK by FFT, or None if KᴴK is not a circular convolution.

    The operator must come from `prepare_operator`.
    """
    if not isinstance(operator, _Prepared):
        return None

    def convert(like: Tensor) -> LinearOperator | None:
        if (eigenvalues := NormalProbe(operator.normal, like, ndim).find_circulant_spectrum()) is None:
            return None
        traits = operator.traits._replace(direct_resolvent=True, cheap_resolvent=True)
        known = operator._known | {"resolvent": FourierResolvent(eigenvalues, ndim)}
        return operator._replace(traits=traits, _known=known)

    return compute_once(lambda: convert(operator._like[0]), operator, ndim)


def widen_operator(operator: LinearOperator, like: Tensor) -> LinearOperator:
    """Return a version of the operator for float64 inputs, recomputing any constants that were cached in float32."""
    if tree.real_dtype(like) == torch.float64:
        return operator
    if is_opaque(operator):
        return _Widened(operator, like)
    return prepare_operator(unwrap_prepared(operator), tree.double(like))


class _Widened(LinearOperator):
    """A wrapper that gives a float32 operator float64 inputs and outputs, by casting before and after it."""

    def __init__(self, operator: LinearOperator, like: Tensor) -> None:
        super().__init__()
        self.operator, self.dtypes = operator, (like.dtype, make_range_zeros(operator, like).dtype)

    def forward(self, x: Tensor) -> Tensor:
        return tree.double(self.operator(x.to(self.dtypes[0])))

    def adjoint(self, y: Tensor) -> Tensor:
        return tree.double(self.operator.adjoint(y.to(self.dtypes[1])))


def is_identity(K: LinearOperator) -> bool:
    return get_kind(K) is Identity


def compose(outer: LinearOperator, inner: LinearOperator) -> LinearOperator:
    """Form the product outer @ inner of two operators, leaving out either one that is the identity."""
    if is_identity(outer):
        return inner
    return outer if is_identity(inner) else outer @ inner


def split_factor(K: Any) -> tuple[float, LinearOperator]:
    """Factor an operator as K = c·L, pulling out its real scalar multipliers, and return (c, L)."""
    kind = get_kind(K)
    if kind is Multiple and isinstance(K.factor, (int, float)) and 0 < abs(K.factor) < math.inf:
        factor, inner = split_factor(K.operator)
        return factor * K.factor, inner
    if kind is Adjoint:
        factor, inner = split_factor(K.operator)
        return factor, inner if is_identity(inner) else inner.H
    if kind is Composition:
        (first, outer), (second, inner) = split_factor(K.outer), split_factor(K.inner)
        return first * second, compose(outer, inner)
    if kind is Block and K._height == K._width == 1:
        return split_factor(K.blocks[0])
    return 1.0, K


def simplify_operator(K: Any) -> LinearOperator:
    """Return an equivalent operator with its real scalar multipliers merged into one and identity factors removed."""
    factor, inner = split_factor(K)
    if get_kind(inner) is Block:
        inner = cast(Block, inner)._map_blocks(lambda block, _: simplify_operator(block))
    return inner if factor == 1 else inner * factor


def match_second_order(rows: list[list[Any]]) -> SecondOrder | None:
    """Recognise the block matrix [[∇, −I], [0, E]] of total generalised variation as one operator, or return None."""
    if [[block is not None for block in row] for row in rows] != [[True, True], [False, True]]:
        return None
    slopes, (factor, plain), bends = rows[0][0], split_factor(unwrap_prepared(rows[0][1])), unwrap_prepared(rows[1][1])
    if (get_kind(slopes), factor, get_kind(plain), get_kind(bends)) != (Gradient, -1, Identity, SymmetrisedGradient):
        return None
    geometry, other = ((each.ndim, each.boundary, each.spacing) for each in (slopes, bends))
    return SecondOrder(*geometry) if geometry == other else None  # type: ignore[arg-type]


def match_small_matrix(K: LinearOperator, *terms: nn.Module | None) -> Tensor | None:
    """Return the matrix of the operator K as a tensor if it is small and dense, and otherwise None."""
    plain: Any = unwrap_prepared(K)
    shared = all(part.matrix.ndim == 2 for term in terms for part in list_modules(term) if isinstance(part, Matrix))
    return plain.matrix if shared and get_kind(plain) is Matrix and plain._is_small() else None


# The spacings of the probes, which are primes so that two columns of a row seldom share a probe twice.
SPACINGS = (1, 3, 7, 13, 23, 43, 83, 163)


def extract_entries(operator: Any, like: Tensor) -> Any:
    """Write an operator as a float64 SciPy COO matrix that acts on each sample's flattened tensor.

    It is None if the operator is complex, differs between samples, or defeats `probe_entries`.
    """
    from scipy import sparse

    operator = unwrap_prepared(operator)
    kind, size = get_kind(operator), like[0].numel()
    if like.is_complex() or not isinstance(image := make_range_zeros(operator, like), Tensor) or image.is_complex():
        return None
    if kind in (Identity, Reshape):
        return sparse.coo_array((np.ones(size), (np.arange(size),) * 2), (size, size))
    if kind is Matrix:
        if (matrix := operator.matrix.detach()).ndim > 2:
            return None
        matrix = (matrix.coalesce() if matrix.is_sparse else matrix.to_sparse()).cpu()
        one = sparse.coo_array((matrix.values().double().numpy(), tuple(matrix.indices().numpy())), matrix.shape)
        return one if size == one.shape[1] else sparse.kron(sparse.eye_array(size // one.shape[1]), one, "coo")
    if kind is Composition:
        outer = extract_entries(operator.outer, make_range_zeros(operator.inner, like))
        inner = extract_entries(operator.inner, like)
        return None if outer is None or inner is None else (outer @ inner).tocoo()
    if kind is Sum:
        left, right = extract_entries(operator.left, like), extract_entries(operator.right, like)
        return None if left is None or right is None else (left + right).tocoo()
    if kind is Adjoint:
        inner = extract_entries(operator.operator, image)
        return None if inner is None else inner.T
    if kind is Multiple and not getattr(operator.factor, "ndim", 0):
        inner = extract_entries(operator.operator, like)
        return None if inner is None else inner * float(operator.factor)
    return probe_entries(operator, like)


@torch.no_grad()
def probe_entries(apply: Callable[[Tensor], Tensor], like: Tensor) -> Any:
    """Recover the sparse matrix of a linear function from its responses to impulse trains, or return None on failure.

    Where a row meets only one impulse of a comb, weighting the impulses by their index tells which. A third, random
    weighting confirms it. Entries that are known are subtracted, and so uncover others under the next spacing.
    """
    from scipy import sparse

    size, rng = like[0].numel(), np.random.default_rng(0)

    def respond(vector: np.ndarray) -> np.ndarray:
        x = torch.from_numpy(vector).to(like.device).reshape(like.shape[1:]).expand(like.shape).contiguous()
        return apply(x).reshape(len(like), -1).cpu().numpy()

    weights = np.stack([np.ones(size), np.arange(size), 1 + rng.random(size)], 1)
    expected = respond(test := rng.standard_normal(size))
    if not (expected == expected[:1]).all():
        return None
    known = sparse.csr_array((expected.shape[1], size))
    for spacing in SPACINGS:
        found = []
        for start in range(min(spacing, size)):
            comb = weights * (np.arange(size) % spacing == start)[:, None]
            whole = np.stack([respond(np.ascontiguousarray(each))[0] for each in comb.T], 1)
            values, moments, checks = (whole - known @ comb).T
            rows = np.flatnonzero(abs(values) > 1e-12 * max(abs(whole[:, 0]).max(), abs(expected).max() * 1e-2))
            columns = np.rint(moments[rows] / values[rows]).clip(0, size - 1).astype(int)
            alone = abs(checks[rows] / values[rows] - comb[columns, 2]) < 1e-9 * comb[columns, 0]
            found.append((values[rows[alone]], rows[alone], columns[alone]))
        values, rows, columns = map(np.concatenate, zip(*found, strict=True))
        known = known + sparse.csr_array((values, (rows, columns)), known.shape)
        if (abs(known @ test - expected[0]) <= 1e-11 * (abs(known) @ abs(test)) + 1e-14 * abs(expected).max()).all():
            return known.tocoo()
    return None
