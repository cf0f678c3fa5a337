"""The terms of a model as matrices: diffusion, and the loads that take values at nodes to right sides."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from petsc4py import PETSc

from bsfem.accuracy.data import weight_corrections
from bsfem.errors import InputError
from bsfem.fem.spaces import Nodes, Space
from bsfem.fem.unknowns import Unknowns
from bsfem.geometry.levels import of_points
from bsfem.model.data import separated
from bsfem.model.guards import guarded
from bsfem.model.symbols import POSITION


@dataclass(frozen=True, eq=False)
class Load:
    """An expression that is evaluated at the nodes of a space, and enters one species' equation by a matrix.

    A reaction or a flux enters by the space's mass matrix. One component of a flow, velocity × species,
    enters by a gradient. A fixed value enters as value - species, in place of all else there.
    Where the nodes miss a step or a peak of a factor g(x), a load of the kind "data" makes up for it.
    """

    species: int
    kind: str
    key: str
    expression: sympy.Expr
    space: Space
    matrix: Any


def loads(unknowns: Unknowns) -> Iterator[Load]:
    """Collective."""
    model, domain = unknowns.model, unknowns.domain
    for i, term, place in domain.layout.placed(model, "reaction", "flux", "fixed"):
        own, space = unknowns.spaces[i], domain.space(place)
        expression = guarded(model, term.expression)
        if term.kind == "fixed":
            matrix = own.trace(space).transpose(PETSc.Mat())
            yield Load(i, term.kind, term.key, term.expression - model.species[i].symbol, space, matrix)
        else:
            yield Load(i, term.kind, term.key, expression, space, _lifted(own, space, space.mass))
    for i, (species, space) in enumerate(zip(model.species, unknowns.homes, strict=True)):
        for axis, speed in enumerate(species.velocity):
            if speed != 0 and axis in domain.axes:
                yield Load(
                    i,
                    "flow",
                    f"{species.key}.velocity",
                    guarded(model, speed) * species.symbol,
                    space,
                    space.gradients[axis],
                )
    yield from _corrections(unknowns)


def _corrections(unknowns: Unknowns) -> Iterator[Load]:
    model, domain = unknowns.model, unknowns.domain
    parts = [
        (i, term.key, place, rest, weight)
        for i, term, place in domain.layout.placed(model, "reaction", "flux")
        if term.expression.has(*POSITION)
        for rest, weight in separated(model.numeric(guarded(model, term.expression))).items()
        if weight.has(*POSITION)
    ]
    for piece in sorted({piece for part in parts for piece in part[2]}):
        here, place = [part for part in parts if piece in part[2]], frozenset([piece])
        weights = list(dict.fromkeys(part[4] for part in here))
        cells, blocks = np.empty((0, 1), int), np.empty((len(weights), 0, 1, 1))
        if domain.serial:
            mesh = domain.serial.part(place)[0]
            rough, blocks = weight_corrections(mesh, weights)
            cells = mesh.cells[rough]
        if unknowns.comm.bcast(len(cells)):
            space = domain.space(place)
            matrices = [space.from_blocks(cells, own) for own in blocks]
            for i, key, _, rest, weight in here:
                yield Load(
                    i,
                    "data",
                    key,
                    rest,
                    space,
                    _lifted(unknowns.spaces[i], space, matrices[weights.index(weight)]),
                )


def stiffness(unknowns: Unknowns, index: int) -> tuple[float, Any, float]:
    """A species' ∫ D ∇u·∇v, as a factor and a matrix; and the mean of D. Collective."""
    model, domain = unknowns.model, unknowns.domain
    species, own = model.species[index], unknowns.spaces[index]
    if species.mixed:
        return 0.0, own.mass, np.inf
    terms = species.of_kind("diffusion")
    if not any(term.region or term.expression.has(*POSITION) for term in terms):
        value = model.value(species.diffusion)
        return value, unknowns.homes[index].stiffness, value
    total, mean = own.mass.duplicate(), 0.0
    for term in terms:
        space = domain.space(domain.layout.place(species, term))
        points = space.quadrature_points()
        values = of_points(model.numeric(term.expression))(points.reshape(-1, 3))
        faults, count, amount = unknowns.total(
            [np.sum(~((values >= 0) & (values < np.inf))), len(values), values.sum()]
        )
        if faults:
            raise InputError(f"{term.key}: it is negative, or not finite, in a part of its region.")
        part = space.weighted_stiffness(values.reshape(points.shape[:2]))
        total.axpy(1.0, part if space is own else part.ptap(own.trace(space)), PETSc.Mat.Structure.SUBSET)
        mean += amount / count * space.measure / own.measure
    return 1.0, total, mean


def _lifted(own: Nodes, space: Space, matrix: Any) -> Any:
    """A space's matrix with the rows of a species' own space."""
    return matrix if space is own else own.trace(space).transposeMatMult(matrix)
