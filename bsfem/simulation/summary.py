"""The numbers of a run: the rows of its tables, and its summary. All calls are collective."""

import platform
import sys
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np

from bsfem import __version__
from bsfem.arrays import Array
from bsfem.core.state import State
from bsfem.files import csv_text
from bsfem.mesh.generate import gmsh_api
from bsfem.model.model import Model
from bsfem.parallel import on_root
from bsfem.simulation.outcome import Outcome
from bsfem.simulation.simulation import Simulation
from bsfem.sphere.harmonics import rms_by_degree, rows_of, to_amplitudes
from bsfem.storage.series import Rows
from bsfem.storage.tables import Row

type Table = Mapping[str, Row]


def rows(simulation: Simulation, state: State) -> Rows:
    """Return a frame's row of each table."""
    tables = {"series": _flat(simulation.moments(state))}
    if len(simulation.case.geometry.regions) > 2:
        tables["series"] |= _flat(
            {name: _flat(own) for name, own in simulation.region_moments(state).items()}
        )
    for name, x in simulation.harmonics(state).items():
        rms = rms_by_degree(x).tolist()
        tables.setdefault("spectrum", {}).update({f"{name}.rms{l}": value for l, value in enumerate(rms)})
        for l in range(len(rms)):
            tables.setdefault("amplitudes", {}).update(_amplitude_columns(name, x[rows_of(l)]))
    if simulation.case.output.mode is not None:
        tables["mode"] = _amplitude_columns("mode", simulation.mode(state))
    return tables


def step_row(moments: Table, harmonics: Mapping[str, Array]) -> dict[str, Row]:
    """Return the row of steps.csv, with the spectrum of the first species that has one."""
    row = _flat(moments)
    for name in list(harmonics)[:1]:
        row |= {f"{name}.rms{l}": value for l, value in enumerate(rms_by_degree(harmonics[name]).tolist())}
    return {"steps": row}


def probe_row(simulation: Simulation) -> dict[str, Row]:
    """Return the row of probes.csv, if the case has probes."""
    return {"probes": _flat(simulation.probes())} if simulation.case.output.probes else {}


def units_table(model: Model, tables: Mapping[str, Iterable[str]]) -> str:
    """Return the text of units.csv. `size` stands for the region's volume, area or length."""
    units = {species.name: species.unit for species in model.species}
    time, length = (model.tables["units"][key] for key in ("time", "length"))
    forms = {"integral": "({})*size", "l2": "({})*sqrt(size)", "rate_l2": f"({{}})*sqrt(size)/({time})"}
    lines = [["table", "column", "unit"], ["", "t", time], ["", "length", length]]
    for table, row in tables.items():
        for column in row:
            first, *_, last = column.split(".")
            name, form = (last, "{}") if table == "probes" else (first, forms.get(last, "{}"))
            if units.get(name):
                lines.append([table, column, form.format(units[name])])
    return csv_text(lines)


def summary(simulation: Simulation, outcome: Outcome, first_integrals: list[float]) -> dict[str, Any]:
    """Return what a run's JSON says of its last state."""
    state = simulation.state
    case = simulation.case
    discretisation = simulation.discretisation
    space = discretisation.space
    species = simulation.statistics()
    harmonics = simulation.harmonics()
    accuracy = simulation.accuracy()
    outcome.add(species, harmonics)
    for one in case.model.species:
        species[one.name] |= {"unit": one.unit} if one.unit else {}
    errors = {}
    for name, x in harmonics.items():
        species[name]["rms"] = rms_by_degree(x).tolist()
        errors[name] = accuracy["species"][name] * max(species[name]["max"], -species[name]["min"])
    result = {"title": case.title, "t": state.t, "steps": state.steps, "rejected_steps": state.rejected}
    result |= {"species": species, **outcome.to_dict(errors), "probes": simulation.probes()}
    if case.model.units.in_use:
        result["units"] = dict(case.model.tables["units"])
    amounts = {"initial": first_integrals, "final": space.integrals(state.y), "removed": state.removed}
    laws = discretisation.conserved
    counts = discretisation.solvers.counts
    mesh = on_root(simulation.comm, lambda: whole.report() if (whole := simulation.mesh) else {})
    return result | {
        "conserved": [
            {"total": name, **{key: float(np.sum(law * np.array(value))) for key, value in amounts.items()}}
            for name, law in zip(laws.names, laws.weights, strict=True)
        ],
        "accuracy": accuracy,
        "regions": {name: {"measure": measure} for name, measure in space.region_measures().items()},
        "mesh": mesh | {"area": space.area, "volume": space.volume},
        "solver": {
            "unknowns": space.count,
            "method": discretisation.solvers.description,
            "setups": counts.setups,
            "solves": counts.solves,
            "iterations": counts.iterations,
            **discretisation.describe(),
        },
        "linear": discretisation.operator.is_linear,
        "scheme": case.time.scheme,
        "seed": case.time.seed,
        "ranks": simulation.comm.size,
        "versions": _versions(),
    }


def _flat(table: Table) -> dict[str, float]:
    return {f"{name}.{key}": value for name, row in table.items() for key, value in row.items()}


def _amplitude_columns(name: str, x: Array) -> dict[str, float]:
    """The paper's A_m for m >= 0; the rest follow from A_-m = (-1)^m conj(A_m)."""
    l = len(x) // 2
    return dict(zip(_amplitude_keys(name, l), (to_amplitudes(l)[l:] @ x).view(float).tolist(), strict=True))


@cache
def _amplitude_keys(name: str, l: int) -> list[str]:
    return [f"{name}.A{l}_{m}.{part}" for m in range(l + 1) for part in ("re", "im")]


def _versions() -> dict[str, str | None]:
    """Of the libraries that are in use."""
    names = [name for name in ("dolfinx", "mpi4py", "numpy", "sympy") if sys.modules.get(name)]
    versions: dict[str, str | None] = {"bsfem": __version__, "python": platform.python_version()}
    if petsc := sys.modules.get("petsc4py.PETSc"):
        versions |= {"petsc": "{}.{}.{}".format(*petsc.Sys.getVersion()), "gmsh": gmsh_api.version()}
    return versions | {name: sys.modules[name].__version__ for name in names}
