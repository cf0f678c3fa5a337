"""The numbers that describe a state, on any discretisation. All calls are collective."""

import numpy as np

from bsfem.arrays import Array
from bsfem.core.protocols import Space, Table


def statistics(space: Space, y: Array, dydt: Array, with_extremes: bool = True) -> Table:
    """Return for each species: min, max, mean, std, integral, and the L2 norms of it and of dy/dt."""
    integrals = space.integrals(y)
    means = integrals / space.measures
    deviation = y - space.uniform(means)
    variances = np.maximum(space.products(deviation, deviation), 0) / space.measures
    columns = dict(zip(("min", "max"), space.extremes(y, exact=True), strict=True)) if with_extremes else {}
    columns |= {
        "mean": means,
        "std": np.sqrt(variances),
        "integral": integrals,
        "l2": np.sqrt(space.measures * (variances + means**2)),
        "rate_l2": np.sqrt(np.maximum(space.products(dydt, dydt), 0)),
    }
    rows = np.transpose(list(columns.values())).tolist()
    return {name: dict(zip(columns, row, strict=True)) for name, row in zip(space.names, rows, strict=True)}


def l2_rms(space: Space, y: Array) -> Array:
    """Return each species' root mean square, by its integral."""
    return np.sqrt(np.abs(space.products(y, y)) / space.measures)


def peaks(space: Space, y: Array) -> Array:
    """Return each species' greatest absolute value."""
    return np.abs(space.extremes(y)).max(axis=0)
