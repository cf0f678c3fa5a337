"""The first points of the branches that leave a branch point. All calls are collective."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from bsfem.analysis.bifurcations import Bifurcation
from bsfem.analysis.sphere.harmonics import TOP_DEGREE, rms_by_degree, rows_of
from bsfem.analysis.sphere.symmetry import Symmetry, symmetries
from bsfem.arrays import Array
from bsfem.steady.following import LONGEST
from bsfem.steady.newton import Solution
from bsfem.steady.points import Point, Track

FIRST, LEAST, MOST = 0.01, 1e-4, 0.2  # amplitudes, in the metric
CLEAR = 3  # times a rate's error: how far from onset a branch must start for the mesh not to bend it
TRIES = 4  # directions for each dimension of a kernel whose symmetry is not known
SAME_PEAKS = 0.1  # of the amplitude: the nodes of a mesh miss a peak by less


@dataclass(frozen=True)
class Seed:
    """A branch leaves in the `direction`. Two seeds with one `line` are its two sides."""

    track: Track
    line: int
    direction: Array
    solution: Solution


class Fork:
    """A branch point, whose critical modes span its kernel."""

    def __init__(self, parent: Track, point: Point) -> None:
        self.parent, self.point = parent, point
        self.theory: Bifurcation | None = None
        self.is_reached = False
        self._arrivals: list[tuple[Track, Point]] = []
        self.degree = self._degree()

    def arrive(self, track: Track, point: Point) -> None:
        """Note a branch that ends here, by its last point before."""
        self._arrivals.append((track, point))
        self.is_reached = True

    def seeds(self) -> Iterator[Seed]:
        """One for each side that is no mirror image of an earlier one, or of a branch that ended here."""
        seen: dict[Symmetry | None, list[Array]] = defaultdict(list)
        amplitude, is_uniform = 0.0, self.degree == 0
        for line, sign in product(range(len(self._directions())), (1, -1)):
            self.point = self.parent.carried(self.point)
            symmetry, direction = self._directions()[line]
            track = replace(self.parent, is_ground=is_uniform, symmetry=symmetry)
            amplitude = amplitude or self._amplitude(track, direction)
            while self._arrivals:
                other, last = self._arrivals.pop()
                toward = other.family.carried(last.x, last.level) - self.point.x
                arrived = self._left(other, self._within_kernel(toward), amplitude)
                seen[other.symmetry] += [self._signature(arrived)] if arrived else []
            solution = self._left(track, sign * direction, amplitude)
            if solution and not any(_same(self._signature(solution), other) for other in seen[symmetry]):
                seen[symmetry].append(self._signature(solution))
                yield Seed(track, line, self._across(solution.x - self.point.x), solution)

    @property
    def is_pitchfork(self) -> bool:
        """Whether a branch's two sides are mirror images, or at least leave toward the same side."""
        symmetry, direction = self._directions()[0]
        track = replace(self.parent, is_ground=False, symmetry=symmetry)
        amplitude = self._amplitude(track, direction)
        sides = [self._left(track, sign * direction, amplitude) for sign in (1, -1)]
        places = [side.x[-1] for side in sides if side]
        return len(places) == 2 and abs(np.ptp(places) * self.slope) <= self._doubt(amplitude)

    @property
    def slope(self) -> float:
        return self.point.event.slope if self.point.event else 0.0

    @property
    def _kernel(self) -> Array:
        assert self.point.event
        return self.point.metric.orthonormal(self.point.spectrum.modes[self.point.event.modes])

    def _doubt(self, amplitude: float) -> float:
        """How far the mesh may move a branch of that amplitude, in terms of the critical rate."""
        return CLEAR * (self.point.noise + (self.point.event.force if self.point.event else 0.0) / amplitude)

    def _degree(self) -> int | None:
        """Of the kernel's harmonics, if the state has the whole symmetry of a ball."""
        problem, size = self.point.problem, len(self._kernel)
        is_round = problem.case.geometry.shape == "ball" and len(problem.rotations) == 3
        return size // 2 if self.parent.is_ground and is_round and size % 2 else None

    def _directions(self) -> list[tuple[Symmetry | None, Array]]:
        """On a ball, the patterns of the isotropy types. Elsewhere, enough to find each kind of branch."""
        kernel, problem, metric, l = self._kernel, self.point.problem, self.point.metric, self.degree
        if l and l <= TOP_DEGREE:
            fields = np.array([list(problem.stage.harmonics(mode).values()) for mode in kernel])
            if fields.size and rms_by_degree(fields)[..., l].any():
                strongest = fields[:, rms_by_degree(fields)[0, :, l].argmax(), rows_of(l)]
                mixes = [(one, np.linalg.lstsq(strongest.T, one.pattern)[0]) for one in symmetries(l)]
                return [(one, metric.unit(mix @ kernel)) for one, mix in mixes]
        along = metric.products(self.point.tangent[None, :-1], kernel)[0]
        if np.linalg.norm(along) > 0.5:  # This branch is the one that breaks a symmetry here.
            return [(None, metric.unit(along @ kernel))]
        # Random states give the same directions, whatever basis the kernel has on these ranks.
        noise = np.array(
            [problem.random(k) * problem.system.spread(metric.sizes) for k in range(len(kernel))]
        )
        axes = np.linalg.qr(metric.products(kernel, noise))
        kernel = (axes.Q * np.sign(axes.R.diagonal())).T @ kernel
        turns = metric.products(problem.turned(kernel[0]), kernel)
        by_rotation = np.sum(np.linalg.svd(turns, compute_uv=False) > 0.5) if len(turns) else 0
        count = 1 if len(kernel) - by_rotation <= 1 else TRIES * len(kernel)
        return [(None, direction) for direction in _scattered(len(kernel), count) @ kernel]

    def _within_kernel(self, state: Array) -> Array:
        kernel, metric = self._kernel, self.point.metric
        return metric.unit(metric.products(state[None, : kernel.shape[1]], kernel)[0] @ kernel)

    def _across(self, change: Array) -> Array:
        """At right angles to the old branch, which a plane with this normal then does not meet nearby."""
        point = self.point
        return point.metric.unit(change - point.metric.dot(change, point.tangent) * point.tangent)

    def _amplitude(self, track: Track, direction: Array) -> float:
        """Small, and short of the normal form's fold; but large enough for the mesh to play no part."""
        amplitude, point = min(FIRST, self._fold(direction) / 2), self.point
        for _ in range(12):
            sides = [self._left(track, sign * direction, amplitude) for sign in (1, -1)]
            shifts = [abs(side.x[-1] - point.place) if side else np.inf for side in sides]
            if max(shifts) > LONGEST and amplitude > LEAST:
                amplitude /= 3
            elif abs(max(shifts) * self.slope) < self._doubt(amplitude) and 4 * max(shifts) < LONGEST:
                if 2 * amplitude > MOST or point.problem.case.series:
                    break
                amplitude *= 2
            else:
                break
        return amplitude

    def _fold(self, direction: Array) -> float:
        folds = [abs(b.fold[1]) for b in self.theory.branches if b.fold] if self.theory else []
        if not (folds and self.theory):
            return np.inf
        index = self.point.problem.system.names.index(self.theory.species)
        rms = self.point.metric.shares(direction)[index] * self.point.metric.sizes[index]
        return max(float(min(folds) / rms), 20 * LEAST)

    def _left(self, track: Track, direction: Array, amplitude: float) -> Solution | None:
        """The point at an amplitude. With no known symmetry, it is then let go to find its own direction."""
        point, plane, kernel = self.point, self._across(np.append(direction, 0.0)), self._kernel
        others = kernel - np.outer(point.metric.products(kernel, direction[None]), direction)
        near = replace(
            point, spectrum=replace(point.spectrum, rates=point.spectrum.rates[:0], modes=kernel[:0])
        )
        held = point.metric.orthonormal(others, 0.5)
        solution = track.solved(point.x + amplitude * plane, plane, point.metric, near, held, rounds=3)
        if solution and not track.symmetry and len(self._directions()) > 1:
            solution = track.solved(solution.x, plane, point.metric, near, rounds=8)
            if solution:  # Back to the amplitude that was asked for, so that branches can be compared.
                plane = self._across(np.append(self._within_kernel(solution.x - point.x), 0.0))
                share = amplitude / point.metric.dot(solution.x - point.x, plane)
                solution = track.solved(
                    point.x + share * (solution.x - point.x), plane, point.metric, near, rounds=4
                )
        return solution if solution and point.metric.norm(solution.x[:-1] - point.x[:-1]) < 0.5 else None

    def _signature(self, solution: Solution) -> Array:
        """What no symmetry changes: the rate at the point's place, and the extremes of its change."""
        point, change = self.point, solution.x - self.point.x
        extremes = np.ravel(point.problem.system.extremes(self._across(change)[:-1]) / point.metric.sizes)
        return np.append(change[-1] * self.slope / self._doubt(point.metric.norm(change[:-1])), extremes)


def _scattered(dimension: int, count: int) -> Array:
    """Unit vectors, each as far as it can be from the lines of those before it."""
    options = np.random.default_rng(0).standard_normal((100 * count, dimension))
    options /= np.linalg.norm(options, axis=1, keepdims=True)
    chosen = np.eye(1, dimension)
    while len(chosen) < count:
        chosen = np.vstack([chosen, options[np.abs(options @ chosen.T).max(axis=1).argmin()]])
    return chosen


def _same(first: Array, second: Array) -> bool:
    gaps = np.abs(first - second)
    return bool(gaps[0] <= 1 + 0.01 * abs(first[0]) and gaps[1:].max() < SAME_PEAKS * np.abs(first[1:]).max())
