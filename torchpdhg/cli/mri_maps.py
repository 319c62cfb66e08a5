"""Where the command gets each slice's coil maps: a file of them, a reference scan, the slice, or the time average."""

import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpdhg.io.files import FileError, release, spool
from torchpdhg.io.kspace import open_scan
from torchpdhg.io.scan import Choices, Scan
from torchpdhg.mri.echo import LEAST_CALIBRATION, calibration_region, echo_offset, recentred, sides, windowed
from torchpdhg.mri.espirit import estimate_maps
from torchpdhg.mri.misfit import unexplained_share
from torchpdhg.operators.fourier import centred_ifft, cropped

CALIBRATION = 24
# With fewer calibration lines than this, a time average that has more is the better source.
AMPLE = 12
# A second set of maps is used if it cuts the unexplained part of the calibration to this share.
SECOND_SET_GAIN = 0.7


class MapSource:
    """`given` and `reference` read a slice of the files that `--maps` and `--calibration` name."""

    def __init__(
        self, scan: Scan, given: Callable[[int], Tensor] | None, reference: Callable[[int], Tensor] | None
    ) -> None:
        self.scan, self.given, self.reference = scan, given, reference
        self.sums: np.ndarray | None = None

    def calibration(self, index: int, kspace: Tensor) -> tuple[Tensor, str | None]:
        """k-space with a fully sampled part, and its origin in words if that is not the slice itself."""
        if self.reference is not None:
            return self.reference(index).to(kspace.device), None
        if self.scan.load_calibration is not None:
            return self.scan.read(index, True).to(kspace.device), "maps from its calibration lines"
        if _lines(kspace) < AMPLE and self.scan.slices > _depth(self.scan):
            average = self._time_average(index).to(kspace.device)
            if _lines(average) > _lines(kspace):
                return average, "maps from the time average"
        return kspace, None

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


def _in_space(scan: Scan) -> list[int]:
    return [position for position, axis in enumerate(scan.geometry.leading) if axis.name in ("x", "y", "z", "slab")]


def _depth(scan: Scan) -> int:
    return math.prod(scan.geometry.shape[position] for position in _in_space(scan))


def _slice_of(scan: Scan, index: int) -> int:
    place, number = np.unravel_index(index, scan.geometry.shape[:-2]), 0
    for position in _in_space(scan):
        number = number * scan.geometry.shape[position] + int(place[position])
    return number


def _lines(kspace: Tensor) -> int:
    return min(sides(calibration_region(kspace.any(0), echo_offset(kspace), CALIBRATION)))


def estimated_maps(calibration: Tensor, sets: int | None) -> Tensor:
    """(sets, coils, H, W). With `sets=None`, two if they explain the calibration much better."""
    if len(calibration) == 1:
        return torch.ones_like(calibration)[None]
    if calibration.any() and _lines(calibration) < LEAST_CALIBRATION:
        raise ValueError(
            f"no calibration region: coil maps need {LEAST_CALIBRATION} neighbouring lines round the echo, and it has "
            f"{_lines(calibration)}; pass a reference scan with --calibration, or maps with --maps"
        )
    calibration = recentred(calibration, echo_offset(calibration))
    maps = estimate_maps(calibration, sets=sets or 2).reshape(-1, *calibration.shape)
    if sets is None:
        blurred = centred_ifft(windowed(calibration, calibration_region(calibration.any(0), (0, 0), CALIBRATION)))
        if unexplained_share(maps, blurred) >= SECOND_SET_GAIN * unexplained_share(maps[:1], blurred):
            return maps[:1]
    return maps


@contextmanager
def map_source(scan: Scan, options: Namespace) -> Iterator[MapSource]:
    with ExitStack() as files:
        given = reference = None
        if options.maps is not None:
            axis = scan.geometry.axes[-3].name if scan.volume else "z"
            given = _given_maps(scan, _companion(files, options.maps, scan, Choices(image_axis=axis)))
        if options.calibration is not None:
            reference = _reference(scan, _companion(files, options.calibration, scan, Choices()))
        yield MapSource(scan, given, reference)


def _companion(files: ExitStack, path: Path, scan: Scan, choices: Choices) -> Scan:
    """A file with the scan's coils. In a bare array, the coils' axis is the one of that length."""
    coils, faults = len(scan.read(0)), []
    for axis in (None, -3 - scan.volume, 0, -1, 1, 2):
        try:
            other = files.enter_context(open_scan(path, choices._replace(coil_axis=axis, volume=scan.volume)))
            if len(first := other.read(0)) == coils and (
                choices.image_axis is None or first.shape == scan.read(0).shape
            ):
                return other
            faults.append(
                FileError(
                    path, f"has (coils, H, W) of {tuple(first.shape)}, but the scan has {tuple(scan.read(0).shape)}"
                )
            )
        except FileError as fault:
            faults.append(fault)
    raise faults[0]


def _given_maps(scan: Scan, maps: Scan) -> Callable[[int], Tensor]:
    depth = _depth(scan)
    named = [axis.length for axis in maps.geometry.leading if axis.name == "maps"]
    sets = named[0] if named else maps.slices if depth == 1 and maps.slices <= 4 else 1
    if maps.slices not in (sets, sets * depth):
        raise FileError(maps.path, f"has maps for {maps.slices // sets} slices, but the scan has {depth}")
    numbers = np.arange(maps.slices).reshape(maps.geometry.shape[:-2])
    if named:
        numbers = np.moveaxis(numbers, [axis.name for axis in maps.geometry.leading].index("maps"), 0)
    table = np.broadcast_to(numbers.reshape(sets, -1), (sets, depth))
    return lambda index: torch.stack([maps.read(int(number)) for number in table[:, _slice_of(scan, index)]])


def _reference(scan: Scan, reference: Scan) -> Callable[[int], Tensor]:
    """It may have a smaller matrix than the scan, over the same field of view."""
    depth, shape = _depth(scan), scan.read(0).shape[1:]
    if _depth(reference) != depth:
        raise FileError(reference.path, f"has {_depth(reference)} slice(s), but the scan has {depth}")
    firsts = {_slice_of(reference, index): index for index in reversed(range(reference.slices))}
    return lambda index: cropped(reference.read(firsts[_slice_of(scan, index)], True), shape, centred=True)
