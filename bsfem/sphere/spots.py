"""Counting the spots of a field on the sphere."""

import math
from functools import cache

import numpy as np

from bsfem.arrays import Array
from bsfem.sphere.harmonics import real_harmonics


def count_spots(coefficients: Array) -> int:
    """Count the connected components on which a field is in the upper half of its range. A band is one."""
    values = np.tensordot(coefficients, _grid(math.isqrt(len(coefficients)) - 1), 1)
    high = values > (values.min() + values.max()) / 2
    labels = np.where(high, 1 + np.arange(high.size).reshape(high.shape), 0)
    before = np.zeros(0)
    while not np.array_equal(labels, before):  # The greatest label spreads over each region.
        before = labels
        rows = np.pad(labels, ((1, 1), (0, 0)))
        labels = high * np.max(
            [labels, rows[2:], rows[:-2], np.roll(labels, 1, 1), np.roll(labels, -1, 1)], axis=0
        )
    return len(np.unique(labels[high]))


@cache
def _grid(top: int) -> Array:
    """Evaluate the harmonics on a grid of latitudes, poles included, and longitudes."""
    count = max(4 * top, 24)
    polar, azimuth = np.meshgrid(
        np.linspace(0, np.pi, count + 1), np.arange(2 * count) * np.pi / count, indexing="ij"
    )
    points = np.stack(
        [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], axis=-1
    )
    return real_harmonics(top, points.reshape(-1, 3)).reshape(-1, *polar.shape)
