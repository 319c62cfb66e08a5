"""A scanner's list of readouts, whatever file it came from, and where each one lies in k-space."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchpdhg.mri.files.scans import require_coils
from torchpdhg.operators.fourier import centred_fft, centred_ifft, crop_or_pad
from torchpdhg.storage.reading import FileError, Record, require_memory, require_stored, spool

# Headers and counters disagree by this many samples through rounding alone.
SLIP = 2
# A grid this many times larger than its data comes from a damaged header.
EMPTIEST = 200


class Space(NamedTuple):
    """A header's matrix and field of view, along the readout, the phase encoding and the partitions; 0 if unknown."""

    matrix: tuple[int, ...]
    field_of_view: tuple[float, ...]


@dataclass(frozen=True)
class Readouts:
    """The headers of a scanner's readouts, as arrays with one entry for each, and a reader of their samples."""

    path: Path
    samples: Callable[[int], np.ndarray]
    # What each is for; a line may serve the image and the calibration both.
    imaging: np.ndarray
    calibration: np.ndarray
    noise: np.ndarray
    backwards: np.ndarray
    coils: np.ndarray
    # (readouts, 2): the line and partition counters, and the counts at the centre of k-space (0 if unknown).
    steps: np.ndarray
    centre_steps: np.ndarray
    count: np.ndarray
    centre_sample: np.ndarray
    # (readouts, 2): samples to drop at the start and at the end.
    discard: np.ndarray
    # Those that tell one image from another, slowest first. Averages and segments are merged, so they are not here.
    counters: dict[str, np.ndarray]
    # Counters whose meaning is the sequence's own, and the average and segment.
    custom: np.ndarray
    merged: np.ndarray
    # In DICOM's coordinates: (readouts, 3) centres of the field of view, and (readouts, 3, 3) directions of its axes.
    position: np.ndarray
    directions: np.ndarray
    # Whether the header says that calibration lines come from the image's own sequence.
    embedded: bool = False
    # Whether an inverse Fourier transform gives images that run against the stated directions. Siemens states them
    # for a forward transform, and its converter to ISMRMRD changes neither them nor the samples.
    mirrored: bool = False
    # The size of the file that holds the samples, which a link may lead to. None stands for that of `path`.
    stored: int | None = None


@dataclass(frozen=True)
class Acquisitions(Record):
    """The contents of a scanner's raw MRI file, before its readouts are sorted into images."""

    readouts: Readouts
    encoded: Space
    wanted: Space
    # The space of the calibration lines, if they have one of their own.
    reference: Space | None = None
    # The header's word for it, and each readout's (samples, coordinates) points if the file holds them.
    trajectory: str = "cartesian"
    points: Callable[[int], np.ndarray] | None = None


class Layout:
    """The Cartesian grid that holds some of a scanner's readouts, with the centre of k-space in its middle."""

    def __init__(self, readouts: Readouts, chosen: np.ndarray, encoded: Space) -> None:
        self.readouts, path = readouts, readouts.path
        if len(np.unique(readouts.coils[chosen])) > 1:
            raise FileError(path, "its lines differ in their number of coils")
        self.coils = int(readouts.coils[chosen][0])
        require_coils(path, self.coils)
        count = readouts.count
        discard = np.where(readouts.backwards[:, None], readouts.discard[:, ::-1], readouts.discard)
        # Each readout's first and last kept sample, once it runs forwards.
        self.kept = np.stack([discard[:, 0], count - discard[:, 1]], 1)
        if self.coils == 0 or (np.diff(self.kept[chosen]) <= 0).any():
            raise FileError(path, "damaged: some of its lines have no samples")
        centres = [self._find_centre_samples(chosen), *readouts.centre_steps.T]
        spans = [(self.kept[:, 0], self.kept[:, 1] - 1), *((step, step) for step in readouts.steps.T)]
        placed = [
            _place_on_axis(span, centre, chosen, length)
            for span, centre, length in zip(spans, centres, encoded.matrix, strict=True)
        ]
        self.starts, self.size = np.stack([start for start, _ in placed], 1), [length for _, length in placed]
        self.field_of_view = list(encoded.field_of_view)
        if encoded.matrix[0] and np.diff(self.kept[chosen]).min() == self.size[0] == 2 * encoded.matrix[0]:
            # The header leaves out the readout's oversampling.
            self.field_of_view[0] *= 2
        require_memory(path, self.size, 8, "one image")
        require_stored(path, (self.coils, *self.size), 8, readouts.stored)
        if math.prod(self.size) > EMPTIEST * count[chosen].sum():
            fault = f"its header and counters ask for a grid of {self.size}, far beyond its data"
            raise FileError(path, f"damaged: {fault}")

    def _find_centre_samples(self, chosen: np.ndarray) -> np.ndarray:
        """Find the index of the echo's sample in each readout, once it runs forwards.

        For a reversed readout ISMRMRD counts as the samples are stored, but Siemens and its converter count after
        the reversal. The echo's place settles it.
        """
        readouts = self.readouts
        stated = np.where(readouts.centre_sample > 0, readouts.centre_sample, readouts.count // 2)
        mirrored, backwards = readouts.count - 1 - stated, np.flatnonzero(chosen & readouts.backwards)
        if not len(backwards):
            return stated
        off_centre = np.abs(readouts.steps[backwards] - np.median(readouts.steps[chosen], axis=0)).sum(1)
        central = backwards[off_centre.argsort()[:256]]
        powers = {i: (np.abs(readouts.samples(i)[:, ::-1]).astype(float) ** 2).sum(0) for i in central}
        strongest = max(powers, key=lambda index: powers[index].max())
        peak, choices = int(powers[strongest].argmax()), (int(mirrored[strongest]), int(stated[strongest]))
        if abs(choices[0] - choices[1]) <= 2 * SLIP:
            forwards = stated[chosen & ~readouts.backwards]
            peak = int(forwards[0]) if len(forwards) else int(readouts.count[strongest]) // 2
        as_stored = abs(choices[0] - peak) <= abs(choices[1] - peak)
        return np.where(readouts.backwards & as_stored, mirrored, stated)

    def fill(self, chosen: np.ndarray) -> np.ndarray:
        """Fill a (coils, readout, phase, partition) grid of k-space with the chosen readouts, averaging repeats."""
        kspace, counts = spool((self.coils, *self.size[::-1]), np.complex64), np.zeros(self.size[::-1], np.float32)
        for index in np.flatnonzero(chosen).tolist():
            line, (first, last), (start, *place) = self.readouts.samples(index), self.kept[index], self.starts[index]
            where = (*place[::-1], slice(start, start + last - first))
            kspace[(slice(None), *where)] += (line[:, ::-1] if self.readouts.backwards[index] else line)[:, first:last]
            counts[where] += 1
        kspace /= np.maximum(counts, 1)
        return kspace.transpose(0, 3, 2, 1)

    def fill_like(self, chosen: np.ndarray, other: "Layout") -> np.ndarray:
        """Fill k-space with the chosen readouts, and resample it to another layout's matrix and field of view."""
        kspace = self.fill(chosen)
        sizes = zip(self.field_of_view, other.field_of_view, self.size, strict=True)
        ratios = [wanted / own if own and wanted and length > 1 else 1.0 for own, wanted, length in sizes]
        if self.size == other.size and np.allclose(ratios, 1, atol=1e-3):
            return kspace
        block = torch.from_numpy(np.array(kspace))
        for axis, ratio in enumerate(ratios, 1):
            if abs(ratio - 1) > 1e-3:
                present = block.any(tuple(a for a in range(4) if a != axis)).nonzero()
                part = block.narrow(axis, int(present.min()), int(present.max() - present.min()) + 1).movedim(axis, -1)
                images = crop_or_pad(centred_ifft(part, (-1,)), (round(min(ratio, 8) * part.shape[-1]),))
                block = (centred_fft(images, (-1,)) * part.any(-1, keepdim=True)).movedim(-1, axis)
        return crop_or_pad(block, other.size, centred=True).numpy()


def _place_on_axis(
    span: tuple[np.ndarray, np.ndarray], centre: np.ndarray, chosen: np.ndarray, length: int
) -> tuple[np.ndarray, int]:
    """Find where each readout starts along one axis of the grid, and that axis's length.

    The length grows where the header's is too short.
    """
    first, last = span
    length = length or int(last[chosen].max()) + 1
    centre = np.where(centre > 0, centre, max(length, int(last[chosen].max()) + 1) // 2)
    before, after = int((centre - first)[chosen].max()), int((last - centre)[chosen].max())
    if before > length // 2 or after > (length - 1) // 2:
        if last[chosen].max() < length and np.abs(centre[chosen] - length // 2).max() <= SLIP:
            return first, length
        length = 2 * max(before, after + 1)
    return first - centre + length // 2, length
