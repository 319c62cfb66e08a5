"""OME-Zarr 0.4 and 0.5, whose chunks are files of their own, so that ranks can read and write them side by side."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.io.files import FileError, decoding, release
from torchpdhg.io.geometry import Axis, Geometry, measured
from torchpdhg.io.parts import current_parts
from torchpdhg.io.picture import Picture, picture_of
from torchpdhg.io.writing import atomic_store

NAME = "OME-Zarr"
CHUNK_SIDE = 1024
# The pages of one layer of chunks are kept while they are read one by one, if they take at most so many bytes.
LAYER_BYTES = 2**28
UNITS = {"millimeter": "mm", "nanometer": "nm", "centimeter": "cm", "picometer": "pm"}
UNITS |= {"second": "s", "millisecond": "ms", "microsecond": "µs", "minute": "min", "hour": "h"}


@dataclass
class Chunked:
    """A Zarr array that is decoded as it is indexed, less the leading axes that `fixed` indexes.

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
        with decoding(self.path, "a Zarr array"):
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

    def pages(self) -> "Chunked | None":
        """As (pages, H, W), if no axis before those has several entries."""
        *leading, _, _ = self.source.shape
        fits = leading and math.prod(leading[:-1]) == 1
        return replace(self, fixed=(0,) * (len(leading) - 1), channel=False) if fits else None


def read_zarr(path: Path) -> Picture:
    """The finest level of the first image, or a bare array."""
    zarr = import_extra("zarr", "zarr")
    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        return picture_of(path, cast(Any, Chunked(path, node)), format=NAME)
    if "bioformats2raw.layout" in _metadata(node):
        if "1" in node:
            raise FileError(path, f"holds several images; name one, such as {path / '0'}")
        node = node["0"]
    if not (metadata := _metadata(node)).get("multiscales"):
        raise FileError(path, "is a Zarr group with no image in it; name the folder of one image")
    scales = metadata["multiscales"][0]
    array, steps = node[(level := scales["datasets"][0])["path"]], np.ones(1)
    for change in [*level.get("coordinateTransformations", []), *scales.get("coordinateTransformations", [])]:
        steps = steps * change.get("scale", 1)
    listed = [own if isinstance(own, dict) else {"name": own} for own in scales.get("axes", "tczyx")]
    names = [{"t": "time", "c": "channel"}.get(own["name"].lower(), own["name"].lower()) for own in listed]
    names = [own["type"] if own.get("type") in ("time", "channel") else name for own, name in zip(listed, names)]
    axes = [
        measured(
            name, length, step if step != 1 or "unit" in own else None, UNITS.get(unit := own.get("unit", ""), unit)
        )
        for own, name, length, step in zip(listed, names, array.shape, steps * np.ones(array.ndim), strict=True)
    ]
    header = metadata | {"multiscales": [scales | {"datasets": [level | {"path": "0"}]}]}, node.metadata.zarr_format
    return picture_of(path, cast(Any, Chunked(path, array)), axes, format=NAME, header=header)


def _metadata(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


def axes_of(path: Path, geometry: Geometry) -> dict[str, int]:
    """The positions of the axes that the format has, in its order. Other axes must have one entry."""
    import_extra("zarr", "zarr")
    count, found = len(geometry.axes), {"t": geometry.time(), "c": None, "z": geometry.depth()}
    others = [place for place, axis in enumerate(geometry.leading) if axis.length > 1 and place not in found.values()]
    if len(others) > 1:
        names = " and ".join(geometry.axes[place].name for place in others)
        raise FileError(path, f"OME-Zarr holds only one axis beside space and time, not {names}; write .nii.gz or .h5")
    found |= {"c": next(iter(others), None), "y": count - 2, "x": count - 1}
    return {name: place for name, place in found.items() if place is not None}


def _described(name: str, axis: Axis) -> tuple[dict[str, str], float]:
    """Its entry in the header, and its scale. Lengths below 10 µm are in micrometres, as microscopes give them."""
    entry, step = {"name": name, "type": {"t": "time", "c": "channel"}.get(name, "space")}, axis.step or 1.0
    if name == "c" or not (axis.step and axis.unit):
        return entry, 1.0 if name == "c" else step
    unit, factor = ("second", 1) if name == "t" else ("micrometer", 1000) if step < 0.01 else ("millimeter", 1)
    return entry | {"unit": unit}, float(f"{step * factor:.12g}")


def write_zarr(path: Path, picture: Picture) -> None:
    """One level, with chunks that each lie in one page. Every rank writes its own pages."""
    zarr, parts, picture = import_extra("zarr", "zarr"), current_parts(), picture.without_ink()
    colours = [Axis("channel", picture.channels)] * (picture.channels > 1)
    geometry = replace(picture.geometry, axes=(*colours, *picture.geometry.axes))
    if picture.format == NAME and picture.header is not None:
        (metadata, version), places = picture.header, list(range(len(geometry.axes)))
    else:
        named = axes_of(path, geometry)
        entries, steps = zip(*(_described(name, geometry.axes[place]) for name, place in named.items()), strict=True)
        level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": list(steps)}]}
        scales = {"version": "0.4", "axes": list(entries), "datasets": [level]}
        metadata, version, places = {"multiscales": [scales]}, 2, list(named.values())
    shape = [geometry.axes[place].length for place in places]
    with atomic_store(path, parts.ranks) as temporary:
        if parts.leads:
            chunks = [*[1] * (len(shape) - 2), *(min(side, CHUNK_SIDE) for side in shape[-2:])]
            names = version > 2 and [own["name"] for own in metadata["multiscales"][0]["axes"]]
            layout = {"dimension_names": names} if names else {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
            group = zarr.create_group(
                temporary, zarr_format=version, attributes={"ome": metadata} if names else metadata
            )
            group.create_array("0", shape=shape, chunks=chunks, dtype=picture.exported_dtype, fill_value=0, **layout)
        parts.each(None)
        array = zarr.open_array(temporary / "0", mode="r+")
        for page in map(tuple, np.argwhere(parts.written(picture.geometry.shape[:-2])).tolist()):
            plane = picture.exported(picture.stored[page])
            for colour in range(picture.channels):
                index = (*[colour] * len(colours), *page)
                array[tuple(index[place] for place in places[:-2])] = plane[..., colour]
            release(picture.stored)
