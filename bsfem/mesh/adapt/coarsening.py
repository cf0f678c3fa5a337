"""Coarsening, by bisecting an earlier mesh again, and only as far as is still needed."""

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.adapt.bisection import measure_table, refined
from bsfem.mesh.description import Geometry
from bsfem.mesh.simplex import SIDES
from bsfem.mesh.tagged_mesh import TaggedMesh

ROUNDING = 1.05  # The cells that bisection gives again have the same measures, but for their walls' moves.


def rebuilt(
    base: TaggedMesh, current: TaggedMesh, sizes: Array, geometry: Geometry, most_nodes: float
) -> TaggedMesh | None:
    """Refine `base` to target measures on a mesh that was refined from it; or None if that needs more nodes.

    `sizes` is laid out as for `bisection.refined`, and may exceed the measures of the `current` cells.
    """
    from scipy.spatial import KDTree

    wanted = _centres(current)
    new = base
    while True:
        centres = _centres(new)
        targets = np.full(new.tags.shape, np.inf)
        for tag in np.unique(new.tags[new.tags >= 0]):
            is_own = new.tags == tag
            is_old = current.tags == tag
            # A new cell heeds the old one that is nearest, and all those to which it is nearest.
            own = sizes[is_old][KDTree(wanted[is_old]).query(centres[is_own])[1]]
            np.minimum.at(own, KDTree(centres[is_own]).query(wanted[is_old])[1], sizes[is_old])
            targets[is_own] = own
        measures = measure_table(new.mesh)
        is_too_large = measures > ROUNDING * targets
        if not is_too_large.any():
            return new
        new, steps = refined(new, np.where(is_too_large, 0.7 * measures, np.inf), geometry, most_nodes)
        if not steps:
            return None


def _centres(tagged_mesh: TaggedMesh) -> Array:
    """The centroid of each cell and of each of its facets, laid out as the tags."""
    mesh = tagged_mesh.mesh
    corners = mesh.points[mesh.corners]
    facets = (corners[:, side].mean(axis=1) for side in SIDES[mesh.dimension])
    return np.stack([corners.mean(axis=1), *facets], axis=1)
