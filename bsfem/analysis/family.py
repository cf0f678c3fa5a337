"""Ground states as parameters vary, in scaled unknowns for continuation."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from bsfem.analysis import uniform
from bsfem.analysis.ball import Ball
from bsfem.analysis.dispersion import Linearisation
from bsfem.analysis.ground import GroundProblem
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.errors import InputError


class Family:
    """A point x holds z over its typical size first, and last each parameter's place in its range, 0 to 1."""

    def __init__(self, case: Case, ranges: Mapping[str, Sequence[float]]) -> None:
        ball = Ball(case)
        self.indices = [ball.parameter(name) for name in ranges]
        self.names = [list(case.model.parameters)[i] for i in self.indices]
        self.ranges = [
            _checked(name, between) for name, between in zip(self.names, ranges.values(), strict=True)
        ]
        for index, bounds in zip(self.indices, self.ranges, strict=True):
            # At an end such as D = 0 or R = 0 the problem is singular, so stop just short of it.
            for end in (0, 1):
                if not ball.at([index], [bounds[end]]).valid:
                    bounds[end] += 1e-4 * (bounds[1 - end] - bounds[end])
        # Over many decades, equal steps are equal ratios.
        self.logarithmic = [low > 0 and high > 30 * low for low, high in self.ranges]
        own = [case.model.parameters[name] for name in self.names]
        # Which totals are conserved can depend on the parameters, so take them at a typical point.
        typical = case.set(dict(zip(self.names, self.values(np.full(len(own), 0.618)).tolist(), strict=True)))
        self._problem = GroundProblem(Ball(typical))
        self.n = ball.n
        self.problem = lru_cache(maxsize=8)(
            lambda *places: self._problem.at(self.indices, self.values(places))
        )
        for place in (1e-9, 1 - 1e-9):
            case.set(dict(zip(self.names, self.values(np.full(len(own), place)).tolist(), strict=True)))

        # The ground state that the case picks, at its own values if they lie in the ranges.
        nearest = np.clip(self.places(np.clip(own, *np.transpose(self.ranges))), 1e-3, 1 - 1e-3)
        for places in (nearest, *(np.full(len(own), place) for place in (0.5, 0.1, 0.9))):
            if states := self.problem(*places).states():
                break
        z = uniform.choose(ball.model, states)
        self.sizes = np.where(z != 0, np.maximum(np.abs(z), 1e-6 * np.abs(z).max()), np.abs(z).max() or 1.0)
        self.start = np.append(z / self.sizes, places)

    def values(self, places: Sequence[float] | Array) -> Array:
        return np.array(
            [
                low * (high / low) ** place if ratio else low + place * (high - low)
                for (low, high), ratio, place in zip(self.ranges, self.logarithmic, places, strict=True)
            ]
        )

    def places(self, values: Sequence[float] | Array) -> Array:
        return np.array(
            [
                math.log(value / low, high / low) if ratio else (value - low) / (high - low)
                for (low, high), ratio, value in zip(self.ranges, self.logarithmic, values, strict=True)
            ]
        )

    def parameters(self, x: Array) -> Array:
        return self.values(x[-len(self.indices) :])

    def split(self, x: Array) -> tuple[GroundProblem, Array]:
        return self.problem(*x[-len(self.indices) :]), x[: self.n] * self.sizes

    def residual(self, x: Array) -> Array:
        problem, z = self.split(x)
        return problem.residual(z)

    def linearisation(self, x: Array) -> Linearisation:
        problem, z = self.split(x)
        return Linearisation(problem.ball, z)


def _checked(name: str, between: Sequence[float]) -> list[float]:
    if len(between) != 2 or not all(map(math.isfinite, between)) or between[0] == between[1]:
        raise InputError(f"the range of {name} must be two different finite numbers, but is {list(between)}.")
    return sorted(map(float, between))
