"""What a simulation starts from: a case with its defaults written in, its mesh, and perhaps a saved state."""

from dataclasses import dataclass
from typing import Any

from bsfem.case.case import Case
from bsfem.case.loading import CaseLike, load
from bsfem.discretisation import Discretisation
from bsfem.errors import InputError, log
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.parallel import Comm, on_root
from bsfem.simulation.methods import method_of
from bsfem.simulation.restart import Restart
from bsfem.storage.checkpoint import Checkpoint


@dataclass(frozen=True)
class Setup:
    """Every rank has the case; only rank 0 has the rest."""

    case: Case
    tagged_mesh: TaggedMesh | None
    checkpoint: Checkpoint | None = None  # of this run, to go on from
    restart: Restart | None = None  # another run's state, to take the initial values from

    def discretise(self, comm: Comm) -> Discretisation:
        """Build the discretisation. Collective."""
        arrays = self.checkpoint.arrays if self.checkpoint else None
        return method_of(self.case).discretise(self.case, comm, self.tagged_mesh, arrays)


def runnable(case: CaseLike) -> Case:
    """Return the case with the defaults of its time settings written in."""
    case = load(case)
    if case.time.end is None:
        raise InputError("time.end is missing: a simulation needs an end time.")
    if case.model.units.may_guess:
        log.warning("a constant has no unit and is ambiguous. It takes that of the first species declared.")
    changes: dict[str, Any] = {
        "time.target": case.time.target,
        "time.scheme": case.time.scheme,
        "time.seed": case.time.seed,
        "output.every": case.output.every,
    }
    return case.set(changes)


def resolved(case: Case, comm: Comm, start: Checkpoint | None = None) -> Setup:
    """Choose the first resolution, and write it in the case. Collective.

    Rank 0 may pass a state to `start` from, in place of the case's `start.run`.
    """
    restart = on_root(comm, lambda: Restart(start, case) if start else Restart.of(case), share=False)
    found = on_root(comm, lambda: method_of(case).resolve(case, restart), share=False)
    changes, tagged_mesh = found or (None, None)
    return Setup(case.set(comm.bcast(changes)), tagged_mesh, None, restart)
