"""Initial data as a series, with a measure of what that misses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.mesh.adaptive_quadrature import sample
from bsfem.mesh.level_sets import of_points
from bsfem.model.coefficients import shapes
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import GROUND, INITIAL_INPUTS, POSITION, PREVIOUS
from bsfem.model.species import BULK, SURFACE
from bsfem.spectral.extremes import Extremes
from bsfem.spectral.options import SERIES
from bsfem.spectral.projecting import Grid, projected
from bsfem.spectral.series import Series
from bsfem.spectral.space import SeriesSpace
from bsfem.spectral.terms import band

ROUGH_BANDS = {True: 100, False: 1500}  # of their finest grids, by solidity: a million points each


@dataclass(frozen=True)
class Defect:
    """The `remainder` in a longer series, each species' rms `beyond` that, and the rules' relative error."""

    series: Series
    remainder: Array
    beyond: Array
    quadrature_error: float

    def at(self, t: float, degree: int, diffusivities: Array) -> tuple[Array, Array]:
        """Return by species what diffusion has left of it by then: above a degree, and up to it."""
        series = self.series
        decays = series.decays(diffusivities)
        left = self.remainder * np.exp(-t * series.by_coefficient(decays))
        higher = series.from_polynomials([f * (series.l > degree)[:, None] for f in series.polynomials(left)])
        slowest = np.append(np.minimum(decays[0][:, -1, 0], decays[0][:, 0, -1] / 4), decays[1][:, -1])
        angular, radial = (np.abs(Extremes(series).on_grid(y)).max(axis=0) for y in (higher, left - higher))
        return angular + self.beyond * np.exp(-t * slowest), radial


def from_expressions(
    space: SeriesSpace, expressions: Sequence[sympy.Expr], ground: Array, previous: Array
) -> tuple[Array, Defect | None]:
    """Project each species' expression on the series. Return the state, and what it misses."""
    bands = [_band(space, i, data) for i, data in enumerate(expressions)]
    degree = max(
        max(space.degree, SERIES.rough_degree) + 8 if own is None else own for own in (space.degree, *bands)
    )
    radial = max(
        [
            space.radial,
            *(
                max(space.radial, SERIES.rough_radial_size) + 4 if own is None else own // 2 + 1
                for own in bands[: space.b]
            ),
        ]
    )
    longer = Series(space.model, space.radius, degree, radial, space.comm)
    inputs = {GROUND: ground, PREVIOUS: previous}
    inputs = {symbol: longer.from_polynomials(space.polynomials(y)) for symbol, y in inputs.items()}
    y = np.zeros(longer.size)
    beyond = np.zeros(len(bands))
    quadrature_errors = np.zeros(len(bands))
    for i, (data, span) in enumerate(zip(expressions, longer.spans, strict=True)):
        if data in inputs:
            y[span] = inputs[data][span]
        elif not data.free_symbols:
            y[span.start] = Program([data], [])()[0]
        else:
            y[span], beyond[i], quadrature_errors[i] = _expanded(space, longer, i, data, inputs, bands[i])
    return _split(space, longer, y, beyond, quadrature_errors.max())


def _band(space: SeriesSpace, species: int, data: sympy.Expr) -> int | None:
    """The degree of a polynomial, and None for other data."""
    own = 0 if data in (GROUND, PREVIOUS) else space.degree + 2 * (space.radial - 1) * (species < space.b)
    degree = band(data, {GROUND: own, PREVIOUS: own} | dict.fromkeys(POSITION, 1))
    return int(degree) if degree <= max(SERIES.rough_degree, 3 * space.degree) else None


def _expanded(
    space: SeriesSpace,
    longer: Series,
    i: int,
    data: sympy.Expr,
    inputs: dict[sympy.Expr, Array],
    exact: int | None,
) -> tuple[Array, float, float]:
    """One species' coefficients, the rms beyond them, and the quadrature error in its amount."""
    program = Program([data], INITIAL_INPUTS)
    is_solid = i < space.b

    def projection(own: int) -> tuple[Array, float, Grid]:
        grid = Grid(longer, own, is_solid)
        values = program(
            *grid.points, *(grid.values(y, i) if data.has(key) else 0.0 for key, y in inputs.items())
        )[0]
        return grid.coefficients(values), grid.mean(values**2), grid

    if exact is not None:
        return projection(exact)[0], 0.0, 0.0
    for own in (longer.degree + 24, longer.degree + ROUGH_BANDS[is_solid]):
        rough, _, _ = projection(own * 6 // 7)
        field, square, grid = projection(own)
        quadrature_error = max(_difference(rough, field), missed(space, grid, shapes([data], POSITION)))
        if (
            np.linalg.norm(field - rough) + quadrature_error * square**0.5 <= 1e-10 * square**0.5
            and quadrature_error < SERIES.gross_miss
        ):
            break
    beyond = max(square * (1 - 1e-12) - field @ field, 0) ** 0.5
    return field, 0.0 if space.model.species[i].mixed else beyond, quadrature_error


def from_function(space: SeriesSpace, field: Callable[[str, Array], Any]) -> tuple[Array, Defect | None]:
    """Project a user's function likewise. It may be slow, so the grids are modest."""
    longer = Series(space.model, space.radius, max(space.degree + 8, 24), space.radial + 4, space.comm)
    squares = np.zeros(len(space.names))

    def data(i: int, grid: Grid) -> Array:
        values = grid.sampled(space.names[i], field)
        squares[i] = grid.mean(values**2) * (not space.model.species[i].mixed)
        return values

    rough, y = (projected(longer, data, longer.degree + extra) for extra in (0, 16))
    beyond = np.sqrt(np.maximum(squares * (1 - 1e-12) - longer.rms(y)[0] ** 2, 0))
    return _split(space, longer, y, beyond, max(_difference(rough[span], y[span]) for span in longer.spans))


def missed(space: SeriesSpace, grid: Grid, rough: Sequence[sympy.Expr]) -> float:
    """Return the share of a function's integral that a grid misses, if that is a whole peak."""
    mesh = space.display.tagged_mesh.region(BULK if grid.is_solid else SURFACE)
    worst = 0.0
    for shape in (shape for shape in rough if shape.is_Function):
        batches = list(sample(mesh, [shape], 3000))
        function = of_points(shape)
        points, weights = (
            np.concatenate([getattr(b, key) for b in batches]) for key in ("positions", "weights")
        )
        if not grid.is_solid:
            points *= space.radius / np.linalg.norm(points, axis=1, keepdims=True)
        values = np.nan_to_num(function(points))
        seen = grid.mean(np.nan_to_num(function(grid.points.reshape(3, -1).T)).reshape(grid.points[0].shape))
        mean = np.average(values, weights=weights)
        amount = max(min(mean - values.min(), values.max() - mean), 1e-12 * abs(mean))
        worst = max(
            worst, abs(seen - mean) / amount if abs(seen - mean) > SERIES.gross_miss * amount else 0.0
        )
    return worst


def _difference(rough: Array, better: Array) -> float:
    """Of two projections, beside the mean."""
    return float(abs(rough[0] - better[0]) / (max(abs(better[0]), 0.1 * np.linalg.norm(better)) or 1.0))


def _split(
    space: SeriesSpace, longer: Series, y: Array, beyond: Array, quadrature_error: float
) -> tuple[Array, Defect | None]:
    kept = space.from_polynomials(longer.polynomials(y))
    remainder = longer.from_polynomials(longer.polynomials(y)) - longer.from_polynomials(
        space.polynomials(kept)
    )
    is_whole = not (quadrature_error or beyond.any()) and np.all(
        longer.rms(remainder) <= 1e-14 * longer.rms(y)
    )
    return kept, None if is_whole else Defect(longer, remainder, beyond, quadrature_error)
