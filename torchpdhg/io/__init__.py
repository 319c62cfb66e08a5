"""Pictures, k-space and projections from files, with their geometry, and pictures to files."""

from torchpdhg.ct.formats import read_projections
from torchpdhg.ct.projections import Projections
from torchpdhg.files.formats import Format, register_format
from torchpdhg.files.geometry import Axis, Geometry
from torchpdhg.files.images import read_image, write
from torchpdhg.files.picture import Picture
from torchpdhg.mri.reading import read_kspace
from torchpdhg.mri.scans import NonCartesianScan, Scan
from torchpdhg.storage.reading import FileError

__all__ = [
    "Axis",
    "FileError",
    "Format",
    "Geometry",
    "NonCartesianScan",
    "Picture",
    "Projections",
    "Scan",
    "read_image",
    "read_kspace",
    "read_projections",
    "register_format",
    "write",
]
