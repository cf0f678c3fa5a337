"""The projection of a state on a ball's mesh on spherical harmonics."""

import basix
import numpy as np
from dolfinx import la

from bsfem.arrays import Array
from bsfem.fem.matrices import Product, selection
from bsfem.fem.product_space import ProductSpace
from bsfem.fem.spaces import LagrangeSpace
from bsfem.model.model import Model
from bsfem.model.species import SURFACE
from bsfem.sphere.harmonics import TOP_DEGREE, possible, real_harmonics, rms_by_degree


class HarmonicProjection:
    """The real harmonic coefficients of each species on `surface`, or if none is, of each beside it.

    The quadrature is done once for each basis function, so a projection is one small product. Collective.
    """

    def __init__(self, model: Model, space: ProductSpace) -> None:
        self.space = space
        layout = space.domain.layout
        beside = [species for species in model.species if layout.of(SURFACE) <= layout.reach(species)]
        seen = layout.residents(model, SURFACE) or beside
        self.names = [species.name for species in seen]
        parts = layout.smooth_parts(model, layout.of(SURFACE), *(species.symbol for species in seen))
        self._parts = [space.domain.space(part) for part in parts]
        wanted = [
            space.indices_on(space.names.index(name), part) for name in self.names for part in self._parts
        ]
        self._traces = Product(selection(space.comm, space.size, np.concatenate([np.empty(0, int), *wanted])))
        count = space.domain.region(SURFACE).count
        self._table = np.vstack([self._harmonic_moments(part, count) for part in self._parts])

    @staticmethod
    def _harmonic_moments(surface: LagrangeSpace, count: int) -> Array:
        """The coefficients of each basis function on a part of a sphere that has `count` nodes in all."""
        # Enough points for the highest harmonic across one cell.
        across = (
            TOP_DEGREE * surface.degree * (np.pi / count if surface.revolved else np.sqrt(4 * np.pi / count))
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
        return table[: surface.size] * np.concatenate(
            [possible(l, surface.revolved) for l in range(TOP_DEGREE + 1)]
        )

    def __call__(self, y: Array) -> dict[str, Array]:
        values = self._traces(y).reshape(len(self.names), len(self._table))
        return dict(zip(self.names, self.space.global_sum(values @ self._table), strict=True))

    def spectra(self, y: Array) -> dict[str, Array]:
        """Return the rms by degree, and last that of all higher degrees together."""
        ends = np.cumsum([part.size for part in self._parts])[:-1]
        traces = self._traces(y).reshape(len(self.names), len(self._table)).copy()
        table = {}
        for (name, x), values in zip(self(y).items(), traces, strict=True):
            deviations = zip(self._parts, np.split(values - x[0], ends), strict=True)
            square = self.space.global_sum(sum(own @ part.times_mass(own) for part, own in deviations))
            variance = square / self.space.area
            table[name] = np.append(rms_by_degree(x), np.sqrt(max(variance - x[1:] @ x[1:], 0)))
        return table
