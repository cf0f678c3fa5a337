"""Moving a mesh's points to fit other lengths of its shapes, with its cells and regions as they are."""

from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.mesh import curved
from bsfem.mesh.description import Body, Geometry
from bsfem.mesh.level_sets import borders, linearised, of_points
from bsfem.mesh.options import TOLERANCES
from bsfem.mesh.shapes import SHAPES
from bsfem.mesh.simplex import Mesh, barycentric
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.model.species import BULK


class Deformation:
    """A mesh motion: each wall follows its body, and the points between walls blend the bodies' moves."""

    def __init__(self, tagged_mesh: TaggedMesh, geometry: Geometry) -> None:
        self.tagged_mesh = tagged_mesh
        self.geometry = geometry

    def __call__(self, geometry: Geometry) -> TaggedMesh:
        """Return the mesh moved to a geometry with other lengths."""
        mesh = self.tagged_mesh.mesh
        before = _bodies(self.geometry)
        moves = [_moved(mesh, before[name], body) for name, body in _bodies(geometry).items()]
        moved = replace(mesh, points=np.einsum("nb,bna->na", self._blending, moves))
        if (curved.folded(moved) & ~self._folded).any():
            raise InputError("the mesh cannot follow these lengths without folding. Try a narrower range.")
        self._check_patches(geometry, moved.points)
        return replace(self.tagged_mesh, mesh=moved)

    @cached_property
    def _folded(self) -> Array:
        return curved.folded(self.tagged_mesh.mesh)

    @cached_property
    def _blending(self) -> Array:
        """The blending weights by point and body: 1 on its wall, 0 on the others, and discrete harmonic."""
        mesh = self.tagged_mesh.mesh
        names = list(_bodies(self.geometry))
        if len(names) == 1:
            return np.ones((len(mesh.points), 1))
        from scipy import sparse
        from scipy.sparse.linalg import splu

        blending = np.zeros((len(mesh.points), len(names)))
        is_free = np.zeros(len(mesh.points), dtype=bool)
        is_free[mesh.corners] = True
        for k, nodes in enumerate(self._walls(names)):
            blending[nodes] = np.eye(len(names))[k]
            is_free[nodes] = False
        pairs = mesh.corners[:, list(combinations(range(mesh.dimension + 1), 2))]
        weights = mesh.measures()[:, None] / (np.subtract(*mesh.points[pairs.T]) ** 2).sum(axis=2).T
        links = sparse.csr_array((weights.ravel(), pairs.reshape(-1, 2).T), (len(blending),) * 2)
        links = links + links.T
        laplacian = (sparse.diags_array(links.sum(axis=1)) - links).tocsr()[is_free]
        if is_free.any():
            blending[is_free] = splu(laplacian[:, is_free].tocsc()).solve(-(laplacian @ blending))
        blending[mesh.cells] = barycentric(mesh.dimension, mesh.degree) @ blending[mesh.corners]
        return blending

    def _walls(self, names: list[str]) -> list[Array]:
        """Return the nodes of each body's own wall: the outermost component of its compartment's boundary."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        walls = []
        for name in names:
            part, nodes = self.tagged_mesh.part(self.tagged_mesh.layout.of(name))
            skin, rows = part.boundary
            ends = np.repeat(skin.cells[:, 0], skin.cells.shape[1]), skin.cells.ravel()
            links = sparse.coo_array((np.ones(skin.cells.size), ends), (len(rows),) * 2)
            labels = connected_components(links, directed=False)[1]
            walls.append(nodes[rows[labels == labels[skin.points[:, 0].argmax()]]])
        return walls

    def _check_patches(self, geometry: Geometry, points: Array) -> None:
        """Check that the nodes on a patch's border stay on it, or the patch would silently be another."""
        old = self.tagged_mesh.mesh.points
        reach = TOLERANCES.on_border * np.ptp(old, axis=0).max()
        for before, after in zip(self.geometry.membranes, geometry.membranes, strict=True):
            if before.where is None or after.where is None:
                continue
            nodes = self.tagged_mesh.part(self.tagged_mesh.layout.of(before.name))[1]
            counts = []
            for where, positions in ((before.where, old), (after.where, points)):
                gaps = linearised([of_points(level) for level in borders(where)], positions[nodes])[0]
                counts.append((np.abs(gaps) < reach).any(axis=1))
            if (counts[0] & ~counts[1]).any():
                raise InputError(
                    f"membranes.{before.name}.where: its border moves through the mesh as the "
                    "parameter varies. "
                    "Write it in proportion to the cell, as in 'z > R/2'; or let a rate depend on "
                    "the position."
                )


def _bodies(geometry: Geometry) -> dict[str, Body]:
    return {BULK: geometry, **geometry.bodies}


def _moved(mesh: Mesh, before: Body, after: Body) -> Array:
    if not before.shape:
        return mesh.points * (after.scale / before.scale)
    shape = SHAPES[before.shape]
    points = mesh.points - before.centre
    # A rod's straight part and its caps stretch apart.
    cores = []
    rests = []
    for half_widths in (shape.half_widths(**body.lengths) for body in (before, after)):
        cores.append(np.array([0, 0, shape.core(*half_widths)]))
        rests.append(np.array([*half_widths, 1.0][:3]) - cores[-1])
    on_core = np.clip(points, -cores[0], cores[0])
    # Its kinks are spread over the cells that hold them, which would otherwise fold.
    on_core[mesh.cells] = barycentric(mesh.dimension, mesh.degree) @ on_core[mesh.corners]
    stretch = cores[1][2] / (cores[0][2] or 1)
    return after.centre + on_core * stretch + (points - on_core) * rests[1] / rests[0]
