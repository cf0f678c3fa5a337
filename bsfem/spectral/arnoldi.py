"""A few eigenvalues of an operator, by Arnoldi's method with no restarts.

SLEPc would need MPI, and ARPACK cannot rank the eigenvalues by a function of ours.
"""

import numpy as np

from bsfem.core.eigenproblem import GLANCE, EigenProblem, EigenSolution
from bsfem.errors import ComputationError

MOST_STEPS = 600


def leading(problem: EigenProblem) -> EigenSolution:
    """Solve an eigenproblem, on one process."""
    start = problem.start
    count = problem.count
    tolerance = problem.tolerance
    most = MOST_STEPS + 4 * count
    basis = np.empty((most + 1, len(start)))
    matrix = np.zeros((most + 1, most))
    basis[0] = start / np.linalg.norm(start)
    due = min(problem.length, most)
    for k in range(1, most + 1):
        vector = problem.apply(basis[k - 1])
        # Nearly all that cancels is in the last two, so after them one pass keeps the basis orthogonal.
        for rows in (slice(max(k - 2, 0), k), slice(k), slice(k)):
            before = np.linalg.norm(vector)
            overlaps = basis[rows] @ vector
            vector -= overlaps @ basis[rows]
            matrix[rows, k - 1] += overlaps
            if not rows.start and np.linalg.norm(vector) > 0.7 * before:
                break
        matrix[k, k - 1] = left = np.linalg.norm(vector)
        if k >= due or left < tolerance:
            values, vectors = np.linalg.eig(matrix[:k, :k])
            merits = np.array([problem.merit(value) for value in values.tolist()])
            order = np.argsort(-merits)
            residuals = left * np.abs(vectors[-1])
            wanted = (merits > problem.floor) & (merits >= merits[order[:count][-1]])
            beyond = order[wanted.sum() : count][:1]
            if (residuals[wanted] < tolerance).all() and (residuals[beyond] < GLANCE).all():
                parts = np.where(values.imag < 0, vectors.imag, vectors.real)[:, wanted]
                return EigenSolution(values[wanted], np.linalg.qr(parts)[0].T @ basis[:k], values, residuals)
            due = k + 6 + k // 8
        basis[k] = vector / left
    raise ComputationError("the growth rates did not converge. Are very many of them nearly equal?")
