"""Four published models outside the paper's class, each beside its known answer.

mpirun -n 2 python demos/published.py [cdc42] [phosphorylation] [binding] [wave-pinning]
"""

import math
import sys
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import bsfem

type Rows = Iterator[tuple[str, float, float]]  # what, simulated, known


def simulate(name: str, label: str, changes: dict[str, Any]) -> dict[str, Any]:
    return bsfem.run(bsfem.load(name, changes), f"results/{name}{label}", overwrite=True)


def cdc42() -> Rows:
    for d, highest, lowest in ((10, 3.6501, 0.4019), (30, 7.4201, 0.2029)):  # the authors' figures
        u = simulate("cdc42", f"-{d}", {"d": d})["species"]["u"]
        yield f"d = {d}, max u", u["max"], highest
        yield f"d = {d}, min u", u["min"], lowest


def phosphorylation() -> Rows:
    for radius in (1, 10):
        uptake = 10 * (1 / math.tanh(radius) - 1 / radius)
        kinase = 50 * radius / 3
        exact = kinase / (kinase + uptake) * uptake * 3 / (10 * radius)
        yield (
            f"R = {radius}, mean",
            simulate("phosphorylation", f"-{radius}", {"R": radius})["species"]["U"]["mean"],
            exact,
        )


def binding() -> Rows:
    for shape, s in (("disk", 2), ("ball", 3)):
        mean = simulate("binding", f"-{shape}", {"geometry.shape": shape})["species"]["U"]["mean"]
        yield f"{shape}, free ligand", mean, (math.sqrt(s**2 + 4) - s) / 2


def wave_pinning() -> Rows:
    species = simulate("wave-pinning", "", {})["species"]
    yield "mean a", species["a"]["mean"], 0.18787  # by finite volumes: analysis/wave_pinning.py
    yield "std a", species["a"]["std"], 0.07262


MODELS = {
    "cdc42": cdc42,
    "phosphorylation": phosphorylation,
    "binding": binding,
    "wave-pinning": wave_pinning,
}

for name in sys.argv[1:] or MODELS:
    for what, simulated, known in MODELS[name]():
        if MPI.COMM_WORLD.rank == 0:
            print(f"{name}, {what}: {simulated:.6f} against {known:.6f}, off by {simulated / known - 1:.1e}")
