"""The branches of a diagram as plain data, kept on the disk as they grow. All calls are collective."""

import re
import time
from typing import Any

import numpy as np

from bsfem.continuation.corrector import Point
from bsfem.continuation.ranges import Range
from bsfem.errors import log
from bsfem.files import csv_text, json_text, our_column, write_text
from bsfem.parallel import OnRoot
from bsfem.plots.diagrams import Sketch
from bsfem.simulation.solution import Solution
from bsfem.steady import records
from bsfem.steady.results import BranchPointResult
from bsfem.storage.ownership import OutputFolder
from bsfem.storage.products import BRANCHES_VERSION, STATE_FILE

FILES = ("branches.json", "branches.csv", "branches.png")  # and the states
PAUSE = 10.0  # seconds between two lines of progress
STATISTICS = "mean", "std", "min", "max"

type Data = dict[str, Any]


class DiagramWriter:
    """Collects `data`, the JSON of `bsfem branches`."""

    def __init__(self, title: str, varied: Range, folder: OnRoot[OutputFolder]) -> None:
        """It replaces an earlier diagram in the folder."""
        self.range = varied
        self.folder = folder
        self.sketches = list[tuple[int, Data, Sketch]]()
        self.data: Data = {"title": title, "parameter": varied.name, "status": "running", "branches": []}
        self.worst: Point | None = None  # the point with the largest error
        self._count = 0
        self._spoke = time.monotonic()
        folder.do(OutputFolder.clear)

    def begin(self, symmetry: str | None, parent: int | None) -> Data:
        """Start a new branch, and return its entry."""
        branch: Data = {"symmetry": symmetry, "parent": parent, "points": [], "special": [], "ends": []}
        self.data["branches"].append(branch)
        return branch

    def add(self, branch: Data, point: Point, degree: int | None = None, is_special: bool = True) -> None:
        """Append a point to a branch. A special point is listed as one too, if it `is_special` here."""
        special = point.special
        spectrum = point.spectrum
        table = records.statistics(point)
        value = self.range.value(point.fraction)
        critical = special.modes.tolist() if special else []
        entry: Data = {
            "value": value,
            **{key: {n: row[key] for n, row in table.items()} for key in STATISTICS},
        }
        growth = spectrum.rates[0] if len(spectrum.rates) else complex("-inf")
        entry |= {
            "unstable": len(set(range(spectrum.unstable)) - set(critical)),
            "kind": special and special.kind,
        }
        entry |= {"growth": growth.real, "frequency": growth.imag, "error": point.error, "state": None}
        self._count += 1
        state = Solution.of(point.discretisation, point.x[:-1], [self.range.name])
        if self.folder:
            entry["state"] = f"states/{self._count}.npz"
            self.folder.do(lambda output: records.save(state, output.claim(entry["state"])))
        branch["points"].append(BranchPointResult(entry, state))
        number = self.number(branch)
        if special and is_special:
            facts = {
                "frequency": special.frequency,
                "multiplicity": len(critical) // (1 + bool(special.frequency)),
            }
            shared = {key: entry[key] for key in ("kind", "value", *STATISTICS, "state")}
            branch["special"].append(BranchPointResult(shared | facts | {"degree": degree}, state))
            log.info(f"branch {number}: a {special.kind} point at {self.range.name} = {value:.7g}")
        elif time.monotonic() > self._spoke + PAUSE:
            self._spoke = time.monotonic()
            log.info(
                f"branch {number}: {len(branch['points'])} points, now at {self.range.name} = {value:.7g}"
            )
        self.worst = max(self.worst or point, point, key=lambda one: one.error)
        self.write()

    def sketch(self, branch: Data, point: Point, entry: Data) -> None:
        """Keep a picture of a point's state for the diagram, unless it is uniform."""
        y = point.x[:-1]
        found = records.sketch(point, y, records.shown_species(point, y)) if self.folder else None
        if found and np.ptp(found.values) > 1e-4 * np.abs(found.values).max():
            self.sketches.append((self.number(branch), entry, found))

    def number(self, branch: Data) -> int:
        """Return a branch's index."""
        return next(k for k, other in enumerate(self.data["branches"]) if other is branch)

    def write(self) -> None:
        """Write the table and the JSON as they stand."""
        self.folder.do(self._write)

    def _write(self, output: OutputFolder) -> None:
        plain = ["kind", "unstable", "growth", "frequency", "error", "state"]
        names = list(self.data["branches"][0]["points"][0]["mean"])
        ours = [our_column(column, [self.range.name]) for column in ("branch", "symmetry", *plain)]
        rows = [[*ours[:2], self.range.name, *ours[2:], *(f"{n}.{key}" for n in names for key in STATISTICS)]]
        for number, branch in enumerate(self.data["branches"]):
            rows += [
                [number, branch["symmetry"], point["value"], *(point[key] for key in plain)]
                + [point[key][name] for name in names for key in STATISTICS]
                for point in branch["points"]
            ]
        write_text(output.claim("branches.csv"), csv_text(rows))
        write_text(
            output.claim("branches.json"), json_text({"bsfem_branches": BRANCHES_VERSION, **self.data})
        )


def reserve(output: OutputFolder) -> None:
    """Refuse a folder in which a diagram could replace a file that is not an earlier diagram's."""
    present = (f"states/{file.name}" for file in output.path.glob("states/*"))
    output.reserve([*FILES, *(name for name in present if re.fullmatch(STATE_FILE, name))])
