"""A filled surface has no slivers, at the price of a slight change that is told; or the slivers are told."""

import numpy as np
import pytest
import pyvista
from cases import assert_valid

from bsfem.mesh.generate.filling import fill
from bsfem.mesh.groups import Group, part_of
from bsfem.mesh.orientation import oriented
from bsfem.mesh.repair.cavities import optimised
from bsfem.mesh.repair.slivers import fill_without_slivers
from bsfem.mesh.repair.surfaces import mend_surface
from bsfem.mesh.repair.volumes import mend_cells
from bsfem.mesh.simplex import Mesh

pytestmark = pytest.mark.dolfinx


def surface_of(shape):
    return mend_surface(Mesh(np.array(shape.points, float), np.array(shape.regular_faces), 2))[0]


def sizes(mesh):
    return mesh.boundary[0].measures().sum(), mesh.measures().sum()


def test_a_good_surface_keeps_its_cells(caplog):
    surface = surface_of(pyvista.Icosphere(nsub=1))
    assert np.array_equal(fill_without_slivers(surface, [], None)[0].cells, fill(surface, None).cells)
    assert not caplog.text


def test_a_sliver_between_two_pyramids_is_flipped_away():
    points = np.array([[0, 0, 0], [1, 0, 1e-3], [1, 1, 0], [0, 1, 1e-3], [0.5, 0.5, -1], [0.5, 0.5, 1]])
    cells = np.array([[0, 1, 2, 4], [0, 2, 3, 4], [0, 1, 3, 5], [1, 2, 3, 5], [0, 1, 2, 3]])
    mesh = oriented(Mesh(points, cells, 3))[0]
    better = mend_cells(optimised(mesh, 0.1))
    assert better.quality().min() > 0.3
    assert sizes(better) == pytest.approx(sizes(mesh), rel=1e-12)


def test_needles_are_collapsed_in_a_file_in_metres(caplog):
    scale = 1e-6
    sphere = pyvista.Icosphere(nsub=2)
    for a, b, _ in sphere.regular_faces[::60]:
        sphere.points[a] += 0.998 * (sphere.points[b] - sphere.points[a])
    surface = surface_of(sphere.scale(scale))
    assert fill(surface, None).quality().min() < 0.005
    mesh = fill_without_slivers(surface, [], None)[0]
    assert_valid(mesh)
    assert mesh.quality().min() > 0.05
    assert np.divide(sizes(mesh), [scale**2, scale**3]) == pytest.approx(
        (sphere.area, sphere.volume), rel=1e-3
    )
    assert "changed the area by" in caplog.text


def test_the_long_triangles_of_a_rod_are_cut_and_its_groups_keep_their_areas():
    surface = surface_of(pyvista.Box((0, 1, 0, 1, 0, 30), quads=False))
    corners = surface.points[surface.cells]
    groups = [
        Group("end", None, 2, surface.cells[(corners[..., 2] == 0).all(axis=1)]),
        Group("side", None, 2, surface.cells[(corners[..., 0] == 0).all(axis=1)]),
    ]
    mesh, groups = fill_without_slivers(surface, groups, None)
    assert mesh.quality().min() > 0.05
    assert sizes(mesh) == pytest.approx((122, 30), rel=5e-3)
    assert [part_of(mesh, group).measures().sum() for group in groups] == pytest.approx([1, 30], rel=5e-3)


def test_a_thin_skirt_is_opened(caplog):
    """A ball bears a fin, whose two sides meet at under a degree."""
    ball = surface_of(pyvista.Icosphere(nsub=2))
    a, b, c = ball.cells[0]
    middle = ball.points[[a, b]].mean(axis=0)
    points = np.vstack([ball.points, middle + 0.01 * (ball.points[c] - middle), 1.25 * middle])
    foot = len(ball.points)
    fin = [[b, c, foot], [c, a, foot], [a, b, foot + 1], [b, foot, foot + 1], [foot, a, foot + 1]]
    surface = mend_surface(Mesh(points, np.vstack([ball.cells[1:], fin]), 2))[0]
    before = fill(surface, None)
    mesh = fill_without_slivers(surface, [], None)[0]
    assert before.quality().min() < 0.02 < 0.05 < mesh.quality().min()
    assert sizes(mesh) == pytest.approx(sizes(before), rel=5e-3)
    assert "changed the area by" in caplog.text


@pytest.mark.slow
def test_slivers_that_must_stay_are_told_with_their_place(caplog):
    mesh = fill_without_slivers(surface_of(pyvista.Box((0, 1, 0, 1, 0, 1e-5), quads=False)), [], None)[0]
    assert sizes(mesh) == pytest.approx((2, 1e-5), rel=5e-3)
    assert "cells keep a quality under 0.01" in caplog.text
    assert "is near (" in caplog.text
