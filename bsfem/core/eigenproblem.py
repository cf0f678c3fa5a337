"""What a discretisation's eigenvalue solver is asked, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass

from bsfem.arrays import Array

GLANCE = 1e-4  # a residual that is enough to see that an eigenvalue is of no interest


@dataclass(frozen=True)
class EigenProblem:
    """For the `count` eigenvalues of most merit of an operator on states.

    Those whose merit is not above `floor` may be left out, and so may the copies of a multiple one. The
    Krylov space has at least `length` vectors, and the residuals end below an absolute `tolerance`.
    """

    apply: Callable[[Array], Array]
    merit: Callable[[complex], float]
    start: Array
    count: int
    floor: float
    length: int
    tolerance: float


@dataclass(frozen=True)
class EigenSolution:
    """The eigenvalues that converged, with their invariant subspace."""

    values: Array
    basis: Array  # orthonormal rows that span their vectors
    estimates: Array  # all that a Krylov space gave on the way, however rough
    residuals: Array  # of those
