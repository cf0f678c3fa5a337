"""Every format is read whole, with its groups, or refused with the cause."""

import gzip
import itertools
import tracemalloc
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from cases import assert_valid
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import call

import bsfem
from bsfem import InputError
from bsfem.mesh.generate import gmsh_api
from bsfem.mesh.groups import part_of
from bsfem.mesh.io import suffixes
from bsfem.mesh.io.files import READERS, ReadOptions, read_mesh, read_surface

pytestmark = pytest.mark.dolfinx

DATA = Path(__file__).parents[1] / "data" / "meshes"
TETRAHEDRON, BALL = (2.36603, 1 / 6), (12.068, 3.890)
CORNERS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -1]], float)


def sizes(path):
    """The area, the volume, and the measure of each group."""
    mesh, groups = read_mesh(Path(path))
    measures = {str(group.name or group.number): part_of(mesh, group).measures().sum() for group in groups}
    return {"area": mesh.boundary[0].measures().sum(), "volume": mesh.measures().sum(), **measures}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("two-pieces.vtu", (2 + 3**0.5, 1 / 3)),
        ("curved-ball.msh", (12.561, 4.186)),
        *((name, TETRAHEDRON) for name in ("flap.off", "face-colour.ply", "extra-element.ply")),
        ("negative-indices.obj", TETRAHEDRON),
        ("concave-face.obj", (14, 3)),
        *((name, (6, 1)) for name in ("dolfinx-tags.xdmf", "dolfinx-function.xdmf")),
        *((name, BALL) for name in ("ball.mesh", "ball.vtk", "ball.xml")),
    ],
)
def test_files_of_other_programs(name, expected):
    report = call("mesh", DATA / name, "--json")
    assert (report["area"], report["volume"]) == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize(
    ("name", "fault"), [("overlap.geo", "overlap"), ("unfused.geo", "touch without sharing")]
)
def test_volumes_that_are_not_fused_are_refused(name, fault):
    error = call("mesh", DATA / name, "--json", status=2)["error"]
    assert fault in error
    assert "BooleanFragments" in error


def test_a_tangled_mesh_is_refused():
    points = np.vstack([CORNERS[:4], [0.1, 0.1, 0.5]])
    meshio.write_points_cells("a.mesh", points, [("tetra", [[0, 1, 2, 3], [0, 2, 1, 4]])])
    with pytest.raises(InputError, match="its cells overlap"):
        read_mesh(Path("a.mesh"))


def test_long_thin_triangles_take_little_memory():
    tracemalloc.start()
    surface = read_surface(DATA / "cad-cylinder-2000.obj", 1.0, None, ReadOptions())[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (len(surface.cells), peak < 150e6) == (2000, True)


def test_every_suffix_has_a_reader():
    assert set(READERS) == {*suffixes.MESHES, *suffixes.SURFACES}


def box_by_gmsh(name, kind="tetra", dimension=3, **options):
    """A 2 × 1 × 1 box, with the groups `left`, `right` and `floor`."""
    with gmsh_api.session() as gmsh:
        geo, meshing = gmsh.model.geo, gmsh.model.mesh
        points = [geo.addPoint(x, y, 0, 0.6) for x, y in ((0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1))]
        lines = [geo.addLine(a, b) for a, b in itertools.pairwise([*points, points[0]])]
        middle = geo.addLine(points[1], points[4])
        loops = [lines[0], middle, *lines[4:]], [*lines[1:4], -middle]
        floors = [geo.addPlaneSurface([geo.addCurveLoop(loop)]) for loop in loops]
        if kind == "mixed":
            geo.mesh.setRecombine(2, floors[0])
        layers = {"numElements": [2], "recombine": True} if kind == "mixed" else {}
        solids = [
            tag for d, tag in geo.extrude([(2, floor) for floor in floors], 0, 0, 1, **layers) if d == 3
        ]
        geo.synchronize()
        if dimension == 3:
            gmsh.model.addPhysicalGroup(3, solids[:1], 1, "left")
            gmsh.model.addPhysicalGroup(3, solids[1:], 2, "right")
        else:
            skin = {tag for _, tag in gmsh.model.getBoundary([(3, tag) for tag in solids], oriented=False)}
            gmsh.model.addPhysicalGroup(2, sorted(skin - set(floors)), 4, "rest")
        gmsh.model.addPhysicalGroup(2, floors, 3, "floor")
        meshing.generate(dimension)
        if parts := options.pop("partitions", 0):
            meshing.partition(parts)
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.write(name)
    return name


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"kind": "mixed"}),
        ("a.msh", {"kind": "mixed", "MshFileVersion": 2.2, "Binary": 1}),
        ("a.msh", {"SaveParametric": 1}),
        ("a.msh", {"SaveParametric": 1, "MshFileVersion": 2.2}),
        ("a.msh", {"SaveParametric": 1, "MshFileVersion": 2.2, "Binary": 1}),
        ("a.msh", {"partitions": 3}),
        ("a.inp", {}),
        ("a.inp", {"kind": "mixed"}),
        ("a.mesh", {"SaveElementTagType": 2}),
        ("a.vtk", {"kind": "mixed"}),
    ],
)
def test_what_gmsh_writes(name, options):
    found = sizes(box_by_gmsh(name, **options))
    names = {"a.mesh": "medit:ref={}", "a.vtk": "CellEntityIds={}"}.get(name)
    keys = [names.format(k) for k in (1, 2, 3)] if names else ["left", "right", "floor"]
    assert [found[key] for key in ("area", "volume", *keys)] == pytest.approx([10, 2, 1, 1, 2])


def test_a_surface_alone_is_filled_and_keeps_its_groups():
    assert sizes(box_by_gmsh("a.msh", dimension=2)) == pytest.approx(
        {"area": 10, "volume": 2, "floor": 2, "rest": 8}
    )


def test_repeated_sections_are_all_read():
    nodes = [f"{k + 1} {x} {y} {z}\n" for k, (x, y, z) in enumerate(CORNERS)]
    parts = [
        ("Nodes", nodes[:4]),
        ("Elements", ["1 4 0 1 2 3 4\n"]),
        ("Nodes", nodes[3:]),
        ("Elements", ["2 4 0 1 3 2 5\n"]),
    ]
    body = "".join(f"${name}\n{len(rows)}\n{''.join(rows)}$End{name}\n" for name, rows in parts)
    Path("a.msh").write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + body)
    assert sizes("a.msh")["volume"] == pytest.approx(1 / 3)


def test_vtk_files_in_pieces_and_with_any_compression():
    for k, compression in enumerate(("lz4", "lzma")):
        grid = pyvista.ImageData(
            dimensions=(3, 3, 3), spacing=(0.5,) * 3, origin=(k, 0, 0)
        ).cast_to_unstructured_grid()
        grid.cell_data["part"] = np.full(8, k + 1)
        grid.save(f"{k}.vtu", compression=compression)
    Path("a.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="0">'
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
        '<PCellData><PDataArray type="Int64" Name="part"/></PCellData>'
        '<Piece Source="0.vtu"/><Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    assert sizes("a.pvtu") == pytest.approx({"area": 10, "volume": 2, "part=1": 1, "part=2": 1})
    Path("1.vtu").unlink()
    with pytest.raises(InputError, match=r"its piece 1\.vtu is missing"):
        sizes("a.pvtu")


def test_a_surface_in_strips():
    pyvista.Box().triangulate().strip().save("a.vtp")
    assert sizes("a.vtp") == pytest.approx({"area": 24, "volume": 8})


def test_a_kind_of_cell_that_cannot_be_split_is_named():
    pyvista.UnstructuredGrid([4, 0, 1, 2, 3, 5, 0, 1, 2, 3, 4], [10, 41], CORNERS).save("a.vtu")
    with pytest.raises(InputError, match="VTK's type 41"):
        sizes("a.vtu")


def test_a_file_that_announces_too_much_is_refused_at_once():
    Path("a.vtu").write_text(
        (DATA / "two-pieces.vtu").read_text().replace('Points="4"', 'Points="4000000000"')
    )
    with pytest.raises(InputError, match="past the limit"):
        sizes("a.vtu")


def test_tetgen_files():
    Path("a.node").write_text(
        "5 3 0 0\n" + "".join(f"{k + 1} {x} {y} {z}\n" for k, (x, y, z) in enumerate(CORNERS))
    )
    Path("a.ele").write_text("2 4 1\n1 1 2 3 4 7\n2 1 3 2 5 8\n# the end")
    Path("a.face").write_text("1 1\n1 1 2 4 9\n")
    expected = {"area": 2 + 3**0.5, "volume": 1 / 3, "region=7": 1 / 6, "region=8": 1 / 6, "marker=9": 0.5}
    assert sizes("a.ele") == pytest.approx(expected)


def test_dolfin_markers():
    vertices = "".join(
        f'<vertex index="{k}" x="{x}" y="{y}" z="{z}"/>' for k, (x, y, z) in enumerate(CORNERS)
    )
    cells = "".join(f'<tetrahedron index="{k}" v0="0" v1="1" v2="2" v3="{3 + k}"/>' for k in (0, 1))
    marks = '<value cell_index="0" local_entity="0" value="5"/>'
    marks = f'<mesh_value_collection dim="2">{marks}</mesh_value_collection>'
    mesh = f"<vertices>{vertices}</vertices><cells>{cells}</cells><domains>{marks}</domains>"
    Path("a.xml.gz").write_bytes(
        gzip.compress(f'<dolfin><mesh celltype="tetrahedron" dim="3">{mesh}</mesh></dolfin>'.encode())
    )
    region = (
        '<mesh_function dim="3"><entity index="0" value="1"/><entity index="1" value="2"/></mesh_function>'
    )
    Path("a_physical_region.xml.gz").write_bytes(gzip.compress(f"<dolfin>{region}</dolfin>".encode()))
    found = sizes("a.xml.gz")
    assert (found["domain=5"], found["physical_region=2"]) == pytest.approx((3**0.5 / 2, 1 / 6))


def test_abaqus_surfaces_and_several_blocks_of_nodes():
    nodes = [f"{k + 1}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(CORNERS)]
    Path("a.inp").write_text(
        f"*Node\n{''.join(nodes[:2])}** more\n*NODE\n{''.join(nodes[2:])}"
        "*Element, type=C3D4\n1, 1, 2, 3, 4\n2, 1, 3,\n2, 5\n"
        "*Elset, elset=top, generate\n1, 1, 1\n*Surface, type=ELEMENT, name=slope\nTOP, S3\n"
    )
    assert sizes("a.inp") == pytest.approx(
        {"area": 2 + 3**0.5, "volume": 1 / 3, "top": 1 / 6, "slope": 3**0.5 / 2}
    )


def test_flat_quadrilaterals_are_split_even_if_concave():
    meshio.write_points_cells("a.xdmf", [[0, 0], [2, 1], [0, 2], [1, 1]], [("quad", [[0, 1, 2, 3]])])
    assert sizes("a.xdmf")["volume"] == pytest.approx(1)


@pytest.mark.parametrize("name", ["ball.mesh", "ball.xml"])
def test_a_mesh_is_not_taken_for_a_case(name):
    with pytest.raises(InputError, match="it is a mesh or an image, not a case"):
        bsfem.load(DATA / name)
    Path("a.exo").write_bytes(b"CDF")
    assert "not a mesh format that bsfem reads" in call("mesh", "a.exo", "--json", status=2)["error"]


@settings(max_examples=120)
@given(
    st.sampled_from(
        [
            "ball.mesh",
            "ball.xml",
            "curved-ball.msh",
            "dolfinx-tags.xdmf",
            "face-colour.ply",
            "concave-face.obj",
        ]
    ),
    st.floats(0, 1),
    st.integers(0, 30),
    st.sampled_from([b"", b"0", b"7", b"-", b"\n", b"9" * 30, b"nan", b"\xff"]),
)
def test_a_damaged_file_gives_a_valid_mesh_or_our_error(name, place, length, insert):
    data = (DATA / name).read_bytes()
    start = int(place * len(data))
    Path(name).write_bytes(data[:start] + insert + data[start + length :])
    try:
        mesh = read_mesh(Path(name))[0]
    except InputError as error:
        assert name in str(error)
    else:
        assert_valid(mesh)
