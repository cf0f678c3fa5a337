"""The tables that have a row for each step. For rank 0."""

import math
from collections.abc import Mapping

from bsfem.errors import log
from bsfem.files import append, flush_to_disk, write_text, writing
from bsfem.storage.ownership import OutputFolder
from bsfem.storage.tables import Row, header_line, read_table, row_line

JOURNALS = ("steps", "probes")


class Journal:
    """Goes on after the time of a checkpoint. Rows are kept in memory until they are flushed.

    A table keeps every column that it ever had. Where a probe was not yet or no longer there, it has NaN.
    """

    def __init__(self, output: OutputFolder, sample: Mapping[str, Row], t: float | None) -> None:
        """`sample` gives the tables and their columns, and `t` is None for a new run."""
        self.columns: dict[str, list[str]] = {}
        self._files = {name: output.claim(f"{name}.csv") for name in sample}
        self._lines: dict[str, list[str]] = {name: [] for name in sample}
        self._last = dict.fromkeys(sample, -1.0)
        for name, file in self._files.items():
            with writing(output.path):
                earlier, rows, damaged = read_table(file)
            rows = {time: row for time, row in rows.items() if t is not None and time <= t}
            if t and file.exists() and (damaged or not earlier):
                log.warning(f"{file} was damaged, and lacks some of its earlier rows.")
            self.columns[name] = list(dict.fromkeys([*(earlier if rows else ()), *sample[name]]))
            lines = (
                self._line(name, time, dict(zip(earlier, row, strict=True))) for time, row in rows.items()
            )
            write_text(file, header_line(self.columns[name]) + "".join(lines))
            self._last[name] = max(rows, default=-1.0)

    def add(self, t: float, rows: Mapping[str, Row]) -> None:
        """Add each table's row, unless it has that time already."""
        for name, row in rows.items():
            if t > self._last[name]:
                self._last[name] = t
                self._lines[name].append(self._line(name, t, row))

    def _line(self, table: str, t: float, row: Row) -> str:
        return row_line(t, (row.get(column, math.nan) for column in self.columns[table]))

    def flush(self, to_disk: bool = False) -> None:
        """Write the rows that are waiting."""
        for name, lines in self._lines.items():
            if lines:
                append(self._files[name], "".join(lines))
                lines.clear()
            if to_disk:
                flush_to_disk(self._files[name])
