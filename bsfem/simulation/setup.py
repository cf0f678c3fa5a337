"""What a simulation starts from: a case with its defaults written in, its mesh, and perhaps a saved state."""

from dataclasses import dataclass
from typing import Any

from bsfem.case.case import Case
from bsfem.case.loading import CaseLike, load
from bsfem.errors import InputError, log
from bsfem.geometry.anatomy import Anatomy
from bsfem.parallel import NO_DOLFINX, Alone, Comm, everyone, has_dolfinx, on_root, world
from bsfem.simulation.stage import Stage
from bsfem.storage.checkpoint import Checkpoint


@dataclass(frozen=True)
class Setup:
    """Every rank has the case; only rank 0 has the rest."""

    case: Case
    anatomy: Anatomy | None
    checkpoint: Checkpoint | None = None


def runnable(case: CaseLike) -> Case:
    """The case with its time settings' defaults written in."""
    case = load(case)
    if case.time.end is None:
        raise InputError("time.end is missing: a simulation needs an end time.")
    if case.model.units.may_guess:
        log.warning("a constant has no unit and is ambiguous. It takes that of the first species declared.")
    changes: dict[str, Any] = {
        "time.scheme": case.time.scheme,
        "time.seed": case.time.seed,
        "output.every": case.output.every,
    }
    return case.set(changes if case.time.step else changes | {"time.tolerance": case.time.tolerance})


def joined(case: Case | None, comm: Comm | None) -> Comm:
    """The communicator that a public call was given, or else all ranks; with what the case needs started."""
    if case and case.series:
        return comm or everyone()
    if case and not has_dolfinx():
        from bsfem.spectral.scope import outside_series

        if not outside_series(case):
            raise InputError(f"{NO_DOLFINX}\nSo does this case, with --set solver.method=spectral.")
    ranks = world()
    return comm if comm and not isinstance(comm, Alone) else ranks


def method_of(case: Case) -> type[Stage]:
    """Each is imported only when it is used."""
    if case.series:
        from bsfem.simulation.on_series import SeriesStage

        return SeriesStage
    from bsfem.simulation.on_mesh import MeshStage

    return MeshStage


def meshed(case: Case, comm: Comm) -> Setup:
    """With its first resolution written in the case, and its mesh. Collective."""
    method = method_of(case)
    choices, anatomy = on_root(comm, lambda: method.resolved(case), share=False) or (None, None)
    return Setup(case.set(comm.bcast(choices)), anatomy)
