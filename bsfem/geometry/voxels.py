"""From a label image to a smooth conforming mesh, with a group for each label.

The labels' indicators are smoothed, a lattice of simplices is cut where one gives way to another, and MMG
makes well-shaped cells of the pieces. The walls then move a little, to give each label its voxels' volume.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bsfem import limits
from bsfem.arrays import Array
from bsfem.errors import InputError, log, required, unknown
from bsfem.geometry import mesher
from bsfem.geometry.cache import cached, digest
from bsfem.geometry.child import in_child
from bsfem.geometry.description import GroupName
from bsfem.geometry.formats.images import Image
from bsfem.geometry.groups import Group
from bsfem.geometry.repair import components, oriented
from bsfem.geometry.resizing import mmg_version, with_volumes
from bsfem.geometry.simplex import Mesh, unique_rows
from bsfem.geometry.splitting import edges_of, split

CUBES = 25_000  # of the lattice, within the cell
MOST_SAMPLES = 8_000_000  # voxels that are smoothed; a larger image is averaged down first
FIRST_FACE = 1000  # MMG's mark for the face xmin, above those of the labels
SPECK = 30  # cubes of the lattice: a loose part that is smaller is left out
MOST_LOSS = 0.3  # of a label's volume, before it is restored

type Field = Callable[[Array], Array]  # of points


def image_mesh(
    image: Image,
    spacings: Sequence[float],
    wanted: Sequence[GroupName],
    size: float | None,
    interior: float | None,
) -> tuple[Mesh, list[Group]]:
    """The first voxel's outer corner is the origin. The image's faces that the cell touches are groups."""
    present, d = [int(value) for value in np.unique(image.labels)], image.labels.ndim
    for name in (name for name in wanted if str(name) not in map(str, present)):
        raise unknown("label for geometry.group:", name, map(str, present))
    chosen = sorted(set(map(int, wanted)) or set(present) - {image.background})
    if not chosen:
        raise InputError(
            f"every voxel has the label {present[0]}. If that is the cell, name it as geometry.group."
        )
    if len(chosen) > limits.LABELS:
        raise InputError(
            f"the cell has {len(chosen)} labels, past the limit of {limits.LABELS}. Is it a label image?"
        )
    inside = np.isin(image.labels, chosen)
    spans = [np.flatnonzero(inside.any(axis=tuple(set(range(d)) - {axis})))[[0, -1]] for axis in range(d)]
    margins = np.ceil(5 * max(spacings) / np.array(spacings)).astype(int)
    window = [slice(max(a - m, 0), b + 1 + m) for (a, b), m in zip(spans, margins, strict=True)]
    parts = np.where(inside[*window], 1 + np.searchsorted(chosen, image.labels[*window]), 0).astype(np.uint8)
    unit = min(spacings)
    numbers = np.array(spacings) / unit, size and size / unit, interior and interior / unit
    doing = f"meshing an image of {' × '.join(map(str, parts.shape))} voxels"
    recipe = mmg_version(), digest(parts), numbers[0].tolist(), numbers[1:]
    points, cells, labels, shares = cached(
        "image", recipe, lambda: in_child(_mesh, parts, *numbers, doing=doing)
    )
    for label, share in zip(chosen, shares, strict=True):
        if abs(share - 1) > MOST_LOSS:
            raise InputError(
                f"the label {label} is too thin or too small for a smooth mesh, which would have "
                f"{share:.0%} of its volume. Crop the image, "
                "sample it more finely, or merge that label with another."
            )
        if abs(share - 1) > MOST_LOSS / 3:
            log.warning(
                f"smoothing left the label {label} {share:.0%} of its volume: thin parts may be lost."
            )
    origin = np.pad(
        [part.start * spacing for part, spacing in zip(window, spacings, strict=True)], (0, 3 - d)
    )
    mesh = Mesh(origin + unit * points, cells, d)
    groups = [Group(None, label, d, labels == k) for k, label in enumerate(chosen, 1)]
    faces = _faces(mesh, np.multiply(image.labels.shape, spacings))
    names = [axis + end for axis in "xyz" for end in ("min", "max")]
    return mesh, groups + [Group(names[k - 1], None, d - 1, faces == k) for k in np.unique(faces[faces > 0])]


def _faces(mesh: Mesh, extent: Array) -> Array:
    """For each row of `Mesh.facets`: 1 to 6 if it lies in that face of a box, and otherwise 0."""
    corners = mesh.points[mesh.facets()[0]]
    flush = [
        (np.abs(corners[..., axis] - level) < 1e-7 * extent.max()).all(axis=1)
        for axis in range(mesh.dimension)
        for level in (0, extent[axis])
    ]
    return np.argmax([np.zeros(len(corners), dtype=bool), *flush], axis=0)


def _mesh(parts: Array, spacings: Array, size: float | None, interior: float | None) -> list[Array]:
    """The points, the cells, their parts, and the share of each part's volume that smoothing left."""
    d, extent = parts.ndim, spacings * parts.shape
    volumes = np.bincount(parts.ravel())[1:] * spacings.prod()
    step = max((volumes.sum() / CUBES) ** (1 / d), spacings.prod() ** (1 / d) * 0.8)
    fields = [_smoothed(parts == k, spacings, step) for k in range(len(volumes) + 1)]
    mesh, labels = _cut(_lattice(extent, step, fields[0]), fields)
    if not len(mesh.cells):
        return [mesh.points, mesh.cells, labels, 0 * volumes]
    mesh, labels = _without_specks(mesh, labels, SPECK * step**d)
    shares = np.bincount(labels, mesh.measures(), len(volumes) + 1)[1:] / volumes
    size = size or max(volumes.sum() ** (1 / d) / (6 if d == 3 else 12), 2 * step)
    mesher.check_size(mesher.expected_cells(d, 0.0, volumes.sum(), size, min(size, interior or size)), d, 1)
    mesh, labels = _optimised(mesh, labels, extent, min(size, interior or size), 0.15 * step)
    if shares.all():
        own = [replace(mesh, cells=mesh.cells[labels == k]) for k in range(1, len(volumes) + 1)]
        walls = [nodes[counts[distinct] == 1] for nodes, distinct, counts in (part.facets() for part in own)]
        movable = (
            np.minimum(np.abs(mesh.points), np.abs(mesh.points - np.pad(extent, (0, 3 - d))))
            > 1e-7 * extent.max()
        )
        mesh = _moved(mesh, with_volumes(mesh.points, walls, volumes, movable))
    return [mesh.points, mesh.cells, labels, shares]


def _smoothed(mask: Array, spacings: Array, step: float) -> Field:
    from scipy import ndimage

    values, extent = mask.astype(np.float32), spacings * mask.shape
    if mask.size > MOST_SAMPLES:
        factors = np.maximum(np.floor(step / spacings / 1.5), 1).astype(int)
        values = ndimage.zoom(
            ndimage.uniform_filter(values, factors, mode="nearest"),
            1 / factors,
            order=1,
            mode="nearest",
            grid_mode=True,
        )
        spacings = extent / values.shape
    widths = np.maximum(1.2 * spacings, max(0.75 * spacings.max(), 0.6 * step)) / spacings
    once = ndimage.gaussian_filter(values, widths, mode="nearest")
    # Blurring shrinks a curved region. Taking away the blur of the blur undoes most of that.
    values = 2 * once - ndimage.gaussian_filter(once, widths, mode="nearest")
    return lambda points: ndimage.map_coordinates(
        values, (points[:, : mask.ndim] / spacings - 0.5).T, order=1, mode="nearest", output=float
    )


def _lattice(extent: Array, step: float, outside: Field) -> Mesh:
    """The simplices of those cubes that have a corner in the cell."""
    d, counts = len(extent), np.maximum(np.round(extent / step), 1).astype(int)
    axes = (np.linspace(0, length, count + 1) for length, count in zip(extent, counts, strict=True))
    points = np.pad(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, d), ((0, 0), (0, 3 - d)))
    numbers, is_inside = np.arange(len(points)).reshape(counts + 1), outside(points) < 0.5
    strides, firsts = np.array(numbers.strides) // numbers.itemsize, numbers[(slice(-1),) * d].ravel()
    firsts = firsts[
        np.any([is_inside[firsts + strides @ c] for c in itertools.product((0, 1), repeat=d)], axis=0)
    ]
    walks = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    return Mesh(points, (firsts[:, None, None] + walks).reshape(-1, d + 1), d).compact()[0]


def _cut(mesh: Mesh, fields: Sequence[Field]) -> tuple[Mesh, Array]:
    """Each part in turn takes the places where it outweighs the later ones. The first is the outside."""
    labels = np.full(len(mesh.cells), last := len(fields) - 1)
    for k, field in enumerate(fields[:-1]):
        if not (labels == last).any():
            break
        own = field(mesh.points)
        level = own - (
            1 - own if k == 0 else np.max([other(mesh.points) for other in fields[k + 1 :]], axis=0)
        )
        level[level == 0] = -1e-9
        edges = edges_of(replace(mesh, cells=mesh.cells[labels == last]))[0]
        edges = edges[level[edges].prod(axis=1) < 0]
        fractions = np.clip(level[edges[:, :1]] / -np.diff(level[edges]), 0.02, 0.98)
        starts, ends = mesh.points[edges.T]
        pieces, level = split(mesh, edges), np.append(level, np.zeros(len(edges)))
        labels = labels[pieces.parents]
        labels[(labels == last) & (level[pieces.corners].sum(axis=1) > 0)] = k
        points = np.vstack([mesh.points, starts + fractions * (ends - starts)])
        mesh, labels = (
            Mesh(points, pieces.corners[labels > 0], mesh.dimension).compact()[0],
            labels[labels > 0],
        )
    return oriented(mesh)[0], labels


def _without_specks(mesh: Mesh, labels: Array, least: float) -> tuple[Mesh, Array]:
    """Smoothing can part the tip of a thin process from the rest. Such a speck would trap what flows in."""
    (_, distinct, _), count = mesh.facets(), len(mesh.cells)
    cells = np.repeat(np.arange(count), mesh.dimension + 1)
    parts = components(count + distinct.max() + 1, np.column_stack([cells, count + distinct]))[:count]
    sizes = np.bincount(parts, mesh.measures())
    kept = sizes[parts] >= min(least, sizes.max())
    return replace(mesh, cells=mesh.cells[kept]).compact()[0], labels[kept]


def _optimised(mesh: Mesh, labels: Array, extent: Array, size: float, distance: float) -> tuple[Mesh, Array]:
    """By MMG, whose walls stay within `distance` of these. Only the rims of the image's faces are creases."""
    mmg, d, faces = required("mmgpy"), mesh.dimension, _faces(mesh, extent)
    flat = mesh.facets()[0][faces > 0].astype(np.int32)
    rims = np.vstack(
        [flat[:0, 1:], *(_rim(mesh.facets()[0][faces == k]) for k in np.unique(faces[faces > 0]))]
    )
    rims = np.unique(rims, axis=0).astype(np.int32)
    cells, facets = ("tetrahedra", "triangles") if d == 3 else ("triangles", "edges")
    work, counts = mmg.MmgMesh3D() if d == 3 else mmg.MmgMesh2D(), {"edges": len(rims)}
    work.set_mesh_size(vertices=len(mesh.points), **counts | {cells: len(mesh.cells), facets: len(flat)})
    work.set_vertices(np.ascontiguousarray(mesh.points[:, :d]))
    getattr(work, f"set_{cells}")(mesh.cells.astype(np.int32), labels.astype(np.int32))
    if len(flat):
        getattr(work, f"set_{facets}")(flat, FIRST_FACE + faces[faces > 0].astype(np.int32) - 1)
    if len(rims) and d == 3:
        work.set_edges(rims)
        work.set_ridge_edges(np.arange(len(rims), dtype=np.int32))
    elif len(rims):
        work.set_corners(rims.ravel())
    work.remesh(angle=0, hmax=size, hmin=min(8 * distance, size / 2), hausd=distance, hgrad=1.5, verbose=-1)
    corners, labels = getattr(work, f"get_{cells}_with_refs")()
    points, (flat, marks) = (
        np.pad(work.get_vertices(), ((0, 0), (0, 3 - d))),
        getattr(work, f"get_{facets}_with_refs")(),
    )
    for axis, end in itertools.product(range(d), (0, 1)):
        points[flat[marks == FIRST_FACE + 2 * axis + end], axis] = end * extent[axis]
    return oriented(Mesh(points, corners.astype(np.int64), d).compact()[0])[0], labels.astype(np.int64)


def _rim(facets: Array) -> Array:
    """The edges, or in 2D the points, that only one of some facets has."""
    sides = np.sort(np.vstack([np.delete(facets, k, axis=1) for k in range(facets.shape[1])]), axis=1)
    first, _, counts = unique_rows(sides)
    return sides[first[counts == 1]]


def _moved(mesh: Mesh, points: Array) -> Mesh:
    """With new points, but for those whose move would flatten a cell."""
    d = mesh.dimension

    def sizes(at: Array) -> Array:
        return np.linalg.det(at[mesh.cells[:, 1:], :d] - at[mesh.cells[:, :1], :d])

    while len(spoilt := mesh.cells[sizes(points) < 0.3 * sizes(mesh.points)]):
        points[spoilt] = mesh.points[spoilt]
    return replace(mesh, points=points)
