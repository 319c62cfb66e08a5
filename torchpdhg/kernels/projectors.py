"""A projector and its transpose as `torch.library` operators, which pick the kernel that suits the device."""

import importlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import has_float64, is_on_host, is_recorded, is_transformed
from torchpdhg.kernels.agreement import require_close
from torchpdhg.kernels.first_use import is_trusted

# The torch paths hold this many crossings of rays and lines at a time.
CHUNK_ENTRIES = 2**22
# Triton counts within a slice, a view or a table in 32 bits, and goes a little beyond their ends.
MOST_IN_PLANE = 2**30
# The step of the differences in a table of rays. It is a whole number of the CPU's fixed-point units, and leaves
# float64 seven digits.
NUDGE = 2.0**-24
# The columns of a table of rays that multiply each sum, and that say which way the ray runs.
LENGTH, SIDEWAYS = 2, 3
DIRECTIONS = ("project", "back_project")

_LIBRARY = torch.library.Library("torchpdhg", "FRAGMENT")

# From a batch, a table of rays, and the shape of one sample of the result.
Kernel = Callable[[Tensor, Tensor, Sequence[int]], Tensor]


class Projector:
    """A CT projector and its transpose as differentiable `torch.library` operators, with CPU and CUDA kernels.

    They are `project_<name>` and `back_project_<name>`, and the kernels are in `cpu.<name>` and `cuda.<name>`.
    `example(random)` gives images, sums and the tables of rays and views, on which Triton is checked before its first
    use. Only Triton needs the table of views, by which a pixel finds its rays.
    """

    def __init__(self, name: str, project: Kernel, back_project: Kernel, example: Callable[..., Any]) -> None:
        self.name, self.in_torch, self.example = name, (project, back_project), example
        names = [f"{direction}_{name}" for direction in DIRECTIONS]
        for own in names:
            _LIBRARY.define(f"{own}(Tensor values, Tensor rays, int[] shape, Tensor? views=None) -> Tensor")
        self.operators = [getattr(torch.ops.torchpdhg, own) for own in names]
        for transposed, own in enumerate(names):
            backward = partial(_backward, partial(self, transposed=not transposed))
            # The last serves other devices. With it alone, torch crashes if a dispatch mode asks for the CPU's kernel.
            for key in ("CPU", "CUDA", "CompositeExplicitAutograd"):
                _LIBRARY.impl(own, partial(self._run, transposed), key)
            torch.library.register_fake(f"torchpdhg::{own}", _fake, lib=_LIBRARY)
            torch.library.register_autograd(f"torchpdhg::{own}", backward, setup_context=_remember, lib=_LIBRARY)

    def __call__(
        self, values: Tensor, rays: Tensor, shape: Sequence[int], views: Tensor | None, transposed: bool = False
    ) -> Tensor:
        moves = is_recorded(rays)
        if (moves if torch.compiler.is_compiling() else is_transformed()) or (moves and not has_float64(values)):
            return self.in_torch[transposed](values, rays, list(shape))
        result = self.operators[transposed](values, rays, list(shape), views)
        return result + _RayGradient.apply(rays, (self, transposed, values, views), shape) if moves else result

    def differentiate_rays(self, images: Tensor, sums: Tensor, rays: Tensor, views: Tensor | None) -> Tensor:
        """Compute the gradient of ⟨sums, projection of images⟩ in the table of rays, by projections alone.

        A sum depends on one row of the table, and is piecewise linear in each entry. So one central difference gives a
        whole column of derivatives, and at a kink, as where a ray meets the pixels' middles, the mean of both sides.
        """
        images, sums, table = tree.double((images, sums, rays))
        gradient, shape = torch.zeros_like(table), list(sums.shape[1:])

        def project(column: int, entries: Any) -> Tensor:
            moved = table.clone()
            moved[:, column] = entries
            return self.operators[False](images, moved, shape, views)

        for column, entries in enumerate(table.T):
            if column == SIDEWAYS:
                continue
            if column == LENGTH:
                slopes = project(column, 1.0)
            else:
                slopes = project(column, entries + NUDGE).sub_(project(column, entries - NUDGE)).div_(2 * NUDGE)
            # The rays to one column of a cone beam's detector share a row.
            gradient[:, column] = slopes.mul_(sums).sum((0, 2) if sums.ndim > 2 else 0).flatten()
        return gradient.to(rays.dtype)

    def _import_kernel(self, folder: str, transposed: int) -> Callable[..., Tensor]:
        # Imported on first use, like the other kernels.
        return getattr(importlib.import_module(f"torchpdhg.kernels.{folder}.{self.name}"), DIRECTIONS[transposed])

    def _run(
        self, transposed: int, values: Tensor, rays: Tensor, shape: Sequence[int], views: Tensor | None = None
    ) -> Tensor:
        if is_on_host(values):
            return self._import_kernel("cpu", transposed)(values, rays, shape).contiguous()
        if (
            views is not None
            and suits_triton(values, values.shape[1:], shape, rays.shape[:1])
            and is_trusted((self.name, transposed), values, partial(self.compare_with_torch, transposed))
        ):
            rays, views = (table.to(values.dtype).contiguous() for table in (rays, views))
            return self._import_kernel("cuda", transposed)(values.resolve_neg(), rays, shape, views)
        return self.in_torch[transposed](values, rays, shape).contiguous()

    def compare_with_torch(self, transposed: int, dtype: torch.dtype, device: torch.device) -> None:
        """Raise if the Triton projector, or its transpose, differs from torch's. One program serves every shape."""
        *sides, rays, views = (part.to(device, dtype) for part in self.example(make_random()))
        values, shape = sides[transposed], sides[not transposed].shape[1:]
        found = self._import_kernel("cuda", transposed)(values, rays, shape, views)
        require_close(found, self.in_torch[transposed](values, rays, shape))


class _RayGradient(torch.autograd.Function):
    """Zeros to add to a projector's result, which pass its gradient on to the table of rays.

    The values are no input, so a backward pass that wants only their gradient, as an adjoint solve does, skips this.
    """

    @staticmethod
    def forward(ctx: Any, rays: Tensor, call: tuple[Any, ...], shape: Sequence[int]) -> Tensor:
        ctx.projector, ctx.transposed, values, views = call
        ctx.save_for_backward(rays, values, views)
        return values.new_zeros(()).expand(len(values), *shape)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        rays, values, views = ctx.saved_tensors
        images, sums = (seed, values) if ctx.transposed else (values, seed)
        if not torch.is_grad_enabled():
            return ctx.projector.differentiate_rays(images, sums, rays, views), None, None
        # A second derivative will be taken. The view keeps out what the values owe to the rays.
        own = rays.view_as(rays)
        projected = ctx.projector.in_torch[False](images, own, list(sums.shape[1:]))
        return torch.autograd.grad(projected, own, sums, create_graph=True)[0], None, None


def suits_triton(values: Tensor, *shapes: Sequence[int]) -> bool:
    """Whether Triton's CT kernels can take these values, and can count within a slice or a view of each shape."""
    fits = all(math.prod(shape[-2:]) <= MOST_IN_PLANE for shape in shapes)
    return fits and values.device.type in ("cpu", "cuda") and values.dtype in (torch.float32, torch.float64)


def make_random() -> Callable[..., Tensor]:
    """Make a function that draws uniform CPU tensors of given sizes, with a seed of its own."""
    generator = torch.Generator("cpu").manual_seed(0)
    return lambda *sizes: torch.rand(sizes, generator=generator, device="cpu", dtype=torch.float32).double()


def tabulate_views(angles: Tensor, columns: float, curvature: float, *constants: Any) -> Tensor:
    """Tabulate how each view maps pixels to the detector, as a row (a, b, c, d, *constants).

    The pixel that is x to the right of the slice's middle and y below it falls (a·x + b·y) / (1 + c·x + d·y) columns
    from the axis's column, which is the first constant. There are `columns` to a pixel at the axis, and `curvature` is
    the reciprocal of the source's distance in pixels.
    """
    cos, sin, zeros = angles.cos(), angles.sin(), torch.zeros_like(angles)
    waves = cos * columns, sin * -columns, sin * -curvature, cos * -curvature
    return torch.stack([*waves, *(zeros + constant for constant in constants)], 1).detach()


def draw_fan(angles: Tensor, columns: int, height: int, width: int) -> tuple[Tensor, Tensor]:
    """Make the tables of rays and views of a wide, off-centre fan, on which a Triton kernel is checked."""
    centre = 0.45 * columns
    views = tabulate_views(angles, 1.2, 1 / max(height, width), centre)
    (a, b, c, d, _), place = views[..., None].unbind(1), torch.arange(columns, device="cpu").double() - centre
    # Each ray is the line on which of_x·x + of_y·y = place.
    of_x, of_y = a - place * c, b - place * d
    sideways = of_y.abs() > of_x.abs()
    main, other = torch.where(sideways, of_y, of_x), torch.where(sideways, of_x, of_y)
    lines, side = torch.where(sideways, width, height), torch.where(sideways, height, width)
    slope = -other / main
    start = (side - 1) / 2 + place / main - slope * (lines - 1) / 2
    return torch.stack([start, slope, (1 + slope**2).sqrt(), sideways], -1).flatten(0, 1), views


def _fake(values: Tensor, _: Tensor, shape: Sequence[int], views: Tensor | None = None) -> Tensor:
    return values.new_empty((len(values), *shape))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1], inputs[3])
    ctx.shape = list(inputs[0].shape[1:])


def _backward(opposite: Callable[..., Tensor], ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
    rays, views = ctx.saved_tensors
    return opposite(seed, rays, ctx.shape, views), None, None, None
