"""The base class of fused problems, and the translations between a problem's terms and a kernel's plain tensors."""

from typing import Any

from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.module import get_kind
from torchpdhg.core.tree import Tree
from torchpdhg.functions import L1, Function, SquaredL2
from torchpdhg.functions.base import Translated
from torchpdhg.functions.indicators import Localised
from torchpdhg.functions.simplify import is_one
from torchpdhg.kernels.tv import Fidelity, align_axes, is_per_sample
from torchpdhg.solvers.problem import Problem

UNTRUSTED = "Triton is missing, or its kernel failed a first check"


class Fused(Problem):
    """A problem some of whose updates a kernel runs."""

    backend = "fused"

    def __init__(self, problem: Problem, kernel: Any = None) -> None:
        self.__dict__.update(problem.__dict__)
        self.kernel = kernel


def are_constants(*steps: Tree) -> bool:
    """Whether a kernel takes these steps: one for each sample at most, with no gradient."""
    return not any(isinstance(s, Tensor) and (s.requires_grad or not is_per_sample(s)) for s in tree.leaves(steps))


def match_fidelity(f: Any, x: Tensor) -> Fidelity | None:
    """Describe f as the ℓ₂ or ℓ₁ data term of a kernel, or return None if it is neither."""

    def read(holder: Function, name: str) -> Tensor:
        value = holder._align(name, x)
        value = value if isinstance(value, Tensor) else x.new_full((), value)
        return (value if value.shape == x.shape else value.expand_as(x)).to(x.dtype)

    bounds: list[Tensor] = []
    if get_kind(f) is Localised:
        bounds, f = [align_axes(bound, x) for bound in f.box._align_bounds(x)], f.function
        bounds = bounds if all(map(is_per_sample, bounds)) else []
    if get_kind(f) is Translated and get_kind(f.function) is L1:
        return Fidelity("l1", read(f, "shift"), None, *bounds) if is_one(f.function.weight) else None
    if get_kind(f) is not SquaredL2 or (isinstance(f.weight, Tensor) and f.weight.requires_grad):
        return None
    mask = None if is_one(f.weight) else align_axes(f._align("weight", x), x)
    return Fidelity("l2", read(f, "target"), mask, *bounds)
