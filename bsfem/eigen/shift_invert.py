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
from bsfem.core.eigenproblem import EigenProblem
from bsfem.core.inner_product import InnerProduct
from bsfem.core.protocols import LinearisationPoint, mixing_rate
from bsfem.discretisation import Discretisation
from bsfem.eigen.options import EIGEN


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
    discretisation: Discretisation,
    at: LinearisationPoint,
    inner: InnerProduct,
    count: int,
    spare: int,
    scales: Scales | None = None,
) -> Eigenspace:
    """Find at least `count` eigenvalues, a pair counting as one, and `spare` more than those that grow."""
    mixing = mixing_rate(discretisation.operator, at.p)
    bound = _bound(discretisation, at, inner)
    usual = min((rate for rate in (bound, mixing) if rate > 0), default=1.0) / 30
    scales = scales or Scales(usual)
    while True:
        # Between the slow rates and the fastest; nearer the slow ones, which must converge and not only show.
        reach = max(scales.reach, usual / 10)
        shift = max((bound * reach) ** 0.5 / 3, reach / 10, scales.frequency)
        search = _Search(discretisation, at, inner, shift, bound)
        search.run(count, spare)
        if (
            search.cut == -np.inf and shift < mixing / EIGEN.lost_rate
        ):  # The others are beyond what S can tell from 0.
            search.reach = max(search.reach, EIGEN.lost_rate**2 * shift)
        if search.reach < EIGEN.lost_rate * shift and not search.is_outrun:
            break
        search.solve.close()
        scales = Scales(max(search.reach, reach), max(search.frequency, scales.frequency))
    basis = inner.orthonormal(search.basis * search.units)
    images = np.reshape([search.transformed(row) for row in basis], basis.shape)
    search.solve.close()
    scales = Scales(search.reach or reach, search.frequency / 2)
    return Eigenspace(basis, inner.products(basis, images), shift, bound, search.cut, scales)


class _Search:
    """A search with one shift. It works on states over their species' sizes."""

    def __init__(
        self,
        discretisation: Discretisation,
        at: LinearisationPoint,
        inner: InnerProduct,
        shift: float,
        bound: float,
    ) -> None:
        self.discretisation = discretisation
        self.space = discretisation.space
        self.shift = shift
        self.bound = bound
        self.solve = discretisation.accurate_solvers.shifted(shift, at, sizes=inner.sizes)
        self.units = self.space.repeat(inner.sizes)
        self.basis = np.empty((0, len(at.y)))
        self.rates = np.empty(0, dtype=complex)
        self.zero = EIGEN.zero * shift
        self.cut = -np.inf
        self.reach = 0.0
        self.frequency = 0.0
        self._carrier = discretisation.conserved.carrier(self.space.uniform(inner.sizes))

    @property
    def is_outrun(self) -> bool:
        return self.frequency > EIGEN.far_frequency * self.shift

    def run(self, count: int, spare: int) -> None:
        while not self.is_outrun:
            rates = self._more(max(count, self.growing + spare, EIGEN.least_count))
            self.reach = self.reach or float(np.abs(rates.real).max(initial=0))
            if not (rates.real > self.cut + self.zero).any():
                return
            growths = np.sort(self.rates.real[self.rates.imag >= 0])
            needed = max(count, self.growing + spare)
            self.cut = growths[-needed] if len(growths) >= needed else -np.inf

    @property
    def growing(self) -> int:
        return int(np.sum((self.rates.real > self.zero) & (self.rates.imag >= 0)))

    def _more(self, count: int) -> Array:
        start = self._deflated(self.discretisation.space.random(len(self.rates)))
        if not self.space.global_sum(start @ start) > EIGEN.tolerance**2:  # There are no more modes.
            return np.empty(0)
        length = (
            20
            if len(self.rates)
            else int(np.clip(EIGEN.krylov_length * (self.bound / self.shift) ** 0.5, 20, 500))
        )
        floor = (self.cut + self.zero) / self.shift
        answer = self.discretisation.leading_eigenvalues(
            EigenProblem(self._deflated, self._merit, start, count, floor, length, EIGEN.tolerance)
        )
        is_plain = np.abs(answer.estimates.imag) > np.maximum(10 * answer.residuals, 100 * EIGEN.tolerance)
        seen = self.shift * (1 - 1 / answer.estimates[is_plain])
        is_lively = (seen.real > -EIGEN.damping * np.abs(seen.imag)) & (np.abs(seen) < 10 * self.bound)
        self.frequency = max(self.frequency, float(seen.imag[is_lively].max(initial=0)))
        rates = self.shift * (1 - 1 / answer.values)
        self.basis = np.vstack([self.basis, answer.basis])
        self.rates = np.append(self.rates, rates)
        return rates

    def transformed(self, y: Array) -> Array:
        """S y. It has none of the conserved totals, which takes their zeros out of the spectrum."""
        return self._without_totals(
            self.shift * self.solve(self.discretisation.operator.mass(self._without_totals(y)))
        )

    def _without_totals(self, y: Array) -> Array:
        laws = self.discretisation.conserved
        return y - self._carrier(laws.totals(y)) if len(laws) else y

    def _deflated(self, scaled: Array) -> Array:
        image = self.transformed(scaled * self.units) / self.units
        return image - self.space.global_sum(self.basis @ image) @ self.basis if len(self.basis) else image

    def _merit(self, value: complex) -> float:
        """Re λ/σ. An estimate near s = 0 may stand for any λ, also for one that no kinetics could give."""
        if abs(value) < 10 * EIGEN.tolerance:
            return -np.inf
        rate = 1 - 1 / value
        return -np.inf if rate.real > 0 and abs(rate) > 100 + 10 * self.bound / self.shift else rate.real


def _bound(discretisation: Discretisation, at: LinearisationPoint, inner: InnerProduct) -> float:
    """Bound |λ| of a growing mode, from the fastest reaction, the loops through the means, and the flows."""
    operator = discretisation.operator
    space = discretisation.space

    def production(change: Array | float) -> Array:
        return operator.rhs_integrals(operator.rhs(at.y + change, 0.0, at.p, centred=True))

    responses = np.array(
        [production(space.uniform(row)) for row in np.diag(1e-6 * inner.sizes)]
    ) - production(0.0)
    links = np.nan_to_num(np.abs(responses) / space.measures / inner.sizes / 1e-6, posinf=0)
    loops = float(np.abs(np.linalg.eigvals(links)).max())
    loops *= loops > 1e-8 * mixing_rate(operator, at.p)  # Less is the rounding of diffusion.
    estimates = operator.kinetic_rate, operator.activation_rate, operator.advection_rate
    return max(loops, *(estimate(at.y, 0.0, at.p) for estimate in estimates))
