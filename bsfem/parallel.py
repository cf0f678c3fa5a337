"""Starting MPI, and keeping ranks together when one of them fails."""

import os
import sys
import time
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from bsfem.errors import BsfemError, InputError, log

type Comm = Any

NO_DOLFINX = """simulation needs DOLFINx 0.11, which is not installed. There are three ways to get it:
  pip (Linux x86_64): in a clone of bsfem, run  pip install ".[dolfinx]"
  conda (Linux, macOS): in a clone, run  conda env create -f environment.yml
  Docker (any machine): build docker/Dockerfile, if need be on the image dolfinx/dolfinx:v0.11.0
The analysis (stability, onset, curves) works without it."""

_LAUNCHERS = (("PMI_RANK", "PMI_SIZE"), ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"))


def launched() -> tuple[int, int]:
    """This process's rank and the number of ranks, as the launcher announced them. Does not start MPI."""
    for rank, size in _LAUNCHERS:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


@cache
def world() -> Comm:
    """Start MPI and return its world communicator. Collective on first use."""
    if find_spec("mpi4py") is None or find_spec("dolfinx") is None:
        raise InputError(NO_DOLFINX)
    # MPICH spins while it waits. Letting it nap costs nothing, and is four times faster on shared cores.
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "500")
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    if launched()[1] > comm.size:
        raise InputError(
            f"this mpirun belongs to another MPI: it started {launched()[1]} separate serial runs. "
            "Use the mpirun that lies beside bsfem; `bsfem doctor` names it."
        )
    import_module("petsc4py.PETSc")  # Starting PETSc is collective, so no rank may be left to do it alone.
    if comm.size > 1:
        from threadpoolctl import threadpool_limits

        # Libraries loaded later read the variable; those loaded already need telling.
        threads = os.environ.setdefault("OMP_NUM_THREADS", "1")
        threadpool_limits(int(threads) if threads.isdigit() else 1)
        log.addFilter(lambda _: comm.rank == 0)
        _abort_on_uncaught_errors(comm)
    return comm


def alone() -> Comm:
    """The communicator of this rank by itself."""
    world()
    from mpi4py import MPI

    return MPI.COMM_SELF


def _abort_on_uncaught_errors(comm: Comm) -> None:
    """A rank that dies alone would leave the others waiting for ever in their next collective call."""
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: Any) -> None:
        if isinstance(error, BsfemError) and comm.rank > 0:
            time.sleep(3)  # Rank 0 usually has the same error: let it speak and abort first.
        show(kind, error, traceback)
        sys.stderr.flush()
        time.sleep(1)  # An abort makes the launcher drop output that it has not passed on yet.
        comm.Abort(1)

    sys.excepthook = hook


def on_root[T](comm: Comm, work: Callable[[], T], share: bool = True) -> T:
    """Do `work` on rank 0, and raise its BsfemError on every rank. Collective.

    The other ranks get the result if `share` is set, and None if not.
    """
    result: Any = None
    failure = None
    if comm.rank == 0:
        try:
            result = work()
        except BsfemError as error:
            failure = error
    if comm.size > 1:
        shared, failure = comm.bcast((result if share else None, failure))
        result = result if comm.rank == 0 else shared
    if failure is not None:
        raise failure
    return result


class OnRoot[T]:
    """An object that only rank 0 holds, such as an open folder. It may be absent. Collective."""

    def __init__(self, comm: Comm, make: Callable[[], T | None]) -> None:
        self.comm, self.value = comm, on_root(comm, make, share=False)
        self._present = bool(comm.bcast(self.value is not None))

    def __bool__(self) -> bool:
        return self._present

    def do[R](self, action: Callable[[T], R], share: bool = False) -> R | None:
        """Apply `action` to the object if there is one, as `on_root` would."""
        return on_root(self.comm, lambda: None if self.value is None else action(self.value), share)
