"""A bifurcation diagram: one branch of steady states, and those that leave it."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from bsfem import signals
from bsfem.analysis.bifurcations import Bifurcation, located
from bsfem.analysis.scope import outside_theory
from bsfem.case.case import Case
from bsfem.case.loading import CaseLike
from bsfem.continuation.branch_switching import BranchPoint, BranchStart
from bsfem.continuation.corrector import Corrector, Point, warn_of_error
from bsfem.continuation.options import ContinuationOptions
from bsfem.continuation.pseudo_arclength import LOOP, Continuation, StepRejected
from bsfem.continuation.ranges import Range
from bsfem.continuation.steady_curve import SteadyCurve
from bsfem.errors import BsfemError, InputError, Interrupted, collected_warnings, dispensable, log
from bsfem.parallel import Comm
from bsfem.plots.diagrams import branches_figure
from bsfem.simulation.solution import Start
from bsfem.sphere.naming import UNIFORM, name_pattern
from bsfem.steady import records
from bsfem.steady.diagram_writer import Data, DiagramWriter, reserve
from bsfem.steady.first_point import first_point
from bsfem.steady.steady_case import SteadyCase
from bsfem.storage.ownership import OutputFolder, owned
from bsfem.storage.products import BRANCHES


def branches(
    case: CaseLike,
    vary: str,
    between: Sequence[float],
    *,
    start: Start = None,
    degree: int | None = None,
    at: Sequence[float] = (),
    depth: int = 1,
    max_points: int = 200,
    out: str | os.PathLike[str] | None = None,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """Follow the ground state from the first end of a range, and the branches that leave it. Collective.

    With `start`, it begins at the steady state nearest that run's last one, and goes both ways. `depth` is
    how many times over it switches branches; on a ball, `degree` limits that to the bifurcations of one
    degree. Each value in `at` gets a point of its own. With `out`, the table, the states and the diagram are
    written there.
    """
    with collected_warnings() as warnings, signals.deferred(), ExitStack() as stack:
        steady = SteadyCase.of(case, start, comm)
        case = steady.case
        varied = _checked(case, Range.of(case.model, vary, between), at, degree, depth, max_points, out)
        folder = stack.enter_context(owned(steady.comm, out, BRANCHES))
        folder.do(reserve)
        corrector, point = first_point(steady, varied)
        diagram = _Diagram(
            case, corrector, DiagramWriter(case.title, corrector.problem.range or varied, folder), max_points
        )
        failure = None
        try:
            diagram.compute(point, degree, depth)
        except BsfemError as error:
            failure = error
        corrector.problem.release()
        if worst := diagram.writer.worst:
            warn_of_error(worst.discretisation, worst.error)
        data = diagram.writer.data
        data["status"] = (
            "interrupted" if isinstance(failure, Interrupted) else "failed" if failure else "finished"
        )
        data |= {
            "solver": records.described(corrector.problem.at(0.0)),
            "warnings": list(dict.fromkeys(warnings)),
        }
        diagram.writer.write()
        folder.do(diagram.draw)
    if failure:
        raise type(failure)(f"{failure}" + (f" What was found is kept in {out}." if folder else ""))
    return data


def _checked(
    case: Case, varied: Range, at: Sequence[float], degree: int | None, depth: int, max_points: int, out: Any
) -> Range:
    if outside := [value for value in at if not min(varied.ends) <= value <= max(varied.ends)]:
        raise InputError(f"--at: {outside[0]:g} lies outside the range of {varied.name}.")
    if degree is not None and (degree < 0 or case.geometry.shape != "ball"):
        raise InputError("--degree is for a ball, and cannot be negative. Leave it out.")
    if depth < 0 or max_points < 1:
        raise InputError("--depth cannot be negative, and --max-points must be at least 1.")
    if out is not None and case.start and Path(out).resolve() / "states" in case.start.resolve().parents:
        raise InputError(
            f"the diagram would replace the one in {out}, from which it starts. Choose another --out."
        )
    return replace(varied, marks=tuple(map(float, at)))


@dataclass(frozen=True)
class _Followed:
    """A branch that has been followed, with its branch points."""

    number: int
    branch_points: list[BranchPoint]


class _Diagram:
    def __init__(self, case: Case, corrector: Corrector, writer: DiagramWriter, max_points: int) -> None:
        self.case = case
        self.corrector = corrector
        self.writer = writer
        self.options = ContinuationOptions(max_points=max_points)
        self.theories: list[Bifurcation] = []  # the normal forms of the points at which it has switched
        self._stops = sorted({writer.range.fraction(value) for value in writer.range.marks})
        self._located = cache(lambda l: located(case, l, writer.range.name, writer.range.ends))

    def compute(self, start: Point, degree: int | None, depth: int) -> None:
        branch = self.writer.begin(self._name(self.corrector, start), None)
        followed = _Followed(0, [])
        self.writer.add(branch, start)
        for sign in (1,) if self.corrector.is_ground else (-1, 1):
            if LOOP not in branch["ends"]:
                _reverse(branch)
                curve = SteadyCurve(self.corrector, start, self._stops)
                continuation = Continuation(curve, replace(start, tangent=sign * start.tangent), self.options)
                self._follow(branch, followed, self.corrector, continuation)
        generation = [followed]
        for _ in range(depth):
            chosen = [
                (s, f) for s in generation for f in s.branch_points if degree is None or f.degree == degree
            ]
            generation = [
                child for followed, branch_point in chosen for child in self._switch(followed, branch_point)
            ]

    def draw(self, output: OutputFolder) -> None:
        """Draw the diagram. For rank 0."""
        with dispensable("draw the diagram"):
            picture = output.claim("branches.png")
            branches_figure(self.writer.data, self.writer.sketches, self.theories, picture)

    def _switch(self, parent: _Followed, branch_point: BranchPoint) -> Iterator[_Followed]:
        if theory := self._theory(branch_point):
            self.theories.append(theory)
            folds = [abs(branch.fold[1]) for branch in theory.branches if branch.fold]
            branch_point.known_fold = (theory.species, min(folds)) if folds else None
        lines = dict[int, tuple[Data, _Followed]]()
        for start in branch_point.starts():
            origin = replace(branch_point.point, tangent=start.direction)
            first = start.corrector.examine(start.solution, origin)
            if not 0 <= first.fraction <= 1:
                continue
            if start.line in lines:  # The other side makes it one branch, which passes through the point.
                branch, followed = lines[start.line]
                _reverse(branch)
                branch["points"].pop()
            else:
                branch = self.writer.begin(self._name(start.corrector, first), parent.number)
                followed = _Followed(self.writer.number(branch), [])
            self.writer.add(branch, origin, branch_point.degree, is_special=start.line in lines)
            lines[start.line] = branch, followed
            self._leave(parent, start, origin, first, branch, followed)
        if not (lines or branch_point.is_reached):
            value = self.writer.range.value(branch_point.point.fraction)
            log.warning(f"no branch was found to leave the point at {self.writer.range.name} = {value:.7g}.")
        yield from (followed for _, followed in lines.values())

    def _leave(
        self,
        parent: _Followed,
        start: BranchStart,
        origin: Point,
        first: Point,
        branch: Data,
        followed: _Followed,
    ) -> None:
        options = replace(self.options, first_step=first.inner.norm(first.x - origin.x))
        targets = [other.point for other in parent.branch_points]
        curve = SteadyCurve(start.corrector, first, self._stops)
        continuation = Continuation(curve, first, options, targets)
        try:
            opening = curve.with_stops([origin, first])
        except StepRejected:
            opening = [first]
            log.warning(
                f"--at: a value is too near the start of branch {followed.number} to get a point on it."
            )
        self._follow(branch, followed, start.corrector, continuation, opening)
        if continuation.met is not None:
            parent.branch_points[continuation.met].arrive(start.corrector, continuation.last)

    def _follow(
        self,
        branch: Data,
        followed: _Followed,
        corrector: Corrector,
        continuation: Continuation[Point],
        opening: Iterable[Point] = (),
    ) -> None:
        farthest = None
        for point in chain(opening, continuation):
            is_branch_point = point.special and point.special.kind == "branch" and not continuation.reason
            branch_point = BranchPoint(corrector, point) if is_branch_point else None
            followed.branch_points.extend([branch_point] if branch_point else [])
            self.writer.add(branch, point, branch_point.degree if branch_point else None)
            if not farthest or point.inner.nonuniformity(point.x) >= farthest[0].inner.nonuniformity(
                farthest[0].x
            ):
                farthest = point, branch["points"][-1]
        if farthest:
            self.writer.sketch(branch, *farthest)
        branch["ends"].append(continuation.reason)
        speak = log.info if continuation.is_complete else log.warning
        value = branch["points"][-1]["value"]
        speak(
            f"branch {followed.number} ends at {self.writer.range.name} = {value:.7g}: {continuation.reason}."
        )

    def _theory(self, branch_point: BranchPoint) -> Bifurcation | None:
        """The normal form at a point of a ball's ground state."""
        if branch_point.degree is None or outside_theory(self.case):
            return None
        with suppress(BsfemError):
            points = [
                p for p in self._located(branch_point.degree) if p.normal_form and p.C11 and not p.frequency
            ]
            gaps = [
                abs(self.writer.range.fraction(point.value) - branch_point.point.fraction) for point in points
            ]
            if (
                gaps
                and min(gaps) * abs(branch_point.slope)
                < 1e-3 * branch_point.point.spectrum.scale + 10 * branch_point.point.rate_error
            ):
                return points[int(np.argmin(gaps))]
        return None

    def _name(self, corrector: Corrector, point: Point) -> str | None:
        if self.case.geometry.shape != "ball":
            return None
        if corrector.symmetry or (corrector.is_ground and len(point.discretisation.rotations) == 3):
            return corrector.symmetry.name if corrector.symmetry else UNIFORM
        fields = point.discretisation.harmonics(point.x[:-1]).values()
        names = (name_pattern(field, max(point.error, 1e-7)).symmetry for field in fields)
        return next((name for name in names if name != UNIFORM), UNIFORM)


def _reverse(branch: Data) -> None:
    for key in ("points", "special", "ends"):
        branch[key].reverse()
