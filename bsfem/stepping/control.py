"""Choosing the steps: fixed ones, or adaptive ones from a ladder of halvings."""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import ComputationError, OutOfMemory, log
from bsfem.stepping.floors import YOUNG
from bsfem.stepping.forcing import SHARP, Forcing
from bsfem.stepping.protocol import Anchor, System
from bsfem.stepping.state import State
from bsfem.stepping.stepper import Step, Stepper

ROUNDING = 1e-11  # a relative error that no step is asked to beat
HUGE = 1e100
STIFF = 2.0  # step × rate at which an explicit term nears its limit of stability
STALE = STIFF / 20  # step × change of rate at which an old Jacobian begins to cost accuracy
EXPLICIT_ERROR = 1 / 3  # with explicit kinetics, the embedded estimate is at least three times the error
SLOW = 0.005  # a relative change per step under which a Jacobian stays good for many steps


def exact_time(value: float) -> Fraction:
    """The simple fraction that a time stands for: 1/10 for 0.1, and 1/3 for 0.3333333333333333."""
    simple = Fraction(value).limit_denominator(10**6)
    return simple if abs(simple - value) <= 1e-14 * value else Fraction(repr(value))


def short_step(system: System, y: Array, t: float, top: float) -> float:
    """One that is short beside a frame, and beside the kinetics."""
    return min(top / 64, 0.3 / (system.fastest_rate(y, t) + 1e-300))


def fixed_steps(
    stepper: Stepper, state: State, end: Fraction, every: Fraction, h: Fraction
) -> Iterator[State]:
    """Steps of size h, cut short at each switch. Collective.

    The first state at or after a multiple of `every` is an output.
    """
    slack, warned, forcing = h / 1000, False, stepper.forcing
    stepper.system.allow_negative(state.signed)
    while state.clock < end:
        target = _next_multiple(state.clock + slack, h)
        target = _before_switch(forcing, state, end if target > end - slack else target)
        if not forcing.resolves(state.t, float(target)):
            forcing.warn(f"near t = {state.t:g} the equations change faster than time.step can follow")
        size, anchor = target - state.clock, state.anchor
        if float(size) * stepper.explicit_rate(state.y, state.t, anchor) > STIFF / 2:
            stepper.forget(size)
            anchor = state.y, state.t
        try:
            step, error, _, floors = _measured(stepper, state, size, anchor, h)
        except OutOfMemory:
            raise
        except ComputationError as cause:
            remedy = f"a smaller time.step, or {stepper.solvers.remedy}"
            raise _failure(stepper, state, None, str(cause), remedy) from None
        # An implicit step can pass through a blow-up and land on finite nonsense.
        rough = not error.max() < 0.1
        if rough and (
            not np.isfinite(error).all() or size * stepper.system.fastest_growth(state.y, state.t) > 1
        ):
            cause_text = "the solution blows up, or stops being finite, within one step"
            raise _failure(
                stepper, state, error, cause_text, "a smaller time.step, or none for adaptive steps"
            )
        state, again = _with_signs(stepper.system, state, step, target)
        if again:
            continue
        if rough and state.steps > 3 and not warned:  # The first steps may jump over a fast transient.
            log.warning(f"at t = {state.t:g} the error of one step passes 10%. Use a smaller time.step.")
            warned = True
        is_output = target == end or (target + slack) // every > (state.clock + slack) // every
        state = replace(
            _advanced(stepper, state, step, target, floors), step=h, anchor=anchor, is_output=is_output
        )
        yield state


def adaptive_steps(
    stepper: Stepper, state: State, end: Fraction, every: Fraction, tolerance: float, max_step: float | None
) -> Iterator[State]:
    """Steps of every/2^k under error control, which land on each multiple of `every` and on each switch.

    A step is accepted if its error is within `tolerance` of each species' size. The error must also stay
    small beside the step's own change, or else long stable steps would damp a small growing pattern.
    Collective.
    """
    stepper.system.allow_negative(state.signed)
    if stepper.forcing.unplaced and not max_step:
        key = stepper.forcing.unplaced[0]
        stepper.forcing.warn(
            f"{key} has a switch whose time is not known in advance, and time.max_step is not set"
        )
    top = _rung(every, min(max_step or math.inf, float(end)))
    fine = _rung(top, short_step(stepper.system, state.y, state.t, float(top)))
    h = _rung(top, float(state.step)) if state.step else fine
    exponent, failures, pace = -1 / stepper.scheme.tableau.order, 0, 0.0
    last = None
    while state.clock < end:
        h, target = _foreseen(stepper.forcing, state, h, end)
        size, cause = target - state.clock, "the step collapsed: the solution blows up or stops being finite"
        try:
            whole = _wants_jacobian(stepper, state, size, pace)
            if whole and size != last and _drift(stepper, state, size) > STIFF / 4:
                stepper.forget(size)  # It was kept from an earlier visit to this rung.
            last = size
            step, error, change, floors = _measured(
                stepper, state, size, (state.y, state.t) if whole else None, fine
            )
            error *= 1 if whole else EXPLICIT_ERROR
        except OutOfMemory:
            raise
        except ComputationError as failure:
            error, cause, failures = np.full(len(state.floors), np.nan), str(failure), failures + 1
        excess = np.nan_to_num(error.max() / tolerance, nan=1e4, posinf=1e4)
        if excess > 1:
            stepper.forget(size)
            h = _rung(top, float(size) * min(0.5, max(0.8 * excess**exponent, 1 / 64)))
            if h < 1e-11 * max(state.clock, fine / 1000) or failures > 6:
                remedy = "checking the signs and the parameters of its equation, or a finer mesh"
                raise _failure(stepper, state, error, cause, stepper.solvers.remedy if failures else remedy)
            state = replace(state, rejected=state.rejected + 1)
            continue
        state, again = _with_signs(stepper.system, state, step, target)
        if again:
            continue

        failures, growth = 0, 0.8 * max(excess, 1e-12) ** exponent
        if whole:  # Explicit terms cannot damp a growing pattern.
            allowed = 0.1 * math.sqrt(tolerance) * change.max() + max(1e-6 * tolerance, ROUNDING)
            growth = min(growth, max(0.9 * math.sqrt(allowed / max(error.max(), 1e-300)), float(fine / h)))
        state, pace = _advanced(stepper, state, step, target, floors), change.max() / float(size)
        if size == h:
            h = _next_step(stepper, state, h, top, growth, pace)
        state = replace(state, step=h, is_output=target == end or target % every == 0)
        yield state


def _before_switch(forcing: Forcing, state: State, target: Fraction) -> Fraction:
    switch = forcing.next_switch(state.t)
    return switch if switch and switch < target * (1 - Fraction(SHARP) / 2) else target


def _foreseen(forcing: Forcing, state: State, h: Fraction, end: Fraction) -> tuple[Fraction, Fraction]:
    """The longest rung up to h that passes over nothing that the equations do in time, and where it lands."""
    while True:
        target = _before_switch(forcing, state, min(_next_multiple(state.clock, h), end))
        if forcing.resolves(state.t, float(target)):
            return h, target
        if h < 100 * SHARP * max(state.clock, end / 10**6):
            forcing.warn(f"near t = {state.t:g} the equations change faster than any step can follow")
            return h, target
        h /= 2


def _with_signs(system: System, state: State, step: Step, clock: Fraction) -> tuple[State, bool]:
    """With the species marked that the step truly drives negative; and whether it must be taken again."""
    if state.signed.all() or not (driven := system.driven_negative(step.y, float(clock))).any():
        return state, False
    return replace(state, signed=state.signed | driven), system.allow_negative(state.signed | driven)


def _wants_jacobian(stepper: Stepper, state: State, h: Fraction, pace: float) -> bool:
    """Whether the nonlinear terms go into W. In fast, non-stiff motion their Jacobian would only go stale."""
    if stepper.solvers.capacity < 4 or pace * float(h) < SLOW:
        return True
    return float(h) * stepper.explicit_rate(state.y, state.t) > STIFF


def _next_step(
    stepper: Stepper, state: State, h: Fraction, top: Fraction, growth: float, pace: float
) -> Fraction:
    """Change rung when it is free, or when the steps taken since the last factorisation have paid for one."""
    waited, price = stepper.steps_since_setup, stepper.solvers.price
    renews = stepper.scheme.renew_always
    if growth < 0.7 and (waited >= min(3, price) or renews):
        is_stale = not renews and waited > 1 and _drift(stepper, state, h) > STALE
        stepper.forget(h)
        return h if is_stale and waited >= price // 2 else h / 2
    best = _rung(top, float(h) * min(max(growth, 1), 16))
    free = renews and not stepper.constant_jacobian
    rung = best
    while rung > h:
        paid = rung == best and waited >= price - 1
        if state.clock % rung == 0 and (
            free or paid or stepper.holds(rung, _wants_jacobian(stepper, state, rung, pace))
        ):
            return rung
        rung /= 2
    # An old Jacobian costs accuracy, and keeps the step from growing.
    allowed = STIFF / 2 if waited < 4 * price or h == top else STALE
    if growth < 2 and waited and waited % max(price // 2, 1) == 0 and _drift(stepper, state, h) > allowed:
        stepper.forget(h)
    return h


def _drift(stepper: Stepper, state: State, h: Fraction) -> float:
    """Step × the fastest rate by which the Jacobian has changed since it was factorised for this step."""
    anchor = stepper.anchor(h)
    return float(h) * stepper.explicit_rate(state.y, state.t, anchor) if anchor else 0.0


def _measured(
    stepper: Stepper, state: State, h: Fraction, anchor: Anchor | None, fine: Fraction
) -> tuple[Step, Array, Array, Array]:
    """A step; each species' error and change relative to its size; and the floors after it.

    A blown-up species' error is inf. One that rises from nothing is held to the size that it is about to
    reach in a `fine` step, since no step is short enough to be accurate beside its own first change.
    """
    with np.errstate(all="ignore"):
        step = stepper.step(state, h, anchor)
        before, after, error, change = stepper.system.sizes(state.y, step.y, step.error, step.change)
        coming = np.where(before <= state.floors, after * max(float(fine / h), 1), 0)
        scale = np.max([before, after, state.floors, coming], axis=0)
        scale[scale == 0] = 1
        floors = np.maximum(state.floors, np.minimum(YOUNG * coming, after))
        return step, np.where(after < HUGE, error / scale, np.inf), change / scale, floors


def _advanced(stepper: Stepper, state: State, step: Step, clock: Fraction, floors: Array) -> State:
    if step.leaking is not None:
        stepper.totals.report(step.leaking, state.t)
    removed = state.removed + step.removed
    return replace(
        state, clock=clock, y=step.y, rate=step.rate, floors=floors, steps=state.steps + 1, removed=removed
    )


def _rung(top: Fraction, limit: float) -> Fraction:
    """The largest of top, top/2, top/4, ... that does not pass `limit`."""
    return top / 2 ** max(0, math.ceil(math.log2(float(top) / max(limit, 1e-300)) - 1e-9))


def _next_multiple(t: Fraction, h: Fraction) -> Fraction:
    return (t // h + 1) * h


def _failure(
    stepper: Stepper, state: State, error: Array | None, cause: str, remedy: str
) -> ComputationError:
    """Name the species that is most in error, or else the one that was changing fastest."""
    system = stepper.system
    with np.errstate(all="ignore"):
        size, rate = system.sizes(state.y, state.rate)
        blame = (
            error if error is not None and np.isfinite(error).any() else rate / np.maximum(size, state.floors)
        )
        worst, ahead = int(np.argmax(np.nan_to_num(blame, nan=np.inf))), float(state.step or 0)
        # A look a little ahead finds a term that leaves its domain, such as the root of a negative value.
        term = system.culprit(state.y, state.t) or system.culprit(
            state.y + ahead * state.rate, state.t + ahead
        )
        if term:
            remedy = "guarding its roots, logarithms and divisions, as in sqrt(max(u, 0)); or " + remedy
        if term := term or system.culprit(state.y, state.t, worst):
            cause += f"; {term}"
    return ComputationError(
        f"at t = {state.t:.8g}, in the species {system.names[worst]} (rms {size[worst]:.3g}): {cause}. "
        f"Try {remedy}."
    )
