"""Continuation on the ball, against independent solvers and models whose branches are known exactly."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest
from cases import example
from diagrams import (
    assert_counts_change_only_at_special_points,
    at,
    by_symmetry,
    events,
    one_species,
    special,
)
from programs import BSFEM, call, start, wait_for

import bsfem
from bsfem.analysis import onset

slow = pytest.mark.slow


def test_two_spots_fold_and_any_point_starts_a_run():
    options = [
        "--vary",
        "gamma",
        "--between",
        4.7,
        5,
        "--degree",
        2,
        "--at",
        4.9,
        5,
        "--out",
        "out",
        "--json",
    ]
    diagram = call("branches", "brusselator-2", *options)
    ground, spots = diagram["branches"]
    assert (ground["symmetry"], spots["symmetry"]) == ("uniform", "Y_2^0")
    assert ("branch", 4.7580509) in events(ground)
    (fold,) = special(spots, "fold")
    assert (fold["value"], fold["std"]["u"]) == pytest.approx((4.7567200, 0.04438), abs=1e-5)
    (end,) = (point for point in at(spots, 5) if not point["unstable"])
    assert (end["std"]["u"], end["growth"]) == pytest.approx((0.6940710, -0.1308018), rel=1e-5)
    assert len(at(ground, 4.9)) == 1 and len(at(spots, 4.9)) == 2
    assert_counts_change_only_at_special_points(diagram)
    assert len(Path("out/branches.csv").read_text().splitlines()) == 1 + len(
        ground["points"] + spots["points"]
    )
    assert Path("out/branches.png").exists()

    (point,) = (point for point in at(spots, 4.9) if not point["unstable"])
    changes = {"start.run": f"out/{point['state']}", "solver.method": "spectral", "time.end": 20}
    summary = bsfem.run(example("brusselator-2", changes | {"gamma": 4.9}))
    assert summary["species"]["u"]["std"] == pytest.approx(point["std"]["u"], rel=1e-6)
    assert "--set gamma=4.9" in bsfem.run(example("brusselator-2", changes))["warnings"][0]


@slow
def test_the_polarised_state_is_stable_between_a_fold_and_a_hopf_point():
    diagram = bsfem.branches("polarity-1", "kappa", (0.31, 0.25), degree=1)
    branch = by_symmetry(diagram)["Y_1^0"]
    assert branch["points"][0]["value"] == pytest.approx(0.2926719, abs=1e-6)
    assert events(branch) == [("fold", 0.2936866), ("hopf", 0.2846353)]
    fold, hopf = branch["special"]
    assert fold["std"]["u"] == pytest.approx(0.06934, abs=1e-5)
    assert (hopf["frequency"], hopf["std"]["u"]) == pytest.approx((1.569789, 0.172665), rel=1e-4)
    assert {
        p["unstable"] for p in branch["points"] if fold["std"]["u"] < p["std"]["u"] < hopf["std"]["u"]
    } == {0}
    (end,) = at(branch, 0.25)
    assert (end["std"]["u"], end["growth"], end["frequency"]) == pytest.approx(
        (0.2866676, 0.1154532, 1.3380787), rel=1e-4
    )


@slow
def test_two_patterns_of_degree_three_are_stable_together():
    diagram = by_symmetry(bsfem.branches("polarity-3", "delta1", (0.36, 0.33), degree=3))
    for name, value, std, growth, unstable in (
        ("Y_3^3", 0.3306289, 0.3793047, 0.001798, 2),
        ("Y_3^0", 0.3357873, 0.3970141, -0.0267175, 0),
    ):
        (end,) = at(diagram[name], 0.33)
        assert events(diagram[name])[-1] == ("branch", value)
        assert (end["std"]["u"], end["growth"]) == pytest.approx((std, growth), rel=1e-4, abs=1e-6)
        assert end["unstable"] == unstable


@pytest.mark.parametrize(("name", "l"), [("brusselator-3", 3), pytest.param("brusselator-4", 4, marks=slow)])
def test_near_onset_each_branch_is_tangent_to_its_normal_form(name, l):
    (point,) = onset(name, l, "gamma", (4, 6))
    diagram = by_symmetry(bsfem.branches(name, "gamma", (point.value - 1e-3, point.value + 1e-3), degree=l))
    for predicted in point.branches:
        points = [p for p in diagram[predicted.symmetry]["points"] if p["value"] > point.value + 3e-4]
        assert points
        for found in points:
            epsilon = point.epsilon(found["value"])
            s = min(predicted.amplitudes(epsilon), key=lambda s: abs(abs(s) - found["std"]["u"]))
            assert found["std"]["u"] == pytest.approx(abs(s), rel=0.02)
            assert found["unstable"] == np.sum(predicted.eigenvalues(s) > 0)


def test_an_s_shaped_curve_has_two_folds_and_three_states_between():
    diagram = bsfem.branches(one_species("m + 3*u - u^3", -3, 5), "m", (-4, 4), at=[0])
    (branch,) = diagram["branches"]
    assert events(branch) == [("fold", 2), ("fold", -2)]
    assert [(p["mean"]["u"], p["unstable"]) for p in branch["points"] if p["value"] == 0] == [
        (pytest.approx(u, abs=1e-7), count) for u, count in ((-(3**0.5), 0), (0, 1), (3**0.5, 0))
    ]


def test_an_isolated_loop_is_reached_from_a_run_and_closes():
    case = one_species("1 - (m - 1)^2 - (u - 3)^2", 4, 5, time={"end": 5}, solver={"method": "spectral"})
    bsfem.run(case, "run")
    (branch,) = bsfem.branches(case, "m", (-1, 3), start="run")["branches"]
    assert sorted(point["value"] for point in special(branch, "fold")) == pytest.approx([0, 2], abs=1e-7)
    assert branch["ends"] == ["it closes into a loop"]


def test_a_branch_between_two_pitchforks_is_followed_once():
    diagram = bsfem.branches(one_species("(2.2 - 0.8*m^2)*u - u^3", 0), "m", (-1, 1), degree=1)
    ground, polar = diagram["branches"]
    assert events(ground) == [("branch", -0.5), ("branch", 0.5)]
    assert [polar["points"][k]["value"] for k in (0, -1)] == pytest.approx([-0.5, 0.5])
    assert polar["ends"] == ["it joins the branch that it came from"]
    assert diagram["warnings"] == []


def test_a_radius_and_a_conserved_amount_can_vary():
    (point,) = (p for p in onset(example("min-ball"), 1, "R", (0.7, 0.9)) if p.frequency)
    (hopf,) = bsfem.branches(example("min-ball"), "R", (0.8, 0.85))["branches"][0]["special"]
    assert (hopf["value"], hopf["frequency"], hopf["multiplicity"]) == pytest.approx(
        (point.value, point.frequency, 3)
    )


@pytest.mark.parametrize(
    ("name", "vary", "between"),
    [("brusselator-2", "R", (0.7, 1.2)), pytest.param("polarity-2", "kappa", (1, 0.12), marks=slow)],
)
def test_a_ground_state_has_the_points_of_the_dispersion_relation(name, vary, between):
    """At R = 0.81, degree 1 ceases to grow just as degree 2 begins."""
    (ground,) = bsfem.branches(name, vary, between, depth=0)["branches"]
    exact = sorted((point.value, 2 * l + 1) for l in range(7) for point in onset(name, l, vary, between))
    found = sorted((point["value"], point["multiplicity"]) for point in ground["special"])
    assert np.array(found) == pytest.approx(np.array(exact), abs=1e-6)


def test_it_says_why_it_ends():
    case = one_species("m*u - u^3", 0, solver={"method": "spectral", "degree": 4})
    limited = bsfem.branches(case, "m", (1.5, 3), max_points=2)
    assert limited["branches"][0]["ends"] == ["it has reached the limit of 2 points"]
    assert "limit of 2 points" in limited["warnings"][0]
    assert "no longer resolves" in bsfem.branches(case, "m", (1.5, 5.5), degree=1)["branches"][1]["ends"][0]


def test_an_interruption_keeps_what_was_found():
    process = start(
        *BSFEM, "branches", "polarity-3", "--vary", "delta1", "--between", 0.36, 0.3, "--out", "out"
    )
    wait_for(Path("out/states/3.npz").exists, process)
    process.send_signal(signal.SIGINT)
    assert "What was found is kept" in process.communicate()[1]
    kept = json.loads(Path("out/branches.json").read_text())
    assert (process.returncode, kept["status"]) == (1, "interrupted")
    assert len(kept["branches"][0]["points"]) >= 3
    assert Path("out/branches.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary", "gama", "--between", 4, 5], "Did you mean 'gamma'"),
        (["--vary", "gamma", "--between", 4, 4], "two different finite numbers"),
        (["--vary", "gamma", "--between", 4, 5, "--at", 6], "outside the range"),
        (
            ["--vary", "gamma", "--between", 4, 5, "--degree", 1, "--set", "geometry.shape=rod"],
            "is for a ball",
        ),
        (["--vary", "gamma", "--between", 4, 5, "--from", "a/states/1.npz", "--out", "a"], "would replace"),
    ],
)
def test_bad_requests(arguments, message):
    assert message in call("branches", "brusselator-1", *arguments, "--json", status=2)["error"]
