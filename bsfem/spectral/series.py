"""Where each species' coefficients stand in a state.

A surface species has one coefficient for each real harmonic. A bulk species has `radial` of them, for the
radial modes of diffusion without flux among the polynomials r^l P(r²). All the functions are orthonormal in
the mean, so M is the identity. A species' first coefficient is its mean, and a well-mixed one has only that.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from bsfem.analysis.ground.radial import galerkin_matrices, profile
from bsfem.analysis.sphere.harmonics import real_harmonics, rows_of
from bsfem.arrays import Array
from bsfem.model.model import Model
from bsfem.parallel import Comm
from bsfem.spectral.sphere import Rings, degrees


@lru_cache(maxsize=1024)
def radial_modes(l: int, size: int) -> tuple[Array, Array, Array]:
    """On the unit ball: the modes' rates of decay, their values at r = 1, and their polynomials (columns)."""
    mass, stiffness = galerkin_matrices(l, size)
    ends, vectors, rates = 1 / np.sqrt(mass), np.eye(size), np.zeros(size)
    rest = slice(l == 0, None)  # The constant stays exact, and so do the totals.
    rates[rest], vectors[rest, rest] = np.linalg.eigh((stiffness * ends * ends[:, None])[rest, rest])
    vectors *= np.where(ends @ vectors < 0, -1, 1)
    return rates, ends @ vectors / 3**0.5, vectors


class Series:
    """Every rank holds the whole state, so only `largest` is collective."""

    def __init__(self, model: Model, radius: float, degree: int, radial: int, comm: Comm) -> None:
        self.model, self.radius, self.degree, self.radial, self.comm = model, radius, degree, radial, comm
        self.names, self.b, self.l = model.names, len(model.bulk), degrees(degree)
        self.area, self.volume = 4 * np.pi * radius**2, 4 * np.pi * radius**3 / 3
        self.measures = np.array([self.volume] * self.b + [self.area] * len(model.surface))
        self.diffusivities = np.array(
            [np.inf if s.mixed else model.value(s.diffusion) for s in model.species]
        )
        rates, ends, self._vectors = map(
            np.array, zip(*(radial_modes(l, radial) for l in range(degree + 1)), strict=True)
        )
        # By species, degree and mode: whether it is there, its rate of decay by diffusion, and its end.
        self.present = np.ones((self.b, *rates.shape))
        self.present[self.diffusivities[: self.b] == np.inf] = np.arange(rates.size).reshape(rates.shape) == 0
        speeds, l = np.nan_to_num(self.diffusivities, posinf=0) / radius**2, np.arange(degree + 1)
        self.decays = speeds[: self.b, None, None] * rates, speeds[self.b :, None] * l * (l + 1)
        self.ends = self.present * ends
        self._ends = self.ends[:, self.l]
        sizes = [len(self.l) * radial] * self.b + [len(self.l)] * len(model.surface)
        self.starts, self.size = np.cumsum([0, *sizes[:-1]]), sum(sizes)
        self._counts = np.array(sizes)
        self.spans = [slice(start, start + size) for start, size in zip(self.starts, sizes, strict=True)]
        self.count = int(self.present[:, self.l].sum()) + sum(sizes[self.b :])

    def parts(self, y: Array) -> tuple[Array, Array]:
        """Views of the bulk species, by harmonic and mode; and of the surface species, by harmonic."""
        count, end = len(self.l), self.b * len(self.l) * self.radial
        return y[:end].reshape(self.b, count, self.radial), y[end:].reshape(-1, count)

    def traces(self, y: Array) -> Array:
        """The coefficients of every species on the membrane."""
        bulk, surface = self.parts(y)
        return np.concatenate([np.einsum("ihn,ihn->ih", bulk, self._ends), surface])

    def loaded(self, terms: Array) -> Array:
        """The rates of change that come of the fluxes' and the surface reactions' coefficients."""
        bulk = self._ends * (3 / self.radius * terms[: self.b, :, None])
        return np.concatenate([bulk.ravel(), terms[self.b :].ravel()])

    def uniform(self, levels: Array) -> Array:
        y = np.zeros(self.size)
        y[self.starts] = levels
        return y

    def sizes(self, *states: Array) -> Array:
        """The rms of each state (rows) and species (columns)."""
        return np.sqrt([np.add.reduceat(y * y, self.starts) for y in states])

    def magnitudes(self, y: Array) -> Array:
        return self.uniform(self.sizes(y)[0])

    def integrals(self, y: Array) -> Array:
        return y[self.starts] * self.measures

    def spread(self, factors: Array) -> Array:
        return np.repeat(factors, self._counts)

    def weighted(self, y: Array) -> Array:
        return y * self.spread(self.measures)

    def total(self, local: Any) -> Array:
        return np.asarray(local, dtype=float)

    def largest(self, local: Any) -> Array:
        return np.max(self.comm.allgather(np.asarray(local, dtype=float)), axis=0)

    def mixed(self, y: Array, matrices: Sequence[Array]) -> Array:
        """With the harmonics of each degree mixed by that degree's matrix."""
        result = np.empty(self.size)
        (bulk, surface), (new_bulk, new_surface) = self.parts(y), self.parts(result)
        for l, matrix in enumerate(matrices):
            rows = rows_of(l)
            new_bulk[:, rows], new_surface[:, rows] = matrix @ bulk[:, rows], surface[:, rows] @ matrix.T
        return result

    def polynomials(self, y: Array) -> list[Array]:
        """Each species by harmonic and radial polynomial, in which a longer series only adds terms."""
        bulk, surface = self.parts(y)
        return [*self._turned(bulk, self._vectors.swapaxes(1, 2)), *surface[..., None]]

    def from_polynomials(self, fields: Sequence[Array]) -> Array:
        """The inverse of `polynomials`, for series of any length."""
        y = np.zeros(self.size)
        bulk, surface = self.parts(y)
        for own, field in zip([*bulk, *surface[..., None]], fields, strict=True):
            own[: len(field), : field.shape[1]] = field[: len(own), : own.shape[1]]
        bulk[:] = self._turned(bulk, self._vectors)
        bulk[self.present[:, self.l] == 0] = 0
        return y

    def profiles(self, radii: Array) -> Array:
        """The radial modes by degree, mode and radius. The radii are shares of the ball's."""
        l, n = np.arange(self.degree + 1)[:, None], np.arange(self.radial)
        polynomials = profile(l, np.eye(self.radial), radii).swapaxes(0, 1)
        return self._vectors.swapaxes(1, 2) @ (np.sqrt((2 * l + 4 * n + 3) / 3)[..., None] * polynomials)

    def on_shells(self, field: Array, rings: Rings, profiles: Array) -> Array:
        """A bulk species by radius, ring and longitude."""
        rows = (field[l * l : (l + 1) ** 2] @ own for l, own in enumerate(profiles))
        return rings.values(np.vstack(list(rows)).T)

    def functions(self, points: Array) -> tuple[Array, Array]:
        """The harmonics and the radial modes at some points, which are over R."""
        return real_harmonics(self.degree, points), self.profiles(np.linalg.norm(points, axis=1))

    def combined(self, bulk: Array, harmonics: Array, profiles: Array) -> Array:
        """Bulk fields by field and point, from the `functions` there."""
        parts = [bulk[:, rows_of(l)].swapaxes(1, 2) @ harmonics[rows_of(l)] for l in range(self.degree + 1)]
        return np.einsum("linp,lnp->ip", np.array(parts), profiles)

    def _turned(self, bulk: Array, matrices: Array) -> Array:
        return np.concatenate([bulk[:, l * l : (l + 1) ** 2] @ own for l, own in enumerate(matrices)], axis=1)

    def stored(self, y: Array, name: str) -> dict[str, Array]:
        return {f"series_{name}_{i}": field for i, field in enumerate(self.polynomials(y))}

    def restored(self, arrays: Mapping[str, Array] | None, name: str) -> Array:
        fields = arrays and [arrays[f"series_{name}_{i}"] for i in range(len(self.names))]
        return self.from_polynomials(self.comm.bcast(fields))
