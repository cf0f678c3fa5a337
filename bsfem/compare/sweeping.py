"""A grid of parameters and seeds, with each point run by one rank."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bsfem import limits, signals
from bsfem.analysis.neutral import Diagram, curves
from bsfem.analysis.scope import has_linear_bulk
from bsfem.case.case import Case
from bsfem.case.loading import CaseLike, load
from bsfem.compare.inputs import InputDigests
from bsfem.errors import BsfemError, InputError, Interrupted, dispensable, log
from bsfem.files import csv_text, our_column, write_text
from bsfem.model.expressions.names import find
from bsfem.parallel import Comm, OnRoot, alone, on_root
from bsfem.simulation.methods import communicator
from bsfem.simulation.running import resume, run
from bsfem.simulation.setup import runnable
from bsfem.storage.folder import read_summary
from bsfem.storage.ownership import OutputFolder, owned
from bsfem.storage.products import SWEEP

SEED = "time.seed"
FRAMES = 20  # of a point whose case does not say; a sweep has many points, and few are looked at

type Row = dict[str, Any]


@dataclass(frozen=True)
class Point:
    """One combination of values. Its folder is named by all its input; it has none if that is refused."""

    values: dict[str, float]
    folder: Path | None

    @property
    def summary(self) -> dict[str, Any]:
        """The summary of its run so far, or an empty dict."""
        return (read_summary(self.folder) if self.folder else None) or {}

    @property
    def is_finished(self) -> bool:
        """Whether its run has ended and been described."""
        summary = self.summary
        return summary.get("status") == "finished" and "species" in summary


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
    comm = communicator(case, comm)
    axes = _axes(case, grid, seeds)
    with owned(comm, out, SWEEP) as folder:
        folder.do(lambda output: output.reserve(["sweep.csv", "sweep.png"]))
        points = on_root(comm, lambda: _points(case, axes, Path(out)))
        outcomes = _run_points(case, points, folder, Path(out))
        folder.do(lambda output: _draw(case, axes, points, outcomes, output))
    return [_row(point, outcome) for point, outcome in zip(points, outcomes, strict=True)]


def _axes(
    case: Case, grid: Mapping[str, Sequence[float]], seeds: Sequence[int] | None
) -> dict[str, list[float]]:
    """Return the values of each key, the seed among them."""
    if SEED in grid and seeds is not None:
        raise InputError(f"the seeds are given twice. Leave {SEED} out of the grid.")
    axes = {key: list(dict.fromkeys(values)) for key, values in grid.items()}
    axes.setdefault(SEED, [case.time.seed] if seeds is None else list(dict.fromkeys(seeds)))
    if not 0 < math.prod(map(len, axes.values())) <= limits.SWEEP_POINTS:
        raise InputError(
            f"a sweep needs at least one point, and at most the limit of {limits.SWEEP_POINTS:,}."
        )
    meant = [find(key.removeprefix("parameters."), case.model.parameters) or key for key in axes]
    if repeated := [name for name in meant if meant.count(name) > 1]:
        raise InputError(f"the grid names {repeated[0]} twice.")
    runnable(case)
    for key, values in axes.items():
        _check_key(case, key, values)
    return axes


def _check_key(case: Case, key: str, values: Sequence[float]) -> None:
    """Refuse a key for which no value works. A single bad value only fails its own points."""
    for count, value in enumerate(values, 1):
        try:
            case.set({key: value})
            return
        except InputError:
            if count == len(values):
                raise


def _points(case: Case, axes: Mapping[str, Sequence[float]], folder: Path) -> list[Point]:
    digests = InputDigests()
    points = []
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        path = None
        with suppress(InputError):  # The rank that runs the point meets this error again.
            path = folder / "points" / digests.of(_case_at(case, values))
        points.append(Point(values, path))
    return points


def _case_at(case: Case, values: Mapping[str, float]) -> Case:
    case = case.set(values)
    if "every" not in case.tables.get("output", {}) and not case.time.step:
        return case.set({"output.every": (case.time.end or 0) / FRAMES})
    return case


def _run_points(case: Case, points: list[Point], folder: OnRoot[OutputFolder], path: Path) -> list[Row]:
    """Run the unfinished points, write the table, and return each point's outcome. Collective."""
    comm = folder.comm
    # The ranks share out what is left to do, so that a resumed sweep is balanced too.
    todo = on_root(comm, lambda: [k for k, point in enumerate(points) if not point.is_finished])
    errors = {}
    # A rank with nothing left to run must outlive a signal too, for the table to be written.
    with signals.deferred():
        for position in range(comm.rank, len(todo), comm.size):
            if signals.stop_requested():
                break
            try:
                _run_point(case, points[todo[position]])
            except Interrupted:
                break
            except Exception as error:  # One point's failure, whatever it is, must not cost the others.
                errors[todo[position]] = str(error) if isinstance(error, BsfemError) else repr(error)
            log.info(f"about {min(position + comm.size, len(todo))} of {len(todo)} points are done")
        errors = {index: text for part in comm.allgather(errors) for index, text in part.items()}
        outcomes = on_root(comm, lambda: [_outcome(p, errors.get(k), path) for k, p in enumerate(points)])
        folder.do(lambda output: _write_table(list(map(_row, points, outcomes)), output))
        signalled = any(comm.allgather(signals.stop_requested()))
    if signalled and any(outcome["status"] not in ("finished", "failed") for outcome in outcomes):
        raise Interrupted("the sweep was stopped by a signal. Give the same command again to go on.")
    if errors:
        log.warning(f"{len(errors)} of {len(points)} points failed; {path / 'sweep.csv'} gives the causes.")
    return outcomes


def _run_point(case: Case, point: Point) -> None:
    case = _case_at(case, point.values)
    digest = InputDigests().of(case)
    if point.folder is None or point.folder.name != digest:
        raise InputError("a file that the case reads has changed during the sweep. Give the command again.")
    if point.summary:
        resume(point.folder, progress=False, comm=alone())
    else:
        run(case, point.folder, progress=False, comm=alone())


def _outcome(point: Point, error: str | None, folder: Path) -> Row:
    """Return a point's results, under bsfem's own names."""
    summary = point.summary
    outcome: Row = {
        "status": "failed" if error else summary.get("status", "waiting"),
        "folder": point.folder.relative_to(folder).as_posix() if point.folder else "",
    }
    if error:
        return outcome | {"error": error}
    if point.is_finished:
        pattern = summary.get("pattern", {})
        outcome |= {key: pattern[key] for key in ("l", "symmetry", "description") if pattern}
        outcome |= {key: summary.get(key, pattern.get(key)) for key in ("dynamics", "period")}
        for name, statistics in summary["species"].items():
            outcome |= {f"{name}.{key}": statistics[key] for key in ("mean", "std", "min", "max")}
    return outcome


def _row(point: Point, outcome: Row) -> Row:
    grid = {key: value for key, value in point.values.items() if key != SEED}
    ours = {"seed": point.values[SEED], **outcome}
    return grid | {our_column(key, grid): value for key, value in ours.items()}


def _write_table(rows: list[Row], output: OutputFolder) -> None:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [[row.get(key) for key in columns] for row in rows]
    write_text(output.claim("sweep.csv"), csv_text([columns, *lines]))


def _draw(
    case: Case,
    axes: Mapping[str, list[float]],
    points: list[Point],
    outcomes: list[Row],
    output: OutputFolder,
) -> None:
    from bsfem.plots.theory import phase_figure

    varied = [key for key, values in axes.items() if len(values) > 1 and key != SEED]
    keys = [*varied, SEED, SEED][:2]
    positions = [[point.values[key] for key in keys] for point in points]
    labels = ["seed" if key == SEED else key for key in keys]
    with dispensable("draw the phase diagram"):
        top_degree = max(4, *(outcome.get("l", 0) for outcome in outcomes))
        diagram = _neutral_curves(case, axes, varied, top_degree)
        phase_figure(positions, outcomes, labels, diagram, output.claim("sweep.png"))


def _neutral_curves(
    case: Case, axes: Mapping[str, list[float]], varied: list[str], top_degree: int
) -> Diagram | None:
    """Return the neutral curves round the grid, if two parameters vary and the theory applies."""
    are_parameters = all(find(key, case.model.parameters) for key in varied)
    if len(varied) != 2 or not are_parameters or not has_linear_bulk(case):
        return None
    ranges = {}
    for key in varied:
        low = min(axes[key])
        high = max(axes[key])
        margin = 0.08 * (high - low)
        ranges[key] = max(low - margin, low / 2) if low >= 0 else low - margin, high + margin
    try:
        fixed = case.set({key: values[0] for key, values in axes.items() if key not in varied})
        return curves(fixed, ranges, range(top_degree + 1))
    except BsfemError as error:
        log.warning(f"the phase diagram has no neutral curves: {error}")
        return None
