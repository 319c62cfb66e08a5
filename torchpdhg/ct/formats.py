"""The file formats that CT adds to the table in `files/formats.py`."""

from dataclasses import replace
from pathlib import Path

from torchpdhg.ct.nikon import read_xtekct
from torchpdhg.ct.reading import read_nikon
from torchpdhg.files.formats import HDF5, PROJECTIONS, Format


def list_nikon_files(path: Path) -> list[Path]:
    """List the images of the scan that an `.xtekct` file describes, and any lists of angles beside it."""
    lists = [own for own in path.parent.iterdir() if own.suffix.lower() in (".ang", ".txt")]
    return [*read_xtekct(path).images, *sorted(lists)]


FORMATS = (
    replace(HDF5, suffixes=(".nx", ".nxs")),
    Format("Nikon", (".xtekct",), read_nikon, holds=(PROJECTIONS,), companions=list_nikon_files, describes_folder=True),
)
