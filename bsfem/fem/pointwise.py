"""Evaluating the loads' expressions, and their derivatives, at the nodes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array, format_point
from bsfem.core.parameters import Parameters, parameter_inputs
from bsfem.fem.invasion import invasion_rates
from bsfem.fem.loads import Load
from bsfem.fem.matrices import Product, selection
from bsfem.fem.product_space import ProductSpace
from bsfem.fem.spaces import NodalSpace
from bsfem.model.expressions.intervals import Interval
from bsfem.model.expressions.symbols import least_of, level_of, mean_of
from bsfem.model.kinetics import finite, shared_terms
from bsfem.model.model import Model
from bsfem.model.sharp_factors import SharpFactors
from bsfem.model.terms import Diffusion, Dirichlet, Flux, Reaction


@dataclass(frozen=True)
class JacobianEntry:
    """The derivative of a load's expression by a species, or by that species' mean, at the nodes."""

    load: Load
    species: int
    of_mean: bool
    values: Array


class _Group:
    """The loads on one space. They are evaluated together, since they share much."""

    def __init__(self, model: Model, space: NodalSpace, loads: list[Load]) -> None:
        used = set().union(*(load.expression.free_symbols for load in loads))
        used |= {model.species[load.species].symbol for load in loads}
        self.space = space
        self.loads = loads
        self.species = [i for i, species in enumerate(model.species) if species.symbol in used]
        self.means = [i for i, name in enumerate(model.names) if mean_of(name) in used]
        self.terms = shared_terms(
            tuple(load.expression for load in loads),
            (
                *(model.species[i].symbol for i in self.species),
                *(mean_of(model.names[i]) for i in self.means),
            ),
            *parameter_inputs(model),
            *map(level_of, model.names),
        )
        self.sharp = SharpFactors(model, self.terms)


class Pointwise:
    """The map f(y, t, p) from a state to each load's values. All calls are collective."""

    def __init__(self, model: Model, space: ProductSpace, loads: Sequence[Load]) -> None:
        self.space = space
        self._groups = [
            _Group(model, own, [load for load in loads if load.space is own])
            for own in dict.fromkeys(load.space for load in loads)
        ]
        self.is_linear = not any(group.terms.nonlinear() for group in self._groups)
        self.clips = any(load.expression.has(*map(least_of, model.names)) for load in loads)
        self.has_sharp_factors = any(group.sharp for group in self._groups)
        self.means = sorted({i for group in self._groups for i in group.means})
        # For a space and a species: where in a state its values at those nodes are.
        self.indices = {(g.space, i): space.indices_on(i, g.space) for g in self._groups for i in g.species}
        self._no_levels = [0.0] * len(model.species)
        self._traced: dict[tuple[NodalSpace, int], slice] = {}
        start = 0
        for own, i in self.indices:
            if own is not space.factors[i]:
                self._traced[own, i] = slice(start, start + own.size)
                start += own.size
        wanted = np.concatenate([np.empty(0, int), *(self.indices[key] for key in self._traced)])
        self._traces = Product(selection(space.comm, space.size, wanted))

    def values(self, y: Array, t: float, p: Parameters, centred: bool = False) -> Iterator[tuple[Load, Any]]:
        """Yield each load with its values. If `centred`, diffusion acts on y less its means."""
        constants = [*p.inputs, *(self.space.means(y) if centred else self._no_levels)]
        for group, fields in self._fields(y):
            results = group.terms(constants, fields, group.space.points.T, t)
            for load, values in zip(group.loads, results, strict=True):
                # The rest of a term with a jump may have no value on the far side of the jump.
                yield load, finite(values) if load.is_correction else values

    def partial_derivatives(
        self, y: Array, t: float, p: Parameters, symbol: sympy.Symbol
    ) -> Iterator[tuple[Load, Any]]:
        """Yield each load with its derivative by the time or by a parameter."""
        constants = [*p.inputs, *self._no_levels]
        for group, fields in self._fields(y):
            results = group.terms.partial_derivatives(symbol, constants, fields, group.space.points.T, t)
            yield from zip(group.loads, map(finite, results), strict=True)

    def jacobian(self, y: Array, t: float, p: Parameters) -> list[JacobianEntry]:
        """Return the entries that do not vanish identically, always in the same order."""
        constants = [*p.inputs, *self._no_levels]
        entries = []
        for group, fields in self._fields(y):
            columns = group.species + group.means
            results = group.terms(constants, fields, group.space.points.T, t, order=1)
            for (k, j), values in zip(group.terms.derivatives(1), results, strict=True):
                of_mean = j >= len(group.species)
                entries.append(JacobianEntry(group.loads[k], columns[j], of_mean, finite(values)))
        return entries

    def jacobian_product(self, entries: Sequence[JacobianEntry], z: Array) -> Iterator[tuple[Load, Any]]:
        """Yield the change that each entry makes to its load, for a change z of the state."""
        changes = {}
        for group, fields in self._fields(z):
            keys = [(i, False) for i in group.species] + [(i, True) for i in group.means]
            changes[group.space] = dict(zip(keys, fields, strict=True))
        for entry in entries:
            yield entry.load, entry.values * changes[entry.load.space][entry.species, entry.of_mean]

    def unresolved(self, path: Sequence[Array], times: Interval, p: Parameters) -> list[tuple[Load, Any]]:
        """Return how much each load may vary along a step's path, where this rank has sharp factors."""
        samples = [[list(map(np.array, fields)) for _, fields in self._fields(y)] for y in path]
        found: list[tuple[Load, Any]] = []
        for group, *own in zip(self._groups, *samples, strict=True):
            constants = [*p.inputs, *self._no_levels]
            if ranges := group.sharp and group.sharp.ranges(constants, own, group.space.points.T, times):
                found += zip(group.loads, ranges, strict=True)
        return found

    def invasion_rates(self, y: Array, t: float, p: Parameters, levels: Array) -> Array:
        """Return `fem.invasion.invasion_rates` as a state. A species is absent below its level."""
        entries = [e for e in self.jacobian(y, t, p) if e.load.is_of(Reaction) and not e.of_mean]
        result = np.zeros(len(y))
        traced = np.zeros(sum(own.size for own, _ in self._traced))
        for group, fields in self._fields(y):
            slopes: dict[tuple[int, int], Any] = {}
            for entry in (entry for entry in entries if entry.load.space is group.space):
                key = entry.load.species, entry.species
                slopes[key] = slopes.get(key, 0.0) + entry.values
            values = dict(zip(group.species, fields, strict=False))
            is_absent = {i: values[i] < levels[i] for i, _ in slopes}
            for i, rates in invasion_rates(slopes, is_absent).items() if slopes else ():
                if (group.space, i) in self._traced:
                    traced[self._traced[group.space, i]] = rates
                else:
                    result[self.space.parts[i]] = rates
        if not self._traced:
            return result
        counts = self._traces.transposed(1.0 * (traced > 0)).copy()
        return np.maximum(result, self._traces.transposed(traced) / np.maximum(counts, 1))

    def driven_down(self, y: Array, t: float, p: Parameters, suspects: Array) -> Array:
        """Tell which suspects have, at a node where they are negative, terms that would be so even at 0."""
        is_negative = {
            (group.space, i): values < 0
            for group, fields in self._fields(y)
            for i, values in zip(group.species, fields, strict=False)
            if suspects[i]
        }
        sums: dict[tuple[NodalSpace, int], Any] = {}
        for load, values in self.values(np.maximum(y, self.space.uniform(p.lower_bounds)), t, p):
            if suspects[load.species] and load.is_of(Reaction, Flux, Dirichlet):
                sums[load.space, load.species] = sums.get((load.space, load.species), 0.0) + values
        counts = np.zeros(len(suspects))
        for key, values in sums.items():
            counts[key[1]] += np.sum((values < 0) & is_negative[key])
        return self.space.global_sum(counts) > 0

    def describe_fault(self, y: Array, t: float, p: Parameters, species: int | None = None) -> str | None:
        """Name the first term with no finite value, or else a given species' largest; with its arguments."""
        found = (0.0, "")
        for group, fields in self._fields(y):
            results = group.terms([*p.inputs, *self._no_levels], fields, group.space.points.T, t)
            for load, values in zip(group.loads, results, strict=True):
                if load.is_correction or load.is_of(Diffusion):
                    continue
                sizes = np.nan_to_num(np.abs(values), nan=np.inf, posinf=np.inf)
                sizes = np.broadcast_to(sizes, group.space.size)
                size = sizes.max(initial=0)
                if size > found[0] and (size == np.inf or load.species == species):
                    found = size, self._described(group, load, fields, int(sizes.argmax()), size)
        return max(self.space.comm.allgather(found))[1] or None

    def _described(self, group: _Group, load: Load, fields: list[Any], node: int, size: float) -> str:
        species = self.space.species
        used = [
            f"{species[i].name} = {values[node]:.3g}"
            for i, values in zip(group.species, fields, strict=False)
            if load.expression.has(species[i].symbol)
        ]
        value = "has no finite value" if size == np.inf else f"reaches {size:.3g}"
        where = f", where {', '.join(used)}" if used else ""
        return f"{load.term.key} {value} at {format_point(group.space.points[node])}{where}"

    def _fields(self, y: Array) -> Iterator[tuple[_Group, list[Any]]]:
        """Each group with its species at its nodes, and then the means that it uses."""
        traces = self._traces(y) if self._traced else y
        means = self.space.means(y) if self.means else y
        for group in self._groups:
            fields = [
                traces[self._traced[group.space, i]]
                if (group.space, i) in self._traced
                else y[self.space.parts[i]]
                for i in group.species
            ]
            yield group, fields + [means[i] for i in group.means]
