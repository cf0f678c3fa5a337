import csv
from pathlib import Path

import pytest
from cases import single
from programs import launch_json, save

import bsfem

pytestmark = pytest.mark.dolfinx


def test_a_sweep_survives_failures_and_resumes():
    """u' = r u² from u = 1 reaches 1/(1 - r) at t = 1, unless r > 1."""
    model = bsfem.Model(
        parameters={"r": 0, "d": 1}, surface={"u": {"diffusion": "d", "reaction": "r*u^2", "initial": 1}}
    )
    case = bsfem.Case(model, geometry=single("0", end=1).tables["geometry"], time={"end": 1})
    rows = launch_json(
        "sweep", save(case), "--grid", "r=-1,0.5,2", "--grid", "d=1,-1", "--out", "out", ranks=2
    )["points"]
    assert [row["status"] for row in rows] == ["finished", "failed"] * 2 + ["failed"] * 2
    assert [rows[0]["u.mean"], rows[2]["u.mean"]] == pytest.approx([0.5, 2], rel=1e-3)
    assert ("negative" in rows[1]["error"], "collapsed" in rows[4]["error"]) == (True, True)

    kept, cut = (Path("out", rows[i]["folder"]) for i in (0, 2))
    stamp = (kept / "summary.json").stat().st_mtime_ns
    (cut / "summary.json").write_text('{"bsfem_format": 1, "status": "running"}')
    (cut / "checkpoint.npz").unlink()
    again = bsfem.sweep(case, {"r": [-1.0, 0.5], "d": [1.0]}, "out")
    assert [row["u.mean"] for row in again] == pytest.approx([0.5, 2], rel=1e-3)
    assert (kept / "summary.json").stat().st_mtime_ns == stamp
    assert len(list(csv.DictReader(Path("out/sweep.csv").read_text().splitlines()))) == 2


def test_outcomes_are_named_on_each_side_of_the_neutral_curve():
    case = bsfem.load("brusselator-2", {"geometry.size": 0.7, "geometry.degree": 3, "time.end": 300})
    rows = bsfem.sweep(case, {"gamma": [4.5, 5], "delta": [0.4, 0.42]}, "out")
    assert [(row["symmetry"], row["dynamics"]) for row in rows] == [("uniform", "steady")] * 2 + [
        ("Y_2^0", "steady")
    ] * 2
    assert Path("out/sweep.png").exists()
