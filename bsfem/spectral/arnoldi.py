"""A few eigenvalues of an operator, by Arnoldi's method with no restarts.

SLEPc would need MPI, and ARPACK cannot rank the eigenvalues by a function of ours.
"""

import numpy as np

from bsfem.errors import ComputationError
from bsfem.stepping.eigenvalues import GLANCE, Answer, Request

MOST_STEPS = 600


def leading(request: Request) -> Answer:
    start, count, tolerance = request.start, request.count, request.tolerance
    most = MOST_STEPS + 4 * count
    basis, matrix = np.empty((most + 1, len(start))), np.zeros((most + 1, most))
    basis[0], due = start / np.linalg.norm(start), min(request.length, most)
    for k in range(1, most + 1):
        vector = request.apply(basis[k - 1])
        # Nearly all that cancels is in the last two, so after them one pass keeps the basis orthogonal.
        for rows in (slice(max(k - 2, 0), k), slice(k), slice(k)):
            before, overlaps = np.linalg.norm(vector), basis[rows] @ vector
            vector -= overlaps @ basis[rows]
            matrix[rows, k - 1] += overlaps
            if not rows.start and np.linalg.norm(vector) > 0.7 * before:
                break
        matrix[k, k - 1] = left = np.linalg.norm(vector)
        if k >= due or left < tolerance:
            values, vectors = np.linalg.eig(matrix[:k, :k])
            merits = np.array([request.merit(value) for value in values.tolist()])
            order, residuals = np.argsort(-merits), left * np.abs(vectors[-1])
            wanted = (merits > request.floor) & (merits >= merits[order[:count][-1]])
            beyond = order[wanted.sum() : count][:1]
            if (residuals[wanted] < tolerance).all() and (residuals[beyond] < GLANCE).all():
                parts = np.where(values.imag < 0, vectors.imag, vectors.real)[:, wanted]
                return Answer(values[wanted], np.linalg.qr(parts)[0].T @ basis[:k], values, residuals)
            due = k + 6 + k // 8
        basis[k] = vector / left
    raise ComputationError("the growth rates did not converge. Are very many of them nearly equal?")
