"""What a time step may pass over in the terms: switches and narrow peaks that depend on the species.

A step takes the species through a box at each point. A factor is *unresolved* there if it switches within the
box, or if its argument moves by more than the width of the function's features. Interval arithmetic then
bounds how much such factors can change each term, however narrow the band in which they act.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from bsfem.model.expressions.functions import FUNCTIONS, at_most, less, power, sign, step
from bsfem.model.expressions.intervals import Enclosures, Interval
from bsfem.model.expressions.symbols import POSITION, TIME, least_of
from bsfem.model.kinetics import Terms, derivative
from bsfem.model.model import Model
from bsfem.model.options import OPTIONS

_JUMPS = (less, at_most, step, sign)
_KINKS = tuple(FUNCTIONS[name] for name in ("abs", "max", "min"))
# These change over about one unit of their argument.
_WAVES = tuple(FUNCTIONS[name] for name in ("exp", "tanh", "erf", "atan", "sin", "cos", "sinh", "cosh"))


class SharpFactors:
    """The factors of some terms that can be unresolved. It is false if there is none."""

    def __init__(self, model: Model, terms: Terms) -> None:
        self._terms = terms
        constants = {sympy.Symbol(name): (value, value) for name, value in model.parameters.items()}
        self._positive = Enclosures(constants | dict.fromkeys(terms.symbols, (0.0, np.inf)))
        self._clips = set(map(least_of, model.names))
        nodes = (node for term in terms.expressions for node in sympy.postorder_traversal(term))
        self._factors = [node for node in dict.fromkeys(nodes) if self._is_sharp(node)]

    def __bool__(self) -> bool:
        return bool(self._factors)

    def ranges(
        self, parameters: Sequence[Any], path: Sequence[Sequence[Any]], x: Any, times: Interval
    ) -> list[Any] | None:
        """Return how much the unresolved factors can change each term, or None if there are none.

        `path` holds the species' values at the start, the middle and the end of a step.
        """
        fixed = dict(zip([*self._terms.parameters, *POSITION], [*parameters, *x], strict=True))
        boxes = dict(zip(self._terms.symbols, map(_swept, *path), strict=True))
        whole = Enclosures(_points(fixed) | boxes | {TIME: times})
        with np.errstate(all="ignore"):
            masks = {node: mask for node in self._factors if np.any(mask := _is_unresolved(node, whole))}
            if not masks:
                return None
            middle = dict(zip(self._terms.symbols, path[1], strict=True)) | {TIME: sum(times) / 2}
            frozen = Enclosures(_points(fixed | middle))
            for node, mask in masks.items():  # Inner factors come first.
                low, high = (np.where(mask, *ends) for ends in zip(whole(node), frozen(node), strict=True))
                frozen.assume(node, (low, high))
            widths = (high - low for low, high in map(frozen, self._terms.expressions))
            return [np.nan_to_num(width, posinf=0, neginf=0) for width in widths]

    def _is_sharp(self, node: sympy.Expr) -> bool:
        has_species = bool(node.args) and node.has(*self._terms.symbols)
        if node.func in _JUMPS:  # One in the time alone is placed in advance.
            return has_species or (node.has(TIME) and node.has(*POSITION))
        if not has_species:
            return False
        if node.is_Pow or node.func is power:
            least, most = self._positive(node.args[1])
            return max(-least, most) > OPTIONS.gentle_power or (least < 0 and self._turns(node.args[0]))
        return node.func in _WAVES or (node.func in _KINKS and self._clips.isdisjoint(node.args))

    def _turns(self, base: sympy.Expr) -> bool:
        """Whether it may both fall and rise with one species, so that its reciprocal has a peak."""
        base = base.replace(lambda node: not self._clips.isdisjoint(node.args), lambda node: node.args[0])
        slopes = (self._positive(derivative(base, symbol)) for symbol in self._terms.symbols)
        return any(low < 0 < high for low, high in slopes)


def _is_unresolved(node: sympy.Expr, enclose: Enclosures) -> Any:
    if node.func in _JUMPS:
        return np.not_equal(*enclose(node))
    low, high = enclose(node.args[0])
    if node.func in _WAVES:
        return high - low > OPTIONS.resolved_change
    if node.func in _KINKS:
        other_low, other_high = enclose(node.args[1]) if len(node.args) > 1 else (0, 0)
        return (low < other_high) & (other_low < high)
    exponent = np.abs(enclose(node.args[1])).max()
    return (low * high < 0) | (exponent * np.abs(np.log(np.abs(high / low))) > OPTIONS.resolved_change)


def _swept(start: Any, middle: Any, end: Any) -> Interval:
    """The range of the parabola through three values."""
    slope = (end - start) / 2
    bend = start - 2 * middle + end
    is_turning = np.abs(slope) < np.abs(bend)
    turn = np.where(is_turning, middle - slope**2 / (2 * np.where(is_turning, bend, 1)), middle)
    return np.minimum(np.minimum(start, end), turn), np.maximum(np.maximum(start, end), turn)


def _points(values: Mapping[sympy.Symbol, Any]) -> dict[sympy.Symbol, Interval]:
    return {symbol: (value, value) for symbol, value in values.items()}
