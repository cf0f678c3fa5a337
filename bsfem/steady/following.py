"""Pseudo-arclength continuation along one branch, in one direction. All calls are collective."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bsfem import signals
from bsfem.errors import Interrupted
from bsfem.simulation.ledger import percent, subject
from bsfem.steady.events import Arc, Unclear, hides_exchange, hides_return
from bsfem.steady.newton import along_parameter
from bsfem.steady.points import Point, Track

# Steps are in the metric, where the parameter's range has the length 1, and so has each species' own size.
FIRST, LONGEST, SHORTEST = 0.04, 0.125, 1e-6
CAREFUL = 4e-3  # down to this length, a step is halved if it is not plain what happens in it
WISHED_ANGLE, WIDEST_ANGLE = 0.25, 0.5  # in radians, between the tangents at the ends of a step
UNRESOLVED = 5  # times geometry.tolerance: the error at which a branch ends

END_OF_RANGE, LOOP = "it has reached the end of the range", "it closes into a loop"
JOINS = "it joins the branch that it came from"
MIRRORED = "it meets a branch of more symmetry, past which it would repeat itself"


class Walk:
    """Iterating yields the points after the start. Then `reason` says why it ended."""

    def __init__(
        self,
        track: Track,
        start: Point,
        most: int,
        stops: Sequence[float] = (),
        targets: Sequence[Point] = (),
        length: float = FIRST,
    ) -> None:
        """`stops` are places that get a point each time. It ends at any of the `targets` that it meets."""
        self.track, self.last, self.most, self.stops, self.length = track, start, most, stops, length
        self.reason, self.targets, self._start = "", list(targets), start
        self.met: int | None = None  # the number of the target
        self._before: Point | None = None
        self._crossed: Point | None = None  # the last event
        self._worst = max(UNRESOLVED * start.problem.case.geometry.tolerance, 2 * start.error)
        self._may_refine = True

    @property
    def is_complete(self) -> bool:
        return self.reason in (END_OF_RANGE, LOOP, JOINS, MIRRORED)

    def __iter__(self) -> Iterator[Point]:
        steps = 0
        while not self.reason:
            if self.last.problem.system.largest([signals.stop_requested()])[0]:
                raise Interrupted("stopped by a signal.")
            try:
                points = self._advanced(steps)
            except Unclear:
                self.length /= 2
                if self.length < SHORTEST:
                    self.reason = "Newton's method fails, however short the step"
                continue
            steps += bool(points)
            yield from points
            if steps >= self.most and not self.reason:
                self.reason = f"it has reached the limit of {self.most} points"

    def _advanced(self, steps: int) -> list[Point]:
        last = self.last = self.track.carried(self.last)
        outward = last.tangent[-1] * (last.place - 0.5) > 0
        if last.place in (0, 1) and outward:
            self.reason = END_OF_RANGE
            return []
        if points := self._joined(steps):
            return points
        new = self._stepped()
        if new is None:
            return []
        arc = Arc(self.track, last, new)
        crossings = abs(new.spectrum.unstable - last.spectrum.unstable)
        is_mirrored = arc.turns and crossings != 1
        if self.length > CAREFUL and (is_mirrored or hides_return(self._before, arc)):
            raise Unclear
        if self.length > 10 * SHORTEST and hides_exchange(arc):
            raise Unclear
        if is_mirrored:
            self.reason = MIRRORED
            return [arc.turning_point()]
        events = [point for point in arc.events() if not self._is_repeated(point)]
        points = self.with_stops([last, *events, new])
        self._before, self.last, self._crossed = last, new, events[-1] if events else self._crossed
        angle = max(last.metric.norm(new.tangent - last.tangent), 1e-9)
        self.length = min(self.length * float(np.clip(WISHED_ANGLE / angle, 0.5, 2)), LONGEST)
        return points

    def _stepped(self) -> Point | None:
        """None if the branch ends, or if the resolution has changed."""
        last, metric, track = self.last, self.last.metric, self.track
        guess, plane = last.x + self.length * last.tangent, last.tangent
        solution = track.solved(guess, plane, metric, last) if 0 <= guess[-1] <= 1 else None
        ahead = solution.x if solution else guess
        if not 0 <= ahead[-1] <= 1:
            end = float(ahead[-1] > 1)
            guess = last.x + (ahead - last.x) * (end - last.place) / (ahead[-1] - last.place)
            guess[-1], plane = end, along_parameter(len(guess) - 1) * (2 * end - 1)
            solution = track.solved(guess, plane, metric, last)
        if solution is None:
            raise Unclear
        chord = solution.x - last.x
        angles = [metric.norm(metric.unit(part) - last.tangent) for part in (solution.tangent, chord)]
        if max(angles) > WIDEST_ANGLE:
            raise Unclear
        new, case = track.examined(solution, last), last.problem.case
        if new.error > case.geometry.tolerance and self._may_refine:
            self._may_refine, self._before = track.refine(new), None
            if self._may_refine:
                return None
        if new.error > self._worst:
            self.reason = (
                f"{subject(case)} no longer resolves the state, with an error of {percent(new.error)}"
            )
        elif track.drifts(solution, new):
            self.reason = "the pattern is no longer steady, but turns"
        return None if self.reason else new

    def with_stops(self, points: list[Point]) -> list[Point]:
        """Those after the first, with one more at each stop between two of them."""
        result = []
        for first, second in pairwise(points):
            passed = [stop for stop in self.stops if (stop - first.place) * (stop - second.place) < 0]
            passed.sort(reverse=second.place < first.place)
            result += [*(Arc(self.track, first, second).at_place(stop) for stop in passed), second]
        return result

    def _joined(self, steps: int) -> list[Point]:
        """The last points, if the start or a target lies just ahead."""
        last, metric = self.last, self.last.metric
        for number, target in enumerate([*self.targets, self._start][: len(self.targets) + (steps > 3)]):
            if abs(target.place - last.place) > 2 * self.length:
                continue
            gap = self.track.family.carried(target.x, target.level) - last.x
            ahead, distance = metric.dot(gap, last.tangent), metric.norm(gap)
            if not (0 < distance < 1.5 * self.length and ahead > np.cos(WIDEST_ANGLE / 2) * distance):
                continue
            # The last stretch is not searched for events, so it must be short.
            if distance > max(4 * CAREFUL, 3 * target.noise / target.spectrum.scale):
                self.length = min(self.length, 0.6 * distance)
                continue
            end = self.track.carried(target)
            end = replace(end, tangent=metric.unit(2 * gap / distance - last.tangent))
            points = self.with_stops([last, end])
            is_start = number == len(self.targets)
            self.met = None if is_start else number
            self.reason = LOOP if is_start else JOINS
            return points
        return []

    def _is_repeated(self, point: Point) -> bool:
        """The rates of a multiple root may cross on both sides of a point, since a mesh splits them."""
        before, event = self._crossed and self._crossed.event, point.event
        if not (before and event) or before.kind != event.kind or before.slope * event.slope < 0:
            return False
        return len(event.modes) > 1 and np.array_equal(before.modes, event.modes)
