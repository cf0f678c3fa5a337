"""The product of the species' finite element spaces, as the `Space` of `core.protocols`."""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.core.protocols import Field, Table
from bsfem.fem.broken_space import BrokenSpace
from bsfem.fem.domain import Domain
from bsfem.fem.matrices import Product, selection
from bsfem.fem.spaces import LagrangeSpace, NodalSpace, RealSpace
from bsfem.model.layout import Tags
from bsfem.model.species import SURFACE, Species

NOISE_BATCH = 65_536  # random numbers that are drawn at a time


class ProductSpace:
    """A state is one array: this rank's nodes of each species in turn. All calls are collective."""

    has_cheap_extremes = True

    def __init__(self, species: Sequence[Species], domain: Domain) -> None:
        self.species = species
        self.domain = domain
        self.comm = domain.comm
        self.names = [one.name for one in species]
        spaces = cache(lambda pieces: BrokenSpace(domain, pieces) if pieces[1:] else domain.space(pieces[0]))
        self.homes: list[BrokenSpace | LagrangeSpace] = [spaces(domain.layout.pieces(one)) for one in species]
        constants = cache(RealSpace)
        self.factors: list[NodalSpace] = [
            constants(home) if one.mixed else home for one, home in zip(species, self.homes, strict=True)
        ]
        self.starts = np.cumsum([0] + [space.size for space in self.factors])
        self.parts = [slice(*ends) for ends in pairwise(self.starts.tolist())]
        self.counts = np.array([space.count for space in self.factors])
        self.measures = np.array([space.measure for space in self.factors])
        self.volume = domain.measure(domain.layout.cell)
        self.area = domain.region(SURFACE).measure
        self.size = int(self.starts[-1])
        self.count = int(self.counts.sum())

    def split(self, y: Array) -> list[Array]:
        """Return a view of each species."""
        return [y[part] for part in self.parts]

    def indices(self, species: int, nodes: Array, tags: Tags) -> Array:
        """Return the global index in a state of a species at some subdomains' nodes, or -1 if it has none."""
        own = self.factors[species]
        rows = own.rows(nodes, tags)
        ranges = np.array([other.ranges for other in self.factors])
        owners = np.searchsorted(own.ranges, rows, side="right") - 1
        # Before it come all species on earlier ranks, and earlier species on its own.
        before = ranges[:species, owners + 1].sum(axis=0) + ranges[species + 1 :, owners].sum(axis=0)
        return np.where(rows < 0, -1, rows + before)

    def indices_on(self, species: int, space: NodalSpace) -> Array:
        """Return `indices` at this rank's nodes of a space that lies within or beside the species' own."""
        if space is not self.factors[species]:
            return self.indices(species, space.nodes, space.tags)
        first = sum(other.ranges[self.comm.rank] for other in self.factors)
        return first + np.arange(self.starts[species], self.starts[species + 1])

    def at_nodes(self, y: Array) -> Array:
        """Return by species the values at the points of the domain's sheets, or 0 where it has none."""
        return self.restriction(y).reshape(len(self.names), len(self.domain.sheets.node_ids)).copy()

    @cached_property
    def restriction(self) -> Product:
        """The matrix of `at_nodes`."""
        sheets = self.domain.sheets
        indices = []
        for i, species in enumerate(self.species):
            for tag, rows in enumerate(sheets.rows):
                nodes = sheets.node_ids[rows]
                is_there = tag in self.domain.layout.reach(species)
                indices.append(
                    self.indices(i, nodes, frozenset([tag])) if is_there else np.full(len(nodes), -1)
                )
        return Product(selection(self.comm, self.size, np.concatenate(indices)))

    def nodal_noise(self, seed: int, species: int) -> Array:
        """Return one standard normal number for each node, by its index in the whole mesh."""
        nodes = self.factors[species].nodes
        generator = np.random.default_rng([seed, species])
        values = np.empty(len(nodes))
        for start in range(0, nodes.max(initial=-1) + 1, NOISE_BATCH):
            is_here = (start <= nodes) & (nodes < start + NOISE_BATCH)
            values[is_here] = generator.standard_normal(NOISE_BATCH)[nodes[is_here] - start]
        return values

    def global_sum(self, local: Any) -> Array:
        return self._reduced(local, MPI.SUM)

    def global_max(self, local: Any) -> Array:
        return self._reduced(local, MPI.MAX)

    def uniform(self, levels: Array) -> Array:
        return np.repeat(levels, np.diff(self.starts))

    repeat = uniform

    def magnitudes(self, y: Array) -> Array:
        return np.abs(y)

    def rms(self, *states: Array) -> Array:
        squares = [[part @ part for part in self.split(y)] for y in states]
        return np.sqrt(self.global_sum(squares) / self.counts)

    def integrals(self, y: Array) -> Array:
        pairs = zip(self.factors, self.parts, strict=True)
        return self.global_sum([space.weights @ y[part] for space, part in pairs])

    def means(self, y: Array) -> Array:
        return self.integrals(y) / self.measures

    def products(self, first: Array, second: Array) -> Array:
        pairs = zip(self.factors, self.parts, strict=True)
        return self.global_sum([first[part] @ space.times_mass(second[part]) for space, part in pairs])

    def dual(self, y: Array) -> Array:
        result = np.empty(self.size)
        for space, part in zip(self.factors, self.parts, strict=True):
            result[part] = space.times_mass(y[part])
        return result

    def extremes(self, y: Array, exact: bool = False) -> tuple[Array, Array]:
        """Return each species' least and greatest value at a node."""
        parts = self.split(y)
        depths = [-part.min(initial=np.inf) for part in parts]
        heights = [part.max(initial=-np.inf) for part in parts]
        depth, height = self.global_max([depths, heights])
        return -depth, height

    def region_statistics(self, y: Array) -> dict[str, Table]:
        parts = self.split(y)
        entries = self._region_weights
        integrals = self.global_sum([weights @ parts[i] for (i, _), (weights, _) in entries.items()])
        table: dict[str, Table] = {name: {} for name in self.names}
        for ((i, region), (_, measure)), integral in zip(entries.items(), integrals.tolist(), strict=True):
            table[self.names[i]][region] = {"mean": integral / float(measure), "integral": integral}
        return table

    def region_measures(self) -> dict[str, float]:
        return {name: self.domain.region(name).measure for name in self.domain.layout.regions}

    def interpolate(self, field: Field) -> Array:
        """Return the state with a function's values at the nodes. A well-mixed species gets its mean."""
        y = np.empty(self.size)
        for name, home, space, part in zip(self.names, self.homes, self.factors, self.parts, strict=True):
            values = np.broadcast_to(field(name, home.points), home.size)
            y[part] = values if space is home else home.mean(values)
        return y

    def random(self, seed: int) -> Array:
        return np.concatenate([self.nodal_noise(seed, i) for i in range(len(self.names))])

    def gather(self, y: Array) -> list[Array]:
        return [space.order.gather(part) for space, part in zip(self.factors, self.split(y), strict=True)]

    def scatter(self, fields: Sequence[Array] | None) -> Array:
        parts = [space.order.scatter(fields[i] if fields else None) for i, space in enumerate(self.factors)]
        return np.concatenate(parts)

    def to_arrays(self, y: Array, name: str) -> dict[str, Array]:
        parts = self.split(y)
        return {f"{name}_{i}": space.order.slab(parts[i]) for i, space in enumerate(self.factors)}

    def from_arrays(self, arrays: Mapping[str, Array] | None, name: str) -> Array:
        return self.scatter([arrays[f"{name}_{i}"] for i in range(len(self.names))] if arrays else None)

    def _reduced(self, local: Any, operation: Any) -> Array:
        result = np.array(local, dtype=float)
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, result, operation)
        return result

    @cached_property
    def _region_weights(self) -> dict[tuple[int, str], tuple[Array, float]]:
        """For a species and a region: what each of its values adds to the integral, and the measure."""
        layout = self.domain.layout
        table = {}
        for i, (species, own) in enumerate(zip(self.species, self.factors, strict=True)):
            home = layout.home(species)
            for region in layout.regions:
                whole = layout.of(region)
                tags = whole & layout.reach(species)
                # Of a membrane that bounds the species only in part, that part counts.
                if tags and (whole <= home or layout.is_membrane(whole) > layout.is_membrane(home)):
                    parts = [tags] if len(own.pieces) == 1 else [frozenset([tag]) for tag in sorted(tags)]
                    weights = np.zeros(own.size)
                    for space in map(self.domain.space, parts):
                        weights += Product(own.trace(space).transpose(PETSc.Mat()))(space.weights)
                    table[i, region] = weights, self.domain.space(tags).measure
        return table
