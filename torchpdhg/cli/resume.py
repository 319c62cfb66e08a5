"""The slices and tiles that a killed command leaves beside its output, and how it tells that they still hold."""

import hashlib
import os
import shutil
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import torchpdhg
from torchpdhg.core.ranks import Ranks
from torchpdhg.storage.reading import is_store, walk_files
from torchpdhg.workflow.parts import Parts, using

# Flags that do not change the result.
HARMLESS = ("input", "output", "quiet", "overwrite", "device", "force")


def digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]


def digest_flags(options: Namespace) -> str:
    return digest(sorted((name, str(value)) for name, value in vars(options).items() if name not in HARMLESS))


def stamp(path: Path) -> str:
    """Digest the size and time of a file, or of all the files in a store. Renaming it changes nothing."""
    marks = []
    for own in walk_files(path):
        with suppress(OSError):
            marks.append((os.path.relpath(own, path), (status := own.stat()).st_size, status.st_mtime_ns))
    return digest(marks)


def fingerprint(options: Namespace, inputs: Iterable[Path]) -> str:
    """Digest all that a result depends on: the flags, the library, and the size and time of each input."""
    stamps = [(str(path.resolve()), stamp(path)) for path in inputs]
    return digest((torchpdhg.__version__, _digest_library(), digest_flags(options), stamps))


@cache
def _digest_library() -> str:
    """Digest the code and the shipped weights, since an installation from a clone may change under one version."""
    files = sorted(path for kind in ("*.py", "*.pt") for path in Path(torchpdhg.__file__).parent.rglob(kind))
    return digest([hashlib.sha256(path.read_bytes()).digest() for path in files])


@contextmanager
def keep_parts(target: Path, key: str, ranks: Ranks | None) -> Iterator[Parts]:
    """Keep finished parts until the output is written, or until bad input makes a single process give it up."""
    root = target.with_name(f".{target.name[:50]}-{digest(target.name)[:6]}.parts")
    parts = Parts(None, ranks, is_store(target))
    parts.folder = root / parts.each(key)[0]
    resumed = parts.folder.exists()
    for stale in root.glob("*") if parts.leads else ():
        if stale != parts.folder:
            shutil.rmtree(stale, ignore_errors=True)
    try:
        with using(parts):
            yield parts
    except ValueError as error:
        if ranks is None and not resumed and not isinstance(error, OSError):
            shutil.rmtree(root, ignore_errors=True)
        raise
    parts.each(None)
    if parts.leads:
        shutil.rmtree(root, ignore_errors=True)
