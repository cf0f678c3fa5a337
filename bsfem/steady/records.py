"""What is kept of a steady state: its numbers, its file and its pictures' data. All calls are collective."""

from pathlib import Path
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.files import atomic
from bsfem.plots.diagrams import Sketch
from bsfem.simulation.saving import on_whole_mesh
from bsfem.steady.points import Point
from bsfem.steady.problem import Problem
from bsfem.storage.checkpoint import Checkpoint

FAINT = 0.02  # of the largest species' share: a surface species with less does not show a state


def statistics(point: Point) -> dict[str, dict[str, float]]:
    y = point.x[:-1]
    table = point.problem.stage.measures.statistics(y, 0 * y)
    return {name: {key: row[key] for key in ("mean", "std", "min", "max")} for name, row in table.items()}


def described(problem: Problem) -> dict[str, Any]:
    """What a summary says of the discretisation."""
    method = "spectral" if problem.case.series else "finite elements"
    return {"method": method, "unknowns": problem.system.count, **problem.stage.described()}


def checkpoint(point: Point, varied: dict[str, float]) -> Checkpoint:
    """A state that a run can start from. Only rank 0's is whole."""
    problem = point.problem
    tables = {**problem.case.tables, "start": None}
    arrays = problem.stored(point.x[:-1])
    anatomy = None if problem.case.series else problem.stage.anatomy
    return Checkpoint(Case.from_tables(tables, varied).to_toml(), anatomy, {"steady": list(varied)}, arrays)


def save(state: Checkpoint, path: Path) -> None:
    """For rank 0 alone."""
    with atomic(path) as stream:
        state.write(stream)


def telling_species(point: Point, y: Array) -> int:
    """The one that shows a state or a mode: the first on a membrane, unless that is all but uniform."""
    system = point.problem.system
    shares = point.metric.shares(y - system.uniform(system.integrals(y) / system.measures))
    shares = shares if shares.max() > 1e-6 * point.metric.norm(y) else point.metric.shares(y)
    order = np.roll(np.arange(len(shares)), -len(system.model.bulk))
    return int(order[np.argmax(shares[order] >= FAINT * shares.max())])


def sketch(point: Point, y: Array, species: int) -> Sketch | None:
    """On rank 0, a species on the membranes that it lives on or beside."""
    model, gathered = point.problem.system.model, point.problem.system.gather(y)
    if (anatomy := point.problem.stage.anatomy) is None:
        return None
    mesh, nodes = anatomy.part(
        anatomy.layout.reach(model.species[species]) - anatomy.layout.cell or anatomy.layout.of("surface")
    )
    return Sketch(mesh, on_whole_mesh(model, anatomy, gathered)[species][nodes], model.names[species])
