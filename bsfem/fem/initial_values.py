"""Initial values at the nodes of a mesh. All calls are collective.

Their *defect* is ∫ (data - values) φ for each node's basis function φ.
"""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.core.protocols import Field
from bsfem.discretisation import StoredSolution
from bsfem.errors import InputError
from bsfem.fem.product_space import ProductSpace
from bsfem.fem.rough_data import Fitted, fitted
from bsfem.mesh.adaptive_quadrature import Points
from bsfem.mesh.curved import integral
from bsfem.mesh.simplex import Mesh
from bsfem.model.coefficients import shapes
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import INITIAL_INPUTS, POSITION


def from_expressions(
    space: ProductSpace, expressions: Sequence[sympy.Expr], ground: Array, previous: Array
) -> tuple[Array, Array]:
    """Return the state and its defect. Where the data are rough, it is a bounded fit and no interpolant."""
    serial = space.domain.serial
    y = np.zeros(space.size)
    defect = np.zeros(space.size)
    levels = np.array([space.means(ground), space.means(previous)])
    for i, (species, home, part) in enumerate(zip(space.species, space.homes, space.parts, strict=True)):
        data = expressions[i]
        own = np.outer(levels[:, i], np.ones(home.size)) if species.mixed else (ground[part], previous[part])
        values = Program([data], INITIAL_INPUTS)(*home.points.T, *own)[0]
        values = np.array(np.broadcast_to(values, home.size))
        if shapes([data], POSITION) and np.isfinite(space.global_sum(values.sum())):
            whole = [home.order.gather(field) for field in (values, *own)]
            fit = serial and _fitted(serial.part(serial.layout.home(species))[0], data, *whole)
            values = home.order.scatter(fit.values if fit else None)
            missed = home.order.scatter(fit.defect if fit else None)
            defect[part] = 0.0 if species.mixed else missed
        y[part] = home.mean(values) if species.mixed else values
    return y, defect


def from_function(space: ProductSpace, field: Field) -> Array:
    """Return the interpolant of a user's function."""
    y = space.interpolate(field)
    if space.domain.revolved:
        _refuse_azimuth(space, field, y)
    return y


def stored_fields(
    space: ProductSpace, stored: StoredSolution, names: Collection[str], tolerance: float
) -> list[Array]:
    """Return the fields to scatter, with 0 for the species that are not named. For rank 0 alone."""
    serial = space.domain.serial
    assert serial is not None
    fields = []
    for species in space.species:
        mesh = serial.part(serial.layout.home(species))[0]
        is_stored = species.name in names
        values = stored.values(species, mesh, tolerance) if is_stored else np.zeros(len(mesh.points))
        if species.mixed:
            values = np.array([integral(mesh, values) / integral(mesh, np.ones(len(values)))])
        fields.append(values)
    return fields


def _refuse_azimuth(space: ProductSpace, field: Field, y: Array) -> None:
    def turned(turn: Array, name: str, points: Array) -> Array:
        return field(name, points @ turn)

    for angle in range(1, 13):
        turn = np.array([[np.cos(angle), np.sin(angle), 0], [0, 0, 0], [0, 0, 1]])
        changes, sizes = space.rms(space.interpolate(partial(turned, turn)) - y, y)
        for name in np.array(space.names)[changes > 1e-9 * sizes]:
            raise InputError(
                f"the initial values of {name} depend on the azimuth, but geometry.axisymmetric is set."
            )


def _fitted(mesh: Mesh, data: sympy.Expr, at_nodes: Array, *fields: Array) -> Fitted:
    program = Program([data], INITIAL_INPUTS)

    def values(points: Points) -> Array:
        cells = mesh.cells[points.cells]
        return program(*points.positions.T, *(np.vecdot(points.basis, field[cells]) for field in fields))[0]

    return fitted(mesh, at_nodes, values, shapes([data], POSITION))
