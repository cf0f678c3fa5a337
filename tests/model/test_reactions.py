"""Chemical equations, resolved into the species' terms."""

import pytest
import sympy
from cases import TEXTS, example
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import call

import bsfem
from bsfem import InputError
from bsfem.model.equations import read_equation


def assert_same_equations(one, other):
    for a, b in zip(one.species, other.species, strict=True):
        assert [(type(t), t.region) for t in a.terms] == [(type(t), t.region) for t in b.terms]
        for s, t in zip(a.terms, b.terms, strict=True):
            assert sympy.expand(one.numeric(s.expression) - other.numeric(t.expression)) == 0, s.key


def test_min_as_reactions_with_units_is_min_as_equations():
    assert_same_equations(bsfem.load("min-rod").model, example("min-rod").model)


def test_the_polarity_model_as_reactions_has_the_same_equations_and_theory():
    published = bsfem.load("polarity-2")
    tables = {
        place: {name: {"diffusion": entry["diffusion"]} for name, entry in published.tables[place].items()}
        for place in ("bulk", "surface")
    }
    reactions = {}
    for k, (inside, bound) in enumerate(["Uu", "Vv", "Ww", "Zz"], 1):
        reactions[f"bind {k}"] = {"equation": f"{inside} ⇌ {bound}", "forward": f"K{k}", "backward": f"K{k}"}
        reactions[f"decay {k}"] = {"equation": f"{inside} →", "forward": f"sigma{k}"}
    for on, off, rival in ("uvw", "wzu"):
        reactions[f"switch {on}"] = {"equation": f"{off} <-> {on}", "forward": "rho", "backward": "mu"}
        reactions[f"recruit {on}"] = {"equation": f"2{on} + {off} -> 3*{on}", "forward": "eta"}
        reactions[f"inhibit {on}"] = {"equation": f"{on} -> {off}", "rate": f"alpha*{on}*{rival}"}
        reactions[f"make {on}"] = {"equation": f"∅ -> {off}", "forward": "kappa*theta"}
        reactions[f"lose {on}"] = {"equation": f"{on} -> 0", "forward": "kappa*xi"}
    model = bsfem.Model(parameters=published.tables["parameters"], reactions=reactions, **tables)
    assert_same_equations(model, published.model)
    ours, theirs = (bsfem.analysis.stability(case, 3).to_dict()["modes"] for case in (model, published))
    assert [mode["growth"] for mode in ours] == pytest.approx([mode["growth"] for mode in theirs])


def test_show_prints_the_fluxes_that_follow():
    assert "2.5*dE/dn = -E*d*kE + de*kde" in call("show", "min-rod")


def two_compartments(**reaction):
    model = bsfem.Model(
        bulk={"C": {"diffusion": 1, "initial": 1}, "N": {"in": "core", "diffusion": 1, "initial": 0}},
        surface={"u": {"diffusion": 1, "initial": 0}},
        reactions={"r": reaction},
    )
    regions = {
        "compartments": {"core": {"shape": "disk", "radius": 0.5}},
        "membranes": {"wall": {"between": ["bulk", "core"]}, "cap": {"where": "x > 0"}},
    }
    return bsfem.Case(model, geometry={"shape": "disk"}, time={"end": 20}, **regions)


@pytest.mark.dolfinx
def test_a_reaction_finds_the_membrane_between_its_compartments():
    species = bsfem.run(two_compartments(equation="C <-> 2 N", rate="C - N/4"))["species"]
    # N = 4 C, and 3/4 C + 1/4 N/2 = 3/4.
    assert (species["C"]["mean"], species["N"]["mean"]) == pytest.approx((0.6, 2.4), rel=1e-4)


@pytest.mark.dolfinx
def test_a_reaction_on_overlapping_membranes_runs_once():
    case = two_compartments(equation="0 -> u", forward=1, on=["cap", "surface"])
    assert bsfem.run(case)["species"]["u"]["mean"] == pytest.approx(20)


@pytest.mark.parametrize(
    ("reaction", "message"),
    [
        ({"forward": 1}, "'equation' is missing"),
        ({"equation": "C + Q -> u", "forward": 1}, "reactions.r.equation: unknown species 'Q'"),
        ({"equation": "C = u", "forward": 1}, "one arrow"),
        ({"equation": "C -> u -> N", "forward": 1}, "one arrow"),
        ({"equation": "C -> C", "forward": 1}, "changes no species"),
        ({"equation": "C -> u", "forward": 1, "backward": 1}, "`forward` alone"),
        ({"equation": "C <-> u", "forward": 1}, "`forward` and `backward`"),
        ({"equation": "C -> u", "forward": 1, "rate": 1}, "or else `rate`"),
        ({"equation": "C -> u", "forward": 1, "in": "bulk"}, "u lives on a membrane"),
        ({"equation": "C -> u", "forward": 1, "on": "core"}, "'core' is a compartment"),
        ({"equation": "C -> u", "forward": 1, "on": "capp"}, "Did you mean 'cap'"),
        ({"equation": "N -> u", "forward": 1}, "reactions.r: 'surface' does not touch 'core'"),
    ],
)
@pytest.mark.dolfinx
def test_a_bad_reaction_is_named(reaction, message):
    with pytest.raises(InputError, match=message):
        bsfem.Simulation(two_compartments(**reaction))


@settings(max_examples=600)
@given(TEXTS)
def test_any_text_is_an_equation_or_our_error(text):
    try:
        equation = read_equation(text, ["A", "B"])
    except InputError as error:
        assert len(str(error)) < 400
    else:
        assert any(equation.changes.values())
        assert all(0 < count <= 100 for count in (*equation.reactants.values(), *equation.products.values()))


@given(st.lists(st.tuples(st.sampled_from("AB"), st.integers(1, 9), st.booleans()), min_size=1, max_size=6))
def test_an_equation_counts_its_species(terms):
    left, right = (" + ".join(f"{n} {name}" for name, n, side in terms if side == k) for k in (False, True))
    expected = {
        name: sum(n * (2 * side - 1) for other, n, side in terms if other == name) for name, _, _ in terms
    }
    if any(expected.values()):
        assert read_equation(f"{left} -> {right}", ["A", "B"]).changes == expected
