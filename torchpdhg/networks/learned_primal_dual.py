"""Learned primal-dual networks."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, widen
from torchpdhg.core.layout import name_space_axes
from torchpdhg.core.linalg import iterate_chebyshev, restrict
from torchpdhg.core.module import Module, match_precision
from torchpdhg.core.placement import place_arguments
from torchpdhg.core.scalars import require_choice, require_count
from torchpdhg.kernels.conjugate import solve_cg
from torchpdhg.networks.cnn import CNN
from torchpdhg.networks.stages import MOST_NORM, apply_network, measure_gain, normalise, run_stages, select_stage
from torchpdhg.networks.unet import UNet
from torchpdhg.operators import Identity, LinearOperator
from torchpdhg.operators.custom import as_operator

# Chebyshev steps diverge for a norm above 1. This leaves room for the slack of a bound.
CHEBYSHEV_NORM = 1.05

Backbone = nn.Module | Sequence[nn.Module] | Callable[[int, int], nn.Module]


class LearnedPrimalDual(Module):
    """PDHG with both proxes replaced by CNNs that keep memory channels (Adler and Öktem 2018).

    From f = Aᴴy in every memory slot and h = 0, each iteration does

        h ← h + Γ(h, A f₁, y),    f ← f + Λ(f, Aᴴh₀),

    and the result is f₀. The operator A is any map between images, real or complex. If its norm is not between 0.2 and
    2, both A and y are first divided by it. The dual network Γ takes each channel of y alone, so one model serves any
    number of coils.

    With `data_steps`, the data enter through their prox instead: f₀ becomes
    argmin ½‖x − f₀‖² + (t/2)‖Ax − y‖², by that many steps with a learned t, before each
    iteration and after the last, and Γ works on images. This suits operators that are ill-conditioned or
    whose measurements are large or are not images.

    Args:
        iterations: Number of dual and primal updates.
        channels: Channels of the image. With 1, the networks take any number, each alone.
        width, depth, stride: Shape of each primal `CNN`.
        dual_width: Width of each dual `CNN`, which has two layers. With `data_steps` it may be 0 for none: h is
            then the change that the data prox made.
        memory, dual_memory: Slots in f and in h.
        complex_valued: Whether images and measurements are complex.
        data_steps: Steps in each data prox; 0 for none.
        data_method: `"cg"` for conjugate gradients, or `"chebyshev"`, which trains faster, and for which any
            norm of A above 1 is divided out.
        conditions: How many numbers describe each sample, such as its noise level. They are passed to `forward`,
            and steer the primal networks and the weights t.
        operator: A, for calls that pass none. The default is the identity, for denoising.
        ndim: Axes of space, from 1 to 3.
        primal, dual: Your own Λ and Γ in place of the CNNs: a function from the numbers of input and output channels to
            a module, a module to copy for each iteration, or a list of modules with one for each iteration or one for
            all. Each gives the change, so it learns fastest if it starts at zero. Λ maps (memory + 1)·channels, and the
            conditions, to memory·channels. Γ maps dual_memory + 2 to dual_memory. Complex channels count twice. A
            `UNet` that is left at one channel, as in `UNet(width=8)`, is built anew with the right ones.
        checkpoint: Memory grows only as the square root of `iterations`, at the cost of a second forward pass.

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
        data_method: str = "cg",
        conditions: int = 0,
        operator: LinearOperator | None = None,
        ndim: int = 2,
        primal: Backbone | None = None,
        dual: Backbone | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        require_count(iterations, "iterations")
        require_count(memory, "memory", least=2)
        require_count(dual_memory, "dual_memory")
        require_count(data_steps, "data_steps", least=0)
        require_choice(data_method, ("cg", "chebyshev"), "data_method")
        require_count(dual_width, "dual_width", least=0 if data_steps or dual is not None else 1)
        require_count(conditions, "conditions", least=0)
        require_choice(ndim, (1, 2, 3), "ndim")
        self.iterations, self.channels, self.conditions = iterations, channels, conditions
        self.width, self.depth, self.stride, self.dual_width = width, depth, stride, dual_width
        self.memory, self.dual_memory = memory, dual_memory
        self.ndim, self.checkpoint = ndim, checkpoint
        # A model file lists the networks only if they were given.
        self._given = {"primal": primal is not None, "dual": dual is not None}
        self.complex_valued, self.data_steps, self.data_method = complex_valued, data_steps, data_method
        self.operator = Identity() if operator is None else operator
        parts = 2 if complex_valued else 1
        image = parts * channels
        dual_count = iterations if dual_width or dual is not None else 0
        primal = partial(CNN, width=width, depth=depth, stride=stride, ndim=ndim) if primal is None else primal
        dual = partial(CNN, width=dual_width, depth=2, stride=stride, ndim=ndim) if dual is None else dual
        primal, dual = _fit_unet(primal, ndim), _fit_unet(dual, ndim)
        self.primal = _list_networks("primal", primal, ((memory + 1) * image + conditions, memory * image), iterations)
        self.dual = _list_networks("dual", dual, ((dual_memory + 2) * parts, dual_memory * parts), dual_count)
        if data_steps:
            self.log_data_weight = nn.Parameter(torch.full((iterations + 1,), 3.0))
        if data_steps and conditions:
            self.data_weight_slopes = nn.Parameter(torch.zeros(iterations + 1, conditions))

    def _get_argument(self, name: str) -> Any:
        return getattr(self, name) if self._given.get(name, True) else None

    @place_arguments
    def forward(
        self,
        y: Tensor,
        operator: LinearOperator | None = None,
        conditions: Tensor | None = None,
        *,
        iterates: bool = False,
    ) -> Tensor:
        """Reconstruct (B, channels, …) images from y = Ax + noise, with optional (B, n) conditioning features.

        With `iterates`, the result is the image after each iteration, along a new first axis.
        """
        y = as_data(y, "y")
        A, data = self.operator if operator is None else as_operator(operator, name="operator"), widen(y)
        start = match_precision(A.adjoint(data), data)
        self._require_fit(data, start, conditions)
        A = A.specialised_for(start)
        most = CHEBYSHEV_NORM if self.data_steps and self.data_method == "chebyshev" else MOST_NORM
        if (gain := measure_gain(A, start, most)) is not None:
            (A, data), start = normalise(A, data, gain), tree.divide(start, gain**2)

        def iterate(index: int, state: tuple[Tensor, Tensor]) -> tuple[tuple[Tensor, Tensor], Tensor]:
            f, h = state
            if self.data_steps:
                consistent = self._apply_data_prox(f[:, 0], A, start, index, conditions)
                h = self._update_dual(index, h, consistent - f[:, 0], consistent)
                f, pulled = torch.cat([consistent.unsqueeze(1), f[:, 1:]], 1), h[:, 0]
            else:
                h = self._update_dual(index, h, A(f[:, 1]), data)
                pulled = A.adjoint(h[:, 0])
            f = f + self._compute_primal_change(index, torch.cat([f, pulled.unsqueeze(1)], 1), conditions)
            if self.data_steps and index == self.iterations - 1:
                return (f, h), self._apply_data_prox(f[:, 0], A, start, self.iterations, conditions)
            return (f, h), f[:, 0]

        f = start.unsqueeze(1).expand(-1, self.memory, *[-1] * (self.ndim + 1))
        dual_like = start if self.data_steps else data
        h = dual_like.new_zeros((y.shape[0], self.dual_memory, *dual_like.shape[1:]))
        return match_precision(run_stages(iterate, (f, h), self.iterations, self.checkpoint, iterates), y)

    def _require_fit(self, y: Tensor, image: Tensor, conditions: Tensor | None) -> None:
        if (0 if conditions is None else conditions.shape[-1]) != self.conditions:
            raise ValueError(f"this network takes {self.conditions} conditions for each sample")
        if image.ndim != self.ndim + 2 or self.channels not in (1, image.shape[1]):
            raise ValueError(
                f"this network takes images of shape (batch, {self.channels}, {name_space_axes(self.ndim)}), "
                f"not {tuple(image.shape)}"
            )
        if y.ndim != image.ndim and not self.data_steps:
            raise ValueError(f"measurements of shape {tuple(y.shape)} are not images; set data_steps above 0")
        if image.is_complex() != self.complex_valued:
            raise ValueError(f"the data are {image.dtype}; build with complex_valued={image.is_complex()}")

    def _compute_primal_change(self, index: int, slots: Tensor, conditions: Tensor | None) -> Tensor:
        """Run iteration `index`'s primal CNN, and return the residual that is added to the primal memory channels.

        `slots` is (B, memory + 1, C, …): the memory and the back-projected dual variable.
        """
        if slots.shape[2] == self.channels:
            change = self._apply_part("primal", index, slots.flatten(1, 2), self.memory * self.channels, conditions)
            return change.unflatten(1, (self.memory, -1))
        alone = [self._compute_primal_change(index, channel, conditions) for channel in slots.split(1, 2)]
        return torch.cat(alone, 2)

    def _update_dual(self, index: int, h: Tensor, predicted: Tensor, measured: Tensor) -> Tensor:
        if not len(self.dual):
            return predicted.unsqueeze(1)
        inputs = torch.cat([h, predicted.unsqueeze(1), measured.unsqueeze(1)], 1).transpose(1, 2)
        change = self._apply_part("dual", index, inputs.flatten(0, 1), self.dual_memory)
        return h + change.unflatten(0, inputs.shape[:2]).transpose(1, 2)

    def _apply_part(self, name: str, index: int, slots: Tensor, count: int, conditions: Tensor | None = None) -> Tensor:
        """Run the primal or dual network of iteration `index` on real or complex channels, and check its output's
        shape.

        The output must have `count` channels, where a complex channel counts once.
        """
        planes = [slots.real, slots.imag] if self.complex_valued else [slots]
        wanted = (slots.shape[0], count * len(planes), *slots.shape[2:])
        if conditions is not None:
            planes.append(conditions[(..., *[None] * self.ndim)].expand(-1, -1, *slots.shape[2:]))
        inputs = torch.cat(planes, 1) if len(planes) > 1 else slots
        try:
            outputs = apply_network(select_stage(getattr(self, name), index), inputs)
        except (RuntimeError, ValueError) as error:
            error.add_note(f"The {name} network must map shape {tuple(inputs.shape)} to {wanted}.")
            raise
        if tuple(outputs.shape) != wanted:
            raise ValueError(
                f"the {name} network must map shape {tuple(inputs.shape)} to {wanted}, not to {tuple(outputs.shape)}"
            )
        return torch.complex(*outputs.chunk(2, 1)) if self.complex_valued else outputs

    def _apply_data_prox(
        self, x: Tensor, A: LinearOperator, back_projection: Tensor, index: int, conditions: Tensor | None
    ) -> Tensor:
        """Approximate the prox at x of the data term (t/2)‖Ax − y‖², with iteration `index`'s learned weight t."""
        weight = widen(self.log_data_weight[index])
        if conditions is not None:
            weight = weight + tree.spread((conditions * self.data_weight_slopes[index]).sum(1), x)
        weight = weight.exp()
        if self.data_method == "chebyshev":
            share = weight / (1 + weight)
            gain, keep = share.to(x.dtype), (1 - share).to(x.dtype)
            target = gain * back_projection + keep * x
            return iterate_chebyshev(lambda v: target - gain * restrict(A.normal(v), v) - keep * v, x, self.data_steps)

        def multiply(v: Tensor) -> Tensor:
            return tree.add_scaled(restrict(A.normal(v), v), 1 / weight, v)

        return solve_cg(multiply, back_projection + x / weight, x, self.data_steps)


def _fit_unet(given: Backbone, ndim: int) -> Backbone:
    """Turn a `UNet` of one channel, or the class, into a function that builds its like for any channels."""
    if type(given) is UNet and given.inputs == given.outputs == 1:
        return partial(UNet, width=given.width, levels=given.levels, normalise=given.normalise, ndim=ndim)
    return partial(UNet, ndim=ndim) if given is UNet else given


def _list_networks(name: str, given: Backbone, channels: tuple[int, int], count: int) -> nn.ModuleList:
    """Build a `ModuleList` of one network per unrolled iteration, or one shared, from a module, list or factory."""
    if isinstance(given, (Sequence, nn.ModuleList)) and not isinstance(given, str):
        networks = list(given)
        if len(networks) not in (1, count):
            raise ValueError(f"{name} lists {len(networks)} networks; list one for each of {count} iterations, or one")
    elif isinstance(given, nn.Module):
        networks = [given, *(copy.deepcopy(given) for _ in range(count - 1))]
    else:
        networks = [given(*channels) if callable(given) else given for _ in range(count)]
    if not all(isinstance(network, nn.Module) for network in networks):
        raise TypeError(f"{name} must be a module, a list of modules, or a function (inputs, outputs) that makes one")
    # A file keeps the sharing only if the network is listed once.
    return nn.ModuleList(networks[:1] if all(network is networks[0] for network in networks) else networks)
