import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import ROOT

import bsfem
from bsfem import InputError
from bsfem.case import regions
from bsfem.case import settings as run_settings
from bsfem.case.case import Case
from bsfem.case.loading import builtin_cases
from bsfem.model.reading import SPECIES_KEYS

KEYS = run_settings.KEYS | {"geometry": regions.KEYS["geometry"]}
KEYS |= {"compartments.a": regions.KEYS["compartments"], "membranes.b": regions.KEYS["membranes"]}
KEYS |= {"bulk.U": SPECIES_KEYS["bulk"], "surface.u": SPECIES_KEYS["surface"]}
CLEAN = (ROOT / "benchmarks/race.toml").read_text().replace("Brusselator", "Café")


def load(content, name="my modèle.toml"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return bsfem.load(name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(encoding, ending):
    assert load(CLEAN.replace("\n", ending).encode(encoding)) == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("gamma = 5.0", 'gamma = "5"'),
        ("gamma = 5.0", "gamma\u00a0=\u00a05"),
        ("end = 200", "end = ' 2e2 '"),
        ("degree = 3", "degree = 3.0"),
        ('"-0.1*V"', "“−0.1×V”"),
        ("gamma*u", "γ·u"),
        ("delta^2", "δ²"),
        ('"ball"', '"Ball"'),
    ],
)
def test_typed_forms_give_the_clean_case(old, new):
    assert old in CLEAN
    assert load(CLEAN.replace(old, new)) == load(CLEAN)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1253"])
def test_greek_keys(encoding):
    case = load(CLEAN.replace("é", "e").replace("gamma", "γ").replace("delta", "δ").encode(encoding))
    assert case.set(gamma=4).model.parameters == {"γ": 4, "δ": 0.4, "K1": 0.005}
    assert bsfem.analysis.stability(case).ground == pytest.approx(
        bsfem.analysis.stability(load(CLEAN)).ground
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("delta = 0.4", "delta = 0,4", "parameters.delta, line 6.*decimal comma"),
        ("delta = 0.4", 'delta = "0,4"', "parameters.delta.*decimal comma"),
        ("delta = 0.4", "delta = nan", "parameters.delta.*finite"),
        ("delta = 0.4", "delta = −0.4\ndelta = 1", "given twice"),
        ('"delta^2"', "delta^2", "surface.u.diffusion.*in quotes"),
        ("flux =", "flx =", "bulk.U.*Did you mean 'flux'"),
        ("[time]", "[tme]", "Did you mean 'time'"),
        ("end = 200", "end = -1", "time.end.*positive"),
        ("degree = 3", "degree = 4", "geometry.degree.*from 1 to 3"),
        ("degree = 3", "axes = [1, 2, 3]", "geometry.axes.*no meaning"),
        ("degree = 3", 'file = "a.msh"', "geometry.shape.*no meaning"),
        ("end = 200", "end = 200\nstep = 1\ntolerance = 1e-3", "time.tolerance.*no meaning"),
        ("end = 200", 'end = 200\nscheme = "paper"', "time.step is missing"),
        ("every = 20", "every = 1e-9", "output.every.*limit"),
        ("every = 20", "every = " + "[" * 5000, "nested"),
        ("every = 20", "a." * 5000 + "a = 1", "nested"),
        ("every = 20", 'every = "' + '\\"' * 300_000, "line"),
        ("every = 20", "#" * 1_000_001, "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_give_the_file_the_key_and_the_cause(old, new, message):
    with pytest.raises(InputError, match=f"my modèle.toml: .*{message}"):
        load(CLEAN.replace(old, new))


def test_a_mesh_file_is_relative_to_the_case_file():
    Path("some folder").mkdir()
    case = load('base = "binding"\n[geometry]\nfile = "cell.msh"', "some folder/case.toml")
    assert case.geometry.file == Path("some folder/cell.msh").absolute()


def test_changes():
    case = bsfem.load("brusselator-2", {"R": 2, "time.step": 0.1, "surface.u.noise": 0})
    assert (case.geometry.lengths["radius"], case.time.step, case.model.surface[0].noise) == (2, 0.1, 0)
    assert case.set({"time.tolerance": 1e-5}).time.step is None
    assert case.set({"geometry.file": "a.stl"}).geometry.shape is None
    for key, nearest in (("gama", "gamma"), ("time.ned", "end"), ("surface.uu.noise", "u")):
        with pytest.raises(InputError, match=f"Did you mean '{nearest}'"):
            case.set({key: 1})


@pytest.mark.parametrize("name", builtin_cases())
def test_a_written_case_reads_back(name):
    assert load(bsfem.load(name).to_toml()) == bsfem.load(name)


def test_the_reference_page_lists_every_key():
    page = (ROOT / "docs/case-files.md").read_text() + (ROOT / "docs/regions.md").read_text()
    assert [key for keys in KEYS.values() for key in keys if not re.search(f"`{key}`", page)] == []


def outcome(read):
    try:
        return isinstance(read(), Case)
    except InputError as error:
        return bool(str(error))


@settings(max_examples=300)
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 30),
    st.binary(max_size=8) | st.text(max_size=8).map(str.encode),
)
def test_any_damage_gives_a_case_or_our_error(place, cut, patch):
    data = CLEAN.encode()
    assert outcome(lambda: load(data[:place] + patch + data[place + cut :]))


VALUES = st.recursive(
    st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=6)
    | st.dates()
    | st.sampled_from(["rod", "bulk", "surface", "z > 0", "inf", "gamma", "1e300"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)
PLACES = [f"{table}.{key}" for table, keys in KEYS.items() for key in keys]
PLACES += ["title", "gamma", "bulk.U", "totals.U", "compartments", "membranes.b", "time.end.x"]


@settings(max_examples=800)
@given(st.dictionaries(st.sampled_from(PLACES), VALUES, max_size=2))
def test_any_value_gives_a_case_or_our_error(changes):
    assert outcome(lambda: bsfem.load("brusselator-1", changes))
