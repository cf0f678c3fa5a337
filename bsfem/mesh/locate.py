"""Evaluating the fields of a mesh at any points. A point off the mesh takes the nearest point on it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh import curved
from bsfem.mesh.options import TOLERANCES
from bsfem.mesh.simplex import Mesh, basis


@dataclass(frozen=True)
class Interpolation:
    """A sparse interpolation matrix: for each point, the nodes of its cell and their weights."""

    sources: Array
    weights: Array

    def __call__(self, values: Array) -> Array:
        return np.einsum("nk,nk...->n...", self.weights, values[self.sources])


def transferred(mesh: Mesh, values: Array, points: Array) -> Array:
    """Interpolate a field of a mesh at some points. At the mesh's own points it is returned as it is."""
    return values if np.array_equal(mesh.points, points) else interpolation(mesh, points)(values)


def nearest_corners(mesh: Mesh, points: Array) -> Interpolation:
    """Return the map to the vertex nearest each of a few points. Refinement keeps those vertices."""
    corners = np.unique(mesh.corners)
    vertices = mesh.points[corners]
    nearest = [corners[((vertices - point) ** 2).sum(axis=1).argmin()] for point in mesh.in_section(points)]
    return Interpolation(np.array(nearest)[:, None], np.ones((len(points), 1)))


def interpolation(mesh: Mesh, points: Array) -> Interpolation:
    """Locate points in a mesh, and return the map from nodal values to values at those points."""
    d = mesh.dimension
    points = mesh.in_section(points)
    if len(points) <= TOLERANCES.location_candidates < len(mesh.cells):
        mesh = replace(mesh, cells=mesh.cells[_is_near(mesh, points)])
    seeds = 0.8 * curved.grid(d, 3) + 0.2 / (d + 1)
    search = _searcher((basis(mesh.degree, seeds) @ mesh.points[mesh.cells]).reshape(-1, 3), len(points))
    cells = np.empty(len(points), dtype=int)
    reference = np.empty((len(points), d + 1))
    for part in curved.chunks(len(points), 20_000):
        nearest = search(points[part])
        cells[part], reference[part] = _located(
            mesh, points[part], nearest // len(seeds), seeds[nearest % len(seeds)]
        )
    return Interpolation(mesh.cells[cells], basis(mesh.degree, reference))


def _is_near(mesh: Mesh, points: Array) -> Array:
    """Tell which cells may hold one of the samples that are nearest to any of a few points."""
    corners = mesh.points[mesh.corners.T]
    centres = corners.mean(axis=0)
    radii = 2 * np.linalg.norm(corners - centres, axis=2).max(axis=0)  # with room for a curved cell's bulge
    count = TOLERANCES.location_candidates
    is_near = np.zeros(len(centres), dtype=bool)
    for point in points:
        distances = np.linalg.norm(centres - point, axis=1)
        is_near |= distances - radii <= np.partition(distances + radii, count)[count]
    return is_near


def _searcher(samples: Array, count: int) -> Callable[[Array], Array]:
    """Return a function from points to their nearest samples. A few probes are not worth importing SciPy."""
    if count * len(samples) < 1e6:
        return lambda points: (
            ((points[:, None] - samples) ** 2)
            .sum(axis=2)
            .argsort(axis=1)[:, : TOLERANCES.location_candidates]
        )
    from scipy.spatial import KDTree

    tree = KDTree(samples)
    return lambda points: tree.query(points, range(1, min(TOLERANCES.location_candidates, tree.n) + 1))[1]


def _located(mesh: Mesh, points: Array, candidates: Array, starts: Array) -> tuple[Array, Array]:
    """Return the cell and the barycentric coordinates of each point."""
    cells = candidates[:, 0].copy()
    reference = starts[:, 0].copy()
    gaps = np.full(len(points), np.inf)
    is_open = np.ones(len(points), dtype=bool)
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
            cells[rows] = candidates[rows, k]
            reference[rows] = found[better]
            gaps[rows] = gap[better]
        # Between two meshes of one shape, many points are just outside. Newton's answer will do for those.
        is_open &= gaps > TOLERANCES.nearly_inside * np.ptp(mesh.points[mesh.cells[cells]], axis=1).max(
            axis=1
        )
    return cells, reference


def _newton(degree: int, nodes: Array, reference: Array) -> tuple[Array, Array]:
    """Find each cell's point nearest the origin by Gauss-Newton. Tell too whether it is inside the cell."""
    for _ in range(1 if degree == 1 else 8):
        tangents = np.einsum("rnk,nka->nra", curved.gradients(degree, reference), nodes)
        metric = tangents @ tangents.swapaxes(1, 2)
        misses = np.einsum("nk,nka->na", basis(degree, reference), nodes)
        metric += 1e-15 * np.trace(metric, axis1=1, axis2=2)[:, None, None] * np.eye(metric.shape[1])
        steps = np.linalg.solve(metric, tangents @ misses[:, :, None])[..., 0]
        ahead = reference + np.column_stack([steps.sum(axis=1), -steps])
        reference = np.maximum(ahead, 0) / np.maximum(ahead, 0).sum(axis=1, keepdims=True)
    return reference, (ahead.min(axis=1) > -1e-9) & ((degree == 1) | (np.abs(steps).max(axis=1) < 1e-6))


def _descent(degree: int, nodes: Array, reference: Array) -> tuple[Array, Array]:
    """Do as `_newton` by a pattern search along the edges, which may end on a cell's boundary."""
    reference = reference.copy()
    gaps = _gaps(degree, nodes, reference)
    for length in 0.5 * 0.7 ** np.arange(40):
        for source, target in itertools.permutations(range(reference.shape[1]), 2):
            moved = reference.copy()
            share = np.minimum(reference[:, source], length)
            moved[:, source] -= share
            moved[:, target] += share
            better = (new := _gaps(degree, nodes, moved)) < gaps
            reference[better] = moved[better]
            gaps[better] = new[better]
    return reference, np.zeros(len(reference), dtype=bool)


def _gaps(degree: int, nodes: Array, reference: Array) -> Array:
    return np.linalg.norm(np.einsum("nk,nka->na", basis(degree, reference), nodes), axis=1)
