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
        self.linear, self.ball, self.l = linear, linear.ball, l
        self.growth = growth = growth if growth.imag else growth.real
        self.matrix = linear.matrix(l, growth)
        self.slope, self.curvature = self.ball.transport_slopes(l, growth)
        matrix = self.matrix
        if l == 0 and len(self.ball.laws) and abs(growth) < 1e-7 * np.abs(linear.jacobian).max():
            # The totals' own zero roots are deflated: the mode must carry none of any total.
            laws = self.ball.laws
            matrix = matrix + np.abs(linear.jacobian).max() * np.linalg.pinv(laws) @ laws @ self.slope
        rows = np.maximum((np.abs(matrix + linear.jacobian) + np.abs(linear.jacobian)).max(axis=1), 1e-300)
        left, self._singular_values, right = np.linalg.svd(matrix / rows[:, None])
        phi, psi = right[-1].conj(), left[:, -1].conj() / rows
        order = np.roll(np.arange(self.ball.n), -self.ball.b)
        self.species = int(order[np.argmax(np.abs(phi[order]) > 1e-8 * np.abs(phi).max())])
        self.phi = phi / phi[self.species]
        product = psi @ self.slope @ self.phi
        self._alignment = abs(product) / (np.abs(psi) @ np.abs(self.slope) @ np.abs(self.phi) + 1e-300)
        self.psi = psi / (product or np.nan)

    def degeneracy(self) -> str | None:
        """The hypothesis on the critical root that fails, if one does."""
        if self.ball.n > 1 and self._singular_values[-2] < 1e-9:
            return f"the kernel of B_{self.l} has more than one dimension"
        if self._alignment < 1e-7:
            return f"the critical root is not simple: the kernel and the image of B_{self.l} intersect"
        return None

    def field(self, x: Array, adjoint: bool = False) -> Field:
        """The mode with the real harmonic coefficients x."""
        z = self.psi if adjoint else self.phi
        return Field(self.ball, ((z, self.ball.interior(self.l, z, self.growth, adjoint=adjoint), x),))
