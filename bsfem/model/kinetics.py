"""The reactions and fluxes of a model, and their derivatives, as numerical functions."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.model.functions import choice
from bsfem.model.model import Model
from bsfem.model.program import Program
from bsfem.model.species import Species
from bsfem.model.symbols import POSITION, TIME, mean_of


class Terms:
    """Pointwise terms f_i(y, x, t) of the species y, with the parameters left open.

    Each call takes the parameter values, the species' values, and optionally a position and a time.
    """

    def __init__(
        self,
        expressions: Sequence[sympy.Expr],
        symbols: Sequence[sympy.Symbol],
        parameters: Sequence[sympy.Symbol],
    ) -> None:
        self.expressions = list(expressions)
        self.symbols = list(symbols)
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
                    (*index, j): slope
                    for index, expression in self._derivatives[-1].items()
                    for j, symbol in enumerate(self.symbols)
                    if j >= max(index[1:], default=0) and (slope := derivative(expression, symbol)) != 0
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
        return Program([derivative(expression, TIME) for expression in self.expressions], self._inputs)

    def nonlinear(self) -> list[int]:
        """The terms that are not linear in the species."""
        curved = {i for (i, _), slope in self.derivatives(1).items() if slope.has(*self.symbols)}
        # A switch has no slope, so it must be looked for.
        calls = (expression.atoms(sympy.Function) for expression in self.expressions)
        return sorted(
            curved | {i for i, found in enumerate(calls) if any(f.has(*self.symbols) for f in found)}
        )


def finite(slope: Any) -> Any:
    """An infinite slope, as of sqrt(u) at 0, is left to the explicit part."""
    is_finite = math.isfinite(slope) if isinstance(slope, float) else np.isfinite(slope).all()
    return slope if is_finite else np.where(np.isfinite(slope), slope, 0.0)


def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The derivative by the sum, product and chain rules alone.

    `sympy.diff` also asks whether each part is zero, which costs a run a tenth of a second.
    """
    if expression.is_Atom:
        return sympy.S.One if expression == symbol else sympy.S.Zero
    parts, terms = expression.args, []
    if expression.func is choice:  # The branch that is not taken may have no finite value.
        branches = [derivative(part, symbol) for part in parts[1:]]
        return choice(parts[0], *branches) if any(branch != 0 for branch in branches) else sympy.S.Zero
    for i, part in enumerate(parts):
        if (inner := derivative(part, symbol)) is sympy.S.Zero:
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
def shared_terms(
    expressions: tuple[sympy.Expr, ...], symbols: tuple[sympy.Symbol, ...], *parameters: sympy.Symbol
) -> Terms:
    """Kept with their derivatives, for the next model that differs only in its parameters' values."""
    return Terms(expressions, symbols, parameters)


def bulk_terms(model: Model) -> Terms:
    """The bulk reactions, as functions of the bulk species. This and the next ignore the regions."""
    return _summed(model, [s.reaction for s in model.bulk], model.bulk)


def membrane_terms(model: Model) -> Terms:
    """The bulk species' fluxes and then the surface reactions, as functions of all species."""
    return _summed(
        model, [*(s.flux for s in model.bulk), *(s.reaction for s in model.surface)], model.species
    )


def _summed(model: Model, expressions: Sequence[sympy.Expr], species: Sequence[Species]) -> Terms:
    """A mean is taken for the value itself, or for 1 if the species is not among the arguments."""
    means = {mean_of(s.name): s.symbol if s in species else sympy.S.One for s in model.species}
    local = tuple(expression.xreplace(means) for expression in expressions)
    return shared_terms(local, tuple(s.symbol for s in species), *model.parameter_symbols)
