"""Meshing one built-in shape with Gmsh: its wall alone, or curved cells that grow from the wall inward."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.mesh.cache import cached
from bsfem.mesh.child_process import in_child
from bsfem.mesh.generate import gmsh_api
from bsfem.mesh.options import MESHING
from bsfem.mesh.shapes import SHAPES
from bsfem.mesh.simplex import Mesh


def extent(name: str, lengths: Mapping[str, Any]) -> tuple[float, float, float]:
    """Return the shape's `width`, and a rough area and volume that need no special function."""
    shape = SHAPES[name]
    widths = shape.half_widths(**lengths)
    if not shape.round:
        return shape.width(lengths), *shape.measures(*widths)
    volume = math.prod(widths) * (4 * math.pi / 3 if len(widths) == 3 else math.pi)
    return shape.width(lengths), volume * sum(1 / width for width in widths), volume


def check_shape_size(
    name: str, lengths: Mapping[str, Any], size: float, interior: float, degree: int
) -> None:
    """Refuse sizes at which a shape would have too many cells, before any is made."""
    dimension = SHAPES[name].dimension
    _, area, volume = extent(name, lengths)
    cells = gmsh_api.expected_cells(dimension, area, volume, min(size, interior), interior)
    gmsh_api.check_size(cells, dimension, degree)


def shape_mesh(
    name: str,
    lengths: Mapping[str, Any],
    size: float,
    interior: float,
    degree: int,
    spots: Array | None = None,
) -> Mesh:
    """Mesh a built-in shape, or fetch the mesh from the cache. `spots` are as for `spot_sizes`."""
    unit, numbers = _in_own_unit(name, lengths, size, interior, degree)
    if spots is None:
        points, cells = cached(
            name, (degree, numbers), lambda: in_child(_generate, name, degree, None, *numbers)
        )
    else:
        points, cells = in_child(_generate, name, degree, spots, *numbers)
    return Mesh(unit * points, cells, SHAPES[name].dimension, degree)


def spot_sizes(spots: Array, point: Any) -> float:
    """Evaluate a size field at a point. Each row of `spots` is (x, y, z, size), over the shape's width."""
    distances = np.linalg.norm(spots[:, :3] - point, axis=1)
    return float(
        (spots[:, 3] + MESHING.size_growth * np.maximum(distances - spots[:, 3], 0)).min(initial=np.inf)
    )


def is_flat(name: str, lengths: Mapping[str, Any]) -> bool:
    """Tell whether a solid is meshed as a stretched ball."""
    shape = SHAPES[name]
    return shape.round and sorted(shape.half_widths(**lengths))[1] > MESHING.flat_aspect * shape.width(
        lengths
    )


def graded(mesh: Mesh, name: str, lengths: Mapping[str, Any], grading: float) -> Mesh:
    """Grade a round shape's mesh, so that cells are `grading` times thinner at the wall. It adds no node."""
    if grading == 1:
        return mesh
    # x -> x (1 + c (1 - ρ²)) about the core, with ρ = 1 on the surface, is smooth with slope 1 - 2c there.
    half_widths = SHAPES[name].half_widths(**lengths)
    core = SHAPES[name].core(*half_widths)
    widths = np.array([*half_widths, 1.0][:3])
    offsets = mesh.points - np.clip(mesh.points, [0, 0, -core], [0, 0, core])
    depth = 1 - np.sum((offsets / (widths - [0, 0, core])) ** 2, axis=1, keepdims=True)
    return replace(mesh, points=mesh.points + (1 - 1 / grading) / 2 * depth * offsets)


def wall_meshes(requests: Sequence[tuple[str, Mapping[str, Any], float]]) -> list[Mesh]:
    """Mesh the walls of some shapes with straight facets. Each request is (name, lengths, size)."""
    scaled = [(name, *_in_own_unit(name, lengths, size, math.inf, 1)) for name, lengths, size in requests]
    return in_child(_generate_walls, scaled)


def _in_own_unit(
    name: str, lengths: Mapping[str, Any], size: float, interior: float, degree: int
) -> tuple[float, list[float]]:
    """Return the width, and the sizes and half-widths over it, since Gmsh's tolerances are absolute."""
    shape = SHAPES[name]
    unit = shape.width(lengths)
    largest = unit if shape.round else max(shape.half_widths(**lengths))
    size = min(size, interior, largest)
    check_shape_size(name, lengths, size, interior, degree)
    numbers = size, min(interior, largest), *shape.half_widths(**lengths)
    return unit, [float(f"{number / unit:.13g}") for number in numbers]


def _drawn(gmsh: Any, name: str, size: float, interior: float, *half_widths: float) -> None:
    depth = SHAPES[name].draw(gmsh.model.occ, *half_widths)
    gmsh.model.occ.synchronize()
    fields = gmsh.model.mesh.field
    field = fields.add("MathEval")
    fields.setString(field, "F", f"min({interior:.12f}, {size:.12f} + {MESHING.size_growth}*max(0, {depth}))")
    fields.setAsBackgroundMesh(field)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)


def _generate_walls(requests: Sequence[tuple[str, float, list[float]]]) -> list[Mesh]:
    walls = []
    for name, unit, numbers in requests:
        with gmsh_api.session() as gmsh:
            _drawn(gmsh, name, *numbers)
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", MESHING.cells_per_turn[1])
            gmsh.model.mesh.generate(SHAPES[name].dimension - 1)
            wall = gmsh_api.extract(gmsh, SHAPES[name].dimension - 1)
        walls.append(replace(wall, points=unit * wall.points))
    return walls


def _generate(
    name: str, degree: int, spots: Array | None, size: float, interior: float, *half_widths: float
) -> list[Array]:
    shape = SHAPES[name]
    if shape.round and shape.dimension == 3 and sorted(half_widths)[1] > MESHING.flat_aspect:
        # A flat ellipsoid's rim needs a great many even cells. A stretched ball has thin ones just there.
        size = size / max(half_widths)
        interior = interior / max(half_widths)
        gmsh_api.check_size(gmsh_api.expected_cells(3, 4 * math.pi, 4.2, size, interior), 3, degree)
        points, cells = _generate(name, degree, None, size, interior, 1.0, 1.0, 1.0)
        return [points * half_widths, cells]
    with gmsh_api.session() as gmsh:
        meshing = gmsh.model.mesh
        _drawn(gmsh, name, size, interior, *half_widths)
        if spots is not None:
            gmsh.option.setNumber("Mesh.Algorithm3D", 10)  # HXT, which follows a steep field more closely
            meshing.setSizeCallback(lambda _, __, x, y, z, size: min(size, spot_sizes(spots, (x, y, z))))
        for per_turn in MESHING.cells_per_turn:
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", per_turn)
            meshing.clear()
            meshing.generate(shape.dimension)
            meshing.setOrder(degree)
            cells = meshing.getElements(shape.dimension)[1][0]
            if meshing.getElementQualities(cells, "minSJ").min() > 0.05:
                mesh = gmsh_api.extract(gmsh, shape.dimension)
                return [mesh.points, mesh.cells]
    raise InputError(
        "geometry.size: curved cells of this size fold over on this shape. Choose a smaller size."
    )
