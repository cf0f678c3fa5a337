"""Telling a boundary layer, which wants flat cells, from other errors, which want small ones."""

from collections.abc import Sequence

import numpy as np

from bsfem.arrays import Array
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.splitting import edges_of

LEVEL = 0.5  # a field's range along a facet over that across its cell, under which it varies across the wall
COVER = 0.4  # the share of a wall's cells that must be too large in that way


def layer_edges(anatomy: Anatomy, too_large: Array, fields: Sequence[Array]) -> Array:
    """The edges that leave a wall into a layer. `fields` are over all points, each relative to its size."""
    mesh, (edges, of_cells) = anatomy.mesh, edges_of(anatomy.mesh)
    chosen, facets = np.zeros(len(edges), dtype=bool), mesh.facets()[0]
    rows = np.flatnonzero(anatomy.pieces[:, 1:].ravel() >= 0)
    cells = rows // (mesh.dimension + 1)
    across = np.array([np.ptp(field[mesh.cells[cells]], axis=1) for field in fields])
    along = np.array([np.ptp(field[facets[rows]], axis=1) for field in fields])
    is_near_fault = np.isin(facets[rows, : mesh.dimension], mesh.corners[too_large]).all(axis=1)
    is_layer = is_near_fault & ((across - along / LEVEL).max(axis=0) > 0)
    # An error where two parts of a membrane meet is that rim's own, and wants small cells.
    walls, corners = anatomy.pieces[:, 1:].ravel()[rows], facets[rows, : mesh.dimension]
    parts_at = np.sum([np.isin(corners, corners[walls == wall]) for wall in np.unique(walls)], axis=0)
    is_inner = (parts_at == 1).all(axis=1)
    sides = np.column_stack([walls, anatomy.pieces[cells, 0]])
    for wall, compartment in np.unique(sides, axis=0):
        own = (sides == [wall, compartment]).all(axis=1)
        if is_layer[own & is_inner].sum() > COVER * (own & is_inner).sum():
            inside = np.unique(of_cells[anatomy.pieces[:, 0] == compartment])
            chosen[inside] |= np.isin(edges[inside], facets[rows[own]]).sum(axis=1) == 1
    return edges[chosen]
