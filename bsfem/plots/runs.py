"""Pictures and an animation of a run folder."""

import os
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.files import atomic, make_folder
from bsfem.plots.canvas import limits, panels, save
from bsfem.plots.fields import OutlineView, SurfaceView, draw_cuts, draw_maps, view_of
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
    title, is_ball = f"{run.case.title}\nt = {run.times[frame]:g}".strip(), run.case.geometry.shape == "ball"
    surface, fields = as_mesh(run.surface(frame)), surface_fields(run, frame)
    first = next(iter(fields.values()))

    figure, axes = panels(len(fields), title)
    with view_of(surface, first) as view:
        for panel, (name, values) in zip(axes, fields.items(), strict=True):
            view.draw(panel, values, name)
        written = [save(figure, target / "surface.png")]
        if animation and len(run.times) > 1:
            written.append(_animate(run, view, next(iter(fields)), target / "animation.gif"))
    if run.case.model.bulk:
        grid = run.bulk(frame)
        figure, axes = panels(len(run.case.model.bulk), title)
        inside = {s.name: np.array(grid.point_data[s.name]) for s in run.case.model.bulk}
        draw_cuts(axes, as_mesh(grid), inside, surface.points[first.argmax()] if is_ball else None)
        written.append(save(figure, target / "bulk.png"))
    if is_ball:
        figure, axes = panels(len(fields), title, columns=2, size=(6.0, 3.1), projection="mollweide")
        draw_maps(axes, surface, fields)
        written.append(save(figure, target / "map.png"))
    return [*written, _history(run, next(iter(fields)), target / "history.png")]


def surface_fields(run: Run, frame: int) -> dict[str, Array]:
    """The surface species; in a model without any, the bulk species at the surface."""
    if run.case.model.surface:
        grid = run.surface(frame)
        return {s.name: np.array(grid.point_data[s.name]) for s in run.case.model.surface}
    grid = run.bulk(frame)
    return {s.name: np.array(grid.point_data[s.name])[as_mesh(grid).boundary[1]] for s in run.case.model.bulk}


def _history(run: Run, name: str, path: Path) -> Path:
    series, names, is_ball = run.table(), run.case.model.names, run.case.geometry.shape == "ball"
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


def _animate(run: Run, view: SurfaceView | OutlineView, name: str, path: Path) -> Path:
    """One species, on one colour scale for all times."""
    frames = np.unique(np.linspace(0, len(run.times) - 1, MOST_FRAMES).round().astype(int))
    values = [surface_fields(run, frame)[name] for frame in frames]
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
