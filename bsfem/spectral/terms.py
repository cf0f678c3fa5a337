"""A model's terms on a series. Only what is not linear with constant coefficients goes through a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array, format_point
from bsfem.core.parameters import Parameters, parameter_inputs
from bsfem.model.clipping import clipped
from bsfem.model.expressions.intervals import Interval
from bsfem.model.expressions.symbols import POSITION, TIME, least_of, mean_of
from bsfem.model.kinetics import Terms, finite, shared_terms
from bsfem.model.model import Model
from bsfem.model.sharp_factors import SharpFactors
from bsfem.model.species import BULK
from bsfem.model.terms import Flux, Reaction
from bsfem.spectral.options import SERIES
from bsfem.spectral.scope import bulk_reactions
from bsfem.spectral.transforms import gauss_rings


def band(node: sympy.Expr, degrees: dict[sympy.Expr, int]) -> float:
    """Return the harmonic degree of an expression in symbols of some degrees; inf if it is no polynomial."""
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

    They are  matrix @ z + offset,  and in the `rows` also the rest, which needs the `columns` on a grid.
    """

    def __init__(self, model: Model, radius: float, degree: int, least_band: int = 0) -> None:
        self.model = model
        n = len(model.species)
        terms = [clipped(model, s.flux if s.domain == BULK else s.reaction) for s in model.species]
        symbols = [species.symbol for species in model.species]
        means = list(map(mean_of, model.names))
        whole = self._terms(terms, [*symbols, *means])
        self.is_linear = not whole.nonlinear()
        self.clips = any(term.has(*map(least_of, model.names)) for term in terms)

        varying = (*symbols, *means, *POSITION, TIME)
        slopes = whole.derivatives(1)
        needs_grid = np.array(
            [[any(call.has(u) for call in term.atoms(sympy.Function)) for u in symbols] for term in terms]
        )
        for (i, j), slope in slopes.items():
            needs_grid[i, j % n] |= j < n and slope.has(*varying)
        is_affine = ~needs_grid.any(axis=1) & [not term.has(*varying[n:]) for term in terms]
        self.rows = np.flatnonzero(~is_affine)
        self.columns = np.flatnonzero(needs_grid.any(axis=0))
        # The matrix by rows, with the offset as a last column.
        zero = dict.fromkeys(symbols, sympy.S.Zero)
        self._affine = [
            *(
                slopes.get((i, j), sympy.S.Zero) if is_affine[i] or j not in self.columns else sympy.S.Zero
                for i in range(n)
                for j in range(n)
            ),
            *(term.xreplace(zero) if is_affine[i] else sympy.S.Zero for i, term in enumerate(terms)),
        ]
        self._affine_terms = self._terms(self._affine, [])
        self._known_affine: tuple[Parameters, Array, Array] | None = None

        used = [symbols[j] for j in self.columns]
        absent = dict.fromkeys(set(symbols) - set(used), sympy.S.Zero)
        self._rest = self._terms([terms[i].xreplace(absent) for i in self.rows], [*used, *means])
        self.sharp = SharpFactors(model, self._rest)
        degrees = dict.fromkeys(used, degree) | dict.fromkeys(POSITION, 1)
        needed = max((band(term, degrees) for term in self._rest.expressions), default=0)
        self.is_exact = needed <= SERIES.highest_power * degree
        needed = needed if self.is_exact else max(SERIES.other_power * degree, least_band)
        self.rings = gauss_rings(degree, int(max(needed, degree)))
        self.points = radius * self.rings.directions

    def linear_part(self, p: Parameters) -> tuple[Array, Array]:
        """Return the matrix and the offset."""
        if self._known_affine is None or self._known_affine[0] is not p:
            self._known_affine = p, *self._matrix_and_offset(self._affine_terms(p.inputs, []))
        return self._known_affine[1:]

    def __call__(self, z: Array, means: Array, t: float, p: Parameters) -> Array:
        """Return the terms' coefficients."""
        rest = self._rest(*self._arguments(z, means, t, p)) if len(self.rows) else []
        return self._summed(z, *self.linear_part(p), rest)

    def partial_derivative(
        self, z: Array, means: Array, t: float, p: Parameters, symbol: sympy.Symbol
    ) -> Array:
        """Return the coefficients of the terms' derivatives by the time or by a parameter."""
        affine = self._affine_terms.partial_derivatives(symbol, p.inputs, [], (0.0,) * 3, t)
        rest = self._rest.partial_derivatives(symbol, *self._arguments(z, means, t, p))
        return self._summed(z, *self._matrix_and_offset(affine), list(map(finite, rest)))

    def slopes(self, z: Array, means: Array, t: float, p: Parameters) -> dict[tuple[int, int], Any]:
        """Return the rest's derivatives on the grid, by term and species. The means follow the species."""
        inputs = [*self.columns.tolist(), *range(len(z), 2 * len(z))]
        values = self._rest(*self._arguments(z, means, t, p), order=1)
        pairs = zip(self._rest.derivatives(1), values, strict=True)
        return {(int(self.rows[i]), inputs[j]): finite(slope) for (i, j), slope in pairs}

    def unresolved(self, path: Sequence[tuple[Array, Array]], times: Interval, p: Parameters) -> Array | None:
        """Return the coefficients of `SharpFactors.ranges`, from the z and the means along a step."""
        values = [list(map(np.array, self._arguments(z, means, 0.0, p)[1])) for z, means in path]
        if (ranges := self.sharp.ranges(p.inputs, values, self.points, times)) is None:
            return None
        result = np.zeros(path[0][0].shape)
        result[self.rows] = self.projected(ranges)
        return result

    def projected(self, values: Sequence[Any]) -> Array:
        """Return the coefficients of some functions on the grid."""
        grid = np.empty((len(values), *self.rings.shape))
        for row, value in zip(grid, values, strict=True):
            row[:] = value
        return self.rings.coefficients(grid)

    def on_grid(self, fields: Array, means: Array, t: float, p: Parameters) -> Array:
        """Return all the terms on the grid, from all the species' values there."""
        matrix, offset = self.linear_part(p)
        result = np.tensordot(matrix, fields, 1) + offset[:, None, None]
        rest = self._rest(p.inputs, [*fields[self.columns], *means], self.points, t)
        for row, value in zip(self.rows, rest, strict=True):
            result[row] += value
        return result

    def describe_fault(
        self, z: Array, means: Array, t: float, p: Parameters, species: int | None
    ) -> str | None:
        """Name a term as `Operator.describe_fault` does."""
        fields = self.rings.values(z)
        sizes = np.abs(self.on_grid(fields, means, t, p)).reshape(len(z), -1)
        sizes = np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)
        i = next((i for i, own in enumerate(sizes) if own.max() == np.inf), species)
        if i is None or not (size := sizes[i].max()):
            return None
        one = self.model.species[i]
        node = sizes[i].argmax()
        term = next(iter(one.of_kind(Flux) or one.of_kind(Reaction)))
        pairs = zip(self.model.species, fields, strict=True)
        used = [f"{s.name} = {own.flat[node]:.3g}" for s, own in pairs if term.expression.has(s.symbol)]
        value = "has no finite value" if size == np.inf else f"reaches {size:.3g}"
        where = format_point(self.points.reshape(3, -1)[:, node])
        return f"{term.key} {value} at {where}" + (f", where {', '.join(used)}" if used else "")

    def _summed(self, z: Array, matrix: Array, offset: Array, rest: Sequence[Any]) -> Array:
        result = matrix @ z
        result[:, 0] += offset
        if len(self.rows):
            result[self.rows] += self.projected(rest)
        return result

    def _matrix_and_offset(self, values: Sequence[Any]) -> tuple[Array, Array]:
        table = np.array(values, dtype=float).reshape(-1, len(self.model.species))
        return table[:-1], table[-1]

    def _terms(self, terms: Sequence[sympy.Expr], symbols: Sequence[sympy.Symbol]) -> Terms:
        return shared_terms(tuple(terms), tuple(symbols), *parameter_inputs(self.model))

    def _arguments(self, z: Array, means: Array, t: float, p: Parameters) -> tuple[Any, ...]:
        fields = self.rings.values(z[self.columns]) if len(self.columns) else ()
        return p.inputs, [*fields, *means], self.points, t


class Bulk:
    """The bulk reactions, A(t) U + s(t, means)."""

    def __init__(self, model: Model) -> None:
        self._b = len(model.bulk)
        reactions = bulk_reactions(model)
        means = list(map(mean_of, model.names))
        symbols = (*(species.symbol for species in model.bulk), *means)
        self._terms = shared_terms(tuple(reactions), symbols, *model.parameter_symbols)
        self.is_linear = not self._terms.nonlinear()
        self.sharp = SharpFactors(model, self._terms)
        self._is_constant = not any(reaction.has(TIME, *means) for reaction in reactions)
        self._known: tuple[Parameters, Array, Array, Array] | None = None

    def __call__(self, means: Array, t: float, p: Parameters) -> tuple[Array, Array, Array]:
        """Return A, s and ∂s/∂means."""
        if not (self._is_constant and self._known and self._known[0] is p):
            arguments = p.values, [*np.zeros(self._b), *means], (0.0,) * 3, t
            slopes = np.zeros((self._b, self._b + len(means)))
            for index, slope in zip(
                self._terms.derivatives(1), self._terms(*arguments, order=1), strict=True
            ):
                slopes[index] = finite(slope)
            sources = np.array(self._terms(*arguments), dtype=float)
            self._known = p, slopes[:, : self._b], sources, slopes[:, self._b :]
        return self._known[1:]

    def unresolved(self, path: Sequence[Array], times: Interval, p: Parameters) -> list[Any] | None:
        """Return `SharpFactors.ranges` for uniform species, from the means along a step."""
        return self.sharp.ranges(p.values, [[*means[: self._b], *means] for means in path], (0.0,) * 3, times)

    def partial_derivative(
        self, means: Array, t: float, p: Parameters, symbol: sympy.Symbol
    ) -> tuple[Array, Array]:
        """Return the derivatives of A and of s by the time or by a parameter."""
        units = np.eye(self._b, self._b + 1)  # each species by itself, and then none
        rates = self._terms.partial_derivatives(symbol, p.values, [*units, *means], (0.0,) * 3, t)
        table = finite(np.reshape([rate + np.zeros(self._b + 1) for rate in rates], units.shape))
        return table[:, :-1] - table[:, -1:], table[:, -1]
