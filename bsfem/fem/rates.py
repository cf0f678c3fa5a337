"""Estimates of how fast the terms act, from their slopes at the nodes. None is collective but `peclet`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.fem.pointwise import Slope
from bsfem.fem.unknowns import Unknowns


def loop_rate(slopes: Sequence[Slope]) -> float:
    """The fastest of the reactions' loops of one or two species, in which their units cancel."""
    links: dict[tuple[Any, int, int], Any] = {}
    for slope in (slope for slope in slopes if slope.load.kind == "reaction"):
        key = slope.load.space, slope.load.species, slope.species
        links[key] = links[key] + slope.values if key in links else slope.values
    loops = (
        links[space, i, j] * links[space, j, i] for space, i, j in links if i <= j and (space, j, i) in links
    )
    return _most([np.abs(loop) for loop in loops]) ** 0.5


def transport_rate(unknowns: Unknowns, slopes: Sequence[Slope], diffusivities: Array) -> float:
    """The fastest at which a flux or a flow carries a species off. The slope of either is a speed."""
    rates = []
    for slope in _own(slopes):
        load, speed = slope.load, np.abs(slope.values)
        if (
            load.kind == "flux"
        ):  # It drains the whole compartment, or a layer as thin as diffusion lets it be.
            rates.append(speed * (_per_length(unknowns, slope) + speed / diffusivities[load.species]))
        elif load.kind == "flow":
            rates.append(speed / load.space.spacing)
    return _most(rates)


def growth_rate(unknowns: Unknowns, slopes: Sequence[Slope]) -> float:
    """The fastest at which a species promotes itself, by a reaction or by a flux."""
    own = _own(slopes)
    reactions = [slope.values for slope in own if slope.load.kind == "reaction"]
    return _most(reactions + [s.values * _per_length(unknowns, s) for s in own if s.load.kind == "flux"])


def peclet(
    unknowns: Unknowns, slopes: Sequence[Slope], diffusion: Mapping[int, tuple[float, Any]], free: Array
) -> Array:
    """For each species, the greatest speed × node spacing / (2 diffusion). Above 1, the solution may wiggle.

    It compares the rows of the two matrices, which takes the tangential part of a flow on a membrane.
    """
    flows: dict[int, Any] = {}
    for slope in (slope for slope in _own(slopes) if slope.load.kind == "flow" and not slope.of_mean):
        matrix, speeds = slope.load.matrix.copy(), slope.load.matrix.createVecRight()
        speeds.array[:] = slope.values
        matrix.diagonalScale(None, speeds)
        flows[slope.species] = flows[slope.species] + matrix if slope.species in flows else matrix
    numbers = np.zeros(len(unknowns.names))
    for i, matrix in flows.items():
        with np.errstate(all="ignore"):
            ratios = 2 * _row_sizes(matrix) / (diffusion[i][0] * _row_sizes(diffusion[i][1]))
        numbers[i] = np.nanmax(ratios[free[unknowns.parts[i]]], initial=0)
    return unknowns.largest(numbers)


def _row_sizes(matrix: Any) -> Array:
    starts, _, values = matrix.getValuesCSR()
    return np.bincount(
        np.repeat(np.arange(len(starts) - 1), np.diff(starts)), np.abs(values), len(starts) - 1
    )


def _own(slopes: Sequence[Slope]) -> list[Slope]:
    return [slope for slope in slopes if slope.species == slope.load.species]


def _per_length(unknowns: Unknowns, slope: Slope) -> float:
    return slope.load.space.measure / unknowns.measures[slope.species]


def _most(rates: Sequence[Array]) -> float:
    return float(max((np.maximum.reduce(rate, None, initial=0) for rate in rates), default=0))
