"""The wall of a built-in shape as a mesh that can be refined, cut along the edges of patches, and curved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh import curved
from bsfem.mesh.edge_splitting import edges_of, edges_to_halve, split
from bsfem.mesh.level_sets import lies_on, linearised, project
from bsfem.mesh.options import MESHING, TOLERANCES
from bsfem.mesh.shapes import Level
from bsfem.mesh.simplex import Mesh, basis, lattice


@dataclass(frozen=True)
class Shell:
    """Straight facets whose vertices lie on the `faces` of a convex body. With no faces, they are the wall.

    `cuts` are smooth levels, whose zeros hold the borders of the `patches`; a patch is true or false.
    """

    mesh: Mesh
    faces: Sequence[Level] = ()
    cuts: Sequence[Level] = ()
    patches: Sequence[Level] = ()

    def depth(self, points: Array) -> Array:
        """Estimate how far inside the body each point is."""
        return -linearised(self.faces, points)[0].max(axis=1)

    def on_wall(self, corners: Array) -> Array:
        """Return the centroids of some edges or facets, projected onto the wall."""
        onto = lies_on(self.faces, self.mesh.points)[corners].all(axis=1)
        return project(self.faces, self.mesh.points[corners].mean(axis=1), onto)

    def refined(self, marked: Array) -> Self:
        """Bisect the marked facets at their longest edges, with the new vertices on the wall."""
        edges, of_cells = edges_of(self.mesh)
        edges = edges[edges_to_halve(of_cells, np.isin(np.arange(len(edges)), of_cells[marked].min(axis=1)))]
        return replace(self, mesh=_with_vertices(self.mesh, edges, self.on_wall(edges)))

    def near(self, positions: Array) -> Array:
        """Mark the facets around the vertices that are nearest some points."""
        from scipy.spatial import KDTree

        return np.isin(self.mesh.cells, KDTree(self.mesh.points).query(positions)[1]).any(axis=1)

    def cut(self) -> Mesh:
        """Return the facets, split so that edges run along every cut."""
        mesh = self.mesh
        for count in range(1, len(self.cuts) + 1):
            levels = [*self.faces, *self.cuts[:count]]
            mesh = _snapped(mesh, levels)
            edges, _, positions = _crossings(mesh, levels)
            mesh = _with_vertices(mesh, edges, positions)
        return mesh

    def bent(self, mesh: Mesh, degree: int) -> Mesh:
        """Raise the result of `cut` to a degree, with its nodes projected onto the wall and the cuts."""
        straight = mesh.with_degree(degree)
        levels = [*self.faces, *self.cuts]
        if not self.faces or degree == 1:
            return straight
        ends = np.empty((len(straight.points), degree), dtype=int)
        rows = lattice(mesh.dimension, degree)
        ends[straight.cells] = mesh.cells[:, rows]
        onto = lies_on(levels, mesh.points)[ends].all(axis=1)
        on_face = onto & (np.arange(len(levels)) < len(self.faces))
        points = project(levels, straight.points, onto)
        plain = project(levels, straight.points, on_face)
        # An edge between two points of a cut may be a chord, which must not be drawn onto the cut.
        lengths = np.linalg.norm(np.ptp(mesh.points[ends], axis=1), axis=1)
        chords = np.linalg.norm(points - plain, axis=1) > 2 * MESHING.most_sagitta * lengths
        points[chords] = plain[chords]
        points = curved.blended(replace(straight, points=points), np.zeros(len(points), dtype=bool)).points
        return replace(straight, points=project(levels, points, on_face))

    def unresolved(self) -> Array:
        """Return the points where the cut facets fail to follow a patch's border, or bend too much."""
        bent = self.bent(self.cut(), 2)
        middles = project(self.faces, curved.centres(bent), self._faces_at(bent))
        true_border = self._border_points()
        return np.vstack([self._astray(bent, patch(middles), true_border, patch) for patch in self.patches])

    def _faces_at(self, mesh: Mesh) -> Array:
        return lies_on(self.faces, mesh.points)[mesh.corners].all(axis=1)

    def _border_points(self) -> tuple[Array, Array]:
        """Return points of the wall on the cuts, and the cuts' normals. A patch between vertices shows."""
        starts = curved.centres(self.mesh)
        points = []
        normals = []
        onto = np.column_stack([self._faces_at(self.mesh), np.ones(len(starts), dtype=bool)])
        for cut in self.cuts:
            levels = [*self.faces, cut]
            found = project(levels, starts, onto)
            distances, directions = linearised(levels, found)
            across = np.linalg.norm(np.cross(directions[:, -1:], directions[:, :-1]), axis=2) * onto[:, :-1]
            good = (
                (np.abs(distances[:, -1]) < TOLERANCES.on_level)
                & (np.abs(self.depth(found)) < TOLERANCES.on_level)
                & (across.max(axis=1) > 1e-3)
            )
            points.append(found[good])
            normals.append(directions[good, -1])
        return np.vstack(points), np.vstack(normals)

    def _astray(self, bent: Mesh, inside: Array, true_border: tuple[Array, Array], patch: Level) -> Array:
        from scipy.spatial import KDTree

        points, normals = true_border
        points = points[patch(points + 1e-7 * normals) != patch(points - 1e-7 * normals)]
        if bent.dimension == 1:
            rim = np.intersect1d(bent.corners[inside != 0], bent.corners[inside == 0])
            return points[KDTree(bent.points[rim]).query(points)[0] > 1e-6] if len(rim) else points
        nodes, distinct, _ = bent.facets()
        held = np.repeat(inside != 0, 3)
        rim = bent.points[nodes[held & (np.bincount(distinct, held)[distinct] == 1)]]
        if not len(rim):
            return points
        lengths = np.linalg.norm(rim[:, 0] - rim[:, 1], axis=1)
        bowed = np.linalg.norm(rim[:, 2] - rim[:, :2].mean(axis=1), axis=1) > MESHING.most_sagitta * lengths
        followed = (lies_on([*self.faces, *self.cuts], rim[:, 2]).sum(axis=1) >= 2) & ~bowed
        samples = basis(2, curved.grid(1, 16)) @ rim
        gaps, nearest = KDTree(samples.reshape(-1, 3)).query(points)
        least = MESHING.negligible_edge * lengths.sum()
        missed = gaps > np.maximum(lengths[nearest // samples.shape[1]] / 16, least)
        return np.vstack([rim[~followed & (lengths > least), 2], points[missed]])


def _with_vertices(mesh: Mesh, edges: Array, positions: Array) -> Mesh:
    return replace(mesh, points=np.vstack([mesh.points, positions]), cells=split(mesh, edges).corners)


def _crossings(mesh: Mesh, levels: Sequence[Level]) -> tuple[Array, Array, Array]:
    """Return the edges that the last level crosses, how far along, and the points, on the other levels."""
    on = lies_on(levels, mesh.points)
    edges = edges_of(mesh)[0]
    starts, ends = mesh.points[edges.T]
    inset = 1e-5 * np.subtract(*mesh.points[edges.T])
    # Just inside each edge, since a vertex may lie on a jump of the level.
    sides = np.sign([levels[-1](starts - inset), levels[-1](ends + inset)]).T
    crossed = (sides.prod(axis=1) < 0) & ~on[edges, -1].any(axis=1)
    edges = edges[crossed]
    starts = starts[crossed]
    ends = ends[crossed]
    sides = sides[crossed]
    onto = on[edges].all(axis=1)
    fractions = np.full(len(edges), 0.5)
    for halving in range(2, 12):
        guesses = project(levels, starts + fractions[:, None] * (ends - starts), onto)
        fractions += np.sign(levels[-1](guesses)) * sides[:, 0] / 2**halving
    onto[:, -1] = True
    positions = project(levels, guesses, onto)
    close = np.linalg.norm(positions - guesses, axis=1) < 0.01 * np.linalg.norm(ends - starts, axis=1)
    real = close & (lies_on(levels, positions) >= onto).all(axis=1)  # A jump changes the sign too.
    return edges[real], fractions[real], positions[real]


def _snapped(mesh: Mesh, levels: Sequence[Level]) -> Mesh:
    """Snap vertices onto the last level if near it, unless they would leave another or ruin a facet."""
    edges, fractions, positions = _crossings(mesh, levels)
    on = lies_on(levels, mesh.points)
    rows = np.arange(len(edges))
    vertices = edges[rows, 1 * (fractions > 0.5)]
    others = edges[rows, 1 * (fractions <= 0.5)]
    shares = np.minimum(fractions, 1 - fractions)
    allowed = np.flatnonzero((shares < MESHING.snap_distance) & (on[others] >= on[vertices]).all(axis=1))
    allowed = allowed[np.argsort(shares[allowed], kind="stable")]
    moves = allowed[np.sort(np.unique(vertices[allowed], return_index=True)[1])]
    before = _spans(mesh.points, mesh.cells)
    while True:
        points = mesh.points.copy()
        rank = np.full(len(mesh.points), -1)
        points[vertices[moves]] = positions[moves]
        rank[vertices[moves]] = np.arange(len(moves))
        flattened = (on[:, -1] | (rank >= 0))[mesh.cells].all(axis=1)
        shrunk = np.vecdot(_spans(points, mesh.cells), before) < 0.25 * np.vecdot(before, before)
        culprits = rank[mesh.cells[flattened | shrunk]].max(axis=1, initial=-1)  # the farthest moved of each
        if not (culprits >= 0).any():
            return replace(mesh, points=points)
        moves = np.delete(moves, culprits[culprits >= 0])


def _spans(points: Array, cells: Array) -> Array:
    """Return each facet's direction or normal, of a length in proportion to its measure."""
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    return edges[:, 0] if cells.shape[1] == 2 else np.cross(edges[:, 0], edges[:, 1])
