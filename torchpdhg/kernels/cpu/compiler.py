"""Compiling Numba kernels, and caching them on disk so that each machine compiles them once."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, NullCache

# The kernels allocate nothing, so they need no reference counts.
OPTIONS: dict[str, Any] = {"nogil": True, "_nrt": False, "error_model": "numpy"}


class _Cache(FunctionCache):
    """Numba's disk cache, changed to recompile instead of raising when a file is damaged or the disk is full."""

    def load_overload(self, *arguments: Any) -> Any:
        if (loaded := self._try(super().load_overload, *arguments)) is None:
            _announce()
        return loaded

    def save_overload(self, *arguments: Any) -> None:
        self._try(super().save_overload, *arguments)

    def _try(self, call: Callable[..., Any], *arguments: Any) -> Any:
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
    """Log, once per process, that kernels are being compiled."""
    # `warnings.warn` would end a program that runs with `-W error`.
    logging.getLogger("torchpdhg").warning(
        "torchpdhg: compiling kernels for this processor, a few seconds for each kind of problem; later runs reuse them"
    )


def compile_kernel(function: Callable[..., Any], **options: Any) -> Any:
    options.update(nogil=True, error_model="numpy")
    kernel = njit(**options)(function)
    try:
        kernel._cache = _Cache(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        kernel._cache = _NoCache()
    return kernel


def compile_variant(function: Callable[..., Any], key: str, **options: Any) -> Any:
    """Compile `function` with Numba, naming its disk cache entry by `key` and a hash of its folder's source files."""
    digest = _hash_sources(Path(function.__code__.co_filename).parent)
    function.__name__ = function.__qualname__ = f"{function.__name__}_{key}_{digest}"
    return compile_kernel(function, **options)


@cache
def _hash_sources(folder: Path) -> str:
    """Hash the kernels' source files, since Numba watches only the one that defines a kernel."""
    digest = hashlib.sha256()
    for path in sorted({*Path(__file__).parent.glob("*.py"), *folder.glob("*.py")}):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]
