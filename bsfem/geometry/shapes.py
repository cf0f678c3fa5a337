"""The built-in shapes, meshed with curved cells that grow from the surface inward."""

import hashlib
import math
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bsfem import __version__
from bsfem.errors import ComputationError, InputError
from bsfem.files import atomic, cache_folder
from bsfem.geometry import mesher
from bsfem.geometry.child import in_child
from bsfem.geometry.simplex import Mesh

GROWTH = 0.7  # growth of the cell size per unit of depth


@dataclass(frozen=True)
class Shape:
    """A solid centred on the origin. To add a shape, add an entry to SHAPES."""

    dimension: int
    lengths: Mapping[str, Any]  # the case-file keys, with their defaults
    half_widths: Callable[..., tuple[float, ...]]  # from the lengths
    draw: Callable[..., str]  # draws with Gmsh's OCC kernel; returns the depth as a formula in x, y, z
    core: Callable[..., float] = lambda *half_widths: 0.0  # half the length of its straight part along z


def _draw_ellipsoid(occ: Any, *axes: float) -> str:
    if len(axes) == 3:
        # Stretching turns the exact sphere into a spline, so leave a ball as it is.
        solid = occ.addSphere(0, 0, 0, 1)
        if max(axes) > 1:
            occ.dilate([(3, solid)], 0, 0, 0, *axes)
    else:
        long_axis = [1, 0, 0] if axes[0] >= axes[1] else [0, 1, 0]
        occ.addDisk(0, 0, 0, max(axes), min(axes), zAxis=[0, 0, 1], xAxis=long_axis)
    return "1 - sqrt(" + " + ".join(f"({x}/{a:f})^2" for x, a in zip("xyz", axes, strict=False)) + ")"


def _draw_rod(occ: Any, _x: float, _y: float, tip: float) -> str:
    half = tip - 1
    top, bottom = occ.addSphere(0, 0, half, 1, angle1=0), occ.addSphere(0, 0, -half, 1, angle2=0)
    occ.fuse([(3, occ.addCylinder(0, 0, -half, 0, 0, 2 * half, 1))], [(3, top), (3, bottom)])
    return f"1 - sqrt(x^2 + y^2 + max(abs(z) - {half:f}, 0)^2)"


SHAPES = {
    "ball": Shape(3, {"radius": 1.0}, lambda radius: (radius,) * 3, _draw_ellipsoid),
    "ellipsoid": Shape(3, {"axes": (1.0, 1.0, 1.5)}, lambda axes: axes, _draw_ellipsoid),
    "rod": Shape(
        3,
        {"radius": 1.0, "length": 4.0},
        lambda radius, length: (radius, radius, length / 2),
        _draw_rod,
        lambda x, y, z: z - x,
    ),
    "disk": Shape(2, {"radius": 1.0}, lambda radius: (radius,) * 2, _draw_ellipsoid),
    "ellipse": Shape(2, {"axes": (1.5, 1.0)}, lambda axes: axes, _draw_ellipsoid),
}


def extent(name: str, lengths: Mapping[str, Any]) -> tuple[float, float, float]:
    """The smallest half-width, and a rough area and volume."""
    widths = SHAPES[name].half_widths(**lengths)
    volume = math.prod(widths) * (4 * math.pi / 3 if len(widths) == 3 else math.pi)
    return min(widths), volume * sum(1 / width for width in widths), volume


def shape_mesh(
    name: str, lengths: Mapping[str, Any], size: float, interior: float, degree: int, grading: float = 1.0
) -> Mesh:
    """Mesh a built-in shape, or fetch the mesh from the cache.

    `grading` makes the cells that many times thinner at the surface. That resolves a boundary layer with
    no more nodes.
    """
    shape = SHAPES[name]
    unit, area, volume = extent(name, lengths)
    size = min(size, interior, unit)
    mesher.check_size(
        mesher.expected_cells(shape.dimension, area, volume, size, interior), shape.dimension, degree
    )
    # Gmsh's tolerances are absolute, so it meshes a copy whose smallest half-width is 1.
    numbers = [float(f"{n / unit:.13g}") for n in (size, min(interior, unit), *shape.half_widths(**lengths))]
    key = hashlib.sha256(repr((__version__, mesher.version(), name, degree, numbers)).encode()).hexdigest()[
        :24
    ]
    path = cache_folder("meshes") / f"{name}-{key}.npz"
    try:
        with np.load(path) as stored:
            mesh = Mesh(stored["points"], stored["cells"], shape.dimension, degree)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        mesh = in_child(_generate, name, degree, *numbers)
        with suppress(ComputationError), atomic(path, shared=True) as stream:
            np.savez(stream, points=mesh.points, cells=mesh.cells)
    # x -> x (1 + c (1 - ρ²)) about the core, with ρ = 1 on the surface, is smooth with slope 1 - 2c there.
    core, widths = shape.core(*numbers[2:]), np.array([*numbers[2:], 1.0][:3])
    offsets = mesh.points - np.clip(mesh.points, [0, 0, -core], [0, 0, core])
    depth = 1 - np.sum((offsets / (widths - [0, 0, core])) ** 2, axis=1, keepdims=True)
    return replace(mesh, points=unit * (mesh.points + (1 - 1 / grading) / 2 * depth * offsets))


def _generate(name: str, degree: int, size: float, interior: float, *half_widths: float) -> Mesh:
    shape = SHAPES[name]
    if shape.dimension == 3 and sorted(half_widths)[1] > 2.5:
        # A flat ellipsoid's rim needs a great many even cells. A stretched ball has thin ones just there.
        longest = max(half_widths)
        mesher.check_size(
            mesher.expected_cells(3, 4 * math.pi, 4.2, size / longest, interior / longest), 3, degree
        )
        ball = _generate(name, degree, size / longest, interior / longest, 1.0, 1.0, 1.0)
        return replace(ball, points=ball.points * half_widths)
    with mesher.session() as gmsh:
        meshing = gmsh.model.mesh
        depth = shape.draw(gmsh.model.occ, *half_widths)
        gmsh.model.occ.synchronize()
        field = meshing.field.add("MathEval")
        meshing.field.setString(field, "F", f"min({interior:.12f}, {size:.12f} + {GROWTH}*max(0, {depth}))")
        meshing.field.setAsBackgroundMesh(field)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
        # Cells per full turn. A curved cell folds where the surface bends too much across it.
        for per_turn in (8, 11, 15, 20, 28):
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", per_turn)
            meshing.clear()
            meshing.generate(shape.dimension)
            meshing.setOrder(degree)
            cells = meshing.getElements(shape.dimension)[1][0]
            if meshing.getElementQualities(cells, "minSJ").min() > 0.05:
                return mesher.extract(gmsh, shape.dimension)
    raise InputError(
        "geometry.size: curved cells of this size fold over on this shape. Choose a smaller size."
    )
