"""Reading a CT scan's projection angles from an array, or from a text file with a list or a table of them."""

import csv
import itertools
import math
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.ct.projections import ANGLE_NAMES, read_angle_unit
from torchpdhg.files.formats import PROJECTIONS, as_container, find_format, is_path, read_content
from torchpdhg.storage.reading import NUMBER, FileError, read_lines, require_readable, translate_errors

# A heading is sought in so many lines. All patterns match text in lower case.
MOST_TITLES = 100
UNITS = r"°|º|(?<![a-z])(?:deg(?:ree)?s?|rad(?:ian)?s?)(?![a-z])"
OTHER_UNITS = r"(?<![a-z])(?:m(?:illi)?(?:rad(?:ian)?|deg(?:ree)?)|gon|arc ?(?:min|sec)[a-z]*?)s?(?![a-z])"
# Degrees with minutes and perhaps seconds, whose mark is doubled in a quoted cell.
SEXAGESIMAL = r"(\d+)\s*(?:[°º]|deg)\s*([\d.]+)\s*['′’](?:\s*(\d+(?:[.,]\d+)?)\s*(?:\"\"?|''|[″”]))?"
COLUMN_NAMES = r"angle|theta|phi|omega|rot|θ|" + UNITS
INDEX_NAMES = r"ind|idx|proj|view|frame|image|file|name|num|\b(?:no|nr|n|i|id)\b"
# A row that a spreadsheet adds below its table.
SUMMARY = r"\W*(grand |sub)?(totals?|sum|summe|gesamt|mean|average|median|count|min|max)\b[^\d]*\d[\d\W]*"


def read_angles(source: Any, counts: Collection[int]) -> tuple[np.ndarray, str | None]:
    """Read a scan's angles from an array or a file, with their unit if the file names it.

    `counts` are the numbers of angles that would fit the data.
    """
    if is_path(source) and ((named := find_format(Path(source))) is None or PROJECTIONS not in named.holds):
        return _read_text(Path(source), counts)
    with as_container(read_content(source, PROJECTIONS)) as container:
        name = next(iter(container.arrays)) if len(container.arrays) == 1 else container.find_name(*ANGLE_NAMES)
        if name is None or container.arrays[name].dtype.kind not in "uif":
            raise FileError(
                container.path, f"holds no array of numbers named angles, but {container.describe_arrays()}"
            )
        return np.array(container.read_array(name), float).ravel(), read_angle_unit(container.arrays[name])


def _read_text(path: Path, counts: Collection[int]) -> tuple[np.ndarray, str | None]:
    """Read (angles, unit or None) from a text file, skipping any titles, comments, index column and totals."""
    require_readable(path)
    with translate_errors(path, "a list of numbers"):
        # The heading may name a total too, so only lines that end in numbers are dropped.
        lines = ["" if re.fullmatch(SUMMARY, line) else line for line in map(str.lower, read_lines(path))]
        lines, headed, places = _find_headed_column([convert_minutes(path, line) for line in lines])
    bodies = [re.sub(UNITS + r"|[\[\]]", "", re.split(r"#(?!n/a|[\w/]+[!?])|%|//", line)[0]).strip() for line in lines]
    filled = [number for number, body in enumerate(bodies) if re.search(r"[^\s,;\"'|]", body)]
    numeric = [number for number in filled if not re.sub(NUMBER + r"|[\s,;:\"'|]", "", bodies[number])]
    if not numeric:
        raise FileError(path, "holds no line of numbers alone, so it is no list of angles")
    first = numeric[0] if headed is None else headed
    for number in filled:
        is_broken_number = re.match(r"[\s\"']*([+-]?[.,]?\d\S*|nan|inf)$", bodies[number])
        if number not in numeric and (first < number < numeric[-1] or is_broken_number):
            raise FileError(path, f"its line {number + 1}, {lines[number].strip()[:40]!r}, is not a number")
    titles = [line for line in lines[: numeric[0]] if line.strip(" \t,;\"'")]
    heading = titles[-1] if titles else ""
    with translate_errors(path, "a list of numbers"):
        rows = _parse_rows(
            path, [bodies[own] for own in sorted(numeric, key=lambda own: places.get(own, math.inf))], heading
        )
    if len(rows[0]) == 1 and len(rows) > 2 and rows[0][0] == len(rows) - 1 in counts and len(rows) not in counts:
        rows = rows[1:]
    unit = find_unit(path, heading, (lines[number] for number in numeric))
    if len(rows) > 2 and len(rows[-1]) < len(rows[0]) and _has_total([row[-1] for row in rows], counts):
        rows = rows[:-1]
    angles = _choose_column(path, rows, counts)
    return angles[:-1] if _has_total(angles, counts) else angles, unit


def _has_total(values: Any, counts: Collection[int]) -> bool:
    """Whether the last of a list of angles is really a spreadsheet's total of the others.

    It must equal their sum, and be one entry too many or far larger than they are.
    """
    *others, last = values
    is_extra = len(values) not in counts and len(others) in counts
    is_sum = len(others) > 1 and math.isclose(last, sum(others), rel_tol=1e-3, abs_tol=1e-6)
    return is_sum and (is_extra or abs(last) > 2 * max(map(abs, others)))


def _find_headed_column(lines: list[str]) -> tuple[list[str], int | None, dict[int, int]]:
    """Extract the column of a text table whose heading names it as the angles.

    It also gives the heading's line number, and each line's place by the table's index column. With no such heading,
    all the lines stay as they are.
    """

    def split_cells(line: str, separator: str) -> list[str]:
        line = re.sub(r"\s+(?=[(\[])", "", line.strip("#%/ ")).replace("\t", "\t" if separator != " " else " ")
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])

    for (number, line), separator in itertools.product(enumerate(lines[:MOST_TITLES]), ";\t,| "):
        names = split_cells(line, separator)
        named = [place for place, name in enumerate(names) if re.search(COLUMN_NAMES, name)]
        if len(names) > 1 and len(named) == 1 and not any(re.fullmatch(NUMBER, name.strip()) for name in names):
            rows = [
                [] if re.match(r"\s*(#|%|//|```|$)", own) else split_cells(own, separator)
                for own in lines[number + 1 :]
            ]
            if {len(row) for row in rows if row} == {len(names)}:
                column = [(row[named[0]].strip() or "(empty)") if row else "" for row in rows]
                if not (separator == "," and _has_fractions(rows, column)):
                    numbered = {place: row for place, row in enumerate(rows, number + 1) if row}
                    places = _read_index(names, named[0], numbered)
                    return [*[""] * number, names[named[0]], *column], number, places
    return lines, None, {}


def _read_index(names: list[str], angles: int, rows: dict[int, list[str]]) -> dict[int, int]:
    """Read each table row's projection number, from a column that numbers them or names their files."""
    for column, name in enumerate(names):
        found = {line: re.fullmatch(r"(?:.*[^\d.,])?(\d+)(?:\.0+|\D*)", row[column]) for line, row in rows.items()}
        places = {line: int(match[1]) for line, match in found.items() if match}
        distinct = set(places.values())
        if column == angles or len(distinct) < max(len(rows) - 1, 2):
            continue
        if re.search(INDEX_NAMES, name) or (column == 0 and _is_index(np.array(sorted(distinct)))):
            return places
    return {}


def _has_fractions(rows: list[list[str]], column: list[str]) -> bool:
    """Whether CSV rows such as 22,5 are numbers with a decimal comma, and not two cells.

    The sign of this is that the part after the comma both rises and falls.
    """
    if not all(re.fullmatch(r"-?\d+,\d+", ",".join(row).strip()) for row in rows if row):
        return False
    return len(set(np.sign(np.diff([int(cell) for cell in column if cell])))) > 1


def _parse_rows(path: Path, lines: list[str], heading: str) -> list[list[float]]:
    """Parse lines of numbers into rows, whatever separates the numbers and marks their decimals."""
    if any('"' in line for line in lines) and not any(re.search(r"[;\t]", line) for line in lines):
        lines = [";".join(cells) for cells in csv.reader(lines, skipinitialspace=True)]
    rows = [[word.strip(",") for word in re.findall(r"[^\s;:\"'|]+", line) if word.strip(",")] for line in lines]
    decimal = _has_decimal_commas(path, rows, heading)
    texts = [" ".join(row).replace(",", "." if decimal else " ").split() for row in rows]
    return [[float(word) for word in row] for row in texts]


def _has_decimal_commas(path: Path, rows: list[list[str]], heading: str) -> bool:
    """Tell whether the commas in rows of numbers mark decimals or separate entries, and raise if that is unclear."""
    words = [word for row in rows for word in row]
    if any("." in word or word.count(",") > 1 for word in words):
        return False
    pairs = [word.split(",") for word in words]
    if len(words) > len(rows) or any(len(pair) == 1 for pair in pairs) or len(words) == 1:
        return len(words) > 1
    firsts, seconds = zip(*pairs, strict=True)
    if any(re.match(r"0\d|.*e", second) for second in seconds) or len(set(seconds)) == 1:
        return True
    whole, parts = np.array(firsts, float), np.array(seconds, float)
    even, steady = len(set(map(len, seconds))) == 1, len(set(np.sign(np.diff(parts)))) == 1
    headed = "," in heading.strip(", ")
    if _is_index(parts) or (steady and (headed or (_is_index(whole) and not even))):
        return False
    if even or not (headed or _is_index(whole)):
        return True
    raise FileError(
        path, f"cannot tell whether {words[-1]} is a decimal or an index and an angle; write decimal points"
    )


def _is_index(column: np.ndarray) -> bool:
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


def _choose_column(path: Path, rows: list[list[float]], counts: Collection[int]) -> np.ndarray:
    """Extract the angles from rows of numbers, which are either a plain list or a table with one column of angles."""
    everything = np.concatenate(rows)
    if len(rows) == 1 or len(everything) == len(rows) or (len(everything) in counts and len(rows) not in counts):
        return everything
    if len(set(map(len, rows))) > 1:
        raise FileError(path, f"its {len(rows)} lines hold {len(everything)} numbers, and not as many on each")
    table = np.array(rows).T
    varying = [column for column in table if np.ptp(column)] or [table[0]]
    varying = varying[1:] if len(varying) > 1 and _is_index(varying[0]) else varying
    if len(varying) > 1:
        raise FileError(
            path, f"has {len(table)} columns; head that of the angles with the word angle, or keep it alone"
        )
    return varying[0]


def convert_minutes(path: Path, line: str) -> str:
    """Rewrite each angle in degrees and minutes, such as 15°30', in a line of text as decimal degrees."""

    def convert(match: re.Match[str]) -> str:
        parts = (float(part.replace(",", ".")) / 60**place for place, part in enumerate(match.groups("0")))
        return f"{sum(parts):.8f}°"

    converted = re.sub(r"(?<![\d.])" + SEXAGESIMAL, convert, line)
    if re.search(r"\d[°º]\d|\d[°º] ?\d+,\d+['′’]", converted):
        raise FileError(path, f"cannot tell what follows the degrees in {line.strip()[:40]!r}; write 15.5 or 15°30'")
    return converted


def find_unit(path: Path, heading: str, lines: Iterable[str] = ()) -> str | None:
    """Find the unit, degrees or radians, that a list of angles names in its heading or lines, if it names only one."""
    if other := re.search(OTHER_UNITS, heading):
        raise FileError(path, f"its angles are in {other[0]}; convert them to degrees or radians")
    units = re.findall(UNITS, "\n".join([heading, *lines]))
    names = {"radians" if unit.startswith("rad") else "degrees" for unit in units}
    return names.pop() if len(names) == 1 else None
