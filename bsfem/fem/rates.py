"""Estimates of how fast the terms act, from their derivatives at this rank's nodes."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from bsfem.arrays import Array
from bsfem.fem.loads import Load
from bsfem.fem.matrices import row_norms
from bsfem.fem.pointwise import JacobianEntry
from bsfem.fem.product_space import ProductSpace
from bsfem.fem.spaces import LagrangeSpace
from bsfem.model.terms import Advection, Flux, Reaction


def loop_rate(entries: Sequence[JacobianEntry]) -> float:
    """Return the fastest of the reactions' loops of one or two species, in which their units cancel."""
    links: dict[tuple[Any, int, int], Any] = {}
    for entry in entries:
        if entry.load.is_of(Reaction):
            key = entry.load.space, entry.load.species, entry.species
            links[key] = links[key] + entry.values if key in links else entry.values
    loops = (
        links[space, i, j] * links[space, j, i] for space, i, j in links if i <= j and (space, j, i) in links
    )
    return _most([np.abs(loop) for loop in loops]) ** 0.5


def transport_rate(space: ProductSpace, entries: Sequence[JacobianEntry], diffusivities: Array) -> float:
    """Return the fastest rate at which a flux or a flow carries a species off."""
    rates = []
    for entry in _diagonal(entries):
        speed = np.abs(entry.values)
        if entry.load.is_of(Flux):
            # It drains the whole compartment, or a layer as thin as diffusion lets it be.
            rates.append(speed * (_per_length(space, entry) + speed / diffusivities[entry.species]))
        elif entry.load.is_of(Advection):
            rates.append(speed / cast(LagrangeSpace, entry.load.space).spacing)
    return _most(rates)


def activation_rate(space: ProductSpace, entries: Sequence[JacobianEntry]) -> float:
    """Return the fastest rate at which a species promotes itself, by a reaction or by a flux."""
    own = _diagonal(entries)
    reactions = [entry.values for entry in own if entry.load.is_of(Reaction)]
    fluxes = [entry.values * _per_length(space, entry) for entry in own if entry.load.is_of(Flux)]
    return _most(reactions + fluxes)


def peclet_numbers(
    space: ProductSpace, entries: Sequence[JacobianEntry], matrices: Mapping[Load, Any], is_free: Array
) -> Array:
    """Return each species' greatest Péclet number between nodes. Collective.

    It compares the rows of the advection and diffusion `matrices`, which takes the tangential part of a flow
    on a membrane.
    """
    flows: dict[int, Any] = {}
    diffusion: dict[int, Any] = {}
    for entry in _diagonal(entries):
        if entry.load not in matrices or entry.of_mean:
            continue
        matrix = matrices[entry.load].copy()
        factors = matrix.createVecRight()
        factors.array[:] = entry.values
        matrix.diagonalScale(None, factors)
        i = entry.species
        if entry.load.is_of(Advection):
            flows[i] = flows[i] + matrix if i in flows else matrix
        else:
            diffusion[i] = diffusion.get(i, 0.0) + row_norms(matrix)
    numbers = np.zeros(len(space.names))
    for i, matrix in flows.items():
        with np.errstate(all="ignore"):
            ratios = 2 * row_norms(matrix) / diffusion.get(i, 0.0)
        numbers[i] = np.nanmax(ratios[is_free[space.parts[i]]], initial=0)
    return space.global_max(numbers)


def _diagonal(entries: Sequence[JacobianEntry]) -> list[JacobianEntry]:
    return [entry for entry in entries if entry.species == entry.load.species]


def _per_length(space: ProductSpace, entry: JacobianEntry) -> float:
    return float(entry.load.space.measure / space.measures[entry.species])


def _most(rates: Sequence[Array]) -> float:
    return float(max((np.maximum.reduce(rate, None, initial=0) for rate in rates), default=0))
