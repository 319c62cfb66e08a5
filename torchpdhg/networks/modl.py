"""MoDL, in which one denoiser alternates with conjugate gradients on the data."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, widen
from torchpdhg.core.linalg import restrict
from torchpdhg.core.module import Module, match_precision
from torchpdhg.core.placement import place_arguments
from torchpdhg.core.scalars import is_number, require_count
from torchpdhg.kernels.conjugate import solve_cg
from torchpdhg.networks.cnn import CNN
from torchpdhg.networks.stages import apply_network, measure_gain, normalise, run_stages
from torchpdhg.operators.custom import as_operator


class MoDL(Module):
    """A network in which one learned denoiser alternates with a least-squares fit to the data (Aggarwal et al. 2019).

    From x = Aᴴy, each iteration does

        z ← x + CNN(x),    x ← (AᴴA + λI)⁻¹(Aᴴy + λz),

    with the same CNN and the same learned λ. A is any operator on 2-D images, whose channels the CNN takes one at a
    time. If its norm is not between 0.2 and 2, both A and y are first divided by it.

    The default sizes are the paper's. Unlike there, the denoiser is a `CNN`, with no batch normalisation, so no sample
    depends on its batch. Conjugate gradients start from z, and λ is learned as its logarithm.

    Args:
        iterations: How often the two steps alternate.
        width, depth, stride: Shape of the `CNN`.
        data_steps: Steps of conjugate gradients in each fit.
        weight: The first value of λ.
        complex_valued: Whether the images are complex.
        checkpoint: Memory grows only as the square root of `iterations`, at the cost of a second forward pass.

    >>> MoDL(2, width=4, complex_valued=False)(torch.rand(4, 1, 16, 16)).shape
    torch.Size([4, 1, 16, 16])
    """

    ndim = 2

    def __init__(
        self,
        iterations: int = 10,
        *,
        width: int = 64,
        depth: int = 5,
        stride: int = 1,
        data_steps: int = 10,
        weight: float = 0.05,
        complex_valued: bool = True,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        require_count(iterations, "iterations")
        require_count(data_steps, "data_steps")
        if not (is_number(weight) and 0 < weight < math.inf):
            raise ValueError(f"weight must be a positive number, not {weight!r}")
        self.iterations, self.width, self.depth, self.stride = iterations, width, depth, stride
        self.data_steps, self.weight = data_steps, float(weight)
        self.complex_valued, self.checkpoint = complex_valued, checkpoint
        parts = 2 if complex_valued else 1
        self.denoiser = CNN(parts, parts, width, depth, stride)
        self.log_weight = nn.Parameter(torch.tensor([math.log(weight)]))

    @place_arguments
    def forward(self, y: Tensor, operator: Any = None, *, iterates: bool = False) -> Tensor:
        """Reconstruct (B, C, H, W) images from y = Ax + noise; without `operator`, A is the identity.

        With `iterates`, the result is the image after each iteration, along a new first axis.
        """
        y, A = as_data(y, "y"), as_operator(operator, name="operator")
        start = match_precision(A.adjoint(data := widen(y)), data)
        if start.ndim != 4:
            raise ValueError(f"MoDL takes images of shape (batch, channels, H, W), not {tuple(start.shape)}")
        if start.is_complex() != self.complex_valued:
            raise ValueError(f"the data are {start.dtype}; build with complex_valued={start.is_complex()}")
        A, weight = A.specialised_for(start), match_precision(self.log_weight, start).exp()
        if (gain := measure_gain(A, start)) is not None:
            A, start = normalise(A, data, gain)[0], tree.divide(start, gain**2)

        def multiply(x: Tensor) -> Tensor:
            return restrict(A.normal(x), x) + weight * x

        def iterate(_: int, x: Tensor) -> tuple[Tensor, Tensor]:
            planes = torch.stack([x.real, x.imag] if self.complex_valued else [x], 2)
            change = apply_network(self.denoiser, planes.flatten(0, 1)).reshape(planes.shape).unbind(2)
            z = x + (torch.complex(*change) if self.complex_valued else change[0])
            x = solve_cg(multiply, start + weight * z, z, self.data_steps)
            return x, x

        return match_precision(run_stages(iterate, start, self.iterations, self.checkpoint, iterates), y)
