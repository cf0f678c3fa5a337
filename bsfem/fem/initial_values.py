"""Initial values at the nodes of a mesh. All calls are collective.

Their *defect* is ∫ (data - values) φ for each node's basis function φ.
"""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.core.protocols import Field
from bsfem.discretisation import InitialData, StoredSolution
from bsfem.errors import InputError
from bsfem.fem.domain import Domain
from bsfem.fem.product_space import ProductSpace
from bsfem.fem.rough_data import Fitted, fitted
from bsfem.fem.spaces import NodalSpace
from bsfem.mesh.adaptive_quadrature import Points
from bsfem.mesh.curved import integral
from bsfem.mesh.simplex import Mesh
from bsfem.model.coefficients import shapes
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import INITIAL_INPUTS, POSITION
from bsfem.model.model import Model


def from_expressions(
    model: Model, space: ProductSpace, expressions: Sequence[sympy.Expr], ground: Array, previous: Array
) -> InitialData:
    """Return the state and what it misses. Where the data are rough, it is a bounded fit."""
    layout = space.domain.layout
    y = np.zeros(space.size)
    defect = np.zeros(space.size)
    missed = np.zeros((len(space.species), 2, len(layout.subdomains)))
    extremes = np.tile([np.inf, -np.inf], (len(space.species), 1))
    levels = np.array([space.means(ground), space.means(previous)])
    for i, (species, home, part) in enumerate(zip(space.species, space.homes, space.parts, strict=True)):
        fields = (
            np.outer(levels[:, i], np.ones(home.size))
            if species.mixed
            else np.array([ground[part], previous[part]])
        )
        by_piece = np.split(fields, np.cumsum([piece.size for piece in home.pieces])[:-1], axis=1)
        fits = [
            _on_piece(space.domain, piece, layout.within(piece.tags, model, expressions[i]), own)
            for piece, own in zip(home.pieces, by_piece, strict=True)
        ]
        values = np.concatenate([fit.values for fit in fits])
        y[part] = home.mean(values) if species.mixed else values
        if not species.mixed:
            defect[part] = np.concatenate([fit.defect for fit in fits])
            missed[i] = np.sum([fit.missed for fit in fits], axis=0)
            extremes[i] = min(fit.extremes[0] for fit in fits), max(fit.extremes[1] for fit in fits)
    return InitialData(y, defect, missed_moments=missed, extremes=extremes)


def _on_piece(domain: Domain, piece: NodalSpace, data: sympy.Expr, fields: Array) -> Fitted:
    """This rank's share of the fit on a space of continuous functions, with what it misses by tag."""
    count = len(domain.layout.subdomains)
    values = np.array(
        np.broadcast_to(Program([data], INITIAL_INPUTS)(*piece.points.T, *fields)[0], piece.size)
    )
    if not (shapes([data], POSITION) and np.isfinite(domain.comm.allreduce(values.sum()))):
        return Fitted(values, np.zeros(piece.size), np.zeros((2, count)))
    whole = [piece.order.gather(field) for field in (values, *fields)]
    parts: tuple[Any, ...] = None, None, None, None
    if serial := domain.serial:
        fit = _fitted(serial.part(piece.tags)[0], data, *whole)
        tags = serial.tags[serial.places(*piece.tags)]
        parts = (
            fit.values,
            fit.defect,
            np.array([np.bincount(tags, own, count) for own in fit.missed]),
            fit.extremes,
        )
    return Fitted(piece.order.scatter(parts[0]), piece.order.scatter(parts[1]), *domain.comm.bcast(parts[2:]))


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
        mesh = serial.of_species(species)[0]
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
