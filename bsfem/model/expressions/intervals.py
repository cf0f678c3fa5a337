"""Interval arithmetic: bounds on an expression over boxes. They may be too wide, but they miss no peak."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import sympy

from bsfem.model.expressions.functions import FUNCTIONS, at_most, both, choice, denial, either, less, power

type Interval = tuple[Any, Any]  # arrays or numbers

_INCREASING = ("exp", "sinh", "tanh", "sign", "heaviside", "atan", "erf", "max", "min")
_INCREASING_WITHIN = {"log": (0, np.inf), "log10": (0, np.inf), "sqrt": (0, np.inf), "asin": (-1, 1)}


class Enclosures:
    """Interval enclosures of expressions over one set of boxes, with common subexpressions computed once."""

    def __init__(self, boxes: Mapping[sympy.Symbol, Interval]) -> None:
        self._known: dict[sympy.Expr, Interval] = dict(boxes)

    def __call__(self, node: sympy.Expr) -> Interval:
        if node not in self._known:
            with np.errstate(all="ignore"):
                low, high = _bounds(node, [self(argument) for argument in node.args])
            self._known[node] = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # nan means unbounded
        return self._known[node]

    def assume(self, node: sympy.Expr, bounds: Interval) -> None:
        """Give a subexpression other bounds, for all that is enclosed from now on."""
        self._known[node] = bounds


def _bounds(node: sympy.Expr, parts: list[Interval]) -> Interval:
    if not parts:
        return (np.float64(float(node)),) * 2 if node.is_number else (-np.inf, np.inf)
    if node.is_Add:
        return sum(low for low, _ in parts), sum(high for _, high in parts)
    if node.is_Mul:
        return reduce(_product, parts)
    if node.is_Pow:
        return _whole_power(parts[0], int(node.exp))
    if node.func in (less, at_most):
        (a, b), (c, d) = parts
        return node.numeric(b, c), node.numeric(a, d)
    if node.func in (both, either, denial):
        lows, highs = zip(*map(_truth, parts), strict=True)
        ends = node.numeric(*lows), node.numeric(*highs)
        return ends[::-1] if node.func is denial else ends
    if node.func is choice:
        sure, possible = _truth(parts[0])
        chosen, otherwise = parts[1:]
        hull = np.minimum(chosen[0], otherwise[0]), np.maximum(chosen[1], otherwise[1])
        low, high = (np.where(sure, chosen[k], np.where(possible, hull[k], otherwise[k])) for k in (0, 1))
        return low, high
    if node.func is power:
        return _over_corners(np.power, (np.maximum(parts[0][0], 0), np.maximum(parts[0][1], 0)), parts[1])
    return _call(node.func.__name__, parts)


def _call(name: str, parts: list[Interval]) -> Interval:
    function = FUNCTIONS[name].numeric
    low, high = parts[0]
    if name in _INCREASING:
        return function(*(part[0] for part in parts)), function(*(part[1] for part in parts))
    if name in _INCREASING_WITHIN:
        return function(np.clip(low, *_INCREASING_WITHIN[name])), function(
            np.clip(high, *_INCREASING_WITHIN[name])
        )
    if name == "acos":
        return function(np.clip(high, -1, 1)), function(np.clip(low, -1, 1))
    if name in ("abs", "cosh"):
        least, most = _magnitude(parts[0])
        return function(least), function(most)
    if name == "atan2":
        on_cut = (low <= 0) & (high >= 0) & (parts[1][0] <= 0)
        least, most = _over_corners(function, *parts)
        return np.where(on_cut, -np.pi, least), np.where(on_cut, np.pi, most)

    def passes(phase: float, period: float) -> Any:
        return ~(np.floor((high - phase) / period) < np.ceil((low - phase) / period))

    if name == "tan":
        pole = passes(np.pi / 2, np.pi)
        return np.where(pole, -np.inf, function(low)), np.where(pole, np.inf, function(high))
    top = np.pi / 2 * (name == "sin")
    ends = (function(low), function(high))
    least = np.where(passes(top + np.pi, 2 * np.pi), -1.0, np.minimum(*ends))
    return least, np.where(passes(top, 2 * np.pi), 1.0, np.maximum(*ends))


def _product(a: Interval, b: Interval) -> Interval:
    return _over_corners(lambda x, y: np.where((x == 0) | (y == 0), 0.0, x * y), a, b)


def _whole_power(base: Interval, exponent: int) -> Interval:
    low, high = base if exponent % 2 else _magnitude(base)
    low = np.float64(low) ** abs(exponent)
    high = np.float64(high) ** abs(exponent)
    if exponent >= 0:
        return low, high
    return np.where((low < 0) & (high >= 0), -np.inf, 1 / high), np.where(
        (low <= 0) & (high > 0), np.inf, 1 / low
    )


def _magnitude(value: Interval) -> Interval:
    return np.maximum(np.maximum(value[0], -value[1]), 0), np.maximum(-value[0], value[1])


def _truth(value: Interval) -> Interval:
    """Return whether a condition is certainly true, and whether it is possibly true."""
    least, most = _magnitude(value)
    return least > 0, most > 0


def _over_corners(function: Any, a: Interval, b: Interval) -> Interval:
    values = [function(x, y) for x in a for y in b]
    return reduce(np.minimum, values), reduce(np.maximum, values)
