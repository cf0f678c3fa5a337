"""The part of a Jacobian that comes of the species' means, for any discretisation."""

from typing import Protocol

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import Diverged
from bsfem.stepping.protocol import Solvers


class Local(Protocol):
    """Solves with the means held still. `count` is the number of iterations of its last solve."""

    count: int

    @property
    def is_exact(self) -> bool: ...

    def __call__(self, right_side: Array) -> Array: ...

    def close(self) -> None: ...


class WithMeans:
    """Solves with a matrix A, less a column c × mean(species) for each mean that the model uses.

    The few dense rows stay out of the matrix, by the formula of Sherman, Morrison and Woodbury.
    """

    def __init__(self, local: Local, columns: dict[int, Array], maker: Solvers, fastest: float) -> None:
        self._local, self._maker, self.fastest, self._averaged = local, maker, fastest, list(columns)
        if columns:
            responses = np.array([self._counted(column) for column in columns.values()])
            feedback = np.array([self._means(response) for response in responses])
            try:
                self._responses = np.linalg.solve(np.eye(len(columns)) - feedback, responses)
            except np.linalg.LinAlgError:
                raise Diverged("the linear solve met a singular matrix") from None

    @property
    def is_exact(self) -> bool:
        return self._local.is_exact

    def __call__(self, right_side: Array) -> Array:
        """The solution. A right side that is not finite gives nan, for the caller to explain."""
        solution = self._counted(right_side)
        if self._averaged:
            solution += self._means(solution) @ self._responses
        return solution

    def close(self) -> None:
        self._local.close()

    def _means(self, y: Array) -> Array:
        system = self._maker.system
        return (system.integrals(y) / system.measures)[self._averaged]

    def _counted(self, right_side: Array) -> Array:
        solution = self._local(right_side)
        self._maker.solves += 1
        self._maker.iterations += self._local.count
        return solution
