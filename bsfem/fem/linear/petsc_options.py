"""PETSc's options: ours for MUMPS, and those that the user has set."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from bsfem.errors import log


def overridden() -> bool:
    """Tell whether PETSC_OPTIONS chooses the solver."""
    return any(PETSc.Options().hasName(key) for key in ("ksp_type", "pc_type", "ksp_max_it"))


def mention_options_files() -> None:
    """Warn of any petscrc file, which is read only if the calling program started PETSc first."""
    for path in map(os.path.expanduser, ("petscrc", ".petscrc", "~/.petscrc")):
        if os.path.isfile(path):
            log.warning(
                f"{path} is ignored. To pass its options to the solver, set PETSC_OPTIONS."
                if PETSc.Options().hasName("skip_petscrc")
                else f"PETSc was started before bsfem and has read {path}, which may change the solver."
            )


def ran_out_of_memory(ksp: Any) -> bool:
    """Tell whether a factorisation ran out of memory. MUMPS tells every rank, and PETSc raises nothing."""
    pc = ksp.pc.getMGCoarseSolve().pc if ksp.pc.getType() == "mg" else ksp.pc
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return False
    return pc.getFactorMatrix().getMumpsInfog(1) in (-5, -7, -13, -19)  # allocation, or the cap of ICNTL(23)


def mumps(prefix: str, dimension: int) -> dict[str, Any]:
    """Return the options for an LU factorisation by MUMPS."""
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    if PETSc.Options(prefix).getString("pc_type", "lu") in ("lu", "cholesky"):
        # METIS's ordering repays its cost only in 3D. The extra workspace is for pivoting.
        options |= {
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": "5" if dimension == 3 else "2",
            "mat_mumps_icntl_14": "50",
        }
    return {prefix + key: value for key, value in options.items()}


@contextmanager
def defaults(options: dict[str, Any]) -> Iterator[None]:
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
