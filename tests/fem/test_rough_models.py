"""Barriers, species that do not diffuse, fronts and fast flows, against closed forms."""

import math
import shutil

import numpy as np
import pytest
from cases import assert_same, bleached, final
from programs import ROOT, launch_json, save
from scipy.integrate import quad

import bsfem

pytestmark = pytest.mark.dolfinx


def strip(length, end, geometry=None, output=None, **species):
    ends = {"left": {"group": "xmin"}, "right": {"group": "xmax"}}
    shape = {"shape": "rectangle", "sides": [length, 1], **(geometry or {})}
    model = bsfem.Model(bulk={"u": species})
    return bsfem.Case(model, geometry=shape, membranes=ends, time={"end": end}, output=output or {})


def barrier(diffusion, geometry=None):
    output = {"every": 20, "probes": {"p": [0.6, 0]}}
    return strip(
        2, 40, geometry, output, diffusion=diffusion, fixed={"left": 1, "right": 0}, initial="(1 - x)/2"
    )


def test_a_thin_barrier_has_its_resistance():
    result = bsfem.run(barrier("if(abs(x - 0.3) < 0.001, 0.001, 1)"))
    assert result["probes"]["p"]["u"] == pytest.approx(0.4 / (1.998 + 2), rel=1e-3)
    assert (result["solver"]["unknowns"] < 2000, result["warnings"]) == (True, [])


def test_so_has_a_smooth_one():
    resistance = quad(lambda x: 1 / (1 - 0.99 * math.exp(-(((x - 0.3) / 0.03) ** 2))), -1, 1, points=[0.3])[0]
    result = bsfem.run(barrier("1 - 0.99*exp(-((x - 0.3)/0.03)^2)"))
    assert result["probes"]["p"]["u"] == pytest.approx(0.4 / resistance, abs=3e-3)


def test_a_barrier_that_a_fixed_mesh_misses_is_warned_of():
    result = bsfem.run(barrier("1 - 0.999*exp(-((x - 0.3)/0.01)^2)", {"size": 0.5}))
    assert result["accuracy"]["space"] > 0.05
    assert "the mesh causes" in result["warnings"][0]


def test_an_immobile_species_jumps_with_no_overshoot():
    model = bsfem.Model(bulk={"B": {"diffusion": 0, "initial": 1, "reaction": "-2*B*(x^2 + y^2 < 1)"}})
    probes = {"within": [0.99, 0], "beyond": [1.01, 0]}
    case = bsfem.Case(
        model, geometry={"shape": "disk", "radius": 10}, time={"end": 0.5}, output={"probes": probes}
    )
    result = bsfem.run(case, "run")
    row = result["species"]["B"]
    assert (row["min"], row["max"]) == pytest.approx((1 / math.e, 1), abs=1e-6)
    assert row["integral"] == pytest.approx(math.pi * (99 + 1 / math.e), rel=1e-5)
    assert [own["B"] for own in result["probes"].values()] == pytest.approx([1 / math.e, 1], abs=1e-6)
    frame = bsfem.open_run("run").bulk()
    assert set(np.round(frame.point_data["B"], 5)) == {0.36788, 1}
    again = bsfem.run(case.set({"geometry.size": 3}), start=result.state)["species"]["B"]
    assert (again["min"], again["max"]) == pytest.approx((math.exp(-2), 1), abs=1e-3)


def test_it_has_the_right_amount_on_each_side_of_a_border():
    simulation = bsfem.Simulation(bleached())
    for name, outside in (("F", 2 / 7), ("B", 5 / 7)):
        regions = simulation.statistics()[name]["regions"]
        assert (regions["spot"]["mean"], regions["bulk"]["mean"]) == pytest.approx((0, outside), abs=1e-3)
    function = simulation.function("B")
    assert set(np.round(function.x.array, 9)) == {0, round(5 / 7, 9)}


def test_a_region_in_which_a_species_does_not_diffuse_keeps_its_amount():
    case = bleached({"bulk.F.diffusion": {"bulk": 10, "spot": 0}, "reactions.bind.forward": 0})
    regions = final(case.set({"reactions.bind.backward": 0})).statistics()["F"]["regions"]
    assert regions["spot"]["mean"] == pytest.approx(0, abs=1e-12)


def test_jumps_survive_other_ranks_and_resuming():
    case = bleached({"time.step": 0.1, "bulk.B.reaction": "-B*(x > 1)"})
    bsfem.run(case, "whole")
    launch_json("run", save(case.set({"time.end": 0.5})), "--out", "run", ranks=2)
    bsfem.resume("run", {"time.end": 1})
    assert_same("run", "whole")


def test_a_resumed_species_may_begin_to_diffuse():
    before = bsfem.run(bleached({"time.step": 0.1}), "run")
    after = bsfem.resume("run", {"bulk.B.diffusion": 500, "time.end": 4})
    assert after["species"]["B"]["std"] < 0.01
    assert after["conserved"][0]["final"] == pytest.approx(before["conserved"][0]["final"])


def test_a_checkpoint_of_version_3_resumes():
    """The stored run has B' = -B where x > 0, from 1, to t = 1. It must never be made anew."""
    shutil.copytree(ROOT / "tests/data/checkpoint-format-3", "run")
    result = bsfem.resume("run", {"time.end": 2})
    assert (result["species"]["B"]["min"], result["species"]["B"]["max"]) == pytest.approx(
        (math.exp(-2), 1), abs=1e-3
    )
    assert 0 < result["accuracy"]["time"] < 1e-3


def on_circle(diffusion, reaction, end=1):
    species = {
        "c": {"diffusion": 0, "initial": "1 + x"},
        "w": {"diffusion": diffusion, "reaction": reaction, "initial": 0.2},
    }
    return bsfem.Case(bsfem.Model(surface=species), geometry={"shape": "disk"}, time={"end": end})


@pytest.mark.parametrize("source", ["(abs(c - 1.137) < 0.002)", "exp(-((x - 0.137)/0.001)^2)"])
def test_a_source_between_the_nodes_is_found(source):
    result = bsfem.run(on_circle(0, f"{source} - w"))
    assert result["species"]["w"]["max"] == pytest.approx(1 - 0.8 / math.e, rel=0.01)


def test_a_band_in_a_standing_gradient_has_its_amount():
    share = (math.acos(0.127) - math.acos(0.147)) / math.pi
    result = bsfem.run(on_circle(0.1, "20*(abs(c - 1.137) < 0.01) - w"))
    row = result["species"]["w"]
    error = abs(row["mean"] - 0.2 / math.e - 20 * share * (1 - 1 / math.e)) / row["max"]
    assert error < min(0.01, 3 * result["accuracy"]["space"])


def test_another_model_takes_over_the_jumps():
    before = bsfem.run(on_circle(0, "x > 0.3"))
    after = bsfem.run(on_circle(0, "-w"), start=before.state)
    assert (after["accuracy"]["refinements"], after["warnings"]) == (0, [])
    assert after["species"]["w"]["max"] == pytest.approx(1.2 / math.e, rel=1e-3)


def test_a_front_into_an_unstable_state_stays_positive_and_keeps_its_total():
    species = {"a": {"diffusion": 0.1, "initial": "x > 9.9"}, "b": {"diffusion": 0.1, "initial": "x <= 9.9"}}
    model = bsfem.Model(surface=species, reactions={"spread": {"equation": "a + b -> 2 a", "forward": 1}})
    result = bsfem.run(bsfem.Case(model, geometry={"shape": "disk", "radius": 10}, time={"end": 35}), "run")
    assert result["species"]["a"]["mean"] == pytest.approx(0.6706, rel=0.01)  # by finite volumes
    assert bsfem.open_run("run").table("steps")["a.min"].min() >= 0
    assert result["conserved"][0]["final"] == pytest.approx(20 * math.pi, rel=1e-5)
    assert result["warnings"] == []


def nagumo(length, end, geometry=None):
    """A front of the width 1/√8, at the speed √0.18, that starts 5 from the left end."""
    initial = f"1/(1 + exp((x + {length / 2 - 5})*sqrt(8)))"
    return strip(length, end, geometry, diffusion=0.25, reaction="4*u*(1 - u)*(u - 0.2)", initial=initial)


def test_the_drift_of_a_front_on_a_fixed_mesh_is_estimated():
    result = bsfem.run(nagumo(20, 20, {"size": 0.5, "interior_size": 0.5, "degree": 1}))
    shift = abs(result["species"]["u"]["integral"] - 5 - 20 * 0.18**0.5)
    half_rms = shift * (2**0.5 / 3 / 20) ** 0.5 / 2
    assert half_rms / 3 < result["accuracy"]["drift"] < 5 * half_rms
    assert any("drift" in text for text in result["warnings"])


@pytest.mark.slow
def test_the_mesh_follows_a_front_and_coarsens_behind_it():
    counts = []
    result = bsfem.run(nagumo(60, 100), observers=[lambda run: counts.append(run.discretisation.space.count)])
    assert result["species"]["u"]["integral"] == pytest.approx(5 + 100 * 0.18**0.5, abs=0.25)
    assert np.diff(counts).min() < 0
    assert result["warnings"] == []


def test_a_fast_flow_leaves_no_wiggles_upstream_of_an_unresolved_layer():
    case = strip(
        4, 20, {"size": 0.25}, diffusion=1e-4, velocity=[1, 0], initial=1, fixed={"left": 1, "right": 0}
    )
    points, values = final(case.set({"time.tolerance": 1e-2})).fields()["u"]
    assert values[points[:, 0] < 0] == pytest.approx(1, abs=0.01)
