"""Ground states: the radially symmetric steady states, found without a guess."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
import sympy

from bsfem.analysis.ground import uniform
from bsfem.analysis.ground.amounts import Amounts, stated_value
from bsfem.analysis.ground.ball import Ball
from bsfem.analysis.ground.reactive import ReactiveBall
from bsfem.analysis.options import THEORY
from bsfem.arrays import Array
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import GROUND, POSITION, TIME
from bsfem.nonlinear.dense_newton import root_near
from bsfem.sphere.harmonics import sphere_rule


class GroundProblem:
    """The equations for z = (U(R), u): the balance on the surface, and one condition for each total."""

    def __init__(self, ball: Ball) -> None:
        model = ball.model
        self._amounts = Amounts(model, ball.laws)
        stated = [stated_value(species) for species in model.species]
        self._stated = Program(
            [sympy.nan if s is None else s for s in stated], [*model.parameter_symbols, *POSITION, TIME]
        )
        self.independent = uniform.independent_equations(np.pad(ball.laws, ((0, 0), (0, ball.size - ball.n))))
        self._use(ball)

    def at(self, indices: Sequence[int], values: Sequence[float] | Array) -> Self:
        """Return the problem for other values of the parameters with those indices."""
        other = copy(self)
        other._use(self.ball.at(indices, values))
        return other

    def _use(self, ball: Ball) -> None:
        self.ball = ball
        self._conditions = np.empty((0, ball.size))
        self._targets = np.empty(0)
        if len(ball.laws) and ball.valid:
            amounts = self._amounts
            area = 4 * np.pi * ball.radius**2
            slope, offset = ball.amounts()
            totals, pinned = amounts.targets(ball.parameters, self.levels(), area * ball.capacities)
            self._conditions = np.vstack([amounts.weights @ slope, amounts.pins @ np.eye(ball.n, ball.size)])
            self._targets = np.append(totals / area - amounts.weights @ offset, pinned)

    def levels(self) -> Array:
        """Return the mean of each species' stated value, or nan."""
        ball = self.ball
        if not any(
            species.initial.has(*POSITION) and not species.initial.has(GROUND)
            for species in ball.model.species
        ):
            return np.array(self._stated(*ball.parameters, 0.0, 0.0, 0.0, 0.0))
        directions, weights = sphere_rule(48)
        nodes, radial = np.polynomial.legendre.leggauss(24)
        radii = np.append((nodes + 1) / 2, 1.0)
        radial = np.append(3 / 8 * radial * (nodes + 1) ** 2, 0.0)
        values = self._stated(*ball.parameters, *(ball.radius * np.multiply.outer(directions.T, radii)), 0.0)
        shells = [weights @ np.broadcast_to(value, (len(weights), len(radii))) for value in values]
        return np.array([shell @ radial if i < ball.b else shell[-1] for i, shell in enumerate(shells)])

    def residual(self, z: Array) -> Array:
        """Return the equations at z, or nan if the parameters describe no ball."""
        if not self.ball.valid:
            return np.full(len(z), np.nan)
        return np.append(self.independent @ self.ball.residual(z), self._conditions @ z - self._targets)

    def jacobian(self, z: Array) -> Array:
        """Return the Jacobian of `residual`."""
        if not self.ball.valid:
            return np.full((len(z), len(z)), np.nan)
        return np.vstack([self.independent @ self.ball.jacobian(z), self._conditions])

    def near(self, z: Array) -> Array | None:
        """Return the ground state that Newton's method reaches from z, or None."""
        return root_near(self.residual, self.jacobian, z, iterations=40)

    def states(self) -> list[Array]:
        """Return every ground state that was found, the preferred one first."""
        ball = self.ball
        levels = self.levels()
        matrix, offset = ball.steady_transport

        def equations(z: Array) -> tuple[Array, Array]:
            values, slopes = ball.membrane.at_rows(ball.parameters, z)
            return z @ matrix.T + offset - values, matrix - slopes

        return uniform.roots(ball.model, ball.laws, equations, self._conditions, self._targets, levels)

    def choose(self, states: list[Array]) -> Array:
        """Return the first state, with a warning if there was a choice."""
        uniform.choose(self.ball.model, [z[: self.ball.n] for z in states])
        return states[0]


class ReactiveProblem(GroundProblem):
    """The problem with nonlinear bulk reactions, solved by a homotopy from a well-mixed bulk."""

    ball: ReactiveBall

    def states(self) -> list[Array]:
        ball = self.ball
        levels = self.levels()
        found = list[Array]()

        def equations(z: Array) -> tuple[Array, Array]:
            values, slopes = ball.membrane.at_rows(ball.parameters, z)
            inner, inner_slopes = ball.reactions.at_rows(ball.parameters, z[:, : ball.b])
            values[:, : ball.b] += ball.radius / 3 * inner
            slopes[:, : ball.b, : ball.b] += ball.radius / 3 * inner_slopes
            return values, slopes

        mixed = uniform.roots(
            ball.model, ball.laws, equations, self._conditions[:, : ball.n], self._targets, levels
        )
        for start in mixed[: THEORY.most_homotopies] or [np.nan_to_num(levels, nan=1.0)]:
            z = self._slowed(np.pad(start, (0, ball.size - ball.n)))
            if z is not None and not any(
                np.abs((z - other) / ball.scales(other)).max() < 1e-6 for other in found
            ):
                found.append(z)
        found = [z for z in found if not ball.dips(z)] or found
        return sorted(found, key=lambda z: uniform.preference(ball.model, z[: ball.n], levels))

    def _slowed(self, z: Array) -> Array | None:
        """Follow a state from diffusion so fast that the bulk is well mixed, down to the true one."""
        speed = THEORY.mixing_factor
        factor = 10.0
        slower = copy(self)
        slower.ball = copy(self.ball)
        diffusion = self.ball.diffusion
        start = z
        while speed > 1 and factor > 1.01:
            slower.ball.diffusion = diffusion * np.where(
                np.arange(len(diffusion)) < self.ball.b, max(speed / factor, 1), 1
            )
            found = slower.near(z)
            if found is None or (
                speed < THEORY.mixing_factor and np.abs((found - z) / self.ball.scales(z)).max() > 0.5
            ):
                factor **= 0.5
            else:
                z = found
                speed = max(speed / factor, 1)
                factor = min(factor**1.5, 10.0)
        return z if speed == 1 else self.near(start)
