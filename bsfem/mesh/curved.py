"""Calculus on curved simplices, with NumPy alone."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.options import TOLERANCES
from bsfem.mesh.simplex import Mesh, basis, lattice, unique_rows


@cache
def rule(dimension: int, count: int) -> tuple[Array, Array]:
    """Return a quadrature rule of degree 2 count - 1: barycentric points, and weights that sum to 1.

    It is a product of Gauss-Jacobi rules on the cube that collapses to the simplex.
    """
    points = np.ones((1, 1))
    weights = np.ones(1)
    for power in range(dimension):  # The slice at a distance s from the new vertex has a measure of s^power.
        n = np.arange(1, count)
        s = 2 * n + power
        diagonal = np.append(power / (power + 2), power**2 / (s * (s + 2)))
        beside = 2 * n * (n + power) / (s * np.sqrt(s**2 - 1.0))
        roots, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
        slices = [np.column_stack([s * points, np.full(len(points), 1 - s)]) for s in (1 + roots) / 2]
        points = np.vstack(slices)
        weights = np.outer(vectors[0] ** 2, weights).ravel()
    return points, weights


@cache
def grid(dimension: int, parts: int) -> Array:
    """Return the barycentric points that cut each edge in `parts`."""
    counts = [p for p in itertools.product(range(parts + 1), repeat=dimension + 1) if sum(p) == parts]
    return np.array(counts) / parts


def gradients(degree: int, points: Array) -> Array:
    """Return the Lagrange basis's reference gradients, indexed by direction, point and function."""
    edges = np.eye(points.shape[1])[1:] - np.eye(points.shape[1])[0]
    # A complex step differentiates a polynomial with no cancellation.
    return np.array([basis(degree, points + 1e-30j * edge).imag * 1e30 for edge in edges])


def chunks(count: int, size: int = 4096) -> Iterator[slice]:
    """Split `count` cells into batches, to bound the memory."""
    return (slice(start, start + size) for start in range(0, count, size))


def densities(mesh: Mesh, nodes: Array, points: Array) -> Array:
    """Return the Jacobian determinant times the reference cell's measure, by cell and barycentric point.

    The cells are of the mesh's kind, and given by their `nodes`. It is negative where a volume cell is
    inverted. On a curve or a surface it is the element of length or of area.
    """
    tangents = [gradient @ nodes for gradient in gradients(mesh.degree, points)]
    if len(tangents) == 1:
        return np.linalg.norm(tangents[0], axis=-1)
    normals = np.cross(tangents[0], tangents[1])
    if len(tangents) == 3:
        return np.vecdot(normals, tangents[2]) / 6
    if mesh.revolved:
        return -normals[..., 1] / 2
    return np.linalg.norm(normals, axis=-1) / 2 if nodes[..., 2].any() else normals[..., 2] / 2


def quadrature(mesh: Mesh, nodes: Array, count: int) -> Array:
    """Return the physical weights of `rule`, by cell and point, for cells given by their `nodes`."""
    points, weights = rule(mesh.dimension, count)
    girths = mesh.girth(basis(mesh.degree, points) @ nodes) if mesh.revolved else 1.0
    return np.abs(densities(mesh, nodes, points)) * weights * girths


def measures(mesh: Mesh, values: Array | None = None) -> Array:
    """Return the length, area or volume of each cell; or the integral of a field over it."""
    count = mesh.degree + (mesh.degree > 1) + mesh.revolved
    parts = []
    functions = basis(mesh.degree, rule(mesh.dimension, count)[0])
    for cells in (mesh.cells[part] for part in chunks(len(mesh.cells))):
        field = 1.0 if values is None else values[cells] @ functions.T
        parts.append((quadrature(mesh, mesh.points[cells], count) * field).sum(axis=1))
    return np.concatenate(parts)


def integral(mesh: Mesh, values: Array) -> float:
    """Integrate a field, given at the nodes, over the mesh."""
    return float(measures(mesh, values).sum())


def folded(mesh: Mesh) -> Array:
    """Tell for each cell of a volume mesh whether its Jacobian, at sample points, is negative or near 0."""
    points = grid(mesh.dimension, mesh.degree + 2)
    parts = (densities(mesh, mesh.points[mesh.cells[part]], points) for part in chunks(len(mesh.cells)))
    return np.concatenate(
        [part.min(axis=1) <= TOLERANCES.folded_jacobian * np.abs(part).max(axis=1) for part in parts]
    )


def centres(mesh: Mesh) -> Array:
    """Return the middle of each cell, on the cell even if that is curved."""
    middle = np.full((1, mesh.dimension + 1), 1 / (mesh.dimension + 1))
    return (basis(mesh.degree, middle) @ mesh.points[mesh.cells])[:, 0]


def parted_points(mesh: Mesh) -> Array:
    """Return the points, with those that coincide moved a little into cells of their own."""
    _, inverse, counts = unique_rows(mesh.points)
    inward = np.zeros(mesh.points.shape)
    inward[mesh.cells] = centres(mesh)[:, None] - mesh.points[mesh.cells]
    return mesh.points + TOLERANCES.parting * inward * (counts[inverse] > 1)[:, None]


def blended(mesh: Mesh, kept: Array) -> Mesh:
    """Place the node inside each cubic face by blending the face's edges, unless that node is `kept`.

    Cubic cells lose an order of accuracy if their edges curve and these nodes stay behind.
    """
    points = mesh.points.copy()
    rows = [set(row) for row in lattice(mesh.dimension, mesh.degree).tolist()]
    for node, face in enumerate(rows):
        if len(face) == 3:
            weights = np.array([{1: -1 / 6, 2: 1 / 4, 3: 0}[len(row)] * (row <= face) for row in rows])
            free = mesh.cells[~kept[mesh.cells[:, node]]]
            points[free[:, node]] = weights @ mesh.points[free]
    return replace(mesh, points=points)
