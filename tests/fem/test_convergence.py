"""Orders in space and time, against manufactured solutions."""

import numpy as np
import pytest
import sympy
from cases import final, small

import bsfem
from bsfem.timestepping.tableaus import ROS34PW2

X, Y, Z, T = sympy.symbols("x y z t")


def manufactured(bulk, surface):
    """A model with nonlinear reactions and exchange whose solution on the unit ball is the given pair."""

    def laplacian(f):
        return sum(f.diff(x, 2) for x in (X, Y, Z))

    def radial(f):
        return sum(x * f.diff(x) for x in (X, Y, Z))

    on_sphere = laplacian(surface) - radial(radial(surface)) - radial(surface)
    flux = surface - bulk**2
    return bsfem.Model(
        bulk={
            "U": {
                "diffusion": 2,
                "reaction": f"-U^3 + {bulk.diff(T) - 2 * laplacian(bulk) + bulk**3}",
                "flux": f"u - U^2 + {2 * radial(bulk) - flux}",
                "initial": bulk,
            }
        },
        surface={
            "u": {
                "diffusion": 0.5,
                "reaction": f"U^2 - 3*u + {surface.diff(T) - on_sphere / 2 + flux + 2 * surface}",
                "initial": surface,
            }
        },
    )


def l2_error(space, values, exact):
    """By DOLFINx's quadrature, so that the error between the nodes counts."""
    import ufl
    from dolfinx import fem

    function = fem.Function(space.functions)
    function.x.array[:] = values
    x = ufl.SpatialCoordinate(space.mesh)
    difference = function - sympy.lambdify((X, Y, Z), exact, [{"sin": ufl.sin, "cos": ufl.cos}])(*[*x, 0][:3])
    return fem.assemble_scalar(fem.form(difference**2 * ufl.dx(degree=2 * space.degree + 3))) ** 0.5


@pytest.mark.dolfinx
@pytest.mark.parametrize(("degree", "sizes"), [(1, (0.2, 0.1)), (2, (0.32, 0.18)), (3, (0.24, 0.17))])
def test_order_in_space(degree, sizes):
    exact = 1 + sympy.sin(2 * X + Y) * sympy.cos(Z) / 2, 1 + sympy.cos(2 * Z + X) * Y / 2
    errors, widths = [], []
    for size in sizes:
        geometry = {"size": size, "degree": degree}
        case = bsfem.Case(
            manufactured(*exact),
            geometry=geometry,
            time={"end": 4, "step": 1},
            solver={"method": "iterative"},
        )
        simulation = final(case)
        space = simulation.discretisation.space
        errors.append(list(map(l2_error, space.factors, space.split(simulation.state.y), exact)))
        widths.append(
            [len(simulation.mesh.cells) ** (-1 / 3), len(simulation.mesh.boundary[0].cells) ** (-1 / 2)]
        )
    orders = np.log(np.divide(*errors)) / np.log(np.divide(*widths))
    assert (orders > degree + 1 - 0.25).all(), orders


def across_a_membrane(dimension):
    """A model and its steady fields: in the unit ball, in a nucleus of radius 1/2, and on its envelope."""
    x = sympy.Matrix([X, Y, Z][:dimension])
    exact = {"C": 1 + sympy.sin(2 * X + Y) / 2, "N": 1 + sympy.cos(3 * Y) * X, "p": 1 + sympy.sin(3 * X) * Y}
    exact = {name: f + (Z**2 * X if dimension == 3 else 0) for name, f in exact.items()}
    diffusion, velocity, n = 1 + X / 2 + Y**2, sympy.Matrix([Y, 1 - X * Y, X][:dimension]), 2 * x
    C, N, p = exact.values()

    def flow(f):
        return velocity * f - diffusion * sympy.Matrix([f]).jacobian(x).T

    tangential = sympy.eye(dimension) - n * n.T
    sources = {name: flow(exact[name]).jacobian(x).trace() for name in "CN"}
    sources["p"] = (tangential * (tangential * flow(p)).jacobian(x)).trace()
    common = {
        name: {"diffusion": diffusion, "velocity": list(velocity), "initial": f} for name, f in exact.items()
    }
    common = {
        name: keys | {"reaction": f"{exact[name] + sources[name]} - {name}"} for name, keys in common.items()
    }
    common["C"]["flux"] = {"surface": -flow(C).dot(x), "envelope": f"p - C^2 + {flow(C).dot(n) - p + C**2}"}
    common["N"] |= {"in": "nucleus", "flux": {"envelope": f"p - N + {N - p - flow(N).dot(n)}"}}
    common["p"] |= {"on": "envelope", "reaction": f"{common['p']['reaction']} + (C*N - ({C * N}))/4"}
    return bsfem.Model(bulk={name: common[name] for name in "CN"}, surface={"p": common["p"]}), exact.values()


@pytest.mark.dolfinx
@pytest.mark.parametrize(
    ("dimension", "degree", "sizes"),
    [
        (2, 1, (0.1, 0.04)),
        (2, 2, (0.15, 0.06)),
        (2, 3, (0.2, 0.08)),
        pytest.param(3, 2, (0.25, 0.14), marks=pytest.mark.slow),
        pytest.param(3, 1, (0.12, 0.06), marks=pytest.mark.slow),
        # The constant of the error varies twofold from mesh to mesh here, so two meshes give no order.
        pytest.param(3, 3, (0.33, 0.25, 0.2, 0.17, 0.14, 0.11), marks=pytest.mark.slow),
    ],
)
def test_order_across_a_membrane_with_a_flow_and_varying_diffusion(dimension, degree, sizes):
    (model, exact), shape = across_a_membrane(dimension), "ball" if dimension == 3 else "disk"
    errors, widths = [], []
    for size in sizes:
        case = bsfem.Case(
            model,
            geometry={"shape": shape, "size": size, "interior_size": size, "degree": degree},
            compartments={"nucleus": {"shape": shape, "radius": 0.5, "size": size}},
            membranes={"envelope": {"between": ["bulk", "nucleus"]}},
            time={"end": 6, "step": 2},
            solver={"method": "iterative" if dimension == 3 else "direct"},
        )
        simulation = final(case)
        spaces = simulation.discretisation.space.factors
        errors.append(
            list(map(l2_error, spaces, simulation.discretisation.space.split(simulation.state.y), exact))
        )
        widths.append([len(space.functions.dofmap.list) ** (-1 / space.dimension) for space in spaces])
    orders = np.array(
        [np.polyfit(*pair, 1)[0] for pair in zip(np.log(widths).T, np.log(errors).T, strict=True)]
    )
    assert (orders > degree + 1 - 0.25).all(), orders


@pytest.mark.dolfinx
@pytest.mark.parametrize(("scheme", "order"), [("imex", 3), ("rosenbrock", 3), ("paper", 1)])
def test_order_in_time(scheme, order):
    """The solution is uniform in space, so the error is the scheme's alone."""
    exact = 1 + sympy.sin(3 * T) / 2, sympy.exp(-T)
    errors = []
    for step in (1 / 400, 1 / 800):
        time = {"end": 0.25, "step": step, "scheme": scheme}
        simulation = final(bsfem.Case(manufactured(*exact), geometry={"size": 1, "degree": 1}, time=time))
        parts = zip(simulation.discretisation.space.split(simulation.state.y), exact, strict=True)
        errors.append(max(np.abs(values - float(f.subs(T, 0.25))).max() for values, f in parts))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.25)


def test_the_tableau_has_order_three_for_any_w():
    alpha, gamma, b = np.array(ROS34PW2.alpha), np.array(ROS34PW2.gamma), ROS34PW2.weights
    c, g = alpha.sum(axis=1), gamma.sum(axis=1)
    for weights in (b, np.array(ROS34PW2.embedded)):
        assert (weights.sum(), weights @ c, weights @ g) == pytest.approx((1, 1 / 2, 0), abs=1e-14)
    third = b @ c**2, b @ alpha @ c, b @ alpha @ g, b @ gamma @ c, b @ gamma @ g
    assert third == pytest.approx((1 / 3, 1 / 6, 0, 0, 0), abs=1e-14)


@pytest.mark.dolfinx
def test_the_papers_scheme_is_the_printed_one():
    tau = 0.01
    simulation = bsfem.Simulation(small({"time.scheme": "paper", "time.step": tau, "time.end": 3 * tau}))
    domain = simulation.discretisation.space.domain
    inside, skin = domain.region("bulk"), domain.region("surface")
    matrices = inside.mass, inside.stiffness, skin.mass, skin.stiffness, inside.trace(skin)
    mass, stiffness, m, k, trace = (matrix[:, :] for matrix in matrices)
    *bulk, u, v = simulation.discretisation.space.split(simulation.state.y)
    for _ in range(3):
        kinetics = 1 / 0.4 - 5 * u + u * u * v, 4 * u - u * u * v
        surface = [
            np.linalg.solve(m / tau + d * k, m @ (a / tau + g - rate * (a - trace @ inside)))
            for a, inside, g, d, rate in zip((u, v), bulk, kinetics, (0.16, 1), (0.005, 1), strict=True)
        ]
        bulk = [
            np.linalg.solve(
                (1 / tau + sigma) * mass + stiffness + rate * trace.T @ m @ trace,
                mass @ inside / tau + rate * trace.T @ m @ a,
            )
            for a, inside, sigma, rate in zip(surface, bulk, (1, 0.1), (0.005, 1), strict=True)
        ]
        u, v = surface
    assert list(simulation)[-1].y == pytest.approx(np.concatenate([*bulk, u, v]), rel=1e-11)
