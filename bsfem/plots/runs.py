"""Pictures and an animation of a run folder."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image
from scipy.spatial import KDTree

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.files import atomic, make_folder
from bsfem.geometry import curved
from bsfem.geometry.locating import carried
from bsfem.geometry.simplex import Mesh
from bsfem.model.species import SURFACE
from bsfem.plots.canvas import limits, panels, save
from bsfem.plots.cuts import Compartments, draw_cuts, planes
from bsfem.plots.fields import OutlineView, SurfaceView, draw_maps, view_of
from bsfem.storage.folder import membrane_picture
from bsfem.storage.results import Run, as_mesh, open_run

MOST_FRAMES = 60


def plot(
    folder: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    time: float | None = None,
    animation: bool = True,
) -> list[Path]:
    """Draw a run at the frame nearest `time` (default: the last), and return the files written.

    They go to `out`, or to `plots` in the run folder. Needs no display, DOLFINx or MPI.
    """
    run = open_run(folder)
    if not len(run.times):
        raise InputError(f"{folder} holds no frame yet.")
    target = make_folder(run.path / "plots" if out is None else out)
    frame = len(run.times) - 1 if time is None else int(np.abs(run.times - time).argmin())
    title, written = f"{run.case.title}\nt = {run.times[frame]:g}".strip(), []
    meshes = {name: as_mesh(run.region(name, frame)) for name in run.regions}
    dimension = meshes[SURFACE].dimension
    membranes = {
        name: membrane_fields(run, name, frame) for name, m in meshes.items() if m.dimension == dimension
    }
    membranes = {name: fields for name, fields in membranes.items() if fields}
    # The animation shows the first species of a membrane, and only then one of the bulk.
    star = next((name for s in run.case.model.surface for name in s.regions), next(iter(membranes), None))
    for name, fields in membranes.items():
        figure, axes = panels(len(fields), title if name == SURFACE else f"{title}, on {name}")
        shown, values = next(iter(fields.items()))
        with view_of(meshes[name], values, _rest(meshes, name)) as view:
            for panel, (species, values) in zip(axes, fields.items(), strict=True):
                view.draw(panel, values, species)
            written.append(save(figure, target / membrane_picture(name)))
            if animation and len(run.times) > 1 and name == star:
                written.append(
                    _animate(run, view, meshes[name].points, name, shown, target / "animation.gif")
                )
    on_sphere = membranes.get(SURFACE, {}) if run.case.geometry.shape == "ball" else {}
    if run.case.model.bulk:
        peak = next((meshes[SURFACE].points[values.argmax()] for values in on_sphere.values()), None)
        inside = {
            n: (m, dict(run.region(n, frame).point_data))
            for n, m in meshes.items()
            if m.dimension > dimension
        }
        written.append(_cuts(inside, [s.name for s in run.case.model.bulk], peak, title, target / "bulk.png"))
    if on_sphere:
        figure, axes = panels(len(on_sphere), title, columns=2, size=(6.0, 3.1), projection="mollweide")
        draw_maps(axes, meshes[SURFACE], on_sphere)
        written.append(save(figure, target / "map.png"))
    return [*written, _history(run, next(iter(on_sphere), None), target / "history.png")]


def membrane_fields(run: Run, region: str, frame: int) -> dict[str, Array]:
    """The species on a membrane; or if it has none, the bulk species that lie beside all of it."""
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
    """For a patch, the rest of the largest membrane that it is part of."""
    own, rests = KDTree(curved.centres(meshes[name])), []
    for other in (mesh for mesh in meshes.values() if mesh.dimension == meshes[name].dimension):
        shared = own.query(curved.centres(other))[0] < 1e-9 * np.ptp(other.points)
        if shared.sum() == own.n < len(shared):
            rests.append(replace(other, cells=other.cells[~shared]).compact()[0])
    return sorted(rests, key=lambda mesh: len(mesh.cells))[-1:]


def _cuts(compartments: Compartments, names: list[str], peak: Array | None, title: str, path: Path) -> Path:
    cuts = planes([mesh for mesh, _ in compartments.values()], peak)
    figure, axes = panels(len(cuts) * len(names), title, columns=4 if len(cuts) == 1 else len(names))
    for row, plane in enumerate(cuts):
        draw_cuts(axes[row * len(names) : (row + 1) * len(names)], names, compartments, plane)
    return save(figure, path)


def _history(run: Run, name: str | None, path: Path) -> Path:
    """With the spectrum of the named species, on a ball."""
    series, names, is_ball = run.table(), run.case.model.names, name is not None
    figure, axes = panels(2 + is_ball, run.case.title, size=(4.6, 3.6))
    for panel, key, label in zip(
        axes, ("l2", "rate_l2"), ("L2 norm", "L2 norm of the rate of change"), strict=False
    ):
        lines = [panel.plot(series["t"], series[f"{species}.{key}"])[0] for species in names]
        panel.set(xlabel="time", ylabel=label)
        panel.legend(lines, names, fontsize=8, ncols=2)
    if any(series[f"{species}.rate_l2"].any() for species in names):
        axes[1].set_yscale("log", nonpositive="mask")
    if is_ball:
        spectrum = run.table("spectrum")
        for l in sorted(sorted(range(1, 13), key=lambda l: -spectrum[f"{name}.rms{l}"].max())[:6]):
            axes[2].semilogy(spectrum["t"], np.maximum(spectrum[f"{name}.rms{l}"], 1e-16), label=f"l = {l}")
        axes[2].set(xlabel="time", ylabel=f"rms of {name} by degree")
        axes[2].legend(fontsize=8, ncols=2)
    return save(figure, path)


def _animate(
    run: Run, view: SurfaceView | OutlineView, points: Array, region: str, name: str, path: Path
) -> Path:
    """One species, on one colour scale for all times. The view's mesh has the given points."""
    frames = np.unique(np.linspace(0, len(run.times) - 1, MOST_FRAMES).round().astype(int))
    values = [
        carried(as_mesh(run.region(region, frame)), membrane_fields(run, region, frame)[name], points)
        for frame in frames
    ]
    bounds, images = limits(np.min(values), np.max(values)), []
    for frame, field in zip(frames, values, strict=True):
        figure, (axes,) = panels(1, f"t = {run.times[frame]:g}")
        figure.set_layout_engine("none")
        view.draw(axes, field, name, bounds)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        images.append(image.quantize(method=Image.Quantize.MAXCOVERAGE))
    with atomic(path) as stream:
        images[0].save(stream, format="GIF", save_all=True, append_images=images[1:], duration=100, loop=0)
    return path
