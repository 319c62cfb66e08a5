"""Settling what a file of projections holds: its angles, its kind of values, and its sinograms one by one."""

import math
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpdhg.ct.corrections import line_integrals, repaired, without_stripes
from torchpdhg.ct.sinograms import edges, looks_like_counts
from torchpdhg.io.containers import CONTAINER_SUFFIXES, open_container
from torchpdhg.io.files import FileError, decoding, require_readable
from torchpdhg.io.projections import Projections, Stack, field_of, open_projections
from torchpdhg.operators.radon import look_like_degrees

# Rows are read in blocks of this many entries, since files store whole projections one after another.
BLOCK_ENTRIES = 2**25
# The logarithm of measured counts stays below this.
OPAQUE = 15.0
# Angles in the wrong unit span less than this, or more turns than any scan that is not in large steps.
LEAST_ARC, MOST_TURNS, GOLDEN_STEP = math.radians(7), 8, 2.5


def completed(scan: Projections, options: Namespace) -> Projections:
    """With what the flags say, and with angles in radians that fit the data."""
    path, given = scan.path, _given_angles(options.angles)
    angles, unit = (scan.angles, scan.angle_unit) if options.angles is None else (given, None)
    if scan.bare is not None:
        fitting = [axis for axis, length in enumerate(scan.bare.shape) if angles is not None and length == len(angles)]
        scan = scan.with_angle_axis(next(iter(fitting), 0) if options.angle_axis is None else options.angle_axis)
    count = scan.data.shape[0]
    if angles is None:
        if options.angles is None:
            raise FileError(path, "names no angles; pass them with --angles, as 0:180, as 0:360 or in a file")
        start, stop, *closed = options.angles.split(":")
        angles = np.linspace(float(start), float(stop), count, endpoint=bool(closed))
    if len(angles) != count or not np.isfinite(angles).all() or not np.ptp(angles):
        raise FileError(
            path,
            f"its {len(angles)} angles, from {angles.min():g} to {angles.max():g}, do not fit its {count} projections "
            f"of {scan.data.shape[1]}×{scan.data.shape[2]}; pass --angles, or --angle-axis",
        )
    angles = angles.astype(float)
    unit = options.angle_unit or unit or ("degrees" if look_like_degrees(torch.from_numpy(angles)) else "radians")
    angles = np.deg2rad(angles) if unit == "degrees" else angles
    if (
        not LEAST_ARC
        < np.ptp(angles)
        < max(MOST_TURNS * 2 * math.pi, GOLDEN_STEP * (np.median(abs(np.diff(angles))) > 1.5) * count)
    ):
        raise FileError(path, f"its angles span {np.degrees(np.ptp(angles)):.4g}° if in {unit}; check --angle-unit")
    flats, darks = (
        own if flag is None else _field(flag, scan.data)
        for own, flag in [(scan.flats, options.flat), (scan.darks, options.dark)]
    )
    for name, stack in [("flat", flats), ("dark", darks)]:
        if stack is not None and stack.shape[1:] != scan.data.shape[1:]:
            raise FileError(path, f"its {name} fields are {stack.shape[1:]}, but its projections {scan.data.shape[1:]}")
    names = ("detector_pixel", "source_distance", "detector_distance")
    geometry = scan.geometry | {name: value for name in names if (value := getattr(options, name)) is not None}
    row_pitch = options.detector_pixel or scan.row_pitch or geometry.get("detector_pixel")
    return replace(
        scan, angles=angles % (2 * math.pi), flats=flats, darks=darks, geometry=geometry, row_pitch=row_pitch
    )


def _given_angles(text: str | None) -> np.ndarray | None:
    """Those of a file. A range has to wait for the count of projections."""
    if text is None:
        return None
    if not Path(text).exists() and text.count(":") in (1, 2):
        try:
            if all(math.isfinite(float(word)) for word in text.removesuffix(":").split(":", 1)):
                return None
        except ValueError:
            raise ValueError(f"--angles {text} is neither a file nor a range such as 0:180") from None
    require_readable(path := Path(text))
    if path.suffix.lower() in CONTAINER_SUFFIXES:
        with open_container(path) as container:
            name = container.named("theta", "angles", "angle", "")
            if name is None:
                raise FileError(path, f"holds no array named angles, but {container.listing()}")
            return np.array(container.whole(name)).ravel()
    with decoding(path, "a list of numbers"):
        raw = path.read_bytes()
        words = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return np.array([float(word) for word in words.replace(",", " ").replace(";", " ").split()]).reshape(-1)


def _field(path: Path, data: Stack) -> Stack:
    with open_projections(path) if path.suffix.lower() != ".npy" else open_container(path) as source:
        array = source.bare if isinstance(source, Projections) else source.arrays[""]
        return field_of(path, np.array(source.data.load(slice(None)) if array is None else array), data)  # type: ignore[union-attr]


def holds_counts(scan: Projections, options: Namespace) -> bool:
    if options.values is not None:
        return options.values == "counts"
    middle = scan.data.shape[1] // 2
    sinogram = torch.from_numpy(scan.data.load(slice(middle, middle + 1))[:, 0]).nan_to_num(0.0, 0.0, 0.0)
    if scan.flats is not None or looks_like_counts(sinogram):
        return True
    if float(edges(sinogram).median()) > OPAQUE:
        raise FileError(
            scan.path,
            "its edges show no air, so it may hold raw counts or line integrals; pass --flat, or --values",
        )
    return False


def sinograms(scan: Projections, rows: Sequence[int], counts: bool, options: Namespace) -> Iterator[tuple[Tensor, int]]:
    """The corrected line integrals of these rising rows, each with its number of dead columns."""
    views, _, columns = scan.data.shape
    block, flats, darks, loaded = np.empty(0), None, None, range(0)
    for row in rows:
        if row not in loaded:
            last = max(other for other in rows if other < row + max(BLOCK_ENTRIES // (views * columns), 1))
            loaded, span = range(row, last + 1), slice(row, last + 1)
            block = scan.data.load(span)
            flats, darks = (
                None if stack is None else _typical_image(stack.load(span)) for stack in (scan.flats, scan.darks)
            )
        sinogram = torch.from_numpy(block[:, row - loaded[0]])
        if counts:
            dark = torch.zeros(columns) if darks is None else darks[row - loaded[0]]
            sinogram = line_integrals(
                sinogram, _open_beam(scan, sinogram) if flats is None else flats[row - loaded[0]], dark
            )
        if not sinogram.isfinite().any():
            warnings.warn(f"{scan.path}: some rows have no beam, or no finite values, and are black", stacklevel=1)
        sinogram, dead = repaired(sinogram)
        yield sinogram if options.keep_rings else without_stripes(sinogram), dead


def _typical_image(images: np.ndarray) -> Tensor:
    """The mean of the middle half at each pixel, which drops cosmic rays and keeps most of the averaging."""
    return torch.from_numpy(np.sort(images, 0)[len(images) // 4 : len(images) - len(images) // 4].mean(0))


def _open_beam(scan: Projections, counts: Tensor) -> Tensor:
    warnings.warn(f"{scan.path}: has no flat field, so its edges stand for the open beam; see --flat", stacklevel=1)
    return edges(counts).nanmedian(1).values.max().expand(counts.shape[1])
