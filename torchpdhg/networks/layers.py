"""Solvers as layers."""

from typing import Any

from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_nonnegative
from torchpdhg.core.devices import wrap_solver_call
from torchpdhg.core.module import Module
from torchpdhg.core.placement import place_arguments
from torchpdhg.functions import Function, SquaredL2
from torchpdhg.functions.simplify import reweight
from torchpdhg.networks.stages import measure_gain
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.custom import as_operator
from torchpdhg.operators.simplify import prepare_operator
from torchpdhg.problems.keywords import list_keywords, require_known
from torchpdhg.solvers.solve import solve


class WeightedLayer(Module):
    """The base class of layers that solve a regularized problem, with a fixed or learned regularization weight."""

    def __init__(self, weight: Any, learnable: bool, iterations: int | None, options: dict[str, Any]) -> None:
        super().__init__()
        value = as_tensor(weight, "weight")
        require_nonnegative(value, "weight")
        if iterations is not None and options.keys() & {"tol", "max_iter"}:
            raise ValueError("iterations fixes the count; drop it to stop on tol and max_iter")
        self.learnable, self.iterations, self.options = learnable, iterations, options
        # Registered, so that they train and move with the layer.
        terms = tree.leaves((options.get("regularizer"), options.get("fidelity")))
        if parts := [part for part in terms if isinstance(part, nn.Module)]:
            self.parts = nn.ModuleList(parts)
        if not learnable:
            self._keep("fixed_weight", weight)
        elif not value.all():
            raise ValueError("a learnable weight is stored as its logarithm, so it must start above zero")
        else:
            start = value.detach().log() if isinstance(weight, Tensor) else tree.double(value).log().float()
            self.log_weight = nn.Parameter(start)

    @property
    def weight(self) -> Any:
        """The regularizer's current weight."""
        return self.log_weight.exp() if self.learnable else self.fixed_weight

    def _get_argument(self, name: str) -> Any:
        return tree.detach(self.weight) if name == "weight" else getattr(self, name)

    def _get_options(self) -> dict[str, Any]:
        return self.options if self.iterations is None else {**self.options, "tol": 0, "max_iter": self.iterations}


class SolverLayer(WeightedLayer):
    """A layer that maps y to the x that minimises fidelity(Ax − y) + weight·regularizer(Kx).

    Parameters inside the functions and operators train with the rest of a network.

    Args:
        regularizer: A function of Kx.
        operator: K; None is the identity.
        fidelity: A function of the residual; `SquaredL2()` by default.
        forward_operator: A; None is the identity. `forward` can replace it.
        weight, learnable, iterations: As in `TVLayer`.
        **options: Keywords of `solve`.

    >>> from torchpdhg.functions import L1
    >>> SolverLayer(L1(), weight=1.0)(torch.tensor([[3.0, 0.5]]))
    tensor([[2., 0.]])
    """

    def __init__(
        self,
        regularizer: Function,
        operator: LinearOperator | None = None,
        fidelity: Function | None = None,
        *,
        forward_operator: LinearOperator | None = None,
        weight: Any = 1.0,
        learnable: bool = False,
        iterations: int | None = None,
        **options: Any,
    ) -> None:
        require_known("SolverLayer", options, list_keywords(SolverLayer.__init__))
        super().__init__(weight, learnable, iterations, options)
        self.regularizer, self.operator, self.forward_operator = regularizer, operator, forward_operator
        self.fidelity = fidelity

    @place_arguments
    def forward(self, y: Tensor, forward_operator: LinearOperator | None = None) -> Tensor:
        A = self.forward_operator if forward_operator is None else as_operator(forward_operator, name="A")
        return self._solve(y, A, **self._get_options())

    @wrap_solver_call
    def _solve(self, y: Tensor, A: LinearOperator | None, **options: Any) -> Tensor:
        data = SquaredL2(y) if self.fidelity is None else self.fidelity.translated(y)
        g = reweight(self.regularizer, self.weight)
        if A is None:
            return solve(data, g, self.operator, y, **options).x
        start = A.adjoint(y)
        if (gain := measure_gain(A := prepare_operator(A, start), start)) is not None:
            start = tree.divide(start, gain**2)
        return solve(None, (g, data), (self.operator, A), start, **options).x
