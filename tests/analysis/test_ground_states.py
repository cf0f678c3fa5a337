"""Stated totals, well-mixed species, and roots that are no states."""

import numpy as np
import pytest
from cases import example
from hypothesis import given, settings
from hypothesis import strategies as st

import bsfem
from bsfem import ComputationError, InputError, Model
from bsfem.analysis import onset, stability


def unguessed(case, totals):
    tables = {**case.tables, "totals": totals}
    for domain in ("bulk", "surface"):
        tables[domain] = {
            name: {k: v for k, v in keys.items() if k != "guess"} for name, keys in tables[domain].items()
        }
    return bsfem.Case.from_tables(tables)


def test_yeast_takes_the_positive_state():
    case = example("yeast-bem1")
    totals = {"cD + mT + mD": "N42", "cB + mB + mBG": "NB", "cG + mBG": "N24"}
    guessed, stated = stability(case), stability(unguessed(case, totals))
    assert guessed.stable and min(guessed.ground.values()) > 0
    assert stated.ground == pytest.approx(guessed.ground)
    volume, area = 4 * np.pi * 3.95**3 / 3, 4 * np.pi * 3.95**2
    assert volume * stated.ground["cG"] + area * stated.ground["mBG"] == pytest.approx(1000)


def test_totals_follow_the_radius_as_it_varies():
    case = unguessed(example("min-ball"), {"DD + DT + d + de": "nD*volume", "E + de": "nE*volume"})
    (point,) = (p for p in onset(case, 1, "R", (0.7, 1)) if p.kind == "hopf")
    assert (point.value, point.frequency) == pytest.approx((0.8270581, 0.1102278), rel=1e-6)


@settings(max_examples=15)
@given(st.floats(-9, 9), st.floats(-2, 2), st.floats(-2, 2))
def test_binding_with_any_totals_in_any_units(unit, ligand, receptor):
    unit, ligand, receptor = 10**unit, 10**ligand, 10**receptor
    totals = {
        "U - X": f"{unit}*({ligand}*volume - {receptor}*area)",
        "2*X + 2*B": f"2*{unit * receptor}*area",
    }
    ground = {f"{key}.initial": "ground" for key in ("bulk.U", "surface.X", "surface.B")}
    found = stability(bsfem.load("binding", ground | {"totals": totals, "k_on": 1 / unit}), 0).ground
    b = 1 + 3 * receptor - ligand
    assert found["U"] / unit == pytest.approx(2 * ligand / (b + np.sqrt(b**2 + 4 * ligand)), rel=1e-6)


@pytest.mark.parametrize(
    ("totals", "message"),
    [
        ({"U + X": 1}, "do not conserve it. Conserved totals: U . B; X . B"),
        ({"U*B": 1}, "a sum of species"),
        ({"U + B": 1, "2*U + 2*B": 2}, "follows from"),
        ({"U + B": "x"}, "only parameters"),
    ],
)
def test_bad_totals(totals, message):
    with pytest.raises(InputError, match=message):
        stability(bsfem.load("binding", {"totals": totals}))


@pytest.mark.parametrize("reaction", [None, "exp(-u)", "1 - u/(1 + u)", "1 - tanh(u)", "1/(1 + u^2)"])
def test_a_root_at_infinity_is_no_state(reaction):
    case = (
        Model(surface={"u": {"diffusion": 1, "reaction": reaction}})
        if reaction
        else example("no-steady-state")
    )
    with pytest.raises(ComputationError, match="no ground state"):
        stability(case)


@pytest.mark.parametrize(("guess", "expected"), [(0.1, 3), (-0.5, -1)])
def test_only_a_negative_guess_prefers_a_negative_state(guess, expected):
    model = Model(surface={"u": {"diffusion": 1, "reaction": "(u + 1)*(3 - u)", "guess": guess}})
    assert stability(model).ground["u"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "mixed", "changes", "l", "vary", "between"),
    [
        (
            "brusselator-2",
            "V",
            {"bulk.U.reaction": "0.3*V - U", "bulk.V.reaction": "0.2*U - 0.1*V"},
            2,
            "gamma",
            (4, 6),
        ),
        ("cdc42", "U", {}, 1, "d", (1, 20)),
    ],
)
def test_a_well_mixed_species_is_the_limit_of_fast_diffusion(name, mixed, changes, l, vary, between):
    limit, fast = (bsfem.load(name, changes | {f"bulk.{mixed}.diffusion": d}) for d in ("inf", 1e6))
    rates = [[mode.roots[0] for mode in stability(case, 4).modes] for case in (limit, fast)]
    assert rates[0] == pytest.approx(rates[1], rel=1e-4)
    (one,), (other,) = (onset(case, l, vary, between) for case in (limit, fast))
    assert (one.value, one.C11) == pytest.approx((other.value, other.C11), rel=1e-4)
    assert one.normal_form.coefficients == pytest.approx(other.normal_form.coefficients, rel=1e-4)


def test_well_mixed_rates_by_hand():
    """Only degree 0 feels the cytosol."""
    bulk = {"U": {"diffusion": "inf", "flux": "u - 2*U"}}
    model = Model(
        bulk=bulk, surface={"u": {"diffusion": 0.5, "reaction": "2*U - u"}}, totals={"U + u": "7*volume"}
    )
    result = stability(model, 2)
    assert result.ground == pytest.approx({"U": 1, "u": 2})
    assert [mode.growth for mode in result.modes] == pytest.approx([-7, -2, -4])


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("nucleus", {}, "compartments.nucleus: a second compartment"),
        ("cap", {}, "bulk.U.flux.cap: it acts on the patch 'cap'"),
        ("binding", {"bulk.U.fixed": 1}, "a fixed value"),
        ("binding", {"surface.X.velocity": [0, 0, 1]}, "surface.X.velocity"),
        ("binding", {"surface.X.diffusion": "2 + z"}, "surface.X.diffusion.*position"),
        ("binding", {"surface.X.reaction": "-integral(B)"}, "a mean or an integral"),
        ("binding", {"bulk.U.reaction": "U > 1"}, "jumps inside the cell"),
    ],
)
def test_the_theory_names_what_is_outside_it(name, changes, message):
    with pytest.raises(InputError, match=message):
        stability(bsfem.load(name, changes))


def binding(**species):
    tables = {name: {"diffusion": 1} | species.get(name, {"initial": 1}) for name in "ABC"}
    model = bsfem.Model(
        bulk=tables, reactions={"r": {"equation": "A + B <-> C", "forward": 10, "backward": 1}}
    )
    return bsfem.Case(model, time={"end": 0.1}, geometry={"shape": "rectangle", "size": 0.5})


@pytest.mark.dolfinx
def test_a_species_without_initial_is_said_to_add_to_a_total():
    warning = bsfem.run(binding(C={}))["warnings"][0]
    assert (
        "C has no `initial`" in warning
        and "A + C 11, where the initial values that are given make 1." in warning
    )
    for meant in (0, "ground"):
        assert bsfem.run(binding(C={"initial": meant}))["warnings"] == []


def test_a_ground_state_that_rests_on_the_order_of_tables_says_so(caplog):
    chain = {f"to {b}": {"equation": f"A <-> {b}", "forward": 1, "backward": 1} for b in "BC"}
    species = {"A": {"diffusion": 1, "guess": 1}, "B": {"diffusion": 1, "guess": 5}, "C": {"diffusion": 1}}
    assert bsfem.analysis.stability(bsfem.Model(bulk=species, reactions=chain), 0).ground[
        "B"
    ] == pytest.approx(1)
    assert "keeps the stated value of A" in caplog.text
