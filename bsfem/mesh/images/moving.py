"""Moving the points of a labelled mesh: to even out the junctions of labels, and to fit the walls."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bsfem.arrays import Array
from bsfem.mesh.adapt.surface_remeshing import with_volumes
from bsfem.mesh.edge_splitting import local_edges
from bsfem.mesh.images.options import IMAGE_MESHING
from bsfem.mesh.images.smoothing import Indicators
from bsfem.mesh.simplex import Mesh, unique_rows


def with_even_junctions(mesh: Mesh, labels: Array, extent: Array, small: Array) -> Mesh:
    """Smooth the lines where three labels meet, which a lattice leaves jagged, and the mesh near them.

    Each point goes toward the mean of those neighbours that have all of its labels. So it stays on its wall
    or its line. The points of the `small` labels stay, since those would shrink to nothing.
    """
    d = mesh.dimension
    count = len(mesh.points)
    is_fixed = _is_on_face(mesh, extent)
    outer = mesh.facets()[0][mesh.is_outer]
    outer = outer[~is_fixed[outer].all(axis=1).any(axis=1)].ravel()
    rows = np.append(mesh.cells, outer)
    columns = np.append(np.repeat(labels, d + 1), 0 * outer)
    sets = sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)))
    sizes = np.diff(sets.indptr)
    is_free = sizes > 2
    for _ in range(IMAGE_MESHING.junction_rings):
        is_free[mesh.cells[is_free[mesh.cells].any(axis=1)]] = True
    is_free[mesh.cells[np.isin(labels, small)]] = False
    if not is_free.any():
        return mesh
    near = replace(mesh, cells=mesh.cells[is_free[mesh.cells].any(axis=1)])
    edges = np.sort(near.cells[:, local_edges(d)].reshape(-1, 2), axis=1)
    edges = edges[unique_rows(edges)[0]]
    own, other = np.vstack([edges, edges[:, ::-1]]).T
    shared = np.diff((sets[own] * sets[other]).indptr)
    is_used = is_free[own] & (shared == sizes[own]) & (is_fixed[other] >= is_fixed[own]).all(axis=1)
    own = own[is_used]
    degrees = np.bincount(own, minlength=count)
    means = sparse.csr_array((1 / degrees[own], (own, other[is_used])), shape=(count, count))
    # With fewer neighbours, a point is the end of a line or a corner.
    is_moved = (degrees >= 2) & (sizes <= d)
    least = _least_quality(near)
    for _ in range(IMAGE_MESHING.junction_sweeps):
        steps = 0.7 * is_moved[:, None] * (means @ near.points - near.points)
        near = _moved(near, near.points + steps, least)
    return replace(mesh, points=near.points)


def fitted(mesh: Mesh, labels: Array, indicators: Indicators, volumes: Array, extent: Array) -> Mesh:
    """Move the walls until they are on average where the indicators cross, and each label has its volume.

    Flat facets between points on a curved wall cut off its bulges, and would so narrow a thin neck by half.
    """
    d = mesh.dimension
    nodes = mesh.facets()[0]
    owners, neighbours = _sides(mesh, labels)
    is_on_face = _is_on_face(mesh, extent)
    is_wall = (owners > neighbours) & ~is_on_face[nodes].all(axis=1).any(axis=1)
    facets = nodes[is_wall]
    # The midpoints of a triangle's edges, or Gauss's points of a segment, integrate a quadratic exactly.
    samples = (1 - np.eye(3)) / 2 if d == 3 else 0.5 + np.array([[1, -1], [-1, 1]]) / np.sqrt(12)
    pairs = np.repeat(np.column_stack([owners, neighbours])[is_wall], d, axis=0)
    least = _least_quality(mesh)
    for _ in range(IMAGE_MESHING.fitting_steps):
        normals = _normals(mesh.points[facets])
        areas = np.linalg.norm(normals, axis=1)
        positions = (samples @ mesh.points[facets]).reshape(-1, 3)
        directions = np.repeat(normals / areas[:, None], d, axis=0)
        gaps = indicators.distances(positions[:, :d], directions[:, :d], pairs).reshape(-1, d).mean(axis=1)
        steps = np.zeros(mesh.points.shape)
        np.add.at(steps, facets, (gaps[:, None] * normals)[:, None])
        weights = np.maximum(np.bincount(facets.ravel(), np.repeat(areas, d), len(steps)), 1e-300)
        mesh = _moved(mesh, mesh.points + ~is_on_face * steps / weights[:, None], least)
    by_label = [nodes[(owners == label) & (neighbours != label)] for label in range(1, len(volumes) + 1)]
    return _moved(mesh, with_volumes(mesh.points, by_label, volumes, ~is_on_face), least)


def count_of_wall_facets(mesh: Mesh, labels: Array) -> int:
    """Count the facets between two labels, or between a label and the outside."""
    return int(np.count_nonzero(np.greater(*_sides(mesh, labels))))


def _sides(mesh: Mesh, labels: Array) -> tuple[Array, Array]:
    """Return, for each row of `Mesh.facets`, the label of its cell and the label beyond it."""
    distinct = mesh.facets()[1]
    owners = np.repeat(labels, mesh.dimension + 1)
    return owners, np.bincount(distinct, owners).astype(int)[distinct] - owners


def _is_on_face(mesh: Mesh, extent: Array) -> Array:
    """Tell for each point and axis whether the point lies in a face of the image across that axis."""
    far = np.pad(extent, (0, 3 - len(extent)))
    is_on = np.minimum(np.abs(mesh.points), np.abs(mesh.points - far)) < 1e-7 * extent.max()
    return is_on & (far > 0)


def _normals(corners: Array) -> Array:
    edges = corners[:, 1:] - corners[:, :1]
    return np.cross(edges[:, 0], edges[:, 1] if corners.shape[1] == 3 else [0, 0, 1])


def _least_quality(mesh: Mesh) -> Array:
    return np.minimum(IMAGE_MESHING.least_quality_share * _signed_quality(mesh), IMAGE_MESHING.least_quality)


def _moved(mesh: Mesh, points: Array, least: Array) -> Mesh:
    """Move to new points, backtracking at those whose move takes a cell's quality under `least`."""
    shares = np.ones(len(points))
    rows = np.arange(len(mesh.cells))
    steps = points - mesh.points
    while len(rows):
        points = mesh.points + shares[:, None] * steps
        is_spoilt = _signed_quality(replace(mesh, points=points, cells=mesh.cells[rows])) < least[rows]
        is_held = np.zeros(len(points), dtype=bool)
        is_held[mesh.cells[rows[is_spoilt]]] = True
        is_held &= shares > 0
        shares[is_held] = np.where(shares[is_held] > 0.3, shares[is_held] / 2, 0)
        rows = np.flatnonzero(is_held[mesh.cells].any(axis=1))
    return replace(mesh, points=points)


def _signed_quality(mesh: Mesh) -> Array:
    """Return `Mesh.quality`, but negative for an inverted cell."""
    d = mesh.dimension
    origin, *others = (mesh.points.T[:, corner] for corner in mesh.cells.T)
    edges = [corner - origin for corner in others]
    spans = np.cross(edges[0], edges[1], axis=0)
    determinants = (spans * edges[2]).sum(axis=0) if d == 3 else spans[2]
    # The sum of the squares of all the edges, from those at one corner.
    squares = (d + 1) * np.square(edges).sum(axis=(0, 1)) - np.square(np.sum(edges, axis=0)).sum(axis=0)
    return determinants / (squares / (d * (d + 1) / 2)) ** (d / 2) / np.sqrt((d + 1) / 2**d)
