"""The history of a run's error in space: when to estimate it, what was found, and what to tell the user."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bsfem.arrays import Array
from bsfem.core.estimates import ErrorEstimate
from bsfem.core.state import State
from bsfem.discretisation import Discretisation
from bsfem.errors import log, percent
from bsfem.simulation.options import ADAPTIVITY

type Entries = list[tuple[float, float]]  # absolute errors, each with the greatest size since its time

# The key in a checkpoint of each field.
_STORED_KEYS = {
    "peaks": "peaks",
    "lasting": "settled",
    "errors": "errors",
    "undershoots": "undershoots",
    "foreseen_peaks": "foreseen",
    "geometric": "wall",
    "t": "t",
    "steps": "steps",
    "milestone_t": "deep_t",
    "milestone_steps": "deep_steps",
    "refinements": "refinements",
    "is_exhausted": "exhausted",
    "is_following": "following",
    "tightening": "tightening",
}


@dataclass(frozen=True)
class ErrorHistory:
    """It holds plain numbers. The first four lists are by species."""

    peaks: list[float]
    lasting: list[float]  # the greatest relative errors that no later size will lessen
    errors: list[Entries]
    undershoots: list[Entries]
    foreseen_peaks: list[list[float]]  # times with the species' peaks then, as a coarser mesh gave them
    geometric: float = 0.0
    t: float = 0.0  # of the last estimate
    steps: int = 0
    milestone_t: float = 0.0
    milestone_steps: int = 0
    refinements: int = 0
    is_exhausted: bool = False  # The mesh can be refined no further.
    is_following: bool = False  # What needs a fine mesh has been seen to move, as a front does.
    tightening: float = 1.0  # the factor on the tolerance, where a run has begun again to lessen its drift

    @classmethod
    def starting(cls, peaks: Array) -> Self:
        """Begin the history of a state with these greatest values."""
        return cls(peaks.tolist(), [0.0] * len(peaks), [[] for _ in peaks], [[] for _ in peaks], [])

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """Invert `to_stored`."""
        return cls(**{name: stored[key] for name, key in _STORED_KEYS.items() if key in stored})

    def to_stored(self) -> dict[str, Any]:
        """Return what a checkpoint holds."""
        return {key: getattr(self, name) for name, key in _STORED_KEYS.items()}

    def is_due(self, discretisation: Discretisation, state: State) -> bool:
        """Tell whether a state's error should be estimated."""
        case = discretisation.case
        end = case.time.end or 0
        if state.steps <= self.steps:
            return False
        if state.t >= end * (1 - 1e-12) or self._is_memory_full(discretisation, state):
            return True
        spacing = end / ADAPTIVITY.least_estimates
        is_frame = state.is_output or ((case.output.every or 0) > spacing and state.t >= self.t + spacing)
        return is_frame and (state.t >= 2 * self.t or state.steps >= self.steps + ADAPTIVITY.least_steps)

    def is_milestone(self, discretisation: Discretisation, state: State) -> bool:
        """Tell whether that estimate should be a milestone."""
        end = discretisation.case.time.end or 0
        ratio = ADAPTIVITY.milestone_ratio
        due = min(max(ratio * self.milestone_t, end / ratio**2), end * (1 - 1e-12))
        if self.is_following:
            due = min(due, self.milestone_t + end / ADAPTIVITY.following_stretches)
        return state.t >= due or self._is_memory_full(discretisation, state)

    def with_estimate(self, estimate: ErrorEstimate, steps: int, is_milestone: bool) -> Self:
        """Return the history with one more estimate."""

        def extended(lists: list[Entries], errors: Array | float) -> list[Entries]:
            table = np.transpose(np.broadcast_arrays(errors, estimate.scales, estimate.peaks)).tolist()
            return [_extended(entries, *row) for entries, row in zip(lists, table, strict=True)]

        return replace(
            self,
            peaks=np.maximum(self.peaks, estimate.peaks).tolist(),
            lasting=np.maximum(self.lasting, estimate.of_solution * estimate.is_self_activating).tolist(),
            errors=extended(self.errors, estimate.of_solution),
            undershoots=extended(self.undershoots, estimate.undershoots),
            foreseen_peaks=[row for row in self.foreseen_peaks if row[0] > estimate.t],
            geometric=max(self.geometric, estimate.geometric),
            t=estimate.t,
            steps=steps,
            milestone_t=estimate.t if is_milestone else self.milestone_t,
            milestone_steps=steps if is_milestone else self.milestone_steps,
        )

    def rewound(self, origin: State, tightening: float) -> Self:
        """Return the history for a run that begins again. The errors of its earlier states still count."""
        return replace(
            self,
            steps=origin.steps,
            milestone_steps=origin.steps,
            t=origin.t,
            milestone_t=origin.t,
            tightening=tightening,
        )

    def by_species(self) -> Array:
        """Return the greatest relative error so far."""
        return np.minimum(np.maximum(self.lasting, list(map(_worst, self.errors))) + self.geometric, 1)

    def warn(self, discretisation: Discretisation) -> None:
        """Warn of an error or an undershoot above the tolerance."""
        errors = self.by_species()
        tolerance = discretisation.case.geometry.tolerance
        names = discretisation.space.names
        if (error := errors.max()) > tolerance:
            log.warning(
                f"{discretisation.subject} causes an error of about {percent(error)} in "
                f"{names[errors.argmax()]}, which is more than geometry.tolerance = {tolerance:g}. "
                + self._advice(discretisation, error)
            )
        for name, depth in zip(names, map(_worst, self.undershoots), strict=True):
            if depth > tolerance:
                log.warning(
                    f"{name} cannot be negative, but undershoots zero by {percent(depth)} of its peak."
                )

    def _is_memory_full(self, discretisation: Discretisation, state: State) -> bool:
        waiting = state.steps - self.milestone_steps
        return discretisation.case.geometry.adapt and waiting >= ADAPTIVITY.most_waiting(
            discretisation.space.count
        )

    def _advice(self, discretisation: Discretisation, error: float) -> str:
        geometry = discretisation.case.geometry
        if not geometry.adapt:
            return discretisation.refinement_advice(error)
        if not self.is_exhausted:
            return "Run again with a smaller geometry.tolerance."
        if discretisation.space.count > geometry.budget / 4:
            return f"Refinement stopped at geometry.budget = {geometry.budget:,} unknowns: raise that."
        return "Refining lessens it too slowly to go on: is there a jump that no diffusion smooths?"


def _extended(entries: Entries, relative_error: float, scale: float, peak: float) -> Entries:
    """The entries with one more, and without those that can never be the worst."""
    candidates = [(relative_error * scale, scale), *((error, max(size, peak)) for error, size in entries)]
    kept: Entries = []
    for error, size in sorted(candidates, key=lambda entry: (entry[1], -entry[0])):
        if error > (kept[-1][0] if kept else 0):
            kept.append((error, size))
    return kept


def _worst(entries: Entries) -> float:
    return max((error / size for error, size in entries), default=0.0)
