"""A small coupled matrix cut into blocks by species, and the factors of those blocks.

Every rank holds the whole matrix, so that any rank can work on any block.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from bsfem import signals
from bsfem.arrays import Array
from bsfem.fem.exchange import share_array
from bsfem.fem.linear import petsc_options
from bsfem.fem.linear.options import LINEAR
from bsfem.fem.product_space import ProductSpace

type Group = tuple[int, ...]  # of species


@dataclass(frozen=True, eq=False)
class Submatrix:
    """Some rows and columns of a pattern. `entries` are their places among the whole matrix's values."""

    shape: tuple[int, int]
    starts: Array
    columns: Array
    entries: Array

    @cached_property
    def key(self) -> bytes:
        """The same for equal patterns."""
        return hashlib.sha256(self.starts.tobytes() + self.columns.tobytes()).digest()

    @cached_property
    def rows(self) -> Array:
        """Of each entry."""
        return np.repeat(np.arange(self.shape[0]), np.diff(self.starts))

    def is_symmetric(self, values: Array) -> bool:
        """Tell whether the submatrix with these values is symmetric, to rounding."""
        if self._mirror is None:
            return False
        return bool(np.abs(values - values[self._mirror]).max() <= 1e-13 * np.abs(values).max())

    @cached_property
    def _mirror(self) -> Array | None:
        order = np.lexsort((self.rows, self.columns))
        is_even = np.array_equal(self.rows[order], self.columns) and np.array_equal(
            self.columns[order], self.rows
        )
        return order if is_even else None

    def matrix(self, values: Array) -> Any:
        """Return a PETSc matrix that works on the given values, and not on a copy."""
        csr = self.starts, self.columns, values
        return PETSc.Mat().createAIJWithArrays(self.shape, csr, comm=PETSc.COMM_SELF)


class Pattern:
    """Where a coupled matrix has entries."""

    def __init__(self, species: Array, widths: Array, columns: Array) -> None:
        """For each row, its species and its number of entries; for each entry, its column."""
        self.species = species
        self.widths = widths
        self.columns = columns
        self._rows = np.repeat(np.arange(len(widths)), widths)
        self.links = np.zeros((species.max() + 1,) * 2, dtype=bool)  # whether i's equation has j in it
        self.links[species[self._rows], species[columns]] = True
        self._submatrices: dict[tuple[Group, Group], Submatrix] = {}
        self._groups: dict[Group, Array] = {}

    def rows(self, group: Group) -> Array:
        """Return the rows of some species."""
        if group not in self._groups:
            self._groups[group] = np.flatnonzero(np.isin(self.species, group))
        return self._groups[group]

    def submatrix(self, group: Group, sources: Group) -> Submatrix:
        """Return a group's rows in the columns of the sources. Its own columns are numbered as its rows."""
        if (group, sources) not in self._submatrices:
            rows = self.rows(group)
            is_row = np.isin(self.species, group)
            is_column = np.isin(self.species, sources)
            entries = np.flatnonzero(is_row[self._rows] & is_column[self.columns])
            starts = np.append(np.searchsorted(self._rows[entries], rows), len(entries))
            columns = self.columns[entries]
            width = len(self.species)
            if sources == group:
                columns = np.searchsorted(rows, columns)
                width = len(rows)
            self._submatrices[group, sources] = Submatrix(
                (len(rows), width), starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), entries
            )
        return self._submatrices[group, sources]


class Factors:
    """The factors of one block, perhaps Cholesky's. After a zero pivot, solutions are not finite."""

    def __init__(self, submatrix: Submatrix, is_symmetric: bool) -> None:
        self.values = np.zeros(len(submatrix.entries))
        self.users = 0
        self.kind = (submatrix.key, is_symmetric)
        self._matrix = submatrix.matrix(self.values)
        self._pc = PETSc.PC().create(PETSc.COMM_SELF)
        self._pc.setOptionsPrefix("block_")
        self._pc.setOperators(self._matrix)
        self._options = {"block_pc_type": "lu", "block_pc_factor_mat_ordering_type": "metisnd"}
        # A symmetric block is a constant one as a rule. It serves many solves, at which MUMPS is slower.
        if len(self.values) > LINEAR.frontal_from * (2 if is_symmetric else 1):
            self._options = petsc_options.mumps("block_", 3) | {
                "block_pc_type": "cholesky" if is_symmetric else "lu"
            }
        self.solve = self._pc.apply

    def renew(self, values: Array) -> None:
        """Factorise new values, with the symbolic analysis that is at hand."""
        self.values[:] = values
        self._matrix.stateIncrease()
        with petsc_options.defaults(self._options), signals.held_back():
            if self._options:
                self._pc.setFromOptions()
            self._pc.setUp()
        self._options = {}

    @property
    def has_failed(self) -> bool:
        """Whether the factorisation did. PETSc clears only the error of a zero pivot, so it is no spare."""
        return bool(self._pc.getFailedReason() != PETSc.PC.FailedReason.NOERROR)

    def destroy(self) -> None:
        """Free the factors."""
        self._pc.destroy()
        self._matrix.destroy()


class FactorCache:
    """The patterns and the factors of one system. A block that equals another shares its factors."""

    def __init__(self, space: ProductSpace) -> None:
        self.comm = space.comm
        self._species = share_array(self.comm, space.uniform(np.arange(len(space.names))))
        self.counts = np.array(self.comm.allgather(space.size))
        self.own = slice(self.counts[: self.comm.rank].sum(), self.counts[: self.comm.rank + 1].sum())
        self._patterns: list[Pattern] = []
        self._factors: list[Factors] = []  # the least recently taken comes first

    def shared(self, matrix: Any) -> tuple[Pattern, Array]:
        """Gather a distributed matrix's pattern and values on every rank. Collective."""
        starts, columns, values = matrix.getValuesCSR()
        widths, columns, values = (
            share_array(self.comm, part) for part in (np.diff(starts), columns, values)
        )
        for pattern in self._patterns:
            if np.array_equal(pattern.widths, widths) and np.array_equal(pattern.columns, columns):
                return pattern, values
        self._patterns = [Pattern(self._species, widths, columns), *self._patterns[:3]]
        return self._patterns[0], values

    def take(self, submatrix: Submatrix, values: Array) -> Factors:
        """Return the factors of a block, which the caller must hand back with `put_back`."""
        is_symmetric = len(values) > LINEAR.frontal_from and submatrix.is_symmetric(values)
        fitting = [factors for factors in self._factors if factors.kind == (submatrix.key, is_symmetric)]
        found = next((factors for factors in fitting if _equal(factors.values, values)), None)
        if found is None:
            spares = [factors for factors in fitting if not (factors.users or factors.has_failed)]
            # The latest spares are left alone: the next matrix often has their blocks again.
            found = spares[0] if len(spares) > LINEAR.spare_factors else Factors(submatrix, is_symmetric)
            found.renew(values)
        found.users += 1
        self._factors = [*(factors for factors in self._factors if factors is not found), found]
        return found

    def put_back(self, factors: Factors) -> None:
        """Note that some factors have one user less."""
        factors.users -= 1
        self.release((LINEAR.spare_factors + 1) * (self._species.max() + 1))

    def release(self, kept: int) -> None:
        """Free all but the latest `kept` of the factors that are not in use."""
        idle = [factors for factors in self._factors if not factors.users]
        for factors in idle[: max(len(idle) - kept, 0)]:
            self._factors.remove(factors)
            factors.destroy()


def _equal(one: Array, other: Array) -> bool:
    return bool(one[0] == other[0] and one[-1] == other[-1] and (one == other).all())
