"""Solving for a few species at a time, in a fixed number of Gauss-Seidel sweeps. All calls are collective.

Within one step, most species hardly act back on each other. Those that do are factorised together, and the
rest apart, at a small share of the cost of the whole matrix. A fixed number of sweeps is a linear map, and so
the exact solve for another W: the scheme keeps its order, and its error estimate covers the difference.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, combinations
from typing import Any

import numpy as np
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.fem.exchange import share_array
from bsfem.fem.linear.factor_cache import FactorCache, Group, Pattern, Submatrix
from bsfem.fem.linear.options import LINEAR

type Waves = list[list[Group]]


@dataclass(frozen=True)
class Matrix:
    """A whole coupled matrix, which every rank holds."""

    pattern: Pattern
    values: Array
    is_partial: bool  # It holds just the linear terms of a nonlinear model, and so never goes stale.

    def part(self, group: Group, sources: Group) -> Any:
        """Return a group's rows in the columns of some species, as a PETSc matrix."""
        submatrix = self.pattern.submatrix(group, sources)
        return submatrix.matrix(self.values[submatrix.entries])


class _Block:
    """The equations of one group. Only the rank that owns it has the factors."""

    def __init__(self, cache: FactorCache, matrix: Matrix, group: Group, owner: int) -> None:
        pattern = matrix.pattern
        self.cache = cache
        self.owner = owner
        self.rows = pattern.rows(group)
        self.solution = np.empty(len(self.rows))
        self._right = np.empty(len(self.rows))
        self.is_here = owner == cache.comm.rank
        if self.is_here:
            submatrix = pattern.submatrix(group, group)
            self._scales = _symmetrising(
                submatrix, matrix.values[submatrix.entries], pattern.species[self.rows]
            )
            self._factors = cache.take(
                submatrix, matrix.values[submatrix.entries] * self._scales[submatrix.rows]
            )
            self._links = matrix.part(group, tuple(j for j in range(len(pattern.links)) if j not in group))
            self._x = _vector(self.solution)
            self._b = _vector(self._right)

    def solve(self, rhs: Array, others: Any) -> None:
        self._links.mult(others, self._b)
        np.subtract(rhs[self.rows], self._right, out=self._right)
        self._right *= self._scales
        self._factors.solve(self._b, self._x)

    def close(self) -> None:
        if self.is_here:
            self.cache.put_back(self._factors)
            for part in (self._links, self._x, self._b):
                part.destroy()


class GaussSeidel:
    """Groups that do not need each other's results stand in one wave, and the ranks share them out."""

    name = "sweeps by species"
    cheapness = 2  # times that of one factorisation of the whole matrix
    is_exact = False

    def __init__(self, cache: FactorCache, matrix: Matrix, waves: Waves) -> None:
        self.cache = cache
        self.comm = cache.comm
        self.pattern = matrix.pattern
        self.iterations = 1
        self._waves = [
            [_Block(cache, matrix, group, k % cache.comm.size) for k, group in enumerate(wave)]
            for wave in waves
        ]
        self._left = LINEAR.explicit_sweep_error if matrix.is_partial else LINEAR.sweep_error
        self._whole = np.zeros(len(matrix.pattern.species))
        self._vector = _vector(self._whole)

    def __call__(self, rhs: Array) -> Array:
        self._whole[:] = 0
        whole_side = share_array(self.comm, rhs, self.cache.counts)
        for _ in range(self.iterations):
            self._sweep(whole_side)
        return self._whole[self.cache.own].copy()

    def choose_sweeps(self, sizes: Array, most: int) -> bool:
        """Choose the number of sweeps, by how fast they remove an error. Tell whether `most` will do."""
        species = self.pattern.species
        # Uneven, since the state itself is often an error that the kinetics do not feel.
        self._whole[:] = (sizes * (1 + np.cos(2.4 * np.arange(len(sizes)) + 1) / 2))[species]
        for self.iterations in range(1, most + 1):
            self._sweep(np.zeros(len(species)))
            if np.all(_rms(species, self._whole) <= self._left * sizes):
                return True
        return False

    def response(self, i: int, change: Array) -> Array:
        """Return how a species that is a group by itself answers a change in the others."""
        self._whole[:] = change
        block = next(b for wave in self._waves for b in wave if self.pattern.species[b.rows[0]] == i)
        self._solve([block], np.zeros(len(change)))
        return np.where(self.pattern.species == i, self._whole, 0.0)

    def close(self) -> None:
        self._vector.destroy()
        for wave in self._waves:
            for block in wave:
                block.close()

    def _sweep(self, rhs: Array) -> None:
        for wave in self._waves:
            self._solve(wave, rhs)

    def _solve(self, wave: list[_Block], rhs: Array) -> None:
        for block in wave:
            if block.is_here:
                block.solve(rhs, self._vector)
        for block in wave:
            self.comm.Bcast(block.solution, block.owner)
            self._whole[block.rows] = block.solution


class GaussSeidelPlanner:
    """Makes sweeps for the matrices of one system, where they pay."""

    def __init__(self, cache: FactorCache) -> None:
        self.cache = cache
        self._plans: dict[Any, Waves | None] = {}

    def __call__(self, distributed: Any, shift: float, is_partial: bool, sizes: Array) -> GaussSeidel | None:
        """Matrices of one kind are alike, and keep their groups while those serve."""
        kind = shift, is_partial
        if self._plans.get(kind, ()) is None:
            return None
        matrix = Matrix(*self.cache.shared(distributed), is_partial)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
        # The plan for half the step often needs just one sweep too, and spares the search.
        known = [(self._plans.get(kind), LINEAR.most_sweeps), (self._plans.get((2 * shift, is_partial)), 1)]
        with np.errstate(all="ignore"):
            for waves, most in chain(
                known, ((waves, LINEAR.most_sweeps) for waves in self._groupings(matrix, sizes))
            ):
                if waves and (sweeps := self._tried(matrix, waves, sizes, most)):
                    self._plans[kind] = waves
                    return sweeps
        self._plans[kind] = None
        return None

    def _tried(self, matrix: Matrix, waves: Waves, sizes: Array, most: int) -> GaussSeidel | None:
        # Species share their nodes, so the factors grow as the square of a group's unknowns.
        shares = np.bincount(matrix.pattern.species) / len(matrix.pattern.species)
        groups = [group for wave in waves for group in wave]
        cost = sum(shares[list(group)].sum() ** 2 for group in groups)
        if len(groups) == 1:
            return None
        sweeps = GaussSeidel(self.cache, matrix, waves)
        if sweeps.choose_sweeps(sizes, min(int(1 / cost), most)):
            return sweeps
        sweeps.close()
        return None

    def _groupings(self, matrix: Matrix, sizes: Array) -> Iterator[Waves]:
        """Ever larger groups, with those that drive before those that follow."""
        links = matrix.pattern.links
        species = matrix.pattern.species
        apart = GaussSeidel(self.cache, matrix, [[(i,) for i in range(len(links))]])
        answers = {
            (i, j): apart.response(i, sizes[j] * (species == j)) for i, j in np.argwhere(links) if i != j
        }
        drives = np.zeros(links.shape)
        echoes = np.zeros(links.shape)
        labels = np.arange(len(links))
        for (i, j), answer in answers.items():
            drives[i, j] = _rms(species, answer)[i] / sizes[i]
        for i, j in combinations(range(len(links)), 2):
            if links[i, j] and links[j, i]:
                echoes[i, j] = np.abs(apart.response(j, answers[i, j])).max() / sizes[j]
        apart.close()
        for strong in LINEAR.strong_couplings:
            for i, j in np.argwhere(~(echoes < strong)):
                labels[labels == labels[j]] = labels[i]
            groups = [tuple(np.flatnonzero(labels == k).tolist()) for k in np.unique(labels)]
            yield _waves(_ordered(groups, drives), drives)


def _symmetrising(submatrix: Submatrix, values: Array, species: Array) -> Array:
    """Factors for a block's rows. They make that of two species with a linear exchange symmetric."""
    is_first = species == species[0]
    if len(values) > LINEAR.frontal_from and len(np.unique(species)) == 2:
        sums = np.bincount(2 * is_first[submatrix.rows] + is_first[submatrix.columns], values, 4)
        if sums[1] * sums[2] > 0:
            return np.where(is_first, 1, sums[2] / sums[1])
    return np.ones(len(species))


def _ordered(groups: list[Group], drives: Array) -> list[Group]:
    """Next comes the group that those still to come drive least."""
    order = []
    while groups:
        waiting = [j for group in groups for j in group]
        needs = [drives[np.ix_(g, [j for j in waiting if j not in g])].sum() for g in groups]
        # Rounding must not choose between equals, or the order would depend on the number of ranks.
        order.append(groups.pop(int(np.argmax(np.array(needs) <= 1.001 * min(needs)))))
    return order


def _waves(groups: list[Group], drives: Array) -> Waves:
    """Each group in the first wave after all the earlier ones that drive it."""
    linked = drives > LINEAR.weak_coupling
    depths = dict[Group, int]()
    for group in groups:
        before = [depth for other, depth in depths.items() if linked[list(group)][:, list(other)].any()]
        depths[group] = max(before, default=-1) + 1
    return [
        [group for group in groups if depths[group] == depth] for depth in range(max(depths.values()) + 1)
    ]


def _rms(species: Array, values: Array) -> Array:
    return np.sqrt(np.bincount(species, values**2) / np.bincount(species))


def _vector(values: Array) -> Any:
    return PETSc.Vec().createWithArray(values, comm=PETSc.COMM_SELF)
