"""Cutting a curved mesh along level sets, so that each of them is made of facets.

Edges are split where a level crosses them, and the new facets are bent onto it. A vertex that is near a level
moves onto it instead, lest it leave a sliver. Nodes keep to the walls, and to the earlier levels.
"""

from dataclasses import replace

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh import curved
from bsfem.mesh.adapt.bisection import halved
from bsfem.mesh.description import Geometry
from bsfem.mesh.edge_splitting import edges_of, local_edges
from bsfem.mesh.level_sets import borders, linearised, of_points, project
from bsfem.mesh.options import FITTING, MESHING, TOLERANCES
from bsfem.mesh.shapes import SHAPES, Level
from bsfem.mesh.simplex import Mesh, barycentric, basis
from bsfem.mesh.tagged_mesh import TaggedMesh


def cells_or_membranes(tagged_mesh: TaggedMesh, on_membranes: bool) -> Mesh:
    """Return all cells, or the facets of all membranes from each of their sides."""
    mesh = tagged_mesh.mesh
    return mesh.on_facets(tagged_mesh.tags[:, 1:].ravel() >= 0) if on_membranes else mesh


def sides(part: Mesh, level: Level) -> Array:
    """Return the sign of a level in the middle of each cell."""
    return np.sign(level(curved.centres(part)))


class Cutter:
    """A mesh in the course of being cut. Its points, and those of the levels, are in multiples of `unit`."""

    def __init__(self, tagged_mesh: TaggedMesh, geometry: Geometry, unit: float) -> None:
        mesh = replace(tagged_mesh.mesh, points=tagged_mesh.mesh.points / unit)
        self._unit = unit
        self._tagged = replace(tagged_mesh, mesh=mesh)
        faces = _faces(geometry, unit)
        self._levels = faces + _patch_borders(geometry, unit)
        nodes, distinct, counts = mesh.facets()
        own = np.repeat(tagged_mesh.tags[:, 0], mesh.dimension + 1)
        is_wall = (counts[distinct] == 1) | (np.bincount(distinct, own)[distinct] != 2 * own)
        on_wall = np.isin(np.arange(len(mesh.points)), nodes[is_wall])
        gaps = np.abs(linearised(self._levels, mesh.points)[0])
        # By node and level. Nodes of a wall that has no formula, such as a file's, cannot move at all.
        self._is_on = (gaps < FITTING.on_wall) & on_wall[:, None]
        self._is_fixed = on_wall & ~self._is_on[:, : len(faces)].any(axis=1)

    @property
    def result(self) -> TaggedMesh:
        """The mesh as it is now, in its own unit."""
        return replace(self._tagged, mesh=replace(self._mesh, points=self._mesh.points * self._unit))

    def cut(self, level: Level, on_membranes: bool) -> None:
        """Make the cells follow a level; or just the membranes."""
        self._levels.append(level)
        is_on = np.abs(linearised([level], self._mesh.points)[0]) < TOLERANCES.on_level
        self._is_on = np.hstack([self._is_on, is_on])
        self._snap(on_membranes)
        self._split(on_membranes)
        self._bend(on_membranes)

    @property
    def _mesh(self) -> Mesh:
        return self._tagged.mesh

    def _crossings(self, on_membranes: bool) -> tuple[Array, Array, Array]:
        """The edges that the last level crosses, as their nodes in order; how far along; and where."""
        level = self._levels[-1]
        part = cells_or_membranes(self._tagged, on_membranes)
        edges = _edge_nodes(part)
        signs = np.sign(level(part.points))[edges[:, :2]]
        is_crossed = (signs.prod(axis=1) < 0) & ~self._is_on[edges[:, :2], -1].any(axis=1)
        edges = edges[is_crossed]
        fractions = np.full(len(edges), 0.5)
        for halving in range(2, 45):
            shapes = basis(part.degree, np.column_stack([1 - fractions, fractions]))
            positions = np.einsum("nk,nka->na", shapes, part.points[edges])
            fractions += np.sign(level(positions)) * signs[is_crossed, 0] / 2**halving
        return edges, fractions, positions

    def _snap(self, on_membranes: bool) -> None:
        mesh = self._mesh
        edges, fractions, positions = self._crossings(on_membranes)
        vertices = edges[np.arange(len(edges)), 1 * (fractions > 0.5)]
        shares = np.minimum(fractions, 1 - fractions)
        keeps_to_levels = (self._is_on[edges].all(axis=1) >= self._is_on[vertices]).all(axis=1)
        is_allowed = (shares < MESHING.snap_distance) & keeps_to_levels & ~self._is_fixed[vertices]
        allowed = np.flatnonzero(is_allowed)[np.argsort(shares[is_allowed], kind="stable")]
        chosen = allowed[np.sort(np.unique(vertices[allowed], return_index=True)[1])]
        before = _least_jacobians(mesh, mesh.cells)
        while len(chosen):
            moved = vertices[chosen]
            rank = np.full(len(mesh.points), -1)
            rank[moved] = np.arange(len(moved))
            is_near = (rank[mesh.corners] >= 0).any(axis=1)
            near = mesh.cells[is_near]
            corners = mesh.corners[is_near]
            moves = np.zeros(mesh.points.shape)
            moves[moved] = positions[chosen] - mesh.points[moved]
            moves[near] = barycentric(mesh.dimension, mesh.degree) @ moves[corners]
            is_on = self._is_on.copy()
            is_on[moved, -1] = True
            is_on[np.setdiff1d(near[moves[near].any(axis=2)], moved), -1] = False
            new = self._projected(mesh.points + moves, is_on, moves.any(axis=1))
            is_spoilt = _least_jacobians(new, near) < FITTING.least_shrinking * before[is_near]
            is_spoilt |= is_on[corners, -1].all(axis=1)
            if not is_spoilt.any():
                self._tagged = replace(self._tagged, mesh=new)
                self._is_on = is_on
                return
            chosen = np.delete(chosen, rank[corners[is_spoilt]].max(axis=1))  # the farthest moved of each

    def _split(self, on_membranes: bool) -> None:
        edges, fractions, _ = self._crossings(on_membranes)
        if not len(edges):
            return
        self._tagged, prolongation, _ = halved(self._tagged, edges[:, :2], fractions)
        is_source = (prolongation.weights != 0)[..., None]
        is_on = (self._is_on[prolongation.sources] | ~is_source).all(axis=1)
        self._is_fixed = (self._is_fixed[prolongation.sources] | ~is_source[..., 0]).all(axis=1)
        gaps = np.abs(linearised(self._levels, self._mesh.points)[0])
        is_on &= gaps < FITTING.on_curved_facet  # A straight edge between two nodes of a wall may be a chord.
        is_on[:, -1] |= gaps[:, -1] < TOLERANCES.on_level
        self._is_on = is_on

    def _bend(self, on_membranes: bool) -> None:
        """Project the nodes between the two sides onto the level, unless that would fold a cell."""
        mesh = self._mesh
        part = cells_or_membranes(self._tagged, on_membranes)
        if part.dimension > 1:
            nodes, distinct, _ = part.facets()
            signs = np.repeat(sides(part, self._levels[-1]), part.dimension + 1)
            is_between = (np.bincount(distinct, signs > 0) > 0) & (np.bincount(distinct, signs < 0) > 0)
            is_whole = self._is_on[nodes[:, : part.dimension], -1].all(axis=1)
            self._is_on[nodes[is_between[distinct] & is_whole], -1] = True
        is_held = self._is_on.any(axis=1)
        moves = self._projected(mesh.points, self._is_on, is_held).points - mesh.points
        moves = curved.blended(replace(mesh, points=moves), self._is_fixed).points
        moves = self._projected(mesh.points + moves, self._is_on, is_held).points - mesh.points
        near = mesh.cells[(np.abs(moves) > TOLERANCES.on_level).any(axis=1)[mesh.cells].any(axis=1)]
        while len(near):
            faulty = near[curved.folded(replace(mesh, points=mesh.points + moves, cells=near))]
            if not moves[faulty].any():
                break
            moves[faulty] = 0
        self._tagged = replace(self._tagged, mesh=replace(mesh, points=mesh.points + moves))

    def _projected(self, points: Array, is_on: Array, may_move: Array) -> Mesh:
        onto = is_on & (may_move & ~self._is_fixed)[:, None]
        return replace(self._mesh, points=project(self._levels, points, onto))


def _faces(geometry: Geometry, unit: float) -> list[Level]:
    """The walls of the built-in shapes, and the axis of a half-section."""
    bodies = (body for body in (geometry, *geometry.bodies.values()) if body.shape)
    faces = [f for b in bodies for f in SHAPES[b.shape or ""].levels(b.lengths, np.array(b.centre), unit)]
    return [*faces, lambda points: points[:, 0]] if geometry.axisymmetric and geometry.shape else faces


def _patch_borders(geometry: Geometry, unit: float) -> list[Level]:
    conditions = (membrane.where for membrane in geometry.membranes if membrane.where is not None)
    return [of_points(level, unit) for condition in conditions for level in borders(condition)]


def _edge_nodes(mesh: Mesh) -> Array:
    """The nodes of each distinct edge, longest first, as the cells of a curve."""
    d = mesh.dimension
    of_cells = edges_of(mesh)[1]
    own = barycentric(d, mesh.degree)
    along = barycentric(1, mesh.degree) @ np.eye(d + 1)[local_edges(d)]
    local = np.abs(along[:, :, None] - own).sum(axis=3).argmin(axis=2)
    return mesh.cells[:, local].reshape(-1, mesh.degree + 1)[np.unique(of_cells, return_index=True)[1]]


def _least_jacobians(mesh: Mesh, cells: Array) -> Array:
    points = curved.grid(mesh.dimension, mesh.degree + 1)
    parts = (curved.densities(mesh, mesh.points[cells[part]], points) for part in curved.chunks(len(cells)))
    return np.concatenate([part.min(axis=1) for part in parts])
