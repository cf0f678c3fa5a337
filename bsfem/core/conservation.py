"""Conserved totals of a state, and the one way in which they are changed.

A total is Σ weight_i ∫ y_i. To add given amounts to the totals, each species changes in proportion to a given
shape, by the least shares that will do. Zeros of the shape stay zero, and the shares do not depend on units.
Time steps, Newton's method and the eigenvalue search all use that.
"""

from collections.abc import Mapping

import numpy as np

from bsfem.arrays import Array
from bsfem.core.protocols import Space

ROUNDING = 1000 * np.finfo(float).eps  # of a sum over a row of the matrix, with room for pivot growth


class ConservationLaws:
    """Named totals, each a row of `weights` on the species' integrals. All calls are collective."""

    def __init__(self, space: Space, laws: Mapping[str, Array]) -> None:
        self.space = space
        self.names = list(laws)
        self.weights = np.reshape(list(laws.values()), (len(laws), len(space.names)))

    def __len__(self) -> int:
        return len(self.names)

    def totals(self, y: Array) -> Array:
        """Return the amount of each total in a state."""
        return self.weights @ self.space.integrals(y)

    def duals(self) -> Array:
        """Return rows whose products with a state, summed over the ranks, are its totals."""
        rows = [self.space.dual(self.space.uniform(weights)) for weights in self.weights]
        return np.reshape(rows, (len(self), self.space.size))

    def carrier(self, shape: Array) -> "Carrier":
        """Return the map from amounts of the totals to a state that holds them and is shaped like `shape`."""
        return Carrier(self, shape)

    def remove_rounding(self, change: Array, y: Array, stiffness: float) -> tuple[Array, Array]:
        """Take out of a step's `change`, in place, what it adds to the totals, as far as rounding explains.

        Rounding explains a share of each amount that grows with the step's `stiffness`. Return the amount of
        each species that was removed, and whether each total leaks more than that.
        """
        carrier = self.carrier(self.space.magnitudes(y) + self.space.magnitudes(change))
        leaks = self.totals(change)
        explained = np.abs(self.weights) @ (ROUNDING * (1 + stiffness) * carrier.capacities)
        removed = np.nan_to_num(np.clip(leaks, -explained, explained), posinf=0, neginf=0)
        change -= carrier(removed)
        return (carrier.shares @ removed) * carrier.capacities, np.abs(leaks) > explained


class Carrier:
    """The linear map of the module's docstring, for one shape."""

    def __init__(self, laws: ConservationLaws, shape: Array) -> None:
        self._space = laws.space
        self._shape = shape
        self.capacities = laws.space.integrals(shape)
        pools = laws.weights * self.capacities
        self.shares = np.zeros(pools.T.shape)  # by species and total
        if np.isfinite(pools).all():
            scales = np.maximum(np.abs(pools).max(axis=1), 1e-300)
            self.shares = np.linalg.pinv(pools / scales[:, None]) / scales

    def __call__(self, amounts: Array) -> Array:
        return self._space.uniform(self.shares @ amounts) * self._shape
