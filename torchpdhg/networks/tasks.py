"""Wrappers that give a network a task's calling convention, shapes and scaling."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpdhg.core.checks import as_data
from torchpdhg.core.linalg import quantise
from torchpdhg.core.module import Module
from torchpdhg.core.placement import place_arguments
from torchpdhg.model_files import LEARNED_OPERATOR
from torchpdhg.networks.foreign import apply_with_physics, takes_physics
from torchpdhg.networks.stages import apply_network, normalise
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.custom import as_operator, is_foreign, join_measurements
from torchpdhg.problems.restoration import compute_first_guess


class ExportedCall(NamedTuple):
    """What exporting a model to ONNX needs: real example inputs, their dynamic axes, and the function to trace."""

    # By the names of the graph's inputs. Their sizes should all differ, so that tracing takes none for another.
    examples: dict[str, Tensor]
    # For each input, the axes that may have any length.
    free_axes: list[tuple[int, ...]]
    # From the model and the inputs to the output.
    call: Callable[..., Tensor]
    # Whether it computes with complex numbers, which ONNX lacks.
    is_complex: bool = False


class Task(Module):
    """The base class of modules that wrap a network with the pre- and post-processing for a task such as denoising.

    With `iterates=True`, a call gives the result of each iteration of the network, along a new first axis.

    A subclass may state three things. `describe_export(channels)` returns the `ExportedCall` that `export_onnx` writes.
    `fine_tuning_config` names the shipped config that `torchpdhg-train` takes if it is given the model alone, and
    `fine_tuning_data` holds the arguments of that config's data module that follow from the model.
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network, self._takes_physics = network, takes_physics(network)

    def _cast_input(self, data: Tensor) -> Tensor:
        """Cast the input to the network's precision (at least float32), and raise an error if their devices differ."""
        for weight in self.network.parameters():
            if weight.device != data.device:
                raise ValueError(
                    f"the model is on {weight.device} but its input is on {data.device}; move one with .to()"
                )
            double = weight.dtype == torch.float64
            if data.is_complex():
                return data.to(torch.complex128 if double else torch.complex64)
            return data.double() if double else data.float()
        return data

    def _run_network(self, iterates: bool, *inputs: Any) -> list[Tensor]:
        """Run the network, and list its result, or with `iterates` the result of each iteration."""
        if not iterates:
            apply = apply_with_physics if self._takes_physics and len(inputs) == 2 else apply_network
            return [apply(self.network, *inputs)]
        if not has_iterates(self.network):
            raise ValueError(f"the network, a {type(self.network).__name__}, has no iterates= in its forward method")
        return list(self.network(*inputs, iterates=True).unbind())


def has_iterates(network: nn.Module) -> bool:
    """Tell whether a network's `forward` takes `iterates=`."""
    return "iterates" in inspect.signature(network.forward).parameters


def finish_results(results: list[Tensor], iterates: bool, finish: Callable[[Tensor], Tensor] = lambda x: x) -> Tensor:
    """Apply `finish` to an unrolled network's last output, or, if `iterates` is true, to all outputs and stack them."""
    return torch.stack([finish(x) for x in results]) if iterates else finish(results[-1])


class Reconstructor(Task):
    """A wrapper called as `model(y, A)`, for measurements y = Ax + noise with any A that `reconstruct` takes.

    y is a batch. The network sees the same problem scaled so that A has a norm of 1. A `Radon` and its sinogram also
    get the root of a ramp filter, so that the adjoint gives a sharp picture. A model that was trained together
    with its operator takes that one if it is given none.
    """

    @place_arguments
    def forward(self, y: Any, operator: Any = ..., *, iterates: bool = False) -> Tensor:
        if operator is ...:
            if (operator := getattr(self, LEARNED_OPERATOR, None)) is None:
                raise TypeError("the model has no learned operator of its own, so call it as model(y, A)")
            if not (isinstance(operator, LinearOperator) or is_foreign(operator)):
                raise TypeError(
                    "the learned operator is a module of your own, whose code and input the model does not know; call "
                    "model(y, Custom(A, like=x)), after A.load_state_dict(model.learned_operator.state_dict())"
                )
        operator, y = join_measurements(operator, y)
        return self._reconstruct(y, as_operator(operator, name="operator"), iterates)

    def _reconstruct(self, y: Any, A: LinearOperator, iterates: bool) -> Tensor:
        data = self._cast_input(as_data(y, "y"))
        P = A.data_preconditioner(data)
        A, data = (A, data) if P is None else (P @ A, P(data))
        # An operator with such a filter is the same for all samples, so one tells its norm.
        A, start = compute_first_guess(A, data if P is None else data[:1])
        A, data = normalise(A, data, quantise(A.norm(start), 64))
        return finish_results(self._run_network(iterates, data, A), iterates)
