"""X-ray projections from Data Exchange and NXtomo files, image stacks and bare arrays."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.io.containers import CONTAINER_SUFFIXES, Container, open_container
from torchpdhg.io.files import FileError, decoding, files_in, release, spool
from torchpdhg.io.geometry import MILLIMETRES
from torchpdhg.io.images import format_named, read_image

FLAT_NAMES, DARK_NAMES = ("data_white", "flat", "flats", "white"), ("data_dark", "dark", "darks")
DATA_NAMES = ("sinogram", "sino", "projections", "proj", "data")
# The words in the name of an image that is no projection.
FLAT_WORDS, DARK_WORDS = r"flat|white|bright|open|^ob|^ff|^io\d|^ref", r"dark|^df|^di\d"
# NXtomo's image keys.
PROJECTION, FLAT, DARK = 0, 1, 2


@dataclass(frozen=True)
class Stack:
    """(images, rows, columns), of which `load` reads some rows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[slice], np.ndarray]


@dataclass(frozen=True)
class Projections:
    path: Path
    data: Stack
    flats: Stack | None = None
    darks: Stack | None = None
    angles: np.ndarray | None = None
    # "degrees" or "radians", if the file says.
    angle_unit: str | None = None
    # In mm: `Radon`'s keywords, and the distance between the detector's rows.
    geometry: dict[str, float] = field(default_factory=dict)
    row_pitch: float | None = None
    # The array itself, where nothing says which axis counts the angles.
    bare: Any = None

    def with_angle_axis(self, axis: int) -> "Projections":
        if axis >= self.bare.ndim:
            raise FileError(self.path, f"--angle-axis {axis} is not an axis of its shape {self.bare.shape}")
        return replace(self, data=stack_of(self.path, self.bare, axis))


def stack_of(path: Path, array: Any, axis: int = 0, chosen: Any = slice(None)) -> Stack:
    """With two axes, the array has one row. `axis` counts its images, and the other axes keep their order."""
    if array.dtype.kind not in "uif" or array.ndim not in (2, 3) or not math.prod(array.shape):
        raise FileError(path, f"holds {array.dtype} of shape {array.shape}, which is no stack of real projections")
    others = [length for position, length in enumerate(array.shape) if position != axis]

    def load(rows: slice) -> np.ndarray:
        with decoding(path, "projections"):
            part = array[()][..., None] if array.ndim == 2 else array[(slice(None), rows) if axis == 0 else rows]
            values = np.array(np.moveaxis(part, axis, 0)[chosen], np.float32)
        release(array)
        return values.transpose(0, 2, 1)[:, rows] if array.ndim == 2 else values

    count = len(np.arange(array.shape[axis])[chosen])
    return Stack((count, *[1] * (array.ndim == 2), *others), array.dtype, load)


def images_in(folder: Path) -> list[Path]:
    """In the order of the numbers in their names, so that 2 comes before 10."""
    paths = [path for path in files_in(folder) if format_named(path) not in (None, "NumPy")]
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), str(path)))


@contextmanager
def open_projections(path: Path, key: str | None = None) -> Iterator[Projections]:
    if path.is_dir():
        yield _read_folder(path)
    elif path.suffix.lower() not in CONTAINER_SUFFIXES:
        pages, pitches = _pages([path])
        array = pages[0] if len(pages) == 1 else pages
        yield Projections(path, stack_of(path, array), **pitches, bare=array)
    else:
        with open_container(path) as container:
            with decoding(path, "a file of projections"):
                detector = _nexus_detector(container.file) if container.file and key is None else None
                scan = _read_arrays(container, key) if detector is None else _read_nexus(path, detector)
            yield scan


def _pages(paths: list[Path]) -> tuple[np.ndarray, dict[str, Any]]:
    """All the pages of these images, and the sizes of their pixels."""
    first = read_image(paths[0])
    if first.channels != 1:
        raise FileError(paths[0], f"has {first.channels} channels, but a projection is grey")
    # Programs write 72, 96 or 300 dots per inch for no reason.
    rows, columns = (
        axis.step if axis.unit == "mm" and axis.step and round(25.4 / axis.step, 1) not in (1, 72, 96, 300) else None
        for axis in first.geometry.axes[-2:]
    )
    pitches = {"geometry": {"detector_pixel": columns} if columns else {}, "row_pitch": rows}
    if len(paths) == 1:
        return first.stored[..., 0].reshape(-1, *first.stored.shape[-3:-1]), pitches
    pages = spool((len(paths), first.pages, *first.stored.shape[-3:-1]), first.dtype)
    for index, path in enumerate(paths):
        if (stored := read_image(path).stored).shape != first.stored.shape or stored.dtype != first.stored.dtype:
            raise FileError(path, f"differs in size or type from {paths[0].name}, so they are not of one scan")
        pages[index] = stored.reshape(pages.shape[1:])
        release(pages)
    return pages.reshape(-1, *pages.shape[2:]), pitches


def _read_folder(folder: Path) -> Projections:
    def matching(words: str) -> list[Path]:
        return [
            path for path in paths if any(re.search(words, part.lower()) for part in path.relative_to(folder).parts)
        ]

    if not (paths := images_in(folder)):
        raise FileError(folder, "holds no images")
    # A word that is in every name is the sample's.
    fields = [found if len(found) < len(paths) else [] for found in map(matching, (FLAT_WORDS, DARK_WORDS))]
    if not (views := [path for path in paths if path not in {*fields[0], *fields[1]}]):
        raise FileError(folder, "holds flat and dark fields, but no projections")
    pages, pitches = _pages(views)
    flats, darks = (stack_of(folder, _pages(found)[0]) if found else None for found in fields)
    return Projections(folder, stack_of(folder, pages), flats, darks, **pitches, bare=pages)


def _text(item: Any, name: str) -> str:
    value = np.ravel(getattr(item, "attrs", {}).get(name, ""))[0]
    return (value.decode() if isinstance(value, bytes) else str(value)).strip().lower()


def _angle_unit(item: Any) -> str | None:
    return {"deg": "degrees", "rad": "radians"}.get(_text(item, "units")[:3])


def _millimetres(item: Any) -> float | None:
    factor = MILLIMETRES.get(_text(item, "units"))
    size = float(np.ravel(item[()])[0]) * factor if factor else 0.0
    return size if 0 < size < math.inf else None


def _nexus_detector(file: Any) -> Any:
    """Through links, which a search of the file would not follow."""
    for entry in file.values():
        detector = entry.get("instrument/detector") if hasattr(entry, "get") else None
        if detector is not None and "image_key" in detector:
            return detector
    return None


def _read_nexus(path: Path, detector: Any) -> Projections:
    # The control key also marks the frames that were only taken for alignment.
    keys, frames = np.ravel(detector.get("image_key_control", detector["image_key"])[()]), detector.get("data")
    turns = detector.parent.parent.get("sample/rotation_angle")
    if frames is None or (
        frames.is_virtual
        and not all((path.parent / s.file_name).exists() for s in frames.virtual_sources() if s.file_name != ".")
    ):
        raise FileError(path, "links to its images in another file, which is missing")
    if len(keys) != len(frames) or PROJECTION not in keys:
        raise FileError(path, f"has {len(frames)} images, but {len(keys)} image keys or none for a projection")
    data, flats, darks = (
        stack_of(path, frames, 0, keys == key) if key in keys else None for key in (PROJECTION, FLAT, DARK)
    )
    angles = None if turns is None else np.ravel(turns[()])
    angles = angles[keys == PROJECTION] if angles is not None and len(angles) == len(keys) else angles
    columns, rows = (_millimetres(detector.get(f"{axis}_pixel_size")) for axis in "xy")
    assert data is not None
    return Projections(
        path, data, flats, darks, angles, _angle_unit(turns), {"detector_pixel": columns} if columns else {}, rows
    )


def _read_arrays(container: Container, key: str | None) -> Projections:
    """Data Exchange, the struct of the Helsinki datasets, or any arrays with plain names."""
    path, arrays = container.path, container.arrays
    images = [name for name, array in arrays.items() if sum(length > 1 for length in array.shape) > 1]
    name = key or ("exchange/data" if "exchange/data" in arrays else container.named(*DATA_NAMES))
    name = images[0] if name is None and len(images) == 1 else name
    if name not in arrays:
        raise FileError(path, f"cannot tell which array holds the projections among {container.listing()}; pass --key")

    def stored(name: str) -> Any:
        return container.whole(name) if container.reversed_axes else arrays[name]

    def number(*names: str) -> float | None:
        return None if (found := container.named(*names)) is None else float(np.ravel(container.whole(found))[0])

    by_rows = _text(arrays[name], "axes").startswith("y:")
    data = stack_of(path, stored(name), int(by_rows))
    fields = [container.named(*names) for names in (FLAT_NAMES, DARK_NAMES)]
    flats, darks = (None if found is None else field_of(path, stored(found), data, int(by_rows)) for found in fields)
    theta = container.named("theta", "angles", "angle")
    angles = None if theta is None else np.ravel(container.whole(theta))
    if angles is None and name == "exchange/data":
        # The format's own default.
        angles = np.linspace(0, 180, data.shape[0])
    columns, rows = (
        _millimetres(
            arrays.get(container.named(f"actual_pixel_size_{axis}", f"pixel_size_{axis}", f"{axis}_pixel_size") or "?")
        )
        for axis in "xy"
    )
    source, detector = number("distancesourceorigin"), number("distancesourcedetector")
    geometry = {"detector_pixel": columns or (source and number("pixelsizepost", "pixelsize"))}
    geometry |= {"source_distance": source, "detector_distance": detector - source} if source and detector else {}
    known = {name: value for name, value in geometry.items() if value}
    bare = None if name == "exchange/data" else stored(name)
    return Projections(path, data, flats, darks, angles, _angle_unit(arrays.get(theta or "?")), known, rows, bare)


def field_of(path: Path, array: Any, data: Stack, axis: int = 0) -> Stack:
    """Flat or dark images. One alone may come without an axis that counts them."""
    one = array.ndim == 1 or (array.ndim == 2 and data.shape[1] > 1)
    return stack_of(path, np.asarray(array[()])[None]) if one else stack_of(path, array, axis)
