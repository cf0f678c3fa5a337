"""Time steps of one size."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from bsfem.core.state import State
from bsfem.errors import ComputationError, OutOfMemory
from bsfem.timestepping.attempts import accepted, attempt, before_switch, failure, next_multiple, with_signs
from bsfem.timestepping.error_transport import ErrorTransport
from bsfem.timestepping.options import ControllerOptions
from bsfem.timestepping.rosenbrock import RosenbrockStepper


class FixedController:
    """Takes steps of size h, cut short at each discontinuity.

    The first state at or after a multiple of `every` is an output.
    """

    def __init__(
        self,
        stepper: RosenbrockStepper,
        end: Fraction,
        every: Fraction,
        h: Fraction,
        options: ControllerOptions | None = None,
    ) -> None:
        self.stepper = stepper
        self.end = end
        self.every = every
        self.h = h
        self.options = options or ControllerOptions()
        self._slack = h / 1000  # No sliver of a step is left before the end or a frame.
        self._transport = ErrorTransport(stepper, end)

    def advance(self, state: State) -> State:
        """Return the state after the next step. Collective."""
        stepper = self.stepper
        target = self._target(state)
        size = target - state.clock
        state = self._transport.before(state, size)
        point = state.controller.linearised_at
        if float(size) * stepper.explicit_rate(state, point) > self.options.stiff / 2:
            stepper.forget(size)
            point = state.point
        try:
            tried = attempt(stepper, state, size, point, self.h)
        except OutOfMemory:
            raise
        except ComputationError as cause:
            remedy = f"a smaller time.step, or {stepper.solvers.remedy}"
            raise failure(stepper, state, None, str(cause), remedy) from None
        is_rough = not tried.errors.max() < self.options.rough_error
        # An implicit step can pass through a blow-up and land on finite nonsense.
        if is_rough and (
            not np.isfinite(tried.errors).all()
            or size * stepper.operator.activation_rate(state.y, state.t, state.p) > 1
        ):
            reason = "the solution blows up, or stops being finite, within one step"
            remedy = "a smaller time.step, or none for adaptive steps"
            raise failure(stepper, state, tried.errors, reason, remedy)
        state, must_repeat = with_signs(stepper, state, tried.step, target)
        if must_repeat:
            return self.advance(state)
        passes_a_frame = (target + self._slack) // self.every > (state.clock + self._slack) // self.every
        state = accepted(stepper, state, tried, target, target == self.end or passes_a_frame)
        state = self._transport.after(state, tried.step, tried.unresolved)
        return replace(state, controller=replace(state.controller, next_step=self.h, linearised_at=point))

    def _target(self, state: State) -> Fraction:
        time_dependence = self.stepper.time_dependence
        target = next_multiple(state.clock + self._slack, self.h)
        target = before_switch(
            time_dependence, state, self.end if target > self.end - self._slack else target
        )
        if not time_dependence.resolves(state.t, float(target)):
            time_dependence.warn(
                f"near t = {state.t:g} the equations change faster than time.step can follow"
            )
        return target
