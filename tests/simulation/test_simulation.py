import runpy

import numpy as np
import pytest
from cases import COARSE, DISK, final, single, small
from programs import ROOT, launch_json, save
from scipy.integrate import solve_ivp

import bsfem
from bsfem.analysis import stability
from bsfem.model import conservation

pytestmark = pytest.mark.dolfinx


@pytest.mark.parametrize(("tuned", "tolerance"), [(False, 5e-3), (True, 1e-3)])
def test_the_race_problem(tuned, tolerance):
    case = bsfem.load(ROOT / "benchmarks/race.toml")
    summary = bsfem.run(case if tuned else bsfem.Case(case.model, time={"end": 200}), "run")
    series = bsfem.open_run("run").table()
    reference = {20: (1.941215, 3.414068, 2.436155, 0.445143), 200: (1.659642, 3.893355, 2.435846, 0.694071)}
    for t, expected in reference.items():
        found = [series[f"u.{key}"][list(series["t"]).index(t)] for key in ("min", "max", "mean", "std")]
        assert found == pytest.approx(expected, rel=5e-3)
        assert found[1] - found[0] == pytest.approx(expected[1] - expected[0], rel=tolerance)
    assert [summary["pattern"][key] for key in ("l", "symmetry", "dynamics")] == [2, "Y_2^0", "steady"]
    assert 2 * summary["solver"]["setups"] < summary["steps"]
    assert summary["warnings"] == []


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize(
    ("name", "changes", "totals"),
    [
        (
            "polarity-1",
            {"kappa": 0}
            | {f"sigma{i}": 0 for i in range(1, 5)}
            | {"surface.u.guess": 1, "surface.w.guess": 1},
            2,
        ),
        ("cdc42", {}, 1),
    ],
)
def test_totals_are_conserved(name, changes, totals, method):
    summary = bsfem.run(
        bsfem.load(name, changes | COARSE | {"time.end": 3, "output.every": 1, "solver.method": method})
    )
    assert len(summary["conserved"]) == totals
    assert not any("conserved" in warning for warning in summary["warnings"])
    for total in summary["conserved"]:
        assert total["final"] == pytest.approx(total["initial"], rel=1e-12)
        assert abs(total["removed"]) < 1e-9 * total["initial"]


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("error", [0.3, 1e-4])
def test_a_leak_is_left_in_and_reported(monkeypatch, method, error):
    """The flux is wrong, but the run is told that U + a is conserved."""
    case = bsfem.load("wave-pinning", COARSE | {"time.end": 5, "solver.method": method})
    laws = conservation.conserved_totals(case.model)
    monkeypatch.setattr(conservation, "conserved_totals", lambda *_: laws)
    summary = bsfem.run(case.set({"bulk.U.flux": f"-(1 + {error})*f"}))
    (total,) = summary["conserved"]
    assert any("the total U + a should be conserved" in warning for warning in summary["warnings"])
    assert total["final"] < (1 - error / 10) * total["initial"]


def test_the_scheme_itself_conserves_mass(monkeypatch):
    monkeypatch.setattr("bsfem.core.conservation.ROUNDING", 0.0)  # Nothing may be removed.
    (total,) = bsfem.run(bsfem.load("wave-pinning", COARSE | {"time.end": 5}))["conserved"]
    assert (total["final"], total["removed"]) == (pytest.approx(total["initial"], rel=1e-12), 0)


@pytest.mark.parametrize(
    ("name", "l", "end"),
    [
        ("brusselator-3", 3, 20),
        ("brusselator-1", 0, 10),
        ("polarity-2", 2, 5),
        ("cdc42", 1, 1),
        ("cdc42", 2, 1),
    ],
)
def test_growth_rates_match_the_dispersion_relation(name, l, end):
    case = bsfem.load(name)
    quiet = {f"{species.key}.noise": 0 for species in case.model.species}
    shape = ["1", "z", "x*y", "x*y*z"][l]
    changes = {
        "surface.u.initial": f"ground + 3e-3*{shape}",
        "time.end": end,
        "output.every": end / 10,
        "output.mode": l,
    }
    bsfem.run(case.set(quiet | changes), "run")
    amplitudes = bsfem.open_run("run").amplitudes("mode", l)
    signal = (amplitudes @ amplitudes[0].conj()).real
    mode = stability(case).modes[l]
    if mode.frequency:
        factor = max(
            np.roots([1, *-np.linalg.lstsq(np.transpose([signal[1:-1], signal[:-2]]), signal[2:])[0]]),
            key=np.imag,
        )
        assert np.angle(factor) * 10 / end == pytest.approx(mode.frequency, rel=0.01)
    else:
        factor = (signal[-1] / signal[0]) ** 0.1
    assert np.log(abs(factor)) * 10 / end == pytest.approx(mode.growth, rel=0.01)


def test_long_steps_do_not_damp_a_tiny_growing_mode():
    simulation = final(single("5*(u - 1)*(2 - u)", "1 + 1e-7", end=3).set({"output.every": 3}))
    assert simulation.statistics()["u"]["mean"] - 1 == pytest.approx(1 / (1 + 1e7 * np.exp(-15)), rel=0.03)


@pytest.mark.parametrize("scheme", ["imex", "rosenbrock"])
def test_stiff_kinetics_take_few_steps(scheme):
    reactions = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}  # Robertson's
    model = bsfem.Model(
        bulk={n: {"diffusion": 0, "reaction": r, "initial": int(n == "a")} for n, r in reactions.items()}
    )
    summary = bsfem.run(
        bsfem.Case(model, time={"end": 1000, "scheme": scheme}).set(DISK | {"geometry.degree": 1})
    )

    def rates(_, y):
        forward, back, loss = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return back - forward, forward - back - loss, loss

    expected = solve_ivp(rates, (0, 1000), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-14).y[:, -1]
    assert [row["mean"] for row in summary["species"].values()] == pytest.approx(expected, rel=5e-3)
    assert summary["steps"] < 600


def test_forcing_that_switches_on_and_the_rate_of_change():
    statistics = final(single("heaviside(t - 3.3) - u", 0, end=5)).statistics()["u"]
    assert statistics["mean"] == pytest.approx(1 - np.exp(-1.7), rel=2e-3)
    assert statistics["rate_l2"] / statistics["l2"] == pytest.approx(1 / np.expm1(1.7), rel=5e-3)


def test_fixed_steps_that_divide_neither_the_frames_nor_the_end():
    states = list(bsfem.Simulation(single("-u", end=1, step=0.3).set({"output.every": 0.5})))
    assert [(state.t, state.is_output) for state in states] == [
        (0, True),
        (0.3, False),
        (0.6, True),
        (0.9, False),
        (1, True),
    ]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("brusselator-2", {"geometry.shape": "ellipsoid"}),
        ("cdc42", {"geometry.shape": "rod"}),
        ("brusselator-2", {"geometry.shape": "ellipse", "bulk.U.reaction": "1 + x - U*V"}),
        ("brusselator-2", {"bulk.V.reaction": "-V^2"}),
    ],
)
def test_outside_the_theory_ground_is_steady_on_the_mesh(name, changes):
    simulation = bsfem.Simulation(
        bsfem.load(
            name,
            changes
            | COARSE
            | {"surface.u.noise": 0, "surface.v.noise": 0}
            | {"time.end": 0.5, "time.step": 0.1},
        )
    )
    start, *_, end = simulation
    assert start.y.min() > 0
    assert end.y == pytest.approx(start.y, rel=1e-8)


def test_noise_has_its_size_and_follows_the_seed():
    first, again, other = (
        bsfem.Simulation(small({"time.seed": seed}, {"geometry.size": 0.3})).fields()["u"][1]
        for seed in (1, 1, 2)
    )
    assert first.std() == pytest.approx(0.01, rel=0.1)
    assert (first == again).all()
    assert abs(np.corrcoef(first, other)[0, 1]) < 0.15


def test_iterative_solves_and_petsc_options_agree_with_direct_ones():
    direct = bsfem.run(small())["species"]["u"]["std"]
    assert bsfem.run(small({"solver.method": "iterative"}))["species"]["u"]["std"] == pytest.approx(
        direct, rel=1e-6
    )
    overridden = launch_json("run", save(small()), PETSC_OPTIONS="-pc_type ilu -ksp_view")
    assert overridden["solver"]["method"] == "gmres with ilu"
    assert overridden["species"]["u"]["std"] == pytest.approx(direct, rel=1e-6)


def test_multigrid_iterations_stay_flat():
    def iterations(size):
        changes = {"solver.method": "iterative", "time.end": 0.1, "K2": 100}
        return bsfem.run(small(changes, {"geometry.size": size, "geometry.degree": 2}))["solver"][
            "iterations"
        ]

    assert iterations(0.1) <= 1.5 * iterations(0.3)


def test_an_observer_can_stop_a_run():
    assert bsfem.run(small(), "run", observers=[lambda simulation: simulation.state.steps == 7])["t"] == 0.7
    assert list(bsfem.open_run("run").times) == [0, 0.5, 0.7]


@pytest.mark.parametrize("name", ["brusselator-4", "polarity-1"])
def test_a_coarse_mesh_is_warned_of(name):
    summary = bsfem.run(bsfem.load(name, {"geometry.size": 0.5, "geometry.degree": 1, "time.end": 0.1}))
    assert any("the mesh causes an error of about" in warning for warning in summary["warnings"])


def test_wave_pinning_agrees_with_finite_volumes():
    converged = runpy.run_path(ROOT / "analysis/wave_pinning.py")["converged"]
    species = bsfem.run(
        bsfem.load("wave-pinning", {"time.end": 2, "geometry.size": 0.35, "geometry.degree": 3})
    )["species"]
    found = species["U"]["mean"], species["a"]["mean"], species["a"]["std"]
    assert found == pytest.approx(converged(2, 32), rel=5e-3)
