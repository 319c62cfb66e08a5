"""What lies in the folder of a Zarr store, judged from its files alone."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from torchpdhg.io.files import SYSTEM_FILES

HEADERS = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
CHUNK_KEY = re.compile(r"(c|\d+)([./]\d+)*")


def walk_files(path: Path) -> Iterator[Path]:
    """Give a file itself, or each file and link below a folder, in a fixed order. Links are not followed."""
    if not path.is_dir():
        yield path
    for folder, folders, names in os.walk(path):
        folders.sort()
        links = [name for name in folders if os.path.islink(os.path.join(folder, name))]
        yield from (Path(folder, name) for name in sorted(names + links))


def find_link_targets(store: Path) -> list[Path]:
    """List where the symbolic links in a store lead."""
    return [path.resolve() for path in walk_files(store) if path.is_symlink()]


def find_extra_entry(store: Path) -> Path | None:
    """Find a file in a store that is no part of its one image or array, such as a label, a sibling or a note."""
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
    """List the paths of the arrays of a store's first image. A bare array is its own only level."""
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
