"""Ground states: the radially symmetric steady states, found without a guess."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
import sympy

from bsfem.analysis.ground import uniform
from bsfem.analysis.ground.amounts import Amounts, stated_value
from bsfem.analysis.ground.ball import Ball
from bsfem.analysis.solving import newton
from bsfem.analysis.sphere.harmonics import sphere_rule
from bsfem.arrays import Array
from bsfem.model.program import Program
from bsfem.model.symbols import GROUND, POSITION, TIME


class GroundProblem:
    """The equations for z = (U(R), u): the balance on the surface, and one condition for each total."""

    def __init__(self, ball: Ball) -> None:
        model = ball.model
        self._amounts = Amounts(model, ball.laws)
        stated = [stated_value(species) for species in model.species]
        self._stated = Program(
            [sympy.nan if s is None else s for s in stated], [*model.parameter_symbols, *POSITION, TIME]
        )
        self._independent = uniform.independent_equations(ball.laws)
        self._use(ball)

    def at(self, indices: Sequence[int], values: Sequence[float] | Array) -> Self:
        other = copy(self)
        other._use(self.ball.at(indices, values))
        return other

    def _use(self, ball: Ball) -> None:
        self.ball = ball
        self._conditions, self._targets = np.empty((0, ball.n)), np.empty(0)
        if len(ball.laws) and ball.valid:
            amounts, area, offset = self._amounts, 4 * np.pi * ball.radius**2, ball.amounts(np.zeros(ball.n))
            slope = np.transpose([ball.amounts(unit) - offset for unit in np.eye(ball.n)])
            totals, pinned = amounts.targets(ball.parameters, self.levels(), area * ball.capacities)
            self._conditions = np.vstack([amounts.weights @ slope, amounts.pins])
            self._targets = np.append(totals / area - amounts.weights @ offset, pinned)

    def levels(self) -> Array:
        """The mean of each species' stated value, or nan."""
        ball = self.ball
        if not any(
            species.initial.has(*POSITION) and not species.initial.has(GROUND)
            for species in ball.model.species
        ):
            return np.array(self._stated(*ball.parameters, 0.0, 0.0, 0.0, 0.0))
        directions, weights = sphere_rule(48)
        nodes, radial = np.polynomial.legendre.leggauss(24)
        radii, radial = np.append((nodes + 1) / 2, 1.0), np.append(3 / 8 * radial * (nodes + 1) ** 2, 0.0)
        values = self._stated(*ball.parameters, *(ball.radius * np.multiply.outer(directions.T, radii)), 0.0)
        shells = [weights @ np.broadcast_to(value, (len(weights), len(radii))) for value in values]
        return np.array([shell @ radial if i < ball.b else shell[-1] for i, shell in enumerate(shells)])

    def residual(self, z: Array) -> Array:
        if not self.ball.valid:
            return np.full(len(z), np.nan)
        return np.append(self._independent @ self.ball.imbalance(z), self._conditions @ z - self._targets)

    def slope(self, z: Array) -> Array:
        if not self.ball.valid:
            return np.full((len(z), len(z)), np.nan)
        return np.vstack([self._independent @ self.ball.imbalance_slope(z), self._conditions])

    def near(self, z: Array) -> Array | None:
        return newton(self.residual, z, self.slope, iterations=40)

    def states(self) -> list[Array]:
        """Every ground state that was found, the preferred one first."""
        ball, levels = self.ball, self.levels()
        matrix, offset = ball.steady_transport

        def equations(z: Array) -> tuple[Array, Array]:
            values, slopes = ball.membrane.at_rows(ball.parameters, z)
            return z @ matrix.T + offset - values, matrix - slopes

        return uniform.roots(ball.model, ball.laws, equations, self._conditions, self._targets, levels)

    def chosen(self) -> Array:
        """The ground state to use, with a warning if there was a choice."""
        return uniform.choose(self.ball.model, self.states())
