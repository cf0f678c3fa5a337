"""Reference solutions of ordinary differential equations, by SciPy."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from bsfem.arrays import Array


def integrated(
    rate: Callable[[float, Array], Any], start: Array, times: Array, breaks: Sequence[float], **options: Any
) -> Array:
    """Return the solution at some times (columns), starting afresh at each time at which the rate jumps."""
    edges = [0.0, *sorted(t for t in breaks if 0 < t < times[-1]), times[-1]]
    columns = [start[:, None]]
    for low, high in pairwise(edges):
        wanted = times[(times > low) & (times <= high)]
        inset = 1e-9 * (high - low)
        solution = solve_ivp(
            lambda t, y, ends=(low + inset, high - inset): rate(min(max(t, ends[0]), ends[1]), y),
            (low, high),
            start,
            "LSODA",
            np.unique([*wanted, high]),
            **options,
        )
        if not solution.success:
            raise RuntimeError(f"the reference failed: {solution.message}")
        columns.append(solution.y[:, : len(wanted)])
        start = solution.y[:, -1]
    return np.hstack(columns)
