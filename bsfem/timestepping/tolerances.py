"""Absolute tolerances: for each species, the floor below which its error is not relative to its size.

They come from the initial state, so they scale with the units.
"""

import numpy as np

from bsfem.arrays import Array
from bsfem.core.parameters import Parameters
from bsfem.core.protocols import LinearisationPoint, Operator
from bsfem.timestepping.discontinuities import TimeDependence
from bsfem.timestepping.options import STEPPER


def short_step(operator: Operator, at: LinearisationPoint, longest: float) -> float:
    """Return a step that is short beside the longest, and beside the kinetics. Collective."""
    return min(longest / 64, 0.3 / (operator.kinetic_rate(at.y, at.t, at.p) + 1e-300))


def error_floors(
    operator: Operator, time_dependence: TimeDependence, y: Array, p: Parameters, step: float
) -> Array:
    """Return the floors, from the initial state and the length of a short step. Collective."""
    sizes = operator.space.rms(y)[0]
    if sizes.all():
        return STEPPER.faded * sizes
    gains = np.zeros(len(sizes))
    for t in time_dependence.eventful_times():
        at = LinearisationPoint(y, t, p)
        gains = np.maximum(gains, _gains(operator, time_dependence, at, sizes == 0, step))
    floors = np.where(sizes > 0, STEPPER.faded * sizes, STEPPER.young * gains)
    # One that nothing seems to make can still pick up the others' rounding.
    return np.where(floors > 0, floors, 1e-3 * min(floors[floors > 0], default=0.0))


def _gains(
    operator: Operator, time_dependence: TimeDependence, at: LinearisationPoint, absent: Array, step: float
) -> Array:
    """What the absent species would reach in one step, each fed by those before it in a chain."""
    space = operator.space
    for _ in range(40):
        gains = np.zeros(len(absent))
        for _ in range(absent.sum()):
            with np.errstate(all="ignore"):
                rhs = operator.rhs(at.y + space.uniform(gains), at.t, at.p)
                speeds = np.nan_to_num(space.rms(rhs)[0], posinf=0)
            if not (reached := absent & (gains == 0) & (speeds > 0)).any():
                break
            gains[reached] = step * speeds[reached]
        is_resolved = time_dependence.resolves(at.t, at.t + step)
        if is_resolved and step * operator.kinetic_rate(at.y + space.uniform(gains), at.t, at.p) <= 1:
            return gains
        step /= 4
    return 0 * gains
