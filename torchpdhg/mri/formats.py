"""The raw formats of MRI scanners, ISMRMRD and Siemens', which are read as a list of readouts."""

import contextlib
import ctypes
import io
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.files.formats import HDF5, KSPACE, Format
from torchpdhg.storage.reading import FileError, Record, require_memory

# Readouts with these flags are not lines of the image.
ISMRMRD_NOT_IMAGING = (
    "IS_NOISE_MEASUREMENT",
    "IS_NAVIGATION_DATA",
    "IS_PHASECORR_DATA",
    "IS_HPFEEDBACK_DATA",
    "IS_DUMMYSCAN_DATA",
    "IS_RTFEEDBACK_DATA",
    "IS_PHASE_STABILIZATION_REFERENCE",
    "IS_PHASE_STABILIZATION",
)
ISMRMRD_COUNTERS = {"time": "repetition", "set": "set", "phase": "phase", "echo": "contrast", "slice": "slice"}
TWIX_NOT_IMAGING = (
    *("RTFEEDBACK", "HPFEEDBACK", "REFPHASESTABSCAN", "PHASESTABSCAN", "PHASCOR", "NOISEADJSCAN"),
    *("RETRO_DUMMYSCAN", "B1_CONTROLLOOP", "noname60"),
)
TWIX_REFUSED = {
    "2NDHADAMARPULSE": "Hadamard-encoded slices",
    "SLICE_ACCEL_REFSCAN": "multiband slices",
    "FIRST_SCAN_IN_BLADE": "rotating blades",
    "RETRO_LASTPHASE": "retrospective gating",
    "SCANSCALEFACTOR": "a scale of its own for each line",
}
TWIX_COUNTERS = {"time": "Rep", "set": "Set", "phase": "Phs", "echo": "Eco", "slice": "Sli"}
TWIX_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
THREE_D, INTEGRATED_REFERENCE = 4, 2


class Space(NamedTuple):
    """A header's matrix and field of view, along the readout, the phase encoding and the partitions; 0 if unknown."""

    matrix: tuple[int, ...]
    field_of_view: tuple[float, ...]


@dataclass(frozen=True)
class Readouts(Record):
    """The readouts of a raw MRI scanner file: a loader of each one's samples, and arrays of their header fields."""

    samples: Callable[[int], np.ndarray]
    encoded: Space
    wanted: Space
    # The header's word for the kind of sampling.
    trajectory: str
    # What each readout is for; a line may serve the image and the calibration both.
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
    # The space of the calibration lines, if they have one of their own.
    reference: Space | None = None
    # A reader of each readout's (samples, coordinates) points, if the file holds them.
    points: Callable[[int], np.ndarray] | None = None


class Encoding:
    """A parser for one `<encoding>` element of an ISMRMRD XML header.

    Real headers often break the schema, so it is not enforced.
    """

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


def read_ismrmrd(path: Path, records: Any, xml: bytes, number: int | None) -> Readouts:
    """Read the readouts of an ISMRMRD dataset that belong to its encoding space `number`, by default the first."""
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
    spaces, counters, lines = heads["encoding_space_ref"], heads["idx"], ~has_flag(*ISMRMRD_NOT_IMAGING)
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
    return Readouts(
        path,
        read_samples,
        encoded=encoding.get_space("encodedSpace"),
        wanted=encoding.get_space("reconSpace"),
        trajectory=encoding.trajectory,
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
        counters={name: counters[field].astype(int) for name, field in ISMRMRD_COUNTERS.items()},
        custom=counters["user"].astype(int),
        merged=np.stack([counters["average"], counters["segment"]], 1).astype(int),
        position=heads["position"].astype(float),
        directions=np.stack([heads[f"{name}_dir"] for name in ("read", "phase", "slice")], 1).astype(float),
        embedded=encoding.get_text("parallelImaging", "calibrationMode") in ("embedded", "interleaved", ""),
        mirrored="siemens" in encoding.vendor,
        stored=Path(records.file.filename).stat().st_size,
        reference=None if reference is None else reference.get_space("encodedSpace"),
        points=read_points if (heads["trajectory_dimensions"][imaging] > 1).all() else None,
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


def read_twix(path: Path) -> Readouts:
    """Read the last measurement in a Siemens raw file; any before it are the scanner's adjustments."""
    with contextlib.ExitStack() as files:
        raw = _read_measurement(path, files.enter_context(open(path, "rb")))
        weakref.finalize(raw.samples, files.pop_all().close)
    return raw


def _read_measurement(path: Path, file: BinaryIO) -> Readouts:
    twixtools = import_extra("twixtools", "mri")
    recent, count = twixtools.helpers.idea_version_check(file)
    start, size = 0, path.stat().st_size
    if recent:
        start = int(np.fromfile(file, twixtools.hdr_def.MultiRaidFileHeader, 1)[0]["entry"][count - 1]["off_"])
    file.seek(min(start, size))
    length = int.from_bytes(file.read(4), "little")
    if not 0 < length < size - start:
        raise FileError(path, "damaged, cut short or not a Siemens raw file")
    file.seek(start)
    with contextlib.redirect_stdout(io.StringIO()):
        header = twixtools.twixprot.parse_twix_hdr(file)
    protocol = header["MeasYaps"]
    if np.max(header.get("Meas", {}).get("alRegridMode") or 1) > 1:
        raise FileError(path, "holds EPI sampled on the gradient's ramps (alRegridMode), which is not corrected here")
    if protocol.get("sSliceAcceleration", {}).get("lMultiBandFactor", 1) > 1:
        raise FileError(path, "is a multiband scan, whose slices are not separated here")
    offsets, heads = _read_line_headers(path, file, start + length, recent)

    def has_flag(*names: str) -> np.ndarray:
        return heads["EvalInfoMask"] & np.uint64(sum(1 << twixtools.mdh_def.mask_dict[name] for name in names)) > 0

    signs = np.where(has_flag("SIGNREV"), -1, 1).astype(np.float32)

    def read_samples(index: int) -> np.ndarray:
        file.seek(offsets[index])
        return signs[index] * twixtools.mdb.Mdb(file, recent).data

    lines, counters = ~has_flag(*TWIX_NOT_IMAGING), heads["Counter"]
    imaging = lines & (~has_flag("PATREFSCAN") | has_flag("PATREFANDIMASCAN"))
    for flag, feature in TWIX_REFUSED.items():
        if (has_flag(flag) & lines).any():
            raise FileError(path, f"has {feature} (flag {flag}), which is not reconstructed here")
    if len(np.unique(has_flag("RAWDATACORRECTION")[imaging])) > 1:
        raise FileError(path, "some of its lines need the receiver's correction factors (flag RAWDATACORRECTION)")
    place = heads["SliceData"]["SlicePos"]
    return Readouts(
        path,
        read_samples,
        *_read_spaces(header),
        trajectory=TWIX_TRAJECTORIES.get(protocol["sKSpace"].get("ucTrajectory", 1), "other"),
        imaging=imaging,
        calibration=lines & has_flag("PATREFSCAN", "PATREFANDIMASCAN"),
        noise=has_flag("NOISEADJSCAN"),
        backwards=has_flag("REFLECT"),
        coils=heads["UsedChannels"],
        steps=np.stack([counters["Lin"], counters["Par"]], 1).astype(int),
        centre_steps=np.stack([heads["CenterLin"], heads["CenterPar"]], 1).astype(int),
        count=heads["SamplesInScan"].astype(int),
        centre_sample=heads["CenterCol"].astype(int),
        discard=np.stack([heads["CutOff"]["Pre"], heads["CutOff"]["Post"]], 1).astype(int),
        counters={name: counters[field].astype(int) for name, field in TWIX_COUNTERS.items()},
        custom=np.stack([counters[f"Id{letter}"] for letter in "abcde"], 1).astype(int),
        merged=np.stack([counters["Ave"], counters["Seg"]], 1).astype(int),
        position=np.stack([place["Sag"], place["Cor"], place["Tra"]], 1).astype(float),
        directions=_convert_quaternions(heads["SliceData"]["Quaternion"]),
        embedded=protocol.get("sPat", {}).get("ucRefScanMode") == INTEGRATED_REFERENCE,
        mirrored=True,
        file=file,
    )


def _read_line_headers(path: Path, file: BinaryIO, position: int, recent: bool) -> tuple[list[int], np.ndarray]:
    """Read the offset and the header of each readout in a Siemens file.

    twixtools' own loop is not used, since it never ends on a block of no length.
    """
    blocks, size = import_extra("twixtools.mdb", "mri"), path.stat().st_size
    offsets: list[int] = []
    records: list[Any] = []
    while True:
        block = blocks.Mdb(None, recent)
        file.seek(position)
        whole = file.readinto(block.mdh) == ctypes.sizeof(block.mdh)  # type: ignore[attr-defined]
        if whole and block.is_flag_set("ACQEND"):
            return offsets, np.frombuffer(b"".join(records), np.dtype(type(block.mdh)))
        if not whole or not ctypes.sizeof(block.mdh) <= int(block.dma_len) <= size - position:
            raise FileError(path, f"damaged or cut short after {len(offsets)} lines")
        if not block.is_flag_set("SYNCDATA"):
            offsets.append(position)
            records.append(bytes(block.mdh))
        position += int(block.dma_len)


def _convert_quaternions(quaternions: np.ndarray) -> np.ndarray:
    """Convert Siemens' slice quaternions to the (readouts, 3, 3) read, phase and slice directions."""
    from scipy.spatial.transform import Rotation

    known = np.linalg.norm(quaternions, axis=1) > 0.5
    # The rotation's columns are the phase, read and slice directions.
    columns = Rotation.from_quat(np.where(known[:, None], quaternions[:, [1, 2, 3, 0]], 1.0)).as_matrix()
    return np.stack([columns[..., 1], columns[..., 0], columns[..., 2]], 1) * known[:, None, None]


def _read_spaces(header: dict[str, Any]) -> tuple[Space, Space]:
    """Read the matrix size and field of view of the encoded and the reconstructed space from a Siemens header."""
    kspace, first = header["MeasYaps"]["sKSpace"], header["MeasYaps"]["sSliceArray"]["asSlice"][0]
    extents = np.array([first["dReadoutFOV"], first["dPhaseFOV"], first["dThickness"]])
    volume, base = kspace.get("ucDimension") == THREE_D, kspace["lBaseResolution"]
    oversampling = [
        header.get("Meas", {}).get("flReadoutOSFactor") or 2.0,
        1 + (kspace.get("dPhaseOversamplingForDialog") or header.get("Config", {}).get("phaseOversampling") or 0.0),
        1 + (kspace.get("dSliceOversamplingForDialog", 0.0) if volume else 0.0),
    ]
    encoded = (round(base * oversampling[0]), kspace["lPhaseEncodingLines"], kspace["lPartitions"] if volume else 1)
    wanted = (base, round(base * extents[1] / extents[0]), kspace["lImagesPerSlab"] if volume else 1)
    return Space(encoded, tuple(extents * oversampling)), Space(wanted, tuple(extents))


# What MRI adds to the table in `files/formats.py`. ISMRMRD is a layout of HDF5, which `read_kspace` recognises.
FORMATS = (
    replace(HDF5, suffixes=(".mrd", ".ismrmrd")),
    Format("Siemens raw", (".dat",), read_twix, holds=(KSPACE,)),
)
