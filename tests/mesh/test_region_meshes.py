"""Regions from nested shapes, nested surfaces, and the groups of mesh files."""

from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import ROOT, call

import bsfem
from bsfem import InputError
from bsfem.mesh.generate import gmsh_api
from bsfem.parallel import alone
from bsfem.simulation.describe import describe_case

pytestmark = pytest.mark.dolfinx

STILL = bsfem.Model(bulk={"U": {"diffusion": 1}})
ENVELOPE = {"envelope": {"between": ["bulk", "nucleus"]}}


def sizes(geometry=None, **regions):
    case = bsfem.Case(STILL, geometry=geometry, **regions)
    return {name: region["measure"] for name, region in describe_case(case)["regions"].items()}


@settings(max_examples=6)
@given(st.tuples(*[st.floats(-1, 1)] * 3).filter(lambda v: np.linalg.norm(v) > 0.1), st.floats(-0.999, 0.999))
def test_any_cap_has_its_area(direction, height):
    a, b, c = np.array(direction) / np.linalg.norm(direction)
    found = sizes(membranes={"cap": {"where": f"{a}*x + {b}*y + {c}*z > {height}"}})
    assert found["cap"] == pytest.approx(2 * np.pi * (1 - height), rel=2e-3)


@pytest.mark.parametrize(
    ("geometry", "where", "area"),
    [
        ({"radius": 1e-6}, "x^2 + y^2 < 1e-16 and z > 0", np.pi * 1e-16),
        ({}, "x > 0 and y > 0 and not z <= 0", np.pi / 2),
        ({}, "abs(z) < 0.02", 0.08 * np.pi),
        ({}, "atan2(y, x) > 1", 2 * (np.pi - 1)),
        ({"shape": "rod", "radius": 0.5}, "z > 1.7 or z < -1", 1.3 * np.pi),
        ({"shape": "box"}, "z >= 0.5", 1),
        ({"shape": "box"}, "abs(x) + abs(y) < 0.3 and z > 0", 0.18),
        ({"shape": "disk", "grading": 2}, "x + y > 1.414", 2 * np.arccos(1.414 / 2**0.5)),
    ],
)
def test_the_mesh_follows_a_patch(geometry, where, area):
    assert sizes(geometry, membranes={"p": {"where": where}})["p"] == pytest.approx(area, rel=2e-3, abs=0)


def test_nested_shapes_near_each_other_with_patches_of_patches():
    inside = {
        "gene": {"shape": "box", "sides": [0.1, 0.1, 0.2], "centre": [0.55, 0, 0]},
        "nucleus": {"radius": 0.4, "centre": [0.58, 0, 0]},
    }
    parts = {"quarter": {"of": "half", "where": "y > 0"}, "half": {"of": "envelope", "where": "z > 0"}}
    ball = 4 * np.pi / 3
    expected = {
        "bulk": ball * (1 - 0.4**3),
        "gene": 0.002,
        "nucleus": ball * 0.4**3 - 0.002,
        "surface": 4 * np.pi,
    }
    expected |= {"envelope": 0.64 * np.pi, "half": 0.32 * np.pi, "quarter": 0.16 * np.pi}
    assert sizes(compartments=inside, membranes=parts | ENVELOPE) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(("outer", "inner"), [("file", "file"), ("file", "shape"), ("shape", "file")])
def test_nested_surfaces(outer, inner):
    cell, nucleus = (
        pyvista.Icosphere(radius=1, nsub=1),
        pyvista.Cube(center=(0.1, 0, 0)).scale(0.5).triangulate(),
    )
    Path("case").mkdir()
    cell.save("case/cell.stl")
    nucleus.save("case/nucleus.stl")
    walls = {"file": ('file = "cell.stl"', 'file = "nucleus.stl"'), "shape": ("radius = 1", "radius = 0.5")}
    Path("case/case.toml").write_text(
        f"[geometry]\n{walls[outer][0]}\n[compartments.nucleus]\n{walls[inner][1]}\n"
        "[membranes.envelope]\nbetween = ['nucleus', 'bulk']\n[bulk.U]\ndiffusion = 1"
    )
    found = {k: v["measure"] for k, v in call("mesh", "case/case.toml", "--json")["regions"].items()}
    assert found["surface"] == pytest.approx(cell.area if outer == "file" else 4 * np.pi, rel=2e-3)
    expected = (1.5, 0.125) if inner == "file" else (np.pi, np.pi / 6)
    assert (found["envelope"], found["nucleus"]) == pytest.approx(expected, rel=2e-3)


def test_surfaces_that_cross_are_refused():
    pyvista.Icosphere(radius=1, nsub=1).save("cell.stl")
    pyvista.Icosphere(radius=0.5, center=(0.7, 0, 0), nsub=1).save("nucleus.stl")
    with pytest.raises(InputError, match=r"the cell and 'nucleus' cross or touch, near \("):
        sizes({"file": "cell.stl"}, compartments={"nucleus": {"file": "nucleus.stl"}})


def two_rooms(name, version=4.1, binary=0):
    """A 3 × 1 × 1 box whose last third is a second volume, with its wall and its far end named."""
    with gmsh_api.session() as gmsh:
        occ, model = gmsh.model.occ, gmsh.model
        occ.fragment([(3, occ.addBox(0, 0, 0, 2, 1, 1))], [(3, occ.addBox(2, 0, 0, 1, 1, 1))])
        occ.synchronize()
        model.addPhysicalGroup(3, [1], 1, "Cytosol")
        model.addPhysicalGroup(3, [2], 2, "Nucleus")
        for number, x, label in ((11, 2, "Wall"), (12, 3, "")):
            ((_, face),) = model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 2, 2)
            model.addPhysicalGroup(2, [face], number, label)
        for key, value in {"MeshSizeMin": 0.5, "MshFileVersion": version, "Binary": binary}.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        model.mesh.generate(3)
        gmsh.write("rooms.msh")
    if name == "ours.vtu":
        call("mesh", "rooms.msh", "--out", name)
    elif name != "rooms.msh":
        raw = meshio.read("rooms.msh")
        meshio.write(
            name, meshio.Mesh(raw.points, raw.cells, cell_data={"tag": raw.cell_data["gmsh:physical"]})
        )
    return name


@pytest.mark.parametrize(
    ("name", "version", "binary", "nucleus"),
    [
        ("rooms.msh", 4.1, 0, "Nucleus"),
        ("rooms.msh", 4.1, 1, [2]),
        ("rooms.msh", 2.2, 0, 2),
        ("rooms.msh", 2.2, 1, "Nucleus"),
        ("ours.vtu", 4.1, 0, "Nucleus"),
        ("theirs.vtu", 4.1, 0, 2),
        ("theirs.xdmf", 4.1, 0, "tag=2"),
    ],
)
def test_groups_of_a_file(name, version, binary, nucleus):
    membranes = ENVELOPE | {
        "wall": {"group": 11},
        "end": {"of": "surface", "group": 12},
        "top": {"where": "z > 1.99"},
    }
    geometry = {"file": two_rooms(name, version, binary), "scale": 2}
    found = sizes(geometry, compartments={"nucleus": {"group": nucleus}}, membranes=membranes)
    assert found == pytest.approx(
        {"bulk": 16, "nucleus": 8, "surface": 56, "envelope": 4, "wall": 4, "end": 4, "top": 12}
    )


def test_a_run_on_groups_that_all_touch_the_outside():
    """Each room takes the flux through its own part of the surface."""
    bulk = {
        name: {"in": room, "diffusion": 1, "flux": 1, "initial": 0} for name, room in (("A", "a"), ("B", "b"))
    }
    rooms = {"a": {"group": "Cytosol"}, "b": {"group": "Nucleus"}}
    case = bsfem.Case(
        bsfem.Model(bulk=bulk),
        geometry={"file": two_rooms("rooms.msh")},
        compartments=rooms,
        time={"end": 1, "step": 0.5},
    )
    summary = bsfem.run(case, "run")
    assert [row["integral"] for row in summary["species"].values()] == pytest.approx([9, 5])
    assert {path.name for path in bsfem.plot("run")} == {"bulk.png", "history.png"}


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ({"compartments": {"n": {"group": "Nucleous"}}}, r"Did you mean 'Nucleus \(2\)'"),
        ({"compartments": {"n": {"group": "Wall"}}}, "'Wall' holds no cells"),
        ({"compartments": {"n": {"radius": 0.1}}}, "is a volume mesh"),
        ({"compartments": {"n": {"group": [1, 2]}}}, "bulk.U: its region 'bulk' is empty"),
        ({"membranes": {"m": {"of": "surface", "group": "Wall"}}}, "no facet of its group lies on 'surface'"),
    ],
)
def test_bad_groups(regions, message):
    with pytest.raises(InputError, match=message):
        sizes({"file": two_rooms("rooms.msh")}, **regions)


def test_a_scripts_groups_are_listed_kept_and_missed(caplog):
    report = call("mesh", ROOT / "tests/data/meshes/part-membrane.geo", "--json")
    assert {g["name"]: g["measure"] for g in report["groups"]} == pytest.approx({"cytosol": 1, "membrane": 1})
    assert sizes({"file": report["file"]}, membranes={"top": {"group": "membrane"}})["top"] == pytest.approx(
        1
    )
    assert "does not use" not in caplog.text
    sizes({"file": report["file"]})
    assert "has groups that the case does not use: membrane" in caplog.text


def test_tags_as_dolfinx_writes_them():
    comm = alone()
    from dolfinx import io, mesh

    square = mesh.create_unit_square(comm, 4, 4)
    square.topology.create_connectivity(1, 2)
    with io.XDMFFile(comm, "tags.xdmf", "w") as file:
        file.write_mesh(square)
        for dimension, name, start in ((2, "cells", 0.7), (1, "facets", 0.99)):
            found = mesh.locate_entities(square, dimension, lambda x, start=start: x[0] > start)
            tags = mesh.meshtags(square, dimension, found, np.full(len(found), 7, dtype=np.int32))
            tags.name = name
            file.write_meshtags(tags, square.geometry)
    found = sizes(
        {"file": "tags.xdmf"}, compartments={"strip": {"group": 7}}, membranes={"side": {"group": 7}}
    )
    assert found == pytest.approx({"bulk": 0.75, "strip": 0.25, "surface": 4, "side": 1})
    assert call("mesh", ROOT / "tests/data/meshes/dolfinx-tags.xdmf", "--json")["volume"] == pytest.approx(1)
