"""The theory with nonlinear bulk reactions, against harmonic balance, Bessel functions and shooting."""

import numpy as np
import pytest
from cases import example
from scipy.integrate import solve_bvp

import bsfem
from bsfem.analysis import curves, onset, stability

SATURATING = {"bulk.V.reaction": "-0.3*V/(1 + V)"}


def disguised(case, species):
    """With a nonlinear term whose coefficient is zero, which takes the general route."""
    reaction = case.tables["bulk"][species].get("reaction", 0)
    changes = {"parameters": {**case.tables["parameters"], "nought": 0}}
    return case.set(changes | {f"bulk.{species}.reaction": f"{reaction} + nought*{species}^2"})


def test_a_saturating_decay():
    case = example("brusselator-1", SATURATING)
    (steady,), (hopf,) = (onset(case, l, "gamma", (4, 5)) for l in (1, 0))
    assert (steady.value, steady.C11) == pytest.approx((4.6416565, 0.7217039), rel=1e-6)
    assert steady.normal_form.coefficients["a"] == pytest.approx(-0.381801, rel=1e-5)
    assert (hopf.value, hopf.frequency) == pytest.approx((4.6837462, 1.420461), rel=1e-6)


def test_bulk_modes_of_high_degree():
    modes = stability("bulk-schnakenberg").modes
    assert [mode.growth for mode in modes[:3]] == pytest.approx([17.100057, 13.474738, 16.034277], rel=1e-6)
    fastest = max(modes, key=lambda mode: mode.growth)
    assert (fastest.l, fastest.growth) == (9, pytest.approx(17.116870, rel=1e-6))
    assert modes[-1].growth < 0


@pytest.mark.parametrize(
    ("name", "species", "l", "vary", "between"),
    [
        ("brusselator-2", "V", 2, "gamma", (4, 5)),
        ("brusselator-1", "U", 1, "D2", (0.01, 3)),
        ("polarity-3", "U", 3, "delta1", (0.33, 0.4)),
        ("min-ball", "E", 1, "R", (0.7, 1)),
        ("min-ball", "E", 2, "R", (0.7, 2)),
        ("cdc42", "U", 2, "d", (2, 30)),
    ],
)
def test_the_general_route_equals_the_exact_one_on_a_linear_bulk(name, species, l, vary, between):
    case = example(name, {"gamma": 4.64} if vary == "D2" else {})
    exact, general = (onset(one, l, vary, between) for one in (case, disguised(case, species)))
    assert exact and len(general) == len(exact)
    for one, other in zip(exact, general, strict=True):
        assert (other.value, other.C11, other.frequency) == pytest.approx(
            (one.value, one.C11, one.frequency), rel=1e-6
        )
        for m in range(l + 1):
            assert other.normal_form.monomials(m) == pytest.approx(one.normal_form.monomials(m), rel=1e-6)


@pytest.mark.parametrize("diffusion", [0.002, 1, "inf"])
def test_the_ground_state_is_a_radial_profile(diffusion):
    """ΔU = 20 U²/D, with a flux of 1 - U."""
    model = bsfem.Model(bulk={"U": {"diffusion": diffusion, "reaction": "-20*U^2", "flux": "1 - U"}})
    if diffusion == "inf":
        expected = max(np.roots([20 / 3, 1, -1]))
    else:
        r = np.linspace(0, 1, 400)
        expected = solve_bvp(
            lambda _, y: [y[1], 20 * y[0] ** 2 / diffusion],
            lambda centre, wall: [centre[1], diffusion * wall[1] - 1 + wall[0]],
            r,
            np.array([0.1 + 0 * r, 0 * r]),
            S=np.diag([0, -2.0]),
            tol=1e-8,
            max_nodes=10**5,
        ).y[0, -1]
    assert stability(model, 1).ground["U"] == pytest.approx(expected, rel=1e-7)


def test_the_bulks_own_quadratic_and_cubic_terms():
    """With no flux, u = 0 is uniform, and degree 0 has the reaction itself for its normal form."""
    model = bsfem.Model(
        parameters={"m": 0}, bulk={"u": {"diffusion": 1, "reaction": "m*u + u^2 - 3*u^3", "guess": 0}}
    )
    (point,) = onset(model, 0, "m", (-0.5, 0.4))
    assert (point.normal_form.quadratic, *point.normal_form.cubic) == pytest.approx((1, -3))


@pytest.mark.slow
def test_neutral_curves():
    diagram = curves(example("brusselator-1", SATURATING), {"gamma": (4.5, 4.8), "delta": (0.5, 0.6)}, [0, 1])
    for curve, value in zip(diagram.curves, (4.6837462, 4.6416565), strict=True):
        points = curve.points[np.argsort(curve.points[:, 1])]
        assert np.interp(0.55, points[:, 1], points[:, 0]) == pytest.approx(value, abs=2e-4)


@pytest.mark.dolfinx
def test_verify_passes_where_the_bulk_alone_makes_the_pattern():
    bulk = {"diffusion": 1, "reaction": "m*(U - 1) + (U - 1)^2 - 4*(U - 1)^3 - 30*(W - 1)", "guess": 1}
    inhibitor = {"diffusion": "inf", "reaction": "30*(U + 2 - 3*W)", "guess": 1}
    model = bsfem.Model(parameters={"m": 4.4}, bulk={"U": bulk, "W": inhibitor})
    result = bsfem.verify(model, 1, distances=[0.1, 0.05], from_noise=False)
    assert result.passed, result.checks


@pytest.mark.dolfinx
@pytest.mark.slow
@pytest.mark.parametrize("l", [0, 1])
def test_verify_passes_with_a_saturating_decay(l):
    result = bsfem.verify(example("brusselator-1", SATURATING), l)
    assert result.passed, result.checks
