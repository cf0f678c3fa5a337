"""Closed surfaces: mending one, and finding where walls cross and what they enclose."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.geometry.repair import note, place, welded
from bsfem.geometry.simplex import Mesh

_SLIVER = 1e-5  # single-precision files leave a collapsed triangle this much quality


def mend_surface(surface: Mesh) -> Mesh:
    """A triangulated surface that is closed and does not cross itself."""
    surface = _without_slivers(welded(surface))
    _check_closed(surface)
    for _, places in _piercings(surface):
        raise InputError(f"the surface intersects itself at {place(places[0])}.")
    return surface


def joined(walls: Sequence[Mesh]) -> Mesh:
    starts = np.cumsum([0] + [len(wall.points) for wall in walls])
    cells = [wall.cells + start for wall, start in zip(walls, starts, strict=False)]
    return Mesh(np.vstack([wall.points for wall in walls]), np.vstack(cells), walls[0].dimension)


def crossed_facets(walls: Sequence[Mesh]) -> list[Array]:
    """For each wall, which of its facets cross a facet of any wall."""
    whole = joined(walls)
    crossed = np.zeros(len(whole.cells), dtype=bool)
    for facets, _ in _piercings(whole):
        crossed[facets] = True
    return np.split(crossed, np.cumsum([len(wall.cells) for wall in walls])[:-1])


def encloses(wall: Mesh, point: Array) -> bool:
    """Whether a ray from the point, in a direction that favours no mesh, leaves an odd number of times."""
    direction = np.sqrt([2.0, 3.0, 5.0 * (wall.dimension - 1)])
    return bool(np.sum(_crossing(point, direction, wall.points[wall.cells]) > 0) % 2)


def _without_slivers(surface: Mesh) -> Mesh:
    """Remove triangles whose corners lie on a line, by splitting the neighbour across the long edge."""
    triangles, count = surface.cells, 0
    for _ in range(3 * np.count_nonzero(surface.quality() < _SLIVER)):
        current = replace(surface, cells=triangles)
        slivers = np.flatnonzero(current.quality() < _SLIVER)
        if not len(slivers):
            break
        lengths = current.edge_lengths()[slivers]
        worst, edge = np.unravel_index(lengths.argmax(), lengths.shape)
        a, b, middle = np.roll(triangles[slivers[worst]], -edge)
        triangles, count = np.delete(triangles, slivers[worst], axis=0), count + 1
        on_edge = np.isin(triangles, (a, b)).sum(axis=1) == 2
        if (
            on_edge.sum() == 1
        ):  # With none or two, the sliver was a stray and the surface is whole without it.
            halves = [np.where(triangles[on_edge] == end, middle, triangles[on_edge]) for end in (a, b)]
            triangles = np.vstack([triangles[~on_edge], *halves])
    note(count, "dropped {} degenerate triangles")
    if not len(triangles):
        raise InputError("all of its triangles are degenerate.")
    return replace(surface, cells=triangles).compact()[0]


def _check_closed(surface: Mesh) -> None:
    edges, distinct, counts = surface.facets()
    sharing = counts[distinct]
    if (sharing == 1).any():
        raise InputError(
            f"the surface is open: {np.sum(sharing == 1)} edges border a hole, one of them at "
            f"{place(surface.points[edges[np.argmax(sharing == 1)]])}. Close it; or is the file truncated?"
        )
    if sharing.max() > 2:
        raise InputError(
            f"the surface intersects itself: {sharing.max()} triangles meet in the edge at "
            f"{place(surface.points[edges[sharing.argmax()]])}."
        )


def _piercings(surface: Mesh) -> Iterator[tuple[Array, Array]]:
    """In batches: pairs of facets of which one has an edge through the other, and the places."""
    from scipy.spatial import KDTree

    corners = surface.points[surface.cells]
    centres = corners.mean(axis=1)
    reach = 2 * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    tree = KDTree(centres)
    for start in range(0, len(centres), 5000):
        # Two triangles that touch are within reach of the larger one.
        near = tree.query_ball_point(centres[start : start + 5000], reach[start : start + 5000])
        i, j = start + np.repeat(np.arange(len(near)), list(map(len, near))), np.concatenate(near)
        i, j = np.concatenate([i, j]), np.concatenate([j, i])
        for ends in ([0, 1], [1, 2], [2, 0])[: 2 * surface.dimension - 1]:
            apart = ~(surface.cells[i][:, ends, None] == surface.cells[j][:, None]).any(axis=(1, 2))
            origin, tip = corners[i[apart]][:, ends].transpose(1, 0, 2)
            along = _crossing(origin, tip - origin, corners[j[apart]])
            if (hits := (along >= 0) & (along <= 1)).any():
                yield (
                    np.append(i[apart][hits], j[apart][hits]),
                    (origin + along[:, None] * (tip - origin))[hits],
                )


def _crossing(origin: Array, direction: Array, triangles: Array) -> Array:
    """How far along each line, in units of `direction`, it pierces its triangle; nan if it does not."""
    if triangles.shape[1] == 2:  # A segment of the plane is the foot of an upright triangle.
        top = triangles[:, :1] + np.linalg.norm(np.diff(triangles, axis=1), axis=2)[..., None] * [0, 0, 1]
        triangles = np.concatenate([triangles, top], axis=1)
    one, two = triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]
    normal, offset = np.cross(one, two), origin - triangles[:, 0]
    slope = -np.vecdot(normal, direction)
    transverse = np.abs(slope) > 1e-6 * np.linalg.norm(normal, axis=-1) * np.linalg.norm(direction, axis=-1)
    slope = np.where(transverse, slope, np.nan)
    moment = np.cross(offset, direction)
    u, v = np.vecdot(two, moment) / slope, -np.vecdot(one, moment) / slope
    return np.where(
        (u >= -1e-12) & (v >= -1e-12) & (u + v <= 1 + 1e-12), np.vecdot(offset, normal) / slope, np.nan
    )
