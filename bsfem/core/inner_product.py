"""The L2 inner product in which each species counts relative to its own size. All calls are collective.

On a branch, a state has one more entry, for the parameter. It counts with the weight 1.
"""

from typing import Self

import numpy as np

from bsfem.arrays import Array
from bsfem.core.protocols import Space
from bsfem.core.statistics import l2_rms

REMEMBERED = 0.3  # of a species' greatest size so far: the least that it counts as, so that it can pass zero
ABSENT = 1e-9  # of the largest species: a size that is taken for none


class InnerProduct:
    """The species' sizes are those of y, and of the greatest that they had before."""

    def __init__(self, space: Space, y: Array, peaks: Array | None = None) -> None:
        self.space = space
        sizes = l2_rms(space, y)
        if peaks is None:
            peaks = np.where(sizes > ABSENT * sizes.max(), sizes, sizes.max() or 1.0)
        self.peaks = np.maximum(peaks, sizes)
        self.sizes = np.maximum(sizes, REMEMBERED * self.peaks)
        self._factors = space.repeat(1 / (space.measures * self.sizes**2))
        self._copies = float(space.global_sum(1.0))  # of the last entry, in a sum over the ranks

    def at(self, space: Space, y: Array) -> Self:
        """Return the inner product for a state further along a branch."""
        return type(self)(space, y, self.peaks)

    def duals(self, states: Array) -> Array:
        """Return rows whose products with a state, summed over the ranks, are its inner products."""
        size = self.space.size
        result = states / self._copies
        for row, state in zip(result, states, strict=True):
            row[:size] = self._factors * self.space.dual(state[:size])
        return result

    def products(self, first: Array, second: Array) -> Array:
        """Return the inner product of each row of `first` with each of `second`."""
        return self.space.global_sum(self.duals(first) @ second.T)

    def dot(self, first: Array, second: Array) -> float:
        """Return the inner product of two states."""
        return float(self.products(first[None], second[None])[0, 0])

    def norm(self, state: Array) -> float:
        """Return the length of a state."""
        return float(np.sqrt(np.abs(self.dot(state, state))))

    def unit(self, state: Array) -> Array:
        """Scale a state to the length 1."""
        return state / self.norm(state)

    def orthonormal(self, states: Array, least: float = 0.0) -> Array:
        """Return rows that span the states, without the directions in which those are under `least`."""
        squares, mixes = np.linalg.eigh(self.products(states, states))
        kept = squares > max(least**2, 1e-14 * squares.max(initial=0))
        return ((mixes[:, kept] / np.sqrt(squares[kept])).T @ states)[::-1]

    def shares(self, y: Array) -> Array:
        """Return each species' rms over its size. The norm of these is the state's."""
        return l2_rms(self.space, y[: self.space.size]) / self.sizes

    def nonuniformity(self, y: Array) -> float:
        """Return the distance of a state from the uniform one with its means."""
        y = y[: self.space.size]
        return self.norm(y - self.space.uniform(self.space.means(y)))
