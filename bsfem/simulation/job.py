"""Carrying a simulation through: observers, checkpoints by the clock, signals, and the closing summary."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from bsfem import signals
from bsfem.errors import ComputationError, Interrupted, collected_warnings
from bsfem.parallel import Comm, OnRoot
from bsfem.simulation.progress import Progress
from bsfem.simulation.recorder import Recorder
from bsfem.simulation.result import RunResult
from bsfem.simulation.simulation import Simulation
from bsfem.storage.folder import RunFolder

type Observer = Callable[[Simulation], bool | None]  # called with each state; True on any rank ends the run


class Job(ExitStack):
    """One process's part in a run, for the length of a `with` block. All calls are collective."""

    def __init__(self, comm: Comm, observers: Sequence[Observer], progress: bool) -> None:
        super().__init__()
        self.comm = comm
        self.observers = observers
        self.shown = progress and comm.rank == 0
        self.seconds = dict.fromkeys(("setup", "stepping", "output"), 0.0)
        self._lapped = time.perf_counter()
        self.warnings = self.enter_context(collected_warnings())
        self.enter_context(signals.deferred())

    def hold(self, opening: Callable[[], RunFolder | None]) -> OnRoot[RunFolder]:
        """Lock a folder until the job ends."""
        folder = OnRoot(self.comm, opening)
        if folder.value:
            self.callback(folder.value.release)
        return folder

    @contextmanager
    def setting_up(self, folder: OnRoot[RunFolder], case: str) -> Iterator[None]:
        """Guard the set-up of a case: if a signal stops it, leave its folder marked and ready to resume."""
        try:
            yield
        except Interrupted as error:
            folder.do(lambda held: held.begin(case, "interrupted"))
            raise Interrupted(f"{error}{_advice(folder)}") from None

    def carry_out(self, recorder: Recorder) -> RunResult:
        """Run to the end and return the summary. After a failure or a signal, keep the state and raise."""
        simulation = recorder.simulation
        self._lap("setup")
        try:
            signalled = self._step(recorder)
        except ComputationError as error:
            kept = ""
            with suppress(ComputationError):  # The disk may be what failed.
                recorder.write_checkpoint()
                if recorder.folder:
                    kept = f" The last good state, at t = {simulation.state.t:.8g}, is kept."
                recorder.write_frame()
                self._finish(recorder, "failed", str(error))
            raise ComputationError(f"{error}{kept}") from None
        recorder.write_checkpoint()
        if signalled:
            self._finish(recorder, "interrupted")
            raise Interrupted(
                f"stopped by a signal at t = {simulation.state.t:.8g}.{_advice(recorder.folder)}"
            )
        recorder.write_frame()  # An observer may have stopped the run between two frames.
        return self._finish(recorder, "finished")

    def _step(self, recorder: Recorder) -> bool:
        """Step to the end, or until an observer or a signal stops the run. Returns whether a signal did."""
        simulation = recorder.simulation
        saved = time.monotonic()
        end = simulation.case.time.end or 0
        bar = simulation.loop.on_step = Progress(simulation.state.t, end, self.shown)
        try:
            for state in simulation:
                self._lap("stepping")
                recorder(state)
                asked = [bool(observer(simulation)) for observer in self.observers]
                due = time.monotonic() - saved > simulation.case.output.checkpoint
                # Clocks and signals differ between ranks, so they decide together.
                votes = np.array([signals.stop_requested() and state.t < end, any(asked), due])
                signalled, stopped, due = simulation.discretisation.space.global_max(votes)
                if due:
                    recorder.write_checkpoint()
                    saved = time.monotonic()
                self._lap("output")
                if stopped and not signalled:
                    simulation.control.close()
                if signalled or stopped:
                    return bool(signalled)
        except Interrupted:  # while the run was computing ahead
            return True
        finally:
            bar.close()
        return False

    def _lap(self, part: str) -> None:
        before = self._lapped
        self._lapped = time.perf_counter()
        self.seconds[part] += self._lapped - before

    def _finish(self, recorder: Recorder, status: str, error: str | None = None) -> RunResult:
        """Mark the folder first, so that it tells how the run ended even if describing the run fails."""
        simulation = recorder.simulation
        ending = {"status": status, "error": error, "t": simulation.state.t, "steps": simulation.state.steps}
        regions: dict[str, Any] = {name: {} for name in simulation.case.geometry.regions}
        recorder.folder.do(lambda folder: folder.write_summary(ending | {"regions": regions}))
        with np.errstate(all="ignore"):
            summary: dict[str, Any] = ending | recorder.summary()
        self._lap("output")
        summary |= {"seconds": self.seconds, "warnings": list(dict.fromkeys(self.warnings))}
        recorder.folder.do(lambda folder: folder.write_summary(summary))
        return RunResult(self.comm.bcast(summary), simulation.solution())


def _advice(folder: OnRoot[RunFolder]) -> str:
    return folder.do(lambda held: f" Go on with: bsfem resume {held.path}", share=True) or ""
