"""Lengths and angles of states, in which each species counts relative to its own size. All is collective.

On a branch, a state has one more entry: the parameter's place in its range.
"""

from typing import Self

import numpy as np

from bsfem.arrays import Array
from bsfem.simulation.stage import Fields

REMEMBERED = 0.3  # of a species' greatest size so far: the least that it counts as, so that it can pass zero
ABSENT = 1e-9  # of the largest species: a size that is taken for none


class Metric:
    def __init__(self, system: Fields, y: Array, peaks: Array | None = None) -> None:
        self.system, sizes = system, _rms(system, y)
        if peaks is None:
            peaks = np.where(sizes > ABSENT * sizes.max(), sizes, sizes.max() or 1.0)
        self.peaks = np.maximum(peaks, sizes)
        self.sizes = np.maximum(sizes, REMEMBERED * self.peaks)
        self._factors = system.spread(1 / (system.measures * self.sizes**2))
        self._copies = float(system.total(1.0))  # of the last entry, in a sum over the ranks

    def at(self, system: Fields, y: Array) -> Self:
        """Further along a branch."""
        return type(self)(system, y, self.peaks)

    def duals(self, states: Array) -> Array:
        """Rows whose products with a state, summed over the ranks, are its inner products with these."""
        size, result = self.system.size, states / self._copies
        for row, state in zip(result, states, strict=True):
            row[:size] = self._factors * self.system.weighted(state[:size])
        return result

    def products(self, first: Array, second: Array) -> Array:
        return self.system.total(self.duals(first) @ second.T)

    def dot(self, first: Array, second: Array) -> float:
        return float(self.products(first[None], second[None])[0, 0])

    def norm(self, state: Array) -> float:
        return float(np.sqrt(np.abs(self.dot(state, state))))

    def unit(self, state: Array) -> Array:
        return state / self.norm(state)

    def orthonormal(self, states: Array, least: float = 0.0) -> Array:
        """Rows that span the states, without the directions in which these are shorter than `least`."""
        squares, mixes = np.linalg.eigh(self.products(states, states))
        kept = squares > max(least**2, 1e-14 * squares.max(initial=0))
        return ((mixes[:, kept] / np.sqrt(squares[kept])).T @ states)[::-1]

    def shares(self, y: Array) -> Array:
        """By species, its rms over its size. The norm of these is the state's."""
        return _rms(self.system, y[: self.system.size]) / self.sizes

    def spread(self, y: Array) -> float:
        """How far a state is from uniform."""
        system, y = self.system, y[: self.system.size]
        return self.norm(y - system.uniform(system.integrals(y) / system.measures))


def _rms(system: Fields, y: Array) -> Array:
    squares = y * system.weighted(y)
    sums = system.total([squares @ system.spread(unit) for unit in np.eye(len(system.names))])
    return np.sqrt(np.abs(sums) / system.measures)
