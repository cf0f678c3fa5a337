"""Small nonlinear solves: Newton, a bracketed root, and pseudo-arclength continuation.

They need NumPy alone. Importing scipy.optimize would take longer than most analyses do.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import ComputationError

type Function = Callable[[Array], Array]


def balanced_solve(matrix: Array, right_side: Array) -> Array:
    """Least squares with rows and columns scaled alike, so that units do not decide the rank."""
    rows = np.abs(matrix).max(axis=1, initial=0)
    matrix = matrix / (rows := np.where(rows > 0, rows, 1))[:, None]
    columns = np.abs(matrix).max(axis=0, initial=0)
    columns = np.where(columns > 0, columns, 1)
    return np.linalg.lstsq(matrix / columns, right_side / rows, rcond=1e-14)[0] / columns


def differences(function: Function, x: Array, value: Array | None = None) -> Array:
    """The Jacobian by forward differences, for unknowns of order one or more."""
    value = function(x) if value is None else value
    steps = 1e-7 * np.maximum(np.abs(x), 1)
    return np.transpose(
        [(function(x + h * unit) - value) / h for h, unit in zip(steps, np.eye(len(x)), strict=True)]
    )


def newton(
    function: Function, start: Array, slope: Function | Array | None = None, iterations: int = 15
) -> Array | None:
    """A root near `start`, or None.

    `slope` is the Jacobian as a function. Otherwise Broyden's rule updates a matrix, which is given or
    found by differences, and the unknowns should be of order one.
    """
    x, scale = start, float(np.abs(start).max()) if callable(slope) else 1.0
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ComputationError):
        value = function(x)
        matrix = slope(x) if callable(slope) else differences(function, x, value) if slope is None else slope
        for _ in range(iterations):
            if not value.any():
                return x
            if not (np.isfinite(value).all() and np.isfinite(matrix).all()):
                return None
            step = balanced_solve(matrix, value)
            x = x - step
            sizes = np.abs(x) + (1e-4 * scale if callable(slope) else 0.1)
            if (np.abs(step) <= 1e-9 * sizes).all():
                # Least squares also comes to rest where there is no root.
                return x if (np.abs(value) <= 1e-7 * (np.abs(matrix) @ sizes)).all() else None
            value = function(x)
            matrix = slope(x) if callable(slope) else matrix - np.outer(value, step) / (step @ step)
    return None


def bracketed_root(function: Callable[[float], float], low: float, high: float) -> float:
    """A sign change between two points, by the Illinois rule. One just outside them is found too."""
    f_low, f_high, width = function(low), function(high), abs(high - low)
    for _ in range(60):
        if f_high == 0 or f_high == f_low or abs(high - low) < 1e-11 * width:
            break
        middle = high - float(np.clip(f_high / (f_high - f_low), -0.1, 1.1)) * (high - low)
        if abs(middle - high) < 1e-13 * width:
            break
        f_middle = function(middle)
        low, f_low = (low, f_low / 2) if f_middle * f_high > 0 > f_middle * f_low else (high, f_high)
        high, f_high = middle, f_middle
    return high


def on_curve(function: Function, guess: Array, normal: Array, slope: Array | None = None) -> Array | None:
    """The point of the curve `function` = 0 in the plane through `guess` with the given normal."""
    matrix = None if slope is None else np.vstack([slope, normal])
    return newton(lambda x: np.append(function(x), normal @ (x - guess)), guess, matrix)


def between(function: Function, first: Array, second: Array, fraction: float) -> Array:
    """The point of the curve at a fraction of the way between two close points of it."""
    guess = first + fraction * (second - first)
    found = on_curve(function, guess, (second - first) / np.linalg.norm(second - first))
    return guess if found is None else found


def tangent(slope: Array) -> Array:
    """The direction of a curve, from the Jacobian of its equations."""
    matrix = np.nan_to_num(slope)
    return np.linalg.svd(matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), 1e-300))[2][-1]


def trace(function: Function, start: Array, free: int, longest: float) -> list[Array]:
    """Follow the curve `function` = 0 both ways, round its folds, until it closes, ends or leaves the box.

    The last `free` unknowns are parameters, and the box is where each lies between 0 and 1.
    """
    direction = tangent(differences(function, start))
    direction = direction if direction[-1] >= 0 else -direction
    forward = _follow(function, start, direction, free, longest)
    if forward and forward[-1] is start:
        return [start, *forward]
    return [*_follow(function, start, -direction, free, longest)[::-1], start, *forward]


def _follow(function: Function, start: Array, direction: Array, free: int, longest: float) -> list[Array]:
    points: list[Array] = []
    x, length, slope = start, longest / 8, differences(function, start)
    while length > 1e-6 * longest and len(points) < 60 / longest:
        guess, normal = x + length * direction, direction
        outside = np.maximum(-guess[-free:], guess[-free:] - 1)
        if leaving := outside.max() > 0:
            axis = len(x) - free + int(outside.argmax())
            guess = x + (np.clip(guess[axis], 0, 1) - x[axis]) / direction[axis] * direction
            normal = np.eye(len(x))[axis]
            if np.linalg.norm(guess - x) < 1e-9:
                break
        new = on_curve(function, guess, normal, slope)
        if new is None or np.linalg.norm(new - guess) > 0.1 * np.linalg.norm(guess - x) + (
            1e-6 if not points else 0
        ):
            length /= 2
            continue
        chord = float(np.linalg.norm(new - x))
        if len(points) > 5 and np.linalg.norm(start - x) + np.linalg.norm(new - start) < 1.05 * chord:
            return [*points, start]
        points.append(new)
        if leaving:
            break
        slope = differences(function, new)
        turned = tangent(slope)
        direction = turned if turned @ direction > 0 else -turned
        # Parameters move at most `longest` a step; the other unknowns may move in proportion to their size.
        limit = (
            longest
            / np.abs(direction / np.append(2 * np.maximum(np.abs(new[:-free]), 1), np.ones(free))).max()
        )
        x, length = new, min(1.6 * length, float(limit))
    return points
