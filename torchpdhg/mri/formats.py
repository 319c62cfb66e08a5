"""The file formats that MRI adds to the table in `files/formats.py`."""

from dataclasses import replace

from torchpdhg.files.formats import HDF5, KSPACE, Format
from torchpdhg.mri.files.twix import read_twix

FORMATS = (
    replace(HDF5, suffixes=(".mrd", ".ismrmrd")),
    Format("Siemens raw", (".dat",), read_twix, holds=(KSPACE,)),
)
