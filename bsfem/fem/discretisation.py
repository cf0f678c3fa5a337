"""From a case and its mesh to a system and its solvers."""

from bsfem.case.case import Case
from bsfem.fem.domain import Domain
from bsfem.fem.linear import Solvers
from bsfem.fem.system import System


def discretise(case: Case, domain: Domain) -> Solvers:
    """Collective."""
    model = domain.layout.sized(case.model, domain.measure)
    # A solve gives a step's change, not the state, so its error only has to stay below the step's own.
    return Solvers(
        System(model, domain), case.solver, 1e-8 if case.time.step else min(case.time.tolerance, 1e-4)
    )
