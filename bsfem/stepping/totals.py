"""Keeping conserved totals to the last digit, without hiding a real leak."""

from collections.abc import Callable, Mapping

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import log
from bsfem.stepping.protocol import System

ROUNDING = 1000 * np.finfo(float).eps  # of a sum over a row of the matrix, with room for pivot growth


class Totals:
    """The totals of one system, each a row of weights on the species' integrals. Collective."""

    def __init__(self, system: System, laws: Mapping[str, Array]) -> None:
        self.system, self.names = system, list(laws)
        self.laws = np.array(list(laws.values())).reshape(len(laws), len(system.names))
        self._warned: set[str] = set()

    def correct(self, change: Array, y: Array, stiffness: float) -> tuple[Array, Array]:
        """Take out of a step's `change` what it adds to the totals, as far as rounding explains that.

        Rounding explains a share of each amount that grows with the step's `stiffness`. Returns the amount
        of each species that was removed, and whether each total leaks more than that.
        """
        sizes = self.system.magnitudes(y) + self.system.magnitudes(change)
        leaks, room = self.laws @ self.system.integrals(change), self.system.integrals(sizes)
        explained = np.abs(self.laws) @ (ROUNDING * (1 + stiffness) * room)
        factors = _factors(self.laws, room) @ np.nan_to_num(
            np.clip(leaks, -explained, explained), posinf=0, neginf=0
        )
        change -= self.system.uniform(factors) * sizes
        return factors * room, np.abs(leaks) > explained

    def report(self, leaking: Array, t: float) -> None:
        """Warn, once for each total, of the leaks that `correct` found in a step that was kept."""
        for name in (name for name, leaks in zip(self.names, leaking, strict=True) if leaks):
            if name not in self._warned:
                self._warned.add(name)
                log.warning(
                    f"the total {name} should be conserved, but at t = {t:g} it changes by more than "
                    "rounding explains. The excess was left in: "
                    "do not trust this run."
                )


def balancer(system: System, laws: Array, y: Array, shift: float) -> Callable[[Array, Array], Array]:
    """From an inexact solution of (shift·M - W) x = b, and b, to one with the totals of the exact one.

    W conserves them, so they follow from b alone, and whatever leaks from b stays in x. The excess is
    spread like the state y. Spread like x, it would amplify a stiff species' own noise.
    """
    sizes = system.magnitudes(y)
    factors = _factors(laws, system.integrals(sizes)) @ laws

    def balanced(solution: Array, right_side: Array) -> Array:
        excess = system.integrals(solution) - system.amounts(right_side) / shift
        return solution - system.uniform(factors @ excess) * sizes

    return balanced


def _factors(laws: Array, room: Array) -> Array:
    """From an amount of each total to the least shares of each species' `room` that make it up.

    Each value moves in proportion to its size, so that zeros stay zero. Shares do not depend on units.
    """
    pools = laws * room
    if not np.isfinite(pools).all():
        return np.zeros(pools.T.shape)
    scales = np.maximum(np.abs(pools).max(axis=1), 1e-300)
    return np.linalg.pinv(pools / scales[:, None]) / scales
