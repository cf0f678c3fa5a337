"""Finding what happens between two neighbouring points of a branch. All calls are collective."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from bsfem.arrays import Array
from bsfem.steady.newton import along_parameter
from bsfem.steady.points import Event, Point, Track

PRECISION = 1e-3  # of a rate's error, or of its change over the step: how near zero it is brought
MOST_TRIES = 10


class Unclear(Exception):
    """The two points may lie on different branches, or too much happens between them."""


class Arc:
    """The cubic through two points with their tangents, from 0 to 1."""

    def __init__(self, track: Track, first: Point, second: Point) -> None:
        self.track, self.first, self.second = track, first, second
        self.chord = second.x - first.x
        self.length = first.metric.norm(self.chord)
        self._known = {0.0: first, 1.0: second}

    @property
    def turns(self) -> bool:
        """Whether the parameter goes back."""
        return bool(self.first.tangent[-1] * self.second.tangent[-1] < 0)

    def guess(self, s: float) -> Array:
        bends = (1 - s) * self.first.tangent - s * self.second.tangent
        return self.first.x + s * s * (3 - 2 * s) * self.chord + s * (1 - s) * self.length * bends

    def at_place(self, place: float) -> Point:
        """For an arc that passes the place once."""
        guess = self.guess(brentq(lambda s: self.guess(s)[-1] - place, 0, 1))
        guess[-1], near = place, self.second if self.first.event else self.first
        plane = along_parameter(len(guess) - 1) * np.sign(self.chord[-1])
        solution = self.track.solved(guess, plane, near.metric, near, rounds=3)
        if solution is None or near.metric.norm(solution.x - guess) > self.length / 2:
            raise Unclear
        return self.track.examined(solution, near, is_checked=False)

    def events(self) -> list[Point]:
        """In their order along the arc. The k-th largest growth rate is continuous, so each has a root."""
        counts = sorted(point.spectrum.unstable for point in (self.first, self.second))
        pending, found = list(range(*counts)), {}
        is_fold = self.turns and len(pending) == 1
        while pending:
            s, point = self._crossing(pending[0], is_fold)
            assert point.event
            found[s], pending = point, [k for k in pending[1:] if k not in point.event.modes]
        return [found[s] for s in sorted(found)]

    def turning_point(self) -> Point:
        """Where the parameter goes back with no mode crossing: there it meets a branch of more symmetry."""
        s = brentq(lambda s: self.guess(s + 1e-6)[-1] - self.guess(s - 1e-6)[-1], 0, 1)
        point = replace(self.first, x=self.guess(s), tangent=self.chord / self.length, findings=())
        return replace(point, event=Event("branch", 0.0, np.empty(0, dtype=int), 0.0))

    def _crossing(self, index: int, is_fold: bool) -> tuple[float, Point]:
        ends, metric = (self.first, self.second), self.first.metric
        change = abs(ends[0].spectrum.excess(index) - ends[1].spectrum.excess(index))
        tolerance, forces = (
            max(PRECISION * min(change, ends[0].noise), ends[0].spectrum.zero),
            dict[float, float](),
        )
        # At a branch point the mode that crosses is pinned, or Newton's method would have no single answer.
        after = max(ends, key=lambda point: point.spectrum.unstable)
        crossing = after.multiple(index)
        is_pinned = not is_fold and not after.spectrum.rates[index].imag
        held = after.spectrum.modes[crossing] if is_pinned else None

        def excess(s: float) -> float:
            if s not in self._known:
                solution = self.track.solved(self.guess(s), self.chord, metric, self.first, held)
                if solution is None or len(forces) == MOST_TRIES:
                    raise Unclear
                forces[s], least = solution.force, after.spectrum.unstable + 1
                self._known[s] = self.track.examined(solution, self.first, is_checked=False, least=least)
            value = self._known[s].spectrum.excess(index)
            return 0.0 if abs(value) < tolerance else value

        s = _root(excess, sorted(self._known))
        point = self._known[s]
        if is_pinned and forces.get(s, 0.0) > point.slight + self._doubt(index):
            raise Unclear  # More than the mesh unfolds it, so the branch turns aside and does not cross.
        other = self._known[min((t for t in self._known if t != s), key=lambda t: abs(t - s))]
        modes, frequency = (
            point.multiple(index),
            point.spectrum.rates[index].imag,
        )
        slope = (other.spectrum.excess(index) - point.spectrum.excess(index)) / (
            other.place - point.place or np.nan
        )
        kind = "hopf" if frequency else "fold" if is_fold else "branch"
        return s, replace(point, event=Event(kind, abs(frequency), modes, slope, forces.get(s, 0.0)))

    def _doubt(self, index: int) -> float:
        """The force that the cubic's own error may need at a true crossing, where it enters squared."""
        bend = self.first.metric.norm(self.first.tangent - self.second.tangent)
        return self.first.spectrum.scale * (self.length * bend**2) ** 2


def _root(function: Callable[[float], float], known: list[float]) -> float:
    """Between the closest known arguments that enclose a sign change."""
    values = np.array([function(s) for s in known])
    if not values.all():
        return known[int(np.abs(values).argmin())]
    i = int(np.flatnonzero(values[:-1] * values[1:] < 0)[0])
    if function(s := float(brentq(function, known[i], known[i + 1]))):
        raise Unclear
    return s


def hides_exchange(arc: Arc) -> bool:
    """Whether some modes have begun to grow while others have ceased to, which their count does not show."""
    first, second, metric = arc.first, arc.second, arc.first.metric
    old, new = first.spectrum, second.spectrum
    parts = np.linalg.lstsq(
        metric.products(old.modes, old.modes), metric.products(old.modes, new.modes), 1e-6
    )[0]
    grew, grows = (np.arange(len(rates.rates)) < rates.unstable for rates in (old, new))
    was_growing = np.sum(parts[grew] ** 2, axis=0) > np.sum(parts[~grew] ** 2, axis=0) + 0.2
    is_clear = np.abs(new.rates.real) > first.noise
    return bool((was_growing & ~grows & is_clear).any() and (~was_growing & grows & is_clear).any())


def hides_return(before: Point | None, arc: Arc) -> bool:
    """Whether a rate may have crossed zero and come back, by the parabola through three points."""
    first, second, metric = arc.first, arc.second, arc.first.metric
    old, new = first.spectrum, second.spectrum
    if before is None or old.unstable != new.unstable:
        return False
    places = [-metric.norm(first.x - before.x) / arc.length, 0, 1]
    for index, sign in ((old.unstable - 1, 1), (old.unstable, -1))[not old.unstable :]:
        rates = [sign * point.spectrum.excess(index) for point in (before, first, second)]
        between = np.polyval(np.polyfit(places, rates, 2), np.linspace(0, 1, 9))
        if between.min() < min(0.2 * min(rates[1:]), min(rates[1:]) - first.noise):
            return True
    return False
