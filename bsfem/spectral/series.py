"""Where each species' coefficients stand in a state.

A surface species has one coefficient for each real harmonic. A bulk species has `radial` of them, for the
radial modes of diffusion without flux among the polynomials r^l P(r²). All the functions are orthonormal in
the mean, so M is the identity. A species' first coefficient is its mean, and a well-mixed one has only that.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from bsfem.analysis.ground.radial import galerkin_matrices, profile
from bsfem.arrays import Array
from bsfem.model.model import Model
from bsfem.parallel import Comm
from bsfem.spectral.transforms import Rings, degrees
from bsfem.sphere.harmonics import real_harmonics, rows_of


@lru_cache(maxsize=1024)
def radial_modes(l: int, size: int) -> tuple[Array, Array, Array]:
    """Return the unit ball's radial modes: their decay rates, values at r = 1 and polynomials (columns)."""
    mass, stiffness = galerkin_matrices(l, size)
    ends = 1 / np.sqrt(mass)
    vectors = np.eye(size)
    rates = np.zeros(size)
    rest = slice(l == 0, None)  # The constant stays exact, and so do the totals.
    rates[rest], vectors[rest, rest] = np.linalg.eigh((stiffness * ends * ends[:, None])[rest, rest])
    vectors *= np.where(ends @ vectors < 0, -1, 1)
    return rates, ends @ vectors / 3**0.5, vectors


class Series:
    """Every rank holds the whole state, so only `global_max` is collective."""

    def __init__(self, model: Model, radius: float, degree: int, radial: int, comm: Comm) -> None:
        self.model = model
        self.radius = radius
        self.degree = degree
        self.radial = radial
        self.comm = comm
        self.names = model.names
        self.b = len(model.bulk)
        self.l = degrees(degree)
        self.area = 4 * np.pi * radius**2
        self.volume = 4 * np.pi * radius**3 / 3
        self.measures = np.array([self.volume] * self.b + [self.area] * len(model.surface))
        self.is_mixed = np.array([species.mixed for species in model.species])
        rates, ends, self._vectors = map(
            np.array, zip(*(radial_modes(l, radial) for l in range(degree + 1)), strict=True)
        )
        self._radial_rates = rates
        # By bulk species, degree and mode: whether it is there, and its value on the membrane.
        self.present = np.ones((self.b, *rates.shape))
        self.present[self.is_mixed[: self.b]] = np.arange(rates.size).reshape(rates.shape) == 0
        self.ends = self.present * ends
        self._ends = self.ends[:, self.l]
        sizes = [len(self.l) * radial] * self.b + [len(self.l)] * len(model.surface)
        self.starts = np.cumsum([0, *sizes[:-1]])
        self.size = sum(sizes)
        self._counts = np.array(sizes)
        self.spans = [slice(start, start + size) for start, size in zip(self.starts, sizes, strict=True)]
        self.count = int(self.present[:, self.l].sum()) + sum(sizes[self.b :])

    def parts(self, y: Array) -> tuple[Array, Array]:
        """Views of the bulk species, by harmonic and mode; and of the surface species, by harmonic."""
        count = len(self.l)
        end = self.b * len(self.l) * self.radial
        return y[:end].reshape(self.b, count, self.radial), y[end:].reshape(-1, count)

    def traces(self, y: Array) -> Array:
        """Return the coefficients of every species on the membrane."""
        bulk, surface = self.parts(y)
        return np.concatenate([np.einsum("ihn,ihn->ih", bulk, self._ends), surface])

    def loaded(self, terms: Array) -> Array:
        """Return the rates of change that come of the fluxes' and the surface reactions' coefficients."""
        bulk = self._ends * (3 / self.radius * terms[: self.b, :, None])
        return np.concatenate([bulk.ravel(), terms[self.b :].ravel()])

    def decays(self, diffusivities: Array) -> tuple[Array, Array]:
        """Return the rates at which diffusion damps the bulk species' modes, and the surface species'.

        The first are by species, degree and radial mode; the others by species and degree.
        """
        speeds = np.where(self.is_mixed, 0, diffusivities) / self.radius**2
        l = np.arange(self.degree + 1)
        return speeds[: self.b, None, None] * self._radial_rates, speeds[self.b :, None] * l * (l + 1)

    def by_coefficient(self, tables: Sequence[Array]) -> Array:
        """Lay out two tables like those of `decays` as a state."""
        return np.concatenate([table[:, self.l].ravel() for table in tables])

    def means(self, y: Array) -> Array:
        return y[self.starts]

    def products(self, first: Array, second: Array) -> Array:
        return np.add.reduceat(first * second, self.starts) * self.measures

    def uniform(self, levels: Array) -> Array:
        y = np.zeros(self.size)
        y[self.starts] = levels
        return y

    def rms(self, *states: Array) -> Array:
        """Return the rms of each state (rows) and species (columns)."""
        return np.sqrt([np.add.reduceat(y * y, self.starts) for y in states])

    def magnitudes(self, y: Array) -> Array:
        return self.uniform(self.rms(y)[0])

    def integrals(self, y: Array) -> Array:
        return y[self.starts] * self.measures

    def repeat(self, factors: Array) -> Array:
        return np.repeat(factors, self._counts)

    def dual(self, y: Array) -> Array:
        return y * self.repeat(self.measures)

    def global_sum(self, local: Any) -> Array:
        return np.asarray(local, dtype=float)

    def global_max(self, local: Any) -> Array:
        return np.max(self.comm.allgather(np.asarray(local, dtype=float)), axis=0)

    def mixed(self, y: Array, matrices: Sequence[Array]) -> Array:
        """Apply a matrix to the harmonics of each degree, as a rotation does."""
        result = np.empty(self.size)
        bulk, surface = self.parts(y)
        new_bulk, new_surface = self.parts(result)
        for l, matrix in enumerate(matrices):
            rows = rows_of(l)
            new_bulk[:, rows] = matrix @ bulk[:, rows]
            new_surface[:, rows] = surface[:, rows] @ matrix.T
        return result

    def polynomials(self, y: Array) -> list[Array]:
        """Return each species by harmonic and radial polynomial. A longer series only adds terms to that."""
        bulk, surface = self.parts(y)
        return [*self._turned(bulk, self._vectors.swapaxes(1, 2)), *surface[..., None]]

    def from_polynomials(self, fields: Sequence[Array]) -> Array:
        """Invert `polynomials`, for series of any length."""
        y = np.zeros(self.size)
        bulk, surface = self.parts(y)
        for own, field in zip([*bulk, *surface[..., None]], fields, strict=True):
            own[: len(field), : field.shape[1]] = field[: len(own), : own.shape[1]]
        bulk[:] = self._turned(bulk, self._vectors)
        bulk[self.present[:, self.l] == 0] = 0
        return y

    def profiles(self, radii: Array) -> Array:
        """Return the radial modes by degree, mode and radius. The radii are shares of the ball's."""
        l = np.arange(self.degree + 1)[:, None]
        n = np.arange(self.radial)
        polynomials = profile(l, np.eye(self.radial), radii).swapaxes(0, 1)
        return self._vectors.swapaxes(1, 2) @ (np.sqrt((2 * l + 4 * n + 3) / 3)[..., None] * polynomials)

    def on_shells(self, field: Array, rings: Rings, profiles: Array) -> Array:
        """Return a bulk species by radius, ring and longitude."""
        rows = (field[l * l : (l + 1) ** 2] @ own for l, own in enumerate(profiles))
        return rings.values(np.vstack(list(rows)).T)

    def functions(self, points: Array) -> tuple[Array, Array]:
        """Return the harmonics and the radial modes at some points, which are over R."""
        return real_harmonics(self.degree, points), self.profiles(np.linalg.norm(points, axis=1))

    def combined(self, bulk: Array, harmonics: Array, profiles: Array) -> Array:
        """Bulk fields by field and point, from the `functions` there."""
        parts = [bulk[:, rows_of(l)].swapaxes(1, 2) @ harmonics[rows_of(l)] for l in range(self.degree + 1)]
        return np.einsum("linp,lnp->ip", np.array(parts), profiles)

    def _turned(self, bulk: Array, matrices: Array) -> Array:
        return np.concatenate([bulk[:, l * l : (l + 1) ** 2] @ own for l, own in enumerate(matrices)], axis=1)
