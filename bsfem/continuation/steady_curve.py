"""A branch of steady states as a `Curve`, whose points get their eigenvalues and errors. Collective."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bsfem import signals
from bsfem.arrays import Array
from bsfem.continuation.corrector import Corrector, Point
from bsfem.continuation.options import BRANCH, ContinuationOptions
from bsfem.continuation.pseudo_arclength import CorrectedPoint, EndOfCurve, StepRejected
from bsfem.continuation.special_points import Arc, hides_exchange, hides_return
from bsfem.errors import Interrupted, percent

MIRRORED = "it meets a branch of more symmetry, past which it would repeat itself"


class SteadyCurve:
    """For one direction of one branch. It refines as it goes, and locates the special points of each step."""

    parameter_count = 1

    def __init__(self, corrector: Corrector, start: Point, stops: Sequence[float] = ()) -> None:
        """`stops` are fractions of the range that get a point each time that they are passed."""
        self.corrector = corrector
        self._stops = stops
        self._before: Point | None = None  # where the last step began
        self._last_special: Point | None = None
        tolerance = start.discretisation.case.geometry.tolerance
        self._worst_error = max(BRANCH.unresolved * tolerance, 2 * start.error)
        self._may_refine = True

    def dot(self, at: Point, first: Array, second: Array) -> float:
        return at.inner.dot(first, second)

    def current(self, point: Point) -> Point:
        return self.corrector.prolong(point)

    def correct(self, last: Point, guess: Array, normal: Array) -> CorrectedPoint | None:
        if last.discretisation.space.global_max(signals.stop_requested()):
            raise Interrupted("stopped by a signal.")
        return self.corrector.correct(guess, normal, last.inner, last)

    def points_to(self, last: Point, corrected: CorrectedPoint, step: float) -> list[Point]:
        new = self.corrector.examine(corrected, last)
        if new.error > last.discretisation.case.geometry.tolerance and self._may_refine:
            self._before = None
            self._may_refine = self.corrector.refine(new)
            if self._may_refine:
                return []
        if new.error > self._worst_error:
            subject = last.discretisation.subject
            raise EndOfCurve(f"{subject} no longer resolves the state, with an error of {percent(new.error)}")
        if self.corrector.drifts(corrected, new):
            raise EndOfCurve("the pattern is no longer steady, but turns")

        arc = Arc(self.corrector, last, new)
        is_mirrored = arc.turns and abs(new.spectrum.unstable - last.spectrum.unstable) != 1
        if step > BRANCH.careful_step and (is_mirrored or hides_return(self._before, arc)):
            raise StepRejected
        if step > 10 * ContinuationOptions.shortest_step and hides_exchange(arc):
            raise StepRejected
        if is_mirrored:
            raise EndOfCurve(MIRRORED, [arc.turning_point()], is_complete=True)
        special = [point for point in arc.special_points() if not self._is_repeated(point)]
        points = self.with_stops([last, *special, new])
        self._before = last
        self._last_special = special[-1] if special else self._last_special
        return points

    def points_to_target(self, last: Point, target: Point, tangent: Array, distance: float) -> list[Point]:
        # The last step is not searched for special points, so it must be short.
        if distance > max(4 * BRANCH.careful_step, 3 * target.rate_error / target.spectrum.scale):
            return []
        return self.with_stops([last, replace(target, tangent=last.inner.unit(tangent))])

    def with_stops(self, points: list[Point]) -> list[Point]:
        """Return the points after the first, with one more at each stop between two of them."""
        result = []
        for first, second in pairwise(points):
            passed = [stop for stop in self._stops if (stop - first.fraction) * (stop - second.fraction) < 0]
            passed.sort(reverse=second.fraction < first.fraction)
            result += [*(Arc(self.corrector, first, second).at_fraction(stop) for stop in passed), second]
        return result

    def _is_repeated(self, point: Point) -> bool:
        """A mesh splits a multiple eigenvalue, so its copies may cross on both sides of a point."""
        before = self._last_special and self._last_special.special
        now = point.special
        if not (before and now) or before.kind != now.kind or before.slope * now.slope < 0:
            return False
        return len(now.modes) > 1 and np.array_equal(before.modes, now.modes)
