"""Checks of plain Python arguments, which import no torch so that the dataclasses of options can use them too."""

import numbers
import zlib
from collections.abc import Collection
from typing import Any

# The default limit on the iterations of one solve.
MAX_ITER = 20_000


def is_number(value: Any) -> bool:
    """Tell whether a value is a Python or NumPy number, as opposed to a tensor or an array."""
    return isinstance(value, (int, float, complex, numbers.Number))


def require_choice(value: Any, choices: Collection[Any], name: str, otherwise: str = "") -> None:
    """Raise unless the argument `name` is one of `choices`. `otherwise` says what else it may be."""
    if value not in choices:
        also = f"; it may also be {otherwise}" * bool(otherwise)
        raise ValueError(f"{name} must be one of {', '.join(repr(c) for c in choices)}, not {value!r}{also}")


def require_count(value: Any, name: str, least: int = 1) -> None:
    """Raise unless the argument `name` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def derive_seed(name: str, seed: int) -> int:
    """Derive the seed of one file's mask or noise from its name and the seed of the experiment."""
    return zlib.crc32(f"{seed} {name}".encode(errors="backslashreplace"))
