"""A model on a series by Galerkin's method, as the `Operator` of `core.protocols`. M is the identity."""

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.core.parameters import Parameters
from bsfem.core.protocols import LinearisationPoint
from bsfem.model.expressions.intervals import Interval
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import TIME
from bsfem.model.kinetics import derivative
from bsfem.model.model import Model
from bsfem.spectral.options import SERIES
from bsfem.spectral.space import SeriesSpace
from bsfem.spectral.terms import Bulk, Membrane

type Slopes = dict[tuple[int, int], Any]  # on the grid, by term and species; the means follow the species


class SpectralOperator:
    """The model must be sized. Terms that are no polynomials get a grid for at least `least_band`."""

    conserves = True
    structural_parameters: frozenset[str] = frozenset()

    def __init__(self, model: Model, space: SeriesSpace, least_band: int = 0) -> None:
        self.model = model
        self.space = space
        self.membrane = Membrane(model, space.radius, space.degree, least_band)
        self.bulk = Bulk(model)
        self.is_linear = self.membrane.is_linear and self.bulk.is_linear
        self.is_autonomous = not model.depends_on(TIME)
        self.has_sharp_factors = bool(self.membrane.sharp or self.bulk.sharp)
        self.clips = self.membrane.clips
        self._diffusion = Program([species.diffusion for species in model.species], model.parameter_symbols)
        self._decays = lru_cache(maxsize=2)(partial(_decays, space, self._diffusion))
        self._present = space.present[:, space.l] if space.is_mixed.any() else 1.0
        self._remembered: list[tuple[LinearisationPoint, Slopes]] = []

    def rhs(
        self, y: Array, t: float, p: Parameters, source: Array | float = 0.0, centred: bool = False
    ) -> Array:
        """Return F + source. Diffusion has no term in a series' mean, so it is always centred."""
        means = self.space.means(y)
        terms = self.membrane(self.space.traces(y), means, t, p)
        result = self._with_bulk(terms, y, *self.bulk(means, t, p)[:2])
        result -= self._decays(p.values) * y
        result += source
        return result

    def mass(self, y: Array) -> Array:
        """Return y, with 0 for the coefficients that a well-mixed species lacks."""
        result = y.copy()
        self.space.parts(result)[0][:] *= self._present
        return result

    def jacobian_product(self, y: Array, t: float, p: Parameters, direction: Array) -> Array:
        space = self.space
        traces = space.traces(direction)
        changes = [*self.membrane.rings.values(traces), *space.means(direction)]
        products: list[Any] = [0.0] * len(traces)
        for (i, j), slope in self.slopes(y, t, p).items():
            products[i] = products[i] + slope * changes[j]
        terms = self.membrane.linear_part(p)[0] @ traces + self.membrane.projected(products)
        matrix, _, by_means = self.bulk(space.means(y), t, p)
        result = self._with_bulk(terms, direction, matrix, by_means @ space.means(direction))
        return result - self._decays(p.values) * direction

    def dfdt(self, y: Array, t: float, p: Parameters) -> Array:
        return self._kinetics_derivative(y, t, p, TIME)

    def dfdp(self, y: Array, t: float, p: Parameters, name: str) -> Array:
        symbol = sympy.Symbol(name)
        slopes = [derivative(species.diffusion, symbol) for species in self.model.species]
        decays = _decays(self.space, Program(slopes, self.model.parameter_symbols), p.values)
        return self._kinetics_derivative(y, t, p, symbol) - decays * y

    def rhs_integrals(self, rhs: Array) -> Array:
        return self.space.integrals(rhs)

    def constrain(self, y: Array, t: float, p: Parameters) -> Array:
        return y

    def diffusivities(self, p: Parameters) -> Array:
        return np.where(self.space.is_mixed, np.inf, self._diffusion(*p.values))

    def slopes(self, y: Array, t: float, p: Parameters) -> Slopes:
        """Return the derivatives of those terms of the membrane that need the grid."""
        with np.errstate(all="ignore"):
            return self.membrane.slopes(self.space.traces(y), self.space.means(y), t, p)

    def mean_jacobian(self, slopes: Mapping[tuple[int, int], Any], p: Parameters) -> Array:
        """Return the Jacobian of the membrane's terms by the species, averaged over the sphere."""
        jacobian = self.membrane.linear_part(p)[0].copy()
        for (i, j), slope in slopes.items():
            if j < len(jacobian):
                jacobian[i, j] += self.membrane.rings.mean(slope)
        return jacobian

    def kinetic_rate(
        self, y: Array, t: float, p: Parameters, since: LinearisationPoint | None = None, split: bool = False
    ) -> float:
        space = self.space
        slopes = self.slopes(y, t, p)
        inside = self.bulk(space.means(y), t, p)[0]
        if since:
            inside = inside - self.bulk(space.means(since.y), since.t, since.p)[0]
            old = self._slopes_at(since)
            links = {key: slope - old[key] for key, slope in slopes.items()}
        else:
            constants = np.ndenumerate(self.membrane.linear_part(p)[0])
            links = {key: value + slopes.get(key, 0) for key, value in constants}
        loops = [
            links[i, j] * links[j, i]
            for i, j in links
            if space.b <= i <= j < len(space.names) and (j, i) in links and not split
        ]
        rates = [np.abs(loop).max(initial=0) ** 0.5 for loop in (inside * inside.T, *loops)]
        for i in range(space.b):
            if since and (i, i) in links:
                # A flux drains the ball, or a layer as thin as diffusion lets it be.
                speed = np.abs(links[i, i]).max()
                rates.append(speed * (3 / space.radius + speed / self.diffusivities(p)[i]))
        return float(max(rates))

    def activation_rates(self, y: Array, t: float, p: Parameters) -> Array:
        """Return for each species the fastest rate at which it promotes itself."""
        space = self.space
        slopes = self.slopes(y, t, p)
        rates = self.membrane.linear_part(p)[0].diagonal() + [
            np.max(slopes.get((i, i), 0)) for i in range(len(space.names))
        ]
        inside = self.bulk(space.means(y), t, p)[0].diagonal()
        rates[: space.b] = np.maximum(3 / space.radius * rates[: space.b], inside)
        return rates

    def activation_rate(self, y: Array, t: float, p: Parameters) -> float:
        return float(self.activation_rates(y, t, p).max(initial=0))

    def advection_rate(self, y: Array, t: float, p: Parameters) -> float:
        return 0.0

    def unresolved_terms(self, path: Sequence[Array], times: Interval, p: Parameters) -> Array | None:
        space = self.space
        samples = [(space.traces(y), space.means(y)) for y in path]
        terms = self.membrane.unresolved(samples, times, p)
        sources = self.bulk.unresolved([means for _, means in samples], times, p)
        if terms is None and sources is None:
            return None
        result = space.loaded(np.zeros(samples[0][0].shape) if terms is None else terms)
        if sources:
            space.parts(result)[0][:, 0, 0] += sources
        return result

    def driven_negative(self, y: Array, t: float, p: Parameters) -> Array:
        """Look for such species only if the model has clipped terms, since no others are affected."""
        if not self.clips:
            return np.zeros(len(self.space.names), dtype=bool)
        fields = self.membrane.rings.values(self.space.traces(y))
        bounds = p.lower_bounds[:, None, None]
        if not (is_negative := fields < bounds).any():
            return is_negative.any(axis=(1, 2))
        is_deep = fields < -SERIES.deep_undershoot * fields.max(axis=(1, 2), keepdims=True)
        is_driven = self.membrane.on_grid(np.maximum(fields, bounds), self.space.means(y), t, p) < 0
        return (is_negative & (is_driven | is_deep)).any(axis=(1, 2))

    def invaders(self, y: Array, t: float, p: Parameters, rate: float) -> Array:
        """Find none. A series has no local values to mend, and its estimate counts what its tail feeds."""
        return np.zeros(len(self.space.names), dtype=bool)

    def without_undershoots(self, y: Array, species: Array) -> Array:
        return y

    def describe_fault(self, y: Array, t: float, p: Parameters, species: int | None = None) -> str | None:
        means = self.space.means(y)
        for one, source in zip(self.model.bulk, self.bulk(means, t, p)[1], strict=True):
            if not np.isfinite(source):
                return f"{one.key}.reaction has no finite value"
        with np.errstate(all="ignore"):
            return self.membrane.describe_fault(self.space.traces(y), means, t, p, species)

    def _kinetics_derivative(self, y: Array, t: float, p: Parameters, symbol: sympy.Symbol) -> Array:
        means = self.space.means(y)
        terms = self.membrane.partial_derivative(self.space.traces(y), means, t, p, symbol)
        return self._with_bulk(terms, y, *self.bulk.partial_derivative(means, t, p, symbol))

    def _with_bulk(self, terms: Array, y: Array, matrix: Array, sources: Array) -> Array:
        space = self.space
        result = space.loaded(terms)
        if space.b:
            fields = space.parts(y)[0]
            rates = space.parts(result)[0]
            rates += (matrix @ fields.reshape(space.b, -1)).reshape(fields.shape) * self._present
            rates[:, 0, 0] += sources
        return result

    def _slopes_at(self, point: LinearisationPoint) -> Slopes:
        """They are remembered, since the same two points are asked for step after step."""
        known = [pair for pair in self._remembered if pair[0] is point]
        pair = known[0] if known else (point, self.slopes(point.y, point.t, point.p))
        self._remembered = [pair, *(other for other in self._remembered if other is not pair)][:2]
        return pair[1]


def _decays(space: SeriesSpace, diffusivities: Program, values: tuple[np.float64, ...]) -> Array:
    """The rate at which diffusion damps each coefficient."""
    return space.by_coefficient(space.decays(np.array(diffusivities(*values))))
