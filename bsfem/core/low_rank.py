"""Solving with a Jacobian that has dense rows, because terms use the species' means."""

from collections.abc import Mapping

import numpy as np

from bsfem.arrays import Array
from bsfem.core.protocols import Solver, SolverCounts, Space
from bsfem.errors import Diverged


class WoodburySolver:
    """Solves with A - Σ column_i × mean_i, by the formula of Sherman, Morrison and Woodbury. Collective.

    `local` solves with the sparse A, in which the means are held still. `columns` has ∂F/∂mean by species.
    If `transposed`, `local` must solve with the transpose of A.
    """

    def __init__(
        self,
        local: Solver,
        columns: Mapping[int, Array],
        space: Space,
        counts: SolverCounts,
        largest_diagonal: float,
        transposed: bool = False,
    ) -> None:
        self.largest_diagonal = largest_diagonal
        self.iterations = 0
        self._local = local
        self._space = space
        self._counts = counts
        self._rank = len(columns)
        if not columns:
            return
        levels = np.diag(1 / space.measures)[list(columns)]
        left = np.array(list(columns.values()))
        right = np.array([space.dual(space.uniform(row)) for row in levels])
        if transposed:
            left, right = right, left
        self._rows = right
        responses = np.array([self._solve_local(column) for column in left])
        feedback = space.global_sum(responses @ right.T)
        try:
            self._responses = np.linalg.solve(np.eye(self._rank) - feedback, responses)
        except np.linalg.LinAlgError:
            raise Diverged("the linear solve met a singular matrix") from None

    @property
    def is_exact(self) -> bool:
        return self._local.is_exact

    def __call__(self, rhs: Array) -> Array:
        solution = self._solve_local(rhs)
        if self._rank:
            solution += self._space.global_sum(self._rows @ solution) @ self._responses
        return solution

    def close(self) -> None:
        self._local.close()

    def _solve_local(self, rhs: Array) -> Array:
        solution = self._local(rhs)
        self.iterations = self._local.iterations
        self._counts.solves += 1
        self._counts.iterations += self.iterations
        return solution
