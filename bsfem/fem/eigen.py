"""A few eigenvalues of an operator on states, by SLEPc's Krylov-Schur method. Collective."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.core.eigenproblem import GLANCE, EigenProblem, EigenSolution
from bsfem.errors import BsfemError, ComputationError, required
from bsfem.parallel import Comm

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
            self.error = error
            result.array[:] = 0.0


def leading(comm: Comm, problem: EigenProblem) -> EigenSolution:
    """Solve an eigenproblem. Raise if fewer eigenvalues converge than were asked for."""
    if problem.floor > -np.inf:
        first = leading(comm, replace(problem, count=1, floor=-np.inf, tolerance=GLANCE))
        if not any(problem.merit(value + GLANCE) > problem.floor for value in first.values[:1]):
            return replace(first, values=first.values[:0], basis=first.basis[:0])
    slepc = required("slepc4py.SLEPc")
    shell = _Shell(problem.apply)
    own = len(problem.start)
    size = comm.allreduce(own)
    estimates = list[complex]()
    residuals = list[float]()
    operator = PETSc.Mat().createPython(((own, size),) * 2, shell, comm)
    vector = operator.createVecRight()
    solver = slepc.EPS().create(comm)
    vector.array[:] = problem.start
    count = min(problem.count, size)

    def order(*given: Any) -> int:
        """slepc4py 3.25 passes two complex numbers, though it documents their four parts."""
        pair = given[:2] if isinstance(given[0], complex) else (complex(*given[:2]), complex(*given[2:4]))
        first, second = map(problem.merit, pair)
        return int(first < second) - int(first > second)

    def watch(_solver: Any, _restarts: int, _converged: int, values: Array, errors: Array) -> None:
        estimates.extend(values)
        residuals.extend(errors)

    solver.setOperators(operator)
    solver.setProblemType(slepc.EPS.ProblemType.NHEP)
    solver.setDimensions(count, min(max(3 * count + 10, problem.length), size))
    solver.setWhichEigenpairs(slepc.EPS.Which.USER)
    solver.setEigenvalueComparison(order)
    solver.setConvergenceTest(slepc.EPS.Conv.ABS)
    solver.setTolerances(problem.tolerance, MOST_RESTARTS)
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
    kept = sum(problem.merit(value) > -np.inf for value in values[:count].tolist())
    kept += int(np.count_nonzero(values[:kept].imag)) % 2
    return EigenSolution(values[:kept], basis[:kept], np.array(estimates, dtype=complex), np.array(residuals))
