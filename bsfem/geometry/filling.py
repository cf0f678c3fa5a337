"""From a triangulated surface to the volume inside it."""

from dataclasses import replace

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.geometry import mesher
from bsfem.geometry.child import in_child
from bsfem.geometry.repair import components, note, oriented, place, welded
from bsfem.geometry.simplex import Mesh

_SLIVER = 1e-5  # single-precision files leave a collapsed triangle this much quality


def fill(surface: Mesh, size: float | None) -> Mesh:
    """Tetrahedra inside a closed surface, whose triangles they keep. A shell inside another is a cavity."""
    surface = _without_slivers(welded(surface))
    _check_closed(surface)
    _check_embedded(surface)
    # Gmsh's tolerances are absolute, so it meshes a copy of unit size.
    centre, unit = surface.points.mean(axis=0), np.ptp(surface.points, axis=0).max()
    points, triangles = (surface.points - centre) / unit, surface.cells
    if size:
        volume = float(np.prod(np.ptp(surface.points, axis=0))) / 2
        mesher.check_size(mesher.expected_cells(3, 0.0, volume, size, size), 3, 1)
    mesh = in_child(_tetrahedra, points, triangles, size and size / unit)
    return oriented(replace(mesh, points=centre + unit * mesh.points))[0]


def _tetrahedra(points: Array, triangles: Array, size: float | None) -> Mesh:
    shell = components(len(points), triangles[:, [0, 1, 1, 2]].reshape(-1, 2))
    shells = [triangles[shell[triangles[:, 0]] == k] for k in range(shell.max() + 1)]
    around = [
        [
            k
            for k, other in enumerate(shells)
            if other is not own and _encloses(points[other], points[own[0, 0]])
        ]
        for own in shells
    ]
    with mesher.session() as gmsh:
        for k, own in enumerate(shells):
            gmsh.model.addDiscreteEntity(2, k + 1)
            gmsh.model.mesh.addNodes(2, k + 1, np.flatnonzero(shell == k) + 1, points[shell == k].ravel())
            gmsh.model.mesh.addElementsByType(k + 1, 2, [], own.ravel() + 1)
        for k, outer in enumerate(around):
            if len(outer) % 2 == 0:
                cavities = [j for j, others in enumerate(around) if set(others) == {*outer, k}]
                gmsh.model.geo.addVolume([gmsh.model.geo.addSurfaceLoop([j + 1]) for j in (k, *cavities)])
        gmsh.model.geo.synchronize()
        if size:
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
            gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.generate(3)
        return mesher.extract(gmsh, 3)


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


def _check_embedded(surface: Mesh) -> None:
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
        for ends in ([0, 1], [1, 2], [2, 0]):
            apart = ~(surface.cells[i][:, ends, None] == surface.cells[j][:, None]).any(axis=(1, 2))
            origin, tip = corners[i[apart]][:, ends].transpose(1, 0, 2)
            along = _crossing(origin, tip - origin, corners[j[apart]])
            if len(hits := np.flatnonzero((along >= 0) & (along <= 1))):
                where = origin[hits[0]] + along[hits[0]] * (tip - origin)[hits[0]]
                raise InputError(f"the surface intersects itself at {place(where)}.")


def _crossing(origin: Array, direction: Array, triangles: Array) -> Array:
    """How far along each line, in units of `direction`, it pierces its triangle; nan if it does not."""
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


def _encloses(triangles: Array, point: Array) -> bool:
    """Whether a ray from the point, in a direction that favours no mesh, leaves an odd number of times."""
    return bool(np.sum(_crossing(point, np.sqrt([2.0, 3.0, 5.0]), triangles) > 0) % 2)
