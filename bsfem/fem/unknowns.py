"""Where each species' values stand in a state, and sums over the ranks."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI

from bsfem.arrays import Array
from bsfem.fem.domain import Domain
from bsfem.fem.spaces import Lump, Nodes
from bsfem.model.model import Model
from bsfem.model.species import SURFACE


class Unknowns:
    """A state is one array: this rank's nodes of each species in turn. All calls are collective."""

    def __init__(self, model: Model, domain: Domain) -> None:
        self.model, self.domain, self.comm, self.names = model, domain, domain.comm, model.names
        self.homes = [domain.space(domain.layout.home(species)) for species in model.species]
        self.spaces: list[Nodes] = [
            Lump(home) if species.mixed else home
            for species, home in zip(model.species, self.homes, strict=True)
        ]
        self.starts = np.cumsum([0] + [space.size for space in self.spaces])
        self.parts = [slice(*ends) for ends in pairwise(self.starts.tolist())]
        self.counts = np.array([space.count for space in self.spaces])
        self.measures = np.array([space.measure for space in self.spaces])
        self.volume, self.area = domain.measure(domain.layout.cell), domain.region(SURFACE).measure
        self.size, self.count = int(self.starts[-1]), int(self.counts.sum())

    def magnitudes(self, y: Array) -> Array:
        return np.abs(y)

    def stored(self, y: Array, name: str) -> dict[str, Array]:
        """Arrays for a checkpoint, on rank 0."""
        return {f"{name}_{i}": field for i, field in enumerate(self.gather(y))}

    def restored(self, arrays: Mapping[str, Array] | None, name: str) -> Array:
        """The inverse of `stored`: rank 0 passes the arrays."""
        return self.scatter([arrays[f"{name}_{i}"] for i in range(len(self.names))] if arrays else None)

    def split(self, y: Array) -> list[Array]:
        """A view of each species."""
        return [y[part] for part in self.parts]

    def uniform(self, levels: Array) -> Array:
        return np.repeat(levels, np.diff(self.starts))

    def spread(self, factors: Array) -> Array:
        """An array whose product with a state scales each species by its factor."""
        return self.uniform(factors)

    def interpolated(self, field: Callable[[str, Array], Any]) -> Array:
        """The state of a function of a species' name and points. A well-mixed species gets its mean."""
        y = np.empty(self.size)
        for name, home, space, part in zip(self.names, self.homes, self.spaces, self.parts, strict=True):
            values = np.broadcast_to(field(name, home.points), home.size)
            y[part] = values if space is home else self.total(home.weights @ values) / home.measure
        return y

    def indices(self, species: int, space: Nodes) -> Array:
        """The global index in a state of a species' value at each of this rank's nodes of a space."""
        own, ranges = self.spaces[species], np.array([other.ranges for other in self.spaces])
        rows = own.rows(space)
        owners = np.searchsorted(own.ranges, rows, side="right") - 1
        # Before it come all species on earlier ranks, and earlier species on its own.
        return rows + ranges[:species, owners + 1].sum(axis=0) + ranges[species + 1 :, owners].sum(axis=0)

    def gather(self, y: Array) -> list[Array]:
        """Each species over its part of the serial mesh, on rank 0. A well-mixed one has a single value."""
        return [space.gather(part) for space, part in zip(self.spaces, self.split(y), strict=True)]

    def scatter(self, fields: Sequence[Array] | None) -> Array:
        """The inverse of `gather`: rank 0 passes the fields."""
        return np.concatenate(
            [space.scatter(fields[i] if fields else None) for i, space in enumerate(self.spaces)]
        )

    def total(self, local: Any, operation: Any = MPI.SUM) -> Array:
        """Reduce an array over the ranks."""
        result = np.array(local, dtype=float)
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, result, operation)
        return result

    def largest(self, local: Any) -> Array:
        return self.total(local, MPI.MAX)

    def sizes(self, *states: Array) -> Array:
        """The rms over the nodes, of each state (rows) and species (columns)."""
        return np.sqrt(self.total([[part @ part for part in self.split(y)] for y in states]) / self.counts)

    def integrals(self, y: Array) -> Array:
        return self.total(
            [space.weights @ y[part] for space, part in zip(self.spaces, self.parts, strict=True)]
        )

    def extremes(self, y: Array) -> tuple[Array, Array]:
        """Each species' least and greatest value at a node."""
        parts = self.split(y)
        low, high = self.largest(
            [[-p.min(initial=np.inf) for p in parts], [p.max(initial=-np.inf) for p in parts]]
        )
        return -low, high

    def weighted(self, y: Array) -> Array:
        """The array whose dot product with a state z, summed over the ranks, is Σ ∫ y z."""
        result = np.empty(self.size)
        for space, part in zip(self.spaces, self.parts, strict=True):
            result[part] = space.times_mass(y[part])
        return result
