"""Step size control on small ODEs, against closed forms and SciPy's Radau."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from small_odes import Equations

import bsfem
from bsfem.core.state import ControllerState
from bsfem.timestepping.controller import AdaptiveController


def logistic(y):
    return y * (1 - y)


def robertson(y):
    first, second, third = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return np.array([second - first, first - second - third, third])


def integrate(equations, state, end, tolerance, every=None, max_step=None):
    stepper = equations.stepper(end)
    controller = AdaptiveController(stepper, Fraction(end), Fraction(every or end), tolerance, max_step)
    states = [state]
    while states[-1].clock < end:
        states.append(controller.advance(states[-1]))
    return states


def test_the_error_falls_with_the_tolerance():
    equations = Equations(logistic, 1)
    errors = []
    for tolerance in (1e-3, 1e-5, 1e-7):
        states = integrate(equations, equations.start([0.01]), 8, tolerance)
        errors.append(max(abs(state.y[0] * (1 + 99 * np.exp(-state.t)) - 1) for state in states))
        assert errors[-1] < 30 * tolerance
    assert errors[2] < errors[1] / 10 < errors[0] / 100


def test_a_stiff_system_takes_long_steps():
    equations = Equations(robertson, 3)
    last = integrate(equations, equations.start([1, 0, 0]), 1000, 1e-4)[-1]
    exact = solve_ivp(lambda _, y: robertson(y), (0, 1000), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-13)
    assert last.y == pytest.approx(exact.y[:, -1], rel=2e-3)
    assert last.steps < 1000  # An explicit method needs a million.


def test_costly_set_ups_are_made_less_often():
    setups = []
    for cost in (1, 8):
        equations = Equations(robertson, 3, setup_cost=cost)
        integrate(equations, equations.start([1, 0, 0]), 1000, 1e-4)
        setups.append(equations.counts.setups)
    assert setups[1] < setups[0]


@settings(max_examples=15)
@given(st.fractions(Fraction(1, 7), 3, max_denominator=20), st.floats(0.05, 5))
def test_steps_land_on_every_output_and_heed_the_longest(every, max_step):
    equations = Equations(logistic, 1)
    states = integrate(equations, equations.start([0.5]), 4, 1e-3, every, max_step)
    outputs = sorted({*(k * every for k in range(4 // every + 1)), 4})
    assert [state.clock for state in states if state.is_output] == outputs
    assert np.diff([state.t for state in states]).max() <= max_step * (1 + 1e-8)


def test_a_step_that_is_too_long_is_rejected_and_leaves_no_trace():
    equations = Equations(logistic, 1)
    start = replace(equations.start([0.01]), controller=ControllerState(next_step=Fraction(8)))
    first = integrate(equations, start, 8, 1e-5)[1]
    assert (first.steps, first.rejected > 0) == (1, True)
    assert first.y[0] == pytest.approx(1 / (1 + 99 * np.exp(-first.t)), rel=3e-5)


def test_a_new_controller_goes_on_from_a_state_as_the_old_one_does():
    equations = Equations(lambda y: np.array([y[1], -y[0]]), 2)
    states = integrate(equations, equations.start([1, 0]), 10, 1e-4)
    middle = len(states) // 2
    again = integrate(equations, states[middle], 10, 1e-4)
    assert [state.clock for state in again] == [state.clock for state in states[middle:]]
    assert again[-1].y == pytest.approx([np.cos(10), -np.sin(10)], abs=1e-3)


def test_a_blow_up_is_placed():
    equations = Equations(lambda y: y**2, 1)
    with pytest.raises(bsfem.ComputationError, match=r"at t = (0\.499|0\.500).*collapsed"):
        integrate(equations, equations.start([2]), 1, 1e-5)
