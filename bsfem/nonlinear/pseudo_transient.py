"""A steady state from a rough guess, by Newton's method or by pseudo-transient continuation. Collective."""

from collections.abc import Iterator

import numpy as np

from bsfem.arrays import Array
from bsfem.core.conservation import ConservationLaws
from bsfem.core.parameters import Parameters
from bsfem.core.protocols import LinearisationPoint, LinearSolvers, natural_rates
from bsfem.errors import ComputationError, OutOfMemory

MOST_ITERATIONS = 60
CONVERGED = 1e-10  # a relative step
STALLED = 1e-7  # a relative step that will do if it no longer halves, since rounding then rules


def steady_states(
    solvers: LinearSolvers, laws: ConservationLaws, p: Parameters, start: Array
) -> Iterator[Array]:
    """Yield solutions of F(y, 0, p) = 0 with the totals of `start`, by two routes. Either may find none.

    Newton's method finds unstable states too. Implicit Euler steps of growing length follow the equations
    first, up to a state where Newton's method works.
    """
    rates = natural_rates(solvers.operator, start, p)
    # The least shift keeps the matrix regular, and the totals as they are.
    least = 1e-7 * min(rates)
    for shift in (least, 10 * max(rates)):
        with np.errstate(all="ignore"):
            y = _iterate(solvers, laws, p, start, shift, least)
        if y is not None:
            yield y


def _iterate(
    solvers: LinearSolvers, laws: ConservationLaws, p: Parameters, y: Array, shift: float, least: float
) -> Array | None:
    operator = solvers.operator
    space = operator.space
    solve = None
    found = None
    last = np.inf
    try:
        for _ in range(MOST_ITERATIONS):
            solve = solve or solvers.shifted(shift, LinearisationPoint(y, 0.0, p), sizes=space.rms(y)[0])
            rhs = operator.rhs(y, 0.0, p, centred=True)
            if len(laws):
                # F's share in the totals is rounding, which a small shift would magnify.
                carrier = laws.carrier(space.magnitudes(y))
                leaks = laws.weights @ operator.rhs_integrals(rhs)
                rhs = operator.rhs(y, 0.0, p, -carrier(leaks), centred=True)
            change = solve(rhs)
            if len(laws):
                if not solve.is_exact:
                    change -= carrier(laws.totals(change))
                laws.remove_rounding(change, y, solve.largest_diagonal / shift)
            sizes, changes = space.rms(y + change, change)
            progress = np.max(changes / np.maximum(sizes, 1e-9 * sizes.max() + 1e-300))
            if not np.isfinite(progress):
                break
            y = y + change
            if shift == least and (progress < CONVERGED or last / 2 < progress < STALLED):
                found = y
                break
            if shift > least or progress > min(0.1 * last, 0.05):
                solve.close()
                solve = None
                shift = max(least, shift / (4 if progress < 0.2 else 1))
            last = progress
    except OutOfMemory:
        raise
    except ComputationError:  # A solve diverged.
        pass
    if solve:  # Not in a `finally`: closing is collective, and another error may be one rank's alone.
        solve.close()
    return found
