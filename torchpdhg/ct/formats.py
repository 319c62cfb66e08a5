"""Reading X-ray projections from arrays, image folders, and Data Exchange, NeXus and Nikon files."""

import math
import posixpath
import re
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.ct import nikon
from torchpdhg.ct.projections import ANGLE_NAMES, Projections, Stack, read_angle_unit, wrap_field, wrap_stack
from torchpdhg.files.containers import Container, as_text, read_attribute
from torchpdhg.files.formats import (
    HDF5,
    PROJECTIONS,
    Format,
    as_container,
    find_format,
    is_path,
    list_descriptions,
    read_content,
)
from torchpdhg.files.geometry import MILLIMETRES
from torchpdhg.files.images import read_image
from torchpdhg.files.ome_zarr import Chunked
from torchpdhg.files.picture import Picture
from torchpdhg.storage.reading import FileError, is_folder, join_names, list_files, release, spool, translate_errors

FLAT_NAMES, DARK_NAMES = ("data_white", "flat", "flats", "white"), ("data_dark", "dark", "darks")
DATA_NAMES = ("sinogram", "sino", "projections", "proj", "data")
# The whole words that mark the name of an image that is no projection.
FLAT_WORDS = r"(pre|post)?((flat|white|bright)(field|beam|image)?s?|open(beam)?s?|ob|ff|io|ref(hst|s|erences?)?)"
DARK_WORDS = r"(pre|post)?(dark(field|current|image|end|hst)?s?|df|di)"
# So many images with like names and no such word are the projections, however many flat fields there are.
LEAST_VIEWS = 8
# The image keys of NeXus, and the words in the name of an array that may hold its angles.
PROJECTION, FLAT, DARK = 0, 1, 2
ANGLE_WORDS = ("theta", "angle", "rot", "omega")


def read_projections(path: Any, *, key: str | None = None) -> Projections:
    """Read a CT scan's projections, with any flat and dark fields, angles and geometry that its file holds.

    Detector rows are read as they are used.

    Args:
        path: A file, a folder of images, Nikon's `.xtekct` file or its folder, or an array
             of (angles, columns) or (angles, rows, columns).
        key: The array or the NeXus entry to read, where a file holds several.
    """
    if is_path(path) and is_folder(Path(path)):
        return _read_folder(Path(path))
    content = read_content(path, PROJECTIONS)
    if isinstance(content, Projections):
        return content
    with content.close_on_failure(), translate_errors(content.path, "a file of projections"):
        if isinstance(content, Picture):
            pages = _get_pages(content)
            array = pages[0] if len(pages) == 1 else pages
            return Projections(content.path, wrap_stack(content.path, array), **_read_pitches(content), bare=array)
        container = as_container(content)
        detector = None if container.file is None else _find_nexus_detector(container, key)
        scan = _read_arrays(container, key) if detector is None else _read_nexus(container, detector)
        return replace(scan, file=content.file)


def read_field(source: Any, data: Stack) -> Stack:
    """Read flat or dark images for a stack of projections, from a file, a folder, an array or a number."""
    if not is_path(source) or Path(source).suffix.lower() == ".npy":
        container = as_container(read_content(source, PROJECTIONS))
        return wrap_field(container.path, np.array(container.read_array("")), data)
    with read_projections(source) as images:
        return wrap_field(images.path, np.array(images.data if images.bare is None else images.bare), data)


def list_images(folder: Path) -> list[Path]:
    """List a folder's image files in the order of the numbers in their names, so that 2 comes before 10."""
    paths = [path for path in list_files(folder) if (own := find_format(path)) and own.is_picture]
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), str(path)))


def _get_pages(picture: Picture) -> Any:
    if isinstance(picture.stored, Chunked) and (pages := picture.stored.as_pages()) is not None:
        return pages
    if picture.channels != 1:
        raise FileError(picture.path, f"has {picture.channels} channels, but a projection is grey")
    return picture.stored[..., 0].reshape(-1, *picture.stored.shape[-3:-1])


def _read_pitches(picture: Picture) -> dict[str, Any]:
    """Read the detector's pixel width and height in mm from an image file's metadata, as keywords for `Projections`."""
    # Programs write 72, 96 or 300 dots per inch for no reason.
    rows, columns = (
        axis.step if axis.unit == "mm" and axis.step and round(25.4 / axis.step, 1) not in (1, 72, 96, 300) else None
        for axis in picture.geometry.axes[-2:]
    )
    return {"geometry": {"detector_pixel": columns} if columns else {}, "row_pitch": rows}


def _read_pages(paths: list[Path]) -> np.ndarray:
    """Read the pages of some image files into one (pages, rows, columns) array, which is on disk if it is large."""
    first = _get_pages(read_image(paths[0]))
    if len(paths) == 1:
        return first
    pages = spool((len(paths), *first.shape), first.dtype.newbyteorder("="))
    for index, path in enumerate(paths):
        if (own := _get_pages(read_image(path))).shape != first.shape or own.dtype != first.dtype:
            raise FileError(path, f"differs in size or type from {paths[0].name}, so they are not of one scan")
        pages[index] = own
        release(pages)
    return pages.reshape(-1, *pages.shape[2:])


def _read_nikon(path: Path) -> Projections:
    """Read the scan that Nikon's `.xtekct` file describes, with its images, its angles and its geometry."""
    scan = nikon.read_xtekct(path)
    data = wrap_stack(path, _read_pages(scan.images))
    if any(stated not in (None, own) for stated, own in zip(scan.detector_shape, data.shape[1:], strict=True)):
        sizes = ["×".join(f"{side or 0:g}" for side in shape) for shape in (scan.detector_shape, data.shape[1:])]
        raise FileError(path, f"describes a detector of {sizes[0]} pixels, but its images have {sizes[1]}")
    flat = None if scan.white is None else wrap_field(path, np.array(scan.white), data)
    geometry, alignment = nikon.locate_detector(scan, data.shape[1:])
    stored = Projections(
        path, data, flat, geometry=geometry, row_pitch=scan.pitches[0], alignment=alignment, fixed_start=True
    )
    # Nikon's angles count from the detector's normal, and ours from the ray through the axis.
    return stored.with_angles(scan.angles - (np.degrees(alignment.tilt[2]) if alignment else 0), "degrees")


def _read_folder(folder: Path) -> Projections:
    """Read a folder as one CT scan, by its metadata file or as images whose names mark the flat and dark fields."""
    if described := list_descriptions(folder):
        first, count = described[0], len(described)
        if count > 1:
            raise FileError(folder, f"holds {count} {first.suffix.lower()} files; name one, such as {first.name}")
        return read_projections(first)
    if not (paths := list_images(folder)):
        raise FileError(folder, "holds no images")
    names = {path: re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(path.relative_to(folder))).lower() for path in paths}
    words = {path: frozenset(re.findall(r"[a-z]+", name)) for path, name in names.items()}

    def is_marked(own: frozenset[str], pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in own)

    # The words of the projections are the sample's, as in white_oak_0001.
    families = Counter(words.values()).most_common()
    plain = [own for own, n in families if n >= LEAST_VIEWS and not is_marked(own, f"{FLAT_WORDS}|{DARK_WORDS}")]
    sample = plain[0] if plain else families[0][0]
    darks = [path for path in paths if is_marked(words[path] - sample, DARK_WORDS)]
    flats = [path for path in paths if is_marked(words[path] - sample, FLAT_WORDS) and path not in darks]
    views = [path for path in paths if path not in {*flats, *darks}]
    pages = _read_pages(views)
    flat, dark = (wrap_stack(folder, _read_pages(found)) if found else None for found in (flats, darks))
    return Projections(folder, wrap_stack(folder, pages), flat, dark, **_read_pitches(read_image(views[0])), bare=pages)


def _find_data_name(container: Container, key: str | None) -> str:
    """Find the name of the array of projections in a file: by `key`, by a usual name, or as the only candidate."""
    arrays = container.arrays
    if key is not None:
        return name if (name := f"{key.strip('/')}/data") in arrays else key.strip("/")
    if "exchange/data" in (*arrays, *container.broken):
        return "exchange/data"
    images = container.drop_aliases(name for name, array in arrays.items() if sum(n > 1 for n in array.shape) > 1)
    for word in DATA_NAMES:
        if named := [name for name in images if posixpath.basename(name).lower() == word]:
            images = named
            break
    if len(images) != 1:
        message = f"cannot tell which array holds the projections among {container.describe_arrays()}; pass key="
        raise FileError(container.path, message)
    return images[0]


def _read_arrays(container: Container, key: str | None) -> Projections:
    """Read a CT scan from named arrays: a Data Exchange file, a Helsinki dataset's MATLAB struct, or the like."""
    path, arrays, name = container.path, container.arrays, _find_data_name(container, key)

    def open_array(name: str) -> Any:
        return container.read_array(name) if container.reversed_axes else container.open_array(name)

    def find_beside(*names: str) -> str | None:
        own = (posixpath.join(posixpath.dirname(name), each) for each in names)
        broken = next((each for each in own if each in container.broken), None)
        return broken or container.find_name(*names, beside=name)

    def read_number(*names: str) -> float | None:
        return None if (found := find_beside(*names)) is None else float(np.ravel(container.read_array(found))[0])

    array, exchange = open_array(name), re.fullmatch(r"(.*/)?exchange_?\d*/data", name) is not None
    by_rows = read_attribute(arrays[name], "axes").startswith("y:")
    data = wrap_stack(path, array, int(by_rows))
    flats, darks = (
        None if found is None else wrap_field(path, open_array(found), data, int(by_rows))
        for found in (find_beside(*FLAT_NAMES), find_beside(*DARK_NAMES))
    )
    columns, rows = (
        _read_millimetres(
            arrays.get(find_beside(f"actual_pixel_size_{axis}", f"pixel_size_{axis}", f"{axis}_pixel_size") or "?")
        )
        for axis in "xy"
    )
    source, detector = read_number("distancesourceorigin"), read_number("distancesourcedetector")
    geometry = {"detector_pixel": columns or (source and read_number("pixelsizepost", "pixelsize"))}
    geometry |= {"source_distance": source, "detector_distance": detector - source} if source and detector else {}
    known = {name: value for name, value in geometry.items() if value}
    scan = Projections(path, data, flats, darks, geometry=known, row_pitch=rows, bare=None if exchange else array)
    if (theta := find_beside(*ANGLE_NAMES)) is not None:
        return scan.with_angles(container.read_array(theta), read_angle_unit(arrays[theta]))
    # The format's own default.
    return scan.with_angles(np.linspace(0, 180, data.shape[0]), "degrees") if exchange else scan


def _list_nikon_files(path: Path) -> list[Path]:
    """List the images of the scan that an `.xtekct` file describes, and any lists of angles beside it."""
    lists = [own for own in path.parent.iterdir() if own.suffix.lower() in (".ang", ".txt")]
    return [*nikon.read_xtekct(path).images, *sorted(lists)]


def _read_millimetres(item: Any) -> float | None:
    """Read the length in an HDF5 dataset in mm, or give None if it has no known unit or is not positive."""
    factor = MILLIMETRES.get(read_attribute(item, "units") or read_attribute(item, "unit"))
    size = float(item[(0,) * item.ndim]) * factor if factor else 0.0
    return size if 0 < size < math.inf else None


def _find_nexus_detector(container: Container, key: str | None) -> str | None:
    """Find the NeXus group that holds a scan's frames and image keys, or give None if the file has none.

    `key` may name the group, its frames, or an entry above it.
    """
    arrays, chosen = container.arrays, (key or "").strip("/")
    groups = [posixpath.dirname(name) for name in arrays if posixpath.basename(name) == "image_key"]
    groups = [group for group in groups if f"{group}/data/".startswith(chosen + "/" * bool(chosen))]
    # An entry's own detector, and a subentry of NXtomo, go before other links to the same frames.
    groups.sort(key=lambda group: (not group.endswith("instrument/detector"), "instrument" not in group))
    frames = container.drop_aliases(name for group in groups if (name := f"{group}/data") in arrays)
    frames = [name for name in frames if arrays[name].ndim > 1]
    if len(frames) > 1:
        entries = [_get_entry(name) for name in frames]
        names = entries if len(set(entries)) == len(entries) else frames
        raise FileError(container.path, f"holds the scans {join_names(names, 5)}; name one with key=")
    missing = [group for group in groups if f"{group}/data" in container.broken]
    return posixpath.dirname(frames[0]) if frames else next(iter(missing), None)


def _get_entry(name: str) -> str:
    return name.rsplit("/instrument/", 1)[0] if "/instrument/" in name else name.split("/")[0]


def _read_nexus(container: Container, detector: str) -> Projections:
    """Read the projections, flat and dark fields, pixel size and angles of one detector in a NeXus file."""
    path, arrays, entry = container.path, container.arrays, _get_entry(detector)
    frames = container.open_array(f"{detector}/data")
    # The control key also marks the frames that were only taken for alignment.
    control = f"{detector}/image_key_control"
    keys = container.read_array(control if control in arrays else f"{detector}/image_key").ravel()
    if len(keys) != len(frames) or PROJECTION not in keys:
        raise FileError(path, f"has {len(frames)} images, but {len(keys)} image keys or none for a projection")
    flips = _read_flips(container, entry, detector)
    data, flats, darks = (
        _flip(wrap_stack(path, frames, 0, keys == key), *flips) if key in keys else None
        for key in (PROJECTION, FLAT, DARK)
    )
    assert data is not None
    # The size at the sample allows for the optics and the beam's spread, and that of the detector may not.
    columns, rows = (
        _read_millimetres(arrays.get(f"{entry}/sample/{name}")) or _read_millimetres(arrays.get(f"{detector}/{name}"))
        for name in ("x_pixel_size", "y_pixel_size")
    )
    geometry = {"detector_pixel": columns} if columns else {}
    scan = Projections(path, data, flats, darks, geometry=geometry, row_pitch=rows)
    if (name := _find_nexus_angles(container, entry, f"{detector}/data", (len(keys), data.shape[0]))) is None:
        return scan
    angles = container.read_array(name).ravel()
    if len(angles) == len(keys):
        angles = angles[keys == PROJECTION]
    return scan.with_angles(angles, read_angle_unit(arrays[name]))


def _find_nexus_angles(container: Container, entry: str, frames: str, counts: tuple[int, int]) -> str | None:
    """Find the name of the dataset that holds a NeXus scan's rotation angles, or return None.

    It is NXtomo's `rotation_angle`, or else the only array of angles in an NXdata group with the frames.
    """
    arrays = container.arrays
    if (standard := f"{entry}/sample/rotation_angle") in arrays:
        return standard
    beside = {posixpath.dirname(name) for name, array in arrays.items() if array.id == arrays[frames].id}
    names = container.drop_aliases(
        name
        for name, array in arrays.items()
        if posixpath.dirname(name) in beside
        and array.shape in [(count,) for count in counts]
        and any(word in posixpath.basename(name).lower() for word in ANGLE_WORDS)
    )
    # A readback is truer than the value that was asked for.
    names = [name for name in names if not name.endswith("_set")] or names
    return names[0] if len(names) == 1 else None


def _read_flips(container: Container, entry: str, detector: str) -> tuple[bool, bool]:
    """Read whether a NeXus detector's rows and its columns are flipped, from its flip flags and any 180° rotations."""
    arrays, group = container.arrays, container.file[entry]
    flips = [
        (name := f"{detector}/{axis}_flipped") in arrays and as_text(container.open_array(name)[()]) in ("true", "1")
        for axis in "yx"
    ]
    # Before its version 2, ESRF's writer had x along the beam and z upwards. NeXus has z along the beam and y upwards.
    is_early = read_attribute(group, "version").startswith(("0.", "1."))
    old = is_early and read_attribute(group, "NeXus_Coordinate_System") != "mcstas"
    for turn in (array for name, array in arrays.items() if name.startswith(f"{detector}/transformations/")):
        if read_attribute(turn, "transformation_type") == "rotation":
            degrees = float(turn[(0,) * turn.ndim]) * (180 / math.pi if read_angle_unit(turn) == "radians" else 1)
            across, up, beam = np.roll(np.ravel(turn.attrs.get("vector", (0, 0, 0))) != 0, -old)
            half_turns = round(degrees / 180)
            if abs(degrees - 180 * half_turns) > 1e-3:
                warnings.warn(f"{container.path}: its detector's turn of {degrees:g}° is not applied", stacklevel=1)
            elif half_turns % 2:
                flips = [flips[0] ^ bool(across or beam), flips[1] ^ bool(up or beam)]
    return flips[0], flips[1]


def _flip(stack: Stack, rows: bool, columns: bool) -> Stack:
    def load(wanted: slice) -> np.ndarray:
        places = range(stack.shape[1])[:: -1 if rows else 1][wanted]
        block = stack.load(slice(min(places), max(places) + 1))[:, :: places.step]
        return np.ascontiguousarray(block[..., ::-1] if columns else block)

    return Stack(stack.shape, stack.dtype, load) if rows or columns else stack


FORMATS = (
    replace(HDF5, suffixes=(".nx", ".nxs")),
    Format(
        "Nikon", (".xtekct",), _read_nikon, holds=(PROJECTIONS,), companions=_list_nikon_files, describes_folder=True
    ),
)
