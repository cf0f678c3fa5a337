"""Surfaces as the zero level sets of functions, and projection onto them. Lengths are of order one."""

import itertools
from collections.abc import Sequence

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.mesh.options import TOLERANCES
from bsfem.mesh.shapes import Level
from bsfem.model.expressions.functions import FUNCTIONS, at_most, choice, less, sign, step
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import POSITION

MOST_LEVELS = 64  # a bound on input: the smooth parts of one condition's border


def of_points(expression: sympy.Expr, unit: float = 1.0) -> Level:
    """Compile an expression in the position into a function of points given in multiples of `unit`."""
    program = Program([expression], POSITION)
    return lambda points: np.broadcast_to(program(*(unit * points).T)[0], len(points))


def borders(condition: sympy.Expr) -> list[sympy.Expr]:
    """Return smooth level-set functions whose zeros contain a condition's border. Inner ones come first."""
    found: list[sympy.Expr] = []
    for node in sympy.postorder_traversal(condition):
        if node.func in (less, at_most):
            found += _branches(node.args[1] - node.args[0])
        elif node.func in (step, sign, FUNCTIONS["atan2"]):
            found += [branch for argument in node.args for branch in _branches(argument)]
        _check_count(found)
    return [level for level in dict.fromkeys(found) if level.has(*POSITION)]


def _branches(node: sympy.Expr) -> list[sympy.Expr]:
    """Return the smooth expressions that one with kinks is pieced together from."""
    if not node.args:
        return [node]
    parts = [_branches(argument) for argument in node.args]
    if node.func is FUNCTIONS["abs"]:
        return [*parts[0], *(-part for part in parts[0])]
    if node.func in (FUNCTIONS["min"], FUNCTIONS["max"], choice):
        return parts[-2] + parts[-1]
    combinations = list(itertools.islice(itertools.product(*parts), MOST_LEVELS + 1))
    _check_count(combinations)
    return list(dict.fromkeys(node.func(*arguments) for arguments in combinations))


def _check_count(levels: Sequence[object]) -> None:
    if len(levels) > MOST_LEVELS:
        raise InputError(f"the condition's border has more than the limit of {MOST_LEVELS} smooth parts.")


def linearised(levels: Sequence[Level], points: Array) -> tuple[Array, Array]:
    """Return the signed distance φ/|∇φ| and the unit normal ∇φ/|∇φ|, by point and level set φ."""
    nudged = (points + 1e-6 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])[:, None]).reshape(-1, 3)
    values = (
        np.array([level(nudged).reshape(7, -1) for level in levels]).reshape(len(levels), 7, len(points)).T
    )
    with np.errstate(all="ignore"):
        gradients = (values[:, 1:4] - values[:, 4:]).swapaxes(1, 2) / 2e-6
        lengths = np.linalg.norm(gradients, axis=2)
        # Across a jump the difference quotient is huge, and differs on the two sides.
        second_difference = np.abs(values[:, 1:4] + values[:, 4:] - 2 * values[:, :1]).max(axis=1) / 2e-6
        distances = np.where(
            second_difference < 0.1 * lengths, values[:, 0] / lengths, np.inf * np.sign(values[:, 0])
        )
        return np.where(values[:, 0] == 0, 0.0, distances), np.nan_to_num(gradients / lengths[..., None])


def lies_on(levels: Sequence[Level], points: Array) -> Array:
    """Tell for each point and level set whether the point lies on it."""
    return np.abs(linearised(levels, points)[0]) < TOLERANCES.on_level


def project(levels: Sequence[Level], points: Array, onto: Array) -> Array:
    """Project each point by Newton's method onto the levels marked in its row. Callers check convergence."""
    points = points.copy()
    used = np.flatnonzero(onto.any(axis=0))
    moving = np.flatnonzero(onto.any(axis=1))
    levels = [levels[k] for k in used.tolist()]
    onto = onto[:, used]
    for _ in range(40):
        if not len(moving):
            break
        distances, normals = linearised(levels, points[moving])
        distances = np.where(onto[moving] & np.isfinite(distances), distances, 0.0)
        normals = normals * onto[moving, :, None]
        # A tiny shift keeps the Gram matrix regular when two levels coincide.
        gram = normals @ normals.swapaxes(1, 2) + 1e-12 * np.eye(len(levels))
        moves = (np.linalg.solve(gram, distances[..., None]) * normals).sum(axis=1)
        lengths = np.linalg.norm(moves, axis=1)
        points[moving] -= moves / np.maximum(2 * lengths, 1)[:, None]
        moving = moving[lengths > 1e-13]
    return points
