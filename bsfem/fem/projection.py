"""Projections of a state on a ball: on spherical harmonics, and on an adjoint eigenmode."""

import basix
import numpy as np
from dolfinx import la

from bsfem.analysis.harmonics import real_harmonics
from bsfem.analysis.reduction import Eigenmode, Field, ground_field
from bsfem.arrays import Array
from bsfem.fem.system import System

TOP_DEGREE = 12


class HarmonicProjection:
    """The real harmonic coefficients of each surface species, or of the bulk's traces if there is none.

    The quadrature is done once for each basis function, so a projection is one small product. Collective.
    """

    def __init__(self, system: System) -> None:
        self.system, space = system, system.domain.surface
        self.names = [species.name for species in system.model.surface or system.model.bulk]
        # Enough points for the highest harmonic across one cell.
        across = TOP_DEGREE * space.degree * np.sqrt(4 * np.pi / space.count)
        points, weights = basix.make_quadrature(
            basix.CellType.triangle, min(2 * space.degree + 2 + int(1.5 * across), 20)
        )
        values, *slopes = space.functions.element.basix_element.tabulate(1, points)[..., 0]
        cells = space.functions.dofmap.list[: space.mesh.topology.index_map(2).size_local]
        rows = la.vector(space.index_map, (TOP_DEGREE + 1) ** 2)
        table = rows.array.reshape(-1, (TOP_DEGREE + 1) ** 2)
        for start in range(0, len(cells), 200):
            nodes = space.local_points[chunk := cells[start : start + 200]]
            x = values @ nodes
            # Solid angle rather than area, so that a constant has no part of higher degree.
            angles = (
                np.abs(np.vecdot(x, np.cross(slopes[0] @ nodes, slopes[1] @ nodes)))
                / np.linalg.norm(x, axis=2) ** 3
            )
            harmonics = real_harmonics(TOP_DEGREE, x.reshape(-1, 3)).T.reshape(*angles.shape, -1)
            np.add.at(table, chunk, (values.T * (angles * weights / (4 * np.pi))[:, None]) @ harmonics)
        rows.scatter_reverse(la.InsertMode.add)
        self._table = np.array(table[: space.size])

    def __call__(self, y: Array) -> Array:
        system = self.system
        return system.total(
            (system.surface_part(y) if system.model.surface else system.traces(y)) @ self._table
        )


class ModeProjection:
    """An eigenmode's real coefficients in y - ground, by the bulk-surface inner product. Collective."""

    def __init__(self, system: System, mode: Eigenmode) -> None:
        self.system = system
        self._ground = interpolate(system, ground_field(mode.ball, mode.linear.z))
        adjoints = (interpolate(system, mode.field(unit, adjoint=True)) for unit in np.eye(2 * mode.l + 1))
        self._rows = (
            np.array([system.weighted(adjoint) for adjoint in adjoints]) / system.domain.surface.measure
        )

    def __call__(self, y: Array) -> Array:
        return self.system.total(self._rows @ (y - self._ground))


def interpolate(system: System, field: Field) -> Array:
    pairs = zip(system.model.names, system.spaces, strict=True)
    return np.concatenate([field(name, space.points) for name, space in pairs])
