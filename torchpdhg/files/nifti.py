"""NIfTI volumes, read and written a slice at a time."""

import gzip
import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.files.geometry import MILLIMETRES, Axis, Geometry, build_axis, fill_steps, is_orthonormal
from torchpdhg.files.picture import Picture, build_picture, find_value_range, quantise
from torchpdhg.storage.reading import FileError, iterate_planes, release, require_memory, require_stored, spool
from torchpdhg.storage.writing import Transaction

NAMES = ("x", "y", "z", "time", "channel", "u", "v")
# Intents whose values are names, which smoothing would turn into nonsense.
LABEL_INTENTS = ("label", "neuroname")


def read_nifti(path: Path) -> Picture:
    nibabel = import_extra("nibabel", "mri")
    image = nibabel.load(path)
    if not isinstance(image, nibabel.Nifti1Image) or len(image.shape) < 2:
        raise FileError(path, "is not a NIfTI image of two or more axes")
    header, proxy = image.header, image.dataobj
    require_stored(path, image.shape, proxy.dtype.itemsize, pieces=math.prod(image.shape[2:]))
    require_memory(path, image.shape[:2], max(proxy.dtype.itemsize, 4), "one slice")
    stored = _read_voxels(path, proxy, nibabel)
    space, time = header.get_xyzt_units()
    axes = [
        build_axis(name, length, step, time if name == "time" else space) if rank < 4 else Axis(name, length)
        for rank, (name, length, step) in enumerate(zip(NAMES, image.shape, header.get_zooms()))
    ]
    origin: Any = None
    if header["sform_code"] or header["qform_code"]:
        affine = image.affine[:3] * MILLIMETRES.get(space, 1.0)
        origin, lengths = tuple(affine[:, 3]), np.linalg.norm(affine[:, :3], axis=0)
        if not (np.isfinite(affine).all() and lengths.min() > 0):
            raise FileError(path, "damaged: its affine has an axis of no length")
        for rank, axis in enumerate(axes[:3]):
            axes[rank] = Axis(axis.name, axis.length, lengths[rank], "mm", tuple(affine[:, rank] / lengths[rank]))
    picture = build_picture(path, stored, geometry=Geometry(tuple(axes[::-1]), origin), format="NIfTI", header=image)
    picture = replace(picture, labels=header.get_intent()[0] in LABEL_INTENTS, rescaled=picture.dtype == np.float32)
    if stored.shape[-1] > 1:
        return replace(picture, alpha=stored.shape[-1] == 4)
    shown = float(header["cal_min"]), float(header["cal_max"])
    return replace(picture, full_scale=1, window=shown if shown[1] > shown[0] else find_value_range(picture))


def _read_voxels(path: Path, proxy: Any, nibabel: Any) -> np.ndarray:
    """Read a NIfTI file's voxels as (…, z, y, x, channels) in the file's units, memory-mapped where possible."""
    colours, scaled = len(proxy.dtype.names or "v"), (proxy.slope, proxy.inter) != (1, 0)
    dtype, shape = proxy.dtype[0] if colours > 1 else proxy.dtype, (*proxy.shape[::-1], colours)
    if path.suffix.lower() != ".gz" and not scaled:
        return np.memmap(path, dtype, "r", proxy.offset, shape)
    stored = spool(shape, np.promote_types(dtype, np.float32) if scaled else dtype)
    with nibabel.openers.Opener(str(path)) as file:
        file.seek(proxy.offset)
        for plane in stored.reshape(-1, *shape[-3:]):
            values = np.frombuffer(file.read(plane.size * dtype.itemsize), dtype).reshape(plane.shape)
            plane[:] = values * proxy.slope + proxy.inter if scaled else values
            release(stored)
        # The checksum is tested at the end of the stream.
        file.read(1)
    return stored


def require_even(path: Path, geometry: Geometry) -> None:
    """Raise if NIfTI cannot store this geometry: uneven slices, varying voxel sizes or too many axes."""
    import_extra("nibabel", "mri")
    geometry.require_one_size(path)
    if geometry.irregular is not None:
        cause = f"NIfTI holds one even grid, but not the input: {geometry.irregular}; write another format"
        raise FileError(path, cause)
    if sum(axis.length > 1 for axis in geometry.axes) > len(NAMES) - 1:
        raise FileError(path, f"NIfTI cannot hold axes of {geometry.shape}; write .npy")


def write_nifti(path: Path, picture: Picture, transaction: Transaction) -> None:
    """Write a picture as NIfTI, with the header that it was read with if that still fits."""
    is_kept = picture.format == "NIfTI" and not (picture.widened and picture.stored.shape[-1] > 1)
    header, planes = _reuse_header(picture) if is_kept else _build_header(picture)
    header["vox_offset"] = 0
    packed = path.suffix.lower() == ".gz"
    with transaction.open_file(path) as output, gzip.GzipFile("", "wb", 1, output, 0) if packed else output as file:
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        for plane in planes:
            file.write(plane.tobytes())


def _reuse_header(picture: Picture) -> tuple[Any, Iterable[np.ndarray]]:
    """Copy the NIfTI header that a picture was read with, and convert its slices to that header's dtype and scaling."""
    header, proxy = picture.header.header.copy(), picture.header.dataobj
    planes: Iterable[np.ndarray] = picture.planes()
    if picture.widened:
        header.set_data_dtype(picture.dtype)
        header.set_slope_inter(1, 0)
        header["cal_min"] = header["cal_max"] = 0
        return header, (plane.astype(header.get_data_dtype()) for plane in planes)
    if (proxy.slope, proxy.inter) != (1, 0):
        planes = (quantise((plane - proxy.inter) / proxy.slope, proxy.dtype, 1) for plane in planes)
    header.set_slope_inter(proxy.slope, proxy.inter)
    return header, (plane if proxy.dtype.names else plane.astype(proxy.dtype) for plane in planes)


def _build_header(picture: Picture) -> tuple[Any, Iterable[np.ndarray]]:
    """Build a new NIfTI header for a picture, and return it with the 2-D slices in file order (depth, time, others)."""
    array, geometry = picture.with_channels_first()
    dtype = np.dtype({"b1": "u1", "f2": "f4"}.get(picture.exported_dtype.str[1:], picture.exported_dtype))
    nibabel, depth = import_extra("nibabel", "mri"), geometry.depth()
    rank = len(geometry.axes)
    plane = sorted((rank - 2, rank - 1), key=lambda position: geometry.axes[position].name)
    others = [p for p in range(rank - 2) if p != depth and geometry.axes[p].length > 1]
    others.sort(key=lambda position: (geometry.axes[position].name not in ("time", "phase"), -position))
    axes = [*(geometry.axes[p] for p in plane), Axis("z", 1) if depth is None else geometry.axes[depth]]
    axes += [geometry.axes[position] for position in others]
    header = (nibabel.Nifti1Header if max(axis.length for axis in axes) < 2**15 else nibabel.Nifti2Header)()
    header.set_data_dtype(dtype)
    header.set_data_shape([axis.length for axis in axes])
    affine = geometry.affine(axes[:3])
    header.set_qform(affine, 0 if geometry.origin is None or _is_sheared(affine) else "scanner")
    header.set_sform(affine, "aligned" if geometry.origin is None else "scanner")
    header.set_zooms([*fill_steps(axes[:3]), *(axis.step or 1.0 for axis in axes[3:])])
    unit = "mm" if any(axis.unit == "mm" for axis in axes[:3]) else None
    header.set_xyzt_units(unit, "sec" if len(axes) > 3 and axes[3].unit == "s" else None)
    header["descrip"] = ("axes " + " ".join(axis.name for axis in axes))[:79]
    order = [*others[::-1], *([] if depth is None else [depth]), *plane[::-1]]
    view = array.transpose([*(p for p in range(rank) if p not in order), *order])
    return header, (picture.exported(own).astype(dtype) for own in iterate_planes(view))


def _is_sheared(affine: np.ndarray) -> bool:
    """Tell whether an affine shears the grid, as a tilted gantry does. NIfTI's quaternion cannot state that."""
    return not is_orthonormal((affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)).T)
