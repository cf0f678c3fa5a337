"""Running a case into a folder, and going on from a checkpoint."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from bsfem.case.case import Case
from bsfem.case.decoding import read_tables
from bsfem.case.loading import CaseLike, load
from bsfem.errors import BsfemError, ComputationError, InputError, Interrupted, collected_warnings, located
from bsfem.geometry.simplex import Mesh
from bsfem.parallel import Comm, on_root, world
from bsfem.simulation.initial import Initial
from bsfem.simulation.progress import Progress
from bsfem.simulation.recording import Recorder
from bsfem.simulation.simulation import Simulation, meshed, runnable
from bsfem.storage.checkpoint import Checkpoint
from bsfem.storage.folder import RunFolder

type Observer = Callable[[Simulation], bool | None]  # called after each step; True on any rank ends the run


def run(
    case: CaseLike,
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    initial: Initial | None = None,
    observers: Sequence[Observer] = (),
    progress: bool = True,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """Simulate a case to its end time, and return its summary on every rank. Collective.

    With `out`, the run is written to that folder. `overwrite` replaces an earlier run there, once the
    new one has been set up. `initial` is as for `Simulation`.
    """
    comm = comm or world()
    with _Job(comm, observers, progress) as job:
        case = runnable(case)
        folder = job.hold(lambda: RunFolder.create(Path(out), overwrite) if out is not None else None)
        # A folder that was empty is made resumable at once; an earlier run is kept until this one is sound.
        early = folder if folder and not folder.held_a_run and initial is None else None
        try:
            on_root(comm, lambda: early and early.begin(case.to_toml()))
            case, mesh = meshed(case, comm)
            on_root(comm, lambda: early and mesh and early.save(Checkpoint(case.to_toml(), mesh)))
            simulation = Simulation._on_mesh(case, mesh, comm)
            simulation._start(initial)
            if case.output.mode is not None:
                simulation.mode()
        except BsfemError:
            on_root(comm, lambda: folder and folder.abandon())
            raise
        on_root(comm, lambda: folder and folder.held_a_run and folder.clear())
        recorder = Recorder(simulation, folder)
        return job.carry_out(recorder, is_new=True)


def resume(
    folder: str | os.PathLike[str],
    changes: Mapping[str, Any] | None = None,
    *,
    observers: Sequence[Observer] = (),
    progress: bool = True,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """Go on with a run from its last checkpoint, on any number of ranks. Collective.

    `changes` are those of `Case.set`, such as {"time.end": 400}. They cannot alter the mesh or the species.
    """
    comm = comm or world()
    with _Job(comm, observers, progress) as job:
        held = job.hold(lambda: RunFolder.reopen(Path(folder)))
        checkpoint = on_root(comm, lambda: held and held.latest(), share=False)
        text, started = on_root(comm, lambda: _stored_case(Path(folder), checkpoint))
        with located(folder):
            before = Case.from_tables(read_tables(text.encode()))
            case = runnable(_changed(before, changes or {}))
        mesh: Mesh | None = checkpoint.mesh if checkpoint else None
        if not comm.bcast(mesh is not None):
            case, mesh = meshed(case, comm)
        simulation = Simulation._on_mesh(case, mesh, comm)
        recorder = Recorder(simulation, held)
        if started:
            recorder.restore(checkpoint)
            if (case.time.end or 0) < simulation.state.t * (1 - 1e-12):
                raise InputError(
                    f"time.end = {case.time.end:g} lies before the checkpoint, at t = {simulation.state.t:g}."
                )
        else:
            simulation._start(None)
        return job.carry_out(recorder, is_new=not started)


def _stored_case(folder: Path, checkpoint: Checkpoint | None) -> tuple[str, bool]:
    """The case's text, and whether the run got as far as an initial state."""
    if checkpoint:
        return checkpoint.case, bool(checkpoint.progress)
    return RunFolder(folder).starting_case(), False


def _changed(before: Case, changes: Mapping[str, Any]) -> Case:
    case = load(before, changes)
    fixed = [key for key in changes if key.endswith((".initial", ".noise", ".guess")) or key == "time.seed"]
    if case.geometry != before.geometry or case.model.names != before.model.names:
        raise InputError("a resumed run keeps its mesh and its species. Start a new run to change them.")
    if case.output.mode != before.output.mode or fixed:
        raise InputError(
            f"{(fixed or ['output.mode'])[0]} is settled when a run starts. Start a new run to change it."
        )
    return case


class _Job(ExitStack):
    """One process's part in a run: its clock, its warnings, its lock and its signals."""

    def __init__(self, comm: Comm, observers: Sequence[Observer], progress: bool) -> None:
        super().__init__()
        self.comm, self.observers, self.shown = comm, observers, progress and comm.rank == 0
        self.started = time.perf_counter()
        self.warnings = self.enter_context(collected_warnings())
        self.signals = self.enter_context(_caught_signals())

    def hold(self, opening: Callable[[], RunFolder | None]) -> RunFolder | None:
        folder = on_root(self.comm, opening, share=False)
        if folder:
            self.callback(folder.release)
        return folder

    def carry_out(self, recorder: Recorder, is_new: bool) -> dict[str, Any]:
        simulation, folder, case = recorder.simulation, recorder.folder, recorder.simulation.case
        if is_new:
            recorder.write_checkpoint()
        on_root(
            self.comm,
            lambda: (
                folder
                and simulation.mesh
                and folder.open_series(case.to_toml(), case.model, simulation.mesh, recorder.times)
            ),
        )
        self.set_up = time.perf_counter()
        try:
            signalled = self._step(recorder)
        except ComputationError as error:
            kept = ""
            with suppress(ComputationError):  # The disk may be what failed.
                recorder.write_checkpoint()
                kept = (
                    f" The last good state, at t = {simulation.state.t:.8g}, is kept."
                    if recorder.writes
                    else ""
                )
                recorder.write_frame()
                self._finish(recorder, "failed", str(error))
            raise ComputationError(f"{error}{kept}") from None
        recorder.write_checkpoint()
        if signalled:
            self._finish(recorder, "interrupted")
            advice = on_root(self.comm, lambda: f" Go on with: bsfem resume {folder.path}" if folder else "")
            raise Interrupted(f"stopped by a signal at t = {simulation.state.t:.8g}.{advice}")
        recorder.write_frame()
        recorder.check_resolution()
        return self._finish(recorder, "finished")

    def _step(self, recorder: Recorder) -> bool:
        """Step to the end, or until an observer or a signal stops the run. Returns whether a signal did."""
        simulation, saved, self.recording = recorder.simulation, time.monotonic(), 0.0
        bar = Progress(simulation.state.t, simulation.case.time.end or 0, self.shown)
        try:
            for state in simulation:
                before = time.perf_counter()
                recorder(state)
                bar(state)
                asked = [bool(observer(simulation)) for observer in self.observers]
                due = time.monotonic() - saved > simulation.case.output.checkpoint
                # Clocks and signals differ between ranks, so they decide together.
                signalled, stopped, due = simulation.system.largest(
                    np.array([bool(self.signals), any(asked), due])
                )
                if due:
                    recorder.write_checkpoint()
                    saved = time.monotonic()
                self.recording += time.perf_counter() - before
                if signalled or stopped:
                    return bool(signalled)
        finally:
            bar.close()
            self.stepped = time.perf_counter()
        return False

    def _finish(self, recorder: Recorder, status: str, error: str | None = None) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            summary = {"status": status, "error": error} | recorder.summary()
        stepping = self.stepped - self.set_up - self.recording
        seconds = {"setup": self.set_up - self.started, "stepping": stepping, "output": self.recording}
        summary = self.comm.bcast(
            summary | {"seconds": seconds, "warnings": list(dict.fromkeys(self.warnings))}
        )
        on_root(self.comm, lambda: recorder.folder and recorder.folder.write_summary(summary))
        return summary


@contextmanager
def _caught_signals() -> Iterator[list[int]]:
    """Note SIGTERM and Ctrl-C, so that the run stops between steps. A third one ends the process at once."""
    caught: list[int] = []

    def note(number: int, _: Any) -> None:
        caught.append(number)
        if len(caught) >= 3:
            os._exit(1)

    numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
