"""Estimating the error that the mesh causes in a state, and marking the cells that would lessen it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsfem.arrays import Array
from bsfem.core.estimates import TINY, ErrorEstimate, Violations, are_rising, error_scales
from bsfem.core.state import State
from bsfem.core.statistics import l2_rms
from bsfem.errors import ComputationError, OutOfMemory, log
from bsfem.fem.estimator.boundary_layers import layer_edges
from bsfem.fem.estimator.indicators import CellIndicators, ErrorScales, LocalIndicators
from bsfem.fem.estimator.marking import room_to_grow, size_field, wall_errors
from bsfem.fem.estimator.options import ESTIMATOR, MARKING
from bsfem.fem.estimator.residuals import LocalState
from bsfem.fem.estimator.sources import SourceIndicators
from bsfem.fem.linear.solvers import PetscSolvers
from bsfem.mesh.description import Geometry
from bsfem.mesh.fields import on_whole_mesh
from bsfem.model.model import Model
from bsfem.model.species import BULK


@dataclass(frozen=True)
class _Details:
    """What marking needs of an estimate."""

    indicators: list[CellIndicators]
    totals: Array
    y: Array


class ErrorEstimator:
    """For a model on one mesh. All calls are collective, and each rank works on its own cells."""

    def __init__(self, model: Model, geometry: Geometry, end: float | None, solvers: PetscSolvers) -> None:
        self.model = model
        self.geometry = geometry
        self.end = end
        self.solvers = solvers
        self.operator = solvers.operator
        self.space = solvers.operator.space

    def of_state(
        self, state: State, earlier_peaks: Array, propagates: bool, defect: Array | None
    ) -> ErrorEstimate:
        """Estimate the error of a state, as `Discretisation.estimate` describes."""
        space = self.space
        y = state.y
        dydt = self.solvers.time_derivative(y, state.t, state.p, state.dydt)
        extremes = np.array(space.extremes(y))
        peaks = np.abs(extremes).max(axis=0)
        rms = l2_rms(space, y)
        scales = error_scales(state, self.end or 0, peaks, earlier_peaks)
        sizes = ErrorScales(scales * np.where(rms > 0, rms / np.maximum(peaks, TINY), 1), scales)
        spreads, motions = space.rms(*(own - space.uniform(space.means(own)) for own in (y, dydt)))
        reshaping = motions / np.maximum(spreads, 1e-6 * rms + TINY)  # how fast each changes its shape
        now = self._local_state(state, y, dydt, np.maximum(1 / state.t, reshaping))
        coefficients, activations = self._indicators.residuals.surplus(now)

        propagated = None
        at_extremes = np.zeros(extremes.shape)
        if propagates:
            shift = 2 * np.max(motions / np.maximum(spreads, 0.1 * rms + TINY)) + 1 / (self.end or state.t)
            errors = self._propagated(state, now, coefficients, sizes, shift)
            if errors.max() > self.geometry.tolerance:  # The shift may have met a growth rate.
                errors = np.minimum(errors, 3 * self._propagated(state, now, coefficients, sizes, 2 * shift))
            propagated = errors[0]
            at_extremes = errors[1:]

        indicators = self._indicators.of_moving_data(state.t)
        indicators += self._indicators.of_rough_diffusion(now, sizes)
        diffusivities = self.operator.diffusivities(state.p)
        indicators += self._sources.of_peaks(now, sizes, diffusivities)
        indicators += self._sources.of_bands(now, sizes, diffusivities)
        is_resolved = np.array([not species.mixed for species in self.model.species])
        for i in np.flatnonzero(is_resolved).tolist():
            indicators += self._indicators.of_surplus(
                i, now, coefficients[i], sizes, extremes[:, i], at_extremes[:, i]
            )
        if self.end and state.steps:
            indicators += self._of_invasion(state, self.end)
        if defect is not None:
            indicators += self._of_initial_defect(state, now, defect, rms, sizes, is_resolved)
        local, details = self._summed(indicators, y)
        return ErrorEstimate(
            t=state.t,
            local=local,
            propagated=propagated,
            scales=scales,
            peaks=peaks,
            undershoots=np.maximum(state.p.lower_bounds - extremes[0], 0) / scales,
            is_rising=are_rising(space, y, dydt, state.t),
            is_self_activating=space.global_max(activations) * state.t > 1,
            geometric=self.wall_error,
            defect=self._defect(state, now, coefficients) if state.steps else None,
            indicators=details,
        )

    def of_mode(self, state: State, mode: Array, sizes: Array) -> ErrorEstimate:
        """Estimate the error in the mean square of a steady state's mode, beside its largest species."""
        scales = sizes * np.max(l2_rms(self.space, mode) / sizes)
        nudge = ESTIMATOR.increment * np.min(sizes / scales)

        def surplus(y: Array) -> tuple[Array, Array]:
            dydt = self.solvers.time_derivative(y, state.t, state.p)
            now = self._local_state(state, y, dydt, np.full(len(sizes), 1 / state.t))
            return self._indicators.residuals.surplus(now)

        before, activations = surplus(state.y)
        coefficients = (surplus(state.y + nudge * mode)[0] - before) / nudge
        activations = self.space.global_max(activations)
        diffusivities = self.operator.diffusivities(state.p)
        indicators = []
        # Only diffusion makes a mode smooth.
        for i in np.flatnonzero((diffusivities > 0) & (diffusivities < np.inf)).tolist():
            wavenumber = np.sqrt(activations[i] / diffusivities[i])
            indicators += self._indicators.of_mode(
                i, coefficients[i] / scales[i], wavenumber, self.geometry.tolerance
            )
        local, details = self._summed(indicators, mode)
        return ErrorEstimate(
            t=state.t,
            local=local,
            scales=scales,
            peaks=scales,
            geometric=self.wall_error,
            indicators=details,
        )

    def marking(self, violations: Violations, target: float, stalled: bool) -> tuple[Array, Array] | None:
        """Return, on rank 0, the size field for a target, and the edges that leave a boundary layer."""
        serial = self.space.domain.serial
        fields = [self._size_field(estimate, later, target, stalled) for estimate, later in violations]
        estimate, later = max(violations, key=lambda pair: pair[0].errors(pair[1]).max())
        gathered = self.space.gather(estimate.indicators.y)
        if serial is None:
            return None
        sizes = np.min([field for field in fields if field is not None], axis=0)
        is_at_fault = estimate.errors(later) > self.geometry.tolerance
        relative = [
            values / estimate.scales[i]
            for i, values in enumerate(on_whole_mesh(self.model, serial, gathered))
            if is_at_fault[i] and self.model.species[i].domain == BULK
        ]
        is_a_priori = any(
            one.is_a_priori and total > self.geometry.tolerance
            for one, total in zip(estimate.indicators.indicators, estimate.indicators.totals, strict=True)
        )
        if stalled or is_a_priori or not relative:
            return sizes, np.empty((0, 2), int)
        return sizes, layer_edges(serial, sizes[:, 0] < np.inf, relative)

    def room(self, estimates: Sequence[ErrorEstimate], target: float) -> Array | None:
        """Return, on rank 0, the measures to which the cells could grow, and meet a target in all these."""
        greatest: dict[tuple[int, float], Array] = {}  # by tag and power
        for one in (one for estimate in estimates for one in estimate.indicators.indicators):
            for tag, errors in one.errors.items():
                greatest[tag, one.power] = np.maximum(greatest.get((tag, one.power), 0), errors)
        gathered = [
            self._indicators.gathered(CellIndicators(0, {tag: errors}, power))
            for (tag, power), errors in greatest.items()
        ]
        serial = self.space.domain.serial
        return None if serial is None else room_to_grow(serial, gathered, MARKING.coarsened_error * target)

    def _size_field(
        self, estimate: ErrorEstimate, later: Array, target: float, stalled: bool
    ) -> Array | None:
        """On rank 0, the measures of the cells that would bring one estimate to the target.

        An error that the equations propagate is made wherever the field's errors are. If refinement has
        `stalled`, every error is taken to be of that kind.
        """
        target = max(target - estimate.geometric, target / 2)
        dilutions = estimate.dilutions(later)
        pairs = list(zip(estimate.indicators.indicators, estimate.indicators.totals, strict=True))
        made = max((total / dilutions[one.species] for one, total in pairs if one.power < np.inf), default=0)
        propagated = estimate.of_solution if stalled else estimate.propagated
        gain = 1 if propagated is None else max((propagated / dilutions).max() / max(made, TINY), 1)
        demands = []
        for one, total in pairs:
            goal = target * dilutions[one.species] / (gain if one.power < np.inf else 1)
            if total > MARKING.slack * goal:
                demands.append((self._indicators.gathered(one), total, goal))
        serial = self.space.domain.serial
        return (
            None
            if serial is None
            else size_field(serial, demands, wall_errors(serial, self.geometry), target)
        )

    def _summed(self, indicators: list[CellIndicators], y: Array) -> tuple[Array, _Details]:
        """Each species' greatest estimate."""
        totals = self._indicators.totals(indicators)
        local = np.zeros(len(self.model.species))
        np.maximum.at(local, np.array([one.species for one in indicators], dtype=int), totals)
        return local, _Details(indicators, totals, y)

    def _propagated(
        self, state: State, now: LocalState, coefficients: Array, sizes: ErrorScales, shift: float
    ) -> Array:
        """One solve with the whole Jacobian gives the error at the nodes that the local errors cause.

        Its rows are the effect on means and spreads, on the least values, and on the greatest. None of these
        changes when a pattern merely turns.
        """
        space = self.space
        loads, moments = self._indicators.residuals.defects(now, coefficients, shift)
        errors = self._solved(
            state, shift, self.operator.from_moments(space.restriction.transposed(loads.ravel())), 1
        )
        moments = space.global_sum(moments) / space.measures[:, None]
        deviation = state.y - space.uniform(now.means)
        in_mean = space.means(errors) + moments[:, 0]
        in_variance = (
            space.products(deviation, errors) / space.measures + moments[:, 1] - now.means * moments[:, 0]
        )
        spreads = l2_rms(space, deviation)
        rms = np.maximum(sizes.rms, TINY)
        mean_shares = now.means / np.maximum(np.hypot(spreads, now.means), TINY)
        levels = rms * np.where(state.p.may_be_negative | (now.means <= 0), 1, mean_shares)
        in_spread = np.abs(in_variance) / np.maximum(spreads, 1e-3 * rms) / rms
        lowest, highest = space.extremes(state.y)
        near = space.uniform(1e-9 * sizes.peaks)
        at_min, at_max = (
            space.extremes(np.abs(errors) * (np.abs(state.y - space.uniform(ends)) <= near))[1]
            for ends in (lowest, highest)
        )
        # In a tail near zero, the least value is at a wiggle, and says nothing. An undershoot counts apart.
        at_min = np.clip(lowest - state.p.lower_bounds, 0, at_min)
        in_moments = ESTIMATOR.saturation * np.maximum(np.abs(in_mean) / levels, in_spread)
        return np.array([in_moments, at_min / sizes.peaks, at_max / sizes.peaks])

    def _defect(self, state: State, now: LocalState, coefficients: Array) -> Array | None:
        """What the mesh adds to F at the nodes, if that can build up.

        Linear diffusion lets nothing do so. And noise is drawn on the mesh, so a run from noise has no exact
        solution that it could drift away from.
        """
        operator = self.operator
        species = self.model.species
        has_flow = any(one.velocity for one in species)
        if self.model.has_noise or all(one.mixed for one in species) or (operator.is_linear and not has_flow):
            return None
        loads = self._indicators.residuals.defects(now, coefficients, 0.0)[0]
        defect = -operator.from_moments(self.space.restriction.transposed(loads.ravel()))
        return defect + operator.stabilisation(state.y, state.t, state.p) if operator.stabilised else defect

    def _of_invasion(self, state: State, end: float) -> list[CellIndicators]:
        """The tail of a front into an unstable state sets its speed, though it is too small to show."""
        rates = self.operator.invasion_rates(state.y, state.t, state.p)
        rates *= rates * (end - state.t) > ESTIMATOR.invasion_growth
        if not (invaders := np.flatnonzero(self.space.extremes(rates)[1] > 0).tolist()):
            return []
        rates = self.space.at_nodes(rates)
        diffusion = np.max(np.where(rates > 0, self.operator.diffusivities(state.p)[:, None], 0), axis=0)
        wavenumbers = np.sqrt(rates / np.where(diffusion > 0, diffusion, np.inf))
        return [self._indicators.of_tail(i, wavenumbers[i]) for i in invaders]

    def _of_initial_defect(
        self, state: State, now: LocalState, defect: Array, rms: Array, sizes: ErrorScales, is_wanted: Array
    ) -> list[CellIndicators]:
        """The error that three implicit Euler steps make of the initial defect by now."""
        rhs = self.operator.from_moments(defect)
        if not np.any(self.space.rms(rhs)[0] > ESTIMATOR.least_defect * rms):
            return []
        errors = self.space.at_nodes(self._solved(state, 3 / state.t, 3 / state.t * rhs, 3))
        defects = self.space.at_nodes(defect)
        has_defect = self.space.global_max(defects.any(axis=1)) > 0
        return [
            self._indicators.of_initial_defect(i, defects[i], errors[i], now.fields[i], sizes.peaks[i])
            for i in np.flatnonzero(is_wanted & has_defect).tolist()
        ]

    def _solved(self, state: State, shift: float, rhs: Array, count: int) -> Array:
        solve = None
        try:
            sizes = np.maximum(self.space.rms(state.y)[0], state.floors)
            solve = self.solvers.for_estimates().shifted(shift, state.point, sizes=sizes)
            for _ in range(count):
                result = solve(rhs)
                rhs = shift * self.operator.mass(result)
        except OutOfMemory:
            raise
        except ComputationError:
            result = np.zeros(self.space.size)
            log.warning("the error estimate lacks the part that builds up over time, because a solve failed.")
        if solve:
            solve.close()
        return np.nan_to_num(result)

    def _local_state(self, state: State, y: Array, dydt: Array, fading: Array) -> LocalState:
        return LocalState(
            state.t, state.p, self.space.at_nodes(y), self.space.at_nodes(dydt), self.space.means(y), fading
        )

    @cached_property
    def _indicators(self) -> LocalIndicators:
        return LocalIndicators(self.model, self.space, self.space.at_nodes(1.0 * ~self.operator.is_free) > 0)

    @cached_property
    def _sources(self) -> SourceIndicators:
        return SourceIndicators(self.model, self._indicators)

    @cached_property
    def wall_error(self) -> float:
        """The greatest relative error in the volume of a round shape."""
        serial = self.space.domain.serial
        walls = wall_errors(serial, self.geometry) if serial else []
        return float(self.space.comm.bcast(max((error for _, error in walls), default=0.0)))
