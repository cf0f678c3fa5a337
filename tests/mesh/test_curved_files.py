"""Curved cells from files keep their shape, and are refused if they fold or leave gaps."""

import math
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from test_mesh_dialects import geometry, item, topology, xdmf

from bsfem import InputError
from bsfem.mesh import curved, jacobians
from bsfem.mesh.generate import gmsh_api
from bsfem.mesh.io.files import read_mesh
from bsfem.mesh.repair.volumes import mend_cells
from bsfem.mesh.simplex import Mesh

pytestmark = pytest.mark.dolfinx


def simplex(dimension, degree):
    return Mesh(np.eye(dimension + 1, 3, -1), np.arange(dimension + 1)[None], dimension).with_degree(degree)


def ball(name, order):
    with gmsh_api.session() as gmsh:
        gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        gmsh.write(name)
    return Path(name)


def assert_is_a_unit_ball(path, degree):
    mesh = read_mesh(Path(path))[0]
    assert mesh.degree == degree
    assert curved.measures(mesh.boundary[0]).sum() == pytest.approx(4 * math.pi, rel=1e-3)
    assert curved.measures(mesh).sum() == pytest.approx(4 * math.pi / 3, rel=1e-3)


def test_cubic_tetrahedra_that_gmsh_writes_as_vtk():
    assert_is_a_unit_ball(ball("a.vtk", 3), 3)
    Path("b.vtk").write_text(Path("a.vtk").read_text().replace("Created by Gmsh", ""))
    with pytest.raises(InputError, match="curved cells are folded"):
        read_mesh(Path("b.vtk"))


def test_quadratic_cells_in_a_mixed_topology():
    grid = meshio.read(ball("a.msh", 2))
    meshio.write_points_cells("a.xdmf", grid.points, grid.cells)
    assert_is_a_unit_ball("a.xdmf", 2)


def test_cubic_cells_in_xdmf():
    mesh = read_mesh(ball("a.msh", 3))[0]
    assert_is_a_unit_ball(xdmf(geometry(item(mesh.points)) + topology(mesh.cells, "Tetrahedron_20")), 3)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("least", [1e-3, -1e-3])
def test_a_fold_between_all_sample_points_is_found(dimension, least):
    """The map x -> (x - 0.29)³ / 3 + least x has the determinant (x - 0.29)² + least."""
    mesh = simplex(dimension, 3)
    x = mesh.points[:, 0]
    mesh.points[:, 0] = (x - 0.29) ** 3 / 3 + least * x
    if least > 0:
        assert len(mend_cells(mesh).cells) == 1
    else:
        with pytest.raises(InputError, match=r"1 of its 1 curved cells are folded.* near \("):
            mend_cells(mesh)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("middle", "is_folded"), [(0.26, False), (0.25, False), (0.249, True)])
def test_a_middle_node_may_move_as_far_as_the_quarter_point(dimension, middle, is_folded):
    mesh = simplex(dimension, 2)
    mesh.points[mesh.cells[0, dimension + 1], 0] = middle
    assert jacobians.changes_sign(mesh).tolist() == [is_folded]


@pytest.mark.parametrize(
    ("dimension", "degree", "noise"), [(2, 2, 0.1), (2, 3, 0.04), (3, 2, 0.1), (3, 3, 0.03)]
)
def test_the_bounds_agree_with_dense_samples(dimension, degree, noise):
    one = simplex(dimension, degree)
    nodes = np.repeat(one.points[one.cells], 200, axis=0)
    nodes[..., :dimension] += np.random.default_rng(0).normal(0, noise, nodes[..., :dimension].shape)
    mesh = replace(one, points=nodes.reshape(-1, 3), cells=np.arange(nodes.size // 3).reshape(200, -1))
    least = curved.densities(mesh, nodes, curved.grid(dimension, 20)).min(axis=1)
    is_clear = np.abs(least) > 2e-3
    assert 20 < (least < 0).sum() < 180
    assert (jacobians.changes_sign(mesh) == (least < 0))[is_clear].all()


@pytest.mark.parametrize("bend", [1.0, 1.5])
def test_a_sound_cell_whose_corners_are_flat_or_inside_out_is_kept(bend):
    """The shear y -> y + bend (1 - x²) keeps areas, and lifts the middle corner onto or over the others."""
    mesh = Mesh(np.array([[-1.0, 0, 0], [0, -1, 0], [1, 0, 0]]), np.array([[0, 1, 2]]), 2).with_degree(2)
    mesh.points[:, 1] += bend * (1 - mesh.points[:, 0] ** 2)
    mended = mend_cells(mesh)
    assert curved.densities(mended, mended.points[mended.cells], curved.grid(2, 2)) == pytest.approx(1)


def test_cells_that_bend_their_common_edge_apart_are_refused():
    square = Mesh(
        np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]]), np.array([[0, 1, 2], [3, 2, 1]]), 2
    )
    mesh = square.with_degree(2)
    mesh.cells[0, 4] = len(mesh.points)
    with pytest.raises(InputError, match=r"2 of its curved cells share .* near \(0\.5, 0\.5, 0\)"):
        mend_cells(replace(mesh, points=np.vstack([mesh.points, [0.45, 0.45, 0]])))
