"""A model on the ball at given parameter values, reduced to its surface.

The bulk is linear, U_t = D ΔU + A U + s, so a mode of degree l that grows as exp(λt) has
D ∂U/∂n = Λ_l(λ) U(R), where the Dirichlet-to-Neumann map Λ is a matrix of Bessel ratios. What remains are
equations for z = (U(R), u).

A well-mixed species is the limit of infinite D. In degree 0 it keeps Λ, and in every other degree it is zero.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from itertools import permutations
from typing import Self

import numpy as np

from bsfem.analysis.ground.radial import basis_size, bessel_ratio, galerkin_matrices
from bsfem.analysis.scope import model_on_ball, outside_theory, radius_of
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.errors import InputError, unknown
from bsfem.model.conservation import conserved_totals
from bsfem.model.expressions.names import find
from bsfem.model.expressions.program import Program
from bsfem.model.kinetics import bulk_terms, membrane_terms


class Ball:
    """The numbers of a case that the theory needs. `at` gives them for other parameter values."""

    def __init__(self, case: Case) -> None:
        if reason := outside_theory(case):
            raise InputError(reason)
        self.case = case
        self.model = model_on_ball(case)
        self.b = len(self.model.bulk)
        self.n = len(self.model.species)
        self.laws = conserved_totals(self.model)
        self.membrane = membrane_terms(self.model)
        self.mixed = np.array([species.mixed for species in self.model.species])
        self._constants = Program(
            [radius_of(case), *(s.diffusion for s in self.model.species)], self.model.parameter_symbols
        )
        self._evaluate(np.array(list(self.model.parameters.values())))

    @property
    def size(self) -> int:
        """The length of z. Its first entries are always the species' values on the surface."""
        return self.n

    def parameter(self, name: str) -> int:
        """Return the index of a parameter."""
        names = list(self.model.parameters)
        if (found := find(name, names)) is None:
            raise unknown("parameter", name, names)
        return names.index(found)

    def at(self, indices: Sequence[int], values: Sequence[float] | Array) -> Self:
        """Return a copy with other values of the parameters that have these indices."""
        other = copy(self)
        parameters = self.parameters.copy()
        parameters[list(indices)] = values
        other._evaluate(parameters)
        return other

    def _evaluate(self, parameters: Array) -> None:
        self.parameters = parameters
        b = self.b
        self.radius, *diffusion = self._constants(*parameters)
        self.diffusion = np.array(diffusion)  # 0 stands for a well-mixed species' infinite one
        bulk = bulk_terms(self.model)
        origin = np.zeros(b)
        self.source = np.array(bulk(parameters, origin))
        self.decay = np.zeros((b, b))
        for index, entry in zip(bulk.derivatives(1), bulk(parameters, origin, order=1), strict=True):
            self.decay[index] = -entry
        self.__dict__.pop("steady_transport", None)

    @property
    def valid(self) -> bool:
        """Whether the coefficients are finite, and the radius and the bulk's diffusion positive."""
        finite = np.isfinite([self.radius, *self.diffusion, *self.source, *self.decay.ravel()]).all()
        return bool(finite and self.radius > 0 and ((self.diffusion > 0) | self.mixed)[: self.b].all())

    def kinetics(self, z: Array, order: int = 0) -> Array:
        """Return the fluxes and surface reactions at z, or the symmetric tensor of their derivatives."""
        tensor = np.zeros((self.n,) * (order + 1))
        values = self.membrane(self.parameters, z[: self.n], order=order)
        for (i, *others), value in zip(self.membrane.derivatives(order), values, strict=True):
            for index in permutations(others):
                tensor[i, *index] = value
        return tensor

    def transport(self, l: int, growth: complex = 0.0) -> Array:
        """Return diag(Λ_l(λ), λ + d l(l+1)/R²): the characteristic matrix T_l(λ) without the kinetics."""
        b = self.b
        radius = self.radius
        matrix = np.diag(growth + self.diffusion * l * (l + 1) / radius**2)
        uptake = radius * self._loss(growth) @ bessel_ratio(l, self._argument(growth))
        matrix[:b, :b] = np.diag(l * self.diffusion[:b] / radius) + uptake
        return matrix

    def present(self, l: int) -> Array:
        """Tell for each entry of z whether it can have degree l. A well-mixed one has only l = 0."""
        return ~self.mixed | (l == 0)

    def characteristic(self, l: int, growth: complex, jacobian: Array) -> Array:
        """Return T_l(λ). A species that is not `present` has the equation z = 0, and enters no other."""
        matrix = self.transport(l, growth) - jacobian
        kept = self.present(l)
        if kept.all():
            return matrix
        return matrix * np.outer(kept, kept) + np.diag(~kept * (np.abs(jacobian).max() or 1.0))

    def transport_derivatives(self, l: int, growth: complex = 0.0, count: int = 1) -> Array:
        """Return the Taylor coefficients 1 to `count` of `transport` in λ, from a block Jordan matrix."""
        b = self.b
        loss = self._loss(growth)
        kept = np.outer(self.present(l), self.present(l))
        jordan = np.kron(np.eye(count + 1), self._argument(growth))
        jordan += np.kron(np.eye(count + 1, k=1), np.diag(self._diffusion_times))
        ratios = np.array(np.hsplit(bessel_ratio(l, jordan)[:b], count + 1))
        derivatives = np.zeros((count, self.n, self.n), dtype=jordan.dtype)
        derivatives[0] = np.eye(self.n)
        derivatives[:, :b, :b] = self.radius * (ratios[:-1] + loss @ ratios[1:])
        return derivatives * kept

    def residual(self, z: Array) -> Array:
        """Return the residual of a radially symmetric steady state with surface values z."""
        matrix, offset = self.steady_transport
        return matrix @ z + offset - self.kinetics(z)

    def jacobian(self, z: Array) -> Array:
        """Return the Jacobian of `residual`."""
        return self.steady_transport[0] - self.kinetics(z, 1)

    @cached_property
    def steady_transport(self) -> tuple[Array, Array]:
        """The matrix and the offset that give D ∂U/∂n of a radially symmetric steady bulk from z."""
        # A source acts as one more species, which is constant.
        b = self.b
        loss = np.column_stack([self.decay, -self.source])
        argument = np.vstack([self._diffusion_times[:, None] * loss, np.zeros(b + 1)])
        fluxes = self.radius * loss @ bessel_ratio(0, argument)
        matrix = np.zeros((self.n, self.n))
        offset = np.zeros(self.n)
        matrix[:b, :b] = fluxes[:, :b]
        offset[:b] = fluxes[:, b]
        return matrix, offset

    def profile(self, z: Array) -> Array:
        """Return the radial coefficients of the steady bulk with surface values z. The first is the mean."""
        return self.interior(0, z, source=self.source[:, None])

    def amounts(self) -> tuple[Array, Array]:
        """Return the matrix and the offset that take z to each species' amount per unit of area."""
        if not (self.decay.any() or self.source.any()):
            return np.diag(self.capacities), np.zeros(self.n)
        rows = np.array([np.append(self.profile(z)[:, 0], z[self.b :]) for z in np.eye(self.n + 1, self.n)])
        return ((rows[:-1] - rows[-1]) * self.capacities).T, rows[-1] * self.capacities

    def scales(self, z: Array) -> Array:
        """Return a typical size for each entry of z."""
        return np.where(z != 0, np.maximum(np.abs(z), 1e-6 * np.abs(z).max()), np.abs(z).max() or 1.0)

    def truncation_error(self, z: Array) -> float:
        """Estimate the relative radial truncation error of a state or a mode. Bessel functions have none."""
        return 0.0

    @property
    def capacities(self) -> Array:
        """Volume per unit of area for a bulk species, and 1 for a surface species."""
        return np.where(np.arange(self.n) < self.b, self.radius / 3, 1.0)

    def basis_size(self, growth: complex = 0.0, rough: bool = False) -> int:
        """Return how many radial polynomials resolve a mode with this growth rate."""
        return basis_size(float(np.sqrt(np.abs(self._argument(growth)).sum(axis=1).max(initial=0))), rough)

    def bulk_operator(self, mass: Array, stiffness: Array) -> Array:
        """Assemble -DΔ - A for all bulk species, from a radial basis's matrices on the unit ball."""
        diffusion = np.diag(self.diffusion[: self.b] / self.radius**2)
        blocks = np.multiply.outer(diffusion, stiffness) + np.multiply.outer(self.decay, mass)
        return blocks.swapaxes(1, 2).reshape(self.b * len(mass), self.b * len(mass))

    def interior(
        self, l: int, z: Array, growth: complex = 0.0, source: Array | None = None, adjoint: bool = False
    ) -> Array:
        """Solve (λ - DΔ - A) U = source with Dirichlet values from z. Return U's radial coefficients."""
        b = self.b
        size = self.basis_size(growth)
        mass, stiffness = galerkin_matrices(l, size)
        operator = self.bulk_operator(np.diag(mass), stiffness)
        mass = np.tile(mass, b)
        operator = (operator.T if adjoint else operator) + growth * np.diag(mass)
        load = np.zeros((b, size), dtype=np.result_type(z, operator))
        if source is not None:
            load[:, : source.shape[1]] = source
        trace = np.kron(np.eye(b), np.ones(size))
        if self.mixed.any():  # Diffusion outweighs all else in their equations.
            harmonic = np.repeat(self.mixed[:b], size)
            operator[harmonic] = np.kron(np.eye(b), stiffness)[harmonic]
            load[self.mixed[:b]] = 0
        bordered = np.block([[operator, trace.T], [trace, np.zeros((b, b))]])
        return np.linalg.solve(bordered, np.concatenate([mass * load.ravel(), z[:b]]))[: b * size].reshape(
            b, size
        )

    def _argument(self, growth: complex) -> Array:
        """Return (ωR)² = R² D⁻¹ (λ - A), a matrix since the bulk reactions may couple the species."""
        return self._diffusion_times[:, None] * self._loss(growth)

    def _loss(self, growth: complex) -> Array:
        return growth * np.eye(self.b) + self.decay

    @property
    def _diffusion_times(self) -> Array:
        """R²/D for each bulk species."""
        return self.radius**2 / np.where(self.mixed, np.inf, self.diffusion)[: self.b]
