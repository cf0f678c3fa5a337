"""A small coupled matrix cut into blocks by species, and the factors of those blocks.

Every rank holds the whole matrix, so that any rank can work on any block.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from bsfem import signals
from bsfem.arrays import Array
from bsfem.fem import options
from bsfem.fem.exchange import share_array
from bsfem.fem.unknowns import Unknowns

type Group = tuple[int, ...]  # of species

FRONTAL_FROM = 30_000  # entries of a block, from which MUMPS's dense kernels repay its overhead
SPARES = 2  # of one pattern


@dataclass(frozen=True, eq=False)
class Cut:
    """Some rows and columns of a pattern. `entries` are their places among the whole matrix's values."""

    shape: tuple[int, int]
    starts: Array
    columns: Array
    entries: Array

    def matrix(self, values: Array) -> Any:
        """PETSc's matrix, which works on the given values and not on a copy."""
        csr = self.starts, self.columns, values
        return PETSc.Mat().createAIJWithArrays(self.shape, csr, comm=PETSc.COMM_SELF)


class Pattern:
    """Where a coupled matrix has entries."""

    def __init__(self, species: Array, widths: Array, columns: Array) -> None:
        """For each row, its species and its number of entries; for each entry, its column."""
        self.species, self.widths, self.columns = species, widths, columns
        self._rows = np.repeat(np.arange(len(widths)), widths)
        self.links = np.zeros((species.max() + 1,) * 2, dtype=bool)  # whether i's equation has j in it
        self.links[species[self._rows], species[columns]] = True
        self._cuts: dict[tuple[Group, Group], Cut] = {}

    def rows(self, group: Group) -> Array:
        return np.flatnonzero(np.isin(self.species, group))

    def cut(self, group: Group, sources: Group) -> Cut:
        """The group's rows in the columns of the sources. A group's own columns are numbered as its rows."""
        if (group, sources) not in self._cuts:
            rows = self.rows(group)
            is_row, is_column = np.isin(self.species, group), np.isin(self.species, sources)
            entries = np.flatnonzero(is_row[self._rows] & is_column[self.columns])
            starts = np.append(np.searchsorted(self._rows[entries], rows), len(entries))
            columns, width = self.columns[entries], len(self.species)
            if sources == group:
                columns, width = np.searchsorted(rows, columns), len(rows)
            self._cuts[group, sources] = Cut(
                (len(rows), width), starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), entries
            )
        return self._cuts[group, sources]


class Factors:
    """The LU factors of one block. After a zero pivot, solutions are not finite."""

    def __init__(self, cut: Cut) -> None:
        self.cut, self.values, self.users = cut, np.zeros(len(cut.entries)), 0
        self._matrix = cut.matrix(self.values)
        self._pc = PETSc.PC().create(PETSc.COMM_SELF)
        self._pc.setOptionsPrefix("block_")
        self._pc.setOperators(self._matrix)
        native = {"block_pc_type": "lu", "block_pc_factor_mat_ordering_type": "nd"}
        self._options = options.mumps("block_", 3) if len(self.values) > FRONTAL_FROM else native
        self.solve = self._pc.apply

    def fits(self, cut: Cut) -> bool:
        own = self.cut
        return own is cut or (
            np.array_equal(own.starts, cut.starts) and np.array_equal(own.columns, cut.columns)
        )

    def renew(self, values: Array) -> None:
        """The analysis of the pattern is kept."""
        self.values[:] = values
        self._matrix.stateIncrease()
        with options.defaults(self._options), signals.held_back():
            if self._options:
                self._pc.setFromOptions()
            self._pc.setUp()
        self._options = {}

    def destroy(self) -> None:
        self._pc.destroy()
        self._matrix.destroy()


class Store:
    """The patterns and the factors of one system. A block that equals another shares its factors."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.comm = unknowns.comm
        self._species = share_array(self.comm, unknowns.uniform(np.arange(len(unknowns.names))))
        self.counts = np.array(self.comm.allgather(unknowns.size))
        self.own = slice(self.counts[: self.comm.rank].sum(), self.counts[: self.comm.rank + 1].sum())
        self._patterns: list[Pattern] = []
        self._factors: list[Factors] = []  # the least recently taken comes first

    def shared(self, matrix: Any) -> tuple[Pattern, Array]:
        """A distributed matrix's pattern and values. Collective."""
        starts, columns, values = matrix.getValuesCSR()
        widths, columns, values = (
            share_array(self.comm, part) for part in (np.diff(starts), columns, values)
        )
        for pattern in self._patterns:
            if np.array_equal(pattern.widths, widths) and np.array_equal(pattern.columns, columns):
                return pattern, values
        self._patterns = [Pattern(self._species, widths, columns), *self._patterns[:3]]
        return self._patterns[0], values

    def take(self, cut: Cut, values: Array) -> Factors:
        """To be handed back with `put_back`."""
        fitting = [factors for factors in self._factors if factors.fits(cut)]
        found = next((factors for factors in fitting if np.array_equal(factors.values, values)), None)
        if found is None:
            spares = [factors for factors in fitting if not factors.users]
            # The latest spares are left alone: the next matrix often has their blocks again.
            found = spares[0] if len(spares) > SPARES else Factors(cut)
            found.renew(values)
        found.users += 1
        self._factors = [*(factors for factors in self._factors if factors is not found), found]
        return found

    def put_back(self, factors: Factors) -> None:
        factors.users -= 1
        self.release((SPARES + 1) * (self._species.max() + 1))

    def release(self, kept: int) -> None:
        """Free all but the latest `kept` of the factors that are not in use."""
        idle = [factors for factors in self._factors if not factors.users]
        for factors in idle[: max(len(idle) - kept, 0)]:
            self._factors.remove(factors)
            factors.destroy()
