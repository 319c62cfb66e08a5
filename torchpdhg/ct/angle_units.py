"""The units of angles in text, which must be in lower case."""

import re
from collections.abc import Iterable
from pathlib import Path

from torchpdhg.storage.reading import FileError

UNITS = r"°|º|(?<![a-z])(?:deg(?:ree)?s?|rad(?:ian)?s?)(?![a-z])"
OTHER_UNITS = r"(?<![a-z])(?:m(?:illi)?(?:rad(?:ian)?|deg(?:ree)?)|gon|arc ?(?:min|sec)[a-z]*?)s?(?![a-z])"
# Degrees with minutes and perhaps seconds, whose mark is doubled in a quoted cell.
SEXAGESIMAL = r"(\d+)\s*(?:[°º]|deg)\s*([\d.]+)\s*['′’](?:\s*(\d+(?:[.,]\d+)?)\s*(?:\"\"?|''|[″”]))?"


def convert_minutes(path: Path, line: str) -> str:
    """The line with each angle such as 15°30' in decimal degrees."""

    def convert(match: re.Match[str]) -> str:
        parts = (float(part.replace(",", ".")) / 60**place for place, part in enumerate(match.groups("0")))
        return f"{sum(parts):.8f}°"

    converted = re.sub(r"(?<![\d.])" + SEXAGESIMAL, convert, line)
    if re.search(r"\d[°º]\d|\d[°º] ?\d+,\d+['′’]", converted):
        raise FileError(path, f"cannot tell what follows the degrees in {line.strip()[:40]!r}; write 15.5 or 15°30'")
    return converted


def find_unit(path: Path, heading: str, lines: Iterable[str] = ()) -> str | None:
    """The one unit of angles that this heading and these lines name, if they name one."""
    if other := re.search(OTHER_UNITS, heading):
        raise FileError(path, f"its angles are in {other[0]}; convert them to degrees or radians")
    units = re.findall(UNITS, "\n".join([heading, *lines]))
    names = {"radians" if unit.startswith("rad") else "degrees" for unit in units}
    return names.pop() if len(names) == 1 else None
