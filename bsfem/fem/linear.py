"""Linear solves, direct or iterative. Options in PETSC_OPTIONS override the choices made here."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.errors import ComputationError, InputError, OutOfMemory, log
from bsfem.fem.multigrid import prolongations
from bsfem.fem.system import System
from bsfem.parallel import shared_by_all

ITERATIVE_FROM = 30_000  # unknowns, in 3D; in 2D a factorisation stays cheap twenty times as far
DIRECT_UP_TO = 300_000  # unknowns for which the automatic choice may fall back on a factorisation
_EXACT = ("lu", "cholesky", "redundant", "svd")
_NO_MEMORY = 55  # PETSC_ERR_MEM


class Diverged(ComputationError):
    """A linear solve failed."""


class Solvers:
    """Makes solvers for one system, and counts their work. All calls are collective."""

    def __init__(self, system: System, method: str, tolerance: float) -> None:
        """`tolerance` is relative, and applies to iterative solves."""
        self.system, self.tolerance = system, tolerance
        self._size = system.count / (1 if system.domain.dimension == 3 else 20)
        self.iterative = method == "iterative" or (method == "auto" and self._size > ITERATIVE_FROM)
        _mention_options_files()
        self._may_fall_back = method == "auto" and self._size < DIRECT_UP_TO and not _overridden()
        self.description = ""
        self.setups = self.solves = self.iterations = 0

    @property
    def capacity(self) -> int:
        """How many solvers a caller may hold at once."""
        return 1 if self.iterative else min(10, 1 + int(2 * ITERATIVE_FROM / self._size))

    def implicit(self, shift: float, y: Array, t: float, split: bool = False) -> "Solver":
        """A solver for  shift·M - ∂F/∂y."""
        return Solver(*self.system.linearised(shift, y, t, split), self)

    def fall_back(self) -> bool:
        """After an iterative solve has failed: whether solves are direct from now on."""
        if not (self.iterative and self._may_fall_back):
            return False
        log.warning("the iterative solver did not converge on this model; going on with a direct one.")
        self.iterative = False
        return True

    def out_of_memory(self) -> OutOfMemory:
        leaner = "" if self.iterative else "solver.method = 'iterative', which needs far less; "
        return OutOfMemory(
            f"the linear solver ran out of memory with {self.system.count:,} unknowns. "
            f"Try {leaner}a coarser mesh, or ranks on more nodes."
        )

    @property
    def remedy(self) -> str:
        """What to try when a solve fails."""
        if _overridden():
            return "other PETSC_OPTIONS, or none"
        return "solver.method = 'direct'" if self.iterative else "checking that no rate is absurdly large"

    def krylov(self, matrix: Any) -> Any:
        """PETSc's solver for a matrix, set up."""
        ksp = PETSc.KSP().create(self.system.comm)
        ksp.setOperators(matrix)
        ksp.setTolerances(
            rtol=self.tolerance, atol=1e-300, divtol=1e30, max_it=200 if self.iterative else 10_000
        )
        try:
            with _defaults(self._multigrid(ksp) if self.iterative else _mumps("")):
                self._set_up(ksp)
        except PETSc.Error as error:
            if not shared_by_all(self.system.comm):
                raise
            if error.ierr == _NO_MEMORY:
                raise self.out_of_memory() from None
            cause = str(error).strip().splitlines()[-1].split("] ")[-1]
            raise InputError(f"PETSc could not set up its solver: {cause}. Check PETSC_OPTIONS.") from None
        if _ran_out_of_memory(ksp):
            ksp.destroy()
            raise self.out_of_memory()
        self.setups += 1
        self.description = f"{ksp.getType()} with {ksp.pc.getType()}"
        return ksp

    def rate(self, y: Array, t: float) -> Array:
        """dy/dt, with the fixed values taken as still."""
        mass, free = self.system.mass(), self.system.free
        if self.system.total([(~free).sum()])[0]:
            mass.zeroRowsColumns((mass.owner_range[0] + np.flatnonzero(~free)).astype(PETSc.IntType))
        ksp = PETSc.KSP().create(self.system.comm)
        ksp.setOperators(mass)
        ksp.setType("cg")
        ksp.pc.setType("jacobi")
        ksp.setTolerances(rtol=1e-10, atol=1e-300)
        x, b = mass.createVecs()
        b.array[:] = self.system.right_side(y, t) * free
        ksp.solve(b, x)
        converged, solution = ksp.getConvergedReason() > 0, np.array(x.array_r)
        for part in (ksp, mass, x, b):
            part.destroy()
        if not converged:
            raise Diverged(
                "the initial rate of change cannot be computed: is the state or the mesh degenerate?"
            )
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
        options: dict[str, Any] = {
            "ksp_type": "fgmres",  # applies the preconditioner once for each iteration, and no more
            "ksp_guess_type": "fischer",
            "ksp_guess_fischer_model": "1,20",
        }
        if PETSc.Options().getString("pc_type", "mg") != "mg":
            return options | {"ksp_max_it": 10_000}
        ksp.pc.setType("mg")
        ksp.pc.setMGLevels(len(self._prolongations) + 1)
        for level, matrix in enumerate(reversed(self._prolongations), 1):
            ksp.pc.setMGInterpolation(level, matrix)
        # Incomplete factors smooth the species of one node together, however strong their exchange.
        # The overlap between ranks keeps the count of iterations that of one rank.
        smoother = {
            "ksp_type": "richardson",
            "ksp_max_it": 1,
            "pc_type": "asm" if ksp.comm.size > 1 else "ilu",
        }
        options |= {f"mg_levels_{key}": value for key, value in smoother.items()}
        return options | {"pc_mg_galerkin": "both"} | _mumps("mg_coarse_")

    @cached_property
    def _prolongations(self) -> list[Any]:
        return prolongations(self.system)


class Solver:
    """Solves with a sparse matrix A, less a column c × mean(species) for each mean that the model uses.

    The few dense rows stay out of the matrix, by the formula of Sherman, Morrison and Woodbury.
    """

    def __init__(self, matrix: Any, columns: dict[int, Array], maker: Solvers) -> None:
        self.matrix, self.maker, self.ksp = matrix, maker, maker.krylov(matrix)
        self._x, self._b = matrix.createVecs()
        matrix.getDiagonal(self._b)
        self.fastest: float = self._b.norm(PETSc.NormType.INFINITY)
        self._averaged, self._columns = list(columns), np.array(list(columns.values()))
        if columns:
            responses = np.array([self._sparse_solve(column) for column in self._columns])
            feedback = np.array([self._means(response) for response in responses])
            try:
                self._responses = np.linalg.solve(np.eye(len(columns)) - feedback, responses)
            except np.linalg.LinAlgError:
                raise Diverged("the linear solve met a singular matrix") from None

    def __call__(self, right_side: Array) -> Array:
        """The solution. A right side that is not finite gives nan, for the caller to explain."""
        solution = self._sparse_solve(right_side)
        if self._averaged:
            solution += self._means(solution) @ self._responses
            self._x.array[:] = solution
        return solution

    def defects(self) -> Array:
        system = self.maker.system
        if self.ksp.getType() == "preonly":
            return np.zeros(len(system.names))
        product = self._b.duplicate()
        self.matrix.mult(self._x, product)
        residual = product.array_r - self._b.array_r
        product.destroy()
        if self._averaged:
            residual -= self._means(self._x.array_r) @ self._columns
        return system.amounts(residual)

    def _means(self, y: Array) -> Array:
        return (self.maker.system.integrals(y) / self.maker.system.measures)[self._averaged]

    def _sparse_solve(self, right_side: Array) -> Array:
        self._b.array[:] = right_side
        if not self._b.norm() < np.inf:
            return np.full(len(right_side), np.nan)
        self.ksp.solve(self._b, self._x)
        self.maker.solves += 1
        self.maker.iterations += self.ksp.getIterationNumber()
        if (code := self.ksp.getConvergedReason()) >= 0:
            return np.array(self._x.array_r)
        if self.maker.fall_back():
            self.ksp.destroy()
            self.ksp = self.maker.krylov(self.matrix)
            return self._sparse_solve(right_side)
        reasons = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
        raise Diverged(f"the linear solve diverged ({reasons.get(code, code)})")

    def close(self) -> None:
        """Free the memory now: in parallel, petsc4py puts off what the garbage collector hands it."""
        for part in (self.ksp, self.matrix, self._x, self._b):
            part.destroy()
        PETSc.garbage_cleanup(self.maker.system.comm)


def _overridden() -> bool:
    return any(PETSc.Options().hasName(key) for key in ("ksp_type", "pc_type", "ksp_max_it"))


def _mention_options_files() -> None:
    """`parallel.world` starts PETSc without these files, but the calling program may have been first."""
    for path in map(os.path.expanduser, ("petscrc", ".petscrc", "~/.petscrc")):
        if os.path.isfile(path):
            log.warning(
                f"{path} is ignored. To pass its options to the solver, set PETSC_OPTIONS."
                if PETSc.Options().hasName("skip_petscrc")
                else f"PETSc was started before bsfem and has read {path}, which may change the solver."
            )


def _ran_out_of_memory(ksp: Any) -> bool:
    """Whether a factorisation did. MUMPS tells every rank, and PETSc raises nothing."""
    pc = ksp.pc.getMGCoarseSolve().pc if ksp.pc.getType() == "mg" else ksp.pc
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return False
    return pc.getFactorMatrix().getMumpsInfog(1) in (-5, -7, -13, -19)  # allocation, or the cap of ICNTL(23)


def _mumps(prefix: str) -> dict[str, Any]:
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    if PETSc.Options(prefix).getString("pc_type", "lu") in ("lu", "cholesky"):
        # METIS gives the least fill here; the extra workspace is for pivoting.
        options |= {
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": "5",
            "mat_mumps_icntl_14": "50",
        }
    return {prefix + key: value for key, value in options.items()}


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
