"""Naming the outcome of a run on a ball: its pattern, and whether it has settled."""

from collections import deque
from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from bsfem.analysis.harmonics import rms_by_degree
from bsfem.analysis.naming import UNIFORM, UNLISTED, Pattern, name_pattern
from bsfem.arrays import Array
from bsfem.case.case import Case

SAMPLES = 1500
SETTLED = 2e-3  # of the pattern's rms, over the last tenth of the run
IMPRINT = 2e-3  # of the mean: the mesh's own pattern can reach this, whatever its estimated error


class History:
    """The harmonic coefficients at the last steps. Its size is bounded, however long the run."""

    def __init__(
        self, case: Case, diffusivities: Array, times: Array | None = None, samples: Array | None = None
    ) -> None:
        self.times: deque[float] = deque(() if times is None else times, SAMPLES)
        self.samples: deque[Array] = deque(() if samples is None else samples, SAMPLES)
        # Adaptive steps follow the motion; fixed ones may be far finer than it.
        self.spacing = (
            min((case.output.every or 0) / 8, (case.time.end or 0) / SAMPLES) if case.time.step else 0.0
        )
        seen = diffusivities[-len(case.model.surface) :]  # all of them if there is no surface species
        fastest = seen[seen < np.inf].max(initial=0)
        self.natural_time = case.geometry.lengths.get("radius", 1.0) ** 2 / fastest if fastest else 1.0

    def wants(self, t: float) -> bool:
        return not self.times or t > self.times[-1] + self.spacing

    def add(self, t: float, coefficients: Array) -> None:
        if not self.times or t > self.times[-1]:
            self.times.append(t)
            self.samples.append(coefficients)

    def outcome(self, errors: Mapping[str, float]) -> dict[str, Any]:
        """The pattern of the first species that has one, with the dynamics and the period.

        `errors` gives each species with the absolute error that the mesh causes in it.
        """
        earlier = self.samples[
            max(int(np.searchsorted(self.times, 0.9 * self.times[-1], side="right")) - 1, 0)
        ]
        rows = zip(errors.items(), self.samples[-1], earlier, strict=True)
        patterns = ((name, _pattern(now, before, error)) for (name, error), now, before in rows)
        first = next(patterns)
        name, pattern = next(
            (pair for pair in chain([first], patterns) if pair[1].symmetry != UNIFORM), first
        )
        times, samples = np.array(self.times), np.array(self.samples)
        sizes = np.linalg.norm(samples, axis=2).max(axis=0)
        dynamics, period = classify(
            times, samples / np.where(sizes > 0, sizes, 1)[:, None], self.natural_time
        )
        return {"species": name, **pattern.to_dict(), "dynamics": dynamics, "period": period}


def _pattern(now: Array, before: Array, error: float) -> Pattern:
    """One that is within the mesh's error counts only if it has a symmetry and is not fading."""
    pattern, amplitude = name_pattern(now, 1e-7), np.linalg.norm(now[1:])
    is_doubtful = pattern.symmetry == UNLISTED or amplitude < 0.99 * np.linalg.norm(before[1:])
    is_faint = amplitude < max(IMPRINT * abs(now[0]), error)
    return name_pattern(now[:1]) if is_faint and is_doubtful else pattern


def classify(times: Array, samples: Array, natural_time: float) -> tuple[str, float | None]:
    """The dynamics and the period, from coefficients by time, species and harmonic."""
    if len(times) < 2:
        return "unsettled", None
    first = min(max(int(np.searchsorted(times, 0.9 * times[-1], side="right")) - 1, 0), len(times) - 2)
    recent, window = samples[first:], (times[-1] - times[first]) / natural_time
    amplitudes = np.linalg.norm(recent[..., 1:], axis=(1, 2))
    invariants = rms_by_degree(recent)
    shape_change = np.abs(invariants - invariants[-1]).max() / min(window, 1)
    motion = np.linalg.norm(recent - recent[-1], axis=(1, 2)).max()
    growing = amplitudes[-1] > 1.05 * amplitudes[0] + 1e-9
    # No mesh is perfectly round, so a steady pattern creeps toward the orientation that the mesh prefers.
    creeping = motion <= amplitudes[-1] * max(0.1, 2e-3 * window) + 1e-4
    if shape_change <= SETTLED * amplitudes[-1] + 3e-5 and creeping and not growing:
        return "steady", None
    period = _period(times, samples.reshape(len(times), -1))
    return ("periodic", period) if period else ("unsettled", None)


def _period(times: Array, samples: Array) -> float | None:
    """The least lag after which the last cycle repeats the one before, and does not fade or grow."""
    recent = slice(max(int(np.searchsorted(times, times[-1] / 3)) - 1, 0), None)
    times, centred = times[recent], samples[recent] - samples[recent].mean(axis=0)
    if len(times) < 16:
        return None
    leading = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -6:]
    grid, step = np.linspace(times[-1], times[0], 6000, retstep=True)
    signal = np.transpose([np.interp(grid, times, column) for column in leading.T])

    def mismatch(lag: int, length: int) -> float:
        last = signal[:length]
        return float(
            np.sum((last - signal[lag : lag + length]) ** 2)
            / (np.sum((last - last.mean(axis=0)) ** 2) + 1e-300)
        )

    lag, best = 8, None
    while lag < len(grid) // 2 - 2:
        value = mismatch(lag, lag)
        if value < 0.05**2 and (best is None or value < best[0]):
            best = value, lag
        elif best:
            break
        lag += 1 + int(lag * min(value, 1) ** 0.5 / 100)
    if best is None:
        return None
    lag = best[1]
    spreads = [np.linalg.norm(signal[k * lag : (k + 1) * lag].std(axis=0)) for k in (0, 1)]
    if abs(spreads[0] - spreads[1]) > 0.01 * spreads[0]:
        return None
    before, here, after = (mismatch(lag + k, lag) for k in (-1, 0, 1))
    return float(-step * (lag + np.clip((before - after) / (2 * (before - 2 * here + after)), -1, 1)))
