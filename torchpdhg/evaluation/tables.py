"""The scores of an evaluation, their summary, and the CSV files that hold them."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchpdhg.storage.escaping import escape

Row = dict[str, Any]

# The scores, each with the format that it is printed in.
SCORES = {"nmse": ".3g", "psnr": ".2f", "ssim": ".4f"}
TABLES = ("scores.csv", "summary.csv", "failures.csv")


@dataclass(repr=False)
class Evaluation:
    """What `evaluate` found. Printing it gives a table, and `pandas.DataFrame` takes each of its lists of rows.

    Attributes:
        methods: The methods' names.
        column: What the level is called in each row: `"acceleration"` or `"sigma"`.
        levels: The accelerations or noise levels.
        scores: A row for each method, file and level.
        failures: A row for each of those that has no score, with its `error`.
    """

    methods: list[str]
    column: str
    levels: list[float]
    scores: list[Row] = field(default_factory=list)
    failures: list[Row] = field(default_factory=list)

    @property
    def summary(self) -> list[Row]:
        """A row for each method and level, with each score's mean and standard deviation, and the median seconds.

        All the methods of a level are averaged over the same `files`: those that each has scored, unless it has scored
        none. `failed` counts the files that the method itself has no score for.
        """
        summary = []
        for level in self.levels:
            scores, failures = (
                [row for row in rows if row[self.column] == level] for rows in (self.scores, self.failures)
            )
            scored = [{row["file"] for row in scores if row["method"] == name} for name in self.methods]
            common = set.intersection(*filter(None, scored)) if scores else set()
            for name in self.methods:
                own = [row for row in scores if row["method"] == name and row["file"] in common]
                failed = sum(row["method"] == name for row in failures)
                summary.append(
                    {"method": name, self.column: level, "files": len(own), "failed": failed} | _average(own)
                )
        return summary

    def encode_tables(self) -> dict[str, bytes]:
        """Give the contents of each CSV file, by its name."""
        columns = ["method", "file", "acceleration", *SCORES, "seconds"]
        summary = self.summary
        headers = dict.fromkeys([*columns, self.column]), summary[0], ["method", "file", self.column, "error"]
        tables = zip(TABLES, headers, (self.scores, summary, self.failures), strict=True)
        return {name: _encode_csv(list(header), rows) for name, header, rows in tables}

    def __repr__(self) -> str:
        lines = [["method", self.column, "files", "failed", "NMSE", "PSNR", "SSIM", "seconds"]]
        for row in self.summary:
            cells = [escape(row["method"]), f"{row[self.column]:g}", str(row["files"]), str(row["failed"])]
            for name, form in (SCORES | {"seconds": ".3g"}).items():
                numbers = (row.get(name), row.get(f"{name}_std"))
                cells.append(" ± ".join(format(each, form) for each in numbers if each is not None) or "-")
            lines.append(cells)
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in lines)


def _average(rows: list[Row]) -> Row:
    """Compute the scores' means and standard deviations and the median time, with None where there are too few rows."""
    figures: Row = {}
    # A perfect result has an infinite PSNR.
    with np.errstate(invalid="ignore"):
        for name in SCORES:
            values = [row[name] for row in rows]
            figures[name] = float(np.mean(values)) if rows else None
            figures[f"{name}_std"] = float(np.std(values, ddof=1)) if len(rows) > 1 else None
    return figures | {"seconds": float(np.median([row["seconds"] for row in rows])) if rows else None}


def _encode_csv(header: Sequence[str], rows: list[Row]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([header, *([_format_cell(row.get(name)) for name in header] for row in rows)])
    return text.getvalue().encode()


def _format_cell(value: Any) -> Any:
    if not isinstance(value, str):
        return format(value, ".8g") if isinstance(value, float) else value
    # A spreadsheet would run such a name as a formula.
    return "'" * escape(value).lstrip().startswith(("=", "+", "-", "@")) + escape(value)
