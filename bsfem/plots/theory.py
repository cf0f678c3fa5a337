"""Figures of the theory, and of simulations beside it."""

from pathlib import Path
from typing import Any

import numpy as np

from bsfem.analysis.bifurcations import Bifurcation
from bsfem.analysis.forms.branches import Branch
from bsfem.analysis.neutral import Diagram
from bsfem.plots.canvas import panels, save

SPECIAL_POINTS = {
    "crossing": {"marker": ".", "s": 18},
    "a = 0": {"marker": "*", "s": 90},
    "change of direction": {"marker": "D", "s": 26},
}


def draw_curves(axes: Any, diagram: Diagram, points: bool = True) -> None:
    """Draw neutral curves and the stable region. Colours tell degrees apart; Hopf curves are dashed."""
    if (diagram.growth < 0).any():
        axes.contourf(*diagram.grid, diagram.growth, levels=[np.nanmin(diagram.growth), 0], colors=["0.88"])
        axes.fill([], [], color="0.88", label="stable")
    labelled = set()
    for curve in diagram.curves:
        label = f"l = {curve.l}" + {"hopf": ", Hopf", "fold": ", fold"}.get(curve.kind, "")
        axes.plot(
            *curve.points.T,
            "--" if curve.kind == "hopf" else "-",
            color=f"C{curve.l % 10}",
            label=None if label in labelled else label,
        )
        labelled.add(label)
    for kind, style in SPECIAL_POINTS.items() if points else ():
        if positions := [
            list(point["at"].values()) for point in diagram.special_points if point["kind"] == kind
        ]:
            axes.scatter(*np.transpose(positions), color="black", zorder=3, label=kind, **style)
    axes.set(
        xlabel=diagram.parameters[0],
        ylabel=diagram.parameters[1],
        xlim=diagram.grid[0, [0, -1]],
        ylim=diagram.grid[1, [0, -1]],
    )
    for values, set_scale in zip(diagram.grid, (axes.set_xscale, axes.set_yscale), strict=True):
        if values[-1] - values[-2] > 2 * (values[1] - values[0]):
            set_scale("log")


def curves_figure(diagram: Diagram, title: str, path: Path) -> Path:
    """Draw and save a diagram of neutral curves."""
    figure, (axes,) = panels(1, title, size=(7.5, 5.0))
    draw_curves(axes, diagram)
    _legend_beside(axes)
    return save(figure, path)


def draw_branches(
    axes: Any, branches: list[Branch], reach: float, origin: float = 0.0, slope: float = 1.0
) -> None:
    """Plot the amplitudes for |ε| ≤ reach against the parameter origin + ε/slope. Stable parts are solid."""
    for side, style in ((-1, "-"), (1, ":")):
        axes.plot(origin + np.array([0, side * reach]) / slope, [0, 0], style, color="black")
    for number, branch in enumerate(branches):
        largest = max(
            (abs(s) for epsilon in (-reach, reach) for s in branch.amplitudes(epsilon)), default=1.0
        )
        s = np.linspace(-largest if branch.quadratic else 0, largest, 401)
        values = np.where(np.abs(branch.epsilon(s)) <= reach, origin + branch.epsilon(s) / slope, np.nan)
        stable = np.array([branch.is_stable(value) for value in s])
        axes.plot(
            np.where(stable, values, np.nan), s, "-", color=f"C{number}", linewidth=2, label=branch.symmetry
        )
        axes.plot(np.where(stable, np.nan, values), s, ":", color=f"C{number}")
    axes.set_ylabel("amplitude (rms); solid if stable")


def verification_figure(point: Bifurcation, runs: list[dict[str, Any]], verdict: str, path: Path) -> Path:
    """Draw and save the predicted and the simulated amplitudes and growth rates."""
    title = f"Degree {point.l} at {point.parameter} = {point.value:.6g}: {verdict}"
    figure, (diagram, growth) = panels(2, title, size=(5.2, 3.9))
    reach = 1.25 * max(run["epsilon"] for run in runs)
    slope = point.C11 or 1.0
    draw_branches(diagram, point.branches, reach, point.value, slope)
    signs = {b.symmetry: np.sign(b.stable_amplitudes(1e-3 * reach) or [1])[0] for b in point.branches}
    for start, style in (
        ("prediction", {"marker": "o", "color": "black", "s": 18}),
        ("noise", {"marker": "s", "facecolor": "none", "edgecolor": "C3", "s": 90}),
    ):
        if shown := [
            (r["value"], signs[r["symmetry"]] * r["simulated_rms"]) for r in runs if r.get("start") == start
        ]:
            diagram.scatter(*np.transpose(shown), zorder=3, label=f"simulated from {start}", **style)
    values = [run["value"] for run in runs]
    growth.plot([point.value, point.value + reach / slope], [0, reach], label="normal form")
    growth.plot(values, [run["growth"] for run in runs], "x", markersize=10, label="dispersion relation")
    growth.plot(
        values, [run["simulated_growth"] for run in runs], "o", color="black", markersize=4, label="simulated"
    )
    growth.set_ylabel("growth rate")
    for axes in (diagram, growth):
        axes.set_xlabel(point.parameter)
        axes.locator_params(axis="x", nbins=5)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=8)
    return save(figure, path)


def phase_figure(
    points: list[list[float]],
    rows: list[dict[str, Any]],
    keys: list[str],
    diagram: Diagram | None,
    path: Path,
) -> Path:
    """Mark each point by its outcome in `rows`. Markers are hollow, so that seeds which disagree all show."""
    figure, (axes,) = panels(1, size=(8.5, 5.0))
    if diagram:
        draw_curves(axes, diagram, points=False)
    outcomes: dict[tuple[int, str], list[list[float]]] = {}
    for point, row in zip(points, rows, strict=True):
        dynamics = "" if row.get("dynamics") in (None, "steady") else f", {row['dynamics']}"
        name = f"l = {row['l']}, {row['symmetry']}" if row.get("l") else row.get("symmetry", row["status"])
        if name == "finished":  # off the ball
            name = row["dynamics"] or name
            dynamics = ""
        outcomes.setdefault((row.get("l", -1), name + dynamics), []).append(point)
    for number, ((l, label), positions) in enumerate(sorted(outcomes.items())):
        marker = "X" if label == "failed" else "os^Dvp<h>*"[number % 10]
        axes.scatter(
            *np.transpose(positions),
            marker=marker,
            s=70,
            facecolor="none",
            edgecolor=f"C{l % 10}" if l > 0 else "black",
            linewidth=1.6,
            label=label,
            zorder=3,
        )
    axes.set(xlabel=keys[0], ylabel=keys[1])
    _legend_beside(axes)
    return save(figure, path)


def _legend_beside(axes: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
