"""Cases and models as Python values: pickled, copied, sent to other processes, and built wrongly."""

import copy
import inspect
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import pytest
import sympy

import bsfem
from bsfem.case.loading import builtin_cases

SPECIES = {"u": {"diffusion": 1, "reaction": "integral(u)/volume - u"}}
MODEL = bsfem.Model(bulk=SPECIES)


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def keywords(constructor):
    parameters = inspect.signature(constructor).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


@pytest.mark.parametrize("duplicate", [pickled, copy.deepcopy, copy.copy])
@pytest.mark.parametrize("name", builtin_cases())
def test_a_case_and_its_model_come_back_equal(name, duplicate):
    case = bsfem.load(name)
    other = duplicate(case)
    assert other == case
    assert hash(other) == hash(case)
    assert other.to_toml() == case.to_toml()
    assert duplicate(case.model) == case.model


def test_cases_go_to_another_process_and_back():
    cases = [bsfem.load(name) for name in builtin_cases()]
    changes = {"time.end": 3}
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert list(pool.map(bsfem.load, cases, [changes] * len(cases))) == [c.set(changes) for c in cases]
        assert list(pool.map(copy.copy, [c.model for c in cases])) == [c.model for c in cases]


def test_a_sized_model_keeps_its_sizes():
    sized = MODEL.sized(sympy.Integer(2), sympy.Integer(3), {"u": sympy.Integer(2)})
    assert pickled(sized) == sized != MODEL


def test_a_pickled_case_keeps_its_files_in_another_folder(tmp_path, monkeypatch):
    case = bsfem.Case(MODEL, geometry={"file": "cell.msh"}, start={"run": "earlier"})
    data = pickle.dumps(case)
    monkeypatch.chdir(tmp_path)
    assert pickle.loads(data) == case


@pytest.mark.parametrize("key", keywords(bsfem.Case))
def test_a_model_refuses_the_tables_of_a_case(key):
    with pytest.raises(bsfem.InputError, match=rf"bsfem\.Case\(model, {key}="):
        bsfem.Model(bulk=SPECIES, **{key: {}})


@pytest.mark.parametrize("key", keywords(bsfem.Model))
@pytest.mark.parametrize("arguments", [[MODEL], []])
def test_a_case_refuses_the_tables_of_a_model(key, arguments):
    with pytest.raises(bsfem.InputError, match=rf"bsfem\.Model\({key}="):
        bsfem.Case(*arguments, **{key: {}})


@pytest.mark.parametrize(
    ("build", "remedy"),
    [
        (lambda: bsfem.Model(bulk=SPECIES, paramters={}), "Did you mean 'parameters'"),
        (lambda: bsfem.Case(MODEL, geomtry={}), "Did you mean 'geometry'"),
        (lambda: bsfem.Model({"bulk": SPECIES}), r"Model\(\*\*tables\)"),
        (lambda: bsfem.Case({"bulk": SPECIES}), r"Case\.from_tables"),
        (lambda: bsfem.Case("polarity-1"), r"bsfem\.load"),
        (lambda: bsfem.Case(MODEL, {"shape": "disk"}), r"Case\(model, geometry="),
    ],
)
def test_a_wrong_call_names_the_right_one(build, remedy):
    with pytest.raises(bsfem.InputError, match=remedy):
        build()


def test_the_model_may_be_given_by_its_name():
    assert bsfem.Case(model=MODEL) == bsfem.Case(MODEL)
