"""An a posteriori estimate of the error that the discretisation in space causes in a state."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.core.protocols import Space
from bsfem.core.state import State

FALLEN = 3  # Before the end, a species that has fallen is held to this many times its present size.
GONE = 1e-3  # of a species' greatest size so far: the least that its errors are relative to
LEAST_RISE = 1e-3  # of a species, in as long again as the run has taken: too little to dwarf an error
TINY = 1e-300


@dataclass(frozen=True, kw_only=True)
class ErrorEstimate:
    """Errors by species, relative to `scales`."""

    t: float
    local: Array  # the error where it is made
    scales: Array
    peaks: Array  # the greatest absolute values
    indicators: Any = field(repr=False)  # where the errors are, for the discretisation that found them
    propagated: Array | None = None  # what the equations make of the local errors, in means and spreads
    undershoots: Array | float = 0.0  # below zero, of a species that cannot be negative
    is_rising: Array | bool = False
    is_self_activating: Array | bool = False  # Then an early error grows with the species.
    geometric: float = 0.0  # what adds to all: the error of the walls' shapes, or of the data's quadrature
    defect: Array | None = field(default=None, repr=False)  # what it adds to F, if that builds up to a drift

    @property
    def of_solution(self) -> Array:
        """The errors without the geometric one."""
        return self.local if self.propagated is None else np.maximum(self.local, self.propagated)

    def dilutions(self, later_peaks: Array) -> Array:
        """Return the factors by which the errors shrink beside the sizes that the species reach later."""
        return np.where(self.is_self_activating, 1, np.maximum(later_peaks / self.scales, 1))

    def errors(self, later_peaks: Array | None = None) -> Array:
        """Return each species' whole error, relative to its scale or to a size that it reaches later."""
        dilutions = 1 if later_peaks is None else self.dilutions(later_peaks)
        return self.of_solution / dilutions + self.geometric


# Estimates above the tolerance, each with the greatest sizes that are known to follow it.
type Violations = Sequence[tuple[ErrorEstimate, Array]]


def are_rising(space: Space, y: Array, dydt: Array, t: float) -> Array:
    """Tell which species grow in L2, by more than the noise in a steady state's rate. Collective."""
    return t * space.products(y, dydt) > LEAST_RISE * space.products(y, y)


def error_scales(state: State, end: float, peaks: Array, earlier_peaks: Array) -> Array:
    """Return what the species' errors are relative to, from their greatest values now and so far."""
    is_last = state.t >= end * (1 - 1e-12)
    fallen = np.minimum(earlier_peaks, peaks * (1 if is_last else FALLEN))
    return np.max([peaks, fallen, GONE * earlier_peaks, state.floors, np.full(len(peaks), TINY)], axis=0)
