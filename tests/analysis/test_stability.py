import sys

import numpy as np
import pytest
from programs import launch
from scipy.optimize import brentq
from scipy.special import spherical_jn

import bsfem
from bsfem import ComputationError, InputError, Model
from bsfem.analysis import stability
from bsfem.analysis.ground.ball import Ball


@pytest.mark.parametrize(
    ("name", "l", "growth", "frequency", "paper"),
    [
        ("brusselator-1", 0, 0.1370267, 1.4097913, -0.0684153),
        ("brusselator-1", 1, 0.2715946, 0, 0.2646557),
        ("brusselator-2", 2, 0.1515266, 0, 0.1511299),
        ("brusselator-3", 3, 0.0799073, 0, 0.0798612),
        ("brusselator-4", 4, 0.0521857, 0, 0.0521763),
        ("polarity-1", 0, 0.1321207, 1.3336215, -0.1016008),
        ("polarity-1", 1, 0.2617853, 0, 0.2471697),
        ("polarity-2", 2, 0.2758586, 0, 0.2714069),
        ("polarity-3", 3, 0.2240114, 0, 0.2218996),
    ],
)
def test_growth_rates(name, l, growth, frequency, paper):
    mode = stability(name).modes[l]
    assert (mode.growth, mode.frequency, mode.paper_eigenvalues[0].real) == pytest.approx(
        (growth, frequency, paper), abs=1e-7
    )


def test_a_total_picks_the_ground_state():
    assert stability("cdc42").ground == pytest.approx(
        {"U": 0.4381270, "u": 1.2263176, "v": 0.6276401}, abs=1e-7
    )
    s = 3 / 2
    assert stability(bsfem.load("binding", {"geometry.radius": 2})).ground["U"] == pytest.approx(
        (np.hypot(s, 2) - s) / 2
    )
    uneven = bsfem.load("binding", {"bulk.U.initial": "5*z^2", "surface.X.initial": "3*x^2"})
    assert stability(uneven).ground == pytest.approx(stability("binding").ground)


def test_a_total_that_nothing_fixes_is_an_error():
    model = Model(
        bulk={"U": {"diffusion": 1, "flux": "u - U"}}, surface={"u": {"diffusion": 1, "reaction": "U - u"}}
    )
    with pytest.raises(InputError, match=r"U \+ u is conserved"):
        stability(model)
    assert stability(bsfem.load(model, {"surface.u.guess": 2})).ground == pytest.approx({"U": 2, "u": 2})


@pytest.mark.parametrize("unit", [1e-6, 1, 1e5])
def test_several_ground_states_are_listed_and_a_guess_picks(unit, caplog):
    model = Model(
        parameters={"s": unit},
        surface={"u": {"diffusion": 1, "reaction": "-(u/s - 1)*(u/s - 2)*(u/s - 5)*s"}},
    )
    assert [state["u"] / unit for state in stability(model).ground_states] == pytest.approx([1, 2, 5])
    assert "3 ground states" in caplog.text
    assert stability(bsfem.load(model, {"surface.u.guess": "2.3*s"})).modes[0].growth == pytest.approx(3)


def test_no_decay_and_no_exchange(caplog):
    assert stability(bsfem.load("brusselator-2", {"sigma1": 0, "K1": 0})).ground["U"] == 0
    states = stability(bsfem.load("brusselator-2", {"sigma1": 0, "sigma2": 0})).ground_states
    assert states == [pytest.approx({"U": 2.5, "V": 1.6, "u": 2.5, "v": 1.6})]
    assert not caplog.text


def test_no_ground_state():
    with pytest.raises(ComputationError, match="no ground state"):
        stability(Model(surface={"u": {"diffusion": 1, "reaction": "1 + u^2"}}))


def test_without_exchange_the_surface_is_a_plain_brusselator():
    result = stability(
        bsfem.load("brusselator-2", {"K1": 0, "K2": 0, "R": 1.7, "sigma2": 0, "bulk.V.guess": 1})
    )
    u, v = 2.5, 1.6
    assert result.ground == pytest.approx({"U": 0, "V": 1, "u": u, "v": v})
    k = 12 / 1.7**2
    expected = np.linalg.eigvals([[-5 + 2 * u * v - 0.16 * k, u * u], [4 - 2 * u * v, -u * u - k]]).real.max()
    assert result.modes[3].growth == pytest.approx(expected)


def test_the_leading_root_may_belong_to_the_bulk():
    model = Model(bulk={"U": {"diffusion": 2, "reaction": "3 - U"}})
    for l, bracket in ((1, (1.5, 3)), (4, (5, 6))):
        k = brentq(lambda x, l=l: spherical_jn(l, x, derivative=True), *bracket)
        assert stability(model).modes[l].growth == pytest.approx(-1 - 2 * k**2, rel=1e-10)


@pytest.mark.parametrize("gain", [0.5, 30, 3000])
def test_a_thin_layer_hides_no_root(gain):
    """With the flux gain·U, the root is x² - 1, where x coth x - 1 = gain."""
    x = brentq(lambda x: x / np.tanh(x) - 1 - gain, 1e-3, 1e4, xtol=1e-14)
    model = Model(bulk={"U": {"diffusion": 1, "reaction": "-U", "flux": f"{gain}*U"}})
    assert stability(model, 0).modes[0].growth == pytest.approx(x**2 - 1, rel=1e-9)


def test_phosphorylation_has_its_exact_mean():
    for radius, mean in ((1, 0.79061216), (10, 0.25616698)):
        case = bsfem.load("phosphorylation", {"R": radius})
        matrix, offset = Ball(case).amounts()
        amounts = matrix @ [stability(case).ground["U"]] + offset
        assert amounts[0] * 3 / radius == pytest.approx(mean, abs=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bulk.V.flux": "v - V + sin(t)"}, r"bulk.V.flux: the term sin\(t\)"),
        ({"geometry.shape": "rod"}, "ball-only"),
    ],
)
def test_a_model_outside_the_theory_is_told_why(changes, message):
    with pytest.raises(InputError, match=message):
        stability(bsfem.load("brusselator-1", changes))


def test_the_analysis_imports_neither_dolfinx_nor_mpi():
    script = "import sys, bsfem; bsfem.analysis.onset('cdc42', 1, 'd', (2, 9)); print(*sys.modules)"
    modules = launch(sys.executable, "-c", script).stdout.split()
    assert "sympy" in modules
    assert not {"dolfinx", "mpi4py", "petsc4py"} & set(modules)
