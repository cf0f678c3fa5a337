"""Choosing the steps: fixed ones, or adaptive ones from a ladder of halvings."""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import ComputationError, OutOfMemory, log
from bsfem.stepping.protocol import Anchor
from bsfem.stepping.state import State
from bsfem.stepping.stepper import Step, Stepper

PATIENCE = 8  # steps that cost about as much as one factorisation
ROUNDING = 1e-11  # a relative error that no step is asked to beat
HUGE = 1e100
STIFF = 2.0  # step × rate at which an explicit term nears its limit of stability
EXPLICIT_ERROR = (
    1 / 3
)  # with explicit kinetics, the embedded estimate overstates the error at least threefold
SLOW = 0.005  # a relative change per step under which a Jacobian stays good for many steps


def exact_time(value: float) -> Fraction:
    """The simple fraction that a time stands for: 1/10 for 0.1, and 1/3 for 0.3333333333333333."""
    simple = Fraction(value).limit_denominator(10**6)
    return simple if abs(simple - value) <= 1e-14 * value else Fraction(repr(value))


def error_floors(sizes: Array) -> Array:
    """From the initial size of each species. One that starts at zero borrows the smallest of the others."""
    return np.where(sizes > 0, 1e-6 * sizes, 1e-3 * min(sizes[sizes > 0], default=1e-3))


def fixed_steps(
    stepper: Stepper, state: State, end: Fraction, every: Fraction, h: Fraction
) -> Iterator[State]:
    """Steps of size h. The first state at or after each multiple of `every` is an output. Collective."""
    slack, warned = h / 1000, False
    while state.clock < end:
        target = _next_multiple(state.clock + slack, h)
        target = end if target > end - slack else target
        size = target - state.clock
        anchor = state.anchor
        if float(size) * stepper.explicit_rate(state.y, state.t, anchor) > STIFF / 2:
            stepper.forget(size)
            anchor = state.y, state.t
        try:
            step, error, _ = _measured(stepper, state, size, anchor)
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
        if rough and state.steps > 3 and not warned:  # The first steps may jump over a fast transient.
            log.warning(f"at t = {state.t:g} the error of one step passes 10%. Use a smaller time.step.")
            warned = True
        is_output = target == end or (target + slack) // every > (state.clock + slack) // every
        state = replace(_advanced(stepper, state, step, target), step=h, anchor=anchor, is_output=is_output)
        yield state


def adaptive_steps(
    stepper: Stepper, state: State, end: Fraction, every: Fraction, tolerance: float, max_step: float | None
) -> Iterator[State]:
    """Steps of every/2^k under error control, which land on each multiple of `every`. Collective.

    A step is accepted if its error is within `tolerance` of each species' size. The error must also stay
    small beside the step's own change, or else long stable steps would damp a small growing pattern.
    """
    top = _rung(every, min(max_step or math.inf, float(end)))
    fine = _rung(top, min(float(top) / 64, 0.3 / (stepper.system.fastest_rate(state.y, state.t) + 1e-300)))
    h = _rung(top, float(state.step)) if state.step else fine
    exponent, failures, pace = -1 / stepper.scheme.tableau.order, 0, 0.0
    while state.clock < end:
        target = min(_next_multiple(state.clock, h), end)
        size, cause = target - state.clock, "the step collapsed: the solution blows up or stops being finite"
        try:
            whole = _wants_jacobian(stepper, state, size, pace)
            step, error, change = _measured(stepper, state, size, (state.y, state.t) if whole else None)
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

        failures, growth = 0, 0.8 * max(excess, 1e-12) ** exponent
        if whole:  # Explicit terms cannot damp a growing pattern.
            resolved = (0.1 * math.sqrt(tolerance) * change.max() + max(1e-6 * tolerance, ROUNDING)) / max(
                error.max(), 1e-300
            )
            growth = min(growth, max(0.9 * math.sqrt(resolved), float(fine / h)))
        state, pace = _advanced(stepper, state, step, target), change.max() / float(size)
        if size == h:
            h = _next_step(stepper, state, h, top, growth, pace)
        state = replace(state, step=h, is_output=target == end or target % every == 0)
        yield state


def _wants_jacobian(stepper: Stepper, state: State, h: Fraction, pace: float) -> bool:
    """Whether the nonlinear terms go into W. In fast, non-stiff motion their Jacobian would only go stale."""
    if stepper.solvers.capacity < 4 or pace * float(h) < SLOW:
        return True
    return float(h) * stepper.explicit_rate(state.y, state.t) > STIFF


def _next_step(
    stepper: Stepper, state: State, h: Fraction, top: Fraction, growth: float, pace: float
) -> Fraction:
    """Change rung when it is free, or when the steps taken since the last factorisation have paid for one."""
    waited = stepper.steps_since_setup
    if growth < 0.7 and (waited >= 3 or stepper.scheme.renew_always):
        stepper.forget(h)
        return h / 2
    best = _rung(top, float(h) * min(max(growth, 1), 16))
    free = stepper.scheme.renew_always and not stepper.constant_jacobian
    rung = best
    while rung > h:
        paid = rung == best and waited >= PATIENCE - 1
        if state.clock % rung == 0 and (
            free or paid or stepper.holds(rung, _wants_jacobian(stepper, state, rung, pace))
        ):
            return rung
        rung /= 2
    if (anchor := stepper.anchor(h)) and growth < 2 and waited and waited % (PATIENCE // 2) == 0:
        # An old Jacobian costs accuracy, and keeps the step from growing.
        drift = float(h) * stepper.explicit_rate(state.y, state.t, anchor)
        if drift > (STIFF / 2 if waited < 4 * PATIENCE or h == top else STIFF / 20):
            stepper.forget(h)
    return h


def _measured(
    stepper: Stepper, state: State, h: Fraction, anchor: Anchor | None
) -> tuple[Step, Array, Array]:
    """A step, with each species' error and change relative to its size. A blown-up species' error is inf."""
    with np.errstate(all="ignore"):
        step = stepper.step(state.y, state.t, h, anchor)
        before, after, error, change = stepper.system.sizes(
            state.y, state.y + step.change, step.error, step.change
        )
        scale = np.max([before, after, state.floors], axis=0)
        return step, np.where(after < HUGE, error / scale, np.inf), change / scale


def _advanced(stepper: Stepper, state: State, step: Step, clock: Fraction) -> State:
    if step.leaking is not None:
        stepper.totals.report(step.leaking, state.t)
    removed = state.removed + step.removed
    return replace(
        state, clock=clock, y=state.y + step.change, rate=step.rate, steps=state.steps + 1, removed=removed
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
        # A look a little ahead finds a term that leaves its domain, such as the root of a negative value.
        ahead = float(state.step or 0)
        terms = system.not_finite(state.y, state.t) or system.not_finite(
            state.y + ahead * state.rate, state.t + ahead
        )
    worst = int(np.argmax(np.nan_to_num(blame, nan=np.inf)))
    if terms:
        cause += f"; {terms[0]} has no finite value"
        remedy = "guarding its roots, logarithms and divisions, as in sqrt(max(u, 0)); or " + remedy
    return ComputationError(
        f"at t = {state.t:.8g}, in the species {system.names[worst]} (rms {size[worst]:.3g}): {cause}. "
        f"Try {remedy}."
    )
