"""Building PETSc's sparse matrices. All calls are collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.parallel import Comm


def from_rows(comm: Comm, columns: int, starts: Array, indices: Array, values: Array) -> Any:
    """Make a matrix with `columns` local columns, from this rank's CSR rows with global `indices`."""
    sizes = (len(starts) - 1, None), (columns, None)
    csr = np.array(starts, PETSc.IntType), np.array(indices, PETSc.IntType), np.array(values, dtype=float)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def selection(comm: Comm, columns: int, indices: Array) -> Any:
    """Return the matrix that picks the entries at some global indices. An index of -1 gives 0."""
    is_picked = indices >= 0
    starts = np.append(0, np.cumsum(is_picked))
    return from_rows(comm, columns, starts, indices[is_picked], np.ones(starts[-1]))


def row_norms(matrix: Any) -> Array:
    """Return the sum of the absolute values in each of this rank's rows."""
    starts, _, values = matrix.getValuesCSR()
    count = len(starts) - 1
    return np.bincount(np.repeat(np.arange(count), np.diff(starts)), np.abs(values), count)


def adopted(comm: Comm, matrix: Any, smallest: float = -1.0) -> Any:
    """Copy a matrix of DOLFINx's to our communicator, with only the entries above `smallest`.

    DOLFINx duplicates the communicator for each mesh. In parallel, petsc4py frees an object only at a later
    collective call on its communicator, which for such a duplicate never comes.
    """
    matrix.assemble()
    starts, indices, values = matrix.getValuesCSR()
    columns = matrix.getLocalSize()[1]
    matrix.destroy()
    keep = np.abs(values) > smallest
    return from_rows(comm, columns, np.append(0, np.cumsum(keep))[starts], indices[keep], values[keep])


def block_matrix(blocks: Mapping[tuple[int, int], tuple[Array | float, Any]]) -> Any:
    """Join blocks, each with a factor for its rows. A rank's rows are its rows of each in turn."""
    rows, columns = (1 + max(key[axis] for key in blocks) for axis in (0, 1))
    grid: list[list[Any]] = [[None] * columns for _ in range(rows)]
    for (i, j), (factors, matrix) in blocks.items():
        grid[i][j] = matrix.copy()
        left = matrix.createVecLeft()
        left.array[:] = factors
        grid[i][j].diagonalScale(left)
        left.destroy()
    nest = PETSc.Mat().createNest(grid, comm=grid[0][0].comm)
    whole = nest.convert("aij", PETSc.Mat())
    for part in (nest, *(grid[i][j] for i, j in blocks)):
        part.destroy()
    return whole


class Product:
    """A matrix as a function of this rank's entries. The next call overwrites the result."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self._argument, self._result = matrix.createVecs()

    def __call__(self, values: Array | float) -> Array:
        self._argument.array[:] = values
        self.matrix.mult(self._argument, self._result)
        return self._result.array_r

    def transposed(self, values: Array) -> Array:
        """Return the transpose's product. The next call overwrites it."""
        self._result.array[:] = values
        self.matrix.multTranspose(self._result, self._argument)
        return self._argument.array_r
