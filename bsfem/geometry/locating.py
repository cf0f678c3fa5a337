"""Evaluating the fields of a mesh at any points. A point off the mesh takes the nearest point on it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bsfem.arrays import Array
from bsfem.geometry import curved
from bsfem.geometry.simplex import Mesh, basis

HAIR = 3e-3  # of a cell's size
CANDIDATES = 32  # the nearest samples, whose cells are tried for each point


@dataclass(frozen=True)
class Interpolation:
    """Each of some points as a combination of the nodes of a cell."""

    sources: Array
    weights: Array

    def __call__(self, values: Array) -> Array:
        return np.einsum("nk,nk...->n...", self.weights, values[self.sources])


def carried(mesh: Mesh, values: Array, points: Array) -> Array:
    """A field of a mesh at some points, which may well be the mesh's own."""
    return values if np.array_equal(mesh.points, points) else interpolation(mesh, points)(values)


def nearest_corners(mesh: Mesh, points: Array) -> Interpolation:
    """For a few points. Refinement keeps every corner, so these serve from one mesh to the next."""
    corners = np.unique(mesh.corners)
    places = mesh.points[corners]
    nearest = [corners[((places - point) ** 2).sum(axis=1).argmin()] for point in mesh.in_section(points)]
    return Interpolation(np.array(nearest)[:, None], np.ones((len(points), 1)))


def interpolation(mesh: Mesh, points: Array) -> Interpolation:
    d, points = mesh.dimension, mesh.in_section(points)
    seeds = 0.8 * curved.grid(d, 3) + 0.2 / (d + 1)
    search = _searcher((basis(mesh.degree, seeds) @ mesh.points[mesh.cells]).reshape(-1, 3), len(points))
    cells, places = np.empty(len(points), dtype=int), np.empty((len(points), d + 1))
    for part in curved.chunks(len(points), 20_000):
        nearest = search(points[part])
        cells[part], places[part] = _located(
            mesh, points[part], nearest // len(seeds), seeds[nearest % len(seeds)]
        )
    return Interpolation(mesh.cells[cells], basis(mesh.degree, places))


def _searcher(samples: Array, count: int) -> Callable[[Array], Array]:
    """From points to their nearest samples. A few probes are not worth the import of SciPy."""
    if count * len(samples) < 1e6:
        return lambda points: ((points[:, None] - samples) ** 2).sum(axis=2).argsort(axis=1)[:, :CANDIDATES]
    from scipy.spatial import KDTree

    tree = KDTree(samples)
    return lambda points: tree.query(points, range(1, min(CANDIDATES, tree.n) + 1))[1]


def _located(mesh: Mesh, points: Array, candidates: Array, starts: Array) -> tuple[Array, Array]:
    """The cell and the barycentric coordinates of each point."""
    cells, places = candidates[:, 0].copy(), starts[:, 0].copy()
    gaps, is_open = np.full(len(points), np.inf), np.ones(len(points), dtype=bool)
    for search in (_newton, _descent):
        for k in range(candidates.shape[1]):
            rows = np.flatnonzero(is_open & (candidates[:, :k] != candidates[:, k : k + 1]).all(axis=1))
            if not len(rows):
                continue
            nodes = mesh.points[mesh.cells[candidates[rows, k]]] - points[rows, None]
            found, is_within = search(mesh.degree, nodes, starts[rows, k])
            gap = _gaps(mesh.degree, nodes, found)
            is_open[rows] = ~(is_within & (gap < 0.02 * np.ptp(nodes, axis=1).max(axis=1)))
            better = gap < gaps[rows]
            rows = rows[better]
            cells[rows], places[rows], gaps[rows] = candidates[rows, k], found[better], gap[better]
        # Between two meshes of one shape, many points are a hair outside. Newton's answer will do for those.
        is_open &= gaps > HAIR * np.ptp(mesh.points[mesh.cells[cells]], axis=1).max(axis=1)
    return cells, places


def _newton(degree: int, nodes: Array, places: Array) -> tuple[Array, Array]:
    """Where each cell comes nearest the origin, and whether that is within it."""
    for _ in range(1 if degree == 1 else 8):
        tangents = np.einsum("rnk,nka->nra", curved.gradients(degree, places), nodes)
        metric, misses = (
            tangents @ tangents.swapaxes(1, 2),
            np.einsum("nk,nka->na", basis(degree, places), nodes),
        )
        metric += 1e-15 * np.trace(metric, axis1=1, axis2=2)[:, None, None] * np.eye(metric.shape[1])
        steps = np.linalg.solve(metric, tangents @ misses[:, :, None])[..., 0]
        ahead = places + np.column_stack([steps.sum(axis=1), -steps])
        places = np.maximum(ahead, 0) / np.maximum(ahead, 0).sum(axis=1, keepdims=True)
    return places, (ahead.min(axis=1) > -1e-9) & ((degree == 1) | (np.abs(steps).max(axis=1) < 1e-6))


def _descent(degree: int, nodes: Array, places: Array) -> tuple[Array, Array]:
    """The same by ever shorter moves along the edges, which may end on a cell's border."""
    places, gaps = places.copy(), _gaps(degree, nodes, places)
    for length in 0.5 * 0.7 ** np.arange(40):
        for source, target in itertools.permutations(range(places.shape[1]), 2):
            moved, share = places.copy(), np.minimum(places[:, source], length)
            moved[:, source] -= share
            moved[:, target] += share
            better = (new := _gaps(degree, nodes, moved)) < gaps
            places[better], gaps[better] = moved[better], new[better]
    return places, np.zeros(len(places), dtype=bool)


def _gaps(degree: int, nodes: Array, places: Array) -> Array:
    return np.linalg.norm(np.einsum("nk,nka->na", basis(degree, places), nodes), axis=1)
