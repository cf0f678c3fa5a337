"""Numbers that describe a state. All calls are collective."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.fem.matrices import Product
from bsfem.fem.unknowns import Unknowns
from bsfem.model.layout import Place


class Measures:
    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns, self.domain = unknowns, unknowns.domain

    def statistics(self, y: Array, rate: Array) -> dict[str, dict[str, float]]:
        """By species: nodal min and max; mean, std, integral; L2 norms of it and of its rate."""
        unknowns, measures = self.unknowns, self.unknowns.measures
        (lowest, highest), integrals = unknowns.extremes(y), unknowns.integrals(y)
        means = integrals / measures
        variances = self._squares(y - unknowns.uniform(means)) / measures
        columns = {
            "min": lowest,
            "max": highest,
            "mean": means,
            "std": np.sqrt(variances),
            "integral": integrals,
            "l2": np.sqrt(measures * (variances + means**2)),
            "rate_l2": np.sqrt(self._squares(rate)),
        }
        return {
            name: {key: float(c[i]) for key, c in columns.items()} for i, name in enumerate(unknowns.names)
        }

    moments = statistics  # The extremes cost nothing here.

    def by_region(self, y: Array) -> dict[str, dict[str, dict[str, float]]]:
        """By species and region: the mean and the integral."""
        unknowns, parts = self.unknowns, self.unknowns.split(y)
        integrals = unknowns.total([weights @ parts[i] for (i, _), (weights, _) in self._weights.items()])
        table: dict[str, dict[str, dict[str, float]]] = {name: {} for name in unknowns.names}
        for ((i, region), (_, measure)), integral in zip(
            self._weights.items(), integrals.tolist(), strict=True
        ):
            table[unknowns.names[i]][region] = {"mean": integral / float(measure), "integral": integral}
        return table

    def regions(self) -> dict[str, dict[str, float]]:
        return {name: {"measure": self.domain.region(name).measure} for name in self.domain.layout.regions}

    @cached_property
    def _weights(self) -> dict[tuple[int, str], tuple[Array, float]]:
        """For a species and a region: what each of its values adds to the integral, and the measure."""
        layout, table = self.domain.layout, {}
        for i, (species, own) in enumerate(
            zip(self.unknowns.model.species, self.unknowns.spaces, strict=True)
        ):
            for region in layout.regions:
                whole, home = layout.of(region), layout.home(species)
                place: Place = whole & layout.reach(species)
                # Of a membrane that bounds the species only in part, that part counts.
                if place and (whole <= home or layout.is_membrane(whole) > layout.is_membrane(home)):
                    space = self.domain.space(place)
                    weights = Product(own.trace(space).transpose(PETSc.Mat()))(space.weights)
                    table[i, region] = np.array(weights), space.measure
        return table

    def _squares(self, y: Array) -> Array:
        """∫ y² for each species."""
        pairs = zip(self.unknowns.spaces, self.unknowns.split(y), strict=True)
        return np.maximum(self.unknowns.total([part @ space.times_mass(part) for space, part in pairs]), 0)
