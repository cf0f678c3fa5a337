"""Estimating the error that the mesh causes in a state, and what mesh would do better."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bsfem.accuracy.estimates import Estimator, Sizes
from bsfem.accuracy.layers import layer_edges
from bsfem.accuracy.residuals import Snapshot
from bsfem.accuracy.wishes import total, wished_measures
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.errors import ComputationError, OutOfMemory, log
from bsfem.model.species import BULK
from bsfem.simulation.finding import TINY, Finding, scales_of
from bsfem.simulation.saving import on_homes, on_whole_mesh
from bsfem.stepping.state import State

if TYPE_CHECKING:
    from bsfem.fem.linear import Solvers

UNSEEN = 3  # at a singular edge, polynomials of one degree more show only two fifths of the error
SLACK = 1.6  # times its target: an error that is left alone while others are mended
NUDGE = 1e-5  # of a state: a change that is linear, and far above rounding
SLIGHT = 1e-4  # of a species' rms: an initial defect that is not worth a solve


class Checker:
    """For a model on one mesh. All calls are collective, but rank 0 does most of the work."""

    def __init__(self, case: Case, solvers: "Solvers") -> None:
        self.case, self.solvers, self.system = case, solvers, solvers.system
        self.anatomy = solvers.system.domain.serial

    def __call__(self, state: State, peaks: Array, deep: bool, defect: Array | None = None) -> Finding:
        """`peaks` are the species' greatest so far, and `defect` is what the start missed of its data."""
        system, t = self.system, state.t
        rate = self.solvers.rate(state.y, t, state.rate)
        (lowest, highest), means = system.extremes(state.y), self._means(state.y)
        tops, rms = np.maximum(highest, -lowest), np.sqrt(self._products(state.y, state.y))
        scales = scales_of(self.case, state, tops, peaks)
        sizes = Sizes(scales * np.where(rms > 0, rms / np.maximum(tops, TINY), 1), scales)

        spreads, motions = system.sizes(
            state.y - system.uniform(means), rate - system.uniform(self._means(rate))
        )
        pace = motions / np.maximum(spreads, 1e-6 * rms + TINY)  # how fast each species changes its shape
        fading = np.maximum(1 / t, pace)
        now = Snapshot(t, self._whole(state.y), self._whole(rate), means, system.pointwise.leasts, fading)
        coefficients, growths = self._estimator.residuals.surplus(now) if self.anatomy else (means, means)
        missed = None
        if defect is not None and np.any(system.sizes(system.as_right_side(defect))[0] > SLIGHT * rms):
            missed = self._missed(state, defect)
        carried, at_ends = None, np.zeros((2, len(means)))
        if deep:
            rate_of_shapes = np.max(motions / np.maximum(spreads, 0.1 * rms + TINY))
            shift = 2 * rate_of_shapes + 1 / (self.case.time.end or t)
            errors = self._carried(state, now, coefficients, sizes, shift)
            if errors.max() > self.case.geometry.tolerance:  # The shift may have met a growth rate.
                errors = np.minimum(errors, 3 * self._carried(state, now, coefficients, sizes, 2 * shift))
            carried, at_ends = errors[0], errors[1:]

        groups, facts = {}, None
        if self.anatomy:
            groups = self._estimator.local(now, coefficients, sizes, at_ends, missed)
            local = [max(map(total, groups[i]), default=0.0) for i in range(len(means))]
            facts = np.array(local), growths * t > 1, self._estimator.wall_error
        local, promoting, wall = system.comm.bcast(facts)
        undershoots = np.maximum(now.leasts - lowest, 0) / scales
        rising = self._products(state.y, rate) > 0
        return Finding(
            t, local, carried, undershoots, scales, tops, rising, promoting, wall, (groups, now.fields)
        )

    def of_mode(self, state: State, mode: Array, sizes: Array) -> Finding:
        """The error in the mean square of a small change to a steady state, beside its largest species."""
        system, t, count = self.system, state.t, len(sizes)
        scales = sizes * np.max(np.sqrt(self._products(mode, mode)) / sizes)
        nudge, fading = NUDGE * np.min(sizes / scales), np.full(count, 1 / t)
        snapshots = [
            Snapshot(
                t,
                self._whole(y),
                self._whole(self.solvers.rate(y, t)),
                self._means(y),
                system.pointwise.leasts,
                fading,
            )
            for y in (state.y, state.y + nudge * mode)
        ]
        groups, fields, facts = {}, self._whole(mode), None
        if self.anatomy:
            (before, growths), (after, _) = map(self._estimator.residuals.surplus, snapshots)
            groups = self._estimator.of_mode((after - before) / nudge, scales, growths, system.diffusivities)
            local = [max(map(total, groups[i]), default=0.0) for i in range(count)]
            facts = np.array(local), self._estimator.wall_error
        (local, wall), none = system.comm.bcast(facts), np.zeros(count, dtype=bool)
        return Finding(t, local, None, 0 * local, scales, scales, none, none, wall, (groups, fields))

    def wishes(self, finding: Finding, later: Array, target: float, stalled: bool) -> Array:
        """On rank 0, the measures of the cells that would bring the errors to the target.

        An error that the equations carry is made wherever the field's errors are. If refinement has
        `stalled`, every error is taken to be of that kind.
        """
        assert self.anatomy is not None
        target, credits = max(target - finding.wall, target / 2), finding.credits(later)
        groups = [(shares, credits[i]) for i, own in finding.details[0].items() for shares in own]
        made = max(
            (total(shares) / credit for shares, credit in groups if shares[0].power < np.inf), default=0
        )
        carried = finding.own if stalled else 0 * credits if finding.carried is None else finding.carried
        gain = max((carried / credits).max() / max(made, TINY), 1)
        demands = [
            (shares, target * credit / gain ** (shares[0].power < np.inf)) for shares, credit in groups
        ]
        demands = [(shares, goal) for shares, goal in demands if total(shares) > SLACK * goal]
        return wished_measures(self.anatomy, demands, self._estimator.walls, target)

    def layers(self, finding: Finding, later: Array, measures: Array) -> Array:
        """On rank 0, the edges whose halving would resolve the boundary layers of the species at fault."""
        assert self.anatomy is not None
        at_fault = finding.errors(later) > self.case.geometry.tolerance
        rows = zip(self.system.model.species, finding.details[1], finding.scales, at_fault, strict=True)
        fields = [values / size for one, values, size, is_bad in rows if is_bad and one.domain == BULK]
        return layer_edges(self.anatomy, measures[:, 0] < np.inf, fields) if fields else np.empty((0, 2), int)

    @cached_property
    def _estimator(self) -> Estimator:
        assert self.anatomy is not None
        return Estimator(self.system.model, self.anatomy, self.case.geometry, self.system.linear)

    def _carried(self, state: State, now: Snapshot, coefficients: Array, sizes: Sizes, shift: float) -> Array:
        """One solve with the whole Jacobian gives the error at the nodes that the local errors cause.

        Its rows are the effect on means and spreads, on the least values, and on the greatest. None of these
        changes when a pattern merely turns.
        """
        system, loads, moments = self.system, None, None
        if self.anatomy:
            fields, moments = self._estimator.residuals.defects(now, coefficients, shift)
            loads = on_homes(system.model, self.anatomy, list(fields), np.sum)
        errors = self._solved(state, shift, system.as_right_side(system.scatter(loads)), 1)
        moments = system.comm.bcast(moments) / system.measures[:, None]
        deviation = state.y - system.uniform(now.means)
        in_mean = self._means(errors) + moments[:, 0]
        in_variance = self._products(deviation, errors) + moments[:, 1] - now.means * moments[:, 0]
        spreads, rms = np.sqrt(self._products(deviation, deviation)), np.maximum(sizes.rms, TINY)
        mean_shares = now.means / np.maximum(np.hypot(spreads, now.means), TINY)
        levels = rms * np.where(state.signed | (now.means <= 0), 1, mean_shares)
        in_spread = np.abs(in_variance) / np.maximum(spreads, 1e-3 * rms) / rms
        lowest, highest = system.extremes(state.y)
        near = system.uniform(1e-9 * sizes.peaks)
        at_min, at_max = (
            system.extremes(np.abs(errors) * (np.abs(state.y - system.uniform(ends)) <= near))[1]
            for ends in (lowest, highest)
        )
        # In a tail near zero, the least value is at a wiggle, and says nothing. An undershoot counts apart.
        at_min = np.clip(lowest - now.leasts, 0, at_min)
        return np.array(
            [
                UNSEEN * np.maximum(np.abs(in_mean) / levels, in_spread),
                at_min / sizes.peaks,
                at_max / sizes.peaks,
            ]
        )

    def _missed(self, state: State, defect: Array) -> tuple[list[Array], list[Array]]:
        """The initial defect, and the error that three implicit steps make of it by now."""
        errors = self._solved(state, 3 / state.t, 3 / state.t * self.system.as_right_side(defect), 3)
        return self._whole(defect), self._whole(errors)

    def _solved(self, state: State, shift: float, right_side: Array, count: int) -> Array:
        system, solve = self.system, None
        try:
            sizes = np.maximum(system.sizes(state.y)[0], state.floors)
            solve = self.solvers.for_estimates().implicit(shift, state.y, state.t, sizes=sizes)
            for _ in range(count):
                result = solve(right_side)
                right_side = shift * system.as_right_side(system.weighted(result))
        except OutOfMemory:
            raise
        except ComputationError:
            result = np.zeros(system.size)
            log.warning("the error estimate lacks the part that builds up over time, because a solve failed.")
        if solve:
            solve.close()
        return np.nan_to_num(result)

    def _means(self, y: Array) -> Array:
        return self.system.integrals(y) / self.system.measures

    def _products(self, a: Array, b: Array) -> Array:
        """The mean of a × b for each species."""
        system = self.system
        return system.total([part.sum() for part in system.split(a * system.weighted(b))]) / system.measures

    def _whole(self, y: Array) -> list[Any]:
        gathered = self.system.gather(y)
        return on_whole_mesh(self.system.model, self.anatomy, gathered) if self.anatomy else []
