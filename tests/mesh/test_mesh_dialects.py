"""What the formats allow beyond their commonest form: hidden cells, unset tags, offsets and references."""

import struct
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import pyvista
from test_mesh_formats import CORNERS, sizes

from bsfem import InputError

CELLS = np.array([[0, 1, 2, 3], [0, 2, 1, 4]])
SKIN = CORNERS[[[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]]]
DOLFIN = '<dolfin><mesh celltype="triangle">{}</mesh></dolfin>'
SLOPE = 3**0.5 / 2


def stl_facets(triangles):
    loops = ("".join(f"vertex {x} {y} {z}\n" for x, y, z in corners) for corners in triangles)
    return "".join(f"facet normal 0 0 0\nouter loop\n{loop}endloop\nendfacet\n" for loop in loops)


STL = f"solid t\n{stl_facets(SKIN)}endsolid t\n"
BINARY_STL = struct.pack("<80sI", b"solid t", 4) + b"".join(
    struct.pack("<12fH", 0, 0, 0, *corners.ravel(), 0) for corners in SKIN
)


@pytest.mark.parametrize(
    "data",
    [
        f"\n{STL}\n\n".encode(),
        STL.upper().encode(),
        STL.replace("\n", "\r").encode("utf-8-sig"),
        STL.replace("1.0", "0.1D+01").encode(),
        f"solid a vertex\n{stl_facets(SKIN[:1])}endsolid\n\nsolid\n{stl_facets(SKIN[1:])}endsolid".encode(),
        BINARY_STL + b"\0\0\n",
    ],
    ids=["blank lines", "capitals", "returns", "Fortran", "two solids", "padded"],
)
def test_stl_files(data):
    Path("a.stl").write_bytes(data)
    assert sizes("a.stl") == pytest.approx({"area": 1.5 + SLOPE, "volume": 1 / 6})


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.stl", STL.replace("endloop", "scale 2\nendloop"), "not a whole facet"),
        ("a.obj", "v 0 0 0\ncall other.obj\n", "statement 'call'"),
        ("a.off", "OFF BINARY\n", "BINARY OFF"),
        ("a.xml", DOLFIN.format("<higher_order_coordinates/>"), "higher_order"),
        ("a.xml", DOLFIN.format('<cells size="2"><triangle/></cells>'), "announces 2"),
        ("a.pvtu", '<VTKFile><Piece Source="../b.vtu"/></VTKFile>', "outside its folder"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(name, text, words):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=words):
        sizes(name)


def test_hidden_and_refined_cells_are_left_out(caplog):
    grid = pyvista.ImageData(dimensions=(7, 2, 2)).cast_to_structured_grid()
    grid.cell_data["vtkGhostType"] = np.array([32, 8, 16, 0, 0, 0], np.uint8)
    grid.cell_data["part"] = np.array([1, 1, 1, 2, 2, 2])
    grid.point_data["vtkGhostType"] = 2 * (grid.points[:, 0] == 6).astype(np.uint8)
    grid.save("a.vtk")
    assert sizes("a.vtk") == pytest.approx({"area": 14, "volume": 3, "part=1": 1, "part=2": 2})
    assert "3 cells are marked as hidden" in caplog.text


def test_unset_markers_of_dolfin_are_in_no_group():
    meshio.write_points_cells("a.xml", CORNERS, [("tetra", CELLS)])
    values = "".join(
        f'<value cell_index="0" local_entity="{k}" value="{2**64 - 1 if k else 5}"/>' for k in range(4)
    )
    Path("a_facet_region.xml").write_text(
        f'<dolfin><mesh_value_collection dim="2">{values}</mesh_value_collection></dolfin>'
    )
    assert sizes("a.xml") == pytest.approx({"area": 2 + 2 * SLOPE, "volume": 1 / 3, "facet_region=5": SLOPE})


@pytest.mark.parametrize("tags", [np.array([5, 2**64 - 1], np.uint64), np.array([5, np.nan])])
def test_unset_values_of_an_array_are_in_no_group(tags):
    meshio.write_points_cells("a.xdmf", CORNERS, [("tetra", CELLS)], cell_data={"tag": [tags]})
    assert sizes("a.xdmf") == pytest.approx({"area": 2 + 2 * SLOPE, "volume": 1 / 3, "tag=5": 1 / 6})


def item(values):
    shape = " ".join(map(str, np.shape(values)))
    return f'<DataItem Dimensions="{shape}">{" ".join(map(str, np.ravel(values)))}</DataItem>'


def geometry(data, kind="XYZ"):
    return f'<Geometry GeometryType="{kind}">{data}</Geometry>'


def topology(cells, kind="Tetrahedron", more=""):
    return f'<Topology TopologyType="{kind}" {more}>{item(cells)}</Topology>'


def xdmf(*grids, name="a.xdmf"):
    body = "".join(f'<Grid Name="g{k}">{grid}</Grid>' for k, grid in enumerate(grids))
    Path(name).write_text(f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{body}</Domain></Xdmf>')
    return name


POINTS = geometry(item(CORNERS))
TAG = f'<Attribute Name="tag" Center="Cell">{item([7])}</Attribute>'


@pytest.mark.parametrize(
    "grid",
    [
        geometry(item([*CORNERS, [3, 5, 7]])) + topology(CELLS + 1, more='BaseOffset="1"'),
        geometry("".join(map(item, CORNERS.T)), "X_Y_Z") + topology(CELLS.ravel()),
        POINTS + topology([2, 3, 0, 1, 2, 6, *CELLS[0], 1, 1, 0, 6, *CELLS[1]], "Mixed"),
    ],
    ids=["offset", "separate coordinates", "mixed"],
)
def test_xdmf_grids(grid):
    assert sizes(xdmf(grid)) == pytest.approx({"area": 2 + 2 * SLOPE, "volume": 1 / 3})


def test_xdmf_binary_data_lie_beside_the_file():
    Path("sub").mkdir()
    Path("sub/a.bin").write_bytes(b"head" + CORNERS.astype(">f8").tobytes())
    data = '<DataItem Dimensions="5 3" Format="Binary" Precision="8" Endian="Big" Seek="4">a.bin</DataItem>'
    assert sizes(xdmf(geometry(data) + topology(CELLS), name="sub/a.xdmf"))["volume"] == pytest.approx(1 / 3)


def test_xdmf_tags_are_on_the_geometry_that_they_include():
    large = geometry(item(5 + 2 * CORNERS)) + topology(CELLS[:1])
    include = """<xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@Name='g1']/Geometry)"/>"""
    chosen = f'<Set Name="low" SetType="Cell">{item([1])}</Set>'
    found = sizes(xdmf(POINTS + topology(CELLS) + chosen, large, include + topology(CELLS[:1]) + TAG))
    assert [found[key] for key in ("volume", "tag=7", "low")] == pytest.approx([10 / 6, 8 / 6, 1 / 6])


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        (POINTS + topology(CELLS) + '<xi:include href="b.xdmf"/>', "includes 'b.xdmf'"),
        (POINTS + topology(CELLS) + '<Set Name="wall" SetType="Face"/>', "Set 'wall'"),
        (POINTS + topology(CELLS) + TAG, "1 values for 2 cells"),
        (POINTS + topology(CELLS, more='Order="1 0 2 3"'), "Order"),
        (POINTS + topology(CELLS, "3DSMesh"), "3dsmesh"),
        (geometry('<DataItem ItemType="Function"/>') + topology(CELLS), "function"),
        (geometry('<DataItem Format="HDF">../a.h5:/x</DataItem>') + topology(CELLS), "outside its folder"),
        (geometry('<DataItem Format="HDF">a.h5:/x</DataItem>') + topology(CELLS), "only a link"),
    ],
)
def test_xdmf_that_is_not_understood_is_refused_by_name(grid, words):
    with h5py.File("a.h5", "w") as file:
        file["x"] = h5py.ExternalLink("b.h5", "/x")
    with pytest.raises(InputError, match=words):
        sizes(xdmf(grid))
