"""Adaptive quadrature for data that have jumps or narrow peaks, wherever those lie in the cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.mesh import curved
from bsfem.mesh.edge_splitting import local_edges
from bsfem.mesh.options import TOLERANCES
from bsfem.mesh.simplex import Mesh, barycentric, basis
from bsfem.model.expressions.intervals import Enclosures
from bsfem.model.expressions.symbols import POSITION


@dataclass(frozen=True)
class Points:
    """Quadrature points, in the order of their cells."""

    cells: Array
    basis: Array  # the value of each of the cell's basis functions
    positions: Array
    weights: Array

    def by_cell(self, values: Array, count: int) -> Array:
        """Integrate values at these points over each of a mesh's `count` cells."""
        return np.bincount(self.cells, self.weights * values, count)

    def runs(self) -> Iterator[tuple[int, slice]]:
        """Yield each cell's index with the slice of its points."""
        cells, starts = np.unique(self.cells, return_index=True)
        ends = [*starts[1:].tolist(), len(self.cells)]
        return zip(cells.tolist(), map(slice, starts.tolist(), ends), strict=True)


@dataclass(frozen=True)
class _Parts:
    """Simplices inside the cells."""

    cells: Array
    reference: Array  # the barycentric coordinates of their corners in the cell
    corners: Array
    shares: Array  # the fraction of its cell that each one fills

    def take(self, rows: Array) -> Self:
        """Return some of the simplices."""
        return type(self)(*(field[rows] for field in vars(self).values()))

    def joined(self, other: Self) -> Self:
        """Return these simplices followed by the others."""
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


def sample(
    mesh: Mesh, shapes: Sequence[sympy.Expr], most: int = TOLERANCES.quadrature_parts
) -> Iterator[Points]:
    """Yield a composite quadrature rule in batches, bisecting cells where a shape may vary sharply.

    That is judged by interval arithmetic, so a peak is found however narrow it is.
    """
    d = mesh.dimension
    count = len(mesh.cells)
    parts = _Parts(
        np.arange(count), np.tile(np.eye(d + 1), (count, 1, 1)), mesh.points[mesh.corners], np.ones(count)
    )
    straight = barycentric(d, mesh.degree) @ parts.corners
    curvatures = 1.5 * np.abs(mesh.points[mesh.cells] - straight).max(axis=(1, 2)) / _widths(parts) ** 2
    measures = mesh.measures()
    bounds = _bounds(parts, curvatures, shapes)
    while len(parts.cells) < count + most:
        errors = _error_indicators(bounds, measures[parts.cells] * parts.shares)
        errors = np.where(parts.shares > 1e-9**d, errors, 0)
        if not errors.any():
            break
        worst = np.argsort(-errors, kind="stable")[: count + most - len(parts.cells)]
        chosen = np.isin(np.arange(len(errors)), worst[errors[worst] >= 0.5 * errors[errors > 0].mean()])
        halves = _halves(mesh, parts.take(chosen))
        parts = parts.take(~chosen).joined(halves)
        bounds = np.concatenate([bounds[..., ~chosen], _bounds(halves, curvatures, shapes)], axis=-1)
    # Small parts need fewer points, since the basis hardly curves across them.
    for order, kind in ((mesh.degree + 1, parts.shares > 4.0**-d), (2, parts.shares <= 4.0**-d)):
        rows = np.flatnonzero(kind)[np.argsort(parts.cells[kind], kind="stable")]
        for batch in curved.chunks(len(rows), 30_000 // order**d):
            yield _points(mesh, parts.take(rows[batch]), order)


def _widths(parts: _Parts) -> Array:
    return np.linalg.norm(np.ptp(parts.corners, axis=1), axis=1)


def _bounds(parts: _Parts, curvatures: Array, shapes: Sequence[sympy.Expr]) -> Array:
    """Return interval bounds on the shapes over the simplices, indexed by shape, (low, high) and simplex."""
    margins = (curvatures[parts.cells] * _widths(parts) ** 2)[:, None]
    lows = parts.corners.min(axis=1) - margins
    highs = parts.corners.max(axis=1) + margins
    enclose = Enclosures(dict(zip(POSITION, zip(lows.T, highs.T, strict=True), strict=True)))
    return np.array([np.broadcast_arrays(*enclose(shape), parts.shares)[:2] for shape in shapes]).reshape(
        -1, 2, len(lows)
    )


def _error_indicators(bounds: Array, measures: Array) -> Array:
    """Return an error indicator for each simplex: the share of an integral that a cubic rule could miss."""
    errors = np.zeros(len(measures))
    for low, high in bounds:
        finite = np.concatenate([low[np.isfinite(low)], high[np.isfinite(high)]])
        if len(finite) and (span := np.ptp(finite)) > 0:
            low, high = (np.clip((end - finite.min()) / span, 0, 1) for end in (low, high))
            amount = min(high @ measures, (1 - low) @ measures)  # of the peak, or of the dip
            height = np.maximum(np.minimum(high, 1 - low), 1e-30)  # A tail is low, and yet steep.
            own = (high - low) ** 4 / height**2 * measures / amount
            errors = np.maximum(errors, own if own.sum() > TOLERANCES.quadrature_error else 0)
    return errors


def _halves(mesh: Mesh, parts: _Parts) -> _Parts:
    edges = local_edges(mesh.dimension)
    lengths = np.linalg.norm(parts.corners[:, edges[:, 0]] - parts.corners[:, edges[:, 1]], axis=2)
    ends = edges[lengths.argmax(axis=1)]
    middles = np.take_along_axis(parts.reference, ends[:, :, None], axis=1).mean(axis=1)
    positions = np.einsum("nk,nka->na", basis(mesh.degree, middles), mesh.points[mesh.cells[parts.cells]])
    halves = parts.take(np.repeat(np.arange(len(ends)), 2))
    rows = np.arange(2 * len(ends))
    halves.reference[rows, ends.ravel()] = np.repeat(middles, 2, axis=0)
    halves.corners[rows, ends.ravel()] = np.repeat(positions, 2, axis=0)
    return replace(halves, shares=halves.shares / 2)


def _points(mesh: Mesh, parts: _Parts, order: int) -> Points:
    points = curved.rule(mesh.dimension, order)[0]
    d = mesh.dimension
    k = mesh.degree
    # A part is a curved cell of the same degree, whose nodes are combinations of its cell's.
    nodes = barycentric(d, k) @ parts.reference
    combinations = basis(k, nodes.reshape(-1, d + 1)).reshape(*nodes.shape[:2], -1)
    own = combinations @ mesh.points[mesh.cells[parts.cells]]
    values = basis(k, points) @ combinations
    return Points(
        np.repeat(parts.cells, len(points)),
        values.reshape(-1, values.shape[-1]),
        (basis(k, points) @ own).reshape(-1, 3),
        curved.quadrature(mesh, own, order).ravel(),
    )
