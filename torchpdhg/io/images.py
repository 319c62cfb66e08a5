"""Image files of every supported format, read so that writing keeps their depth, axes, geometry and range."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.io import dicom
from torchpdhg.io.bitmaps import PLUGINS, PNG_SIGNATURE, read_bitmap, write_bitmap
from torchpdhg.io.files import FileError, decoding, files_in, read_npy, require_readable
from torchpdhg.io.nifti import read_nifti, require_even, write_nifti
from torchpdhg.io.picture import Picture, picture_of, value_range
from torchpdhg.io.tiff import read_tiff, write_tiff
from torchpdhg.io.writing import write_npy

FORMATS = {
    ".png": "PNG",
    **dict.fromkeys((".jpg", ".jpeg"), "JPEG"),
    **dict.fromkeys((".tif", ".tiff"), "TIFF"),
    ".bmp": "BMP",
    ".webp": "WEBP",
    **dict.fromkeys((".pgm", ".ppm"), "PPM"),
    ".npy": "NumPy",
    **dict.fromkeys((".nii", ".nii.gz"), "NIfTI"),
    **dict.fromkeys((".dcm", ".ima"), "DICOM"),
}
SIGNATURES = {
    "PNG": (PNG_SIGNATURE,),
    "JPEG": (b"\xff\xd8\xff",),
    "TIFF": (b"II", b"MM"),
    "BMP": (b"BM",),
    "WEBP": (b"RIFF",),
    "PPM": (b"P2", b"P3", b"P5", b"P6"),
    "NumPy": (b"\x93NUMPY",),
}


def format_named(path: Path) -> str | None:
    return next((kind for suffix, kind in FORMATS.items() if path.name.lower().endswith(suffix)), None)


def is_image(path: Path) -> bool:
    """Scanners often give DICOM files no suffix."""
    return format_named(path) is not None or (path.name != "DICOMDIR" and dicom.is_dicom(path))


def list_images(folder: Path) -> list[Path]:
    return [path for path in files_in(folder) if is_image(path)]


def read_image(path: Path, others: Sequence[Path] = ()) -> Picture:
    """The format is told from the content. `others` are the further files of a DICOM series."""
    require_readable(path)
    with open(path, "rb") as file:
        start = file.read(8)
    kind = next((kind for kind, signatures in SIGNATURES.items() if start.startswith(signatures)), None)
    kind = "DICOM" if dicom.is_dicom(path) else "NIfTI" if format_named(path) == "NIfTI" else kind
    if kind is None:
        raise FileError(path, "not a PNG, JPEG, TIFF, BMP, WebP, Netpbm, NIfTI, DICOM or .npy file")
    with decoding(path, f"a {kind} file"):
        if kind == "NumPy":
            array = read_npy(path)
            has_channels = array.ndim > 2 and array.shape[-1] <= 4
            return picture_of(path, array if has_channels else array[..., None], channel_axis=has_channels)
        if kind == "DICOM":
            return dicom.read_dicom([path, *others])
        return read_tiff(path) if kind == "TIFF" else read_nifti(path) if kind == "NIfTI" else read_bitmap(path, kind)


def require_storable(path: Path, picture: Picture) -> str:
    """The format to write. One that would lose pages, channels, geometry or the range of values is refused."""
    kind = format_named(path) or ("DICOM" if picture.format == "DICOM" and format_named(picture.path) is None else None)
    if kind is None:
        raise FileError(path, f"unknown image format; end the name in one of {' '.join(FORMATS)}")
    if kind == "DICOM":
        dicom.require_dicom_source(path, picture)
    if kind == "NIfTI":
        import_extra("nibabel", "mri")
        require_even(path, picture.geometry)
    if kind in PLUGINS:
        suffix, channels = path.suffix.lower(), 3 if picture.cmyk else picture.channels
        if picture.pages > 1 or channels not in (1, 3) or picture.dtype.kind == "c":
            shape = f"{picture.pages} page(s) of {channels} {picture.dtype} channel(s)"
            raise FileError(path, f"{suffix} cannot hold {shape}; write .tif or .npy")
        low, high = (value / picture.full_scale for value in value_range(picture))
        # Noise carries [0, 1] data a little past its ends; data in other units go far past them.
        if picture.window is None and (picture.dtype.kind == "i" or low < -1 or high > 2):
            raise FileError(
                path, f"{suffix} cannot hold {picture.dtype} values from {low:g} to {high:g}; write .tif or .npy"
            )
    return kind


def write_image(path: Path, picture: Picture, kind: str, settings: str = "") -> None:
    """`settings` says how the picture was made, for the formats that record it."""
    if kind == "DICOM":
        dicom.write_dicom(path, picture, settings)
    elif kind == "NumPy":
        stored: np.ndarray = picture.stored
        stored = stored[0] if picture.format == "DICOM" and stored.shape[:-3] == (1,) else stored
        write_npy(path, stored if picture.channel_axis or stored.shape[-1] > 1 else stored[..., 0])
    elif kind in PLUGINS:
        write_bitmap(path, picture, kind)
    else:
        (write_tiff if kind == "TIFF" else write_nifti)(path, picture)
