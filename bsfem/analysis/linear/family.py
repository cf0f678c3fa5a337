"""Ground states as parameters vary, in scaled unknowns for continuation."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from bsfem.analysis.ground.problem import GroundProblem
from bsfem.analysis.linear.linearisation import Linearisation
from bsfem.analysis.linear.routes import ground_problem, linearised, radial_terms
from bsfem.analysis.options import THEORY
from bsfem.analysis.scope import has_linear_bulk
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.continuation.ranges import Range


class Family:
    """The ground-state equations in x = (z / typical size, each parameter's fraction of its range)."""

    def __init__(self, case: Case, ranges: Mapping[str, Sequence[float]]) -> None:
        ball = ground_problem(case, THEORY.fewest_radial_terms).ball
        given = [Range.of(case.model, name, sorted(between)) for name, between in ranges.items()]
        self.names = [one.name for one in given]
        self.indices = [ball.parameter(one.name) for one in given]
        self.ranges = [
            one.short_of([not ball.at([index], [end]).valid for end in one.ends])
            for index, one in zip(self.indices, given, strict=True)
        ]
        own = [case.model.parameters[name] for name in self.names]
        # Which totals are conserved can depend on the parameters, so take them at a typical point.
        typical, *ends = (
            case.set(dict(zip(self.names, self.values(np.full(len(own), fraction)).tolist(), strict=True)))
            for fraction in (0.618, 1e-9, 1 - 1e-9)
        )
        terms = None if has_linear_bulk(case) else max(map(radial_terms, (typical, *ends)))
        self._problem = ground_problem(typical, terms)
        self.n = self._problem.ball.size
        self.problem = lru_cache(maxsize=8)(
            lambda *fractions: self._problem.at(self.indices, self.values(fractions))
        )

        # The ground state that the case picks, at its own values if they lie in the ranges.
        inside = [
            one.fraction(np.clip(value, *one.ends)) for one, value in zip(self.ranges, own, strict=True)
        ]
        nearest = np.clip(inside, 1e-3, 1 - 1e-3)
        for fractions in (nearest, *(np.full(len(own), fraction) for fraction in (0.5, 0.1, 0.9))):
            if states := self.problem(*fractions).states():
                break
        z = self._problem.choose(states)
        self.sizes = self._problem.ball.scales(z)
        self.start = np.append(z / self.sizes, fractions)

    def values(self, fractions: Sequence[float] | Array) -> Array:
        """Return the parameters' values at fractions of their ranges."""
        return np.array([one.value(fraction) for one, fraction in zip(self.ranges, fractions, strict=True)])

    def parameters(self, x: Array) -> Array:
        """Return the parameters' values at the point x."""
        return self.values(x[-len(self.indices) :])

    def split(self, x: Array) -> tuple[GroundProblem, Array]:
        """Return the ground-state problem at the parameters of x, and the unscaled state z."""
        return self.problem(*x[-len(self.indices) :]), x[: self.n] * self.sizes

    def residual(self, x: Array) -> Array:
        """Return the residual of the ground-state equations at x."""
        problem, z = self.split(x)
        return problem.residual(z)

    def linearisation(self, x: Array) -> Linearisation:
        """Linearise the equations about the state at x."""
        problem, z = self.split(x)
        return linearised(problem.ball, z)
