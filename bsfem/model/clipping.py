"""Keeping a slight undershoot below zero from reaching a root or a pole.

Inside roots, fractional powers and denominators, a species u becomes max(u, least(u)). The run sets least(u)
to 0 while the equations keep u from going negative, and otherwise to -inf, which leaves the term as it is.
"""

from collections.abc import Sequence

import numpy as np
import sympy

from bsfem.model.expressions.functions import FUNCTIONS, power, sqrt
from bsfem.model.expressions.intervals import Enclosures
from bsfem.model.expressions.symbols import least_of
from bsfem.model.model import Model


def clipped(model: Model, term: sympy.Expr) -> sympy.Expr:
    """Return the term with u replaced by max(u, least(u)) wherever u < 0 could reach a root or a pole."""
    bounded = {s.symbol: FUNCTIONS["max"](s.symbol, least_of(s.name)) for s in model.species}
    constants = {sympy.Symbol(name): (value, value) for name, value in model.parameters.items()}
    anywhere = Enclosures(constants)
    positive = Enclosures(constants | dict.fromkeys(bounded, (0.0, np.inf)))

    def needs_guard(node: sympy.Expr) -> bool:
        if node.func in (power, sqrt):
            return bool(anywhere(node.args[0])[0] < 0)
        # A denominator that zero itself makes vanish, as in u/(u + v), would only be made worse.
        return (
            node.is_Pow
            and node.exp < 0
            and _holds_zero(anywhere(node.base))
            and not _holds_zero(positive(node.base))
        )

    def rebuilt(node: sympy.Expr) -> sympy.Expr:
        if not node.args or not node.has(*bounded):
            return node
        if needs_guard(node):
            return node.func(node.args[0].xreplace(bounded), *node.args[1:])
        return node.func(*map(rebuilt, node.args))

    return rebuilt(term)


def _holds_zero(bounds: Sequence[float]) -> bool:
    return bool(bounds[0] <= 0 <= bounds[1])
