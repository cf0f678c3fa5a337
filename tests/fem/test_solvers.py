"""The linear solvers against each other, on the systems that are hard for them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cases import DISK, example, small
from programs import launch_json

import bsfem
from bsfem.mesh.generate.solids import shape_mesh
from bsfem.storage.meshes import save_mesh

pytestmark = pytest.mark.dolfinx

SWEPT = {"geometry.size": 0.55, "geometry.degree": 3, "time.end": 6, "output.every": 3}


def spreads(summary):
    return [summary["species"][name][key] for name in summary["species"] for key in ("mean", "std")]


@pytest.mark.parametrize(
    ("name", "changes"),
    [("min-rod", {"time.end": 6}), pytest.param("polarity-1", SWEPT, marks=pytest.mark.slow)],
)
def test_sweeps_are_as_accurate_as_the_whole_factorisation(name, changes):
    case = example(name, changes)
    swept, whole = (bsfem.run(case.set({"solver.method": method})) for method in ("auto", "direct"))
    assert (swept["solver"]["method"], whole["solver"]["method"]) == ("sweeps by species", "preonly with lu")
    assert spreads(swept) == pytest.approx(spreads(whole), rel=3e-3)
    assert swept["steps"] < 1.3 * whole["steps"]
    for total in swept["conserved"]:
        assert abs(total["final"] / total["initial"] - 1) + abs(total["removed"] / total["initial"]) < 1e-9


def test_sweeps_are_one_linear_map_near_the_inverse():
    simulation = bsfem.Simulation(example("polarity-1", SWEPT))
    discretisation = simulation.discretisation
    space = discretisation.space
    y = simulation.state.y
    rough, exact = (
        discretisation.solvers.shifted(20, simulation.state.point, sizes=space.rms(y)[0], inexact=choice)
        for choice in (True, False)
    )
    one, other = (discretisation.operator.mass(y**power) for power in (1, 2))
    assert not rough.is_exact and exact.is_exact
    assert rough(2 * one - other) == pytest.approx(2 * rough(one) - rough(other), abs=1e-12)
    assert np.all(space.rms(rough(one) - exact(one)) < 0.03 * space.rms(exact(one)))


@pytest.mark.slow
def test_sweeps_do_not_depend_on_the_ranks():
    arguments = [
        "run",
        "polarity-1",
        "--overwrite",
        *(f"--set={key}={value}" for key, value in SWEPT.items()),
    ]
    one, two = (launch_json(*arguments, ranks=ranks) for ranks in (1, 2))
    assert two["solver"]["method"] == "sweeps by species"
    assert spreads(two) == pytest.approx(spreads(one), rel=1e-8)


def test_a_failing_smoother_gives_way_to_a_surer_one():
    """Incomplete factors amplify on these flat cubic cells, and there is no factorisation to fall back on."""
    ball = shape_mesh("ball", {"radius": 1.0}, 0.45, 0.45, 3)
    save_mesh(Path("flat.vtu"), replace(ball, points=ball.points * [3, 3, 0.1]), [])
    case = example("brusselator-2", {"geometry.file": "flat.vtu", "time.end": 0.4, "time.step": 0.2})
    direct, iterative = (bsfem.run(case.set({"solver.method": method})) for method in ("direct", "iterative"))
    assert spreads(iterative) == pytest.approx(spreads(direct), rel=1e-6)
    assert iterative["solver"]["setups"] > direct["solver"]["setups"]


def test_a_solver_that_ran_out_of_workspace_is_not_used_again():
    """MUMPS's error -9 comes from a matrix that needs far more pivoting than the one that was analysed."""
    from petsc4py import PETSc
    from scipy import sparse

    from bsfem.fem.linear.factory import SolverFactory

    chain = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(60, 60))
    pattern = sparse.kron(chain, chain, format="csr")
    hard = pattern.copy()
    hard.data = np.random.default_rng(0).normal(size=pattern.nnz)
    hard.setdiag(1e-30)
    easy = pattern.copy()
    easy.setdiag(20.0)
    factory = SolverFactory(bsfem.Simulation(small({}, DISK)).discretisation.space)
    PETSc.Options()["mat_mumps_icntl_14"] = 0
    PETSc.Options()["mat_mumps_cntl_1"] = 0.9
    reasons = []
    for values in (easy, hard, easy):
        matrix = PETSc.Mat().createAIJ(values.shape, csr=(values.indptr, values.indices, values.data))
        x, b = matrix.createVecs()
        b.array[:] = values @ np.ones(3600)
        ksp = factory.direct(matrix, 1e-10, 2)
        ksp.solve(b, x)
        reasons.append(ksp.pc.getFactorMatrix().getMumpsInfog(1))
        factory.retire(ksp, 2)
    del PETSc.Options()["mat_mumps_icntl_14"], PETSc.Options()["mat_mumps_cntl_1"]
    assert reasons[1] in (-8, -9)
    assert x.array == pytest.approx(1)
