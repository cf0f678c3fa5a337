"""Meshing a built-in shape afresh: to a size field, or with boundary layers of flat cells at its wall.

Halving edges over several levels takes about three times the cells that Gmsh needs for the same sizes.
"""

from dataclasses import replace

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.mesh import curved
from bsfem.mesh.description import Geometry
from bsfem.mesh.generate.solids import is_flat, shape_mesh, spot_sizes
from bsfem.mesh.groups import box_faces
from bsfem.mesh.options import REMESHING
from bsfem.mesh.orientation import turned
from bsfem.mesh.shapes import SHAPES
from bsfem.mesh.simplex import SIDES, Mesh, barycentric, basis, lattice, unique_rows
from bsfem.mesh.tagged_mesh import TaggedMesh, marked


def can_remesh(geometry: Geometry) -> bool:
    """Tell whether `remeshed` applies: to an ungraded 3D shape, not flat, with no body or `where`."""
    is_solid = geometry.shape and SHAPES[geometry.shape].dimension == 3 and geometry.grading == 1
    is_solid = is_solid and not geometry.axisymmetric
    is_solid = is_solid and not is_flat(geometry.shape or "", geometry.lengths)
    return bool(is_solid) and not geometry.bodies and all(part.where is None for part in geometry.membranes)


def remeshed(mesh: Mesh, measures: Array, geometry: Geometry, spots: Array) -> tuple[TaggedMesh, Array]:
    """Generate a mesh for target `measures`, given as to `bisection.refined`.

    `spots` is the size field that `mesh` was made with, as for `spot_sizes`. Return the new one too.
    """
    assert geometry.shape and geometry.size and geometry.interior_size
    width = SHAPES[geometry.shape].width(geometry.lengths)
    corners = mesh.points[mesh.corners]
    centroids = np.vstack([curved.centres(mesh), *(corners[:, side].mean(axis=1) for side in SIDES[3])])
    sizes = np.append(
        np.cbrt(measures[:, 0] / REMESHING.unit_volume), np.sqrt(measures[:, 1:].T / REMESHING.unit_area)
    )
    # Rounded, since Gmsh makes another mesh of the least change, and rounding differs with the ranks.
    centroids = np.round(centroids[sizes < np.inf] / width, 5)
    sizes = sizes[sizes < np.inf] / width
    sizes = np.minimum(sizes, [0.8 * spot_sizes(spots, centre) for centre in centroids])
    spots = np.vstack([spots, np.column_stack([centroids, 2 ** (np.round(4 * np.log2(sizes)) / 4)])])
    new = shape_mesh(
        geometry.shape, geometry.lengths, geometry.size, geometry.interior_size, mesh.degree, spots
    )
    faces = [] if SHAPES[geometry.shape].round else box_faces(new)
    return marked(new, membranes=geometry.membranes, groups=faces), spots


def can_coat(geometry: Geometry) -> bool:
    """Tell whether `coated` applies: to a round shape with no body inside."""
    return bool(geometry.shape and SHAPES[geometry.shape].round and not geometry.bodies)


def coated(mesh: Mesh, geometry: Geometry) -> TaggedMesh:
    """Add a boundary layer: shrink a round shape's mesh, and wrap it in prisms thinner than the last.

    Each layer costs the same, whereas halving the edges that leave a wall doubles their number each time.
    """
    assert geometry.shape
    shape = SHAPES[geometry.shape]
    d = mesh.dimension
    degree = mesh.degree
    core = shape.core(*shape.half_widths(**geometry.lengths))

    def shrunk(points: Array, share: Array | float) -> Array:
        axis = np.clip(points, [0, 0, -core], [0, 0, core])
        return axis + share * (points - axis)

    rows = np.flatnonzero(mesh.is_outer)
    facets = mesh.on_facets(rows)
    cells = replace(mesh, cells=mesh.cells[rows // (d + 1)])
    depth = (
        np.median(d * cells.measures() / facets.measures())
        / shape.width(geometry.lengths)
        / REMESHING.layer_ratio
    )
    # A prism over a facet is cut from its corners in rising order, so that neighbours agree.
    order = np.argsort(facets.corners, axis=1)
    corners = [mesh.corners]
    points = [shrunk(mesh.points, 1 - depth)[mesh.cells]]
    for k in range(d):
        local = order[:, [*range(k + 1), *range(k, d)]]
        is_outer = np.arange(d + 1) > k
        own = np.take_along_axis(facets.corners, local, axis=1)
        on_facet = barycentric(d, degree) @ np.eye(d)[local]
        on_wall = (
            basis(degree, on_facet.reshape(-1, d)).reshape(*on_facet.shape[:2], -1)
            @ mesh.points[facets.cells]
        )
        corners.append(own + len(mesh.points) * is_outer)
        points.append(shrunk(on_wall, 1 - depth * (barycentric(d, degree) @ ~is_outer)[:, None]))
    keys = np.sort(np.vstack(corners)[:, lattice(d, degree)], axis=2)
    first, inverse, _ = unique_rows(keys.reshape(-1, degree))
    new = replace(mesh, points=np.vstack(points).reshape(-1, 3)[first], cells=inverse.reshape(keys.shape[:2]))
    # A thin curved cell can have corners that are inside out, so its middle decides.
    inverted = curved.densities(new, new.points[new.cells], np.full((1, d + 1), 1 / (d + 1)))[:, 0] < 0
    new = turned(new, inverted)
    if curved.folded(new).any():
        raise InputError("a layer of flat cells folds over on this shape.")
    return marked(new, membranes=geometry.membranes)
