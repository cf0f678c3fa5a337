"""Evaluating the loads' expressions, and their derivatives, at the nodes."""

import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.fem.loads import Load
from bsfem.fem.matrices import Product, selection
from bsfem.fem.spaces import Space
from bsfem.fem.unknowns import Unknowns
from bsfem.geometry.repair import place
from bsfem.model.kinetics import finite, shared_terms
from bsfem.model.symbols import least_of, mean_of


@dataclass(frozen=True)
class Slope:
    """The derivative of a load's expression by a species, or by that species' mean."""

    load: Load
    species: int
    of_mean: bool
    values: Array


class _Site:
    """The loads on one space. They are evaluated together, since they share much."""

    def __init__(self, unknowns: Unknowns, space: Space, loads: list[Load]) -> None:
        model, used = unknowns.model, set().union(*(load.expression.free_symbols for load in loads))
        used |= {model.species[load.species].symbol for load in loads}
        self.space, self.loads = space, loads
        self.species = [i for i, species in enumerate(model.species) if species.symbol in used]
        self.means = [i for i, name in enumerate(model.names) if mean_of(name) in used]
        symbols = (
            *(model.species[i].symbol for i in self.species),
            *(mean_of(model.names[i]) for i in self.means),
        )
        self.terms = shared_terms(
            tuple(load.expression for load in loads),
            symbols,
            *model.parameter_symbols,
            *map(least_of, model.names),
        )


class Pointwise:
    """All calls are collective."""

    def __init__(self, unknowns: Unknowns, loads: Sequence[Load]) -> None:
        # The system holds this. A cycle would keep its communicators until Python next collects garbage.
        self.unknowns: Unknowns = weakref.proxy(unknowns)
        self.parameters = [np.float64(value) for value in unknowns.model.parameters.values()]
        self._sites = [
            _Site(unknowns, space, [load for load in loads if load.space is space])
            for space in dict.fromkeys(load.space for load in loads)
        ]
        self.linear = not any(site.terms.nonlinear() for site in self._sites)
        self.leasts = np.full(
            len(unknowns.names), -np.inf
        )  # 0 for a species that is kept from going negative
        self.is_guarded = any(load.expression.has(*map(least_of, unknowns.names)) for load in loads)
        self.means = sorted({i for site in self._sites for i in site.means})
        # For a space and a species: where in a state its values at those nodes are.
        self.indices = {(s.space, i): unknowns.indices(i, s.space) for s in self._sites for i in s.species}
        self._foreign: dict[tuple[Space, int], slice] = {}
        start = 0
        for space, i in self.indices:
            if space is not unknowns.spaces[i]:
                self._foreign[space, i], start = slice(start, start + space.size), start + space.size
        wanted = np.concatenate([np.empty(0, int), *(self.indices[key] for key in self._foreign)])
        self._traces = Product(selection(unknowns.comm, unknowns.size, wanted))

    def values(self, y: Array, t: float) -> Iterator[tuple[Load, Any]]:
        for site, arguments in self._arguments(y, t):
            for load, values in zip(site.loads, site.terms(*arguments), strict=True):
                # The rest of a term with a step may have no value on the far side of the step.
                yield load, finite(values) if load.kind == "data" else values

    def driven_down(self, y: Array, t: float, suspects: Array) -> Array:
        """Which suspects have, at a node where they are negative, terms that would be so even at zero."""
        negative = {
            (site.space, i): values < 0
            for site, arguments in self._arguments(y, t)
            for i, values in zip(site.species, arguments[1], strict=False)
            if suspects[i]
        }
        sums: dict[tuple[Space, int], Any] = {}
        for load, values in self.values(np.maximum(y, self.unknowns.uniform(self.leasts)), t):
            if suspects[load.species] and load.kind in ("reaction", "flux", "fixed"):
                sums[load.space, load.species] = sums.get((load.space, load.species), 0.0) + values
        flags = np.zeros(len(self.leasts))
        for key, values in sums.items():
            flags[key[1]] += np.sum((values < 0) & negative[key])
        return self.unknowns.total(flags) > 0

    def culprit(self, y: Array, t: float, species: int | None = None) -> str | None:
        """The first term with no finite value, or else a given species' largest; with its arguments."""
        found = (0.0, "")
        for site, arguments in self._arguments(y, t):
            for load, values in zip(site.loads, site.terms(*arguments), strict=True):
                sizes = np.broadcast_to(
                    np.nan_to_num(np.abs(values), nan=np.inf, posinf=np.inf), site.space.size
                )
                size = sizes.max(initial=0) if load.kind != "data" else 0
                if size > found[0] and (size == np.inf or load.species == species):
                    found = size, self._described(site, load, arguments[1], int(sizes.argmax()), size)
        return max(self.unknowns.comm.allgather(found))[1] or None

    def _described(self, site: _Site, load: Load, arguments: list[Any], node: int, size: float) -> str:
        model = self.unknowns.model
        pairs = zip(site.species, arguments, strict=False)
        used = [
            f"{model.names[i]} = {v[node]:.3g}"
            for i, v in pairs
            if load.expression.has(model.species[i].symbol)
        ]
        value = "has no finite value" if size == np.inf else f"reaches {size:.3g}"
        return f"{load.key} {value} at {place(site.space.points[node])}" + (
            f", where {', '.join(used)}" if used else ""
        )

    def time_derivatives(self, y: Array, t: float) -> Iterator[tuple[Load, Any]]:
        for site, arguments in self._arguments(y, t):
            yield from zip(site.loads, map(finite, site.terms.time_derivative(*arguments)), strict=True)

    def slopes(self, y: Array, t: float) -> list[Slope]:
        """Those that do not vanish everywhere, always in the same order."""
        return [
            Slope(site.loads[k], (site.species + site.means)[j], j >= len(site.species), finite(values))
            for site, arguments in self._arguments(y, t)
            for (k, j), values in zip(site.terms.derivatives(1), site.terms(*arguments, order=1), strict=True)
        ]

    def _arguments(self, y: Array, t: float) -> Iterator[tuple[_Site, tuple[Any, ...]]]:
        unknowns = self.unknowns
        traces = self._traces(y) if self._foreign else y
        means = unknowns.integrals(y) / unknowns.measures if self.means else y
        for site in self._sites:
            values = [
                traces[self._foreign[site.space, i]]
                if (site.space, i) in self._foreign
                else y[unknowns.parts[i]]
                for i in site.species
            ]
            yield (
                site,
                (
                    [*self.parameters, *self.leasts],
                    values + [means[i] for i in site.means],
                    site.space.points.T,
                    t,
                ),
            )
