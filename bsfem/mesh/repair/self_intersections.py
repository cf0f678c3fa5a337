"""Removing the places where a closed surface crosses itself or branches, with little change."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh import curved
from bsfem.mesh.adapt.surface_remeshing import with_volumes
from bsfem.mesh.connectivity import components
from bsfem.mesh.edge_splitting import edges_of, edges_to_halve, split
from bsfem.mesh.locate import interpolation
from bsfem.mesh.repair import closed_surfaces
from bsfem.mesh.repair.holes import patched, rims
from bsfem.mesh.repair.options import REPAIR
from bsfem.mesh.simplex import Mesh


def faults_of(surface: Mesh) -> Array:
    """Mark the triangles that intersect another, have a non-manifold edge, or lie folded on a neighbour."""
    edges, distinct, counts = surface.facets()
    points = surface.points
    faulty = closed_surfaces.crossed_facets([surface])[0] | (counts[distinct] != 2).reshape(-1, 3).any(axis=1)
    ends = points[np.sort(edges, axis=1)]
    tips = points[np.roll(surface.cells, -2, axis=1).ravel()]
    normals = np.cross(ends[:, 1] - ends[:, 0], tips - ends[:, 0])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    sums = np.transpose([np.bincount(distinct, part) for part in normals.T])
    # Gmsh takes two triangles at under a tenth of a degree for overlapping.
    return faulty | (np.linalg.norm(sums, axis=1) > 2 * np.cos(np.radians(0.2) / 2))[distinct].reshape(
        -1, 3
    ).any(axis=1)


def untangled(surface: Mesh, faults: Array) -> Iterator[Mesh]:
    """Yield candidate surfaces without faults, by several methods, any of which may fail.

    Long triangles, such as those of a fan, are first cut short, so that only their ends need go.
    """
    for multiple in (2, 1, 4, np.inf):
        start = _shortened(surface, faults, multiple * np.median(surface.edge_lengths()))
        if result := _without_faults(start, faults_of(start)):
            yield result
            if not faults_of(result := _inflated(start, result)).any():
                yield result


def _inflated(before: Mesh, after: Mesh) -> Mesh:
    """Bulge the patches, which have least area, to give back the volume that they cut off."""
    from scipy.spatial import KDTree

    is_patch = KDTree(curved.centres(before)).query(curved.centres(after))[0] > 1e-9 * np.ptp(before.points)
    fine = closed_surfaces.outward(_shortened(after, is_patch, 2 * np.median(before.edge_lengths())))
    # Only the points well off the old surface move. Elsewhere the cell may be a thin skirt, with no room.
    gaps = np.linalg.norm(interpolation(before, fine.points)(before.points) - fine.points, axis=1)
    is_off = gaps > 0.2 * gaps.max() + 1e-9 * np.ptp(before.points)
    volume = np.array([closed_surfaces.enclosed(before)])
    return replace(fine, points=with_volumes(fine.points, [fine.cells], volume, is_off[:, None]))


def _shortened(surface: Mesh, chosen: Array, length: float) -> Mesh:
    while (long := chosen & (surface.edge_lengths().max(axis=1) > length)).any():
        edges, of_cells = edges_of(surface)
        edges = edges[edges_to_halve(of_cells, np.isin(np.arange(len(edges)), of_cells[long].min(axis=1)))]
        parts = split(surface, edges)
        surface = Mesh(np.vstack([surface.points, surface.points[edges].mean(axis=1)]), parts.corners, 2)
        chosen = chosen[parts.parents]
    return surface


def _without_faults(surface: Mesh, faults: Array) -> Mesh | None:
    """Cut out each connected cluster of faults, as sparingly as will lessen them, and patch the hole."""
    while faults.any():
        cells = surface.cells[faults]
        clusters = components(len(surface.points), np.vstack([cells[:, :2], cells[:, 1:]]))
        cluster = faults & (clusters[surface.cells[:, 0]] == clusters[cells[0, 0]])
        tries = (_repatched(surface, faults, cut) for cut in _cuts(surface, cluster))
        if not (found := next(filter(None, tries), None)):
            return None
        surface, faults = found
    return surface


def _cuts(surface: Mesh, cluster: Array) -> Iterator[Array]:
    """Yield sets of triangles to cut: those round a fan's hub, then ever more rings round the cluster."""
    counts = np.bincount(surface.cells[cluster].ravel())
    if counts.max() > 6:
        yield (surface.cells == counts.argmax()).any(axis=1)
    cluster = cluster.copy()
    for _, rows in list(closed_surfaces.piercings(replace(surface, cells=surface.cells[cluster]), surface)):
        cluster[rows] = True
    for _ in range(REPAIR.most_rings + 1):
        yield cluster
        cluster = np.isin(surface.cells, surface.cells[cluster]).any(axis=1)


def _repatched(surface: Mesh, faults: Array, cut: Array) -> tuple[Mesh, Array] | None:
    """Replace the cut triangles by a patch. Return the surface and its faults, if those are fewer."""
    if cut.mean() > 0.5:
        return None
    rest = replace(surface, cells=surface.cells[~cut])
    sheets = closed_surfaces.consistent(rest)[1]
    # What the cut parts from the main sheet goes too, or it would be left as a speck of its own.
    beside = np.unique(sheets[np.isin(rest.cells, surface.cells[cut]).any(axis=1)])
    islands = np.isin(sheets, beside[np.argsort(np.bincount(sheets, rest.measures())[beside])][:-1])
    rest = replace(rest, cells=rest.cells[~islands])
    kept = len(rest.cells)
    for rim in list(rims(rest)):
        rest = patched(rest, rim)
    # Only what is near the change needs another look, with the neighbours that decide its faults.
    changed = np.vstack([surface.points[surface.cells[cut]], rest.points[rest.cells[kept:]]]).reshape(-1, 3)
    near = _within(rest, changed)
    left = np.append(faults[~cut][~islands], np.ones(len(rest.cells) - kept, bool))
    around = _within(rest, rest.points[rest.cells[near]].reshape(-1, 3)) if near.any() else near
    if near.any():
        left[near] = faults_of(replace(rest, cells=rest.cells[around]))[near[around]]
    return (rest, left) if left.sum() < faults.sum() else None


def _within(surface: Mesh, points: Array) -> Array:
    corners = surface.points[surface.cells]
    return ((corners.max(axis=1) >= points.min(axis=0)) & (corners.min(axis=1) <= points.max(axis=0))).all(
        axis=1
    )
