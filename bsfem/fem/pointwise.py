"""Evaluating the loads' expressions, and their derivatives, at the nodes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.fem.loads import Load
from bsfem.fem.matrices import Product, selection
from bsfem.fem.spaces import Space
from bsfem.fem.unknowns import Unknowns
from bsfem.model.kinetics import shared_terms
from bsfem.model.symbols import mean_of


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
        self.space, self.loads = space, loads
        self.species = [i for i, species in enumerate(model.species) if species.symbol in used]
        self.means = [i for i, name in enumerate(model.names) if mean_of(name) in used]
        symbols = (
            *(model.species[i].symbol for i in self.species),
            *(mean_of(model.names[i]) for i in self.means),
        )
        self.terms = shared_terms(tuple(load.expression for load in loads), symbols, *model.parameter_symbols)


class Pointwise:
    """All calls are collective."""

    def __init__(self, unknowns: Unknowns, loads: Sequence[Load]) -> None:
        self.unknowns = unknowns
        self.parameters = [np.float64(value) for value in unknowns.model.parameters.values()]
        self._sites = [
            _Site(unknowns, space, [load for load in loads if load.space is space])
            for space in dict.fromkeys(load.space for load in loads)
        ]
        self.linear = not any(site.terms.nonlinear() for site in self._sites)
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
            yield from zip(site.loads, site.terms(*arguments), strict=True)

    def time_derivatives(self, y: Array, t: float) -> Iterator[tuple[Load, Any]]:
        for site, arguments in self._arguments(y, t):
            yield from zip(site.loads, map(_finite, site.terms.time_derivative(*arguments)), strict=True)

    def slopes(self, y: Array, t: float) -> list[Slope]:
        """Those that do not vanish everywhere, always in the same order."""
        return [
            Slope(site.loads[k], (site.species + site.means)[j], j >= len(site.species), _finite(values))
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
            yield site, (self.parameters, values + [means[i] for i in site.means], site.space.points.T, t)


def _finite(slope: Array) -> Array:
    """An infinite slope, as of sqrt(u) at 0, is left to the explicit part."""
    return np.where(np.isfinite(slope), slope, 0.0)
