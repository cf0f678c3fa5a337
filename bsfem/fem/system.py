"""A model on a domain, as the system  M y' = F(y, t).

The kinetics are evaluated at the nodes and interpolated, which keeps order k + 1 and needs no assembly
after set-up. With the pointwise terms f = (reactions, fluxes) and two constant matrices,

    F(y, t) = B f(y, t) - K y,      B = [M | flux load],      K = diffusion × stiffness,

and the Jacobian is B C - K, where C holds the derivatives of f.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.fem.spaces import Domain, Space, from_rows, sparse
from bsfem.model.kinetics import bulk_terms, membrane_terms
from bsfem.model.model import Model

type Slopes = dict[tuple[int, int], Array]


class System:
    """All calls are collective. A state is one array: this rank's nodes of each species in turn."""

    def __init__(self, model: Model, domain: Domain) -> None:
        self.model, self.domain, self.comm = model, domain, domain.comm
        self.names = model.names
        self.parameters = [np.float64(value) for value in model.parameters.values()]
        self.bulk_count = b = len(model.bulk)
        self.spaces: list[Space] = [domain.bulk] * b + [domain.surface] * len(model.surface)
        self.starts = np.cumsum([0] + [space.size for space in self.spaces])
        self.size, self.count = int(self.starts[-1]), sum(space.count for space in self.spaces)
        self.in_bulk, self.on_membrane = bulk_terms(model), membrane_terms(model)
        self.linear = not (self.in_bulk.nonlinear() or self.on_membrane.nonlinear())

        # Rows are divided by the measure per node, so that pivots and residuals do not depend on units.
        self.row_scales = [space.count / space.measure for space in self.spaces]
        flux_load = domain.trace.transposeMatMult(domain.surface.mass)
        self._diffusion = diffusion = [model.value(species.diffusion) for species in model.species]
        n, scales = len(self.spaces), self.row_scales
        self.stiffness = block_matrix(
            {(i, i): (diffusion[i] * scales[i], space.stiffness) for i, space in enumerate(self.spaces)}
        )
        self.load = block_matrix(
            {(i, i): (scales[i], space.mass) for i, space in enumerate(self.spaces)}
            | {(i, n + i): (scales[i], flux_load) for i in range(b)}
        )
        self._trace_columns = self._columns(domain.trace_rows)
        self._traces = sparse(self.comm, self.size, self._trace_columns[:b].reshape(-1, 1), 1.0)
        self._state, self._result = self.stiffness.createVecs()
        self._terms, self._trace_values = self.load.createVecRight(), self._traces.createVecLeft()

    def bulk_part(self, y: Array) -> Array:
        """A view with one row for each bulk species."""
        return y[: self.starts[self.bulk_count]].reshape(self.bulk_count, self.domain.bulk.size)

    def surface_part(self, y: Array) -> Array:
        shape = len(self.model.surface), self.domain.surface.size
        return y[self.starts[self.bulk_count] : self.size].reshape(shape)

    def split(self, y: Array) -> list[Array]:
        """A view of each species."""
        return [y[start:end] for start, end in zip(self.starts, self.starts[1:], strict=False)]

    def gather(self, y: Array) -> tuple[Array, Array]:
        """The bulk and surface fields over the whole serial mesh, on rank 0."""
        return self.domain.bulk.gather(self.bulk_part(y)), self.domain.surface.gather(self.surface_part(y))

    def scatter(self, fields: Sequence[Array] | None) -> Array:
        """The inverse of `gather`: rank 0 passes the fields."""
        bulk, surface = fields or (None, None)
        return np.concatenate(
            [self.domain.bulk.scatter(bulk).ravel(), self.domain.surface.scatter(surface).ravel()]
        )

    def total(self, local: Array, operation: Any = MPI.SUM) -> Array:
        """Reduce an array over the ranks."""
        result = np.array(local, dtype=float)
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, result, operation)
        return result

    def largest(self, local: Array) -> Array:
        return self.total(local, MPI.MAX)

    def sizes(self, *states: Array) -> Array:
        """The rms over the nodes, of each state (rows) and species (columns)."""
        squares = np.array([[part @ part for part in self.split(y)] for y in states])
        return np.sqrt(self.total(squares) / [space.count for space in self.spaces])

    def integrals(self, y: Array) -> Array:
        return self.total(
            np.array([space.weights @ part for space, part in zip(self.spaces, self.split(y), strict=True)])
        )

    def weighted(self, y: Array) -> Array:
        """The array whose dot product with a state z, summed over the ranks, is Σ ∫ y z."""
        terms = self._terms.array
        terms[: self.size], terms[self.size :] = y, 0.0
        self.load.mult(self._terms, self._result)
        return self._result.array_r / np.repeat(self.row_scales, np.diff(self.starts))

    def squares(self, y: Array) -> Array:
        """∫ y² for each species."""
        parts = zip(self.split(y), self.split(self.weighted(y)), strict=True)
        return np.maximum(self.total(np.array([a @ b for a, b in parts])), 0)

    def traces(self, y: Array) -> Array:
        """The bulk species at the surface nodes. The result is overwritten by the next call."""
        self._state.array[:] = y
        self._traces.mult(self._state, self._trace_values)
        return self._trace_values.array_r.reshape(self.bulk_count, self.domain.surface.size)

    def right_side(
        self, y: Array, t: float, source: Array | float = 0.0, extra: Array | None = None
    ) -> Array:
        """F(y, t) + M source + B extra. The result is overwritten by the next call."""
        bulk, membrane = self._arguments(y, t)
        terms = self._terms.array
        self._lay_out(terms, self.in_bulk(*bulk), self.on_membrane(*membrane))
        terms[: self.size] += source
        if extra is not None:
            terms += extra
        np.negative(y, out=self._state.array)
        self.stiffness.mult(self._state, self._result)
        self.load.multAdd(self._terms, self._result, self._result)
        return self._result.array_r

    def time_derivative(self, y: Array, t: float) -> Array:
        """The pointwise terms' own rate of change: ∂F/∂t is B times this."""
        bulk, membrane = self._arguments(y, t)
        terms = np.empty(self._terms.local_size)
        self._lay_out(terms, self.in_bulk.time_derivative(*bulk), self.on_membrane.time_derivative(*membrane))
        return _finite(terms)

    def not_finite(self, y: Array, t: float) -> list[str]:
        """The keys of the reactions and fluxes that have no finite value somewhere."""
        bulk, membrane = self._arguments(y, t)
        bad = [not np.isfinite(term).all() for term in (*self.in_bulk(*bulk), *self.on_membrane(*membrane))]
        keys = [f"{s.key}.reaction" for s in self.model.bulk] + [f"{s.key}.flux" for s in self.model.bulk]
        keys += [f"{s.key}.reaction" for s in self.model.surface]
        return [key for key, flag in zip(keys, self.total(np.array(bad)), strict=True) if flag]

    def fastest_rate(self, y: Array, t: float, less: Slopes | None = None, split: bool = False) -> float:
        """The fastest rate in the kinetics' Jacobian, or in its difference from the slopes `less`.

        It is taken over loops of one or two species, so the units of concentration cancel.
        """
        b, n = self.bulk_count, len(self.spaces)
        slopes = {
            key: v - less[key] if less else v
            for key, v in self.slopes(y, t).items()
            if not (split and b <= key[0] < n)
        }
        rates = [
            np.sqrt(np.abs(v * slopes[j, i])) for (i, j), v in slopes.items() if i < n and (j, i) in slopes
        ]
        # A flux's slope is a speed. It drains the whole bulk, or a layer as thin as diffusion lets it be.
        per_length = self.domain.surface.measure / self.domain.bulk.measure
        speeds = {i: np.abs(slopes[n + i, i]) for i in range(b) if (n + i, i) in slopes} if less else {}
        rates += [speed * (per_length + speed / self._diffusion[i]) for i, speed in speeds.items()]
        return float(self.largest(np.array([max((np.max(rate, initial=0) for rate in rates), default=0)]))[0])

    def fastest_growth(self, y: Array, t: float) -> float:
        """The fastest rate at which a species promotes itself, by a reaction or by a flux."""
        n, per_length = len(self.spaces), self.domain.surface.measure / self.domain.bulk.measure
        rates = [v * (1 if i < n else per_length) for (i, j), v in self.slopes(y, t).items() if i % n == j]
        return float(self.largest(np.array([max((np.max(v, initial=0) for v in rates), default=0)]))[0])

    def matrix(self, shift: float, y: Array, t: float, split: bool = False) -> Any:
        """shift·M - ∂F/∂y at a state; with `split`, without the derivatives of the surface reactions."""
        b, n = self.bulk_count, len(self.spaces)
        entries: dict[tuple[int, int], Any] = {
            key: -slope
            for key, slope in self.slopes(y, t).items()
            if np.any(slope) and not (split and b <= key[0] < n)
        }
        for i in range(n):
            entries[i, i] = entries.get((i, i), 0.0) + shift
        first = self._state.owner_range[0]
        own = [
            np.arange(first + start, first + end)
            for start, end in zip(self.starts, self.starts[1:], strict=False)
        ]
        seen_from_surface = [*self._trace_columns[:b], *own[b:]]
        widths, indices, values = [], [], []
        for i in range(n + b):
            columns = own if i < b else seen_from_surface
            used, rows = (
                sorted(j for row, j in entries if row == i),
                self.spaces[i].size if i < b else self.domain.surface.size,
            )
            widths.append(np.full(rows, len(used)))
            indices.append(np.array([columns[j] for j in used]).T.ravel())
            values.append(np.array([np.broadcast_to(entries[i, j], rows) for j in used]).T.ravel())
        starts = np.cumsum(np.concatenate([[0], *widths]))
        pointwise = from_rows(self.comm, self.size, starts, np.concatenate(indices), np.concatenate(values))
        product = self.load.matMult(pointwise)
        product.axpy(1.0, self.stiffness, PETSc.Mat.Structure.SUBSET)
        pointwise.destroy()
        return product

    def uniform(self, levels: Array) -> Array:
        """The state in which each species has one value."""
        return np.repeat(levels, np.diff(self.starts))

    def mass(self) -> Any:
        return block_matrix({(i, i): (self.row_scales[i], space.mass) for i, space in enumerate(self.spaces)})

    def _arguments(self, y: Array, t: float) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """What the bulk terms and the membrane terms take."""
        return (
            (self.parameters, self.bulk_part(y), self.domain.bulk.points.T, t),
            (self.parameters, [*self.traces(y), *self.surface_part(y)], self.domain.surface.points.T, t),
        )

    def _lay_out(self, terms: Array, in_bulk: list[Any], on_membrane: list[Any]) -> None:
        fluxes = terms[self.size :].reshape(self.bulk_count, self.domain.surface.size)
        rows = [*self.bulk_part(terms), *fluxes, *self.surface_part(terms)]
        for row, value in zip(rows, in_bulk + on_membrane, strict=True):
            row[:] = value

    def slopes(self, y: Array, t: float) -> Slopes:
        """The blocks of C. Row i < n is a species' reaction, and row n + i its flux."""
        bulk, membrane = self._arguments(y, t)
        b, n = self.bulk_count, len(self.spaces)
        keys = [(i, j) for i, j in self.in_bulk.derivatives(1)]
        keys += [(i + n if i < b else i, j) for i, j in self.on_membrane.derivatives(1)]
        values = self.in_bulk(*bulk, order=1) + self.on_membrane(*membrane, order=1)
        return {key: _finite(value) for key, value in zip(keys, values, strict=True)}

    def _columns(self, bulk_rows: Array) -> Array:
        """The global index in a state of given rows of the bulk space, for each bulk species."""
        bulk, states = self.domain.bulk.mass.getOwnershipRanges(), self.stiffness.getOwnershipRanges()
        owner = np.searchsorted(bulk, bulk_rows, side="right") - 1
        return (
            states[owner]
            + bulk_rows
            - bulk[owner]
            + np.outer(np.arange(self.bulk_count), np.diff(bulk)[owner])
        )


def _finite(slope: Array) -> Array:
    """An infinite slope, as of sqrt(u) at 0, is left to the explicit part."""
    return np.where(np.isfinite(slope), slope, 0.0)


def block_matrix(blocks: dict[tuple[int, int], tuple[float, Any]]) -> Any:
    """One sparse matrix from (factor, matrix) blocks. Each rank's rows are its rows of each block in turn."""
    rows, columns = (1 + max(key[axis] for key in blocks) for axis in (0, 1))
    grid: list[list[Any]] = [[None] * columns for _ in range(rows)]
    for (i, j), (factor, matrix) in blocks.items():
        grid[i][j] = matrix.copy()
        grid[i][j].scale(factor)
    nest = PETSc.Mat().createNest(grid, comm=grid[0][0].comm)
    whole = nest.convert("aij", PETSc.Mat())
    for part in (nest, *(grid[i][j] for i, j in blocks)):
        part.destroy()
    return whole
