"""Finding the files in which the data of an HDF5 file really lie."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchpdhg.core.checks import import_extra


def find_linked_files(path: Path) -> list[Path]:
    """List the files that external links, virtual arrays and external storage lead to, through any number of files."""
    h5py = import_extra("h5py", "mri")
    found, seen = [path], {path.resolve()}
    for holder in found:
        if not h5py.is_hdf5(holder):
            continue
        with suppress(OSError), h5py.File(holder, "r") as file:
            for name in set(_list_targets(file)):
                # HDF5 looks in each of these places.
                for place in (holder.parent / name, holder.parent / Path(name).name, Path(name)):
                    if place.is_file() and place.resolve() not in seen:
                        seen.add(place.resolve())
                        found.append(place)
    return found[1:]


def _list_targets(file: Any) -> Iterator[str]:
    """Give the names of other files, as this one spells them."""
    h5py, links = import_extra("h5py", "mri"), []
    file.visititems_links(lambda name, link: links.append((name, link)))
    for name, link in links:
        if isinstance(link, h5py.ExternalLink):
            yield link.filename
            # The environment can send HDF5 to further folders.
            with suppress(KeyError, RuntimeError):
                yield file[name].file.filename
        elif isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset):
            yield from (part.file_name for part in (item.virtual_sources() if item.is_virtual else ()))
            yield from (own for own, *_ in item.external or ())
