"""Error indicators: the relative errors of a state, cell by cell, on each rank's own cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.fem.estimator.options import ESTIMATOR
from bsfem.fem.estimator.residuals import LocalState, Residuals
from bsfem.fem.exchange import SerialOrder
from bsfem.fem.product_space import ProductSpace
from bsfem.fem.rough_data import missed_shares
from bsfem.mesh.roughness import missed_contrasts, rough_diffusions
from bsfem.model.coefficients import separated, shapes, with_shapes_fixed
from bsfem.model.expressions.parser import exact
from bsfem.model.expressions.symbols import POSITION, TIME
from bsfem.model.model import Model


@dataclass(frozen=True)
class CellIndicators:
    """One estimate of a species' relative error: by tag, that of each cell. It is their `power`-norm."""

    species: int
    errors: dict[int, Array]
    power: float = np.inf
    is_a_priori: bool = False  # It follows from the cells' sizes by a formula, and holds however large it is.


@dataclass(frozen=True)
class ErrorScales:
    """By species, what its errors are relative to."""

    rms: Array
    peaks: Array


class LocalIndicators:
    """Makes the indicators of one model on one mesh. All calls are collective."""

    def __init__(self, model: Model, space: ProductSpace, is_fixed: Array) -> None:
        """`is_fixed` tells by species and local node whether a Dirichlet condition holds."""
        self.space = space
        self._model = model
        terms = [model.numeric(term.expression) for species in model.species for term in species.equation]
        self._stimulus_factor = ESTIMATOR.stimulus_factor if shapes(terms, [TIME]) else 1
        self.residuals = Residuals(model, space.domain)
        self._is_fixed = is_fixed
        layout = space.domain.layout
        self._patches = [
            {tag: self.residuals.patches[tag] for tag in sorted(layout.home(one))} for one in model.species
        ]
        self._moving: list[tuple[int, int, sympy.Expr]] = []  # a species, a tag, and data that act there
        for i, term, tags in layout.supported_terms(model):
            source = with_shapes_fixed(model, term.weak_form(model.species[i].symbol).source)
            for shape in shapes(separated(source), [*POSITION, TIME]):
                if shape.is_Function and shape.has(*POSITION) and shape.has(TIME):
                    self._moving += [(i, tag, shape) for tag in sorted(tags)]

    def totals(self, indicators: Sequence[CellIndicators]) -> Array:
        """Return the estimate that each set of indicators gives."""
        errors = [np.concatenate(list(one.errors.values())) for one in indicators]
        totals = self.space.global_max([np.nan_to_num(own).max(initial=0) for own in errors])
        finite = [k for k, one in enumerate(indicators) if one.power < np.inf and totals[k] > 0]
        powers = np.array([indicators[k].power for k in finite])
        sums = self.space.global_sum([np.sum((errors[k] / totals[k]) ** indicators[k].power) for k in finite])
        totals[finite] *= sums ** (1 / powers)
        return totals

    def gathered(self, indicators: CellIndicators) -> CellIndicators:
        """Return, on rank 0, the indicators of all cells, in the order of the whole mesh."""
        errors = {tag: self.serial_order(tag).gather(own) for tag, own in indicators.errors.items()}
        return replace(indicators, errors=errors)

    def of_surplus(
        self, i: int, now: LocalState, coefficients: Array, scales: ErrorScales, extremes: Array, known: Array
    ) -> list[CellIndicators]:
        """Return a species' error in the mean square, in a norm that heeds small features, and at extremes.

        `extremes` are its least and greatest values, and `known` the errors that are known in those.
        """
        least, most = extremes
        bound = now.p.lower_bounds[i]
        sizes = {2: scales.rms[i], ESTIMATOR.power: scales.peaks[i]}
        norms: dict[int, dict[int, Array]] = {power: {} for power in sizes}
        at_extremes = {}
        measure = self._straight_measure(i)
        for tag, patch in self._patches[i].items():
            errors = coefficients[self.residuals.numbers[tag]]
            values = now.fields[i][patch.mesh.cells]
            is_free = ~self._is_fixed[i][patch.mesh.cells]
            lows = values.min(1, where=is_free, initial=most)
            highs = values.max(1, where=is_free, initial=least)
            is_on_axis = patch.mesh.revolved & (
                patch.mesh.points[patch.mesh.corners, 0].min(axis=1) < 1e-6 * patch.spacings
            )
            at_nodes = np.where(is_on_axis, ESTIMATOR.axis_share, ESTIMATOR.nodal_share) * np.abs(
                patch.ranges(errors, patch.surplus)
            ).max(axis=0)
            at_nodes *= self._stimulus_factor
            # A peak or a trough may have no node on it. Only cells that come near the extremes are searched.
            between = np.array([lows, highs])
            is_near = (np.minimum(most - highs, lows - least) <= highs - lows) & is_free.all(axis=1)
            between[:, is_near] = patch.ranges(values[is_near], patch.fine_values)
            candidates = [
                np.maximum(between[1], highs) + at_nodes - most,
                np.minimum(least - np.minimum(between[0], lows) + at_nodes, least - bound),
                bound - lows,  # an undershoot
                ESTIMATOR.field_weight * scales.peaks[i] * (known @ [lows == least, highs == most]),
            ]
            at_extremes[tag] = np.max(candidates, axis=0).clip(0) / scales.peaks[i]
            for power, size in sizes.items():
                norms[power][tag] = (
                    ESTIMATOR.field_weight
                    * patch.norms(errors / size, patch.surplus, power)
                    / measure ** (1 / power)
                )
        return [
            *(CellIndicators(i, own, power) for power, own in norms.items()),
            CellIndicators(i, at_extremes),
        ]

    def of_mode(
        self, i: int, coefficients: Array, wavenumber: float, tolerance: float
    ) -> list[CellIndicators]:
        """Return the error in the mean square of one species of a mode, from its relative coefficients.

        No mode that the mesh holds shows those that it cannot. So a cell fails the tolerance, too, if it is
        too large for the greatest `wavenumber` that the species' self-activation could feed.
        """
        errors = {}
        coarseness = {}
        measure = self._straight_measure(i)
        for tag, patch in self._patches[i].items():
            errors[tag] = (
                patch.norms(coefficients[self.residuals.numbers[tag]], patch.surplus, 2) / measure**0.5
            )
            ratios = patch.spacings * wavenumber / ESTIMATOR.widest_phase
            coarseness[tag] = tolerance * 2 * (ratios > 1) * ratios**2
        return [CellIndicators(i, errors, 2), CellIndicators(i, coarseness)]

    def of_tail(self, i: int, wavenumbers: Array) -> CellIndicators:
        """Return by cell the error that a front gets from crossing it, if its tail is exp(-wavenumber x).

        That is about the error of interpolating the tail, which goes as (k h)^(p+1) with the nodes' spacing
        h.
        """
        errors = {}
        for tag, patch in self._patches[i].items():
            mesh = patch.mesh
            phases = patch.spacings * wavenumbers[mesh.cells].max(axis=1)
            errors[tag] = ESTIMATOR.tail_error * phases ** (mesh.degree + 1)
        return CellIndicators(i, errors, is_a_priori=True)

    def of_initial_defect(
        self, i: int, defect: Array, errors: Array, field: Array, peak: float
    ) -> CellIndicators:
        """Return the error that the initial defect has caused. It has spread, but is made at the defect.

        It is the greatest error beside the peak, or that in one region beside what the region holds.
        """
        space = self.space
        found = []
        by_cell = {}
        for tag, patch in self._patches[i].items():
            cells = patch.mesh.cells
            amounts = [patch.norms(own[cells], patch.values, 1).sum() for own in (errors, field)]
            wrong, held, measure = space.global_sum([*amounts, patch.measures.sum()])
            found += [
                np.abs(errors[cells]).max(initial=0) / peak,
                wrong / max(held, ESTIMATOR.least_mean * peak * measure),
            ]
            by_cell[tag] = np.abs(defect[cells]).sum(axis=1)
        error, worst = space.global_max([max(found), max(own.max(initial=0) for own in by_cell.values())])
        return CellIndicators(i, {tag: error * own / worst for tag, own in by_cell.items()})

    def of_moving_data(self, t: float) -> list[CellIndicators]:
        """Return the share that the nodes miss of each factor that mixes position and time.

        Rank 0 finds these, since the adaptive quadrature shares its points out over the whole mesh.
        """
        serial = self.space.domain.serial if self._moving else None
        indicators = []
        for i, tag, shape in self._moving:
            errors = None
            if serial:
                shares = missed_shares(serial.part(frozenset([tag]))[0], shape.xreplace({TIME: exact(t)}))
                errors = np.abs(shares) * abs(shares.sum()) / (np.linalg.norm(shares) or 1)
            indicators.append(CellIndicators(i, {tag: self.serial_order(tag).scatter(errors)}, 2))
        return indicators

    def of_rough_diffusion(self, now: LocalState, scales: ErrorScales) -> list[CellIndicators]:
        """Return the change of a species across each cell, times the share of D there that the nodes miss."""
        indicators = []
        for i, tag, contrasts in self._contrasts:
            changes = np.ptp(now.fields[i][self._patches[i][tag].mesh.cells], axis=1)
            indicators.append(CellIndicators(i, {tag: contrasts * changes / scales.peaks[i]}))
        return indicators

    @cached_property
    def _contrasts(self) -> list[tuple[int, int, Array]]:
        rough = list(rough_diffusions(self._model, self.space.domain.layout))
        serial = self.space.domain.serial if rough else None
        missed = cache(
            lambda tag, d: missed_contrasts(serial.part(frozenset([tag]))[0], d) if serial else None
        )
        return [(i, tag, self.serial_order(tag).scatter(missed(tag, d))) for i, tag, d in rough]

    def _straight_measure(self, i: int) -> float:
        return float(self.space.global_sum(sum(patch.measures.sum() for patch in self._patches[i].values())))

    def serial_order(self, tag: int) -> SerialOrder:
        """Return the order of one subdomain's cells in the whole mesh."""
        return SerialOrder(self.space.comm, self.space.domain.entity_ids(frozenset([tag])))
