"""Growth rates on any cell, against exact spectra, independent solvers and simulations."""

import json
from pathlib import Path

import numpy as np
import pytest
from cases import DISKS, example
from programs import call, launch_json, save
from scipy.special import jn_zeros, jnp_zeros

import bsfem
from bsfem.analysis import stability
from bsfem.mesh.symmetry import wall_rotations
from bsfem.model.invariance import kept_rotations
from bsfem.simulation.initial_mesh import first_mesh
from bsfem.storage.vtk import read_frame

SPECTRAL = {"solver.method": "spectral"}
ELLIPSOID = {"geometry.shape": "ellipsoid"}
on_mesh = pytest.mark.dolfinx


def roots(result):
    return [complex(rate["growth"], rate["frequency"]) for rate in result["rates"]]


def dispersion(case, count):
    found = [root for mode in stability(case).modes for root in mode.roots for _ in range(2 * mode.l + 1)]
    return sorted(found, key=lambda root: -root.real)[:count]


@pytest.mark.parametrize("name", ["brusselator-1", "cdc42", "min-ball"])
def test_a_series_gives_the_dispersion_relation_with_each_root_as_often_as_it_occurs(name):
    case = example(name, {"geometry.tolerance": 1e-7})
    assert roots(bsfem.rates(case, 12)) == pytest.approx(dispersion(case, 12), rel=1e-6, abs=1e-8)


@on_mesh
def test_a_mesh_of_the_ball_converges_to_the_dispersion_relation():
    exact, errors = dispersion("brusselator-2", 16), []
    for size in (0.5, 0.25):
        changes = {"solver.method": "direct", "geometry.size": size, "geometry.degree": 2}
        errors.append(
            np.abs(np.subtract(roots(bsfem.rates(example("brusselator-2", changes), 16)), exact)).max()
        )
    assert errors[1] < min(errors[0] / 8, 2e-3)


@on_mesh
def test_the_ellipsoid_on_defaults_and_its_files():
    result = call("stability", "brusselator-2", "--set=geometry.shape=ellipsoid", "--set=gamma=4.5", "--json")
    known = [-0.1401156] * 2 + [-0.1566132] * 2 + [-0.1934097] + [-0.2202538] + [-0.2493013] * 2
    assert roots(result)[:8] == pytest.approx(known, abs=2e-3)
    assert (len(result["rates"]), result["stable"], result["warnings"]) == (10, True, [])
    assert result["state"]["u"]["mean"] == pytest.approx(2.437274, rel=1e-4)
    assert result["state"]["u"]["std"] == pytest.approx(0.0082717, rel=0.01)
    folder = Path(result["folder"])
    mesh, fields = read_frame(folder / "modes-surface.vtu")
    assert np.abs(fields["u.mode1"]).max() == pytest.approx(1)
    x, y, _ = mesh.points.T
    shapes = np.column_stack([x * y, x**2 - y**2, x * mesh.points[:, 2], y * mesh.points[:, 2]])
    assert np.linalg.lstsq(shapes, fields["u.mode1"])[1] < 0.1 * np.sum(fields["u.mode1"] ** 2)
    assert json.loads((folder / "stability.json").read_text())["rates"] == result["rates"]
    assert (folder / "modes.png").exists()


@on_mesh
def test_exact_multiples_and_a_conserved_total_on_a_disk():
    """Two equal species that do not meet have each of the disk's rates twice, even on a mesh."""
    model = bsfem.Model(bulk={name: {"diffusion": 1, "initial": 1} for name in "AB"})
    result = bsfem.rates(bsfem.Case(model, geometry={"shape": "disk"}), 10)
    first, second, radial = (-(jnp_zeros(m, 1)[0] ** 2) for m in (1, 2, 0))
    assert roots(result) == pytest.approx([first] * 4 + [second] * 4 + [radial] * 2, rel=2e-3)
    assert (result["stable"], result["conserved"]) == (True, ["A", "B"])


@on_mesh
@pytest.mark.parametrize("frequency", [30, 3000])
def test_a_hopf_pair_far_from_the_real_axis_comes_first(frequency):
    """Dozens of slow real rates lie nearer zero than it does."""
    surface = {
        "p": {"diffusion": 1, "reaction": f"0.01*p - {frequency}*q"},
        "q": {"diffusion": 1, "reaction": f"0.01*q + {frequency}*p"},
        "s": {"diffusion": 0.01, "reaction": "-0.02*s"},
    }
    result = bsfem.rates(bsfem.Case(bsfem.Model(surface=surface), geometry={"shape": "disk"}), 4)
    assert roots(result) == pytest.approx([0.01 + frequency * 1j, -0.02, -0.03, -0.03], abs=1e-4)
    assert result["unstable"] == 2


@on_mesh
def test_short_waves_that_the_first_mesh_cannot_hold_are_found():
    turing = {
        "u": {"diffusion": 2e-4, "reaction": "0.1 - u + u^2*v"},
        "v": {"diffusion": 4e-3, "reaction": "0.9 - u^2*v"},
    }
    case = bsfem.Case(bsfem.Model(surface=turing), geometry={"shape": "disk"})
    jacobian = np.array([[0.8, 1], [-1.8, -1]])
    exact = max(np.linalg.eigvals(jacobian - m**2 * np.diag([2e-4, 4e-3])).real.max() for m in range(99))
    assert roots(bsfem.rates(case, 2)) == pytest.approx([exact] * 2, abs=2e-3)
    coarse = bsfem.rates(case.set({"geometry.size": 0.5}), 2)
    assert any("more than geometry.tolerance" in warning for warning in coarse["warnings"])


@on_mesh
def test_a_fixed_value_a_well_mixed_species_and_a_mean():
    model = bsfem.Model(
        bulk={
            "U": {"diffusion": 1, "fixed": 1, "initial": 1},
            "W": {"diffusion": "inf", "reaction": "1 - 2*W"},
        },
        surface={"u": {"diffusion": 1, "reaction": "W + u/2 - 4*mean(u)"}},
    )
    result = bsfem.rates(bsfem.Case(model, geometry={"shape": "disk"}), 7)
    dirichlet = -(jn_zeros(0, 1)[0] ** 2)
    assert roots(result) == pytest.approx([-0.5, -0.5, -2, -3.5, -3.5, -3.5, dirichlet], rel=1e-3)


def test_two_spots_from_a_run_leave_out_their_rotations():
    bsfem.run(example("brusselator-2", SPECTRAL | {"time.end": 120, "output.every": 120}), "run")
    result = bsfem.rates("brusselator-2", 3, start="run")
    assert result["state"]["u"]["std"] == pytest.approx(0.6940710, rel=1e-5)
    assert roots(result) == pytest.approx([-0.1308018, -0.1308018, -0.2934340], rel=1e-5)
    assert (result["stable"], len(result["rotations"])) == (True, 2)


@on_mesh
def test_a_mesh_makes_the_zero_of_a_rotation_small_and_it_is_left_out_all_the_same():
    case = example("brusselator-2", {"geometry.shape": "disk", "gamma": 5.5, "output.every": 200})
    bsfem.run(case, "run")
    result = bsfem.rates(case, 2, start="run")
    assert result["state"]["u"]["std"] > 0.3
    assert len(result["rotations"]) == 1
    assert result["rates"][0]["growth"] < -0.05


@on_mesh
@pytest.mark.parametrize(
    ("changes", "count"),
    [
        ({}, 3),
        (ELLIPSOID, 1),
        (ELLIPSOID | {"geometry.axes": [1, 1.02, 1.5]}, 0),
        (ELLIPSOID | {"geometry.size": 0.25, "geometry.degree": 1}, 1),
        ({"geometry.shape": "box"}, 0),
        ({"geometry.shape": "disk"}, 1),
        ({"geometry.shape": "ellipse"}, 0),
        ({"membranes.cap.where": "x > 0.5"}, 1),
        ({"compartments.core": {"radius": 0.4, "centre": [0, 0.3, 0]}}, 1),
        ({"surface.u.reaction": "x + y - u"}, 1),
        ({"surface.u.reaction": "(z > 0.3) - u"}, 1),
        ({"surface.u.reaction": "x + y^2 - u"}, 0),
        ({"surface.u.velocity": ["-y", "x", 0]}, 1),
    ],
)
def test_the_rotations_of_a_cell_and_its_model(changes, count):
    case = bsfem.load(bsfem.Model(surface={"u": {"diffusion": 1, "initial": 1}}), changes)
    tagged_mesh = first_mesh(case)[1]
    assert len(kept_rotations(case.model, wall_rotations(tagged_mesh), tagged_mesh.mesh.points)) == count


@on_mesh
@pytest.mark.parametrize("gamma", [4.4, 5.2])
def test_a_stable_state_stays_and_an_unstable_one_leaves_at_its_rate(gamma):
    changes = {"geometry.shape": "ellipse", "gamma": gamma, "geometry.size": 0.3, "geometry.degree": 3}
    case = example("brusselator-3", changes)
    result = bsfem.rates(case, 2, out="modes")
    (leading, _), nudge = roots(result), {"surface.u.initial": "previous", "surface.u.noise": 1e-7}
    assert result["stable"] == (gamma < 5)
    end = 60 if result["stable"] else 9 / leading.real
    timing = {"time.end": end, "time.step": end / 400, "output.every": end / 8}
    simulation = bsfem.Simulation(case.set({"start.run": "modes/state.npz", **nudge, **timing}))
    states = np.array([state.y for state in simulation if state.is_output])
    moves = np.linalg.norm(np.diff(states, axis=0), axis=1)
    if result["stable"]:
        assert np.abs(states - states[0]).max() < 1e-6
    else:
        assert np.log(moves[-1] / moves[-2]) / (end / 8) == pytest.approx(leading.real, rel=0.05)


@on_mesh
def test_one_and_two_ranks_agree():
    case = save(example("nucleus", DISKS))
    one, two = call("stability", case, "--json"), launch_json("stability", case, ranks=2)
    assert roots(two) == pytest.approx(roots(one), abs=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--count", 0], "count of rates"),
        (["--count", 2, "--set", "bulk.U.flux=sin(t)"], "bulk.U.flux: it depends on the time"),
        (["--from", "nowhere"], "holds no state"),
        (["--from", "nowhere", "--max-degree", 3], "Use --count"),
    ],
)
def test_bad_requests(arguments, message):
    assert message in call("stability", "brusselator-1", *arguments, "--json", status=2)["error"]
