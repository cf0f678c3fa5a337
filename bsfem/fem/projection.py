"""The projection of a state on a ball's mesh on spherical harmonics."""

import basix
import numpy as np
from dolfinx import la

from bsfem.arrays import Array
from bsfem.fem.matrices import Product, selection
from bsfem.fem.product_space import ProductSpace
from bsfem.model.model import Model
from bsfem.model.species import SURFACE
from bsfem.sphere.harmonics import TOP_DEGREE, possible, real_harmonics, rms_by_degree


class HarmonicProjection:
    """The real harmonic coefficients of each species on `surface`, or if none is, of each beside it.

    The quadrature is done once for each basis function, so a projection is one small product. Collective.
    """

    def __init__(self, model: Model, space: ProductSpace) -> None:
        self.space = space
        surface = space.domain.region(SURFACE)
        layout = space.domain.layout
        beside = [species for species in model.species if layout.of(SURFACE) <= layout.reach(species)]
        self.names = [species.name for species in layout.residents(model, SURFACE) or beside]
        wanted = [space.indices_on(space.names.index(name), surface) for name in self.names]
        self._traces = Product(selection(space.comm, space.size, np.array(wanted).ravel()))
        # Enough points for the highest harmonic across one cell.
        across = (
            TOP_DEGREE
            * surface.degree
            * (np.pi / surface.count if surface.revolved else np.sqrt(4 * np.pi / surface.count))
        )
        points, weights = basix.make_quadrature(
            surface.mesh.basix_cell(), min(2 * surface.degree + 2 + int(1.5 * across), 20)
        )
        values, *slopes = surface.functions.element.basix_element.tabulate(1, points)[..., 0]
        cells = surface.functions.dofmap.list[: surface.mesh.topology.index_map(surface.dimension).size_local]
        rows = la.vector(surface.index_map, (TOP_DEGREE + 1) ** 2)
        table = rows.array.reshape(-1, (TOP_DEGREE + 1) ** 2)
        for start in range(0, len(cells), 200):
            nodes = surface.local_points[chunk := cells[start : start + 200]]
            x = values @ nodes
            # Solid angle rather than area, so that a constant has no part of higher degree.
            second = np.cross([0, 0, 2 * np.pi], x) if surface.revolved else slopes[1] @ nodes
            angles = (
                np.abs(np.vecdot(x, np.cross(slopes[0] @ nodes, second))) / np.linalg.norm(x, axis=2) ** 3
            )
            harmonics = real_harmonics(TOP_DEGREE, x.reshape(-1, 3)).T.reshape(*angles.shape, -1)
            np.add.at(table, chunk, (values.T * (angles * weights / (4 * np.pi))[:, None]) @ harmonics)
        rows.scatter_reverse(la.InsertMode.add)
        self._table = table[: surface.size] * np.concatenate(
            [possible(l, surface.revolved) for l in range(TOP_DEGREE + 1)]
        )

    def __call__(self, y: Array) -> dict[str, Array]:
        values = self._traces(y).reshape(len(self.names), len(self._table))
        return dict(zip(self.names, self.space.global_sum(values @ self._table), strict=True))

    def spectra(self, y: Array) -> dict[str, Array]:
        """Return the rms by degree, and last that of all higher degrees together."""
        surface = self.space.domain.region(SURFACE)
        table = {}
        for (name, x), values in zip(
            self(y).items(), self._traces(y).reshape(len(self.names), surface.size), strict=True
        ):
            variance = (
                self.space.global_sum((values - x[0]) @ surface.times_mass(values - x[0])) / surface.measure
            )
            table[name] = np.append(rms_by_degree(x), np.sqrt(max(variance - x[1:] @ x[1:], 0)))
        return table
