"""Adaptive time steps, of the sizes every/2^k. Few sizes mean few factorisations.

A step is accepted if its embedded error is within the tolerance of each species' size. The error must also
stay small beside the step's own change, or else long stable steps would damp a small growing pattern.
"""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from bsfem.arrays import Array
from bsfem.core.state import ControllerState, State
from bsfem.errors import ComputationError, OutOfMemory
from bsfem.timestepping.attempts import (
    Attempt,
    accepted,
    attempt,
    before_switch,
    failure,
    next_multiple,
    with_signs,
)
from bsfem.timestepping.error_transport import ErrorTransport
from bsfem.timestepping.options import STEPPER, ControllerOptions
from bsfem.timestepping.rosenbrock import RosenbrockStepper
from bsfem.timestepping.tolerances import short_step

_FAILED = 1e4  # the error over the tolerance that a step with no finite result counts as


class AdaptiveController:
    """Takes steps that land on each multiple of `every` and on each discontinuity.

    All that it remembers from step to step is in `State.controller`, and in the stepper's solvers.
    """

    def __init__(
        self,
        stepper: RosenbrockStepper,
        end: Fraction,
        every: Fraction,
        tolerance: float,
        max_step: float | None = None,
        options: ControllerOptions | None = None,
    ) -> None:
        self.stepper = stepper
        self.end = end
        self.every = every
        self.tolerance = tolerance
        self.options = options or ControllerOptions()
        self.longest = halved_to(every, min(max_step or math.inf, float(end)))
        self._transport = ErrorTransport(stepper, end)

    def advance(self, state: State) -> State:
        """Return the state after the next step that is accepted. Collective."""
        stepper = self.stepper
        short = self._short_step(state)
        h = halved_to(self.longest, float(state.controller.next_step or short))
        control = replace(state.controller, short_step=short)
        tightening = 1.0 if state.error.is_lost else control.tightening
        failures = 0
        while True:
            h, target = self._foreseen(state, h)
            size = target - state.clock
            state = self._transport.before(state, size)
            cause = "the step collapsed: the solution blows up or stops being finite"
            try:
                tried, is_whole = self._attempt(state, control, size, short)
                errors = tried.errors * (1 if is_whole else self.options.explicit_error_factor)
                waited = 1 if tried.step.has_new_solver else control.steps_since_setup + 1
            except OutOfMemory:
                raise
            except ComputationError as error:
                errors = np.full(len(state.floors), np.nan)
                cause = str(error)
                failures += 1
                waited = 0
            control = replace(control, last_step=size, steps_since_setup=waited)
            allowed = tightening * self.tolerance
            excess = float(np.nan_to_num(errors.max() / allowed, nan=_FAILED, posinf=_FAILED))
            if excess <= 1:
                state, must_repeat = with_signs(stepper, state, tried.step, target)
                if not must_repeat:
                    break
                continue
            stepper.forget(size)
            factor = min(0.5, max(self._optimal_growth(excess), 1 / self.options.most_reduction))
            h = halved_to(self.longest, float(size) * factor)
            is_collapsed = h < self.options.collapsed * max(state.clock, short / 1000)
            if is_collapsed or failures > self.options.most_failures:
                remedy = "checking the signs and the parameters of its equation, or a finer mesh"
                raise failure(stepper, state, errors, cause, stepper.solvers.remedy if failures else remedy)
            state = replace(state, rejected=state.rejected + 1)

        growth = self._optimal_growth(excess)
        if is_whole:  # Explicit terms cannot damp a growing pattern.
            faithful = self._faithful_growth(errors, tried.changes, tightening)
            growth = min(growth, max(faithful, float(short / h)))
        state = accepted(stepper, state, tried, target, target == self.end or target % self.every == 0)
        state = self._transport.after(state, tried.step, tried.unresolved)
        control = replace(control, pace=float(tried.changes.max()) / float(size))
        if size == h:
            h = self._next_step(state, control, h, growth)
        return replace(state, controller=replace(control, next_step=h))

    def _short_step(self, state: State) -> Fraction:
        known = state.controller.short_step
        size = known or short_step(self.stepper.operator, state.point, float(self.longest))
        return halved_to(self.longest, float(size))

    def _foreseen(self, state: State, h: Fraction) -> tuple[Fraction, Fraction]:
        """The longest step up to h that passes over nothing that the terms do in time; and where it lands."""
        time_dependence = self.stepper.time_dependence
        while True:
            target = before_switch(time_dependence, state, min(next_multiple(state.clock, h), self.end))
            if time_dependence.resolves(state.t, float(target)):
                return h, target
            if h < 100 * STEPPER.switch_precision * max(state.clock, self.end / 10**6):
                time_dependence.warn(
                    f"near t = {state.t:g} the equations change faster than any step can follow"
                )
                return h, target
            h /= 2

    def _attempt(
        self, state: State, control: ControllerState, size: Fraction, short: Fraction
    ) -> tuple[Attempt, bool]:
        """A step, and whether the whole Jacobian was in its W."""
        is_whole = self._wants_whole_jacobian(state, control, size)
        # A solver that was kept from an earlier visit to this size may be out of date.
        if is_whole and size != control.last_step and self._staleness(state, size) > self.options.stiff / 4:
            self.stepper.forget(size)
        return attempt(self.stepper, state, size, state.point if is_whole else None, short), is_whole

    def _wants_whole_jacobian(self, state: State, control: ControllerState, h: Fraction) -> bool:
        """In fast motion that is not stiff, the Jacobian of the nonlinear terms would only go stale."""
        options = self.options
        if self.stepper.solvers.capacity < options.least_capacity:
            return True
        if control.pace * float(h) < options.slow_change:
            return True
        return float(h) * self.stepper.explicit_rate(state) > options.stiff

    def _optimal_growth(self, excess: float) -> float:
        """The factor on the step that would just meet the tolerance, from the error over the tolerance."""
        return float(self.options.safety * max(excess, 1e-12) ** (-1 / self.stepper.scheme.tableau.order))

    def _faithful_growth(self, errors: Array, changes: Array, tightening: float) -> float:
        """The factor on the step that keeps its error small beside its own change."""
        allowed = (
            self.options.change_error * math.sqrt(self.tolerance) * tightening ** (2 / 3) * changes.max()
        )
        allowed += max(1e-6 * tightening * self.tolerance, self.options.rounding)
        return 0.9 * math.sqrt(allowed / max(errors.max(), 1e-300))

    def _next_step(self, state: State, control: ControllerState, h: Fraction, growth: float) -> Fraction:
        """Change the size when that is free, or when the steps since the last set-up have paid for one."""
        stepper = self.stepper
        waited = control.steps_since_setup
        cost = stepper.solvers.setup_cost
        renews = stepper.scheme.renew_always
        if growth < self.options.shrinking_growth and (waited >= min(3, cost) or renews):
            # A new Jacobian may do in place of a shorter step.
            is_stale = not renews and waited > 1 and self._staleness(state, h) > self.options.stale
            stepper.forget(h)
            return h if is_stale and waited >= cost // 2 else h / 2
        best = halved_to(self.longest, float(h) * min(max(growth, 1), self.options.most_growth))
        is_free = renews and not stepper.has_constant_jacobian
        size = best
        while size > h:
            is_paid = size == best and waited >= cost - 1
            if state.clock % size == 0 and (
                is_free or is_paid or stepper.holds(size, self._wants_whole_jacobian(state, control, size))
            ):
                return size
            size /= 2
        if self._should_refresh(state, control, h, growth):
            stepper.forget(h)
        return h

    def _should_refresh(self, state: State, control: ControllerState, h: Fraction, growth: float) -> bool:
        """Tell whether an old Jacobian is what keeps the step from doubling."""
        waited = control.steps_since_setup
        cost = self.stepper.solvers.setup_cost
        is_due = waited > 0 and waited % max(cost // 2, 1) == 0
        if growth >= 2 or not is_due:
            return False
        # Until a set-up is well paid for, or if no longer step is allowed, only stability asks for one.
        seeks_accuracy = waited >= 4 * cost and h != self.longest
        return self._staleness(state, h) > (self.options.stale if seeks_accuracy else self.options.stiff / 2)

    def _staleness(self, state: State, h: Fraction) -> float:
        """The step times the fastest rate by which the Jacobian has changed since it was factorised."""
        point = self.stepper.linearised_at(h)
        return float(h) * self.stepper.explicit_rate(state, point) if point else 0.0


def halved_to(longest: Fraction, limit: float) -> Fraction:
    """Return the largest of longest, longest/2, longest/4, ... that does not pass `limit`."""
    return longest / 2 ** max(0, math.ceil(math.log2(float(longest) / max(limit, 1e-300)) - 1e-9))
