"""Ground states as parameters vary, in scaled unknowns for continuation."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from bsfem.analysis.ground.problem import GroundProblem
from bsfem.analysis.linear.linearisation import Linearisation
from bsfem.analysis.linear.routes import FEWEST_TERMS, ground_problem, linearised, radial_terms
from bsfem.analysis.ranges import Range
from bsfem.analysis.scope import has_linear_bulk
from bsfem.arrays import Array
from bsfem.case.case import Case


class Family:
    """A point x holds z over its typical size first, and last each parameter's place in its range, 0 to 1."""

    def __init__(self, case: Case, ranges: Mapping[str, Sequence[float]]) -> None:
        ball = ground_problem(case, FEWEST_TERMS).ball
        given = [Range.of(case.model, name, sorted(between)) for name, between in ranges.items()]
        self.names, self.indices = [one.name for one in given], [ball.parameter(one.name) for one in given]
        self.ranges = [
            one.short_of([not ball.at([index], [end]).valid for end in one.ends])
            for index, one in zip(self.indices, given, strict=True)
        ]
        own = [case.model.parameters[name] for name in self.names]
        # Which totals are conserved can depend on the parameters, so take them at a typical point.
        typical, *ends = (
            case.set(dict(zip(self.names, self.values(np.full(len(own), place)).tolist(), strict=True)))
            for place in (0.618, 1e-9, 1 - 1e-9)
        )
        terms = None if has_linear_bulk(case) else max(map(radial_terms, (typical, *ends)))
        self._problem = ground_problem(typical, terms)
        self.n = self._problem.ball.size
        self.problem = lru_cache(maxsize=8)(
            lambda *places: self._problem.at(self.indices, self.values(places))
        )

        # The ground state that the case picks, at its own values if they lie in the ranges.
        inside = [one.place(np.clip(value, *one.ends)) for one, value in zip(self.ranges, own, strict=True)]
        nearest = np.clip(inside, 1e-3, 1 - 1e-3)
        for places in (nearest, *(np.full(len(own), place) for place in (0.5, 0.1, 0.9))):
            if states := self.problem(*places).states():
                break
        z = self._problem.choose(states)
        self.sizes = self._problem.ball.scales(z)
        self.start = np.append(z / self.sizes, places)

    def values(self, places: Sequence[float] | Array) -> Array:
        return np.array([one.value(place) for one, place in zip(self.ranges, places, strict=True)])

    def parameters(self, x: Array) -> Array:
        return self.values(x[-len(self.indices) :])

    def split(self, x: Array) -> tuple[GroundProblem, Array]:
        return self.problem(*x[-len(self.indices) :]), x[: self.n] * self.sizes

    def residual(self, x: Array) -> Array:
        problem, z = self.split(x)
        return problem.residual(z)

    def linearisation(self, x: Array) -> Linearisation:
        problem, z = self.split(x)
        return linearised(problem.ball, z)
