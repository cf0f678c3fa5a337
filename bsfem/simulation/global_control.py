"""Holding the errors that build up over a run to their targets. All calls are collective.

They are the error of the time steps, and the drift that the mesh causes in a front or a phase. Neither can be
undone by taking more care from now on. A state that misses a target is therefore held back. The run looks on
a while, to see how the error grows, and then begins again with tighter tolerances. It hands out nothing until
it has passed the last state that it handed out, so time never goes back for those who watch it.
"""

from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bsfem import signals
from bsfem.core.state import State
from bsfem.errors import ComputationError, Interrupted, OutOfMemory, log, percent
from bsfem.simulation.adaptivity import AdaptiveLoop, Snapshot
from bsfem.simulation.global_errors import GlobalErrors, motion_error, warn_of_drift, warn_of_steps
from bsfem.simulation.options import ADAPTIVITY, GLOBAL_CONTROL

type Errors = dict[str, GlobalErrors]  # by cause; these are keys of a checkpoint too

STEPS = "steps"
MESH = "mesh"


@dataclass
class _Doubt:
    """States that are held back, from the first that seemed to miss a target."""

    since: float
    errors: Errors  # as they would be with these states
    glance: tuple[float, list[float]]  # a time with the peaks then, to tell which species rise
    held: list[Snapshot] | None = field(default_factory=list)  # None once they have outgrown the memory
    excesses: dict[str, float] = field(default_factory=dict)  # the greatest errors over what is allowed
    grown_at: dict[str, float] = field(default_factory=dict)  # when each of those last grew
    motion_excess: float = 0.0

    @property
    def is_cleared(self) -> bool:
        """Whether the species have risen so far that the errors are small beside them."""
        return max(self.excesses.values(), default=0) <= 1


class GlobalControl:
    """Iterating yields the states that meet the targets. `now` holds the last of them."""

    def __init__(self, loop: AdaptiveLoop, stored: Mapping[str, Any] | None) -> None:
        """`stored` is what `to_stored` gave when a checkpoint was written."""
        self.loop = loop
        self.case = loop.case
        self.now = loop.snapshot()
        fresh = GlobalErrors.starting(len(self.case.model.species))
        self.errors = {
            cause: GlobalErrors.from_stored(stored[cause]) if stored else fresh for cause in (STEPS, MESH)
        }
        self._has_begun = False

    def to_stored(self) -> dict[str, Any]:
        """Return what a checkpoint holds of the errors."""
        return {cause: errors.to_stored() for cause, errors in self.errors.items()}

    def __iter__(self) -> Iterator[State]:
        self._has_begun = False
        self._return_to_now()
        while not (yield from self._until_going_back()):
            pass
        self.close()  # Not in a `finally`: ranks may drop an unfinished iterator at different moments.

    def close(self) -> None:
        """Free the solvers, estimate the last state's error if that is still to do, and warn of errors."""
        self._return_to_now()
        self.loop.close()
        self.now = self.loop.snapshot()
        warn_of_drift(self.errors[MESH], self.case, self.now.state)
        warn_of_steps(self.errors[STEPS], self.case, self.now.state)

    def _until_going_back(self) -> Generator[State, None, bool]:
        """Hand out states until the loop has to go back. Tell whether the run has ended instead."""
        doubt = None
        try:
            for state in self.loop:
                if self._has_begun and state.clock <= self.now.state.clock:
                    self._heed_signals()
                    continue
                snapshot = self.loop.snapshot()
                errors = _with_state(doubt.errors if doubt else self.errors, state)
                if doubt is None and not (self._has_begun and self._misses(errors, state)):
                    yield self._handed_out(snapshot, errors)
                    continue
                doubt = doubt or _Doubt(state.t, errors, (state.t, errors[STEPS].peaks))
                self._add(doubt, snapshot, errors)
                if not (doubt.is_cleared or self._is_confirmed(doubt, state)):
                    self._heed_signals()
                    continue
                self._learn_peaks(doubt)
                if not doubt.is_cleared and self._rewind(doubt):
                    return False
                if doubt.held is None:
                    self._return_to_now()
                    return False
                for held in doubt.held:
                    yield self._handed_out(held, _with_state(self.errors, held.state))
                doubt = None
        except OutOfMemory:
            raise
        except ComputationError:
            if doubt is None and self.loop.state.clock >= self.now.state.clock:
                raise
            # Errors grow without bound toward a singularity. Go on to it, and report that.
            self.errors = {cause: replace(errors, is_exhausted=True) for cause, errors in self.errors.items()}
            self._return_to_now()
            return False
        return True

    def _handed_out(self, snapshot: Snapshot, errors: Errors) -> State:
        self._has_begun = True
        self.now = snapshot
        self.errors = errors
        return snapshot.state

    def _allowed(self) -> dict[str, float]:
        """The relative error that each cause may have, if the run is to control it."""
        allowed = {}
        if self.case.time.is_automatic:
            allowed[STEPS] = GLOBAL_CONTROL.margin * self.case.time.target
        if self.case.geometry.adapt:
            allowed[MESH] = GLOBAL_CONTROL.drift_margin * self.case.geometry.tolerance
        return {cause: error for cause, error in allowed.items() if not self.errors[cause].is_exhausted}

    def _misses(self, errors: Errors, state: State) -> bool:
        is_above = (errors[cause].by_species().max() > error for cause, error in self._allowed().items())
        return any(is_above) or self._motion_excess(state) > 1

    def _motion_excess(self, state: State) -> float:
        """A small oscillation has a small error whether it lasts or not, so its motion is judged too."""
        is_late = state.t >= GLOBAL_CONTROL.late * (self.case.time.end or 0)
        return motion_error(state) / self.case.time.target if is_late and STEPS in self._allowed() else 0.0

    def _add(self, doubt: _Doubt, snapshot: Snapshot, errors: Errors) -> None:
        state = snapshot.state
        doubt.errors = errors
        doubt.motion_excess = max(doubt.motion_excess, self._motion_excess(state))
        for cause, allowed in self._allowed().items():
            excess = max(errors[cause].by_species().max() / allowed, doubt.motion_excess * (cause == STEPS))
            if excess > doubt.excesses.get(cause, 0):
                doubt.grown_at[cause] = state.t
            doubt.excesses[cause] = excess
        if doubt.held is not None:
            has_room = len(doubt.held) < ADAPTIVITY.most_waiting(snapshot.discretisation.space.count)
            doubt.held = [*doubt.held, snapshot] if has_room else None

    def _is_confirmed(self, doubt: _Doubt, state: State) -> bool:
        """Not while every species at fault is rising, since it may yet dwarf its error."""
        then, earlier_peaks = doubt.glance
        if state.error.is_lost or self.loop.is_at_end(state):
            return True
        if state.t < GLOBAL_CONTROL.glance * then:
            return False
        peaks = doubt.errors[STEPS].peaks
        doubt.glance = state.t, peaks
        is_rising = np.array(peaks) > GLOBAL_CONTROL.rising * np.array(earlier_peaks)
        errors = {cause: doubt.errors[cause].by_species() for cause in self._allowed()}
        is_at_fault = np.any([errors[cause] > error for cause, error in self._allowed().items()], axis=0)
        if doubt.motion_excess <= 1 and is_rising[is_at_fault].all():
            return False
        far = min(GLOBAL_CONTROL.foresight * doubt.since, GLOBAL_CONTROL.far * (self.case.time.end or 0))
        if self.case.model.has_noise and doubt.held:  # It may turn out to be too sensitive to be worth it.
            far = GLOBAL_CONTROL.foresight * doubt.since
        return state.t >= far or np.max(list(errors.values())) > GLOBAL_CONTROL.nonlinear

    def _rewind(self, doubt: _Doubt) -> bool:
        """Begin again with the tolerances that should meet the targets. Tell whether any can be afforded."""
        loop = self.loop
        state = loop.state
        end = self.case.time.end or 0
        tightenings = {STEPS: state.controller.tightening, MESH: loop.history.tightening}
        # The work goes as a tightening to the power of minus this.
        exponents = {STEPS: 1 / 3, MESH: loop.discretisation.dimension / 3}
        slowed = np.prod([tightenings[cause] ** -exponents[cause] for cause in tightenings])
        work = state.steps * end / state.t * (loop.discretisation.space.count + GLOBAL_CONTROL.step_overhead)
        is_sensitive = doubt.errors[STEPS].by_species().max() > GLOBAL_CONTROL.nonlinear
        is_sample = is_sensitive and self.case.model.has_noise
        room = GLOBAL_CONTROL.slowdown(work / slowed, is_sample) / slowed
        hopeless = 1 if is_sample else GLOBAL_CONTROL.hopeless
        has_tightened = False
        for cause in (cause for cause in (MESH, STEPS) if cause in doubt.excesses):
            # An error that is still growing is taken to grow in proportion to the time, as a phase's does.
            excess = doubt.excesses[cause] * (
                end / state.t if doubt.grown_at.get(cause, 0) > state.t / 2 else 1
            )
            if excess <= 1:
                continue
            gain = GLOBAL_CONTROL.sure_gain if self.errors[cause].rewinds else GLOBAL_CONTROL.least_gain
            factor = min(GLOBAL_CONTROL.aim / excess, gain ** (-1 / exponents[cause]))
            least = room ** (-1 / exponents[cause])
            if room < GLOBAL_CONTROL.least_gain or factor < hopeless * least:
                self.errors[cause] = replace(self.errors[cause], is_exhausted=bool(doubt.excesses[cause] > 1))
                continue
            factor = max(factor, least)
            tightenings[cause] *= float(factor)
            room *= factor ** exponents[cause]
            has_tightened = True
            self.errors[cause] = replace(self.errors[cause], rewinds=self.errors[cause].rewinds + 1)
            error = percent(doubt.errors[cause].by_species().max())
            log.info(f"the {cause} had built up an error of {error} by t = {state.t:.4g}; beginning again")
        if has_tightened:
            loop.rewind(tightenings[STEPS], tightenings[MESH])
        return has_tightened

    def _learn_peaks(self, doubt: _Doubt) -> None:
        peaks = doubt.errors[STEPS].peaks
        self.errors = {cause: replace(errors, peaks=peaks) for cause, errors in self.errors.items()}

    def _return_to_now(self) -> None:
        if self.loop.state is not self.now.state:
            self.loop.restore(self.now)

    def _heed_signals(self) -> None:
        if self.loop.discretisation.space.global_max(signals.stop_requested()):
            raise Interrupted(f"stopped by a signal at t = {self.now.state.t:.8g}.")


def _with_state(errors: Errors, state: State) -> Errors:
    own = {STEPS: state.error.errors, MESH: state.drift.errors}
    return {cause: errors[cause].with_errors(state, own[cause]) for cause in errors}
