"""What a run writes as it goes: frames, tables and checkpoints."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.core.protocols import Table
from bsfem.core.state import State
from bsfem.discretisation import MeshSlabs
from bsfem.files import write_text
from bsfem.mesh.fields import by_species
from bsfem.parallel import OnRoot
from bsfem.simulation import summary
from bsfem.simulation.outcome import Outcome
from bsfem.simulation.saving import states_to_checkpoint
from bsfem.simulation.simulation import Simulation
from bsfem.storage.checkpoint import Checkpoint
from bsfem.storage.folder import RunFolder, save_checkpoint
from bsfem.storage.journal import Journal
from bsfem.storage.series import Rows, Series
from bsfem.storage.shared_file import write_segments
from bsfem.storage.vtk import FrameWriter

_KEPT = ("times", "history", "history_times", "watched", "watched_times", "places")


class Recorder:
    """An observer that keeps a run's records. All calls are collective; only rank 0 holds the folder."""

    def __init__(
        self, simulation: Simulation, folder: OnRoot[RunFolder], checkpoint: Checkpoint | None
    ) -> None:
        """Rank 0 passes the checkpoint that the run goes on from. A new run gets its first one here."""
        self.simulation = simulation
        self.folder = folder
        self._slabs: MeshSlabs | None = None  # of the last frame
        self._writers: dict[str, FrameWriter] = {}
        space = simulation.discretisation.space
        kept = checkpoint and (
            checkpoint.progress["first_integrals"],
            {key: array for key, array in checkpoint.arrays.items() if key in _KEPT},
        )
        kept = simulation.comm.bcast(kept)
        self.first_integrals, arrays = kept or (
            space.integrals(simulation.state.y).tolist(),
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
            self.first_integrals = simulation.discretisation.space.integrals(state.y).tolist()
        rows = summary.probe_row(simulation) if self.folder else {}
        if state.is_output or self.outcome.wants(state.t):
            moments = self._moments()
            harmonics = simulation.harmonics()
            self.outcome.add(moments, harmonics)
            rows |= summary.step_row(moments, harmonics)
        if self.journal.value:
            self.journal.value.add(state.t, rows)
        if state.is_output:
            simulation.discretisation.warn_of_advection(state)
            self.write_frame()

    def write_frame(self) -> None:
        """Write the present state to the series, unless it is there already."""
        simulation = self.simulation
        state = self.simulation.state
        if not self.folder or (self.times and state.t <= self.times[-1]):
            return
        rows = summary.rows(simulation, state)
        fields = simulation.discretisation.frame(state.y)
        for region, writer in self._frame_writers().items():
            path = self.series.do(partial(Series.next_frame, region=region))
            write_segments(simulation.comm, path, writer.segments(fields[region]))
        self.series.do(lambda series: series.add(state.t, rows))
        self.times.append(state.t)
        self.journal.do(Journal.flush)

    def write_checkpoint(self) -> None:
        """Write all that the run needs to go on from the present state."""
        if not self.folder:
            return
        comm = self.simulation.comm
        discretisation = self.simulation.discretisation
        control = self.simulation.control
        progress, arrays = states_to_checkpoint(discretisation.space, control.now.state, control.now.origin)
        if not comm.rank:
            arrays |= {"times": np.array(self.times), **self.outcome.arrays()}
        self.journal.do(lambda journal: journal.flush(to_disk=True))
        case = self.simulation.case.to_toml()
        progress |= {"first_integrals": self.first_integrals, "ledger": control.now.history.to_stored()}
        progress["global_errors"] = control.to_stored()
        progress["from_function"] = control.loop.has_outside_data
        checkpoint = Checkpoint(case, discretisation.mesh_slabs.whole, progress, arrays)
        save_checkpoint(self.folder, checkpoint.segments(comm))

    def summary(self) -> dict[str, Any]:
        """Return what the run's JSON says of the present state."""
        return summary.summary(self.simulation, self.outcome, self.first_integrals)

    def _write_units(self, folder: RunFolder, sample: Rows) -> None:
        assert self.journal.value
        text = summary.units_table(self.simulation.case.model, {**sample, **self.journal.value.columns})
        write_text(folder.output.claim("units.csv"), text)

    def _moments(self) -> Table:
        simulation = self.simulation
        return simulation.moments(simulation.state, simulation.discretisation.space.has_cheap_extremes)

    def _open_series(self, sample: Rows) -> Series | None:
        if self.folder.value is None:
            return None
        regions = list(self.simulation.discretisation.layout.regions)
        return self.folder.value.open_series(self.simulation.case.to_toml(), regions, self.times, sample)

    def _frame_writers(self) -> dict[str, FrameWriter]:
        slabs = self.simulation.discretisation.mesh_slabs
        if slabs is not self._slabs:
            self._slabs = slabs
            comm = self.simulation.comm
            self._writers = {name: FrameWriter(mesh, comm=comm) for name, mesh in slabs.regions.items()}
        return self._writers

    def _mend(self, index: int) -> tuple[float, Rows] | None:
        """The rows of the tables for a frame, from its files."""
        simulation = self.simulation
        t = self.times[index]
        discretisation = simulation.discretisation

        def read(series: Series) -> list[Array] | None:
            tagged_mesh = discretisation.tagged_mesh
            assert tagged_mesh
            fields = series.read(index, tagged_mesh)
            return by_species(simulation.case.model, tagged_mesh, fields) if fields else None

        gathered = self.series.do(read)
        if not simulation.comm.bcast(gathered is not None):
            return None
        y = discretisation.space.scatter(gathered)
        dydt = discretisation.solvers.time_derivative(y, t, simulation.state.p)
        return t, summary.rows(simulation, replace(simulation.state, y=y, dydt=dydt))
