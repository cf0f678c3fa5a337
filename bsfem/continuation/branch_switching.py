"""The first points of the branches that leave a branch point. All calls are collective."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from bsfem.arrays import Array
from bsfem.continuation.corrector import Corrector, Point
from bsfem.continuation.options import BRANCH, ContinuationOptions
from bsfem.continuation.pseudo_arclength import CorrectedPoint
from bsfem.sphere.harmonics import TOP_DEGREE, rms_by_degree, rows_of
from bsfem.sphere.symmetry import Symmetry, symmetries


@dataclass(frozen=True)
class BranchStart:
    """A branch leaves in the `direction`. Two starts with one `line` are its two sides."""

    corrector: Corrector
    line: int
    direction: Array
    solution: CorrectedPoint


class BranchPoint:
    """A branch point, whose critical modes span its kernel."""

    def __init__(self, parent: Corrector, point: Point) -> None:
        self.parent = parent
        self.point = point
        # If a normal form has a fold: a species, and its rms amplitude at the nearest one.
        self.known_fold: tuple[str, float] | None = None
        self.is_reached = False
        self._arrivals: list[tuple[Corrector, Point]] = []
        self.degree = self._degree()

    def arrive(self, corrector: Corrector, point: Point) -> None:
        """Note a branch that ends here, by its last point before."""
        self._arrivals.append((corrector, point))
        self.is_reached = True

    def starts(self) -> Iterator[BranchStart]:
        """Yield a start for each side that is no mirror image of an earlier one, or of an arrival."""
        seen: dict[Symmetry | None, list[Array]] = defaultdict(list)
        amplitude = 0.0
        is_uniform = self.degree == 0
        for line, sign in product(range(len(self._directions())), (1, -1)):
            self.point = self.parent.prolong(self.point)
            symmetry, direction = self._directions()[line]
            corrector = replace(self.parent, is_ground=is_uniform, symmetry=symmetry)
            amplitude = amplitude or self._amplitude(corrector, direction)
            while self._arrivals:
                other, last = self._arrivals.pop()
                toward = other.problem.prolong(last.x, last.level) - self.point.x
                arrived = self._point_at(other, self._within_kernel(toward), amplitude)
                seen[other.symmetry] += [self._signature(arrived)] if arrived else []
            solution = self._point_at(corrector, sign * direction, amplitude)
            if solution and not any(_same(self._signature(solution), other) for other in seen[symmetry]):
                seen[symmetry].append(self._signature(solution))
                yield BranchStart(corrector, line, self._transverse(solution.x - self.point.x), solution)

    @property
    def is_pitchfork(self) -> bool:
        """Whether a branch's two sides are mirror images, or at least leave toward the same side."""
        symmetry, direction = self._directions()[0]
        corrector = replace(self.parent, is_ground=False, symmetry=symmetry)
        amplitude = self._amplitude(corrector, direction)
        sides = [self._point_at(corrector, sign * direction, amplitude) for sign in (1, -1)]
        fractions = [side.x[-1] for side in sides if side]
        return len(fractions) == 2 and abs(np.ptp(fractions) * self.slope) <= self._mesh_shift(amplitude)

    @property
    def slope(self) -> float:
        """The derivative of the critical growth rate by the fraction of the range."""
        return self.point.special.slope if self.point.special else 0.0

    @property
    def _kernel(self) -> Array:
        assert self.point.special
        return self.point.inner.orthonormal(self.point.spectrum.modes[self.point.special.modes])

    def _mesh_shift(self, amplitude: float) -> float:
        """How far the mesh may move a branch of that amplitude, in terms of the critical rate."""
        return BRANCH.clearance * (
            self.point.rate_error + (self.point.special.multiplier if self.point.special else 0.0) / amplitude
        )

    def _degree(self) -> int | None:
        """The degree of the kernel's harmonics, if the state has the whole symmetry of a ball."""
        discretisation = self.point.discretisation
        size = len(self._kernel)
        is_round = discretisation.case.geometry.shape == "ball" and len(discretisation.rotations) == 3
        return size // 2 if self.parent.is_ground and is_round and size % 2 else None

    def _directions(self) -> list[tuple[Symmetry | None, Array]]:
        """On a ball, the patterns of the isotropy types. Elsewhere, enough to find each kind of branch."""
        kernel = self._kernel
        discretisation = self.point.discretisation
        inner = self.point.inner
        l = self.degree
        if l and l <= TOP_DEGREE:
            fields = np.array([list(discretisation.harmonics(mode).values()) for mode in kernel])
            if fields.size and rms_by_degree(fields)[..., l].any():
                strongest = fields[:, rms_by_degree(fields)[0, :, l].argmax(), rows_of(l)]
                mixes = [(one, np.linalg.lstsq(strongest.T, one.pattern)[0]) for one in symmetries(l)]
                return [(one, inner.unit(mix @ kernel)) for one, mix in mixes]
        along = inner.products(self.point.tangent[None, :-1], kernel)[0]
        if np.linalg.norm(along) > 0.5:  # This branch is the one that breaks a symmetry here.
            return [(None, inner.unit(along @ kernel))]
        # Random states give the same directions, whatever basis the kernel has on these ranks.
        noise = np.array(
            [
                discretisation.space.random(k) * discretisation.space.repeat(inner.sizes)
                for k in range(len(kernel))
            ]
        )
        axes = np.linalg.qr(inner.products(kernel, noise))
        kernel = (axes.Q * np.sign(axes.R.diagonal())).T @ kernel
        turns = inner.products(discretisation.rotation_derivatives(kernel[0]), kernel)
        by_rotation = np.sum(np.linalg.svd(turns, compute_uv=False) > 0.5) if len(turns) else 0
        count = 1 if len(kernel) - by_rotation <= 1 else BRANCH.directions * len(kernel)
        return [(None, direction) for direction in _scattered(len(kernel), count) @ kernel]

    def _within_kernel(self, state: Array) -> Array:
        kernel = self._kernel
        inner = self.point.inner
        return inner.unit(inner.products(state[None, : kernel.shape[1]], kernel)[0] @ kernel)

    def _transverse(self, change: Array) -> Array:
        """A change made orthogonal to the old branch, so that its normal plane does not meet that nearby."""
        point = self.point
        return point.inner.unit(change - point.inner.dot(change, point.tangent) * point.tangent)

    def _amplitude(self, corrector: Corrector, direction: Array) -> float:
        """An amplitude short of the normal form's fold, but large enough for the mesh to play no part."""
        amplitude = min(BRANCH.first_amplitude, self._fold_amplitude(direction) / 2)
        point = self.point
        longest = ContinuationOptions.longest_step
        for _ in range(12):
            sides = [self._point_at(corrector, sign * direction, amplitude) for sign in (1, -1)]
            shifts = [abs(side.x[-1] - point.fraction) if side else np.inf for side in sides]
            if max(shifts) > longest and amplitude > BRANCH.least_amplitude:
                amplitude /= 3
            elif abs(max(shifts) * self.slope) < self._mesh_shift(amplitude) and 4 * max(shifts) < longest:
                if 2 * amplitude > BRANCH.most_amplitude or not point.discretisation.breaks_symmetry:
                    break
                amplitude *= 2
            else:
                break
        return amplitude

    def _fold_amplitude(self, direction: Array) -> float:
        if self.known_fold is None:
            return np.inf
        species, amplitude = self.known_fold
        index = self.point.discretisation.space.names.index(species)
        rms = self.point.inner.shares(direction)[index] * self.point.inner.sizes[index]
        return max(float(amplitude / rms), 20 * BRANCH.least_amplitude)

    def _point_at(self, corrector: Corrector, direction: Array, amplitude: float) -> CorrectedPoint | None:
        """The point at an amplitude. With no known symmetry, it is then let go to find its own direction."""
        point = self.point
        normal = self._transverse(np.append(direction, 0.0))
        kernel = self._kernel
        others = kernel - np.outer(point.inner.products(kernel, direction[None]), direction)
        near = replace(
            point, spectrum=replace(point.spectrum, rates=point.spectrum.rates[:0], modes=kernel[:0])
        )
        held = point.inner.orthonormal(others, 0.5)
        solution = corrector.correct(point.x + amplitude * normal, normal, point.inner, near, held, rounds=3)
        if solution and not corrector.symmetry and len(self._directions()) > 1:
            solution = corrector.correct(solution.x, normal, point.inner, near, rounds=8)
            if solution:  # Back to the amplitude that was asked for, so that branches can be compared.
                normal = self._transverse(np.append(self._within_kernel(solution.x - point.x), 0.0))
                share = amplitude / point.inner.dot(solution.x - point.x, normal)
                solution = corrector.correct(
                    point.x + share * (solution.x - point.x), normal, point.inner, near, rounds=4
                )
        return solution if solution and point.inner.norm(solution.x[:-1] - point.x[:-1]) < 0.5 else None

    def _signature(self, solution: CorrectedPoint) -> Array:
        """What no symmetry changes: the critical rate at its parameter, and the extremes of its change."""
        point = self.point
        change = solution.x - self.point.x
        extremes = np.ravel(
            point.discretisation.space.extremes(self._transverse(change)[:-1]) / point.inner.sizes
        )
        return np.append(change[-1] * self.slope / self._mesh_shift(point.inner.norm(change[:-1])), extremes)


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
    return bool(
        gaps[0] <= 1 + 0.01 * abs(first[0]) and gaps[1:].max() < BRANCH.same_peaks * np.abs(first[1:]).max()
    )
