"""The SOAP optimiser, which torch does not ship."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.checks import widen


class Soap(torch.optim.Optimizer):
    """The SOAP optimiser: Adam in the eigenbasis of each weight matrix's covariances (Vyas et al. 2024).

    On small networks the extra work is slight, and far fewer steps are needed. A convolution counts as an
    (outputs, everything else) matrix; vectors and very large matrices get plain Adam.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float,
        betas: tuple[float, float] = (0.95, 0.99),
        refresh: int = 50,
    ) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "refresh": refresh})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        update = self._compute_direction(widen(parameter.grad), self.state[parameter], group)
                        parameter.add_(update.reshape(parameter.shape), alpha=-group["lr"])
        return loss

    def _compute_direction(self, grad: Tensor, state: dict[str, Any], group: dict[str, Any]) -> Tensor:
        rotated = grad.ndim > 1 and not grad.is_complex() and max(len(grad), grad[0].numel()) <= 2048
        grad = grad.reshape(len(grad), -1) if rotated else grad
        if not state:
            state.update(step=0, mean=torch.zeros_like(grad), power=torch.zeros_like(grad.real))
        # torch casts a loaded state to the precision of the weights, which may be half.
        state.update({name: widen(value) for name, value in state.items() if isinstance(value, Tensor)})
        first, second = group["betas"]
        state["step"] += 1
        mean = state["mean"].lerp_(grad, 1 - first) / (1 - first ** state["step"])
        if rotated:
            self._track_bases(grad, state, second, group["refresh"])
            left, right = state["left"], state["right"]
            grad, mean = left.T @ grad @ right, left.T @ mean @ right
        power = state["power"].lerp_(grad.abs().square(), 1 - second) / (1 - second ** state["step"])
        update = mean / (power.sqrt() + 1e-4 * power.mean().sqrt() + 1e-12)
        return left @ update.clamp(-1, 1) @ right.T if rotated else update

    @staticmethod
    def _track_bases(grad: Tensor, state: dict[str, Any], decay: float, refresh: int) -> None:
        """Update the row and column covariances of a gradient, and now and then their eigenbases."""
        step = state["step"]
        for side, factor in (("left", grad), ("right", grad.T)):
            if side not in state:
                state[side] = torch.eye(len(factor), dtype=grad.dtype, device=grad.device)
                state[f"{side}_covariance"] = torch.zeros_like(state[side])
            covariance = state[f"{side}_covariance"].addmm_(factor, factor.T, beta=decay)
            # Early on the covariances change fast, so refresh at every power of two as well.
            if step % refresh == 0 or (step < refresh and step & (step - 1) == 0):
                basis = torch.linalg.eigh(covariance.double()).eigenvectors.to(grad.dtype)
                overlap = (state[side].T @ basis).square()
                state["power"] = overlap.T @ state["power"] if side == "left" else state["power"] @ overlap
                state[side] = basis
