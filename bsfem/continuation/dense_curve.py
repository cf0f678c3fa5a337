"""The curve  function(x) = 0  of a small system as a `Curve`, with Jacobians by differences."""

from dataclasses import dataclass, replace

import numpy as np

from bsfem.arrays import Array
from bsfem.continuation.options import DENSE
from bsfem.continuation.pseudo_arclength import LOOP, Continuation, CorrectedPoint
from bsfem.nonlinear.dense_newton import Function, broyden, differences

MOST_CROSSINGS = 60  # of the box: a curve that is longer goes off to infinity


@dataclass(frozen=True)
class _Point(CorrectedPoint):
    jacobian: Array | None = None
    weight: float = 1.0  # of the Euclidean product, in steps from here


class DenseCurve:
    """A step of length 1 moves no parameter by over its range, and no unknown by over 2 max(|x|, 1)."""

    def __init__(self, function: Function, parameter_count: int) -> None:
        self.function = function
        self.parameter_count = parameter_count

    def point(self, x: Array, forward: Array) -> _Point:
        """Return x with its Jacobian, and the tangent that makes an acute angle with `forward`."""
        jacobian = differences(self.function, x)
        direction = tangent(jacobian)
        direction = direction if forward @ direction >= 0 else -direction
        sizes = 2 * np.maximum(np.abs(x), 1)
        sizes[-self.parameter_count :] = 1
        length = float(np.abs(direction / sizes).max())
        return _Point(x, direction / length, jacobian=jacobian, weight=length**2)

    def dot(self, at: _Point, first: Array, second: Array) -> float:
        return at.weight * float(first @ second)

    def current(self, point: _Point) -> _Point:
        return point

    def correct(self, last: _Point, guess: Array, normal: Array) -> _Point | None:
        x = _in_plane(self.function, guess, normal, last.jacobian)
        return None if x is None else self.point(x, x - last.x)

    def points_to(self, last: _Point, corrected: CorrectedPoint, step: float) -> list[_Point]:
        assert isinstance(corrected, _Point)
        return [corrected]

    def points_to_target(self, last: _Point, target: _Point, tangent: Array, distance: float) -> list[_Point]:
        return [target]


def trace(function: Function, start: Array, parameter_count: int, longest_step: float) -> list[Array]:
    """Follow the curve both ways from a point of it. A closed curve begins and ends with `start` itself."""
    curve = DenseCurve(function, parameter_count)
    options = replace(
        DENSE,
        first_step=longest_step / 8,
        longest_step=longest_step,
        max_points=round(MOST_CROSSINGS / longest_step),
    )
    first = curve.point(start, np.eye(len(start))[-1])
    forward = Continuation(curve, first, options)
    ahead = list(forward)
    backward = Continuation(curve, replace(first, tangent=-first.tangent), options)
    behind = [] if forward.reason == LOOP else list(backward)
    return [point.x for point in (*behind[::-1], first, *ahead)]


def between(function: Function, first: Array, second: Array, fraction: float) -> Array:
    """Return the point of the curve at a fraction of the way between two close points of it."""
    guess = first + fraction * (second - first)
    found = _in_plane(function, guess, (second - first) / np.linalg.norm(second - first))
    return guess if found is None else found


def tangent(jacobian: Array) -> Array:
    """Return the direction of a curve: the null vector of the Jacobian of its equations."""
    matrix = np.nan_to_num(jacobian)
    return np.linalg.svd(matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), 1e-300))[2][-1]


def _in_plane(function: Function, guess: Array, normal: Array, jacobian: Array | None = None) -> Array | None:
    """The point of the curve in the plane through a guess."""
    bordered = None if jacobian is None else np.vstack([jacobian, normal])
    return broyden(lambda x: np.append(function(x), normal @ (x - guess)), guess, bordered)
