"""The wall of a built-in shape as a mesh that can be refined, cut along the edges of patches, and curved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bsfem.arrays import Array
from bsfem.geometry import curved
from bsfem.geometry.levels import ON, lies_on, linearised, project
from bsfem.geometry.shapes import Level
from bsfem.geometry.simplex import Mesh, basis, lattice
from bsfem.geometry.splitting import edges_of, edges_to_halve, split

SNAP = 0.35  # of an edge: a vertex this near a patch's border moves onto it, rather than leave a sliver
BOW = 0.07  # an edge's sagitta over its length; a parabola so bent encloses the area of an arc to 1e-4
SHORTEST = 1e-3  # of a border's length: an edge that is too short to matter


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
        """About how far inside the body each point is."""
        return -linearised(self.faces, points)[0].max(axis=1)

    def on_wall(self, corners: Array) -> Array:
        """The middles of some edges or facets, moved onto the wall."""
        onto = lies_on(self.faces, self.mesh.points)[corners].all(axis=1)
        return project(self.faces, self.mesh.points[corners].mean(axis=1), onto)

    def refined(self, marked: Array) -> Self:
        edges, of_cells = edges_of(self.mesh)
        edges = edges[edges_to_halve(of_cells, np.isin(np.arange(len(edges)), of_cells[marked].min(axis=1)))]
        return replace(self, mesh=_with_vertices(self.mesh, edges, self.on_wall(edges)))

    def near(self, places: Array) -> Array:
        """The facets around the vertices that are nearest some places."""
        from scipy.spatial import KDTree

        return np.isin(self.mesh.cells, KDTree(self.mesh.points).query(places)[1]).any(axis=1)

    def cut(self) -> Mesh:
        """The facets, with edges along every cut."""
        mesh = self.mesh
        for count in range(1, len(self.cuts) + 1):
            levels = [*self.faces, *self.cuts[:count]]
            mesh = _snapped(mesh, levels)
            edges, _, places = _crossings(mesh, levels)
            mesh = _with_vertices(mesh, edges, places)
        return mesh

    def bent(self, mesh: Mesh, degree: int) -> Mesh:
        """The result of `cut` with the nodes of a degree, on the wall and on the cuts."""
        straight, levels = mesh.with_degree(degree), [*self.faces, *self.cuts]
        if not self.faces or degree == 1:
            return straight
        ends, rows = np.empty((len(straight.points), degree), dtype=int), lattice(mesh.dimension, degree)
        ends[straight.cells] = mesh.cells[:, rows]
        onto = lies_on(levels, mesh.points)[ends].all(axis=1)
        on_face = onto & (np.arange(len(levels)) < len(self.faces))
        points, plain = project(levels, straight.points, onto), project(levels, straight.points, on_face)
        # An edge between two points of a cut may be a chord, which must not be drawn onto the cut.
        lengths = np.linalg.norm(np.ptp(mesh.points[ends], axis=1), axis=1)
        chords = np.linalg.norm(points - plain, axis=1) > 2 * BOW * lengths
        points[chords] = plain[chords]
        points = curved.blended(replace(straight, points=points), np.zeros(len(points), dtype=bool)).points
        return replace(straight, points=project(levels, points, on_face))

    def unresolved(self) -> Array:
        """The places where the cut facets fail to follow a patch's border, or bend too much to do so."""
        bent = self.bent(self.cut(), 2)
        middles = project(self.faces, curved.centres(bent), self._faces_at(bent))
        true_border = self._border_points()
        return np.vstack([self._astray(bent, patch(middles), true_border, patch) for patch in self.patches])

    def _faces_at(self, mesh: Mesh) -> Array:
        return lies_on(self.faces, mesh.points)[mesh.corners].all(axis=1)

    def _border_points(self) -> tuple[Array, Array]:
        """Points of the wall on the cuts, with the cuts' normals. A patch between vertices is found too."""
        starts, points, normals = curved.centres(self.mesh), [], []
        onto = np.column_stack([self._faces_at(self.mesh), np.ones(len(starts), dtype=bool)])
        for cut in self.cuts:
            levels = [*self.faces, cut]
            found = project(levels, starts, onto)
            distances, directions = linearised(levels, found)
            across = np.linalg.norm(np.cross(directions[:, -1:], directions[:, :-1]), axis=2) * onto[:, :-1]
            good = (
                (np.abs(distances[:, -1]) < ON)
                & (np.abs(self.depth(found)) < ON)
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
        bowed = np.linalg.norm(rim[:, 2] - rim[:, :2].mean(axis=1), axis=1) > BOW * lengths
        followed = (lies_on([*self.faces, *self.cuts], rim[:, 2]).sum(axis=1) >= 2) & ~bowed
        samples = basis(2, curved.grid(1, 16)) @ rim
        gaps, nearest = KDTree(samples.reshape(-1, 3)).query(points)
        least = SHORTEST * lengths.sum()
        missed = gaps > np.maximum(lengths[nearest // samples.shape[1]] / 16, least)
        return np.vstack([rim[~followed & (lengths > least), 2], points[missed]])


def _with_vertices(mesh: Mesh, edges: Array, places: Array) -> Mesh:
    return replace(mesh, points=np.vstack([mesh.points, places]), cells=split(mesh, edges).corners)


def _crossings(mesh: Mesh, levels: Sequence[Level]) -> tuple[Array, Array, Array]:
    """The edges that the last level crosses, how far along, and where. They stay on the other levels."""
    on, edges = lies_on(levels, mesh.points), edges_of(mesh)[0]
    (starts, ends), inset = mesh.points[edges.T], 1e-5 * np.subtract(*mesh.points[edges.T])
    # Just inside each edge, since a vertex may lie on a jump of the level.
    sides = np.sign([levels[-1](starts - inset), levels[-1](ends + inset)]).T
    crossed = (sides.prod(axis=1) < 0) & ~on[edges, -1].any(axis=1)
    edges, starts, ends, sides = edges[crossed], starts[crossed], ends[crossed], sides[crossed]
    onto = on[edges].all(axis=1)
    fractions = np.full(len(edges), 0.5)
    for halving in range(2, 12):
        guesses = project(levels, starts + fractions[:, None] * (ends - starts), onto)
        fractions += np.sign(levels[-1](guesses)) * sides[:, 0] / 2**halving
    onto[:, -1] = True
    places = project(levels, guesses, onto)
    close = np.linalg.norm(places - guesses, axis=1) < 0.01 * np.linalg.norm(ends - starts, axis=1)
    real = close & (lies_on(levels, places) >= onto).all(axis=1)  # A jump changes the sign too.
    return edges[real], fractions[real], places[real]


def _snapped(mesh: Mesh, levels: Sequence[Level]) -> Mesh:
    """With the vertices near the last level on it, unless they must leave another or ruin a facet."""
    edges, fractions, places = _crossings(mesh, levels)
    on, rows = lies_on(levels, mesh.points), np.arange(len(edges))
    vertices, others = edges[rows, 1 * (fractions > 0.5)], edges[rows, 1 * (fractions <= 0.5)]
    shares = np.minimum(fractions, 1 - fractions)
    allowed = np.flatnonzero((shares < SNAP) & (on[others] >= on[vertices]).all(axis=1))
    allowed = allowed[np.argsort(shares[allowed], kind="stable")]
    moves = allowed[np.sort(np.unique(vertices[allowed], return_index=True)[1])]
    before = _spans(mesh.points, mesh.cells)
    while True:
        points, rank = mesh.points.copy(), np.full(len(mesh.points), -1)
        points[vertices[moves]], rank[vertices[moves]] = places[moves], np.arange(len(moves))
        flattened = (on[:, -1] | (rank >= 0))[mesh.cells].all(axis=1)
        shrunk = np.vecdot(_spans(points, mesh.cells), before) < 0.25 * np.vecdot(before, before)
        culprits = rank[mesh.cells[flattened | shrunk]].max(axis=1, initial=-1)  # the farthest moved of each
        if not (culprits >= 0).any():
            return replace(mesh, points=points)
        moves = np.delete(moves, culprits[culprits >= 0])


def _spans(points: Array, cells: Array) -> Array:
    """Each facet's direction or normal, of a length in proportion to its measure."""
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    return edges[:, 0] if cells.shape[1] == 2 else np.cross(edges[:, 0], edges[:, 1])
