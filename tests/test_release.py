"""What release 0.1.0 (commit 42674ec) documented. Add to this file; never edit it to suit a change.

It uses nothing but the public names and the command line, and it passes on that commit.
"""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bsfem

EVERY_KEY = """
title = "Every key"
[parameters]
k = 2.0
"γ" = "1/2"
volume = 3
area = 4
mean = 5
inf = 6
or = 7
[expressions]
exchange = "k*U − u"
integral = "volume + area + mean + inf + or - 25"
[bulk.U]
diffusion = "inf/6"
reaction = "integral*x[0]*t"
flux = "-exchange"
initial = 1
noise = 0
guess = 1
[surface.u]
diffusion = "gamma"
reaction = "exchange"
initial = "0*exp(x)*log(2)*ln(2)*log10(2)*sqrt(2)*sin(y)*cos(z)*tan(1)*asin(1)*acos(1)*atan(1)*atan2(1, 1)"
noise = "0*sinh(k)*cosh(k)*tanh(k)*erf(k)*abs(k)*sign(k)*heaviside(k)*pow(k, 2)*min(k, 1)*max(k, pi)**2"
guess = 0
[geometry]
shape = "ball"
radius = "k/2"
size = 0.7
interior_size = 0.7
grading = 1
degree = 2
[time]
end = 8
scheme = "rosenbrock"
tolerance = 1e-4
max_step = 1
seed = 3
[output]
every = 4
checkpoint = 30
[solver]
method = "direct"
"""
CASES = "binding cdc42 phosphorylation wave-pinning polarity-1 polarity-2 polarity-3"
CASES += " brusselator-1 brusselator-2 brusselator-3 brusselator-4"
COARSE = ["--set", "geometry.size=0.7", "--set", "geometry.degree=2"]
ONSET = ["--degree", "1", "--vary", "gamma", "--between", "4", "5"]
STATISTICS = "min max mean std integral l2 rate_l2"
MESH = "dimension degree cells nodes surface_cells surface_nodes surface_size worst_quality mean_quality"
POINT = "l parameter value kind C11 frequency ground warnings failed_hypotheses species normal_form branches"


def command(*arguments, status=0):
    done = subprocess.run(
        [sys.executable, "-m", "bsfem", *arguments, "--json"], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)


def lacking(data, keys):
    return [
        key for key in keys.split() if not (key in data if isinstance(data, dict) else hasattr(data, key))
    ]


@pytest.mark.parametrize(
    ("name", "positional", "keywords"),
    [
        ("Model", "", "parameters expressions bulk surface"),
        ("Case", "model", "title geometry time output solver"),
        ("load", "source changes", ""),
        ("run", "case out", "overwrite initial observers progress comm"),
        ("resume", "folder changes", "observers progress comm"),
        ("Simulation", "case", "initial comm"),
        ("verify", "case degree vary between", "distances coefficients from_noise out comm"),
        ("sweep", "case grid out", "seeds comm"),
        ("open_run", "folder", ""),
        ("plot", "folder out", "time animation"),
        ("analysis.stability", "case max_degree", ""),
        ("analysis.onset", "case degree vary between", ""),
        ("analysis.curves", "case ranges degrees", ""),
        ("analysis.name_pattern", "coefficients", ""),
    ],
)
def test_signatures(name, positional, keywords):
    home = bsfem.analysis if "." in name else bsfem
    signature = inspect.signature(getattr(home, name.rpartition(".")[2]))
    assert list(signature.parameters)[: len(positional.split())] == positional.split()
    signature.bind(*positional.split(), **dict.fromkeys(keywords.split()))


def test_errors():
    for kind in (bsfem.InputError, bsfem.ComputationError, bsfem.Interrupted):
        assert issubclass(kind, bsfem.BsfemError)
    assert "no such" in command("show", "absent.toml", status=2)["error"]


def test_cases_and_their_changes():
    Path("case.toml").write_text(EVERY_KEY, encoding="utf-8")
    case = bsfem.load(Path("case.toml"), {"gamma": 0.25}).set({"time.end": 2}, k=4)
    assert (case.model.parameters["γ"], case.model.parameters["k"], case.time.end) == (0.25, 4, 2)
    assert (case.title, case.model.names) == ("Every key", ["U", "u"])
    Path("copy.toml").write_text(case.to_toml(), encoding="utf-8")
    assert bsfem.load("copy.toml") == case
    Path("based.toml").write_text('base = "cdc42"\n[geometry]\nshape = "rod"\nradius = 1\nlength = 3\n')
    assert bsfem.load("based.toml").model == bsfem.load("cdc42").model
    for shape, axes in (("ellipsoid", [1, 2, 3]), ("ellipse", [1, 2])):
        assert bsfem.Case(case.model, geometry={"shape": shape, "axes": axes}).geometry.shape == shape


def test_the_commands_about_cases():
    assert set(CASES.split()) <= {row["name"] for row in command("cases")["cases"]}
    assert command("new") == {"file": "case.toml"}
    assert command("new", "copy.toml", "--from", "cdc42") == {"file": "copy.toml"}
    shown = command("show", "copy.toml", "--set", "d=30")
    assert not lacking(shown, "title equations parameters initial noise conserved geometry outside_theory")
    assert (shown["conserved"], shown["parameters"]["d"], shown["outside_theory"]) == (
        ["U + u + v"],
        30,
        None,
    )
    assert command("show", "binding", "--set", "geometry.file=absent.msh")["conserved"] == ["U + B", "X + B"]


def test_the_analysis_in_python():
    result = bsfem.analysis.stability("brusselator-2", max_degree=3)
    assert not lacking(result, "ground ground_states modes stable to_dict")
    assert result.modes[2].growth == pytest.approx(0.1515266)
    (point,) = bsfem.analysis.onset(bsfem.load("brusselator-3").model, 3, "gamma", (4, 6))
    assert not lacking(point, POINT + " to_dict")
    (branch,) = (branch for branch in point.branches if branch.stable)
    epsilon, form = point.epsilon(4.9), point.normal_form
    assert form.coefficients == pytest.approx({"a": 0.001285889, "b": -0.07850248})
    s = branch.stable_amplitudes(epsilon)[0]
    assert s in branch.amplitudes(epsilon) and branch.is_stable(s) and max(branch.eigenvalues(s)) < 0
    assert form.rhs(branch.state(s), epsilon) == pytest.approx(np.zeros(7), abs=1e-12)
    assert form.with_coefficients(a=1.0).coefficients["a"] == pytest.approx(1)
    assert form.monomials(0) and len(form.text()) == len(form.latex())
    assert point.fields(branch, 4.9, amplitude=None)("u", np.eye(3)).shape == (3,)
    diagram = bsfem.analysis.curves("brusselator-1", {"gamma": (4.5, 5), "delta": (0.5, 0.6)}, [1])
    assert not lacking(diagram, "curves special_points grid growth to_dict")
    assert not lacking(bsfem.analysis, "Bifurcation Branch Diagram NormalForm Pattern Stability")


def test_the_analysis_commands():
    data = command("stability", "brusselator-1", "--max-degree", "2")
    assert not lacking(data, "ground ground_states conserved modes stable")
    assert not lacking(data["modes"][2], "l growth frequency roots paper_eigenvalues")
    (point,) = command("onset", "brusselator-1", *ONSET, "--equations", "text")["points"]
    assert not lacking(point, POINT + " a") + lacking(point["normal_form"], "text latex monomials")
    assert not lacking(point["branches"][0], "symmetry description stable stable_ranges direction cubic")
    assert (point["value"], point["kind"]) == (pytest.approx(4.6394332), "pitchfork")
    window = ["--vary", "gamma", "4.5", "5", "--vary", "delta", "0.5", "0.6"]
    data = command("curves", "brusselator-1", *window, "--degrees", "1", "--out", "out")
    assert not lacking(data, "curves special_points grid growth files")
    assert {path.name for path in Path("out").iterdir()} == {"curves.csv", "curves.png"}


@pytest.mark.dolfinx
def test_simulating_in_python():
    Path("case.toml").write_text(EVERY_KEY, encoding="utf-8")
    seen = []
    summary = bsfem.run("case.toml", "run", overwrite=True, observers=[seen.append], progress=False)
    assert summary["species"]["U"]["mean"] == pytest.approx(1 / 7, rel=2e-3)
    assert len(seen) == summary["steps"] + 1
    assert bsfem.resume("run", {"time.end": 12}, progress=False, comm=seen[0].comm)["t"] == 12
    run = bsfem.open_run("run")
    assert list(run.times) == list(run.table("series")["t"]) == [0, 4, 8, 12]
    assert (run.summary["status"], run.case.time.end) == ("finished", 12)
    assert run.points("u").shape == (len(run.values("u", frame=0)), 3)
    assert (run.bulk()["U"] == run.values("U")).all() and (run.surface(0)["u"] == 0).all()
    assert run.amplitudes("u", 2).shape == (4, 5)
    assert {"surface.png", "bulk.png"} <= {path.name for path in bsfem.plot("run", animation=False)}

    changes = {"geometry.size": 0.7, "time.end": 1, "time.step": 0.05, "output.mode": 1, "surface.u.noise": 0}
    simulation = bsfem.Simulation(bsfem.load("brusselator-1", changes), initial=lambda name, x: 2 + x[:, 2])
    points, values = simulation.fields()["u"]
    assert values == pytest.approx(2 + points[:, 2], abs=1e-2)
    assert bsfem.analysis.name_pattern(simulation.harmonics()["u"]).symmetry == "Y_1^0"
    assert [(state.t, state.steps, state.is_output) for state in simulation][-1] == (1, 20, True)
    assert not lacking(simulation.statistics()["V"], STATISTICS) + lacking(simulation, "case comm state")
    assert simulation.mode().shape == (3,)


@pytest.mark.dolfinx
def test_run_resume_plot_and_mesh():
    options = [*COARSE, "--set", "time.end=0.01", "--set", "output.every=0.01", "--set", "output.mode=1"]
    summary = command("run", "cdc42", *options, "--out", "run", "--overwrite")
    keys = "status t steps rejected_steps species pattern conserved mesh solver seconds warnings seed ranks"
    assert not lacking(summary, keys + " versions title scheme error folder")
    assert not lacking(summary["species"]["u"], STATISTICS + " rms")
    keys = "l symmetry description nearest misfit amplitude rotation dynamics period species"
    assert not lacking(summary["pattern"], keys) + lacking(summary["conserved"][0], "total initial final")
    assert not lacking(summary["mesh"], MESH + " area volume")
    assert not lacking(summary["solver"], "unknowns method setups solves iterations")
    assert command("resume", "run", "--set", "time.end=0.02")["t"] == 0.02
    files = "bulk.pvd surface.pvd fields series.csv spectrum.csv amplitudes.csv mode.csv resolved.toml"
    files += " summary.json checkpoint.npz checkpoint-previous.npz"
    assert not lacking({path.name: 0 for path in Path("run").iterdir()}, files)
    for name, columns in (
        ("series", "t U.min u.rate_l2"),
        ("spectrum", "u.rms3"),
        ("amplitudes", "u.A3_2.im"),
    ):
        assert not lacking(bsfem.open_run("run").table(name), columns)
    pictures = command("plot", "run", "--time", "0", "--no-animation", "--out", "pictures")["files"]
    assert {"surface.png", "bulk.png", "map.png", "history.png"} <= {Path(file).name for file in pictures}
    assert not lacking(command("mesh", "cdc42", *COARSE, "--out", "ball.vtu"), MESH + " area volume file")
    assert command("mesh", "ball.vtu", "--scale", "2")["volume"] == pytest.approx(32 * np.pi / 3, rel=0.25)


@pytest.mark.dolfinx
def test_verify_sweep_and_doctor():
    options = [
        *ONSET,
        *COARSE,
        "--distances",
        "0.04",
        "--no-noise",
        "--coefficient",
        "a=-3",
        "--out",
        "check",
    ]
    result = command("verify", "brusselator-1", *options, status=1)
    assert not lacking(result, "verdict passed runs checks point shift prediction folder")
    options = [*COARSE, "--set", "time.end=1", "--grid", "gamma=4:5:2", "--seeds", "1", "--out", "grid"]
    rows = command("sweep", "brusselator-1", *options)["points"]
    assert [(row["gamma"], row["seed"], row["status"]) for row in rows] == [
        (4, 1, "finished"),
        (5, 1, "finished"),
    ]
    assert not lacking(rows[0], "folder l symmetry description dynamics period u.mean u.std u.min u.max")
    assert Path("grid/sweep.csv").exists() and Path("grid/sweep.png").exists()
    assert not lacking(command("doctor")["checks"][0], "check ok detail")
