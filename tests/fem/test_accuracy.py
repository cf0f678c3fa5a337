"""The error in space: its estimate, the refinement that meets a tolerance, and data with steps."""

import math
import re

import numpy as np
import pytest
from cases import assert_same, example, final
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import BSFEM, call, launch, launch_json, save

import bsfem

pytestmark = pytest.mark.dolfinx

BALL = 4 / 3 * math.pi
ANSWERS = [
    ("frap", {}, {"F.min": math.exp(-1 / 8), "F.integral": 99 * math.pi}),
    ("step-flux", {}, {"U.integral": 0.1 * math.pi}),
    ("par", {}, {"A.mean": 0.79222, "P.mean": 1.79016, "A.max": 1.91851}),
    ("flow", {}, {"u.max": 8.002685, "u.std": 1.732826}),
]
SLOW_ANSWERS = [
    ("step-initial", {}, {"U.integral": BALL * 0.2**3}),
    ("step-initial", {"r": 0.15, "c": 0.4}, {"U.integral": BALL * 0.15**3}),
    ("step-flux", {"c": 0.99}, {"U.integral": 0.02 * math.pi}),
    ("hes1-steps", {}, {"m.integral": 34.962, "p.integral": 715.47}),
    ("hes1", {}, {"m.integral": 34.962, "p.integral": 715.47}),
    ("cap", {"bulk.U.flux": 0, "bulk.U.fixed.cap": 0}, {"U.mean": 0.661}),
    ("par-fast-bulk", {}, {"A.mean": 0.79222, "P.mean": 1.79016, "A.max": 1.91851}),
]


def worst_error(summary, answers):
    found = {key: summary["species"][key.split(".")[0]][key.split(".")[1]] for key in answers}
    return max(abs(found[key] / answers[key] - 1) for key in answers)


def on_disk(geometry=None, end=0.1, **species):
    model = bsfem.Model(bulk={"U": {"diffusion": 1, "initial": 0, **species}})
    return bsfem.Case(model, geometry={"shape": "disk", **(geometry or {})}, time={"end": end})


def closing_in():
    """A source that narrows in the second half of the run, so that the mesh is refined after some frames."""
    case = on_disk(end=1, reaction="(t > 0.6)*300*exp(-((x - 0.4)^2 + y^2)/0.002)", flux="-U", initial=0.1)
    return case.set({"output.every": 0.1, "time.step": 0.02})


@pytest.mark.parametrize(
    ("name", "changes", "answers"),
    ANSWERS + [pytest.param(*row, marks=pytest.mark.slow) for row in SLOW_ANSWERS],
)
def test_the_defaults_are_within_a_percent(name, changes, answers):
    summary = bsfem.run(example(name, changes))
    assert worst_error(summary, answers) < min(0.01, 3 * summary["accuracy"]["space"])
    assert summary["accuracy"]["space"] <= 0.01
    assert summary["warnings"] == []


@pytest.mark.parametrize(("name", "changes", "answers"), [ANSWERS[0], *ANSWERS[2:]])
def test_a_smaller_tolerance_is_met(name, changes, answers):
    summary = bsfem.run(example(name, {"geometry.tolerance": 1e-3, "time.tolerance": 1e-4}))
    assert max(worst_error(summary, answers), summary["accuracy"]["space"]) < 1e-3


@pytest.mark.parametrize(("degree", "size"), [(1, 0.5), (1, 0.1), (2, 0.5), (2, 0.2), (3, 0.5), (3, 0.25)])
def test_the_estimate_follows_the_true_error(degree, size):
    from scipy.special import i0, i1

    geometry = {"size": size, "interior_size": size, "grading": 1, "degree": degree}
    case = on_disk(geometry, end=1, reaction="-100*U", flux=10).set({"output.every": 1})
    simulation = final(case)
    points, values = simulation.fields()["U"]
    exact = i0(10 * np.linalg.norm(points, axis=1)) / i1(10)
    error = np.abs(values - exact).max() / exact.max()
    assert error / 3 < simulation.accuracy()["space"] < 10 * error


@settings(max_examples=10)
@given(st.floats(-0.6, 0.6), st.floats(-2.5, -0.7), st.booleans(), st.sampled_from([1, 2, 3]))
def test_a_spot_has_its_amount_and_no_negative_value(centre, exponent, is_step, degree):
    radius = 10**exponent / 2
    distance = f"((x - {centre!r})^2 + (y - 0.1)^2)/{radius**2!r}"
    spot = f"({distance} < 1)" if is_step else f"exp(-{distance})"
    geometry = {"size": 0.4, "degree": degree}
    start = bsfem.Simulation(on_disk(geometry, initial=spot)).statistics()["U"]
    assert start["integral"] == pytest.approx(math.pi * radius**2, rel=2e-3)
    assert start["min"] >= 0
    fed = final(on_disk(geometry, reaction=spot).set({"time.step": 0.05})).statistics()["U"]
    assert fed["integral"] == pytest.approx(0.1 * math.pi * radius**2, rel=2e-3)


@pytest.mark.parametrize(
    ("shape", "depth"), [pytest.param("ball", 0.01, marks=pytest.mark.slow), ("disk", 0.001)]
)
def test_a_thin_layer_gets_flat_cells(shape, depth):
    case = on_disk({"shape": shape}, end=1, reaction=f"-U/{depth}^2", fixed=1).set({"output.every": 1})
    summary = bsfem.run(case)
    dimension = summary["mesh"]["dimension"]
    assert summary["species"]["U"]["mean"] == pytest.approx(
        dimension * depth * (1 - depth * (dimension - 1) / 2), rel=0.01
    )
    assert (summary["solver"]["unknowns"] < 12_000, summary["warnings"]) == (True, [])


def test_a_jump_that_nothing_smooths_needs_no_refinement():
    summary = bsfem.run(on_disk(diffusion=0, initial="x > 0", reaction="-U", end=1))
    assert summary["species"]["U"]["mean"] == pytest.approx(0.5 / math.e, rel=2e-3)
    assert summary["accuracy"]["refinements"] == 0


def test_a_coarse_mesh_of_the_users_gets_advice_that_works():
    case = on_disk({"size": 0.5, "degree": 2}, end=1, reaction="-36*U", flux=1).set({"output.every": 1})
    for _ in range(3):
        summary = bsfem.run(case)
        if not (sizes := re.findall(r"geometry.size = ([\d.]+) ", " ".join(summary["warnings"]))):
            break
        case = case.set({"geometry.size": float(sizes[0]), "geometry.interior_size": float(sizes[0])})
    assert summary["accuracy"]["space"] < 0.01
    assert 0.03 < case.geometry.size < 0.5


def test_a_mesh_file_is_refined_on_request():
    call("mesh", save(on_disk({"size": 0.5, "degree": 2})), "--out", "disk.vtu")
    case = on_disk(end=1, reaction="-100*U", flux=10).set({"geometry.file": "disk.vtu", "output.every": 1})
    (warning, *_) = bsfem.run(case)["warnings"]
    assert "geometry.adapt = true" in warning
    assert "geometry.size" not in warning
    summary = bsfem.run(case.set({"geometry.adapt": True}))
    assert summary["species"]["U"]["max"] == pytest.approx(1.05417, rel=0.01)  # I0(10)/I1(10)


def test_past_the_budget_a_run_goes_on_and_warns():
    summary = bsfem.run(example("frap", {"geometry.budget": 1000}))
    assert summary["status"] == "finished"
    assert summary["solver"]["unknowns"] <= 1000
    assert summary["accuracy"]["space"] > 0.01
    assert "geometry.budget = 1,000" in summary["warnings"][0]


@pytest.mark.slow
def test_refinement_keeps_the_wall_round_and_the_total():
    model = bsfem.Model(
        bulk={"U": {"diffusion": 1, "flux": "-k*U", "initial": 1}},
        surface={"u": {"diffusion": 0.002, "reaction": "k*U", "initial": 0}},
        expressions={"k": "(t > 0.5)*exp(-200*(x - 0.3)^2)"},
    )
    summary = bsfem.run(bsfem.Case(model, geometry={"shape": "disk"}, time={"end": 1}), "run")
    run = bsfem.open_run("run")
    assert run.surface(0).n_points < run.surface().n_points
    assert np.linalg.norm(run.surface().points, axis=1) == pytest.approx(1, abs=1e-9)
    (total,) = summary["conserved"]
    assert total["final"] == pytest.approx(total["initial"], rel=1e-12)
    assert run.values("U", frame=0) == pytest.approx(np.ones(len(run.points("U"))))
    assert len(bsfem.plot("run")) >= 4


def test_a_refined_run_is_the_same_on_two_ranks_and_when_resumed():
    case = closing_in()
    assert bsfem.run(case, "one")["accuracy"]["refinements"] > 0
    launch_json("run", save(case), "--out", "two", ranks=2)
    assert_same("two", "one")
    for stop in (0.3, 0.8):
        bsfem.run(case, f"cut{stop}", observers=[lambda simulation, t=stop: simulation.state.t >= t])
        bsfem.resume(f"cut{stop}")
        assert_same(f"cut{stop}", "one")


def test_torn_tables_are_made_again_from_frames_of_an_earlier_mesh(tmp_path):
    bsfem.run(closing_in(), "run")
    before = bsfem.open_run("run").table()["U.mean"]
    (tmp_path / "run/series.csv").write_text("t,")
    bsfem.resume("run")
    assert bsfem.open_run("run").table()["U.mean"] == pytest.approx(before, rel=1e-3)


@pytest.mark.slow
def test_a_remeshed_ball_is_the_same_on_two_ranks():
    case = save(example("step-flux", {"time.end": 0.1, "output.every": 0.05}))
    one, two = (launch_json("run", case, "--out", f"run{ranks}", ranks=ranks) for ranks in (1, 2))
    assert one["accuracy"]["refinements"] > 0
    assert one["species"]["U"]["max"] == pytest.approx(two["species"]["U"]["max"], rel=1e-8)


def test_the_estimate_is_printed_and_diffusion_makes_no_pattern():
    model = bsfem.Model(bulk={"U": {"diffusion": 1, "initial": "exp(-8*(x^2 + y^2 + z^2))"}})
    case = save(bsfem.Case(model, time={"end": 0.1}, output={"every": 0.05}))
    done = launch(*BSFEM, "run", case)
    assert "Error from the mesh: about" in done.stdout
    assert "On the surface: uniform" in done.stdout
    assert "Pattern" not in done.stdout


@pytest.mark.dolfinx
def test_a_first_mesh_above_the_budget_is_told(caplog):
    bsfem.Simulation(bsfem.load("binding", {"geometry.budget": 1000}))
    assert "unknowns, which is more than geometry.budget" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "delta"), [(50, 0.35), (300, 0.36)])
def test_near_an_onset_the_first_mesh_resolves_a_layer(rate, delta):
    """Large graded cells would put the growth rate off by over 1e-3."""
    case = bsfem.load(
        "polarity-3", {"delta1": delta, **dict.fromkeys(("sigma1", "sigma3", "K2", "K4"), rate)}
    )
    exact = max(mode.growth for mode in bsfem.analysis.stability(case).modes)
    found = bsfem.rates(case.set({"solver.method": "direct"}), 1).eigenvalues[0].real
    assert found == pytest.approx(exact, abs=1e-3)
