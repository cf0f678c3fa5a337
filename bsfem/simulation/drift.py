"""The error in space that builds up over a run, such as that in a front's place. Collective.

An estimate of one state cannot see it. So at each estimate the mesh's defect, times the time since the last,
joins an error that the time steps carry along as they do their own.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bsfem.arrays import Array
from bsfem.core.state import Drift, State
from bsfem.core.statistics import l2_rms
from bsfem.discretisation import Discretisation
from bsfem.errors import Diverged
from bsfem.simulation.options import GLOBAL_CONTROL
from bsfem.timestepping.rosenbrock import RosenbrockStepper


def with_drift(
    discretisation: Discretisation, stepper: RosenbrockStepper, state: State, defect: Array | None
) -> State:
    """Measure a state's drift, and add what a defect has caused since that was last done."""
    drift = state.drift
    span = state.t - drift.t
    # A defect is added all at once, so its stiff part is far too large until it has had time to decay.
    if defect is None or state.steps < drift.steps + GLOBAL_CONTROL.drift_steps or span < drift.span / 2:
        return state
    space = discretisation.space
    vector = drift.vector
    errors = np.zeros(len(space.names)) if vector is None else _effects(discretisation, state.y, vector)
    sizes = np.maximum(state.error.peaks, state.floors)
    if not np.all(errors <= GLOBAL_CONTROL.lost_drift * sizes):
        return replace(state, drift=Drift(None, sizes, state.t, state.steps, span))
    with suppress(Diverged):
        impulse = span * stepper.smoothed(state, defect)
        is_negligible = np.all(space.rms(impulse)[0] <= GLOBAL_CONTROL.least_drift * space.rms(state.y)[0])
        vector = (None if is_negligible else impulse) if vector is None else vector + impulse
    return replace(state, drift=Drift(vector, errors, state.t, state.steps, span))


def _effects(discretisation: Discretisation, y: Array, error: Array) -> Array:
    """By species, the greatest error in the numbers that a run reports, or half that of the field."""
    space = discretisation.space
    nudge = GLOBAL_CONTROL.probing
    in_extremes = np.subtract(space.extremes(y), space.extremes(y - nudge * error)) / nudge
    effects = [np.abs(space.means(error)), *np.abs(in_extremes), l2_rms(space, error) / 2]
    if discretisation.case.output.probes:
        effects += list(np.abs(discretisation.probes(error)).T)
    return np.max(effects, axis=0)
