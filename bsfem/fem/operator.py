"""A model on finite elements, as the `Operator` of `core.protocols`.

The terms f are evaluated at the nodes and interpolated, which keeps order k + 1 and needs no assembly after
set-up. The loads' constant matrices stand side by side in one matrix B, so that

    F(y, t, p) = B f(y, t, p)    and    ∂F/∂y = B C,

where C holds the derivatives of f. Diffusion is the load -D y on the stiffness matrix, so no matrix holds a
rate or a diffusion constant. The first block of B is M. A reaction on all of a species' regions shares it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import sympy
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.core.parameters import Parameters
from bsfem.core.protocols import LinearisationPoint
from bsfem.fem import rates
from bsfem.fem.linear.options import LINEAR
from bsfem.fem.loads import Load, loads, structural_parameters
from bsfem.fem.matrices import Product, block_matrix, from_rows, row_norms
from bsfem.fem.pointwise import JacobianEntry, Pointwise
from bsfem.fem.product_space import ProductSpace
from bsfem.model.expressions.intervals import Interval
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import TIME
from bsfem.model.model import Model
from bsfem.model.species import SURFACE
from bsfem.model.terms import Advection, Diffusion, Flux, Reaction

ABSENT = 0.01  # of a species' greatest value: a level at which its equation is as good as linear


class FiniteElementOperator:
    """The model must be sized. All calls are collective."""

    conserves = False

    def __init__(self, model: Model, space: ProductSpace, end: float = 0.0) -> None:
        self.space = space
        matrices = dict(loads(model, space, end))
        self.pointwise = Pointwise(model, space, list(matrices))
        self.is_linear = self.pointwise.is_linear
        self.is_autonomous = not model.depends_on(TIME)
        self.has_sharp_factors = self.pointwise.has_sharp_factors
        self.clips = self.pointwise.clips
        self.structural_parameters = structural_parameters(model)
        means = [
            sympy.Add(*(load.mean_diffusion or 0 for load in matrices if load.species == i))
            for i in range(len(model.species))
        ]
        self._diffusivities = Program(means, model.parameter_symbols)
        self._is_mixed = np.array([species.mixed for species in model.species])
        # Rows are divided by the measure per node, so that pivots and residuals do not depend on units.
        self._row_scales = space.counts / space.measures
        self._constraints = {load: Product(matrix) for load, matrix in matrices.items() if load.is_constraint}
        self.is_free = np.ones(space.size, dtype=bool)  # of Dirichlet conditions
        for load, lift in self._constraints.items():
            self.is_free[space.parts[load.species]] &= lift(1.0) == 0
        self.stabilised = {load.species for load in matrices if _is_viscosity(load)}
        carried = {load.species for load in matrices if load.is_of(Advection)}
        self._transport = {
            load: matrix
            for load, matrix in matrices.items()
            if load.species in carried and load.is_of(Advection, Diffusion)
        }
        self._assemble(matrices, Parameters.of(model))
        PETSc.garbage_cleanup(space.comm)
        self._values, self._result = self._matrix.createVecs()
        self._products: dict[Any, tuple[Any, Any]] = {}
        self._remembered: list[tuple[LinearisationPoint, list[JacobianEntry]]] = []

    def rhs(
        self, y: Array, t: float, p: Parameters, source: Array | float = 0.0, centred: bool = False
    ) -> Array:
        return self._applied(self.pointwise.values(y, t, p, centred), source)

    def mass(self, y: Array) -> Array:
        return self.from_moments(self.space.dual(y))

    def mass_matrix(self) -> Any:
        """Assemble M."""
        return self._matrix.matMult(self._pointwise_matrix(1.0, []))

    def from_moments(self, moments: Array) -> Array:
        """Return M z from ∫ z φ for each node's basis function φ."""
        return moments * self.space.uniform(self._row_scales) * self.is_free

    def jacobian_product(self, y: Array, t: float, p: Parameters, direction: Array) -> Array:
        entries = self.pointwise.jacobian(y, t, p)
        return self._applied(self.pointwise.jacobian_product(entries, direction)).copy()

    def dfdt(self, y: Array, t: float, p: Parameters) -> Array:
        return self._applied(self.pointwise.partial_derivatives(y, t, p, TIME)).copy()

    def dfdp(self, y: Array, t: float, p: Parameters, name: str) -> Array:
        return self._applied(self.pointwise.partial_derivatives(y, t, p, sympy.Symbol(name))).copy()

    def rhs_integrals(self, rhs: Array) -> Array:
        return self.space.global_sum([part.sum() for part in self.space.split(rhs)]) / self._row_scales

    def constrain(self, y: Array, t: float, p: Parameters) -> Array:
        """Return a state with its Dirichlet values in place. A node that two regions fix gets their mean."""
        if not self._constraints:
            return y
        sums = np.zeros(len(y))
        counts = np.zeros(len(y))
        for load, values in self.pointwise.values(np.zeros(len(y)), t, p):
            if load.is_constraint:
                sums[self.space.parts[load.species]] += self._constraints[load](values)
                counts[self.space.parts[load.species]] += self._constraints[load](1.0)
        return np.where(self.is_free, y, sums / np.maximum(counts, 1))

    def diffusivities(self, p: Parameters) -> Array:
        return np.where(self._is_mixed, np.inf, self._diffusivities(*p.values))

    def kinetic_rate(
        self, y: Array, t: float, p: Parameters, since: LinearisationPoint | None = None, split: bool = False
    ) -> float:
        entries = self.pointwise.jacobian(y, t, p)
        if since:
            pairs = zip(entries, self._jacobian_at(since), strict=True)
            changes = ((entry, entry.values - old.values) for entry, old in pairs)
            entries = [replace(entry, values=change) for entry, change in changes if change.ndim or change]
        entries = self._implicit(entries, split)
        rate = rates.loop_rate(entries)
        if since and any(not entry.load.is_of(Reaction) for entry in entries):
            rate = max(rate, rates.transport_rate(self.space, entries, self.diffusivities(p)))
        return float(self.space.global_max(rate))

    def activation_rate(self, y: Array, t: float, p: Parameters) -> float:
        entries = self.pointwise.jacobian(y, t, p)
        return float(self.space.global_max(rates.activation_rate(self.space, entries)))

    def advection_rate(self, y: Array, t: float, p: Parameters) -> float:
        flows = [entry for entry in self.pointwise.jacobian(y, t, p) if entry.load.is_of(Advection)]
        return float(self.space.global_max(rates.transport_rate(self.space, flows, self.diffusivities(p))))

    def peclet_numbers(self, y: Array, t: float, p: Parameters) -> Array:
        """Return each species' greatest speed × node spacing / (2 D). Above 1, it may wiggle."""
        return rates.peclet_numbers(
            self.space, self.pointwise.jacobian(y, t, p), self._transport, self.is_free
        )

    def unresolved_terms(self, path: Sequence[Array], times: Interval, p: Parameters) -> Array | None:
        ranges = [pair for pair in self.pointwise.unresolved(path, times, p) if pair[0].is_of(Reaction, Flux)]
        return self._applied(ranges).copy() if self.space.global_max(bool(ranges)) else None

    def driven_negative(self, y: Array, t: float, p: Parameters) -> Array:
        suspects = self.space.extremes(y)[0] < p.lower_bounds
        return self.pointwise.driven_down(y, t, p, suspects) if suspects.any() else suspects

    def stabilisation(self, y: Array, t: float, p: Parameters) -> Array:
        """Return the part of F that damps the wiggles of fast flows."""
        return self._applied(pair for pair in self.pointwise.values(y, t, p) if _is_viscosity(pair[0])).copy()

    def invasion_rates(self, y: Array, t: float, p: Parameters) -> Array:
        """Return the state that has `fem.invasion.invasion_rates` at each node."""
        if self.is_linear:
            return np.zeros(len(y))
        levels = np.where(p.may_be_negative | self._is_mixed, -np.inf, ABSENT * self.space.extremes(y)[1])
        return self.pointwise.invasion_rates(y, t, p, levels)

    def invaders(self, y: Array, t: float, p: Parameters, rate: float) -> Array:
        return self.space.extremes(self.invasion_rates(y, t, p))[1] > rate

    def without_undershoots(self, y: Array, species: Array) -> Array:
        space = self.space
        raised = np.where(space.uniform(species) & self.is_free, np.maximum(y, 0), y)
        shape = raised * self.is_free
        shares = space.integrals(raised - y) / np.maximum(space.integrals(shape), 1e-300)
        return raised - space.uniform(np.clip(shares, -1, 1) * species) * shape

    def describe_fault(self, y: Array, t: float, p: Parameters, species: int | None = None) -> str | None:
        return self.pointwise.describe_fault(y, t, p, species)

    def shifted_matrix(
        self, shift: float, at: LinearisationPoint, split: bool = False
    ) -> tuple[Any, dict[int, Array]]:
        """Assemble shift·M - ∂F/∂y with the means held still. Return ∂F/∂mean by species too."""
        entries = self._implicit(self.pointwise.jacobian(at.y, at.t, at.p), split)
        is_local = self.space.global_max([not entry.of_mean and np.any(entry.values) for entry in entries])
        local = list(compress(entries, is_local))
        pattern = tuple((entry.load, entry.species) for entry in local)
        columns = {
            i: self._applied((e.load, e.values) for e in entries if e.of_mean and e.species == i).copy()
            for i in self.pointwise.means
        }
        return self._product(self._pointwise_matrix(shift, local), pattern), columns

    def _assemble(self, matrices: Mapping[Load, Any], p: Parameters) -> None:
        """Make B, and note for each load the rows of f that hold its values."""
        space = self.space
        blocks = {(i, i): (self._row_factors(i), own.mass) for i, own in enumerate(space.factors)}
        constraint_scales = self._constraint_scales(matrices, p)
        self._rows: dict[Load, slice] = {}
        self._blocks: list[tuple[slice, Load | None]] = [(part, None) for part in space.parts]
        for load, matrix in matrices.items():
            i = load.species
            if matrix is space.factors[i].mass and self._blocks[i][1] is None:
                self._rows[load] = space.parts[i]
                self._blocks[i] = space.parts[i], load
                continue
            factors = constraint_scales[i] if load.is_constraint else self._row_factors(i)
            blocks[i, len(self._blocks)] = factors, matrix
            end = self._blocks[-1][0].stop
            self._rows[load] = slice(end, end + load.space.size)
            self._blocks.append((self._rows[load], load))
        self._matrix = block_matrix(blocks)

    def _constraint_scales(self, matrices: Mapping[Load, Any], p: Parameters) -> Array:
        """A Dirichlet row is given the size of its neighbours', for the iterative solver's sake."""
        scales = np.zeros(len(self.space.names))
        if self._constraints:
            for entry in self.pointwise.jacobian(np.zeros(self.space.size), 0.0, p):
                if entry.load.is_of(Diffusion):
                    # About half of a stiffness matrix's row is on its diagonal.
                    sizes = self._row_factors(entry.species) * row_norms(matrices[entry.load]) / 2
                    scales[entry.species] = max(
                        scales[entry.species], abs(entry.values) * sizes.max(initial=0)
                    )
        scales = self.space.global_max(scales)
        return np.where(scales > 0, scales, 1.0)

    def _row_factors(self, species: int) -> Any:
        return self._row_scales[species] * self.is_free[self.space.parts[species]]

    def _applied(self, values: Iterable[tuple[Load, Any]], source: Array | float = 0.0) -> Array:
        """B times the loads' values, plus M times a source. The next call overwrites it."""
        entries = self._values.array
        entries[: self.space.size] = source
        entries[self.space.size :] = 0.0
        for load, value in values:
            entries[self._rows[load]] += value
        self._matrix.mult(self._values, self._result)
        return self._result.array_r

    def _pointwise_matrix(self, shift: float, entries: list[JacobianEntry]) -> Any:
        """The shift in the rows of M, less C."""
        widths = []
        indices = []
        values = []
        for block, (rows, load) in enumerate(self._blocks):
            own = [entry for entry in entries if entry.load is load]
            columns = {e.species: self.pointwise.indices[e.load.space, e.species] for e in own}
            slopes: dict[int, Any] = {entry.species: -entry.values for entry in own}
            if block < len(self.space.parts):
                columns[block] = self.space.indices_on(block, self.space.factors[block])
                slopes[block] = slopes.get(block, 0.0) + shift
            count = rows.stop - rows.start
            widths.append(np.full(count, len(columns)))
            indices.append(np.array([columns[j] for j in sorted(columns)]).T.ravel())
            values.append(np.array([np.broadcast_to(slopes[j], count) for j in sorted(columns)]).T.ravel())
        starts = np.cumsum(np.concatenate([[0], *widths]))
        return from_rows(
            self.space.comm, self.space.size, starts, np.concatenate(indices), np.concatenate(values)
        )

    def _product(self, pointwise: Any, pattern: Any) -> Any:
        """B times a matrix, which it takes over."""
        if self.space.count > LINEAR.kept_products_up_to:
            product = self._matrix.matMult(pointwise)
        elif pattern in self._products:
            kept, product = self._products[pattern]
            pointwise.copy(kept, PETSc.Mat.Structure.SAME)
            product = self._matrix.matMult(kept, product).copy()
        else:
            product = self._matrix.matMult(pointwise)
            self._products = dict(list(self._products.items())[-2:]) | {pattern: (pointwise, product)}
            return product.copy()
        pointwise.destroy()
        return product

    def _implicit(self, entries: list[JacobianEntry], split: bool) -> list[JacobianEntry]:
        """The paper's scheme leaves the reactions on membranes out."""
        if not split:
            return entries
        return [
            entry
            for entry in entries
            if not (
                isinstance(entry.load.term, Reaction)
                and self.space.species[entry.load.species].domain == SURFACE
            )
        ]

    def _jacobian_at(self, point: LinearisationPoint) -> list[JacobianEntry]:
        """It is remembered, since the same two points are asked for step after step."""
        known = [pair for pair in self._remembered if pair[0] is point]
        pair = known[0] if known else (point, self.pointwise.jacobian(point.y, point.t, point.p))
        self._remembered = [pair, *(other for other in self._remembered if other is not pair)][:2]
        return pair[1]


def _is_viscosity(load: Load) -> bool:
    return load.is_correction and isinstance(load.term, Advection)
