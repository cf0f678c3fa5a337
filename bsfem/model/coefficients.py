"""The parts of a term that are known in advance: functions of the position and the time alone."""

from collections.abc import Collection, Iterable

import sympy

from bsfem.model.expressions.functions import SWITCHES, choice, step
from bsfem.model.expressions.symbols import POSITION
from bsfem.model.model import Model
from bsfem.model.options import OPTIONS

type Parts = dict[sympy.Expr, sympy.Expr]


def shapes(expressions: Iterable[sympy.Expr], variables: Collection[sympy.Symbol]) -> list[sympy.Expr]:
    """Return the calls and powers that use only these variables. Every jump and peak is in one of them."""
    nodes = (node for expression in expressions for node in sympy.postorder_traversal(expression))
    nonlinear = dict.fromkeys(node for node in nodes if node.is_Pow or node.is_Function)
    return [node for node in nonlinear if node.free_symbols and node.free_symbols <= set(variables)]


def with_shapes_fixed(model: Model, expression: sympy.Expr) -> sympy.Expr:
    """Substitute the parameters' values inside each call or power of the position, and nowhere else."""
    if not expression.has(*POSITION):
        return expression
    if expression.is_Pow or expression.is_Function:
        return model.numeric(expression)
    return (
        expression.func(*(with_shapes_fixed(model, part) for part in expression.args))
        if expression.args
        else expression
    )


def shape_parameters(model: Model, expression: sympy.Expr) -> set[str]:
    """Return the names of the parameters whose values `with_shapes_fixed` puts in."""
    nodes = [node for node in sympy.preorder_traversal(expression) if node.is_Pow or node.is_Function]
    symbols = set().union(*(node.free_symbols for node in nodes if node.has(*POSITION)))
    return {symbol.name for symbol in symbols.intersection(model.parameter_symbols)}


def separated(term: sympy.Expr) -> Parts:
    """Separate variables: write a term as Σ g(x) h, and return {h: g}. An inseparable part has g = 1.

    The term must have been through `with_shapes_fixed`.
    """
    parts: Parts = {}
    for weight, rest in _by_weight(term).items():
        factor, rest = rest.as_coeff_Mul()
        parts[rest] = parts.get(rest, sympy.S.Zero) + factor * weight
    return parts


def with_choices_made(expression: sympy.Expr) -> sympy.Expr:
    """Replace each `if` whose condition is a number by the branch that it takes."""
    return expression.replace(_is_decided, _taken)


def _by_weight(node: sympy.Expr) -> Parts:
    """Return the separation Σ g(x) h of an expression as {g: h}."""
    whole = {sympy.S.One: node}
    if not node.has(*POSITION):
        return whole
    if node.free_symbols <= set(POSITION):
        return {node: sympy.S.One}
    if node.is_Add:
        return _collected(pair for part in node.args for pair in _by_weight(part).items())
    if node.is_Mul:
        parts = {sympy.S.One: sympy.S.One}
        for factor in map(_by_weight, node.args):
            if len(parts) * len(factor) > OPTIONS.most_separated_terms:
                return whole
            parts = _collected(
                (g * other, h * rest) for g, h in parts.items() for other, rest in factor.items()
            )
        return parts
    switches = [shape for shape in shapes([node], POSITION) if shape.func in SWITCHES]
    if not 0 < len(switches) <= 4:
        return whole
    # A switch takes two values, so the term is the sum of its two cases.
    switch = switches[-1]
    cases = []
    values = (1, -1) if switch.func.__name__ == "sign" else (1, 0)
    for value, share in zip(values, (step(switch - sympy.S.Half), step(sympy.S.Half - switch)), strict=True):
        case = with_choices_made(node.xreplace({switch: sympy.Integer(value)}))
        if case.has(sympy.zoo, sympy.nan):
            return whole
        cases += [(share * g, h) for g, h in _by_weight(case).items()]
    return _collected(cases)


def _is_decided(node: sympy.Expr) -> bool:
    return node.func is choice and node.args[0].is_Rational


def _taken(node: sympy.Expr) -> sympy.Expr:
    return node.args[1 if node.args[0] else 2]


def _collected(pairs: Iterable[tuple[sympy.Expr, sympy.Expr]]) -> Parts:
    parts: Parts = {}
    for weight, rest in pairs:
        parts[weight] = parts.get(weight, sympy.S.Zero) + rest
    return parts
