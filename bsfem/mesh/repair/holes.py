"""Finding the holes of a surface, and closing each with the least area that does not cross the rest."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.repair.closed_surfaces import piercings
from bsfem.mesh.repair.options import REPAIR
from bsfem.mesh.simplex import Mesh


def rims(surface: Mesh) -> Iterator[Array]:
    """Yield each hole's boundary as a simple loop of vertices. Its edges have an odd number of triangles."""
    edges, distinct, counts = surface.facets()
    ahead: dict[int, list[int]] = {}
    for a, b in edges[np.unique(distinct, return_index=True)[1][counts % 2 == 1]].tolist():
        ahead.setdefault(a, []).append(b)
        ahead.setdefault(b, []).append(a)
    for start in list(ahead):
        path = {start: 0}  # each vertex with its index along the path
        while ahead[last := next(reversed(path))]:
            ahead[vertex := ahead[last].pop()].remove(last)
            if vertex in path:
                yield np.array([*(path.popitem()[0] for _ in range(len(path) - path[vertex] - 1)), vertex])
            else:
                path[vertex] = len(path)


def patched(surface: Mesh, rim: Array) -> Mesh:
    """Close one hole with triangles. They cross the surface only if no other patch was found."""
    if len(rim) > REPAIR.longest_rim:
        points = np.vstack([surface.points, surface.points[rim].mean(axis=0)])
        fan = np.column_stack([rim, np.roll(rim, 1), np.full(len(rim), len(surface.points))])
        return Mesh(points, np.vstack([surface.cells, fan]), 2)
    corners = surface.points[surface.cells]
    points = surface.points[rim]
    is_near = (corners.max(axis=1) >= points.min(axis=0)) & (corners.min(axis=1) <= points.max(axis=0))
    near = surface.cells[is_near.all(axis=1)]
    # A chord that is an edge already would make the surface branch.
    on_rim = near[:, :, None] == rim
    taken = (on_rim.any(axis=1).T.astype(int) @ on_rim.any(axis=1)) > 0
    penalties: dict[tuple[int, int], dict[int, float]] = {}
    best = np.inf, np.empty((0, 3), int)
    for _ in range(REPAIR.most_patch_tries):
        patch = _least_patch(points, taken, penalties)
        crossing = np.zeros(len(patch), dtype=bool)
        whole = replace(surface, cells=np.vstack([near, rim[patch]]))
        for rows, _ in piercings(replace(surface, cells=rim[patch]), whole):
            crossing[rows] = True
        best = min(best, (crossing.sum(), patch), key=lambda pair: pair[0])
        if not crossing.any():
            break
        for i, k, j in patch[crossing].tolist():
            penalties.setdefault((i, j), {})[k] = penalties.get((i, j), {}).get(k, 0.0) + 1
    return replace(surface, cells=np.vstack([surface.cells, rim[best[1]]]))


def _least_patch(points: Array, taken: Array, penalties: dict[tuple[int, int], dict[int, float]]) -> Array:
    """Triangulate a loop with the least cost, by dynamic programming over chords. Rows are i < k < j."""
    count = len(points)
    points = (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
    costs = np.zeros((count, count))
    middles = np.zeros((count, count), dtype=int)
    for span in range(2, count):
        i = np.arange(count - span)[:, None]
        k = i + np.arange(1, span)
        j = i + span
        a = points[i]
        b = points[k]
        c = points[j]
        areas = np.linalg.norm(np.cross(b - a, c - a), axis=2) / 2
        squares = sum(((p - q) ** 2).sum(axis=2) for p, q in pairwise([a, b, c, a]))
        totals = (
            costs[i, k] + costs[k, j] + areas + REPAIR.edge_weight * squares + 10.0 * (areas < 1e-4 * squares)
        )
        for start in range(count - span):
            for middle, penalty in penalties.get((start, start + span), {}).items():
                totals[start, middle - start - 1] += penalty
        i = i[:, 0]
        j = j[:, 0]
        middles[i, j] = i + 1 + totals.argmin(axis=1)
        costs[i, j] = totals.min(axis=1) + 1e3 * taken[i, j] * (span < count - 1)
    patch = []
    chords = [(0, count - 1)]
    while chords:
        first, last = chords.pop()
        if last - first > 1:
            patch.append((first, middle := int(middles[first, last]), last))
            chords += [(first, middle), (middle, last)]
    return np.array(patch)
