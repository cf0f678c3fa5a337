"""Linear solves, direct or iterative. Options in PETSC_OPTIONS override the choices made here."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from bsfem import signals
from bsfem.arrays import Array
from bsfem.errors import ComputationError, InputError, OutOfMemory, log
from bsfem.fem import options
from bsfem.fem.multigrid import prolongations
from bsfem.fem.system import System
from bsfem.parallel import shared_by_all

ITERATIVE_FROM = 15_000  # unknowns, in 3D
FLAT_RATIO = 40  # in 2D a factorisation stays cheap this many times as far
HELD = 100_000  # unknowns, over all the factorisations that are kept
DIRECT_UP_TO = 300_000  # unknowns for which the automatic choice may fall back on a factorisation
PER_STEP = 2200  # unknowns, in 3D, by which a factorisation comes to cost one step more
_EXACT = ("lu", "cholesky", "redundant", "svd")
_NO_MEMORY = 55  # PETSC_ERR_MEM


class Diverged(ComputationError):
    """A linear solve failed."""


class Solvers:
    """Makes solvers for one system, and counts their work. All calls are collective."""

    def __init__(self, system: System, method: str, tolerance: float) -> None:
        """`tolerance` is relative, and applies to iterative solves."""
        self.system, self.tolerance = system, tolerance
        layout, species = system.domain.layout, [s for s in system.model.bulk if not s.mixed]
        # A factorisation costs the square of the unknowns, times the species that share each node.
        sharing = max(1, *(sum(piece in layout.home(s) for s in species) for piece in layout.cell))
        self._size = system.count * sharing**0.5 / (1 if system.domain.dimension == 3 else FLAT_RATIO)
        self.iterative = method == "iterative" or (method == "auto" and self._size > ITERATIVE_FROM)
        options.mention_options_files()
        self._may_fall_back = method == "auto" and self._size < DIRECT_UP_TO and not options.overridden()
        self.description, self._is_quiet = "", False
        self.setups = self.solves = self.iterations = 0
        self._spares: list[Any] = []  # direct solvers that are done with, for their analysis of the pattern

    @property
    def capacity(self) -> int:
        """How many solvers a caller may hold at once."""
        return 1 if self.iterative else min(10, 1 + int(HELD / self._size))

    @property
    def price(self) -> int:
        """In steps. A multigrid's set-up grows no faster than its solves do."""
        return 2 if self.iterative else min(round(self._size / PER_STEP) + 1, 8)

    def implicit(
        self, shift: float, y: Array, t: float, split: bool = False, sizes: Array | None = None
    ) -> "Solver":
        """A solver for  shift·M - ∂F/∂y."""
        return Solver(*self.system.linearised(shift, y, t, split), self, self._weights(sizes))

    def take_over(self, before: "Solvers") -> None:
        """Go on with the counts of the solvers on an earlier mesh."""
        self.setups, self.solves, self.iterations = before.setups, before.solves, before.iterations

    def for_estimates(self) -> "Solvers":
        """Solvers for two digits, whose work is not counted and whose failure changes nothing here."""
        if self.iterative:
            self._prolongations  # noqa: B018 (made once, for both)
        other = copy(self)
        other.tolerance, other._is_quiet = 1e-2, True
        return other

    def _weights(self, sizes: Array | None) -> Array | None:
        """Factors for the rows of species whose units are a thousand times smaller than another's."""
        if not self.iterative or sizes is None or not (sizes > 0).any():
            return None
        thousands = np.floor(np.log10(sizes.max() / np.where(sizes > 0, sizes, sizes.max())) / 3)
        return self.system.uniform(1e3**thousands) if thousands.any() else None

    def fall_back(self) -> bool:
        """After an iterative solve has failed: whether solves are direct from now on."""
        if not (self.iterative and self._may_fall_back):
            return False
        if not self._is_quiet:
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
        if options.overridden():
            return "other PETSC_OPTIONS, or none"
        return "solver.method = 'direct'" if self.iterative else "checking that no rate is absurdly large"

    def krylov(self, matrix: Any) -> Any:
        """PETSc's solver for a matrix, set up. It takes the matrix over."""
        if (ksp := self._spare_for(matrix)) is None:
            ksp = PETSc.KSP().create(self.system.comm)
            ksp.setOperators(matrix)
        matrix.destroy()
        ksp.setTolerances(
            rtol=self.tolerance, atol=1e-300, divtol=1e30, max_it=200 if self.iterative else 10_000
        )
        try:
            with options.defaults(
                self._multigrid(ksp) if self.iterative else options.mumps("", self.system.domain.dimension)
            ):
                self._set_up(ksp)
        except PETSc.Error as error:
            if not shared_by_all(self.system.comm):
                raise
            if error.ierr == _NO_MEMORY:
                raise self.out_of_memory() from None
            cause = str(error).strip().splitlines()[-1].split("] ")[-1]
            raise InputError(f"PETSc could not set up its solver: {cause}. Check PETSC_OPTIONS.") from None
        if options.ran_out_of_memory(ksp):
            ksp.destroy()
            raise self.out_of_memory()
        self.setups += 1
        self.description = f"{ksp.getType()} with {ksp.pc.getType()}"
        return ksp

    def retire(self, ksp: Any) -> None:
        self._spares += [ksp]
        self.release(min(2, self.capacity) * (ksp.getType() == "preonly"))

    def release(self, kept: int = 0) -> None:
        """Free the memory now: in parallel, petsc4py puts off what the garbage collector hands it."""
        while len(self._spares) > kept:
            self._spares.pop(0).destroy()
        PETSc.garbage_cleanup(self.system.comm)

    def _spare_for(self, matrix: Any) -> Any:
        """A spare solver with this matrix's values put in. It saves a third to a half of a factorisation."""
        for ksp in () if self.iterative else self._spares:
            own = ksp.getOperators()[0]
            pairs = zip(own.getValuesCSR()[:2], matrix.getValuesCSR()[:2], strict=True)
            if not self.system.largest([not all(np.array_equal(*pair) for pair in pairs)])[0]:
                matrix.copy(own, PETSc.Mat.Structure.SAME)
                ksp.setOperators(own)
                self._spares.remove(ksp)
                return ksp
        self.release(min(2, self.capacity - 1))
        return None

    def rate(self, y: Array, t: float, guess: Array | None = None) -> Array:
        """dy/dt. A guess saves work, and gives the rates of the fixed values, which are otherwise 0."""
        system, ksp, rate = self.system, self._mass_solver, np.zeros(len(y)) if guess is None else guess
        residual = np.array(system.right_side(y, t, -rate)) * system.free
        # Each species is brought to size 1, so that all are solved for equally well.
        sizes = system.uniform(np.where((sizes := system.sizes(residual)[0]) > 0, sizes, 1.0))
        x, b = ksp.getOperators()[0].createVecs()
        b.array[:] = residual / sizes
        ksp.setTolerances(rtol=1e-10 if guess is None else 1e-2, atol=1e-300)
        ksp.solve(b, x)
        if ksp.getConvergedReason() < 0:
            raise Diverged("the rate of change cannot be computed: is the state or the mesh degenerate?")
        return rate + sizes * x.array_r

    @cached_property
    def _mass_solver(self) -> Any:
        mass = self.system.mass()
        if self.system.fixes:
            mass.zeroRowsColumns(
                (mass.owner_range[0] + np.flatnonzero(~self.system.free)).astype(PETSc.IntType)
            )
        ksp = PETSc.KSP().create(self.system.comm)
        ksp.setOperators(mass)
        ksp.setType("cg")
        ksp.pc.setType("jacobi")
        return ksp

    def _set_up(self, ksp: Any) -> None:
        ksp.setFromOptions()
        if ksp.getType() == "preonly" and ksp.pc.getType() not in _EXACT:
            ksp.setType("gmres")  # One application of an inexact preconditioner is no solve.
        if ksp.pc.getType() == "cholesky" and not ksp.getOperators()[0].isSymmetric(1e-12):
            raise InputError(
                "PETSC_OPTIONS asks for Cholesky, but the coupled matrix is not symmetric. Use lu."
            )
        with signals.held_back():  # METIS takes SIGTERM for an error of its own, and MUMPS then aborts.
            ksp.setUp()

    def _multigrid(self, ksp: Any) -> dict[str, Any]:
        chosen: dict[str, Any] = {
            "ksp_type": "fgmres",  # applies the preconditioner once for each iteration, and no more
            "ksp_guess_type": "fischer",
            "ksp_guess_fischer_model": "1,20",
        }
        if PETSc.Options().getString("pc_type", "mg") != "mg":
            return chosen | {"ksp_max_it": 10_000}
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
        chosen |= {f"mg_levels_{key}": value for key, value in smoother.items()}
        return chosen | {"pc_mg_galerkin": "both"} | options.mumps("mg_coarse_", self.system.domain.dimension)

    @cached_property
    def _prolongations(self) -> list[Any]:
        return prolongations(self.system)


class Solver:
    """Solves with a sparse matrix A, less a column c × mean(species) for each mean that the model uses.

    The few dense rows stay out of the matrix, by the formula of Sherman, Morrison and Woodbury.
    """

    def __init__(self, matrix: Any, columns: dict[int, Array], maker: Solvers, weights: Array | None) -> None:
        self._x, self._b = matrix.createVecs()
        matrix.getDiagonal(self._b)
        self.fastest: float = self._b.norm(PETSc.NormType.INFINITY)
        self._weights = 1.0 if weights is None else weights
        if weights is not None:
            self._b.array[:] = weights
            matrix.diagonalScale(self._b)
        self.maker, self.ksp = maker, maker.krylov(matrix)
        if weights is not None:  # A small species' rows may now outweigh those of the large ones.
            self.ksp.rtol /= 30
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
        self.ksp.getOperators()[0].mult(self._x, product)
        residual = (product.array_r - self._b.array_r) / self._weights
        product.destroy()
        if self._averaged:
            residual -= self._means(self._x.array_r) @ self._columns
        return system.amounts(residual)

    def _means(self, y: Array) -> Array:
        return (self.maker.system.integrals(y) / self.maker.system.measures)[self._averaged]

    def _sparse_solve(self, right_side: Array) -> Array:
        np.multiply(right_side, self._weights, out=self._b.array)
        if not self._b.norm() < np.inf:
            return np.full(len(right_side), np.nan)
        self.ksp.solve(self._b, self._x)
        self.maker.solves += 1
        self.maker.iterations += self.ksp.getIterationNumber()
        if (code := self.ksp.getConvergedReason()) >= 0:
            return np.array(self._x.array_r)
        if self.maker.fall_back():
            matrix = self.ksp.getOperators()[0]
            self.ksp.destroy()
            self.ksp = self.maker.krylov(matrix)
            return self._sparse_solve(right_side)
        reasons = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
        raise Diverged(f"the linear solve diverged ({reasons.get(code, code)})")

    def close(self) -> None:
        self._x.destroy()
        self._b.destroy()
        self.maker.retire(self.ksp)
