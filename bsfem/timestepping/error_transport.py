"""The global error in time: each step's defect, carried along by the linearised equations.

The error e = y - y_exact solves  M e' = J e + d,  where d = M y' - F(y) is the defect of the computed path
(Zadunaisky, Numer. Math. 27, 1976). Simpson's rule gives the mean of d over a pair of equal steps, from the
values of F that the steps have computed anyway. The equation for e is solved with the steps' own factors.
Products with J are differences of F, which also shift the times at which switches are crossed.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from bsfem.arrays import Array
from bsfem.core.estimates import GONE, TINY
from bsfem.core.parameters import Parameters
from bsfem.core.protocols import Operator, Solver
from bsfem.core.state import State, TimeError
from bsfem.core.statistics import peaks
from bsfem.errors import Diverged
from bsfem.timestepping.options import TRANSPORT
from bsfem.timestepping.rosenbrock import RosenbrockStepper, Stage, Step
from bsfem.timestepping.tableaus import Tableau, double_step


@dataclass(frozen=True)
class _Taken:
    """An accepted step, with the state that it led to."""

    step: Step
    state: State
    unresolved: Array  # by species, the rms of what it may have passed over


@dataclass(frozen=True)
class _Linearised:
    """The equation  M e' = J e + defect.  J e is a difference of F over `nudge` times e."""

    operator: Operator
    solve: Solver
    p: Parameters
    nudge: float
    defect: Array | float

    def stepped(
        self, error: Array, tableau: Tableau, h: float, stages: Sequence[Stage]
    ) -> tuple[Array, Array]:
        """Take one step, with J at the given stages. Return the step's embedded error too."""
        a, c, m, e = tableau.transformed
        k = np.empty((len(m), len(error)))
        for i, stage in enumerate(stages):
            y = stage.y + self.nudge * (error + a[i, :i] @ k[:i])
            memory = stage.memory + (self.nudge / h * c[i, :i]) @ k[:i]
            change = self.operator.rhs(y, stage.t, self.p, memory) - stage.rhs
            k[i] = self.solve(change / self.nudge + self.defect)
        return error + m @ k, e @ k


class ErrorTransport:
    """Carries `State.error` and `State.drift` along. They lag while a step waits for its twin. Collective."""

    def __init__(self, stepper: RosenbrockStepper, end: Fraction) -> None:
        self.stepper = stepper
        self.end = end
        self._waiting: _Taken | None = None

    def before(self, state: State, size: Fraction) -> State:
        """Return the state from which to try a step. A waiting step of another size is taken in alone."""
        waiting = self._waiting
        if waiting and (waiting.state.y is not state.y or waiting.step.size != size):
            self._waiting = None
            if waiting.state.y is state.y:
                return self._taken_in(state, [waiting])
        return state

    def after(self, state: State, step: Step, unresolved: Array) -> State:
        """Return the state that a step has led to, with its error."""
        window = [*filter(None, [self._waiting]), _Taken(step, state, unresolved)]
        self._waiting = None
        if len(window) == 1 and self._has_twin(state, step):
            self._waiting = window[0]
            return state
        return self._taken_in(state, window)

    def _has_twin(self, state: State, step: Step) -> bool:
        """Whether the next step can have the same size, with no discontinuity between the two."""
        switch = self.stepper.time_dependence.next_switch(float(state.clock - step.size))
        return state.clock / step.size % 2 == 1 and state.clock + step.size <= (switch or self.end)

    def _taken_in(self, state: State, window: Sequence[_Taken]) -> State:
        if state.error.is_lost:
            return state
        vector = np.full(len(state.y), np.nan)
        drift = state.drift
        with np.errstate(all="ignore"):
            with suppress(Diverged):
                nodes = self._simpson_nodes(state, window)
                span = float(window[-1].step.size) * len(window)
                defect = self.stepper.operator.mass(_change(window)) / span
                defect -= (nodes[0].rhs + 4 * nodes[1].rhs + nodes[2].rhs) / 6
                before = np.zeros(len(state.y)) if state.error.vector is None else state.error.vector
                vector = self._transported(state, window, nodes, before, defect)
                if drift.vector is not None:
                    drift = replace(drift, vector=self._transported(state, window, nodes, drift.vector, 0.0))
            return replace(state, error=self._measured(state, window, vector), drift=drift)

    def _simpson_nodes(self, state: State, window: Sequence[_Taken]) -> list[Stage]:
        last = window[-1].step
        middle = last.stages[0] if len(window) == 2 else self.stepper.midpoint(last, state.p)
        return [window[0].step.stages[0], middle, self.stepper.stage_at(state.y, last.latest, state.p)]

    def _transported(
        self, state: State, window: Sequence[_Taken], nodes: list[Stage], error: Array, defect: Array | float
    ) -> Array:
        """An error at the end of a window, from that at its start."""
        tableau = self.stepper.scheme.tableau
        last = window[-1].step
        h = float(last.size)
        nudge = self.stepper.nudge(state, error)
        equation = _Linearised(
            self.stepper.operator, self.stepper.solver_of(state, last), state.p, nudge, defect
        )
        if len(window) == 2 and self._is_mild(state, 2 * h):
            new, embedded = equation.stepped(error, double_step(tableau.gamma[0][0]), 2 * h, nodes)
            if not self._is_unstable(state, error, new, embedded):
                return new
        new, embedded = self._step_by_step(equation, error, window)
        if not self._is_unstable(state, error, new, embedded):
            return new
        solve = self.stepper.renewed(state, last.size)
        return self._step_by_step(replace(equation, solve=solve), error, window)[0]

    def _is_unstable(self, state: State, error: Array, new: Array, embedded: Array) -> bool:
        """Whether an error grew in a mode that the step does not resolve, as it can if W is far from J."""
        sizes, before, after, doubts = self.stepper.space.rms(state.y, error, new, embedded)
        before = np.maximum(before, TRANSPORT.least_unstable * np.maximum(sizes, state.floors))
        return bool(np.any((after > TRANSPORT.unstable * before) & (doubts > TRANSPORT.unresolved * after)))

    def _step_by_step(
        self, equation: _Linearised, error: Array, window: Sequence[_Taken]
    ) -> tuple[Array, Array]:
        for taken in window:
            step = taken.step
            error, embedded = equation.stepped(
                error, self.stepper.scheme.tableau, float(step.size), step.stages
            )
        return error, embedded

    def _is_mild(self, state: State, span: float) -> bool:
        """Whether the terms that W leaves out allow one step over the whole pair."""
        return span * self.stepper.latest_explicit_rate(state) <= TRANSPORT.mild

    def _measured(self, state: State, window: Sequence[_Taken], vector: Array) -> TimeError:
        """At a frame the error is the greatest at any point, and between frames it is the rms."""
        space = self.stepper.space
        before = state.error
        drift = vector if before.vector is None else vector - before.vector
        sizes, errors, changes, drifts = space.rms(state.y, vector, _change(window), drift)
        frame_peaks = before.frame_peaks
        if has_frame := any(taken.state.is_output for taken in window):
            sizes = np.maximum(sizes, peaks(space, state.y))
            frame_peaks = np.maximum(frame_peaks, sizes)
            errors = np.maximum(errors, peaks(space, vector))
        is_rising = np.maximum(sizes, state.floors) >= before.peaks
        sizes = np.maximum(np.maximum(sizes, before.peaks), state.floors)
        if not _relative(errors, sizes * np.where(is_rising, TRANSPORT.lost, 1)) < 1:
            return replace(before, vector=None, errors=sizes, peaks=sizes, is_lost=True)
        if has_frame:  # Those who read the frames may never see a peak that lies between them.
            errors = errors * sizes / np.maximum(np.maximum(frame_peaks, state.floors), GONE * sizes + TINY)
        fading = float(1 - window[-1].step.size * len(window) / state.clock) ** TRANSPORT.fading_power
        return TimeError(
            vector=vector,
            errors=np.max([errors, *(taken.unresolved for taken in window)], axis=0),
            peaks=sizes,
            frame_peaks=frame_peaks,
            path=fading * before.path + _relative(changes, sizes),
            path_error=fading * before.path_error + _relative(drifts, sizes),
        )


def _change(window: Sequence[_Taken]) -> Array:
    return np.sum([taken.step.change for taken in window], axis=0)


def _relative(values: Array, sizes: Array) -> float:
    return float(np.max(values / np.where(sizes == 0, 1, sizes)))
