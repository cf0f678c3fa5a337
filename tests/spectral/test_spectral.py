"""The spectral solver against exact solutions, published values and the finite elements. Few need DOLFINx."""

import json
import sys

import numpy as np
import pytest
from cases import assert_same, example, final
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import ROOT, call, launch, launch_json, save
from scipy.integrate import quad, solve_ivp
from scipy.optimize import minimize
from scipy.special import sph_harm_y, spherical_jn

import bsfem
from bsfem import InputError
from bsfem.analysis.linear.eigenmode import Eigenmode
from bsfem.analysis.linear.routes import ground_problem, linearised
from bsfem.spectral.transforms import gauss_rings
from bsfem.sphere.harmonics import real_harmonics, rotation, rotation_in_space, rows_of

RACE = ROOT / "benchmarks/race.toml"
KEYS = "min", "max", "mean", "std"


def spectral(case, changes=None, tolerance=None):
    case = example(case) if isinstance(case, str) else bsfem.load(case)
    accuracy = {"geometry.tolerance": tolerance, "time.tolerance": tolerance} if tolerance else {}
    return case.set({"solver.method": "spectral"} | accuracy | (changes or {}))


def simple(end, tolerance=None, *, bulk=None, surface=None, **tables):
    return spectral(
        bsfem.Case(bsfem.Model(bulk=bulk, surface=surface), time={"end": end}, **tables), None, tolerance
    )


def numbers(summary, keys=("mean", "std")):
    return [row[key] for row in summary["species"].values() for key in keys]


@given(st.integers(2, 20), st.integers(0, 99))
@settings(max_examples=15)
def test_the_transforms(top, seed):
    rings, x = gauss_rings(top, top), np.random.default_rng(seed).standard_normal((2, (top + 1) ** 2))
    values = rings.values(x)
    assert values.reshape(2, -1) == pytest.approx(
        x @ real_harmonics(top, rings.directions.reshape(3, -1).T), abs=1e-10
    )
    assert rings.coefficients(values) == pytest.approx(x, abs=1e-12)
    single = sph_harm_y(top, 0, rings.colatitudes, 0).real * np.sqrt(4 * np.pi)
    assert rings.values(np.eye(x.shape[1])[None, top * (top + 1)])[0, :, 0] == pytest.approx(
        single, abs=1e-11
    )


def test_the_race_to_its_last_digit():
    summary = bsfem.run(spectral(RACE, tolerance=1e-7), "run")
    series = bsfem.open_run("run").table()
    reference = {1: (1.941215, 3.414068, 2.436155, 0.445143), 10: (1.659642, 3.893355, 2.435846, 0.694071)}
    for frame, expected in reference.items():
        assert [series[f"u.{key}"][frame] for key in KEYS] == pytest.approx(expected, abs=1e-6)
    assert summary["warnings"] == []


@pytest.mark.parametrize(
    ("name", "changes", "l", "rms", "mean"),
    [
        ("brusselator-1", {}, 1, 0.56452, 1.73677),
        ("brusselator-2", {}, 2, 0.69377, 2.43585),
        ("brusselator-3", {}, 3, 0.67421, 3.51781),
        pytest.param("brusselator-4", {"time.end": 3000}, 4, 0.72187, 4.49485, marks=pytest.mark.slow),
        pytest.param("polarity-3", {"time.end": 2000}, 3, 0.39458, 1.33927, marks=pytest.mark.slow),
        pytest.param(
            "polarity-3", {"time.end": 6000, "delta1": 0.35}, 3, 0.18537, 1.33944, marks=pytest.mark.slow
        ),
    ],
)
def test_the_steady_patterns_to_their_last_digit(name, changes, l, rms, mean):
    u = bsfem.run(spectral(name, {"geometry.tolerance": 1e-4} | changes))["species"]["u"]
    assert (u["rms"][l], u["mean"]) == pytest.approx((rms, mean), abs=6e-6)


def test_the_error_falls_exponentially_with_the_degree_and_is_estimated():
    timing = {"time.end": 20, "time.step": 0.25, "time.scheme": "rosenbrock", "solver.radial_size": 9}
    meridian = {f"p{k}": [np.sin(k / 20), 0, np.cos(k / 20)] for k in range(32)}
    case = spectral(RACE, timing | {"output.probes": meridian})
    summaries = [bsfem.run(case.set({"solver.degree": top})) for top in (4, 8, 12, 16, 26)]
    *rough, exact = (np.array([row["u"] for row in summary["probes"].values()]) for summary in summaries)
    errors = np.abs(rough - exact).max(axis=1) / exact.max()
    assert np.all(errors[1:] < errors[:-1] / 30)
    ratios = [summary["accuracy"]["species"]["u"] for summary in summaries[:-1]] / errors
    assert np.all((ratios > 1) & (ratios < 10))


@pytest.mark.parametrize("timing", [{}, {"time.step": 0.1}])
def test_a_turned_start_gives_the_turned_result(timing):
    def result(turn):
        def initial(name, points):
            x, y, z = (points @ turn).T
            return 2 + (x * y * z + x - z**2 / 2 + y**3) * (0.3 if name.islower() else 0.1)

        case = spectral(
            "brusselator-3",
            {"solver.degree": 9, "time.end": 10, "surface.u.noise": 0, "surface.v.noise": 0} | timing,
        )
        return final(case, initial=initial).harmonics()["u"]

    vector = np.array([0.7, -1.1, 0.4])
    plain, turned = result(np.eye(3)), result(rotation_in_space(vector))
    assert np.abs(turned - plain).max() > 0.01
    for l in range(10):
        assert turned[rows_of(l)] == pytest.approx(rotation(l, vector) @ plain[rows_of(l)], abs=1e-10)


@pytest.mark.parametrize("l", [0, 1, 3])
def test_modes_grow_at_the_rates_of_the_dispersion_relation(l):
    """The model is linear, with coupled bulk reactions and a well-mixed species."""
    bulk = {
        "A": {"diffusion": 0.7, "reaction": "B/2 - 2*A", "flux": "u - A"},
        "B": {"diffusion": 2, "reaction": "A - B + C", "flux": "v/3 - B"},
        "C": {"diffusion": "inf", "reaction": "A - 3*C", "flux": "u/10"},
    }
    surface = {
        "u": {"diffusion": 0.02, "reaction": "2*u - v + A"},
        "v": {"diffusion": 1, "reaction": "u - v - C"},
    }
    case = simple(1, bulk=bulk, surface=surface, geometry={"radius": 1.5})
    case = case.set({"time.step": 1e-3, "solver.degree": 4, "solver.radial_size": 10})
    root = bsfem.analysis.stability(case).modes[l].roots[0]
    problem = ground_problem(case)
    mode = Eigenmode(linearised(problem.ball, np.zeros(5)), l, root)
    simulation = bsfem.Simulation(case, initial=mode.field(np.ones(2 * l + 1)))
    first, *_, last = (simulation.harmonics()["u"][l * l] for _ in simulation)
    assert (np.log(last / first), root.imag) == pytest.approx((root.real, 0), abs=1e-8)


@pytest.mark.parametrize(
    ("name", "end"), [("cdc42", 5), ("min-ball", 30), ("wave-pinning", 20), ("par-fast-bulk", 20)]
)
def test_totals_hold_with_no_correction(name, end):
    summary = bsfem.run(spectral(name, {"time.end": end, "geometry.shape": "ball"}))
    assert summary["conserved"]
    for total in summary["conserved"]:
        assert (total["final"], total["removed"]) == (pytest.approx(total["initial"], rel=1e-12), 0)


@pytest.mark.dolfinx
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        (
            "cdc42",
            {
                "time.end": 2,
                "surface.u.initial": "ground*(1 + z/5)",
                "surface.u.noise": 0,
                "surface.v.noise": 0,
            },
        ),
        ("min-ball", {"time.end": 40, "surface.d.initial": "ground*(1 + x/3)", "surface.d.noise": 0}),
    ],
)
def test_the_finite_elements_agree(name, changes):
    probes = {"output.probes": {"inside": [0.2, 0.1, 0.3], "pole": [0, 0, 1.01]}}
    mesh, series = (
        bsfem.run(example(name, changes | probes)),
        bsfem.run(spectral(name, changes | probes, 1e-4)),
    )
    for species, row in series["species"].items():
        found = [mesh["species"][species][key] for key in KEYS] + [
            own[species] for own in mesh["probes"].values()
        ]
        expected = [row[key] for key in KEYS] + [own[species] for own in series["probes"].values()]
        assert found == pytest.approx(expected, abs=0.01 * row["max"])
    assert row["std"] > 0.01 * row["mean"]


def test_time_position_means_and_a_well_mixed_species():
    bulk = {"U": {"diffusion": "inf", "reaction": "sin(t) - U^2", "flux": "-U*u/3", "initial": 1}}
    bulk["V"] = {"diffusion": 1, "reaction": "U - t*V + mean(u)^2", "initial": 0}
    surface = {"u": {"diffusion": 0.5, "reaction": "U*(1 + 3*z*(t < 1)) - mean(u)*u", "initial": 0.5}}
    found = bsfem.run(simple(2, 1e-7, bulk=bulk, surface=surface))["species"]

    def rates(t, state):
        U, V, level, slope = state
        return (
            np.sin(t) - U**2 - U * level,
            U - t * V + level**2,
            U - level**2,
            3 * U * (t < 1) - (level + 1) * slope,
        )

    state = solve_ivp(rates, (0, 1 - 1e-13), [1, 0, 0.5, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    U, V, level, slope = solve_ivp(rates, (1, 2), state, rtol=1e-11, atol=1e-12).y[:, -1]
    expected = U, V, level + slope, level - slope
    assert (found["U"]["mean"], found["V"]["min"], found["u"]["max"], found["u"]["min"]) == pytest.approx(
        expected, rel=2e-6
    )


def test_a_thin_layer_and_a_peak_inside():
    steep = {"U": {"diffusion": 1e-4, "reaction": "-U", "flux": "0.01*(1 - U)", "initial": 0}}
    summary = bsfem.run(simple(20, 1e-4, bulk=steep))
    assert summary["species"]["U"]["max"] == pytest.approx(1 / 1.99, rel=1e-4)
    spot = {"U": {"diffusion": 1, "initial": "exp(-((x - 0.1)^2 + (y + 0.15)^2 + z^2)/0.02)"}}
    summary = bsfem.run(simple(0.005, 1e-4, bulk=spot))
    assert summary["species"]["U"]["max"] == pytest.approx(2**-1.5, rel=1e-4)
    assert summary["species"]["U"]["integral"] == pytest.approx((0.02 * np.pi) ** 1.5, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_extremes_are_those_of_the_series(seed):
    rng = np.random.default_rng(seed)
    x, waves = rng.standard_normal(81), rng.standard_normal((4, 3))

    def field(name, points):
        if name == "u":
            return x @ real_harmonics(8, points)
        return np.cos(points @ waves.T * 1.5 + [1, 2, 3, 4]).sum(axis=1)

    case = simple(1, bulk={"U": {"diffusion": 1}}, surface={"u": {"diffusion": 1}})
    found = bsfem.Simulation(
        case.set({"solver.degree": 22, "solver.radial_size": 13}), initial=field
    ).statistics()
    cloud = rng.uniform(-1, 1, (20_000, 3))
    for name, key, sign in ((name, key, sign) for name in "Uu" for key, sign in (("min", 1), ("max", -1))):

        def height(points, name=name, sign=sign):
            points = np.atleast_2d(points)
            return sign * field(name, points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1))

        starts = cloud[np.argsort(height(cloud))[[0, 30]]]
        best = min(minimize(lambda p: height(p)[0], p, method="Nelder-Mead", tol=1e-7).fun for p in starts)
        assert found[name][key] == pytest.approx(sign * best, abs=1e-7)


def test_a_pattern_of_a_degree_that_the_first_series_lacks():
    summary = bsfem.run(
        spectral("brusselator-2", {"geometry.radius": 5, "gamma": 4.9, "time.end": 30, "output.every": 10})
    )
    fastest = max(
        bsfem.analysis.stability(spectral("brusselator-2", {"geometry.radius": 5, "gamma": 4.9})).modes,
        key=lambda m: m.growth,
    )
    assert summary["solver"]["degree"] >= 2 * (fastest.l - 1) > 16
    assert summary["pattern"]["l"] == pytest.approx(fastest.l, abs=2)
    forced = simple(1, surface={"u": {"diffusion": 0.01, "reaction": "cos(20*z) - u", "initial": 0}})
    weights = [
        (2 * l + 1) * spherical_jn(l, 20) ** 2 * ((1 - np.exp(-k)) / k) ** 2
        for l in range(2, 60, 2)
        for k in [1 + l * (l + 1) / 100]
    ]
    assert bsfem.run(forced)["species"]["u"]["std"] == pytest.approx(np.sqrt(sum(weights)), rel=2e-3)


def test_steps_and_peaks_in_the_data_are_right_or_warned_of():
    summary = bsfem.run(
        simple(0.05, surface={"u": {"diffusion": 1, "initial": "z > 0.5"}}, output={"every": 0.05})
    )
    assert (summary["species"]["u"]["mean"], summary["warnings"]) == (pytest.approx(0.25, rel=5e-3), [])
    source = {"u": {"diffusion": 1, "reaction": "exp(-200*(1 - z))", "initial": 0}}
    amount = quad(lambda z: np.exp(-200 * (1 - z)) / 2, 0, 1)[0]
    assert bsfem.run(simple(1, surface=source))["species"]["u"]["mean"] == pytest.approx(amount, rel=0.01)
    needle = "exp(-1e9*((x - 0.6)^2 + y^2 + (z - 0.8)^2))"
    for entry in ({"initial": needle}, {"reaction": needle, "initial": 0}):
        (warning,) = bsfem.run(simple(0.01, surface={"u": {"diffusion": 1} | entry}))["warnings"]
        assert "the series causes an error" in warning


def test_a_series_that_is_too_short_says_so():
    (warning,) = bsfem.run(spectral("brusselator-4", {"solver.degree": 5, "time.end": 60}))["warnings"]
    assert "solver.degree" in warning


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("min-rod", {}, "geometry.shape"),
        ("nucleus", {}, "compartments.nucleus"),
        ("cap", {}, "membranes.cap"),
        ("flow", {}, "velocity"),
        ("bulk-schnakenberg", {}, "bulk.u.reaction: the nonlinear"),
        ("brusselator-1", {"bulk.U.reaction": "-U*mean(V)"}, "nonlinear"),
        ("brusselator-1", {"bulk.U.fixed": 1, "bulk.U.flux": 0}, "fixed"),
        ("brusselator-1", {"bulk.U.reaction": "x - U"}, "position"),
        ("brusselator-1", {"bulk.U.reaction": "U > 1"}, "nonlinear"),
        ("brusselator-1", {"surface.u.diffusion": "2 + z"}, "surface.u.diffusion"),
    ],
)
def test_the_rest_is_refused_by_name(name, changes, cause):
    with pytest.raises(InputError, match=f"{cause}.*outside the spectral solver"):
        bsfem.run(spectral(name, changes))


def test_folders_resume_and_start_other_runs():
    case = spectral(
        "brusselator-2",
        {"time.end": 4, "time.step": 0.1, "output.every": 1, "solver.degree": 8, "output.mode": 2},
    )
    whole = bsfem.run(case, "whole")
    bsfem.run(case.set({"time.end": 2}), "parts")
    bsfem.resume("parts", {"time.end": 4})
    assert_same("parts", "whole", 1e-10)
    run = bsfem.open_run("whole")
    assert run.values("u") == pytest.approx(
        final(case).harmonics()["u"] @ real_harmonics(12, run.points("u"))
    )
    assert run.bulk().volume == pytest.approx(4 * np.pi / 3, rel=0.03)
    later = bsfem.Simulation(case.set({"start.run": "whole", "solver.degree": 12})).statistics()
    assert later["U"]["std"] == pytest.approx(whole["species"]["U"]["std"], rel=1e-10)
    with pytest.raises(InputError, match="keeps its mesh"):
        bsfem.resume("parts", {"solver.method": "auto"})


@pytest.mark.slow
@pytest.mark.dolfinx
def test_each_method_goes_on_from_the_other():
    timing = {"time.end": 10, "output.every": 10}
    expected = numbers(bsfem.run(spectral(RACE, {"time.end": 20})))
    for first, second in (("spectral", "auto"), ("auto", "spectral")):
        bsfem.run(bsfem.load(RACE, timing | {"solver.method": first}), first)
        start = {"solver.method": second, "start.run": first}
        assert numbers(bsfem.run(bsfem.load(RACE, timing | start))) == pytest.approx(expected, rel=0.01)


def test_it_needs_no_dolfinx_and_says_so():
    script = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "petsc4py", "gmsh", "basix", "ufl"]))
from bsfem.cli import main
sys.exit(main())
"""
    short = "--set", "time.end=2", "--json"
    done = launch(sys.executable, "-c", script, "run", "brusselator-1", *short)
    assert done.returncode == 2 and "solver.method=spectral" in done.stderr
    case = save(spectral("brusselator-1"))
    for command in (["run", case, "--out", "run"], ["resume", "run"], ["sweep", case, "--grid", "gamma=4,5"]):
        done = launch(sys.executable, "-c", script, *command, *short)
        assert done.returncode == 0, done.stderr
    assert [row["status"] for row in json.loads(done.stdout)["points"]] == ["finished"] * 2
    assert len(call("plot", "run", "--no-animation", "--json")["files"]) == 5


@pytest.mark.dolfinx
def test_under_mpirun():
    case = save(spectral("brusselator-1", {"time.end": 5}))
    assert numbers(launch_json("run", case, ranks=2)) == numbers(bsfem.run(case))
    rows = launch_json("sweep", case, "--grid", "gamma=4:5:3", "--set", "output.every=5", ranks=2)["points"]
    assert [row["status"] for row in rows] == ["finished"] * 3


def test_verify_finds_the_onset_unmoved():
    result = bsfem.verify(
        spectral("brusselator-1"), 1, "gamma", (4, 5), distances=[0.04, 0.02], from_noise=False
    )
    assert result.passed and abs(result.shift) < 1e-5
    assert [run["difference"] for run in result.runs if run["start"] == "prediction"] == pytest.approx(
        [-0.012, -0.0067], abs=1e-3
    )
