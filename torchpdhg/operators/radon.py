"""The 2-D Radon (X-ray) transform, for parallel and fan beams."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchpdhg.core import fft, tree
from torchpdhg.core.checks import as_tensor, require_device, require_finite
from torchpdhg.core.devices import is_on_host, is_readable
from torchpdhg.core.linalg import bound_nonnegative_norm
from torchpdhg.core.scalars import is_number, require_count
from torchpdhg.kernels.projectors import tabulate_views
from torchpdhg.kernels.rays import RAYS
from torchpdhg.operators.base import LinearOperator, make_traits
from torchpdhg.operators.convolution import Convolution
from torchpdhg.operators.tables import list_tables, recall_table

# Angles beyond this many turns are taken for degrees.
MOST_TURNS = 2.1
# For a stochastic method. Smaller subsets would cost less than the steps between them.
LEAST_VIEWS, MOST_SUBSETS = 3, 30


class XRayTransform(LinearOperator):
    """The base class of the CT projectors, which computes projections and back-projections along traced rays."""

    traits = make_traits()
    # The shapes of one image and of its views, and the kernels between batches of those.
    _get_shapes: Callable[[], tuple[tuple[int, ...], tuple[int, ...]]]
    _project: Callable[[Tensor, Tensor, Tensor | None], Tensor]
    _back_project: Callable[[Tensor, Tensor, Tensor | None], Tensor]
    _trace_rays: Callable[[], Tensor]
    _tabulate_views: Callable[[], Tensor | None]
    # In a specialised copy, the traced rays.
    _table: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("_table", None, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return self._run(self._project, x, *self._get_shapes())

    def adjoint(self, y: Tensor) -> Tensor:
        return self._run(self._back_project, y, *self._get_shapes()[::-1])

    def _run(self, kernel: Any, value: Tensor, inner: tuple[int, ...], outer: tuple[int, ...]) -> Tensor:
        """Apply the (back-)projection function `kernel` to a real or complex tensor: (…, *inner) ↦ (…, *outer)."""
        angles: Any = self.angles
        require_device(angles, "angles", value, "the input")
        if value.shape[-len(inner) :] != inner:
            raise ValueError(
                f"this {type(self).__name__} with {len(angles)} angles needs shape (…, {', '.join(map(str, inner))}) "
                f"here, not {tuple(value.shape)}"
            )
        if value.is_complex():
            return torch.complex(*(self._run(kernel, part, inner, outer) for part in (value.real, value.imag)))
        batch = value.to(torch.promote_types(value.dtype, torch.float32)).reshape(-1, *inner)
        result = kernel(batch, *self._recall(self._build_tables, batch))
        return result.reshape(*value.shape[: -len(inner)], *outer)

    def _recall(self, build: Callable[[Tensor], Any], like: Tensor, unused: Sequence[str] = ()) -> Any:
        return recall_table(self, build, like, self._table is not None, unused)

    def _list_tables(self) -> list[Any]:
        # For `Inventory`. Under capture, an operator that may yet change builds its tables again.
        return [] if self._table is None else list_tables(self)

    def _build_tables(self, like: Tensor) -> tuple[Tensor, Tensor | None]:
        """Tabulate the rays, and the views if Triton's kernels may run, which take both in the input's dtype."""
        rays = self._trace_rays() if self._table is None else self._table
        views = None if is_on_host(like) else self._tabulate_views()
        return (rays, None) if views is None else (rays.to(like.dtype), views.to(like.dtype))

    def _freeze(self) -> Self:
        """Return a copy that holds its present geometry as numbers and detached angles, for code that reads values."""
        held = {name: own for name, own in self._get_own_tensors().items() if name != "_table"}
        parts = {name: own.detach() if name == "angles" else read_numbers(own) for name, own in held.items()}
        frozen = self._replace(_table=None, **{name: cast(Self, own)._freeze() for name, own in self._modules.items()})
        for name, value in parts.items():
            delattr(frozen, name)
            frozen.register_buffer(name, value) if name == "angles" else setattr(frozen, name, value)
        return frozen

    def _take_views(self, y: Tensor, **parts: Any) -> LinearOperator:
        """Return a copy with the parts that select some of the views, which is specialised if this one is."""
        subset = self._replace(**parts, _table=None)
        return subset if self._table is None else subset.specialised_for(y)

    def specialised_for(self, like: Tensor) -> LinearOperator:
        return self._replace(_table=self._trace_rays()) if self._table is None else self

    def select_samples(self, index: Tensor, like: Tensor) -> LinearOperator:
        return self

    def norm_bound(self, like: Tensor | None) -> Tensor:
        ones = torch.ones((1, *self._get_shapes()[0]), device=cast(Tensor, self.angles).device)
        return bound_nonnegative_norm(self.entry_magnitudes(1).normal, ones, 2)[0]


class Radon(XRayTransform):
    """The Radon transform: (…, size, size) slices ↦ (…, angles, detectors) line integrals, by linear interpolation.

    The conventions are ASTRA's `parallel` and `fanflat`. With x to the right and y up from the slice's middle, a point
    falls on detector `centre + (x·cos a + y·sin a) / detector_pixel` of a parallel beam. The adjoint is exact, and no
    matrix is stored. The angles, the centre and each length may be a tensor or a `Parameter`, and take gradients.

    Args:
        angles: In radians, in any order.
        size: The side of a slice, in pixels.
        detectors: By default as many as see the circle inside the slice.
        centre: The detector index on which the rotation axis falls; by default the middle.
        pixel, detector_pixel: Their widths, in any one unit of length.
        source_distance, detector_distance: From the axis, for a fan beam on a flat detector.

    >>> Radon([0.0], 2)(torch.tensor([[[1.0, 2.0], [3.0, 4.0]]]))
    tensor([[[4., 6.]]])
    """

    angles: Tensor
    # Each is a number, or a tensor with no axes.
    centre: Any
    pixel: Any
    detector_pixel: Any
    source_distance: Any
    detector_distance: Any

    def __init__(
        self,
        angles: Any,
        size: int,
        *,
        detectors: int | None = None,
        centre: Any = None,
        pixel: float | Tensor = 1.0,
        detector_pixel: float | Tensor = 1.0,
        source_distance: float | Tensor | None = None,
        detector_distance: float | Tensor = 0.0,
    ) -> None:
        super().__init__()
        require_count(size, "size")
        self.size = int(size)
        self._keep("pixel", as_length(pixel, "pixel"))
        self._keep("detector_pixel", as_length(detector_pixel, "detector_pixel"))
        self._keep(
            "source_distance", None if source_distance is None else as_length(source_distance, "source_distance")
        )
        behind = 0.0 if detector_distance is None else detector_distance
        self._keep("detector_distance", as_length(behind, "detector_distance", may_be_zero=True))
        radius, distance = self.size * read_numbers(self.pixel) / 2, read_numbers(self.source_distance) or math.inf
        if distance <= radius:
            raise ValueError(
                f"source_distance is {distance:g}, which puts the source inside a slice of radius {radius:g}; "
                "give it in the unit of pixel"
            )
        if detectors is None:
            # Lengths in float32 must not add a detector by their rounding.
            slack, shadow = 1e-3 if self._get_own_tensors() else 1e-9, radius / math.sqrt(1 - (radius / distance) ** 2)
            detectors = math.ceil(2 * shadow / read_numbers(self.pitch) - slack)
        require_count(detectors, "detectors")
        self.detectors = int(detectors)
        self._keep("angles", as_angles(angles), angles)
        self._keep("centre", (self.detectors - 1) / 2 if centre is None else centre)
        require_finite(self.centre, "centre")
        if isinstance(self.centre, Tensor) and self.centre.ndim:
            raise ValueError(f"centre must be one number, not of shape {tuple(self.centre.shape)}")
        if (is_number(self.centre) or is_readable(self.centre)) and not -1 <= self.centre <= self.detectors:
            raise ValueError(
                f"centre is {read_numbers(self.centre):g}, but counts along the {self.detectors} detectors from 0"
            )

    @property
    def pitch(self) -> Any:
        """The width of a detector pixel, demagnified to the rotation axis."""
        return self._width / (1 + self.detector_distance / self._distance)

    @property
    def _width(self) -> Any:
        # A cone beam's fan holds the height before the width.
        return self.detector_pixel if is_number(self.detector_pixel) else list_entries(self.detector_pixel)[-1]

    @property
    def _distance(self) -> Any:
        """The source's distance from the axis, which is infinite for a parallel beam."""
        return math.inf if self.source_distance is None else self.source_distance

    def offsets(self) -> Tensor:
        """Compute each detector pixel's signed position on a virtual detector that passes through the rotation axis."""
        index = torch.arange(self.detectors, dtype=tree.widest(self.angles), device=self.angles.device)
        return (index - self.centre) * self.pitch

    def _trace_rays(self) -> Tensor:
        """Compute each ray's start and slope in pixels, its length per step, and whether it is mainly horizontal."""
        angles, offsets = tree.double(self.angles)[:, None], self.offsets()
        cos, sin, lean = angles.cos(), angles.sin(), offsets / self._distance
        # A point of each ray and its direction, in columns and rows from the slice's middle.
        column, row, right, down = offsets * cos, -offsets * sin, lean * cos - sin, -lean * sin - cos
        sideways, middle = right.abs() > down.abs(), (self.size - 1) / 2
        slope = torch.where(sideways, down, right) / torch.where(sideways, right, down)
        across, along = (torch.where(sideways, *pair) / self.pixel for pair in [(row, column), (column, row)])
        start = middle + across - slope * (middle + along)
        return torch.stack([start, slope, self.pixel * (1 + slope**2).sqrt(), sideways], -1).flatten(0, 1)

    def _tabulate_views(self) -> Tensor | None:
        """Tabulate how each view maps pixels to detectors; None for a subclass that lays out its own rays."""
        if type(self).offsets is not Radon.offsets or type(self)._trace_rays is not Radon._trace_rays:
            return None
        curvature = self.pixel / self._distance
        return tabulate_views(tree.double(self.angles), self.pixel / self.pitch, curvature, self.centre)

    def _get_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (self.size, self.size), (len(self.angles), self.detectors)

    def _project(self, images: Tensor, rays: Tensor, views: Tensor | None) -> Tensor:
        return RAYS(images, rays, [len(self.angles) * self.detectors], views)

    def _back_project(self, sums: Tensor, rays: Tensor, views: Tensor | None) -> Tensor:
        return RAYS(sums.flatten(1), rays, (self.size, self.size), views, True)

    def _resize(self, size: int) -> "Radon":
        """Return a projector with the same scan geometry and pixel width for images of `size` × `size` pixels."""
        return self._replace(size=size, _table=None)

    def entry_magnitudes(self, power: int) -> LinearOperator:
        """Return a multiple of this projector whose matrix entries are upper bounds on |Aᵢⱼ|^power."""
        # No entry exceeds the length of a pixel's diagonal.
        return self if power == 1 else self * (math.sqrt(2) * self.pixel) ** (power - 1)

    def normal_spectrum(self, like: Tensor) -> Tensor:
        """Approximate the Fourier spectrum of back-projection after projection (AᴴA), which falls as 1/frequency."""
        return self._compute_spectrum((self.size,) * 2, like)

    def _compute_spectrum(self, sides: Sequence[int], like: Tensor) -> Tensor:
        dtype = tree.real_dtype(like)
        down, across = (torch.fft.fftfreq(n, 1 / self.size, dtype=dtype, device=like.device) for n in sides)
        return self._compute_density(across.hypot(down[:, None])).reshape(*[1] * (like.ndim - 2), *sides)

    def _compute_density(self, cycles: Tensor) -> Tensor:
        return 1 / (1 + 2 * cycles.abs()) + 1 / len(self.angles)

    def data_preconditioner(self, y: Tensor) -> LinearOperator:
        across = self.pitch / (self.size * self.pixel)
        cycles = torch.fft.fftfreq(self.detectors, dtype=tree.real_dtype(y), device=y.device) / across
        return Convolution(torch.fft.fftshift(fft.ifft(self._compute_density(cycles).rsqrt()).real), ndim=1)

    def split_measurements(self, y: Tensor) -> list[tuple[LinearOperator, Any]]:
        count = min(math.ceil(len(self.angles) / LEAST_VIEWS), MOST_SUBSETS)
        subsets = [slice(first, None, count) for first in range(count)]
        return [(self._take_views(y, angles=self.angles[views]), (..., views, slice(None))) for views in subsets]


def read_numbers(value: Any) -> Any:
    """Read a tensor with no axes as a number, and one with an axis as a tuple; return anything else as it is."""
    if not isinstance(value, Tensor):
        return value
    return tuple(value.tolist()) if value.ndim == 1 else value.tolist()


def list_entries(value: Any) -> tuple[Any, ...]:
    """List the entries of a tuple or of a tensor with one axis; a single number or scalar tensor is its only entry."""
    return tuple(value) if isinstance(value, tuple) or (isinstance(value, Tensor) and value.ndim) else (value,)


def as_length(value: Any, name: str, may_be_zero: bool = False) -> Any:
    """Check a length, and give it as a float, or as it is if it is a tensor."""
    number = read_numbers(value)
    # A length that trains from zero may step below it.
    allowed = may_be_zero and (number == 0 or isinstance(value, torch.nn.Parameter))
    if not isinstance(number, Real) or not (math.isfinite(number) and (float(number) > 0 or allowed)):
        raise ValueError(f"{name} must be a positive number, not {number!r:.60}")
    return value if isinstance(value, Tensor) else float(value)


def as_angles(value: Any) -> Tensor:
    angles = as_tensor(value, "angles")
    if angles.ndim != 1 or not len(angles) or angles.is_complex():
        raise ValueError(f"angles must be a list of real numbers, not of shape {tuple(angles.shape)}")
    require_finite(angles, "angles")
    angles = angles if angles.is_floating_point() else angles.float()
    if is_readable(angles) and is_in_degrees(angles):
        raise ValueError(
            f"angles run from {angles.min():g} to {angles.max():g}, which looks like degrees; pass radians, as "
            "torch.deg2rad gives them. For a scan of many turns, pass angles % (2 * math.pi)"
        )
    return angles


def is_in_degrees(angles: Tensor) -> bool:
    """Whether the projection angles are too large to be radians (over about two turns), and so must be degrees."""
    return bool(angles.detach().abs().max() > 2 * math.pi * MOST_TURNS)
