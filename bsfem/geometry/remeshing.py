"""Meshing a built-in solid afresh, with small cells where they are wished.

Halving edges over several levels takes about three times the cells that Gmsh needs for the same sizes.
"""

import numpy as np

from bsfem.arrays import Array
from bsfem.geometry import curved
from bsfem.geometry.anatomy import Anatomy, marked
from bsfem.geometry.description import Geometry
from bsfem.geometry.groups import box_faces
from bsfem.geometry.shapes import SHAPES
from bsfem.geometry.simplex import SIDES, Mesh
from bsfem.geometry.solids import is_flat, shape_mesh, spot_sizes

VOLUME, AREA = 0.3, 0.43  # of Gmsh's tetrahedra and triangles of size 1, where sizes grow fast


def can_remesh(geometry: Geometry) -> bool:
    is_solid = geometry.shape and SHAPES[geometry.shape].dimension == 3 and geometry.grading == 1
    is_solid = is_solid and not is_flat(geometry.shape or "", geometry.lengths)
    return bool(is_solid) and not geometry.bodies and all(part.where is None for part in geometry.membranes)


def remeshed(mesh: Mesh, measures: Array, geometry: Geometry, spots: Array) -> tuple[Anatomy, Array]:
    """The mesh for the wishes of `refining.refined`; and its spots, which add to those that `mesh` had."""
    assert geometry.shape and geometry.size and geometry.interior_size
    width, corners = SHAPES[geometry.shape].width(geometry.lengths), mesh.points[mesh.corners]
    places = np.vstack([curved.centres(mesh), *(corners[:, side].mean(axis=1) for side in SIDES[3])])
    sizes = np.append(np.cbrt(measures[:, 0] / VOLUME), np.sqrt(measures[:, 1:].T / AREA))
    # Rounded, since Gmsh makes another mesh of the least change, and rounding differs with the ranks.
    places, sizes = np.round(places[sizes < np.inf] / width, 5), sizes[sizes < np.inf] / width
    sizes = np.minimum(sizes, [0.8 * spot_sizes(spots, place) for place in places])
    spots = np.vstack([spots, np.column_stack([places, 2 ** (np.round(4 * np.log2(sizes)) / 4)])])
    new = shape_mesh(
        geometry.shape, geometry.lengths, geometry.size, geometry.interior_size, mesh.degree, spots
    )
    faces = [] if SHAPES[geometry.shape].round else box_faces(new)
    return marked(new, membranes=geometry.membranes, groups=faces), spots
