"""The rightmost eigenvalues λ of  J φ = λ M φ  at a steady state. All calls are collective.

They are found as eigenvalues  s = σ/(σ - λ)  of  S = σ (σM - J)⁻¹ M,  for a real shift σ, and are ranked by
Re λ. Diffusion's endless real rates then lie between 0 and 1, and a complex pair stands off that segment by
about σ/|λ| even if it is far from the real axis. The Krylov space is long enough to show a pair as fast as
any reaction or flow. If it shows one far beyond σ, the search starts again with that frequency for the shift,
where the pair's real part is resolved as well as the slow rates are.

A Krylov space holds one vector of a multiple eigenvalue. So the search is repeated without what it has found,
until it finds nothing more.
"""

from dataclasses import dataclass

import numpy as np

from bsfem.arrays import Array
from bsfem.steady.metric import Metric
from bsfem.steady.problem import Problem
from bsfem.stepping.eigenvalues import Request

TOLERANCE = 1e-9  # of the residuals of S
ZERO = 1e-8  # of the shift: a growth rate that cannot be told from none
FAR = 4  # times the shift: a frequency that calls for another
DAMPED = 0.3  # a decay rate over its frequency, at which a pair is seen apart from any that could matter
LOST = 1e3  # times the shift: a rate that keeps too few digits in S
FEWEST = 6  # eigenvalues that are sought, so that they show how far apart the rates are
LENGTH = 10  # times √(bound/σ): vectors, in which the farthest pair gains a factor of a million on the rest


@dataclass(frozen=True)
class Scales:
    """What a search has learnt of a spectrum. It sets the shift for a state nearby."""

    reach: float  # the largest |Re λ| among the first few distinct rates
    frequency: float = 0.0  # the highest of the modes that are not strongly damped


@dataclass(frozen=True)
class Eigenspace:
    """Rows that span the leading modes, and S in their terms. Conserved totals have no part in it."""

    basis: Array
    matrix: Array
    shift: float
    bound: float  # on the rates at which the kinetics and the flows can make a mode grow or turn
    cut: float  # No rate to the right of this is missing.
    scales: Scales


def eigenspace(
    problem: Problem, y: Array, metric: Metric, count: int, spare: int, scales: Scales | None = None
) -> Eigenspace:
    """With at least `count` rates, a pair counting as one, and `spare` more than those that grow."""
    mixing, bound = problem.system.mixing_rate, _bound(problem, y, metric)
    usual = min((rate for rate in (bound, mixing) if rate > 0), default=1.0) / 30
    scales = scales or Scales(usual)
    while True:
        # Between the slow rates and the fastest; nearer the slow ones, which must converge and not only show.
        reach = max(scales.reach, usual / 10)
        shift = max((bound * reach) ** 0.5 / 3, reach / 10, scales.frequency)
        search = _Search(problem, y, metric, shift, bound)
        search.run(count, spare)
        if search.cut == -np.inf and shift < mixing / LOST:  # The others are beyond what S can tell from 0.
            search.reach = max(search.reach, LOST**2 * shift)
        if search.reach < LOST * shift and not search.is_outrun:
            break
        search.solve.close()
        scales = Scales(max(search.reach, reach), max(search.frequency, scales.frequency))
    basis = metric.orthonormal(search.basis * search.units)
    images = np.reshape([search.transformed(row) for row in basis], basis.shape)
    search.solve.close()
    scales = Scales(search.reach or reach, search.frequency / 2)
    return Eigenspace(basis, metric.products(basis, images), shift, bound, search.cut, scales)


class _Search:
    """It works on states over their species' sizes, in which the plain dot product will do."""

    def __init__(self, problem: Problem, y: Array, metric: Metric, shift: float, bound: float) -> None:
        self.problem, self.system, self.shift, self.bound = problem, problem.system, shift, bound
        self.solve, self.units = problem.solver(shift, y, metric.sizes), self.system.spread(metric.sizes)
        self.basis, self.rates, self.zero = np.empty((0, len(y))), np.empty(0, dtype=complex), ZERO * shift
        self.cut, self.reach, self.frequency = -np.inf, 0.0, 0.0
        pools = problem.laws * metric.sizes**2 * self.system.measures
        self._refill = pools.T @ np.linalg.inv((problem.laws * self.system.measures) @ pools.T) @ problem.laws

    @property
    def is_outrun(self) -> bool:
        return self.frequency > FAR * self.shift

    def run(self, count: int, spare: int) -> None:
        while not self.is_outrun:
            rates = self._more(max(count, self.growing + spare, FEWEST))
            self.reach = self.reach or float(np.abs(rates.real).max(initial=0))
            if not (rates.real > self.cut + self.zero).any():
                return
            growths, needed = np.sort(self.rates.real[self.rates.imag >= 0]), max(count, self.growing + spare)
            self.cut = growths[-needed] if len(growths) >= needed else -np.inf

    @property
    def growing(self) -> int:
        return int(np.sum((self.rates.real > self.zero) & (self.rates.imag >= 0)))

    def _more(self, count: int) -> Array:
        start = self._deflated(self.problem.random(len(self.rates)))
        if not self.system.total(start @ start) > TOLERANCE**2:  # There are no more modes.
            return np.empty(0)
        length = 20 if len(self.rates) else int(np.clip(LENGTH * (self.bound / self.shift) ** 0.5, 20, 500))
        floor = (self.cut + self.zero) / self.shift
        answer = self.problem.leading(
            Request(self._deflated, self._merit, start, count, floor, length, TOLERANCE)
        )
        is_plain = np.abs(answer.estimates.imag) > np.maximum(10 * answer.residuals, 100 * TOLERANCE)
        seen = self.shift * (1 - 1 / answer.estimates[is_plain])
        is_lively = (seen.real > -DAMPED * np.abs(seen.imag)) & (np.abs(seen) < 10 * self.bound)
        self.frequency = max(self.frequency, float(seen.imag[is_lively].max(initial=0)))
        rates = self.shift * (1 - 1 / answer.values)
        self.basis, self.rates = np.vstack([self.basis, answer.basis]), np.append(self.rates, rates)
        return rates

    def transformed(self, y: Array) -> Array:
        """S y. It has none of the conserved totals, which takes their zeros out of the spectrum."""
        return self._without_totals(self.shift * self.solve(self.problem.times_mass(self._without_totals(y))))

    def _without_totals(self, y: Array) -> Array:
        return (
            y - self.system.uniform(self._refill @ self.system.integrals(y)) if len(self.problem.laws) else y
        )

    def _deflated(self, scaled: Array) -> Array:
        image = self.transformed(scaled * self.units) / self.units
        return image - self.system.total(self.basis @ image) @ self.basis if len(self.basis) else image

    def _merit(self, value: complex) -> float:
        """Re λ/σ. An estimate near s = 0 may stand for any λ, also for one that no kinetics could give."""
        if abs(value) < 10 * TOLERANCE:
            return -np.inf
        rate = 1 - 1 / value
        return -np.inf if rate.real > 0 and abs(rate) > 100 + 10 * self.bound / self.shift else rate.real


def _bound(problem: Problem, y: Array, metric: Metric) -> float:
    """From the fastest reaction anywhere, from all loops through the species' means, and from the flows."""
    system, nudges = problem.system, np.diag(1e-6 * metric.sizes)
    resting = system.amounts(system.right_side(y, 0.0))
    answers = [system.amounts(system.right_side(y + system.uniform(row), 0.0)) - resting for row in nudges]
    links = np.nan_to_num(np.abs(answers) / system.measures / metric.sizes / 1e-6, posinf=0)
    loops = float(np.abs(np.linalg.eigvals(links)).max())
    loops *= loops > 1e-8 * system.mixing_rate  # Less is the rounding of diffusion.
    return max(system.fastest_rate(y, 0.0), system.fastest_growth(y, 0.0), loops, problem.flow_rate(y))
