"""Mending a segmented surface: slivers, flaps, holes, edges that branch, and places where it crosses itself.

Every change is local, and the rest of the triangles stay as they are.
"""

from dataclasses import replace

import numpy as np

from bsfem.arrays import Array, format_point
from bsfem.errors import InputError
from bsfem.mesh.edge_splitting import edges_of, split
from bsfem.mesh.repair import closed_surfaces
from bsfem.mesh.repair.holes import patched, rims
from bsfem.mesh.repair.options import REPAIR
from bsfem.mesh.repair.self_intersections import faults_of, untangled
from bsfem.mesh.repair.volumes import note, welded
from bsfem.mesh.simplex import Mesh


def mend_surface(surface: Mesh, cap: bool = False) -> tuple[Mesh, Mesh | None]:
    """Make a surface closed, manifold and free of self-intersections. Return it, and any caps added."""
    surface, caps = _without_holes(_without_flaps(_without_slivers(welded(surface))), cap)
    if closed_surfaces.enclosed(surface) <= 1e-9 * surface.measures().sum() ** 1.5:
        raise InputError("the surface encloses no volume.")
    faults = faults_of(surface)
    return (_untangled(surface, faults) if faults.any() else surface).compact()[0], caps


def _without_slivers(surface: Mesh) -> Mesh:
    """Remove triangles whose corners lie on a line, by splitting the neighbour across the long edge."""
    triangles = surface.cells
    count = 0
    for _ in range(3 * np.count_nonzero(surface.quality() < REPAIR.collapsed_quality)):
        current = replace(surface, cells=triangles)
        slivers = np.flatnonzero(current.quality() < REPAIR.collapsed_quality)
        if not len(slivers):
            break
        lengths = current.edge_lengths()[slivers]
        worst, edge = np.unravel_index(lengths.argmax(), lengths.shape)
        a, b, middle = np.roll(triangles[slivers[worst]], -edge)
        triangles = np.delete(triangles, slivers[worst], axis=0)
        count = count + 1
        on_edge = np.isin(triangles, (a, b)).sum(axis=1) == 2
        # With no neighbour or two, the sliver was a stray and the surface is whole without it.
        if on_edge.sum() == 1:
            halves = [np.where(triangles[on_edge] == end, middle, triangles[on_edge]) for end in (a, b)]
            triangles = np.vstack([triangles[~on_edge], *halves])
    note(count, "dropped {} degenerate triangles")
    if not len(triangles):
        raise InputError("all of its triangles are degenerate.")
    return replace(surface, cells=triangles).compact()[0]


def _without_flaps(surface: Mesh) -> Mesh:
    """Drop the small sheets that have a free edge: those that hang on a branching edge, and strays."""
    count = len(surface.cells)
    area = surface.measures().sum()
    while True:
        _, distinct, counts = surface.facets()
        _, sheets = closed_surfaces.consistent(surface)
        areas = np.bincount(sheets, surface.measures())
        sharing = counts[distinct].reshape(-1, 3)
        free, branching = (np.bincount(sheets, test.sum(axis=1)) for test in (sharing == 1, sharing > 2))
        is_loose = (branching > 0) | (free >= np.bincount(sheets))
        flaps = (free > 0) & is_loose & (areas < areas.max() / 2)
        if not flaps.any():
            note(
                count - len(surface.cells),
                f"dropped {{}} triangles of flaps, {1 - areas.sum() / area:.2%} of the area",
            )
            return surface
        surface = replace(surface, cells=surface.cells[~flaps[sheets]])


def _without_holes(surface: Mesh, cap: bool) -> tuple[Mesh, Mesh | None]:
    edges, distinct, counts = surface.facets()
    on_holes = edges[counts[distinct] == 1]
    area = surface.measures().sum()
    holes = sorted((rim for rim in rims(surface) if np.isin(rim, on_holes).any()), key=len)
    small: list[float] = []
    caps: list[Array] = []
    for rim in holes:
        corners = surface.points[rim] - surface.points[rim].mean(axis=0)
        size = np.linalg.norm(np.cross(corners, np.roll(corners, 1, axis=0)), axis=1).sum() / 2
        is_opening = (
            len(rim) > REPAIR.hole_edges
            or size > REPAIR.hole_area * area
            or (cap and rim is holes[-1] and not caps)
        )
        if is_opening and not cap:
            raise InputError(
                f"the surface is open: {len(rim)} edges border a hole at "
                f"{format_point(surface.points[rim[:2]])}. "
                "Set geometry.cap = true to close it with the group 'cap'; or is the file truncated?"
            )
        count = len(surface.cells)
        surface = patched(surface, rim)
        if is_opening:
            surface = _with_short_chords(surface, count, rim)
            caps.append(surface.cells[count:])
        else:
            small.append(surface.measures()[count:].sum() / area)
    if sum(small) > REPAIR.most_change[0]:
        raise InputError(
            f"the surface is open: its {len(small)} holes pass the bound of "
            f"{REPAIR.most_change[0]:.0%} of its area."
        )
    note(len(small), f"closed {{}} small holes, which added {sum(small):.2%} to the area")
    return surface, replace(surface, cells=np.vstack(caps)) if caps else None


def _with_short_chords(surface: Mesh, count: int, rim: Array) -> Mesh:
    """Bisect the triangles after the first `count` to about the size of the rim's edges."""
    lengths = np.linalg.norm(surface.points[rim] - surface.points[np.roll(rim, 1)], axis=1)
    patch = replace(surface, cells=surface.cells[count:])
    while True:
        edges, of_cells = edges_of(patch)
        longest = edges[np.unique(of_cells.min(axis=1))]
        reach = max(1.5 * lengths.max(), lengths.sum() / 50)
        if not len(longest := longest[np.linalg.norm(np.subtract(*patch.points[longest.T]), axis=1) > reach]):
            return Mesh(patch.points, np.vstack([surface.cells[:count], patch.cells]), 2)
        patch = Mesh(
            np.vstack([patch.points, patch.points[longest].mean(axis=1)]), split(patch, longest).corners, 2
        )


def _untangled(surface: Mesh, faults: Array) -> Mesh:
    where = f"the surface intersects itself at {format_point(surface.points[surface.cells[faults.argmax()]])}"
    advice = "Mend it in a mesh editor, or segment it again."
    if faults.mean() > REPAIR.most_faults:
        raise InputError(f"{where}, and in too many other places. {advice}")
    best: tuple[float, Mesh] | None = None
    for mended in untangled(surface, faults):
        excess = float(np.max(np.abs(_changes(surface, mended)) / REPAIR.most_change))
        best = best if best and best[0] <= excess else (excess, mended)
        if excess < REPAIR.good_change:
            break
    if best is None:
        raise InputError(f"{where}, and no local change mends that. {advice}")
    text = "its area by {:+.2%} and its volume by {:+.2%}".format(*_changes(surface, best[1]))
    if best[0] > 1:
        bounds = "the bounds of {:.0%} and {:.0%}".format(*REPAIR.most_change)
        raise InputError(f"{where}. Mending would change {text}, past {bounds}. {advice}")
    note(faults.sum(), f"replaced {{}} triangles that crossed or branched, which changed {text}")
    return best[1]


def _changes(before: Mesh, after: Mesh) -> Array:
    """Return the relative changes of the area and of the volume."""
    old, new = (np.array([mesh.measures().sum(), closed_surfaces.enclosed(mesh)]) for mesh in (before, after))
    return new / old - 1
