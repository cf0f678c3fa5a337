"""What both discretisations promise of F(y, t, p): derivatives, solvers, and no set-up for a new p."""

import numpy as np
import pytest
from cases import three_compartments

import bsfem
from bsfem.core.protocols import LinearisationPoint

MODEL = bsfem.Model(
    parameters={"D": 2.0, "d": 0.1, "k": 1.5, "n": 2.5, "R": 1.0},
    bulk={"U": {"diffusion": "D", "reaction": "-U/k", "flux": "u - k*U", "initial": "1 + z/4"}},
    surface={
        "u": {"diffusion": "d", "reaction": "k*U - u + v^n/(1 + t)", "initial": "2 + x/2"},
        "v": {"diffusion": "d/k", "reaction": "mean(u) - u*v", "initial": "1 + y/3"},
    },
)
BALL = bsfem.Case(MODEL, geometry={"radius": "R", "size": 0.8, "degree": 2}, time={"end": 1})
ON_A_MESH = pytest.mark.dolfinx
CASES = [
    pytest.param(BALL, id="elements", marks=ON_A_MESH),
    pytest.param(BALL.set({"solver.method": "iterative"}), id="multigrid", marks=ON_A_MESH),
    pytest.param(BALL.set({"solver.method": "spectral"}), id="series"),
]
REGIONS = pytest.param(three_compartments({"bulk.A.fixed.gate": "2 + y"}), id="regions", marks=ON_A_MESH)


def assert_close(found, expected, tolerance):
    assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


def central(function, h=1e-5):
    return (np.array(function(h)) - function(-h)) / (2 * h)


@pytest.mark.parametrize("case", [*CASES, REGIONS])
def test_the_jacobian_and_its_solvers_agree_with_differences(case):
    simulation = bsfem.Simulation(case.set({"time.tolerance": 1e-9}))
    discretisation = simulation.discretisation
    operator = discretisation.operator
    y = simulation.state.y
    p = discretisation.parameters
    direction = discretisation.space.random(1)
    product = operator.jacobian_product(y, 0.3, p, direction)
    assert_close(product, central(lambda h: operator.rhs(y + h * direction, 0.3, p)), 1e-7)

    at = LinearisationPoint(y, 0.3, p)
    right_side = 7 * operator.mass(direction) - product
    assert_close(discretisation.accurate_solvers.shifted(7, at)(right_side), direction, 1e-6)
    weights = discretisation.space.random(2)
    adjoint = discretisation.accurate_solvers.shifted(7, at, transposed=True)(weights)
    assert adjoint @ right_side == pytest.approx(weights @ direction, rel=1e-5)


@pytest.mark.parametrize("case", CASES[::2])
def test_a_new_parameter_value_needs_no_new_operator(case):
    simulation = bsfem.Simulation(case)
    discretisation = simulation.discretisation
    operator = discretisation.operator
    y = simulation.state.y
    p = discretisation.parameters
    before = np.array(operator.rhs(y, 0.3, p))
    assert_close(operator.dfdt(y, 0.3, p), central(lambda h: operator.rhs(y, 0.3 + h, p)), 1e-7)
    for name in "Ddkn":

        def varied(h, name=name):
            return np.array(operator.rhs(y, 0.3, p.with_value(name, p[name] + h)))

        assert_close(operator.dfdp(y, 0.3, p, name), central(varied), 1e-7)
        changed = simulation.case.set({name: p[name] + 0.5})
        assert discretisation.for_case(changed).operator is operator
        built = bsfem.Simulation(changed).discretisation
        assert_close(varied(0.5), built.operator.rhs(y, 0.3, built.parameters), 1e-12)
    assert np.array_equal(operator.rhs(y, 0.3, p), before)
    assert discretisation.for_case(simulation.case.set(R=2)).space.area == pytest.approx(16 * np.pi, rel=0.02)
