"""The numbers of a run: the rows of its tables, and its summary. All calls are collective."""

import platform
import sys
from typing import Any

import numpy as np

from bsfem import __version__
from bsfem.analysis.harmonics import rms_by_degree, rows_of, to_amplitudes
from bsfem.arrays import Array
from bsfem.geometry import mesher
from bsfem.model.species import SURFACE
from bsfem.parallel import on_root
from bsfem.simulation.outcome import History
from bsfem.simulation.simulation import Simulation
from bsfem.stepping.state import State
from bsfem.storage.series import Rows


def rows(simulation: Simulation, state: State) -> Rows:
    statistics = simulation.course.stage.measures.statistics(state.y, state.rate)
    tables = {"series": {f"{name}.{key}": v for name, row in statistics.items() for key, v in row.items()}}
    for name, x in simulation.harmonics(state).items():
        rms = rms_by_degree(x).tolist()
        tables.setdefault("spectrum", {}).update({f"{name}.rms{l}": value for l, value in enumerate(rms)})
        for l in range(len(rms)):
            tables.setdefault("amplitudes", {}).update(_amplitude_columns(name, x[rows_of(l)]))
    if simulation.case.output.mode is not None:
        tables["mode"] = _amplitude_columns("mode", simulation.mode(state))
    return tables


def summary(simulation: Simulation, history: History, first_integrals: list[float]) -> dict[str, Any]:
    state, case, system, solvers = simulation.state, simulation.case, simulation.system, simulation.solvers
    by_region, regions = (
        simulation.course.stage.measures.by_region(state.y),
        simulation.course.stage.measures.regions(),
    )
    species: dict[str, dict[str, Any]] = {
        name: {**row, "regions": by_region[name]} for name, row in simulation.statistics().items()
    }
    result = {"title": case.title, "t": state.t, "steps": state.steps, "rejected_steps": state.rejected}
    result["species"] = species
    if harmonics := simulation.harmonics():
        history.add(state.t, np.array(list(harmonics.values())))
        shares = simulation.accuracy()["species"]
        errors = {name: shares[name] * max(species[name]["max"], -species[name]["min"]) for name in harmonics}
        result["pattern"] = on_root(simulation.comm, lambda: history.outcome(errors))
        for name, x in harmonics.items():
            species[name]["rms"] = rms_by_degree(x).tolist()
    amounts = {"initial": first_integrals, "final": system.integrals(state.y), "removed": state.removed}
    mesh = on_root(simulation.comm, lambda: simulation.mesh.report() if simulation.mesh else {})
    volume = system.domain.space(system.domain.layout.cell).measure
    return result | {
        "conserved": [
            {"total": name, **{key: float(np.sum(law * np.array(value))) for key, value in amounts.items()}}
            for name, law in system.totals.items()
        ],
        "accuracy": simulation.accuracy(),
        "regions": regions,
        "mesh": mesh | {"area": regions[SURFACE]["measure"], "volume": volume},
        "solver": {
            "unknowns": system.count,
            "method": solvers.description,
            "setups": solvers.setups,
            "solves": solvers.solves,
            "iterations": solvers.iterations,
        },
        "linear": system.linear,
        "scheme": case.time.scheme,
        "seed": case.time.seed,
        "ranks": simulation.comm.size,
        "versions": _versions(),
    }


def _amplitude_columns(name: str, x: Array) -> dict[str, float]:
    """The paper's A_m for m >= 0; the rest follow from A_-m = (-1)^m conj(A_m)."""
    l = len(x) // 2
    amplitudes = enumerate((to_amplitudes(l)[l:] @ x).tolist())
    return {
        f"{name}.A{l}_{m}.{part}": value
        for m, a in amplitudes
        for part, value in (("re", a.real), ("im", a.imag))
    }


def _versions() -> dict[str, str | None]:
    from petsc4py import PETSc

    modules = {name: sys.modules[name].__version__ for name in ("dolfinx", "mpi4py", "numpy", "sympy")}
    return {
        "bsfem": __version__,
        "python": platform.python_version(),
        "petsc": "{}.{}.{}".format(*PETSc.Sys.getVersion()),
        "gmsh": mesher.version(),
        **modules,
    }
