"""A steady state with its rates and its error in space. All calls are collective."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from bsfem.analysis.sphere.symmetry import Symmetry
from bsfem.arrays import Array
from bsfem.errors import ComputationError, log
from bsfem.simulation.finding import Finding
from bsfem.simulation.ledger import percent, subject
from bsfem.steady.family import Family
from bsfem.steady.metric import Metric
from bsfem.steady.newton import Pins, Solution, along_parameter, solved
from bsfem.steady.problem import Problem
from bsfem.steady.rightmost import eigenspace
from bsfem.steady.spectrum import ALIKE, FINEST, Spectrum, spectrum
from bsfem.stepping.state import State

SPARE = 3  # rates beyond those that grow: the next to cross are among them
GRADIENT_ERROR = 10  # times the error of a field: that of its change under a rotation
SLOW = 0.1  # of the usual rate: a mode that magnifies what the mesh forces
DORMANT = 0.3  # the cosine with the branch's direction, below which a mode takes no part in the branch
DRIFTING = 30  # times what a mesh explains: a force along a rotation that keeps a pattern turning
MOST_REFINEMENTS = 8


@dataclass(frozen=True)
class Event:
    """Modes cross the imaginary axis, or a branch meets another. `kind` is fold, branch or hopf."""

    kind: str
    frequency: float
    modes: Array  # the numbers of those that cross
    slope: float  # of their growth rate, by the place in the range
    force: float = 0.0  # with which the mesh unfolds a branch point


@dataclass(frozen=True, eq=False)
class Point:
    """`x` is the state and then the place. A point between two others has their `error`."""

    problem: Problem
    level: int  # of the family's resolution
    x: Array
    tangent: Array
    metric: Metric
    spectrum: Spectrum
    error: float
    findings: tuple[Finding, ...] = ()
    event: Event | None = None

    @property
    def place(self) -> float:
        return float(self.x[-1])

    @property
    def noise(self) -> float:
        return self.spectrum.noise(self.error)

    @property
    def slight(self) -> float:
        """The force on a mode that the error in space explains. A uniform state has no such error."""
        return self.noise * (self.metric.spread(self.x) + 1e-6)

    def multiple(self, index: int) -> Array:
        """The modes that would have that one's rate on a perfect mesh, with those of its conjugate.

        Either their rates are within the error of each other, or a rotation takes one to the others.
        """
        spectrum, metric = self.spectrum, self.metric
        upper = spectrum.rates.real + 1j * np.abs(spectrum.rates.imag)
        gaps, modes = np.abs(upper - upper[index]), np.array([metric.unit(mode) for mode in spectrum.modes])
        mixes = np.array([metric.shares(mode) for mode in modes])
        is_alike = (np.linalg.norm(mixes - mixes[index], axis=1) < ALIKE) | (upper.imag > 0)
        turned = metric.orthonormal(self.problem.turned(modes[index]), 0.5)
        shares = (upper[:, None] == upper) @ np.sum(metric.products(modes, turned) ** 2, axis=1)
        is_twin = (shares > 0.5) & (gaps < SLOW * spectrum.scale) & (not self.problem.case.series)
        is_same_kind = (upper.imag > 0) == (upper[index].imag > 0)
        return np.flatnonzero(is_same_kind & is_alike & (is_twin | (gaps <= self.noise)))


@dataclass(frozen=True)
class Track:
    """How the points of one branch are found and examined."""

    family: Family
    is_ground: bool  # Then it has the cell's own symmetry, and no rotation changes it.
    symmetry: Symmetry | None = None
    count: int = 0  # of the rates that are wanted, beyond those that grow

    def settled(self, guess: Array) -> Point:
        """The steady state nearest a guess at its place, on a resolution that is refined if need be."""
        for rounds_left in range(MOST_REFINEMENTS, -1, -1):
            metric = Metric(self.family.at(float(guess[-1])).system, guess[:-1])
            solution = self.solved(guess, along_parameter(len(guess) - 1), metric, None, rounds=40)
            if solution is None:
                raise ComputationError(
                    "Newton's method found no steady state near "
                    + ("the ground state." if self.is_ground else "the run's last one. Has the run settled?")
                )
            point = self.examined(solution, None)
            is_resolved = point.error <= point.problem.case.geometry.tolerance
            if is_resolved or not rounds_left or not self.refine(point):
                break
            guess = self.family.carried(point.x, point.level)
        if solution and self.drifts(solution, point):
            raise ComputationError("the pattern is not steady, but turns for ever: it is a rotating wave.")
        return point

    def solved(
        self,
        guess: Array,
        plane: Array,
        metric: Metric,
        near: Point | None,
        held: Array | None = None,
        rounds: int = 1,
    ) -> Solution | None:
        """Rotations are pinned, and so are the `held` states.

        So are the slow modes of a point `near` that take no part in the branch, if only the mesh forces them.
        That keeps a branch from turning aside where a mesh unfolds a pitchfork.
        """
        problem, error = self.family.at(float(np.clip(guess[-1], 0, 1))), near.error if near else 0.0

        def pins(y: Array) -> Pins:
            firm = self._turns(problem, y, metric, error)
            firm = firm if held is None else metric.orthonormal(np.vstack([firm, held]), 0.3)
            if near is None:
                return Pins(firm, firm[:0])
            modes = near.spectrum.modes[near.spectrum.rates.imag == 0]
            others = np.vstack(
                [firm, metric.unit(near.tangent[:-1] + 1e-12 * y), metric.unit(plane[:-1] + 1e-12 * y)]
            )
            weights = np.append(np.ones(len(firm)), [metric.norm(near.tangent[:-1]), metric.norm(plane[:-1])])
            modes = modes[np.abs(metric.products(modes, others) * weights).max(axis=1) < DORMANT]
            return Pins(firm, _independent(modes, metric), SLOW * near.spectrum.scale, near.slight)

        solution = solved(self.family, guess, plane, metric, pins, rounds)
        if solution is None:
            return None
        x, tangent = (
            np.append(problem.symmetrised(part[:-1], self.symmetry), part[-1])
            for part in (solution.x, solution.tangent)
        )
        if abs(x[-1] - guess[-1]) < 1e-13:
            x[-1] = guess[-1]
        return replace(solution, x=x, tangent=tangent)

    def examined(
        self, solution: Solution, near: Point | None, is_checked: bool = True, least: int = 0
    ) -> Point:
        """With `least` rates or more. If it is not checked, it has the error of the point `near`."""
        problem, y = self.family.at(float(solution.x[-1])), solution.x[:-1]
        problem.prepare(y)
        metric = near.metric.at(problem.system, y) if near else Metric(problem.system, y)
        extra = 0 if self.is_ground else len(problem.rotations)
        count = max(self.count, least, near.spectrum.unstable + 1 if near else 0) + extra
        space = eigenspace(problem, y, metric, count, SPARE + extra, near.spectrum.scales if near else None)
        findings: tuple[Finding, ...] = ()
        error = near.error if near else 0.0
        if is_checked:
            rough = spectrum(space, metric, space.basis[:0], error)
            findings = self._checked(problem, y, metric, rough, extra, near is None)
            error = max(float(finding.errors(finding.scales).max()) for finding in findings)
        rates = spectrum(space, metric, self._turns(problem, y, metric, error), error)
        tangent = metric.unit(solution.tangent)
        return Point(problem, self.family.level, solution.x, tangent, metric, rates, error, findings)

    def drifts(self, solution: Solution, point: Point) -> bool:
        return solution.force > DRIFTING * point.slight

    def refine(self, point: Point) -> bool:
        if is_done := self.family.refine(point.problem, point.findings):
            count = self.family.at(point.place).system.count
            log.info(
                f"the error of {subject(point.problem.case)} was {percent(point.error)}; "
                f"going on with {count:,} unknowns"
            )
        return is_done

    def carried(self, point: Point) -> Point:
        """On the family's present resolution, with the rates that it had."""
        if point.level == self.family.level:
            return point
        x, tangent, *modes = (
            self.family.carried(part, point.level) for part in (point.x, point.tangent, *point.spectrum.modes)
        )
        problem, rates = (
            self.family.at(point.place),
            replace(point.spectrum, modes=np.reshape(modes, (-1, len(x) - 1))),
        )
        metric = point.metric.at(problem.system, x[:-1])
        point = Point(problem, self.family.level, x, tangent, metric, rates, point.error, (), point.event)
        solution = None if point.event else self.solved(x, tangent, metric, point)
        return replace(point, x=solution.x, tangent=solution.tangent) if solution else point

    def _turns(self, problem: Problem, y: Array, metric: Metric, error: float) -> Array:
        """A rotation that changes the state by no more than its error is one of its symmetries."""
        if self.is_ground:
            return np.empty((0, len(y)))
        least = GRADIENT_ERROR * error * metric.spread(y) + FINEST
        return metric.orthonormal(problem.turned(y), min(least, 0.3 * metric.spread(y) + FINEST))

    def _checked(
        self, problem: Problem, y: Array, metric: Metric, rates: Spectrum, extra: int, deep: bool
    ) -> tuple[Finding, ...]:
        """The state, and the sum of the modes that matter. Errors have had the usual time to build up."""
        stage, (lowest, highest) = problem.stage, problem.system.extremes(y)
        signed = lowest < -problem.case.geometry.tolerance * highest
        state = State(Fraction(1 / rates.scale), y, 0 * y, 1e-6 * metric.sizes, signed)
        findings = [stage.check(state, np.maximum(highest, -lowest), deep, None)]
        if count := min(max(self.count, rates.unstable + 1) + extra, len(rates.rates)):
            level = min(rates.excess(count - 1), 0.0) if self.count else 0.0
            findings.append(stage.check_mode(state, rates.modes[:count].sum(axis=0), metric.sizes, level))
        return tuple(findings)


def _independent(modes: Array, metric: Metric) -> Array:
    """Each made orthogonal to those before it, if that leaves much of it."""
    kept = modes[:0]
    for mode in modes:
        rest = mode - metric.products(mode[None], kept)[0] @ kept
        if metric.norm(rest) > 0.3:
            kept = np.vstack([kept, metric.unit(rest)])
    return kept


def warn_of_error(problem: Problem, error: float) -> None:
    case = problem.case
    if error > case.geometry.tolerance:
        remedy = "raise geometry.budget" if case.geometry.adapt else "set geometry.adapt = true"
        log.warning(
            f"{subject(case)} causes an error of about {percent(error)} in the state or its modes, "
            "which is more "
            f"than geometry.tolerance = {case.geometry.tolerance:g}. To lessen it, {remedy}."
        )
