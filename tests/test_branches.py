"""Continuation, against independent solvers' diagrams and against models whose branches are known exactly."""

import json
import signal
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from cases import example
from programs import BSFEM, call, launch_json, save, start, wait_for

import bsfem
from bsfem.analysis import onset

on_mesh, slow = pytest.mark.dolfinx, pytest.mark.slow
ELLIPSOID = {"geometry.shape": "ellipsoid"}


def special(branch, kind=None):
    return [point for point in branch["special"] if kind in (None, point["kind"])]


def events(branch):
    return [(point["kind"], pytest.approx(point["value"], abs=1e-5)) for point in branch["special"]]


def at(branch, value):
    return sorted(
        (point for point in branch["points"] if point["value"] == value), key=lambda p: p["std"]["u"]
    )


def by_symmetry(diagram):
    return {branch["symmetry"]: branch for branch in diagram["branches"]}


def one_species(reaction, guess, diffusion=1, **tables):
    model = bsfem.Model(
        parameters={"m": 1}, surface={"u": {"diffusion": diffusion, "reaction": reaction, "guess": guess}}
    )
    return bsfem.Case(model, **tables)


def assert_counts_change_only_at_special_points(diagram):
    for branch in diagram["branches"]:
        for first, second in pairwise(branch["points"]):
            assert first["unstable"] == second["unstable"] or first["kind"] or second["kind"]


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


@on_mesh
def test_a_rod_can_grow_to_three_times_its_length():
    geometry = {"shape": "rod", "radius": 0.5, "length": "R", "axisymmetric": True}
    case = example("min-ball", {"R": 2, "geometry": geometry})
    hopf = bsfem.bifurcations(case, "R", (1.1, 3.3))[0]
    (afresh,) = bsfem.rates(case.set(R=hopf["value"]), 1)["rates"]
    assert (afresh["growth"], afresh["frequency"]) == pytest.approx((0, hopf["frequency"]), abs=1e-4)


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


@on_mesh
def test_the_hopf_point_of_a_disk():
    (point,) = call(
        "onset", save(example("disk-oscillator")), "--vary", "b", "--between", 0.6, 0.9, "--json"
    )["points"]
    assert point["kind"] == "hopf"
    assert (point["value"], point["frequency"]) == pytest.approx((0.7648928, 0.8561757), rel=1e-3)


@on_mesh
def test_a_double_point_of_a_disk_as_its_radius_grows():
    """u = 0 gives way at R = 1 to cos θ, with ⟨u²⟩ = 2 (1 - 1/R²)/3 to leading order."""
    case = one_species("u - u^3", 0, geometry={"shape": "disk", "radius": "m"})
    ground, wave = bsfem.branches(case, "m", (0.8, 1.2), at=[1.02])["branches"]
    (point,) = ground["special"]
    assert (point["value"], point["multiplicity"], wave["symmetry"]) == (pytest.approx(1, rel=1e-4), 2, None)
    (near,) = at(wave, 1.02)
    assert near["std"]["u"] ** 2 == pytest.approx(2 * (1 - 1.02**-2) / 3, rel=0.01)
    assert {p["unstable"] for p in wave["points"]} == {1}  # Only the uniform mode grows.


@on_mesh
def test_a_square_has_two_kinds_of_branch_at_a_double_point():
    """cos πx and cos πx + cos πy, whose cubic terms are 3/2 and 9/4 of ⟨u²⟩."""
    model = bsfem.Model(
        parameters={"m": 9}, bulk={"u": {"diffusion": 1, "reaction": "m*u - u^3", "guess": 0}}
    )
    diagram = bsfem.branches(bsfem.Case(model, geometry={"shape": "rectangle"}), "m", (9.5, 10.2))
    squares = sorted(at(branch, 10.2)[0]["std"]["u"] ** 2 for branch in diagram["branches"][1:])
    assert squares == pytest.approx((10.2 - np.pi**2) / np.array([9 / 4, 3 / 2]), rel=0.02)


@on_mesh
def test_a_nucleus_can_vary_on_one_rank_and_two():
    changes = {"geometry.shape": "disk", "compartments.nucleus.shape": "disk"}
    base = example("nucleus")
    case = base.set(
        changes | {"parameters": dict(base.model.parameters, a=1), "compartments.nucleus.radius": "a"}
    )
    arguments = "branches", save(case), "--vary", "a", "--between", 1, 1.3, "--json"
    one, two = call(*arguments), launch_json(*arguments[:-1], ranks=2)
    ends = [diagram["branches"][0]["points"][-1] for diagram in (one, two)]
    afresh = bsfem.rates(case.set(a=1.3), 1)
    assert ends[1]["mean"] == pytest.approx(ends[0]["mean"], rel=1e-7)
    assert ends[0]["mean"] == pytest.approx(
        {name: row["mean"] for name, row in afresh["state"].items()}, rel=2e-3
    )
    assert ends[0]["growth"] == pytest.approx(afresh["rates"][0]["growth"], rel=2e-3)


@on_mesh
def test_a_patch_whose_border_would_move_is_refused():
    case = one_species(
        "1 - u", 1, geometry={"shape": "disk", "radius": "m"}, membranes={"cap": {"where": "x > 0.5"}}
    )
    with pytest.raises(bsfem.InputError, match="its border moves"):
        bsfem.branches(case, "m", (1, 2))
    assert bsfem.branches(case.set({"membranes.cap.where": "x > m/2"}), "m", (1, 1.1))["status"] == "finished"


@on_mesh
@slow
def test_the_ellipsoids_double_point_though_the_mesh_unfolds_it():
    case = example("brusselator-2", ELLIPSOID)
    first = bsfem.bifurcations(case, "gamma", (4.5, 4.75))[0]
    assert (first["kind"], first["multiplicity"]) == ("pitchfork", 2)
    assert first["value"] == pytest.approx(4.7325512, rel=1e-3)
    assert first["C11"] == pytest.approx(0.6166188, rel=5e-3)
    options = "--vary", "gamma", "--between", 4.7, 4.75, "--set=geometry.shape=ellipsoid"
    one, two = (
        call("branches", "brusselator-2", *options, "--json"),
        launch_json("branches", "brusselator-2", *options, ranks=2),
    )
    for diagram in (one, two):
        ground, pattern = diagram["branches"]
        assert [point["value"] for point in ground["special"]] == pytest.approx([first["value"]], abs=3e-4)
        assert (pattern["points"][-1]["unstable"], ground["points"][-1]["unstable"]) == (0, 2)
    assert two["branches"][1]["points"][-1]["std"] == pytest.approx(
        one["branches"][1]["points"][-1]["std"], rel=1e-4
    )


@on_mesh
@slow
def test_the_ellipsoids_ground_state_can_turn_into_a_pattern_with_no_bifurcation():
    case = example("brusselator-1", ELLIPSOID)
    (branch,) = bsfem.branches(case, "gamma", (4.4, 5), out="out")["branches"]
    end = branch["points"][-1]
    assert branch["special"] == []
    assert (end["mean"]["u"], end["std"]["u"]) == pytest.approx((1.729447, 0.5978397), rel=2e-3)
    tilt, _, *others = (
        complex(*rate.values()) for rate in bsfem.rates(case, 5, start=f"out/{end['state']}")["rates"]
    )
    assert others == pytest.approx([-0.1096217 + 1.4004147j, -0.1569196, -0.1569196], abs=2e-3)

    # The first two tilt the pattern's axis. On a ball they would be rotations; here the tilt dies away.
    changes = {"start.run": f"out/{end['state']}", "surface.u.initial": "previous + 0.02*x*z", "time.end": 60}
    probes = {"output.probes": {"a": [0.7, 0, 1], "b": [-0.7, 0, 1]}, "output.every": 20, "time.step": 0.25}
    simulation = bsfem.Simulation(case.set(changes | probes | {"surface.u.noise": 0}))
    seen = [simulation.probes() for state in simulation if state.is_output]
    moves = np.diff([probe["a"]["u"] - probe["b"]["u"] for probe in seen])
    assert np.log(moves[2] / moves[1]) / 20 == pytest.approx(tilt.real, rel=0.05)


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
