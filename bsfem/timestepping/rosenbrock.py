"""One step of a Rosenbrock-W method, with the linear solvers that it keeps between steps.

PETSc's TS has the same tableau, but it keeps one matrix, and sets that up again whenever the step changes.
Most of the speed here comes from keeping a factorisation for each step size.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from bsfem.arrays import Array
from bsfem.core.conservation import ConservationLaws
from bsfem.core.parameters import Parameters
from bsfem.core.protocols import LinearisationPoint, LinearSolvers, ShiftedSolver
from bsfem.core.state import State
from bsfem.errors import log
from bsfem.timestepping.discontinuities import TimeDependence
from bsfem.timestepping.options import STEPPER, TRANSPORT
from bsfem.timestepping.tableaus import Scheme


@dataclass(frozen=True)
class Stage:
    """One evaluation of F(y, t) + M memory."""

    y: Array
    t: float
    memory: Array | float
    rhs: Array


@dataclass(frozen=True)
class Step:
    """The outcome of one step, which the controller may yet reject."""

    size: Fraction
    latest: float  # the time of its end, just before any switch there
    point: LinearisationPoint | None  # as it was asked for
    stages: list[Stage]
    increments: Array  # the k of each stage
    y: Array
    change: Array
    error: Array  # the embedded estimate
    unresolved: Array | None  # what it may have passed over in switches and narrow peaks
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
        self._is_controlled = is_controlled
        self._may_be_inexact = is_controlled and not scheme.renew_always
        # With its exchange explicit, a split scheme does not conserve.
        no_laws = ConservationLaws(self.space, {})
        self._conserved = no_laws if scheme.split or self.operator.conserves else conserved
        self._balanced = no_laws if scheme.split else balanced
        self._leaking: set[str] = set()
        self._weighed_sizes = np.zeros(len(self.space.names))
        self._origin: LinearisationPoint | None = None
        self._held: dict[tuple[Fraction, bool], tuple[ShiftedSolver, LinearisationPoint]] = {}
        # The solver of the latest step stays open, even if it is forgotten, until the next is asked for.
        self._latest: tuple[Fraction, ShiftedSolver, LinearisationPoint] | None = None
        self._forgotten: list[ShiftedSolver] = []
        self._last_stage: tuple[Parameters, Stage] | None = None
        self._last_rate: tuple[Array, LinearisationPoint, float] | None = None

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
        if not (self._last_rate and self._last_rate[0] is state.y and self._last_rate[1] is since):
            rate = self.operator.kinetic_rate(state.y, state.t, state.p, since, self.scheme.split)
            self._last_rate = state.y, since, rate
        return self._last_rate[2]

    def latest_explicit_rate(self, state: State) -> float:
        """Return the `explicit_rate` with the W of the latest step, or inf if its solver is gone."""
        return self.explicit_rate(state, self._latest[2]) if self._latest else np.inf

    def solver_of(self, state: State, step: Step) -> ShiftedSolver:
        """Return a solver for the size of a step that has just led to a state."""
        if self._latest and self._latest[0] == step.size:
            return self._latest[1]
        return self._solver(state, step.size, step.point)[0]

    def nudge(self, state: State, error: Array) -> float:
        """Return the factor on an error for a difference of F. It leads toward the exact solution."""
        sizes, errors = self.space.rms(state.y, error)
        scales = np.maximum(sizes, state.floors)
        share = np.max(errors / np.where(scales == 0, 1, scales))
        levels = np.ceil(np.log(np.fmax(share / TRANSPORT.nudge, 1)) / np.log(TRANSPORT.nudge_ratio))
        return -float(TRANSPORT.nudge_ratio**-levels)

    def renewed(self, state: State, size: Fraction) -> ShiftedSolver:
        """Return a solver with the whole Jacobian at a state. Later steps of that size may use it too."""
        self.forget(size)
        return self._solver(state, size, None if self.has_constant_jacobian else state.point)[0]

    def smoothed(self, state: State, rhs: Array) -> Array:
        """Solve  M x = rhs,  but damp what is stiff for the step that led to a state."""
        size = self._latest[0] if self._latest else state.controller.next_step
        assert size
        solve = self._latest[1] if self._latest else self._solver(state, size, state.point)[0]
        return solve(rhs) / (float(size) * self.scheme.tableau.gamma[0][0])

    def stage_at(self, y: Array, t: float, p: Parameters) -> Stage:
        """Evaluate F. The value at the end of one step serves again at the start of the next."""
        if self._last_stage:
            known_p, known = self._last_stage
            if known.y is y and known_p is p and (self.operator.is_autonomous or known.t == t):
                return known
        self._last_stage = p, Stage(y, t, 0.0, self.operator.rhs(y, t, p).copy())
        return self._last_stage[1]

    def midpoint(self, step: Step, p: Parameters) -> Stage:
        """Evaluate F in the middle of a step."""
        first = step.stages[0]
        y = first.y + self.scheme.tableau.midpoint @ step.increments
        return self.stage_at(y, (first.t + step.latest) / 2, p)

    def forget(self, h: Fraction) -> None:
        """Take the Jacobian afresh at the next step of this size."""
        if (h, True) in self._held:
            self._forgotten.append(self._held.pop((h, True))[0])

    def close(self) -> None:
        """Free all solvers. Later steps set up new ones."""
        self._close_forgotten()
        while self._held:
            self._held.popitem()[1][0].close()

    def step(self, state: State, size: Fraction, point: LinearisationPoint | None) -> Step:
        """Take one step, by the formula of `timestepping.tableaus`."""
        operator = self.operator
        tableau = self.scheme.tableau
        h = float(size)
        y = state.y
        p = state.p
        t, latest = self.time_dependence.inside(state.t, float(state.clock + size))
        if self.time_dependence.jumps:  # A Dirichlet value may just have jumped.
            y = operator.constrain(y, t, p)
        if self.scheme.renew_always and not self.has_constant_jacobian:
            self.close()
            point = LinearisationPoint(y, t, p)
        point = None if self.has_constant_jacobian else point
        solve, is_new = self._solver(state, size, point)
        shift = 1 / (h * tableau.gamma[0][0])
        a, c, m, e = tableau.transformed
        dfdt = operator.dfdt(y, t, p) if not operator.is_autonomous and tableau.order > 1 else None
        carrier = None
        k = np.empty((len(m), len(y)))
        stages = [self.stage_at(y, t, p)]
        for i in range(len(m)):
            if i:
                memory = (c[i, :i] / h) @ k[:i]
                stage_y = y + a[i, :i] @ k[:i]
                stage_t = min(t + sum(tableau.alpha[i]) * h, latest)
                stages.append(
                    Stage(stage_y, stage_t, memory, operator.rhs(stage_y, stage_t, p, memory).copy())
                )
            rhs = stages[i].rhs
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
        new = y + change
        # The last stage's equation is M dy/dt = F linearised about that stage, which is the new state.
        dydt = shift * k[-1] - stages[-1].memory
        unresolved = None
        if operator.has_sharp_factors:
            unresolved = self._unresolved(state, [y, y + tableau.midpoint @ k, new], (t, latest))
        if unresolved is not None:
            unresolved = solve(unresolved) * STEPPER.unresolved_share * h * shift
        return Step(size, latest, point, stages, k, new, change, e @ k, unresolved, dydt, is_new, *correction)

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

    def _unresolved(self, state: State, path: list[Array], times: tuple[float, float]) -> Array | None:
        """What a step may pass over, on its own path and on the nudged one that carries the error."""
        paths = [path]
        if self._is_controlled and (error := state.error.vector) is not None:
            shift = self.nudge(state, error) * error
            paths.append([y + shift for y in path])
        found = [
            own
            for own in (self.operator.unresolved_terms(own, times, state.p) for own in paths)
            if own is not None
        ]
        return np.mean(found, axis=0) if found else None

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
        self._close_forgotten()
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
        self._latest = h, *self._held[key]
        return self._held[key][0], is_new

    def _close_forgotten(self) -> None:
        self._latest = None
        while self._forgotten:
            self._forgotten.pop().close()

    def _sizes(self, state: State) -> Array:
        """The size of each species; for one that is yet to be made, about what it will reach."""
        sizes = self.space.rms(state.y)[0]
        return np.where(sizes > state.floors, sizes, 1e3 * state.floors)
