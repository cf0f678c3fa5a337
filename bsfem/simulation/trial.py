"""Steps that have been computed ahead, with the verdict on their mesh."""

from dataclasses import dataclass, field, replace

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import ComputationError
from bsfem.geometry.description import Geometry
from bsfem.simulation.finding import Finding
from bsfem.simulation.ledger import Ledger, most_waiting
from bsfem.stepping.state import State


@dataclass
class Trial:
    """`ledger` is what the run's would be if the states were accepted."""

    ledger: Ledger
    states: list[State] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    failure: ComputationError | None = None

    def add(self, finding: Finding, is_milestone: bool) -> None:
        """For the last state."""
        self.findings.append(finding)
        self.ledger = self.ledger.entered(finding, self.states[-1].steps, is_milestone)

    def faults(self, tolerance: float) -> list[tuple[Finding, Array]]:
        """The findings above the tolerance, each with the greatest sizes that are known to follow it."""
        sizes = self._sizes()
        judged = ((finding, sizes[k:, 1:].max(axis=0)) for k, finding in enumerate(self.findings))
        return [(finding, later) for finding, later in judged if finding.errors(later).max() > tolerance]

    def worst(self) -> float:
        return max((finding.errors(later).max() for finding, later in self.faults(0)), default=0.0)

    def is_decided(self, tolerance: float, unknowns: int) -> bool:
        """States pass only at a milestone. An error may yet be dwarfed by a species that still rises."""
        if not (faults := self.faults(tolerance)):
            return self.ledger.deep_steps == self.ledger.steps
        if self.ledger.foreseen or len(self.states) >= most_waiting(unknowns):
            return True
        rising = self.findings[-1].rising
        return not any((rising & ~f.promoting & (f.errors(later) > tolerance)).any() for f, later in faults)

    def abandoned(self, before: Ledger) -> Ledger:
        """The ledger to go back with."""
        return replace(before, foreseen=self._sizes().tolist(), refinements=before.refinements + 1)

    def _sizes(self) -> Array:
        """Times with the species' sizes: those of the findings, and then those foreseen beyond them."""
        return np.array([*([finding.t, *finding.tops] for finding in self.findings), *self.ledger.foreseen])


@dataclass
class Rounds:
    """The unknowns and the error of each try at one stretch of a run."""

    tries: list[tuple[int, float]] = field(default_factory=list)

    def add(self, unknowns: int, error: float) -> None:
        self.tries.append((unknowns, error))

    @property
    def is_stalled(self) -> bool:
        """Whether three rounds added few cells and gained little, and so looked in the wrong place."""
        if len(self.tries) < 4:
            return False
        (count, error), (last_count, last_error) = self.tries[-4], self.tries[-1]
        return last_error > 0.7 * error and last_count < 2 * count

    def is_hopeless(self, geometry: Geometry) -> bool:
        """Whether ten times the budget would not do, at the pace of the last eightfold growth."""
        last_count, last_error = self.tries[-1]
        earlier = [(count, error) for count, error in self.tries[:-2] if count <= last_count / 8]
        if not earlier:
            return False
        pace = np.log(earlier[-1][1] / last_error) / np.log(last_count / earlier[-1][0])
        return bool(last_error * (last_count / (10 * geometry.budget)) ** pace > geometry.tolerance)
