"""Switches in the position: the parts of a model's data that are constant but for jumps across surfaces."""

from collections.abc import Iterator, Mapping

import sympy

from bsfem.model.coefficients import with_choices_made
from bsfem.model.expressions.formulas import formula
from bsfem.model.expressions.functions import SWITCHES
from bsfem.model.expressions.symbols import POSITION
from bsfem.model.model import Model


def switches_in(model: Model, expression: sympy.Expr) -> Iterator[sympy.Expr]:
    """Yield the outermost switches that use the position, and otherwise only parameters."""
    if not expression.has(*POSITION):
        return
    if expression.func in SWITCHES and expression.free_symbols <= {*POSITION, *model.parameter_symbols}:
        yield expression
    else:
        for argument in expression.args:
            yield from switches_in(model, argument)


def switch_name(model: Model, switch: sympy.Expr) -> str:
    """Return a switch as text, with the parameters' values in it."""
    return formula(model.numeric(switch))


def decided(model: Model, expression: sympy.Expr, values: Mapping[str, float]) -> sympy.Expr:
    """Return an expression with the switches whose values are known, by their names, put in."""
    if not values:
        return expression
    names = {switch: switch_name(model, switch) for switch in switches_in(model, expression)}
    known = {switch: sympy.Rational(values[name]) for switch, name in names.items() if name in values}
    return with_choices_made(expression.xreplace(known)) if known else expression
