"""Cartesian ISMRMRD scans, 2-D and 3-D."""

from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import torch

from torchpdhg._checks import import_extra
from torchpdhg.io.files import FileError, require_size
from torchpdhg.io.scan import Scan
from torchpdhg.operators.fourier import centred_ifft

# Acquisitions with these flags are not lines of the image.
NOT_IMAGING = (
    "NOISE_MEASUREMENT",
    "NAVIGATION_DATA",
    "PHASECORR_DATA",
    "HPFEEDBACK_DATA",
    "DUMMYSCAN_DATA",
    "RTFEEDBACK_DATA",
    "SURFACECOILCORRECTIONSCAN_DATA",
    "PHASE_STABILIZATION_REFERENCE",
    "PHASE_STABILIZATION",
)
# Each combination of these counters is an image of its own; averages and segments are merged.
FRAME_COUNTERS = ("repetition", "set", "phase", "contrast", "slice")


class Encoding:
    """The first encoding of an XML header. Real headers often break the schema, so it is not enforced."""

    def __init__(self, path: Path, xml: bytes | str) -> None:
        self.root = ElementTree.fromstring(xml)
        trajectory = self.text("trajectory") or "cartesian"
        if trajectory.lower() != "cartesian":
            raise FileError(path, f"holds non-Cartesian ({trajectory}) data; only Cartesian scans can be reconstructed")

    def text(self, *names: str) -> str:
        return (self.root.findtext("/".join(f"{{*}}{name}" for name in ("encoding", *names))) or "").strip()

    def matrix(self, space: str) -> list[int]:
        return [max(int(self.text(space, "matrixSize", axis) or 1), 1) for axis in "xyz"]

    def field_of_view(self, space: str) -> list[float]:
        return [float(self.text(space, "fieldOfView_mm", axis) or 0) for axis in "xyz"]

    def voxel(self) -> tuple[float, float, float]:
        sizes = zip(self.field_of_view("encodedSpace"), self.matrix("encodedSpace"), strict=True)
        x, y, z = (extent / count or 1.0 for extent, count in sizes)
        return x, y, z

    def kept(self) -> list[int]:
        """The encoded voxels along each axis that lie in the reconstructed field of view."""
        encoded, wanted = self.field_of_view("encodedSpace"), self.field_of_view("reconSpace")
        sizes = zip(self.matrix("encodedSpace"), self.matrix("reconSpace"), encoded, wanted, strict=True)
        return [min(round(n * b / a) if a and b else m if m > 1 else n, n) for n, m, a, b in sizes]


class _Acquisitions:
    def __init__(self, path: Path, records: Any, encoding: Encoding) -> None:
        require_size(path, records.shape, records.dtype.itemsize)
        self.records, self.size = records, encoding.matrix("encodedSpace")
        # In blocks, since HDF5 also reads each record's samples to get at its head.
        self.heads = np.concatenate(
            [records[start : start + 256]["head"].copy() for start in range(0, len(records), 256)]
        )
        imaging = ~self.flagged(*NOT_IMAGING) & (self.heads["encoding_space_ref"] == 0)
        apart = encoding.text("parallelImaging", "calibrationMode") in ("separate", "external")
        self.calibration = imaging & self.flagged("PARALLEL_CALIBRATION") & apart
        self.calibration &= ~self.flagged("PARALLEL_CALIBRATION_AND_IMAGING")
        self.imaging = imaging & ~self.calibration
        if not self.imaging.any():
            raise FileError(path, "holds no imaging acquisitions")
        self.coils = int(self.heads["active_channels"][self.imaging].max())
        self.lines = [self._positions(path, encoding, step, imaging) for step in (1, 2)]
        require_size(path, (self.coils, *self.size), 8)

    def flagged(self, *names: str) -> np.ndarray:
        ismrmrd = import_extra("ismrmrd", "mri")
        return self.heads["flags"] & np.uint64(sum(1 << (getattr(ismrmrd, f"ACQ_IS_{name}") - 1) for name in names)) > 0

    def _positions(self, path: Path, encoding: Encoding, step: int, used: np.ndarray) -> np.ndarray:
        """Each acquisition's line, shifted so that the centre of k-space is the centre of the grid."""
        counter, length = self.heads["idx"][f"kspace_encode_step_{step}"].astype(int), self.size[step]
        centre = encoding.text("encodingLimits", f"kspace_encoding_step_{step}", "center")
        for lines in (counter + length // 2 - int(centre or length // 2), counter):
            if lines[used].min() >= 0 and lines[used].max() < length:
                return lines
        raise FileError(path, f"has lines up to {counter[used].max()} on an axis that its header gives {length}")

    def samples(self, index: int | np.integer) -> np.ndarray:
        record = self.records[index]
        return record["data"].view(np.complex64).reshape(record["head"]["active_channels"], -1)

    def grid(self, chosen: np.ndarray) -> np.ndarray:
        """(coils, readout, phase, partition), with repeated lines averaged."""
        kspace, counts = np.zeros((self.coils, *self.size), np.complex64), np.zeros(self.size, np.float32)
        backwards, length = self.flagged("REVERSE"), self.size[0]
        for index in np.flatnonzero(chosen):
            head, line = self.heads[index], self.samples(index)
            line = line[:, ::-1] if backwards[index] else line
            count = line.shape[1]
            shift = 0 if count == length else length // 2 - (int(head["center_sample"]) or count // 2)
            first = max(int(head["discard_pre"]), -shift)
            last = min(count - int(head["discard_post"]), length - shift)
            where = (slice(first + shift, last + shift), self.lines[0][index], self.lines[1][index])
            kspace[(slice(None), *where)] += line[:, first:last]
            counts[where] += 1
        kspace /= np.maximum(counts, 1)
        return kspace


def read_ismrmrd(path: Path, records: Any, xml: bytes) -> Scan:
    encoding = Encoding(path, xml)
    found = _Acquisitions(path, records, encoding)
    counters = np.stack([found.heads["idx"][name] for name in FRAME_COUNTERS], 1)
    frames = np.unique(counters[found.imaging], axis=0)
    # A volume falls into slices along the partitions if no line lacks any, and else along the readout.
    pairs = np.unique(np.stack(found.lines, 1)[found.imaging], axis=0)
    across = 2 if len(pairs) == len(np.unique(pairs[:, 0])) * found.size[2] else 0
    kept, voxel = encoding.kept(), encoding.voxel()
    depth, offset = kept[across], found.size[across] // 2 - kept[across] // 2

    @lru_cache(maxsize=2)
    def volume(frame: int, calibration: bool) -> np.ndarray:
        chosen = (counters == frames[frame]).all(1) & found.imaging
        if calibration:
            chosen = (counters[:, -1] == frames[frame][-1]) & found.calibration
        return centred_ifft(torch.from_numpy(found.grid(chosen)), (across + 1,)).numpy()

    def load(index: int, calibration: bool = False) -> np.ndarray:
        return volume(index // depth, calibration).take(offset + index % depth, across + 1)

    quiet = found.flagged("NOISE_MEASUREMENT") & (found.heads["active_channels"] == found.coils)
    noise = [found.samples(index) for index in np.flatnonzero(quiet)[:256]]
    rows, columns = (axis for axis in range(3) if axis != across)
    return Scan(
        path,
        len(frames) * depth,
        load,
        crop=(kept[rows], kept[columns]),
        voxel=(voxel[rows], voxel[columns], voxel[across]),
        noise=torch.from_numpy(np.concatenate(noise, 1)) if noise else None,
        load_calibration=(lambda index: load(index, True)) if found.calibration.any() else None,
    )
