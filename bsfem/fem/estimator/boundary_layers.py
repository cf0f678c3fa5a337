"""Telling a boundary layer, which wants flat cells, from other errors, which want small ones."""

from collections.abc import Sequence

import numpy as np

from bsfem.arrays import Array
from bsfem.fem.estimator.options import MARKING
from bsfem.mesh.edge_splitting import edges_of
from bsfem.mesh.tagged_mesh import TaggedMesh


def layer_edges(tagged_mesh: TaggedMesh, too_large: Array, fields: Sequence[Array]) -> Array:
    """Return the edges that lead from a wall into a boundary layer.

    `fields` are over all points, each relative to its size.
    """
    mesh = tagged_mesh.mesh
    edges, of_cells = edges_of(tagged_mesh.mesh)
    chosen = np.zeros(len(edges), dtype=bool)
    facets = mesh.facets()[0]
    rows = np.flatnonzero(tagged_mesh.tags[:, 1:].ravel() >= 0)
    cells = rows // (mesh.dimension + 1)
    across = np.array([np.ptp(field[mesh.cells[cells]], axis=1) for field in fields])
    along = np.array([np.ptp(field[facets[rows]], axis=1) for field in fields])
    is_near_fault = np.isin(facets[rows, : mesh.dimension], mesh.corners[too_large]).all(axis=1)
    is_layer = is_near_fault & ((across - along / MARKING.layer_ratio).max(axis=0) > 0)
    # An error where two parts of a membrane meet is that rim's own, and wants small cells.
    walls = tagged_mesh.tags[:, 1:].ravel()[rows]
    corners = facets[rows, : mesh.dimension]
    parts_at = np.sum([np.isin(corners, corners[walls == wall]) for wall in np.unique(walls)], axis=0)
    is_inner = (parts_at == 1).all(axis=1)
    sides = np.column_stack([walls, tagged_mesh.tags[cells, 0]])
    for wall, compartment in np.unique(sides, axis=0):
        own = (sides == [wall, compartment]).all(axis=1)
        if is_layer[own & is_inner].sum() > MARKING.layer_cover * (own & is_inner).sum():
            inside = np.unique(of_cells[tagged_mesh.tags[:, 0] == compartment])
            chosen[inside] |= np.isin(edges[inside], facets[rows[own]]).sum(axis=1) == 1
    return edges[chosen]
