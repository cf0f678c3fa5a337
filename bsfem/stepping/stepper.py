"""One step of a scheme, with the solvers that it keeps between steps."""

from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from bsfem.arrays import Array
from bsfem.model.parser import TIME
from bsfem.stepping.schemes import Scheme

if TYPE_CHECKING:
    from bsfem.fem.linear import Solver, Solvers

type Anchor = tuple[Array, float]  # the state and time at which W was taken


@dataclass(frozen=True)
class Step:
    change: Array
    error: Array
    rate: Array  # dy/dt at the end of the step


class Stepper:
    """Takes steps of any size. A size that was used lately costs no new factorisation. Collective."""

    def __init__(self, solvers: "Solvers", scheme: Scheme) -> None:
        self.solvers, self.system, self.scheme = solvers, solvers.system, scheme
        self.forced = self.system.model.depends_on(TIME)
        self.constant_jacobian = self.system.linear and not self.forced
        self.steps_since_setup = 0
        self._held: dict[Fraction, tuple[Solver, Anchor]] = {}

    def holds(self, h: Fraction) -> bool:
        return h in self._held

    def anchor(self, h: Fraction) -> Anchor | None:
        return self._held[h][1] if h in self._held else None

    def forget(self, h: Fraction) -> None:
        """Take W afresh at the next step of this size."""
        if h in self._held and not self.constant_jacobian:
            self._held.pop(h)[0].close()

    def close(self) -> None:
        while self._held:
            self._held.popitem()[1][0].close()

    def step(self, y: Array, t: float, size: Fraction, anchor: Anchor | None = None) -> Step:
        """If a new W is needed, it is taken at `anchor`, or else at (y, t)."""
        system, tableau, h = self.system, self.scheme.tableau, float(size)
        solve = self._solver(size, anchor or (y, t))
        a, c, m, e = tableau.transformed
        drift = system.time_derivative(y, t) if self.forced and tableau.order > 1 else None
        k = np.empty((len(m), len(y)))
        for i in range(len(m)):
            memory = (c[i, :i] / h) @ k[:i]
            forcing = None if drift is None else sum(tableau.gamma[i]) * h * drift
            k[i] = solve(system.right_side(y + a[i, :i] @ k[:i], t + sum(tableau.alpha[i]) * h, memory, forcing))
        change = m @ k
        if not self.scheme.split:
            system.remove_leak(change, y)
        self.steps_since_setup += 1
        # The last stage's equation is M rate = F linearised about that stage, which is the new state.
        return Step(change, e @ k, k[-1] / (h * tableau.gamma[0][0]) - memory)

    def _solver(self, h: Fraction, anchor: Anchor) -> "Solver":
        if self.scheme.renew_always and not self.constant_jacobian:
            self.close()
        if h not in self._held:
            while len(self._held) >= self.solvers.capacity:
                self._held.pop(next(iter(self._held)))[0].close()
            shift = 1 / (float(h) * self.scheme.tableau.gamma[0][0])
            self._held[h] = self.solvers.implicit(shift, *anchor, split=self.scheme.split), anchor
            self.steps_since_setup = 0
        self._held[h] = self._held.pop(h)  # the most recently used goes last
        return self._held[h][0]
