"""The reader of ISMRMRD files, which gives their readouts and their header's matrices."""

import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.mri.files.readouts import Acquisitions, Readouts, Space
from torchpdhg.storage.reading import FileError, require_memory

# Acquisitions with these flags are not lines of the image.
NOT_IMAGING = (
    "IS_NOISE_MEASUREMENT",
    "IS_NAVIGATION_DATA",
    "IS_PHASECORR_DATA",
    "IS_HPFEEDBACK_DATA",
    "IS_DUMMYSCAN_DATA",
    "IS_RTFEEDBACK_DATA",
    "IS_PHASE_STABILIZATION_REFERENCE",
    "IS_PHASE_STABILIZATION",
)
COUNTERS = {"time": "repetition", "set": "set", "phase": "phase", "echo": "contrast", "slice": "slice"}


class Encoding:
    """One encoding of an ISMRMRD XML header. Real headers often break the schema, so it is not enforced."""

    def __init__(self, path: Path, xml: bytes | str, number: int = 0) -> None:
        header = ElementTree.fromstring(xml)
        encodings = header.findall("{*}encoding")
        self.vendor = (header.findtext("{*}acquisitionSystemInformation/{*}systemVendor") or "").lower()
        if number >= len(encodings):
            raise FileError(path, f"its header has {len(encodings)} encoding(s), and none numbered {number}")
        self.root = encodings[number]
        self.trajectory = (self.get_text("trajectory") or "cartesian").lower()
        if self.trajectory == "epi":
            raise FileError(path, "holds EPI, whose ghost and ramp corrections are not made here")
        if int(self.get_text("parallelImaging", "multiband", "multiband_factor") or 1) > 1:
            raise FileError(path, "is a multiband scan, whose slices are not separated here")

    def get_text(self, *names: str) -> str:
        return (self.root.findtext("/".join(f"{{*}}{name}" for name in names)) or "").strip()

    def get_space(self, name: str) -> Space:
        matrix = tuple(max(int(self.get_text(name, "matrixSize", axis) or 0), 0) for axis in "xyz")
        extents = (float(self.get_text(name, "fieldOfView_mm", axis) or 0) for axis in "xyz")
        return Space(matrix, tuple(extent if 0 < extent < np.inf else 0.0 for extent in extents))

    def get_centre(self) -> list[int]:
        return [int(self.get_text("encodingLimits", f"kspace_encoding_step_{step}", "center") or 0) for step in (1, 2)]


def read_ismrmrd(path: Path, records: Any, xml: bytes, number: int | None) -> Acquisitions:
    """Read the readouts of an ISMRMRD dataset that belong to the encoding `number`, by default the first."""
    own = number or 0
    ismrmrd, encoding = import_extra("ismrmrd", "mri"), Encoding(path, xml, own)
    require_memory(path, records.shape, records.dtype.itemsize, "the headers of its lines")
    if not len(records):
        raise FileError(path, "holds no acquisitions")
    # In blocks, since HDF5 also reads each record's samples to get at its head.
    heads = np.concatenate([records[start : start + 256]["head"].copy() for start in range(0, len(records), 256)])

    def has_flag(*names: str) -> np.ndarray:
        return heads["flags"] & np.uint64(sum(1 << (getattr(ismrmrd, f"ACQ_{name}") - 1) for name in names)) > 0

    def read_samples(index: int) -> np.ndarray:
        shape = heads["active_channels"][index], heads["number_of_samples"][index]
        return records[index]["data"].view(np.complex64).reshape(shape)

    if has_flag(*(f"COMPRESSION{kind}" for kind in range(1, 5))).any():
        raise FileError(path, "its samples are flagged ACQ_COMPRESSION; decompress it first")
    spaces, counters, lines = heads["encoding_space_ref"], heads["idx"], ~has_flag(*NOT_IMAGING)
    lines &= ~_mark_coil_correction(path, heads, lines, has_flag("IS_SURFACECOILCORRECTIONSCAN_DATA"))
    both = has_flag("IS_PARALLEL_CALIBRATION_AND_IMAGING")
    for_maps = lines & has_flag("IS_PARALLEL_CALIBRATION") & ~both
    imaging = lines & ~for_maps & (spaces == own)
    if number is None and (others := np.unique(spaces[lines & ~for_maps & ~imaging])).size:
        warnings.warn(f"{path}: only encoding 0 is reconstructed; encoding= picks from {others.tolist()}", stacklevel=1)
    # A reference scan may have an encoding of its own.
    source = own if own in spaces[for_maps] or not for_maps.any() else int(spaces[for_maps][0])
    reference = None if source == own else Encoding(path, xml, source)
    if len(np.unique(heads["channel_mask"][imaging], axis=0)) > 1:
        raise FileError(path, "its lines differ in channel_mask, so they come from different coils")

    def read_points(index: int) -> np.ndarray:
        return records[index]["traj"].reshape(heads["number_of_samples"][index], -1)

    placed = imaging & (heads["trajectory_dimensions"] > 0)
    for index in np.flatnonzero(placed & (encoding.trajectory == "cartesian"))[:: max(imaging.sum() // 16, 1)]:
        _require_straight(path, read_points(index), heads[index])
    readouts = Readouts(
        path,
        read_samples,
        imaging=imaging,
        calibration=(for_maps & (spaces == source)) | (both & imaging),
        noise=has_flag("IS_NOISE_MEASUREMENT"),
        backwards=has_flag("IS_REVERSE"),
        coils=heads["active_channels"],
        steps=np.stack([counters[f"kspace_encode_step_{step}"] for step in (1, 2)], 1).astype(int),
        centre_steps=np.where((spaces == source)[:, None], (reference or encoding).get_centre(), encoding.get_centre()),
        count=heads["number_of_samples"].astype(int),
        centre_sample=heads["center_sample"].astype(int),
        discard=np.stack([heads["discard_pre"], heads["discard_post"]], 1).astype(int),
        counters={name: counters[field].astype(int) for name, field in COUNTERS.items()},
        custom=counters["user"].astype(int),
        merged=np.stack([counters["average"], counters["segment"]], 1).astype(int),
        position=heads["position"].astype(float),
        directions=np.stack([heads[f"{name}_dir"] for name in ("read", "phase", "slice")], 1).astype(float),
        embedded=encoding.get_text("parallelImaging", "calibrationMode") in ("embedded", "interleaved", ""),
        mirrored="siemens" in encoding.vendor,
        stored=Path(records.file.filename).stat().st_size,
    )
    return Acquisitions(
        path,
        readouts,
        encoding.get_space("encodedSpace"),
        encoding.get_space("reconSpace"),
        None if reference is None else reference.get_space("encodedSpace"),
        encoding.trajectory,
        read_points if (heads["trajectory_dimensions"][imaging] > 1).all() else None,
    )


def _mark_coil_correction(path: Path, heads: np.ndarray, lines: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Mark the readouts that are a separate scan for surface coil correction, among those `marked` with its flag.

    Siemens' converter also gives that flag to lines of the image that were received at another gain. Those have the
    size of the others, and counters that no other has.
    """
    marked, plain = lines & marked, lines & ~marked
    if not (marked.any() and plain.any()):
        return marked & False
    shapes = [(head["number_of_samples"], head["active_channels"]) for head in heads]
    counters = [(head["encoding_space_ref"], head["idx"].tobytes()) for head in heads]
    usual, taken = ({values[index] for index in np.flatnonzero(plain)} for values in (shapes, counters))
    apart = np.array([shape not in usual for shape in shapes])
    apart |= any(counters[index] in taken for index in np.flatnonzero(marked & ~apart))
    if kept := int((marked & ~apart).sum()):
        warnings.warn(
            f"{path}: {kept} of its lines are marked as needing the receiver's correction factors, which ISMRMRD does "
            "not hold; they are used as they are",
            stacklevel=1,
        )
    return marked & apart


def _require_straight(path: Path, trajectory: np.ndarray, head: Any) -> None:
    steps = np.diff(trajectory[head["discard_pre"] : len(trajectory) - head["discard_post"], :3].astype(float), axis=0)
    slack = 0.05 * np.abs(steps).max(initial=0)
    if len(steps) and (np.ptp(steps, axis=0).max() > slack or (np.abs(steps[0]) > slack).sum() > 1):
        raise FileError(path, "its header says Cartesian, but its trajectory is not evenly spaced along one axis")
