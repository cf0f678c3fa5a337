"""The part of the membrane's Jacobian that varies over the sphere. Its products take most of a long run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bsfem.arrays import Array
from bsfem.spectral.transforms import Rings, gauss_rings

type Row = dict[int, Array]  # of slopes, by species


@dataclass(frozen=True)
class Varying:
    """It is  mixing @ (slopes × z[columns]).  Terms that share one reaction share its transform."""

    rings: Rings
    columns: list[int]
    mixing: Array  # by term and product
    entries: list[tuple[int, int]]  # for each slope, its product and its index among the columns
    slopes: Array

    @classmethod
    def of(cls, rings: Rings, slopes: Mapping[tuple[int, int], Array], count: int) -> Self:
        """Build it from the Jacobian's entries on the grid, by term and species."""
        columns = sorted({j for _, j in slopes})
        kept = list[Row]()
        mixing = np.zeros((count, count))
        for i in sorted({i for i, _ in slopes}):
            row = {k: slopes[i, j] for k, j in enumerate(columns) if (i, j) in slopes}
            for product, other in enumerate(kept):
                if ratio := _ratio(row, other):
                    mixing[i, product] = ratio
                    break
            else:
                mixing[i, len(kept)] = 1
                kept.append(row)
        entries = [(product, k) for product, row in enumerate(kept) for k in row]
        return cls(
            rings, columns, mixing[:, : len(kept)], entries, np.array([kept[p][k] for p, k in entries])
        )

    def __call__(self, z: Array) -> Array:
        """The products' coefficients, from those of the columns."""
        fields = self.rings.values(z)
        products = np.zeros((self.mixing.shape[1], *self.rings.shape))
        for (product, k), slope in zip(self.entries, self.slopes, strict=True):
            products[product] += slope * fields[k]
        return self.rings.coefficients(products)

    def smoothed(self, allowed: Array) -> Self:
        """Cut the entries to the series' own degree, which needs a smaller grid, if they lose little.

        `allowed` is what a slope may lose, by product and column.
        """
        rings = gauss_rings(self.rings.top, 2 * self.rings.top)
        if rings.shape >= self.rings.shape:
            return self
        series = self.rings.coefficients(self.slopes)
        lost = np.abs(self.rings.values(series) - self.slopes).max(axis=(1, 2))
        if not all(loss <= allowed[entry] for loss, entry in zip(lost, self.entries, strict=True)):
            return self
        return replace(self, rings=rings, slopes=rings.values(series))


def _ratio(row: Row, other: Row) -> float:
    """The factor from another row to this one, or 0 if they differ by more than that and rounding."""
    if row.keys() != other.keys():
        return 0.0
    first = next(iter(row))
    peak = np.abs(other[first]).argmax()
    ratio = float(row[first].flat[peak] / other[first].flat[peak])
    return ratio * all(np.abs(row[k] - ratio * other[k]).max() <= 1e-14 * np.abs(row[k]).max() for k in row)
