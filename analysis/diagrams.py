"""Two bifurcation diagrams that explain the paper's simulations of the polarity model."""

import math
from typing import Any

import numpy as np

import bsfem
from analysis import OUT
from bsfem.files import csv_text, write_text
from bsfem.plots.canvas import panels, save
from bsfem.plots.diagrams import draw_diagram

KAPPAS = 0.282, 0.28, 0.275, 0.27, 0.265, 0.26, 0.255, 0.25


def cycles(start: str) -> list[dict[str, Any]]:
    """Lower κ step by step from the Hopf point. Each run goes on from the last, and so stays on its cycle."""
    rows: list[dict[str, Any]] = []
    for kappa in KAPPAS:
        changes = {"solver.method": "spectral", "kappa": kappa, "start.run": start, "time.tolerance": 1e-4}
        changes |= {"time.end": 300 if rows else 900, "output.every": 300}
        changes |= {f"surface.{name}.initial": "previous*(1 + 0.003*x[2])" for name in "uw"}
        changes |= {f"surface.{name}.noise": 0 for name in "uw"}
        start = str(OUT / "cycles" / str(kappa))
        summary = bsfem.run(bsfem.load("polarity-1", changes), start, overwrite=True)
        steps = bsfem.open_run(start).table("steps")
        last = steps["u.std"][steps["t"] > summary["t"] - 40]
        rows.append(
            {"kappa": kappa, "period": summary["period"] or math.nan, "low": last.min(), "high": last.max()}
        )
        print(*rows[-1].values(), summary["dynamics"], flush=True)
    return rows


def limit_cycle() -> None:
    folder = OUT / "branches-polarity-1"
    diagram = bsfem.branches("polarity-1", "kappa", (0.3, 0.25), at=KAPPAS[:1], out=folder)
    polarised = diagram["branches"][1]
    (start,) = (point["state"] for point in polarised["points"] if point["value"] == KAPPAS[0])
    (hopf,) = (point for point in polarised["special"] if point["kind"] == "hopf")
    rows = cycles(str(folder / start))
    write_text(OUT / "cycles.csv", csv_text([list(rows[0]), *(list(row.values()) for row in rows)]))
    figure, (spreads, periods) = panels(2, size=(5.6, 4.0))
    draw_diagram(spreads, diagram, "std", "u")
    kappas, lengths, lows, highs = np.transpose([list(row.values()) for row in rows])
    spreads.vlines(kappas, lows, highs, color="C3", linewidth=3, label="range of a simulation")
    spreads.legend(fontsize=8)
    periods.plot(kappas, lengths, "o", color="C3", label="simulated")
    periods.plot(
        hopf["value"], 2 * math.pi / hopf["frequency"], "D", mfc="white", color="black", label="Hopf point"
    )
    periods.set(xlabel="kappa", ylabel="period", xlim=spreads.get_xlim(), ylim=(0, None))
    periods.legend(fontsize=8)
    save(figure, OUT / "polarity-1-diagram.png", 80)


def two_patterns() -> None:
    diagram = bsfem.branches("polarity-3", "delta1", (0.36, 0.325), degree=3, out=OUT / "branches-polarity-3")
    figure, (whole, near) = panels(2, size=(5.6, 4.0))
    for axes in (whole, near):
        draw_diagram(axes, diagram, "std", "u")
        axes.axvline(0.33, color="0.6", linewidth=0.8, label="the paper's value")
    near.set(xlim=(0.328, 0.338), ylim=(0.31, 0.42))
    whole.legend(fontsize=8)
    save(figure, OUT / "polarity-3-diagram.png", 80)


if __name__ == "__main__":
    limit_cycle()
    two_patterns()
    print(f"Wrote the two diagrams in {OUT}")
