"""Hopf normal forms, against harmonic balance, an exactly solvable model and simulations."""

from functools import cache

import numpy as np
import pytest
from cases import example
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import call, save
from scipy.integrate import solve_ivp

import bsfem
from bsfem.analysis import curves, onset
from bsfem.compare.waves import WaveRuns
from bsfem.parallel import Alone
from bsfem.sphere.harmonics import real_harmonics, rotation, rows_of, sphere_rule, to_amplitudes
from bsfem.sphere.waves import nearest_wave, wave_types

SPECTRAL = {"solver.method": "spectral"}


def hopf(case, l, vary, between):
    return next(point for point in onset(case, l, vary, between) if point.frequency)


def spiral(saturation="1", twist=0.7):
    """A = u + iv obeys  A' = ΔA + (m + 3i) A - (saturation + i twist) |A|² A."""
    size = "(u^2 + v^2)"
    return bsfem.Model(
        parameters={"m": 1, "g": 1},
        surface={
            "u": {"diffusion": 1, "reaction": f"m*u - 3*v - {size}*({saturation}*u - {twist}*v)", "guess": 0},
            "v": {"diffusion": 1, "reaction": f"m*v + 3*u - {size}*({saturation}*v + {twist}*u)", "guess": 0},
        },
    )


@cache
def min_ball(l):
    return hopf(example("min-ball"), l, "R", (0.6, 4))


def test_the_brusselators_uniform_oscillation():
    point = hopf("brusselator-1", 0, "gamma", (4, 5))
    (branch,) = point.to_dict()["branches"]
    assert (point.value, point.frequency) == pytest.approx((4.7087127, 1.417669), rel=1e-6)
    assert (branch["power"], branch["frequency_slope"]) == pytest.approx((1.515839, -0.387556), rel=1e-5)
    assert (branch["symmetry"], branch["stable"]) == ("uniform", True)


@pytest.mark.parametrize(
    ("changes", "value", "frequency", "standing", "rotating"),
    [
        ({}, 0.8270581, 0.1102278, (82078.7, 0.428353, False), (97598.6, 0.307631, True)),
        (
            {"nD": 1000, "nE": 350},
            1.4286561,
            0.0530074,
            (-32176.3, -0.0424127, False),
            (-33968.6, -0.0424125, False),
        ),
    ],
)
def test_min_proteins_in_a_round_cell(changes, value, frequency, standing, rotating):
    options = "--degree", 1, "--vary", "R", "--between", 0.9 * value, 1.1 * value
    (point,) = call("onset", save(example("min-ball", changes)), *options, "--json")["points"]
    assert (point["value"], point["frequency"]) == pytest.approx((value, frequency), rel=2e-6)
    found = {b["symmetry"]: (b["power"], b["frequency_slope"], b["stable"]) for b in point["branches"]}
    assert found == {
        "standing": pytest.approx(standing, rel=1e-5),
        "rotating": pytest.approx(rotating, rel=1e-5),
    }
    assert "*A[0]^2*conj(A[0])" in call("onset", "case.toml", *options, "--equations", "text")
    assert r"A_{0}^{2} \, \bar A_{0}" in point["normal_form"]["latex"][1]


def test_the_numbers_of_wave_types():
    """Those of Iooss and Rossi for degree 2, and of Sigrist for 3 and 4."""
    assert [len(wave_types(l)) for l in range(5)] == [1, 2, 5, 6, 10]


@pytest.mark.parametrize("l", range(5))
def test_each_wave_of_a_model_whose_cubic_term_is_its_normal_form(l):
    point = hopf(spiral(), l, "m", (l * (l + 1) - 0.5, l * (l + 1) + 0.6))
    directions, weights = sphere_rule(4 * l)
    for branch in point.branches:
        fourth = weights @ np.abs(branch.type.pattern @ real_harmonics(l, directions)[rows_of(l)]) ** 4
        assert (branch.power, branch.frequency_slope) == pytest.approx((1 / (2 * fourth), -0.7))


@pytest.mark.parametrize("l", [1, 2, 3, 4])
@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_equivariance_under_rotations_and_shifts_of_phase(l, seed):
    form, random = min_ball(l).normal_form, np.random.default_rng(seed)
    a = 30 * random.standard_normal(4 * l + 2).view(complex)
    turn = to_amplitudes(l) @ rotation(l, 2 * random.standard_normal(3)) @ np.linalg.inv(to_amplitudes(l))
    action = np.exp(1j * random.uniform(0, 7)) * turn
    cubic = form.rhs(a, 0) - 1j * form.frequency * a
    assert form.rhs(action @ a, 0) - 1j * form.frequency * action @ a == pytest.approx(
        action @ cubic, rel=1e-9
    )
    for m in range(-l, l + 1):
        terms = (c * a[l + i] * a[l + j] * a[l + k].conj() for (i, j, k), c in form.monomials(m).items())
        assert sum(terms) == pytest.approx(cubic[l + m], rel=1e-9)


@pytest.mark.parametrize("l", [1, 2, 3])
def test_integrating_the_equations_bears_out_each_waves_stability(l):
    point, random = (
        hopf(spiral(twist=0.2), l, "m", (l * (l + 1) - 0.5, l * (l + 1) + 0.6)),
        np.random.default_rng(1),
    )
    form = point.normal_form
    for branch in (branch for branch in point.branches if branch.is_decided):
        (s, _), nudge = branch.amplitudes(1.0), 0.02 * random.standard_normal(4 * l + 2).view(complex)
        end = 8 / abs(branch.eigenvalues(s)[0].real)
        path = solve_ivp(lambda _, a: form.rhs(a, 1.0) - 3j * a, (0, end), branch.state(s) + nudge, rtol=1e-6)
        wave, misfit = nearest_wave(np.linalg.solve(to_amplitudes(l), path.y[:, -1]))
        assert (wave is branch.type and misfit < 0.01) == branch.stable, branch.symmetry


def test_it_says_where_the_cubic_terms_do_not_decide():
    """Two standing waves of degree 2 lie in a whole family of them at this order, whatever the model."""
    for branch in (b for b in min_ball(2).branches if b.type.kind == "standing"):
        assert np.abs(branch.eigenvalues(1).real).min() < 1e-9 * abs(branch.cubic)
    point = hopf(spiral("0"), 0, "m", (-1, 0.9))
    assert [(b["stable"], b["direction"]) for b in point.to_dict()["branches"]] == [(None, "vertical")]


@pytest.mark.slow
def test_the_waves_of_degree_two_against_simulations():
    point = min_ball(2)
    runs = WaveRuns(example("min-ball", SPECTRAL), point, Alone())
    for branch in point.branches[1::2]:
        amplitude = 0.01 * point.ground["d"]
        root = complex(branch.epsilon(amplitude), point.frequency)  # The check is of the cubic term alone.
        outcome = runs.from_prediction(point.value, branch, amplitude, root)
        assert (outcome.symmetry, outcome.rms) == (branch.symmetry, pytest.approx(amplitude, rel=0.02))
        assert abs(outcome.facts["turning_error"]) < 0.02


def test_curves_mark_where_a_hopf_point_changes_its_direction():
    diagram = curves(spiral("(g - 0.3)"), {"m": (1.5, 2.6), "g": (-1, 1)}, [1])
    found = {p["symmetry"]: p["at"] for p in diagram.special_points if p["kind"] == "change of direction"}
    assert found == dict.fromkeys(("standing", "rotating"), pytest.approx({"m": 2, "g": 0.3}))


@pytest.mark.parametrize(
    ("reaction", "kind", "text"),
    [
        ("m - (u - 3)^2", "fold", "eps - 0.7071068*A[0]^2"),
        ("m*u - 2*u^2 + u^3", "transcritical", "eps*A[0] - 1.414214*A[0]^2 + 0.5*A[0]^3"),
        ("m*u - 4*u^3", "pitchfork", "eps*A[0] - 2*A[0]^3"),
    ],
)
def test_steady_normal_forms_of_degree_zero(reaction, kind, text):
    """Y_0^0 = 1/√2, so A = √2 u."""
    species = {"diffusion": 1, "reaction": reaction, "guess": 4 if kind == "fold" else 0}
    (point,) = onset(bsfem.Model(parameters={"m": 0.2}, surface={"u": species}), 0, "m", (-0.3, 0.4))
    assert (point.kind, point.normal_form.text()) == (kind, [f"dA[0]/dt = {text}"])
    assert point.epsilon(0.1) == pytest.approx(0.1 * (2**0.5 if kind == "fold" else 1), abs=1e-6)


def test_a_fold_with_a_conserved_total_predicts_the_two_states_and_their_rates():
    model = bsfem.Model(
        parameters={"n": 3},
        bulk={"U": {"diffusion": 0.5, "flux": "u - U*(0.02 + u^2/(1 + u^2))"}},
        surface={"u": {"diffusion": 1, "reaction": "U*(0.02 + u^2/(1 + u^2)) - u", "guess": 9}},
        totals={"U + u": "n*volume"},
    )
    case = bsfem.Case(model).set(n=6)
    point = onset(case, 0, "n", (1, 7))[0]
    value = point.value + 1e-5
    x = (-point.epsilon(value) / point.normal_form.coefficients["a"] / 2) ** 0.5
    there = bsfem.analysis.stability(case.set(n=value), 0)
    assert point.kind == "fold"
    assert there.ground["u"] - point.ground["u"] == pytest.approx(x, rel=0.01)
    assert there.modes[0].growth == pytest.approx(2 * point.normal_form.quadratic * x, rel=0.01)


@pytest.mark.parametrize(("start", "wave"), [(("x", "y"), "rotating"), (("x", "0"), "standing")])
def test_a_run_names_its_wave(start, wave):
    """With no term that mixes the degrees' parities, and a mean that is held down, degree 1 is left."""
    surface = {
        name: table | {"reaction": f"{table['reaction']} - 9*mean({name})", "initial": f"0.1*{data}"}
        for (name, table), data in zip(spiral().tables["surface"].items(), start, strict=True)
    }
    tables = {"time": {"end": 40}, "solver": {"method": "spectral"}, "output": {"every": 20}}
    case = bsfem.Case(
        bsfem.Model(parameters={"m": 2.3}, surface={k: dict(v) for k, v in surface.items()}), **tables
    )
    assert f"a {wave} wave" in call("run", save(case))
    assert bsfem.open_run("results/case").summary["pattern"]["wave"] == wave


@pytest.mark.slow
@pytest.mark.parametrize("changes", [SPECTRAL, pytest.param({}, marks=pytest.mark.dolfinx)])
def test_verify_finds_the_rotating_wave_of_min_proteins(changes):
    result = bsfem.verify(example("min-ball", changes), 1, "R", (0.7, 1))
    assert result.passed, result.checks
    assert [run["simulated_symmetry"] for run in result.runs if run["start"] == "noise"] == ["rotating"]


def test_verify_fails_a_wrong_hopf_coefficient():
    case, options = example("brusselator-1", SPECTRAL), {"distances": [0.004]}
    right = bsfem.verify(case, 0, **options)
    assert right.passed, right.checks
    for name, check in (("real", "amplitude of"), ("imag", "frequency's change")):
        wrong = {name: 1.2 * right.point.normal_form.coefficients[name]}
        failed = [
            c["check"] for c in bsfem.verify(case, 0, coefficients=wrong, **options).checks if not c["passed"]
        ]
        assert len(failed) == 1 and check in failed[0]
