"""The figures of one run."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image
from scipy.spatial import KDTree

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.mesh import curved
from bsfem.mesh.locate import transferred
from bsfem.mesh.simplex import Mesh
from bsfem.model.species import SURFACE
from bsfem.plots.canvas import Labels, limits, panels
from bsfem.plots.cuts import Compartments, draw_cuts, planes
from bsfem.plots.fields import OutlineView, SurfaceView, draw_maps, view_of
from bsfem.plots.kymographs import Binning, draw_kymograph
from bsfem.storage.results import Run, as_mesh

ANIMATED_FRAMES = 60
TRACKED_FRAMES = 500


class Album:
    """The figures of a run, at the frame nearest a time or at the last frame."""

    def __init__(self, run: Run, time: float | None) -> None:
        if not len(run.times):
            raise InputError(f"{run.path} holds no frame yet.")
        self.run = run
        self.labels = Labels(run.case.model)
        self.frame = len(run.times) - 1 if time is None else int(np.abs(run.times - time).argmin())
        self.title = f"{run.case.title}\n{self.labels.moment(run.times[self.frame])}".strip()
        self.meshes = {name: as_mesh(run.region(name, self.frame), run.case) for name in run.regions}
        walls = (
            name for name, mesh in self.meshes.items() if mesh.dimension == self.meshes[SURFACE].dimension
        )
        self.membranes = {
            name: fields for name in walls if (fields := membrane_fields(run, name, self.frame))
        }
        self.on_sphere = self.membranes.get(SURFACE, {}) if run.case.geometry.shape == "ball" else {}

    @cached_property
    def star(self) -> str | None:
        """The name of the main membrane: that of the first surface species, or else any that has a field."""
        homes = (name for species in self.run.case.model.surface for name in species.regions)
        return next(homes, next(iter(self.membranes), None))

    def membrane(self, name: str) -> Any:
        """Draw each species on a membrane."""
        fields = self.membranes[name]
        figure, axes = panels(len(fields), self.title if name == SURFACE else f"{self.title}, on {name}")
        with self._view(name) as view:
            for panel, (species, values) in zip(axes, fields.items(), strict=True):
                view.draw(panel, values, self.labels(species))
                panel.set(xlabel=self.labels.length("x"), ylabel=self.labels.length("y"))
        return figure

    def compartments(self) -> Compartments:
        """Return the mesh of each compartment, with its species' values."""
        return {
            name: (mesh, dict(self.run.region(name, self.frame).point_data))
            for name, mesh in self.meshes.items()
            if mesh.dimension > self.meshes[SURFACE].dimension
        }

    def bulk(self) -> Any:
        """Draw the bulk species in planes that cut all compartments."""
        peak = next(
            (self.meshes[SURFACE].points[values.argmax()] for values in self.on_sphere.values()), None
        )
        inside = self.compartments()
        names = [s.name for s in self.run.case.model.bulk]
        cuts = planes([m for m, _ in inside.values()], peak)
        figure, axes = panels(len(cuts) * len(names), self.title, columns=4 if len(cuts) == 1 else len(names))
        for row, plane in enumerate(cuts):
            draw_cuts(axes[row * len(names) : (row + 1) * len(names)], names, inside, plane, self.labels)
        return figure

    def map(self) -> Any:
        """Draw the fields on a ball's surface in the Mollweide projection."""
        figure, axes = panels(
            len(self.on_sphere), self.title, columns=2, size=(6.0, 3.1), projection="mollweide"
        )
        draw_maps(axes, self.meshes[SURFACE], {self.labels(name): v for name, v in self.on_sphere.items()})
        return figure

    def kymograph(self, name: str) -> Any:
        """Draw each species on a membrane against time and one coordinate."""
        run = self.run
        shown = self.membranes[name]
        frames = self._frames(TRACKED_FRAMES)
        binning = Binning(self.meshes[name], next(iter(shown.values())))
        rows = []
        for frame in frames:
            mesh = as_mesh(run.region(name, frame), run.case)
            rows.append([binning(mesh, values) for values in membrane_fields(run, name, frame).values()])
        figure, axes = panels(len(shown), run.case.title, columns=1 + (len(shown) > 3), size=(8.0, 2.4))
        for k, (panel, species) in enumerate(zip(axes, shown, strict=True)):
            draw_kymograph(
                panel, run.times[frames], binning.edges, [row[k] for row in rows], self.labels(species)
            )
            panel.set(xlabel=self.labels.time, ylabel=self.labels.length(binning.label))
        return figure

    def history(self) -> Any:
        """Draw the means, rates of change, spectrum and probes against time, from every step kept."""
        run = self.run
        names = self.run.case.model.names
        species_on_sphere = next(iter(self.on_sphere), None)
        series = run.table() | (run.table("spectrum") if species_on_sphere else {})
        if (run.path / "steps.csv").exists():  # A run of an earlier release may have been resumed.
            steps = run.table("steps")
            early = series["t"] < steps["t"].min(initial=np.inf)
            series = {key: np.append(series[key][early], values) for key, values in steps.items()}
        probes = dict(run.case.output.probes)
        figure, axes = panels(
            2 + bool(species_on_sphere) + min(len(probes), 4), run.case.title, size=(4.6, 3.6)
        )
        for panel, key, label in (
            (axes[0], "mean", "mean"),
            (axes[1], "rate_l2", "L2 norm of the rate of change"),
        ):
            self._lines(
                panel, series["t"], {name: series[f"{name}.{key}"] for name in names}, label, key == "mean"
            )
        if any(series[f"{species}.rate_l2"].any() for species in names):
            axes[1].set_yscale("log", nonpositive="mask")
        if species_on_sphere:
            for l in sorted(
                sorted(range(1, 13), key=lambda l: -series[f"{species_on_sphere}.rms{l}"].max())[:6]
            ):
                axes[2].semilogy(
                    series["t"], np.maximum(series[f"{species_on_sphere}.rms{l}"], 1e-16), label=f"l = {l}"
                )
            axes[2].set(xlabel=self.labels.time, ylabel=f"rms of {self.labels(species_on_sphere)} by degree")
            axes[2].legend(fontsize=8, ncols=2)
        table = run.table("probes") if probes else {}
        for panel, probe in zip(axes[2 + bool(species_on_sphere) :], probes, strict=False):
            self._lines(
                panel, table["t"], {name: table[f"{probe}.{name}"] for name in names}, f"at {probe}", True
            )
        return figure

    def animation(self, name: str) -> list[Any]:
        """Render frames of a membrane's first species, on one colour scale for all times."""
        run = self.run
        species = next(iter(self.membranes[name]))
        frames = self._frames(ANIMATED_FRAMES)
        points = self.meshes[name].points
        images = []
        values = [
            transferred(
                as_mesh(run.region(name, k), run.case), membrane_fields(run, name, k)[species], points
            )
            for k in frames
        ]
        bounds = limits(np.min(values), np.max(values))
        with self._view(name) as view:
            for frame, field in zip(frames, values, strict=True):
                figure, (axes,) = panels(1, self.labels.moment(run.times[frame]))
                figure.set_layout_engine("none")
                view.draw(axes, field, self.labels(species), bounds)
                canvas = FigureCanvasAgg(figure)
                canvas.draw()
                image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
                images.append(image.quantize(method=Image.Quantize.MAXCOVERAGE))
        return images

    def _lines(self, axes: Any, times: Array, columns: dict[str, Array], label: str, in_units: bool) -> None:
        lines = [axes.plot(times, values)[0] for values in columns.values()]
        axes.set(xlabel=self.labels.time, ylabel=label)
        axes.legend(lines, list(map(self.labels, columns) if in_units else columns), fontsize=8, ncols=2)

    def _frames(self, most: int) -> Array:
        return np.unique(np.linspace(0, len(self.run.times) - 1, most).round().astype(int))

    def _view(self, name: str) -> SurfaceView | OutlineView:
        return view_of(self.meshes[name], next(iter(self.membranes[name].values())), _rest(self.meshes, name))


def membrane_fields(run: Run, region: str, frame: int) -> dict[str, Array]:
    """Return the species on a membrane; or if it has none, the bulk species that lie beside all of it."""
    grid = run.region(region, frame)
    if len(grid.point_data):
        return {name: np.array(values) for name, values in grid.point_data.items()}
    fields = {}
    for species in run.case.model.bulk:
        mesh, values = run.field(species.name, frame)
        gaps, nearest = KDTree(mesh.points).query(grid.points)
        if not gaps.any():
            fields[species.name] = values[nearest]
    return fields


def _rest(meshes: dict[str, Mesh], name: str) -> list[Mesh]:
    """Return, for a patch, the rest of the largest membrane that it is part of."""
    own = KDTree(curved.centres(meshes[name]))
    rests = []
    for other in (mesh for mesh in meshes.values() if mesh.dimension == meshes[name].dimension):
        shared = own.query(curved.centres(other))[0] < 1e-9 * np.ptp(other.points)
        if shared.sum() == own.n < len(shared):
            rests.append(replace(other, cells=other.cells[~shared]).compact()[0])
    return sorted(rests, key=lambda mesh: len(mesh.cells))[-1:]
