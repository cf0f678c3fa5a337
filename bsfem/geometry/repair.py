"""Mending the common defects of mesh files, with a note for each."""

from dataclasses import replace

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError, log
from bsfem.geometry import curved, jacobians
from bsfem.geometry.boxes import overlapping
from bsfem.geometry.simplex import Mesh, barycentric, lattice, node_order, unique_rows

FLAT = 1e-9  # quality below which a cell has no measure
MOST_PLACES = 3  # that one message lists; more would not fit its line
_FUSE = "Fuse them before meshing: in Gmsh, with BooleanFragments or Coherence."


def note(count: int | np.integer, what: str) -> None:
    if count:
        log.warning(f"mesh mended: {what.format(int(count))}.")


def place(points: Array) -> str:
    """The centre of some points, for a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in points.reshape(-1, 3).mean(axis=0)) + ")"


def components(count: int, pairs: Array) -> Array:
    """A label for each of `count` things, shared by those that `pairs` link."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def pieces(mesh: Mesh) -> Array:
    """Return a number for each cell, from 0, that is shared by the cells that nodes connect."""
    corners = mesh.corners
    pairs = np.column_stack([np.repeat(corners[:, 0], mesh.dimension), corners[:, 1:].ravel()])
    return np.unique(components(len(mesh.points), pairs)[corners[:, 0]], return_inverse=True)[1]


def welded(mesh: Mesh) -> Mesh:
    """Without unused nodes, repeated vertices, repeated cells, and cells that use a vertex twice."""
    from scipy.spatial import KDTree

    before = len(mesh.points)
    mesh = mesh.compact()[0]
    note(before - len(mesh.points), "dropped {} unused nodes")

    mesh = replace(mesh, cells=unique_cells(mesh))
    points = mesh.points
    # Copies of a vertex may differ by the rounding of a text file, but by far less than an edge.
    reach = min(1e-6 * np.ptp(points, axis=0).max(), 1e-3 * np.median(mesh.edge_lengths()))
    labels = components(len(points), KDTree(points).query_pairs(reach, output_type="ndarray"))
    first = np.unique(labels, return_index=True)[1]
    note(len(points) - len(first), "merged {} repeated vertices")
    mesh = replace(mesh, points=points[first], cells=labels[mesh.cells])

    whole = (np.diff(np.sort(mesh.corners, axis=1), axis=1) > 0).all(axis=1)
    note((~whole).sum(), "dropped {} degenerate cells")
    if not whole.any():
        raise InputError("all of its cells are degenerate.")
    mesh = replace(mesh, cells=mesh.cells[whole])
    return replace(mesh, cells=unique_cells(mesh)).compact()[0]


def unique_cells(mesh: Mesh) -> Array:
    first = np.sort(unique_rows(np.sort(mesh.corners, axis=1))[0])
    note(len(mesh.cells) - len(first), "dropped {} repeated cells")
    return mesh.cells[first]


def mend_cells(mesh: Mesh) -> Mesh:
    """Return a volume mesh whose cells are distinct, positive throughout and joined facet to facet."""
    mesh = _without_flat_cells(welded(mesh))
    if mesh.degree > 1:
        _refuse_folds(mesh)
        _refuse_gaps(mesh)
    mesh, count = oriented(mesh)
    note(count, "turned {} inverted cells")
    nodes, distinct, counts = mesh.facets()
    if counts.max() > 2:
        where = place(mesh.points[nodes[np.argmax(counts[distinct])]])
        raise InputError(f"its cells overlap: more than two share a facet near {where}. {_FUSE}")
    _refuse_overlaps(mesh)
    return mesh


def _refuse_folds(mesh: Mesh) -> None:
    """To unfold a cell would move nodes that may lie on a membrane, so that is left to the mesher."""
    if (folded := np.flatnonzero(jacobians.changes_sign(mesh))).size:
        where = ", ".join(place(mesh.points[corners]) for corners in mesh.corners[folded[:MOST_PLACES]])
        raise InputError(
            f"{len(folded):,} of its {len(mesh.cells):,} curved cells are folded: the Jacobian determinant "
            f"changes sign inside them, as near {where}. Mesh it with smaller cells, with straight ones, or "
            "with Gmsh's Mesh.HighOrderOptimize = 2. If most are folded, the file may list their nodes in "
            "another order than its format does."
        )


def _refuse_gaps(mesh: Mesh) -> None:
    """Cells that share the corners of an edge or a face must share the nodes on it too."""
    keys = np.sort(mesh.corners[:, lattice(mesh.dimension, mesh.degree)], axis=2)
    first, distinct, _ = unique_rows(keys.reshape(-1, mesh.degree))
    nodes = mesh.cells.ravel()
    if (differs := nodes != nodes[first][distinct]).any():
        count = np.isin(distinct, distinct[differs]).reshape(mesh.cells.shape).any(axis=1).sum()
        raise InputError(
            f"{count:,} of its curved cells share an edge's or a face's corners but not the nodes on it, as "
            f"near {place(mesh.points[nodes[differs.argmax()]])}. Mesh it again."
        )


def _refuse_overlaps(mesh: Mesh) -> None:
    """Cells must lie on both sides of each inner facet, and none just outside the boundary."""
    d, (nodes, distinct, counts) = mesh.dimension, mesh.facets()
    swaps = sum(nodes[:, i] > nodes[:, j] for i in range(d) for j in range(i + 1, d))
    if (folded := np.abs(np.bincount(distinct, 1 - 2 * (swaps % 2))) > 1).any():
        where = place(mesh.points[nodes[np.argmax(folded[distinct])]])
        raise InputError(
            f"its cells overlap: two lie on one side of their facet near {where}. Mesh it again."
        )
    rows = np.flatnonzero(counts[distinct] == 1)
    middles, cells = mesh.points[nodes[rows, :d]].mean(axis=1), mesh.points[mesh.corners]
    # The probes take cells as straight. Those whose corners are flat or inside out cover their neighbours.
    is_plain = ~_has_inverted_corners(mesh) & (mesh.quality() >= FLAT)
    is_plain = ~np.isin(mesh.corners, mesh.corners[~is_plain]).any(axis=1)
    inward = cells[rows // (d + 1)].mean(axis=1) - middles
    for depth, fault in ((0.5, "overlap"), (-1e-3, "touch without sharing their nodes")):
        probes = middles + depth * inward
        for i, j in overlapping(probes[:, None], cells):
            owners = rows[i] // (d + 1)
            is_other = (owners != j) & is_plain[owners] & is_plain[j]
            i, j = (pair[is_other] for pair in (i, j))
            edges, offsets = cells[j, 1:, :d] - cells[j, :1, :d], (probes[i] - cells[j, 0])[:, :d, None]
            shares = np.linalg.solve(edges.swapaxes(1, 2), offsets)[..., 0]
            if (inside := (shares.min(axis=1) > -1e-9) & (shares.sum(axis=1) < 1 + 1e-9)).any():
                raise InputError(f"two of its volumes {fault}, near {place(probes[i[inside][0]])}. {_FUSE}")


def oriented(mesh: Mesh) -> tuple[Mesh, int]:
    """Return the mesh with every cell positive, and how many were turned."""
    # A thin curved cell can be sound although its corners are inside out.
    inverted = jacobians.is_inverted(mesh) if mesh.degree > 1 else _has_inverted_corners(mesh)
    return turned(mesh, inverted), int(inverted.sum())


def _has_inverted_corners(mesh: Mesh) -> Array:
    edges = mesh.points[mesh.corners[:, 1:]] - mesh.points[mesh.corners[:, :1]]
    return np.linalg.det(edges[..., mesh.axes]) < 0


def turned(mesh: Mesh, chosen: Array) -> Mesh:
    """With the chosen cells mirrored."""
    d = mesh.dimension
    mirror = node_order(barycentric(d, mesh.degree)[:, [0, *range(2, d + 1)]], mesh.degree)
    return replace(mesh, cells=np.where(chosen[:, None], mesh.cells[:, mirror], mesh.cells))


def _without_flat_cells(mesh: Mesh) -> Mesh:
    """Drop the cells of no measure. One that joins its neighbours would leave a crack, so they are split."""
    flat = mesh.quality() < FLAT
    if mesh.degree > 1 and flat.any():  # A curved cell can have a measure that its corners lack.
        suspects = replace(mesh, cells=mesh.cells[flat])
        flat[flat] = curved.measures(suspects) < FLAT * suspects.edge_lengths().max(axis=1) ** mesh.dimension
    if flat.all():
        raise InputError("all of its cells are flat.")
    note(flat.sum(), "dropped {} degenerate cells")
    points, cells = mesh.points, mesh.cells[~flat]
    for corners in mesh.corners[flat]:
        touching = np.isin(cells[:, : mesh.dimension + 1], corners).sum(axis=1) == mesh.dimension
        # The facets around a flat cell cover it once if it lies on the surface, and twice if it is buried.
        facets = cells[touching][np.isin(cells[touching], corners)].reshape(-1, mesh.dimension)
        covered = Mesh(points, facets, mesh.dimension - 1).measures().sum()
        own = Mesh(points, Mesh(points, corners[None], mesh.dimension).facets()[0], mesh.dimension - 1)
        if covered > 0.75 * own.measures().sum():
            if mesh.degree > 1:
                raise InputError(
                    f"a curved cell inside it is flat, near {place(points[corners])}. Mesh it again."
                )
            points, cells = _close_crack(points, cells, corners)
    return replace(mesh, points=points, cells=cells).compact()[0]


def _close_crack(points: Array, cells: Array, corners: Array) -> tuple[Array, Array]:
    """Make the two sides of a flat cell conform, by splitting both at the point that they have in common."""
    local = points[corners] - points[corners].mean(axis=0)
    dependence = np.linalg.svd(np.vstack([local.T / np.abs(local).max(), np.ones(len(corners))]))[2][-1]
    sides = sorted((dependence > 1e-6, dependence < -1e-6), key=np.count_nonzero)
    if np.count_nonzero(sides[0]) == 1:
        common, sides = corners[sides[0]][0], sides[1:]
    else:
        common = len(points)
        points = np.vstack(
            [points, np.average(points[corners[sides[0]]], axis=0, weights=dependence[sides[0]])]
        )
    for face in (corners[side] for side in sides):
        split = np.isin(cells, face).sum(axis=1) == len(face)
        cells = np.vstack([cells[~split], *(np.where(cells[split] == v, common, cells[split]) for v in face)])
    return points, cells
