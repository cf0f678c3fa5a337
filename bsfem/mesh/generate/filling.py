"""From closed walls to the cells inside them. The walls' facets are kept as they are."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.mesh.cache import cached, digest
from bsfem.mesh.child_process import in_child
from bsfem.mesh.connectivity import components
from bsfem.mesh.generate import gmsh_api
from bsfem.mesh.orientation import oriented
from bsfem.mesh.repair.closed_surfaces import encloses
from bsfem.mesh.simplex import Mesh


def fill(surface: Mesh, size: float | None) -> Mesh:
    """Fill a repaired surface with tetrahedra. A shell inside another bounds a cavity."""
    # Gmsh's tolerances are absolute, so it meshes a copy of unit size.
    centre = surface.points.mean(axis=0)
    unit = np.ptp(surface.points, axis=0).max()
    wall = replace(surface, points=(surface.points - centre) / unit)
    doing = f"filling {len(wall.cells):,} triangles"
    recipe = (digest(wall.points, wall.cells), size and size / unit)
    points, cells, _ = cached(
        "filled", recipe, lambda: in_child(fill_walls, [wall], recipe[1], not size, doing=doing)
    )
    return oriented(Mesh(centre + unit * points, cells, 3))[0]


def fill_walls(walls: Sequence[Mesh], size: float | None, follow: bool) -> list[Array]:
    """Mesh the inside of the first wall. Return the points, the cells, and each cell's innermost wall.

    Cells are at most of the `size`, and with `follow` they grow from the size of the nearest facets.
    Call it in a child process.
    """
    dimension = walls[0].dimension + 1
    if size:
        volume = float(np.prod(np.ptp(walls[0].points, axis=0)[:dimension])) / 2
        gmsh_api.check_size(gmsh_api.expected_cells(dimension, 0.0, volume, size, size), dimension, 1)
    shells, owners = zip(
        *((shell, k) for k, wall in enumerate(walls) for shell in _shells(wall)), strict=True
    )
    around = [
        {k for k, other in enumerate(shells) if other is not own and encloses(other, own.points[0])}
        for own in shells
    ]
    with gmsh_api.session() as gmsh:
        loops = (_add_surfaces if dimension == 3 else _add_outlines)(gmsh, shells)
        add = gmsh.model.geo.addVolume if dimension == 3 else gmsh.model.geo.addPlaneSurface
        labels = {}
        for k, outer in enumerate(around):
            # Just inside shell k, a point is in the walls of which an odd number of shells are around it.
            passed = [owners[j] for j in sorted({*outer, k}, key=lambda j: len(around[j]))]
            within = [wall for wall in passed if passed.count(wall) % 2]
            if 0 in within:
                holes = [j for j, others in enumerate(around) if others == {*outer, k}]
                labels[add([loops[j] for j in (k, *holes)])] = max(within, key=passed.index)
        gmsh.model.geo.synchronize()
        if size:
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", follow)
        gmsh.model.mesh.generate(dimension)
        mesh = gmsh_api.extract(gmsh, dimension)
        counts = [sum(map(len, gmsh.model.mesh.getElements(dimension, tag)[1])) for tag in labels]
    if not all(counts):
        raise InputError("Gmsh could not fill a compartment: is a wall very close to another?")
    return [mesh.points, mesh.cells, np.repeat(list(labels.values()), counts)]


def _shells(wall: Mesh) -> list[Mesh]:
    """Split a wall into its connected components."""
    pairs = np.column_stack([wall.cells[:, :-1].ravel(), wall.cells[:, 1:].ravel()])
    part = components(len(wall.points), pairs)[wall.cells[:, 0]]
    return [replace(wall, cells=wall.cells[part == k]).compact()[0] for k in np.unique(part)]


def _add_surfaces(gmsh: Any, shells: Sequence[Mesh]) -> list[int]:
    first = 1
    for tag, shell in enumerate(shells, 1):
        gmsh.model.addDiscreteEntity(2, tag)
        gmsh.model.mesh.addNodes(2, tag, first + np.arange(len(shell.points)), shell.points.ravel())
        gmsh.model.mesh.addElementsByType(tag, 2, [], first + shell.cells.ravel())
        first += len(shell.points)
    return [gmsh.model.geo.addSurfaceLoop([tag + 1]) for tag in range(len(shells))]


def _add_outlines(gmsh: Any, shells: Sequence[Mesh]) -> list[int]:
    geo = gmsh.model.geo
    loops = []
    for shell in shells:
        points = [geo.addPoint(*point) for point in shell.points]
        lines = [geo.addLine(points[start], points[end]) for start, end in shell.cells]
        for line in lines:
            geo.mesh.setTransfiniteCurve(line, 2)
        loops.append(geo.addCurveLoop(lines, reorient=True))
    return loops
