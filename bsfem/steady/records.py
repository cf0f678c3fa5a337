"""What is kept of a steady state: its numbers, its file and its pictures' data. All calls are collective."""

from pathlib import Path
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.continuation.corrector import Point
from bsfem.core.statistics import statistics as all_statistics
from bsfem.discretisation import Discretisation
from bsfem.files import atomic
from bsfem.mesh.fields import on_whole_mesh
from bsfem.plots.diagrams import Sketch
from bsfem.simulation.solution import Solution

FAINT = 0.02  # of the largest species' share: a surface species with less does not show a state


def statistics(point: Point) -> dict[str, dict[str, float]]:
    """Return each species' mean, std, min and max."""
    y = point.x[:-1]
    table = all_statistics(point.discretisation.space, y, 0 * y)
    return {name: {key: row[key] for key in ("mean", "std", "min", "max")} for name, row in table.items()}


def described(discretisation: Discretisation) -> dict[str, Any]:
    """Return what a summary says of the discretisation."""
    return {
        "method": discretisation.method,
        "unknowns": discretisation.space.count,
        **discretisation.describe(),
    }


def save(state: Solution, path: Path) -> None:
    """Write a state file, in place of any that is there. For rank 0 alone."""
    assert state.checkpoint
    with atomic(path) as stream:
        state.checkpoint.write(stream)


def shown_species(point: Point, y: Array) -> int:
    """Return the species to draw of a state or a mode: the first on a membrane that is far from uniform."""
    space = point.discretisation.space
    shares = point.inner.shares(y - space.uniform(space.means(y)))
    shares = shares if shares.max() > 1e-6 * point.inner.norm(y) else point.inner.shares(y)
    order = np.roll(np.arange(len(shares)), -len(point.discretisation.model.bulk))
    return int(order[np.argmax(shares[order] >= FAINT * shares.max())])


def sketch(point: Point, y: Array, species: int) -> Sketch | None:
    """Return, on rank 0, a species on the membranes that it lives on or beside."""
    model = point.discretisation.model
    gathered = point.discretisation.space.gather(y)
    if (tagged_mesh := point.discretisation.tagged_mesh) is None:
        return None
    mesh, nodes = tagged_mesh.part(
        tagged_mesh.layout.reach(model.species[species]) - tagged_mesh.layout.cell
        or tagged_mesh.layout.of("surface")
    )
    return Sketch(mesh, on_whole_mesh(model, tagged_mesh, gathered)[species][nodes], model.names[species])
