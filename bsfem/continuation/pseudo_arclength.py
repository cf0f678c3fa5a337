"""Pseudo-arclength continuation: a tangent predictor, a corrector in the normal plane, and step size control.

A point x holds the unknowns and then the parameters, each as a fraction of its range. The curve is followed
until it closes, meets a target or leaves the box in which those lie between 0 and 1. A `Curve` gives the
equations, and examines each point.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bsfem.arrays import Array
from bsfem.continuation.options import ContinuationOptions

END_OF_RANGE = "it has reached the end of the range"
LOOP = "it closes into a loop"
JOINS = "it joins the branch that it came from"


class StepRejected(Exception):
    """The two points may lie on different branches, or too much happens between them."""


class EndOfCurve[P](Exception):
    """The curve cannot go on, for a `reason`. It `is_complete` if nothing is lost by that."""

    def __init__(self, reason: str, last_points: Sequence[P] = (), is_complete: bool = False) -> None:
        self.reason = reason
        self.last_points = last_points
        self.is_complete = is_complete


class OnCurve(Protocol):
    """A point with its unit tangent."""

    @property
    def x(self) -> Array:
        """The unknowns, and then the parameters."""

    @property
    def tangent(self) -> Array:
        """The direction in which the curve is followed."""


@dataclass(frozen=True)
class CorrectedPoint:
    """What a corrector finds. The tangent lies on the positive side of its plane."""

    x: Array
    tangent: Array
    multiplier: float = 0.0  # the norm of those of the required phase conditions


class Curve[P: OnCurve](Protocol):
    """The equations of a curve, with points of the type P."""

    parameter_count: int

    def dot(self, at: P, first: Array, second: Array) -> float:
        """Return the inner product that measures steps from a point."""

    def current(self, point: P) -> P:
        """Return a point in the present unknowns, which may have been refined since it was found."""

    def correct(self, last: P, guess: Array, normal: Array) -> CorrectedPoint | None:
        """Solve the equations in the plane through a guess, or return None."""

    def points_to(self, last: P, corrected: CorrectedPoint, step: float) -> list[P]:
        """Return the points of a step, with the new one last; or none, to have it taken again.

        It may raise `StepRejected` or `EndOfCurve`.
        """

    def points_to_target(self, last: P, target: P, tangent: Array, distance: float) -> list[P]:
        """Return the points of a last step, which arrives with a tangent; or none, if that is too far."""


class Continuation[P: OnCurve]:
    """Iterating yields the points after the start, in its tangent's direction.

    Then `reason` says why it ended. It is collective if the curve is.
    """

    def __init__(
        self, curve: Curve[P], start: P, options: ContinuationOptions, targets: Sequence[P] = ()
    ) -> None:
        """It ends at any of the `targets` that it meets."""
        self.curve = curve
        self.options = options
        self.last = start
        self.reason = ""
        self.is_complete = False
        self.met: int | None = None  # the index of the target
        self._targets = [*targets, start]
        self._step = options.first_step
        self._count = 0

    def __iter__(self) -> Iterator[P]:
        try:
            while self._count < self.options.max_points:
                try:
                    points = self._advance()
                except StepRejected:
                    self._step /= 2
                    if self._step < self.options.shortest_step:
                        raise EndOfCurve("Newton's method fails, however short the step") from None
                    continue
                self._count += bool(points)
                yield from points
            self.reason = f"it has reached the limit of {self.options.max_points} points"
        except EndOfCurve as end:
            self.reason = end.reason
            self.is_complete = end.is_complete
            yield from end.last_points

    def _advance(self) -> list[P]:
        options = self.options
        last = self.last = self.curve.current(self.last)
        fractions = self._fractions(last.x)
        is_outward = self._fractions(last.tangent) * (fractions - 0.5) > 0
        if np.any(((fractions == 0) | (fractions == 1)) & is_outward):
            raise EndOfCurve(END_OF_RANGE, is_complete=True)
        self._meet_targets()
        corrected = self._corrected()
        turn = self._angle(corrected.tangent)
        if turn > options.widest_turn or self._angle(corrected.x - last.x) > options.widest_deviation:
            raise StepRejected
        if points := self.curve.points_to(last, corrected, self._step):
            self.last = points[-1]
            growth = float(np.clip(options.target_turn / max(turn, 1e-9), 0.5, 2))
            self._step = min(self._step * growth, options.longest_step)
        return points

    def _corrected(self) -> CorrectedPoint:
        """The next point; on the side of the box, if the step would leave that."""
        last = self.last
        ahead = last.x + self._step * last.tangent
        if self._is_inside(ahead):
            if (corrected := self.curve.correct(last, ahead, last.tangent)) is None:
                raise StepRejected
            if self._is_inside(corrected.x):
                return corrected
            ahead = corrected.x
        before = self._fractions(last.x)
        after = self._fractions(ahead)
        sides = np.clip(after, 0, 1)
        shares = np.divide(sides - before, after - before, out=np.ones(len(sides)), where=sides != after)
        k = int(shares.argmin())
        if shares[k] <= 0:
            raise StepRejected
        axis = k - self.curve.parameter_count
        guess = last.x + shares[k] * (ahead - last.x)
        guess[axis] = sides[k]
        normal = np.zeros(len(guess))
        normal[axis] = 2 * sides[k] - 1
        if (corrected := self.curve.correct(last, guess, normal)) is None:
            raise StepRejected
        corrected.x[axis] = sides[k]
        return corrected

    def _meet_targets(self) -> None:
        """End the curve if a target lies just ahead. After a few steps, the start is one too."""
        last = self.last
        for index, target in enumerate(self._targets if self._count > 3 else self._targets[:-1]):
            if np.abs(self._fractions(target.x) - self._fractions(last.x)).max() > 2 * self._step:
                continue
            target = self._targets[index] = self.curve.current(target)
            gap = target.x - last.x
            distance = self._norm(gap)
            if not 0 < distance < 1.5 * self._step or self._angle(gap) > self.options.widest_arrival:
                continue
            tangent = 2 * gap / distance - last.tangent  # that of a circle's arc
            if not (points := self.curve.points_to_target(last, target, tangent, distance)):
                self._step = min(self._step, 0.6 * distance)
                continue
            self.met = index if index < len(self._targets) - 1 else None
            raise EndOfCurve(LOOP if self.met is None else JOINS, points, is_complete=True)

    def _fractions(self, x: Array) -> Array:
        return x[-self.curve.parameter_count :]

    def _is_inside(self, x: Array) -> bool:
        return bool(np.all((self._fractions(x) >= 0) & (self._fractions(x) <= 1)))

    def _norm(self, change: Array) -> float:
        return abs(self.curve.dot(self.last, change, change)) ** 0.5

    def _angle(self, change: Array) -> float:
        """From the last tangent, as the chord on the unit sphere."""
        return self._norm(
            change / (self._norm(change) or 1.0) - self.last.tangent / self._norm(self.last.tangent)
        )
