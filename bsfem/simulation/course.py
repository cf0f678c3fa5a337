"""The course of a run: stepping, checking the mesh, and going back to refine it. All calls are collective.

A run that may refine its mesh computes ahead to the next check, and hands out only states that have passed.
So time never goes back for those who watch it, and the frames that it has written stay.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bsfem import signals
from bsfem.errors import ComputationError, Interrupted, OutOfMemory, log
from bsfem.parallel import on_root
from bsfem.simulation.earlier import Earlier
from bsfem.simulation.finding import Finding
from bsfem.simulation.initial import first_state, start_of
from bsfem.simulation.ledger import Ledger, percent, subject
from bsfem.simulation.saving import restored
from bsfem.simulation.stage import Initial, Stage, Start
from bsfem.simulation.trial import Rounds, Trial
from bsfem.stepping.state import State
from bsfem.storage.checkpoint import Checkpoint

AIM = 0.5  # of the tolerance, so that a refined mesh lasts a while
MOST_ROUNDS = 15  # of refinement at one time
HUGE = 800_000  # unknowns, from which any check beside a solver would be the peak of a run's memory


class Course:
    """`state` is the last one handed out, and always belongs to `stage`."""

    def __init__(self, stage: Stage, initial: Initial | None, checkpoint: Checkpoint | None) -> None:
        """Rank 0 passes the checkpoint, if there is one to go on from."""
        self.stage, self.case, self._initial = stage, stage.case, initial
        self.on_step: Callable[[State], None] = lambda _: None  # sees each state as soon as it is computed
        self._is_new = False  # the mesh has just been refined, and has had no check
        self._start: Start | None = None  # kept while the run can still begin again on a finer mesh
        progress = stage.comm.bcast(checkpoint and checkpoint.progress)
        self.from_function = bool(
            progress.get("from_function", True) if progress else initial or self.case.start
        )
        self._earlier: Earlier | None = None
        if (folder := self.case.start) and not progress:
            self._earlier = on_root(stage.comm, lambda: Earlier(folder), share=False)
        if progress:
            self.state = restored(stage.system, checkpoint)
            stage.system.allow_negative(self.state.signed)
        else:
            self._start = start_of(stage, initial, self._earlier)
            self.state = first_state(stage, self._start.y + stage.noise(self._start.untouched))
        if progress and "ledger" in progress:
            self.ledger = Ledger(**progress["ledger"])
        else:
            self.ledger = Ledger.opened(np.abs(stage.system.extremes(self.state.y)).max(axis=0))
        if progress and not (self.ledger.steps or self.state.steps or self.from_function):
            self._start = start_of(stage, None, None)

    def __iter__(self) -> Iterator[State]:
        steps = self.stage.steps(self.state)
        # The initial state is held back while the run may still begin again on a finer mesh.
        held = self._may_refine and not self.state.steps and not self.ledger.steps
        if not held:
            yield self.state
        while self.state.t < (self.case.time.end or 0) * (1 - 1e-14):
            if self._may_refine and self.state.steps >= self.ledger.steps:
                steps, passed, failure = self._ahead(steps)
                for state in [self.state] * held + passed:
                    self.state, held = state, False
                    yield state
                if failure:
                    raise failure
            else:
                self.state = next(steps)
                self.on_step(self.state)
                if self.ledger.is_due(self.case, self.state, self.stage.system.count):
                    self._enter(self.state)
                yield self.state
        self.close()  # Not in a `finally`: ranks may drop an unfinished iterator at different moments.

    def close(self) -> None:
        """Free the solvers, check the last state if that has not been done, and warn of what was found."""
        self.stage.stepper.close()
        if self.state.steps > self.ledger.steps:
            self._enter(self.state)
        self.stage.solvers.release()
        self.ledger.warn(self.case, self.stage.system.count)

    @property
    def _may_refine(self) -> bool:
        return self.case.geometry.adapt and not self.ledger.exhausted

    def _enter(self, state: State) -> None:
        finding, is_milestone = self._checked(state, self.ledger)
        self.ledger, self._start = self.ledger.entered(finding, state.steps, is_milestone), None

    def _checked(self, state: State, ledger: Ledger) -> tuple[Finding, bool]:
        is_milestone = ledger.is_milestone(self.case, state, self.stage.system.count)
        deep, self._is_new = is_milestone or self._is_new, False
        needs_room = deep or self.stage.system.count > HUGE
        if needs_room and self.stage.solvers.capacity == 1:  # There is memory for one solver only.
            self.stage.stepper.close()
        defect = self._start.defect if self._start and not ledger.steps else None
        return self.stage.check(state, np.array(ledger.peaks), deep, defect), is_milestone

    def _ahead(self, steps: Iterator[State]) -> tuple[Iterator[State], list[State], ComputationError | None]:
        """The states up to a check, on a mesh that passes it; and a failure that no mesh prevents."""
        rounds = Rounds()
        for attempt in range(MOST_ROUNDS + 1):
            trial = self._tried(steps)
            # A blow-up is sharper than any mesh, so a failure gets few tries.
            if not trial.faults(self.case.geometry.tolerance) or (trial.failure and attempt > 1):
                break
            rounds.add(self.stage.system.count, trial.worst())
            is_futile = attempt == MOST_ROUNDS or rounds.is_hopeless(self.case.geometry)
            if is_futile or not self._refine(trial, rounds.is_stalled):
                trial.ledger = replace(trial.ledger, exhausted=True)
                break
            steps = self.stage.steps(self.state)
        self.ledger, self._start = trial.ledger, None
        return steps, trial.states, trial.failure

    def _tried(self, steps: Iterator[State]) -> Trial:
        trial, system = Trial(self.ledger), self.stage.system
        try:
            for state in steps:
                trial.states.append(state)
                self.on_step(state)
                if trial.ledger.is_due(self.case, state, system.count):
                    trial.add(*self._checked(state, trial.ledger))
                    if trial.is_decided(self.case.geometry.tolerance, system.count):
                        break
                if system.largest([signals.stop_requested()])[0]:
                    raise Interrupted(f"stopped by a signal at t = {self.state.t:.8g}.")
        except OutOfMemory:
            raise
        except ComputationError as failure:
            trial.failure = failure
            if trial.states and trial.states[-1].steps > trial.ledger.steps:
                with suppress(ComputationError), np.errstate(all="ignore"):
                    trial.add(*self._checked(trial.states[-1], trial.ledger))
        return trial

    def _refine(self, trial: Trial, stalled: bool) -> bool:
        coarse, tolerance = self.stage, self.case.geometry.tolerance
        afresh = bool(self._start) and not self.case.start
        if (stage := coarse.finer(trial.faults(tolerance), AIM * tolerance, afresh, stalled)) is None:
            return False
        for count in ("setups", "solves", "iterations"):
            setattr(stage.solvers, count, getattr(coarse.solvers, count))
        if self._start:  # The data are taken afresh. Noise on finer nodes would be weaker in its effect.
            if stage.nested:
                noise = stage.prolonged(coarse, self.state.y - self._start.y)
            else:
                noise = stage.noise(self._start.untouched)
            self._start = start_of(stage, self._initial, self._earlier)
            state = first_state(stage, self._start.y + noise)
        else:
            state = stage.inherited(coarse, self.state)
        self.stage, self.state, self._is_new = stage, state, True
        self.ledger = trial.abandoned(self.ledger)
        log.info(
            f"the error of {subject(self.case)} was {percent(trial.worst())} by t = {trial.ledger.t:.4g}; "
            f"going on from t = {state.t:.4g} with {stage.system.count:,} unknowns"
        )
        return True
