"""Starting MPI, and keeping ranks together when one of them fails."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NoReturn

from bsfem import launcher, signals
from bsfem.errors import BsfemError, InputError, log, required

type Comm = Any

NO_DOLFINX = """simulation needs DOLFINx 0.11, which is not installed. There are three ways to get it:
  conda (Linux, macOS): in a clone of bsfem, run  make setup  or  conda env create -f environment.yml
  pip (Linux x86_64, glibc 2.34 or later): in a clone, run  pip install ".[dolfinx]"
  Docker (any machine): build docker/Dockerfile, if need be on the image dolfinx/dolfinx:v0.11.0
On a ball, the analysis (stability, onset, curves, branches) works without it."""

PATIENCE = 5.0  # seconds that a failed rank waits to hear that the others have failed too
_FAILED = 32_001  # the tag of those messages


class Alone:
    """The communicator of one process that has not started MPI. Its methods are those of mpi4py."""

    rank = 0
    size = 1

    def bcast[T](self, value: T, root: int = 0) -> T:
        """Return the value, as a broadcast to one rank does."""
        return value

    def allreduce[T](self, value: T, op: object = None) -> T:
        """Return the value, as a reduction over one rank does."""
        return value

    def allgather[T](self, value: T, root: int = 0) -> list[T]:
        """Return a list of this rank's value."""
        return [value]

    gather = allgather

    def Barrier(self) -> None:
        """Do nothing: there is no rank to wait for."""
        pass


@cache
def _ranks() -> Comm:
    """Start MPI and return its world communicator. Collective on first use."""
    # MPICH spins while it waits. Letting it nap costs nothing, and is four times faster on shared cores.
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "500")
    with signals.handlers_kept():
        comm = required("mpi4py.MPI").COMM_WORLD
    if launcher.launched()[1] > comm.size:
        raise InputError(launcher.mismatch())
    if comm.size > 1:
        from threadpoolctl import threadpool_limits

        # Libraries loaded later read the variable; those loaded already need telling.
        threads = os.environ.setdefault("OMP_NUM_THREADS", "1")
        threadpool_limits(int(threads) if threads.isdigit() else 1)
        log.addFilter(lambda _: comm.rank == 0)
        _abort_on_uncaught_errors(comm)
    return comm


def everyone() -> Comm:
    """Return the communicator of all ranks. Collective on first use.

    MPI is used only under a launcher, or if the program has started it.
    """
    return _ranks() if launcher.launched()[1] > 1 or "mpi4py.MPI" in sys.modules else Alone()


def has_dolfinx() -> bool:
    """Tell whether DOLFINx and mpi4py are installed, without importing them."""
    return find_spec("mpi4py") is not None and find_spec("dolfinx") is not None


@cache
def world() -> Comm:
    """Start MPI and PETSc, and return the communicator of all ranks. Collective on first use."""
    if not has_dolfinx():
        raise InputError(NO_DOLFINX)
    comm = _ranks()
    # A conda environment has its own compiler, which must be found though it was never activated.
    os.environ["PATH"] = launcher.search_path()
    with signals.handlers_kept():
        # Starting PETSc is collective, so no rank may be left to do it alone.
        petsc4py = import_module("petsc4py")
        if "petsc4py.PETSc" not in sys.modules:
            petsc4py.init([sys.executable, "-skip_petscrc"])
        petsc = import_module("petsc4py.PETSc")
    if (scalar := petsc.ScalarType.__name__) != "float64":
        raise InputError(
            f"this PETSc computes in {scalar}, but bsfem needs real double precision. With conda, install "
            "petsc=*=*real*; in DOLFINx's image, run `source dolfinx-real-mode`."
        )
    return comm


def alone() -> Comm:
    """Return the communicator of this rank by itself."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_SELF if mpi else Alone()


def _abort_on_uncaught_errors(comm: Comm) -> None:
    """Make an uncaught exception abort all ranks, which would else hang in their next collective call."""
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: Any) -> None:
        if isinstance(error, BsfemError) and comm.rank > 0:
            time.sleep(3)  # Rank 0 usually has the same error: let it speak and abort first.
        with suppress(Exception):  # With no memory left, or no reader, the others must still be ended.
            show(kind, error, traceback)
            sys.stderr.flush()
        abort(comm, 1)

    sys.excepthook = hook


def abort(comm: Comm, status: int) -> NoReturn:
    """End every rank."""
    time.sleep(1)  # An abort makes the launcher drop output that it has not passed on yet.
    comm.Abort(status)
    os._exit(status)


def shared_by_all(comm: Comm) -> bool:
    """Tell, after an error on this rank, whether all the other ranks have failed too.

    It gives up after a while, and uses no collective call, since the others may be inside a different one.
    """
    deadline = time.monotonic() + PATIENCE * (2 if comm.rank else 1)
    partners = [0] if comm.rank else range(1, comm.size)
    if comm.rank:
        comm.isend(None, 0, _FAILED).Free()
    for partner in partners:
        while not comm.iprobe(partner, _FAILED):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)
        comm.recv(source=partner, tag=_FAILED)
    for partner in partners if comm.rank == 0 else ():
        comm.send(None, partner, _FAILED)
    return True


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
        self.comm = comm
        self.value = on_root(comm, make, share=False)
        self._present = bool(comm.bcast(self.value is not None))

    def __bool__(self) -> bool:
        return self._present

    def do[R](self, action: Callable[[T], R], share: bool = False) -> R | None:
        """Apply `action` to the object if there is one, as `on_root` would. Collective."""
        return on_root(self.comm, lambda: None if self.value is None else action(self.value), share)
