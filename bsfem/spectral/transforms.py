"""Between real harmonic coefficients and values on rings of points, in one product for each angle."""

from functools import cache, cached_property, lru_cache

import numpy as np

from bsfem.arrays import Array
from bsfem.sphere.harmonics import legendre_rows

BUNDLE = 16  # orders in one product, which skips the degrees that none of them has


@cache
def degrees(top: int) -> Array:
    """Return the degree of each coefficient."""
    return np.repeat(np.arange(top + 1), 2 * np.arange(top + 1) + 1)


class Rings:
    """A field is a row of coefficients, or an array by ring and longitude. The cost grows as top³."""

    def __init__(self, top: int, colatitudes: Array, longitudes: int, weights: Array | None = None) -> None:
        """Past π, the colatitudes go on round the sphere. With the rings' `weights`, it can project."""
        self.top = top
        self.colatitudes = colatitudes
        self.shape = (len(colatitudes), longitudes)
        self.longitudes = 2 * np.pi * np.arange(longitudes) / longitudes
        self.weights = np.empty(0) if weights is None else weights / (weights.sum() * longitudes)
        orders = np.arange(top + 1)[:, None]
        l = degrees(top)
        self._legendre = np.zeros((top + 1, top + 1, len(colatitudes)))  # by order, degree and ring
        for degree, rows in enumerate(legendre_rows(top, np.cos(colatitudes))):
            self._legendre[: degree + 1, degree] = rows
        self._legendre *= (np.where(colatitudes > np.pi, -1.0, 1.0) ** orders * np.where(orders, 2, 2**0.5))[
            :, None
        ]
        angles = orders * self.longitudes
        self._waves = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, longitudes)
        m = np.arange(len(l)) - l * (l + 1)
        self._indices = np.abs(m), 1 * (m < 0), slice(None), l
        self._bundles = [(slice(k, k + BUNDLE), slice(k, None)) for k in range(0, top + 1, BUNDLE)]

    @cached_property
    def directions(self) -> Array:
        """By axis, ring and longitude."""
        across = np.sin(self.colatitudes)[:, None]
        along = np.cos(self.colatitudes)[:, None]
        return np.array(
            np.broadcast_arrays(across * np.cos(self.longitudes), across * np.sin(self.longitudes), along)
        )

    def values(self, fields: Array) -> Array:
        """Synthesise fields on the grid from their coefficients."""
        count = self.top + 1
        table = np.zeros((count, 2, len(fields), count))
        table[self._indices] = fields.T
        rows = table.reshape(count, -1, count)
        waves = np.empty((count, 2 * len(fields), self.shape[0]))
        for m, l in self._bundles:
            np.matmul(rows[m, :, l], self._legendre[m, l], out=waves[m])
        return (waves.reshape(2 * count, -1).T @ self._waves).reshape(len(fields), *self.shape)

    def coefficients(self, values: Array) -> Array:
        """Analyse fields on the grid into their coefficients."""
        count = self.top + 1
        rings, longitudes = self.shape
        waves = (self._waves @ values.reshape(-1, longitudes).T).reshape(count, -1, rings) * self.weights
        table = np.empty((count, 2 * len(values), count))
        for m, l in self._bundles:
            np.matmul(waves[m], self._legendre[m, l].swapaxes(1, 2), out=table[m, :, l])
        return table.reshape(count, 2, len(values), count)[self._indices].T

    def couplings(self, factors: Array) -> Array:
        """Return how fields on the grid couple two Fourier modes; by the two modes, field and ring."""
        linked = (self._waves[:, None, None] * factors) @ self._waves.T
        return linked.transpose(0, 3, 1, 2) * self.weights

    @property
    def waves(self) -> Array:
        """The number of each harmonic's wave."""
        return 2 * self._indices[0] + self._indices[1]

    def products(self, couplings: Array, harmonics: Array) -> Array:
        """Return for each field the matrix that multiplies by it, on some of the harmonics."""
        waves = self.waves[harmonics]
        profiles = self._legendre[self._indices[0], self._indices[3]][harmonics]
        result = np.empty((couplings.shape[2], len(harmonics), len(harmonics)))
        for wave in np.unique(waves):
            result[:, waves == wave] = profiles[waves == wave] @ np.moveaxis(
                couplings[wave, waves] * profiles[:, None], 0, -1
            )
        return result

    def mean(self, values: Array) -> float:
        """Return a field's mean over the sphere."""
        return float(self.weights @ np.broadcast_to(values, self.shape).sum(axis=1))


@lru_cache(maxsize=8)
def gauss_rings(top: int, band: int) -> Rings:
    """Return a grid that projects a field of degree `band` on the degrees up to `top` with no aliasing."""
    heights, weights = gauss((top + band) // 2 + 1)
    return Rings(top, np.arccos(-heights), top + band + 1, weights)


@lru_cache(maxsize=16)
def gauss(count: int) -> tuple[Array, Array]:
    """Return the Gauss-Legendre points and weights, by Newton's method on the recurrence."""
    x = -np.cos(np.pi * (np.arange(count) + 0.75) / (count + 0.5))
    for _ in range(5):
        before = np.ones(count)
        value = x
        for n in range(2, count + 1):
            before, value = value, ((2 * n - 1) * x * value - (n - 1) * before) / n
        slope = count * (before - x * value) / (1 - x**2)
        x = x - value / slope
    return x, 2 / ((1 - x**2) * slope**2)
