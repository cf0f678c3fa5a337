"""What a simulation starts from: a case with its defaults written in, its mesh, and perhaps a saved state."""

from dataclasses import dataclass
from typing import Any

from bsfem.case.case import Case
from bsfem.case.loading import CaseLike, load
from bsfem.errors import InputError
from bsfem.geometry.anatomy import Anatomy
from bsfem.parallel import Comm, on_root
from bsfem.simulation.resolution import resolve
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
    changes: dict[str, Any] = {
        "time.scheme": case.time.scheme,
        "time.seed": case.time.seed,
        "output.every": case.output.every,
    }
    return case.set(changes if case.time.step else changes | {"time.tolerance": case.time.tolerance})


def meshed(case: Case, comm: Comm) -> Setup:
    """With the mesh, and with its settings written in the case. Collective."""
    choices, anatomy = on_root(comm, lambda: resolve(case), share=False) or (None, None)
    return Setup(case.set(comm.bcast(choices)), anatomy)
