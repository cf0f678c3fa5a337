"""From a case to its discretisation for steady states, and to a first state. All calls are collective."""

from dataclasses import dataclass, replace
from typing import Self

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.case.loading import CaseLike, load
from bsfem.continuation.problem import ContinuationProblem
from bsfem.continuation.ranges import Range
from bsfem.errors import InputError, log
from bsfem.model.expressions.symbols import TIME
from bsfem.parallel import Comm, on_root
from bsfem.simulation.methods import communicator, with_best_steady_method
from bsfem.simulation.restart import Restart
from bsfem.simulation.setup import resolved
from bsfem.simulation.solution import Solution, Start, with_start
from bsfem.simulation.steady_initial_state import ground_state, ground_totals
from bsfem.storage.checkpoint import Checkpoint


@dataclass(frozen=True)
class SteadyCase:
    """A case without what only a run needs, and the state that its steady states start from."""

    case: Case
    comm: Comm
    is_ground: bool  # whether that is the ground state
    stored: Checkpoint | None = None  # on rank 0, a state that was passed in memory

    @classmethod
    def of(cls, case: CaseLike, start: Start, comm: Comm | None) -> Self:
        """Check that a case can have steady states, and start the libraries that it needs."""
        case = load(case)
        for species in case.model.species:
            for term in (term for term in species.equation if term.expression.has(TIME)):
                raise InputError(f"{term.key}: it depends on the time, so the model has no steady state.")
        case, stored = with_start(Case.from_tables({**case.tables, "time": {}, "output": {}}), start)
        case = with_best_steady_method(case)
        if case.geometry.axisymmetric:
            log.warning(
                "geometry.axisymmetric: only the modes that are symmetric about z are seen, so a state that "
                "is called stable may be unstable in 3D."
            )
        return cls(case, communicator(case, comm), not (case.start or isinstance(start, Solution)), stored)

    def with_value(self, name: str, value: float) -> Self:
        """Return it with a parameter changed."""
        return replace(self, case=self.case.set({name: value}))

    def starting_value(self, name: str) -> float:
        """Return a parameter as it was in the state to start from; or the case's own, if that had none."""

        def parameters() -> dict[str, float]:
            restart = Restart(self.stored) if self.stored else Restart.of(self.case)
            return dict(restart.case.model.parameters) if restart else {}

        return on_root(self.comm, parameters).get(name, self.case.model.parameters[name])

    def discretised(self, varied: Range | None = None) -> tuple[ContinuationProblem, Array]:
        """Discretise it. Return the steady equations, and the state to start from."""
        setup = resolved(self.case, self.comm, self.stored)
        discretisation = setup.discretise(self.comm)
        names = self.case.model.names
        if self.is_ground:
            y = ground_state(discretisation)
        else:
            restart = setup.restart
            if lacking := set(names) - set(self.comm.bcast(restart and restart.case.model.names)):
                raise InputError(f"start.run: that run has no species {', '.join(sorted(lacking))}.")
            if restart:
                restart.compare(self.case)
            y = discretisation.project_stored(restart, names)
            if self.case.geometry.adapt:
                discretisation, y = discretisation.coarsened(y)
        discretisation.release()
        return ContinuationProblem(discretisation, y, ground_totals, self.is_ground, varied), y
