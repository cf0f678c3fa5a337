"""What the nodes miss of sources that are sharp in space: of peaks in the position, and bands in the species.

The residual is taken at a few points of each cell, so it cannot see either. All calls are collective.
"""

from functools import cached_property
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.core.parameters import parameter_inputs
from bsfem.fem.estimator.indicators import CellIndicators, ErrorScales, LocalIndicators
from bsfem.fem.estimator.residuals import LocalState
from bsfem.fem.estimator.surplus import Patch
from bsfem.mesh.roughness import is_rough, missed_peaks
from bsfem.model.coefficients import separated
from bsfem.model.expressions.symbols import mean_of
from bsfem.model.kinetics import Terms, finite
from bsfem.model.model import Model
from bsfem.model.sharp_factors import SharpFactors


class SourceIndicators:
    """For one model on one mesh."""

    def __init__(self, model: Model, indicators: LocalIndicators) -> None:
        self._model = model
        self._indicators = indicators
        self._space = indicators.space
        self._patches = indicators.residuals.patches
        self._sources = [own for own in indicators.residuals.sources() if own[2] != 0]

    def of_peaks(self, now: LocalState, scales: ErrorScales, diffusivities: Array) -> list[CellIndicators]:
        """Return the error where a factor g(x) has a peak that the nodes miss."""
        indicators = []
        for i, tag, terms, greatest, mean in self._peaks:
            patch = self._patches[tag]
            rest = np.abs(_evaluated(terms, now, patch.mesh.cells, patch.mesh.points[patch.mesh.cells])).max(
                axis=1
            )
            errors = _local_errors(greatest, mean, now.t, patch, diffusivities[i])
            indicators.append(CellIndicators(i, {tag: rest * errors / scales.peaks[i]}))
        return indicators

    def of_bands(self, now: LocalState, scales: ErrorScales, diffusivities: Array) -> list[CellIndicators]:
        """Return the share of a source's amount that the nodes miss, where it switches with the species.

        Where a band may lie between the nodes of a cell, return its local error too.
        """
        indicators = []
        for i, tag, terms, sharp in self._bands:
            patch = self._patches[tag]
            cells = patch.mesh.cells
            at_nodes = _evaluated(terms, now, cells, patch.mesh.points[cells])
            greatest, means = _misses(terms, sharp, now, patch, at_nodes)
            missed = means * patch.measures
            if tag in self._space.domain.layout.home(self._model.species[i]):
                errors = _local_errors(greatest, np.abs(means), now.t, patch, diffusivities[i])
                indicators.append(CellIndicators(i, {tag: errors / scales.peaks[i]}))
            # What is made and what is lost are about equal, and both are in the source.
            turnover = np.abs(at_nodes).mean(axis=1) / 2 + np.abs(now.fields[i][cells]).mean(axis=1) / now.t
            sums = [missed.sum(), missed @ missed, turnover @ patch.measures + np.abs(missed).sum()]
            net, square, amount = self._space.global_sum(sums)
            if square:  # Misses of both signs cancel, but not below what chance leaves.
                indicators.append(
                    CellIndicators(i, {tag: np.abs(missed) * max(abs(net) / square**0.5, 1) / amount}, 2)
                )
        return indicators

    @cached_property
    def _peaks(self) -> list[tuple[int, int, Terms, Array, Array]]:
        domain = self._space.domain
        found = []
        for i, tag, source in self._sources:
            if self._model.species[i].mixed or tag not in domain.layout.home(self._model.species[i]):
                continue
            for rest, weight in separated(source).items():
                if is_rough(weight):
                    serial = domain.serial
                    misses = (
                        missed_peaks(serial.part(frozenset([tag]))[0], weight) if serial else (None, None)
                    )
                    greatest, mean = map(self._indicators.serial_order(tag).scatter, misses)
                    found.append((i, tag, self._terms(rest), greatest, mean))
        return found

    @cached_property
    def _bands(self) -> list[tuple[int, int, Terms, SharpFactors]]:
        varying = [species.symbol for species in self._model.species if not species.mixed]
        terms = [(i, tag, self._terms(source)) for i, tag, source in self._sources if source.has(*varying)]
        return [(i, tag, own, sharp) for i, tag, own in terms if (sharp := SharpFactors(self._model, own))]

    def _terms(self, expression: sympy.Expr) -> Terms:
        names = self._model.names
        return Terms(
            [expression], [*map(sympy.Symbol, names), *map(mean_of, names)], parameter_inputs(self._model)
        )


def _local_errors(greatest: Array, mean: Array, t: float, patch: Patch, diffusivity: float) -> Array:
    """What a missed source has piled up by a time, unless diffusion has smoothed it.

    What the elements cannot hold has a wavenumber of at least π over the nodes' spacing.
    """
    with np.errstate(all="ignore"):
        return np.fmin(greatest * t, mean * (patch.spacings / np.pi) ** 2 / diffusivity)


def _evaluated(
    terms: Terms, now: LocalState, cells: Array, points: Array, basis: Array | None = None
) -> Array:
    """A term at the nodes of some cells, or at the points where a basis is given."""
    fields = now.fields[:, cells] if basis is None else now.fields[:, cells] @ basis.T
    values = terms(now.p.inputs, [*fields, *now.means], np.moveaxis(points, -1, 0), now.t)[0]
    return np.broadcast_to(finite(values), fields.shape[1:])


def _misses(
    terms: Terms, sharp: SharpFactors, now: LocalState, patch: Patch, at_nodes: Array
) -> tuple[Array, Array]:
    """By cell: the height of a band that no node meets, and the mean of a source less its interpolant."""
    cells = patch.mesh.cells
    lows = now.fields[:, cells].min(axis=2)
    highs = now.fields[:, cells].max(axis=2)
    path: list[Any] = [[*fields, *now.means] for fields in (lows, (lows + highs) / 2, highs)]
    centres = patch.mesh.points[cells].mean(axis=1)
    greatest, missed = np.zeros((2, len(cells)))
    if (ranges := sharp.ranges(now.p.inputs, path, centres.T, (now.t, now.t))) is None:
        return greatest, missed
    bounds = np.broadcast_to(ranges[0], len(cells))
    rows = np.flatnonzero(bounds > 0)
    points = patch.fine_values @ patch.mesh.points[cells[rows]]
    samples = _evaluated(terms, now, cells[rows], points, patch.fine_values)
    seen = (samples - at_nodes[rows] @ patch.fine_values.T).mean(axis=1)
    is_hidden = np.ptp(samples, axis=1) < bounds[rows] / 4
    missed[rows] = np.where(is_hidden, bounds[rows] / samples.shape[1], seen)
    return np.where(np.ptp(at_nodes, axis=1) < bounds / 4, bounds, 0), missed
