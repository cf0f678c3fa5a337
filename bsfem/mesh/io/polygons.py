"""Cutting polygons into triangles, concave ones too."""

import numpy as np

from bsfem import limits
from bsfem.arrays import Array
from bsfem.errors import InputError


def triangulated(polygons: Array, points: Array) -> Array:
    """Triangulate polygons that have one number of corners: as fans, or if concave by ear clipping."""
    count = polygons.shape[1]
    fans = np.stack([polygons[:, [0, k, k + 1]] for k in range(1, count - 1)], axis=1)
    spans = np.cross(points[fans[..., 1]] - points[fans[..., 0]], points[fans[..., 2]] - points[fans[..., 0]])
    normals = spans.sum(axis=1)
    folded = (np.vecdot(spans, normals[:, None]) <= 1e-12 * np.vecdot(normals, normals)[:, None]).any(axis=1)
    if folded.any() and count > limits.POLYGON_CORNERS:
        raise InputError(f"a concave face has more than the limit of {limits.POLYGON_CORNERS:,} corners.")
    for row in np.flatnonzero(folded & normals.any(axis=1)):
        corners = points[polygons[row]] - points[polygons[row, 0]]
        fans[row] = polygons[row][_ears(corners, normals[row])]
    return fans


def _ears(corners: Array, normal: Array) -> Array:
    """Triangulate by ear clipping: cut off convex corners whose triangles hold no other corner."""
    left = list(range(len(corners)))
    triangles = []
    at = 0
    misses = 0
    least = 1e-12 * (normal @ normal)
    while len(left) > 3:
        ear = [left[(at + k) % len(left)] for k in (-1, 0, 1)]
        a, b, c = corners[ear]
        others = corners[left]
        others = others[(others[:, None] != corners[ear]).any(axis=2).all(axis=1)]
        sides = np.array([np.cross(q - p, others - p) @ normal for p, q in ((a, b), (b, c), (c, a))])
        is_ear = np.cross(b - a, c - b) @ normal > least and not (sides >= -least).all(axis=0).any()
        if is_ear or misses > len(left):  # A face that crosses itself has no ear, and is found out later.
            triangles.append(ear)
            left.remove(ear[1])
            misses = 0
        else:
            at = at + 1
            misses = misses + 1
    return np.array([*triangles, left])
