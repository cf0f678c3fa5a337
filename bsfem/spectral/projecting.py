"""From data in the ball and on its sphere to a series, by Gauss's rules."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.spectral.series import Series
from bsfem.spectral.transforms import gauss, gauss_rings


class Grid:
    """Points by radius, ring and longitude, which project polynomials of degree `band` exactly."""

    def __init__(self, series: Series, band: int, is_solid: bool) -> None:
        self.series = series
        self.is_solid = is_solid
        self.rings = gauss_rings(series.degree, band)
        self.radii = np.ones(1)
        self.weights = np.ones(1)
        if is_solid:  # The integrands are even in r, so half of a rule on (-1, 1) will do.
            count = (band + series.degree + 4 * series.radial) // 4 + 1
            self.radii, self.weights = (part[count:] for part in gauss(2 * count))
            self.weights = 3 * self.weights * self.radii**2
            self._profiles = series.profiles(self.radii)
        self.points = series.radius * self.rings.directions[:, None] * self.radii[:, None, None]

    def sampled(self, name: str, field: Callable[[str, Array], Any]) -> Array:
        """Evaluate a function of a species' name and points (rows) on the grid."""
        values = field(name, self.points.reshape(3, -1).T)
        return np.broadcast_to(values, self.points[0].size).reshape(self.points[0].shape)

    def values(self, y: Array, species: int) -> Array:
        """Evaluate one species of a state on the grid."""
        bulk, surface = self.series.parts(y)
        if self.is_solid:
            return self.series.on_shells(bulk[species], self.rings, self._profiles)
        return self.rings.values(surface[None, species - len(bulk)])

    def mean(self, values: Any) -> float:
        """Return the mean of values on the grid."""
        return float(
            self.weights @ np.broadcast_to(values, self.points[0].shape).sum(axis=2) @ self.rings.weights
        )

    def coefficients(self, values: Any) -> Array:
        """Project values on the grid onto the series."""
        shells = self.rings.coefficients(np.broadcast_to(values, self.points[0].shape))
        if not self.is_solid:
            return shells[0]
        rows = (
            shells[:, l * l : (l + 1) ** 2].T @ (own * self.weights).T for l, own in enumerate(self._profiles)
        )
        return np.vstack(list(rows)).ravel()


def projected(series: Series, data: Callable[[int, Grid], Any], band: int) -> Array:
    """Project data, which are given as a function of a species' index and a grid."""
    kinds = [i < series.b for i in range(len(series.names))]
    grids = {is_solid: Grid(series, band, is_solid) for is_solid in set(kinds)}
    y = np.concatenate([grids[kind].coefficients(data(i, grids[kind])) for i, kind in enumerate(kinds)])
    series.parts(y)[0][:] *= series.present[:, series.l]
    return y
