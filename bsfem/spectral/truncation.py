"""What a series misses of the solution: its next terms in the degree and in the radius."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsfem.arrays import Array
from bsfem.model.data import shapes
from bsfem.model.symbols import POSITION, TIME
from bsfem.spectral.data import Defect, missed
from bsfem.spectral.projecting import Grid
from bsfem.spectral.series import radial_modes
from bsfem.spectral.solvers import Diffusion
from bsfem.spectral.system import System

ROUGH_BAND = 400  # of the grid on which data that are no polynomials are looked at
MARGIN = 2  # for the terms after the next, and for what the kinetics make of the error
HIGHEST_WATCHED = 1000  # degree
LEAD = 1.05  # by which a higher degree must outgrow the lower ones to matter


@dataclass(frozen=True)
class Tails:
    """Absolute errors by species, and the degree that grows fastest if the series has no room for it."""

    angular: Array
    radial: Array
    outgrown: int


class Truncation:
    def __init__(self, system: System) -> None:
        self.system, model = system, system.model
        terms = (model.numeric(term.expression) for one in model.species for term in one.terms)
        self.rough = [s for s in shapes(terms, [*POSITION, TIME]) if s.is_Function and s.has(*POSITION)]

    @cached_property
    def longer(self) -> System:
        """With the next terms. Data may hold any degree, so it looks further if there are some."""
        system = self.system
        degree = max(system.degree * 3 // 2 + 4, 48 if system.model.depends_on(*POSITION) else 0)
        band = ROUGH_BAND if self.rough else 0
        return System(system.model, system.radius, degree, system.radial + 2, system.comm, band)

    @cached_property
    def doubt(self) -> float:
        """The share of a peak in the terms that even the longer series' grid misses."""
        fixed = [shape for shape in self.rough if not shape.has(TIME)]
        return missed(self.system, Grid(self.longer, ROUGH_BAND, False), fixed) if fixed else 0.0

    def __call__(self, y: Array, t: float, pace: float, defect: Defect | None, duration: float) -> Tails:
        """`pace` is how fast the state changes, and `defect` is that of the initial values."""
        system, longer, means = self.system, self.longer, y[self.system.starts]
        longer.membrane.leasts[:] = system.membrane.leasts
        z, jacobian = system.traces(y), system.mean_jacobian(system.slopes(y, t))
        lacking = longer.membrane(np.pad(z, ((0, 0), (0, len(longer.l) - z.shape[1]))), means, t)
        lacking[:, : z.shape[1]] -= system.membrane(z, means, t)
        lacking[:, : z.shape[1]] *= not system.membrane.is_exact  # Then it is rounding alone.
        # An error fades by diffusion, by its own loss, and over the time that it has had to build up.
        reactions = system.bulk(means, t)[0]
        responses = Diffusion(longer, 1 / t + pace, np.diag(np.minimum(reactions.diagonal(), 0))).responses
        own = responses.diagonal(axis1=1, axis2=2)
        errors = (own / (1 - own * np.minimum(jacobian.diagonal(), 0))).T[:, longer.l] * lacking
        angular = MARGIN * np.abs(longer.membrane.rings.values(errors)).max(axis=(1, 2))

        radial = np.zeros(len(means))
        for i, field in enumerate(system.polynomials(y)[: system.b]):
            ends = np.sqrt((2 * system.l + 4 * system.radial - 1) / 3)
            radial[i] = np.linalg.norm(ends * field[:, -1])
        if defect:
            angular, radial = np.add([angular, radial], defect.at(t, system.degree))
        is_uniform = np.abs(z[:, 1:]).max(axis=1) <= 1e-12 * np.abs(z[:, 0])
        is_seeded = not is_uniform.all() or any(system.model.value(one.noise) for one in system.model.species)
        return Tails(angular, radial, self.outgrown(jacobian, reactions, duration) if is_seeded else 0)

    def outgrown(self, jacobian: Array, reactions: Array, duration: float) -> int:
        """No tail shows a pattern whose degrees are absent, so this asks the mean state's growth rates."""
        half = self.system.degree // 2
        rates = self.growths_from(half + 1, jacobian, reactions)
        fastest = max(rates, key=rates.__getitem__)
        if rates[fastest] * duration < 1:
            return 0
        lower = max(self._growth(l, jacobian, reactions) for l in range(1, half + 1))
        return (
            min(l for l in rates if LEAD * rates[l] > rates[fastest]) if rates[fastest] > LEAD * lower else 0
        )

    def growths_from(self, l: int, jacobian: Array, reactions: Array, level: float = 0.0) -> dict[int, float]:
        """The mean state's growth rates for some degrees from l, until all higher ones stay below a level."""
        rates, bound = dict[int, float](), np.abs(jacobian)
        np.fill_diagonal(bound, jacobian.diagonal())
        while l <= HIGHEST_WATCHED:
            rates[l] = self._growth(l, jacobian, reactions)
            # This bounds the growth of every higher degree, if the bulk has none of its own.
            if rates[l] < level and np.linalg.eigvals(bound - np.diag(self._transport(l))).real.max() < 0:
                break
            l = l * 6 // 5 + 1
        return rates

    def of_mode(self, y: Array, mode: Array, sizes: Array, level: float) -> Tails:
        """The relative errors in a mode's rate, which go as the squares of its last terms.

        A species that does not diffuse has modes of every degree with one rate, and asks for no longer
        series.
        """
        system, fields = self.system, self.system.polynomials(mode)
        weights = (system.diffusivities > 0) / (sizes * np.max(system.sizes(mode)[0] / sizes)) ** 2
        angular = np.array([np.sum(field[system.l > system.degree - 2] ** 2) for field in fields])
        radial = np.array([np.sum(field[:, 1:][:, -1:] ** 2) for field in fields])
        jacobian, reactions = (
            system.mean_jacobian(system.slopes(y, 0.0)),
            system.bulk(y[system.starts], 0.0)[0],
        )
        rates = self.growths_from(system.degree + 1, jacobian, reactions, level)
        missed = [l for l, rate in rates.items() if rate > level]
        is_endless = max(rates) in missed and level < 0
        outgrown = max(missed) // 2 + 2 if missed and not is_endless else 0
        return Tails(system.degree * weights * angular, system.radial**3 * weights * radial, outgrown)

    def _transport(self, l: int) -> Array:
        system = self.system
        factors = np.where(
            np.arange(len(system.names)) < system.b, l / system.radius, l * (l + 1) / system.radius**2
        )
        return factors * np.minimum(
            system.diffusivities, 1e12 * self.system.mixing_rate * system.radius**2 + 1e12
        )

    def _growth(self, l: int, jacobian: Array, reactions: Array) -> float:
        system, b = self.system, self.system.b
        decays, ends, _ = radial_modes(l, system.radial)
        bulk, surface = np.flatnonzero(system.diffusivities[:b] < np.inf), np.arange(b, len(jacobian))
        owners = np.append(np.repeat(bulk, len(ends)), surface)
        traces = np.append(np.tile(ends * (3 / system.radius) ** 0.5, len(bulk)), np.ones(len(surface)))
        decays = np.append(np.tile(decays, len(bulk)), np.full(len(surface), l * (l + 1)))
        matrix = jacobian[np.ix_(owners, owners)] * traces * traces[:, None]
        matrix -= np.diag(system.diffusivities[owners] * decays / system.radius**2)
        inside = slice(len(bulk) * len(ends))
        matrix[inside, inside] += np.kron(reactions[np.ix_(bulk, bulk)], np.eye(len(ends)))
        return float(np.linalg.eigvals(matrix).real.max(initial=-np.inf))
