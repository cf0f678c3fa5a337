import numpy as np
import pytest

import bsfem
from bsfem import Model
from bsfem.analysis import curves, onset, stability

GAMMA, KAPPA, DELTA1 = ("gamma", (4, 6)), ("kappa", (0.12, 0.4)), ("delta1", (0.3, 0.5))


@pytest.mark.parametrize(
    ("name", "l", "vary", "expected"),
    [
        ("brusselator-1", 1, GAMMA, [(4.6394332, 0.7306584, -0.3803289)]),
        ("brusselator-2", 2, GAMMA, [(4.7580509, 0.6202461, -0.01324241, 0.2139347)]),
        ("brusselator-3", 3, GAMMA, [(4.8555248, 0.5513382, 0.001285889, -0.07850248)]),
        ("brusselator-4", 4, GAMMA, [(4.9023464, 0.5336920, -1.403841e-4, 9.476942e-5, -0.05017380)]),
        ("polarity-1", 1, KAPPA, [(0.1466440, 112.5947, 160.4204), (0.2926719, -6.303083, 1.635200)]),
        ("polarity-2", 2, DELTA1, [(0.4206444, -5.819301, 0.04141259, 0.9635082)]),
        ("polarity-3", 3, DELTA1, [(0.3546033, -9.444137, -0.02528784, -1.036594)]),
    ],
)
def test_the_papers_points(name, l, vary, expected):
    points = onset(name, l, *vary)
    found = [(p.value, p.C11, *p.normal_form.coefficients.values()) for p in points]
    assert found == [pytest.approx(row, rel=1e-6) for row in expected]
    assert {p.kind for p in points} == {"pitchfork" if l % 2 else "transcritical"}


@pytest.mark.parametrize(
    ("name", "vary", "value", "frequency"),
    [
        ("brusselator-1", GAMMA, 4.7087127, 1.417669),
        ("polarity-1", ("kappa", (0.25, 0.4)), 0.2896503, 1.599110),
    ],
)
def test_hopf_points(name, vary, value, frequency):
    point = onset(name, 0, *vary)[-1]
    assert (point.kind, point.value, point.frequency) == (
        "hopf",
        pytest.approx(value, rel=1e-6),
        pytest.approx(frequency, rel=1e-6),
    )
    assert "already unstable: degree 1" in point.warnings[0]


@pytest.mark.parametrize(
    ("vary", "reference"),
    [
        ("K2", 0.1441057),
        ("D2", 0.1372946),
        ("sigma2", 0.5145822),
        ("R", -0.4018246),
        ("delta", None),
        ("alpha", None),
    ],
)
def test_c11_is_the_slope_of_the_true_root(vary, reference):
    case = bsfem.load("brusselator-1", {"gamma": 4.63943317122})
    value = case.model.parameters[vary]
    (point,) = onset(case, 1, vary, (0.97 * value, 1.05 * value))
    above, below = (stability(case.set({vary: value + step}), 1).modes[1].growth for step in (1e-5, -1e-5))
    assert pytest.approx((above - below) / 2e-5, rel=1e-6) == point.C11
    assert pytest.approx(reference or point.C11, rel=1e-6) == point.C11


def test_c11_follows_a_conserved_total():
    case = bsfem.load("cdc42", {"d": 5})
    point = onset(case, 1, "total", (5, 8))[-1]
    above, below = (
        stability(case.set(total=point.value + step), 1).modes[1].growth for step in (1e-5, -1e-5)
    )
    assert pytest.approx((above - below) / 2e-5, rel=1e-6) == point.C11


def scalar(reaction, guess, **parameters):
    return Model(parameters=parameters, surface={"u": {"diffusion": 1, "reaction": reaction, "guess": guess}})


def test_both_folds_of_a_bistable_branch():
    points = onset(scalar("m + 3*(u - 5) - (u - 5)^3", 3, m=-3), 0, "m", (-4, 4))
    assert [(p.kind, p.value, p.ground["u"]) for p in points] == [
        ("fold", pytest.approx(-2), pytest.approx(6)),
        ("fold", pytest.approx(2), pytest.approx(4)),
    ]


def test_two_close_points_in_a_wide_range():
    points = onset(scalar("(2 + 1e-6 - (m - 3.21)^2)*u - u^3", 0, m=1), 1, "m", (-10, 10))
    assert [p.value for p in points] == pytest.approx([3.209, 3.211], rel=1e-8)


def test_a_scalar_pitchfork_has_its_textbook_coefficients():
    """For u = A sqrt(3/2) cos θ, the degree-1 part of -u³ is -(9/10) A² u."""
    (point,) = onset(scalar("m*u - u^3", 0, m=1), 1, "m", (1, 3))
    assert (point.value, point.C11, point.normal_form.coefficients["a"]) == pytest.approx((2, 1, -0.9))


def test_failed_hypotheses_are_named():
    def pair(second):
        species = {
            "u": {"diffusion": 1, "reaction": "m*u - u^3 + u*w", "guess": 0},
            "w": second | {"guess": 0},
        }
        (point,) = onset(Model(parameters={"m": 1}, surface=species), 1, "m", (1, 3))
        assert point.normal_form is None
        return " ".join(point.failed_hypotheses)

    assert "det B_2 = 0" in pair({"diffusion": 1, "reaction": "6*w + u^2"})
    assert "more than one dimension" in pair({"diffusion": 1, "reaction": "m*w - w^3"})


@pytest.mark.parametrize(
    ("name", "ranges", "l", "at", "coefficients"),
    [
        (
            "brusselator-1",
            {"gamma": (4.6, 5), "delta": (0.3, 0.45)},
            2,
            (4.7674790, 0.3768231),
            {"b": 0.1730630},
        ),
        (
            "brusselator-1",
            {"gamma": (4.8, 5), "delta": (0.2, 0.24)},
            4,
            (4.9039320, 0.2165629),
            {"b": 7.763599e-5, "c": -0.04918240},
        ),
        (
            "polarity-1",
            {"kappa": (0.33, 0.42), "delta1": (0.4, 0.45)},
            2,
            (0.3621821, 0.4321577),
            {"b": 1.157955},
        ),
    ],
)
def test_points_where_a_vanishes(name, ranges, l, at, coefficients):
    (point,) = curves(name, ranges, [l]).special_points
    assert tuple(point["at"].values()) == pytest.approx(at, rel=1e-6)
    assert point["coefficients"] == pytest.approx({"a": 0, **coefficients}, rel=1e-6, abs=1e-10)


def test_curves_follow_folds_close_and_cross():
    """Degree 1 is neutral on the unit circle; degree 2 on the line p = 1/2; a Hopf pair on q = 0.6."""
    species = {
        "u": {"diffusion": 1, "reaction": "(3 - p^2 - q^2)*u - u^3"},
        "v": {"diffusion": 1, "reaction": "(6.5 - p)*v - v^3"},
        "a": {"diffusion": 1, "reaction": "(q + 1.4)*a - 2*b"},
        "b": {"diffusion": 1, "reaction": "(q + 1.4)*b + 2*a"},
    }
    model = Model(
        parameters={"p": 0, "q": 0}, surface={name: table | {"guess": 0} for name, table in species.items()}
    )
    diagram = curves(model, {"p": (-1.5, 1.5), "q": (-1.5, 1.5)}, [1, 2])
    hopf, circle, line = diagram.curves
    assert np.hypot(*circle.points.T) == pytest.approx(1)
    assert circle.points[0] == pytest.approx(circle.points[-1])
    assert (hopf.kind, hopf.points[:, 1], hopf.frequencies) == ("hopf", pytest.approx(0.6), pytest.approx(2))
    assert line.points[:, 0] == pytest.approx(0.5)
    found = sorted(tuple(np.round(list(point["at"].values()), 6)) for point in diagram.special_points)
    assert found == [(-0.8, 0.6), (0.5, -0.866025), (0.5, 0.6), (0.5, 0.866025), (0.8, 0.6)]


def test_the_stable_region_lies_left_of_the_curves():
    diagram = curves("brusselator-1", {"gamma": (4.5, 5), "delta": (0.5, 0.6)}, [1])
    assert list(diagram.growth[16] < 0) == list(diagram.grid[0] < 4.6394332)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_whole_exponent_may_be_a_parameter(n):
    def onset_of(term):
        species = {"diffusion": 1, "reaction": f"r*u + {term}/2 - u^3", "guess": 0}
        model = bsfem.Model(parameters={"n": n, "r": 1}, surface={"u": species})
        return bsfem.analysis.onset(model, 2, "r", (5, 7))[0]

    named, plain = onset_of("u^n"), onset_of(f"u^{n}")
    assert named.value == pytest.approx(5.5 if n == 1 else 6)
    assert named.normal_form.coefficients == pytest.approx(plain.normal_form.coefficients)


def test_the_ground_state_is_followed_round_folds_that_are_corners():
    u = {"diffusion": 5, "reaction": "k + 1 - u + 2*max(0, min(u - 2, 1))", "guess": 0.5}
    points = bsfem.analysis.onset(bsfem.Model(parameters={"k": -0.5}, surface={"u": u}), 0, "k", (-0.5, 2))
    assert [point.value for point in points] == pytest.approx([0, 1], abs=1e-9)
