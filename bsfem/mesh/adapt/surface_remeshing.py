"""Remeshing to a size with MMG, which keeps the borders between marked parts. It runs in a child process."""

from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError, log, required
from bsfem.mesh.cache import cached, digest
from bsfem.mesh.child_process import in_child
from bsfem.mesh.generate import gmsh_api
from bsfem.mesh.options import REMESHING
from bsfem.mesh.repair import closed_surfaces
from bsfem.mesh.simplex import Mesh


def mmg_version() -> str | None:
    """Return the version of mmgpy, or None if it is not installed."""
    try:
        return version("mmgpy")
    except PackageNotFoundError:
        return None


def wanted_size(surface: Mesh, size: float | None) -> float | None:
    """Return the size to remesh a surface to, or None if its triangles are to be kept."""
    area = surface.measures().sum()
    if not size:
        is_dense = len(surface.cells) > REMESHING.many_triangles and mmg_version()
        return float(f"{(area / REMESHING.default_triangles / 0.433) ** 0.5:.2g}") if is_dense else None
    return None if 0.5 < size / (area / len(surface.cells) / 0.433) ** 0.5 < 1.5 else size


def resized(surface: Mesh, labels: Array, size: float) -> tuple[Mesh, Array]:
    """Remesh a surface to edges of `size` where it is flat enough, keeping its volume and its labels."""
    area = surface.measures().sum()
    surface = closed_surfaces.outward(surface)
    gmsh_api.check_size(8 * area / size**2, 3, 1)
    doing = f"remeshing {len(surface.cells):,} triangles to the size {size:g}"
    recipe = mmg_version(), digest(surface.points, surface.cells, labels), size
    points, cells, labels = cached(
        "surface", recipe, lambda: in_child(_remesh, surface, labels, size, doing=doing)
    )
    result = Mesh(points, cells, 2)
    log.warning(
        f"the surface was remeshed from {len(surface.cells):,} triangles to {len(cells):,}, for the size "
        f"{size:g}. That changed its area by {result.measures().sum() / area - 1:+.2%}, and kept its volume."
    )
    return result, labels


def with_volumes(points: Array, walls: Sequence[Array], volumes: Array, movable: Array) -> Array:
    """Move points along the normals, by Newton's method, until each outward wall encloses its volume.

    Straight facets cut corners, and would lose some. `movable` says which coordinates may change.
    """
    from scipy.sparse import csr_array, diags_array

    facets = np.vstack(walls)
    d = facets.shape[1]
    owners = np.repeat(np.arange(len(walls)), list(map(len, walls)))
    rows = np.repeat(owners, 3 * d)
    columns = (3 * facets[:, :, None] + np.arange(3)).ravel()
    for _ in range(3):
        corners = points[facets]
        edges = corners[:, 1:] - corners[:, :1]
        normals = np.cross(edges[:, 0], edges[:, 1] / 2 if d == 3 else [0, 0, 1])
        found = np.bincount(owners, np.vecdot(corners[:, 0], normals), len(walls)) / d
        # The derivative of each volume with respect to each coordinate.
        jacobian = csr_array(
            (np.tile(normals / d, d).ravel(), (rows, columns)), shape=(len(walls), points.size)
        )
        entries = jacobian.power(2).tocoo()
        squares = csr_array((entries.data, (entries.row, entries.col // 3)), shape=(len(walls), len(points)))
        areas = np.sqrt(squares.max(axis=0).toarray().ravel())
        weights = np.broadcast_to(movable / np.maximum(areas, 1e-300)[:, None], points.shape)
        moves = jacobian @ diags_array(weights.ravel())
        depths = np.linalg.lstsq((jacobian @ moves.T).toarray(), volumes - found)[0]
        points = points + (depths @ moves).reshape(points.shape)
    return points


def _remesh(surface: Mesh, labels: Array, size: float) -> list[Array]:
    centre = surface.points.mean(axis=0)
    unit = np.ptp(surface.points, axis=0).max()
    surface = replace(surface, points=(surface.points - centre) / unit)
    size = size / unit
    volume = closed_surfaces.enclosed(surface)
    mesh = required("mmgpy").MmgMeshS()
    # The creases of a drawn shape are kept. Those of a staircase are everywhere, and are no features.
    is_rough = _creased_share(surface) > 0.1 and len(surface.cells) > 500
    edge = np.median(surface.edge_lengths())
    options = {"angle": 0} if is_rough else {}
    mesh.set_mesh_size(vertices=len(surface.points), triangles=len(surface.cells))
    mesh.set_vertices(
        _smoothed(surface, _is_main(surface, labels)) if is_rough and size > edge else surface.points
    )
    mesh.set_triangles(surface.cells.astype(np.int32), labels.astype(np.int32) + 1)
    distance = max(0.02 * volume / surface.measures().sum(), 0.08 * size, 0.3 * min(edge, size) * is_rough)
    mesh.remesh(hmax=1.3 * size, hmin=size / 5, hausd=distance, hgrad=1.5, verbose=-1, **options)
    cells, labels = mesh.get_triangles_with_refs()
    result = closed_surfaces.outward(Mesh(np.array(mesh.get_vertices()), cells.astype(np.int64), 2))
    if abs(closed_surfaces.enclosed(result) / volume - 1) > REMESHING.most_volume_change:
        raise InputError(
            "geometry.size: triangles of this size cannot follow the surface. Choose a smaller one."
        )
    points = with_volumes(result.points, [result.cells], np.array([volume]), _is_main(result, labels))
    return [centre + unit * points, result.cells, labels - 1]


def _is_main(surface: Mesh, labels: Array) -> Array:
    """Tell, as a column, which points may move: those only on the largest label. So a cap stays flat."""
    areas = np.bincount(labels, surface.measures())
    return ~np.isin(np.arange(len(surface.points)), surface.cells[labels != areas.argmax()])[:, None]


def _smoothed(surface: Mesh, movable: Array) -> Array:
    """Apply Taubin's filter to the points. It removes what is a few edges wide, and does not shrink."""
    from scipy.sparse import csr_array

    points = surface.points
    edges = surface.facets()[0]
    neighbours = csr_array(
        (1 / np.bincount(edges[:, 0])[edges[:, 0]], tuple(edges.T)), shape=(len(points),) * 2
    )
    for factor in (0.6, -0.62) * 30:
        points = points + factor * movable * (neighbours @ points - points)
    return points


def _creased_share(surface: Mesh) -> float:
    """Return the share of the edges at which the surface turns by more than about 30 degrees."""
    corners = surface.points[surface.cells]
    _, distinct, _ = surface.facets()
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals = np.repeat(normals / np.linalg.norm(normals, axis=1, keepdims=True), 3, axis=0)
    return float(np.mean(np.linalg.norm([np.bincount(distinct, part) for part in normals.T], axis=0) < 1.93))
