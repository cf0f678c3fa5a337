"""The tables that have a row for each step. For rank 0."""

from collections.abc import Mapping
from pathlib import Path

from bsfem.errors import log
from bsfem.files import append, flush_to_disk, write_text, writing
from bsfem.storage.tables import Row, header_line, read_table, row_line

JOURNALS = ("steps", "probes")


class Journal:
    """Goes on after the time of a checkpoint. Rows are kept in memory until they are flushed."""

    def __init__(self, folder: Path, sample: Mapping[str, Row], t: float | None) -> None:
        """`sample` gives the tables and their columns, and `t` is None for a new run."""
        self._files = {name: folder / f"{name}.csv" for name in sample}
        self._lines: dict[str, list[str]] = {name: [] for name in sample}
        self._last = dict.fromkeys(sample, -1.0)
        for name, file in self._files.items():
            with writing(folder):
                columns, rows, damaged = read_table(file)
            rows = {time: row for time, row in rows.items() if t is not None and time <= t}
            if t and file.exists() and (damaged or not columns):
                log.warning(f"{file} was damaged, and lacks some of its earlier rows.")
            # A column that is new, such as that of a probe which has been added, has no earlier values.
            places = [columns.index(key) if key in columns else -1 for key in sample[name]]
            lines = (row_line(time, [[*row, float("nan")][k] for k in places]) for time, row in rows.items())
            write_text(file, header_line(sample[name]) + "".join(lines))
            self._last[name] = max(rows, default=-1.0)

    def add(self, t: float, rows: Mapping[str, Row]) -> None:
        for name, row in rows.items():
            if t > self._last[name]:
                self._last[name] = t
                self._lines[name].append(row_line(t, row.values()))

    def flush(self, to_disk: bool = False) -> None:
        for name, lines in self._lines.items():
            if lines:
                append(self._files[name], "".join(lines))
                lines.clear()
            if to_disk:
                flush_to_disk(self._files[name])
