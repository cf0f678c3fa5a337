"""A mesh of straight or curved simplices, as two arrays."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from bsfem.arrays import Array

_EDGES = {1: [(0, 1)], 2: [(0, 1), (1, 2), (2, 0)], 3: [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]}
_FACES = {1: [], 2: [(0, 1, 2)], 3: [(0, 1, 3), (1, 2, 3), (0, 2, 3), (0, 1, 2)]}
# The vertices of a cell's facets. In these orders, those of a positive cell face outward.
SIDES: dict[int, Sequence[tuple[int, ...]]] = {2: _EDGES[2], 3: [(1, 2, 3), (0, 3, 2), (0, 1, 3), (0, 2, 1)]}


@cache
def lattice(dimension: int, degree: int) -> Array:
    """Return a Lagrange simplex's nodes in VTK's order. A row lists the vertices that a node averages."""
    nodes = [(vertex,) * degree for vertex in range(dimension + 1)]
    nodes += [(a,) * (degree - i) + (b,) * i for a, b in _EDGES[dimension] for i in range(1, degree)]
    return np.array(nodes + (_FACES[dimension] if degree == 3 else []))


def barycentric(dimension: int, degree: int) -> Array:
    """Return the barycentric coordinates of the nodes."""
    return np.eye(dimension + 1)[lattice(dimension, degree)].mean(axis=1)


def basis(degree: int, points: Array) -> Array:
    """Evaluate the Lagrange basis functions (columns) at barycentric `points` (rows)."""
    counts = np.rint(degree * barycentric(points.shape[1] - 1, degree)).astype(int)
    factors = [np.ones(points.T.shape)]
    for k in range(degree):
        factors.append(factors[-1] * (degree * points.T - k) / (k + 1))
    return np.array([math.prod(factors[n][vertex] for vertex, n in enumerate(row) if n) for row in counts]).T


def node_order(reference_points: Array, degree: int) -> Array:
    """Return our index of each node that another library lists by its reference coordinates."""
    ours = barycentric(reference_points.shape[1], degree)[:, 1:]
    return np.abs(reference_points[:, None] - ours).sum(axis=2).argmin(axis=1)


def _rising_order(rows: Array) -> Array:
    """Argsort rows lexicographically. One combined key is quickest, and np.unique on an axis slowest."""
    if rows.dtype.kind == "i" and rows.size and rows.min() >= 0:
        bounds = (int(rows.max()) + 1,) * rows.shape[1]
        if math.prod(bounds) < 2**63:
            return np.argsort(np.ravel_multi_index(tuple(rows.T), bounds), kind="stable")
    return np.lexsort(rows.T[::-1])


def unique_rows(rows: Array) -> tuple[Array, Array, Array]:
    """Return the index, the inverse and the counts that np.unique(rows, axis=0) would, but faster."""
    order = _rising_order(rows)
    fresh = np.ones(len(rows), dtype=bool)
    fresh[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    inverse = np.empty(len(rows), dtype=np.int64)
    inverse[order] = np.cumsum(fresh) - 1
    return order[fresh], inverse, np.bincount(inverse)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Simplices of one `dimension` and `degree`. Points have three coordinates; cells are in VTK's order.

    The elements are isoparametric, so a field is one value for each point. The points' order keys noise,
    checkpoints and output, and that makes all three independent of the number of ranks.

    A `revolved` mesh lies in the half-plane y = 0, x ≥ 0, and stands for what it sweeps out round the z axis.
    """

    points: Array
    cells: Array
    dimension: int
    degree: int = 1
    revolved: bool = False

    @property
    def corners(self) -> Array:
        """The vertices of each cell: its first dimension + 1 nodes."""
        return self.cells[:, : self.dimension + 1]

    @property
    def axes(self) -> list[int]:
        """The coordinates that the cells of a volume mesh span."""
        return [0, 2] if self.revolved else list(range(self.dimension))

    def girth(self, positions: Array) -> Array | float:
        """Return the weight of the measure at some positions: 2πr on a revolved mesh, and otherwise 1."""
        return 2 * np.pi * np.abs(positions[..., 0]) if self.revolved else 1.0

    def in_section(self, points: Array) -> Array:
        """Map points of the body to the mesh: to (r, 0, z) if that is revolved."""
        if not self.revolved:
            return points
        return np.column_stack([np.hypot(points[:, 0], points[:, 1]), np.zeros(len(points)), points[:, 2]])

    def with_degree(self, degree: int) -> "Mesh":
        """Return the same cells with the nodes of another degree."""
        if degree == self.degree:
            return self
        keys = np.sort(self.corners[:, lattice(self.dimension, degree)], axis=2)
        first, inverse, _ = unique_rows(keys.reshape(-1, degree))
        positions = basis(self.degree, barycentric(self.dimension, degree)) @ self.points[self.cells]
        return replace(
            self, points=positions.reshape(-1, 3)[first], cells=inverse.reshape(keys.shape[:2]), degree=degree
        )

    def compact(self) -> tuple["Mesh", Array]:
        """Return the mesh without unused points, and the old index of each point that remains."""
        used, cells = np.unique(self.cells, return_inverse=True)
        return replace(self, points=self.points[used], cells=cells.reshape(self.cells.shape)), used

    def facets(self) -> tuple[Array, Array, Array]:
        """Return the nodes of each facet of each cell, its index among distinct facets, and their counts."""
        return self._facets

    @cached_property
    def _facets(self) -> tuple[Array, Array, Array]:
        d = self.dimension
        sides = np.array(SIDES[d])
        reference = [barycentric(d - 1, self.degree) @ np.eye(d + 1)[side] for side in sides]
        local = np.array([node_order(own[:, 1:], self.degree) for own in reference])
        nodes = self.cells[:, local].reshape(-1, local.shape[1])
        return nodes, *unique_rows(np.sort(nodes[:, :d], axis=1))[1:]

    def on_facets(self, rows: Array) -> "Mesh":
        """Return some rows of `facets` as a mesh on the same points."""
        return replace(self, cells=self.facets()[0][rows], dimension=self.dimension - 1)

    @cached_property
    def is_outer(self) -> Array:
        """Which rows of `facets` are on the surface. The axis of a revolved mesh is inside the body."""
        nodes, distinct, counts = self.facets()
        is_outer = counts[distinct] == 1
        if self.revolved:
            is_outer &= self.points[nodes, 0].max(axis=1) > 1e-12 * self.points[:, 0].max()
        return is_outer

    @cached_property
    def boundary(self) -> tuple["Mesh", Array]:
        """The surface, and the index in this mesh of each of its points, in rising order."""
        return self.on_facets(self.is_outer).compact()

    def edge_lengths(self) -> Array:
        """Return the straight length of each edge of each cell."""
        a, b = np.array(_EDGES[self.dimension]).T
        return np.linalg.norm(self.points[self.corners[:, a]] - self.points[self.corners[:, b]], axis=2)

    def measures(self) -> Array:
        """Return the length, area or volume of each cell, taken as straight and not revolved."""
        edges = self.points[self.corners[:, 1:]] - self.points[self.corners[:, :1]]
        if self.dimension == 3:
            return np.abs(np.linalg.det(edges)) / 6
        spans = np.cross(edges[:, 0], edges[:, 1]) / 2 if self.dimension == 2 else edges[:, 0]
        return np.linalg.norm(spans, axis=1)

    def quality(self) -> Array:
        """Return each cell's measure over that of the regular simplex with its rms edge: 1 down to 0."""
        d = self.dimension
        regular = (
            (self.edge_lengths() ** 2).mean(axis=1) ** (d / 2) * math.sqrt((d + 1) / 2**d) / math.factorial(d)
        )
        return self.measures() / np.maximum(regular, np.finfo(float).tiny)

    def report(self) -> dict[str, float]:
        """Return the mesh's size and quality, with the cells taken as straight."""
        surface = self.boundary[0]
        quality = self.quality()
        return {
            "dimension": self.dimension,
            "degree": self.degree,
            "cells": len(self.cells),
            "nodes": len(self.points),
            "surface_cells": len(surface.cells),
            "surface_nodes": len(surface.points),
            "surface_size": float(surface.edge_lengths().mean()),
            "worst_quality": float(quality.min()),
            "mean_quality": float(quality.mean()),
        }

    def subdivided(self, parts: int) -> tuple["Mesh", Array]:
        """Cut each edge in `parts`. Return the straight cells, and the basis at a cell's new points."""
        d = self.dimension
        # Freudenthal's triangulation of the simplex  parts >= x1 >= ... >= xd >= 0.
        grid = [
            p for p in itertools.product(range(parts + 1), repeat=d) if sorted(p, reverse=True) == list(p)
        ]
        index = {p: i for i, p in enumerate(grid)}
        steps = [
            np.cumsum(np.eye(d + 1, d, -1, dtype=int)[:, list(p)], axis=0)
            for p in itertools.permutations(range(d))
        ]
        walks = (
            [index.get(tuple(corner)) for corner in start + step]
            for start in np.array(grid)
            for step in steps
        )
        small = np.array([walk for walk in walks if None not in walk])
        values = basis(self.degree, -np.diff(np.array([(parts, *p, 0) for p in grid]), axis=1) / parts)
        cells = (len(grid) * np.arange(len(self.cells))[:, None, None] + small).reshape(-1, d + 1)
        return Mesh((values @ self.points[self.cells]).reshape(-1, 3), cells, d, 1, self.revolved), values
