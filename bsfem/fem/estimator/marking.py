"""Marking: from error indicators on the whole mesh to the size field that would meet a target."""

from collections.abc import Sequence

import numpy as np

from bsfem.arrays import Array
from bsfem.fem.estimator.indicators import CellIndicators
from bsfem.fem.estimator.options import MARKING
from bsfem.mesh import curved
from bsfem.mesh.adapt.bisection import measure_table, round_walls
from bsfem.mesh.description import Geometry
from bsfem.mesh.groups import rows_of
from bsfem.mesh.simplex import basis
from bsfem.mesh.tagged_mesh import TaggedMesh


def size_field(
    tagged_mesh: TaggedMesh,
    demands: Sequence[tuple[CellIndicators, float, float]],
    walls: Sequence[tuple[Array, float]],
    target: float,
) -> Array:
    """Return the measures that `mesh.adapt.bisection` should give the cells and their facets.

    A demand has indicators, their total and its own goal. A wall has its facets and its error.
    """
    mesh = tagged_mesh.mesh
    order = mesh.degree + 1
    _, distinct, counts = mesh.facets()
    cell_divisions = np.ones(len(mesh.cells))
    facet_divisions = np.ones(len(counts))
    excesses = (total / goal for indicators, total, goal in demands if not indicators.is_a_priori)
    relief = max(max(excesses, default=0) / MARKING.most_gain, 1)
    for indicators, _, goal in demands:
        on_membrane = tagged_mesh.layout.is_membrane(frozenset(indicators.errors))
        errors = np.concatenate(list(indicators.errors.values())) / (
            goal * (1 if indicators.is_a_priori else relief)
        )
        divisions = _divisions(errors, indicators.power, order / (mesh.dimension - on_membrane))
        divisions = np.minimum(divisions, MARKING.most_divisions ** (2 if indicators.is_a_priori else 1))
        rows = np.concatenate(
            [rows_of(mesh, tagged_mesh.group(frozenset([tag]))) for tag in indicators.errors]
        )
        if on_membrane:
            np.maximum.at(facet_divisions, distinct[rows], divisions)
        else:
            np.maximum.at(cell_divisions, rows, divisions)
    for rows, error in walls:
        np.maximum.at(
            facet_divisions,
            distinct[rows],
            min((error / target) ** ((mesh.dimension - 1) / order), MARKING.most_divisions),
        )
    table = np.column_stack([cell_divisions, facet_divisions[distinct].reshape(len(mesh.cells), -1)])
    # On a curve, a small division lessens the error so much that the worst cells may need no more.
    least = min(MARKING.least_divisions, max(table.max(), 1) ** 0.5)
    return np.where(table > least, measure_table(mesh) / table, np.inf)


def room_to_grow(tagged_mesh: TaggedMesh, indicators: Sequence[CellIndicators], goal: float) -> Array:
    """Return the measures, none below the present one, at which each cell would have its share of a goal."""
    mesh = tagged_mesh.mesh
    factors = np.full(tagged_mesh.tags.shape, np.inf)
    for one in indicators:
        for tag, errors in one.errors.items():
            dimension = mesh.dimension - tagged_mesh.layout.is_membrane(frozenset([tag]))
            shares = np.maximum(errors * len(errors) ** (1 / one.power) / goal, 1e-300)
            growth = np.maximum(shares ** (-1 / ((mesh.degree + 1) / dimension + 1 / one.power)), 1)
            np.minimum.at(factors, tagged_mesh.places(tag), growth)
    return measure_table(mesh) * factors


def wall_errors(tagged_mesh: TaggedMesh, geometry: Geometry) -> list[tuple[Array, float]]:
    """Return for each round shape the facets of its wall, and the relative error in its volume."""
    mesh = tagged_mesh.mesh
    points, weights = curved.rule(mesh.dimension - 1, mesh.degree + 1)
    walls = []
    for level, unit, rows in round_walls(tagged_mesh, geometry):
        wall = mesh.on_facets(rows)
        heights = level((basis(mesh.degree, points) @ wall.points[wall.cells]).reshape(-1, 3) / unit)
        error = np.average(heights.reshape(len(rows), -1) @ weights, weights=wall.measures())
        walls.append((rows, (mesh.dimension + mesh.revolved) * abs(error)))
    return walls


def _divisions(errors: Array, power: float, rate: float) -> Array:
    """Into how many each cell should be cut for a total of 1, if its error goes as its measure^rate."""
    if power == np.inf or not errors.any():
        return errors ** (1 / rate)
    # The fewest cells reach a given total when every new cell has the same share of it.
    shape = errors ** (1 / (rate + 1 / power))
    low = -30.0
    high = 30.0
    for _ in range(40):
        middle = (low + high) / 2
        divisions = np.maximum(np.exp(middle) * shape, 1)
        low, high = (middle, high) if np.linalg.norm(errors / divisions**rate, power) > 1 else (low, middle)
    return divisions
