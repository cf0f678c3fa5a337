"""The error that the steps build up, and switches on a species, against SciPy and closed forms."""

import math

import numpy as np
import pytest
from cases import single
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import call, save
from scipy.integrate import solve_ivp
from small_odes import Equations
from test_controller import integrate, robertson

import bsfem
from bsfem.timestepping.tableaus import ROS34PW2, double_step

needs_solver = pytest.mark.dolfinx


def mixed(end, time=None, every=None, **species):
    bulk = {name: {"diffusion": "inf", "reaction": rate, "initial": y} for name, (rate, y) in species.items()}
    geometry = {"shape": "disk", "size": 0.5}
    output = {"every": every} if every else {}
    return bsfem.Case(
        bsfem.Model(bulk=bulk), geometry=geometry, time={"end": end, **(time or {})}, output=output
    )


def brusselator(b, end, time=None, every=None):
    case = mixed(end, time, every, u=(f"2 - {b + 1}*u + u^2*v", 2.2), v=(f"{b}*u - u^2*v", b / 2))

    def rates(_, y):
        return [2 - (b + 1) * y[0] + y[0] ** 2 * y[1], b * y[0] - y[0] ** 2 * y[1]]

    return case, solve_ivp(
        rates, (0, end), [2.2, b / 2], "DOP853", dense_output=True, rtol=1e-11, atol=1e-12
    ).sol


def watched(case, exact, **options):
    """The result, the times that an observer saw, and the greatest error at them."""
    times, values = [], []

    def note(simulation):
        times.append(simulation.state.t)
        values.append([row["mean"] for row in simulation.statistics().values()])

    result = bsfem.run(case, observers=[note], **options)
    right = exact(times).T
    return result, times, (np.abs(values - right) / np.abs(right).max(axis=0)).max()


def van_der_pol(y):
    return np.array([y[1], 3 * (1 - y[0] ** 2) * y[1] - y[0]])


@pytest.mark.parametrize(
    ("f", "start", "end"),
    [(lambda y: np.array([y[1], -y[0]]), [1, 0], 60), (van_der_pol, [2, 0], 30), (robertson, [1, 0, 0], 100)],
)
def test_the_estimate_is_near_the_true_error(f, start, end):
    equations = Equations(f, len(start))
    states = integrate(equations, equations.start(start), end, 1e-4)
    exact = solve_ivp(lambda _, y: f(y), (0, end), start, "LSODA", dense_output=True, rtol=1e-11, atol=1e-14)
    true = np.max([np.abs(state.y - exact.sol(state.t)) for state in states], axis=0)
    estimated = np.max([state.error.errors + 0 * true for state in states], axis=0)
    assert true[0] / 2 < estimated[0] < 3 * true[0]


def test_the_double_step_has_order_two_and_is_l_stable():
    tableau = double_step(ROS34PW2.gamma[0][0])
    beta = np.add(tableau.alpha, tableau.gamma)

    def growth(z):
        return 1 + z * tableau.weights @ np.linalg.solve(np.eye(3) - z * beta, np.ones(3))

    assert abs(growth(1e-2) - math.exp(1e-2)) < 1e-7
    assert abs(growth(-1e8)) < 1e-6
    assert max(abs(growth(1j * z)) for z in np.logspace(-2, 4, 200)) <= 1 + 1e-12


@needs_solver
def test_a_decaying_oscillation_decays_and_time_never_goes_back():
    case, exact = brusselator(4.9, 60, every=15)
    result, times, error = watched(case, exact, out="run")
    assert (result["dynamics"], result["warnings"]) == ("unsettled", [])
    assert result["accuracy"]["restarts"] > 0
    assert np.diff(times).min() > 0
    assert list(bsfem.open_run("run").times) == [0, 15, 30, 45, 60]
    assert error / 2 < result["accuracy"]["time"] < 0.01
    assert result["species"]["u"]["mean"] - 2 == pytest.approx(exact(60)[0] - 2, abs=2e-4)


@needs_solver
@pytest.mark.parametrize("time", [{"tolerance": 0.01}, {"step": 0.2}, {"step": 0.01, "scheme": "paper"}])
def test_steps_of_the_users_are_kept_and_warned_of(time):
    case, exact = brusselator(4.9, 20, time)
    result, _, error = watched(case, exact)
    assert result["accuracy"]["restarts"] == 0
    assert error / 3 < result["accuracy"]["time"] < 3 * error
    assert (error > 0.01) == any("time.target" in text for text in result["warnings"])


@needs_solver
def test_a_resumed_run_can_still_begin_again():
    case, exact = brusselator(4.9, 40)
    assert bsfem.run(case.set({"time.end": 2}), "run")["accuracy"]["restarts"] == 0
    result = bsfem.resume("run", {"time.end": 40, "output.every": 10})
    assert result["accuracy"]["restarts"] > 0
    assert result["species"]["u"]["mean"] == pytest.approx(exact(40)[0], abs=1e-3)


@needs_solver
def test_a_resumed_run_does_not_compute_its_past_with_new_values():
    model = bsfem.Model(
        parameters={"w": 0},
        bulk={
            "u": {"diffusion": "inf", "reaction": "w*v", "initial": 1},
            "v": {"diffusion": "inf", "reaction": "-w*u", "initial": 0},
        },
    )
    bsfem.run(bsfem.Case(model, geometry={"shape": "disk"}, time={"end": 1}, output={"every": 1}), "run")
    result = bsfem.resume("run", {"w": 1, "time.end": 101, "output.every": 20})
    assert result["accuracy"]["restarts"] > 0
    assert result["species"]["u"]["mean"] == pytest.approx(math.cos(100), abs=0.01)


@pytest.mark.slow
@needs_solver
def test_chaos_is_trusted_for_a_while():
    case = mixed(60, x1=("10*(x2 - x1)", 1), x2=("x1*(28 - x3) - x2", 1), x3=("x1*x2 - 8/3*x3", 1))
    result = bsfem.run(case, "run")
    until = result["accuracy"]["trusted_until"]
    assert 5 < until < 60
    assert "trust its ranges" in result["warnings"][0]
    series = bsfem.open_run("run").table()
    times = series["t"][series["t"] <= until]

    def rates(_, y):
        return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    exact = solve_ivp(rates, (0, until), [1, 1, 1], "DOP853", times, rtol=1e-13, atol=1e-13).y[0]
    assert series["x1.mean"][: len(times)] == pytest.approx(exact, abs=0.4)


@needs_solver
@settings(max_examples=8)
@given(st.floats(0.1, 0.9), st.floats(-6, -2), st.integers(0, 3))
def test_no_band_of_a_species_is_stepped_over(level, exponent, kind):
    width = 10**exponent
    distance = f"((S - {level!r})/{width!r})"
    gate, amount = [
        (f"(abs({distance}) < 1)", 2),
        (f"exp(-{distance}^2)", math.sqrt(math.pi)),
        (f"max(0, 1 - abs({distance}))", 1),
        (f"(tanh({distance} + 1) - tanh({distance} - 1))", 4),
    ][kind]
    result = bsfem.run(mixed(1, S=(1, 0), P=(f"{gate}/{amount * width!r}", 1)))
    assert result["species"]["P"]["mean"] == pytest.approx(2, rel=0.01)


@needs_solver
@pytest.mark.parametrize("tolerance", [3e-4, 1e-4])
def test_the_error_of_a_relay_is_estimated(tolerance):
    case = mixed(30, {"tolerance": tolerance}, a=("(c < 0.5) - a", 0), b=("a - b", 0), c=("b - c", 0))

    def rates(_, y):
        return [(y[2] < 0.5) - y[0], y[0] - y[1], y[1] - y[2]]

    exact = solve_ivp(rates, (0, 30), [0, 0, 0], "DOP853", dense_output=True, rtol=1e-11, atol=1e-11).sol
    result, _, error = watched(case, exact)
    assert error / 3 < result["accuracy"]["time"] < 10 * error


@needs_solver
def test_fixed_steps_that_pass_over_a_band_are_warned_of():
    result = bsfem.run(mixed(1, {"step": 0.1}, S=(1, 0), P=("1e3*(abs(S - 0.42) < 1e-3)", 1)))
    assert "time.target" in result["warnings"][0]


def test_a_band_on_a_series():
    entries = {
        "S": {"reaction": 1, "initial": 0},
        "P": {"reaction": "500*(abs(S - 0.42) < 1e-3)", "initial": 1},
    }
    model = bsfem.Model(surface={name: {"diffusion": 1, **entry} for name, entry in entries.items()})
    result = bsfem.run(bsfem.Case(model, time={"end": 1}, solver={"method": "spectral"}))
    assert result["species"]["P"]["mean"] == pytest.approx(2, rel=0.01)


@needs_solver
def test_both_errors_are_printed():
    assert "(relative); from the time steps: about" in call("run", save(single("-u", end=1)), "--out", "run")


@pytest.mark.parametrize("target", [0, 2, "u"])
def test_a_bad_target_is_refused(target):
    with pytest.raises(bsfem.InputError, match=r"time\.target"):
        single("-u", end=1, target=target)
