"""The reactions and fluxes of a model, and their derivatives, as numerical functions."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.model.expressions.functions import choice
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import POSITION, TIME, mean_of
from bsfem.model.model import Model
from bsfem.model.species import Species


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
        self.parameters = list(parameters)
        self._inputs = [*parameters, *self.symbols, *POSITION, TIME]
        self._derivatives: list[dict[tuple[int, ...], sympy.Expr]] = [
            {(i,): f for i, f in enumerate(expressions)}
        ]
        self._programs: dict[int, Program] = {}
        self._partials: dict[sympy.Symbol, Program] = {}

    def derivatives(self, order: int) -> dict[tuple[int, ...], sympy.Expr]:
        """Return the nonzero derivatives of an order, by (term, species, ...) with the species sorted."""
        while len(self._derivatives) <= order:
            self._derivatives.append(
                {
                    (*index, j): partial
                    for index, expression in self._derivatives[-1].items()
                    for j, symbol in enumerate(self.symbols)
                    if j >= max(index[1:], default=0) and (partial := derivative(expression, symbol)) != 0
                }
            )
        return self._derivatives[order]

    def __call__(
        self, parameters: Any, values: Any, x: Any = (0.0, 0.0, 0.0), t: float = 0.0, *, order: int = 0
    ) -> list[Any]:
        """Evaluate the terms, or their derivatives of an `order`, listed as in `derivatives`."""
        if order not in self._programs:
            self._programs[order] = Program(self.derivatives(order).values(), self._inputs)
        return self._programs[order](*parameters, *values, *x, t)

    def at_rows(self, parameters: Any, z: Array, x: Any = (0.0, 0.0, 0.0)) -> tuple[Array, Array]:
        """Evaluate the terms and their Jacobian at each row of z."""
        values = np.zeros(z.shape)
        jacobian = np.zeros((*z.shape, z.shape[1]))
        for i, value in enumerate(self(parameters, z.T, x)):
            values[:, i] = value
        for (i, j), partial in zip(self.derivatives(1), self(parameters, z.T, x, order=1), strict=True):
            jacobian[:, i, j] = partial
        return values, jacobian

    def partial_derivatives(
        self, symbol: sympy.Symbol, parameters: Any, values: Any, x: Any, t: float
    ) -> list[Any]:
        """Return the terms' derivatives with respect to the time or to a parameter."""
        if symbol not in self._partials:
            partials = [derivative(expression, symbol) for expression in self.expressions]
            self._partials[symbol] = Program(partials, self._inputs)
        return self._partials[symbol](*parameters, *values, *x, t)

    def nonlinear(self) -> list[int]:
        """Return the indices of the terms that are not linear in the species."""
        varying = {i for (i, _), partial in self.derivatives(1).items() if partial.has(*self.symbols)}
        # A step function has zero derivative, so look for calls too.
        calls = (expression.atoms(sympy.Function) for expression in self.expressions)
        return sorted(
            varying | {i for i, found in enumerate(calls) if any(f.has(*self.symbols) for f in found)}
        )


def finite(entry: Any) -> Any:
    """Replace non-finite Jacobian entries, as of sqrt(u) at 0, by 0: that term is then treated explicitly."""
    is_finite = math.isfinite(entry) if isinstance(entry, float) else np.isfinite(entry).all()
    return entry if is_finite else np.where(np.isfinite(entry), entry, 0.0)


def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """Differentiate by the sum, product and chain rules alone.

    `sympy.diff` also asks whether each part is zero, which costs a run a tenth of a second.
    """
    if expression.is_Atom:
        return sympy.S.One if expression == symbol else sympy.S.Zero
    parts = expression.args
    terms = []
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
    """Return cached `Terms`, so that models that differ only in parameter values share derivatives."""
    return Terms(expressions, symbols, parameters)


def bulk_terms(model: Model) -> Terms:
    """Return the bulk reactions as functions of the bulk species, summed over all regions."""
    return _summed(model, [s.reaction for s in model.bulk], model.bulk)


def membrane_terms(model: Model) -> Terms:
    """Return the fluxes and then the surface reactions as functions of all species, summed over regions."""
    return _summed(
        model, [*(s.flux for s in model.bulk), *(s.reaction for s in model.surface)], model.species
    )


def _summed(model: Model, expressions: Sequence[sympy.Expr], species: Sequence[Species]) -> Terms:
    """Build `Terms` for a uniform state: mean(u) becomes u, or 1 if u is not among the arguments."""
    means = {mean_of(s.name): s.symbol if s in species else sympy.S.One for s in model.species}
    local = tuple(expression.xreplace(means) for expression in expressions)
    return shared_terms(local, tuple(s.symbol for s in species), *model.parameter_symbols)
