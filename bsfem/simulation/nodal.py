"""Initial values at the nodes of a mesh. All calls are collective.

The defect of a start is ∫ (data - values) φ for each node's basis function φ.
"""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
import sympy

from bsfem.accuracy.data import Fitted, fitted
from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.fem.system import System
from bsfem.geometry.curved import integral
from bsfem.geometry.sampling import Points
from bsfem.geometry.simplex import Mesh
from bsfem.model.data import shapes
from bsfem.model.program import Program
from bsfem.model.symbols import INITIAL_INPUTS, POSITION
from bsfem.simulation.earlier import Earlier
from bsfem.simulation.stage import Initial, Start


def evaluated(system: System, expressions: Sequence[sympy.Expr], ground: Array, previous: Array) -> Start:
    model, anatomy, (y, defect) = system.model, system.domain.serial, np.zeros((2, system.size))
    levels = np.array([system.integrals(ground), system.integrals(previous)]) / system.measures
    for i, (species, home, part) in enumerate(zip(model.species, system.homes, system.parts, strict=True)):
        data = expressions[i]
        own = np.outer(levels[:, i], np.ones(home.size)) if species.mixed else (ground[part], previous[part])
        values = np.array(
            np.broadcast_to(Program([data], INITIAL_INPUTS)(*home.points.T, *own)[0], home.size)
        )
        if shapes([data], POSITION) and np.isfinite(system.total([values.sum()])[0]):
            whole = [home.gather(field) for field in (values, *own)]
            fit = anatomy and _fitted(anatomy.part(anatomy.layout.home(species))[0], data, *whole)
            values, missed = (
                home.scatter(getattr(fit, key) if fit else None) for key in ("values", "defect")
            )
            defect[part] = 0.0 if species.mixed else missed
        if species.mixed:  # From its greatest value, so that a constant stays exact.
            level = system.largest([values.max(initial=-np.inf)])[0]
            values = level + system.total(home.weights @ (values - level)) / home.measure
        y[part] = values
    return Start(y, defect + _overruled(system, y))


def sampled(system: System, initial: Initial) -> Start:
    y = system.interpolated(initial)
    if system.domain.revolved:
        _refuse_azimuth(system, initial, y)
    return Start(y, _overruled(system, y))


def previous(system: System, earlier: Earlier, known: Collection[str], tolerance: float) -> list[Array]:
    """For rank 0 alone: the fields to scatter."""
    anatomy, fields = system.domain.serial, []
    assert anatomy is not None
    for one in system.model.species:
        mesh = anatomy.part(anatomy.layout.home(one))[0]
        values = earlier.values(one, mesh, tolerance) if one.name in known else np.zeros(len(mesh.points))
        fields.append(np.array([integral(mesh, values) / integral(mesh, values**0)]) if one.mixed else values)
    return fields


def noise(system: System, seed: int, quiet: Collection[str]) -> Array:
    """One number for each node of the serial mesh, so that the partition plays no part."""
    y = np.zeros(system.size)
    for i, (species, space) in enumerate(zip(system.model.species, system.spaces, strict=True)):
        if (size := system.model.value(species.noise)) and not species.mixed and species.name not in quiet:
            y[system.parts[i]] = (
                size * np.random.default_rng([seed, i]).standard_normal(system.domain.count)[space.nodes]
            )
    return y


def _overruled(system: System, y: Array) -> Array:
    """The defect that comes of the fixed values."""
    return system.weighted(y - system.constrained(y, 0.0))


def _refuse_azimuth(system: System, initial: Initial, y: Array) -> None:
    for angle in range(1, 13):
        turn = np.array([[np.cos(angle), np.sin(angle), 0], [0, 0, 0], [0, 0, 1]])
        turned = system.interpolated(partial(lambda turn, name, points: initial(name, points @ turn), turn))
        for name, change, size in zip(system.names, *system.sizes(turned - y, y), strict=True):
            if change > 1e-9 * size:
                raise InputError(
                    f"the initial values of {name} depend on the azimuth, but geometry.axisymmetric is set."
                )


def _fitted(mesh: Mesh, data: sympy.Expr, at_nodes: Array, *fields: Array) -> Fitted:
    program = Program([data], INITIAL_INPUTS)

    def values(points: Points) -> Array:
        cells = mesh.cells[points.cells]
        return program(*points.positions.T, *(np.vecdot(points.basis, field[cells]) for field in fields))[0]

    return fitted(mesh, at_nodes, values, shapes([data], POSITION))
