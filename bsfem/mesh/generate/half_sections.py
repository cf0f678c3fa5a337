"""Half-sections of bodies of revolution: the outlines of the built-in shapes, and the cells inside them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.mesh.generate import gmsh_api
from bsfem.mesh.options import MESHING, TOLERANCES
from bsfem.mesh.shapes import SHAPES
from bsfem.mesh.simplex import Mesh


def outline(name: str, lengths: Mapping[str, Any], size: float) -> Mesh:
    """Return a shape's closed outline in the plane y = 0, with vertices on the axis and the caps' rims."""
    half_widths = SHAPES[name].half_widths(**lengths)
    radius = half_widths[0]
    core = SHAPES[name].core(*half_widths)
    height = half_widths[2] - core
    gmsh_api.check_size(5 * radius * half_widths[2] / size**2, 2, 1)
    # From the rim of a cap to its pole, in steps of both length and turning.
    angles = np.linspace(0, np.pi / 2, 2001)
    speeds = np.hypot(radius * np.sin(angles), height * np.cos(angles))
    needs = np.maximum(speeds / size, MESHING.outline_per_turn / (2 * np.pi) * radius * height / speeds**2)
    sums = np.append(0, np.cumsum(needs[1:] + needs[:-1])) * angles[1] / 2
    angles = np.interp(np.linspace(0, sums[-1], _count(sums[-1]) + 1), sums, angles)
    cap = np.column_stack([radius * np.cos(angles), 0 * angles, core + height * np.sin(angles)])
    cap[-1, 0] = 0
    side = np.linspace(cap[0] * [1, 1, -1], cap[0], _count(2 * core / size) + 1)
    half = np.vstack([cap[:0:-1] * [1, 1, -1], side, cap[1:]])
    points = np.vstack([half, half[-2:0:-1] * [-1, 1, 1]])
    ends = np.arange(len(points))
    return Mesh(points, np.column_stack([ends, np.roll(ends, -1)]), 1, revolved=True)


def right_half(wall: Mesh) -> Mesh:
    """Return the part of an outline with x ≥ 0."""
    return replace(wall, cells=wall.cells[wall.points[wall.cells, 0].sum(axis=1) > 0]).compact()[0]


def fill_halves(walls: Sequence[Mesh], size: float | None, follow: bool) -> list[Array]:
    """Triangulate as `filling.fill_walls` does, for convex walls that run from the axis to the axis."""
    poles = [np.flatnonzero(np.bincount(wall.cells.ravel()) == 1) for wall in walls]
    stops = sorted((walls[k].points[end, 2], k, end) for k, ends in enumerate(poles) for end in ends)
    with gmsh_api.session() as gmsh:
        geo = gmsh.model.geo
        tags = []
        curves = []
        for wall in walls:
            lengths = np.bincount(wall.cells.ravel(), np.repeat(wall.edge_lengths(), 2))
            tags.append(
                [geo.addPoint(x, z, 0, own) for (x, _, z), own in zip(wall.points, lengths, strict=True)]
            )
            curves.append([geo.addLine(tags[-1][start], tags[-1][end]) for start, end in wall.cells])
            for line in curves[-1]:
                geo.mesh.setTransfiniteCurve(line, 2)
        # Going up the axis, each stretch belongs to the wall that was entered last.
        borders = [list(own) for own in curves]
        entered = list[int]()
        for (_, k, start), (_, j, end) in pairwise(stops):
            if k in entered:
                entered.remove(k)
            else:
                for outer in entered[-1:]:
                    borders[outer] += curves[k]
                entered.append(k)
            borders[entered[-1]].append(geo.addLine(tags[k][start], tags[j][end]))
        surfaces = [geo.addPlaneSurface([geo.addCurveLoop(lines, reorient=True)]) for lines in borders]
        geo.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", size or 1e22)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", follow)
        gmsh.model.mesh.generate(2)
        mesh = gmsh_api.extract(gmsh, 2)
        counts = [sum(map(len, gmsh.model.mesh.getElements(2, tag)[1])) for tag in surfaces]
    if not all(counts):
        raise InputError("Gmsh could not fill a compartment: is a wall very close to another?")
    return [mesh.points[:, [0, 2, 1]], mesh.cells, np.repeat(np.arange(len(walls)), counts)]


def revolved(mesh: Mesh) -> Mesh:
    """Take a file's flat mesh as a half-section: its x is the distance from the axis, its y the height."""
    if mesh.dimension != 2:
        raise InputError("it is a 3D mesh, but geometry.axisymmetric needs the 2D half-section of the body.")
    points = mesh.points[:, [0, 2, 1]]
    reach = TOLERANCES.on_axis * np.ptp(mesh.points, axis=0).max()
    if points[:, 0].min() < -reach:
        raise InputError(
            f"it reaches x = {points[:, 0].min():.3g}, across the axis. For geometry.axisymmetric, x is the "
            "distance from the axis: give only the half with x ≥ 0."
        )
    points[points[:, 0] < reach, 0] = 0
    return replace(mesh, points=points, revolved=True)


def _count(steps: float) -> int:
    return int(np.ceil(steps - 1e-3))
