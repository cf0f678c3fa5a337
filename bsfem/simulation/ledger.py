"""The account of a run's error in space: when to check it, what was found, and what to tell the user."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.errors import log
from bsfem.simulation.finding import Finding
from bsfem.stepping.state import State

FRAMES = 40  # a run with fewer is checked as if it had this many
LEAST_STEPS = 12  # between two checks, unless the time has doubled; a check costs about as much as one step
DEEP_RATIO = 5  # of the times of two checks that solve for what builds up; each costs a factorisation


type Entries = list[tuple[float, float]]  # absolute errors, each with the greatest size since its time


@dataclass(frozen=True)
class Ledger:
    """It holds plain numbers, and goes into the checkpoint. The first four lists are by species."""

    peaks: list[float]
    settled: list[float]  # the greatest relative errors that no later size will lessen
    errors: list[Entries]
    undershoots: list[Entries]
    foreseen: list[list[float]]  # times with the species' sizes then, as a coarser mesh gave them
    wall: float = 0.0
    t: float = 0.0  # of the last check
    steps: int = 0
    deep_t: float = 0.0  # of the last milestone
    deep_steps: int = 0
    refinements: int = 0
    exhausted: bool = False  # the mesh can be refined no further

    @classmethod
    def opened(cls, peaks: Array) -> Self:
        return cls(peaks.tolist(), [0.0] * len(peaks), [[] for _ in peaks], [[] for _ in peaks], [])

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def is_due(self, case: Case, state: State, unknowns: int) -> bool:
        end = case.time.end or 0
        if state.steps <= self.steps:
            return False
        if state.t >= end * (1 - 1e-12) or self._is_full(case, state, unknowns):
            return True
        spacing = end / FRAMES
        is_frame = state.is_output or ((case.output.every or 0) > spacing and state.t >= self.t + spacing)
        return is_frame and (state.t >= 2 * self.t or state.steps >= self.steps + LEAST_STEPS)

    def is_milestone(self, case: Case, state: State, unknowns: int) -> bool:
        """Whether a deep check is due. A run that passes it never goes back behind it."""
        end = case.time.end or 0
        due = min(max(DEEP_RATIO * self.deep_t, end / DEEP_RATIO**2), end * (1 - 1e-12))
        return state.t >= due or self._is_full(case, state, unknowns)

    def _is_full(self, case: Case, state: State, unknowns: int) -> bool:
        return case.geometry.adapt and state.steps >= self.deep_steps + most_waiting(unknowns)

    def entered(self, finding: Finding, steps: int, is_milestone: bool) -> Self:
        def extended(lists: list[Entries], shares: Array) -> list[Entries]:
            rows = zip(lists, shares.tolist(), finding.scales.tolist(), finding.tops.tolist(), strict=True)
            return [_extended(*row) for row in rows]

        return replace(
            self,
            peaks=np.maximum(self.peaks, finding.tops).tolist(),
            settled=np.maximum(self.settled, finding.own * finding.promoting).tolist(),
            errors=extended(self.errors, finding.own),
            undershoots=extended(self.undershoots, finding.undershoots),
            foreseen=[row for row in self.foreseen if row[0] > finding.t],
            wall=max(self.wall, finding.wall),
            t=finding.t,
            steps=steps,
            deep_t=finding.t if is_milestone else self.deep_t,
            deep_steps=steps if is_milestone else self.deep_steps,
        )

    def by_species(self) -> Array:
        return np.maximum(self.settled, list(map(_worst, self.errors))) + self.wall

    def warn(self, case: Case, unknowns: int) -> None:
        errors, tolerance, names = self.by_species(), case.geometry.tolerance, case.model.names
        if (error := errors.max()) > tolerance:
            log.warning(
                f"{subject(case)} causes an error of about {percent(error)} in {names[errors.argmax()]}, "
                f"which is more than geometry.tolerance = {tolerance:g}. "
                + self._advice(case, error, unknowns)
            )
        for name, depth in zip(names, map(_worst, self.undershoots), strict=True):
            if depth > tolerance:
                log.warning(
                    f"{name} cannot be negative, but undershoots zero by {percent(depth)} of its peak."
                )

    def _advice(self, case: Case, error: float, unknowns: int) -> str:
        geometry = case.geometry
        if geometry.adapt and not self.exhausted:
            return "Run again with a smaller geometry.tolerance."
        if geometry.adapt and unknowns > geometry.budget / 4:
            return f"Refinement stopped at geometry.budget = {geometry.budget:,} unknowns: raise that."
        if geometry.adapt:
            return "Refining lessens it too slowly to go on: is there a jump that no diffusion smooths?"
        if case.series:
            return "Set geometry.adapt = true, or raise solver.degree and solver.radial_size."
        automatic = "Set geometry.adapt = true to have the mesh refined where the error is"
        if geometry.file or not geometry.size:
            return f"{automatic}."
        factor = 0.8 * (geometry.tolerance / error) ** (1 / ((geometry.degree or 1) + 1))
        size = geometry.size * max(factor, 0.4)
        return f"{automatic}; or try geometry.size = {size:.2g} with geometry.interior_size = {size:.2g}."


def _extended(entries: Entries, share: float, scale: float, top: float) -> Entries:
    """With one more, and without those that can never be the worst."""
    kept: Entries = []
    for size, negative in sorted([(scale, -share * scale), *((max(size, top), -e) for e, size in entries)]):
        if -negative > (kept[-1][0] if kept else 0):
            kept.append((-negative, size))
    return kept


def _worst(entries: Entries) -> float:
    return max((error / size for error, size in entries), default=0.0)


def most_waiting(unknowns: int) -> int:
    """How many states may wait in memory for a deep check: about 160 MB of them."""
    return min(max(10**7 // unknowns, 25), 400)


def subject(case: Case) -> str:
    return "the series" if case.series else "the mesh"


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"
