import itertools
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from programs import ROOT, call, launch_json, save

import bsfem
from bsfem import InputError
from bsfem.mesh.generate import gmsh_api
from bsfem.mesh.io.files import read_mesh
from bsfem.mesh.simplex import Mesh

pytestmark = pytest.mark.dolfinx

CORNERS = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
CUBE = Mesh(CORNERS, np.array([[0, a, a + b, 7] for a, b in itertools.permutations((1, 2, 4), 2)]), 3)
SKIN = CUBE.boundary[0].cells


def measures(path, **options):
    mesh = read_mesh(Path(path), **options)[0]
    return mesh.boundary[0].measures().sum(), mesh.measures().sum()


def write(name, points, kind, cells, **options):
    meshio.write_points_cells(name, points, [(kind, np.array(cells, dtype=np.int32))], **options)
    return name


def two_boxes(name, version=4.1, binary=0, groups="none", order=1, side=1.0):
    """A 2 × 1 × 1 box of two volumes, with gaps in its node numbers."""
    with gmsh_api.session() as gmsh:
        gmsh.model.occ.fragment(
            [(3, gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1))], [(3, gmsh.model.occ.addBox(1, 0, 0, 1, 1, 1))]
        )
        gmsh.model.occ.synchronize()
        if groups != "none":
            gmsh.model.addPhysicalGroup(3, [1, 2] if groups == "all" else [1], name="cytosol")
            gmsh.model.addPhysicalGroup(
                2, [tag for _, tag in gmsh.model.getEntities(2)]
            )  # the inner wall too
        options = {
            "MeshSizeMin": 0.7,
            "MshFileVersion": version,
            "Binary": binary,
            "SaveAll": groups == "some",
            "ScalingFactor": side,
        }
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        tags = gmsh.model.mesh.getNodes()[0]
        gmsh.model.mesh.renumberNodes(tags, 3 * tags + 2 * 10**9)
        gmsh.option.setNumber("Mesh.PreserveNumberingMsh2", 1)
        gmsh.write(name)
    return name


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("groups", ["none", "all", "some"])
def test_gmsh_files(version, binary, groups):
    assert measures(two_boxes("a.msh", version, binary, groups)) == pytest.approx((10, 2))


@pytest.mark.parametrize("order", [2, 3])
def test_curved_files_keep_their_node_order(order):
    mesh = read_mesh(Path(two_boxes("a.msh", order=order)))[0]
    straight = mesh.with_degree(1).with_degree(order)
    assert mesh.points[mesh.cells] == pytest.approx(straight.points[straight.cells])


@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf"])
def test_other_volume_files(name):
    assert measures(write(name, CORNERS, "tetra", CUBE.cells), scale=2) == pytest.approx((24, 8))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.stl", {}),
        ("a.STL", {"binary": True}),
        ("a.off", {}),
        ("a.ply", {}),
        ("a.ply", {"binary": False}),
        ("a.obj", {}),
    ],
)
def test_surfaces_are_filled(name, options):
    assert measures(write(name, 1e-6 * CORNERS, "triangle", SKIN, **options), scale=1e6) == pytest.approx(
        (6, 1)
    )


def test_quadrilaterals_comments_and_normals():
    quads = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
    vertices = [" ".join(map(str, point)) for point in CORNERS]
    Path("a.off").write_text(
        "\r\n".join(["OFF # a cube", "8 6 0", *vertices, *("4 " + " ".join(map(str, q)) for q in quads)])
    )
    Path("a.obj").write_text(
        "\n".join(
            [
                "o cube",
                *(f"v {v}" for v in vertices),
                "vn 0 0 1",
                *("f " + " ".join(f"{i + 1}//1" for i in q) for q in quads),
            ]
        )
    )
    assert [measures("a.off"), measures("a.obj")] == [pytest.approx((6, 1))] * 2


def test_a_shell_inside_another_is_a_cavity():
    points, triangles = (
        np.vstack([3 * CORNERS, 1 + CORNERS, 5 + CORNERS]),
        np.vstack([SKIN, SKIN + 8, SKIN + 16]),
    )
    assert measures(write("a.off", points, "triangle", triangles)) == pytest.approx((66, 27))


def test_defects_of_a_surface_are_mended(caplog):
    a, b, c = SKIN[0]
    points = np.vstack([CORNERS, (CORNERS[a] + CORNERS[b]) / 2, CORNERS[c], [9, 9, 9]])
    triangles = [*SKIN[1:], SKIN[3, ::-1], [a, 8, c], [8, b, 9], [a, b, 8], [a, a, b]]
    assert measures(write("a.off", points, "triangle", triangles)) == pytest.approx((6, 1))
    for note in (
        "1 unused nodes",
        "1 repeated vertices",
        "1 repeated cells",
        "1 degenerate cells",
        "1 degenerate triangles",
    ):
        assert note in caplog.text


def test_defects_of_a_volume_are_mended(caplog):
    soup = write("a.vtu", CORNERS[CUBE.cells].reshape(-1, 3), "tetra", np.arange(24).reshape(6, 4))
    assert measures(soup) == pytest.approx((6, 1))
    assert "16 repeated vertices" in caplog.text
    assert "3 inverted cells" in caplog.text


def test_a_flat_cell_inside_leaves_no_crack():
    """Two pyramids cut their common square by different diagonals, and a flat tetrahedron joins them."""
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 1], [0.5, 0.5, -1]])
    cells = [[0, 1, 2, 4], [0, 2, 3, 4], [0, 1, 3, 5], [1, 2, 3, 5], [0, 1, 2, 3]]
    assert measures(write("a.vtu", points, "tetra", cells)) == pytest.approx((4 * 1.25**0.5, 2 / 3))


def test_an_open_or_crossing_surface_is_refused_with_the_place():
    with pytest.raises(InputError, match=r"a.stl: the surface is open: 3 edges.* at \(.*0\.5"):
        measures(write("a.stl", CORNERS, "triangle", SKIN[1:]))
    with pytest.raises(InputError, match=r"intersects itself at \("):
        measures(
            write(
                "a.stl",
                np.vstack([CORNERS, CORNERS + np.array([0.3, 0.4, 0.5])]),
                "triangle",
                np.vstack([SKIN, SKIN + 8]),
            )
        )


@pytest.mark.parametrize("name", ["a.msh", "a.vtu", "a.xdmf", "a.stl", "a.off", "a.ply", "a.obj"])
def test_a_file_cut_short_is_refused(name):
    surface = name[2:] in ("stl", "off", "ply", "obj")
    path = Path(
        two_boxes(name, binary=1)
        if name == "a.msh"
        else write(name, CORNERS, *(("triangle", SKIN) if surface else ("tetra", CUBE.cells)))
    )
    data = path.read_bytes()
    for length in np.linspace(0, 0.9 * len(data), 25).astype(int):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=name):
            read_mesh(path)


@pytest.mark.parametrize("name", ["a.geo", "a.msh", "a.stl", "a.off", "a.vtu", "a"])
def test_a_case_never_runs_a_gmsh_script(name):
    Path(name).write_text('SystemCall "touch ran";\n')
    with pytest.raises(InputError):
        bsfem.run(bsfem.load("binding", {"geometry.file": name}))
    Path(two_boxes("b.msh") + ".opt").write_text('SystemCall "touch ran";\n')
    assert measures("b.msh") == pytest.approx((10, 2))
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("geometry", "area", "volume"),
    [
        ({"shape": "ball", "radius": 1e-6}, 4e-12 * np.pi, 4e-18 * np.pi / 3),
        ({"shape": "ellipsoid", "axes": [2, 1, 1]}, 21.478435, 8 * np.pi / 3),
        ({"shape": "ellipsoid", "axes": [3, 3, 1]}, 68.296187, 12 * np.pi),
        ({"shape": "rod", "radius": 0.5, "length": 3, "grading": 2}, 3 * np.pi, 2 * np.pi / 3),
        ({"shape": "disk", "radius": 2}, 4 * np.pi, 4 * np.pi),
        ({"shape": "ellipse", "axes": [1, 2], "grading": 3}, 9.688448, 2 * np.pi),
        ({"shape": "box", "sides": [1, 2, 0.3]}, 5.8, 0.6),
        ({"shape": "rectangle", "sides": [3, 2]}, 10, 6),
    ],
)
def test_built_in_shapes(geometry, area, volume):
    domain = bsfem.Simulation(
        bsfem.Case(bsfem.load("binding").model, geometry=geometry, time={"end": 1})
    ).discretisation.domain
    found = domain.region("surface").measure, domain.region("bulk").measure
    assert found == pytest.approx((area, volume), rel=1e-3, abs=0)
    shown = call("show", save(bsfem.Case(bsfem.load("binding").model, geometry=geometry)), "--json")[
        "regions"
    ]
    assert (shown["surface"]["measure"], shown["bulk"]["measure"]) == pytest.approx(
        (area, volume), abs=0, rel=1e-6
    )


@pytest.mark.parametrize(("kind", "ranks"), [("metres", 2), ("surface", 1)])
def test_the_binding_limit_on_files(kind, ranks):
    if kind == "metres":
        options, s = (
            [f"geometry.file={two_boxes('a.msh', 2.2, groups='all', side=1e-6)}", "geometry.scale=1e6"],
            5,
        )
    else:
        ring = pyvista.ParametricTorus(u_res=14, v_res=9).triangulate()
        options, s = (
            [f"geometry.file={write('a.stl', ring.points, 'triangle', ring.regular_faces)}"],
            ring.area / ring.volume,
        )
    summary = launch_json(
        "run", "binding", *(f"--set={o}" for o in [*options, "output.every=5"]), ranks=ranks
    )
    assert summary["species"]["U"]["mean"] == pytest.approx((np.hypot(s, 2) - s) / 2, rel=1e-5)


@pytest.mark.parametrize("recipe", sorted((ROOT / "meshes").glob("*.geo")), ids=lambda path: path.stem)
def test_recipes_build(recipe):
    report = call("mesh", recipe, "--json")
    assert report["worst_quality"] > 0.1
    again = call("mesh", report["file"], "--json")
    assert (again["area"], again["volume"]) == pytest.approx((report["area"], report["volume"]))
    assert measures(report["file"]) == pytest.approx((report["area"], report["volume"]), rel=0.03)
