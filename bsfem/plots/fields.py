"""Drawing one field: on its surface, in a cut through the bulk, or on a flat map."""

from typing import Any, Self

import numpy as np
from matplotlib.collections import LineCollection

from bsfem.arrays import Array
from bsfem.errors import required
from bsfem.geometry.simplex import Mesh
from bsfem.plots.canvas import COLOURS, colour_bar, limits


class Smooth:
    """A mesh cut into small straight cells that follow its curved ones, with the fields that go with it."""

    def __init__(self, mesh: Mesh, budget: int = 60_000) -> None:
        most = 1 if mesh.degree == 1 else 8
        self._cells = mesh.cells
        self.mesh, self._basis = mesh.subdivided(
            int(np.clip((budget / len(mesh.cells)) ** (1 / mesh.dimension), 1, most))
        )

    def __call__(self, values: Array) -> Array:
        return (values[self._cells] @ self._basis.T).ravel()


class SurfaceView:
    """An off-screen view of a closed surface, seen from `direction`. Use it in a `with` block."""

    def __init__(self, surface: Mesh, direction: Array, pixels: int = 520, colours: str = COLOURS) -> None:
        pyvista = required("pyvista")
        from vtkmodules.vtkCommonCore import vtkLogger

        # With no display, VTK warns that it found none before it turns to EGL.
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_ERROR)
        self._smooth = Smooth(surface)
        fine = self._smooth.mesh
        shape = pyvista.PolyData.from_regular_faces(fine.points / np.ptp(fine.points), fine.cells)
        shape["index"] = np.arange(shape.n_points)
        self._shape = shape.clean(tolerance=1e-9).compute_normals(cell_normals=False)
        self._index = np.array(self._shape["index"])
        self._shape["field"] = np.zeros(self._shape.n_points)
        self._plotter = pyvista.Plotter(off_screen=True, window_size=[pixels, pixels])
        self._actor = self._plotter.add_mesh(
            self._shape, scalars="field", cmap=colours, show_scalar_bar=False, ambient=0.45, diffuse=0.6
        )
        self._actor.prop.interpolation = "phong"
        self._plotter.set_background("white")
        self._plotter.add_axes(color="black")
        self._plotter.enable_parallel_projection()
        self._plotter.view_vector(
            direction, viewup=(0, 0, 1) if np.hypot(*direction[:2]) > 0.2 * abs(direction[2]) else (0, 1, 0)
        )
        self._plotter.camera.parallel_scale = (
            1.12 * np.linalg.norm(self._shape.points - self._shape.center, axis=1).max()
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._plotter.close()

    def image(self, values: Array, bounds: tuple[float, float]) -> Array:
        self._shape["field"][:] = self._smooth(values)[self._index]
        self._actor.mapper.scalar_range = bounds
        self._plotter.render()
        return np.array(self._plotter.screenshot(return_img=True))

    def draw(self, axes: Any, values: Array, name: str, bounds: tuple[float, float] | None = None) -> None:
        bounds = bounds or limits(values.min(), values.max())
        axes.imshow(self.image(values, bounds))
        axes.set_axis_off()
        colour_bar(axes, bounds, name)


class OutlineView:
    """The boundary of a 2D shape, with the interface of a SurfaceView."""

    def __init__(self, outline: Mesh) -> None:
        self._smooth = Smooth(outline)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def draw(self, axes: Any, values: Array, name: str, bounds: tuple[float, float] | None = None) -> None:
        bounds, fine = bounds or limits(values.min(), values.max()), self._smooth.mesh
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


def view_of(surface: Mesh, values: Array) -> SurfaceView | OutlineView:
    """A view that shows a long shape from its side, and a round one from near the field's maximum."""
    if surface.dimension == 1:
        return OutlineView(surface)
    offsets = surface.points - surface.points.mean(axis=0)
    offsets /= np.abs(offsets).max()
    spreads, axes = np.linalg.eigh(offsets.T @ offsets)
    peak = offsets[values.argmax()] / np.linalg.norm(offsets[values.argmax()])
    thin = axes[:, 0] * (np.sign(axes[:, 0] @ peak) or 1)
    aside = np.cross(peak, np.eye(3)[np.abs(peak).argmin()])
    return SurfaceView(surface, thin + 0.45 * peak if spreads[-1] > 1.3 * spreads[0] else peak + 0.9 * aside)


def draw_cuts(all_axes: list[Any], mesh: Mesh, fields: dict[str, Array], through: Array | None) -> None:
    """Cut across the thinnest axis; or, given `through`, in the plane of that point and the z axis."""
    smooth = Smooth(mesh, 400_000)
    fine, labels = smooth.mesh, ["x", "y"]
    points, triangles, values = (
        fine.points[:, :2],
        fine.cells,
        {name: smooth(v) for name, v in fields.items()},
    )
    if mesh.dimension == 3:
        thin = int(np.ptp(mesh.points, axis=0).argmin())
        frame, labels = np.delete(np.eye(3), thin, axis=0), [x for x in "xyz" if x != "xyz"[thin]]
        if through is not None:
            angle = np.arctan2(through[1], through[0])
            frame, labels = (
                np.array([[np.cos(angle), np.sin(angle), 0], [0, 0, 1]]),
                [f"distance along longitude {np.degrees(angle):.0f}°", "z"],
            )
        unit, normal = np.ptp(mesh.points), np.cross(*frame)
        centre = np.average(mesh.points[mesh.corners].mean(axis=1), axis=0, weights=mesh.measures())
        pyvista = required("pyvista")
        grid = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: fine.cells}, fine.points / unit)
        grid.point_data.update(values)
        cut = grid.slice(normal, origin=centre / unit + 1e-7 * normal, generate_triangles=True)
        if not cut.n_cells:  # The centre lies between separate cells.
            cut = grid.slice(
                normal, origin=mesh.points[mesh.corners[0]].mean(axis=0) / unit, generate_triangles=True
            )
        points, triangles, values = (
            unit * cut.points @ frame.T,
            cut.regular_faces,
            {name: cut.point_data[name] for name in fields},
        )
    for axes, (name, field) in zip(all_axes, values.items(), strict=True):
        bounds = limits(field.min(), field.max())
        axes.tripcolor(*points.T, triangles, field, shading="gouraud", cmap=COLOURS, clim=bounds)
        axes.set(aspect="equal", xlabel=labels[0], ylabel=labels[1])
        colour_bar(axes, bounds, name)


def draw_maps(all_axes: list[Any], sphere: Mesh, fields: dict[str, Array]) -> None:
    """Equal-area maps, on axes with the Mollweide projection."""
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
