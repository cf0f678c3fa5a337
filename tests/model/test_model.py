import dataclasses

import pytest

import bsfem
from bsfem import InputError, Model
from bsfem.model.conservation import named_totals


def test_python_and_files_build_the_same_immutable_model():
    model = Model(
        parameters={"D": 100, "k_on": 1, "k_off": "1"},
        bulk={"U": {"diffusion": "D", "flux": "k_off*B - k_on*U*X", "initial": 1}},
        surface={
            "X": {"diffusion": 1, "reaction": "k_off*B - k_on*U*X", "initial": 1},
            "B": {"diffusion": 1, "reaction": "k_on*X*U - k_off*B", "initial": 0},
        },
    )
    assert model == bsfem.load("binding").model
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.bulk = ()
    with pytest.raises(TypeError):
        model.parameters["D"] = 1


@pytest.mark.parametrize(
    ("name", "changes", "totals"),
    [
        ("brusselator-1", {}, []),
        ("binding", {}, ["U + B", "X + B"]),
        ("cdc42", {}, ["U + u + v"]),
        ("wave-pinning", {}, ["U + a"]),
        ("wave-pinning", {"bulk.U.flux": "-0.3*f", "surface.a.reaction": "3*0.05*f"}, ["U + 2*a"]),
        ("wave-pinning", {"bulk.U.reaction": "-1e-30*U"}, []),
        ("wave-pinning", {"surface.a.reaction": "f - a*heaviside(z - 1.499)"}, []),
        ("polarity-1", {"kappa": 0, "sigma1": 0, "sigma2": 0}, ["U + V + u + v"]),
    ],
)
def test_conserved_totals_follow_from_the_equations(name, changes, totals):
    assert list(named_totals(bsfem.load(name, changes).model)) == totals


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({}, "no species"),
        ({"bulk": {"U": {}}}, "'diffusion' is missing"),
        ({"bulk": {"U": {"diffusion": -1}}}, "bulk.U.diffusion.*negative"),
        ({"bulk": {"U": {"diffusion": "U"}}}, "only parameters and position"),
        ({"bulk": {"U": {"diffusion": 0, "flux": 1}}}, "zero diffusion"),
        ({"bulk": {"U": {"diffusion": 1, "reaction": "u"}}, "surface": {"u": {"diffusion": 1}}}, "uses 'u'"),
        ({"surface": {"u": {"diffusion": 1, "flux": 1}}}, "unknown key 'flux'"),
        ({"surface": {"u": {"diffusion": True}}}, "expected a number"),
        ({"surface": {"u": {"diffusion": 1}}, "parameters": {"u": 1}}, "already declared"),
        ({"surface": {'"><x': {"diffusion": 1}}}, "cannot be a name"),
        ({"surface": {"../u": {"diffusion": 1}}}, "cannot be a name"),
        ({"surface": {"=1+1": {"diffusion": 1}}}, "cannot be a name"),
    ],
)
def test_bad_models_are_refused(tables, message):
    with pytest.raises(InputError, match=message):
        Model(**tables)
