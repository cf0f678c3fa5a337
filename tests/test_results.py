"""Results hold their states, and start the next computation with no file between."""

import json
import pickle

import numpy as np
import pytest
from cases import DISK, final, small

import bsfem

# u' = Δu + a u - u³ on the unit sphere: u = √a is steady, and its degree l grows at the rate -2a - l(l + 1).
CUBIC = bsfem.Case(
    bsfem.Model(
        parameters={"a": 4}, surface={"u": {"diffusion": 1, "reaction": "a*u - u^3", "initial": "1 + z/2"}}
    ),
    time={"end": 5},
)
METHODS = ["spectral", pytest.param("direct", marks=pytest.mark.dolfinx)]


@pytest.mark.parametrize("method", METHODS)
def test_a_run_starts_rates_branches_and_another_run(method, tmp_path):
    case = CUBIC.set({"solver.method": method})
    result = bsfem.run(case)
    assert json.loads(json.dumps(result))["species"]["u"]["mean"] == pytest.approx(2, rel=1e-4)
    assert (result.state.t, result.state("u", [[0, 0, 1]])[0]) == (5, pytest.approx(2, rel=1e-4))

    stability = bsfem.rates(case, 2, start=result.state)
    assert stability.eigenvalues == pytest.approx([-8, -10], rel=1e-3)
    assert stability["rates"][0]["growth"] == stability.eigenvalues[0].real
    assert np.ptp(stability.modes[0].fields()["u"][1]) < 1e-4

    (branch,) = bsfem.branches(case, "a", (3, 9), start=stability.state, depth=0)["branches"]
    last = branch["points"][-1]
    assert (last["value"], last.state("u", [1, 0, 0])[0]) == pytest.approx((9, 3))

    state = pickle.loads(pickle.dumps(last)).state
    again = bsfem.run(case.set({"time.end": 0.1}), start=state)
    exact = 2 / np.sqrt(1 - 5 / 9 * np.exp(-0.8))
    assert again["species"]["u"]["mean"] == pytest.approx(exact, rel=1e-3)
    assert not list(tmp_path.iterdir())

    state.save("state.npz")
    assert bsfem.run(case.set({"time.end": 0.1}), start="state.npz")["species"] == again["species"]
    with pytest.raises(bsfem.InputError, match="exists already"):
        state.save("state.npz")
    with pytest.raises(bsfem.InputError, match="a result's `state`"):
        bsfem.run(case, start=result)


@pytest.mark.dolfinx
def test_a_species_is_a_function_of_dolfinx():
    import ufl
    from dolfinx import fem

    simulation = final(small({"time.end": 0.5}))
    for name in "Uu":
        function = simulation.function(name)
        row = simulation.statistics()[name]
        assert fem.assemble_scalar(fem.form(function**2 * ufl.dx)) == pytest.approx(row["l2"] ** 2, rel=1e-4)
    assert set(simulation.statistics()["U"]["regions"]) == {"bulk", "surface"}


@pytest.mark.dolfinx
def test_the_matrices_have_the_spectrum_of_the_equations():
    from scipy.linalg import eigvals

    simulation = bsfem.Simulation(CUBIC.set(DISK | {"surface.u.initial": 1}))
    mass, jacobian = (matrix[:, :] for matrix in (simulation.mass_matrix(), simulation.jacobian()))
    assert np.sort(eigvals(jacobian, mass).real)[:-6:-1] == pytest.approx([1, 0, 0, -3, -3], abs=5e-3)
    assert np.linalg.solve(mass, simulation.residual()) == pytest.approx(3)


def test_a_series_has_no_matrices():
    with pytest.raises(bsfem.InputError, match="Use finite elements"):
        bsfem.Simulation(CUBIC.set({"solver.method": "spectral"})).jacobian()


@pytest.mark.dolfinx
@pytest.mark.parametrize(
    ("shape", "method"), [("disk", "direct"), pytest.param("ball", "spectral", marks=pytest.mark.slow)]
)
def test_a_start_in_another_unit_of_length(shape, method):
    def case(length, radius, initial):
        species = {"A": {"unit": "uM", "diffusion": 1e-9, "initial": initial}}
        model = bsfem.Model(units={"length": length, "time": "s"}, bulk=species)
        return bsfem.Case(model, geometry={"shape": shape, "radius": radius}, time={"end": 0.1})

    start = bsfem.run(case("um", 1, "2 + x")).state
    result = bsfem.run(case("nm", 1000, 0).set({"solver.method": method}), start=start)
    points = np.outer([0, 250, 500], [1, 0, 0])
    assert (result.state("A", points), result["warnings"]) == (pytest.approx([2, 2.25, 2.5], rel=3e-3), [])


@pytest.mark.dolfinx
def test_an_unsettled_start_is_no_rotating_wave():
    model = bsfem.Model(
        bulk={"U": {"diffusion": 1.5, "flux": "3*u - U", "initial": "1 + 0.3*x"}},
        surface={"u": {"diffusion": 0.2, "reaction": "U - 3*u", "initial": 0}},
    )
    case = bsfem.Case(model, geometry={"shape": "disk", "radius": 2}, time={"end": 1})
    result = bsfem.rates(case, 1, start=bsfem.run(case).state)
    assert result.state("U", [[1, 0], [0, -2]]) == pytest.approx(0.75, rel=1e-5)
    assert result["stable"]


@pytest.mark.dolfinx
def test_the_points_of_a_solution_are_checked(caplog):
    state = bsfem.Simulation(CUBIC.set(DISK | {"surface.u.initial": "2 + x"})).solution()
    for points in ([], [[0, 0.5, 0.7], [0, 0, 0.1]], [[np.nan, 0]], [[1, 0, 0, 0]], "xy"):
        with pytest.raises(bsfem.InputError, match=r"^points: "):
            state("u", points)
    assert (state("u", [[1, 0], [-5, 0]]), "1 of the points" in caplog.text) == (pytest.approx([3, 1]), True)


def test_an_argument_in_the_wrong_place_is_named():
    case = CUBIC.set({"solver.method": "spectral", "time.end": 0.01})
    result = bsfem.run(case)
    calls = {
        "out": lambda: bsfem.run(case, result.state),
        "count": lambda: bsfem.rates(case, result.state),
        "folder": lambda: bsfem.open_run(result),
        "initial": lambda: bsfem.run(case, initial={"u": 1}),
    }
    for name, call in calls.items():
        with pytest.raises(bsfem.InputError, match=f"^{name}: expected"):
            call()
