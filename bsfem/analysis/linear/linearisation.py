"""The true growth rates: the roots λ of det T_l(λ) = 0.

A radial Galerkin method turns the problem into a matrix, whose eigenvalues give all the leading roots at
once. Newton's method on the exact determinant then polishes those that are reported.
"""

import math
from functools import cached_property

import numpy as np

from bsfem import limits
from bsfem.analysis.ground import uniform
from bsfem.analysis.ground.ball import Ball
from bsfem.analysis.ground.radial import small_basis
from bsfem.arrays import Array
from bsfem.errors import ComputationError


class Linearisation:
    """The equations linearised about the ground state with surface values z."""

    def __init__(self, ball: Ball, z: Array) -> None:
        self.ball = ball
        self.z = z
        self.jacobian = ball.kinetics(z, 1)
        if not np.isfinite(self.jacobian).all():
            raise ComputationError(
                "the kinetics have no derivative at the ground state "
                f"{uniform.describe(ball.model, z[: ball.n])}."
            )

    def matrix(self, l: int, growth: complex = 0.0) -> Array:
        """Return the characteristic matrix T_l(λ)."""
        return self.ball.characteristic(l, growth, self.jacobian)

    def derivatives(self, l: int, growth: complex = 0.0, count: int = 1) -> Array:
        """Return the Taylor coefficients of T_l in λ after the first: T', T''/2, ..."""
        return self.ball.transport_derivatives(l, growth, count)

    def term(self, p: int, *parts: tuple[int, Array]) -> Array:
        """Return a Taylor term of the kinetics, such as G2(v, w), in degree p. A part is (degree, vector)."""
        result = self.ball.kinetics(self.z, len(parts))
        for _, vector in parts:
            result = result @ vector[: self.ball.n]
        return result / math.factorial(len(parts)) * self.ball.present(p)[: self.ball.n]

    def interior(
        self, l: int, vector: Array, growth: complex = 0.0, source: Array | None = None, adjoint: bool = False
    ) -> Array:
        """Extend a vector into the bulk, and return its radial coefficients, as `Ball.interior` does."""
        return self.ball.interior(l, vector, growth, source, adjoint)

    @cached_property
    def rate(self) -> float:
        """The largest entry of the kinetics' Jacobians: the scale against which a root is small or not."""
        return float(max(np.abs(self.jacobian).max(), np.abs(self.coupling).max(initial=0)))

    @property
    def laws(self) -> Array:
        """The conserved totals, as left null vectors of T_0(0)."""
        return np.pad(self.ball.laws, ((0, 0), (0, self.ball.size - self.ball.n)))

    @staticmethod
    def singularity(matrix: Array) -> complex:
        """Return a test function that vanishes where the matrix is singular: its determinant."""
        return np.linalg.det(matrix)

    def estimates(self, l: int, size: int | None = None) -> Array:
        """Return the Galerkin eigenvalues by falling real part, without the zeros of conserved totals."""
        ball = self.ball
        b = self.ball.b
        stiffness, trace = small_basis(l, size or ball.basis_size(self._rate_scale, rough=True))
        count = len(trace)
        owner = np.append(np.repeat(np.arange(b), count), np.arange(b, ball.n))
        on_surface = np.append(np.tile(trace / np.sqrt(ball.radius), b), np.ones(ball.n - b))
        operator = self.jacobian[np.ix_(owner, owner)] * on_surface * on_surface[:, None]
        operator -= np.diag((owner >= b) * ball.diffusion[owner] * l * (l + 1) / ball.radius**2)
        operator[: b * count, : b * count] -= ball.bulk_operator(np.eye(count), stiffness)
        # In degree 0 the first function is the constant. It carries all the amount, and is all that
        # a well-mixed species has.
        first = np.append(True, np.diff(owner) > 0)
        if ball.mixed.any():
            moves = ~ball.mixed[owner] | (first & (l == 0))
            operator = operator[np.ix_(moves, moves)]
            owner = owner[moves]
            on_surface = on_surface[moves]
            first = first[moves]
        if l == 0 and len(ball.laws):
            amounts = ball.laws[:, owner] * np.divide(1, on_surface, out=np.zeros(len(owner)), where=first)
            kept = np.linalg.svd(amounts)[2][len(amounts) :]
            operator = kept @ operator @ kept.T
        values = np.linalg.eigvals(operator).astype(complex)
        return values[np.lexsort((-values.imag, -values.real))]

    def polished(self, l: int, estimate: complex) -> complex:
        """Refine a root by Newton's method on det T_l(λ). Return the estimate if that does not converge."""
        growth = estimate if estimate.imag else estimate.real
        rates = self._rate_scale + abs(estimate)
        for _ in range(8):
            try:
                log_derivative = np.trace(
                    np.linalg.solve(self.matrix(l, growth), self.derivatives(l, growth)[0])
                )
            except np.linalg.LinAlgError:
                return complex(growth)
            with np.errstate(all="ignore"):
                step = 1 / (log_derivative - (len(self.ball.laws) / growth if l == 0 and growth else 0))
            if not abs(growth - step - estimate) <= 1e-3 * rates:
                break
            growth -= step
            if abs(step) < 1e-10 * abs(growth) + 1e-14 * rates:
                return complex(growth)
        return complex(estimate)

    def roots(self, l: int, count: int = 1) -> list[complex]:
        """Return the leading roots, one of each complex pair."""
        values = self.estimates(l)
        values = self.estimates(
            l, self.ball.basis_size(self._rate_scale + np.abs(values[: 2 * count]).max(initial=0))
        )
        return [self.polished(l, value) for value in values[values.imag >= 0][:count]]

    def paper_eigenvalues(self, l: int) -> Array | None:
        """Return the eigenvalues of the paper's B_l, which leaves λ out of the bulk, if B_l exists."""
        b = self.ball.b
        matrix = self.matrix(l)
        # A species that does not reach the surface equations plays no part, even if its block is singular.
        through = np.linalg.lstsq(matrix[:b, :b], matrix[:b, b:])[0]
        if b == self.ball.n or not np.allclose(matrix[:b, :b] @ through, matrix[:b, b:]):
            return None
        values = np.linalg.eigvals(matrix[b:, :b] @ through - matrix[b:, b:]).astype(complex)
        return values[np.lexsort((-values.imag, -values.real))]

    def leading_growth(self, least: int, any_will_do: bool = False) -> list[complex]:
        """Estimate the leading root of each degree, up to `least` and on until no higher degree can grow.

        With `any_will_do`, it goes past `least` only while no degree has grown.
        """
        leading: list[complex] = []
        for l in range(limits.HARMONIC_DEGREE + 1):
            leading.append(next(iter(self.estimates(l)), complex(-np.inf)))
            answered = any_will_do and max(root.real for root in leading) > 0
            if l >= least and (answered or (leading[-1].real < 0 and self._all_decay_from(l))):
                break
        return leading

    def _all_decay_from(self, l: int) -> bool:
        """Test a sufficient condition for all degrees from l on to decay: diffusion beats the kinetics."""
        ball = self.ball
        loss = (
            np.where(np.arange(ball.n) < ball.b, l / ball.radius, l * (l + 1) / ball.radius**2)
            * ball.diffusion
        )
        bound = np.abs(self.jacobian)
        np.fill_diagonal(bound, self.jacobian.diagonal() - loss)
        # ∫|∇U|² is at least l/R times ∫U² on the surface; half of it is set aside if the bulk can grow.
        if (gain := np.linalg.eigvals(self.coupling).real.max(initial=0)) > 1e-12:
            if gain > self._slowest_diffusion * (l * (l + 1) or 1e-300) / (2 * ball.radius**2):
                return False
            bound[range(ball.b), range(ball.b)] += loss[: ball.b] / 2
        present = ball.present(l)[: ball.n]
        return bool(np.linalg.eigvals(bound[np.ix_(present, present)]).real.max(initial=-1) < 0)

    @cached_property
    def coupling(self) -> Array:
        """A bound on the bulk reactions' Jacobian: its diagonal, and the sizes of its other entries."""
        return np.where(np.eye(self.ball.b), -self.ball.decay, np.abs(self.ball.decay))

    @property
    def _slowest_diffusion(self) -> float:
        return float(self.ball.diffusion[: self.ball.b][~self.ball.mixed[: self.ball.b]].min(initial=np.inf))

    @cached_property
    def _rate_scale(self) -> float:
        """The scale of the rates at which the kinetics can make a mode grow or turn."""
        ball = self.ball
        b = self.ball.b
        jacobian = self.jacobian
        feedback = (
            np.abs(np.linalg.eigvals(jacobian[:b, :b])).max()
            if b and np.triu(jacobian[:b, :b], 1).any()
            else 0.0
        )
        gain = max(feedback, jacobian.diagonal()[:b].max(initial=0))
        surface = np.linalg.eigvals(jacobian[b:, b:])
        rates = [*np.abs(surface[surface.real > -np.abs(surface.imag)]), *jacobian.diagonal()[b:], 1e-300]
        return float(max(rates) + (gain**2 / self._slowest_diffusion + gain / ball.radius if b else 0))
