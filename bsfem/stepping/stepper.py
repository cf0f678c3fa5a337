"""One step of a scheme, with the solvers that it keeps between steps."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from bsfem.arrays import Array
from bsfem.stepping.forcing import Forcing
from bsfem.stepping.protocol import Anchor, Solver, Solvers
from bsfem.stepping.schemes import Scheme
from bsfem.stepping.state import State
from bsfem.stepping.totals import Totals, balancer

REACH = 64  # times the step: a solver for a size beyond that is unlikely to be wanted again
REWEIGH = 100  # the factor by which a species may grow or fade before an iterative solver is made anew


@dataclass(frozen=True)
class Step:
    y: Array
    change: Array
    error: Array
    rate: Array  # dy/dt at the end of the step
    removed: Array | float = 0.0  # the amount of each species taken out to keep the totals
    leaking: Array | None = None  # for each total, whether more than that was wrong


class Stepper:
    """Takes steps of any size. A size that was used lately costs no new factorisation. Collective.

    W holds the diffusion and the linear terms. A step that is given an `anchor` has the whole Jacobian in
    W instead: the one that is held for its size, or if there is none, the one at the anchor.
    """

    def __init__(self, solvers: Solvers, scheme: Scheme, forcing: Forcing, is_controlled: bool) -> None:
        """Only steps that are under error control may have a rough W."""
        self.forcing, self._roughly = forcing, is_controlled and not scheme.renew_always
        self.solvers, self.system, self.scheme = solvers, solvers.system, scheme
        self.constant_jacobian = self.system.linear and not self.system.forced
        # With its exchange explicit, a split scheme does not conserve.
        self.totals = Totals(self.system, {} if scheme.split or self.system.conserves else self.system.totals)
        self.steps_since_setup, self._weighed = 0, np.zeros(len(self.system.names))
        self._origin: Anchor = np.zeros(self.system.size), 0.0  # the Jacobian here is the linear terms
        self._held: dict[tuple[Fraction, bool], tuple[Solver, Anchor]] = {}

    def holds(self, h: Fraction, whole: bool) -> bool:
        return (h, whole and not self.constant_jacobian) in self._held

    def anchor(self, h: Fraction) -> Anchor | None:
        return self._held[h, True][1] if (h, True) in self._held else None

    def explicit_rate(self, y: Array, t: float, anchor: Anchor | None = None) -> float:
        """The fastest rate in what W leaves to the explicit part."""
        if self.constant_jacobian:
            return 0.0
        return self.system.fastest_rate(y, t, anchor or self._origin, self.scheme.split)

    def forget(self, h: Fraction) -> None:
        """Take the Jacobian afresh at the next step of this size."""
        if (h, True) in self._held:
            self._held.pop((h, True))[0].close()

    def close(self) -> None:
        while self._held:
            self._held.popitem()[1][0].close()

    def step(self, state: State, size: Fraction, anchor: Anchor | None) -> Step:
        system, tableau, h, y = self.system, self.scheme.tableau, float(size), state.y
        t, latest = self.forcing.inside(state.t, state.t + h)
        if self.forcing.jumps:  # A fixed value may just have jumped.
            y = system.constrained(y, t)
        if self.scheme.renew_always and not self.constant_jacobian:
            self.close()
            anchor = y, t
        solve = self._solver(state, size, None if self.constant_jacobian else anchor)
        a, c, m, e = tableau.transformed
        drift = system.time_derivative(y, t) if system.forced and tableau.order > 1 else None
        k, balanced = np.empty((len(m), len(y))), None
        for i in range(len(m)):
            memory = (c[i, :i] / h) @ k[:i]
            right = system.right_side(
                y + a[i, :i] @ k[:i], min(t + sum(tableau.alpha[i]) * h, latest), memory
            )
            right = right if drift is None else right + sum(tableau.gamma[i]) * h * drift
            k[i] = solve(right)
            if not solve.is_exact and len(system.balances) and not self.scheme.split:
                balanced = balanced or balancer(system, system.balances, y, 1 / (h * tableau.gamma[0][0]))
                k[i] = balanced(k[i], right)
        change = m @ k
        correction = self.totals.correct(change, y, h * solve.fastest) if self.totals.names else ()
        self.steps_since_setup += 1
        # The last stage's equation is M rate = F linearised about that stage, which is the new state.
        return Step(y + change, change, e @ k, k[-1] / (h * tableau.gamma[0][0]) - memory, *correction)

    def _solver(self, state: State, h: Fraction, anchor: Anchor | None) -> Solver:
        key = h, anchor is not None
        if self.solvers.capacity == 1:  # It may be iterative, and weigh the species by their sizes.
            sizes = self._sizes(state)
            if np.any((sizes > REWEIGH * self._weighed) | (self._weighed > REWEIGH * sizes)):
                self.close()
        if key not in self._held:
            for far in [other for other in self._held if not 1 / REACH <= other[0] / h <= REACH]:
                self._held.pop(far)[0].close()
            while len(self._held) >= self.solvers.capacity:
                self._held.pop(next(iter(self._held)))[0].close()
            shift, anchor = 1 / (float(h) * self.scheme.tableau.gamma[0][0]), anchor or self._origin
            self._weighed = self._sizes(state)
            solver = self.solvers.implicit(shift, *anchor, self.scheme.split, self._weighed, self._roughly)
            self._held[key] = solver, anchor
            self.steps_since_setup = 0
        self._held[key] = self._held.pop(key)  # the most recently used goes last
        return self._held[key][0]

    def _sizes(self, state: State) -> Array:
        """Of each species; for one that is yet to be made, about what it will reach."""
        sizes = self.system.sizes(state.y)[0]
        return np.where(sizes > state.floors, sizes, 1e3 * state.floors)
