"""A grid of parameters and seeds, with each point run by one rank."""

import hashlib
import itertools
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bsfem import limits, signals
from bsfem.analysis.neutral import Diagram, curves
from bsfem.analysis.scope import has_linear_bulk
from bsfem.case.case import Case
from bsfem.case.loading import CaseLike, load
from bsfem.errors import BsfemError, InputError, Interrupted, log
from bsfem.files import csv_text, make_folder, write_text
from bsfem.model.names import find
from bsfem.parallel import Comm, alone, on_root
from bsfem.simulation.running import resume, run
from bsfem.simulation.setup import joined, runnable
from bsfem.storage.folder import read_summary


def sweep(
    case: CaseLike,
    grid: Mapping[str, Sequence[float]],
    out: str | os.PathLike[str],
    *,
    seeds: Sequence[int] | None = None,
    comm: Comm | None = None,
) -> list[dict[str, Any]]:
    """Run every combination of the grid's values and the seeds, and return one row for each. Collective.

    The grid's keys are those of `Case.set`. `out` gets sweep.csv, a phase diagram, and a run folder for
    each point. Called again, it keeps the finished points and resumes the rest. A point that fails gets
    the status "failed" and does not stop the others.
    """
    case = load(case)
    comm = joined(case, comm)
    axes: dict[str, Sequence[float]] = {**grid, "time.seed": [case.time.seed] if seeds is None else seeds}
    if not 0 < math.prod(map(len, axes.values())) <= limits.SWEEP_POINTS:
        raise InputError(
            f"a sweep needs at least one point, and at most the limit of {limits.SWEEP_POINTS:,}."
        )
    runnable(case)
    for key, values in axes.items():
        _check_key(case, key, values)
    folder = on_root(comm, lambda: make_folder(out))
    points = [
        dict(zip(axes, values, strict=True))
        for values in itertools.product(*map(dict.fromkeys, axes.values()))
    ]
    # The ranks share out what is left to do, so that a resumed sweep is balanced too.
    todo = on_root(comm, lambda: [point for point in points if not _finished(case, point, folder)])
    errors = {}
    # A rank with nothing left to run must outlive a signal too, for the table to be written.
    with signals.deferred():
        for point in todo[comm.rank :: comm.size]:
            if signals.stop_requested():
                break
            try:
                _run_point(*_point(case, point, folder))
            except Interrupted:
                break
            except Exception as error:  # One point's failure, whatever it is, must not cost the others.
                errors[points.index(point)] = str(error) if isinstance(error, BsfemError) else repr(error)
            log.info(f"about {min(todo.index(point) + comm.size, len(todo))} of {len(todo)} points are done")
        errors = {index: text for part in comm.allgather(errors) for index, text in part.items()}
        rows = on_root(comm, lambda: _table(case, points, errors, folder))
        signalled = any(comm.allgather(signals.stop_requested()))
    if signalled and any(row["status"] not in ("finished", "failed") for row in rows):
        raise Interrupted("the sweep was stopped by a signal. Give the same command again to go on.")
    if errors:
        log.warning(f"{len(errors)} of {len(points)} points failed; {folder / 'sweep.csv'} gives the causes.")
    on_root(comm, lambda: _draw(case, grid, rows, folder))
    return rows


def _check_key(case: Case, key: str, values: Sequence[float]) -> None:
    """A bad value fails its own points. A key for which no value works is a mistake in the sweep."""
    for count, value in enumerate(values, 1):
        try:
            case.set({key: value})
            return
        except InputError:
            if count == len(values):
                raise


def _point(case: Case, point: dict[str, float], folder: Path) -> tuple[Case, Path]:
    """A point's case and its folder, which is named by the case's content: a changed case is a new point."""
    case = case.set(point)
    if "every" not in case.tables.get("output", {}) and not case.time.step:
        case = case.set({"output.every": (case.time.end or 0) / 20})
    digest = hashlib.sha256(case.to_toml().encode())
    for file in filter(Path.is_file, case.geometry.files):
        digest.update(file.read_bytes())
    return case, folder / "points" / digest.hexdigest()[:12]


def _summary(case: Case, point: dict[str, float], folder: Path) -> tuple[dict[str, Any], str]:
    try:
        path = _point(case, point, folder)[1]
    except InputError:
        return {}, ""
    return read_summary(path) or {}, str(path.relative_to(folder))


def _finished(case: Case, point: dict[str, float], folder: Path) -> bool:
    return _summary(case, point, folder)[0].get("status") == "finished"


def _run_point(case: Case, path: Path) -> None:
    if read_summary(path) is None:
        run(case, path, progress=False, comm=alone())
    else:
        resume(path, progress=False, comm=alone())


def _table(
    case: Case, points: list[dict[str, float]], errors: dict[int, str], folder: Path
) -> list[dict[str, Any]]:
    rows = []
    for index, point in enumerate(points):
        summary, name = _summary(case, point, folder)
        row: dict[str, Any] = {key.replace("time.seed", "seed"): value for key, value in point.items()}
        row |= {"status": "failed" if index in errors else summary.get("status", "waiting"), "folder": name}
        if row["status"] == "finished":
            pattern = summary.get("pattern", {})
            row |= {key: pattern[key] for key in ("l", "symmetry", "description") if pattern}
            row |= {key: summary.get(key, pattern.get(key)) for key in ("dynamics", "period")}
            row |= {
                f"{s}.{key}": values[key]
                for s, values in summary["species"].items()
                for key in ("mean", "std", "min", "max")
            }
        rows.append(row | ({"error": errors[index]} if index in errors else {}))
    columns = list(dict.fromkeys(key for row in rows for key in row))
    write_text(
        folder / "sweep.csv", csv_text([columns, *([row.get(key) for key in columns] for row in rows)])
    )
    return rows


def _draw(case: Case, grid: Mapping[str, Sequence[float]], rows: list[dict[str, Any]], folder: Path) -> None:
    from bsfem.plots.theory import phase_figure

    varied = [key for key, values in grid.items() if len(set(values)) > 1]
    diagram: Diagram | None = None
    if len(varied) == 2 and all(find(key, case.model.parameters) for key in varied) and has_linear_bulk(case):
        ranges = {}
        for key in varied:
            low, high = min(grid[key]), max(grid[key])
            margin = 0.08 * (high - low)
            ranges[key] = max(low - margin, low / 2) if low >= 0 else low - margin, high + margin
        try:
            fixed = case.set({key: values[0] for key, values in grid.items() if key not in varied})
            diagram = curves(fixed, ranges, range(max(4, *(row.get("l", 0) for row in rows)) + 1))
        except BsfemError as error:
            log.warning(f"the phase diagram has no neutral curves: {error}")
    phase_figure(rows, [*varied, "seed", "seed"][:2], diagram, folder / "sweep.png")
