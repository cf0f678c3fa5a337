"""PETSc's solvers for the whole coupled matrix. Options in PETSC_OPTIONS override the choices made here."""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from bsfem import signals
from bsfem.errors import InputError, OutOfMemory
from bsfem.fem.linear import multigrid, petsc_options
from bsfem.fem.linear.options import LINEAR
from bsfem.fem.product_space import ProductSpace
from bsfem.parallel import shared_by_all

EXACT = ("lu", "cholesky", "redundant", "svd")
_NO_MEMORY = 55  # PETSC_ERR_MEM


class SolverFactory:
    """Sets up solvers for one system, and keeps what later ones can use. All calls are collective."""

    def __init__(self, space: ProductSpace, spares: list[Any] | None = None) -> None:
        """`spares` are direct solvers that are done with, kept for their analysis of the pattern."""
        self.space = space
        self._spares = [] if spares is None else spares

    def direct(self, matrix: Any, tolerance: float, spares: int) -> Any:
        """Set up an LU solver, which takes the matrix over. Keep at most a number of spares."""
        if (ksp := self._spare_for(matrix)) is None:
            self.release(spares)
            ksp = self._created(matrix)
        ksp.setTolerances(rtol=tolerance, atol=1e-300, divtol=1e30, max_it=10_000)
        return self._ready(ksp, petsc_options.mumps("", self.space.domain.dimension), True)

    def iterative(self, matrix: Any, tolerance: float, strength: int) -> Any:
        """Set up GMRES with multigrid, which takes the matrix over.

        `strength` picks a smoother. Past the last, block low-rank factors replace the multigrid.
        """
        self.release()
        ksp = self._created(matrix)
        ksp.setTolerances(rtol=tolerance, atol=1e-300, divtol=1e30)
        solutions_kept = 20 if self.space.count <= LINEAR.few_guesses_from else 10
        chosen: dict[str, Any] = {
            "ksp_type": "fgmres",  # applies the preconditioner once for each iteration, and no more
            "ksp_guess_type": "fischer",
            "ksp_guess_fischer_model": f"1,{solutions_kept}",
        }
        if PETSc.Options().getString("pc_type", "mg") != "mg":
            return self._ready(ksp, chosen | {"ksp_max_it": 10_000}, False)
        dimension = self.space.domain.dimension
        if strength == len(multigrid.SMOOTHERS):
            # A state with many growing modes has an indefinite matrix, which defeats every multigrid.
            compressed = {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-7, "ksp_max_it": 100}
            return self._ready(ksp, petsc_options.mumps("", dimension) | chosen | compressed, False)
        return self._ready(
            ksp, chosen | multigrid.attach(ksp, self._prolongations, dimension, strength), False
        )

    def retire(self, ksp: Any, spares: int) -> None:
        """Keep a direct solver as a spare, unless it failed: PETSc clears only the error of a zero pivot."""
        if self.space.global_max([ksp.pc.getFailedReason() != PETSc.PC.FailedReason.NOERROR])[0]:
            ksp.destroy()
            return
        self._spares.append(ksp)
        self.release(spares * (ksp.getType() == "preonly"))

    def release(self, kept: int = 0) -> None:
        """Free the memory now: in parallel, petsc4py puts off what the garbage collector hands it."""
        while len(self._spares) > kept:
            self._spares.pop(0).destroy()
        PETSc.garbage_cleanup(self.space.comm)

    @cached_property
    def _prolongations(self) -> list[Any]:
        return multigrid.prolongations(self.space)

    def _fields(self) -> list[tuple[str, Any]]:
        """Each species' name with its rows, so that options such as -fieldsplit_U_pc_type apply.

        PETSc's options ignore case, so names that differ only in that get their index too.
        """
        space = self.space
        lowered = [name.lower() for name in space.names]
        fields = []
        for i, name in enumerate(space.names):
            rows = space.indices_on(i, space.factors[i]).astype(PETSc.IntType)
            label = name if lowered.count(lowered[i]) == 1 else f"{name}_{i}"
            fields.append((label, PETSc.IS().createGeneral(rows, space.comm)))
        return fields

    def _created(self, matrix: Any) -> Any:
        ksp = PETSc.KSP().create(self.space.comm)
        ksp.setOperators(matrix)
        matrix.destroy()
        return ksp

    def _spare_for(self, matrix: Any) -> Any:
        """A spare solver with this matrix's values put in. It saves a third to a half of a factorisation."""
        for ksp in self._spares:
            own = ksp.getOperators()[0]
            pairs = zip(own.getValuesCSR()[:2], matrix.getValuesCSR()[:2], strict=True)
            if not self.space.global_max([not all(np.array_equal(*pair) for pair in pairs)])[0]:
                matrix.copy(own, PETSc.Mat.Structure.SAME)
                matrix.destroy()
                ksp.setOperators(own)
                self._spares.remove(ksp)
                return ksp
        return None

    def _ready(self, ksp: Any, chosen: dict[str, Any], is_direct: bool) -> Any:
        try:
            with petsc_options.defaults(chosen):
                self._set_up(ksp)
        except PETSc.Error as error:
            if not shared_by_all(self.space.comm):
                raise
            if error.ierr == _NO_MEMORY:
                raise self._out_of_memory(is_direct) from None
            cause = str(error).strip().splitlines()[-1].split("] ")[-1]
            raise InputError(f"PETSc could not set up its solver: {cause}. Check PETSC_OPTIONS.") from None
        if petsc_options.ran_out_of_memory(ksp):
            ksp.destroy()
            raise self._out_of_memory(is_direct)
        return ksp

    def _set_up(self, ksp: Any) -> None:
        ksp.setFromOptions()
        if ksp.pc.getType() == "fieldsplit":
            ksp.pc.setFieldSplitIS(*self._fields())
        if ksp.getType() == "preonly" and ksp.pc.getType() not in EXACT:
            ksp.setType("gmres")  # One application of an inexact preconditioner is no solve.
        if ksp.pc.getType() == "cholesky" and not ksp.getOperators()[0].isSymmetric(1e-12):
            raise InputError(
                "PETSC_OPTIONS asks for Cholesky, but the coupled matrix is not symmetric. Use lu."
            )
        with signals.held_back():  # METIS takes SIGTERM for an error of its own, and MUMPS then aborts.
            ksp.setUp()

    def _out_of_memory(self, is_direct: bool) -> OutOfMemory:
        leaner = "solver.method = 'iterative', which needs far less; " if is_direct else ""
        return OutOfMemory(
            f"the linear solver ran out of memory with {self.space.count:,} unknowns. "
            f"Try {leaner}a coarser mesh, or ranks on more nodes."
        )
