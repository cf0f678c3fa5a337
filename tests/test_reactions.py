"""Chemical equations and units, resolved into the species' terms."""

import subprocess
import sys

import pytest
import sympy
from cases import example
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import call

import bsfem
from bsfem import InputError
from bsfem.model.equations import read_equation
from bsfem.model.program import Program
from bsfem.model.symbols import POSITION, TIME
from bsfem.model.units import read_unit

MICROMOLAR = 602.214076  # molecules in a cubic micrometre
UNITS = {"length": "um", "time": "s"}


def assert_same_equations(one, other):
    for a, b in zip(one.species, other.species, strict=True):
        assert [(t.kind, t.region) for t in a.terms] == [(t.kind, t.region) for t in b.terms]
        for s, t in zip(a.terms, b.terms, strict=True):
            assert sympy.expand(one.numeric(s.expression) - other.numeric(t.expression)) == 0, s.key


def value(model, expression, **values):
    symbols = [*map(sympy.Symbol, values), *POSITION, TIME]
    return Program([model.numeric(expression)], symbols)(*values.values(), 2.0, 0.0, 0.0, 3.0)[0]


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


@pytest.mark.parametrize(
    "spellings",
    [
        ["µM", "uM", "μM", "umol/L", "micromolar", "1000 nM", "mmol/m^3"],
        ["μm²", "um^2", "um**2", "um2", "µm·µm", "micron^2"],
        ["1/(uM*s)", "uM^-1 s^-1", "µM⁻¹·s⁻¹", "uM-1 s-1", "1/uM/s", "/(uM s)", "60/(uM*min)"],
    ],
)
def test_spellings_are_read_alike(spellings):
    assert all(read_unit(text) == read_unit(spellings[0]) for text in spellings)


@pytest.mark.parametrize(
    "text",
    ["__import__('os').mkdir('ran')", "1/uM s", "degC", "um + s", "um^0.5", "9^99^99", "0", "um^13", "foo"],
)
def test_a_bad_unit_is_refused(text, tmp_path):
    with pytest.raises(InputError):
        read_unit(text)
    assert not (tmp_path / "ran").exists()


def with_units(**keys):
    parameters = {
        "K": {"value": 500, "unit": "nM"},
        "k": {"value": 60, "unit": "1/min"},
        "v": {"value": 1000, "unit": "nm/s"},
        "tau": {"value": 1500, "unit": "ms"},
        "n": 1.5,
        "bare": 3,
    }
    return bsfem.Model(
        units=UNITS,
        parameters=parameters,
        bulk={"A": {"unit": "uM", "diffusion": 1}, "N": {"unit": "nM", "diffusion": 1} | keys.get("N", {})},
        surface={"B": {"unit": "1/um^2", "diffusion": 1} | keys.get("B", {})},
    )


@pytest.mark.parametrize(
    ("species", "key", "text", "expected"),
    [
        ("N", "reaction", "k*A", 2000),
        ("N", "reaction", "k*(2*A - N)", 3900),
        ("N", "reaction", "0.5*A - bare*N + 7", 707),
        ("N", "reaction", "k*K*A^n/(K^n + A^n)", 500 * 8 / 9),
        ("N", "reaction", "k*N*A/(2 + A)", 50),
        ("N", "reaction", "k*N*exp(-t/tau)*(A > K)", 100 * 0.1353352832366127),
        ("N", "reaction", "k*max(A, K)*sin(x)^0", 2000),
        ("N", "reaction", "k*N/(1 + A/K)", 20),
        ("N", "reaction", "k*N*(A/N > 5)*(t > tau + 1)", 100),
        ("N", "reaction", "k*(K + 20) + bare*k", 523),
        ("N", "flux", "v*N*(A*B < 11)*(A*B > 9)*(k*A < 3)", 100),
        ("N", "reaction", "k*sqrt(A*K)", 1000),
        ("N", "reaction", "if(x < v*tau, 1, k*K)", 500),
        ("N", "flux", "-k*B", -5000 / MICROMOLAR),
        ("N", "diffusion", "v^2/k", 1),
        ("N", "initial", "K*(1 + x/(v*tau))", 500 * 7 / 3),
        ("B", "reaction", "v*A", 2 * MICROMOLAR),
        ("B", "reaction", "3*A", 6 * MICROMOLAR),
        ("B", "reaction", "-3*A*B", -30),
    ],
)
def test_a_term_is_converted(species, key, text, expected):
    model = with_units(**{species: {key: text}})
    expression = getattr(model.species[model.names.index(species)], key)
    assert value(model, expression, A=2.0, N=100.0, B=5.0) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        (
            "reaction",
            "k*N - 2*v*A",
            r"N.reaction: the term -2\*A\*v .*length\^-2 time\^-1.* must have .*length\^-3",
        ),
        ("reaction", "k*(A + tau)", "the term tau has the dimension"),
        ("reaction", "k*N*exp(A)", r"the term A has the dimension .* must have \[1\]"),
        ("flux", "k*N", "bulk.N.flux"),
        ("diffusion", "v", "bulk.N.diffusion"),
    ],
)
def test_a_mismatch_names_the_term_and_both_dimensions(key, text, message):
    with pytest.raises(InputError, match=message):
        with_units(N={key: text})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters.kon.unit": "1/s"}, r"reactions.binding.forward: the term A\*B\*kon has the dimension"),
        ({"surface.C.unit": "uM"}, "reactions.binding"),
        ({"units.time": "um"}, "units.time: 'um' is no unit of time"),
        ({"time.end": "koff"}, "time.end: the term koff"),
    ],
)
def test_a_mismatch_in_a_case(changes, message):
    with pytest.raises(InputError, match=message):
        example("floor", changes)


def test_a_parameter_keeps_its_unit_when_it_is_set():
    case = bsfem.load("min-rod", {"parameters.L.unit": "nm", "L": 5000})
    assert (case.geometry.lengths["length"], case.output.probes[0][1]) == (5, (0, 0, 2.5))


def test_totals_add_amounts_of_different_units():
    changes = {f"{key}.initial": "ground" for key in ("bulk.A", "surface.B", "surface.C")}
    changes |= {"geometry.shape": "ball", "totals.A + C": "0.5*volume", "totals.B + C": "100*area"}
    tables = example("floor").tables
    surface = {
        name: {k: v for k, v in entry.items() if k != "on"} for name, entry in tables["surface"].items()
    }
    case = bsfem.Case.from_tables({**tables, "surface": surface, "membranes": {}}, changes)
    ground = bsfem.analysis.stability(case, 0).ground
    assert ground["A"] + 3 * ground["C"] / MICROMOLAR == pytest.approx(0.5)
    assert 84.4 * ground["A"] * (100 - ground["C"]) == pytest.approx(70.085 * ground["C"])


SYSTEMS = [
    ({}, 1, 1),
    (
        {
            "bulk.A.unit": "nM",
            "bulk.A.initial": 997.767,
            "parameters.kon": {"value": 84.4e6, "unit": "M-1 s-1"},
        },
        1e-3,
        1,
    ),
    (
        {"bulk.A.unit": "1/um^3", "bulk.A.initial": 0.997767 * MICROMOLAR, "surface.C.unit": "pmol/cm^2"},
        1 / MICROMOLAR,
        6022.14076,
    ),
    (
        {
            "units": {"length": "m", "time": "ms"},
            "geometry.sides": [2.2e-6, 2.2e-6, 0.207e-6],
            "time.end": 1000,
            "bulk.A.diffusion": 30e-15,
            "surface.B.diffusion": 1e-15,
            "surface.C.diffusion": 0.97e-15,
            "surface.C.unit": "mol/m^2",
        },
        1,
        6.02214076e11,
    ),
]


@pytest.mark.dolfinx
@pytest.mark.parametrize(("changes", "to_micromolar", "to_molecules"), SYSTEMS)
def test_binding_on_a_floor_in_any_units(changes, to_micromolar, to_molecules):
    summary = bsfem.run(example("floor", changes))
    found = summary["species"]["A"]["mean"] * to_micromolar, summary["species"]["C"]["mean"] * to_molecules
    assert found == pytest.approx((0.0171390, 122.243), rel=1e-3)
    assert (len(summary["conserved"]), summary["warnings"]) == (2, [])


def test_a_case_without_units_does_not_import_pint():
    script = "import sys, bsfem; bsfem.analysis.stability('brusselator-1'); sys.exit('pint' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


PIECES = [
    *"+-*/^()<>=.0129 ²⁻·→⇌∅µ_,[]'",
    "->",
    "<->",
    "A",
    "B",
    "um",
    "s",
    "uM",
    "mol",
    "1e9",
    "99",
    "x",
    "not",
]
TEXTS = st.one_of(st.lists(st.sampled_from(PIECES), max_size=12).map("".join), st.text(max_size=1200))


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


@settings(max_examples=600)
@given(TEXTS)
def test_any_text_is_a_unit_or_our_error(text):
    try:
        unit = read_unit(text)
    except InputError as error:
        assert len(str(error)) < 400
    else:
        assert 1e-100 < unit.scale < 1e100


@given(st.lists(st.tuples(st.sampled_from("AB"), st.integers(1, 9), st.booleans()), min_size=1, max_size=6))
def test_an_equation_counts_its_species(terms):
    left, right = (" + ".join(f"{n} {name}" for name, n, side in terms if side == k) for k in (False, True))
    expected = {
        name: sum(n * (2 * side - 1) for other, n, side in terms if other == name) for name, _, _ in terms
    }
    if any(expected.values()):
        assert read_equation(f"{left} -> {right}", ["A", "B"]).changes == expected
