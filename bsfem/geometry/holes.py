"""Finding the holes of a surface, and closing each with the least area that does not cross the rest."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bsfem.arrays import Array
from bsfem.geometry.closed import piercings
from bsfem.geometry.simplex import Mesh

LONGEST = 400  # edges of a rim for which the best patch is sought; the cost is their cube
MOST_TRIES = 40
STOUTNESS = 0.01  # the weight of a triangle's squared edges beside its area, which keeps slivers out


def rims(surface: Mesh) -> Iterator[Array]:
    """The vertices round each hole, with no vertex twice. An edge of an odd count of triangles is on one."""
    edges, distinct, counts = surface.facets()
    ahead: dict[int, list[int]] = {}
    for a, b in edges[np.unique(distinct, return_index=True)[1][counts % 2 == 1]].tolist():
        ahead.setdefault(a, []).append(b)
        ahead.setdefault(b, []).append(a)
    for start in list(ahead):
        path = {start: 0}  # each vertex with its place
        while ahead[last := next(reversed(path))]:
            ahead[vertex := ahead[last].pop()].remove(last)
            if vertex in path:
                yield np.array([*(path.popitem()[0] for _ in range(len(path) - path[vertex] - 1)), vertex])
            else:
                path[vertex] = len(path)


def patched(surface: Mesh, rim: Array) -> Mesh:
    """With one hole closed. The patch crosses the surface only if no other was found."""
    if len(rim) > LONGEST:
        points = np.vstack([surface.points, surface.points[rim].mean(axis=0)])
        fan = np.column_stack([rim, np.roll(rim, 1), np.full(len(rim), len(surface.points))])
        return Mesh(points, np.vstack([surface.cells, fan]), 2)
    corners, points = surface.points[surface.cells], surface.points[rim]
    is_near = (corners.max(axis=1) >= points.min(axis=0)) & (corners.min(axis=1) <= points.max(axis=0))
    near = surface.cells[is_near.all(axis=1)]
    # A chord that is an edge already would make the surface branch.
    on_rim = near[:, :, None] == rim
    taken = (on_rim.any(axis=1).T.astype(int) @ on_rim.any(axis=1)) > 0
    fines: dict[tuple[int, int], dict[int, float]] = {}
    best = np.inf, np.empty((0, 3), int)
    for _ in range(MOST_TRIES):
        patch = _least_patch(points, taken, fines)
        crossing = np.zeros(len(patch), dtype=bool)
        whole = replace(surface, cells=np.vstack([near, rim[patch]]))
        for rows, _ in piercings(replace(surface, cells=rim[patch]), whole):
            crossing[rows] = True
        best = min(best, (crossing.sum(), patch), key=lambda pair: pair[0])
        if not crossing.any():
            break
        for i, k, j in patch[crossing].tolist():
            fines.setdefault((i, j), {})[k] = fines.get((i, j), {}).get(k, 0.0) + 1
    return replace(surface, cells=np.vstack([surface.cells, rim[best[1]]]))


def _least_patch(points: Array, taken: Array, fines: dict[tuple[int, int], dict[int, float]]) -> Array:
    """Rows (i, k, j) in rising order, by dynamic programming over the chords (i, j)."""
    count, points = len(points), (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
    costs, middles = np.zeros((count, count)), np.zeros((count, count), dtype=int)
    for span in range(2, count):
        i = np.arange(count - span)[:, None]
        k, j = i + np.arange(1, span), i + span
        a, b, c = points[i], points[k], points[j]
        areas = np.linalg.norm(np.cross(b - a, c - a), axis=2) / 2
        squares = sum(((p - q) ** 2).sum(axis=2) for p, q in pairwise([a, b, c, a]))
        totals = costs[i, k] + costs[k, j] + areas + STOUTNESS * squares + 10.0 * (areas < 1e-4 * squares)
        for start in range(count - span):
            for middle, fine in fines.get((start, start + span), {}).items():
                totals[start, middle - start - 1] += fine
        i, j = i[:, 0], j[:, 0]
        middles[i, j] = i + 1 + totals.argmin(axis=1)
        costs[i, j] = totals.min(axis=1) + 1e3 * taken[i, j] * (span < count - 1)
    patch, chords = [], [(0, count - 1)]
    while chords:
        first, last = chords.pop()
        if last - first > 1:
            patch.append((first, middle := int(middles[first, last]), last))
            chords += [(first, middle), (middle, last)]
    return np.array(patch)
