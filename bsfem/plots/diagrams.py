"""Figures of steady states: their modes, and their branches."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import numpy as np

from bsfem.analysis.bifurcations import Bifurcation
from bsfem.arrays import Array
from bsfem.mesh.simplex import Mesh
from bsfem.plots.canvas import Picture, panels, save
from bsfem.plots.fields import view_of

type Data = Mapping[str, Any]

MARKERS = {"fold": "o", "branch": "s", "hopf": "D"}
SKETCHES_IN_ROW = 5
MOST_SKETCHES = 10


@dataclass(frozen=True)
class Sketch:
    """A species on a membrane."""

    mesh: Mesh
    values: Array
    name: str


def modes_figure(result: Data, sketches: Sequence[Sketch], path: Path) -> Path:
    """Draw a steady state and the real part of each eigenmode, and save the figure."""
    figure, axes = panels(len(sketches), result["title"], size=(3.1, 2.5))
    titles = ["the steady state, " + ("stable" if result["stable"] else "unstable")]
    for number, rate in enumerate(result["rates"], 1):
        pair = f" ± {rate['frequency']:.4g}i" if rate["frequency"] else ""
        titles.append(f"mode {number}: {rate['growth']:.4g}{pair}")
    with ExitStack() as stack:
        views: dict[Mesh, Any] = {}  # One view serves all the modes, so that they can be compared.
        for panel, sketch, title in zip(axes, sketches, titles, strict=False):
            if sketch.mesh not in views:
                views[sketch.mesh] = stack.enter_context(view_of(sketch.mesh, sketch.values))
            views[sketch.mesh].draw(panel, sketch.values, sketch.name, None if panel is axes[0] else (-1, 1))
            panel.set_title(title, fontsize=10)
    return save(figure, path, 90)


def branches_figure(
    diagram: Data, sketches: Sequence[tuple[int, Data, Sketch]], theories: Sequence[Bifurcation], path: Path
) -> Path:
    """Draw and save a bifurcation diagram. Each sketch comes with its branch's number and its point."""
    species = _shown_species(diagram, sketches, theories)
    sketches = sketches[:MOST_SKETCHES]
    rows = math.ceil(len(sketches) / SKETCHES_IN_ROW)
    figure = Picture(figsize=(12, 4.6 + 2.1 * rows), layout="constrained")
    figure.suptitle(diagram["title"], parse_math=False)
    top, bottom = figure.subfigures(2, height_ratios=(4.3, 2.1 * rows + 0.01))
    spreads, means = top.subplots(1, 2, width_ratios=(3, 2))
    for axes, key in ((spreads, "std"), (means, "mean")):
        draw_diagram(axes, diagram, key, species)
        for letter, (_, point, _) in zip(ascii_uppercase, sketches, strict=False):
            axes.annotate(
                letter, (point["value"], point[key][species]), xytext=(4, 3), textcoords="offset points"
            )
    for theory in (theory for theory in theories if theory.species == species):
        _draw_prediction(spreads, theory)
    _legend(spreads)
    for k, (number, point, sketch) in enumerate(sketches):
        panel = bottom.add_subplot(rows, SKETCHES_IN_ROW, k + 1)
        with view_of(sketch.mesh, sketch.values) as view:
            view.draw(panel, sketch.values, sketch.name)
        label = f"{ascii_uppercase[k]}: branch {number}, {diagram['parameter']} = {point['value']:.4g}"
        panel.set_title(label, fontsize=9, color=_colour(number))
    return save(figure, path, 90)


def stretches(points: Sequence[Data]) -> Iterator[tuple[bool, list[Data]]]:
    """Split a branch into stable and unstable parts. Each part ends at the point where the next begins."""
    for is_stable, run in groupby(pairwise(points), lambda pair: not any(p["unstable"] for p in pair)):
        steps = list(run)
        yield is_stable, [steps[0][0], *(second for _, second in steps)]


def draw_diagram(axes: Any, diagram: Data, key: str, species: str) -> None:
    """Plot a statistic of one species along the branches. Stable parts are solid; special points marked."""
    for number, branch in enumerate(diagram["branches"]):
        colour = _colour(number)
        axes.plot([], [], color=colour, label=f"{number}: {branch['symmetry'] or 'branch'}")
        for is_stable, points in stretches(branch["points"]):
            axes.plot(
                [point["value"] for point in points],
                [point[key][species] for point in points],
                "-" if is_stable else "--",
                color=colour,
                linewidth=2.4 if is_stable else 1.1,
            )
    special = [point for branch in diagram["branches"] for point in branch["special"]]
    for kind, marker in MARKERS.items():
        if positions := [(point["value"], point[key][species]) for point in special if point["kind"] == kind]:
            label = "Hopf point" if kind == "hopf" else "branch point" if kind == "branch" else kind
            axes.scatter(
                *np.transpose(positions), s=26, marker=marker, fc="white", ec="black", zorder=3, label=label
            )
    values = [point["value"] for branch in diagram["branches"] for point in branch["points"]]
    axes.set(xlabel=diagram["parameter"], ylabel=f"{key} of {species}; solid if stable")
    axes.set_xscale("log" if 0 < 30 * min(values) < max(values) else "linear")


def _draw_prediction(axes: Any, theory: Bifurcation) -> None:
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    for branch in theory.branches if theory.l else ():
        s = np.linspace(-1 if branch.quadratic else 0, 1, 401) * limits["ylim"][1] * 0.6
        values = theory.value + branch.epsilon(s) / (theory.C11 or 1)
        axes.plot(values, np.abs(s), ":", color="0.45", linewidth=1.2, label="normal form", zorder=1)
    axes.set(**limits)


def _legend(axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    axes.legend(entries.values(), entries, fontsize=8, ncols=1 + len(entries) // 10)


def _shown_species(
    diagram: Data, sketches: Sequence[tuple[int, Data, Sketch]], theories: Sequence[Bifurcation]
) -> str:
    names = [*(theory.species for theory in theories), *(sketch.name for *_, sketch in sketches[::-1])]
    return str(next(iter(names or diagram["branches"][0]["points"][0]["mean"])))


def _colour(number: int) -> str:
    return f"C{(number - 1) % 10}" if number else "black"
