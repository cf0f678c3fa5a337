"""Moving a mesh's points to fit other lengths of its shapes, with its cells and regions as they are."""

from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.geometry import curved
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.description import Body, Geometry
from bsfem.geometry.levels import borders, linearised, of_points
from bsfem.geometry.shapes import SHAPES
from bsfem.geometry.simplex import Mesh, barycentric
from bsfem.model.species import BULK

OFF_BORDER = 1e-6  # of the cell's width


class Morph:
    """Each wall follows its own body, and the points between walls blend the bodies' moves."""

    def __init__(self, anatomy: Anatomy, geometry: Geometry) -> None:
        self.anatomy, self.geometry = anatomy, geometry

    def __call__(self, geometry: Geometry) -> Anatomy:
        mesh, before = self.anatomy.mesh, _bodies(self.geometry)
        moves = [_moved(mesh, before[name], body) for name, body in _bodies(geometry).items()]
        moved = replace(mesh, points=np.einsum("nb,bna->na", self._shares, moves))
        if (curved.folded(moved) & ~self._folded).any():
            raise InputError("the mesh cannot follow these lengths without folding. Try a narrower range.")
        self._check_patches(geometry, moved.points)
        return replace(self.anatomy, mesh=moved)

    @cached_property
    def _folded(self) -> Array:
        return curved.folded(self.anatomy.mesh)

    @cached_property
    def _shares(self) -> Array:
        """By point and body: 1 on its wall, 0 on the others, and harmonic along the edges between."""
        mesh, names = self.anatomy.mesh, list(_bodies(self.geometry))
        if len(names) == 1:
            return np.ones((len(mesh.points), 1))
        from scipy import sparse
        from scipy.sparse.linalg import splu

        shares, is_free = np.zeros((len(mesh.points), len(names))), np.zeros(len(mesh.points), dtype=bool)
        is_free[mesh.corners] = True
        for k, nodes in enumerate(self._walls(names)):
            shares[nodes], is_free[nodes] = np.eye(len(names))[k], False
        pairs = mesh.corners[:, list(combinations(range(mesh.dimension + 1), 2))]
        weights = mesh.measures()[:, None] / (np.subtract(*mesh.points[pairs.T]) ** 2).sum(axis=2).T
        links = sparse.csr_array((weights.ravel(), pairs.reshape(-1, 2).T), (len(shares),) * 2)
        links = links + links.T
        laplacian = (sparse.diags_array(links.sum(axis=1)) - links).tocsr()[is_free]
        if is_free.any():
            shares[is_free] = splu(laplacian[:, is_free].tocsc()).solve(-(laplacian @ shares))
        shares[mesh.cells] = barycentric(mesh.dimension, mesh.degree) @ shares[mesh.corners]
        return shares

    def _walls(self, names: list[str]) -> list[Array]:
        """The nodes of each body's own wall: the part of its compartment's boundary that reaches furthest."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        walls = []
        for name in names:
            part, nodes = self.anatomy.part(self.anatomy.layout.of(name))
            skin, rows = part.boundary
            ends = np.repeat(skin.cells[:, 0], skin.cells.shape[1]), skin.cells.ravel()
            links = sparse.coo_array((np.ones(skin.cells.size), ends), (len(rows),) * 2)
            labels = connected_components(links, directed=False)[1]
            walls.append(nodes[rows[labels == labels[skin.points[:, 0].argmax()]]])
        return walls

    def _check_patches(self, geometry: Geometry, points: Array) -> None:
        """Nodes on a patch's border must stay on it, or the patch would silently be another."""
        old = self.anatomy.mesh.points
        reach = OFF_BORDER * np.ptp(old, axis=0).max()
        for before, after in zip(self.geometry.membranes, geometry.membranes, strict=True):
            if before.where is None or after.where is None:
                continue
            nodes = self.anatomy.part(self.anatomy.layout.of(before.name))[1]
            counts = []
            for where, places in ((before.where, old), (after.where, points)):
                gaps = linearised([of_points(level) for level in borders(where)], places[nodes])[0]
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
    shape, points = SHAPES[before.shape], mesh.points - before.centre
    cores, rests = [], []  # A rod's straight part and its caps stretch apart.
    for half_widths in (shape.half_widths(**body.lengths) for body in (before, after)):
        cores.append(np.array([0, 0, shape.core(*half_widths)]))
        rests.append(np.array([*half_widths, 1.0][:3]) - cores[-1])
    on_core = np.clip(points, -cores[0], cores[0])
    # Its kinks are spread over the cells that hold them, which would otherwise fold.
    on_core[mesh.cells] = barycentric(mesh.dimension, mesh.degree) @ on_core[mesh.corners]
    stretch = cores[1][2] / (cores[0][2] or 1)
    return after.centre + on_core * stretch + (points - on_core) * rests[1] / rests[0]
