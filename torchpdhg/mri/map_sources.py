"""Where the pipeline gets each slice's coil maps: a file of them, a reference scan, the slice, or the time average."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.mri.cartesian_checks import centre_and_check
from torchpdhg.mri.echo import LEAST_CALIBRATION, calibration_region, find_echo_offset, recentre, sides
from torchpdhg.mri.files.non_cartesian import NonCartesianScan, Sampling
from torchpdhg.mri.files.reading import scan_in
from torchpdhg.mri.files.scans import Choices, Scan
from torchpdhg.mri.maps import CALIBRATION, choose_maps, estimate_maps
from torchpdhg.mri.non_cartesian import as_samples
from torchpdhg.mri.options import MRIOptions
from torchpdhg.operators.fourier import centred_fft, centred_ifft, crop_or_pad
from torchpdhg.storage.reading import FileError, release, spool

AnyScan = Scan | NonCartesianScan

ROUNDING = 2e-7
# With fewer calibration lines than this, a time average that has more is the better source.
AMPLE = 12


class MapSource:
    """For the number of an image, `given` has its (sets, coils, …) maps, and `reference` a reference scan's k-space."""

    def __init__(self, scan: Any) -> None:
        self.scan, self.coils, self.files = scan, len(_first(scan)), ExitStack()
        self.given: Callable[[int], Tensor] | None = None
        self.reference: Callable[[int], Tensor] | None = None
        self.sums: np.ndarray | None = None

    def calibration(self, index: int, kspace: Tensor) -> tuple[Tensor | None, str | None]:
        """Any better k-space for a Cartesian slice's maps than its own, and its origin in words if that is the scan."""
        if self.reference is not None:
            return self.reference(index).to(kspace.device), None
        if self.scan.load_calibration is not None:
            return self.scan.read(index, True).to(kspace.device), "maps from its calibration lines"
        if _lines(kspace) < AMPLE and self.scan.slices > _depth(self.scan):
            average = self._time_average(index).to(kspace.device)
            if _lines(average) > _lines(kspace):
                return average, "maps from the time average"
        return None, None

    def _time_average(self, index: int) -> Tensor:
        """Of the frames of the same slice, and of the same echo if that is enough."""
        if self.sums is None:
            self.sums = self._summed()
        sums = torch.from_numpy(np.array(self.sums[self._place(index)[0]]))
        release(self.sums)
        own, every = (part[:-1] / part[-1].real.clamp_min(1) for part in (sums[self._place(index)[1]], sums.sum(0)))
        return own if _lines(own) >= min(AMPLE, _lines(every)) else every

    def _place(self, index: int) -> tuple[int, int]:
        geometry = self.scan.geometry
        place = dict(
            zip((axis.name for axis in geometry.leading), np.unravel_index(index, geometry.shape[:-2]), strict=True)
        )
        return _slice_of(self.scan, index), int(place.get("echo", 0))

    def _summed(self) -> np.ndarray:
        """(slices, echoes, coils + 1, H, W); the last plane counts the samples."""
        coils, *shape = self.scan.read(0).shape
        echoes = next((axis.length for axis in self.scan.geometry.leading if axis.name == "echo"), 1)
        sums = spool((_depth(self.scan), echoes, coils + 1, *shape), np.complex64)
        for index in range(self.scan.slices):
            kspace = self.scan.read(index)
            sums[self._place(index)] += torch.cat([kspace, kspace.any(0, keepdim=True)]).numpy()
            release(sums)
        return sums


def rank_of(scan: AnyScan) -> int:
    """The axes of each image that is solved for."""
    return 2 if isinstance(scan, Scan) else len(scan.grid)


def _first(scan: AnyScan) -> Tensor:
    return scan.read(0) if isinstance(scan, Scan) else scan.read(0)[0]


def _in_space(scan: AnyScan) -> list[int]:
    names = ("x", "y", "z", "slab", *["page"] * isinstance(scan, NonCartesianScan))
    return [position for position, axis in enumerate(scan.geometry.axes[: -rank_of(scan)]) if axis.name in names]


def _depth(scan: AnyScan) -> int:
    return math.prod(scan.geometry.shape[position] for position in _in_space(scan))


def _slice_of(scan: AnyScan, index: int) -> int:
    place, number = np.unravel_index(index, scan.geometry.shape[: -rank_of(scan)]), 0
    for position in _in_space(scan):
        number = number * scan.geometry.shape[position] + int(place[position])
    return number


def _lines(kspace: Tensor) -> int:
    return min(sides(calibration_region(kspace.any(0), find_echo_offset(kspace), CALIBRATION)))


def estimate_map_sets(calibration: Tensor, sets: int | None) -> Tensor:
    """(sets, coils, H, W). With `sets=None`, the data choose."""
    if len(calibration) == 1:
        return torch.ones_like(calibration)[None]
    if calibration.any() and _lines(calibration) < LEAST_CALIBRATION:
        raise ValueError(
            f"no calibration region: coil maps need {LEAST_CALIBRATION} neighbouring lines round the echo, and it has "
            f"{_lines(calibration)}; pass a reference scan with calibration=, or maps with maps="
        )
    calibration = recentre(calibration, find_echo_offset(calibration))
    if sets is None:
        return choose_maps(calibration)
    return estimate_maps(calibration, sets=sets, ndim=2).reshape(-1, *calibration.shape)


def map_source(scan: AnyScan, options: MRIOptions) -> MapSource:
    source = MapSource(scan)
    with ExitStack() as files:
        if options.maps is not None:
            source.given = _given_maps(scan, _companion(files, options.maps, source, options, is_maps=True))
        if options.calibration is not None:
            reference = _companion(files, options.calibration, source, options, is_maps=False)
            if isinstance(scan, Scan):
                source.reference = _reference_lines(scan, reference)
            else:
                source.given = _reference_maps(scan, reference)
        source.files = files.pop_all()
    return source


def _companion(files: ExitStack, given: Any, source: MapSource, options: MRIOptions, is_maps: bool) -> Any:
    """Maps or a reference scan with the scan's coils. In a bare array, the coils' axis is the one of that length."""
    scan, faults = source.scan, []
    cartesian = isinstance(scan, Scan)
    volume = scan.volume if cartesian else rank_of(scan) == 3
    across = scan.geometry.axes[-3].name if volume else "z"
    shapes = [tuple(_first(scan).shape[1:])] if cartesian else [scan.grid[-2:], scan.geometry.shape[-2:]]
    attempts = [
        (Choices(coil_axis=axis, volume=volume, image_axis=across if is_maps else None), Sampling())
        for axis in (None, -3 - volume, 0, -1, 1, 2)
    ]
    if not (cartesian or is_maps):
        attempts += [
            (Choices(), Sampling(points, scan.grid, options.trajectory_edge)) for points in (None, options.trajectory)
        ]
    for choices, sampling in attempts:
        try:
            other = given if isinstance(given, AnyScan) else scan_in(given, choices, sampling)
            if other is not given:
                files.callback(other.close)
            if isinstance(other, NonCartesianScan) and (cartesian or is_maps):
                raise FileError(other.path, "is non-Cartesian, and only Cartesian data serve here")
            coils, *shape = _first(other).shape
            if coils != source.coils or (is_maps and tuple(shape) not in shapes):
                wanted = (source.coils, *shapes[-1])
                raise FileError(other.path, f"has (coils, H, W) of {(coils, *shape)}, but the scan has {wanted}")
            # An array of spokes has the shape of Cartesian k-space.
            return centre_and_check(other) if isinstance(other, Scan) and not (cartesian or is_maps) else other
        except FileError as fault:
            faults.append(fault)
    raise faults[0]


def _given_maps(scan: AnyScan, maps: Scan) -> Callable[[int], Tensor]:
    solid = rank_of(scan) == 3
    depth = maps.geometry.shape[-3] if solid else _depth(scan)
    named = [axis.length for axis in maps.geometry.leading if axis.name == "maps"]
    sets = named[0] if named else maps.slices if depth == 1 and maps.slices <= 4 else 1
    if maps.slices not in (sets, sets * depth):
        raise FileError(maps.path, f"has maps for {maps.slices // sets} slices, but the scan has {depth}")
    numbers = np.arange(maps.slices).reshape(maps.geometry.shape[:-2])
    if named:
        numbers = np.moveaxis(numbers, [axis.name for axis in maps.geometry.leading].index("maps"), 0)
    table = np.broadcast_to(numbers.reshape(sets, -1), (sets, depth))

    def of_slice(place: int) -> Tensor:
        return torch.stack([maps.read(int(number)) for number in table[:, place]])

    def given(index: int) -> Tensor:
        own = torch.stack([of_slice(place) for place in range(depth)], 2) if solid else of_slice(_slice_of(scan, index))
        return own if isinstance(scan, Scan) else _on_grid(own, scan, maps)

    return given


def _on_grid(maps: Tensor, scan: NonCartesianScan, origin: AnyScan) -> Tensor:
    """Maps of the picture go on by their edges into the margins of a wider grid."""
    shape, sizes = tuple(maps.shape[2:]), scan.geometry.shape[-len(scan.grid) :]
    if shape not in (scan.grid, sizes):
        raise FileError(origin.path, f"gives maps of {shape}, but the scan's image is {sizes}")
    widths = [n for old, new in zip(shape[::-1], scan.grid[::-1]) for n in ((new - old) // 2, (new - old + 1) // 2)]
    return functional.pad(maps, widths, "replicate")


def _firsts(scan: AnyScan, reference: AnyScan) -> Sequence[int]:
    """For each slice of the scan, the first image of the same slice in the reference."""
    if _depth(reference) != _depth(scan):
        raise FileError(reference.path, f"has {_depth(reference)} slice(s), but the scan has {_depth(scan)}")
    places = [
        _slice_of(reference, index) for index in range(math.prod(reference.geometry.shape[: -rank_of(reference)]))
    ]
    return [places.index(place) for place in range(_depth(scan))]


def _reference_lines(scan: Scan, reference: Scan) -> Callable[[int], Tensor]:
    """It may have a smaller matrix than the scan, over the same field of view."""
    firsts, shape = _firsts(scan, reference), scan.read(0).shape[1:]
    return lambda index: crop_or_pad(reference.read(firsts[_slice_of(scan, index)], True), shape, centred=True)


def _reference_maps(scan: NonCartesianScan, reference: AnyScan) -> Callable[[int], Tensor]:
    """By ESPIRiT from a Cartesian reference with the picture's field of view; else as from the scan itself."""
    rank, solid = rank_of(scan), rank_of(scan) > rank_of(reference)
    firsts, sizes = [0] if solid else _firsts(scan, reference), scan.geometry.shape[-rank:]

    @lru_cache(maxsize=1)
    def maps_of(first: int) -> Tensor:
        if isinstance(reference, NonCartesianScan):
            kspace, points = reference.read(first)
            return as_samples(kspace / kspace.abs().max(), points, reference.grid).estimated_maps()
        if solid:
            names = [axis.name for axis in reference.geometry.axes[-3:]]
            coils = torch.stack([_coil_images(reference, n) for n in range(reference.geometry.shape[-3])], 1)
            coils = coils.permute(0, *(names.index(axis.name) + 1 for axis in scan.geometry.axes[-3:]))
        else:
            coils = _coil_images(reference, first)
        kspace = centred_fft(coils, tuple(range(-rank, 0)))
        # The transforms have filled the lines that were not measured with rounding errors.
        kspace = crop_or_pad(kspace * (kspace.abs().amax(0) > ROUNDING * kspace.abs().max()), sizes, centred=True)
        return estimate_maps(kspace, ndim=rank)[None]

    return lambda index: _on_grid(maps_of(firsts[0 if solid else _slice_of(scan, index)]), scan, reference)


def _coil_images(scan: Scan, index: int) -> Tensor:
    return scan.finished(centred_ifft(scan.read(index, True)))
