import math
from pathlib import Path

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from bsfem import InputError, Model
from bsfem.model.conservation import conserved_totals
from bsfem.model.expressions.functions import FUNCTIONS
from bsfem.model.kinetics import membrane_terms


def model_of(text, **tables):
    return Model(surface={"u": {"diffusion": 1, "reaction": text}}, **tables)


def value(text, u=2.0, order=0, **tables):
    model = model_of(text, **tables)
    return sum(membrane_terms(model)(model.parameters.values(), [u], (0.1, 0.2, 0.3), 7.0, order=order))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-u^2", -4),
        ("2^3^2", 512),
        ("u**-1", 0.5),
        ("1/2*u", 1),
        ("8/u/2", 2),
        ("1 - u - 3", -4),
        ("2*-u", -4),
        ("1e-3*u + .5 + 1.", 1.502),
        ("u^0.5", math.sqrt(2)),
        ("x + 10*y + 100*x[2] + t", 39.1),
        ("max(u, 3) + min(u, 3) + abs(-u) + heaviside(u)", 8),
        ("cos(pi*u)", 1),
        ("3 − u × 2 · u", -5),
        ("u² + u⁻¹", 4.5),
        ("(u < 2) + 2*(u <= 2) + 4*(u > 2) + 8*(u ≥ 2)", 10),
        ("1 < u < 3", 1),
        ("3 < u < 4", 0),
        ("u > 1 or u > 5 and u < 0", 1),
        ("not u > 1 or not not 1 < 0", 0),
        ("u + 1 > 2*u - 2", 1),
        ("if(u - 2, log(-u), 7) + if(1 > 0, u, 5)", 9),
    ],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "name",
    [
        "gamma",
        "lambda",
        "beta",
        "E",
        "I",
        "S",
        "N",
        "z",
        "t",
        "pi",
        "exp",
        "if",
        "x",
        "not",
        "or",
        "mean",
        "area",
    ],
)
def test_a_declared_name_wins(name):
    assert value(f"{name}*u + x[0]", parameters={name: 5}) == pytest.approx(10.1)


def test_greek_letters_and_their_names_are_one():
    assert value("γ*u + delta1 + µ", parameters={"gamma": 5, "δ₁": 1, "μ": 3}) == 14


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2u", r"write 2\*u"),
        ("u (1 - u)", r"write u\*\("),
        ("0,5*u", "decimal comma"),
        ("gama*u", "Did you mean 'gamma'"),
        ("expo(u)", "Did you mean 'exp'"),
        ("(u", "missing"),
        ("u +", "ends"),
        ("1/0", "divides by zero"),
        ("u/(gamma - 5)", "not a finite"),
        ("1e999", "not a finite"),
        ("nan", "not a finite"),
        ("sqrt(-1)", "not a finite"),
        ("9^9^9^9", "limit"),
        ("((2*u)^100)^100", "limit|range"),
        ("(" * 100 + "u" + ")" * 100, "nested"),
        ("-" * 5000 + "u", "nested"),
        ("u+" * 6000 + "u", "longer"),
        ("ground", "may use only"),
        ("u == 1", "conditions are written"),
        ("mean(2*u)", "name of one species"),
        ("if(u, 1)", "takes 3"),
        ("not " * 100 + "u", "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_name_the_key_and_the_cause(text, message):
    with pytest.raises(InputError, match=rf"surface\.u\.reaction.*({message})"):
        model_of(text, parameters={"gamma": 5})


def test_named_terms_may_not_loop_or_multiply_without_end():
    assert value("a", expressions={"a": "2*b", "b": "u + 1"}) == 6
    with pytest.raises(InputError, match="a -> b -> a"):
        model_of("u", expressions={"a": "b", "b": "1 + a"})
    doubling = {"e0": "u"} | {f"e{i + 1}": f"sin(e{i})*cos(e{i})" for i in range(60)}
    with pytest.raises(InputError, match="limit"):
        model_of("e60", expressions=doubling)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('touch ran')",
        "open('ran', 'w')",
        "u.__class__",
        "[open('ran','w') for _ in 'a']",
    ],
)
def test_text_is_never_run(text):
    with pytest.raises(InputError):
        model_of(text)
    assert not Path("ran").exists()


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_derivatives_match_differences(name):
    text = f"{name}(u/3)" if 1 in FUNCTIONS[name].nargs else f"{name}(u^2, 1 + u/3)"
    text = "if(u > 1, u^4, sqrt(-u))" if name == "if" else text
    for order in (1, 2, 3):
        difference = (value(text, 2 + 1e-5, order - 1) - value(text, 2 - 1e-5, order - 1)) / 2e-5
        assert value(text, 2.0, order) == pytest.approx(difference, rel=1e-7, abs=1e-9)


TREES = st.recursive(
    st.sampled_from([sympy.Symbol("u"), sympy.Integer(3), sympy.Rational(1, 4)]),
    lambda parts: st.one_of(
        st.builds(lambda a, b: a - b, parts, parts),
        st.builds(lambda a, b: a * b, parts, parts),
        st.builds(lambda a, b: a / (1 + b**2), parts, parts),
        st.builds(sympy.sin, parts),
    ),
    max_leaves=8,
)


@given(TREES)
def test_values_and_slopes_agree_with_sympy(tree):
    for order in (0, 1):
        expected = float(tree.diff("u", order).subs("u", 2) if order else tree.subs("u", 2))
        assert value(tree, order=order) == pytest.approx(expected, rel=1e-10, abs=1e-12)


PIECES = [*"ukx()+-*/^,[]019²γ ", "**", "99", ".5", "1e308", "1e-308", "pi", "exp(", "max(", "pow(", "ground"]
PIECES += ["<", ">=", " and ", " or ", "not ", "if(", "mean("]
GRAMMATICAL = st.recursive(
    st.sampled_from(["u", "k", "0", "99", "1e308", "1e-308", "0.5", "pi", "t"]),
    lambda parts: (
        st.builds("({}{}{})".format, parts, st.sampled_from([*"+-*/^<", " or "]), parts)
        | st.builds("{}({})".format, st.sampled_from(["exp", "log", "sqrt", "-"]), parts)
    ),
)


@settings(max_examples=600)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=25).map("".join) | GRAMMATICAL)
def test_any_text_gives_a_model_or_our_error(text):
    try:
        model = model_of(text, parameters={"k": 2})
        totals = conserved_totals(model)
    except InputError as error:
        assert str(error)
    else:
        assert np.isfinite(totals).all()
        assert np.isreal(value(text, order=1, parameters={"k": 2}))
