"""A steady state of a discretised model. All calls are collective."""

from collections.abc import Iterator

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import ComputationError, OutOfMemory
from bsfem.stepping.protocol import Solvers, System
from bsfem.stepping.totals import Totals, balancer


def steady_states(solvers: Solvers, start: Array) -> Iterator[Array]:
    """Solutions of F(y, 0) = 0 with the totals of `start`, by two routes in turn. Either may find none.

    Newton's method finds unstable states too. Implicit steps of growing length follow the equations first, up
    to a state where Newton's method works.
    """
    system = solvers.system
    rates = [rate for rate in (system.fastest_rate(start, 0.0), system.mixing_rate) if rate > 0]
    # The least shift keeps the matrix regular, and the totals as they are.
    least = 1e-7 * min(rates, default=1.0)
    for shift in (least, 10 * max(rates, default=1.0)):
        with np.errstate(all="ignore"):
            y = _iterate(solvers, start, shift, least)
        system.centre(None)
        if y is not None:
            yield y


def _iterate(solvers: Solvers, y: Array, shift: float, least: float) -> Array | None:
    system, solve, last, found = solvers.system, None, np.inf, None
    totals = Totals(system, system.totals)
    try:
        for _ in range(60):
            solve = solve or solvers.implicit(shift, y, 0.0, sizes=system.sizes(y)[0])
            system.centre(y)
            change = solve(_residual(system, totals.laws, y))
            if totals.names:
                if not solve.is_exact:
                    change = balancer(system, totals.laws, y, shift)(change, 0 * change)
                totals.correct(change, y, solve.fastest / shift)
            sizes, changes = system.sizes(y + change, change)
            progress = np.max(changes / np.maximum(sizes, 1e-9 * sizes.max() + 1e-300))
            if not np.isfinite(progress):
                break
            y = y + change
            if shift == least and (progress < 1e-10 or last / 2 < progress < 1e-7):
                found = y
                break
            if shift > least or progress > min(0.1 * last, 0.05):
                solve.close()
                solve, shift = None, max(least, shift / (4 if progress < 0.2 else 1))
            last = progress
    except OutOfMemory:
        raise
    except ComputationError:  # A solve diverged.
        pass
    if solve:  # Not in a `finally`: closing is collective, and another error may be one rank's alone.
        solve.close()
    return found


def _residual(system: System, laws: Array, y: Array) -> Array:
    """F without its share in the totals. That is rounding, which a small shift would magnify."""
    leaks = laws @ system.amounts(system.right_side(y, 0.0))
    rates = laws.T @ np.linalg.solve((laws * system.measures) @ laws.T, leaks)
    return system.right_side(y, 0.0, -system.uniform(rates))
