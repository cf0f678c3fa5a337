"""A root of the dispersion relation, with its mode and its adjoint."""

import numpy as np

from bsfem.analysis.ground.fields import Field
from bsfem.analysis.linear.linearisation import Linearisation
from bsfem.arrays import Array


class Eigenmode:
    """A root of degree l with its vector φ and adjoint vector ψ, scaled so that ψ·T'φ = 1.

    ψ·T'φ is the bulk-surface inner product of the two modes, per unit of area. The first surface
    component of φ is 1, unless it vanishes.
    """

    def __init__(self, linear: Linearisation, l: int, growth: complex = 0.0) -> None:
        self.linear = linear
        self.ball = linear.ball
        self.l = l
        self.growth = growth = growth if growth.imag else growth.real
        # The totals' own zero roots are deflated, by T(λ) + K T(λ)/λ. So the mode carries none of any total.
        is_deflated = l == 0 and abs(growth) < 1e-7 * linear.rate
        self._deflation = is_deflated * linear.rate * np.linalg.pinv(linear.laws) @ linear.laws
        matrix, self.slope, self.curvature = self.expansion(linear, 3)
        jacobian = np.pad(linear.jacobian, (0, self.ball.size - self.ball.n))
        rows = np.maximum((np.abs(matrix + jacobian) + np.abs(jacobian)).max(axis=1), 1e-300)
        left, self._singular_values, right = np.linalg.svd(matrix / rows[:, None])
        phi = right[-1].conj()
        psi = left[:, -1].conj() / rows
        order = np.roll(np.arange(self.ball.n), -self.ball.b)
        self.species = int(order[np.argmax(np.abs(phi[order]) > 1e-8 * np.abs(phi).max())])
        self.phi = phi / phi[self.species]
        product = psi @ self.slope @ self.phi
        self._alignment = abs(product) / (np.abs(psi) @ np.abs(self.slope) @ np.abs(self.phi) + 1e-300)
        self.psi = psi / (product or np.nan)

    def expansion(self, linear: Linearisation, count: int) -> Array:
        """Return the first `count` of T, T', T''/2 at this root, for these equations or for nearby ones."""
        terms = np.array(
            [linear.matrix(self.l, self.growth), *linear.derivatives(self.l, self.growth, count)]
        )
        return terms[:-1] + self._deflation @ terms[1:]

    def degeneracy(self) -> str | None:
        """Say why the critical root is not algebraically simple, or return None if it is."""
        if self.ball.size > 1 and self._singular_values[-2] < 1e-9:
            return f"the kernel of B_{self.l} has more than one dimension"
        if self._alignment < 1e-7:
            return f"the critical root is not simple: the kernel and the image of B_{self.l} intersect"
        return None

    def field(self, x: Array, adjoint: bool = False) -> Field:
        """Return the real part of the mode with the coefficients x of the real harmonics."""
        z = self.psi if adjoint else self.phi
        return Field(self.ball, ((z, self.linear.interior(self.l, z, self.growth, adjoint=adjoint), x),))
