"""The adaptive loop of a run: step, estimate, and go back to refine. All calls are collective.

A run that may refine its mesh computes ahead to the next estimate, and hands out only states that have passed
it. So time never goes back for those who watch it, and the frames that it has written stay.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bsfem import signals
from bsfem.arrays import Array
from bsfem.core.estimates import ErrorEstimate
from bsfem.core.protocols import Field
from bsfem.core.state import ControllerState, State
from bsfem.core.statistics import peaks
from bsfem.discretisation import Discretisation, InitialData
from bsfem.errors import ComputationError, Interrupted, OutOfMemory, log, percent
from bsfem.parallel import on_root
from bsfem.simulation.error_history import ErrorHistory
from bsfem.simulation.initial import first_state, initial_data
from bsfem.simulation.lookahead import Lookahead, RefinementAttempts
from bsfem.simulation.options import ADAPTIVITY
from bsfem.simulation.restart import Restart
from bsfem.simulation.saving import state_from_checkpoint
from bsfem.simulation.setup import Setup
from bsfem.timestepping.attempts import exact_time
from bsfem.timestepping.controller import AdaptiveController
from bsfem.timestepping.discontinuities import TimeDependence
from bsfem.timestepping.fixed_steps import FixedController
from bsfem.timestepping.rosenbrock import RosenbrockStepper
from bsfem.timestepping.tableaus import SCHEMES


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
        self._restart = setup.restart
        progress = comm.bcast(setup.checkpoint and setup.checkpoint.progress)
        if not progress:  # A run that was killed in its set-up has its mesh, but has not read its start.
            self._restart = on_root(comm, lambda: setup.restart or Restart.of(self.case), share=False)
        self._is_restart = comm.bcast(self._restart is not None)
        if progress:
            # Whether the initial values came from something that the case's text does not hold.
            self.has_outside_data = bool(progress.get("from_function", True))
            self.state = state_from_checkpoint(discretisation, setup.checkpoint)
        else:
            self.has_outside_data = bool(initial or self._is_restart)
            self._data = initial_data(discretisation, initial, self._restart)
            self.state = self._first_state(self._data.y + discretisation.noise(self._data.untouched))
        if progress and "ledger" in progress:
            self.history = ErrorHistory.from_stored(progress["ledger"])
        else:
            self.history = ErrorHistory.starting(peaks(discretisation.space, self.state.y))
        if progress and not (self.history.steps or self.state.steps or self.has_outside_data):
            self._data = initial_data(discretisation, None, None)

    def __iter__(self) -> Iterator[State]:
        # The initial state is held back while the run may still begin again on a finer mesh.
        is_held = self._may_refine and not self.state.steps and not self.history.steps
        if not is_held:
            yield self.state
        while not self._is_at_end(self.state):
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
                if self.history.is_due(self.discretisation, self.state):
                    self._record_error()
                yield self.state
        self.close()  # Not in a `finally`: ranks may drop an unfinished iterator at different moments.

    def close(self) -> None:
        """Free the solvers, estimate the last state's error if that is still to do, and warn of errors."""
        self.stepper.close()
        if self.state.steps > self.history.steps:
            self._record_error()
        self.discretisation.release()
        self.history.warn(self.discretisation)

    @property
    def _may_refine(self) -> bool:
        return self.case.geometry.adapt and not self.history.is_exhausted

    def _is_at_end(self, state: State) -> bool:
        return state.t >= (self.case.time.end or 0) * (1 - 1e-14)

    def _use(self, discretisation: Discretisation) -> None:
        """Take a discretisation, with a stepper and a controller for it."""
        time = self.case.time
        self.discretisation = discretisation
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

    def _first_state(self, y: Array) -> State:
        return first_state(self.discretisation, self.stepper.time_dependence, y, self._is_restart)

    def _forget_data(self) -> None:
        """The run can no longer begin again."""
        self._data = None
        self._restart = None

    def _record_error(self) -> None:
        estimate, is_milestone = self._estimate(self.state, self.history)
        self.history = self.history.with_estimate(estimate, self.state.steps, is_milestone)
        self._forget_data()

    def _estimate(self, state: State, history: ErrorHistory) -> tuple[ErrorEstimate, bool]:
        """A state's estimate, and whether it is a milestone."""
        discretisation = self.discretisation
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
        for count in range(ADAPTIVITY.most_refinements + 1):
            ahead = self._look_ahead()
            # A blow-up is sharper than any mesh, so a failure gets few attempts.
            if not ahead.violations(geometry.tolerance) or (ahead.failure and count > 1):
                break
            attempts.add(self.discretisation.space.count, ahead.worst_error())
            is_futile = count == ADAPTIVITY.most_refinements or attempts.is_hopeless(geometry)
            if is_futile or not self._refine(ahead, attempts.is_stalled):
                ahead.history = replace(ahead.history, is_exhausted=True)
                break
        self.history = ahead.history
        self._forget_data()
        return ahead

    def _look_ahead(self) -> Lookahead:
        space = self.discretisation.space
        ahead = Lookahead(self.history)
        state = self.state
        try:
            while not self._is_at_end(state):
                state = self._controller.advance(state)
                ahead.states.append(state)
                self.on_step(state)
                if ahead.history.is_due(self.discretisation, state):
                    ahead.add(*self._estimate(state, ahead.history))
                    if ahead.is_decided(self.case.geometry.tolerance, space.count):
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

    def _refine(self, ahead: Lookahead, stalled: bool) -> bool:
        """Take the last accepted state to a finer discretisation. Tell whether there is one."""
        coarse = self.discretisation
        tolerance = self.case.geometry.tolerance
        afresh = bool(self._data) and not self._is_restart
        self.stepper.close()
        fine = coarse.refine(ahead.violations(tolerance), ADAPTIVITY.aim * tolerance, afresh, stalled)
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
            self.state = self._first_state(self._data.y + noise)
        else:
            y = fine.operator.constrain(fine.transfer(coarse, state.y), state.t, state.p)
            controller = ControllerState(next_step=state.controller.next_step)
            self.state = replace(state, y=y, dydt=fine.prolong(coarse, state.dydt), controller=controller)
            self._use(fine)
        self._is_just_refined = True
        self.history = ahead.rejected(self.history)
        log.info(
            f"the error of {fine.subject} was {percent(ahead.worst_error())} by t = {ahead.history.t:.4g}; "
            f"going on from t = {state.t:.4g} with {fine.space.count:,} unknowns"
        )
        return True
