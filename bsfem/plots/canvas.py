"""What all figures share. They are drawn without pyplot, so no display or backend is needed."""

import math
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bsfem.files import atomic

COLOURS = "viridis"


def panels(
    count: int, title: str = "", columns: int = 4, size: tuple[float, float] = (4.2, 3.6), **options: Any
) -> tuple[Any, list[Any]]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.3), layout="constrained")
    if title:
        figure.suptitle(
            title[: 45 * columns + 20], parse_math=False
        )  # A user's dollar signs are not mathematics.
    return figure, [figure.add_subplot(rows, columns, i + 1, **options) for i in range(count)]


def save(figure: Any, path: Path, dpi: int = 110) -> Path:
    with atomic(path) as stream:
        figure.savefig(stream, format="png", dpi=dpi)
    return path


def limits(low: float, high: float) -> tuple[float, float]:
    """Colour limits that do not magnify rounding into a pattern."""
    spare = max(1e-4 * max(abs(low), abs(high)) - (high - low), 0 if high > low else 1e-30) / 2
    return low - spare, high + spare


def colour_bar(axes: Any, bounds: tuple[float, float], label: str, colours: str = COLOURS) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    figure = (axes[0] if isinstance(axes, list) else axes).figure
    bar = figure.colorbar(ScalarMappable(Normalize(*bounds), colours), ax=axes, shrink=0.75, label=label)
    bar.formatter.set_useOffset(False)
