"""A membrane's species over time and one coordinate: along the cell's long axis, or round its outline."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.locate import transferred
from bsfem.mesh.simplex import Mesh, unique_rows
from bsfem.plots.canvas import COLOURS, colour_bar, limits
from bsfem.plots.fields import Smooth, long_axis

BINS = 100


class Binning:
    """Takes a field on a membrane to its means in bins along the coordinate."""

    def __init__(self, mesh: Mesh, values: Array) -> None:
        """Choose the coordinate. On a round cell it is the direction of the given field's polarity."""
        self.mesh = mesh
        self._smooth = Smooth(replace(mesh, revolved=False), 150_000, 40)
        fine = self._smooth.mesh
        self._weights = fine.measures()
        centres = fine.points[fine.cells].mean(axis=1)
        if mesh.dimension == 1:
            coordinates = _arclengths(mesh, fine)
            self.label = "distance up the profile" if mesh.revolved else "distance round the outline"
        else:
            axis = long_axis(mesh)
            if axis is None:
                field = self._on_cells(values)
                axis = (self._weights * (field - np.average(field, weights=self._weights))) @ centres
                axis = axis if np.ptp(field) > 1e-4 * np.abs(field).max() and axis.any() else np.eye(3)[2]
            axis = axis / np.linalg.norm(axis) * np.sign(axis[np.abs(axis).argmax()])
            named = "xyz"[axis.argmax()] if axis.max() > 0.9999 else None
            coordinates = centres @ axis
            self.label = named or "distance along ({:.2f}, {:.2f}, {:.2f})".format(*axis)
        count = min(BINS, int(len(coordinates) ** (1 / mesh.dimension) / mesh.dimension) + 1)
        self.edges = np.linspace(coordinates.min(), coordinates.max(), count + 1)
        self._bins = np.clip(np.searchsorted(self.edges, coordinates) - 1, 0, count - 1)

    def __call__(self, mesh: Mesh, values: Array) -> Array:
        """Return a field's mean in each bin, or nan in an empty one. It may be on an earlier mesh."""
        field = self._on_cells(transferred(mesh, values, self.mesh.points))
        sums, sizes = (np.bincount(self._bins, self._weights * f, len(self.edges) - 1) for f in (field, 1))
        return sums / np.where(sizes > 0, sizes, np.nan)

    def _on_cells(self, values: Array) -> Array:
        return self._smooth(values)[self._smooth.mesh.cells].mean(axis=1)


def draw_kymograph(axes: Any, times: Array, edges: Array, rows: Sequence[Array], label: str) -> None:
    """Draw binned values, one row for each time, as colours over time and position."""
    bounds = limits(np.nanmin(rows), np.nanmax(rows))
    middles = (edges[1:] + edges[:-1]) / 2
    axes.pcolormesh(
        times, middles, np.transpose(rows), shading="gouraud", cmap=COLOURS, clim=bounds, rasterized=True
    )
    colour_bar(axes, bounds, label)


def _arclengths(outline: Mesh, fine: Mesh) -> Array:
    """Return the arclength at each small cell of `fine`, with the curves taken one after another.

    A closed curve starts at its rightmost corner, and goes anticlockwise. A profile starts at its lower end.
    """
    points = outline.points
    first, inverse, _ = unique_rows(points)  # A point is there twice where a species may jump.
    corners = first[inverse][outline.corners]
    cells_at: dict[int, list[int]] = {}
    for cell, ends in enumerate(corners.tolist()):
        for corner in ends:
            cells_at.setdefault(corner, []).append(cell)
    small_lengths = fine.measures().reshape(len(corners), -1)
    coordinates = np.empty(small_lengths.shape)
    done = np.zeros(len(corners), dtype=bool)
    length = 0.0
    for corner in sorted(cells_at, key=lambda k: (len(cells_at[k]) > 1, points[k, 2], -points[k, 0])):
        while ahead := [cell for cell in cells_at[corner] if not done[cell]]:
            cell = max(ahead, key=lambda cell: points[corners[cell], 1].sum())
            way = 1 if corners[cell, 0] == corner else -1
            steps = small_lengths[cell, ::way]
            coordinates[cell, ::way] = length + np.cumsum(steps) - steps / 2
            done[cell] = True
            length = length + steps.sum()
            corner = int(corners[cell].sum() - corner)
    return coordinates.ravel()
