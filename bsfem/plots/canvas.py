"""What all figures share. They are drawn without pyplot, so no display or backend is needed."""

import io
import math
import textwrap
from pathlib import Path
from typing import Any

from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from bsfem.files import atomic
from bsfem.model.model import Model
from bsfem.model.units import pretty

COLOURS = "viridis"
GREY = "#d9d9d9"  # where a species does not live
ABSENT = ListedColormap([GREY])
LETTERS_PER_INCH = 9.5  # in a title


class Picture(Figure):
    """A figure that a notebook shows, with or without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png", dpi=90)
        return stream.getvalue()


class Labels:
    """Puts a model's units after the names of things."""

    def __init__(self, model: Model) -> None:
        self._units = model.tables["units"]
        self._species = {s.name: s.unit for s in model.species}

    def __call__(self, species: str) -> str:
        return _with_unit(species, self._species[species])

    def length(self, name: str) -> str:
        """Return the label of a length."""
        return _with_unit(name, self._units.get("length"))

    @property
    def time(self) -> str:
        """The label of a time axis."""
        return _with_unit("time", self._units.get("time"))

    def moment(self, t: float) -> str:
        """Format a time with its unit, as in "t = 5 s"."""
        return f"t = {t:g} {pretty(self._units.get('time', ''))}".strip()


def _with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({pretty(unit)})" if unit else name


def panels(
    count: int, title: str = "", columns: int = 4, size: tuple[float, float] = (4.2, 3.6), **options: Any
) -> tuple[Any, list[Any]]:
    """Return a new figure and `count` axes in a grid, each of `size` inches."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Picture(figsize=(size[0] * columns, size[1] * rows + 0.3), layout="constrained")
    if title:
        # A user's dollar signs are not mathematics.
        figure.suptitle(_fitted(title, int(LETTERS_PER_INCH * size[0] * columns)), parse_math=False)
    return figure, [figure.add_subplot(rows, columns, i + 1, **options) for i in range(count)]


def _fitted(title: str, width: int) -> str:
    """Wrap each line of a title onto at most two, so that a long name does not push out the time."""
    return "\n".join(textwrap.fill(line, width, max_lines=2, placeholder=" …") for line in title.split("\n"))


def save(figure: Any, path: Path, dpi: int = 110) -> Path:
    """Write a figure as a PNG file, atomically, and return its path."""
    with atomic(path) as stream:
        figure.savefig(stream, format="png", dpi=dpi)
    return path


def limits(low: float, high: float) -> tuple[float, float]:
    """Return colour limits that do not magnify rounding into a pattern."""
    spare = max(1e-4 * max(abs(low), abs(high)) - (high - low), 0 if high > low else 1e-30) / 2
    return low - spare, high + spare


def colour_bar(axes: Any, bounds: tuple[float, float], label: str, colours: str = COLOURS) -> None:
    """Add a colour bar beside one set of axes, or beside a list of them."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    figure = (axes[0] if isinstance(axes, list) else axes).figure
    bar = figure.colorbar(ScalarMappable(Normalize(*bounds), colours), ax=axes, shrink=0.75, label=label)
    bar.formatter.set_useOffset(False)
