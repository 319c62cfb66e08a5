"""The reader of Siemens raw files, through twixtools."""

import contextlib
import ctypes
import io
import weakref
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.mri.files.readouts import Acquisitions, Readouts, Space
from torchpdhg.storage.reading import FileError

NOT_IMAGING = (
    *("RTFEEDBACK", "HPFEEDBACK", "REFPHASESTABSCAN", "PHASESTABSCAN", "PHASCOR", "NOISEADJSCAN"),
    *("RETRO_DUMMYSCAN", "B1_CONTROLLOOP", "noname60"),
)
REFUSED = {
    "2NDHADAMARPULSE": "Hadamard-encoded slices",
    "SLICE_ACCEL_REFSCAN": "multiband slices",
    "FIRST_SCAN_IN_BLADE": "rotating blades",
    "RETRO_LASTPHASE": "retrospective gating",
    "SCANSCALEFACTOR": "a scale of its own for each line",
}
COUNTERS = {"time": "Rep", "set": "Set", "phase": "Phs", "echo": "Eco", "slice": "Sli"}
TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
THREE_D, INTEGRATED_REFERENCE = 4, 2


def read_twix(path: Path) -> Acquisitions:
    """Read the last measurement in a Siemens raw file; any before it are the scanner's adjustments."""
    with contextlib.ExitStack() as files:
        raw = _read_measurement(path, files.enter_context(open(path, "rb")))
        weakref.finalize(raw.readouts.samples, files.pop_all().close)
    return raw


def _read_measurement(path: Path, file: BinaryIO) -> Acquisitions:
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
    _require_supported(path, header)
    offsets, heads = _read_line_headers(path, file, start + length, recent)

    def has_flag(*names: str) -> np.ndarray:
        return heads["EvalInfoMask"] & np.uint64(sum(1 << twixtools.mdh_def.mask_dict[name] for name in names)) > 0

    signs = np.where(has_flag("SIGNREV"), -1, 1).astype(np.float32)

    def read_samples(index: int) -> np.ndarray:
        file.seek(offsets[index])
        return signs[index] * twixtools.mdb.Mdb(file, recent).data

    lines, counters = ~has_flag(*NOT_IMAGING), heads["Counter"]
    imaging = lines & (~has_flag("PATREFSCAN") | has_flag("PATREFANDIMASCAN"))
    for flag, feature in REFUSED.items():
        if (has_flag(flag) & lines).any():
            raise FileError(path, f"has {feature} (flag {flag}), which is not reconstructed here")
    if len(np.unique(has_flag("RAWDATACORRECTION")[imaging])) > 1:
        raise FileError(path, "some of its lines need the receiver's correction factors (flag RAWDATACORRECTION)")
    place = heads["SliceData"]["SlicePos"]
    readouts = Readouts(
        path,
        read_samples,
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
        counters={name: counters[field].astype(int) for name, field in COUNTERS.items()},
        custom=np.stack([counters[f"Id{letter}"] for letter in "abcde"], 1).astype(int),
        merged=np.stack([counters["Ave"], counters["Seg"]], 1).astype(int),
        position=np.stack([place["Sag"], place["Cor"], place["Tra"]], 1).astype(float),
        directions=_convert_quaternions(heads["SliceData"]["Quaternion"]),
        embedded=protocol.get("sPat", {}).get("ucRefScanMode") == INTEGRATED_REFERENCE,
        mirrored=True,
    )
    kind = TRAJECTORIES.get(protocol["sKSpace"].get("ucTrajectory", 1), "other")
    return Acquisitions(path, readouts, *_read_spaces(header), trajectory=kind, file=file)


def _require_supported(path: Path, header: dict[str, Any]) -> None:
    protocol = header["MeasYaps"]
    if np.max(header.get("Meas", {}).get("alRegridMode") or 1) > 1:
        raise FileError(path, "holds EPI sampled on the gradient's ramps (alRegridMode), which is not corrected here")
    if protocol.get("sSliceAcceleration", {}).get("lMultiBandFactor", 1) > 1:
        raise FileError(path, "is a multiband scan, whose slices are not separated here")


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
    transform = import_extra("scipy.spatial.transform", "mri")
    known = np.linalg.norm(quaternions, axis=1) > 0.5
    # The rotation's columns are the phase, read and slice directions.
    columns = transform.Rotation.from_quat(np.where(known[:, None], quaternions[:, [1, 2, 3, 0]], 1.0)).as_matrix()
    return np.stack([columns[..., 1], columns[..., 0], columns[..., 2]], 1) * known[:, None, None]


def _read_spaces(header: dict[str, Any]) -> tuple[Space, Space]:
    """Read the encoded and the wanted matrix and field of view from a Siemens protocol."""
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
