"""What a run writes: frames and tables, checkpoints, and the summary."""

import platform
import sys
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from bsfem import __version__
from bsfem.analysis.harmonics import rms_by_degree, rows_of, to_amplitudes
from bsfem.arrays import Array
from bsfem.errors import log
from bsfem.geometry import mesher
from bsfem.geometry.simplex import Mesh
from bsfem.model.conservation import named_totals
from bsfem.parallel import OnRoot, on_root
from bsfem.simulation.outcome import History
from bsfem.simulation.simulation import Simulation
from bsfem.stepping.state import State
from bsfem.storage.checkpoint import Checkpoint
from bsfem.storage.folder import RunFolder
from bsfem.storage.series import Rows, Series


class Recorder:
    """An observer that keeps a run's records. All calls are collective; only rank 0 holds the folder."""

    def __init__(self, simulation: Simulation, folder: OnRoot[RunFolder]) -> None:
        self.simulation, self.folder = simulation, folder
        self.history = History(simulation.case)
        self.times: list[float] = []  # of the frames written
        self.first_integrals: list[float] = []

    def open(self) -> None:
        """Get the folder ready for the frames to come, with a checkpoint of a new run's initial state."""
        simulation, case = self.simulation, self.simulation.case
        if not self.first_integrals:
            self.first_integrals = simulation.system.integrals(simulation.state.y).tolist()
            self.write_checkpoint()
        if not self.folder:
            return
        sample = self._rows()
        self.series = OnRoot(
            simulation.comm,
            lambda: (
                None
                if self.folder.value is None
                else self.folder.value.open_series(
                    case.to_toml(),
                    {"bulk": self._mesh, "surface": self._mesh.boundary[0]},
                    self.times,
                    sample,
                )
            ),
        )
        mended, state = {}, simulation.state
        for index in self.series.do(lambda series: series.torn, share=True) or ():
            fields = self.series.do(partial(Series.read, index=index))
            if simulation.comm.bcast(fields is not None):
                parts = fields and [np.array(list(fields[region].values())) for region in ("bulk", "surface")]
                y, t = simulation.system.scatter(parts or None), self.times[index]
                rate = simulation.solvers.mass_solve(simulation.system.right_side(y, t))
                simulation.state = replace(state, y=y, rate=rate)
                mended[t] = self._rows()
        simulation.state = state
        self.series.do(lambda series: series.begin(mended))

    def __call__(self, state: State) -> None:
        simulation = self.simulation
        if (state.is_output or self.history.wants(state.t)) and (harmonics := simulation.harmonics()):
            self.history.add(state.t, np.array(list(harmonics.values())))
        if state.is_output:
            self.write_frame()

    def write_frame(self) -> None:
        simulation, t = self.simulation, self.simulation.state.t
        if not self.folder or (self.times and t <= self.times[-1]):
            return
        model, rows = simulation.case.model, self._rows()
        bulk, surface = simulation.system.gather(simulation.state.y)
        fields = {
            "bulk": {s.name: values for s, values in zip(model.bulk, bulk, strict=True)},
            "surface": {s.name: values for s, values in zip(model.surface, surface, strict=True)},
        }
        self.series.do(lambda series: series.add(t, fields, rows))
        self.times.append(t)

    def _rows(self) -> Rows:
        simulation = self.simulation
        statistics, harmonics = simulation.statistics(), simulation.harmonics()
        tables = {
            "series": {
                f"{name}.{key}": value for name, row in statistics.items() for key, value in row.items()
            }
        }
        for name, x in harmonics.items():
            rms = rms_by_degree(x).tolist()
            tables.setdefault("spectrum", {}).update({f"{name}.rms{l}": value for l, value in enumerate(rms)})
            for l in range(len(rms)):
                tables.setdefault("amplitudes", {}).update(_amplitude_columns(name, x[rows_of(l)]))
        if simulation.case.output.mode is not None:
            tables["mode"] = _amplitude_columns("mode", simulation.mode())
        return tables

    def write_checkpoint(self) -> None:
        if not self.folder:
            return
        simulation, state = self.simulation, self.simulation.state
        vectors = {"y": state.y, "rate": state.rate} | ({"anchor": state.anchor[0]} if state.anchor else {})
        arrays = {"floors": state.floors, "times": np.array(self.times)}
        arrays |= {"history_times": np.array(self.history.times), "history": np.array(self.history.samples)}
        for name, vector in vectors.items():
            arrays[f"{name}_bulk"], arrays[f"{name}_surface"] = simulation.system.gather(vector)
        progress = {
            "clock": str(state.clock),
            "step": state.step and str(state.step),
            "steps": state.steps,
            "rejected": state.rejected,
            "anchor_time": state.anchor and state.anchor[1],
            "is_output": state.is_output,
            "first_integrals": self.first_integrals,
            "removed": np.asarray(state.removed).tolist(),
        }
        self.folder.do(
            lambda folder: folder.save(Checkpoint(simulation.case.to_toml(), self._mesh, progress, arrays))
        )

    def restore(self, checkpoint: Checkpoint | None) -> None:
        """Put the simulation and the records where a checkpoint, passed by rank 0, left them."""
        simulation, stored = self.simulation, checkpoint.arrays if checkpoint else {}
        small = {name: stored.get(name) for name in ("floors", "times", "history_times", "history")}
        progress, small = simulation.comm.bcast((checkpoint and checkpoint.progress, small))

        def vector(name: str) -> Array:
            return simulation.system.scatter(
                (stored[f"{name}_bulk"], stored[f"{name}_surface"]) if stored else None
            )

        state = State(
            Fraction(progress["clock"]),
            vector("y"),
            vector("rate"),
            small["floors"],
            progress["steps"],
            progress["rejected"],
        )
        anchor = None if progress["anchor_time"] is None else (vector("anchor"), progress["anchor_time"])
        simulation.state = replace(
            state,
            step=progress["step"] and Fraction(progress["step"]),
            anchor=anchor,
            is_output=progress["is_output"],
            removed=np.array(progress.get("removed", 0.0)),
        )
        self.history = History(simulation.case, small["history_times"], small["history"])
        self.times, self.first_integrals = small["times"].tolist(), progress["first_integrals"]

    def summary(self) -> dict[str, Any]:
        simulation, state, case = self.simulation, self.simulation.state, self.simulation.case
        species: dict[str, dict[str, Any]] = dict(simulation.statistics())
        summary: dict[str, Any] = {
            "title": case.title,
            "t": state.t,
            "steps": state.steps,
            "rejected_steps": state.rejected,
        }
        summary["species"] = species
        if harmonics := simulation.harmonics():
            self.history.add(state.t, np.array(list(harmonics.values())))
            summary["pattern"] = on_root(simulation.comm, lambda: self.history.outcome(list(harmonics)))
            for name, x in harmonics.items():
                species[name]["rms"] = rms_by_degree(x).tolist()
        last, solvers = [row["integral"] for row in species.values()], simulation.solvers
        return summary | {
            "conserved": [
                {
                    "total": name,
                    "initial": float(law @ self.first_integrals),
                    "final": float(law @ last),
                    "removed": float(np.sum(law * state.removed)),
                }
                for name, law in named_totals(case.model).items()
            ],
            "mesh": on_root(simulation.comm, lambda: self._mesh.report())
            | {
                "area": simulation.system.domain.surface.measure,
                "volume": simulation.system.domain.bulk.measure,
            },
            "solver": {
                "unknowns": simulation.system.count,
                "method": solvers.description,
                "setups": solvers.setups,
                "solves": solvers.solves,
                "iterations": solvers.iterations,
            },
            "scheme": case.time.scheme,
            "seed": case.time.seed,
            "ranks": simulation.comm.size,
            "versions": _versions(),
        }

    def check_resolution(self) -> None:
        """Warn if a surface species ends with a pattern of fewer than about six nodes a wavelength."""
        simulation, system = self.simulation, self.simulation.system
        surface, statistics = system.domain.surface, simulation.statistics()
        spacing = (surface.measure / surface.count) ** (1 / (system.domain.dimension - 1))
        for species, values in zip(
            system.model.surface, system.surface_part(simulation.state.y), strict=True
        ):
            row = statistics[species.name]
            gradient = np.sqrt(surface.gradient_squared(values - row["mean"]) / surface.measure)
            if (
                row["std"] > max(0.02 * abs(row["mean"]), 2 * system.model.value(species.noise))
                and gradient * spacing > row["std"]
            ):
                log.warning(f"the mesh is too coarse for the final pattern of {species.name}. Refine it.")

    @property
    def _mesh(self) -> Mesh:
        """For rank 0."""
        assert self.simulation.mesh is not None
        return self.simulation.mesh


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
