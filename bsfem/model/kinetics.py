"""The reactions and fluxes of a model, and their derivatives, as numerical functions."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.model.model import Model, Species
from bsfem.model.parser import POSITION, TIME
from bsfem.model.program import Program


class Terms:
    """Pointwise terms f_i(y, x, t) of the species y, with the parameters left open.

    Each call takes the parameter values, the species' values, and optionally a position and a time.
    """

    def __init__(
        self,
        expressions: Sequence[sympy.Expr],
        species: Sequence[Species],
        parameters: Sequence[sympy.Symbol],
    ) -> None:
        self.expressions = list(expressions)
        self.symbols = [s.symbol for s in species]
        self._inputs = [*parameters, *self.symbols, *POSITION, TIME]
        self._derivatives: list[dict[tuple[int, ...], sympy.Expr]] = [
            {(i,): f for i, f in enumerate(expressions)}
        ]
        self._programs: dict[int, Program] = {}

    def derivatives(self, order: int) -> dict[tuple[int, ...], sympy.Expr]:
        """The derivatives that do not vanish, by (term, species, ...) with the species in rising order."""
        while len(self._derivatives) <= order:
            self._derivatives.append(
                {
                    (*index, j): derivative
                    for index, expression in self._derivatives[-1].items()
                    for j, symbol in enumerate(self.symbols)
                    if j >= max(index[1:], default=0) and (derivative := _derivative(expression, symbol)) != 0
                }
            )
        return self._derivatives[order]

    def __call__(
        self, parameters: Any, values: Any, x: Any = (0.0, 0.0, 0.0), t: float = 0.0, *, order: int = 0
    ) -> list[Any]:
        """The terms, or with `order` their derivatives in the order of `derivatives`."""
        if order not in self._programs:
            self._programs[order] = Program(self.derivatives(order).values(), self._inputs)
        return self._programs[order](*parameters, *values, *x, t)

    def at_rows(self, parameters: Any, z: Array, x: Any = (0.0, 0.0, 0.0)) -> tuple[Array, Array]:
        """The terms and their Jacobian for each row of values in z."""
        values, slopes = np.zeros(z.shape), np.zeros((*z.shape, z.shape[1]))
        for i, value in enumerate(self(parameters, z.T, x)):
            values[:, i] = value
        for (i, j), slope in zip(self.derivatives(1), self(parameters, z.T, x, order=1), strict=True):
            slopes[:, i, j] = slope
        return values, slopes

    def time_derivative(self, parameters: Any, values: Any, x: Any, t: float) -> list[Any]:
        return self._in_time(*parameters, *values, *x, t)

    @cached_property
    def _in_time(self) -> Program:
        return Program([_derivative(expression, TIME) for expression in self.expressions], self._inputs)

    def nonlinear(self) -> list[int]:
        """The terms that are not linear in the species."""
        return sorted({i for (i, _), slope in self.derivatives(1).items() if slope.has(*self.symbols)})


def _derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The derivative by the sum, product and chain rules alone.

    `sympy.diff` also asks whether each part is zero, which costs a run a tenth of a second.
    """
    if expression.is_Atom:
        return sympy.S.One if expression == symbol else sympy.S.Zero
    parts, terms = expression.args, []
    for i, part in enumerate(parts):
        if (inner := _derivative(part, symbol)) is sympy.S.Zero:
            continue
        if expression.is_Add:
            terms.append(inner)
        elif expression.is_Mul:
            terms.append(sympy.Mul(*parts[:i], inner, *parts[i + 1 :]))
        elif expression.is_Pow:
            terms.append(expression.exp * part ** (expression.exp - 1) * inner)
        else:
            terms.append(expression.fdiff(i + 1) * inner)
    return sympy.Add(*terms)


@lru_cache(maxsize=32)
def _terms(
    expressions: tuple[sympy.Expr, ...], species: tuple[Species, ...], *parameters: sympy.Symbol
) -> Terms:
    return Terms(expressions, species, parameters)


def bulk_terms(model: Model) -> Terms:
    """The bulk reactions, as functions of the bulk species."""
    return _terms(tuple(s.reaction for s in model.bulk), model.bulk, *model.parameter_symbols)


def membrane_terms(model: Model) -> Terms:
    """The bulk species' fluxes and then the surface reactions, as functions of all species."""
    expressions = (*(s.flux for s in model.bulk), *(s.reaction for s in model.surface))
    return _terms(expressions, model.species, *model.parameter_symbols)
