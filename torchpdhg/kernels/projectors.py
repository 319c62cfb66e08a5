"""A projector and its transpose as `torch.library` operators, which pick the kernel that suits the device."""

import importlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.devices import is_on_host, is_transformed
from torchpdhg.kernels.first_use import is_trusted

# The torch paths hold this many crossings of rays and lines at a time.
CHUNK_ENTRIES = 2**22
DIRECTIONS = ("project", "back_project")

_LIBRARY = torch.library.Library("torchpdhg", "FRAGMENT")

# From a batch, a table of rays, and the shape of one sample of the result.
Kernel = Callable[[Tensor, Tensor, Sequence[int]], Tensor]


class Projector:
    """A CT projector and its transpose as differentiable `torch.library` operators, with CPU and CUDA kernels.

    They are `project_<name>` and `back_project_<name>`, and the kernels are in `cpu.<name>` and `cuda.<name>`.
    `example(random, shape)` gives images, sums and a table, on which Triton is checked before its first use.
    """

    def __init__(self, name: str, project: Kernel, back_project: Kernel, example: Callable[..., Any]) -> None:
        self.name, self.in_torch, self.example = name, (project, back_project), example
        names = [f"{direction}_{name}" for direction in DIRECTIONS]
        for own in names:
            _LIBRARY.define(f"{own}(Tensor values, Tensor rays, int[] shape) -> Tensor")
        self.operators = [getattr(torch.ops.torchpdhg, own) for own in names]
        for transposed, own in enumerate(names):
            backward = partial(_backward, self.operators[not transposed])
            _LIBRARY.impl(own, partial(self._run, transposed), "CompositeExplicitAutograd")
            torch.library.register_fake(f"torchpdhg::{own}", _fake, lib=_LIBRARY)
            torch.library.register_autograd(f"torchpdhg::{own}", backward, setup_context=_remember, lib=_LIBRARY)

    def __call__(self, values: Tensor, rays: Tensor, shape: Sequence[int], transposed: bool = False) -> Tensor:
        needs_torch = rays.requires_grad or (not torch.compiler.is_compiling() and is_transformed())
        return (self.in_torch if needs_torch else self.operators)[transposed](values, rays, list(shape))

    def _import_kernels(self, folder: str) -> list[Kernel]:
        # Imported on first use, like the other kernels.
        module = importlib.import_module(f"torchpdhg.kernels.{folder}.{self.name}")
        return [getattr(module, direction) for direction in DIRECTIONS]

    def _run(self, transposed: int, values: Tensor, rays: Tensor, shape: Sequence[int]) -> Tensor:
        kernels: Sequence[Kernel] = self.in_torch
        if is_on_host(values):
            kernels = self._import_kernels("cpu")
        elif values.device.type in ("cpu", "cuda"):
            image = tuple(shape if transposed else values.shape[1:])
            if is_trusted((self.name, image), values, partial(self.compare_with_torch, shape=image)):
                kernels = self._import_kernels("cuda")
        return kernels[transposed](values, rays, shape).contiguous()

    def compare_with_torch(self, dtype: torch.dtype, device: torch.device, shape: Sequence[int]) -> None:
        """Raise if the Triton projector or its transpose differs from torch's, for images of this shape."""
        generator = torch.Generator("cpu").manual_seed(0)
        example = self.example(lambda *sizes: torch.rand(sizes, generator=generator, device="cpu"), shape)
        images, sums, rays = (part.to(device, dtype) for part in example)
        found, wanted = (
            (project(images, rays, sums.shape[1:]), back_project(sums, rays, images.shape[1:]))
            for project, back_project in (self._import_kernels("cuda"), self.in_torch)
        )
        torch.testing.assert_close(found, wanted, rtol=1e-4, atol=100 * max(shape) * torch.finfo(dtype).eps)


def _fake(values: Tensor, _: Tensor, shape: Sequence[int]) -> Tensor:
    return values.new_empty((len(values), *shape))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.shape = list(inputs[0].shape[1:])


def _backward(opposite: Kernel, ctx: Any, seed: Tensor) -> tuple[Tensor, None, None]:
    return opposite(seed, ctx.saved_tensors[0], ctx.shape), None, None
