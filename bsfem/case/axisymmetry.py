"""Whether a case is the same at every azimuth, as geometry.axisymmetric takes it to be."""

import random
from collections.abc import Iterator

import sympy

from bsfem.errors import InputError
from bsfem.mesh.description import Geometry
from bsfem.mesh.shapes import SHAPES
from bsfem.model.expressions.functions import at_most, exp, less
from bsfem.model.expressions.symbols import POSITION
from bsfem.model.model import Model

X, Y = POSITION[:2]
DIGITS = 400  # so that no term is lost beside another that a float can hold


def check_axisymmetry(geometry: Geometry, model: Model) -> None:
    """Refuse a geometry or a model that is not invariant under rotation about the z axis."""
    bodies = {"geometry": geometry} | {f"compartments.{name}": body for name, body in geometry.bodies.items()}
    for key, body in bodies.items():
        if geometry.bodies and body.file:
            raise InputError(
                f"{key}.file: with geometry.axisymmetric, either all walls are built-in shapes, or the "
                "compartments are the groups of one 2D mesh file."
            )
        if body.shape:
            shape = SHAPES[body.shape]
            widths = shape.half_widths(**body.lengths)
            if not (shape.round and shape.dimension == 3 and widths[0] == widths[1]):
                raise InputError(
                    f"{key}.shape: geometry.axisymmetric needs a body of revolution about z: a ball, a rod, "
                    "an ellipsoid with equal x and y axes, or a 2D mesh file of the half-section."
                )
        if any(body.centre[:2]):
            raise InputError(f"{key}.centre: with geometry.axisymmetric, it must lie on the z axis.")
    for key, expression in _data(geometry, model):
        if expression.has(X, Y) and not _is_invariant(model.numeric(expression)):
            raise InputError(
                f"{key}: it depends on the azimuth, which geometry.axisymmetric cannot follow. Let x and y "
                "enter only through x^2 + y^2, or run in 3D."
            )


def _data(geometry: Geometry, model: Model) -> Iterator[tuple[str, sympy.Expr]]:
    for membrane in geometry.membranes:
        if membrane.where is not None:
            yield f"membranes.{membrane.name}.where", membrane.where
    for species in model.species:
        yield f"{species.key}.initial", species.initial
        yield from ((term.key, term.expression) for term in species.terms)
        vx, vy, vz = (*species.velocity, *[sympy.S.Zero] * 3)[:3]
        yield from ((f"{species.key}.velocity", part) for part in (X * vx + Y * vy, X * vy - Y * vx, vz))


def _is_invariant(expression: sympy.Expr) -> bool:
    """Tell whether an expression is invariant under rotation about z, by a test at a random point.

    Each function's arguments are tested by themselves, so that no narrow peak or jump can hide.
    """
    arguments: list[sympy.Expr] = []
    values = dict[sympy.Expr, sympy.Expr]()
    draw = random.Random(0).uniform

    def rational(node: sympy.Expr) -> sympy.Expr:
        """Replace each function call, and each symbol but x and y, by a random number."""
        if node in (X, Y) or (node.is_number and not node.args):
            return node
        if node.is_Mul and len(peaks := [f for f in node.args if f.as_base_exp()[0].func is exp]) > 1:
            exponent = sympy.Add(*(base.args[0] * n for base, n in (peak.as_base_exp() for peak in peaks)))
            return rational(sympy.Mul(*(f for f in node.args if f not in peaks), exp(exponent)))
        if node.is_Add or node.is_Mul or (node.is_Pow and node.args[1].is_Integer):
            return node.func(*map(rational, node.args))
        if node not in values:
            values[node] = sympy.Float(draw(0.5, 1.5), DIGITS)
            arguments.extend([node.args[0] - node.args[1]] if node.func in (less, at_most) else node.args)
        return values[node]

    arguments.append(expression)
    x, y = (sympy.Float(draw(0.5, 1.5), DIGITS) for _ in range(2))
    while arguments:
        if (part := arguments.pop()).has(X, Y):
            part = rational(part)
            here = part.xreplace({X: x, Y: y}).n(DIGITS)
            turned = part.xreplace({X: (3 * x - 4 * y) / 5, Y: (4 * x + 3 * y) / 5}).n(DIGITS)
            if not (here.is_finite and abs(here - turned) * 10**100 <= abs(here) + sympy.Float("1e-250")):
                return False
    return True
