"""Filling a surface with tetrahedra of which none is a sliver, if a slight change of the surface allows it.

The remedies are tried in the order of what they change: the cells alone; then the thin triangles that the
slivers touch; then the positions of those slivers' vertices, which opens a fold of the surface a little.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bsfem.arrays import Array, format_point
from bsfem.errors import ComputationError, InputError, log
from bsfem.mesh.cache import cached, digest
from bsfem.mesh.child_process import in_child
from bsfem.mesh.generate.filling import fill, fill_walls
from bsfem.mesh.groups import Group, attached
from bsfem.mesh.orientation import oriented
from bsfem.mesh.repair.cavities import optimised
from bsfem.mesh.repair.options import SLIVERS
from bsfem.mesh.repair.retriangulation import retriangulated
from bsfem.mesh.repair.self_intersections import faults_of
from bsfem.mesh.simplex import Mesh, unique_rows


@dataclass(frozen=True)
class _Filling:
    """Tetrahedra, their boundary, and a label for each of its triangles."""

    volume: Mesh
    wall: Mesh
    labels: Array

    @property
    def worst(self) -> float:
        """The least quality of a tetrahedron."""
        return float(self.volume.quality().min())

    def changes(self, first: "_Filling") -> Array:
        """Return the relative changes of the volume, the area and each label's area from `first`."""
        areas = [np.bincount(own.labels, own.wall.measures()) for own in (self, first)]
        volumes = [own.volume.measures().sum() for own in (self, first)]
        return (
            np.array([volumes[0] / volumes[1], areas[0].sum() / areas[1].sum(), *(areas[0] / areas[1])]) - 1
        )


def fill_without_slivers(
    surface: Mesh, groups: Sequence[Group], size: float | None
) -> tuple[Mesh, list[Group]]:
    """Fill a repaired surface, and attach its groups. Warn of any change to it, and of slivers that stay."""
    volume = fill(surface, size)
    if volume.quality().min() >= SLIVERS.quality:
        return volume, attached(groups, surface, volume)
    marks = _marks(surface, groups)
    rows, labels, _ = unique_rows(marks)
    first = _Filling(volume, surface, labels)
    best = first
    with suppress(ComputationError):  # If Gmsh crashes on a new surface, the first filling is still valid.
        best = _cached(first, size)
    _report(first, best)
    own = marks[rows][best.labels].T[1:]
    groups = [replace(group, members=best.wall.cells[mark]) for group, mark in zip(groups, own, strict=True)]
    return best.volume, attached(groups, best.wall, best.volume)


def _marks(surface: Mesh, groups: Sequence[Group]) -> Array:
    """Tell for each triangle whether it is in the whole surface, and in each group."""
    parts = [surface.cells, *(group.members for group in groups)]
    distinct = unique_rows(np.sort(np.vstack(parts), axis=1))[1]
    own = np.split(distinct, np.cumsum(list(map(len, parts)))[:-1])
    return np.transpose([np.isin(own[0], part) for part in own])


def _cached(first: _Filling, size: float | None) -> _Filling:
    doing = f"removing {np.count_nonzero(first.volume.quality() < SLIVERS.quality):,} slivers"
    recipe = digest(*_arrays(first)), size
    points, cells, wall_points, triangles, labels = cached(
        "unslivered", recipe, lambda: in_child(_rework, first, size, doing=doing)
    )
    return _Filling(Mesh(points, cells, 3), Mesh(wall_points, triangles, 2), labels)


def _arrays(filling: _Filling) -> list[Array]:
    return [
        filling.volume.points,
        filling.volume.cells,
        filling.wall.points,
        filling.wall.cells,
        filling.labels,
    ]


def _rework(first: _Filling, size: float | None) -> list[Array]:
    """Apply the remedies until no sliver is left, and return the best filling. Call it in a child process."""
    best = replace(first, volume=optimised(first.volume, SLIVERS.quality))
    least = min(SLIVERS.surface_gain * best.worst, SLIVERS.quality)
    for filling in _remedies(best, first, size):
        if filling.worst >= least:
            best = filling
            least = filling.worst
        if best.worst >= SLIVERS.quality:
            break
    return _arrays(replace(best, volume=optimised(best.volume, SLIVERS.goal)))


def _remedies(start: _Filling, first: _Filling, size: float | None) -> Iterator[_Filling]:
    """Yield fillings within the bounds, with ever more change to the surface."""
    yield start
    latest = start
    for thin in SLIVERS.thin_triangles:
        refilled = _refilled(latest, size, thin)
        if refilled is None or np.abs(refilled.changes(first)).max() > SLIVERS.most_change:
            continue
        latest = refilled
        yield latest
        yield _relaxed(latest, first)
    if latest is start:
        yield _relaxed(start, first)


def _refilled(filling: _Filling, size: float | None, thin: float) -> _Filling | None:
    """Replace the thin triangles at the slivers, and fill again. Return None if that fails."""
    is_near = np.isin(_wall_nodes(filling), filling.volume.cells[filling.volume.quality() < SLIVERS.quality])
    wall, labels = retriangulated(filling.wall, filling.labels, is_near, thin)
    if wall is filling.wall:
        return None
    # Gmsh's tolerances are absolute, so it meshes a copy of unit size.
    centre = wall.points.mean(axis=0)
    unit = np.ptp(wall.points, axis=0).max()
    copy = replace(wall, points=(wall.points - centre) / unit)
    try:
        points, cells, _ = fill_walls([copy], size and size / unit, not size)
    except InputError:
        return None
    volume = oriented(Mesh(centre + unit * points, cells, 3))[0]
    return _Filling(optimised(volume, SLIVERS.quality), wall, labels)


def _relaxed(filling: _Filling, first: _Filling) -> _Filling:
    """Move the slivers' vertices a little. Those on the border of a label stay."""
    wall = filling.wall
    nodes = _wall_nodes(filling)
    corners = wall.cells.ravel()
    lengths = np.bincount(corners, wall.edge_lengths().ravel()) / np.bincount(corners)
    reach = np.zeros(len(filling.volume.points))
    reach[nodes] = np.minimum(
        SLIVERS.move_per_edge * lengths,
        SLIVERS.move_per_thickness * filling.volume.measures().sum() / wall.measures().sum(),
    )
    pairs = np.unique(np.column_stack([corners, np.repeat(filling.labels, 3)]), axis=0)
    reach[nodes[np.bincount(pairs[:, 0]) > 1]] = 0
    on_boundary = np.searchsorted(filling.volume.boundary[1], nodes)
    for _ in range(SLIVERS.most_tries):
        volume = optimised(filling.volume, SLIVERS.quality, reach)
        moved = _Filling(volume, replace(wall, points=volume.boundary[0].points[on_boundary]), filling.labels)
        if (faults := faults_of(moved.wall)).any():
            reach[nodes[wall.cells[faults]]] = 0
        elif np.abs(moved.changes(first)).max() > SLIVERS.most_change:
            reach /= 2
        else:
            return moved
    return filling


def _wall_nodes(filling: _Filling) -> Array:
    """Return the index in the volume of each point of the wall."""
    from scipy.spatial import KDTree

    boundary, nodes = filling.volume.boundary
    return nodes[KDTree(boundary.points).query(filling.wall.points)[1]]


def _report(first: _Filling, best: _Filling) -> None:
    if digest(best.wall.points, best.wall.cells) != digest(first.wall.points, first.wall.cells):
        volume, area = best.changes(first)[:2]
        log.warning(
            f"mesh mended: the surface was changed where it left slivers, from {len(first.wall.cells):,} "
            f"triangles to {len(best.wall.cells):,}. That raised the least quality of a cell from "
            f"{first.worst:.2g} to {best.worst:.2g}, and changed the area by {area:+.2%} and the volume by "
            f"{volume:+.2%}."
        )
    quality = best.volume.quality()
    if quality.min() >= SLIVERS.warned_quality:
        return
    cell = best.volume.cells[quality.argmin()]
    touches = np.isin(_wall_nodes(best)[best.wall.cells], cell).sum(axis=1) >= 2
    is_thin = best.wall.quality()[touches].min(initial=1) < 2 * SLIVERS.quality
    cause = (
        "its triangles, or a group's corner, are very thin"
        if is_thin
        else "it folds sharply or comes close to itself"
    )
    log.warning(
        f"{np.count_nonzero(quality < SLIVERS.warned_quality):,} cells keep a quality under "
        f"{SLIVERS.warned_quality:g}, and may slow a run or "
        f"make it less accurate. The worst, of {quality.min():.2g}, is near "
        f"{format_point(best.volume.points[cell])}. The surface cannot be filled better there, "
        f"since {cause}, and bsfem changes its area and volume by at most {SLIVERS.most_change:.1%}. "
        "Remesh it by a smaller geometry.size, or smooth it in a mesh editor."
    )
