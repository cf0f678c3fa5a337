"""The linearised equations with a nonlinear bulk, whose Jacobian varies with the radius.

The characteristic matrix acts on all of `ReactiveBall`'s entries, and is linear in λ. So its roots are the
eigenvalues of one matrix.
"""

import math
from functools import cached_property

import numpy as np

from bsfem.analysis.ground.radial import basis_size
from bsfem.analysis.ground.reactive import ReactiveBall
from bsfem.analysis.linear.linearisation import Linearisation
from bsfem.arrays import Array
from bsfem.errors import ComputationError


class GalerkinLinearisation(Linearisation):
    """The linearisation as a generalised eigenvalue problem, T_l(λ) = T_l(0) + λ M."""

    ball: ReactiveBall

    def matrix(self, l: int, growth: complex = 0.0) -> Array:
        return self.ball.without_absent(l, self._operator(l) + growth * self.ball.mass(l))

    def derivatives(self, l: int, growth: complex = 0.0, count: int = 1) -> Array:
        mass = self.ball.mass(l) * np.outer(self.ball.present(l), self.ball.present(l))
        return np.multiply.outer(np.eye(count)[0], mass)

    def term(self, p: int, *parts: tuple[int, Array]) -> Array:
        ball = self.ball
        membrane = super().term(p, *parts)
        weights, (ground, tests, *functions) = ball.rule(0, p, *(l for l, _ in parts))
        inner = ball.inside(self.z[ball.entries] @ ground, len(parts))
        for (_, vector), own in zip(parts, functions, strict=True):
            inner = np.sum(inner * (vector[ball.entries] @ own), axis=-2)
        result = np.pad(membrane, (0, ball.size - ball.n))
        result[ball.entries] += (inner * weights) @ tests.T / math.factorial(len(parts))
        return result * ball.present(p)

    def interior(
        self, l: int, vector: Array, growth: complex = 0.0, source: Array | None = None, adjoint: bool = False
    ) -> Array:
        return self.ball.profile(vector)

    @staticmethod
    def singularity(matrix: Array) -> complex:
        """Return 1/trace(inverse), about the least eigenvalue. So large a determinant would overflow."""
        try:
            return 1 / np.trace(np.linalg.inv(matrix))
        except np.linalg.LinAlgError:
            return 0.0

    def estimates(self, l: int, size: int | None = None) -> Array:
        kept = np.eye(self.ball.size)[self.ball.present(l)]
        if l == 0 and len(self.laws):
            kept = np.linalg.svd(self.laws @ self.ball.mass(0) @ kept.T)[2][len(self.laws) :] @ kept
        # In functions that are orthonormal, so that the slow rates keep their digits.
        basis = np.linalg.solve(np.linalg.cholesky(kept @ self.ball.mass(l) @ kept.T), kept)
        values = np.linalg.eigvals(-basis @ self._operator(l) @ basis.T).astype(complex)
        return values[np.lexsort((-values.imag, -values.real))]

    def paper_eigenvalues(self, l: int) -> None:
        """Return None: the paper defines B_l for a linear bulk alone."""

    @cached_property
    def coupling(self) -> Array:
        return np.where(np.eye(self.ball.b)[..., None], self._bulk_jacobian, np.abs(self._bulk_jacobian)).max(
            axis=2
        )

    def needed_terms(self) -> int:
        """Estimate the radial terms that the thinnest boundary layer and the shortest wave need."""
        ball = self.ball
        diffusion_times = ball.radius**2 / np.where(ball.mixed, np.inf, ball.diffusion)[: ball.b]
        rates = np.abs(self._bulk_jacobian).max(axis=2) + 2 * self._rate_scale * np.eye(ball.b)
        steepest = np.abs(np.linalg.eigvals(diffusion_times[:, None] * rates)).max() ** 0.5
        wavenumber = np.linalg.eigvals(diffusion_times[:, None] * self.coupling).real.max(initial=0) ** 0.5
        return max(basis_size(float(steepest)), int(0.6 * wavenumber) + 10)

    @cached_property
    def _bulk_jacobian(self) -> Array:
        return self.ball.inside(self.z[self.ball.entries] @ self.ball.rule(0)[1][0], 1)

    def _operator(self, l: int) -> Array:
        if not np.isfinite(matrix := self.ball.operator(l, self.z)).all():
            raise ComputationError(
                "the bulk reactions have no derivative at some radius of the ground state."
            )
        return matrix
