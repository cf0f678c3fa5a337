"""One step of a Rosenbrock-W method, with the linear solvers that it keeps between steps.

PETSc's TS has the same tableau, but it keeps one matrix, and sets that up again whenever the step changes.
Most of the speed here comes from keeping a factorisation for each step size.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from bsfem.arrays import Array
from bsfem.core.conservation import ConservationLaws
from bsfem.core.protocols import LinearisationPoint, LinearSolvers, ShiftedSolver
from bsfem.core.state import State
from bsfem.errors import log
from bsfem.timestepping.discontinuities import TimeDependence
from bsfem.timestepping.options import STEPPER
from bsfem.timestepping.tableaus import Scheme


@dataclass(frozen=True)
class Step:
    """The outcome of one step, which the controller may yet reject."""

    y: Array
    change: Array
    error: Array  # the embedded estimate
    dydt: Array  # at the end of the step
    has_new_solver: bool
    removed: Array | float = 0.0  # the amount of each species taken out to keep the totals
    is_leaking: Array | None = None  # for each total, whether more than that was wrong


class RosenbrockStepper:
    """Takes steps of any size. A size that was used lately costs no new factorisation. Collective.

    W holds the diffusion and the linear terms. A step that is given a linearisation point has the whole
    Jacobian in W instead: the one that is held for its size, or if there is none, the one at that point.

    `conserved` are the totals that must not change. `balanced` are those that only a source changes, which
    an inexact solve must get right. Only steps that are under error control may have an inexact W.
    """

    def __init__(
        self,
        solvers: LinearSolvers,
        scheme: Scheme,
        time_dependence: TimeDependence,
        conserved: ConservationLaws,
        balanced: ConservationLaws,
        is_controlled: bool,
    ) -> None:
        self.solvers = solvers
        self.operator = solvers.operator
        self.space = solvers.operator.space
        self.scheme = scheme
        self.time_dependence = time_dependence
        self.has_constant_jacobian = self.operator.is_linear and self.operator.is_autonomous
        self._may_be_inexact = is_controlled and not scheme.renew_always
        # With its exchange explicit, a split scheme does not conserve.
        no_laws = ConservationLaws(self.space, {})
        self._conserved = no_laws if scheme.split or self.operator.conserves else conserved
        self._balanced = no_laws if scheme.split else balanced
        self._leaking: set[str] = set()
        self._weighed_sizes = np.zeros(len(self.space.names))
        self._origin: LinearisationPoint | None = None
        self._held: dict[tuple[Fraction, bool], tuple[ShiftedSolver, LinearisationPoint]] = {}

    def holds(self, h: Fraction, whole_jacobian: bool) -> bool:
        """Tell whether a step of this size would need no new solver."""
        return (h, whole_jacobian and not self.has_constant_jacobian) in self._held

    def linearised_at(self, h: Fraction) -> LinearisationPoint | None:
        """Return where the whole Jacobian that is held for a step size was taken, if one is."""
        return self._held[h, True][1] if (h, True) in self._held else None

    def explicit_rate(self, state: State, since: LinearisationPoint | None = None) -> float:
        """Return the fastest rate that W leaves to the explicit part, if its Jacobian is that of `since`."""
        if self.has_constant_jacobian:
            return 0.0
        since = since or self._linear_terms(state)
        return self.operator.kinetic_rate(state.y, state.t, state.p, since, self.scheme.split)

    def forget(self, h: Fraction) -> None:
        """Take the Jacobian afresh at the next step of this size."""
        if (h, True) in self._held:
            self._held.pop((h, True))[0].close()

    def close(self) -> None:
        """Free all solvers. Later steps set up new ones."""
        while self._held:
            self._held.popitem()[1][0].close()

    def step(self, state: State, size: Fraction, point: LinearisationPoint | None) -> Step:
        """Take one step, by the formula of `timestepping.tableaus`."""
        operator = self.operator
        tableau = self.scheme.tableau
        h = float(size)
        y = state.y
        p = state.p
        t, latest = self.time_dependence.inside(state.t, state.t + h)
        if self.time_dependence.jumps:  # A Dirichlet value may just have jumped.
            y = operator.constrain(y, t, p)
        if self.scheme.renew_always and not self.has_constant_jacobian:
            self.close()
            point = LinearisationPoint(y, t, p)
        solve, is_new = self._solver(state, size, None if self.has_constant_jacobian else point)
        shift = 1 / (h * tableau.gamma[0][0])
        a, c, m, e = tableau.transformed
        dfdt = operator.dfdt(y, t, p) if not operator.is_autonomous and tableau.order > 1 else None
        carrier = None
        k = np.empty((len(m), len(y)))
        for i in range(len(m)):
            memory = (c[i, :i] / h) @ k[:i]
            stage_time = min(t + sum(tableau.alpha[i]) * h, latest)
            rhs = operator.rhs(y + a[i, :i] @ k[:i], stage_time, p, memory)
            if dfdt is not None:
                rhs = rhs + sum(tableau.gamma[i]) * h * dfdt
            k[i] = solve(rhs)
            if len(self._balanced) and not solve.is_exact:
                # W conserves the totals, so the exact solution's follow from the right side alone. The excess
                # is spread like y. Spread like k, it would amplify a stiff species' own noise.
                carrier = carrier or self._balanced.carrier(self.space.magnitudes(y))
                exact = self._balanced.weights @ operator.rhs_integrals(rhs) / shift
                k[i] -= carrier(self._balanced.totals(k[i]) - exact)
        change = m @ k
        correction: tuple[Array, ...] = ()
        if len(self._conserved):
            correction = self._conserved.remove_rounding(change, y, h * solve.largest_diagonal)
        # The last stage's equation is M dy/dt = F linearised about that stage, which is the new state.
        return Step(y + change, change, e @ k, shift * k[-1] - memory, is_new, *correction)

    def report_leaks(self, step: Step, t: float) -> None:
        """Warn, once for each total, of the leaks in a step that was accepted."""
        if step.is_leaking is None:
            return
        for name, is_leaking in zip(self._conserved.names, step.is_leaking, strict=True):
            if is_leaking and name not in self._leaking:
                self._leaking.add(name)
                log.warning(
                    f"the total {name} should be conserved, but at t = {t:g} it changes by more than "
                    "rounding explains. The excess was left in: do not trust this run."
                )

    def _linear_terms(self, state: State) -> LinearisationPoint:
        """The point y = 0, whose Jacobian is the linear terms."""
        if self._origin is None or self._origin.p is not state.p:
            self._origin = LinearisationPoint(np.zeros(self.space.size), 0.0, state.p)
        return self._origin

    def _solver(
        self, state: State, h: Fraction, point: LinearisationPoint | None
    ) -> tuple[ShiftedSolver, bool]:
        """The solver for a step size, and whether it is new."""
        key = h, point is not None
        if self.solvers.capacity == 1:  # It may be iterative, and weigh the species by their sizes.
            sizes = self._sizes(state)
            if np.any(
                (sizes > STEPPER.reweighing * self._weighed_sizes)
                | (self._weighed_sizes > STEPPER.reweighing * sizes)
            ):
                self.close()
        if is_new := key not in self._held:
            for far in [
                other
                for other in self._held
                if not 1 / STEPPER.solver_reach <= other[0] / h <= STEPPER.solver_reach
            ]:
                self._held.pop(far)[0].close()
            while len(self._held) >= self.solvers.capacity:
                self._held.pop(next(iter(self._held)))[0].close()
            point = point or self._linear_terms(state)
            self._weighed_sizes = self._sizes(state)
            solver = self.solvers.shifted(
                1 / (float(h) * self.scheme.tableau.gamma[0][0]),
                point,
                sizes=self._weighed_sizes,
                split=self.scheme.split,
                inexact=self._may_be_inexact,
            )
            self._held[key] = solver, point
        self._held[key] = self._held.pop(key)  # The most recently used goes last.
        return self._held[key][0], is_new

    def _sizes(self, state: State) -> Array:
        """The size of each species; for one that is yet to be made, about what it will reach."""
        sizes = self.space.rms(state.y)[0]
        return np.where(sizes > state.floors, sizes, 1e3 * state.floors)
