"""Text files, as people and programs save them."""

from pathlib import Path

from torchpdhg.io.files import logged

# A number with a decimal point or a decimal comma, in lower case.
NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"


def read_lines(path: Path) -> list[str]:
    """The lines of a file in UTF-8, Windows-1252 or what its byte order mark names, with plain minus signs."""
    from bs4 import UnicodeDammit

    with logged("bs4.dammit"):
        text = UnicodeDammit(path.read_bytes(), user_encodings=["utf-8", "windows-1252"]).unicode_markup or ""
    return text.replace("−", "-").replace("\x1a", "").splitlines()
