"""A membrane's species over time and one coordinate: along the cell's long axis, or round its outline."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.geometry.locating import carried
from bsfem.geometry.simplex import Mesh
from bsfem.plots.canvas import COLOURS, colour_bar, limits
from bsfem.plots.fields import Smooth, long_axis

BINS = 100


class Track:
    """Takes a field on a membrane to its means in bins along the coordinate."""

    def __init__(self, mesh: Mesh, values: Array) -> None:
        """A round cell has no long axis, and takes the direction in which the given field is polarised."""
        self.mesh, self._smooth = mesh, Smooth(replace(mesh, revolved=False), 150_000, 40)
        fine = self._smooth.mesh
        self._weights, centres = fine.measures(), fine.points[fine.cells].mean(axis=1)
        if mesh.dimension == 1:
            places = _arclengths(mesh, fine)
            self.label = "distance up the profile" if mesh.revolved else "distance round the outline"
        else:
            axis = long_axis(mesh)
            if axis is None:
                field = self._on_cells(values)
                axis = (self._weights * (field - np.average(field, weights=self._weights))) @ centres
                axis = axis if np.ptp(field) > 1e-4 * np.abs(field).max() and axis.any() else np.eye(3)[2]
            axis = axis / np.linalg.norm(axis) * np.sign(axis[np.abs(axis).argmax()])
            named = "xyz"[axis.argmax()] if axis.max() > 0.9999 else None
            places, self.label = (
                centres @ axis,
                named or "distance along ({:.2f}, {:.2f}, {:.2f})".format(*axis),
            )
        count = min(BINS, int(len(places) ** (1 / mesh.dimension) / mesh.dimension) + 1)
        self.edges = np.linspace(places.min(), places.max(), count + 1)
        self._bins = np.clip(np.searchsorted(self.edges, places) - 1, 0, count - 1)

    def __call__(self, mesh: Mesh, values: Array) -> Array:
        """The field may be on an earlier mesh. A bin that holds nothing is nan."""
        field = self._on_cells(carried(mesh, values, self.mesh.points))
        sums, sizes = (np.bincount(self._bins, self._weights * f, len(self.edges) - 1) for f in (field, 1))
        return sums / np.where(sizes > 0, sizes, np.nan)

    def _on_cells(self, values: Array) -> Array:
        return self._smooth(values)[self._smooth.mesh.cells].mean(axis=1)


def draw_kymograph(axes: Any, times: Array, edges: Array, rows: Sequence[Array], label: str) -> None:
    bounds = limits(np.nanmin(rows), np.nanmax(rows))
    middles = (edges[1:] + edges[:-1]) / 2
    axes.pcolormesh(
        times, middles, np.transpose(rows), shading="gouraud", cmap=COLOURS, clim=bounds, rasterized=True
    )
    colour_bar(axes, bounds, label)


def _arclengths(outline: Mesh, fine: Mesh) -> Array:
    """For each small cell of `fine`, the distance along the curves, taken one after another.

    A closed curve starts at its rightmost corner, and goes anticlockwise. A profile starts at its lower end.
    """
    corners, points = outline.corners, outline.points
    cells_at: dict[int, list[int]] = {}
    for cell, ends in enumerate(corners.tolist()):
        for corner in ends:
            cells_at.setdefault(corner, []).append(cell)
    pieces = fine.measures().reshape(len(corners), -1)
    places, done, length = np.empty(pieces.shape), np.zeros(len(corners), dtype=bool), 0.0
    for corner in sorted(cells_at, key=lambda k: (len(cells_at[k]) > 1, points[k, 2], -points[k, 0])):
        while ahead := [cell for cell in cells_at[corner] if not done[cell]]:
            cell = max(ahead, key=lambda cell: points[corners[cell], 1].sum())
            way = 1 if corners[cell, 0] == corner else -1
            steps = pieces[cell, ::way]
            places[cell, ::way] = length + np.cumsum(steps) - steps / 2
            done[cell], length, corner = True, length + steps.sum(), int(corners[cell].sum() - corner)
    return places.ravel()
