"""Bodies of revolution on their half-section, against the answers for the 3D body."""

import meshio
import numpy as np
import pytest
from cases import assert_same, example, final
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from programs import call, launch_json, save
from scipy.special import jn_zeros

import bsfem
from bsfem import InputError
from bsfem.mesh.shapes import SHAPES
from bsfem.simulation.initial_mesh import first_mesh

simulates = pytest.mark.dolfinx
SECTION = {"geometry.axisymmetric": True}


def revolved(geometry=None, end=1, *, bulk=None, surface=None, **tables):
    model = bsfem.Model(bulk=bulk, surface=surface)
    geometry = {"axisymmetric": True} | (geometry or {})
    return bsfem.Case(model, geometry=geometry, time={"end": end, "tolerance": 1e-5}, **tables)


def strip(left=0.0, plane=(0, 1)):
    """The rectangle left < x < left + 1, 0 < y < 2 as a file. Its upper half is the group 2."""
    x, y = np.mgrid[left : left + 1 : 9j, 0:2:9j]
    points, index = np.zeros((81, 3)), np.arange(81).reshape(9, 9)[:-1, :-1].ravel()
    points[:, plane] = np.column_stack([x.ravel(), y.ravel()])
    cells = np.vstack([index[:, None] + [0, 9, 10], index[:, None] + [0, 10, 1]])
    tags = [1 + (y.ravel()[cells].mean(axis=1) > 1)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.write_points_cells(
        "strip.msh", points, [("triangle", cells)], cell_data=data, file_format="gmsh22"
    )
    return {"file": "strip.msh"}


@pytest.mark.parametrize(
    "geometry",
    [
        {"shape": "ball", "radius": 3e-6},
        {"shape": "rod", "radius": 0.5, "length": 7},
        {"shape": "rod", "radius": 1, "length": 2.01},
        {"shape": "ellipsoid", "axes": [1, 1, 6]},
        {"shape": "ellipsoid", "axes": [20, 20, 1]},
    ],
)
def test_sizes_are_those_of_the_body(geometry):
    case = revolved(geometry, bulk={"U": {"diffusion": 1}})
    shape, found = SHAPES[case.geometry.shape], call("mesh", save(case), "--json")
    exact = shape.measures(*shape.half_widths(**case.geometry.lengths))
    assert (found["area"], found["volume"]) == pytest.approx(exact, rel=3e-4)
    assert found["dimension"] == 2


def test_bodies_beside_and_inside_each_other_and_patches():
    bodies = {
        "upper": {"shape": "ball", "radius": 0.6, "centre": [0, 0, 1]},
        "lower": {"shape": "ellipsoid", "axes": [0.9, 0.9, 0.3], "centre": [0, 0, -0.5]},
        "core": {"shape": "ball", "radius": 0.2, "centre": [0, 0, 1.3]},
    }
    patches = {"band": {"where": "abs(z) < 0.31"}, "tips": {"where": "x^2 + y^2 < 0.36"}}
    case = revolved({"shape": "rod"}, bulk={"U": {"diffusion": 1}}, compartments=bodies, membranes=patches)
    found = {
        name: region["measure"] for name, region in call("mesh", save(case), "--json")["regions"].items()
    }
    volumes = 4 * np.pi / 3 * np.array([0.6**3 - 0.2**3, 0.9**2 * 0.3, 0.2**3])
    expected = [10 * np.pi / 3 - volumes.sum(), *volumes, 8 * np.pi, 1.24 * np.pi, 0.8 * np.pi]
    assert [found[name] for name in case.geometry.regions] == pytest.approx(expected, rel=3e-4)


@simulates
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_harmonic_decays_at_its_rate_with_the_full_order(degree):
    errors = []
    for size in (0.4, 0.2):
        case = revolved(
            {"size": size, "degree": degree}, 0.2, surface={"u": {"diffusion": 1, "initial": "3*z^2 - 1"}}
        )
        points, values = final(case.set({"time.tolerance": 1e-8})).fields()["u"]
        errors.append(np.std(values - np.exp(-1.2) * (3 * points[:, 2] ** 2 - 1)))
    assert errors[0] / errors[1] > 0.7 * 2 ** (degree + 1)


@simulates
def test_a_cell_with_a_nucleus():
    summary = bsfem.run(example("nucleus", SECTION))
    found = [summary["species"][name]["mean"] for name in "CNq"]
    assert found == pytest.approx([1.069997, 1.293634, 0.383728], rel=1e-3)
    assert summary["regions"]["envelope"]["measure"] == pytest.approx(4 * np.pi, rel=1e-4)
    (warning,) = summary["warnings"]
    assert "cannot break the symmetry" in warning


@simulates
def test_flows_reach_their_equilibria():
    bulk = {"U": {"diffusion": 1, "velocity": ["-x - 5*y", "5*x - y", 0], "initial": 1}}
    surface = {"u": {"diffusion": 1, "velocity": [0, 0, 2], "initial": 1}}
    fields = final(revolved(end=20, bulk=bulk, surface=surface)).fields()
    points, values = fields["u"]
    assert values == pytest.approx(2 * np.exp(2 * points[:, 2]) / np.sinh(2), abs=5e-3)
    points, values = fields["U"]
    assert np.ptp(values * np.exp(points[:, 0] ** 2 / 2)) < 5e-3


@simulates
def test_a_narrow_spot_on_the_axis_is_refined_for():
    bulk = {"U": {"diffusion": 1, "initial": "exp(-(x^2 + y^2 + (z - 0.2)^2)/0.001)"}}
    case = revolved(end=0.005, bulk=bulk, output={"probes": {"off": [0.06, -0.08, 0.2]}})
    summary = bsfem.run(case)
    assert summary["species"]["U"]["integral"] == pytest.approx((0.001 * np.pi) ** 1.5, rel=2e-3)
    assert summary["probes"]["off"]["U"] == pytest.approx(21**-1.5 * np.exp(-0.01 / 0.021), rel=0.01)
    assert summary["accuracy"]["refinements"] > 0


@simulates
def test_a_thin_layer():
    summary = bsfem.run(
        revolved(bulk={"U": {"diffusion": 1e-4, "reaction": "-U", "fixed": 1, "initial": 0}}, end=10)
    )
    assert summary["species"]["U"]["mean"] == pytest.approx(0.03 * 0.99, rel=0.01)


@simulates
@pytest.mark.parametrize("plane", [(0, 1), (0, 2)])
def test_a_cylinder_from_a_file(plane):
    bulk = {"U": {"in": ["bulk", "top"], "diffusion": 1, "fixed": {"side": 0}, "initial": 1}}
    regions = {"compartments": {"top": {"group": 2}}, "membranes": {"side": {"where": "x^2 + y^2 > 0.99"}}}
    summary = bsfem.run(revolved(strip(0, plane), 0.2, bulk=bulk, **regions))
    roots = jn_zeros(0, 5) ** 2
    assert summary["species"]["U"]["mean"] == pytest.approx(
        np.sum(4 / roots * np.exp(-0.2 * roots)), rel=3e-3
    )
    found = [region["measure"] for region in summary["regions"].values()]
    assert found == pytest.approx(np.pi * np.array([1, 1, 6, 4]))


def test_a_ring_and_a_saved_section():
    bulk = {"U": {"diffusion": 1}}
    assert call("mesh", save(revolved(strip(1), bulk=bulk)), "--json")["area"] == pytest.approx(18 * np.pi)
    first = call("mesh", save(revolved({"shape": "rod"}, bulk=bulk)), "--out", "rod.vtu", "--json")
    again = call("mesh", save(revolved({"file": "rod.vtu"}, bulk=bulk)), "--json")
    assert again["area"] == pytest.approx(first["area"], rel=1e-12)
    with pytest.raises(InputError, match="across the axis"):
        first_mesh(revolved(strip(-0.5), bulk=bulk))


@simulates
def test_two_ranks_resuming_and_going_on_in_3d():
    case = bsfem.load("min-rod", SECTION | {"time.end": 4})
    summary = bsfem.run(case, "whole")
    launch_json("run", save(case.set({"time.end": 2})), "--out", "parts", ranks=2)
    bsfem.resume("parts", {"time.end": 4})
    assert_same("parts", "whole", 0.5)
    solid = bsfem.run(bsfem.load("min-rod", {"start.run": "whole", "time.end": 1e-4, "output.every": 1e-4}))
    assert solid["probes"]["tip"]["d"] == pytest.approx(summary["probes"]["tip"]["d"], rel=5e-3)
    assert solid["species"]["de"]["std"] == pytest.approx(summary["species"]["de"]["std"], rel=0.01)
    assert not any("another region" in warning for warning in solid["warnings"])


@pytest.mark.slow
@simulates
def test_the_race_has_its_pattern_and_pictures_of_the_whole_ball():
    case = example("brusselator-2", SECTION | {"surface.u.initial": "ground + z^2/10", "output.every": 100})
    pattern = bsfem.run(case, "run")["pattern"]
    assert (pattern["symmetry"], pattern["dynamics"]) == ("Y_2^0", "steady")
    assert not bsfem.open_run("run").amplitudes("u", 2)[:, :2].any()
    bsfem.plot("run")
    picture = np.asarray(Image.open("run/plots/surface.png").convert("RGB")).astype(int)
    assert (np.ptp(picture, axis=2) > 30).mean() > 0.2  # A profile alone would colour far less.


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"surface.p.initial": "1 + 1e-9*x"}, "surface.p.initial"),
        ({"bulk.C.reaction": "exp(-1e6*((x - 1.5)^2 + y^2 + z^2))"}, "bulk.C.reaction"),
        ({"bulk.C.flux.surface": "y > 1.99999"}, "bulk.C.flux"),
        ({"bulk.C.diffusion": "1 + x^2*y^2"}, "bulk.C.diffusion"),
        ({"bulk.C.fixed": "t*cos(5*atan2(y, x))"}, "bulk.C.fixed"),
        ({"bulk.C.reaction": "C*x^2 + mean(N)*y^2"}, "bulk.C.reaction"),
        ({"bulk.C.velocity": [1, 0, 0]}, "bulk.C.velocity"),
        ({"bulk.C.velocity": ["x", "-y", 0]}, "bulk.C.velocity"),
        ({"membranes.cap": {"where": "x > 1"}}, "membranes.cap.where"),
        ({"compartments.nucleus.centre": [0, 0.1, 0]}, "nucleus.centre"),
        ({"compartments.nucleus.shape": "box"}, "nucleus.shape"),
        ({"compartments.nucleus.file": "nucleus.stl"}, "nucleus.file"),
        ({"geometry.shape": "ellipsoid", "geometry.axes": [2, 3, 2]}, "geometry.shape"),
    ],
)
def test_what_depends_on_the_azimuth_is_refused(changes, key):
    with pytest.raises(InputError, match=f"{key}.*axisymmetric"):
        example("nucleus", SECTION | changes)


@simulates
def test_so_is_a_function_that_does():
    with pytest.raises(InputError, match="azimuth"):
        bsfem.Simulation(example("nucleus", SECTION), initial=lambda _, points: 1 + points[:, 1] ** 2)


INVARIANTS = ["z", "C", "t", "(x^2 + y^2)", "(x^2 < 1 - y^2)", "exp(-x^2)*exp(-y^2)", "((x + y)^2 - 2*x*y)"]
FORMS = ["({} + 2*{})", "{}*{}", "max({}, 3*{})", "sqrt({})/(3 + {})", "if({} > 2, {}, 0)"]
EVEN = st.recursive(
    st.sampled_from(INVARIANTS),
    lambda part: st.builds(str.format, st.sampled_from(FORMS), part, part),
    max_leaves=5,
)


@given(EVEN, st.sampled_from(["x", "y^2", "abs(x)", "x*y"]))
def test_any_function_of_the_radius_is_accepted(text, spoiler):
    revolved(bulk={"C": {"diffusion": 1, "reaction": text}})
    with pytest.raises(InputError, match="azimuth"):
        revolved(bulk={"C": {"diffusion": 1, "reaction": f"{text} + sin({spoiler})"}})
