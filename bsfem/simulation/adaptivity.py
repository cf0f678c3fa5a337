"""The loop that adapts a run in space: step, estimate, and go back to refine. All calls are collective.

A run that may refine its mesh computes ahead to the next estimate, and hands out only states that have passed
it. So time never goes back for those who watch it, and the frames that it has written stay.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bsfem import signals
from bsfem.arrays import Array
from bsfem.core.estimates import ErrorEstimate
from bsfem.core.protocols import Field
from bsfem.core.state import ControllerState, Drift, State, TimeError
from bsfem.core.statistics import peaks
from bsfem.discretisation import Discretisation, InitialData
from bsfem.errors import ComputationError, Interrupted, OutOfMemory, log, percent
from bsfem.parallel import on_root
from bsfem.simulation.drift import with_drift
from bsfem.simulation.error_history import ErrorHistory
from bsfem.simulation.initial import first_state, initial_data
from bsfem.simulation.lookahead import Lookahead, RefinementAttempts
from bsfem.simulation.options import ADAPTIVITY
from bsfem.simulation.restart import Restart
from bsfem.simulation.saving import states_from_checkpoint
from bsfem.simulation.setup import Setup
from bsfem.timestepping.attempts import exact_time
from bsfem.timestepping.controller import AdaptiveController
from bsfem.timestepping.discontinuities import TimeDependence
from bsfem.timestepping.fixed_steps import FixedController
from bsfem.timestepping.rosenbrock import RosenbrockStepper
from bsfem.timestepping.tableaus import SCHEMES


@dataclass(frozen=True)
class Snapshot:
    """All that a loop needs to go on from a state, or to begin again from its `origin`."""

    discretisation: Discretisation
    state: State
    origin: State
    history: ErrorHistory


class AdaptiveLoop:
    """Iterating yields accepted states. `state` is the last one, and always belongs to `discretisation`."""

    def __init__(self, discretisation: Discretisation, setup: Setup, initial: Field | None) -> None:
        comm = discretisation.comm
        self.case = discretisation.case
        self.on_step: Callable[[State], None] = lambda _: None  # sees each state as soon as it is computed
        self._use(discretisation)
        self._initial = initial
        self._is_just_refined = False
        self._data: InitialData | None = None  # kept while the run can still begin again on a finer mesh
        self.first_data: InitialData | None = (
            None  # and for the report of the first frame, without its arrays
        )
        self._restart = setup.restart
        progress = comm.bcast(setup.checkpoint and setup.checkpoint.progress)
        if not progress:  # A run that was killed in its set-up has its mesh, but has not read its start.
            self._restart = on_root(comm, lambda: setup.restart or Restart.of(self.case), share=False)
        self._is_restart = comm.bcast(self._restart is not None)
        if progress:
            # Whether the initial values came from something that the case's text does not hold.
            self.has_outside_data = bool(progress.get("from_function", True))
            self.state, self._origin = states_from_checkpoint(discretisation, setup.checkpoint)
        else:
            self.has_outside_data = bool(initial or self._is_restart)
            self._data = initial_data(discretisation, initial, self._restart)
            self._begin(self._data.y + discretisation.noise(self._data.untouched))
        if progress and "ledger" in progress:
            self.history = ErrorHistory.from_stored(progress["ledger"])
        else:
            self.history = ErrorHistory.starting(peaks(discretisation.space, self.state.y))
        if progress and not (self.history.steps or self.state.steps or self.has_outside_data):
            self._data = initial_data(discretisation, None, None)
            self._keep_first_data()

    def __iter__(self) -> Iterator[State]:
        # The initial state is held back while the run may still begin again on a finer mesh.
        is_held = self._may_refine and not self.state.steps and not self.history.steps
        if not is_held:
            yield self.state
        while not self.is_at_end(self.state):
            if self._may_refine and self.state.steps >= self.history.steps:
                ahead = self._accepted_lookahead()
                if is_held:
                    yield self.state
                for state in ahead.states:
                    self.state = state
                    yield state
                is_held = False
                if ahead.failure:
                    raise ahead.failure
            else:
                self.state = self._controller.advance(self.state)
                self.on_step(self.state)
                if self._is_due(self.history, self.state):
                    defect = self._record_error().defect
                    self.state = with_drift(self.discretisation, self.stepper, self.state, defect)
                yield self.state

    def snapshot(self) -> Snapshot:
        """Return the present state with all that belongs to it."""
        return Snapshot(self.discretisation, self.state, self._origin, self.history)

    def restore(self, snapshot: Snapshot) -> None:
        """Go back to a snapshot."""
        self.stepper.close()
        if snapshot.discretisation is not self.discretisation:
            self.discretisation.release()
        self._use(snapshot.discretisation)
        self.state = snapshot.state
        self._origin = snapshot.origin
        self.history = snapshot.history

    def rewind(self, in_time: float, in_space: float) -> None:
        """Begin again on the present mesh, with factors on the tolerances."""
        origin = replace(self._origin, controller=ControllerState(tightening=in_time))
        self._forget_data()
        self.restore(Snapshot(self.discretisation, origin, origin, self.history.rewound(origin, in_space)))

    def close(self) -> None:
        """Free the solvers, estimate the last state's error if that is still to do, and warn of errors."""
        self.stepper.close()
        if self.state.steps > self.history.steps:
            self._record_error()
        self.discretisation.release()
        self.history.warn(self.discretisation)

    @property
    def _tolerance(self) -> float:
        return self.history.tightening * self.case.geometry.tolerance

    @property
    def _may_refine(self) -> bool:
        return self.case.geometry.adapt and not self.history.is_exhausted

    def is_at_end(self, state: State) -> bool:
        """Tell whether a state is the run's last."""
        return state.t >= (self.case.time.end or 0) * (1 - 1e-14)

    def _use(self, discretisation: Discretisation) -> None:
        """Take a discretisation, with a stepper and a controller for it."""
        time = self.case.time
        self.discretisation = discretisation
        self._estimated = np.zeros(discretisation.space.size)  # y at the last estimate
        self._accepted_estimates: list[ErrorEstimate] = []  # that of the present state, if it is on this mesh
        self.stepper = RosenbrockStepper(
            discretisation.solvers,
            SCHEMES[time.scheme],
            TimeDependence(discretisation.model, discretisation.sample_points, time.end or 0),
            discretisation.conserved,
            discretisation.balanced,
            is_controlled=not time.step,
        )
        end = exact_time(time.end or 0)
        every = exact_time(self.case.output.every or 0)
        self._controller = (
            FixedController(self.stepper, end, every, exact_time(time.step))
            if time.step
            else AdaptiveController(self.stepper, end, every, time.tolerance, time.max_step)
        )

    def _begin(self, y: Array) -> None:
        self.state = first_state(self.discretisation, self.stepper.time_dependence, y, self._is_restart)
        self._origin = self.state
        self._keep_first_data()

    def _keep_first_data(self) -> None:
        self.first_data = self._data and replace(self._data, y=np.empty(0), defect=None)

    def _forget_data(self) -> None:
        """The run can no longer begin again."""
        self._data = None
        self._restart = None

    def _record_error(self) -> ErrorEstimate:
        estimate, is_milestone = self._estimate(self.state, self.history)
        self.history = self.history.with_estimate(estimate, self.state.steps, is_milestone)
        self._forget_data()
        return estimate

    def _estimate(self, state: State, history: ErrorHistory) -> tuple[ErrorEstimate, bool]:
        """A state's estimate, and whether it is a milestone."""
        discretisation = self.discretisation
        self._estimated = state.y
        is_milestone = history.is_milestone(discretisation, state)
        propagates = is_milestone or self._is_just_refined
        self._is_just_refined = False
        needs_room = propagates or discretisation.space.count > ADAPTIVITY.huge
        if needs_room and discretisation.solvers.capacity == 1:  # There is memory for one solver only.
            self.stepper.close()
        defect = self._data.defect if self._data and not history.steps else None
        return discretisation.estimate(state, np.array(history.peaks), propagates, defect), is_milestone

    def _accepted_lookahead(self) -> Lookahead:
        """Step to the next milestone. While an estimate exceeds the tolerance, refine and repeat."""
        geometry = self.case.geometry
        attempts = RefinementAttempts()
        failed_at = math.inf
        for count in range(ADAPTIVITY.most_refinements + 1):
            ahead = self._look_ahead()
            # A blow-up is sharper than any mesh, so a failure gets few attempts.
            if not ahead.violations(self._tolerance) or (ahead.failure and count > 1):
                break
            if failed_at < (failed_at := ahead.first_violation(self._tolerance)) and not self._data:
                self.history = replace(self.history, is_following=True)
            attempts.add(self.discretisation.space.count, ahead.worst_error())
            is_futile = count == ADAPTIVITY.most_refinements or attempts.is_hopeless(geometry)
            if is_futile or not self._refine(ahead, attempts.is_stalled):
                ahead.history = replace(ahead.history, is_exhausted=True)
                break
        self.history = ahead.history
        self._accepted_estimates = ahead.estimates[-1:]
        self._forget_data()
        return ahead

    def _look_ahead(self) -> Lookahead:
        space = self.discretisation.space
        ahead = Lookahead(self.history)
        state = self.state
        self._estimated = state.y
        try:
            while not self.is_at_end(state):
                state = self._controller.advance(state)
                ahead.states.append(state)
                self.on_step(state)
                if self._is_due(ahead.history, state):
                    ahead.add(*self._estimate(state, ahead.history))
                    state = with_drift(self.discretisation, self.stepper, state, ahead.estimates[-1].defect)
                    ahead.states[-1] = state
                    if ahead.is_decided(self._tolerance, space.count):
                        break
                if space.global_max(signals.stop_requested()):
                    raise Interrupted(f"stopped by a signal at t = {self.state.t:.8g}.")
        except OutOfMemory:
            raise
        except ComputationError as failure:
            ahead.failure = failure
            if ahead.states and ahead.states[-1].steps > ahead.history.steps:
                with suppress(ComputationError), np.errstate(all="ignore"):
                    ahead.add(*self._estimate(ahead.states[-1], ahead.history))
        return ahead

    def _is_due(self, history: ErrorHistory, state: State) -> bool:
        """Whether to estimate a state's error: by the history's schedule, or because it has changed much."""
        if state.steps <= history.steps:
            return False
        if history.is_due(self.discretisation, state):
            return True
        if not (state.is_output or history.is_following):
            return False
        space = self.discretisation.space
        share = ADAPTIVITY.frame_change if state.is_output else ADAPTIVITY.following_change
        sizes = np.max([history.peaks, peaks(space, state.y), state.floors], axis=0)
        return bool(np.any(peaks(space, state.y - self._estimated) > share * sizes))

    def _refine(self, ahead: Lookahead, stalled: bool) -> bool:
        """Take the last accepted state to a finer discretisation. Tell whether there is one."""
        coarse = self.discretisation
        tolerance = self._tolerance
        afresh = bool(self._data) and not self._is_restart
        self.stepper.close()
        may_coarsen = self.history.is_following and self._accepted_estimates
        served = [*self._accepted_estimates, *ahead.estimates] if may_coarsen else []
        fine = coarse.refine(ahead.violations(tolerance), ADAPTIVITY.aim * tolerance, afresh, stalled, served)
        if fine is None:
            return False
        fine.solvers.counts = coarse.solvers.counts
        state = self.state
        if self._data:  # The data are taken afresh. Noise on finer nodes would be weaker in its effect.
            noise = (
                fine.prolong(coarse, state.y - self._data.y)
                if fine.is_nested
                else fine.noise(self._data.untouched)
            )
            self._data = initial_data(fine, self._initial, self._restart)
            self._use(fine)
            self._begin(self._data.y + noise)
        else:
            self.state = _moved(state, coarse, fine)
            self._origin = _moved(self._origin, coarse, fine)
            self._use(fine)
        self._is_just_refined = True
        self.history = ahead.rejected(self.history)
        log.info(
            f"the error of {fine.subject} was {percent(ahead.worst_error())} by t = {ahead.history.t:.4g}; "
            f"going on from t = {state.t:.4g} with {fine.space.count:,} unknowns"
        )
        return True


def _moved(state: State, old: Discretisation, new: Discretisation) -> State:
    def prolonged[T: (TimeError, Drift)](error: T) -> T:
        return error if error.vector is None else replace(error, vector=new.prolong(old, error.vector))

    return replace(
        state,
        y=new.operator.constrain(new.transfer(old, state.y), state.t, state.p),
        dydt=new.prolong(old, state.dydt),
        controller=ControllerState(state.controller.next_step, tightening=state.controller.tightening),
        error=prolonged(state.error),
        drift=prolonged(state.drift),
    )
