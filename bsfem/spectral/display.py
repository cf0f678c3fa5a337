"""The mesh on which a series is written and drawn: quadratic cells between shells, rings and meridians."""

import weakref
from collections.abc import Callable, Sequence

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.locate import interpolation
from bsfem.mesh.orientation import oriented
from bsfem.mesh.simplex import Mesh, lattice
from bsfem.mesh.tagged_mesh import marked
from bsfem.model.species import BULK, SURFACE
from bsfem.spectral.series import Series
from bsfem.spectral.transforms import Rings

LEAST_BANDS = 10
MOST_LAYERS = 8


class Display:
    """Its nodes hold the values of the series. Between them, a picture is good to about a percent."""

    def __init__(self, series: Series) -> None:
        self.series: Series = weakref.proxy(series)
        bands = max(LEAST_BANDS, 2 * round(series.degree / 3))
        layers = min(max(2, series.radial // 2), MOST_LAYERS) if series.b else 1
        self._rings = Rings(series.degree, np.linspace(0, np.pi, 2 * bands + 1), 4 * bands)
        ends = np.sin(np.pi / 2 * np.linspace(0, 1, layers + 1))
        radii = np.interp(np.arange(2 * layers + 1) / 2, np.arange(layers + 1), ends)
        self._profiles = series.profiles(radii)
        points = series.radius * np.multiply.outer(radii, np.moveaxis(self._rings.directions, 0, -1))
        mesh, self._nodes = Mesh(points.reshape(-1, 3), _cells(layers, bands), 3, 2).compact()
        self.tagged_mesh = marked(oriented(mesh)[0])
        self._outer = self._nodes[self._nodes >= points[:-1, ..., 0].size] - points[:-1, ..., 0].size

    def values(self, y: Array) -> list[Array]:
        """Return each species at the nodes of its region."""
        series = self.series
        bulk, surface = self.series.parts(y)
        inside = [
            field[0, :1]
            if one.mixed
            else series.on_shells(field, self._rings, self._profiles).ravel()[self._nodes]
            for one, field in zip(series.model.bulk, bulk, strict=True)
        ]
        outside = self._rings.values(surface) if len(surface) else ()
        return [*inside, *(field.ravel()[self._outer] for field in outside)]

    def function(self, fields: Sequence[Array]) -> Callable[[str, Array], Array]:
        """Return the interpolant of nodal fields, as a function of a species' name and points."""

        def field(name: str, points: Array) -> Array:
            i = self.series.names.index(name)
            mesh = self.tagged_mesh.region(BULK if i < self.series.b else SURFACE)
            return interpolation(mesh, points)(np.resize(fields[i], len(mesh.points)))

        return field


def _cells(layers: int, bands: int) -> Array:
    """Their nodes, as flat indices into the shells, rings and meridians. Corners have even ones."""
    shape = 2 * layers + 1, 2 * bands + 1, 4 * bands
    ring, meridian = 2 * np.mgrid[:bands, : 2 * bands + 1]

    def number(rings: Array, meridians: Array) -> Array:
        return rings * shape[2] + meridians % shape[2] * (rings % (2 * bands) > 0)

    upper = number(ring, meridian)
    lower = number(ring + 2, meridian)
    quads = np.stack([upper[:, :-1], upper[:, 1:], lower[:, :-1], lower[:, 1:]], axis=-1)
    triangles = np.sort(np.vstack([quads[1:, :, :3], quads[:-1, :, 1:]]).reshape(-1, 3), axis=1)
    # A prism is cut from its corners in rising order, so that neighbours agree.
    shell = shape[1] * shape[2]
    cones = np.column_stack([np.zeros(len(triangles), int), triangles + 2 * shell])
    prism = np.hstack([triangles, triangles + 2 * shell])[
        :, [[0, 3, 4, 5], [0, 1, 4, 5], [0, 1, 2, 5]]
    ].reshape(-1, 4)
    corners = np.vstack([cones, *(prism + 2 * shell * layer for layer in range(1, layers))])
    shells, rings, meridians = np.unravel_index(corners[:, lattice(3, 2)], shape)
    # The centre has no ring and a pole no meridian, so an edge takes those of its other end.
    rings = np.where(shells == 0, rings[..., ::-1], rings)
    meridians = np.where((shells == 0) | (rings % (2 * bands) == 0), meridians[..., ::-1], meridians)
    wrapped = meridians.sum(axis=-1) + shape[2] * (np.ptp(meridians, axis=-1) > 2)
    return shells.sum(axis=-1) // 2 * shell + number(rings.sum(axis=-1) // 2, wrapped // 2)
