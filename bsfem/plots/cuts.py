"""Drawing the bulk species in a cut that passes through every compartment."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from bsfem.arrays import Array
from bsfem.errors import required
from bsfem.mesh.simplex import Mesh, unique_rows
from bsfem.plots.canvas import ABSENT, COLOURS, Labels, colour_bar, limits
from bsfem.plots.fields import Smooth, long_axis, principal_axes
from bsfem.plots.pixels import Pixels

type Compartments = Mapping[str, tuple[Mesh, Mapping[str, Array]]]  # each with its species' values


@dataclass(frozen=True)
class Plane:
    """A cutting plane, with a basis of it and the labels of those two axes."""

    origin: Array
    frame: Array  # two unit vectors in it
    labels: tuple[str, ...]

    @property
    def normal(self) -> Array:
        """The unit normal."""
        return np.cross(*self.frame)

    def cuts(self, mesh: Mesh) -> bool:
        """Tell whether the plane meets a mesh within the middle half of its extent."""
        heights = (mesh.points - self.origin) @ self.normal
        spans = heights[mesh.corners]
        central = abs(heights.max() + heights.min()) <= np.ptp(heights) / 2
        return bool(central and ((spans.min(axis=1) <= 0) & (spans.max(axis=1) > 0)).any())


def planes(meshes: list[Mesh], through: Array | None) -> list[Plane]:
    """Choose, greedily, a few planes that together cut all the compartments.

    The first goes across the thinnest axis; or, given `through`, holds that point and the z axis. It is moved
    and tilted to pass through the centres of the compartments, if it misses one.
    """
    if meshes[0].dimension == 2:
        return [Plane(np.zeros(3), np.eye(3)[meshes[0].axes], tuple("xyz"[k] for k in meshes[0].axes))]
    thin = int(np.ptp(np.vstack([mesh.points for mesh in meshes]), axis=0).argmin())
    frame = np.delete(np.eye(3), thin, axis=0)
    labels = tuple(x for x in "xyz" if x != "xyz"[thin])
    if (along := long_axis(meshes[0])) is not None and np.abs(along).max() < 1:  # The cell lies aslant.
        frame = principal_axes(meshes[0])[1].T[:0:-1]
        labels = ("distance along the long axis", "and across")
    if through is not None:
        angle = np.arctan2(through[1], through[0])
        frame = np.array([[np.cos(angle), np.sin(angle), 0], [0, 0, 1]])
        labels = f"distance along longitude {np.degrees(angle):.0f}°", "z"
    centres = np.array([_centre(mesh) for mesh in meshes])
    options = [Plane(centre, frame, labels) for centre in centres]
    if len(meshes) > 1:
        spread = np.linalg.svd(np.vstack([centres - centres.mean(axis=0), 1e-3 * np.ptp(centres) * frame]))[2]
        options.append(Plane(centres.mean(axis=0), spread[:2], ("distance along the cut", "and across")))
    options += [Plane(mesh.points[mesh.corners[0]].mean(axis=0), frame, labels) for mesh in meshes]
    chosen: list[Plane] = []
    while meshes:
        counts = [sum(map(plane.cuts, meshes)) for plane in options]
        if not max(counts):  # Each has separate parts, and its centre lies between them.
            return chosen + [
                Plane(mesh.points[mesh.corners[0]].mean(axis=0), frame, labels) for mesh in meshes
            ]
        chosen.append(options[int(np.argmax(counts))])
        meshes = [mesh for mesh in meshes if not chosen[-1].cuts(mesh)]
    return chosen


def draw_cuts(
    all_axes: list[Any], names: list[str], compartments: Compartments, plane: Plane, labels: Labels
) -> None:
    """Draw one bulk species on each of the axes. Compartments where it does not live are grey."""
    budget = 400_000 // len(compartments)
    slices = list(filter(None, (_slice(*part, plane, budget) for part in compartments.values())))
    images = [Pixels(flat) for flat, _ in slices]
    for axes, name in zip(all_axes, names, strict=True):
        seen = [values[name] for _, values in slices if name in values]
        bounds = limits(min(map(np.min, seen), default=0.0), max(map(np.max, seen), default=0.0))
        for (flat, values), pixels in zip(slices, images, strict=True):
            image = pixels(values.get(name, np.zeros(len(flat.points))))
            colours = COLOURS if name in values else ABSENT
            axes.imshow(image, colours, clim=bounds, extent=pixels.extent, origin="lower")
            if len(compartments) > 1:
                outline = flat.boundary[0]
                axes.add_collection(
                    LineCollection(outline.points[outline.cells, :2], color="0.25", linewidth=0.7)
                )
        axes.use_sticky_edges = False
        axes.autoscale()
        axes.set(aspect="equal", xlabel=labels.length(plane.labels[0]), ylabel=labels.length(plane.labels[1]))
        colour_bar(axes, bounds, labels(name))


def _centre(mesh: Mesh) -> Array:
    return np.average(mesh.points[mesh.corners].mean(axis=1), axis=0, weights=mesh.measures())


def _slice(
    mesh: Mesh, fields: Mapping[str, Array], plane: Plane, budget: int
) -> tuple[Mesh, dict[str, Array]] | None:
    """Return a mesh's section as triangles in the plane's coordinates, with the fields at their corners."""
    unit = np.ptp(mesh.points)
    if mesh.dimension == 3:  # Only the cells near the plane are worth smoothing.
        heights = ((mesh.points - plane.origin) @ plane.normal)[mesh.cells]
        near = np.abs(heights.max(axis=1) + heights.min(axis=1)) < 1.5 * np.ptp(heights, axis=1)
        if not near.any():
            return None
        mesh = Mesh(mesh.points, mesh.cells[near], 3, mesh.degree)
    smooth = Smooth(mesh, budget)
    points = smooth.mesh.points
    cells = smooth.mesh.cells
    values = {k: smooth(v) for k, v in fields.items()}
    if mesh.dimension == 3:
        pyvista = required("pyvista")
        grid = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: cells}, points / unit)
        grid.point_data.update(values)
        cut = grid.slice(
            plane.normal, origin=plane.origin / unit + 1e-7 * plane.normal, generate_triangles=True
        )
        if not cut.n_cells:
            return None
        points = unit * cut.points
        cells = cut.regular_faces
        values = {k: cut.point_data[k] for k in fields}
    flat = np.pad(points @ plane.frame.T, ((0, 0), (0, 1)))
    first, merged, _ = unique_rows(np.round(flat / unit + np.pi, 9))  # so that only the outline is a boundary
    return Mesh(flat[first], merged[cells], 2), {name: field[first] for name, field in values.items()}
