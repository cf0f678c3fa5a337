"""Probes, periods, kymographs, logs, notebooks, and starting from an earlier run."""

import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import DISK, example, single, small
from programs import ROOT, call, launch, launch_json, save
from scipy.special import ive

import bsfem
from bsfem import InputError

pytestmark = pytest.mark.dolfinx


def frozen_fields(geometry, probes):
    model = bsfem.Model(
        bulk={
            "U": {"diffusion": 0, "reaction": "x", "initial": "2*y + z"},
            "W": {"diffusion": "inf", "initial": 7},
        },
        surface={"u": {"diffusion": 0, "initial": "x - y"}},
    )
    geometry = {"size": 0.3, "degree": 3, **geometry}
    return bsfem.Case(
        model, geometry=geometry, time={"end": 1, "step": 0.01}, output={"every": 0.5, "probes": probes}
    )


@pytest.mark.parametrize(("shape", "ranks"), [("disk", 1), ("ball", 2)])
def test_probes_record_every_step(shape, ranks):
    case = frozen_fields({"shape": shape, "size": 0.5}, {"inside": [0.3, 0.4], "beyond": [0, -1.5]})
    summary = launch_json("run", save(case), "--out", "run", ranks=ranks)
    assert summary["probes"]["inside"] == pytest.approx({"U": 1.1, "W": 7, "u": -0.2}, abs=5e-3)
    assert summary["probes"]["beyond"] == pytest.approx({"U": -2, "W": 7, "u": 1}, abs=5e-3)
    table = bsfem.open_run("run").table("probes")
    assert table["t"] == pytest.approx(np.arange(101) / 100)
    assert table["inside.U"] == pytest.approx(0.8 + 0.3 * table["t"], abs=1e-9)


def test_the_tables_of_steps_survive_a_resume_and_take_a_new_probe():
    bsfem.run(frozen_fields({"shape": "disk"}, {"a": [0.5, 0]}), "run")
    with Path("run/probes.csv").open("a") as stream:
        stream.write("1.5,0,0,0\n1.6,")  # as a kill leaves it
    bsfem.resume("run", {"time.end": 2, "output.probes.b": [0.25, 0]})
    table = bsfem.open_run("run").table("probes")
    assert table["a.U"] == pytest.approx(np.arange(201) / 200, abs=1e-9)
    assert np.isnan(table["b.U"][:101]).all()
    assert table["b.U"][-1] == pytest.approx(0.5)


def test_a_bleached_spot_recovers_by_the_formula_of_soumpasis():
    changes = {"compartments.spot": {"shape": "disk", "radius": "w"}, "bulk.F.in": ["bulk", "spot"]}
    bsfem.run(example("frap", changes), "run")
    series = bsfem.open_run("run").table()
    s = 1 / (2 * series["t"][1:])
    assert series["F.spot.mean"][1:] == pytest.approx(ive(0, s) + ive(1, s), rel=0.01)
    assert series["F.spot.integral"] == pytest.approx(math.pi * series["F.spot.mean"], rel=1e-3)


@pytest.mark.slow
def test_the_period_at_a_hopf_point_of_a_disk():
    summary = bsfem.run(example("disk-oscillator", {"b": 0.7648928, "output.every": 50}))
    assert (summary["dynamics"], summary["period"]) == ("periodic", pytest.approx(7.3387, rel=1e-3))


def test_a_swing_from_pole_to_pole_has_its_whole_period():
    model = bsfem.Model(surface={"u": {"diffusion": 1, "reaction": "1 - u + x*sin(t)", "initial": 1}})
    summary = bsfem.run(
        bsfem.Case(model, geometry={"shape": "ellipse"}, time={"end": 60}, output={"every": 20})
    )
    assert (summary["dynamics"], summary["period"]) == ("periodic", pytest.approx(2 * math.pi, rel=1e-3))


@pytest.mark.parametrize(("end", "dynamics"), [(2, "unsettled"), (30, "steady")])
def test_settling_off_the_ball(end, dynamics):
    assert bsfem.run(single("1 - u + x", 0, end=end))["dynamics"] == dynamics


@pytest.mark.slow
def test_a_sweep_reports_the_dynamics_off_the_ball():
    case = example("disk-oscillator", {"time.end": 200, "geometry.size": 0.6})
    rows = bsfem.sweep(case, {"b": [0.4, 1.5]}, "sweep")
    assert [(row["dynamics"], bool(row["period"])) for row in rows] == [("periodic", True), ("steady", False)]


@pytest.mark.slow
def test_min_proteins_in_a_rod():
    summary = bsfem.run("min-rod", "run")
    assert (summary["dynamics"], summary["period"]) == ("periodic", pytest.approx(39.82, rel=5e-3))
    means = [summary["species"][name]["mean"] for name in ("d", "de")]
    assert means == pytest.approx([60.92314, 98.99861], rel=5e-3)
    probes = bsfem.open_run("run").table("probes")
    assert probes["t"][(probes["tip.d"] * (probes["t"] > 150)).argmax()] == pytest.approx(172.7395, rel=5e-3)


def test_par_polarity():
    species = bsfem.run("par")["species"]
    assert (species["A"]["mean"], species["P"]["mean"]) == pytest.approx((0.79222, 1.79016), rel=5e-3)


@pytest.mark.parametrize(
    ("geometry", "initial", "expected", "label"),
    [
        ({"shape": "rod", "size": 0.8}, "z", lambda s: s, "z"),
        ({"shape": "disk"}, "y", np.sin, "distance round the outline"),
    ],
)
def test_a_kymograph_shows_the_field_along_the_cell(geometry, initial, expected, label):
    model = bsfem.Model(surface={"u": {"diffusion": 0, "reaction": 1, "initial": initial}})
    bsfem.run(bsfem.Case(model, geometry=geometry, time={"end": 1}, output={"every": 0.25}), "run")
    axes = bsfem.figure("run", "kymograph").axes[0]
    (picture,) = axes.collections
    times, places = np.moveaxis(picture.get_coordinates(), -1, 0)
    assert np.asarray(picture.get_array()) == pytest.approx(times + expected(places), abs=0.02)
    assert axes.get_ylabel() == label


def test_histories_come_from_the_steps_and_carry_units():
    summary = bsfem.run(example("floor", {"output.every": 0.5, "time.tolerance": 0.03}), "run")
    axes = bsfem.figure("run", "history").axes[0]
    assert len(axes.lines[0].get_xdata()) == summary["steps"] + 1
    assert (axes.get_xlabel(), axes.get_legend().get_texts()[0].get_text()) == ("time (s)", "A (µM)")
    assert "series,C.mean,molecule/um^2" in Path("run/units.csv").read_text()


def test_a_run_goes_on_from_another():
    bsfem.run(small({"time.end": 2}, DISK), "first")
    whole = bsfem.run(small({}, DISK))["species"]["u"]
    second = call("run", save(small({"time.end": 2}, DISK)), "--from", "first", "--out", "second", "--json")
    assert second["species"]["u"]["std"] == pytest.approx(whole["std"], rel=1e-3)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_pattern_is_bleached_on_another_mesh(ranks):
    case = single(0, "2 + x", end=1).set({"surface.u.diffusion": 0, "geometry.degree": 3})
    bsfem.run(case, "first")
    changes = {"start.run": "first", "geometry.size": 0.17, "surface.u.initial": "previous*(x > 0)"}
    summary = launch_json("run", save(case.set(changes)), "--out", "second", ranks=ranks)
    assert summary["species"]["u"]["integral"] == pytest.approx(2 * math.pi + 2, rel=1e-3)


def test_a_start_that_cannot_work_is_named():
    bsfem.run(single(0, end=1), "first")
    for changes, message in [
        ({"start.run": "absent"}, "start.run: .*absent holds no state"),
        ({"surface.u.initial": "previous"}, "uses `previous`, but the case starts from no run"),
        ({"start.run": "first", "surface.v": {"diffusion": 1, "initial": "previous"}}, "has no species v"),
    ]:
        tables = single(0, end=1).tables
        extra = {"v": changes.pop("surface.v")} if "surface.v" in changes else {}
        with pytest.raises(InputError, match=message):
            bsfem.run(bsfem.Case.from_tables({**tables, "surface": {**tables["surface"], **extra}}, changes))


def test_a_log_gets_a_line_now_and_then(monkeypatch, capfd):
    monkeypatch.setattr("bsfem.simulation.progress.FIRST_LINE", 1e-4)
    summary = bsfem.run(single("-u", end=1, step=0.002))
    lines = [line for line in capfd.readouterr().err.splitlines() if " left" in line]
    assert 0 < len(lines) < summary["steps"] / 10
    assert lines[0].startswith("bsfem: t = 0.00")


def test_the_notebook_runs_and_shows_its_results():
    cells = json.loads((ROOT / "demos/tour.ipynb").read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert not any(cell["outputs"] for cell in code)
    show = """
def show(value):
    (method,) = (m for m in ("_repr_png_", "_repr_markdown_", "_repr_html_") if getattr(value, m, list)())
    print(repr(getattr(value, method)()[:2000]))
"""
    script = show + "\n".join("".join(cell["source"][:-1]) + f"show({cell['source'][-1]})" for cell in code)
    done = launch(sys.executable, "-c", script)
    assert done.returncode == 0, done.stderr
    model, summary, run, *figures = done.stdout.splitlines()
    assert r"\\partial_t B" in model
    assert "finished at t = 60" in summary
    assert "molecule/um^2" in run
    assert [line[:9] for line in figures] == [r"b'\x89PNG"] * 2
