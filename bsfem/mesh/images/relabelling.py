"""Changing the labels of a mesh's nodes without changing their topology.

A node's *link* is the faces opposite it in its simplices. The node is *simple* for a new label if its old
label and its new one each form one patch of the link, and so does the rest. Changing it then neither joins
nor parts anything.
"""

import itertools

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.connectivity import components
from bsfem.mesh.simplex import unique_rows


def relabelled(cells: Array, labels: Array, wanted: Array, urgency: Array) -> Array:
    """Return the labels with each simple node changed to the wanted one, the most urgent first."""
    labels = labels.copy()
    ranks = np.argsort(np.argsort(urgency, kind="stable"))
    is_candidate = labels != wanted
    while is_candidate.any():
        cells = cells[(labels != wanted)[cells].any(axis=1)]
        links = _Links(cells, is_candidate)
        is_simple = links.is_simple(labels, wanted)
        # Two neighbours may each be simple, but not both together.
        waits = is_simple[links.neighbours] & (ranks[links.neighbours] > ranks[links.centres])
        is_changed = is_simple.copy()
        is_changed[links.centres[waits]] = False
        labels[is_changed] = wanted[is_changed]
        is_candidate = is_simple
        is_candidate[links.neighbours[is_changed[links.centres]]] = True
        is_candidate &= labels != wanted
    return labels


class _Links:
    """The links of some nodes as one graph. Each of its vertices is a pair of a centre and a neighbour."""

    def __init__(self, cells: Array, is_chosen: Array) -> None:
        self.count = len(is_chosen)
        rows, corners = np.nonzero(is_chosen[cells])
        width = cells.shape[1]
        faces = cells[rows[:, None], (corners[:, None] + np.arange(1, width)) % width]
        pairs, vertices = np.unique(cells[rows, corners][:, None] * self.count + faces, return_inverse=True)
        self.centres, self.neighbours = np.divmod(pairs, self.count)
        sides = list(itertools.combinations(range(width - 1), 2))
        self.edges = vertices.reshape(faces.shape)[:, sides].reshape(-1, 2)

    def is_simple(self, labels: Array, wanted: Array) -> Array:
        """Tell for each node of the mesh whether it is a centre that is simple for its wanted label."""
        around = labels[self.neighbours]
        is_old = around == labels[self.centres]
        is_new = around == wanted[self.centres]
        is_simple = self._has_two_patches(is_old) & self._has_two_patches(is_new)
        # A third label must touch both in the link, or it would gain or lose a neighbour.
        is_third = ~(is_old | is_new)
        near, far = np.vstack([self.edges, self.edges[:, ::-1]]).T
        thirds = np.flatnonzero(is_third)
        if len(thirds):
            first, groups, _ = unique_rows(np.column_stack([self.centres[thirds], around[thirds]]))
            for is_ours in (is_old, is_new):
                touches = np.bincount(near, is_ours[far], len(around))[thirds]
                is_simple[self.centres[thirds[first]][np.bincount(groups, touches) == 0]] = False
        return is_simple

    def _has_two_patches(self, marks: Array) -> Array:
        """Tell for each node whether the marked part of its link is connected, and the rest too."""
        patches = components(len(marks), self.edges[marks[self.edges[:, 0]] == marks[self.edges[:, 1]]])
        first = np.unique(patches, return_index=True)[1]
        marked = np.bincount(self.centres[first], marks[first], self.count)
        others = np.bincount(self.centres[first], ~marks[first], self.count)
        return (marked == 1) & (others == 1)
