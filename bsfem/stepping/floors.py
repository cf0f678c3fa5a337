"""For each species, the size below which its error counts as absolute. It scales with the units."""

import numpy as np

from bsfem.arrays import Array
from bsfem.stepping.forcing import Forcing
from bsfem.stepping.protocol import System

FADED = 1e-6  # of a species' initial size
YOUNG = 0.03  # of what a species that starts from nothing gains in a short step


def error_floors(system: System, forcing: Forcing, y: Array, step: float) -> Array:
    """From the initial state and the length of a short step. Collective."""
    sizes = system.sizes(y)[0]
    if sizes.all():
        return FADED * sizes
    gains = np.zeros(len(sizes))
    for t in forcing.eventful_times():
        gains = np.maximum(gains, _gains(system, forcing, y, sizes == 0, t, step))
    floors = np.where(sizes > 0, FADED * sizes, YOUNG * gains)
    # One that nothing seems to make can still pick up the others' rounding.
    return np.where(floors > 0, floors, 1e-3 * min(floors[floors > 0], default=0.0))


def _gains(system: System, forcing: Forcing, y: Array, absent: Array, t: float, step: float) -> Array:
    """What the absent species would reach in a step from t, each fed by those before it in a chain."""
    for _ in range(40):
        gains = np.zeros(len(absent))
        for _ in range(absent.sum()):
            with np.errstate(all="ignore"):
                rates = np.nan_to_num(
                    system.sizes(system.right_side(y + system.uniform(gains), t))[0], posinf=0
                )
            if not (reached := absent & (gains == 0) & (rates > 0)).any():
                break
            gains[reached] = step * rates[reached]
        if forcing.resolves(t, t + step) and step * system.fastest_rate(y + system.uniform(gains), t) <= 1:
            return gains
        step /= 4
    return 0 * gains
