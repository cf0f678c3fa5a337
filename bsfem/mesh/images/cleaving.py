"""Cutting a mesh whose nodes have labels into cells that each have one label.

Each simplex, face or edge whose corners all differ gets a new node where their indicators are equal, and
is split there. That is lattice cleaving (Bronson, Levine and Whitaker, IEEE TVCG 20, 2014).
"""

import itertools
from collections.abc import Callable

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.images.options import IMAGE_MESHING
from bsfem.mesh.simplex import unique_rows

_NEW = -1  # the label of a new node


# From points, and a row of labels for each, to those labels' indicators.
type Field = Callable[[Array, Array], Array]


def cleaved(points: Array, cells: Array, labels: Array, indicators: Field) -> tuple[Array, Array, Array]:
    """Cleave the mesh, and return its points, cells and cell labels. Extra columns are interpolated."""
    is_whole = (labels[cells] == labels[cells[:, :1]]).all(axis=1)
    whole = cells[is_whole]
    cells = cells[~is_whole]
    labels = labels.astype(int)
    for count in range(cells.shape[1], 1, -1):
        subsets = np.array(list(itertools.combinations(range(cells.shape[1]), count)))
        own = np.sort(labels[cells[:, subsets]], axis=2)
        is_mixed = (np.diff(own, axis=2) > 0).all(axis=2) & (own[..., 0] != _NEW)
        if not is_mixed.any():
            continue
        listed = np.sort(cells[:, subsets][is_mixed], axis=1)
        first, numbers, _ = unique_rows(listed)
        new_nodes = np.full(is_mixed.shape, _NEW)
        new_nodes[is_mixed] = len(points) + numbers
        cells = _split(cells, subsets, new_nodes)
        corners = listed[first]
        points = np.vstack([points, _balance_points(points[corners], labels[corners], indicators)])
        labels = np.append(labels, np.full(len(corners), _NEW))
    cells = np.vstack([whole, cells])
    return points, cells, labels[cells].max(axis=1)


def _split(cells: Array, subsets: Array, new_nodes: Array) -> Array:
    """Insert each cell's new nodes in rising order, so that neighbours split their common face alike.

    `new_nodes` has a column for each of the `subsets` of a cell's corners.
    """
    done = []
    while len(cells):
        is_done = (new_nodes == _NEW).all(axis=1)
        done.append(cells[is_done])
        cells = cells[~is_done]
        new_nodes = new_nodes[~is_done]
        columns = np.where(new_nodes == _NEW, np.iinfo(int).max, new_nodes).argmin(axis=1)
        parents = np.repeat(np.arange(len(cells)), subsets.shape[1])
        replaced = subsets[columns].ravel()
        cells = cells[parents]
        cells[np.arange(len(cells)), replaced] = new_nodes[parents, columns[parents]]
        is_gone = (subsets == replaced[:, None, None]).any(axis=2)
        new_nodes = np.where(is_gone, _NEW, new_nodes[parents])
    return np.vstack(done)


def _balance_points(corners: Array, labels: Array, indicators: Field) -> Array:
    """Find the point of each simplex where its corners' labels have equal indicators (chord method)."""
    count = labels.shape[1]
    values = np.stack([indicators(corners[:, k], labels) for k in range(count)], axis=2)
    # By simplex, label and corner. Each label must lead at its own corner, for the point to lie inside.
    diagonal = np.arange(count)
    leads = values[:, diagonal, diagonal][:, None, :] - values
    linear = -np.maximum(leads, IMAGE_MESHING.least_lead) * (1 - np.eye(count))
    inverse = np.linalg.pinv(np.concatenate([np.diff(linear, axis=1), np.ones_like(linear[:, :1])], axis=1))

    def inside(weights: Array) -> Array:
        weights = np.maximum(weights, IMAGE_MESHING.least_weight)
        return weights / weights.sum(axis=1, keepdims=True)

    weights = inside(inverse[..., -1])
    for _ in range(IMAGE_MESHING.chord_steps):
        residuals = np.diff(indicators(np.matvec(corners.mT, weights), labels), axis=1)
        weights = inside(weights - IMAGE_MESHING.chord_damping * np.matvec(inverse[..., :-1], residuals))
    return np.matvec(corners.mT, weights)
