"""The data terms that kernels take."""

from torch import Tensor

from torchpdhg.functions import L1, Function, SquaredL2
from torchpdhg.functions.calculus import Translated
from torchpdhg.functions.indicators import Localised
from torchpdhg.kernels.tv import Fidelity, aligned, is_per_sample
from torchpdhg.solvers.normal_form.simplify import is_one
from torchpdhg.solvers.problem import Problem


class Fused(Problem):
    backend = "fused"

    def __init__(self, problem: Problem) -> None:
        self.__dict__.update(problem.__dict__)


def match_fidelity(f: Function, x: Tensor) -> Fidelity | None:
    def data(holder: Function, name: str) -> Tensor:
        value = holder._held(name, x)
        value = value if isinstance(value, Tensor) else x.new_full((), value)
        return (value if value.shape == x.shape else value.expand_as(x)).to(x.dtype)

    bounds: list[Tensor] = []
    if type(f) is Localised:
        bounds, f = [aligned(bound, x) for bound in f.box._bounds(x)], f.function
        bounds = bounds if all(map(is_per_sample, bounds)) else []
    if type(f) is Translated and type(f.function) is L1:
        return Fidelity("l1", data(f, "shift"), None, *bounds) if is_one(f.function.weight) else None
    if type(f) is not SquaredL2 or (isinstance(f.weight, Tensor) and f.weight.requires_grad):
        return None
    return Fidelity("l2", data(f, "target"), None if is_one(f.weight) else aligned(f._held("weight", x), x), *bounds)
