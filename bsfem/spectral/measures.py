"""Numbers that describe a series, as `fem.measures` gives them for a mesh."""

import numpy as np

from bsfem.arrays import Array
from bsfem.model.species import BULK, SURFACE
from bsfem.spectral.system import System

type Table = dict[str, dict[str, float]]


class Measures:
    def __init__(self, system: System) -> None:
        self.system = system

    def statistics(self, y: Array, rate: Array) -> Table:
        rows = zip(self.moments(y, rate).items(), *self.system.search(y), strict=True)
        return {name: {"min": float(low), "max": float(high), **row} for (name, row), low, high in rows}

    def moments(self, y: Array, rate: Array) -> Table:
        """Without the extremes, whose search costs as much as several steps."""
        system, means = self.system, y[self.system.starts]
        (spreads, sizes, rates), roots = (
            system.sizes(y - system.uniform(means), y, rate),
            system.measures**0.5,
        )
        rows = np.array([means, spreads, means * system.measures, roots * sizes, roots * rates]).T.tolist()
        keys = "mean", "std", "integral", "l2", "rate_l2"
        return {name: dict(zip(keys, row, strict=True)) for name, row in zip(system.names, rows, strict=True)}

    def by_region(self, y: Array) -> dict[str, Table]:
        system, table = self.system, {}
        for i, (inside, outside) in enumerate(
            zip(y[system.starts].tolist(), system.traces(y)[:, 0].tolist(), strict=True)
        ):
            own = {BULK: {"mean": inside, "integral": inside * system.volume}} if i < system.b else {}
            table[system.names[i]] = own | {SURFACE: {"mean": outside, "integral": outside * system.area}}
        return table

    def regions(self) -> Table:
        return {BULK: {"measure": self.system.volume}, SURFACE: {"measure": self.system.area}}
