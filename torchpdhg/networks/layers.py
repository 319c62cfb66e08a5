"""Solvers as layers."""

from typing import Any, Self

from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_nonnegative
from torchpdhg.core.devices import wrap_solver_call
from torchpdhg.core.module import Module
from torchpdhg.functions import Function, SquaredL2
from torchpdhg.functions.simplify import reweight
from torchpdhg.imaging.denoising import solve_denoising
from torchpdhg.networks.stages import measure_gain
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.custom import as_operator
from torchpdhg.operators.prepared import prepare_operator
from torchpdhg.problems.keywords import build_settings, list_keywords, parse_settings, require_known
from torchpdhg.solvers.solve import solve


class WeightedLayer(Module):
    """The base of the layers that solve a problem: it holds a fixed or learned weight, and the solver's keywords."""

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

    def _argument(self, name: str) -> Any:
        return tree.detach(self.weight) if name == "weight" else getattr(self, name)

    def _get_options(self) -> dict[str, Any]:
        return self.options if self.iterations is None else {**self.options, "tol": 0, "max_iter": self.iterations}


class TVLayer(WeightedLayer):
    """A layer that denoises by total variation or another regularizer: `denoise(y, weight).x` as a module.

    Args:
        weight: A number or a map. `forward` can replace it, with a predicted map for example.
        learnable: Train the weight; it stays positive.
        iterations: A fixed count, which `torch.compile`, `torch.export`, `vmap` and CUDA graphs need. None
            stops on the tolerance, and back-propagates implicitly.
        **options: Keywords of `denoise`.

    >>> layer = TVLayer(0.1, learnable=True, iterations=20)
    >>> layer(torch.rand(2, 3, 16, 16)).square().mean().backward()
    >>> bool(layer.log_weight.grad < 0)
    True
    """

    def __init__(
        self, weight: Any = 0.1, *, learnable: bool = False, iterations: int | None = None, **options: Any
    ) -> None:
        parse_settings("TVLayer", options, ("learnable", "iterations"))
        super().__init__(weight, learnable, iterations, options)

    @classmethod
    def _from_record(
        cls, weight: Any = 0.1, *, learnable: bool = False, iterations: Any = None, **options: Any
    ) -> Self:
        """Build the layer of a model file, which may hold a setting that its regularizer ignores, or `sigma` alone."""
        layer = cls.__new__(cls)
        WeightedLayer.__init__(layer, weight, learnable, iterations, options)
        return layer

    def forward(self, y: Tensor, weight: Any = None) -> Tensor:
        return self._solve(y, self.weight if weight is None else weight, **self._get_options())

    @wrap_solver_call
    def _solve(self, y: Tensor, weight: Any, **options: Any) -> Tensor:
        return solve_denoising(y, weight, build_settings(options)).x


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
