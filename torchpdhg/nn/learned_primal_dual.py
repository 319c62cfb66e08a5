"""Learned primal-dual networks."""

import torch
from torch import Tensor, nn

from torchpdhg import _tree as tree
from torchpdhg._checks import require_count
from torchpdhg._linalg import conjugate_gradients, restrict
from torchpdhg._module import Module
from torchpdhg.nn.cnn import CNN
from torchpdhg.operators import Identity, LinearOperator


class LearnedPrimalDual(Module):
    """PDHG with both proxes replaced by CNNs that keep memory channels (Adler and Öktem 2018).

    From f = Aᴴy in every memory slot and h = 0, each iteration does

        h ← h + Γ(h, A f₁, y),    f ← f + Λ(f, Aᴴh₀),

    and the result is f₀. The operator A is any map between images, real or complex, of norm near 1. The dual
    network Γ takes each channel of y alone, so one model serves any number of coils.

    With `data_steps`, the data enter through their prox instead: f₀ becomes
    argmin ½‖x − f₀‖² + (t/2)‖Ax − y‖², by that many conjugate gradient steps with a learned t, before each
    iteration and after the last, and Γ works on images. This suits operators that are ill-conditioned or
    whose measurements are large or are not images.

    Args:
        iterations: Number of dual and primal updates.
        channels: Channels of the image.
        width, depth, stride: Shape of each primal `CNN`.
        dual_width: Width of each dual `CNN`, which has two layers.
        memory, dual_memory: Slots in f and in h.
        complex_valued: Whether images and measurements are complex.
        data_steps: Conjugate gradient steps in each data prox; 0 for none.
        operator: A, for calls that pass none. The default is the identity, for denoising.

    >>> LearnedPrimalDual(iterations=2)(torch.rand(4, 1, 16, 16)).shape
    torch.Size([4, 1, 16, 16])
    """

    def __init__(
        self,
        iterations: int = 5,
        *,
        channels: int = 1,
        width: int = 32,
        depth: int = 3,
        stride: int = 1,
        dual_width: int = 8,
        memory: int = 5,
        dual_memory: int = 2,
        complex_valued: bool = False,
        data_steps: int = 0,
        operator: LinearOperator | None = None,
    ) -> None:
        super().__init__()
        require_count(iterations, "iterations")
        require_count(memory, "memory", least=2)
        require_count(dual_memory, "dual_memory")
        require_count(data_steps, "data_steps", least=0)
        self.iterations, self.channels = iterations, channels
        self.width, self.depth, self.stride, self.dual_width = width, depth, stride, dual_width
        self.memory, self.dual_memory = memory, dual_memory
        self.complex_valued, self.data_steps = complex_valued, data_steps
        self.operator = Identity() if operator is None else operator
        parts = 2 if complex_valued else 1
        image = parts * channels
        self.primal = nn.ModuleList(
            CNN((memory + 1) * image, memory * image, width, depth, stride) for _ in range(iterations)
        )
        self.dual = nn.ModuleList(
            CNN((dual_memory + 2) * parts, dual_memory * parts, dual_width, 2, stride) for _ in range(iterations)
        )
        if data_steps:
            self.log_data_weight = nn.Parameter(torch.full((iterations + 1,), 3.0))

    def forward(self, y: Tensor, operator: LinearOperator | None = None) -> Tensor:
        """Reconstruct (B, channels, H, W) images from measurements y = A x + noise."""
        A = self.operator if operator is None else operator
        start = A.adjoint(y)
        self._require_fit(y, start)
        f = start.unsqueeze(1).expand(-1, self.memory, -1, -1, -1)
        dual_like = start if self.data_steps else y
        h = dual_like.new_zeros((y.shape[0], self.dual_memory, *dual_like.shape[1:]))
        for index in range(self.iterations):
            if self.data_steps:
                consistent = self._data_prox(f[:, 0], A, start, index)
                h = self._update_dual(index, h, consistent - f[:, 0], consistent)
                f, pulled = torch.cat([consistent.unsqueeze(1), f[:, 1:]], 1), h[:, 0]
            else:
                h = self._update_dual(index, h, A(f[:, 1]), y)
                pulled = A.adjoint(h[:, 0])
            inputs = torch.cat([f, pulled.unsqueeze(1)], 1).flatten(1, 2)
            f = f + self._run(self.primal[index], inputs).reshape(f.shape)
        return self._data_prox(f[:, 0], A, start, self.iterations) if self.data_steps else f[:, 0]

    def _require_fit(self, y: Tensor, image: Tensor) -> None:
        if image.ndim != 4 or image.shape[1] != self.channels:
            raise ValueError(
                f"this network takes images of shape (batch, {self.channels}, H, W), not {tuple(image.shape)}"
            )
        if y.ndim != 4 and not self.data_steps:
            raise ValueError(f"measurements of shape {tuple(y.shape)} are not images; set data_steps above 0")
        if image.is_complex() != self.complex_valued:
            raise ValueError(f"the data are {image.dtype}; build with complex_valued={image.is_complex()}")

    def _update_dual(self, index: int, h: Tensor, predicted: Tensor, measured: Tensor) -> Tensor:
        inputs = torch.cat([h, predicted.unsqueeze(1), measured.unsqueeze(1)], 1).transpose(1, 2)
        change = self._run(self.dual[index], inputs.flatten(0, 1))
        return h + change.unflatten(0, inputs.shape[:2]).transpose(1, 2)

    def _run(self, network: nn.Module, inputs: Tensor) -> Tensor:
        if not self.complex_valued:
            return network(inputs)
        return torch.complex(*network(torch.cat([inputs.real, inputs.imag], 1)).chunk(2, 1))

    def _data_prox(self, x: Tensor, A: LinearOperator, back_projection: Tensor, index: int) -> Tensor:
        weight = self.log_data_weight[index].exp()

        def matrix(v: Tensor) -> Tensor:
            return tree.add_scaled(restrict(A.normal(v), v), 1 / weight, v)

        return conjugate_gradients(matrix, back_projection + x / weight, x, self.data_steps)
