"""Compartments, membranes, patches and flows, against exact or independently computed answers."""

from pathlib import Path

import numpy as np
import pytest
import pyvista
from cases import DISKS, assert_same, example, final, three_compartments
from programs import call, launch_json, save
from scipy.integrate import solve_ivp
from scipy.special import i0

import bsfem
from bsfem import InputError

pytestmark = pytest.mark.dolfinx

FLAT = {"shape": "disk", "size": 0.3, "degree": 3}
BAR = {"shape": "rectangle", "sides": [2, 1], "size": 0.25, "degree": 3}
ENDS = {"left": {"group": "xmin"}, "right": {"of": "surface", "group": "xmax"}}


def means(summary, names):
    return [summary["species"][name]["mean"] for name in names]


def simple(geometry, end, *, bulk=None, surface=None, totals=None, **regions):
    model = bsfem.Model(bulk=bulk, surface=surface, totals=totals)
    return bsfem.Case(model, geometry=geometry, time={"end": end}, output={"every": end / 4}, **regions)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"output.every": 0.5}, [1.069997, 1.293634, 0.383728]),
        ({"time.end": 200, "output.every": 50}, [2.216238, 7.243168, 0.643837]),
        (DISKS, [0.716269, 0.617921, 0.275637]),
    ],
)
def test_nucleus(changes, expected):
    assert means(bsfem.run(bsfem.load("nucleus", changes)), "CNq") == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize(
    ("changes", "expected", "tolerance"),
    [
        ({}, 0.99200, 5e-3),
        ({"bulk.U.flux": 0, "bulk.U.fixed.cap": 0, "geometry.size": 0.25, "geometry.degree": 3}, 0.661, 0.03),
    ],
)
def test_cap(changes, expected, tolerance):
    summary = bsfem.run(bsfem.load("cap", changes | {"bulk.U.initial": "ground", "time.end": 1}))
    assert means(summary, "U") == pytest.approx([expected], rel=tolerance)
    assert summary["regions"]["cap"]["measure"] == pytest.approx(np.pi, rel=2e-3)
    if not changes:  # All that is made leaves through the cap.
        assert 5 * summary["species"]["U"]["regions"]["cap"]["integral"] == pytest.approx(
            4 * np.pi / 3, rel=2e-3
        )


def test_arc():
    summary = bsfem.run(example("arc", {"output.every": 25}))
    assert means(summary, "LPlp") == pytest.approx([1.298057] * 4, rel=1e-4)
    regions = {name: set(row["regions"]) for name, row in summary["species"].items()}
    assert (regions["L"], regions["l"], regions["p"]) == (
        {"bulk", "surface", "arc"},
        {"surface", "arc"},
        {"arc"},
    )


def test_flow():
    summary = bsfem.run(example("flow"))
    assert [summary["species"]["u"][key] for key in ("max", "std")] == pytest.approx(
        [8.002685, 1.732826], rel=5e-3
    )
    assert summary["warnings"] == []


@pytest.mark.parametrize(
    ("name", "changes"),
    [("par", {}), ("par-fast-bulk", {"bulk.Ac.diffusion": "inf", "bulk.Pc.diffusion": float("inf")})],
)
def test_par(name, changes):
    summary = bsfem.run(
        example(name, changes | {"geometry.size": 1, "geometry.degree": 3, "geometry.interior_size": 8})
    )
    found = [*means(summary, "AP"), summary["species"]["A"]["max"]]
    assert found == pytest.approx([0.79222, 1.79016, 1.91851], rel=5e-3)


@pytest.mark.parametrize("settled", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_hes1(settled):
    """By its end time the run is steady, so its ground state is a quick way to the same numbers."""
    ground = {"bulk.m.initial": "ground", "bulk.p.initial": "ground", "time.end": 1, "time.step": 1}
    summary = bsfem.run(
        example("hes1", {"geometry.size": 4, "geometry.degree": 3} | (ground if settled else {}))
    )
    m, p = (summary["species"][name] for name in "mp")
    assert (m["integral"], p["integral"]) == pytest.approx((34.962, 715.47), rel=5e-3)
    assert m["regions"]["gene"]["mean"] > m["regions"]["nucleus"]["mean"] > m["regions"]["bulk"]["mean"]


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_totals_hold_across_three_compartments_without_the_correction(monkeypatch, method):
    monkeypatch.setattr("bsfem.core.conservation.ConservationLaws.remove_rounding", lambda *_: ())
    summary = bsfem.run(three_compartments({"solver.method": method}))
    (total,) = summary["conserved"]
    assert (total["total"], total["removed"]) == ("A + B + 2*C + m + g", 0)
    assert total["final"] == pytest.approx(total["initial"], rel=1e-12 if method == "direct" else 1e-7)
    assert min(means(summary, "ABCmg")) > 1e-3


def test_a_total_is_found_when_patches_tile_a_membrane_and_not_when_they_overlap():
    def totals(split):
        halves = {"up": {"where": "y > 0"}, "down": {"where": f"y < {split}"}}
        bulk = {"U": {"diffusion": 1, "flux": {"up": "-U", "down": "-U"}}}
        case = simple(FLAT, 1, bulk=bulk, surface={"u": {"diffusion": 1, "reaction": "U"}}, membranes=halves)
        return call("show", save(case), "--json")["conserved"]

    assert (totals(0), totals(0.1)) == (["U + u"], [])


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_fixed_values_that_move(method):
    """U = exp(-t) cos(x) solves the heat equation."""
    bulk = {"U": {"diffusion": 1, "fixed": "exp(-t)*cos(x)", "initial": "cos(x)"}}
    points, values = final(
        simple(FLAT, 1, bulk=bulk).set({"solver.method": method, "time.tolerance": 1e-5})
    ).fields()["U"]
    assert values == pytest.approx(np.exp(-1) * np.cos(points[:, 0]), abs=1e-4)


def test_a_flow_between_fixed_ends_and_its_ground_state():
    bulk = {"U": {"diffusion": 0.5, "velocity": [1, 0], "fixed": {"left": 0, "right": 1}}}
    points, values = final(simple(BAR, 1, bulk=bulk, membranes=ENDS)).fields()["U"]
    assert values == pytest.approx(np.expm1(2 * (points[:, 0] + 1)) / np.expm1(4), abs=1e-4)


def test_a_flow_that_changes_in_time_and_a_membrane_species_fixed_on_a_patch():
    """The wave cos(θ - t²/2) fades on the unit circle."""
    flowing = {"diffusion": 0.1, "velocity": ["-t*y + x", "t*x + y", 0], "initial": "2 + x"}
    pinned = {"diffusion": 1, "reaction": 1, "fixed": {"arc": 0}, "initial": 0}
    case = simple(FLAT, 2, surface={"u": flowing, "w": pinned}, membranes={"arc": {"where": "x > 0.9"}})
    points, values = final(case.set({"time.tolerance": 1e-5})).fields()["u"]
    assert values == pytest.approx(2 + np.exp(-0.2) * points[:, :2] @ [np.cos(2), np.sin(2)], abs=1e-3)
    steady = bsfem.run(case.set({"time.end": 60, "output.every": 15, "surface.u.velocity": [0, 0]}))
    assert steady["species"]["w"]["max"] == pytest.approx((np.pi - np.arccos(0.9)) ** 2 / 2, rel=2e-3)


def test_a_flow_too_fast_for_linear_elements_is_warned_of():
    changes = {"surface.u.diffusion": 0.01, "time.end": 0.1, "geometry.size": 0.5, "geometry.degree": 1}
    summary = bsfem.run(example("flow", changes))
    assert any("surface.u.velocity: the flow is too fast" in warning for warning in summary["warnings"])


def test_diffusion_by_region():
    """A source in a disk of diffusion 0.1, inside a ring of diffusion 2 that is held at 0."""
    species = {
        "in": ["bulk", "core"],
        "diffusion": {"bulk": 2, "core": 0.1},
        "reaction": {"core": 1},
        "fixed": 0,
    }
    case = simple(FLAT, 1, bulk={"U": species}, compartments={"core": {"shape": "disk", "radius": 0.5}})
    core = bsfem.run(case)["species"]["U"]["regions"]["core"]
    assert core["mean"] == pytest.approx(np.log(2) / 16 + 0.25 / 0.8, rel=1e-3)


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_well_mixed_species_means_and_sizes(method):
    """All but x, whose mean is 0, is uniform, so the means solve three ordinary differential equations."""
    bulk = {
        "U": {
            "diffusion": "inf",
            "flux": "u - U*(2 + x)",
            "reaction": "-integral(u)/area",
            "initial": "1 + x",
        },
        "V": {"diffusion": 1, "reaction": "1e4*(mean(U) - mean(V)) + volume", "initial": 0},
    }
    case = simple(
        FLAT, 1, bulk=bulk, surface={"u": {"diffusion": 1, "reaction": "U*(2 + x) - u", "initial": 0}}
    )
    summary = bsfem.run(case.set({"solver.method": method}), "run")

    def rates(_, y):
        return 2 * (y[2] - 2 * y[0]) - y[2], 1e4 * (y[0] - y[1]) + np.pi, 2 * y[0] - y[2]

    expected = solve_ivp(rates, (0, 1), [1, 0, 0], "Radau", rtol=1e-9).y[:, -1]
    assert means(summary, "UVu") == pytest.approx(expected, rel=2e-3)
    assert summary["steps"] < 200
    assert bsfem.open_run("run").values("U") == pytest.approx(summary["species"]["U"]["mean"])


def test_totals_fix_the_ground_state_on_any_shape():
    surface = {"u": {"diffusion": 1, "velocity": [1, 0]}}
    case = simple(FLAT, 1, surface=surface, totals={"2*u": "6*area"})
    points, values = bsfem.Simulation(case).fields()["u"]
    assert values == pytest.approx(3 * np.exp(points[:, 0]) / i0(1), rel=1e-3)
    assert "but the run starts with" in bsfem.run(case.set({"surface.u.initial": 1}))["warnings"][0]


def test_each_region_opens_under_its_name():
    summary = bsfem.run(three_compartments(), "run")
    run, found = bsfem.open_run("run"), {}
    for name, region in summary["regions"].items():
        reader = pyvista.get_reader(f"run/{name}.pvd")
        assert reader.time_values == list(run.times)
        grid = reader.read()[0]
        found[name] = "".join(grid.point_data)
        sizes = grid.tessellate(max_n_subdivide=3).compute_cell_sizes()
        assert np.abs(sizes["Length"] + sizes["Area"]).sum() == pytest.approx(region["measure"], rel=0.02)
    assert found == {
        "bulk": "A",
        "ring": "B",
        "core": "BC",
        "surface": "",
        "gate": "g",
        "wall": "m",
        "rim": "",
    }
    assert len(run.values("B")) == len(np.unique(run.points("B"), axis=0)) > run.region("ring").n_points
    assert run.summary["bsfem_format"] == 2
    pictures = {path.name for path in bsfem.plot("run", animation=False)}
    assert {
        "bulk.png",
        "surface.png",
        "membrane-gate.png",
        "membrane-wall.png",
        "membrane-rim.png",
    } <= pictures
    bsfem.run(simple(FLAT, 1, bulk={"U": {"diffusion": 1}}), "run", overwrite=True)
    assert not [file for file in Path("run").rglob("*") if "ring" in file.name or "wall" in file.name]


def test_a_users_file_with_a_regions_name_is_not_replaced():
    bsfem.run(simple(FLAT, 1, bulk={"U": {"diffusion": 1}}), "run")
    Path("run/ring.pvd").write_text("mine")
    with pytest.raises(InputError, match=r"ring\.pvd was not written by bsfem"):
        bsfem.run(three_compartments(), "run", overwrite=True)


def test_regions_resume_on_another_count_of_ranks():
    case = three_compartments({"bulk.C.diffusion": "inf"})
    bsfem.run(case, "whole")
    launch_json("run", save(case), "--set", "time.end=0.5", "--out", "run", ranks=3)
    Path("run/series.csv").write_text("")
    launch_json("resume", "run", "--set", "time.end=1", ranks=2)
    assert_same("run", "whole")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bulk.N.in": "nucleous"}, "bulk.N.in: unknown region 'nucleous'. Did you mean 'nucleus'"),
        ({"bulk.C.flux.nucleus": 1}, "'nucleus' is a compartment, but this needs a membrane"),
        ({"bulk.C.reaction": {"envelope": 1}}, "'envelope' is a membrane"),
        ({"bulk.C.reaction": "-N"}, "bulk.C.reaction: it uses N, which lives only in 'nucleus'.* in 'bulk'"),
        ({"bulk.C.flux.surface": "p"}, "flux.surface: it uses p, which lives only on 'envelope'"),
        ({"bulk.N.flux": 1}, "bulk.N.flux: 'surface' does not touch 'nucleus'"),
        ({"bulk.N.diffusion": "x"}, "bulk.N.diffusion: it is negative"),
        ({"surface.p.diffusion": "inf"}, "only a bulk species"),
        ({"membranes.cap.where": "x > 3"}, "membranes.cap: it is empty"),
        ({"membranes.cap.where": "x - 1"}, "expected a condition"),
        ({"membranes.cap.where": "C > 1"}, "only parameters and position"),
        ({"membranes.cap.group": 3}, "there is no group 3"),
        ({"membranes.a.of": "b", "membranes.b.of": "a"}, "circular"),
        ({"membranes.Nucleus.where": "x > 0"}, "the name 'Nucleus' is taken"),
        ({"compartments.nucleus.centre": [1.5, 0]}, "the cell and 'nucleus' cross"),
        ({"compartments.nucleus.centre": [5, 0]}, "does not lie inside the cell"),
        ({"compartments.nucleus.shape": "ball"}, "3 dimensions, but the cell has 2"),
        ({"compartments.shell": {"shape": "disk", "radius": 1.5}}, "'bulk' and 'nucleus' do not touch"),
        ({"compartments.twin": {"shape": "rectangle", "sides": [3, 0.5]}}, "'nucleus' and 'twin' cross"),
        ({"totals.C": 1}, "totals.'C': the equations do not conserve it"),
    ],
)
def test_bad_regions_name_the_cause(changes, message):
    with pytest.raises(InputError, match=message):
        bsfem.run(bsfem.load("nucleus", DISKS).set(changes), "run")
    assert not Path("run").exists()
