"""The X-ray transform of volumes, for a source on a circle and a flat detector."""

import itertools
import math
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.devices import is_transformed
from torchpdhg.core.scalars import require_count
from torchpdhg.kernels.cones import CONES
from torchpdhg.operators.base import LinearOperator
from torchpdhg.operators.radon import Radon, XRayTransform, as_length, list_entries, read_numbers
from torchpdhg.operators.resampling import Resample, Rows, tabulate_taps
from torchpdhg.operators.tables import is_constant

# A detector that leans further from the upright is nearly edge-on, or its angles are in degrees.
MOST_TILT = math.pi / 4
# The derivatives at zero of the three turns of a detector, on its (row, column, depth).
TURNS = ((0, 1, 0), (-1, 0, 0), (0, 0, 0)), ((0, 0, -1), (0, 0, 0), (1, 0, 0)), ((0, 0, 0), (0, 0, -1), (0, 1, 0))
# The tables of the detector do not depend on these, so subsets of the views share them.
OF_VIEWS = ("angles", "_table")


class ConeBeam(XRayTransform):
    """The cone-beam transform: (…, Z, H, W) volumes ↦ (…, angles, rows, columns) line integrals, sampled bilinearly.

    The source's plane is `Radon`'s fan beam, with the same conventions. Z and the detector's rows count in the same
    direction. The adjoint is exact, and no matrix is stored. The angles, the centres, the tilt and each length may be a
    tensor or a `Parameter`, and take gradients.

    Args:
        angles: In radians, in any order.
        shape: The volume's (Z, H, W). The rotation axis passes through the middle of each slice.
        detector_shape: Its (rows, columns).
        source_distance, detector_distance: From the axis, in any one unit of length.
        pixel: The side of a voxel.
        detector_pixel: The side of a detector's pixel, or its (height, width).
        centre, centre_row: The column and the row at which the ray through the axis, square to it, meets the detector.
            By default they are the middle.
        centre_slice: The slice in the source's plane; by default the middle. It may lie outside the volume.
        tilt: The angle in radians by which the detector is turned about that point, in its own plane: a positive one
            raises Z along each row. Two more angles move its last row, and then its last column, away from the source.

    >>> A = ConeBeam([0.0], (2, 2, 2), detector_shape=(2, 2), source_distance=1e6, detector_distance=0)
    >>> A(torch.ones(1, 2, 2, 2)).round()
    tensor([[[[2., 2.],
              [2., 2.]]]])
    """

    # Whether it takes the magnitudes of the weights by which a tilted detector is read.
    _magnitudes = False
    # Each is a number or a tuple of them, or a tensor.
    centre_row: Any
    centre_slice: Any
    tilt: Any

    def __init__(
        self,
        angles: Any,
        shape: Sequence[int],
        *,
        detector_shape: Sequence[int],
        source_distance: float | Tensor,
        detector_distance: float | Tensor,
        pixel: float | Tensor = 1.0,
        detector_pixel: float | Sequence[float] | Tensor = 1.0,
        centre: Any = None,
        centre_row: float | Tensor | None = None,
        centre_slice: float | Tensor | None = None,
        tilt: float | Sequence[float] | Tensor = 0.0,
    ) -> None:
        super().__init__()
        self.shape = _as_shape(shape, "shape", ("Z", "H", "W"))
        self.detector_shape = _as_shape(detector_shape, "detector_shape", ("rows", "columns"))
        pitches = _as_numbers(detector_pixel, "detector_pixel", 2)
        sides = [as_length(own, "detector_pixel") for own in list_entries(read_numbers(pitches))]
        side, distance = map(read_numbers, (as_length(pixel, "pixel"), as_length(source_distance, "source_distance")))
        if distance <= (radius := math.hypot(self.shape[1] + 2, self.shape[2] + 2) * side / 2):
            raise ValueError(
                f"source_distance is {distance:g}, so the source would pass through the volume, whose corners "
                f"are {radius:.3g} from the axis; give it in the unit of pixel"
            )
        # The source's plane, on a square that holds a slice. It holds the lengths, so that each is registered once.
        self.fan = Radon(
            angles,
            max(self.shape[1:]),
            detectors=self.detector_shape[1],
            centre=centre,
            pixel=pixel,
            detector_pixel=sides[-1],
            source_distance=source_distance,
            detector_distance=detector_distance,
        )
        del self.fan.detector_pixel
        _keep_numbers(self.fan, "detector_pixel", pitches if isinstance(pitches, Tensor) else (sides[0], sides[-1]))
        self._keep("centre_row", _as_centre(centre_row, "centre_row", self.detector_shape[0]))
        self._keep("centre_slice", _as_centre(centre_slice, "centre_slice", self.shape[0]))
        turns = _as_numbers(tilt, "tilt", 3)
        _keep_numbers(self, "tilt", turns if isinstance(turns, Tensor) else (*turns, 0.0, 0.0)[:3])
        if max(map(abs, list_entries(read_numbers(turns)))) > MOST_TILT:
            raise ValueError(
                f"tilt is {tilt}, but takes radians up to π/4; transpose the views of a detector on its side"
            )
        # A geometry that holds tensors may change, so its upright detector is fitted at each use.
        upright, moves = self._fit_upright_detector(), len(self._get_own_tensors() | self.fan._get_own_tensors()) > 1
        self._fitted = None if moves else upright

    @property
    def angles(self) -> Tensor:
        return self.fan.angles

    @property
    def centre(self) -> Any:
        return self.fan.centre

    @property
    def pixel(self) -> Any:
        return self.fan.pixel

    @property
    def detector_pixel(self) -> Any:
        return self.fan.detector_pixel

    @property
    def source_distance(self) -> Any:
        return self.fan.source_distance

    @property
    def detector_distance(self) -> Any:
        return self.fan.detector_distance

    @property
    def row_pitch(self) -> Any:
        """The height of a detector row, demagnified to the rotation axis."""
        return self.fan.pitch * list_entries(self.detector_pixel)[0] / self.fan._width

    @property
    def _is_tilted(self) -> bool:
        # A tilt of zero has a gradient too.
        return isinstance(self.tilt, Tensor) or any(list_entries(self.tilt))

    @property
    def _upright(self) -> tuple[int, ...]:
        return self._fitted or self._fit_upright_detector()

    def specialised_for(self, like: Tensor) -> LinearOperator:
        return XRayTransform.specialised_for(self if self._fitted else self._replace(_fitted=self._upright), like)

    def _get_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.shape, (len(self.angles), *self.detector_shape)

    def _project(self, volumes: Tensor, rays: Tensor, views: Tensor | None) -> Tensor:
        sums = CONES(volumes, rays, (len(self.angles), *self._upright[:2]), views)
        if not self._is_tilted:
            return sums * self._recall(self._compute_lengths, sums, OF_VIEWS)
        pixels = sums.flatten(2).flatten(0, 1).T.contiguous()
        if sums.is_cuda and is_constant(self, sums):
            total = Resample.apply(pixels, *self._recall(self._tabulate_taps, sums, OF_VIEWS))
        else:
            total = sums.new_zeros(())
            for index, weight in self._list_taps(sums):
                total = torch.addcmul(total, pixels.index_select(0, index), weight)
        return total.T.contiguous()

    def _back_project(self, y: Tensor, rays: Tensor, views: Tensor | None) -> Tensor:
        if not self._is_tilted:
            return CONES(y * self._recall(self._compute_lengths, y, OF_VIEWS), rays, self.shape, views, True)
        pixels = y.flatten(2).flatten(0, 1).T.contiguous()
        if y.is_cuda and is_constant(self, y):
            sums = Resample.apply(pixels, *self._recall(self._tabulate_taps, y, OF_VIEWS)[::-1])
        else:
            sums = pixels.new_zeros((math.prod(self._upright[:2]), pixels.shape[1]))
            for index, weight in self._list_taps(y):
                sums = sums.index_add(0, index, pixels * weight)
        return CONES(sums.T.reshape(*y.shape[:2], *self._upright[:2]), rays, self.shape, views, True)

    def _compute_homography(self) -> Tensor:
        """Compute the 3 × 3 homography from pixel coordinates on the tilted detector to those on an untilted one."""
        angles = _stack_on_host([*list_entries(self.tilt), 0.0, 0.0][:3])[:, None, None]
        # Rodrigues' formula, from the matrix that starts each turn.
        starts = angles.new_tensor(TURNS)
        turn, nod, swing = angles.new_ones(3).diag() + angles.sin() * starts + (1 - angles.cos()) * starts @ starts
        height, distance = list_entries(self.detector_pixel)[0], self.source_distance + self.detector_distance
        units = _stack_on_host([height, self.fan._width, distance])
        return torch.cat([(swing @ nod @ turn * units / units[:, None])[:, :2], turn[:, 2:]], 1)

    def _locate_pixels(self, homography: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Compute each detector pixel's row and column offset from the centre, warped by `homography` if given."""
        like = self.fan.offsets()
        rows = torch.arange(self.detector_shape[0], dtype=like.dtype, device=like.device)[:, None] - self.centre_row
        columns = like / self.fan.pitch
        if homography is None:
            return rows, columns
        followed = homography.requires_grad or is_transformed()
        entries = homography.to(like.dtype).to(like.device) if followed else homography.tolist()
        row, column, depth = (a * rows + b * columns + c for a, b, c in entries)
        return row / depth.clamp_min(1e-3), column / depth.clamp_min(1e-3)

    def _fit_upright_detector(self) -> tuple[int, ...]:
        """Compute the rows, columns, and top and left margins of an untilted detector that covers the tilted one."""
        if not self._is_tilted:
            return *self.detector_shape, 0, 0
        with torch.no_grad():
            rows, columns = self._locate_pixels(self._compute_homography())
            places = rows + self.centre_row, columns + self.centre
        (top, bottom), (left, right) = ((math.floor(own.min()) - 2, math.ceil(own.max()) + 3) for own in places)
        if max(bottom - top, right - left) > 4 * max(self.detector_shape) + 8:
            raise ValueError(
                f"with tilt={read_numbers(self.tilt)}, an edge of the detector comes round to the source; "
                "check its unit"
            )
        return bottom - top, right - left, -top, -left

    def _compute_lengths(self, like: Tensor) -> Tensor:
        homography = self._compute_homography() if self._is_tilted else None
        return self._compute_slants(*self._locate_pixels(homography)).to(like.dtype)

    def _compute_slants(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Compute 1/cos of the cone angle of the ray to each detector position, which scales its path length."""
        return (1 + (rows * self.row_pitch) ** 2 / (self.source_distance**2 + (columns * self.fan.pitch) ** 2)).sqrt()

    def _list_taps(self, like: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the 16 (index, weight) pairs that interpolate the tilted detector bicubically from an untilted one.

        Bilinear interpolation would blur.
        """
        (row, column), (rows, columns, top, left) = self._locate_pixels(self._compute_homography()), self._upright
        first, down = _interpolate_cubic((row + self.centre_row + top).flatten(), rows)
        before, across = _interpolate_cubic((column + self.centre + left).flatten(), columns)
        lengths = self._compute_slants(row, column).flatten()
        for a, b in itertools.product(range(4), repeat=2):
            weight = (down[a] * across[b] * lengths).to(like.dtype)[:, None]
            yield (first + a) * columns + (before + b), weight.abs() if self._magnitudes else weight

    def _tabulate_taps(self, like: Tensor) -> tuple[Rows, Rows]:
        return tabulate_taps(self._list_taps(like), math.prod(self._upright[:2]))

    def _make_upright_fan(self) -> Radon:
        return self.fan._replace(detectors=self._upright[1], centre=self.centre + self._upright[3])

    def _tabulate_views(self) -> Tensor | None:
        return self._make_upright_fan()._tabulate_views() if type(self)._trace_rays is ConeBeam._trace_rays else None

    def _trace_rays(self) -> Tensor:
        """Tabulate each ray's start, slope and step length in the slice plane, and the coefficients of its height."""
        (_, columns, top, _), (_, height, width), side = self._upright, self.shape, self.fan.size
        start, slope, length, sideways = self._make_upright_fan()._trace_rays().unflatten(0, (-1, columns)).unbind(2)
        angles, turned = tree.double(self.angles)[:, None], sideways > 0
        lines, across = (torch.where(turned, *pair).to(start.dtype) for pair in [(width, height), (height, width)])
        start = start - (side - across) / 2 + slope * (side - lines) / 2
        # How much nearer to the source a step along the lines, or across them, leads.
        cos, sin = (wave * (self.pixel / self.source_distance) for wave in (angles.cos(), angles.sin()))
        onward, aside, pitch = torch.where(turned, sin, cos), torch.where(turned, cos, sin), self.row_pitch / self.pixel
        depth = 1 + onward * (lines - 1) / 2 - aside * (start - (across - 1) / 2)
        heights = [depth * pitch, -(onward + aside * slope) * pitch]
        middles = [torch.zeros_like(start) + value for value in (self.centre_row + top, self.centre_slice)]
        return torch.stack([start, slope, length, sideways, *heights, *middles], -1).flatten(0, 1)

    def _pad_volume(self, slices: Sequence[int], sides: int) -> "ConeBeam":
        """Return a projector with the same scan geometry for a volume padded with extra slices and wider sides."""
        shape = (self.shape[0] + sum(slices), *(side + 2 * sides for side in self.shape[1:]))
        fan = self.fan._resize(max(shape[1:]))
        return self._replace(shape=shape, fan=fan, centre_slice=self.centre_slice + slices[0], _table=None)

    def entry_magnitudes(self, power: int) -> LinearOperator:
        """Return an operator whose entries bound |Aᵢⱼ|^power, using the longest path of a ray through a voxel."""
        longest = math.sqrt(2) * self.pixel * self._compute_lengths(self.fan.offsets()).detach().max()
        own = self._replace(_magnitudes=True)
        return own if power == 1 else own * (longest * (1 + self._is_tilted)) ** (power - 1)

    def normal_spectrum(self, like: Tensor) -> Tensor:
        """Approximate the Fourier spectrum of AᴴA in each slice by that of the fan-beam projector."""
        return self.fan._compute_spectrum(self.shape[1:], like)

    def data_preconditioner(self, y: Tensor) -> LinearOperator:
        return self.fan.data_preconditioner(y)

    def split_measurements(self, y: Tensor) -> list[tuple[LinearOperator, Any]]:
        subsets = self.fan.split_measurements(y)
        return [(self._take_views(y, fan=fan), (*index, slice(None))) for fan, index in subsets]


def _interpolate_cubic(places: Tensor, length: int) -> tuple[Tensor, list[Tensor]]:
    """Return the first index and the four weights of cubic interpolation at each position (Keys 1981)."""
    first = (places.detach().floor() - 1).clamp(0, length - 4)
    t = places - first - 1
    s = 1 - t
    return first.long(), [-t * s * s / 2, 1 + t * t * (1.5 * t - 2.5), 1 + s * s * (1.5 * s - 2.5), -s * t * t / 2]


def _as_shape(value: Any, name: str, axes: Sequence[str]) -> tuple[int, ...]:
    if not hasattr(value, "__len__") or len(value) != len(axes):
        raise ValueError(f"{name} must be ({', '.join(axes)}), not {value!r:.60}")
    for length in value:
        require_count(length, f"each entry of {name}")
    return tuple(map(int, value))


def _as_numbers(value: Any, name: str, count: int = 1) -> Any:
    """Check one finite number or `count` of them, and give a tuple of floats, or one tensor if any is a tensor."""
    if isinstance(value, (tuple, list)) and (tensors := [own for own in value if isinstance(own, Tensor)]):
        if any(isinstance(own, nn.Parameter) or own.ndim for own in tensors):
            raise ValueError(f"{name} is a list that holds a Parameter or an array; pass one tensor with all entries")
        value = _stack_on_host(value).to(tree.widest(tensors[0])).to(tensors[0].device)
    read = read_numbers(value)
    values = read if isinstance(read, (tuple, list)) and len(read) == count > 1 else [read]
    if not all(isinstance(own, Real) and math.isfinite(own) for own in values):
        raise ValueError(f"{name} must be a finite number{f', or {count} of them' * (count > 1)}, not {read!r:.60}")
    return value if isinstance(value, Tensor) else tuple(map(float, values))


def _keep_numbers(operator: XRayTransform, name: str, value: Any) -> None:
    operator._keep(name, value) if isinstance(value, Tensor) else setattr(operator, name, value)


def _stack_on_host(values: Sequence[Any]) -> Tensor:
    """Stack numbers and scalar tensors in float64 on the CPU, and keep their gradients."""
    if not any(isinstance(own, Tensor) for own in values):
        return torch.tensor(values, dtype=torch.float64, device="cpu")
    return torch.stack([own.cpu().double() if isinstance(own, Tensor) else _stack_on_host([own])[0] for own in values])


def _as_centre(value: Any, name: str, length: int) -> Any:
    return (length - 1) / 2 if value is None else list_entries(_as_numbers(value, name))[0]
