"""Newton's method on the bordered system for a point x = (y, fraction) of a branch. All calls are collective.

It solves  F(y, p) + Σ multiplier_k M v_k = 0  with the conserved totals, in a given hyperplane. Each phase
condition keeps x's component along a state v_k that the equations leave free, such as a rotation. Its
Lagrange multiplier shows what a mesh, or a real lack of symmetry, pushes that way. One factorisation serves
all iterations, which Anderson's method speeds up.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bsfem.arrays import Array
from bsfem.continuation.options import CORRECTOR
from bsfem.continuation.problem import ContinuationProblem
from bsfem.continuation.pseudo_arclength import CorrectedPoint
from bsfem.core.inner_product import InnerProduct
from bsfem.core.protocols import LinearisationPoint, natural_rates
from bsfem.discretisation import Discretisation
from bsfem.errors import Diverged, InputError


@dataclass(frozen=True)
class PhaseConditions:
    """Unit states along which x is held.

    An `optional` one counts only with a rate under `slow_rate` and a multiplier under `mesh_multiplier`.
    """

    required: Array
    optional: Array
    slow_rate: float = 0.0
    mesh_multiplier: float = 0.0


def along_parameter(size: int) -> Array:
    """Return the normal of a plane in which the parameter is fixed."""
    return np.append(np.zeros(size), 1.0)


def correct(
    problem: ContinuationProblem,
    guess: Array,
    normal: Array,
    inner: InnerProduct,
    phases: Callable[[Array], PhaseConditions],
    rounds: int = 1,
) -> CorrectedPoint | None:
    """Return the point in the plane through a guess, or None.

    `phases` gives the phase conditions at a state. Each of the `rounds` has a new Jacobian.
    """
    x = guess
    solution = None
    for _ in range(rounds):
        bordered = None
        try:
            with np.errstate(all="ignore"):
                bordered = _BorderedSystem(problem, x, normal, inner, phases(x[:-1]))
                step = bordered.step(x)
                length = inner.norm(step)
                solution = bordered.solution() if length < CORRECTOR.trust_radius else None
        except (Diverged, np.linalg.LinAlgError, _Outside):
            length = np.nan
        if bordered:
            bordered.solve.close()
        if solution or not np.isfinite(length):
            break
        x = x + min(1, CORRECTOR.trust_radius / length) * step
    return solution


class _Outside(Exception):
    """The parameter has left the values for which there is a problem."""


class _Residual:
    """F and the excess of the totals, near one value of the parameter.

    F is exact in a rate or a diffusion constant. The totals, and F in a length of the cell or in a structural
    parameter, follow the secant between two values, since each new value of those needs a set-up.
    """

    def __init__(self, problem: ContinuationProblem, guess: Array) -> None:
        self.problem = problem
        self._fractions = [
            float(guess[-1] + CORRECTOR.increment * (1 if guess[-1] < 0.5 else -1)),
            float(guess[-1]),
        ]
        self._far, self.near = map(self._at, self._fractions)
        self.p = self.near.parameters_near(guess[:-1])

    def __call__(self, x: Array) -> Array:
        y = x[:-1]
        varied = self.problem.range
        share = (x[-1] - self._fractions[1]) / (self._fractions[0] - self._fractions[1])
        near, far = (self.problem.excess_totals(own, y) for own in (self.near, self._far))
        excess = near + share * (far - near)
        if self._shares_operator:
            p = self.p.with_value(varied.name, varied.value(x[-1])) if varied else self.p
            return np.append(self.near.operator.rhs(y, 0.0, p, centred=True), excess)
        near, far = (
            np.array(
                own.operator.rhs(y, 0.0, own.parameters.with_signs(self.p.may_be_negative), centred=True)
            )
            for own in (self.near, self._far)
        )
        return np.append(near + share * (far - near), excess)

    def by_fraction(self, x: Array) -> Array:
        """Return the derivative with respect to the fraction."""
        varied = self.problem.range
        slope = (self(x + CORRECTOR.increment * along_parameter(len(x) - 1)) - self(x)) / CORRECTOR.increment
        if varied and self._shares_operator:
            dfdp = self.near.operator.dfdp(x[:-1], 0.0, self.p, varied.name)
            slope[: len(dfdp)] = dfdp * varied.slope(x[-1])
        return slope

    def move_to(self, fraction: float) -> bool:
        """Take the secant nearer to a solution, if it is not yet exact there. Tell whether it was moved."""
        is_exact = self._shares_operator and not len(self.near.conserved)
        if is_exact or abs(np.prod(np.subtract(fraction, self._fractions))) <= 10 * CORRECTOR.tolerance:
            if not 0 <= fraction <= 1:
                self._at(fraction)
            return False
        last = self._fractions[1]
        self._fractions = [
            last,
            fraction + CORRECTOR.increment * (abs(fraction - last) < CORRECTOR.increment),
        ]
        self._far = self.near
        self.near = self._at(self._fractions[1])
        return True

    @property
    def _shares_operator(self) -> bool:
        return self.near.operator is self._far.operator

    def _at(self, fraction: float) -> Discretisation:
        try:
            return self.problem.at(fraction)
        except InputError:
            if 0 <= fraction <= 1:
                raise
            raise _Outside from None


class _BorderedSystem:
    """The Jacobian at a guess, bordered by the hyperplane, the totals and the phase conditions."""

    def __init__(
        self,
        problem: ContinuationProblem,
        guess: Array,
        normal: Array,
        inner: InnerProduct,
        phases: PhaseConditions,
    ) -> None:
        self.guess = guess
        self.inner = inner
        self.phases = phases
        self._residual = _Residual(problem, guess)
        y = guess[:-1]
        p = self._residual.p
        discretisation = self._residual.near
        operator = discretisation.operator
        space = discretisation.space
        laws = discretisation.conserved
        by_fraction = self._residual.by_fraction(guess)
        shift = CORRECTOR.regularisation * min(natural_rates(operator, y, p))
        self.solve = discretisation.accurate_solvers.shifted(
            shift, LinearisationPoint(y, 0.0, p), sizes=inner.sizes
        )

        # Each border has a column, whose response is kept, and a row.
        carrier = laws.carrier(space.uniform(inner.sizes))
        held = np.vstack([phases.required, phases.optional])
        directions = [*map(carrier, np.eye(len(laws))), *held]
        self._responses = np.zeros((1 + len(directions), len(guess)))
        self._responses[0] = np.append(self.solve(by_fraction[: len(y)]), 1.0)
        for response, direction in zip(self._responses[1:], directions, strict=True):
            response[:-1] = self.solve(operator.mass(direction))
        totals = np.column_stack([laws.duals(), by_fraction[len(y) :] / space.global_sum(1.0)])
        duals = inner.duals(np.vstack([normal, np.pad(held, ((0, 0), (0, 1)))]))
        self._rows = np.vstack([duals[:1], totals, duals[1:]])
        self._totals = slice(1, 1 + len(laws))
        self._matrix = space.global_sum(self._rows @ self._responses.T)
        self._is_required = np.arange(len(self._rows)) < len(self._rows) - len(phases.optional)
        self._is_active = self._is_required | (np.abs(self._matrix.diagonal()) * phases.slow_rate > 1)
        self._multipliers = np.zeros(len(self._rows))

    def step(self, x: Array) -> Array:
        """Return the step of the chord method from x."""
        return self._bordered(self._residual(x), self.inner.space.global_sum(self._rows @ (x - self.guess)))

    def solution(self) -> CorrectedPoint | None:
        """Iterate from the guess. Return None if that does not converge."""
        x: Array | None = self.guess
        for _ in range(8):
            assert x is not None
            if (x := _fixed_point(self.step, x, self.inner, CORRECTOR.tolerance, CORRECTOR.stalled)) is None:
                if not self._release(0.0):
                    return None
                x = self.guess
            elif not (self._release(self.phases.mesh_multiplier) or self._residual.move_to(float(x[-1]))):
                required = self._multipliers[self._totals.stop :][: len(self.phases.required)]
                tangent = self._tangent(x)
                return (
                    None if tangent is None else CorrectedPoint(x, tangent, float(np.linalg.norm(required)))
                )
        return None

    def _tangent(self, x: Array) -> Array | None:
        ahead = np.eye(len(self._rows))[0]
        residual = self._residual(x)
        first = self._bordered(0 * residual, -ahead)
        length = self.inner.norm(first)

        def step(t: Array) -> Array:
            slope = (
                self._residual(x + CORRECTOR.increment * t) - self._residual(x - CORRECTOR.increment * t)
            ) / (2 * CORRECTOR.increment)
            return self._bordered(slope, self.inner.space.global_sum(self._rows @ t) - ahead / length)

        tangent = _fixed_point(step, first / length, self.inner, 1e-6, 1e-3)
        return None if tangent is None else self.inner.unit(tangent)

    def _release(self, mesh_multiplier: float) -> bool:
        freed = self._is_active & ~self._is_required & ~(np.abs(self._multipliers) <= mesh_multiplier)
        self._is_active = self._is_active & ~freed
        return bool(freed.any())

    def _bordered(self, residual: Array, gaps: Array) -> Array:
        size = len(self.guess) - 1
        active = self._is_active
        plain = np.append(self.solve(residual[:size]), 0.0)
        gaps[self._totals] = residual[size:]
        gaps += self.inner.space.global_sum(self._rows @ plain)
        self._multipliers = np.zeros(len(gaps))
        self._multipliers[active] = -np.linalg.solve(self._matrix[np.ix_(active, active)], gaps[active])
        return plain + self._multipliers @ self._responses


def _fixed_point(
    step: Callable[[Array], Array], x: Array, inner: InnerProduct, tolerance: float, stalled: float
) -> Array | None:
    """Find where a step vanishes, by Anderson's method."""
    ends = np.empty((0, len(x)))
    steps = np.empty((0, len(x)))
    last = np.inf
    for _ in range(CORRECTOR.most_iterations):
        change = step(x)
        length = inner.norm(change)
        if length < tolerance or last / 2 < length < stalled:
            return x + change
        if not length < 1:
            return None
        ends = np.vstack([ends[-CORRECTOR.memory :], x + change])
        steps = np.vstack([steps[-CORRECTOR.memory :], change])
        products = inner.products(np.diff(steps, axis=0), np.vstack([np.diff(steps, axis=0), change]))
        last = length
        sizes = np.sqrt(np.abs(products.diagonal())) + 1e-300
        mix = np.linalg.lstsq(products[:, :-1] / np.outer(sizes, sizes), products[:, -1] / sizes, 1e-12)[0]
        x = ends[-1] - (mix / sizes) @ np.diff(ends, axis=0)
    return None
