"""Connected components, of a graph and of a mesh."""

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.simplex import Mesh


def components(count: int, pairs: Array) -> Array:
    """Label the connected components of the graph with `count` vertices and the edges `pairs`."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def pieces(mesh: Mesh) -> Array:
    """Return each cell's connected component, numbered from 0. Cells that share a vertex are connected."""
    corners = mesh.corners
    pairs = np.column_stack([np.repeat(corners[:, 0], mesh.dimension), corners[:, 1:].ravel()])
    return np.unique(components(len(mesh.points), pairs)[corners[:, 0]], return_inverse=True)[1]
