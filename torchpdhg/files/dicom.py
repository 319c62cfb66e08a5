"""DICOM images: one file of one or many frames, or the files of a series."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.files.geometry import (
    Axis,
    Geometry,
    build_axis,
    is_orthonormal,
    merge_geometries,
    stack_slices,
    swap_lps_ras,
)
from torchpdhg.files.picture import Picture, build_picture, find_value_range
from torchpdhg.storage.reading import (
    FileError,
    inflate,
    release,
    require_memory,
    require_size,
    require_stored,
    spool,
    translate_errors,
)

# Where the enhanced formats keep what older ones have at the top level.
GROUPS = {
    "PixelMeasuresSequence": ("PixelSpacing", "SliceThickness"),
    "PlanePositionSequence": ("ImagePositionPatient",),
    "PlaneOrientationSequence": ("ImageOrientationPatient",),
    "PixelValueTransformationSequence": ("RescaleSlope", "RescaleIntercept"),
    "FrameVOILUTSequence": ("WindowCenter", "WindowWidth"),
}
# Frames nearer than this, in mm, show the same slice.
SAME_PLACE = 0.01
# The bytes of the preamble, the signature, and the element that gives the length of the file's own header.
META_START = 144


class Frame(NamedTuple):
    """One 2-D image of a DICOM file: the file's path, its pydicom header, and the frame's index in the file."""

    path: Path
    dataset: Any
    number: int

    def get(self, keyword: str, default: Any = None) -> Any:
        """Look up a numeric DICOM attribute in the frame's functional groups, the shared ones, or the header."""
        group = next(group for group, keywords in GROUPS.items() if keyword in keywords)
        holders = list(self.dataset.get("PerFrameFunctionalGroupsSequence", [])[self.number : self.number + 1])
        holders += self.dataset.get("SharedFunctionalGroupsSequence", [])
        for holder in [*(item for each in holders for item in each.get(group, [])), self.dataset]:
            if holder.get(keyword) not in (None, ""):
                return np.array(holder.get(keyword), float).squeeze()
        return default

    def find_position(self) -> np.ndarray | None:
        """Return the patient coordinates of the frame's first pixel, or None if the header has none.

        An RT dose file gives the first frame's position, and offsets from it.
        """
        first, cosines = self.get("ImagePositionPatient"), self.get("ImageOrientationPatient")
        if first is None or cosines is None or self.dataset.get("GridFrameOffsetVector") is None:
            return first
        offsets = np.ravel(self.dataset.GridFrameOffsetVector)
        return first + (offsets[self.number] - offsets[0]) * np.cross(cosines[:3], cosines[3:])

    def build_axes(self) -> tuple[Axis, ...]:
        """Build the `Axis` records of the frame's rows and columns, with their lengths and pixel spacing in mm."""
        steps = self.get("PixelSpacing", self.dataset.get("ImagerPixelSpacing") or (None, None))
        sides = self.dataset.Rows, self.dataset.Columns
        return tuple(build_axis(*axis, "mm") for axis in zip("yx", sides, steps, strict=True))

    def read_scaling(self) -> tuple[float, float]:
        """Read the slope and the intercept that take stored values to the modality's units."""
        if dose := self.dataset.get("DoseGridScaling"):
            return float(dose), 0.0
        return float(self.get("RescaleSlope", 1.0)) or 1.0, float(self.get("RescaleIntercept", 0.0))


def is_dicom(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(132)[128:] == b"DICM"


def _read_header(path: Path) -> Any:
    pydicom = import_extra("pydicom", "mri")
    with translate_errors(path, "a DICOM file"):
        meta = pydicom.filereader.read_file_meta_info(path)
        # pydicom inflates such a file whole, even to read its header.
        if meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian:
            packed = memoryview(path.read_bytes())[META_START + meta.FileMetaInformationGroupLength :]
            for size in accumulate(map(len, inflate([packed], -zlib.MAX_WBITS))):
                require_size(path, (size,), 1)
        return pydicom.dcmread(path, stop_before_pixels=True)


def group_series(paths: Sequence[Path]) -> list[list[Path]]:
    """Group DICOM files by their folder and their series."""
    groups: dict[Any, list[Path]] = {}
    for path in paths:
        with translate_errors(path, "a DICOM file"):
            groups.setdefault((path.parent, str(_read_header(path).get("SeriesInstanceUID"))), []).append(path)
    return list(groups.values())


def read_dicom(*paths: Path) -> Picture:
    """Read one DICOM file, or the files of one series, as a picture whose `header` lists its frames."""
    datasets = [_read_header(path) for path in paths]
    for path, dataset in zip(paths, datasets, strict=True):
        if "Rows" not in dataset:
            raise FileError(path, "is DICOM, but holds no image")
    first = datasets[0]
    counts = [int(dataset.get("NumberOfFrames") or 1) for dataset in datasets]
    shape, longest = (first.Rows, first.Columns, first.SamplesPerPixel), paths[counts.index(max(counts))]
    require_memory(paths[0], shape, 4, "one frame")
    require_stored(longest, (sum(counts), *shape), 4, (path.stat().st_size for path in paths), sum(counts))
    frames = []
    for path, dataset, count in zip(paths, datasets, counts, strict=True):
        if any(dataset.get(key) != first.get(key) for key in ("Rows", "Columns", "PhotometricInterpretation")):
            raise FileError(path, f"differs in size or colour from {paths[0].name}, of the same series")
        frames += [Frame(path, dataset, number) for number in range(count)]
    frames, geometry = _arrange_frames(sorted(frames, key=lambda frame: int(frame.dataset.get("InstanceNumber") or 0)))
    stored = _decode_frames(frames).reshape(*geometry.shape, -1)
    picture = build_picture(paths[0], stored, geometry=geometry, format="DICOM", header=frames, keeps_padding=True)
    picture = replace(picture, labels=first.get("SegmentationType") in ("BINARY", "LABELMAP"))
    if geometry.shape[:-2] == (1,):
        # One slice is a plain picture in an array.
        picture = replace(picture, array_axes=(1, 2, 3) if stored.shape[-1] > 1 else (1, 2))
    if stored.shape[-1] > 1:
        return picture
    centre, width = frames[0].get("WindowCenter"), frames[0].get("WindowWidth")
    if centre is None or width is None:
        window = find_value_range(picture)
    else:
        window = centre.flat[0] - width.flat[0] / 2, centre.flat[0] + width.flat[0] / 2 - (width.flat[0] > 2)
    slope, intercept = frames[0].read_scaling()
    padding = first.get("PixelPaddingValue")
    return replace(
        picture,
        full_scale=1,
        window=window[::-1] if first.PhotometricInterpretation == "MONOCHROME1" else window,
        padding=slope * padding + intercept if isinstance(padding, int) else None,
    )


def _decode_frames(frames: list[Frame]) -> np.ndarray:
    """Decode DICOM frames to (frames, H, W, channels), in the modality's units or as RGB."""
    pixels = import_extra("pydicom.pixels", "mri")
    places = {(frame.path, frame.number): index for index, frame in enumerate(frames)}
    scaled, stored = any(frame.read_scaling() != (1, 0) for frame in frames), None
    for path, dataset in {frame.path: frame.dataset for frame in frames}.items():
        syntax = dataset.file_meta.TransferSyntaxUID
        if not _is_decodable(pixels, dataset):
            packing = f"{syntax.name}, of {dataset.BitsStored} bits"
            raise FileError(path, f"is compressed as {packing}; run pip install 'pylibjpeg[all]' to read it")
        with translate_errors(path, "a DICOM file"):
            count = int(dataset.get("NumberOfFrames") or 1)
            # Only a whole dataset lets pydicom forgive the usual faults of compressed files.
            if syntax.is_deflated or syntax.is_compressed:
                whole = import_extra("pydicom", "mri").dcmread(path)
                decoded = (pixels.pixel_array(whole, index=number) for number in range(count))
            else:
                decoded = pixels.iter_pixels(path)
            for number, values in zip(range(count), decoded, strict=True):
                index = places[path, number]
                if dataset.PhotometricInterpretation == "PALETTE COLOR":
                    values = pixels.apply_color_lut(values, dataset)
                elif "ModalityLUTSequence" in dataset:
                    values = pixels.apply_modality_lut(values, dataset)
                elif scaled:
                    values = np.polyval(frames[index].read_scaling(), values).astype(np.float32)
                values = np.atleast_3d(values)
                stored = spool((len(frames), *values.shape), values.dtype) if stored is None else stored
                np.copyto(stored[index], values, "safe")
                release(stored)
    assert stored is not None
    return stored


def _is_decodable(pixels: Any, dataset: Any) -> bool:
    """Tell whether an installed plugin of pydicom can decode a file's pixels.

    Pillow offers itself for 12-bit JPEG and for JPEG 2000 in deep colour, and then fails.
    """
    syntax, uid = dataset.file_meta.TransferSyntaxUID, import_extra("pydicom.uid", "mri")
    try:
        decoder = pixels.get_decoder(syntax)
    except NotImplementedError:
        return False
    lossy = syntax in (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit)
    deep = dataset.BitsStored > 8 and (
        lossy or (syntax in uid.JPEG2000TransferSyntaxes and dataset.SamplesPerPixel > 1)
    )
    return bool(decoder.is_available and not (deep and decoder.available_plugins == ("pillow",)))


def _arrange_frames(frames: list[Frame]) -> tuple[list[Frame], Geometry]:
    """Sort DICOM frames by time point and then by slice position, and return them with the stack's geometry."""
    first, dataset = frames[0], frames[0].dataset
    rows, columns = first.build_axes()
    positions, cosines = [own.find_position() for own in frames], [own.get("ImageOrientationPatient") for own in frames]
    repeats = build_axis("time" if "FrameTime" in dataset else "page", len(frames), dataset.get("FrameTime"), "ms")
    plain = Geometry((*([repeats] if len(frames) > 1 else []), rows, columns))
    if (each := merge_geometries([Geometry((repeats, *frame.build_axes())) for frame in frames])).variants:
        return frames, replace(each, irregular="its slices differ in pixel spacing")
    if any(value is None for value in positions + cosines) or not is_orthonormal(cosines[0].reshape(2, 3)):
        return frames, plain
    if "MOSAIC" in dataset.get("ImageType", ()):
        return frames, replace(plain, irregular="it is a mosaic of slices")
    if not np.allclose(cosines, cosines[0], atol=1e-3):
        return frames, replace(plain, irregular="its slices differ in orientation")
    across, down = cosines[0].reshape(2, 3)
    heights = np.array(positions) @ np.cross(across, down)
    order = np.argsort(heights, kind="stable")
    slices = [np.sort(part) for part in np.split(order, np.flatnonzero(np.diff(heights[order]) > SAME_PLACE) + 1)]
    if len({len(part) for part in slices}) > 1:
        return frames, replace(plain, irregular="some of its slices are repeated more often than others")
    grid = np.array(slices).T
    depth, irregular = stack_slices(np.array(positions)[grid[0]], np.cross(across, down), first.get("SliceThickness"))
    repeated = [repeats._replace(name="time", length=len(grid))] if len(grid) > 1 else []
    plane = rows._replace(direction=swap_lps_ras(down)), columns._replace(direction=swap_lps_ras(across))
    axes = (*repeated, depth, *plane)
    return [frames[index] for index in grid.flat], Geometry(axes, swap_lps_ras(positions[grid[0, 0]]), irregular)
