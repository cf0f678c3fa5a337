"""The CSV files of a run: a header, and a row of numbers for each time."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from bsfem.files import csv_text

type Row = Mapping[str, float]  # without the time


def header_line(columns: Iterable[str]) -> str:
    """Return a table's first line."""
    return csv_text([["t", *columns]])


def row_line(t: float, values: Iterable[float]) -> str:
    """Return the line for one time, with every digit."""
    return ",".join(map(repr, map(float, (t, *values)))) + "\n"


def read_table(path: Path) -> tuple[list[str], dict[float, list[float]], int]:
    """Return the columns after the time, the whole rows by their time, and the number of damaged lines.

    A last line without its end is not counted as damaged: a run may be writing it.
    """
    lines = path.read_bytes().decode(errors="replace").split("\n")[:-1] if path.exists() else []
    if not lines or not lines[0].startswith("t,") or "\0" in lines[0]:
        return [], {}, len(lines)
    columns = lines[0].strip().split(",")[1:]
    rows = {}
    for line in lines[1:]:
        with suppress(ValueError):
            t, *values = map(float, line.split(","))
            if len(values) == len(columns):
                rows[t] = values
    return columns, rows, len(lines) - 1 - len(rows)
