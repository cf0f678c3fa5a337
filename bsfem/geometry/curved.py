"""Calculus on curved simplices, with NumPy alone."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from bsfem.arrays import Array
from bsfem.geometry.simplex import Mesh, basis, lattice

FOLDED = 0.02  # a cell's least Jacobian over its greatest, under which the cell is of no use


@cache
def rule(dimension: int, count: int) -> tuple[Array, Array]:
    """Barycentric points, and weights that sum to 1, exact for polynomials of degree 2 count - 1.

    It is a product of Gauss-Jacobi rules on the cube that collapses to the simplex.
    """
    points, weights = np.ones((1, 1)), np.ones(1)
    for power in range(dimension):  # The slice at a distance s from the new vertex has a measure of s^power.
        n = np.arange(1, count)
        s = 2 * n + power
        diagonal = np.append(power / (power + 2), power**2 / (s * (s + 2)))
        beside = 2 * n * (n + power) / (s * np.sqrt(s**2 - 1.0))
        roots, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
        slices = [np.column_stack([s * points, np.full(len(points), 1 - s)]) for s in (1 + roots) / 2]
        points, weights = np.vstack(slices), np.outer(vectors[0] ** 2, weights).ravel()
    return points, weights


@cache
def grid(dimension: int, parts: int) -> Array:
    """The barycentric points that cut each edge in `parts`."""
    counts = [p for p in itertools.product(range(parts + 1), repeat=dimension + 1) if sum(p) == parts]
    return np.array(counts) / parts


def gradients(degree: int, points: Array) -> Array:
    """The basis's derivatives along the edges from the first vertex, by direction, point and function."""
    edges = np.eye(points.shape[1])[1:] - np.eye(points.shape[1])[0]
    # A complex step differentiates a polynomial with no cancellation.
    return np.array([basis(degree, points + 1e-30j * edge).imag * 1e30 for edge in edges])


def chunks(count: int, size: int = 4096) -> Iterator[slice]:
    """Cells in batches, to bound the memory."""
    return (slice(start, start + size) for start in range(0, count, size))


def densities(mesh: Mesh, nodes: Array, points: Array) -> Array:
    """For cells like a mesh's, given by their nodes: the measure of each if it were all as at each point.

    It is negative where a cell that fills space is inside out.
    """
    tangents = [slope @ nodes for slope in gradients(mesh.degree, points)]
    if len(tangents) == 1:
        return np.linalg.norm(tangents[0], axis=-1)
    normals = np.cross(tangents[0], tangents[1])
    if len(tangents) == 3:
        return np.vecdot(normals, tangents[2]) / 6
    if mesh.revolved:
        return -normals[..., 1] / 2
    return np.linalg.norm(normals, axis=-1) / 2 if nodes[..., 2].any() else normals[..., 2] / 2


def quadrature(mesh: Mesh, nodes: Array, count: int) -> Array:
    """By such a cell and point of `rule`, the weights that integrate over the body."""
    points, weights = rule(mesh.dimension, count)
    girths = mesh.girth(basis(mesh.degree, points) @ nodes) if mesh.revolved else 1.0
    return np.abs(densities(mesh, nodes, points)) * weights * girths


def measures(mesh: Mesh, values: Array | None = None) -> Array:
    """The length, area or volume of each cell; or the integral over it of a field."""
    count, parts = mesh.degree + (mesh.degree > 1) + mesh.revolved, []
    functions = basis(mesh.degree, rule(mesh.dimension, count)[0])
    for cells in (mesh.cells[part] for part in chunks(len(mesh.cells))):
        field = 1.0 if values is None else values[cells] @ functions.T
        parts.append((quadrature(mesh, mesh.points[cells], count) * field).sum(axis=1))
    return np.concatenate(parts)


def integral(mesh: Mesh, values: Array) -> float:
    return float(measures(mesh, values).sum())


def folded(mesh: Mesh) -> Array:
    """Whether each cell of a volume mesh is inside out somewhere, or nearly so."""
    points = grid(mesh.dimension, mesh.degree + 2)
    parts = (densities(mesh, mesh.points[mesh.cells[part]], points) for part in chunks(len(mesh.cells)))
    return np.concatenate([part.min(axis=1) <= FOLDED * np.abs(part).max(axis=1) for part in parts])


def centres(mesh: Mesh) -> Array:
    """The middle of each cell, on the cell even if that is curved."""
    middle = np.full((1, mesh.dimension + 1), 1 / (mesh.dimension + 1))
    return (basis(mesh.degree, middle) @ mesh.points[mesh.cells])[:, 0]


def blended(mesh: Mesh, kept: Array) -> Mesh:
    """With the node inside each triangular face put where the face's edges lead, unless it is `kept`.

    Cubic cells lose an order of accuracy if their edges curve and these nodes stay behind.
    """
    points, rows = mesh.points.copy(), [set(row) for row in lattice(mesh.dimension, mesh.degree).tolist()]
    for node, face in enumerate(rows):
        if len(face) == 3:
            weights = np.array([{1: -1 / 6, 2: 1 / 4, 3: 0}[len(row)] * (row <= face) for row in rows])
            free = mesh.cells[~kept[mesh.cells[:, node]]]
            points[free[:, node]] = weights @ mesh.points[free]
    return replace(mesh, points=points)
