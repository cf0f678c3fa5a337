"""Where the roots of one degree cross the imaginary axis, along a branch of ground states."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bsfem.analysis.linear.linearisation import Linearisation
from bsfem.arrays import Array
from bsfem.continuation.dense_curve import between
from bsfem.nonlinear.bracketing import bracketed_root
from bsfem.nonlinear.dense_newton import Function


@dataclass(frozen=True)
class Crossing:
    """A point of the branch at which i·frequency is an eigenvalue."""

    x: Array
    frequency: float


def crossings(
    l: int, path: list[Array], residual: Function, linearise: Callable[[Array], Linearisation]
) -> list[Crossing]:
    """Locate the crossings of degree l along a `path` of close points of the curve `residual` = 0.

    The k-th largest real part of the roots is continuous along it, so each of its sign changes is a crossing.
    """
    path = list(path)
    spectra = [linearise(x).estimates(l).real for x in path]
    count = min(min(map(len, spectra)), 1 + max(np.count_nonzero(s > 0) for s in spectra))
    rates = [spectrum[:count] for spectrum in spectra]
    # Two crossings may lie between neighbours: refine wherever a rate turns back just short of zero.
    for _ in range(14):
        for i in sorted(_suspects(np.array(rates)), reverse=True):
            path.insert(i + 1, between(residual, path[i], path[i + 1], 0.5))
            rates.insert(i + 1, linearise(path[i + 1]).estimates(l).real[:count])

    found: list[Crossing] = []
    table = np.array(rates)
    # A root that is zero throughout, as of a species with no reaction and no diffusion, crosses nothing.
    positive = (table > 0) & (np.abs(table).max(axis=0) > 1e-9 * linearise(path[0]).rate)
    for i, k in np.argwhere(positive[1:] != positive[:-1]):

        def root_at(fraction: float, i: int = i, k: int = k) -> tuple[Array, complex]:
            x = between(residual, path[i], path[i + 1], fraction)
            linear = linearise(x)
            return x, linear.polished(l, linear.estimates(l)[k])

        x, root = root_at(bracketed_root(lambda fraction: root_at(fraction)[1].real, 0.0, 1.0))
        crossing = Crossing(x, abs(root.imag))
        if not any(
            np.abs(x - other.x).max() < 1e-7 and np.isclose(crossing.frequency, other.frequency)
            for other in found
        ):
            found.append(crossing)
    return found


def _suspects(rates: Array) -> set[int]:
    """The intervals beside each least |rate| that is small against the rate's change around it."""
    if len(rates) < 3:
        return set()
    padded = np.vstack([rates[1], rates, rates[-2]])
    before = padded[:-2]
    here = padded[1:-1]
    after = padded[2:]
    one_sign = (before * here > 0) & (here * after > 0)
    least = (np.abs(here) <= np.abs(before)) & (np.abs(here) <= np.abs(after))
    close = np.abs(here) < np.abs(before + after - 2 * here)
    turning = np.flatnonzero((one_sign & least & close).any(axis=1))
    return {int(j) for i in turning for j in (i - 1, i) if 0 <= j < len(rates) - 1}
