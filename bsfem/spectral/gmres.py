"""GMRES without restarts. Importing SciPy's would take longer than a small run."""

from collections.abc import Callable

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import Diverged


def gmres(apply: Callable[[Array], Array], right: Array, tolerance: float, most: int) -> tuple[Array, int]:
    """Solve to a relative residual. Return the solution and the number of iterations."""
    if not 0 < (size := np.linalg.norm(right)) < np.inf:
        return right * size, 0
    basis = np.empty((most + 1, len(right)))
    matrix = np.zeros((most + 1, most))
    # The residual is 1 over the norm of the left null vector of the Hessenberg matrix.
    basis[0] = right / size
    null = np.eye(1, most + 1)[0]
    for k in range(1, most + 1):
        vector = apply(basis[k - 1])
        for _ in range(2):  # Once does not keep the basis orthogonal.
            overlaps = basis[:k] @ vector
            vector = vector - overlaps @ basis[:k]
            matrix[:k, k - 1] += overlaps
        matrix[k, k - 1] = length = max(float(np.linalg.norm(vector)), 1e-100)
        basis[k] = vector / length
        null[k] = -(null[:k] @ matrix[:k, k - 1]) / length
        if not np.isfinite(null[k]):
            return right * np.nan, k
        if tolerance**2 * (null @ null) > 1:
            return size * np.linalg.lstsq(matrix[: k + 1, :k], np.eye(k + 1)[0], 0)[0] @ basis[:k], k
    raise Diverged(f"the linear solve did not converge in {most} iterations")
