"""Newton's method for a point x = (y, place) of a branch, in a given plane. All calls are collective.

It solves  F(y, place) + Σ force_k M pin_k = 0  with the conserved totals, where x keeps its components along
the pins. A pin holds a direction that the equations leave free, such as a rotation; its force shows what a
mesh, or a real lack of symmetry, pushes that way. One factorisation serves all iterations, which Anderson's
method speeds up.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import Diverged, InputError
from bsfem.steady.family import Family
from bsfem.steady.metric import Metric
from bsfem.steady.problem import Problem

TOLERANCE, STALLED = (
    1e-10,
    1e-7,
)  # of a step in the metric; the second will do where rounding forbids the first
MOST_STEPS, MEMORY = 25, 8
NUDGE = 1e-5  # for differences, in the metric
REGULAR = 1e-6  # of the slower of kinetics and transport: a shift that keeps the matrix from being singular
TRUSTED = 0.3  # the longest step, in the metric


@dataclass(frozen=True)
class Solution:
    x: Array
    tangent: Array  # a unit one, on the plane's positive side
    force: float  # along the pins that had to hold


@dataclass(frozen=True)
class Pins:
    """Unit states. A `loose` one holds only if its rate is below `slow` and its force below `slight`."""

    firm: Array
    loose: Array
    slow: float = 0.0
    slight: float = 0.0


def along_parameter(size: int) -> Array:
    """The normal of a plane in which the parameter is fixed."""
    return np.append(np.zeros(size), 1.0)


def solved(
    family: Family, guess: Array, plane: Array, metric: Metric, pins: Callable[[Array], Pins], rounds: int = 1
) -> Solution | None:
    """The point near a guess, or None. `pins` are those for a state; each round has a new Jacobian."""
    x, solution = guess, None
    for _ in range(rounds):
        corrector = None
        try:
            with np.errstate(all="ignore"):
                corrector = _Corrector(family, x, plane, metric, pins(x[:-1]))
                step = corrector.step(x)
                length = metric.norm(step)
                solution = corrector.solution() if length < TRUSTED else None
        except (Diverged, np.linalg.LinAlgError, _Outside):
            length = np.nan
        if corrector:
            corrector.solve.close()
        if solution or not np.isfinite(length):
            break
        x = x + min(1, TRUSTED / length) * step
    return solution


class _Outside(Exception):
    """The parameter has left the values for which there is a problem."""


class _Corrector:
    """F is interpolated in the parameter between two problems, since each new one must be built."""

    def __init__(self, family: Family, guess: Array, plane: Array, metric: Metric, pins: Pins) -> None:
        self.family, self.guess, self.metric, self.pins, y = family, guess, metric, pins, guess[:-1]
        self._places = [float(guess[-1] + NUDGE * (1 if guess[-1] < 0.5 else -1)), float(guess[-1])]
        self._problems = [self._problem(place) for place in self._places]
        problem, system = self._problems[1], self._problems[1].system
        rates = [rate for rate in (system.fastest_rate(y, 0.0), system.mixing_rate) if rate > 0]
        by_place = self._residual(guess + along_parameter(len(y))) - self._residual(guess)
        self.solve = problem.solver(REGULAR * min(rates, default=1.0), y, metric.sizes)

        pools = [system.uniform(law * metric.sizes**2 * system.measures) for law in problem.laws]
        held = np.vstack([pins.firm, pins.loose])
        self._responses = np.zeros((1 + len(pools) + len(held), len(guess)))
        self._responses[0] = np.append(self.solve(by_place[: len(y)]), 1.0)
        for row, direction in zip(self._responses[1:], [*pools, *held], strict=True):
            row[:-1] = self.solve(problem.times_mass(direction))
        amounts = [system.weighted(system.uniform(law)) for law in problem.laws]
        totals = np.column_stack([np.reshape(amounts, (-1, len(y))), by_place[len(y) :] / system.total(1.0)])
        duals = metric.duals(np.vstack([plane, np.pad(held, ((0, 0), (0, 1)))]))
        self._rows, self._totals = np.vstack([duals[:1], totals, duals[1:]]), slice(1, 1 + len(pools))
        self._matrix = system.total(self._rows @ self._responses.T)
        self._is_firm = np.arange(len(self._rows)) < len(self._rows) - len(pins.loose)
        self._is_active = self._is_firm | (np.abs(self._matrix.diagonal()) * pins.slow > 1)
        self._forces = np.zeros(len(self._rows))

    def step(self, x: Array) -> Array:
        return self._bordered(self._residual(x), self.metric.system.total(self._rows @ (x - self.guess)))

    def solution(self) -> Solution | None:
        x: Array | None = self.guess
        for _ in range(8):
            assert x is not None
            if (x := _fixed_point(self.step, x, self.metric, TOLERANCE, STALLED)) is None:
                if not self._release(0.0):
                    return None
                x = self.guess
            elif self._release(self.pins.slight):
                pass
            elif abs(np.prod(x[-1] - self._places)) > 10 * TOLERANCE:
                self._places = [
                    self._places[1],
                    float(x[-1] + NUDGE * (abs(x[-1] - self._places[1]) < NUDGE)),
                ]
                self._problems = [self._problems[1], self._problem(self._places[1])]
            else:
                force = float(np.linalg.norm(self._forces[self._totals.stop :][: len(self.pins.firm)]))
                tangent = self._tangent(x)
                return None if tangent is None else Solution(x, tangent, force)
        return None

    def _tangent(self, x: Array) -> Array | None:
        ahead, resting = np.eye(len(self._rows))[0], self._residual(x)
        first = self._bordered(0 * resting, -ahead)
        length = self.metric.norm(first)

        def step(t: Array) -> Array:
            slope = (self._residual(x + NUDGE * t) - self._residual(x - NUDGE * t)) / (2 * NUDGE)
            return self._bordered(slope, self.metric.system.total(self._rows @ t) - ahead / length)

        tangent = _fixed_point(step, first / length, self.metric, 1e-6, 1e-3)
        return None if tangent is None else self.metric.unit(tangent)

    def _release(self, slight: float) -> bool:
        freed = self._is_active & ~self._is_firm & ~(np.abs(self._forces) <= slight)
        self._is_active = self._is_active & ~freed
        return bool(freed.any())

    def _bordered(self, residual: Array, gaps: Array) -> Array:
        size, active = len(self.guess) - 1, self._is_active
        plain, gaps[self._totals] = np.append(self.solve(residual[:size]), 0.0), residual[size:]
        gaps += self.metric.system.total(self._rows @ plain)
        self._forces = np.zeros(len(gaps))
        self._forces[active] = -np.linalg.solve(self._matrix[np.ix_(active, active)], gaps[active])
        return plain + self._forces @ self._responses

    def _residual(self, x: Array) -> Array:
        first, second = (self.family.residual(problem, x[:-1]) for problem in self._problems)
        return second + (first - second) * (x[-1] - self._places[1]) / (self._places[0] - self._places[1])

    def _problem(self, place: float) -> Problem:
        try:
            problem = self.family.at(place)
        except InputError:
            if 0 <= place <= 1:
                raise
            raise _Outside from None
        problem.prepare(self.guess[:-1])
        return problem


def _fixed_point(
    step: Callable[[Array], Array], x: Array, metric: Metric, tolerance: float, stalled: float
) -> Array | None:
    """Where the step vanishes, by Anderson's method."""
    ends, steps, last = np.empty((0, len(x))), np.empty((0, len(x))), np.inf
    for _ in range(MOST_STEPS):
        change = step(x)
        length = metric.norm(change)
        if length < tolerance or last / 2 < length < stalled:
            return x + change
        if not length < 1:
            return None
        ends, steps = np.vstack([ends[-MEMORY:], x + change]), np.vstack([steps[-MEMORY:], change])
        products, last = (
            metric.products(np.diff(steps, axis=0), np.vstack([np.diff(steps, axis=0), change])),
            length,
        )
        sizes = np.sqrt(np.abs(products.diagonal())) + 1e-300
        mix = np.linalg.lstsq(products[:, :-1] / np.outer(sizes, sizes), products[:, -1] / sizes, 1e-12)[0]
        x = ends[-1] - (mix / sizes) @ np.diff(ends, axis=0)
    return None
