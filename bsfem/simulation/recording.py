"""What a run writes as it goes: frames, tables and checkpoints."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bsfem.files import write_text
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.simplex import Mesh
from bsfem.parallel import OnRoot
from bsfem.simulation import saving, summary
from bsfem.simulation.outcome import Outcome
from bsfem.simulation.simulation import Simulation
from bsfem.simulation.stage import Table
from bsfem.stepping.state import State
from bsfem.storage.checkpoint import Checkpoint
from bsfem.storage.folder import RunFolder
from bsfem.storage.journal import Journal
from bsfem.storage.series import Rows, Series

_KEPT = ("times", "history", "history_times", "watched", "watched_times", "places")


class Recorder:
    """An observer that keeps a run's records. All calls are collective; only rank 0 holds the folder."""

    def __init__(
        self, simulation: Simulation, folder: OnRoot[RunFolder], checkpoint: Checkpoint | None
    ) -> None:
        """Rank 0 passes the checkpoint that the run goes on from. A new run gets its first one here."""
        self.simulation, self.folder, system = simulation, folder, simulation.system
        kept = checkpoint and (
            checkpoint.progress["first_integrals"],
            {key: array for key, array in checkpoint.arrays.items() if key in _KEPT},
        )
        kept = simulation.comm.bcast(kept)
        self.first_integrals, arrays = kept or (
            system.integrals(simulation.state.y).tolist(),
            {"times": np.empty(0)},
        )
        self.times: list[float] = [float(t) for t in arrays["times"]]  # of the frames written
        self.outcome = Outcome(simulation, arrays)
        self.journal: OnRoot[Journal] = OnRoot(simulation.comm, lambda: None)
        if not kept:
            self.write_checkpoint()
        sample = summary.rows(simulation, simulation.state)
        self.series = OnRoot(simulation.comm, lambda: self._open_series(sample))
        mended = dict(filter(None, map(self._mend, self.series.do(lambda s: s.torn, share=True) or ())))
        self.series.do(lambda series: series.begin(mended))
        columns = summary.step_row(self._moments(), simulation.harmonics()) | summary.probe_row(simulation)
        t = simulation.state.t if simulation.state.steps else None
        self.journal = OnRoot(
            simulation.comm, lambda: Journal(folder.value.output, columns, t) if folder.value else None
        )
        if simulation.case.model.units.in_use:
            folder.do(lambda held: self._write_units(held, sample))

    def __call__(self, state: State) -> None:
        simulation = self.simulation
        if not state.steps:  # The initial state may be on a finer mesh by now.
            self.first_integrals = simulation.system.integrals(state.y).tolist()
        rows = summary.probe_row(simulation) if self.folder else {}
        if state.is_output or self.outcome.wants(state.t):
            statistics, harmonics = self._moments(), simulation.harmonics()
            self.outcome.add(statistics, harmonics)
            rows |= summary.step_row(statistics, harmonics)
        if self.journal.value:
            self.journal.value.add(state.t, rows)
        if state.is_output:
            simulation.course.stage.warn_of_flows(state)
            self.write_frame()

    def write_frame(self) -> None:
        simulation, state = self.simulation, self.simulation.state
        if not self.folder or (self.times and state.t <= self.times[-1]):
            return
        rows, gathered = summary.rows(simulation, state), simulation.system.gather(state.y)
        model = simulation.case.model
        self.series.do(lambda series: series.use(self._regions()))
        self.series.do(
            lambda series: series.add(state.t, saving.by_region(model, self._anatomy, gathered), rows)
        )
        self.times.append(state.t)
        self.journal.do(Journal.flush)

    def write_checkpoint(self) -> None:
        if not self.folder:
            return
        progress, arrays = saving.stored(self.simulation.system, self.simulation.state)
        arrays |= {"times": np.array(self.times), **self.outcome.arrays()}
        self.journal.do(lambda journal: journal.flush(to_disk=True))
        course, case = self.simulation.course, self.simulation.case.to_toml()
        progress |= {"first_integrals": self.first_integrals, "ledger": course.ledger.to_dict()}
        progress["from_function"] = course.from_function
        self.folder.do(lambda folder: folder.save(Checkpoint(case, self._anatomy, progress, arrays)))

    def summary(self) -> dict[str, Any]:
        return summary.summary(self.simulation, self.outcome, self.first_integrals)

    def _write_units(self, folder: RunFolder, sample: Rows) -> None:
        assert self.journal.value
        text = summary.units_table(self.simulation.case.model, {**sample, **self.journal.value.columns})
        write_text(folder.output.claim("units.csv"), text)

    def _moments(self) -> Table:
        state = self.simulation.state
        return self.simulation.course.stage.measures.moments(state.y, state.rate)

    def _open_series(self, sample: Rows) -> Series | None:
        if self.folder.value is None:
            return None
        return self.folder.value.open_series(
            self.simulation.case.to_toml(), self._regions(), self.times, sample
        )

    def _regions(self) -> dict[str, Mesh]:
        return {name: self._anatomy.region(name) for name in self._anatomy.layout.regions}

    def _mend(self, index: int) -> tuple[float, Rows] | None:
        """The rows of the tables for a frame, from its files."""
        simulation, t = self.simulation, self.times[index]
        fields = self.series.do(partial(Series.read, index=index))
        if not simulation.comm.bcast(fields is not None):
            return None
        y = simulation.system.scatter(
            saving.by_species(simulation.case.model, self._anatomy, fields) if fields else None
        )
        return t, summary.rows(simulation, replace(simulation.state, y=y, rate=simulation.solvers.rate(y, t)))

    @property
    def _anatomy(self) -> Anatomy:
        """For rank 0."""
        assert self.simulation.anatomy is not None
        return self.simulation.anatomy
