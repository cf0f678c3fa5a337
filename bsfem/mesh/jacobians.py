"""The sign of the Jacobian determinant inside curved simplices, by bounds rather than by samples.

In a cell of dimension d and degree p, the determinant is a polynomial of degree d (p - 1). It lies between
the least and the greatest of its Bernstein coefficients, and subdividing the cell tightens those bounds.
"""

import math
from functools import cache

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh import curved
from bsfem.mesh.options import TOLERANCES
from bsfem.mesh.simplex import Mesh


def is_inverted(mesh: Mesh) -> Array:
    """Tell for each cell of a volume mesh whether its mean determinant is negative."""
    parts = curved.chunks(len(mesh.cells))
    return np.concatenate([_coefficients(mesh, part).sum(axis=1) < 0 for part in parts])


def changes_sign(mesh: Mesh) -> Array:
    """Tell for each cell of a volume mesh whether its determinant takes both signs."""
    found = []
    for part in curved.chunks(len(mesh.cells)):
        coefficients = _coefficients(mesh, part)
        coefficients *= np.where(coefficients.sum(axis=1, keepdims=True) < 0, -1, 1)
        coefficients += TOLERANCES.jacobian_rounding * np.abs(coefficients).max(axis=1, keepdims=True)
        found.append(_goes_negative(coefficients, mesh.dimension, _order(mesh)))
    return np.concatenate(found)


def _order(mesh: Mesh) -> int:
    return max(mesh.dimension * (mesh.degree - 1), 1)


def _coefficients(mesh: Mesh, part: slice) -> Array:
    """Return each cell's Bernstein coefficients of the determinant over d!."""
    nodes = mesh.points[mesh.cells[part]]
    points = curved.grid(mesh.dimension, _order(mesh))
    values = curved.densities(mesh, nodes - nodes[:, :1], points)
    return values @ np.linalg.inv(_bernstein(_order(mesh), points)).T


def _goes_negative(coefficients: Array, dimension: int, order: int) -> Array:
    """Tell for each polynomial whether it is negative anywhere. Only undecided parts are subdivided."""
    at_grid = _bernstein(order, curved.grid(dimension, order)).T
    is_negative = np.zeros(len(coefficients), dtype=bool)
    stack = [(0, np.arange(len(coefficients)), coefficients)]
    while stack:
        depth, owners, parts = stack.pop()
        is_negative[owners[(parts @ at_grid).min(axis=1) < 0]] = True
        undecided = np.flatnonzero(
            (parts.min(axis=1) < 0) & ~is_negative[owners] & (depth < TOLERANCES.bernstein_depth)
        )
        for rows in (undecided[chunk] for chunk in curved.chunks(len(undecided))):
            children = (parts[rows] @ _subdivision(dimension, order)).reshape(-1, parts.shape[1])
            stack.append((depth + 1, np.tile(owners[rows], 2**dimension), children))
    return is_negative


def _bernstein(order: int, points: Array) -> Array:
    """Evaluate the Bernstein polynomials (columns) at barycentric points (rows)."""
    powers = np.rint(order * curved.grid(points.shape[1] - 1, order)).astype(int)
    multinomials = [math.factorial(order) / math.prod(map(math.factorial, row)) for row in powers.tolist()]
    return multinomials * (points[:, None] ** powers).prod(axis=2)


@cache
def _subdivision(dimension: int, order: int) -> Array:
    """Return, for each of a simplex's 2^d children, the matrix from its coefficients to the child's."""
    reference = Mesh(np.eye(dimension + 1, 3), np.arange(dimension + 1)[None], dimension)
    children, vertices = reference.subdivided(2)
    points = curved.grid(dimension, order)
    inverse = np.linalg.inv(_bernstein(order, points))
    return np.array([(inverse @ _bernstein(order, points @ vertices[child])).T for child in children.cells])
