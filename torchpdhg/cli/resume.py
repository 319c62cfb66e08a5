"""What a killed command leaves beside its output, so that the same command goes on from there."""

import hashlib
import shutil
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchpdhg import __version__
from torchpdhg.core.ranks import Ranks
from torchpdhg.io.files import is_store
from torchpdhg.io.parts import Parts, using

# Flags that do not change the result.
HARMLESS = ("input", "output", "quiet", "overwrite", "device", "force")
# In a folder of outputs: a record of each that is finished.
FINISHED = ".torchpdhg.finished"


def fingerprint(options: Namespace, paths: Iterable[Path]) -> str:
    """It changes with the flags, the release, and the size or time of any of these files or of those inside them."""
    flags = sorted((name, str(value)) for name, value in vars(options).items() if name not in HARMLESS)
    digest = hashlib.sha256(repr((__version__, flags)).encode())
    for path in paths:
        inside = sorted(path.rglob("*")) if path.is_dir() else [path]
        store = is_store(path)
        for own in inside:
            hidden = not store and any(part.startswith(".") for part in own.relative_to(path).parts)
            if own.is_file() and not hidden:
                digest.update(repr((str(own.resolve()), (status := own.stat()).st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()[:32]


@contextmanager
def kept_parts(target: Path, key: str, ranks: Ranks | None) -> Iterator[Parts]:
    """They are removed when the output is written, or when bad input has made a single process give it up."""
    root = target.with_name(f".{target.name[:50]}-{hashlib.sha256(repr(target.name).encode()).hexdigest()[:6]}.parts")
    parts = Parts(None, ranks, is_store(target))
    parts.folder = root / parts.each(key)[0]
    for stale in root.glob("*") if parts.leads else ():
        if stale != parts.folder:
            shutil.rmtree(stale, ignore_errors=True)
    try:
        with using(parts):
            yield parts
    except ValueError as error:
        if ranks is None and not isinstance(error, OSError):
            shutil.rmtree(root, ignore_errors=True)
        raise
    parts.each(None)
    if parts.leads:
        shutil.rmtree(root, ignore_errors=True)
