"""Pictures of a run folder, as files or as objects. They need no display, DOLFINx or MPI."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from bsfem.errors import unknown
from bsfem.files import atomic
from bsfem.model.species import SURFACE
from bsfem.plots.album import Album
from bsfem.plots.canvas import save
from bsfem.storage.folder import PLOTS
from bsfem.storage.ownership import OutputFolder
from bsfem.storage.products import PLOT
from bsfem.storage.results import Run, open_run

ANIMATION = "animation.gif"


def plot(
    folder: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    time: float | None = None,
    animation: bool = True,
) -> list[Path]:
    """Draw a run at the frame nearest `time` (default: the last), and return the files written.

    They go to `out`, or to `plots` in the run folder.
    """
    album = Album(open_run(folder), time)
    figures = {f"{name}.png": draw for name, draw in _figures(album).items()}
    membrane = album.star if animation and len(album.run.times) > 1 else None
    with OutputFolder(album.run.path / PLOTS if out is None else out, PLOT) as target:
        target.reserve([*figures, *([ANIMATION] if membrane else [])])
        written = [save(draw(), target.claim(name)) for name, draw in figures.items()]
        if membrane:
            first, *others = album.animation(membrane)
            with atomic(path := target.claim(ANIMATION)) as stream:
                first.save(stream, format="GIF", save_all=True, append_images=others, duration=100, loop=0)
            written.append(path)
    return written


def figure(run: Run | str | os.PathLike[str], name: str | None = None, *, time: float | None = None) -> Any:
    """Return a picture of `plot` as a Matplotlib figure. `name` is its file's name without the suffix."""
    figures = _figures(Album(run if isinstance(run, Run) else open_run(run), time))
    if name is not None and name not in figures:
        raise unknown("picture", name, figures)
    return figures[name or next(iter(figures))]()


def _figures(album: Album) -> dict[str, Callable[[], Any]]:
    figures: dict[str, Callable[[], Any]] = {
        name if name == SURFACE else f"membrane-{name}": partial(album.membrane, name)
        for name in album.membranes
    }
    if album.run.case.model.bulk:
        figures["bulk"] = album.bulk
    if album.on_sphere:
        figures["map"] = album.map
    figures["history"] = album.history
    if album.star and len(album.run.times) > 2:
        figures["kymograph"] = partial(album.kymograph, album.star)
    return figures
