"""The built-in shapes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bsfem.arrays import Array

type Level = Callable[[Array], Array]  # from points (rows) to values, which are zero on some surface


@dataclass(frozen=True)
class Shape:
    """A convex solid centred on the origin. To add a shape, add an entry to SHAPES.

    All but the first of its functions take the half-widths.
    """

    dimension: int
    lengths: Mapping[str, Any]  # the case-file keys, with their defaults
    half_widths: Callable[..., tuple[float, ...]]  # from the lengths
    draw: Callable[..., str]  # draws with Gmsh's OCC kernel; returns the depth as a formula in x, y, z
    faces: Callable[..., list[Level]]  # negative inside
    measures: Callable[..., tuple[float, float]]  # the exact area and volume
    core: Callable[..., float] = lambda *half_widths: 0.0  # half the length of its straight part along z
    round: bool = True

    def width(self, lengths: Mapping[str, Any]) -> float:
        """Return the length that limits the cell size. Flat faces allow cells wider than it is thick."""
        least, second = sorted(self.half_widths(**lengths))[:2]
        return least if self.round else min(second, 3 * least)

    def levels(self, lengths: Mapping[str, Any], centre: Array, unit: float) -> list[Level]:
        """Return its faces as level sets, moved to `centre`, for points given in multiples of `unit`."""
        faces = self.faces(*(width / unit for width in self.half_widths(**lengths)))
        return [partial(lambda face, points: face(points - centre / unit), face) for face in faces]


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
    top = occ.addSphere(0, 0, half, 1, angle1=0)
    bottom = occ.addSphere(0, 0, -half, 1, angle2=0)
    occ.fuse([(3, occ.addCylinder(0, 0, -half, 0, 0, 2 * half, 1))], [(3, top), (3, bottom)])
    return f"1 - sqrt(x^2 + y^2 + max(abs(z) - {half:f}, 0)^2)"


def _draw_box(occ: Any, *half_widths: float) -> str:
    corner = [-half for half in (*half_widths, 0)[:3]]
    sides = [2 * half for half in half_widths]
    (occ.addBox if len(sides) == 3 else occ.addRectangle)(*corner, *sides)
    return "min(" + ", ".join(f"{a:f} - abs({x})" for x, a in zip("xyz", half_widths, strict=False)) + ")"


def _ellipsoid_faces(*axes: float) -> list[Level]:
    return [lambda points: np.linalg.norm(points[:, : len(axes)] / axes, axis=1) - 1]


def _rod_faces(radius: float, _: float, tip: float) -> list[Level]:
    end = np.array([0, 0, tip - radius])
    return [lambda points: np.linalg.norm(points - np.clip(points, -end, end), axis=1) - radius]


def _box_faces(*half_widths: float) -> list[Level]:
    planes = [(sign * np.eye(3)[axis], half) for axis, half in enumerate(half_widths) for sign in (-1, 1)]
    return [partial(lambda normal, half, points: points @ normal - half, *plane) for plane in planes]


def _ellipsoid_measures(*axes: float) -> tuple[float, float]:
    from scipy.special import elliprg

    if len(axes) == 2:
        return 8 * float(elliprg(0, *np.square(axes))), math.pi * math.prod(axes)
    volume = 4 * math.pi / 3 * math.prod(axes)
    return 3 * volume * float(elliprg(*np.power(axes, -2.0))), volume


def _rod_measures(radius: float, _: float, tip: float) -> tuple[float, float]:
    return 4 * math.pi * radius * tip, 2 * math.pi * radius**2 * (tip - radius / 3)


def _box_measures(*half_widths: float) -> tuple[float, float]:
    volume = math.prod(2 * half for half in half_widths)
    return sum(volume / half for half in half_widths), volume


_ELLIPSOID = _draw_ellipsoid, _ellipsoid_faces, _ellipsoid_measures
_BOX = _draw_box, _box_faces, _box_measures


def _halves(sides: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(side / 2 for side in sides)


SHAPES = {
    "ball": Shape(3, {"radius": 1.0}, lambda radius: (radius,) * 3, *_ELLIPSOID),
    "ellipsoid": Shape(3, {"axes": (1.0, 1.0, 1.5)}, lambda axes: axes, *_ELLIPSOID),
    "rod": Shape(
        3,
        {"radius": 1.0, "length": 4.0},
        lambda radius, length: (radius, radius, length / 2),
        _draw_rod,
        _rod_faces,
        _rod_measures,
        lambda x, y, z: z - x,
    ),
    "box": Shape(3, {"sides": (1.0, 1.0, 1.0)}, _halves, *_BOX, round=False),
    "disk": Shape(2, {"radius": 1.0}, lambda radius: (radius,) * 2, *_ELLIPSOID),
    "ellipse": Shape(2, {"axes": (1.5, 1.0)}, lambda axes: axes, *_ELLIPSOID),
    "rectangle": Shape(2, {"sides": (1.0, 1.0)}, _halves, *_BOX, round=False),
}
