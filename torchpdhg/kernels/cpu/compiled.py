"""Compiling a kernel once for each machine."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, NullCache


class _Cache(FunctionCache):
    """A cache that is damaged or has no room costs a compilation, and nothing more."""

    def load_overload(self, *arguments: Any) -> Any:
        if (loaded := self._tried(super().load_overload, *arguments)) is None:
            _announce()
        return loaded

    def save_overload(self, *arguments: Any) -> None:
        self._tried(super().save_overload, *arguments)

    def _tried(self, call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return call(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            # The index may be the damaged file, or may now name a file that holds other code.
            with suppress(OSError):
                self.flush()
            return None


class _NoCache(NullCache):
    def load_overload(self, *_: Any) -> None:
        _announce()


@cache
def _announce() -> None:
    """A log record, since a warning would end a program that runs with `-W error`."""
    logging.getLogger("torchpdhg").warning(
        "torchpdhg: compiling kernels for this processor, a few seconds for each kind of problem; later runs reuse them"
    )


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    options.update(nogil=True, error_model="numpy")
    kernel = njit(**options)(function)
    try:
        kernel._cache = _Cache(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        kernel._cache = _NoCache()
    return kernel


def compiled_variant(function: Callable[..., Any], key: str, **options: Any) -> Any:
    """`compiled`, for a kernel that is built from several files, and for each `key` apart."""
    digest = _source_digest(Path(function.__code__.co_filename).parent)
    function.__name__ = function.__qualname__ = f"{function.__name__}_{key}_{digest}"
    return compiled(function, **options)


@cache
def _source_digest(folder: Path) -> str:
    """Numba watches only the file that defines a kernel."""
    digest = hashlib.sha256()
    for path in sorted({*Path(__file__).parent.glob("*.py"), *folder.glob("*.py")}):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]
