"""The branches of a diagram as plain data, kept on the disk as they grow. All calls are collective."""

import re
import time
from pathlib import Path
from typing import Any

import numpy as np

from bsfem.analysis.ranges import Range
from bsfem.errors import log
from bsfem.files import csv_text, json_text, make_folder, write_text, writing
from bsfem.parallel import OnRoot
from bsfem.plots.diagrams import Sketch
from bsfem.steady import records
from bsfem.steady.points import Point

VERSION = 1
PAUSE = 10.0  # seconds between two lines of progress
STATISTICS = "mean", "std", "min", "max"

type Data = dict[str, Any]


class Logbook:
    def __init__(self, title: str, varied: Range, folder: OnRoot[Path]) -> None:
        """It replaces an earlier diagram in the folder."""
        self.range, self.folder, self.sketches = varied, folder, list[tuple[int, Data, Sketch]]()
        self.data: Data = {"title": title, "parameter": varied.name, "status": "running", "branches": []}
        self.worst: Point | None = None  # the point with the largest error
        self._count, self._spoke = 0, time.monotonic()
        folder.do(_clear)

    def begin(self, symmetry: str | None, parent: int | None) -> Data:
        branch: Data = {"symmetry": symmetry, "parent": parent, "points": [], "special": [], "ends": []}
        self.data["branches"].append(branch)
        return branch

    def add(self, branch: Data, point: Point, degree: int | None = None, is_special: bool = True) -> None:
        """An event also goes among the branch's special points, unless it is only where the branch starts."""
        event, spectrum, table = point.event, point.spectrum, records.statistics(point)
        value, critical = self.range.value(point.place), event.modes.tolist() if event else []
        entry: Data = {
            "value": value,
            **{key: {n: row[key] for n, row in table.items()} for key in STATISTICS},
        }
        growth = spectrum.rates[0] if len(spectrum.rates) else complex("-inf")
        entry |= {
            "unstable": len(set(range(spectrum.unstable)) - set(critical)),
            "kind": event and event.kind,
        }
        entry |= {"growth": growth.real, "frequency": growth.imag, "error": point.error, "state": None}
        self._count += 1
        if self.folder:
            entry["state"], state = (
                f"states/{self._count}.npz",
                records.checkpoint(point, {self.range.name: value}),
            )
            self.folder.do(lambda path: records.save(state, path / entry["state"]))
        branch["points"].append(entry)
        number = self.number(branch)
        if event and is_special:
            facts = {
                "frequency": event.frequency,
                "multiplicity": len(critical) // (1 + bool(event.frequency)),
            }
            shared = {key: entry[key] for key in ("kind", "value", *STATISTICS, "state")}
            branch["special"].append(shared | facts | {"degree": degree})
            log.info(f"branch {number}: a {event.kind} point at {self.range.name} = {value:.7g}")
        elif time.monotonic() > self._spoke + PAUSE:
            self._spoke = time.monotonic()
            log.info(
                f"branch {number}: {len(branch['points'])} points, now at {self.range.name} = {value:.7g}"
            )
        self.worst = max(self.worst or point, point, key=lambda one: one.error)
        self.write()

    def sketch(self, branch: Data, point: Point, entry: Data) -> None:
        """Of a state that is not uniform."""
        y = point.x[:-1]
        found = records.sketch(point, y, records.telling_species(point, y)) if self.folder else None
        if found and np.ptp(found.values) > 1e-4 * np.abs(found.values).max():
            self.sketches.append((self.number(branch), entry, found))

    def number(self, branch: Data) -> int:
        return next(k for k, other in enumerate(self.data["branches"]) if other is branch)

    def write(self) -> None:
        self.folder.do(self._write)

    def _write(self, path: Path) -> None:
        plain = ["kind", "unstable", "growth", "frequency", "error", "state"]
        names = list(self.data["branches"][0]["points"][0]["mean"])
        rows = [
            [
                "branch",
                "symmetry",
                self.range.name,
                *plain,
                *(f"{n}.{key}" for n in names for key in STATISTICS),
            ]
        ]
        for number, branch in enumerate(self.data["branches"]):
            rows += [
                [number, branch["symmetry"], point["value"], *(point[key] for key in plain)]
                + [point[key][name] for name in names for key in STATISTICS]
                for point in branch["points"]
            ]
        write_text(path / "branches.csv", csv_text(rows))
        write_text(path / "branches.json", json_text({"bsfem_branches": VERSION, **self.data}))


def _clear(path: Path) -> None:
    with writing(path):
        for file in make_folder(path / "states").iterdir():
            if re.fullmatch(r"\d+\.npz", file.name):
                file.unlink()
        (path / "branches.png").unlink(missing_ok=True)
