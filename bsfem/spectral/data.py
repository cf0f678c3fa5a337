"""Initial data as a series, with a measure of what that misses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.geometry.levels import of_points
from bsfem.geometry.sampling import sample
from bsfem.model.data import shapes
from bsfem.model.program import Program
from bsfem.model.species import BULK, SURFACE
from bsfem.model.symbols import GROUND, INITIAL_INPUTS, POSITION, PREVIOUS
from bsfem.spectral.extremes import Extremes
from bsfem.spectral.projecting import Grid, projected
from bsfem.spectral.series import Series
from bsfem.spectral.system import System
from bsfem.spectral.terms import band

ROUGH_DEGREE, ROUGH_RADIAL = 48, 16  # at least, to which data that are no polynomials are expanded
ROUGH_BANDS = {True: 100, False: 1500}  # of their finest grids, by solidity: a million points each
GROSS = 0.1  # of a shape's amount: a miss that is no mere error of the mesh on which it is sought


@dataclass(frozen=True)
class Defect:
    """The `remainder` in a longer series, each species' rms `beyond` that, and the rules' relative error."""

    series: Series
    remainder: Array
    beyond: Array
    doubt: float

    def at(self, t: float, degree: int) -> tuple[Array, Array]:
        """By species, what diffusion has left by then: above a degree, and up to it."""
        series = self.series
        left = self.remainder * np.exp(
            -t * np.concatenate([part[:, series.l].ravel() for part in series.decays])
        )
        higher = series.from_polynomials([f * (series.l > degree)[:, None] for f in series.polynomials(left)])
        slowest = np.append(
            np.minimum(series.decays[0][:, -1, 0], series.decays[0][:, 0, -1] / 4), series.decays[1][:, -1]
        )
        angular, radial = (np.abs(Extremes(series).on_grid(y)).max(axis=0) for y in (higher, left - higher))
        return angular + self.beyond * np.exp(-t * slowest), radial


def from_expressions(
    system: System, expressions: Sequence[sympy.Expr], ground: Array, previous: Array
) -> tuple[Array, Defect | None]:
    bands = [_band(system, i, data) for i, data in enumerate(expressions)]
    degree = max(
        max(system.degree, ROUGH_DEGREE) + 8 if own is None else own for own in (system.degree, *bands)
    )
    radial = max(
        [
            system.radial,
            *(
                max(system.radial, ROUGH_RADIAL) + 4 if own is None else own // 2 + 1
                for own in bands[: system.b]
            ),
        ]
    )
    longer = Series(system.model, system.radius, degree, radial, system.comm)
    inputs = {GROUND: ground, PREVIOUS: previous}
    inputs = {symbol: longer.from_polynomials(system.polynomials(y)) for symbol, y in inputs.items()}
    y, beyond, doubts = np.zeros(longer.size), np.zeros(len(bands)), np.zeros(len(bands))
    for i, (data, span) in enumerate(zip(expressions, longer.spans, strict=True)):
        if data in inputs:
            y[span] = inputs[data][span]
        elif not data.free_symbols:
            y[span.start] = Program([data], [])()[0]
        else:
            y[span], beyond[i], doubts[i] = _expanded(system, longer, i, data, inputs, bands[i])
    return _split(system, longer, y, beyond, doubts.max())


def _band(system: System, species: int, data: sympy.Expr) -> int | None:
    """The degree of a polynomial, and None for other data."""
    own = 0 if data in (GROUND, PREVIOUS) else system.degree + 2 * (system.radial - 1) * (species < system.b)
    degree = band(data, {GROUND: own, PREVIOUS: own} | dict.fromkeys(POSITION, 1))
    return int(degree) if degree <= max(ROUGH_DEGREE, 3 * system.degree) else None


def _expanded(
    system: System,
    longer: Series,
    i: int,
    data: sympy.Expr,
    inputs: dict[sympy.Expr, Array],
    exact: int | None,
) -> tuple[Array, float, float]:
    """One species' coefficients, the rms beyond them, and the doubt in its amount."""
    program, is_solid = Program([data], INITIAL_INPUTS), i < system.b

    def projection(own: int) -> tuple[Array, float, Grid]:
        grid = Grid(longer, own, is_solid)
        values = program(
            *grid.points, *(grid.values(y, i) if data.has(key) else 0.0 for key, y in inputs.items())
        )[0]
        return grid.coefficients(values), grid.mean(values**2), grid

    if exact is not None:
        return projection(exact)[0], 0.0, 0.0
    for own in (longer.degree + 24, longer.degree + ROUGH_BANDS[is_solid]):
        (rough, _, _), (field, square, grid) = projection(own * 6 // 7), projection(own)
        doubt = max(_difference(rough, field), missed(system, grid, shapes([data], POSITION)))
        if np.linalg.norm(field - rough) + doubt * square**0.5 <= 1e-10 * square**0.5 and doubt < GROSS:
            break
    beyond = max(square * (1 - 1e-12) - field @ field, 0) ** 0.5
    return field, 0.0 if system.model.species[i].mixed else beyond, doubt


def from_function(system: System, field: Callable[[str, Array], Any]) -> tuple[Array, Defect | None]:
    """A function may be slow, so its grids are modest."""
    longer = Series(system.model, system.radius, max(system.degree + 8, 24), system.radial + 4, system.comm)
    squares = np.zeros(len(system.names))

    def data(i: int, grid: Grid) -> Array:
        values = grid.sampled(system.names[i], field)
        squares[i] = grid.mean(values**2) * (not system.model.species[i].mixed)
        return values

    rough, y = (projected(longer, data, longer.degree + extra) for extra in (0, 16))
    beyond = np.sqrt(np.maximum(squares * (1 - 1e-12) - longer.sizes(y)[0] ** 2, 0))
    return _split(system, longer, y, beyond, max(_difference(rough[span], y[span]) for span in longer.spans))


def missed(system: System, grid: Grid, rough: Sequence[sympy.Expr]) -> float:
    """The share of a shape's amount that a grid misses, if that is a whole peak, by interval arithmetic."""
    mesh, worst = system.display.anatomy.region(BULK if grid.is_solid else SURFACE), 0.0
    for shape in (shape for shape in rough if shape.is_Function):
        batches, function = list(sample(mesh, [shape], 3000)), of_points(shape)
        points, weights = (
            np.concatenate([getattr(b, key) for b in batches]) for key in ("positions", "weights")
        )
        if not grid.is_solid:
            points *= system.radius / np.linalg.norm(points, axis=1, keepdims=True)
        values = np.nan_to_num(function(points))
        seen = grid.mean(np.nan_to_num(function(grid.points.reshape(3, -1).T)).reshape(grid.points[0].shape))
        mean = np.average(values, weights=weights)
        amount = max(min(mean - values.min(), values.max() - mean), 1e-12 * abs(mean))
        worst = max(worst, abs(seen - mean) / amount if abs(seen - mean) > GROSS * amount else 0.0)
    return worst


def _difference(rough: Array, better: Array) -> float:
    """Of two projections, beside the mean."""
    return float(abs(rough[0] - better[0]) / (max(abs(better[0]), 0.1 * np.linalg.norm(better)) or 1.0))


def _split(
    system: System, longer: Series, y: Array, beyond: Array, doubt: float
) -> tuple[Array, Defect | None]:
    kept = system.from_polynomials(longer.polynomials(y))
    remainder = longer.from_polynomials(longer.polynomials(y)) - longer.from_polynomials(
        system.polynomials(kept)
    )
    is_whole = not (doubt or beyond.any()) and np.all(longer.sizes(remainder) <= 1e-14 * longer.sizes(y))
    return kept, None if is_whole else Defect(longer, remainder, beyond, doubt)
