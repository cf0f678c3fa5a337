import json
from pathlib import Path

import pytest
from cases import COARSE
from programs import call

import bsfem

pytestmark = pytest.mark.dolfinx

QUICK = {"geometry.size": 0.6, "geometry.degree": 3}


def test_the_amplitude_converges_with_nonlinear_flux_and_a_conserved_total():
    result = bsfem.verify(bsfem.load("cdc42", QUICK), 1, "d", (2, 10), distances=[0.04, 0.02], out="out")
    assert result.passed
    far, noise, near = result.runs
    assert (noise["start"], noise["simulated_symmetry"]) == ("noise", "Y_1^0")
    assert near["difference"] == pytest.approx(far["difference"] / 2, abs=2e-3)
    assert abs(near["difference"]) < 0.01
    assert json.loads(Path("out/verify.json").read_text())["verdict"] == "pass"
    assert Path("out/verify.png").exists()


def test_a_wrong_coefficient_fails():
    options = [f"--set={key}={value}" for key, value in COARSE.items()] + [
        "--distances",
        0.01,
        "--no-noise",
        "--json",
    ]
    (run,) = call("verify", "brusselator-1", *options)["runs"]
    assert abs(run["difference"]) < 0.01
    checks = call("verify", "brusselator-1", *options, "--coefficient", "a=-0.45", status=1)["checks"]
    assert [check["check"] for check in checks if not check["passed"]] == ["amplitude of Y_1^0, toward onset"]


def test_a_hopf_point_is_checked_by_its_growth_and_frequency():
    result = bsfem.verify(bsfem.load("brusselator-1", COARSE), 0, distances=[0.01])
    assert result.passed
    assert result.runs[0]["simulated_frequency"] == pytest.approx(1.417669, rel=0.01)


def test_a_subcritical_point_predicts_no_pattern():
    model = bsfem.Model(
        parameters={"m": 2.1}, surface={"u": {"diffusion": 1, "reaction": "m*u + u^3", "guess": 0}}
    )
    result = bsfem.verify(bsfem.load(model, QUICK), 1)
    assert result.passed
    assert "no stable small pattern" in result.prediction
