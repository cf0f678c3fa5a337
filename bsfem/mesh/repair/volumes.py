"""Mending the common defects of mesh files, with a note for each."""

from dataclasses import replace

import numpy as np

from bsfem.arrays import Array, format_point
from bsfem.errors import InputError, log
from bsfem.mesh import curved, jacobians
from bsfem.mesh.connectivity import components
from bsfem.mesh.orientation import has_inverted_corners, oriented
from bsfem.mesh.repair.bounding_boxes import overlapping
from bsfem.mesh.repair.options import REPAIR
from bsfem.mesh.simplex import Mesh, lattice, unique_rows

MOST_PLACES = 3  # that one message lists; more would not fit its line
_FUSE = "Fuse them before meshing: in Gmsh, with BooleanFragments or Coherence."


def note(count: int | np.integer, what: str) -> None:
    """Warn of a repair that was made `count` times, if any. `what` has {} for the count."""
    if count:
        log.warning(f"mesh mended: {what.format(int(count))}.")


def welded(mesh: Mesh) -> Mesh:
    """Merge coincident vertices, and drop unused nodes, repeated cells and cells that use a vertex twice."""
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
    """Return the cells without repeats, and warn if there were any."""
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
        where = format_point(mesh.points[nodes[np.argmax(counts[distinct])]])
        raise InputError(f"its cells overlap: more than two share a facet near {where}. {_FUSE}")
    _refuse_overlaps(mesh)
    return mesh


def _refuse_folds(mesh: Mesh) -> None:
    """Refuse cells whose Jacobian changes sign. To unfold them could move nodes of a membrane."""
    if (folded := np.flatnonzero(jacobians.changes_sign(mesh))).size:
        where = ", ".join(
            format_point(mesh.points[corners]) for corners in mesh.corners[folded[:MOST_PLACES]]
        )
        raise InputError(
            f"{len(folded):,} of its {len(mesh.cells):,} curved cells are folded: the Jacobian determinant "
            f"changes sign inside them, as near {where}. Mesh it with smaller cells, with straight ones, or "
            "with Gmsh's Mesh.HighOrderOptimize = 2. If most are folded, the file may list their nodes in "
            "another order than its format does."
        )


def _refuse_gaps(mesh: Mesh) -> None:
    """Refuse curved cells that share the corners of an edge or a face, but not the nodes on it."""
    keys = np.sort(mesh.corners[:, lattice(mesh.dimension, mesh.degree)], axis=2)
    first, distinct, _ = unique_rows(keys.reshape(-1, mesh.degree))
    nodes = mesh.cells.ravel()
    if (differs := nodes != nodes[first][distinct]).any():
        count = np.isin(distinct, distinct[differs]).reshape(mesh.cells.shape).any(axis=1).sum()
        raise InputError(
            f"{count:,} of its curved cells share an edge's or a face's corners but not the nodes on it, as "
            f"near {format_point(mesh.points[nodes[differs.argmax()]])}. Mesh it again."
        )


def _refuse_overlaps(mesh: Mesh) -> None:
    """Refuse cells that lie on one side of a shared facet, overlap, or touch without conforming."""
    d = mesh.dimension
    nodes, distinct, counts = mesh.facets()
    swaps = sum(nodes[:, i] > nodes[:, j] for i in range(d) for j in range(i + 1, d))
    if (folded := np.abs(np.bincount(distinct, 1 - 2 * (swaps % 2))) > 1).any():
        where = format_point(mesh.points[nodes[np.argmax(folded[distinct])]])
        raise InputError(
            f"its cells overlap: two lie on one side of their facet near {where}. Mesh it again."
        )
    rows = np.flatnonzero(counts[distinct] == 1)
    middles = mesh.points[nodes[rows, :d]].mean(axis=1)
    cells = mesh.points[mesh.corners]
    # The probes take cells as straight. Those whose corners are flat or inside out cover their neighbours.
    is_plain = ~has_inverted_corners(mesh) & (mesh.quality() >= REPAIR.flat_quality)
    is_plain = ~np.isin(mesh.corners, mesh.corners[~is_plain]).any(axis=1)
    inward = cells[rows // (d + 1)].mean(axis=1) - middles
    for depth, fault in ((0.5, "overlap"), (-1e-3, "touch without sharing their nodes")):
        probes = middles + depth * inward
        for i, j in overlapping(probes[:, None], cells):
            owners = rows[i] // (d + 1)
            is_other = (owners != j) & is_plain[owners] & is_plain[j]
            i, j = (pair[is_other] for pair in (i, j))
            edges = cells[j, 1:, :d] - cells[j, :1, :d]
            offsets = (probes[i] - cells[j, 0])[:, :d, None]
            reference = np.linalg.solve(edges.swapaxes(1, 2), offsets)[..., 0]
            if (inside := (reference.min(axis=1) > -1e-9) & (reference.sum(axis=1) < 1 + 1e-9)).any():
                raise InputError(
                    f"two of its volumes {fault}, near {format_point(probes[i[inside][0]])}. {_FUSE}"
                )


def _without_flat_cells(mesh: Mesh) -> Mesh:
    """Drop the cells of no measure. One that joins its neighbours would leave a crack, so they are split."""
    flat = mesh.quality() < REPAIR.flat_quality
    if mesh.degree > 1 and flat.any():  # A curved cell can have a measure that its corners lack.
        suspects = replace(mesh, cells=mesh.cells[flat])
        flat[flat] = (
            curved.measures(suspects)
            < REPAIR.flat_quality * suspects.edge_lengths().max(axis=1) ** mesh.dimension
        )
    if flat.all():
        raise InputError("all of its cells are flat.")
    note(flat.sum(), "dropped {} degenerate cells")
    points = mesh.points
    cells = mesh.cells[~flat]
    for corners in mesh.corners[flat]:
        touching = np.isin(cells[:, : mesh.dimension + 1], corners).sum(axis=1) == mesh.dimension
        # The facets around a flat cell cover it once if it lies on the surface, and twice if it is buried.
        facets = cells[touching][np.isin(cells[touching], corners)].reshape(-1, mesh.dimension)
        covered = Mesh(points, facets, mesh.dimension - 1).measures().sum()
        own = Mesh(points, Mesh(points, corners[None], mesh.dimension).facets()[0], mesh.dimension - 1)
        if covered > 0.75 * own.measures().sum():
            if mesh.degree > 1:
                raise InputError(
                    f"a curved cell inside it is flat, near {format_point(points[corners])}. Mesh it again."
                )
            points, cells = _close_crack(points, cells, corners)
    return replace(mesh, points=points, cells=cells).compact()[0]


def _close_crack(points: Array, cells: Array, corners: Array) -> tuple[Array, Array]:
    """Make the two sides of a flat cell conform, by splitting both at the point that they have in common."""
    local = points[corners] - points[corners].mean(axis=0)
    dependence = np.linalg.svd(np.vstack([local.T / np.abs(local).max(), np.ones(len(corners))]))[2][-1]
    sides = sorted((dependence > 1e-6, dependence < -1e-6), key=np.count_nonzero)
    if np.count_nonzero(sides[0]) == 1:
        common = corners[sides[0]][0]
        sides = sides[1:]
    else:
        common = len(points)
        points = np.vstack(
            [points, np.average(points[corners[sides[0]]], axis=0, weights=dependence[sides[0]])]
        )
    for face in (corners[side] for side in sides):
        split = np.isin(cells, face).sum(axis=1) == len(face)
        cells = np.vstack([cells[~split], *(np.where(cells[split] == v, common, cells[split]) for v in face)])
    return points, cells
