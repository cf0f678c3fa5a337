"""Newton's method for small systems, from one start or from many at once.

It needs NumPy alone. Importing scipy.optimize would take longer than most analyses do.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import ComputationError

type Function = Callable[[Array], Array]
type Equations = Callable[[Array], tuple[Array, Array]]  # from points (rows) to their residuals and Jacobians

CONVERGED = 1e-9  # of an unknown's size: a step after which quadratic convergence leaves only rounding
SOLVED = 1e-7  # of the size of an equation's terms: a residual that such a step can leave


def newton(
    equations: Equations,
    starts: Array,
    sizes: Function,
    iterations: int,
    stays_positive: Array | bool = False,
) -> list[Array]:
    """Iterate from each row of `starts`, and return the roots in the order in which they are reached.

    `sizes` gives for some points what each unknown's step is relative to. From a start that `stays_positive`,
    no step changes an unknown by more than a factor of 10.
    """
    x = starts
    is_positive = np.broadcast_to(stays_positive, len(x))
    solve = _regularised_solve if len(x) > 1 else lambda a, b: balanced_solve(a[0], b[0])[None]
    roots: list[Array] = []
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ComputationError):
        for _ in range(iterations):
            values, jacobians = equations(x)
            is_exact = ~values.any(axis=1)
            roots += list(x[is_exact])
            goes_on = np.isfinite(values).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2)) & ~is_exact
            if not goes_on.any():
                break
            x, values, jacobians, is_positive = (
                rows[goes_on] for rows in (x, values, jacobians, is_positive)
            )
            steps = solve(jacobians, values)
            x = np.where(is_positive[:, None], np.clip(x - steps, x / 10, x * 10), x - steps)
            scales = sizes(x)
            rests = (np.abs(steps) <= CONVERGED * scales).all(axis=1)
            # Least squares also comes to rest where there is no root.
            is_root = (np.abs(values) <= SOLVED * np.vecdot(np.abs(jacobians), scales[:, None])).all(axis=1)
            roots += list(x[rests & is_root])
            if rests.all():
                break
            x = x[~rests]
            is_positive = is_positive[~rests]
    return roots


def root_near(function: Function, jacobian: Function, start: Array, iterations: int) -> Array | None:
    """Return the root that Newton's method reaches from one start, or None."""
    floor = 1e-4 * np.abs(start).max()

    def equations(x: Array) -> tuple[Array, Array]:
        return function(x[0])[None], jacobian(x[0])[None]

    return next(iter(newton(equations, start[None], lambda x: np.abs(x) + floor, iterations)), None)


def broyden(function: Function, start: Array, jacobian: Array | None = None) -> Array | None:
    """Return a root near a start, or None, for unknowns of order one.

    Broyden's rule updates a first Jacobian, which is given or else found by differences.
    """
    last = start
    matrix = jacobian

    def equations(rows: Array) -> tuple[Array, Array]:
        nonlocal last, matrix
        x = rows[0]
        value = function(x)
        if matrix is None:
            matrix = differences(function, x, value)
        elif (step := x - last).any():
            matrix = matrix + np.outer(value, step) / (step @ step)
        last = x
        return value[None], matrix[None]

    return next(iter(newton(equations, start[None], lambda x: np.abs(x) + 0.1, 15)), None)


def differences(function: Function, x: Array, value: Array | None = None) -> Array:
    """Return the Jacobian by forward differences, for unknowns of order one or more."""
    value = function(x) if value is None else value
    steps = 1e-7 * np.maximum(np.abs(x), 1)
    return np.transpose(
        [(function(x + h * unit) - value) / h for h, unit in zip(steps, np.eye(len(x)), strict=True)]
    )


def balanced_solve(matrix: Array, right_side: Array) -> Array:
    """Solve by least squares, with rows and columns scaled alike so that units do not decide the rank."""
    rows = np.abs(matrix).max(axis=1, initial=0)
    rows = np.where(rows > 0, rows, 1)
    matrix = matrix / rows[:, None]
    columns = np.abs(matrix).max(axis=0, initial=0)
    columns = np.where(columns > 0, columns, 1)
    return np.linalg.lstsq(matrix / columns, right_side / rows, rcond=1e-14)[0] / columns


def _regularised_solve(matrices: Array, right_sides: Array) -> Array:
    """For many systems at once, where least squares would cost twenty times as much."""
    shifts = 1e-15 * np.abs(matrices).max(axis=2, keepdims=True) + 1e-200
    matrices = matrices + np.eye(matrices.shape[1]) * shifts
    try:
        return np.linalg.solve(matrices, right_sides[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrices) @ right_sides[..., None])[..., 0]
