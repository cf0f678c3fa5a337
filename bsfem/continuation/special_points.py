"""Locating folds, branch points and Hopf points between two points of a branch. All calls are collective."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from bsfem.arrays import Array
from bsfem.continuation.bordered_newton import along_parameter
from bsfem.continuation.corrector import Corrector, Point, SpecialPoint
from bsfem.continuation.options import BRANCH
from bsfem.continuation.pseudo_arclength import StepRejected


class Arc:
    """The Hermite cubic through two points with their tangents, as s goes from 0 to 1."""

    def __init__(self, corrector: Corrector, first: Point, second: Point) -> None:
        self.corrector = corrector
        self.first = first
        self.second = second
        self.chord = second.x - first.x
        self.length = first.inner.norm(self.chord)
        self._known = {0.0: first, 1.0: second}

    @property
    def turns(self) -> bool:
        """Whether the parameter goes back."""
        return bool(self.first.tangent[-1] * self.second.tangent[-1] < 0)

    def guess(self, s: float) -> Array:
        """Return the cubic's point."""
        bends = (1 - s) * self.first.tangent - s * self.second.tangent
        return self.first.x + s * s * (3 - 2 * s) * self.chord + s * (1 - s) * self.length * bends

    def at_fraction(self, fraction: float) -> Point:
        """Return the branch's point at a value of the parameter that the arc passes once."""
        guess = self.guess(brentq(lambda s: self.guess(s)[-1] - fraction, 0, 1))
        guess[-1] = fraction
        near = self.second if self.first.special else self.first
        normal = along_parameter(len(guess) - 1) * np.sign(self.chord[-1])
        solution = self.corrector.correct(guess, normal, near.inner, near, rounds=3)
        if solution is None or near.inner.norm(solution.x - guess) > self.length / 2:
            raise StepRejected
        return self.corrector.examine(solution, near, is_checked=False)

    def special_points(self) -> list[Point]:
        """Locate them in order, as roots of the k-th largest growth rate, which is continuous."""
        counts = sorted(point.spectrum.unstable for point in (self.first, self.second))
        pending = list(range(*counts))
        found = {}
        is_fold = self.turns and len(pending) == 1
        while pending:
            s, point = self._crossing(pending[0], is_fold)
            assert point.special
            found[s] = point
            pending = [k for k in pending[1:] if k not in point.special.modes]
        return [found[s] for s in sorted(found)]

    def turning_point(self) -> Point:
        """Return where the parameter turns with no mode crossing, at a branch of more symmetry."""
        s = brentq(lambda s: self.guess(s + 1e-6)[-1] - self.guess(s - 1e-6)[-1], 0, 1)
        point = replace(self.first, x=self.guess(s), tangent=self.chord / self.length, estimates=())
        return replace(point, special=SpecialPoint("branch", 0.0, np.empty(0, dtype=int), 0.0))

    def _crossing(self, index: int, is_fold: bool) -> tuple[float, Point]:
        ends = (self.first, self.second)
        inner = self.first.inner
        change = abs(ends[0].spectrum.excess(index) - ends[1].spectrum.excess(index))
        tolerance = max(BRANCH.precision * min(change, ends[0].rate_error), ends[0].spectrum.zero)
        multipliers = dict[float, float]()
        # At a branch point the critical mode is held still, or Newton's method would have no single answer.
        after = max(ends, key=lambda point: point.spectrum.unstable)
        crossing = after.degenerate_modes(index)
        is_held = not is_fold and not after.spectrum.rates[index].imag
        held = after.spectrum.modes[crossing] if is_held else None

        def excess(s: float) -> float:
            if s not in self._known:
                solution = self.corrector.correct(self.guess(s), self.chord, inner, self.first, held)
                if solution is None or len(multipliers) == BRANCH.most_evaluations:
                    raise StepRejected
                multipliers[s] = solution.multiplier
                least = after.spectrum.unstable + 1
                self._known[s] = self.corrector.examine(solution, self.first, is_checked=False, least=least)
            value = self._known[s].spectrum.excess(index)
            return 0.0 if abs(value) < tolerance else value

        s = _root(excess, sorted(self._known))
        point = self._known[s]
        if is_held and multipliers.get(s, 0.0) > point.mesh_multiplier + self._interpolation_multiplier(
            index
        ):
            raise StepRejected  # More than the mesh unfolds it, so the branch turns aside and does not cross.
        other = self._known[min((t for t in self._known if t != s), key=lambda t: abs(t - s))]
        modes = point.degenerate_modes(index)
        frequency = point.spectrum.rates[index].imag
        slope = (other.spectrum.excess(index) - point.spectrum.excess(index)) / (
            other.fraction - point.fraction or np.nan
        )
        kind = "hopf" if frequency else "fold" if is_fold else "branch"
        return s, replace(
            point, special=SpecialPoint(kind, abs(frequency), modes, slope, multipliers.get(s, 0.0))
        )

    def _interpolation_multiplier(self, index: int) -> float:
        """The multiplier that the cubic's own error may need at a true crossing, where it enters squared."""
        bend = self.first.inner.norm(self.first.tangent - self.second.tangent)
        return self.first.spectrum.scale * (self.length * bend**2) ** 2


def _root(function: Callable[[float], float], known: list[float]) -> float:
    """Find a root by Brent's method, between the closest known arguments that enclose a sign change."""
    values = np.array([function(s) for s in known])
    if not values.all():
        return known[int(np.abs(values).argmin())]
    i = int(np.flatnonzero(values[:-1] * values[1:] < 0)[0])
    if function(s := float(brentq(function, known[i], known[i + 1]))):
        raise StepRejected
    return s


def hides_exchange(arc: Arc) -> bool:
    """Tell whether some modes have begun to grow and others have ceased to, which their count hides."""
    first = arc.first
    second = arc.second
    inner = arc.first.inner
    old = first.spectrum
    new = second.spectrum
    gram = inner.products(old.modes, old.modes)
    parts = np.linalg.lstsq(gram, inner.products(old.modes, new.modes), 1e-6)[0]
    grew, grows = (np.arange(len(rates.rates)) < rates.unstable for rates in (old, new))
    was_growing = np.sum(parts[grew] ** 2, axis=0) > np.sum(parts[~grew] ** 2, axis=0) + 0.2
    is_clear = np.abs(new.rates.real) > first.rate_error
    return bool((was_growing & ~grows & is_clear).any() and (~was_growing & grows & is_clear).any())


def hides_return(before: Point | None, arc: Arc) -> bool:
    """Tell whether a rate may have crossed zero and come back, by the parabola through three points."""
    first = arc.first
    second = arc.second
    inner = arc.first.inner
    old = first.spectrum
    new = second.spectrum
    if before is None or old.unstable != new.unstable:
        return False
    fractions = [-inner.norm(first.x - before.x) / arc.length, 0, 1]
    for index, sign in ((old.unstable - 1, 1), (old.unstable, -1))[not old.unstable :]:
        rates = [sign * point.spectrum.excess(index) for point in (before, first, second)]
        between = np.polyval(np.polyfit(fractions, rates, 2), np.linspace(0, 1, 9))
        if between.min() < min(0.2 * min(rates[1:]), min(rates[1:]) - first.rate_error):
            return True
    return False
