"""Whether a run has settled, and its period, from a few numbers for each step."""

from collections import deque
from collections.abc import Callable

import numpy as np

from bsfem.arrays import Array
from bsfem.simulation.options import OUTCOME
from bsfem.sphere.harmonics import rms_by_degree


class History:
    """Arrays by species at the last steps. Its size is bounded, however long the run.

    A species' row starts with its mean, and the norm of the rest is about its spread.
    """

    def __init__(self, most: int, times: Array | None = None, samples: Array | None = None) -> None:
        self.times: deque[float] = deque(() if times is None else times, most)
        self.samples: deque[Array] = deque(() if samples is None else samples, most)

    def add(self, t: float, sample: Array) -> None:
        """Append a sample, unless its time is no later than the last."""
        if not self.times or t > self.times[-1]:
            self.times.append(t)
            self.samples.append(sample)

    def a_tenth_ago(self) -> Array:
        """Return the sample at nine tenths of the last time."""
        return self.samples[max(int(np.searchsorted(self.times, 0.9 * self.times[-1], side="right")) - 1, 0)]

    def first_harmonic(self, period: float) -> Array:
        """Fit a Fourier series to the last cycle, and return by species the f of its term Re(f exp(iωt))."""
        times = np.array(self.times)
        is_recent = times >= times[-1] - period
        count = int(np.clip((is_recent.sum() - 1) // 4, 1, 8))
        waves = np.exp(2j * np.pi / period * np.outer(times[is_recent], np.arange(-count, count + 1)))
        return 2 * np.tensordot(np.linalg.pinv(waves)[count + 1], np.array(self.samples)[is_recent], 1)

    def dynamics(self, natural_time: float, invariants: Callable[[Array], Array]) -> tuple[str, float | None]:
        """Classify the samples, with each species relative to its greatest size."""
        samples = np.array(self.samples)
        sizes = np.linalg.norm(samples, axis=2).max(axis=0)
        return classify(
            np.array(self.times), samples / np.where(sizes > 0, sizes, 1)[:, None], natural_time, invariants
        )


def classify(
    times: Array, samples: Array, natural_time: float, invariants: Callable[[Array], Array] = rms_by_degree
) -> tuple[str, float | None]:
    """Return "steady", "periodic" or "unsettled", and any period, from samples by time and species.

    `invariants` gives functions of the samples that no rotation changes.
    """
    if len(times) < 2:
        return "unsettled", None
    first = min(max(int(np.searchsorted(times, 0.9 * times[-1], side="right")) - 1, 0), len(times) - 2)
    recent = samples[first:]
    window = (times[-1] - times[first]) / natural_time
    amplitudes = np.linalg.norm(recent[..., 1:], axis=(1, 2))
    shapes = invariants(recent)
    shape_change = np.abs(shapes - shapes[-1]).max() / min(window, 1)
    motion = np.linalg.norm(recent - recent[-1], axis=(1, 2)).max()
    growing = amplitudes[-1] > 1.05 * amplitudes[0] + 1e-9
    # No mesh is perfectly round, so a steady pattern creeps toward the orientation that the mesh prefers.
    creeping = motion <= amplitudes[-1] * max(0.1, 2e-3 * window) + 1e-4
    if shape_change <= OUTCOME.settled * amplitudes[-1] + 3e-5 and creeping and not growing:
        return "steady", None
    period = _period(times, samples.reshape(len(times), -1))
    return ("periodic", period) if period else ("unsettled", None)


def _period(times: Array, samples: Array) -> float | None:
    """The least lag after which the last cycle repeats the one before, and does not fade or grow."""
    recent = slice(max(int(np.searchsorted(times, times[-1] / 3)) - 1, 0), None)
    times = times[recent]
    centred = samples[recent] - samples[recent].mean(axis=0)
    if len(times) < 16:
        return None
    leading = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -6:]
    grid, step = np.linspace(times[-1], times[0], 6000, retstep=True)
    signal = np.transpose([np.interp(grid, times, column) for column in leading.T])
    flat = OUTCOME.plateau**2 * signal.var(axis=0).sum()

    def mismatch(lag: int, length: int) -> float:
        last = signal[:length]
        variation = np.sum((last - last.mean(axis=0)) ** 2)
        if variation <= length * flat:  # A plateau repeats after any lag, but is no cycle.
            return 1.0
        return float(np.sum((last - signal[lag : lag + length]) ** 2) / variation)

    lag = 8
    best = None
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
    curvature = before - 2 * here + after
    vertex = np.clip((before - after) / (2 * curvature), -1, 1) if curvature > 0 else 0.0
    return float(-step * (lag + vertex))
