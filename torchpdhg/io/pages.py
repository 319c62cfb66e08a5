"""Pictures of many pages in the formats for a screen: a numbered file for each page, or an animation."""

import os
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from torchpdhg.io.bitmaps import as_shown, write_bitmap
from torchpdhg.io.files import listed
from torchpdhg.io.geometry import Geometry
from torchpdhg.io.picture import Picture
from torchpdhg.io.writing import atomic_file

FRAME_MILLISECONDS = 100


def name_pages(path: Path, geometry: Geometry, _: Picture | None = None) -> list[Path]:
    """Name a file for each page, by its place on each axis that has several."""
    counted = [position for position, axis in enumerate(geometry.leading) if axis.length > 1]
    labels = {p: geometry.axes[p].name * (p != counted[-1] or geometry.depth() not in (p, None)) for p in counted}
    return [
        path.with_stem(path.stem + "".join(f"_{label}{index[p]:03d}" for p, label in labels.items()))
        for index in np.ndindex(*geometry.shape[:-2])
    ]


def name_animations(path: Path, geometry: Geometry, _: Picture | None = None) -> list[Path]:
    played = _find_played_axis(geometry)
    return name_pages(path, Geometry(tuple(axis for place, axis in enumerate(geometry.axes) if place != played)))


def _find_played_axis(geometry: Geometry) -> int | None:
    return next((axis for axis in (geometry.time(), geometry.depth()) if axis is not None), None)


def _page(picture: Picture, stored: np.ndarray) -> Picture:
    return replace(picture, stored=stored, geometry=Geometry(picture.geometry.axes[-2:]), padding=picture.missing_value)


def write_pages(path: Path, picture: Picture, kind: str) -> None:
    for name, plane in zip(names := name_pages(path, picture.geometry), picture.planes(), strict=True):
        write_bitmap(name, _page(picture, plane), kind)
    if len(names) > 1:
        numbered = re.compile(rf"{re.escape(path.stem)}(_[a-z]*\d{{3,}})+{re.escape(path.suffix)}")
        if stale := sorted(set(filter(numbered.fullmatch, os.listdir(path.parent))) - {name.name for name in names}):
            warnings.warn(f"{path}: {listed(stale, 3)} beside its pages are not of this picture", stacklevel=1)


def write_animations(path: Path, picture: Picture) -> None:
    """Through the frames, or else through the slices, with one file for each place on any other axis."""
    played, stored = _find_played_axis(picture.geometry), picture.stored
    series = stored[..., None, :, :, :] if played is None else np.moveaxis(stored, played, -4)
    for name, index in zip(name_animations(path, picture.geometry), np.ndindex(*series.shape[:-4]), strict=True):
        frames = (as_shown(_page(picture, plane), "GIF").stored for plane in series[index])
        first, *rest = (Image.fromarray(own[..., 0] if own.shape[-1] < 3 else own[..., :3]) for own in frames)
        with atomic_file(name) as file:
            first.save(file, "GIF", save_all=True, append_images=rest, duration=FRAME_MILLISECONDS, loop=0)
