"""A few eigenvalues of an operator on states, by SLEPc's Krylov-Schur method. Collective."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.errors import BsfemError, ComputationError, required
from bsfem.parallel import Comm
from bsfem.stepping.eigenvalues import GLANCE, Answer, Request

MOST_RESTARTS = 200


class _Shell:
    """An error cannot pass through SLEPc, so it waits here."""

    def __init__(self, apply: Callable[[Array], Array]) -> None:
        self.apply = apply
        self.error: BsfemError | None = None

    def mult(self, _: Any, x: Any, result: Any) -> None:
        try:
            result.array[:] = 0.0 if self.error else self.apply(x.array_r)
        except BsfemError as error:
            self.error, result.array[:] = error, 0.0


def leading(comm: Comm, request: Request) -> Answer:
    if request.floor > -np.inf:
        first = leading(comm, replace(request, count=1, floor=-np.inf, tolerance=GLANCE))
        if not any(request.merit(value + GLANCE) > request.floor for value in first.values[:1]):
            return replace(first, values=first.values[:0], basis=first.basis[:0])
    slepc, shell, own = required("slepc4py.SLEPc"), _Shell(request.apply), len(request.start)
    size, estimates, residuals = comm.allreduce(own), list[complex](), list[float]()
    operator = PETSc.Mat().createPython(((own, size),) * 2, shell, comm)
    vector, solver = operator.createVecRight(), slepc.EPS().create(comm)
    vector.array[:], count = request.start, min(request.count, size)

    def order(*given: Any) -> int:
        """slepc4py 3.25 passes two complex numbers, though it documents their four parts."""
        pair = given[:2] if isinstance(given[0], complex) else (complex(*given[:2]), complex(*given[2:4]))
        first, second = map(request.merit, pair)
        return int(first < second) - int(first > second)

    def watch(_solver: Any, _restarts: int, _converged: int, values: Array, errors: Array) -> None:
        estimates.extend(values)
        residuals.extend(errors)

    solver.setOperators(operator)
    solver.setProblemType(slepc.EPS.ProblemType.NHEP)
    solver.setDimensions(count, min(max(3 * count + 10, request.length), size))
    solver.setWhichEigenpairs(slepc.EPS.Which.USER)
    solver.setEigenvalueComparison(order)
    solver.setConvergenceTest(slepc.EPS.Conv.ABS)
    solver.setTolerances(request.tolerance, MOST_RESTARTS)
    solver.setInitialSpace([vector])
    solver.setMonitor(watch)
    solver.setTrackAll(True)
    solver.solve()
    found = solver.getConverged()
    values = np.array([solver.getEigenvalue(k) for k in range(found)], dtype=complex)
    vectors = solver.getInvariantSubspace() if found else []
    basis = np.array([np.array(one.array_r) for one in vectors]).reshape(found, own)
    for part in (solver, operator, vector, *vectors):
        part.destroy()
    if shell.error:
        raise shell.error
    if found < count:
        raise ComputationError(f"only {found} of {count} growth rates converged. Are very many nearly equal?")
    # The basis is Schur's, so its first rows span the first eigenvectors. A pair stays together.
    kept = sum(request.merit(value) > -np.inf for value in values[:count].tolist())
    kept += int(np.count_nonzero(values[:kept].imag)) % 2
    return Answer(values[:kept], basis[:kept], np.array(estimates, dtype=complex), np.array(residuals))
