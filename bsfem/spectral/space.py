"""A series as the `Space` of `core.protocols`. Every rank holds and computes all of it."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from bsfem.analysis.ground.fields import Field as TheoryField
from bsfem.arrays import Array
from bsfem.core.protocols import Field, Table
from bsfem.model.species import BULK, SURFACE
from bsfem.spectral.display import Display
from bsfem.spectral.extremes import Extremes
from bsfem.spectral.projecting import projected
from bsfem.spectral.series import Series


class SeriesSpace(Series):
    """It adds what needs a grid or a mesh."""

    has_cheap_extremes = False  # Their search costs as much as several steps.

    def extremes(self, y: Array, exact: bool = False) -> tuple[Array, Array]:
        return self._extremes(y) if exact else self._extremes.on_grid(y)

    def region_statistics(self, y: Array) -> dict[str, Table]:
        table: dict[str, Table] = {name: {} for name in self.names}
        for name, mean in zip(self.names[: self.b], self.means(y).tolist(), strict=False):
            table[name][BULK] = {"mean": mean, "integral": mean * self.volume}
        for name, mean in zip(self.names, self.traces(y)[:, 0].tolist(), strict=True):
            table[name][SURFACE] = {"mean": mean, "integral": mean * self.area}
        return table

    def region_measures(self) -> dict[str, float]:
        return {BULK: self.volume, SURFACE: self.area}

    def interpolate(self, field: Field) -> Array:
        """Return the L2 projection of a smooth function."""
        degree = min(field.degree, self.degree) if isinstance(field, TheoryField) else self.degree
        series = Series(self.model, self.radius, degree, self.radial, self.comm)
        y = projected(
            series, lambda i, grid: grid.sampled(self.names[i], field), 2 * degree + 4 * self.radial
        )
        return self.from_polynomials(series.polynomials(y))

    def random(self, seed: int) -> Array:
        return np.random.default_rng(seed).standard_normal(self.size)

    def gather(self, y: Array) -> list[Array]:
        """Return each species at the nodes of the mesh that shows it."""
        return self.display.values(y)

    def scatter(self, fields: Sequence[Array] | None) -> Array:
        """Invert `gather`, about as well as that mesh follows the series. Rank 0 passes the fields."""
        return self.interpolate(self.display.function(self.comm.bcast(fields)))

    def to_arrays(self, y: Array, name: str) -> dict[str, Array]:
        """Return the coefficients, and the values on the mesh for a run by finite elements to start from."""
        arrays = {f"{name}_{i}": field for i, field in enumerate(self.gather(y))}
        return {key: self.slab(array) for key, array in (arrays | self.coefficient_arrays(y, name)).items()}

    def slab(self, array: Array) -> Array:
        """Return the rows that this rank writes to a file: all on rank 0, and none elsewhere."""
        return array[:0] if self.comm.rank else array

    def coefficient_arrays(self, y: Array, name: str) -> dict[str, Array]:
        """Return each species by harmonic and radial polynomial."""
        return {f"series_{name}_{i}": field for i, field in enumerate(self.polynomials(y))}

    def from_arrays(self, arrays: Mapping[str, Array] | None, name: str) -> Array:
        fields = arrays and [arrays[f"series_{name}_{i}"] for i in range(len(self.names))]
        return self.from_polynomials(self.comm.bcast(fields))

    @cached_property
    def display(self) -> Display:
        """The mesh on which the series is written and drawn."""
        return Display(self)

    @cached_property
    def _extremes(self) -> Extremes:
        return Extremes(self)
