"""The root of a function of one number. Importing scipy.optimize would take longer than most analyses do."""

from collections.abc import Callable

import numpy as np


def bracketed_root(function: Callable[[float], float], low: float, high: float) -> float:
    """Return a root between two points, by the Illinois rule. One just outside them is found too."""
    f_low = function(low)
    f_high = function(high)
    width = abs(high - low)
    for _ in range(60):
        if f_high == 0 or f_high == f_low or abs(high - low) < 1e-11 * width:
            break
        middle = high - float(np.clip(f_high / (f_high - f_low), -0.1, 1.1)) * (high - low)
        if abs(middle - high) < 1e-13 * width:
            break
        f_middle = function(middle)
        low, f_low = (low, f_low / 2) if f_middle * f_high > 0 > f_middle * f_low else (high, f_high)
        high = middle
        f_high = f_middle
    return high
