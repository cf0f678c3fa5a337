"""Cutting a mesh along the jumps of a model, against exact areas and volumes."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bsfem
from bsfem.mesh import curved
from bsfem.mesh.adapt.bisection import measure_table, refined
from bsfem.mesh.adapt.coarsening import rebuilt
from bsfem.simulation.initial_mesh import first_mesh


def fitted(condition, domain="bulk", **geometry):
    model = bsfem.Model(**{domain: {"u": {"diffusion": 0, "initial": condition}}})
    return first_mesh(bsfem.Case(model, geometry=geometry, time={"end": 1}))[1]


def measure_where_true(tagged_mesh, on_membrane=False):
    subdomains = enumerate(tagged_mesh.layout.subdomains)
    tags = [i for i, part in subdomains if bool(part.membranes) == on_membrane and part.switches[0][1]]
    return tagged_mesh.measure(frozenset(tags))


@pytest.mark.parametrize(
    ("condition", "geometry", "exact", "whole"),
    [
        ("abs(x + y/3 - 0.1) < 1e-4", {"shape": "rectangle"}, 2e-4, 1),
        ("abs(sqrt(x^2 + y^2) - 0.6) < 0.004", {"shape": "disk"}, 2 * math.pi * 0.6 * 0.008, math.pi),
        ("sin(5*x)*sin(5*y) > 0", {"shape": "disk"}, math.pi / 2, math.pi),
        ("exp(-((x - 0.3)^2 + y^2)/1e-4) > 0.5", {"shape": "disk"}, math.pi * 1e-4 * math.log(2), math.pi),
        ("x^2 + y^2 + z^2 < 0.25", {"axisymmetric": True}, math.pi / 6, 4 * math.pi / 3),
        ("abs(x) < 0.2 and abs(y) < 0.3 and z > 0 and z < 0.5", {}, 0.12, 4 * math.pi / 3),
        ("x^2 + y^2 < 0.09", {}, 4 * math.pi / 3 * (1 - 0.91**1.5), 4 * math.pi / 3),
    ],
)
def test_the_zones_have_their_exact_measures(condition, geometry, exact, whole):
    tagged_mesh = fitted(condition, **geometry)
    assert measure_where_true(tagged_mesh) == pytest.approx(exact, rel=1e-3)
    assert tagged_mesh.measure(tagged_mesh.layout.cell) == pytest.approx(whole, rel=5e-4)
    assert not curved.folded(tagged_mesh.mesh).any()
    assert tagged_mesh.mesh.facets()[2].max() == 2


@settings(max_examples=10)
@given(st.floats(-0.5, 0.5), st.floats(-3, -0.4))
def test_any_spot_is_followed(centre, exponent):
    radius = 10**exponent
    tagged_mesh = fitted(f"(x - {centre!r})^2 + (y - 0.1)^2 < {radius**2!r}", shape="disk")
    assert measure_where_true(tagged_mesh) == pytest.approx(math.pi * radius**2, rel=1e-3)


@settings(max_examples=10)
@given(st.floats(0, 6.28), st.floats(-4, -1))
def test_a_cap_within_the_bulge_of_one_facet_is_found(angle, exponent):
    height = 1 - 10**exponent
    condition = f"{math.cos(angle)!r}*x + {math.sin(angle)!r}*y > {height!r}"
    tagged_mesh = fitted(condition, "surface", shape="disk")
    assert measure_where_true(tagged_mesh, on_membrane=True) == pytest.approx(2 * math.acos(height), rel=2e-3)


def test_a_membrane_is_cut_alone():
    tagged_mesh = fitted("z > 0.8", "surface")
    assert measure_where_true(tagged_mesh, on_membrane=True) == pytest.approx(0.4 * math.pi, rel=2e-3)
    assert len(tagged_mesh.layout.cell) == 1


def test_coarsening_keeps_just_the_cells_that_are_wanted():
    base = fitted(1, shape="rectangle", sides=[8, 1])
    fine = refined(base, measure_table(base.mesh) / 10, None)[0]
    is_left = curved.centres(fine.mesh)[:, 0] < -3
    sizes = np.where(is_left[:, None], measure_table(fine.mesh), np.inf)
    mesh = rebuilt(base, fine, sizes, None, np.inf).mesh
    assert len(mesh.cells) < len(fine.mesh.cells) / 3
    assert (
        mesh.measures()[curved.centres(mesh)[:, 0] < -3.1].max() <= 1.05 * fine.mesh.measures()[is_left].max()
    )
    assert mesh.measures().sum() == pytest.approx(8)
