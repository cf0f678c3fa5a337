"""The final states and the norm histories of the simulations, as two figures and a table."""

from typing import Any

import bsfem
from analysis import CASES, OUT
from bsfem.files import csv_text, write_text
from bsfem.plots.canvas import panels, save
from bsfem.plots.fields import view_of
from bsfem.storage.results import as_mesh

names = [*CASES, "polarity-3-nearer"]
states, state_axes = panels(len(names), size=(3.0, 2.5))
norms, norm_axes = panels(len(names), size=(3.0, 2.3))
for name, state_panel, norm_panel in zip(names, state_axes, norm_axes, strict=True):
    run = bsfem.open_run(OUT / name)
    with view_of(as_mesh(run.surface(), run.case), run.values("u")) as view:
        view.draw(state_panel, run.values("u"), "u")
    state_panel.set_title(f"{name}, t = {run.times[-1]:g}", fontsize=10)
    series = run.table("steps")
    for species in run.case.model.surface:
        norm_panel.plot(series["t"], series[f"{species.name}.l2"], label=species.name, linewidth=1)
    norm_panel.set(title=name, xlabel="time", ylabel="L2 norm")
    norm_panel.legend(fontsize=7, ncols=2, loc="center right")
    bsfem.plot(run.path, animation=False)
save(states, OUT / "states.png", 80)
save(norms, OUT / "norms.png", 80)

rows: list[list[Any]] = [
    ["case", "t", "l", "symmetry", "description", "misfit", "dynamics", "period", "rms", "mean", "seconds"]
]
for name in [*names, "polarity-3-longer"]:
    summary = bsfem.open_run(OUT / name).summary
    pattern = summary["pattern"]
    u = summary["species"]["u"]
    outcome = [pattern[key] for key in rows[0][2:8]]
    rows.append(
        [name, summary["t"], *outcome, u["rms"][pattern["l"]], u["mean"], sum(summary["seconds"].values())]
    )
write_text(OUT / "outcomes.csv", csv_text(rows))
print(f"Wrote states.png, norms.png and outcomes.csv in {OUT}")
