"""The corrector of a branch of steady states, and the eigenvalues and errors of its points. Collective."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from bsfem.arrays import Array
from bsfem.continuation.bordered_newton import PhaseConditions, along_parameter, correct
from bsfem.continuation.options import CORRECTOR
from bsfem.continuation.problem import ContinuationProblem
from bsfem.continuation.pseudo_arclength import CorrectedPoint
from bsfem.core.estimates import ErrorEstimate
from bsfem.core.inner_product import InnerProduct
from bsfem.core.protocols import LinearisationPoint
from bsfem.core.state import State
from bsfem.core.statistics import peaks
from bsfem.discretisation import Discretisation
from bsfem.eigen.options import EIGEN
from bsfem.eigen.shift_invert import eigenspace
from bsfem.eigen.spectrum import Spectrum, spectrum
from bsfem.errors import ComputationError, log, percent
from bsfem.sphere.symmetry import Symmetry


@dataclass(frozen=True)
class SpecialPoint:
    """Modes cross the imaginary axis, or a branch meets another. `kind` is fold, branch or hopf."""

    kind: str
    frequency: float
    modes: Array  # the indices in the spectrum of those that cross
    slope: float  # of their growth rate, by the fraction of the range
    multiplier: float = 0.0  # with which the mesh unfolds a branch point


@dataclass(frozen=True, eq=False)
class Point:
    """A steady state on a branch. `x` is the state and then the fraction of the parameter's range."""

    discretisation: Discretisation
    level: int  # how often the problem had been refined
    x: Array
    tangent: Array
    inner: InnerProduct
    spectrum: Spectrum
    error: float  # relative, in space; a point between two others has theirs
    estimates: tuple[ErrorEstimate, ...] = ()
    special: SpecialPoint | None = None

    @property
    def fraction(self) -> float:
        """Where the parameter is in its range, from 0 to 1."""
        return float(self.x[-1])

    @property
    def rate_error(self) -> float:
        """The error that the discretisation may cause in an eigenvalue near zero."""
        return self.spectrum.rate_error(self.error)

    @property
    def mesh_multiplier(self) -> float:
        """The Lagrange multiplier that the error in space explains. A uniform state has no such error."""
        return self.rate_error * (self.inner.nonuniformity(self.x) + 1e-6)

    def degenerate_modes(self, index: int) -> Array:
        """Return the modes that would share one's eigenvalue on a perfect mesh, or its conjugate.

        Either their rates are within the error of each other, or a rotation takes one to the others.
        """
        spectrum = self.spectrum
        inner = self.inner
        upper = spectrum.rates.real + 1j * np.abs(spectrum.rates.imag)
        gaps = np.abs(upper - upper[index])
        modes = np.array([inner.unit(mode) for mode in spectrum.modes])
        mixes = np.array([inner.shares(mode) for mode in modes])
        is_alike = (np.linalg.norm(mixes - mixes[index], axis=1) < EIGEN.same_shares) | (upper.imag > 0)
        turned = inner.orthonormal(self.discretisation.rotation_derivatives(modes[index]), 0.5)
        shares = (upper[:, None] == upper) @ np.sum(inner.products(modes, turned) ** 2, axis=1)
        is_twin = (
            (shares > 0.5)
            & (gaps < CORRECTOR.slow_rate * spectrum.scale)
            & (self.discretisation.breaks_symmetry)
        )
        is_same_kind = (upper.imag > 0) == (upper[index].imag > 0)
        return np.flatnonzero(is_same_kind & is_alike & (is_twin | (gaps <= self.rate_error)))


@dataclass(frozen=True)
class Corrector:
    """How the points of one branch are found and examined."""

    problem: ContinuationProblem
    is_ground: bool  # Then it has the cell's own symmetry, and no rotation changes it.
    symmetry: Symmetry | None = None
    count: int = 0  # of the rates that are wanted, beyond those that grow

    def first_point(self, guess: Array) -> Point:
        """Find the steady state nearest a guess, at its value of the parameter. Refine if need be."""
        for rounds_left in range(CORRECTOR.most_refinements, -1, -1):
            inner = InnerProduct(self.problem.at(float(guess[-1])).space, guess[:-1])
            solution = self.correct(guess, along_parameter(len(guess) - 1), inner, None, rounds=40)
            if solution is None:
                raise ComputationError(
                    "Newton's method found no steady state near "
                    + ("the ground state." if self.is_ground else "the run's last one. Has the run settled?")
                )
            point = self.examine(solution, None)
            is_resolved = point.error <= point.discretisation.case.geometry.tolerance
            # The phase conditions were those of the guess, which may be far from the state. So one that seems
            # to turn is tried again with its own.
            if not (
                rounds_left and ((not is_resolved and self.refine(point)) or self.drifts(solution, point))
            ):
                break
            guess = self.problem.prolong(point.x, point.level)
        if solution and self.drifts(solution, point):
            raise ComputationError("the pattern is not steady, but turns for ever: it is a rotating wave.")
        return point

    def correct(
        self,
        guess: Array,
        normal: Array,
        inner: InnerProduct,
        near: Point | None,
        held: Array | None = None,
        rounds: int = 1,
    ) -> CorrectedPoint | None:
        """Solve in the plane through a guess, with phase conditions for rotations and the `held` states.

        The slow modes of a point `near` get one too, if they take no part in the branch and only the mesh
        forces them. That keeps a branch from turning aside where a mesh unfolds a pitchfork.
        """
        discretisation = self.problem.at(float(np.clip(guess[-1], 0, 1)))
        error = near.error if near else 0.0

        def phases(y: Array) -> PhaseConditions:
            required = self._rotation_modes(discretisation, y, inner, error)
            required = required if held is None else inner.orthonormal(np.vstack([required, held]), 0.3)
            if near is None:
                return PhaseConditions(required, required[:0])
            modes = near.spectrum.modes[near.spectrum.rates.imag == 0]
            others = np.vstack(
                [required, inner.unit(near.tangent[:-1] + 1e-12 * y), inner.unit(normal[:-1] + 1e-12 * y)]
            )
            weights = np.append(
                np.ones(len(required)), [inner.norm(near.tangent[:-1]), inner.norm(normal[:-1])]
            )
            modes = modes[
                np.abs(inner.products(modes, others) * weights).max(axis=1) < CORRECTOR.passive_cosine
            ]
            return PhaseConditions(
                required,
                _independent(modes, inner),
                CORRECTOR.slow_rate * near.spectrum.scale,
                near.mesh_multiplier,
            )

        solution = correct(self.problem, guess, normal, inner, phases, rounds)
        if solution is None:
            return None
        x, tangent = (
            np.append(discretisation.symmetrised(part[:-1], self.symmetry), part[-1])
            for part in (solution.x, solution.tangent)
        )
        if abs(x[-1] - guess[-1]) < 1e-13:
            x[-1] = guess[-1]
        return replace(solution, x=x, tangent=tangent)

    def examine(
        self, solution: CorrectedPoint, near: Point | None, is_checked: bool = True, least: int = 0
    ) -> Point:
        """Find `least` eigenvalues of a point or more, and estimate its error or take that of `near`."""
        discretisation = self.problem.at(float(solution.x[-1]))
        y = solution.x[:-1]
        at = LinearisationPoint(y, 0.0, discretisation.parameters_near(y))
        inner = near.inner.at(discretisation.space, y) if near else InnerProduct(discretisation.space, y)
        extra = 0 if self.is_ground else len(discretisation.rotations)
        count = max(self.count, least, near.spectrum.unstable + 1 if near else 0) + extra
        subspace = eigenspace(
            discretisation,
            at,
            inner,
            count,
            CORRECTOR.spare_eigenvalues + extra,
            near.spectrum.scales if near else None,
        )
        estimates: tuple[ErrorEstimate, ...] = ()
        error = near.error if near else 0.0
        if is_checked:
            rough = spectrum(subspace, inner, subspace.basis[:0], error)
            estimates = self._estimates(discretisation, at, inner, rough, extra, near is None)
            error = max(float(estimate.errors().max()) for estimate in estimates)
        rates = spectrum(subspace, inner, self._rotation_modes(discretisation, y, inner, error), error)
        tangent = inner.unit(solution.tangent)
        return Point(discretisation, self.problem.level, solution.x, tangent, inner, rates, error, estimates)

    def drifts(self, solution: CorrectedPoint, point: Point) -> bool:
        """Tell whether a pattern needs its phase conditions to keep it from turning."""
        return solution.multiplier > CORRECTOR.drift_multiplier * point.mesh_multiplier

    def refine(self, point: Point) -> bool:
        """Refine the problem for a point's errors. Tell whether that was possible."""
        if is_done := self.problem.refine(point.discretisation, point.estimates):
            count = self.problem.at(point.fraction).space.count
            log.info(
                f"the error of {point.discretisation.subject} was {percent(point.error)}; "
                f"going on with {count:,} unknowns"
            )
        return is_done

    def prolong(self, point: Point) -> Point:
        """Take a point to the problem's present resolution, with the eigenvalues that it had."""
        if point.level == self.problem.level:
            return point
        x, tangent, *modes = (
            self.problem.prolong(part, point.level)
            for part in (point.x, point.tangent, *point.spectrum.modes)
        )
        discretisation = self.problem.at(point.fraction)
        rates = replace(point.spectrum, modes=np.reshape(modes, (-1, len(x) - 1)))
        inner = point.inner.at(discretisation.space, x[:-1])
        point = Point(
            discretisation, self.problem.level, x, tangent, inner, rates, point.error, (), point.special
        )
        solution = None if point.special else self.correct(x, tangent, inner, point)
        return replace(point, x=solution.x, tangent=solution.tangent) if solution else point

    def _rotation_modes(
        self, discretisation: Discretisation, y: Array, inner: InnerProduct, error: float
    ) -> Array:
        """A rotation that changes the state by no more than its error is one of its symmetries."""
        if self.is_ground:
            return np.empty((0, len(y)))
        least = CORRECTOR.gradient_error * error * inner.nonuniformity(y) + EIGEN.least_error
        return inner.orthonormal(
            discretisation.rotation_derivatives(y),
            min(least, 0.3 * inner.nonuniformity(y) + EIGEN.least_error),
        )

    def _estimates(
        self,
        discretisation: Discretisation,
        at: LinearisationPoint,
        inner: InnerProduct,
        rates: Spectrum,
        extra: int,
        propagates: bool,
    ) -> tuple[ErrorEstimate, ...]:
        """Estimates for the state, and for the sum of the modes that matter, after the usual time."""
        state = State(Fraction(1 / rates.scale), at.y, 0 * at.y, at.p, 1e-6 * inner.sizes)
        estimates = [discretisation.estimate(state, peaks(discretisation.space, at.y), propagates, None)]
        if count := min(max(self.count, rates.unstable + 1) + extra, len(rates.rates)):
            level = min(rates.excess(count - 1), 0.0) if self.count else 0.0
            estimates.append(
                discretisation.estimate_mode(state, rates.modes[:count].sum(axis=0), inner.sizes, level)
            )
        return tuple(estimates)


def _independent(modes: Array, inner: InnerProduct) -> Array:
    """Gram-Schmidt, without the modes of which it leaves little."""
    kept = modes[:0]
    for mode in modes:
        rest = mode - inner.products(mode[None], kept)[0] @ kept
        if inner.norm(rest) > 0.3:
            kept = np.vstack([kept, inner.unit(rest)])
    return kept


def warn_of_error(discretisation: Discretisation, error: float) -> None:
    """Warn if an error in space is above the tolerance."""
    case = discretisation.case
    if error > case.geometry.tolerance:
        remedy = "raise geometry.budget" if case.geometry.adapt else "set geometry.adapt = true"
        log.warning(
            f"{discretisation.subject} causes an error of about {percent(error)} in the state or its modes, "
            f"which is more than geometry.tolerance = {case.geometry.tolerance:g}. To lessen it, {remedy}."
        )
