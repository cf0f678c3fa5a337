"""A model on the ball at given parameter values, reduced to its surface.

The bulk is linear, U_t = D ΔU + A U + s, so a mode of degree l that grows as exp(λt) has
D ∂U/∂n = Λ_l(λ) U(R), with a matrix Λ of Bessel ratios. What remains are equations for z = (U(R), u).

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
from bsfem.model.kinetics import bulk_terms, membrane_terms
from bsfem.model.names import find
from bsfem.model.program import Program


class Ball:
    """The numbers of a case that the theory needs. `at` gives them for other parameter values."""

    def __init__(self, case: Case) -> None:
        if reason := outside_theory(case):
            raise InputError(reason)
        self.case, self.model = case, model_on_ball(case)
        self.b, self.n = len(self.model.bulk), len(self.model.species)
        self.laws = conserved_totals(self.model)
        self.membrane = membrane_terms(self.model)
        self.mixed = np.array([species.mixed for species in self.model.species])
        self._constants = Program(
            [radius_of(case), *(s.diffusion for s in self.model.species)], self.model.parameter_symbols
        )
        self._evaluate(np.array(list(self.model.parameters.values())))

    @property
    def size(self) -> int:
        """Of z. Its first entries are always the species' values on the surface."""
        return self.n

    def parameter(self, name: str) -> int:
        """The index of a parameter."""
        names = list(self.model.parameters)
        if (found := find(name, names)) is None:
            raise unknown("parameter", name, names)
        return names.index(found)

    def at(self, indices: Sequence[int], values: Sequence[float] | Array) -> Self:
        other, parameters = copy(self), self.parameters.copy()
        parameters[list(indices)] = values
        other._evaluate(parameters)
        return other

    def _evaluate(self, parameters: Array) -> None:
        self.parameters, b = parameters, self.b
        self.radius, *diffusion = self._constants(*parameters)
        self.diffusion = np.array(diffusion)  # 0 stands for a well-mixed species' infinite one
        bulk, origin = bulk_terms(self.model), np.zeros(b)
        self.source, self.decay = np.array(bulk(parameters, origin)), np.zeros((b, b))
        for index, slope in zip(bulk.derivatives(1), bulk(parameters, origin, order=1), strict=True):
            self.decay[index] = -slope
        self.__dict__.pop("steady_transport", None)

    @property
    def valid(self) -> bool:
        """Whether these parameter values describe a problem at all."""
        finite = np.isfinite([self.radius, *self.diffusion, *self.source, *self.decay.ravel()]).all()
        return bool(finite and self.radius > 0 and ((self.diffusion > 0) | self.mixed)[: self.b].all())

    def kinetics(self, z: Array, order: int = 0) -> Array:
        """The fluxes and surface reactions at z, or the symmetric tensor of their derivatives."""
        tensor = np.zeros((self.n,) * (order + 1))
        values = self.membrane(self.parameters, z[: self.n], order=order)
        for (i, *others), value in zip(self.membrane.derivatives(order), values, strict=True):
            for index in permutations(others):
                tensor[i, *index] = value
        return tensor

    def transport(self, l: int, growth: complex = 0.0) -> Array:
        """diag(Λ_l(λ), λ + d l(l+1)/R²). The characteristic matrix T_l(λ) is this less the Jacobian."""
        b, radius = self.b, self.radius
        matrix = np.diag(growth + self.diffusion * l * (l + 1) / radius**2)
        uptake = radius * self._loss(growth) @ bessel_ratio(l, self._argument(growth))
        matrix[:b, :b] = np.diag(l * self.diffusion[:b] / radius) + uptake
        return matrix

    def present(self, l: int) -> Array:
        """Which species can have a part of degree l."""
        return ~self.mixed | (l == 0)

    def characteristic(self, l: int, growth: complex, jacobian: Array) -> Array:
        """T_l(λ). A species that is not `present` has the equation z = 0, and enters no other."""
        matrix, kept = self.transport(l, growth) - jacobian, self.present(l)
        if kept.all():
            return matrix
        return matrix * np.outer(kept, kept) + np.diag(~kept * (np.abs(jacobian).max() or 1.0))

    def transport_slopes(self, l: int, growth: complex = 0.0, count: int = 1) -> Array:
        """The next Taylor coefficients of `transport` in λ, from its value on a block Jordan matrix."""
        b, loss, kept = self.b, self._loss(growth), np.outer(self.present(l), self.present(l))
        jordan = np.kron(np.eye(count + 1), self._argument(growth))
        jordan += np.kron(np.eye(count + 1, k=1), np.diag(self._slowness))
        ratios = np.array(np.hsplit(bessel_ratio(l, jordan)[:b], count + 1))
        slopes = np.zeros((count, self.n, self.n), dtype=jordan.dtype)
        slopes[0] = np.eye(self.n)
        slopes[:, :b, :b] = self.radius * (ratios[:-1] + loss @ ratios[1:])
        return slopes * kept

    def imbalance(self, z: Array) -> Array:
        """What is left of the equations for a radially symmetric steady state with surface values z."""
        matrix, offset = self.steady_transport
        return matrix @ z + offset - self.kinetics(z)

    def imbalance_slope(self, z: Array) -> Array:
        return self.steady_transport[0] - self.kinetics(z, 1)

    @cached_property
    def steady_transport(self) -> tuple[Array, Array]:
        """The matrix and the offset that give D ∂U/∂n of a radially symmetric steady bulk from z."""
        # A source acts as one more species, which is constant.
        b, loss = self.b, np.column_stack([self.decay, -self.source])
        argument = np.vstack([self._slowness[:, None] * loss, np.zeros(b + 1)])
        fluxes = self.radius * loss @ bessel_ratio(0, argument)
        matrix, offset = np.zeros((self.n, self.n)), np.zeros(self.n)
        matrix[:b, :b], offset[:b] = fluxes[:, :b], fluxes[:, b]
        return matrix, offset

    def profile(self, z: Array) -> Array:
        """The coefficients of that steady state's bulk, for `radial.profile`. The first is the mean."""
        return self.interior(0, z, source=self.source[:, None])

    def amounts(self) -> tuple[Array, Array]:
        """The matrix and the offset that give how much it has of each species, per unit of area."""
        if not (self.decay.any() or self.source.any()):
            return np.diag(self.capacities), np.zeros(self.n)
        rows = np.array([np.append(self.profile(z)[:, 0], z[self.b :]) for z in np.eye(self.n + 1, self.n)])
        return ((rows[:-1] - rows[-1]) * self.capacities).T, rows[-1] * self.capacities

    def scales(self, z: Array) -> Array:
        """A typical size for each entry of z."""
        return np.where(z != 0, np.maximum(np.abs(z), 1e-6 * np.abs(z).max()), np.abs(z).max() or 1.0)

    def doubt(self, z: Array) -> float:
        """The share of a state or a mode in its last radial terms, of which Bessel functions have none."""
        return 0.0

    @property
    def capacities(self) -> Array:
        """Volume per unit of area for a bulk species, and 1 for a surface species."""
        return np.where(np.arange(self.n) < self.b, self.radius / 3, 1.0)

    def basis_size(self, growth: complex = 0.0, rough: bool = False) -> int:
        return basis_size(float(np.sqrt(np.abs(self._argument(growth)).sum(axis=1).max(initial=0))), rough)

    def bulk_operator(self, mass: Array, stiffness: Array) -> Array:
        """-DΔ - A for all bulk species, from a radial basis's matrices on the unit ball."""
        diffusion = np.diag(self.diffusion[: self.b] / self.radius**2)
        blocks = np.multiply.outer(diffusion, stiffness) + np.multiply.outer(self.decay, mass)
        return blocks.swapaxes(1, 2).reshape(self.b * len(mass), self.b * len(mass))

    def interior(
        self, l: int, z: Array, growth: complex = 0.0, source: Array | None = None, adjoint: bool = False
    ) -> Array:
        """Coefficients, for `radial.profile`, of the solution of (λ - DΔ - A) U = source with U(R) from z."""
        b, size = self.b, self.basis_size(growth)
        mass, stiffness = galerkin_matrices(l, size)
        mass, operator = np.tile(mass, b), self.bulk_operator(np.diag(mass), stiffness)
        operator = (operator.T if adjoint else operator) + growth * np.diag(mass)
        load = np.zeros((b, size), dtype=np.result_type(z, operator))
        if source is not None:
            load[:, : source.shape[1]] = source
        trace = np.kron(np.eye(b), np.ones(size))
        if self.mixed.any():  # Diffusion outweighs all else in their equations.
            harmonic = np.repeat(self.mixed[:b], size)
            operator[harmonic], load[self.mixed[:b]] = np.kron(np.eye(b), stiffness)[harmonic], 0
        bordered = np.block([[operator, trace.T], [trace, np.zeros((b, b))]])
        return np.linalg.solve(bordered, np.concatenate([mass * load.ravel(), z[:b]]))[: b * size].reshape(
            b, size
        )

    def _argument(self, growth: complex) -> Array:
        """(ωR)², a matrix when the bulk reactions couple the species."""
        return self._slowness[:, None] * self._loss(growth)

    def _loss(self, growth: complex) -> Array:
        return growth * np.eye(self.b) + self.decay

    @property
    def _slowness(self) -> Array:
        """R²/D for each bulk species."""
        return self.radius**2 / np.where(self.mixed, np.inf, self.diffusion)[: self.b]
