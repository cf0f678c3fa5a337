"""Solving for a few species at a time, in a fixed number of Gauss-Seidel sweeps. All calls are collective.

Within one step, most species hardly act back on each other. Those that do are factorised together, and the
rest apart, at a small share of the cost of the whole matrix. A fixed number of sweeps is a linear map, and so
the exact solve for another W: the scheme keeps its order, and its error estimate covers the difference.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.fem.blocks import Group, Pattern, Store
from bsfem.fem.exchange import share_array

STRONG = 0.1  # the share of a change that comes back through another species, from which the two are grouped
LEFT = 0.02  # of each species' change: what the sweeps may miss. At 0.05 the Min model needs far more steps.
MOST_SWEEPS = 4


@dataclass(frozen=True)
class Matrix:
    pattern: Pattern
    values: Array

    def part(self, group: Group, sources: Group) -> Any:
        cut = self.pattern.cut(group, sources)
        return cut.matrix(self.values[cut.entries])


class _Block:
    """The equations of one group. Only the rank that owns it has the factors."""

    def __init__(self, store: Store, matrix: Matrix, group: Group, owner: int) -> None:
        pattern = matrix.pattern
        self.store, self.owner, self.rows = store, owner, pattern.rows(group)
        self.solution, self._right = np.empty(len(self.rows)), np.empty(len(self.rows))
        self.is_here = owner == store.comm.rank
        if self.is_here:
            cut = pattern.cut(group, group)
            self._factors = store.take(cut, matrix.values[cut.entries])
            self._links = matrix.part(group, tuple(j for j in range(len(pattern.links)) if j not in group))
            self._x, self._b = _vector(self.solution), _vector(self._right)

    def solve(self, right_side: Array, others: Any) -> None:
        self._links.mult(others, self._b)
        np.subtract(right_side[self.rows], self._right, out=self._right)
        self._factors.solve(self._b, self._x)

    def close(self) -> None:
        if self.is_here:
            self.store.put_back(self._factors)
            for part in (self._links, self._x, self._b):
                part.destroy()


class Sweeps:
    """Groups that do not need each other's results stand in one wave, and the ranks share them out."""

    name = "sweeps with lu"
    is_exact = False

    def __init__(self, store: Store, matrix: Matrix, groups: list[Group]) -> None:
        self.store, self.comm, self.pattern, self.count = store, store.comm, matrix.pattern, 1
        self._waves = [
            [_Block(store, matrix, group, k % store.comm.size) for k, group in enumerate(wave)]
            for wave in _waves(matrix.pattern, groups)
        ]
        self._whole = np.zeros(len(matrix.pattern.species))
        self._vector = _vector(self._whole)

    def __call__(self, right_side: Array) -> Array:
        self._whole[:] = 0
        whole_side = share_array(self.comm, right_side, self.store.counts)
        for _ in range(self.count):
            self._sweep(whole_side)
        return self._whole[self.store.own].copy()

    def settle(self, sizes: Array, most: int) -> bool:
        """Choose the number of sweeps, by how fast they remove an error. False if `most` are too few."""
        species = self.pattern.species
        # Uneven, since the state itself is often an error that the kinetics do not feel.
        self._whole[:] = (sizes * (1 + np.cos(2.4 * np.arange(len(sizes)) + 1) / 2))[species]
        for self.count in range(1, most + 1):
            self._sweep(np.zeros(len(species)))
            if np.all(_rms(species, self._whole) <= LEFT * sizes):
                return True
        return False

    def response(self, i: int, change: Array) -> Array:
        """How a species that is a group by itself answers a change in the others."""
        self._whole[:] = change
        block = next(b for wave in self._waves for b in wave if self.pattern.species[b.rows[0]] == i)
        self._solve([block], np.zeros(len(change)))
        return np.where(self.pattern.species == i, self._whole, 0.0)

    def close(self) -> None:
        self._vector.destroy()
        for wave in self._waves:
            for block in wave:
                block.close()

    def _sweep(self, right_side: Array) -> None:
        for wave in self._waves:
            self._solve(wave, right_side)

    def _solve(self, wave: list[_Block], right_side: Array) -> None:
        for block in wave:
            if block.is_here:
                block.solve(right_side, self._vector)
        for block in wave:
            self.comm.Bcast(block.solution, block.owner)
            self._whole[block.rows] = block.solution


class Planner:
    """Makes sweeps for the matrices of one system, where they pay."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._groups: dict[Any, list[Group] | None] = {}

    def __call__(self, distributed: Any, kind: Any, sizes: Array) -> Sweeps | None:
        """Matrices of one `kind` are alike, and keep their groups while those serve."""
        if self._groups.get(kind, ()) is None:
            return None
        matrix, sizes = Matrix(*self.store.shared(distributed)), np.where(sizes > 0, sizes, sizes.max() or 1)
        with np.errstate(all="ignore"):
            if (groups := self._groups.get(kind)) and (sweeps := self._tried(matrix, groups, sizes)):
                return sweeps
            groups = self._grouped(matrix, sizes)
            sweeps = self._tried(matrix, groups, sizes)
        self._groups[kind] = groups if sweeps else None
        return sweeps

    def _tried(self, matrix: Matrix, groups: list[Group], sizes: Array) -> Sweeps | None:
        # Species share their nodes, so the factors grow as the square of a group's unknowns.
        shares = np.bincount(matrix.pattern.species) / len(matrix.pattern.species)
        cost = sum(shares[list(group)].sum() ** 2 for group in groups)
        if len(groups) == 1:
            return None
        sweeps = Sweeps(self.store, matrix, groups)
        if sweeps.settle(sizes, min(int(1 / cost), MOST_SWEEPS)):
            return sweeps
        sweeps.close()
        return None

    def _grouped(self, matrix: Matrix, sizes: Array) -> list[Group]:
        """The groups, with those that drive before those that follow."""
        links, species = matrix.pattern.links, matrix.pattern.species
        apart = Sweeps(self.store, matrix, [(i,) for i in range(len(links))])
        answers = {
            (i, j): apart.response(i, sizes[j] * (species == j)) for i, j in np.argwhere(links) if i != j
        }
        drives, labels = np.zeros(links.shape), np.arange(len(links))
        for (i, j), answer in answers.items():
            drives[i, j] = _rms(species, answer)[i] / sizes[i]
        for i, j in combinations(range(len(links)), 2):
            if links[i, j] and links[j, i]:
                echo = np.abs(apart.response(j, answers[i, j])).max() / sizes[j]
                if not echo < STRONG:
                    labels[labels == labels[j]] = labels[i]
        apart.close()
        return _ordered([tuple(np.flatnonzero(labels == k).tolist()) for k in np.unique(labels)], drives)


def _ordered(groups: list[Group], drives: Array) -> list[Group]:
    """Next comes the group that those still to come drive least."""
    order = []
    while groups:
        waiting = [j for group in groups for j in group]
        needs = [drives[np.ix_(g, [j for j in waiting if j not in g])].sum() for g in groups]
        # Rounding must not choose between equals, or the order would depend on the number of ranks.
        order.append(groups.pop(int(np.argmax(np.array(needs) <= 1.001 * min(needs)))))
    return order


def _waves(pattern: Pattern, groups: list[Group]) -> list[list[Group]]:
    """Each group in the first wave after all the earlier ones that it is linked with."""
    linked, depths = pattern.links | pattern.links.T, dict[Group, int]()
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
