"""Data that jump or peak in time, results in any units, and species that must not go negative."""

import math

import numpy as np
import pytest
import sympy
from cases import example, final, single
from hypothesis import given, settings
from hypothesis import strategies as st

import bsfem
from bsfem.model.expressions.intervals import Enclosures
from bsfem.model.expressions.parser import Scope
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import TIME

needs_solver = pytest.mark.dolfinx
FORMS = ["({}+{})", "({}*{})", "({}/{})", "({}-{})", "max({},{})", "({}<{})", "atan2({},{})", "if({}>1,{},0)"]
FORMS += ["({}^3)", "({}^-2)"]
FORMS += [f"{name}({{}})" for name in ("exp", "sin", "cos", "tan", "abs", "cosh", "sqrt", "log", "heaviside")]


def mean(case, name="u"):
    return final(case).statistics()[name]["mean"]


@needs_solver
@pytest.mark.parametrize(
    ("name", "exact"),
    [("pulse", 0.3), ("pulse-train", 0.1 + 100 * math.acos(0.95) / math.pi), ("molar", 3e-10)],
)
def test_a_pulse_gives_its_amount(name, exact):
    summary = bsfem.run(example(name))
    assert summary["species"]["U"]["mean"] == pytest.approx(exact, rel=1e-3)
    assert summary["warnings"] == []


@needs_solver
@settings(max_examples=12)
@given(st.floats(1, 99), st.floats(-6, 0), st.integers(0, 5), st.sampled_from([0, 1]))
def test_no_pulse_is_stepped_over(when, exponent, kind, start):
    w = 10**exponent / 10
    text, amount = [
        (f"(t > {when!r} and t < {when + w!r})", w),
        (f"exp(-((t - {when!r})/{w!r})^2)", w * math.sqrt(math.pi)),
        (f"max(0, 1 - abs(t - {when!r})/{w!r})", w),
        (f"1/cosh((t - {when!r})/{w!r})^2", 2 * w),
        (f"if(abs(t - {when!r}) <= {w!r}, 3, 0)", 6 * w),
        (f"(tanh((t - {when!r})/{w / 4!r}) - tanh((t - {when + w!r})/{w / 4!r}))", 2 * w),
    ][kind]
    assert mean(single(f"{text}/{amount!r}", start, end=100)) - start == pytest.approx(1, rel=5e-3)


@needs_solver
def test_a_train_of_narrow_bells():
    case = single("exp(-(sin(pi*t)/0.003)^2)", 0, end=20)
    assert mean(case) == pytest.approx(20 * 0.003 / math.sqrt(math.pi), rel=5e-3)


@needs_solver
def test_fixed_steps_land_on_switches():
    assert mean(single("heaviside(t - 0.52)*heaviside(0.53 - t)", 0, end=1, step=0.25)) == pytest.approx(0.01)


@needs_solver
def test_a_pulse_that_fixed_steps_may_miss_is_warned_of():
    case = single("exp(-1e6*(t - 0.6)^2)", 0, end=1, step=0.25)
    assert any("could be missed" in text for text in bsfem.run(case)["warnings"])


@needs_solver
def test_a_pulse_that_comes_to_each_place_at_its_own_time():
    assert mean(single("abs(t - 3 - x) < 1e-3", 0, end=9)) == pytest.approx(2e-3, rel=0.02)


@settings(max_examples=150)
@given(
    st.recursive(
        st.sampled_from(["t", "2.5", "(t - 1)", "(3*t)"]),
        lambda parts: st.builds(
            str.format,
            st.sampled_from(FORMS),
            parts,
            parts,
        ),
        max_leaves=6,
    ),
    st.floats(-4, 4),
    st.floats(0, 3),
)
def test_an_enclosure_holds_every_value(text, low, width):
    try:
        expression = Scope({}, {}).parse(text)
    except bsfem.InputError:
        expression = sympy.S.One  # It divides by zero.
    values = np.ravel(Program([expression], [TIME])(np.linspace(low, low + width, 101))[0])
    least, most = Enclosures({TIME: (np.float64(low), np.float64(low + width))})(expression)
    values = values[np.abs(values) < 1e100]
    slack = 1e-9 * np.abs(values) + 1e-12
    assert ((least - slack <= values) & (values <= most + slack)).all()


def in_units(amount, length, time):
    """A spot and a pulse feed a species from zero, which a membrane binds with a saturating rate."""
    binding = "L/T*U*(1 - u/(A*L))/(1 + U/A)"
    spot = "A/T*((x/L - 0.3)^2 + (y/L)^2 < 0.04)*(t > 0.21*T and t < 0.43*T)"
    model = bsfem.Model(
        parameters={"A": amount, "L": length, "T": time},
        bulk={"U": {"diffusion": "L^2/T", "reaction": f"50*{spot}", "flux": f"-{binding}", "initial": 0}},
        surface={"u": {"diffusion": "0.1*L^2/T", "reaction": f"{binding} - u/T", "initial": 0}},
    )
    case = bsfem.Case(
        model, geometry={"shape": "disk", "radius": "L"}, time={"end": "T"}, output={"every": "T/4"}
    )
    summary = bsfem.run(case)
    U, u = summary["species"]["U"], summary["species"]["u"]
    assert summary["warnings"] == []
    return [
        U["mean"] / amount,
        U["max"] / amount,
        u["mean"] / (amount * length),
        u["std"] / (amount * length),
    ]


@needs_solver
def test_results_do_not_depend_on_the_units():
    reference = in_units(1, 1, 1)

    @settings(max_examples=8)
    @given(st.tuples(*[st.one_of(st.sampled_from([-12, 12]), st.floats(-12, 12))] * 3))
    def check(exponents):
        assert in_units(*(10.0**e for e in exponents)) == pytest.approx(reference, rel=1e-3)

    check()


@needs_solver
def test_a_hill_function_survives_an_undershoot():
    summary = bsfem.run(example("hill"))
    # The influx is 3 in the mean, and the loss is between 0 and 1.
    assert 4 < summary["species"]["U"]["mean"] < 4.2
    assert summary["warnings"] == []


@needs_solver
def test_a_deep_undershoot_is_warned_of():
    case = example("hill", {"geometry.size": 0.8, "geometry.degree": 1, "time.end": 0.01})
    assert any("undershoots zero" in text for text in bsfem.run(case)["warnings"])


@needs_solver
@pytest.mark.parametrize("start", [1, -0.25])
def test_a_species_that_is_truly_negative_keeps_its_equation(start):
    # The steady state is -0.5. With u taken as 0 in the denominator, it would be -1.
    assert mean(single("-u - 1/(2 + u)*0.75", start, end=40)) == pytest.approx(-0.5, rel=1e-3)
