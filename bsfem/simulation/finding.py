"""What a check of the discretisation finds in a state."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.stepping.state import State

FALLEN = 3  # before the end, a species that has fallen is held to this many times its present size
GONE = 1e-3  # of a species' greatest size so far: the least that its errors are relative to
TINY = 1e-300


@dataclass(frozen=True)
class Finding:
    """Errors by species, relative to `scales`."""

    t: float
    local: Array
    carried: Array | None  # what the equations make of the local errors, in means and spreads
    undershoots: Array
    scales: Array
    tops: Array  # the greatest absolute values
    rising: Array
    promoting: Array  # whether the species promotes itself, so that an early error grows with it
    wall: float  # what adds to all: the walls' shapes, or the integration of the data
    details: Any = field(repr=False)  # where the errors are, for the stage that found them

    @property
    def own(self) -> Array:
        """The errors without the walls'."""
        return self.local if self.carried is None else np.maximum(self.local, self.carried)

    def credits(self, later: Array) -> Array:
        """By how much the errors shrink beside the sizes that the species reach later."""
        return np.where(self.promoting, 1, np.maximum(later / self.scales, 1))

    def errors(self, later: Array) -> Array:
        return self.own / self.credits(later) + self.wall


type Faults = Sequence[tuple[Finding, Array]]  # each with the greatest sizes that follow it


def scales_of(case: Case, state: State, tops: Array, peaks: Array) -> Array:
    """What the species' errors are relative to, from their greatest values now and so far."""
    is_last = state.t >= (case.time.end or 0) * (1 - 1e-12)
    fallen = np.minimum(peaks, tops * (1 if is_last else FALLEN))
    return np.max([tops, fallen, GONE * peaks, state.floors, np.full(len(tops), TINY)], axis=0)
