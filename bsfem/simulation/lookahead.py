"""Steps that have been computed ahead of the last accepted state, with the estimates of their error."""

from dataclasses import dataclass, field, replace

import numpy as np

from bsfem.arrays import Array
from bsfem.core.estimates import ErrorEstimate, Violations
from bsfem.core.state import State
from bsfem.errors import ComputationError
from bsfem.mesh.description import Geometry
from bsfem.simulation.error_history import ErrorHistory
from bsfem.simulation.options import ADAPTIVITY


@dataclass
class Lookahead:
    """`history` is what the run's would be if the states were accepted."""

    history: ErrorHistory
    states: list[State] = field(default_factory=list)
    estimates: list[ErrorEstimate] = field(default_factory=list)
    failure: ComputationError | None = None

    def add(self, estimate: ErrorEstimate, is_milestone: bool) -> None:
        """Note the estimate of the last state."""
        self.estimates.append(estimate)
        self.history = self.history.with_estimate(estimate, self.states[-1].steps, is_milestone)

    def violations(self, tolerance: float) -> Violations:
        """Return the estimates that are above the tolerance, even beside the peaks that follow them."""
        peaks = self._peaks()
        pairs = ((estimate, peaks[k:, 1:].max(axis=0)) for k, estimate in enumerate(self.estimates))
        return [(estimate, later) for estimate, later in pairs if estimate.errors(later).max() > tolerance]

    def first_violation(self, tolerance: float) -> float:
        """Return the time of the first of the `violations`."""
        return self.violations(tolerance)[0][0].t

    def worst_error(self) -> float:
        """Return the greatest relative error."""
        return max((estimate.errors(later).max() for estimate, later in self.violations(0)), default=0.0)

    def is_decided(self, tolerance: float, unknowns: int) -> bool:
        """Tell whether the states can be accepted or rejected now.

        They are accepted only at a milestone. They are not rejected while a species that is still rising may
        yet dwarf its error, nor before a moving feature has shown its path as far as the milestone.
        """
        if self.history.is_following or not (violations := self.violations(tolerance)):
            return self.history.milestone_steps == self.history.steps
        if self.history.foreseen_peaks or len(self.states) >= ADAPTIVITY.most_waiting(unknowns):
            return True
        is_rising = self.estimates[-1].is_rising
        return not any(
            np.any(is_rising & np.logical_not(one.is_self_activating) & (one.errors(later) > tolerance))
            for one, later in violations
        )

    def rejected(self, before: ErrorHistory) -> ErrorHistory:
        """Return the history to go back with. It remembers the peaks that were seen."""
        return replace(before, foreseen_peaks=self._peaks().tolist(), refinements=before.refinements + 1)

    def _peaks(self) -> Array:
        """Times with the species' peaks: those of the estimates, and then those foreseen beyond them."""
        return np.array([*([one.t, *one.peaks] for one in self.estimates), *self.history.foreseen_peaks])


@dataclass
class RefinementAttempts:
    """The unknowns and the error of each attempt at one stretch of a run."""

    attempts: list[tuple[int, float]] = field(default_factory=list)

    def add(self, unknowns: int, error: float) -> None:
        """Note an attempt that missed the tolerance."""
        self.attempts.append((unknowns, error))

    @property
    def is_stalled(self) -> bool:
        """Whether three refinements added few cells and gained little, and so marked the wrong cells."""
        if len(self.attempts) < 4:
            return False
        count, error = self.attempts[-4]
        last_count, last_error = self.attempts[-1]
        return last_error > 0.7 * error and last_count < 2 * count

    def is_hopeless(self, geometry: Geometry) -> bool:
        """Tell whether ten times the budget would not do, at the order of the last eightfold growth."""
        last_count, last_error = self.attempts[-1]
        earlier = [(count, error) for count, error in self.attempts[:-2] if count <= last_count / 8]
        if not earlier:
            return False
        count, error = earlier[-1]
        order = np.log(error / last_error) / np.log(last_count / count)
        return bool(last_error * (last_count / (10 * geometry.budget)) ** order > geometry.tolerance)
