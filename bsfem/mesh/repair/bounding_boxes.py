"""Finding the pairs of boxes that overlap, in memory that is linear in their number."""

from collections.abc import Iterator

import numpy as np

from bsfem.arrays import Array

BATCH = 100_000  # pairs that are tested at once, which bounds the memory


def overlapping(ones: Array, others: Array) -> Iterator[tuple[Array, Array]]:
    """Yield, in batches, the index pairs of two arrays of simplices whose bounding boxes meet."""
    lows = ones.min(axis=1)
    highs = ones.max(axis=1)
    order = _morton_order(others.mean(axis=1))
    spare = (0, 2 ** max(len(others) - 1, 1).bit_length() - len(others)), (0, 0)
    low = np.pad(others.min(axis=1)[order], spare, constant_values=np.inf)
    high = np.pad(others.max(axis=1)[order], spare, constant_values=-np.inf)
    levels = [(low, high)]  # of a binary tree, from its leaves
    while len(low) > 1:
        levels.append((low := np.minimum(low[::2], low[1::2]), high := np.maximum(high[::2], high[1::2])))
    stack = [(len(levels) - 1, np.arange(len(ones)), np.zeros(len(ones), dtype=int))]
    while stack:
        level, rows, nodes = stack.pop()
        if len(rows) > BATCH:
            stack += [
                (level, *halves)
                for halves in zip(np.array_split(rows, 2), np.array_split(nodes, 2), strict=True)
            ]
            continue
        low, high = levels[level]
        meet = ((lows[rows] <= high[nodes]) & (highs[rows] >= low[nodes])).all(axis=1)
        rows = rows[meet]
        nodes = nodes[meet]
        if level and len(rows):
            stack.append((level - 1, np.repeat(rows, 2), (2 * nodes[:, None] + [0, 1]).ravel()))
        elif len(rows):
            yield rows, order[nodes]


def _morton_order(points: Array) -> Array:
    """Return the Morton (Z-curve) order, in which points that are near each other mostly stay so."""
    offsets = points - points.min(axis=0)
    grid = (offsets / (offsets.max() or 1) * (2**20 - 1)).astype(np.int64)
    codes = np.zeros(len(points), np.int64)
    for bit in range(20):
        codes |= ((grid >> bit) & 1) @ [1, 2, 4] << 3 * bit
    return np.argsort(codes, kind="stable")
