"""The paper's simulations again by the spectral solver, to five digits and with no mesh to bend them."""

import bsfem
from analysis import OUT
from bsfem.files import csv_text, make_folder, write_text

# Each goes on until its pattern has settled.
ENDS: dict[str, float] = {
    "brusselator-1": 200,
    "brusselator-2": 200,
    "brusselator-3": 400,
    "brusselator-4": 3000,
    "polarity-2": 400,
}
RUNS: dict[str, tuple[str, dict[str, float]]] = {
    name: (name, {"time.end": end}) for name, end in ENDS.items()
} | {
    "polarity-1": ("polarity-1", {"time.tolerance": 1e-4}),
    "polarity-3": ("polarity-3", {"time.end": 2000}),
    "polarity-3-nearer": ("polarity-3", {"time.end": 6000, "delta1": 0.35}),
}

rows: list[list[object]] = [["case", "l", "symmetry", "description", "misfit", "period", "rms", "mean"]]
for label, (name, changes) in RUNS.items():
    summary = bsfem.run(
        bsfem.load(name, {"solver.method": "spectral", "geometry.tolerance": 1e-4, **changes})
    )
    pattern = summary["pattern"]
    u = summary["species"]["u"]
    rows.append([label, *(pattern[key] for key in rows[0][1:6]), u["rms"][pattern["l"]], u["mean"]])
    print(*rows[-1], flush=True)
write_text(make_folder(OUT) / "converged.csv", csv_text(rows))
