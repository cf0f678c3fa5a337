"""Trying one time step, and accepting it or explaining its failure. All calls are collective."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from bsfem.arrays import Array
from bsfem.core.protocols import LinearisationPoint
from bsfem.core.state import State
from bsfem.errors import ComputationError
from bsfem.timestepping.discontinuities import TimeDependence
from bsfem.timestepping.options import STEPPER
from bsfem.timestepping.rosenbrock import RosenbrockStepper, Step


@dataclass(frozen=True)
class Attempt:
    """A step, with each species' error and change relative to its size. A blown-up species' error is inf."""

    step: Step
    errors: Array
    changes: Array
    unresolved: Array  # the rms of what it may have passed over, which is a part of `errors`
    floors: Array  # after the step


def exact_time(value: float) -> Fraction:
    """Return the simple fraction that a time stands for: 1/10 for 0.1, and 1/3 for 0.3333333333333333."""
    simple = Fraction(value).limit_denominator(10**6)
    return simple if abs(simple - value) <= 1e-14 * value else Fraction(repr(value))


def next_multiple(t: Fraction, h: Fraction) -> Fraction:
    """Return the least multiple of h that is after t."""
    return (t // h + 1) * h


def before_switch(time_dependence: TimeDependence, state: State, target: Fraction) -> Fraction:
    """Return the target of a step, or the time of a discontinuity that comes first."""
    switch = time_dependence.next_switch(state.t)
    return switch if switch and switch < target * (1 - Fraction(STEPPER.switch_precision) / 2) else target


def attempt(
    stepper: RosenbrockStepper, state: State, h: Fraction, point: LinearisationPoint | None, short: Fraction
) -> Attempt:
    """Take a step and measure it.

    A species that rises from nothing is held to the size that it is about to reach in a `short` step, since
    no step is short enough to be accurate beside its own first change.
    """
    with np.errstate(all="ignore"):
        step = stepper.step(state, h, point)
        before, after, error, change = stepper.space.rms(state.y, step.y, step.error, step.change)
        unresolved = 0 * error if step.unresolved is None else stepper.space.rms(step.unresolved)[0]
        coming = np.where(before <= state.floors, after * max(float(short / h), 1), 0)
        scale = np.max([before, after, state.floors, coming], axis=0)
        scale[scale == 0] = 1
        floors = np.maximum(state.floors, np.minimum(STEPPER.young * coming, after))
        errors = np.where(after < STEPPER.blown_up, np.maximum(error, unresolved) / scale, np.inf)
        return Attempt(step, errors, change / scale, unresolved, floors)


def with_signs(stepper: RosenbrockStepper, state: State, step: Step, clock: Fraction) -> tuple[State, bool]:
    """Stop clipping the species that a step truly drives negative. Tell whether it must be taken again."""
    if state.p.may_be_negative.all():
        return state, False
    driven = stepper.operator.driven_negative(step.y, float(clock), state.p)
    if not driven.any():
        return state, False
    return replace(state, p=state.p.with_signs(state.p.may_be_negative | driven)), stepper.operator.clips


def accepted(
    stepper: RosenbrockStepper, state: State, tried: Attempt, clock: Fraction, is_output: bool
) -> State:
    """Return the state after a step."""
    step = tried.step
    stepper.report_leaks(step, state.t)
    y, invaders = _limited(stepper, state, step.y, float(clock))
    return replace(
        state,
        clock=clock,
        y=y,
        invaders=invaders,
        dydt=step.dydt,
        floors=tried.floors,
        steps=state.steps + 1,
        removed=state.removed + step.removed,
        is_output=is_output,
    )


def _limited(stepper: RosenbrockStepper, state: State, y: Array, t: float) -> tuple[Array, Array | bool]:
    """Keep the species that invade an unstable state from going negative, and return which those are."""
    operator = stepper.operator
    invaders = state.invaders
    if operator.is_linear or state.p.may_be_negative.all():
        return y, invaders
    is_search_due = state.steps % STEPPER.invasion_interval == 0
    if not (is_search_due or np.any(invaders)):
        return y, invaders
    undershoots = stepper.space.extremes(y)[0] < state.p.lower_bounds
    if is_search_due and np.any(undershoots & np.logical_not(invaders)):
        invaders = invaders | operator.invaders(
            y, t, state.p, STEPPER.invasion_growth / stepper.time_dependence.end
        )
    return operator.without_undershoots(y, marked) if (
        marked := undershoots & invaders
    ).any() else y, invaders


def failure(
    stepper: RosenbrockStepper, state: State, errors: Array | None, cause: str, remedy: str
) -> ComputationError:
    """Return the error that names the species most in error, or else the one that was changing fastest."""
    operator = stepper.operator
    with np.errstate(all="ignore"):
        sizes, speeds = stepper.space.rms(state.y, state.dydt)
        if errors is None or not np.isfinite(errors).any():
            errors = speeds / np.maximum(sizes, state.floors)
        worst = int(np.argmax(np.nan_to_num(errors, nan=np.inf)))
        # A look a little ahead finds a term that leaves its domain, such as the root of a negative value.
        ahead = float(state.controller.next_step or 0)
        term = operator.describe_fault(state.y, state.t, state.p)
        term = term or operator.describe_fault(state.y + ahead * state.dydt, state.t + ahead, state.p)
        if term:
            remedy = "guarding its roots, logarithms and divisions, as in sqrt(max(u, 0)); or " + remedy
        if term := term or operator.describe_fault(state.y, state.t, state.p, worst):
            cause += f"; {term}"
    species = f"{stepper.space.names[worst]} (rms {sizes[worst]:.3g})"
    return ComputationError(f"at t = {state.t:.8g}, in the species {species}: {cause}. Try {remedy}.")
