"""Units: reading them, checking terms, and converting."""

import subprocess
import sys

import pytest
import sympy
from cases import TEXTS, example
from hypothesis import given, settings

import bsfem
from bsfem import InputError
from bsfem.model import units
from bsfem.model.program import Program
from bsfem.model.symbols import POSITION, TIME
from bsfem.model.units import read_unit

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
