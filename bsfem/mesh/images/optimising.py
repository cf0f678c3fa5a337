"""Making well-shaped cells between the walls of a label image, with MMG. Call it in a child process."""

import itertools
from contextlib import suppress
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import ComputationError, required
from bsfem.mesh.groups import box_face_numbers
from bsfem.mesh.images.moving import count_of_wall_facets, fitted, with_even_junctions
from bsfem.mesh.images.options import IMAGE_MESHING
from bsfem.mesh.images.walls import Walls
from bsfem.mesh.orientation import oriented
from bsfem.mesh.repair import cavities
from bsfem.mesh.repair.options import SLIVERS
from bsfem.mesh.simplex import Mesh, unique_rows

FIRST_FACE = 1000  # MMG's mark for the face xmin, above those of the labels
_KINDS = {2: ("triangles", "edges", "triangle"), 3: ("tetrahedra", "triangles", "tetrahedron")}


def optimised(walls: Walls, volumes: Array, extent: Array, size: float) -> tuple[Mesh, Array]:
    """Return a mesh with cells of at most this size and the labels' volumes, and its cells' labels."""
    d = walls.mesh.dimension
    steps = np.minimum(volumes ** (1 / d) / IMAGE_MESHING.small_label, walls.step)
    own_steps = {int(k) + 1: float(steps[k]) for k in np.flatnonzero(steps < walls.step)}
    cut = with_even_junctions(walls.mesh, walls.labels, extent, np.array(list(own_steps)))
    step = walls.step * np.clip(
        count_of_wall_facets(walls.mesh, walls.labels) / IMAGE_MESHING.many_facets, 1, 2.5
    )
    for factor in IMAGE_MESHING.retry_factors:
        work = _mmg_mesh(cut, walls.labels, extent)
        if own_steps:
            work.set_local_parameters(
                [
                    {"type": _KINDS[d][2], "ref": label, **_sizes(factor * own, size)}
                    for label, own in own_steps.items()
                ]
            )
        with suppress(RuntimeError):
            work.remesh(angle=0, hgrad=1.5, verbose=-1, **_sizes(factor * step, size))
            break
    else:
        raise ComputationError("MMG failed on the image's walls. Smooth its labels, or crop it.")
    mesh, labels = _from_mmg(work, extent)
    mesh = fitted(mesh, labels, walls.indicators, volumes, extent)
    return _without_slivers(mesh, labels) if d == 3 else (mesh, labels)


def _sizes(step: float, size: float) -> dict[str, float]:
    return {
        "hmax": size,
        "hmin": min(IMAGE_MESHING.least_size * step, size / 2),
        "hausd": IMAGE_MESHING.hausdorff * step,
    }


def _mmg_mesh(mesh: Mesh, labels: Array, extent: Array) -> Any:
    """Convert a mesh to MMG's type. Only the rims of the image's faces are marked as ridges."""
    d = mesh.dimension
    cell_kind, facet_kind, _ = _KINDS[d]
    faces = box_face_numbers(mesh, extent)
    flat = mesh.facets()[0][faces > 0].astype(np.int32)
    faces = faces[faces > 0].astype(np.int32)
    rims = np.unique(np.vstack([flat[:0, 1:], *(_rim(flat[faces == k]) for k in np.unique(faces))]), axis=0)
    mmg = required("mmgpy")
    work = mmg.MmgMesh3D() if d == 3 else mmg.MmgMesh2D()
    counts = {"edges": len(rims)} | {cell_kind: len(mesh.cells), facet_kind: len(flat)}
    work.set_mesh_size(vertices=len(mesh.points), **counts)
    work.set_vertices(np.ascontiguousarray(mesh.points[:, :d]))
    getattr(work, f"set_{cell_kind}")(mesh.cells.astype(np.int32), labels.astype(np.int32))
    if len(flat):
        getattr(work, f"set_{facet_kind}")(flat, FIRST_FACE + faces - 1)
    if len(rims) and d == 3:
        work.set_edges(rims)
        work.set_ridge_edges(np.arange(len(rims), dtype=np.int32))
    elif len(rims):
        work.set_corners(rims.ravel())
    return work


def _from_mmg(work: Any, extent: Array) -> tuple[Mesh, Array]:
    d = len(extent)
    cell_kind, facet_kind, _ = _KINDS[d]
    cells, labels = getattr(work, f"get_{cell_kind}_with_refs")()
    facets, marks = getattr(work, f"get_{facet_kind}_with_refs")()
    points = np.pad(work.get_vertices(), ((0, 0), (0, 3 - d)))
    for axis, end in itertools.product(range(d), (0, 1)):
        points[facets[marks == FIRST_FACE + 2 * axis + end], axis] = end * extent[axis]
    return oriented(Mesh(points, cells.astype(np.int64), d).compact()[0])[0], labels.astype(np.int64)


def _rim(facets: Array) -> Array:
    """Return the edges, or in 2D the points, that only one of some facets has."""
    sides = np.sort(np.vstack([np.delete(facets, k, axis=1) for k in range(facets.shape[1])]), axis=1)
    first, _, counts = unique_rows(sides)
    return sides[first[counts == 1]]


def _without_slivers(mesh: Mesh, labels: Array) -> tuple[Mesh, Array]:
    """Remove the slivers that MMG leaves where labels meet. Each label is reworked within its walls."""
    poor = np.unique(labels[mesh.quality() < SLIVERS.quality])
    if not len(poor):
        return mesh, labels
    is_kept = ~np.isin(labels, poor)
    corners = [mesh.points[mesh.cells[is_kept]]]
    new_labels = [labels[is_kept]]
    for label in poor:
        part = cavities.optimised(
            Mesh(mesh.points, mesh.cells[labels == label], 3).compact()[0], SLIVERS.quality
        )
        corners.append(part.points[part.cells])
        new_labels.append(np.full(len(part.cells), label))
    points = np.vstack(corners).reshape(-1, 3)
    first, numbers, _ = unique_rows(points)
    return Mesh(points[first], numbers.reshape(-1, 4), 3), np.concatenate(new_labels)
