"""Closed surfaces: where walls cross, what they enclose, and which way they face."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.connectivity import components
from bsfem.mesh.repair.bounding_boxes import overlapping
from bsfem.mesh.simplex import Mesh


def joined(walls: Sequence[Mesh]) -> Mesh:
    """Concatenate several walls into one mesh."""
    starts = np.cumsum([0] + [len(wall.points) for wall in walls])
    cells = [wall.cells + start for wall, start in zip(walls, starts, strict=False)]
    return Mesh(np.vstack([wall.points for wall in walls]), np.vstack(cells), walls[0].dimension)


def flattened(mesh: Mesh) -> Mesh:
    """Return a revolved mesh as a plain one in the plane z = 0, and any other as it is."""
    return replace(mesh, points=mesh.points[:, [0, 2, 1]], revolved=False) if mesh.revolved else mesh


def crossed_facets(walls: Sequence[Mesh]) -> list[Array]:
    """Tell for each facet of each wall whether it intersects a facet of any wall."""
    whole = joined(list(map(flattened, walls)))
    crossed = np.zeros(len(whole.cells), dtype=bool)
    for pair in piercings(whole, whole):
        crossed[np.concatenate(pair)] = True
    return np.split(crossed, np.cumsum([len(wall.cells) for wall in walls])[:-1])


def encloses(wall: Mesh, point: Array) -> bool:
    """Tell whether a point is inside a closed wall, by the parity of a generic ray's crossings."""
    direction = np.sqrt([2.0, 3.0, 5.0 * (wall.dimension - 1)])
    origin = point[[0, 2, 1]] if wall.revolved else point
    return bool(np.sum(_crossing(origin, direction, flattened(wall).points[wall.cells]) > 0) % 2)


def piercings(ones: Mesh, others: Mesh) -> Iterator[tuple[Array, Array]]:
    """Yield batches of facet pairs in which one has an edge through the other. The meshes share points."""
    for i, j in overlapping(ones.points[ones.cells], others.points[others.cells]):
        if ones is others:
            i, j = i[i < j], j[i < j]
        pair = ones.cells[i], others.cells[j]
        hits = _pierces(ones.points, *pair) | _pierces(ones.points, *pair[::-1])
        if hits.any():
            yield i[hits], j[hits]


def consistent(surface: Mesh) -> tuple[Mesh, Array]:
    """Orient each sheet consistently. Return the surface and each triangle's sheet, which branching ends."""
    edges, distinct, counts = surface.facets()
    count = len(surface.cells)
    shared = np.flatnonzero(counts[distinct] == 2)
    one, other = shared[np.argsort(distinct[shared], kind="stable")].reshape(-1, 2).T
    clash = count * (edges[one, 0] == edges[other, 0])  # Neighbours that agree run their edge opposite ways.
    links = [[one // 3, other // 3 + clash], [one // 3 + count, other // 3 + count - clash]]
    as_is, turned = components(2 * count, np.hstack(links).T).reshape(2, count)
    cells = np.where((turned < as_is)[:, None], surface.cells[:, ::-1], surface.cells)
    return replace(surface, cells=cells), np.unique(np.minimum(as_is, turned), return_inverse=True)[1]


def outward(surface: Mesh) -> Mesh:
    """Orient each sheet of a closed surface away from what it encloses."""
    surface, sheets = consistent(surface)
    inward = np.bincount(sheets, _cones(surface))[sheets] < 0
    return replace(surface, cells=np.where(inward[:, None], surface.cells[:, ::-1], surface.cells))


def enclosed(surface: Mesh) -> float:
    """Return the sum of the volumes that the sheets enclose."""
    return float(_cones(outward(surface)).sum())


def _cones(surface: Mesh) -> Array:
    return np.linalg.det((surface.points - surface.points.mean(axis=0))[surface.cells]) / 6


def _pierces(points: Array, ones: Array, others: Array) -> Array:
    hits = np.zeros(len(ones), dtype=bool)
    for ends in ([0, 1], [1, 2], [2, 0])[: 2 * ones.shape[1] - 3]:
        apart = ~(ones[:, ends, None] == others[:, None]).any(axis=(1, 2))
        origin, tip = points[ones[apart][:, ends]].transpose(1, 0, 2)
        along = _crossing(origin, tip - origin, points[others[apart]])
        hits[apart] |= (along >= 0) & (along <= 1)
    return hits


def _crossing(origin: Array, direction: Array, triangles: Array) -> Array:
    """Return where each line meets its triangle, in units of `direction`, or nan (Möller-Trumbore)."""
    if triangles.shape[1] == 2:  # A segment of the plane is the foot of an upright triangle.
        top = triangles[:, :1] + np.linalg.norm(np.diff(triangles, axis=1), axis=2)[..., None] * [0, 0, 1]
        triangles = np.concatenate([triangles, top], axis=1)
    one = triangles[:, 1] - triangles[:, 0]
    two = triangles[:, 2] - triangles[:, 0]
    normal = np.cross(one, two)
    offset = origin - triangles[:, 0]
    determinant = -np.vecdot(normal, direction)
    transverse = np.abs(determinant) > 1e-6 * np.linalg.norm(normal, axis=-1) * np.linalg.norm(
        direction, axis=-1
    )
    determinant = np.where(transverse, determinant, np.nan)
    moment = np.cross(offset, direction)
    u = np.vecdot(two, moment) / determinant
    v = -np.vecdot(one, moment) / determinant
    return np.where(
        (u >= -1e-12) & (v >= -1e-12) & (u + v <= 1 + 1e-12), np.vecdot(offset, normal) / determinant, np.nan
    )
