"""Cargo enters a cell through one patch, and is carried into a nucleus that lies off the centre.

mpirun -n 2 python demos/nucleus.py
"""

from mpi4py import MPI

import bsfem

case = bsfem.load(
    "nucleus",
    {
        "title": "Import through a patch",
        "compartments.nucleus.centre": [0.6, 0, 0],
        "membranes.gate": {"of": "surface", "where": "x < -1"},
        "bulk.C.flux": {"gate": "supply", "envelope": "-binding"},
        "bulk.C.reaction": 0,
        "bulk.N.reaction": 0,
        "time.end": 4,
        "output.every": 0.5,
    },
)
summary = bsfem.run(case, "results/import", overwrite=True)

if MPI.COMM_WORLD.rank == 0:
    entered = case.model.parameters["supply"] * summary["regions"]["gate"]["measure"] * summary["t"]
    amounts = {name: summary["species"][name]["integral"] for name in ("C", "q", "N")}
    print(f"entered {entered:.4f}, found {sum(amounts.values()):.4f}")
    print(", ".join(f"{name} {amount:.4f}" for name, amount in amounts.items()))
    print(*bsfem.plot("results/import", animation=False), sep="\n")
