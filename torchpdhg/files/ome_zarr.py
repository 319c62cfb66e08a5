"""Reading and writing OME-Zarr 0.4 and 0.5, whose chunks are separate files that ranks can access in parallel."""

import json
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.core.ranks import Ranks
from torchpdhg.files.geometry import SPATIAL, Axis, Geometry, build_axis, scale_lengths
from torchpdhg.files.picture import Picture, build_picture, find_share
from torchpdhg.storage.reading import (
    SYSTEM_FILES,
    FileError,
    WriteError,
    has_zarr_header,
    release,
    require_memory,
    require_stored,
    translate_errors,
    walk_files,
)
from torchpdhg.storage.writing import Transaction, require_writable

NAME = "OME-Zarr"
# The longest side of a chunk that is written.
CHUNK_SIDE = 1024
# The pages of one layer of chunks are kept while they are read one by one, if they take at most so many bytes.
LAYER_BYTES = 2**28
LENGTH_UNITS = {"µm": "micrometer", "mm": "millimeter"}
TIME_UNITS = {"second": "s", "millisecond": "ms", "microsecond": "µs", "minute": "min", "hour": "h"}
# A file counts as at least one sector, so that chunks which are packed to a few bytes are not taken for missing ones.
SECTOR_BYTES = 512
HEADERS = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
CHUNK_KEY = re.compile(r"(c|\d+)([./]\d+)*")


@dataclass
class Chunked:
    """A lazy NumPy-like view of a Zarr array, which decodes chunks only when it is indexed.

    `fixed` holds indices for leading axes, which the view leaves out.
    With `channel`, it has a last axis of length 1, as a picture's `stored` has.
    """

    path: Path
    source: Any
    fixed: tuple[int, ...] = ()
    channel: bool = True
    _layer: tuple[Any, Any] = field(default=(None, None), init=False, repr=False)

    def __post_init__(self) -> None:
        self.shape = (*self.source.shape[len(self.fixed) :], *[1] * self.channel)
        self.dtype, self.ndim, self.size = np.dtype(self.source.dtype), len(self.shape), math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        index = index if isinstance(index, tuple) else (index,)
        if any(own is Ellipsis or own is None for own in index) or len(index) + self.channel > self.ndim:
            return self[()][index]
        with translate_errors(self.path, "a Zarr array"):
            values = self._read((*self.fixed, *index))
        return values[..., None] if self.channel else values

    def _read(self, index: tuple[Any, ...]) -> np.ndarray:
        page, chunks = index[: (rank := self.source.ndim - 2)], self.source.chunks[:rank]
        small = math.prod((*chunks, *self.source.shape[-2:])) * self.dtype.itemsize <= LAYER_BYTES
        if not small or math.prod(chunks) == 1 or len(page) < rank or any(isinstance(own, slice) for own in page):
            return np.asarray(self.source[index])
        layer = tuple(slice(at // side * side, (at // side + 1) * side) for at, side in zip(page, chunks, strict=True))
        if self._layer[0] != layer:
            self._layer = layer, self.source[layer]
        return self._layer[1][(*(at % side for at, side in zip(page, chunks, strict=True)), *index[rank:])].copy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype)

    def transpose(self, axes: Any) -> np.ndarray:
        return self[()].transpose(axes)

    def as_pages(self) -> "Chunked | None":
        """View a (1, …, 1, N, H, W) array as a stack (N, H, W), or return None if it has any other shape."""
        *leading, _, _ = self.source.shape
        fits = leading and math.prod(leading[:-1]) == 1
        return replace(self, fixed=(0,) * (len(leading) - 1), channel=False) if fits else None


def read_zarr(path: Path) -> Picture:
    """Read an OME-Zarr image at full resolution, or the pyramid level or plain Zarr array that `path` names.

    Of several multiscale images in one group, it reads the first.
    """
    zarr = import_extra("zarr", "zarr")
    node, folder, level = zarr.open(path, mode="r"), path.absolute(), None
    if isinstance(node, zarr.Array):
        array, (node, level) = node, _find_level(zarr, folder)
        if level is None:
            return build_picture(path, _open_array(path, array, path), format=NAME)
        folder = folder.parents[len(Path(level["path"]).parts) - 1]
    elif "bioformats2raw.layout" in _get_metadata(node) and "multiscales" not in _get_metadata(node):
        if "1" in node:
            raise FileError(path, f"holds several images; name one, such as {path / '0'}")
        node, folder = node["0"], folder / "0"
    if not (metadata := _get_metadata(node)).get("multiscales"):
        raise FileError(path, "is a Zarr group with no image in it; name the folder of one image")
    scales = metadata["multiscales"][0]
    array = node[(level := level or scales["datasets"][0])["path"]]
    header = metadata | {"multiscales": [scales | {"datasets": [level | {"path": "0"}]}]}, node.metadata.zarr_format
    # The specification only recommends that a map of labels says so itself.
    labels = "image-label" in metadata or (folder.parent.name == "labels" and has_zarr_header(folder.parent))
    stored, axes = _open_array(path, array, folder / level["path"]), _read_axes(scales, level, array.shape)
    return build_picture(path, stored, axes, format=NAME, header=header, labels=labels)


def _find_level(zarr: Any, folder: Path) -> tuple[Any, dict[str, Any] | None]:
    """Find the OME-Zarr group that has the array in `folder` as a pyramid level, and that level's metadata.

    The metadata hold its voxel size. Both are None if there is no such group.
    """
    for parent in takewhile(has_zarr_header, folder.parents):
        for scales in _get_metadata(group := zarr.open(parent, mode="r")).get("multiscales", [])[:1]:
            for level in scales["datasets"]:
                if parent / level["path"] == folder:
                    return group, level
    return None, None


def _read_axes(scales: dict[str, Any], level: dict[str, Any], shape: tuple[int, ...]) -> list[Axis]:
    steps = np.ones(len(shape))
    for change in [*level.get("coordinateTransformations", []), *scales.get("coordinateTransformations", [])]:
        steps = steps * change.get("scale", 1)
    listed = [own if isinstance(own, dict) else {"name": own} for own in scales.get("axes", "tczyx")]
    names = [{"t": "time", "c": "channel"}.get(own["name"].lower(), own["name"].lower()) for own in listed]
    names = [own["type"] if own.get("type") in ("time", "channel") else name for own, name in zip(listed, names)]
    space = [(own.get("unit"), step) for own, name, step in zip(listed, names, steps, strict=True) if name in SPATIAL]
    shared = next((unit for unit, _ in space if unit), None)
    # A scale must be given, so 1 with no unit stands for an unknown one, unless it is part of a ratio such as 5:1:1.
    ratio = shared is None and any(step != 1 for _, step in space)
    axes = []
    for own, name, length, step in zip(listed, names, shape, steps, strict=True):
        known = step != 1 or own.get("unit") or (ratio and name in SPATIAL)
        unit = own.get("unit") or (shared if name in SPATIAL else None)
        axes.append(build_axis(name, length, step if known else None, TIME_UNITS.get(unit or "", unit)))
    return axes


def _open_array(path: Path, array: Any, folder: Path) -> Any:
    """Wrap a Zarr array for lazy reading, and raise if it declares far more data than its files hold.

    Chunks that were never written read as blank.
    """
    chunks = math.prod(-(-length // side) for length, side in zip(array.shape, array.chunks, strict=True))
    pieces, size = max(chunks, math.prod(array.shape[:-2])), np.dtype(array.dtype).itemsize
    require_memory(path, array.chunks, size, "one chunk")
    require_stored(path, array.shape, size, _measure_files(folder), pieces, blank=True)
    return Chunked(path, array)


def _measure_files(folder: Path) -> Iterator[int]:
    folders, seen = [folder], set()
    while folders:
        if (own := folders.pop().resolve()) not in seen:
            seen.add(own)
            for entry in own.iterdir():
                folders += [entry] * entry.is_dir()
                yield max(entry.stat().st_size, SECTOR_BYTES) if entry.is_file() else 0


def _get_metadata(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


def place_axes(path: Path, geometry: Geometry) -> dict[str, int]:
    """Map OME-Zarr's axis names t, c, z, y and x to a geometry's axis indices, and raise if it has further axes."""
    import_extra("zarr", "zarr")
    geometry.require_one_size(path)
    count, found = len(geometry.axes), {"t": geometry.time(), "c": None, "z": geometry.depth()}
    others = [place for place, axis in enumerate(geometry.leading) if axis.length > 1 and place not in found.values()]
    if len(others) > 1:
        names = " and ".join(geometry.axes[place].name for place in others)
        raise FileError(path, f"OME-Zarr holds only one axis beside space and time, not {names}; write .nii.gz or .h5")
    found |= {"c": next(iter(others), None), "y": count - 2, "x": count - 1}
    return {name: place for name, place in found.items() if place is not None}


def _describe_axes(axes: dict[str, Axis]) -> tuple[list[dict[str, str]], list[float]]:
    """Build the OME-Zarr `axes` metadata (name, type, unit) and the scale factors for these axes."""
    space = [name for name in axes if name in SPATIAL]
    lengths, unit = scale_lengths([axes[name] for name in space])
    steps, units = dict(zip(space, lengths, strict=True)), dict.fromkeys(space, LENGTH_UNITS.get(unit, ""))
    if "t" in axes and axes["t"].step:
        steps["t"], units["t"] = float(f"{axes['t'].step:.12g}"), "second" if axes["t"].unit == "s" else ""
    entries = [{"name": name, "type": {"t": "time", "c": "channel"}.get(name, "space")} for name in axes]
    entries = [own | ({"unit": word} if (word := units.get(own["name"])) else {}) for own in entries]
    return entries, [steps.get(name, 1.0) for name in axes]


@contextmanager
def _open_store(
    path: Path, transaction: Transaction, ranks: Ranks | None, create: Callable[[Path], None]
) -> Iterator[Path]:
    """Yield the path of a temporary Zarr store that rank 0 creates with `create` and all ranks then write to."""
    gather = (lambda value: [value]) if ranks is None else ranks.gather
    leads = ranks is None or ranks.rank == 0
    require_writable(path)
    with transaction.reserve(path) if leads else nullcontext(path) as own:
        try:
            if leads:
                create(own)
            yield (store := gather(own)[0])
            gather(None)
        except OSError as error:
            raise WriteError(path, f"cannot be written: {error.strerror or error}") from None
        if not has_zarr_header(store):
            raise FileError(path, "was written by another run at the same time")


def write_zarr(path: Path, picture: Picture, transaction: Transaction, ranks: Ranks | None = None) -> None:
    """Write a picture as OME-Zarr with one resolution level, each rank writing its own share of the 2-D images.

    No chunk spans two images.
    """
    zarr, picture = import_extra("zarr", "zarr"), picture.without_ink()
    colours = [Axis("channel", picture.channels)] * (picture.channels > 1)
    geometry = replace(picture.geometry, axes=(*colours, *picture.geometry.axes))
    if picture.format == NAME and picture.header is not None:
        (metadata, version), places = picture.header, list(range(len(geometry.axes)))
    else:
        named = place_axes(path, geometry)
        entries, steps = _describe_axes({name: geometry.axes[place] for name, place in named.items()})
        level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": steps}]}
        scales = {"version": "0.4", "axes": entries, "datasets": [level]}
        metadata, version, places = {"multiscales": [scales]}, 2, list(named.values())
    shape = [geometry.axes[place].length for place in places]

    def create(store: Path) -> None:
        chunks = [*[1] * (len(shape) - 2), *(min(side, CHUNK_SIDE) for side in shape[-2:])]
        names = version > 2 and [own["name"] for own in metadata["multiscales"][0]["axes"]]
        layout = {"dimension_names": names} if names else {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
        group = zarr.create_group(store, zarr_format=version, attributes={"ome": metadata} if names else metadata)
        group.create_array("0", shape=shape, chunks=chunks, dtype=picture.exported_dtype, fill_value=0, **layout)

    with _open_store(path, transaction, ranks, create) as store:
        array, pages = zarr.open_array(store / "0", mode="r+"), list(np.ndindex(*picture.geometry.shape[:-2]))
        for page in (pages[number] for number in find_share(len(pages), ranks)):
            plane = picture.exported(picture.stored[page])
            for colour in range(picture.channels):
                index = (*[colour] * len(colours), *page)
                array[tuple(index[place] for place in places[:-2])] = plane[..., colour]
            release(picture.stored)


def find_link_targets(store: Path) -> list[Path]:
    """List the targets of the symbolic links in a Zarr store."""
    return [path.resolve() for path in walk_files(store) if path.is_symlink()]


def find_extra_entry(store: Path) -> Path | None:
    """Find a file in a Zarr store that does not belong to its main image, such as a label map or a note, or None."""
    arrays = [PurePosixPath(level) for level in _list_levels(store)]
    groups = {group for array in arrays for group in (array, *array.parents)}
    for path in walk_files(store):
        key = PurePosixPath(path.relative_to(store).as_posix())
        is_header = key.name in HEADERS and key.parent in groups
        is_chunk = any(key.is_relative_to(own) and CHUNK_KEY.fullmatch(str(key.relative_to(own))) for own in arrays)
        is_litter = key.name.lower() in (*SYSTEM_FILES, ".ds_store") or key.name.startswith("._")
        if not (is_header or is_chunk or is_litter):
            return Path(key)
    return None


def _list_levels(store: Path) -> list[str]:
    """List the paths of the pyramid levels of a Zarr store's first image; a plain array is its own only level."""
    header = _read_header(store / "zarr.json")
    if header.get("node_type") == "array" or (store / ".zarray").is_file():
        return ["."]
    attributes = header.get("attributes") or _read_header(store / ".zattrs")
    with suppress(LookupError, TypeError, AttributeError):
        return [str(level["path"]) for level in attributes.get("ome", attributes)["multiscales"][0]["datasets"]]
    return []


def _read_header(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(path.read_bytes()))
    return {}
