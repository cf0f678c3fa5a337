"""Drawing one field: on its membrane, or on a flat map."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from matplotlib.collections import LineCollection

from bsfem.arrays import Array
from bsfem.errors import required
from bsfem.mesh.simplex import Mesh
from bsfem.plots.canvas import COLOURS, GREY, colour_bar, limits

SECTORS = 72  # round a body of revolution


class Smooth:
    """A mesh cut into small straight cells that follow its curved ones, with the fields that go with it.

    A revolved membrane becomes its whole surface, and a revolved compartment its whole section.
    """

    def __init__(self, mesh: Mesh, budget: int = 60_000, most: int | None = None) -> None:
        most = most or (1 if mesh.degree == 1 else 8)
        self._cells = mesh.cells
        self.mesh, self._basis = mesh.subdivided(
            int(np.clip((budget / len(mesh.cells)) ** (1 / mesh.dimension), 1, most))
        )
        self._copies = 1 if not mesh.revolved else SECTORS if mesh.dimension == 1 else 2
        self.mesh = _revolved(self.mesh, self._copies) if mesh.revolved else self.mesh

    def __call__(self, values: Array) -> Array:
        return np.tile((values[self._cells] @ self._basis.T).ravel(), self._copies)


def _revolved(mesh: Mesh, count: int) -> Mesh:
    """Revolve a straight mesh round the z axis in `count` copies. Those of a line are joined by triangles."""
    angles = 2 * np.pi * np.arange(count)[:, None] / count
    x, _, z = mesh.points.T
    points = np.stack(np.broadcast_arrays(x * np.cos(angles), x * np.sin(angles), z), axis=-1)
    cells = mesh.cells + len(x) * np.arange(count)[:, None, None]
    if mesh.dimension == 1:
        cells = np.dstack([cells, np.roll(cells, -1, axis=0)])[..., [0, 1, 3, 0, 3, 2]]
    body = Mesh(points.reshape(-1, 3), cells.reshape(-1, 3), 2)
    return replace(body, cells=body.cells[body.quality() > 1e-9])  # Some at a pole have no area.


class SurfaceView:
    """An off-screen view of a membrane from `direction`, with those `around` in grey. A context manager."""

    def __init__(
        self,
        surface: Mesh,
        direction: Array,
        pixels: int = 520,
        colours: str = COLOURS,
        around: Sequence[Mesh] = (),
        up: Array | None = None,
    ) -> None:
        pyvista = required("pyvista")
        from vtkmodules.vtkCommonCore import vtkLogger

        # With no display, VTK warns that it found none before it turns to EGL.
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_ERROR)
        self._smooth = Smooth(surface)
        fine = self._smooth.mesh
        unit = np.ptp(fine.points)
        shape = pyvista.PolyData.from_regular_faces(fine.points / unit, fine.cells)
        shape["index"] = np.arange(shape.n_points)
        self._shape = shape.clean(tolerance=1e-9).compute_normals(cell_normals=False)
        self._index = np.array(self._shape["index"])
        self._shape["field"] = np.zeros(self._shape.n_points)
        self._plotter = pyvista.Plotter(off_screen=True, window_size=[pixels, pixels])
        self._actor = self._plotter.add_mesh(
            self._shape, scalars="field", cmap=colours, show_scalar_bar=False, ambient=0.45, diffuse=0.6
        )
        self._actor.prop.interpolation = "phong"
        for other in (Smooth(mesh).mesh for mesh in around):
            grey = pyvista.PolyData.from_regular_faces(other.points / unit, other.cells).clean(tolerance=1e-9)
            self._plotter.add_mesh(grey, color=GREY, smooth_shading=True, ambient=0.3, opacity=0.6)
        self._plotter.set_background("white")
        self._plotter.add_axes(color="black")
        self._plotter.enable_parallel_projection()
        upright = (0, 0, 1) if np.hypot(*direction[:2]) > 0.2 * abs(direction[2]) else (0, 1, 0)
        self._plotter.view_vector(direction, viewup=upright if up is None else up)
        everything = np.vstack([fine.points, *(mesh.points for mesh in around)]) / unit
        self._plotter.camera.parallel_scale = (
            1.12 * np.linalg.norm(everything - self._plotter.center, axis=1).max()
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._plotter.close()

    def image(self, values: Array, bounds: tuple[float, float]) -> Array:
        """Render a field with the given colour limits, and return the pixels."""
        self._shape["field"][:] = self._smooth(values)[self._index]
        self._actor.mapper.scalar_range = bounds
        self._plotter.render()
        return np.array(self._plotter.screenshot(return_img=True))

    def draw(self, axes: Any, values: Array, name: str, bounds: tuple[float, float] | None = None) -> None:
        """Draw a field on the axes, with its colour bar."""
        bounds = bounds or limits(values.min(), values.max())
        axes.imshow(self.image(values, bounds))
        axes.set_axis_off()
        colour_bar(axes, bounds, name)


class OutlineView:
    """The boundary of a 2D shape, with the interface of a SurfaceView."""

    def __init__(self, outline: Mesh, around: Sequence[Mesh] = ()) -> None:
        self._smooth = Smooth(outline)
        self._around = [Smooth(mesh).mesh for mesh in around]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def draw(self, axes: Any, values: Array, name: str, bounds: tuple[float, float] | None = None) -> None:
        """Draw a field on the axes, with its colour bar."""
        bounds = bounds or limits(values.min(), values.max())
        fine = self._smooth.mesh
        for other in self._around:
            axes.add_collection(LineCollection(other.points[other.cells, :2], color=GREY, linewidth=3))
        colours = self._smooth(values)[fine.cells].mean(axis=1)
        axes.add_collection(
            LineCollection(
                fine.points[fine.cells, :2],
                array=colours,
                cmap=COLOURS,
                clim=bounds,
                linewidth=7,
                capstyle="round",
            )
        )
        axes.autoscale()
        axes.set(aspect="equal", xlabel="x", ylabel="y")
        colour_bar(axes, bounds, name)


def principal_axes(mesh: Mesh) -> tuple[Array, Array]:
    """Return a mesh's standard deviations along its principal axes, rising, and those axes as columns."""
    centres = mesh.points[mesh.corners].mean(axis=1) / np.ptp(mesh.points)
    spreads, axes = np.linalg.eigh(
        np.cov(centres.T, aweights=mesh.measures() / mesh.measures().max(), ddof=0)
    )
    return np.sqrt(np.maximum(spreads, 0)), axes


def long_axis(mesh: Mesh) -> Array | None:
    """Return the longest principal axis, snapped to a nearby coordinate axis; or None for a round shape."""
    spreads, axes = principal_axes(mesh)
    if spreads[-1] < 1.1 * spreads[0]:
        return None
    return np.round(axes[:, -1]) if np.abs(axes[:, -1]).max() > 0.999 else axes[:, -1]


def view_of(surface: Mesh, values: Array, around: Sequence[Mesh] = ()) -> SurfaceView | OutlineView:
    """Choose a view of a membrane: a long shape from the side, and a round one from near the maximum."""
    if surface.revolved:  # From the side, tilted toward the end that has the maximum.
        width, _, length = np.ptp(surface.points, axis=0)
        height = surface.points[:, 2]
        outside = np.vstack([mesh.points for mesh in (surface, *around)])[:, 2]
        tilt = (0.3 if length > 3 * width else 0.6) * (1 if height[values.argmax()] >= outside.mean() else -1)
        direction = np.array([0, -1, tilt])
        return SurfaceView(
            surface, direction, around=around, up=np.array([-1, 0, 0]) if length > 3 * width else None
        )
    if surface.dimension == 1:
        return OutlineView(surface, around)
    peak = surface.points[values.argmax()] - surface.points.mean(axis=0)
    peak = peak / (np.linalg.norm(peak) or 1)
    axes = principal_axes(surface)[1]
    along = long_axis(surface)
    if along is not None and not around:
        thin = axes[:, 0] * (np.sign(axes[:, 0] @ peak) or 1)
        direction = thin + 0.4 * (peak - (peak @ along) * along)
        return SurfaceView(
            surface, direction, up=np.cross(direction, along * np.sign(along[np.abs(along).argmax()]))
        )
    direction = peak + 0.9 * np.cross(peak, np.eye(3)[np.abs(peak).argmin()]) if along is None else axes[:, 0]
    if around:  # A patch is seen from its own side of the cell.
        outward = surface.points.mean(axis=0) - np.vstack([mesh.points for mesh in around]).mean(axis=0)
        if np.linalg.norm(outward) > 0.05 * np.ptp(surface.points, axis=0).max():
            direction = outward / np.linalg.norm(outward) + 0.5 * axes[:, -1] + 0.3 * axes[:, 1]
    return SurfaceView(surface, direction, around=around)


def draw_maps(all_axes: list[Any], sphere: Mesh, fields: dict[str, Array]) -> None:
    """Draw fields on a sphere as equal-area maps, on axes with the Mollweide projection."""
    from scipy.spatial import KDTree

    smooth = Smooth(sphere, 150_000)
    longitude, latitude = np.meshgrid(
        np.linspace(-np.pi, np.pi, 241), np.linspace(-np.pi / 2, np.pi / 2, 121)
    )
    targets = np.stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)],
        axis=-1,
    )
    points = smooth.mesh.points
    distances, nearest = KDTree(points / np.linalg.norm(points, axis=1, keepdims=True)).query(targets, k=12)
    for axes, (name, values) in zip(all_axes, fields.items(), strict=True):
        bounds = limits(values.min(), values.max())
        flat = np.average(smooth(values)[nearest], axis=-1, weights=1.001 - distances / distances[..., -1:])
        axes.pcolormesh(longitude, latitude, flat, shading="gouraud", cmap=COLOURS, clim=bounds)
        axes.set(
            xlabel="longitude",
            ylabel="latitude",
            xticks=np.radians([-120, -60, 0, 60, 120]),
            yticks=np.radians([-60, -30, 0, 30, 60]),
        )
        axes.tick_params(axis="x", colors="white", labelsize=8)
        axes.grid(color="white", alpha=0.3)
        colour_bar(axes, bounds, name)
