"""Linear solves, direct or iterative. Options in PETSC_OPTIONS override the choices made here."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.errors import ComputationError, InputError
from bsfem.fem.multigrid import prolongations
from bsfem.fem.system import System

ITERATIVE_FROM = 60_000  # unknowns, in 3D; in 2D a factorisation stays cheap far longer
_EXACT = ("lu", "cholesky", "redundant", "svd")


class Diverged(ComputationError):
    """A linear solve failed."""


class Solvers:
    """Makes solvers for one system, and counts their work. All calls are collective."""

    def __init__(self, system: System, method: str, tolerance: float) -> None:
        """`tolerance` is relative, and applies to iterative solves."""
        threshold = ITERATIVE_FROM * (1 if system.domain.dimension == 3 else 20)
        self.system, self.tolerance = system, tolerance
        self.iterative = method == "iterative" or (method == "auto" and system.count > threshold)
        self.description = ""
        self.setups = self.solves = self.iterations = 0

    @property
    def capacity(self) -> int:
        """How many solvers a caller may hold at once."""
        return 1 if self.iterative else min(8, 1 + ITERATIVE_FROM // self.system.count)

    def implicit(self, shift: float, y: Array, t: float, split: bool = False) -> "Solver":
        """A solver for  shift·M - ∂F/∂y."""
        ksp = PETSc.KSP().create(self.system.comm)
        ksp.setOperators(self.system.matrix(shift, y, t, split))
        ksp.setTolerances(rtol=self.tolerance, atol=1e-300, divtol=1e30, max_it=300)
        try:
            with _defaults(self._multigrid(ksp) if self.iterative else _mumps("")):
                self._set_up(ksp)
        except PETSc.Error as error:
            cause = str(error).strip().splitlines()[-1].split("] ")[-1]
            raise InputError(f"PETSc could not set up its solver: {cause}. Check PETSC_OPTIONS.") from None
        self.setups += 1
        self.description = f"{ksp.getType()} with {ksp.pc.getType()}"
        return Solver(ksp, self)

    def mass_solve(self, right_side: Array) -> Array:
        mass = self.system.mass()
        ksp = PETSc.KSP().create(self.system.comm)
        ksp.setOperators(mass)
        ksp.setType("cg")
        ksp.pc.setType("jacobi")
        ksp.setTolerances(rtol=1e-10, atol=1e-300)
        solver = Solver(ksp, None)
        solution = solver(right_side)
        solver.close()
        return solution

    def _set_up(self, ksp: Any) -> None:
        ksp.setFromOptions()
        if ksp.getType() == "preonly" and ksp.pc.getType() not in _EXACT:
            ksp.setType("gmres")  # One application of an inexact preconditioner is no solve.
        if ksp.pc.getType() == "cholesky" and not ksp.getOperators()[0].isSymmetric(1e-12):
            raise InputError(
                "PETSC_OPTIONS asks for Cholesky, but the coupled matrix is not symmetric. Use lu."
            )
        ksp.setUp()

    def _multigrid(self, ksp: Any) -> dict[str, Any]:
        options = {"ksp_type": "gmres", "ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,20"}
        if PETSc.Options().getString("pc_type", "mg") != "mg":
            return options
        ksp.pc.setType("mg")
        ksp.pc.setMGLevels(len(self._prolongations) + 1)
        for level, matrix in enumerate(reversed(self._prolongations), 1):
            ksp.pc.setMGInterpolation(level, matrix)
        # Incomplete factors smooth the species of one node together, however strong their exchange.
        smoother = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "bjacobi"}
        options |= {f"mg_levels_{key}": value for key, value in smoother.items()}
        return options | {"pc_mg_galerkin": "both"} | _mumps("mg_coarse_")

    @cached_property
    def _prolongations(self) -> list[Any]:
        return prolongations(self.system)


class Solver:
    """Solves with one matrix, whose factors or preconditioner it keeps."""

    def __init__(self, ksp: Any, counter: Solvers | None) -> None:
        self.ksp, self.counter = ksp, counter
        self._x, self._b = ksp.getOperators()[0].createVecs()

    def __call__(self, right_side: Array) -> Array:
        self._b.array[:] = right_side
        self.ksp.solve(self._b, self._x)
        if self.counter:
            self.counter.solves += 1
            self.counter.iterations += self.ksp.getIterationNumber()
        if (code := self.ksp.getConvergedReason()) < 0:
            reasons = {
                value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
            }
            raise Diverged(f"the linear solve diverged ({reasons.get(code, code)})")
        return np.array(self._x.array_r)

    def close(self) -> None:
        """Free the memory now: in parallel, petsc4py puts off what the garbage collector hands it."""
        for part in (*self.ksp.getOperators(), self._x, self._b, self.ksp):
            part.destroy()
        PETSc.garbage_cleanup(self.counter.system.comm if self.counter else PETSc.COMM_SELF)


def _mumps(prefix: str) -> dict[str, Any]:
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    # METIS gives the least fill here; the extra workspace is for pivoting.
    return {
        prefix + key: value
        for key, value in (options | {"mat_mumps_icntl_7": "5", "mat_mumps_icntl_14": "50"}).items()
    }


@contextmanager
def _defaults(options: dict[str, Any]) -> Iterator[None]:
    """Put our options in PETSc's database for a while, where the user has not set them."""
    database = PETSc.Options()
    ours = [key for key in options if not database.hasName(key)]
    for key in ours:
        database[key] = options[key]
    try:
        yield
    finally:
        for key in ours:
            del database[key]
