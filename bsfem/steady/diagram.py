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
from bsfem.analysis.ranges import Range
from bsfem.analysis.scope import outside_theory
from bsfem.analysis.sphere.naming import UNIFORM, name_pattern
from bsfem.case.case import Case
from bsfem.case.loading import CaseLike
from bsfem.errors import BsfemError, InputError, Interrupted, collected_warnings, dispensable, log
from bsfem.parallel import Comm
from bsfem.plots.diagrams import branches_figure
from bsfem.simulation.setup import joined
from bsfem.steady import records
from bsfem.steady.events import Unclear
from bsfem.steady.following import LOOP, Walk
from bsfem.steady.logbook import Data, Logbook, reserve
from bsfem.steady.opening import steady_case
from bsfem.steady.points import Point, Track, warn_of_error
from bsfem.steady.starting import first_point
from bsfem.steady.switching import Fork, Seed
from bsfem.storage.ownership import OutputFolder, owned
from bsfem.storage.products import BRANCHES


def branches(
    case: CaseLike,
    vary: str,
    between: Sequence[float],
    *,
    start: str | os.PathLike[str] | None = None,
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
        case = steady_case(case, start)
        varied = _checked(case, Range.of(case.model, vary, between), at, degree, depth, max_points, out)
        comm = joined(case, comm)
        folder = stack.enter_context(owned(comm, out, BRANCHES))
        folder.do(reserve)
        track, point = first_point(case, varied, comm)
        explorer = _Explorer(
            case, track, Logbook(case.title, track.family.range or varied, folder), max_points
        )
        failure = None
        try:
            explorer.explore(point, degree, depth)
        except BsfemError as error:
            failure = error
        track.family.release()
        if worst := explorer.logbook.worst:
            warn_of_error(worst.problem, worst.error)
        data = explorer.logbook.data
        data["status"] = (
            "interrupted" if isinstance(failure, Interrupted) else "failed" if failure else "finished"
        )
        data |= {"solver": records.described(track.family.at(0.0)), "warnings": list(dict.fromkeys(warnings))}
        explorer.logbook.write()
        folder.do(explorer.draw)
    if failure:
        raise type(failure)(f"{failure}" + (f" What was found is kept in {out}." if folder else ""))
    return data


def _checked(
    case: Case, varied: Range, at: Sequence[float], degree: int | None, depth: int, most: int, out: Any
) -> Range:
    if outside := [value for value in at if not min(varied.ends) <= value <= max(varied.ends)]:
        raise InputError(f"--at: {outside[0]:g} lies outside the range of {varied.name}.")
    if degree is not None and (degree < 0 or case.geometry.shape != "ball"):
        raise InputError("--degree is for a ball, and cannot be negative. Leave it out.")
    if depth < 0 or most < 1:
        raise InputError("--depth cannot be negative, and --max-points must be at least 1.")
    if out is not None and case.start and Path(out).resolve() / "states" in case.start.resolve().parents:
        raise InputError(
            f"the diagram would replace the one in {out}, from which it starts. Choose another --out."
        )
    return replace(varied, marks=tuple(map(float, at)))


@dataclass(frozen=True)
class _Stem:
    """A branch that has been followed, with its branch points."""

    number: int
    forks: list[Fork]


class _Explorer:
    def __init__(self, case: Case, track: Track, logbook: Logbook, most: int) -> None:
        self.case, self.track, self.logbook, self.most = case, track, logbook, most
        self.theories: list[Bifurcation] = []  # the normal forms of the points at which it has switched
        self._stops = sorted({logbook.range.place(value) for value in logbook.range.marks})
        self._located = cache(lambda l: located(case, l, logbook.range.name, logbook.range.ends))

    def explore(self, start: Point, degree: int | None, depth: int) -> None:
        branch = self.logbook.begin(self._name(self.track, start), None)
        stem = _Stem(0, [])
        self.logbook.add(branch, start)
        for sign in (-1, 1) if self.case.start else (1,):
            if LOOP not in branch["ends"]:
                _reverse(branch)
                walk = Walk(self.track, replace(start, tangent=sign * start.tangent), self.most, self._stops)
                self._follow(branch, stem, walk, walk)
        stems = [stem]
        for _ in range(depth):
            chosen = [(s, f) for s in stems for f in s.forks if degree is None or f.degree == degree]
            stems = [child for stem, fork in chosen for child in self._switch(stem, fork)]

    def draw(self, output: OutputFolder) -> None:
        """Draw the diagram. For rank 0."""
        with dispensable("draw the diagram"):
            picture = output.claim("branches.png")
            branches_figure(self.logbook.data, self.logbook.sketches, self.theories, picture)

    def _switch(self, parent: _Stem, fork: Fork) -> Iterator[_Stem]:
        fork.theory, lines = self._theory(fork), dict[int, tuple[Data, _Stem]]()
        self.theories += [fork.theory] if fork.theory else []
        for seed in fork.seeds():
            origin = replace(fork.point, tangent=seed.direction)
            first = seed.track.examined(seed.solution, origin)
            if not 0 <= first.place <= 1:
                continue
            if seed.line in lines:  # The other side makes it one branch, which passes through the point.
                branch, stem = lines[seed.line]
                _reverse(branch)
                branch["points"].pop()
            else:
                branch = self.logbook.begin(self._name(seed.track, first), parent.number)
                stem = _Stem(self.logbook.number(branch), [])
            self.logbook.add(branch, origin, fork.degree, is_special=seed.line in lines)
            lines[seed.line] = branch, stem
            self._leave(parent, seed, origin, first, branch, stem)
        if not (lines or fork.is_reached):
            value = self.logbook.range.value(fork.point.place)
            log.warning(f"no branch was found to leave the point at {self.logbook.range.name} = {value:.7g}.")
        yield from (stem for _, stem in lines.values())

    def _leave(
        self, parent: _Stem, seed: Seed, origin: Point, first: Point, branch: Data, stem: _Stem
    ) -> None:
        length = first.metric.norm(first.x - origin.x)
        targets = [other.point for other in parent.forks]
        walk = Walk(seed.track, first, self.most, self._stops, targets, length)
        try:
            opening = walk.with_stops([origin, first])
        except Unclear:
            opening = [first]
            log.warning(f"--at: a value is too near the start of branch {stem.number} to get a point on it.")
        self._follow(branch, stem, walk, chain(opening, walk))
        if walk.met is not None:
            parent.forks[walk.met].arrive(seed.track, walk.last)

    def _follow(self, branch: Data, stem: _Stem, walk: Walk, points: Iterable[Point]) -> None:
        farthest = None
        for point in points:
            is_fork = point.event and point.event.kind == "branch" and not walk.reason
            fork = Fork(walk.track, point) if is_fork else None
            stem.forks.extend([fork] if fork else [])
            self.logbook.add(branch, point, fork.degree if fork else None)
            if not farthest or point.metric.spread(point.x) >= farthest[0].metric.spread(farthest[0].x):
                farthest = point, branch["points"][-1]
        if farthest:
            self.logbook.sketch(branch, *farthest)
        branch["ends"].append(walk.reason)
        speak = log.info if walk.is_complete else log.warning
        value = branch["points"][-1]["value"]
        speak(f"branch {stem.number} ends at {self.logbook.range.name} = {value:.7g}: {walk.reason}.")

    def _theory(self, fork: Fork) -> Bifurcation | None:
        """The normal form at a point of a ball's ground state."""
        if fork.degree is None or outside_theory(self.case):
            return None
        with suppress(BsfemError):
            points = [p for p in self._located(fork.degree) if p.normal_form and p.C11 and not p.frequency]
            gaps = [abs(self.logbook.range.place(point.value) - fork.point.place) for point in points]
            if (
                gaps
                and min(gaps) * abs(fork.slope) < 1e-3 * fork.point.spectrum.scale + 10 * fork.point.noise
            ):
                return points[int(np.argmin(gaps))]
        return None

    def _name(self, track: Track, point: Point) -> str | None:
        if self.case.geometry.shape != "ball":
            return None
        if track.symmetry or (track.is_ground and len(point.problem.rotations) == 3):
            return track.symmetry.name if track.symmetry else UNIFORM
        fields = point.problem.stage.harmonics(point.x[:-1]).values()
        names = (name_pattern(field, max(point.error, 1e-7)).symmetry for field in fields)
        return next((name for name in names if name != UNIFORM), UNIFORM)


def _reverse(branch: Data) -> None:
    for key in ("points", "special", "ends"):
        branch[key].reverse()
