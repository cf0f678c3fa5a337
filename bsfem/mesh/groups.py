"""Named sets of cells or facets: the physical groups and tags of a mesh file, or the faces of a box."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError, excerpt, log, unknown
from bsfem.mesh.description import GroupName
from bsfem.mesh.simplex import Mesh


@dataclass(frozen=True, eq=False)
class Group:
    """A named set of cells or facets. `members` has their corners, or, once `attached`, is a mask.

    The mask is over the mesh's cells, or over the rows of `Mesh.facets` if the dimension is one less.
    """

    name: str | None
    number: int | None
    dimension: int
    members: Array

    def __str__(self) -> str:
        if self.name is None or self.number is None:
            return str(self.name or self.number)
        return f"{self.name} ({self.number})"


def attached(groups: Sequence[Group], read: Mesh, mended: Mesh) -> list[Group]:
    """Transfer a file's groups to its repaired mesh. Repair renumbers, so they are matched by centroid."""
    groups = [
        group for group in groups if mended.dimension - group.dimension in (0, 1) and len(group.members)
    ]
    if not groups:
        return []
    from scipy.spatial import KDTree

    d = mended.dimension
    reach = 1e-3 * np.median(mended.edge_lengths())
    original = read.points[read.corners, :d].mean(axis=1)
    # A cell that mending has split takes after the nearest one of the file.
    cells = original[KDTree(original).query(mended.points[mended.corners, :d].mean(axis=1))[1]]
    nodes, distinct, _ = mended.facets()
    facets = mended.points[nodes[:, :d], :d].mean(axis=1)
    tree = KDTree(facets)
    masks = []
    for group in groups:
        centroids = read.points[group.members, :d].mean(axis=1)
        if group.dimension == d:
            masks.append(KDTree(centroids).query(cells, distance_upper_bound=1e-6 * reach)[0] < np.inf)
        else:
            gaps, nearest = tree.query(centroids)
            masks.append(np.isin(distinct, distinct[nearest[gaps < reach]]))
            if lost := np.count_nonzero(gaps >= reach):
                log.warning(
                    f"{lost:,} of the {len(gaps):,} facets of the group {group} are not facets of the mesh's "
                    "cells, and are left out."
                )
    return [replace(group, members=mask) for group, mask in zip(groups, masks, strict=True)]


def select(groups: Sequence[Group], names: Sequence[GroupName], dimension: int, kind: str) -> Array:
    """Return the union of the named groups of one dimension. Messages call their members `kind`."""
    masks = []
    for name in names:
        matches = [g for g in groups if name == g.name] or [g for g in groups if str(name) == str(g.number)]
        fitting = [group for group in matches if group.dimension == dimension]
        if matches and not fitting:
            raise InputError(f"the group {excerpt(name)} holds no {kind}, but elements of another dimension.")
        if not fitting:
            known = [str(group) for group in groups if group.dimension == dimension]
            if not known:
                raise InputError(f"there is no group {excerpt(name)}: the geometry has no groups of {kind}.")
            raise unknown(f"group of {kind}", name, known)
        if len(fitting) > 1 and all(group.name != name for group in fitting):
            raise InputError(f"the number {name} could mean {' or '.join(map(str, fitting))}. Give the name.")
        masks += [group.members for group in fitting]
    return np.any(masks, axis=0)


def telling(groups: Sequence[Group], mesh: Mesh) -> list[Group]:
    """Return the groups that are not just the whole mesh or its whole boundary."""
    if not groups:
        return []
    whole = {mesh.dimension: True, mesh.dimension - 1: mesh.is_outer}
    return [group for group in groups if (group.members != whole[group.dimension]).any()]


def box_faces(mesh: Mesh) -> list[Group]:
    """Return the faces of a box as groups of facets, named xmin, xmax, ymin and so on."""
    d = mesh.dimension
    nodes = mesh.facets()[0]
    corners = mesh.points[nodes[:, :d]]
    faces = []
    for axis in range(d):
        values = mesh.points[:, axis]
        for end, level in (("min", values.min()), ("max", values.max())):
            flush = (np.abs(corners[..., axis] - level) < 1e-9 * np.ptp(values)).all(axis=1)
            faces.append(Group("xyz"[axis] + end, None, d - 1, flush & mesh.is_outer))
    return faces


def box_face_numbers(mesh: Mesh, extent: Array) -> Array:
    """Return for each row of `Mesh.facets`: 1 to 6 if it lies in that face of a box, and otherwise 0."""
    nodes = mesh.facets()[0]
    flush = [
        (np.abs(mesh.points[:, axis] - level) < 1e-7 * extent.max())[nodes].all(axis=1)
        for axis in range(mesh.dimension)
        for level in (0, extent[axis])
    ]
    return np.argmax([np.zeros(len(nodes), dtype=bool), *flush], axis=0)


def rows_of(mesh: Mesh, group: Group) -> Array:
    """Return the indices of a group's cells, or one row of `Mesh.facets` for each of its facets."""
    rows = np.flatnonzero(group.members)
    if group.dimension == mesh.dimension:
        return rows
    return rows[np.sort(np.unique(mesh.facets()[1][rows], return_index=True)[1])]


def part_of(mesh: Mesh, group: Group) -> Mesh:
    """Return the cells or the facets of a group, each once, on the mesh's points."""
    rows = rows_of(mesh, group)
    return (
        replace(mesh, cells=mesh.cells[rows]) if group.dimension == mesh.dimension else mesh.on_facets(rows)
    )
