"""Units: reading them, checking terms, and converting."""

import math
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import sympy
from cases import TEXTS, example
from hypothesis import given, settings

import bsfem
from bsfem import InputError
from bsfem.model import units
from bsfem.model.expressions.formulas import formula
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import POSITION, TIME
from bsfem.model.units import read_unit
from bsfem.storage.checkpoint import read_checkpoint

MICROMOLAR = 602.214076  # molecules in a cubic micrometre
UNITS = {"length": "um", "time": "s"}


def value(model, expression, **values):
    symbols = [*map(sympy.Symbol, values), *POSITION, TIME]
    return Program([model.numeric(expression)], symbols)(*values.values(), 2.0, 0.0, 0.0, 3.0)[0]


@pytest.mark.parametrize(
    "spellings",
    [
        ["µM", "uM", "μM", "umol/L", "micromolar", "1000 nM", "mmol/m^3"],
        ["μm²", "um^2", "um**2", "um2", "µm·µm", "micron^2"],
        ["1/(uM*s)", "uM^-1 s^-1", "µM⁻¹·s⁻¹", "uM-1 s-1", "1/uM/s", "/(uM s)", "60/(uM*min)"],
        [
            "1/(M*s)",
            "M-1s-1",
            "M⁻¹s⁻¹",
            "M^-1s^-1",
            "M-1.s-1",
            "L.mol^-1.s^-1",
            "1e-6 µM⁻¹s⁻¹",
            "1e-6/(uM.s)",
        ],
        ["molecule/um^2", "molecules.um-2", "#/um^2", "# µm⁻²", "#.um-2"],
        ["au/s", "a.u./s", "AU s-1"],
    ],
)
def test_spellings_are_read_alike(spellings):
    assert all(read_unit(text) == read_unit(spellings[0]) for text in spellings)


@pytest.mark.parametrize(
    "text",
    [
        *["__import__('os').mkdir('ran')", "1/uM s", "degC", "um + s", "um^0.5", "9^99^99", "0", "um^13"],
        *["foo", "1/uMs", "mol/L.s", "mol/um2s", "um2.5"],
    ],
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
    summary = bsfem.run(example("floor", changes).set({"time.tolerance": 0.01}))
    found = summary["species"]["A"]["mean"] * to_micromolar, summary["species"]["C"]["mean"] * to_molecules
    assert found == pytest.approx((0.0171390, 122.243), rel=1e-3)
    assert (len(summary["conserved"]), summary["warnings"]) == (2, [])
    assert summary["steps"] < 400  # Keeping the totals must not stir up the species that is nearly used up.


def test_the_common_units_are_pints():
    for name, unit in units.COMMON.items():
        assert unit == units._from_pint(name), name


def test_a_case_without_units_does_not_import_pint():
    script = "import sys, bsfem; bsfem.analysis.stability('brusselator-1'); sys.exit('pint' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@settings(max_examples=600)
@given(TEXTS)
def test_any_text_is_a_unit_or_our_error(text):
    try:
        unit = read_unit(text)
    except InputError as error:
        assert len(str(error)) < 400
    else:
        assert 1e-100 < unit.scale < 1e100


def mixed(order, units=UNITS, **tables):
    """A in µM and N in nM, declared in this order, and B on the membrane."""
    species = {"A": {"unit": "uM"}, "N": {"unit": "nM"}, "B": {"unit": "1/um^2"}, "F": {"unit": "a.u."}}
    species = {
        name: {"diffusion": 1, "initial": 1} | own | tables.pop(name, {}) for name, own in species.items()
    }
    parameters = {"k": 2, "n": 2, "K": {"value": 500, "unit": "nM"}, "r": {"value": 1, "unit": "1/s"}}
    bulk = {name: species[name] for name in order}
    return bsfem.Model(units=units, parameters=parameters, bulk=bulk, surface={"B": species["B"]}, **tables)


@pytest.mark.parametrize("order", ["ANF", "FNA"])
@pytest.mark.parametrize(
    "tables",
    [
        {"reactions": {"r": {"equation": "A + N -> 0", "forward": 0.01}}},
        {"reactions": {"r": {"equation": "0 -> A + N", "forward": 1}}},
        {"reactions": {"r": {"equation": "A -> B", "rate": "k*A/(1 + A)"}}},
        {"reactions": {"r": {"equation": "A + 2 B -> 3 B", "forward": "k"}}},
        {"A": {"reaction": "-k*A*N"}},
        {"A": {"reaction": "-k*A^n*N"}},
        {"N": {"reaction": "3*A/(1 + A)"}},
        {"A": {"reaction": "-r*A*N/(3 + A + N)"}},
        {"A": {"reaction": "-r*A*(A + N > 3)"}},
        {"A": {"reaction": "r*(K + 20)"}},
        {"F": {"reaction": "k*A"}},
    ],
)
def test_a_constant_with_two_readings_is_refused(order, tables):
    with pytest.raises(InputError, match="is ambiguous"):
        mixed(order, **tables)


@pytest.mark.parametrize("order", ["ANF", "FNA"])
@pytest.mark.parametrize(
    ("tables", "name", "expected"),
    [
        ({"reactions": {"r": {"equation": "2 A -> N", "forward": 3}}}, "N", 12_000),
        ({"reactions": {"r": {"equation": "N + B -> 0", "forward": 3}}}, "B", -1500),
        ({"reactions": {"r": {"equation": "A -> N", "rate": "r*K*A^n/(K^n + A^n)"}}}, "N", 500 * 16 / 17),
        ({"A": {"reaction": "k*A*N/(100 + N)"}}, "A", 2),
        ({"A": {"reaction": "r*A*(A - N > 0)*N/(A + N)"}}, "A", 2 / 21),
        ({"A": {"reaction": "k*F*A"}}, "A", 12),
        ({"B": {"reaction": "k*B^2*A/(2 + A)"}}, "B", 25),
        ({"F": {"reaction": "-0.5*F^2"}}, "F", -4.5),
    ],
)
def test_a_constant_with_one_reading_has_it_in_any_order(order, tables, name, expected):
    model = mixed(order, **tables)
    reaction = model.species[model.names.index(name)].reaction
    assert value(model, reaction, A=2.0, N=100.0, B=5.0, F=3.0) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("order", ["ANF", "FNA"])
def test_a_total_is_in_the_unit_of_the_species_written_first(order):
    model = mixed(order, expressions={"all": "N + A"}, totals={"all": 5})
    assert dict(zip(model.names, model.totals[0].weights, strict=True)) == {"A": 1000, "N": 1, "F": 0, "B": 0}


@pytest.mark.dolfinx
def test_a_stored_run_keeps_the_reading_that_it_was_made_with():
    """A' = -0.01 A N in µM and nM, with the constant per µM, so N hardly falls."""
    model = mixed("AN", UNITS | {"guess_ambiguous": True}, N={"reaction": "-0.01*A*N"})
    bsfem.run(bsfem.Case(model, time={"end": 1}, geometry={"shape": "disk", "size": 0.5}), "run")
    for file in Path("run").glob("checkpoint*"):
        stored = read_checkpoint(file)
        with file.open("wb") as stream:
            replace(stored, case=stored.case.replace("guess_ambiguous = true", "")).write(stream)
    Path("run/resolved.toml").write_text(read_checkpoint(file).case)
    assert bsfem.open_run("run").values("N") == pytest.approx(math.exp(-0.01), rel=1e-5)
    summary = bsfem.resume("run", {"time.end": 2})
    assert summary["species"]["N"]["mean"] == pytest.approx(math.exp(-0.02), rel=1e-5)
    assert "ambiguous" in summary["warnings"][0]


@pytest.mark.parametrize(
    ("text", "shown"),
    [("A/sqrt(1 + A^2)", "A/sqrt(A^2 + 1)"), ("r*sqrt(A*K)", "0.0316227766017*r*sqrt(A*K)")],
)
def test_a_root_is_shown_with_plain_numbers(text, shown):
    assert formula(mixed("A", A={"reaction": f"2*{text}"}).species[0].reaction / 2) == shown


def test_a_steep_hill_term_in_mixed_units_does_not_overflow():
    model = bsfem.Model(
        units={"length": "um", "time": "s"},
        parameters={"K": {"value": 500, "unit": "nM"}, "n": 30.5, "V": {"value": 1, "unit": "uM/s"}},
        bulk={"A": {"unit": "uM", "diffusion": 1, "reaction": "-V*A^n/(K^n + A^n)"}},
    )
    (species,) = model.species
    rate = model.value(species.reaction.xreplace({species.symbol: sympy.Rational(51, 100)}))
    assert rate == pytest.approx(-1 / (1 + (50 / 51) ** 30.5))
