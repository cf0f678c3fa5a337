"""Integrating data that have steps or narrow peaks, wherever those lie in the cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.geometry import curved
from bsfem.geometry.simplex import Mesh, barycentric, basis
from bsfem.geometry.splitting import local_edges
from bsfem.model.intervals import Enclosures
from bsfem.model.symbols import POSITION

PARTS = 25_000  # that a mesh's cells may be cut into; a ball inside them then has its volume to about 3e-4
DOUBT = 3e-4  # of a shape's own amount


@dataclass(frozen=True)
class Points:
    """Quadrature points, in the order of their cells."""

    cells: Array
    basis: Array  # the value of each of the cell's basis functions
    positions: Array
    weights: Array

    def by_cell(self, values: Array, count: int) -> Array:
        """∫ values over each of a mesh's cells."""
        return np.bincount(self.cells, self.weights * values, count)

    def runs(self) -> Iterator[tuple[int, slice]]:
        """Each cell with its points."""
        cells, starts = np.unique(self.cells, return_index=True)
        ends = [*starts[1:].tolist(), len(self.cells)]
        return zip(cells.tolist(), map(slice, starts.tolist(), ends), strict=True)


@dataclass(frozen=True)
class _Parts:
    """Simplices inside the cells."""

    cells: Array
    places: Array  # the barycentric coordinates of their corners
    corners: Array
    shares: Array  # of their cells

    def take(self, rows: Array) -> Self:
        return type(self)(*(field[rows] for field in vars(self).values()))

    def joined(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


def sample(mesh: Mesh, shapes: Sequence[sympy.Expr], most: int = PARTS) -> Iterator[Points]:
    """A quadrature rule, in batches. Cells are halved again and again where a shape may vary sharply.

    That is judged by interval arithmetic, so a peak is found however narrow it is.
    """
    d, count = mesh.dimension, len(mesh.cells)
    parts = _Parts(
        np.arange(count), np.tile(np.eye(d + 1), (count, 1, 1)), mesh.points[mesh.corners], np.ones(count)
    )
    straight = barycentric(d, mesh.degree) @ parts.corners
    bends = 1.5 * np.abs(mesh.points[mesh.cells] - straight).max(axis=(1, 2)) / _widths(parts) ** 2
    measures, bounds = mesh.measures(), _bounds(parts, bends, shapes)
    while len(parts.cells) < count + most:
        doubts = _doubts(bounds, measures[parts.cells] * parts.shares)
        doubts = np.where(parts.shares > 1e-9**d, doubts, 0)
        if not doubts.any():
            break
        worst = np.argsort(-doubts, kind="stable")[: count + most - len(parts.cells)]
        chosen = np.isin(np.arange(len(doubts)), worst[doubts[worst] >= 0.5 * doubts[doubts > 0].mean()])
        halves = _halves(mesh, parts.take(chosen))
        parts = parts.take(~chosen).joined(halves)
        bounds = np.concatenate([bounds[..., ~chosen], _bounds(halves, bends, shapes)], axis=-1)
    # Small parts need fewer points, since the basis hardly curves across them.
    for order, kind in ((mesh.degree + 1, parts.shares > 4.0**-d), (2, parts.shares <= 4.0**-d)):
        rows = np.flatnonzero(kind)[np.argsort(parts.cells[kind], kind="stable")]
        for batch in curved.chunks(len(rows), 30_000 // order**d):
            yield _points(mesh, parts.take(rows[batch]), order)


def _widths(parts: _Parts) -> Array:
    return np.linalg.norm(np.ptp(parts.corners, axis=1), axis=1)


def _bounds(parts: _Parts, bends: Array, shapes: Sequence[sympy.Expr]) -> Array:
    """By shape, end and part."""
    margins = (bends[parts.cells] * _widths(parts) ** 2)[:, None]
    lows, highs = parts.corners.min(axis=1) - margins, parts.corners.max(axis=1) + margins
    enclose = Enclosures(dict(zip(POSITION, zip(lows.T, highs.T, strict=True), strict=True)))
    return np.array([np.broadcast_arrays(*enclose(shape), parts.shares)[:2] for shape in shapes]).reshape(
        -1, 2, len(lows)
    )


def _doubts(bounds: Array, measures: Array) -> Array:
    """For each part, about how much of some shape's amount a rule of degree 3 could miss there."""
    doubts = np.zeros(len(measures))
    for low, high in bounds:
        finite = np.concatenate([low[np.isfinite(low)], high[np.isfinite(high)]])
        if len(finite) and (span := np.ptp(finite)) > 0:
            low, high = (np.clip((end - finite.min()) / span, 0, 1) for end in (low, high))
            amount = min(high @ measures, (1 - low) @ measures)  # of the spot, or of the hole
            height = np.maximum(np.minimum(high, 1 - low), 1e-30)  # A tail is low, and yet steep.
            own = (high - low) ** 4 / height**2 * measures / amount
            doubts = np.maximum(doubts, own if own.sum() > DOUBT else 0)
    return doubts


def _halves(mesh: Mesh, parts: _Parts) -> _Parts:
    edges = local_edges(mesh.dimension)
    lengths = np.linalg.norm(parts.corners[:, edges[:, 0]] - parts.corners[:, edges[:, 1]], axis=2)
    ends = edges[lengths.argmax(axis=1)]
    middles = np.take_along_axis(parts.places, ends[:, :, None], axis=1).mean(axis=1)
    positions = np.einsum("nk,nka->na", basis(mesh.degree, middles), mesh.points[mesh.cells[parts.cells]])
    halves, rows = parts.take(np.repeat(np.arange(len(ends)), 2)), np.arange(2 * len(ends))
    halves.places[rows, ends.ravel()] = np.repeat(middles, 2, axis=0)
    halves.corners[rows, ends.ravel()] = np.repeat(positions, 2, axis=0)
    return replace(halves, shares=halves.shares / 2)


def _points(mesh: Mesh, parts: _Parts, order: int) -> Points:
    points, d, k = curved.rule(mesh.dimension, order)[0], mesh.dimension, mesh.degree
    # A part is a curved cell of the same degree, whose nodes are combinations of its cell's.
    nodes = barycentric(d, k) @ parts.places
    combinations = basis(k, nodes.reshape(-1, d + 1)).reshape(*nodes.shape[:2], -1)
    own = combinations @ mesh.points[mesh.cells[parts.cells]]
    values = basis(k, points) @ combinations
    return Points(
        np.repeat(parts.cells, len(points)),
        values.reshape(-1, values.shape[-1]),
        (basis(k, points) @ own).reshape(-1, 3),
        curved.quadrature(mesh, own, order).ravel(),
    )
