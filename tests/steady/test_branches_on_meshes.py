"""Continuation by finite elements: other shapes, lengths that vary, and points that a mesh unfolds."""

import numpy as np
import pytest
from cases import example
from diagrams import (
    at,
    one_species,
)
from programs import call, launch_json, save

import bsfem

pytestmark, slow = pytest.mark.dolfinx, pytest.mark.slow
ELLIPSOID = {"geometry.shape": "ellipsoid"}


def test_a_rod_can_grow_to_three_times_its_length():
    geometry = {"shape": "rod", "radius": 0.5, "length": "R", "axisymmetric": True}
    case = example("min-ball", {"R": 2, "geometry": geometry})
    hopf = bsfem.bifurcations(case, "R", (1.1, 3.3))[0]
    (afresh,) = bsfem.rates(case.set(R=hopf["value"]), 1)["rates"]
    assert (afresh["growth"], afresh["frequency"]) == pytest.approx((0, hopf["frequency"]), abs=1e-4)


def test_the_hopf_point_of_a_disk():
    (point,) = call(
        "onset", save(example("disk-oscillator")), "--vary", "b", "--between", 0.6, 0.9, "--json"
    )["points"]
    assert point["kind"] == "hopf"
    assert (point["value"], point["frequency"]) == pytest.approx((0.7648928, 0.8561757), rel=1e-3)


def test_a_double_point_of_a_disk_as_its_radius_grows():
    """u = 0 gives way at R = 1 to cos θ, with ⟨u²⟩ = 2 (1 - 1/R²)/3 to leading order."""
    case = one_species("u - u^3", 0, geometry={"shape": "disk", "radius": "m"})
    ground, wave = bsfem.branches(case, "m", (0.8, 1.2), at=[1.02])["branches"]
    (point,) = ground["special"]
    assert (point["value"], point["multiplicity"], wave["symmetry"]) == (pytest.approx(1, rel=1e-4), 2, None)
    (near,) = at(wave, 1.02)
    assert near["std"]["u"] ** 2 == pytest.approx(2 * (1 - 1.02**-2) / 3, rel=0.01)
    assert {p["unstable"] for p in wave["points"]} == {1}  # Only the uniform mode grows.


def test_a_square_has_two_kinds_of_branch_at_a_double_point():
    """cos πx and cos πx + cos πy, whose cubic terms are 3/2 and 9/4 of ⟨u²⟩."""
    model = bsfem.Model(
        parameters={"m": 9}, bulk={"u": {"diffusion": 1, "reaction": "m*u - u^3", "guess": 0}}
    )
    diagram = bsfem.branches(bsfem.Case(model, geometry={"shape": "rectangle"}), "m", (9.5, 10.2))
    squares = sorted(at(branch, 10.2)[0]["std"]["u"] ** 2 for branch in diagram["branches"][1:])
    assert squares == pytest.approx((10.2 - np.pi**2) / np.array([9 / 4, 3 / 2]), rel=0.02)


@pytest.mark.slow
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


def test_a_patch_whose_border_would_move_is_refused():
    case = one_species(
        "1 - u", 1, geometry={"shape": "disk", "radius": "m"}, membranes={"cap": {"where": "x > 0.5"}}
    )
    with pytest.raises(bsfem.InputError, match="its border moves"):
        bsfem.branches(case, "m", (1, 2))
    assert bsfem.branches(case.set({"membranes.cap.where": "x > m/2"}), "m", (1, 1.1))["status"] == "finished"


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
