"""What a series misses of the solution: its next terms in the degree and in the radius."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.core.state import State
from bsfem.model.coefficients import shapes
from bsfem.model.expressions.symbols import POSITION, TIME
from bsfem.model.model import Model
from bsfem.spectral.data import Defect, missed
from bsfem.spectral.operator import SpectralOperator
from bsfem.spectral.options import SERIES
from bsfem.spectral.projecting import Grid
from bsfem.spectral.series import radial_modes
from bsfem.spectral.solvers import Diffusion
from bsfem.spectral.space import SeriesSpace


@dataclass(frozen=True)
class Tails:
    """Absolute errors by species, and the degree that grows fastest if the series has no room for it."""

    angular: Array
    radial: Array
    outgrown: int


class Truncation:
    """Estimates the truncation error of one series. A `model` has the values of a state's parameters."""

    def __init__(self, operator: SpectralOperator) -> None:
        self.operator = operator
        self.space = operator.space
        self._missed_shares: dict[tuple[sympy.Expr, ...], float] = {}

    def missed_share(self, model: Model) -> float:
        """Return the share of a peak in the terms that even the longer series' grid misses."""
        fixed = tuple(shape for shape in _rough_data(model) if not shape.has(TIME))
        if fixed and fixed not in self._missed_shares:
            self._missed_shares[fixed] = missed(
                self.space, Grid(self._longer.space, SERIES.rough_band, False), fixed
            )
        return self._missed_shares.get(fixed, 0.0)

    def of_state(
        self, model: Model, state: State, pace: float, defect: Defect | None, duration: float
    ) -> Tails:
        """Return the errors of a state that changes at the rate `pace`, and is to run for `duration`."""
        operator = self.operator
        space = self.space
        longer = self._longer
        t = state.t
        p = state.p
        means = space.means(state.y)
        z = space.traces(state.y)
        count = z.shape[1]
        diffusivities = operator.diffusivities(p)
        mean = self._linearised(state)
        lacking = longer.membrane(np.pad(z, ((0, 0), (0, len(longer.space.l) - count))), means, t, p)
        lacking[:, :count] -= operator.membrane(z, means, t, p)
        lacking[:, :count] *= not operator.membrane.is_exact  # Then it is rounding alone.
        # An error fades by diffusion, by its own loss, and over the time that it has had to build up.
        losses = np.diag(np.minimum(mean.reactions.diagonal(), 0))
        responses = Diffusion(longer.space, diffusivities, 1 / t + pace, losses).responses
        own = responses.diagonal(axis1=1, axis2=2)
        errors = (own / (1 - own * np.minimum(mean.jacobian.diagonal(), 0))).T[:, longer.space.l] * lacking
        angular = SERIES.margin * np.abs(longer.membrane.rings.values(errors)).max(axis=(1, 2))

        radial = np.zeros(len(means))
        ends = np.sqrt((2 * space.l + 4 * space.radial - 1) / 3)
        for i, field in enumerate(space.polynomials(state.y)[: space.b]):
            radial[i] = np.linalg.norm(ends * field[:, -1])
        if defect:
            angular, radial = np.add([angular, radial], defect.at(t, space.degree, diffusivities))
        is_uniform = np.abs(z[:, 1:]).max(axis=1) <= 1e-12 * np.abs(z[:, 0])
        is_seeded = not is_uniform.all() or any(model.value(one.noise) for one in model.species)
        return Tails(angular, radial, mean.outgrown(duration) if is_seeded else 0)

    def of_mode(self, state: State, mode: Array, sizes: Array, level: float) -> Tails:
        """Return the relative errors in a mode's growth rate, which go as the squares of its last terms.

        A species that does not diffuse has modes of every degree with one rate, and needs no longer series.
        """
        space = self.space
        fields = space.polynomials(mode)
        mean = self._linearised(state)
        weights = (mean.diffusivities > 0) / (sizes * np.max(space.rms(mode)[0] / sizes)) ** 2
        angular = np.array([np.sum(field[space.l > space.degree - 2] ** 2) for field in fields])
        radial = np.array([np.sum(field[:, 1:][:, -1:] ** 2) for field in fields])
        rates = mean.growths_from(space.degree + 1, level)
        unseen = [l for l, rate in rates.items() if rate > level]
        is_endless = max(rates) in unseen and level < 0
        outgrown = max(unseen) // 2 + 2 if unseen and not is_endless else 0
        return Tails(space.degree * weights * angular, space.radial**3 * weights * radial, outgrown)

    @cached_property
    def _longer(self) -> SpectralOperator:
        """The operator with the next terms; and with more if there are data, which may hold any degree."""
        space = self.space
        model = self.operator.model
        degree = max(space.degree * 3 // 2 + 4, 48 if model.depends_on(*POSITION) else 0)
        longer = SeriesSpace(model, space.radius, degree, space.radial + 2, space.comm)
        return SpectralOperator(model, longer, SERIES.rough_band if _rough_data(model) else 0)

    def _linearised(self, state: State) -> "_MeanLinearisation":
        operator = self.operator
        jacobian = operator.mean_jacobian(operator.slopes(state.y, state.t, state.p), state.p)
        reactions = operator.bulk(self.space.means(state.y), state.t, state.p)[0]
        return _MeanLinearisation(self.space, operator.diffusivities(state.p), jacobian, reactions)


def _rough_data(model: Model) -> list[sympy.Expr]:
    """The calls in the terms that depend on the position, and on no species."""
    terms = [term.expression for one in model.species for term in one.terms if term.expression.has(*POSITION)]
    return [
        s for s in shapes(map(model.numeric, terms), [*POSITION, TIME]) if s.is_Function and s.has(*POSITION)
    ]


@dataclass(frozen=True)
class _MeanLinearisation:
    """The equations with their Jacobian averaged over the sphere, in which each degree stands alone."""

    space: SeriesSpace
    diffusivities: Array
    jacobian: Array  # of the membrane's terms
    reactions: Array  # in the bulk

    def outgrown(self, duration: float) -> int:
        """Return the degree that grows fastest if the series has no room for it, and otherwise 0.

        No tail shows a pattern whose degrees are absent, so the growth rates must tell.
        """
        half = self.space.degree // 2
        rates = self.growths_from(half + 1)
        fastest = max(rates.values())
        if fastest * duration < 1 or fastest <= SERIES.lead * max(map(self._growth, range(1, half + 1))):
            return 0
        return min(l for l, rate in rates.items() if SERIES.lead * rate > fastest)

    def growths_from(self, l: int, level: float = 0.0) -> dict[int, float]:
        """Return the growth rates of some degrees from l, until all higher ones stay below a level."""
        rates = dict[int, float]()
        bound = np.abs(self.jacobian)
        np.fill_diagonal(bound, self.jacobian.diagonal())
        while l <= SERIES.highest_watched:
            rates[l] = self._growth(l)
            # This bounds the growth of every higher degree, if the bulk has none of its own.
            if rates[l] < level and np.linalg.eigvals(bound - np.diag(self._transport(l))).real.max() < 0:
                break
            l = l * 6 // 5 + 1
        return rates

    def _transport(self, l: int) -> Array:
        space = self.space
        factors = np.where(
            np.arange(len(space.names)) < space.b, l / space.radius, l * (l + 1) / space.radius**2
        )
        as_if_infinite = 1e13 * (self.diffusivities[~space.is_mixed].max(initial=0) + 1)
        return factors * np.minimum(self.diffusivities, as_if_infinite)

    def _growth(self, l: int) -> float:
        space = self.space
        decays, ends, _ = radial_modes(l, space.radial)
        bulk = np.flatnonzero(~space.is_mixed[: space.b])
        surface = np.arange(space.b, len(space.names))
        owners = np.append(np.repeat(bulk, len(ends)), surface)
        traces = np.append(np.tile(ends * (3 / space.radius) ** 0.5, len(bulk)), np.ones(len(surface)))
        decays = np.append(np.tile(decays, len(bulk)), np.full(len(surface), l * (l + 1)))
        matrix = self.jacobian[np.ix_(owners, owners)] * traces * traces[:, None]
        matrix -= np.diag(self.diffusivities[owners] * decays / space.radius**2)
        inside = slice(len(bulk) * len(ends))
        matrix[inside, inside] += np.kron(self.reactions[np.ix_(bulk, bulk)], np.eye(len(ends)))
        return float(np.linalg.eigvals(matrix).real.max(initial=-np.inf))
