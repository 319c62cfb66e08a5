"""Where the pipeline gets each slice's coil maps: a file of them, a reference scan, the slice, or the time average."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.mri.checks import centre_and_check
from torchpdhg.mri.echo import LEAST_CALIBRATION, find_calibration_region, find_echo_offset, get_sides, recentre
from torchpdhg.mri.inputs import as_samples
from torchpdhg.mri.maps import CALIBRATION, choose_maps, estimate_maps, estimate_smooth_maps
from torchpdhg.mri.options import MRIOptions
from torchpdhg.mri.reading import open_scan
from torchpdhg.mri.scans import AnyScan, Choices, NonCartesianScan, Scan
from torchpdhg.operators.fourier import centred_fft, centred_ifft, crop_or_pad
from torchpdhg.storage.reading import FileError, release, spool

ReadImage = Callable[[int], Tensor]

# The relative error of a transform in float32.
ROUNDING = 2e-7
# With fewer calibration lines than this, a time average that has more is the better source.
AMPLE = 12


class MapSource:
    """A provider of the coil sensitivity maps, or the calibration k-space, for each image of a scan."""

    def __init__(self, scan: Any) -> None:
        # Close `files` to release what was opened.
        self.scan, self.files = scan, ExitStack()
        # From the number of an image to the (sets, coils, …) maps, or the reference k-space, that the user gave.
        self.read_maps: ReadImage | None = None
        self.read_reference: ReadImage | None = None

    def open_files(self, options: MRIOptions) -> None:
        """Open any coil maps or reference scan that the options name. Nothing stays open if that fails."""
        with self.files:
            if options.maps is not None:
                self.read_maps = self._open_maps(options.maps)
            elif options.calibration is not None and isinstance(self.scan, Scan):
                self.read_reference = self._open_reference_lines(options.calibration)
            elif options.calibration is not None:
                self.read_maps = self._open_reference_maps(options)
            self.files = self.files.pop_all()

    def find_calibration(self, index: int, kspace: Tensor) -> tuple[Tensor | None, str | None]:
        """Find separate calibration k-space for a slice's coil maps, with a note for the user; (None, None) if none.

        The source is a reference scan, the file's calibration lines, or the average over time.
        """
        if self.read_reference is not None:
            return self.read_reference(index).to(kspace.device), None
        if self.scan.load_calibration is not None:
            return self.scan.read(index, True).to(kspace.device), "maps from its calibration lines"
        if _count_lines(kspace) < AMPLE and self.scan.slices > self.scan.depth:
            average = self._average_over_time(index).to(kspace.device)
            if _count_lines(average) > _count_lines(kspace):
                return average, "maps from the time average"
        return None, None

    def _average_over_time(self, index: int) -> Tensor:
        """Average a slice's k-space over time, to give calibration data from which to estimate its coil maps."""
        place, echo = self._locate(index)
        sums = torch.from_numpy(np.array(self._sums[place]))
        release(self._sums)
        own, every = (part[:-1] / part[-1].real.clamp_min(1) for part in (sums[echo], sums.sum(0)))
        # The other echoes are averaged in only if this one has too few calibration lines.
        return own if _count_lines(own) >= min(AMPLE, _count_lines(every)) else every

    def _locate(self, index: int) -> tuple[int, int]:
        """Give the slice and the echo that an image of the scan belongs to."""
        names = [axis.name for axis in self.scan.geometry.leading]
        place = dict(zip(names, np.unravel_index(index, self.scan.page_shape), strict=True))
        return self.scan.slice_numbers[index], int(place.get("echo", 0))

    @cached_property
    def _sums(self) -> np.ndarray:
        """The (slices, echoes, coils + 1, H, W) sums of k-space over time; the last channel counts the summands."""
        coils, *shape = self.scan.sample_shape
        echoes = next((axis.length for axis in self.scan.geometry.leading if axis.name == "echo"), 1)
        sums = spool((self.scan.depth, echoes, coils + 1, *shape), np.complex64)
        for index in range(self.scan.slices):
            kspace = self.scan.read(index)
            sums[self._locate(index)] += torch.cat([kspace, kspace.any(0, keepdim=True)]).numpy()
            release(sums)
        return sums

    def _open_maps(self, given: Any) -> ReadImage:
        scan = self.scan
        shapes = [scan.sample_shape[1:]] if isinstance(scan, Scan) else [scan.grid[-2:], scan.image_shape[-2:]]
        maps = self._open_companion(given, shapes=shapes)
        depth = maps.geometry.shape[-3] if scan.ndim == 3 else scan.depth
        names = [axis.name for axis in maps.geometry.leading]
        numbers = np.arange(maps.slices).reshape(maps.page_shape)
        if "maps" in names:
            sets = len(numbers := np.moveaxis(numbers, names.index("maps"), 0))
        else:
            sets = maps.slices if depth == 1 and maps.slices <= 4 else 1
        if maps.slices not in (sets, sets * depth):
            raise FileError(maps.path, f"has maps for {maps.slices // sets} slices, but the scan has {depth}")
        table = np.broadcast_to(numbers.reshape(sets, -1), (sets, depth))

        def read_slice(place: int) -> Tensor:
            return torch.stack([maps.read(number) for number in table[:, place].tolist()])

        if scan.ndim == 3:
            return lambda _: _require_grid(torch.stack(list(map(read_slice, range(depth))), 2), scan, maps)
        return lambda index: read_slice(scan.slice_numbers[index])

    def _open_reference_lines(self, given: Any) -> ReadImage:
        """Open the reference scan of a Cartesian scan, and pad its k-space, which may have a smaller matrix, to fit."""
        reference, shape = self._open_companion(given), self.scan.sample_shape[1:]
        matches = _match_slices(self.scan, reference)
        return lambda index: crop_or_pad(reference.read(matches[index], True), shape, centred=True)

    def _open_reference_maps(self, options: MRIOptions) -> ReadImage:
        """Open the reference scan of a non-Cartesian scan, from which each slice's coil maps are then estimated.

        A Cartesian reference has the picture's field of view. A non-Cartesian one may share the scan's trajectory.
        """
        scan, edge = self.scan, options.trajectory_edge
        ways = [Choices(trajectory=own, matrix=scan.grid, trajectory_edge=edge) for own in (None, options.trajectory)]
        reference = self._open_companion(options.calibration, sampled=ways)
        matches = [0] * scan.images if scan.ndim > reference.ndim else _match_slices(scan, reference)

        @lru_cache(maxsize=1)
        def estimate(number: int) -> Tensor:
            if isinstance(reference, Scan):
                return estimate_maps(_resample_reference(reference, number, scan), ndim=scan.ndim)[None]
            kspace, points = reference.read(number)
            return estimate_smooth_maps(as_samples(kspace / kspace.abs().max(), points, reference.grid))

        return lambda index: _require_grid(estimate(matches[index]), scan, reference)

    def _open_companion(self, given: Any, shapes: Sequence[Any] = (), sampled: Sequence[Choices] = ()) -> Any:
        """Open a file of coil maps or a reference scan, and check that it has as many coils as the main scan.

        Several axis orders are tried, and if none fits, the first one's error is raised.

        Maps are images, whose planes have one of the `shapes`. `sampled` are ways to read a non-Cartesian reference.
        """
        scan, faults = self.scan, []
        across = scan.geometry.axes[-3].name if scan.volume else "z"
        layout = Choices(volume=scan.volume, image_axis=across if shapes else None)
        layouts = [replace(layout, coil_axis=axis) for axis in (None, -4 if scan.volume else -3, 0, -1, 1, 2)]
        for choices in [layout] if isinstance(given, AnyScan) else [*layouts, *sampled]:
            try:
                other: Any = given
                if not isinstance(given, AnyScan):
                    other = self.files.enter_context(open_scan(given, choices))
                if not (sampled or isinstance(other, Scan)):
                    raise FileError(other.path, "is non-Cartesian, and only Cartesian data serve here")
                coils, shape = scan.sample_shape[0], other.sample_shape
                if shape[0] != coils or (shapes and shape[1:] not in shapes):
                    wanted = (coils, *shapes[-1]) if shapes else f"{coils} coil(s)"
                    raise FileError(other.path, f"has (coils, H, W) of {shape}, but the scan has {wanted}")
                # An array of spokes has the shape of Cartesian k-space.
                return centre_and_check(other) if sampled and isinstance(other, Scan) else other
            except FileError as fault:
                faults.append(fault)
        raise faults[0]


def _count_lines(kspace: Tensor) -> int:
    """Count the lines in the fully sampled calibration region of (coils, H, W) k-space, along its shorter side."""
    return min(get_sides(find_calibration_region(kspace.any(0), find_echo_offset(kspace), CALIBRATION)))


def estimate_map_sets(calibration: Tensor, sets: int | None) -> Tensor:
    """Estimate (sets, coils, H, W) ESPIRiT coil maps from a slice of k-space.

    With `sets=None`, the data decide the number of sets.
    """
    if len(calibration) == 1:
        return torch.ones_like(calibration)[None]
    if calibration.any() and (lines := _count_lines(calibration)) < LEAST_CALIBRATION:
        raise ValueError(
            f"no calibration region: coil maps need {LEAST_CALIBRATION} neighbouring lines round the echo, and it has "
            f"{lines}; pass a reference scan with calibration=, or maps with maps="
        )
    calibration = recentre(calibration, find_echo_offset(calibration))
    if sets is None:
        return choose_maps(calibration)
    return estimate_maps(calibration, sets=sets, ndim=2).reshape(-1, *calibration.shape)


def _resample_reference(reference: Scan, number: int, scan: NonCartesianScan) -> Tensor:
    """Resample a Cartesian reference scan to calibration k-space on the image grid of a non-Cartesian scan.

    It takes the slice `number`, or for a volume all the slices.
    """

    def read_coil_images(index: int) -> Tensor:
        return reference.finished(centred_ifft(reference.read(index, True)))

    if scan.volume:
        names = [axis.name for axis in reference.geometry.axes[-3:]]
        coils = torch.stack([read_coil_images(index) for index in range(reference.geometry.shape[-3])], 1)
        coils = coils.permute(0, *(names.index(axis.name) + 1 for axis in scan.geometry.axes[-3:]))
    else:
        coils = read_coil_images(number)
    kspace = centred_fft(coils, tuple(range(-scan.ndim, 0)))
    # The transforms have filled the lines that were not measured with rounding errors.
    measured = kspace.abs().amax(0) > ROUNDING * kspace.abs().max()
    return crop_or_pad(kspace * measured, scan.image_shape, centred=True)


def _require_grid(maps: Tensor, scan: AnyScan, origin: AnyScan) -> Tensor:
    if (shape := tuple(maps.shape[2:])) not in (scan.grid, scan.image_shape):
        raise FileError(origin.path, f"gives maps of {shape}, but the scan's image is {scan.image_shape}")
    return maps


def _match_slices(scan: AnyScan, reference: AnyScan) -> list[int]:
    """List, for each image of a scan, the first image of its reference scan that shows the same slice."""
    if reference.depth != scan.depth:
        raise FileError(reference.path, f"has {reference.depth} slice(s), but the scan has {scan.depth}")
    return np.unique(reference.slice_numbers, return_index=True)[1][scan.slice_numbers].tolist()
