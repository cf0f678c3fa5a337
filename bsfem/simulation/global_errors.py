"""The history of an error that builds up over a run: that of the time steps, or the mesh's drift."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.core.state import State
from bsfem.errors import log, percent
from bsfem.simulation.options import GLOBAL_CONTROL

# The key in a checkpoint of each field.
_STORED_KEYS = {
    "worst": "worst",
    "peaks": "peaks",
    "rises": "rises",
    "rewinds": "rewinds",
    "is_exhausted": "exhausted",
}


@dataclass(frozen=True)
class GlobalErrors:
    """It holds plain numbers. The first two lists are by species."""

    worst: list[float]  # the greatest absolute errors
    peaks: list[float]  # the greatest sizes, which may be those of states that were only looked ahead to
    rises: list[list[float]]  # times, each with errors that were then well above all earlier ones
    rewinds: int = 0
    is_exhausted: bool = False  # Lessening it would cost too much.

    @classmethod
    def starting(cls, count: int) -> Self:
        """Begin the history of some species."""
        return cls([0.0] * count, [0.0] * count, [])

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """Invert `to_stored`."""
        return cls(**{name: stored[key] for name, key in _STORED_KEYS.items()})

    def to_stored(self) -> dict[str, Any]:
        """Return what a checkpoint holds."""
        return {key: getattr(self, name) for name, key in _STORED_KEYS.items()}

    def with_errors(self, state: State, errors: Array | float) -> Self:
        """Return the history with a state's sizes, and some errors of it."""
        worst = np.maximum(self.worst, errors)
        history = replace(
            self, worst=worst.tolist(), peaks=np.maximum(self.peaks, state.error.peaks).tolist()
        )
        last = np.array(self.rises[-1][1:] if self.rises else 0.0)
        if not np.any(worst > GLOBAL_CONTROL.noted_rise * last):
            return history
        earlier = self.rises
        while earlier and history.relative(earlier[0][1:]).max() < GLOBAL_CONTROL.least_noted:
            earlier = earlier[1:]
        return replace(history, rises=[*earlier, [state.t, *history.worst]])

    def relative(self, errors: Any) -> Array:
        """Return absolute errors as shares of the species' greatest sizes. None is above 1."""
        sizes = np.array(self.peaks)
        return np.minimum(errors / np.where(sizes > 0, sizes, 1), 1)

    def by_species(self) -> Array:
        """Return the greatest relative error so far."""
        return self.relative(self.worst)

    def trusted_until(self, target: float) -> float | None:
        """Return about when the error first passed a target, or None if it never did."""
        if self.by_species().max() <= target:
            return None
        level = target / GLOBAL_CONTROL.noted_rise
        return next((row[0] for row in self.rises if self.relative(row[1:]).max() > level), 0.0)

    def described(self, case: Case, key: str, target: float, last: Array | float) -> str | None:
        """Say how far the error is above the target that a key sets, and when; or None if it is not."""
        if (until := self.trusted_until(target)) is None:
            return None
        errors = self.by_species()
        amount = "100% or more" if errors.max() == 1 else f"about {percent(errors.max())}"
        again = ", and again at its end" if self.relative(last).max() <= target else ""
        return (
            f"an error of {amount} in {case.model.names[errors.argmax()]}, which is more than {key} = "
            f"{target:g}. The run is within that until t = {until:.3g}{again}."
        )


def motion_error(state: State) -> float:
    """Return the error in a state's recent motion, relative to that motion."""
    return state.error.path_error / (state.error.path + GLOBAL_CONTROL.least_motion)


_TIMING = "From then on, trust its ranges and averages rather than its timing."


def warn_of_steps(errors: GlobalErrors, case: Case, state: State) -> None:
    """Warn if the error in time is above the target, or as large as the motion of the last state."""
    time = case.time
    error = errors.by_species().max()
    if time.is_automatic:
        advice = f"{_TIMING} Shorter steps would cost too much, as in chaos. To insist, set time.tolerance."
    elif time.step:
        advice = "Use a smaller time.step, or none."
    elif time.target < error < 1:
        advice = f"Try time.tolerance = {time.tolerance * time.target / error / 3:.0e}, or give none."
    else:
        advice = "Use a smaller time.tolerance, or none."
    if text := errors.described(case, "time.target", time.target, state.error.errors):
        log.warning(f"the time steps cause {text} {advice}")
    elif time.target < 1 and motion_error(state) > GLOBAL_CONTROL.false_motion:
        log.warning(
            "the motion at the end of the run is hardly larger than its error from the time steps, so an "
            "oscillation may be false. Use shorter steps, by time.tolerance or time.step."
        )


def warn_of_drift(drifts: GlobalErrors, case: Case, state: State) -> None:
    """Warn if the drift that the mesh causes is above the tolerance."""
    if text := drifts.described(case, "geometry.tolerance", case.geometry.tolerance, state.drift.errors):
        remedy = "a smaller geometry.tolerance" if case.geometry.adapt else "a finer mesh"
        log.warning(f"the mesh causes a drift, which builds up to {text} {_TIMING} Or use {remedy}.")
