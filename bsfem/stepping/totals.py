"""Keeping conserved totals to the last digit, without hiding a real leak."""

from collections.abc import Mapping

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

    def correct(self, change: Array, y: Array, stiffness: float, defects: Array) -> tuple[Array, Array]:
        """Take out of a step's `change` what it adds to the totals, as far as that can be explained.

        Rounding explains a share of each amount that grows with the step's `stiffness`. Inexact solves
        explain their `defects`, an amount of each species. Returns the amount of each species that was
        removed, and whether each total leaks more than that.
        """
        sizes = np.abs(y) + np.abs(change)
        added, room = self.system.integrals(change), self.system.integrals(sizes)
        leaks, gram = self.laws @ added, (self.laws * room) @ self.laws.T
        if not (np.isfinite(leaks).all() and np.isfinite(gram).all()):
            return np.zeros(len(room)), np.zeros(len(leaks), dtype=bool)
        explained = np.abs(self.laws) @ (ROUNDING * (1 + stiffness) * room + defects)
        # Each value moves in proportion to its size, so that zeros stay zero.
        scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        removal = np.clip(leaks, -explained, explained)
        factors = self.laws.T @ (scale * np.linalg.lstsq(scale * gram * scale[:, None], scale * removal)[0])
        change -= self.system.uniform(factors) * sizes
        return factors * room, np.abs(leaks) > explained

    def report(self, leaking: Array, t: float) -> None:
        """Warn, once for each total, of the leaks that `correct` found in a step that was kept."""
        for name in (name for name, leaks in zip(self.names, leaking, strict=True) if leaks):
            if name not in self._warned:
                self._warned.add(name)
                log.warning(
                    f"the total {name} should be conserved, but at t = {t:g} it changes by more than "
                    "rounding and the solver's tolerance explain. The excess was left in: "
                    "do not trust this run."
                )
