"""Making every cell of a mesh positively oriented."""

from dataclasses import replace

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh import jacobians
from bsfem.mesh.simplex import Mesh, barycentric, node_order


def oriented(mesh: Mesh) -> tuple[Mesh, int]:
    """Return the mesh with every cell positive, and how many were turned."""
    # A thin curved cell can be sound although its corners are inside out.
    inverted = jacobians.is_inverted(mesh) if mesh.degree > 1 else has_inverted_corners(mesh)
    return turned(mesh, inverted), int(inverted.sum())


def has_inverted_corners(mesh: Mesh) -> Array:
    """Tell for each cell whether the straight simplex of its corners is negatively oriented."""
    edges = mesh.points[mesh.corners[:, 1:]] - mesh.points[mesh.corners[:, :1]]
    return np.linalg.det(edges[..., mesh.axes]) < 0


def turned(mesh: Mesh, chosen: Array) -> Mesh:
    """Return the mesh with the orientation of the chosen cells reversed."""
    d = mesh.dimension
    mirror = node_order(barycentric(d, mesh.degree)[:, [0, *range(2, d + 1)]], mesh.degree)
    return replace(mesh, cells=np.where(chosen[:, None], mesh.cells[:, mirror], mesh.cells))
