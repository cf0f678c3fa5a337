"""What the second release (commit 494ae1f) documented. Add to this file; never edit it to suit a change.

It uses nothing but the public names and the command line, and it passes on that commit. The folders in
data/ that it opens were written by that commit, and must never be made anew.
"""

import csv
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from test_release import command, lacking

import bsfem

DATA = Path(__file__).parent / "data"
EVERY_NEW_KEY = """
[units]
length = "um"
time = "s"
[parameters]
kon = { value = 2, unit = "1/(uM*s)" }
koff = { value = 30, unit = "1/min" }
k = 1
[geometry]
shape = "rectangle"
sides = [4, 2]
size = 0.5
degree = 2
tolerance = 0.5
adapt = false
budget = 10000
axisymmetric = false
[compartments.core]
shape = "disk"
radius = 0.5
centre = [0.5, 0]
size = 0.4
[membranes.wall]
between = ["bulk", "core"]
[membranes.top]
of = "surface"
where = "y > 0.99"
[membranes.left]
group = "xmin"
[bulk.A]
in = ["bulk", "core"]
unit = "µM"
diffusion = { bulk = 10, core = "5 + x^2" }
velocity = [0.1, 0]
fixed = { left = 1 }
initial = "if(x > 0 and not y < 0 or x <= -1, 1, 1)"
[bulk.W]
in = "core"
unit = "nM"
diffusion = "inf"
reaction = { core = "-k*mean(W)" }
flux = { wall = 0 }
initial = 1
[surface.B]
on = "top"
unit = "molecule/um^2"
diffusion = 0.1
initial = 200
[surface.C]
on = "top"
unit = "molecule/um2"
diffusion = 0.1
initial = 0
[reactions.binding]
equation = "A + B <-> C"
forward = "kon"
backward = "koff"
on = "top"
[reactions.idle]
equation = "0 → W"
rate = "0*k*W"
in = "core"
[time]
end = 0.5
[output]
every = 0.25
probes = { middle = [0.5, 0] }
"""
FOLD = 2 / 27**0.5  # of u' = r + u - u³
SUMMARY = "status t species regions accuracy dynamics period probes conserved linear mesh solver warnings"
POINT = "value mean std min max unstable growth frequency error state kind"


def bistable(**tables):
    model = bsfem.Model(
        parameters={"r": 0.0}, surface={"u": {"diffusion": 5, "reaction": "r + u - u^3", "guess": 1}}
    )
    case = bsfem.Case(model, **{"geometry": {"shape": "disk", "size": 0.5}, "time": {"end": 1}} | tables)
    Path("bistable.toml").write_text(case.to_toml(), encoding="utf-8")
    return case


def header(path):
    with open(path, encoding="utf-8", newline="") as stream:
        return next(csv.reader(stream))


@pytest.mark.parametrize(
    ("name", "positional", "keywords"),
    [
        ("Model", "", "reactions totals units"),
        ("Case", "model", "compartments membranes start"),
        ("rates", "case count", "start out comm"),
        ("branches", "case vary between", "start degree at depth max_points out comm"),
        ("bifurcations", "case vary between", "comm"),
        ("figure", "run name", "time"),
    ],
)
def test_signatures(name, positional, keywords):
    signature = inspect.signature(getattr(bsfem, name))
    assert list(signature.parameters)[: len(positional.split())] == positional.split()
    signature.bind(*positional.split(), **dict.fromkeys(keywords.split()))


def test_the_built_in_cases():
    names = "bulk-schnakenberg cap min-ball min-rod nucleus par"
    assert set(names.split()) <= {row["name"] for row in command("cases")["cases"]}
    assert "$" in bsfem.load("par")._repr_markdown_()


def test_hopf_points():
    model = bsfem.Model(
        parameters={"b": 2.0},
        surface={
            "u": {"diffusion": 1, "reaction": "1 - (b + 1)*u + u^2*v", "guess": 1},
            "v": {"diffusion": 1, "reaction": "b*u - u^2*v", "guess": 2},
        },
    )
    (point,) = bsfem.analysis.onset(model, 0, "b", (1, 3))
    assert (point.kind, point.value, point.frequency) == ("hopf", pytest.approx(2), pytest.approx(1))
    assert isinstance(point.normal_form, bsfem.analysis.HopfForm)
    assert not lacking(point.normal_form, "coefficients monomials rhs text latex with_coefficients")
    (wave,) = point.branches
    assert isinstance(wave, bsfem.analysis.Oscillation)
    assert wave.stable and wave.is_decided and wave.power > 0
    keys = "symmetry description stable direction power frequency_slope"
    assert not lacking(point.to_dict()["branches"][0], keys)


def test_the_spectral_solver():
    solver = {"method": "spectral", "degree": 4, "radial_size": 4}
    case = bistable(geometry={}, solver=solver)
    summary = bsfem.run(case, "run", progress=False)
    assert not lacking(summary, SUMMARY) + lacking(summary["pattern"], "spots wave")
    assert summary["solver"]["degree"] == 4
    (point,) = command("onset", "bistable.toml", "--degree", "0", "--vary", "r", "--between", "-1", "0")[
        "points"
    ]
    assert (point["kind"], point["value"]) == ("fold", pytest.approx(-FOLD))
    assert point["unfolding"]


@pytest.mark.dolfinx
def test_regions_reactions_and_units():
    Path("case.toml").write_text(EVERY_NEW_KEY, encoding="utf-8")
    shown = command("show", "case.toml")
    assert not lacking(shown, "units regions totals")
    assert "B + C" in shown["conserved"]
    seen = []
    summary = bsfem.run("case.toml", "run", observers=[seen.append], progress=False)
    assert not lacking(summary, SUMMARY + " units") + lacking(summary["conserved"][0], "removed")
    assert not lacking(summary["accuracy"], "space species tolerance refinements")
    assert not lacking(summary["species"]["A"]["regions"]["core"], "mean integral")
    assert summary["species"]["W"]["unit"] == "nM"
    assert summary["regions"]["top"]["measure"] == pytest.approx(4.02)
    assert summary["probes"]["middle"]["W"] == pytest.approx(np.exp(-0.5), rel=1e-3)
    assert (seen[0].probes(), seen[0].accuracy()) == (summary["probes"], summary["accuracy"])
    assert "<table>" in summary._repr_html_()

    run = bsfem.open_run("run")
    assert set(run.regions) == {"bulk", "core", "surface", "wall", "top", "left"}
    assert (run.region("core", 0)["W"] == 1).all()
    for table, columns in (("series", "A.core.mean"), ("steps", "t W.mean"), ("probes", "middle.W")):
        assert not lacking(run.table(table), columns)
    assert header("run/units.csv") == ["table", "column", "unit"]
    assert Path("run/core.pvd").exists()
    assert bsfem.figure(run, "history").axes

    changes = ["--set", "bulk.W.initial=2*previous", "--set", "time.end=0.25"]
    later = command("run", "case.toml", "--from", "run", *changes)
    assert later["species"]["W"]["mean"] == pytest.approx(2 * np.exp(-0.75), rel=1e-3)


@pytest.mark.dolfinx
def test_stability_on_a_mesh():
    case = bistable()
    data = command("stability", "bistable.toml", "--count", "3", "--out", "out")
    assert not lacking(
        data, "rates stable unstable state conserved rotations accuracy solver warnings folder"
    )
    assert not lacking(data["state"]["u"], "mean std min max")
    assert [rate["growth"] for rate in data["rates"]] == pytest.approx([-2, -7, -7], rel=1e-2)
    assert data["rates"][0]["frequency"] == 0
    assert header("out/rates.csv") == ["mode", "growth", "frequency"]
    assert json.loads(Path("out/stability.json").read_bytes())["bsfem_stability"] >= 1
    assert all(Path("out", name).exists() for name in ("modes-surface.vtu", "modes.png", "state.npz"))
    again = bsfem.rates(case, 1, start="out/state.npz", out="out")
    assert isinstance(again, dict) and again["stable"] is True


@pytest.mark.dolfinx
def test_branches_and_onset_on_a_mesh():
    case = bistable()
    options = ["--vary", "r", "--between", "0", "-0.5", "--at", "-0.25", "--depth", "0", "--max-points", "50"]
    data = command("branches", "bistable.toml", *options, "--out", "out")
    assert not lacking(data, "title parameter status branches solver warnings folder")
    (branch,) = data["branches"]
    assert not lacking(branch, "points special parent ends symmetry") + lacking(branch["points"][0], POINT)
    (fold,) = branch["special"]
    assert not lacking(fold, "kind value frequency multiplicity degree mean std min max state")
    assert (fold["kind"], fold["value"]) == ("fold", pytest.approx(-FOLD))
    columns = "branch symmetry r kind unstable growth frequency error state u.mean u.std u.min u.max"
    assert not lacking(dict.fromkeys(header("out/branches.csv")), columns)
    assert json.loads(Path("out/branches.json").read_bytes())["bsfem_branches"] >= 1
    assert Path("out/branches.png").exists() and Path("out", fold["state"]).exists()
    (point,) = bsfem.bifurcations(case, "r", (0, -0.5))
    assert not lacking(point, "value kind frequency ground warnings C11 multiplicity")
    assert point["value"] == pytest.approx(-FOLD)


@pytest.mark.dolfinx
def test_images_and_surfaces():
    y, x = np.mgrid[:40, :40] - 19.5
    labels = (np.hypot(x, y) < 16).astype("u1") + (np.hypot(x, y) < 8)
    tifffile.imwrite("cell.tif", labels)
    data = command("mesh", "cell.tif", "--voxel", "0.1", "0.1", "--size", "0.5")
    assert not lacking(data, "regions groups") + lacking(data["groups"][0], "name number dimension measure")
    assert data["volume"] == pytest.approx(0.01 * (labels > 0).sum(), rel=1e-2)
    case = bistable(geometry={"file": "cell.tif", "voxel": [0.1, 0.1], "group": 2, "scale": 2})
    summary = bsfem.run(case, progress=False)
    assert summary["mesh"]["volume"] == pytest.approx(0.04 * (labels == 2).sum(), rel=1e-2)
    Path("open.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nf 1 2 4\nf 1 4 3\nf 2 3 4\n")
    assert command("mesh", "open.obj", "--cap")["volume"] == pytest.approx(1 / 6)


@pytest.mark.dolfinx
@pytest.mark.parametrize("stored", ["mesh", "series"])
def test_a_stored_steady_state_starts_a_run_and_can_be_replaced(stored):
    """It is u = -1, where the case's own ground state is u = 1."""
    shutil.copytree(DATA / f"stability-format-1-{stored}", "out")
    case = bistable() if stored == "mesh" else bistable(geometry={}, solver={"method": "spectral"})
    summary = bsfem.run(case.set({"start.run": "out/state.npz"}), progress=False)
    assert summary["species"]["u"]["mean"] == pytest.approx(-1)
    assert bsfem.rates(case, 1, start="out/state.npz")["state"]["u"]["mean"] == pytest.approx(-1)
    bsfem.rates(case, 1, out="out")
    assert json.loads(Path("out/stability.json").read_bytes())["state"]["u"]["mean"] == pytest.approx(1)


@pytest.mark.dolfinx
def test_a_stored_diagram_starts_a_run_and_can_be_replaced():
    shutil.copytree(DATA / "branches-format-1", "out")
    last = json.loads(Path("out/branches.json").read_bytes())["branches"][0]["points"][-1]
    case = bistable().set({"start.run": f"out/{last['state']}", "r": last["value"]})
    u = bsfem.run(case, progress=False)["species"]["u"]["mean"]
    assert u == pytest.approx(last["mean"]["u"])
    assert u**3 - u == pytest.approx(last["value"])
    data = bsfem.branches(bistable(), "r", (0, 0.1), max_points=1, out="out")
    assert len(list(Path("out/states").glob("*.npz"))) == len(data["branches"][0]["points"])


@pytest.mark.dolfinx
def test_a_stored_sweep_goes_on():
    shutil.copytree(DATA / "sweep-second-release", "out")
    (stored,) = Path("out/points").iterdir()
    before = (stored / "summary.json").read_bytes()
    rows = bsfem.sweep(bistable(output={"every": 1}), {"r": [0.0, 6.0]}, "out")
    assert [row["u.mean"] for row in rows] == pytest.approx([1, 2])
    assert Path("out", rows[0]["folder"]) == stored
    assert (stored / "summary.json").read_bytes() == before
