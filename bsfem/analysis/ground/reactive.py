"""A model with nonlinear bulk reactions on the ball, by Galerkin's method in the radius.

The surface values no longer fix the bulk. So z holds them first, and then for each bulk species the
coefficients of φ_k - φ_0, k = 1, 2, ..., which vanish on the surface. The φ_k are those of `radial.profile`.
Each equation is tested with the function of its own entry, and is per unit of area.
"""

from functools import lru_cache
from itertools import permutations

import numpy as np

from bsfem.analysis.ground.ball import Ball
from bsfem.analysis.ground.radial import galerkin_matrices, profile
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.model.kinetics import bulk_terms


class ReactiveBall(Ball):
    """A `Ball` whose z also holds the bulk's radial coefficients."""

    def __init__(self, case: Case, terms: int) -> None:
        """Discretise each bulk species with `terms` radial functions."""
        super().__init__(case)
        self.terms = terms
        self.reactions = bulk_terms(self.model)
        inner = self.n + np.arange(self.b * (terms - 1)).reshape(self.b, -1)
        self.entries = np.column_stack([np.arange(self.b), inner])  # of each bulk species in z
        self.owners = np.append(np.arange(self.n), np.repeat(np.arange(self.b), terms - 1))

    @property
    def size(self) -> int:
        return len(self.owners)

    def _evaluate(self, parameters: Array) -> None:
        super()._evaluate(parameters)
        # The linear terms are in `reactions` too.
        self.source = np.zeros(self.b)
        self.decay = np.zeros((self.b, self.b))

    def present(self, l: int) -> Array:
        return ~self.mixed[self.owners] | ((l == 0) & (np.arange(self.size) < self.n))

    def rule(self, *degrees: int) -> tuple[Array, list[Array]]:
        """Return radial quadrature weights for products of these degrees, and each basis at the nodes."""
        count = 16 * ((3 * self.terms + sum(degrees) // 2) // 16 + 1)
        return self.radius * _points(count)[1], [_functions(l, self.terms, count) for l in degrees]

    def inside(self, values: Array, order: int = 0) -> Array:
        """Evaluate the bulk reactions, or their derivatives' tensor, from values by species and point."""
        tensor = np.zeros((*(self.b,) * (order + 1), values.shape[1]))
        found = self.reactions(self.parameters, values, order=order)
        for (i, *others), value in zip(self.reactions.derivatives(order), found, strict=True):
            for index in permutations(others):
                tensor[i, *index] = value
        return tensor

    def mass(self, l: int) -> Array:
        """Return the mass matrix of degree l, which is T' = dT_l/dλ."""
        matrix = np.diag(1.0 * (self.owners >= self.b))
        matrix[self.entries[..., None], self.entries[:, None]] = self.radius * _matrices(l, self.terms)[0]
        return matrix

    def stiffness_matrix(self, l: int) -> Array:
        """Return the stiffness matrix of degree l: the diffusive part of the characteristic matrix."""
        matrix = np.diag(self.diffusion[self.owners] * l * (l + 1) / self.radius**2)
        blocks = np.multiply.outer(self.diffusion[: self.b] / self.radius, _matrices(l, self.terms)[1])
        matrix[self.entries[..., None], self.entries[:, None]] = blocks
        return matrix

    def operator(self, l: int, z: Array) -> Array:
        """Return T_l(0) about the ground state z, for all entries."""
        weights, (ground, own, _) = self.rule(0, l, l)
        jacobian = self.inside(z[self.entries] @ ground, 1) * weights
        matrix = self.stiffness_matrix(l)
        matrix[self.entries[:, None, :, None], self.entries[:, None]] -= (jacobian[:, :, None] * own) @ own.T
        matrix[: self.n, : self.n] -= self.kinetics(z, 1)
        return matrix

    def without_absent(self, l: int, matrix: Array) -> Array:
        """Replace the row and the column of each entry that is not `present` by the equation z = 0."""
        kept = self.present(l)
        return matrix if kept.all() else matrix * np.outer(kept, kept) + np.diag(~kept * np.abs(matrix).max())

    def residual(self, z: Array) -> Array:
        weights, (functions,) = self.rule(0)
        result = self.stiffness_matrix(0) @ z
        result[self.entries] -= (self.inside(z[self.entries] @ functions) * weights) @ functions.T
        result[: self.n] -= self.kinetics(z)
        return np.where(self.present(0), result, z)

    def jacobian(self, z: Array) -> Array:
        return np.where(self.present(0)[:, None], self.operator(0, z), np.eye(self.size))

    def profile(self, z: Array) -> Array:
        """Return the coefficients of the φ_k in a vector z, which may be of any degree."""
        return z[self.entries] @ _lift(self.terms)

    def amounts(self) -> tuple[Array, Array]:
        return self.mass(0)[: self.n], np.zeros(self.n)

    def scales(self, z: Array) -> Array:
        return super().scales(np.append(np.abs(self.profile(z)).sum(axis=1), z[self.b : self.n]))[self.owners]

    def dips(self, z: Array) -> bool:
        """Tell whether a species that is not negative on the surface is negative inside."""
        values = z[self.entries] @ self.rule(0)[1][0]
        scales = self.scales(z)[: self.b]
        return bool(((values.min(axis=1) < -1e-6 * scales) & (z[: self.b] >= 0)).any())

    def truncation_error(self, z: Array) -> float:
        return float(np.max(np.abs(self.profile(z)[:, -2:]).max(axis=1) / self.scales(np.abs(z))[: self.b]))


def _lift(terms: int) -> Array:
    """Return the basis φ_0, φ_k - φ_0 (rows) in terms of the φ_k."""
    lift = np.eye(terms)
    lift[1:, 0] = -1
    return lift


@lru_cache(maxsize=256)
def _matrices(l: int, terms: int) -> tuple[Array, Array]:
    mass, stiffness = galerkin_matrices(l, terms)
    lift = _lift(terms)
    return (lift * mass) @ lift.T, lift @ stiffness @ lift.T


@lru_cache(maxsize=32)
def _points(count: int) -> tuple[Array, Array]:
    """Return a Gauss rule for ∫ r² dr on (0, 1). The integrands are even, so it is half of one on (-1, 1)."""
    radii, weights = (part[count:] for part in np.polynomial.legendre.leggauss(2 * count))
    return radii, weights * radii**2


@lru_cache(maxsize=256)
def _functions(l: int, terms: int, count: int) -> Array:
    return profile(l, _lift(terms), _points(count)[0])
