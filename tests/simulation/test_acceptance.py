"""The paper's cases at full length, against an independent spectral solver's converged values."""

import numpy as np
import pytest

import bsfem

pytestmark = [pytest.mark.dolfinx, pytest.mark.slow]


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize(
    ("name", "changes", "l", "symmetry", "outcomes"),
    [
        ("brusselator-1", {}, 1, "Y_1^0", [(0.56452, 1.73677)]),
        ("brusselator-2", {}, 2, "Y_2^0", [(0.69377, 2.43585)]),
        ("brusselator-3", {}, 3, "Y_3^2", [(0.67421, 3.51781)]),
        ("brusselator-4", {}, 4, "cubic", [(0.72187, 4.49485)]),
        ("polarity-2", {}, 2, "Y_2^0", [(0.36979, 1.00360), (0.40130, 1.00118)]),
        ("polarity-3", {}, 3, "Y_3^0", [(0.39458, 1.33927)]),
        ("polarity-3", {"delta1": 0.35, "time.end": 600}, 3, "Y_3^3", [(0.18537, 1.33944)]),
    ],
)
def test_steady_patterns(name, changes, l, symmetry, outcomes, seed):
    summary = bsfem.run(bsfem.load(name, changes | {"time.seed": seed}), "run")
    summary = bsfem.resume("run", {"time.end": 4 * summary["t"]})  # some seeds settle slowly
    pattern, u = summary["pattern"], summary["species"]["u"]
    assert (pattern["l"], pattern["symmetry"], pattern["dynamics"]) == (l, symmetry, "steady")
    assert (u["rms"][l], u["mean"]) in [pytest.approx(outcome, rel=0.01) for outcome in outcomes]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_limit_cycle(seed):
    pattern = bsfem.run(bsfem.load("polarity-1", {"time.seed": seed}), "run")["pattern"]
    assert (pattern["l"], pattern["dynamics"], pattern["period"]) == (
        1,
        "periodic",
        pytest.approx(7.17, rel=0.01),
    )
    run = bsfem.open_run("run")
    for values, expected in (
        (run.table()["u.mean"], (0.6894, 0.7445)),
        (run.table("spectrum")["u.rms1"], (0.2608, 0.3039)),
    ):
        assert (values[-80:].min(), values[-80:].max()) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("l", "expected"), [(1, [-1.2, -0.67, -0.36]), (3, [0.61, 0.30, 0.15])])
def test_amplitudes_near_onset(l, expected):
    result = bsfem.verify(f"brusselator-{l}", l, "gamma", (4, 6), distances=[0.04, 0.02, 0.01])
    assert result.passed
    found = np.array([100 * run["difference"] for run in result.runs if run["start"] == "prediction"])
    assert found == pytest.approx(expected, abs=0.15)
    assert (np.diff(np.abs(found)) < 0).all()
