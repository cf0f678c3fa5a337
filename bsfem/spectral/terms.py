"""A model's terms on a series. Only what is not linear with constant coefficients goes through a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.geometry.repair import place
from bsfem.model.guards import guarded
from bsfem.model.kinetics import Terms, finite, shared_terms
from bsfem.model.model import Model
from bsfem.model.symbols import POSITION, TIME, least_of, mean_of
from bsfem.spectral.scope import bulk_reactions
from bsfem.spectral.sphere import gauss_rings

HIGHEST_POWER = 7  # up to which a polynomial has no aliasing at all
OTHER_POWER = 3  # any other function gets the grid of a cubic, and the error estimate measures the rest


def band(node: sympy.Expr, degrees: dict[sympy.Expr, int]) -> float:
    """The harmonic degree of an expression in symbols of some degrees; inf if it is no polynomial."""
    if not node.has(*degrees):
        return 0
    if node in degrees:
        return degrees[node]
    parts = [band(part, degrees) for part in node.args]
    if node.is_Add or node.is_Mul:
        return max(parts) if node.is_Add else sum(parts)
    return (
        parts[0] * int(node.args[1])
        if node.is_Pow and node.args[1].is_Integer and node.args[1] > 0
        else np.inf
    )


class Membrane:
    """The bulk species' fluxes and then the surface reactions, from the coefficients z on the membrane.

    They are  constant @ z + offset,  and in the `rows` also the rest, which needs the `columns` on a grid.
    """

    def __init__(self, model: Model, radius: float, degree: int, least_band: int = 0) -> None:
        self.model, n = model, len(model.species)
        self._parameters = [np.float64(value) for value in model.parameters.values()]
        self.leasts = np.full(n, -np.inf)  # as in `model.guards`
        terms = [
            guarded(model, term)
            for term in (*(s.flux for s in model.bulk), *(s.reaction for s in model.surface))
        ]
        symbols, means = [s.symbol for s in model.species], list(map(mean_of, model.names))
        whole = self._terms(terms, [*symbols, *means])
        self.is_linear, self.is_guarded = (
            not whole.nonlinear(),
            any(t.has(*map(least_of, model.names)) for t in terms),
        )

        varying, slopes = (*symbols, *means, *POSITION, TIME), whole.derivatives(1)
        bent = np.array(
            [[any(f.has(s) for f in term.atoms(sympy.Function)) for s in symbols] for term in terms]
        )
        for (i, j), slope in slopes.items():
            bent[i, j % n] |= j < n and slope.has(*varying)
        is_plain = ~bent.any(axis=1) & [not term.has(*varying[n:]) for term in terms]
        self.rows, self.columns = np.flatnonzero(~is_plain), np.flatnonzero(bent.any(axis=0))
        origin = [*self._parameters, *self.leasts], np.zeros(2 * n)
        self.offset, self.constant = np.where(is_plain, whole(*origin), 0.0), np.zeros((n, n))
        for (i, j), value in zip(slopes, whole(*origin, order=1), strict=True):
            if j < n and (is_plain[i] or j not in self.columns):
                self.constant[i, j] = value

        used, kept = [symbols[j] for j in self.columns], [terms[i] for i in self.rows]
        absent = dict.fromkeys(set(symbols) - set(used), sympy.S.Zero)
        self._rest = self._terms([term.xreplace(absent) for term in kept], [*used, *means])
        degrees = dict.fromkeys(used, degree) | dict.fromkeys(POSITION, 1)
        needed = max((band(term, degrees) for term in self._rest.expressions), default=0)
        self.is_exact = needed <= HIGHEST_POWER * degree
        needed = needed if self.is_exact else max(OTHER_POWER * degree, least_band)
        self.rings = gauss_rings(degree, int(max(needed, degree)))
        self.points = radius * self.rings.directions

    def __call__(self, z: Array, means: Array, t: float) -> Array:
        result = self.constant @ z
        result[:, 0] += self.offset
        if len(self.rows):
            result[self.rows] += self.projected(self._rest(*self._arguments(z, means, t)))
        return result

    def time_derivative(self, z: Array, means: Array, t: float) -> Array:
        result = np.zeros(z.shape)
        if len(self.rows):
            result[self.rows] = self.projected(
                [*map(finite, self._rest.time_derivative(*self._arguments(z, means, t)))]
            )
        return result

    def slopes(self, z: Array, means: Array, t: float) -> dict[tuple[int, int], Any]:
        """Those of the rest on the grid, by term and species. The species' means are counted after them."""
        inputs = [*self.columns.tolist(), *range(len(z), 2 * len(z))]
        values = self._rest(*self._arguments(z, means, t), order=1)
        pairs = zip(self._rest.derivatives(1), values, strict=True)
        return {(int(self.rows[i]), inputs[j]): finite(slope) for (i, j), slope in pairs}

    def projected(self, values: Sequence[Any]) -> Array:
        grid = np.empty((len(values), *self.rings.shape))
        for row, value in zip(grid, values, strict=True):
            row[:] = value
        return self.rings.coefficients(grid)

    def on_grid(self, fields: Array, means: Array, t: float) -> Array:
        """All the terms, from all the species' values on the grid."""
        result = np.tensordot(self.constant, fields, 1) + self.offset[:, None, None]
        rest = self._rest([*self._parameters, *self.leasts], [*fields[self.columns], *means], self.points, t)
        for row, value in zip(self.rows, rest, strict=True):
            result[row] += value
        return result

    def culprit(self, z: Array, means: Array, t: float, species: int | None) -> str | None:
        """As `stepping.protocol.System.culprit`."""
        fields = self.rings.values(z)
        sizes = np.nan_to_num(np.abs(self.on_grid(fields, means, t)), nan=np.inf, posinf=np.inf).reshape(
            len(z), -1
        )
        i = next((i for i, own in enumerate(sizes) if own.max() == np.inf), species)
        if i is None or not (size := sizes[i].max()):
            return None
        one, node = self.model.species[i], sizes[i].argmax()
        term = next(iter(one.of_kind("flux") or one.of_kind("reaction")))
        pairs = zip(self.model.species, fields, strict=True)
        used = [f"{s.name} = {own.flat[node]:.3g}" for s, own in pairs if term.expression.has(s.symbol)]
        value = "has no finite value" if size == np.inf else f"reaches {size:.3g}"
        where = place(self.points.reshape(3, -1)[:, node])
        return f"{term.key} {value} at {where}" + (f", where {', '.join(used)}" if used else "")

    def _terms(self, terms: Sequence[sympy.Expr], symbols: Sequence[sympy.Symbol]) -> Terms:
        parameters = *self.model.parameter_symbols, *map(least_of, self.model.names)
        return shared_terms(tuple(terms), tuple(symbols), *parameters)

    def _arguments(self, z: Array, means: Array, t: float) -> tuple[Any, ...]:
        fields = self.rings.values(z[self.columns]) if len(self.columns) else ()
        return [*self._parameters, *self.leasts], [*fields, *means], self.points, t


class Bulk:
    """The bulk reactions, A(t) U + s(t, means)."""

    def __init__(self, model: Model) -> None:
        self._parameters, self._b = list(model.parameters.values()), len(model.bulk)
        reactions, means = bulk_reactions(model), list(map(mean_of, model.names))
        self._terms = shared_terms(
            tuple(reactions), (*(s.symbol for s in model.bulk), *means), *model.parameter_symbols
        )
        self.is_linear, self._fixed = not self._terms.nonlinear(), None
        if not any(reaction.has(TIME, *means) for reaction in reactions):
            self._fixed = self(np.zeros(len(means)), 0.0)

    def __call__(self, means: Array, t: float) -> tuple[Array, Array, Array]:
        """A, s and ∂s/∂means."""
        if self._fixed:
            return self._fixed
        arguments, slopes = (
            (self._parameters, [*np.zeros(self._b), *means], (0.0,) * 3, t),
            np.zeros((self._b, self._b + len(means))),
        )
        for index, slope in zip(self._terms.derivatives(1), self._terms(*arguments, order=1), strict=True):
            slopes[index] = finite(slope)
        return slopes[:, : self._b], np.array(self._terms(*arguments), dtype=float), slopes[:, self._b :]

    def time_derivative(self, means: Array, t: float) -> tuple[Array, Array]:
        """Of A and of s."""
        units = np.eye(self._b, self._b + 1)  # each species by itself, and then none
        rates = self._terms.time_derivative(self._parameters, [*units, *means], (0.0,) * 3, t)
        table = finite(np.reshape([rate + 0 * np.arange(self._b + 1) for rate in rates], units.shape))
        return table[:, :-1] - table[:, -1:], table[:, -1]
