"""A model on a series, as the system  y' = F(y, t)  of `stepping.protocol`. It is Galerkin's method."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bsfem.analysis.ground.fields import Field
from bsfem.arrays import Array
from bsfem.model.conservation import named_totals
from bsfem.model.model import Model
from bsfem.model.symbols import TIME
from bsfem.parallel import Comm
from bsfem.spectral.display import Display
from bsfem.spectral.extremes import Extremes
from bsfem.spectral.projecting import projected
from bsfem.spectral.series import Series
from bsfem.spectral.terms import Bulk, Membrane
from bsfem.stepping.protocol import Anchor

DEEP = 0.1  # of a species' peak: more of an undershoot than a series that has passed its checks can cause


class System(Series):
    """The model must be sized."""

    conserves = True

    def __init__(
        self, model: Model, radius: float, degree: int, radial: int, comm: Comm, least_band: int = 0
    ) -> None:
        """Terms that are no polynomials get a grid for at least `least_band`."""
        super().__init__(model, radius, degree, radial, comm)
        self.totals: Mapping[str, Array] = named_totals(model)
        self.balances = np.empty((0, len(self.names)))
        self.membrane, self.bulk = Membrane(model, radius, degree, least_band), Bulk(model)
        self.linear, self.forced = self.membrane.is_linear and self.bulk.is_linear, model.depends_on(TIME)
        self.mixing_rate = self.diffusivities[self.diffusivities < np.inf].max(initial=0) * (3 / radius) ** 2
        self._decays = np.concatenate([part[:, self.l].ravel() for part in self.decays])
        self._present = self.present[:, self.l] if np.inf in self.diffusivities else 1.0
        self._anchored: list[tuple[Anchor, dict[tuple[int, int], Any]]] = []

    def right_side(self, y: Array, t: float, source: Array | float = 0.0) -> Array:
        means = y[self.starts]
        result = self._with_bulk(self.membrane(self.traces(y), means, t), y, *self.bulk(means, t)[:2])
        result -= self._decays * y
        result += source
        return result

    def centre(self, y: Array | None) -> None:
        """Diffusion has no term in a series' mean."""

    def time_derivative(self, y: Array, t: float) -> Array:
        means = y[self.starts]
        terms = self.membrane.time_derivative(self.traces(y), means, t)
        return self._with_bulk(terms, y, *self.bulk.time_derivative(means, t))

    def slopes(self, y: Array, t: float) -> dict[tuple[int, int], Any]:
        with np.errstate(all="ignore"):
            return self.membrane.slopes(self.traces(y), y[self.starts], t)

    def mean_jacobian(self, slopes: Mapping[tuple[int, int], Any]) -> Array:
        """That of the membrane's terms by the species, averaged over the sphere."""
        jacobian = self.membrane.constant.copy()
        for (i, j), slope in slopes.items():
            if j < len(jacobian):
                jacobian[i, j] += self.membrane.rings.mean(slope)
        return jacobian

    def amounts(self, right_side: Array) -> Array:
        return self.integrals(right_side)

    def fastest_rate(self, y: Array, t: float, beyond: Anchor | None = None, split: bool = False) -> float:
        n, b, slopes = len(self.names), self.b, self.slopes(y, t)
        inside = self.bulk(y[self.starts], t)[0]
        if beyond:
            inside, old = inside - self.bulk(beyond[0][self.starts], beyond[1])[0], self._slopes_at(beyond)
            links = {key: slope - old[key] for key, slope in slopes.items()}
        else:
            links = {key: value + slopes.get(key, 0) for key, value in np.ndenumerate(self.membrane.constant)}
        loops = [
            links[i, j] * links[j, i] for i, j in links if b <= i <= j < n and (j, i) in links and not split
        ]
        rates = [np.abs(loop).max(initial=0) ** 0.5 for loop in (inside * inside.T, *loops)]
        for i in (i for i in range(b) if beyond and (i, i) in links):
            speed = np.abs(
                links[i, i]
            ).max()  # It drains the ball, or a layer as thin as diffusion lets it be.
            rates.append(speed * (3 / self.radius + speed / self.diffusivities[i]))
        return float(max(rates))

    def growths(self, y: Array, t: float) -> Array:
        """For each species, the fastest rate at which it promotes itself."""
        slopes, own = self.slopes(y, t), self.membrane.constant.diagonal()
        rates = np.array([own[i] + np.max(slopes.get((i, i), 0)) for i in range(len(own))])
        rates[: self.b] = np.maximum(
            3 / self.radius * rates[: self.b], self.bulk(y[self.starts], t)[0].diagonal()
        )
        return rates

    def fastest_growth(self, y: Array, t: float) -> float:
        return float(self.growths(y, t).max(initial=0))

    def culprit(self, y: Array, t: float, species: int | None = None) -> str | None:
        for one, source in zip(self.model.bulk, self.bulk(y[self.starts], t)[1], strict=True):
            if not np.isfinite(source):
                return f"{one.key}.reaction has no finite value"
        with np.errstate(all="ignore"):
            return self.membrane.culprit(self.traces(y), y[self.starts], t, species)

    def constrained(self, y: Array, t: float) -> Array:
        return y

    def allow_negative(self, signed: Array) -> bool:
        self.membrane.leasts[:] = np.where(signed, -np.inf, 0.0)
        return self.membrane.is_guarded

    def driven_negative(self, y: Array, t: float) -> Array:
        """It matters only to the guards, so without them nothing is looked for."""
        membrane = self.membrane
        if not membrane.is_guarded:
            return np.zeros(len(self.names), dtype=bool)
        fields, leasts = membrane.rings.values(self.traces(y)), membrane.leasts[:, None, None]
        if not (negative := fields < leasts).any():
            return negative.any(axis=(1, 2))
        is_deep = fields < -DEEP * fields.max(axis=(1, 2), keepdims=True)
        is_driven = membrane.on_grid(np.maximum(fields, leasts), y[self.starts], t) < 0
        return (negative & (is_driven | is_deep)).any(axis=(1, 2))

    def extremes(self, y: Array) -> tuple[Array, Array]:
        """Each species' least and greatest value on a grid. `search` finds those of the series."""
        return self.search.on_grid(y)

    def interpolated(self, field: Callable[[str, Array], Any]) -> Array:
        """The projection of a smooth function of a species' name and points."""
        degree = min(field.degree, self.degree) if isinstance(field, Field) else self.degree
        series = Series(self.model, self.radius, degree, self.radial, self.comm)
        y = projected(
            series, lambda i, grid: grid.sampled(self.names[i], field), 2 * degree + 4 * self.radial
        )
        return self.from_polynomials(series.polynomials(y))

    def gather(self, y: Array) -> list[Array]:
        """Each species at the nodes of the mesh that shows it."""
        return self.display.values(y)

    def scatter(self, fields: Sequence[Array] | None) -> Array:
        """About the inverse of `gather`: rank 0 passes the fields."""
        return self.interpolated(self.display.function(self.comm.bcast(fields)))

    def stored(self, y: Array, name: str) -> dict[str, Array]:
        """With the values on the mesh, for a run by finite elements to start from."""
        return {f"{name}_{i}": field for i, field in enumerate(self.gather(y))} | super().stored(y, name)

    @cached_property
    def search(self) -> Extremes:
        return Extremes(self)

    @cached_property
    def display(self) -> Display:
        return Display(self)

    def _with_bulk(self, terms: Array, y: Array, matrix: Array, sources: Array) -> Array:
        result = self.loaded(terms)
        if self.b:
            fields, rates = self.parts(y)[0], self.parts(result)[0]
            rates += (matrix @ fields.reshape(self.b, -1)).reshape(fields.shape) * self._present
            rates[:, 0, 0] += sources
        return result

    def _slopes_at(self, anchor: Anchor) -> dict[tuple[int, int], Any]:
        """Kept, since the same two anchors are asked for step after step."""
        known = [entry for entry in self._anchored if entry[0] is anchor]
        entry = known[0] if known else (anchor, self.slopes(*anchor))
        self._anchored = [entry, *(other for other in self._anchored if other is not entry)][:2]
        return entry[1]
