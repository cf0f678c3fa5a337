"""The least and the greatest values of a series. A grid finds the peaks, and Newton's method climbs them."""

import itertools
import weakref
from collections.abc import Callable
from functools import cache

import numpy as np

from bsfem.arrays import Array
from bsfem.spectral.series import Series
from bsfem.spectral.transforms import Rings

CLOSE = 0.15  # of the range: a peak of the grid that is lower than the highest by more cannot overtake it
INNER_PEAKS = 3
MOST_ROUNDS = 12

type Heights = Callable[[Array, Array], Array]  # at points by climber and stencil, for those climbers


class Extremes:
    """Calling it returns the least and the greatest value of each species."""

    def __init__(self, series: Series) -> None:
        self.series: Series = weakref.proxy(series)
        top = series.degree
        count = 2 * series.degree + 1
        self._rings = Rings(top, np.pi * (np.arange(count + 1) + 0.5) / (count + 1), 2 * count)
        self._inner = Rings(top, np.linspace(0, np.pi, top + 3), count + 1)
        self._radii = np.sin(np.pi / 2 * np.linspace(0, 1, series.radial + 3))
        self._profiles = series.profiles(self._radii)
        # Continued past the poles, a field is a trigonometric polynomial of both angles.
        angles = 2 * np.pi * np.arange(count) / count
        self._torus = Rings(top, angles, count)
        self._analysis = np.linalg.inv(self._waves(angles))

    def on_grid(self, y: Array) -> tuple[Array, Array]:
        """Return the extremes on the grid alone."""
        fields = self._rings.values(self.series.traces(y))
        lows = fields.min(axis=(1, 2))
        highs = fields.max(axis=(1, 2))
        for i, shells in enumerate(self._shells(y)):
            lows[i] = min(lows[i], shells.min())
            highs[i] = max(highs[i], shells.max())
        return lows, highs

    def __call__(self, y: Array) -> tuple[Array, Array]:
        z = self.series.traces(y)
        if not np.isfinite(y).all():
            return self.on_grid(y)
        tops = self._on_sphere(np.vstack([-z, z])).reshape(2, -1)
        for i, shells in enumerate(self._shells(y)):
            field = self.series.parts(y)[0][i]
            for side, sign in enumerate((-1, 1)):
                tops[side, i] = self._inside(sign * field, sign * shells, tops[side, i])
        return -tops[0], tops[1]

    def _shells(self, y: Array) -> list[Array]:
        return [
            self.series.on_shells(field, self._inner, self._profiles) for field in self.series.parts(y)[0]
        ]

    def _on_sphere(self, z: Array) -> Array:
        half = self._rings.values(z[len(z) // 2 :])
        grids = np.concatenate([-half, half])
        directions = self._rings.directions.reshape(3, -1).T
        peaks = [_peaks(grid, grid.max(), 2 * self.series.degree + 4) for grid in grids]
        tops = grids.max(axis=(1, 2))
        owners = np.repeat(np.arange(len(z)), list(map(len, peaks)))
        if len(owners):
            tables = self._analysis @ self._torus.values(z) @ self._analysis.T

            def heights(points: Array, climbers: Array) -> Array:
                x, y, height = np.moveaxis(points, -1, 0)
                down = self._waves(np.arctan2(np.hypot(x, y), height))
                around = self._waves(np.arctan2(y, x))
                for k in np.unique(own := owners[climbers]):
                    down[own == k] = np.tensordot(down[own == k], tables[k], 1)
                return np.vecdot(down, around)

            found = _climbed(
                heights, directions[np.concatenate(peaks)], owners, self._rings.colatitudes[0], True
            )
            np.maximum.at(tops, owners, found)
        return tops

    def _inside(self, field: Array, shells: Array, outside: float) -> float:
        """The greatest value of a bulk species, given that on the membrane."""
        best = max(outside, shells.max())
        peaks = _peaks(shells, outside, INNER_PEAKS, shells[:-1].size)
        # A peak just under the membrane may lie between the last two shells.
        if not len(peaks) and shells[-2].max() > outside - 0.01 * np.ptp(shells):
            peaks = shells[:-2].size + shells[-2].argmax()[None]
        if not len(peaks) or np.ptp(shells) <= 1e-13 * abs(best):
            return float(best)

        def heights(points: Array, _: Array) -> Array:
            functions = self.series.functions(points.reshape(-1, 3))
            return self.series.combined(field[None], *functions).reshape(points.shape[:2])

        shell, direction = np.divmod(peaks, shells[0].size)
        starts = self._radii[shell, None] * self._inner.directions.reshape(3, -1).T[direction]
        reach = min(self._radii[1], np.pi / self.series.degree) / 2
        return float(max(best, _climbed(heights, starts, 0 * peaks, reach, False).max()))

    def _waves(self, angles: Array) -> Array:
        turns = np.cumprod(np.repeat(np.exp(1j * angles)[..., None], self.series.degree, axis=-1), axis=-1)
        return np.concatenate([np.ones((*angles.shape, 1)), turns.view(float)], axis=-1)


def _peaks(grid: Array, rival: float, most: int, before: int | None = None) -> Array:
    """The flat indices of the highest local maxima that may pass a rival. Copies by symmetry count once."""
    top = grid.max()
    spread = np.ptp(grid)
    if spread <= 1e-13 * abs(top):
        return np.empty(0, dtype=int)
    is_peak = (
        (grid > max(top, rival) - CLOSE * spread)
        & (grid >= np.roll(grid, 1, -1))
        & (grid >= np.roll(grid, -1, -1))
    )
    for axis in range(grid.ndim - 1):
        marks = is_peak.swapaxes(0, axis)
        values = grid.swapaxes(0, axis)
        marks[1:] &= values[1:] >= values[:-1]
        marks[:-1] &= values[:-1] >= values[1:]
    places = np.flatnonzero(is_peak.ravel()[:before])
    return places[np.unique(np.round((top - grid.ravel()[places]) / spread, 11), return_index=True)[1][:most]]


@cache
def _stencil(dimension: int) -> tuple[Array, Array]:
    """Its offsets, and the matrix from the values there to the gradient and then the Hessian."""
    offsets = np.array(list(itertools.product((0.0, -1.0, 1.0), repeat=dimension)))
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1) / 2
    return offsets, np.linalg.pinv(np.column_stack([np.ones(len(offsets)), offsets, squares]))[1:].T


def _climbed(heights: Heights, points: Array, owners: Array, reach: float, on_sphere: bool) -> Array:
    """The highest value that each climber meets, on the unit sphere or in the ball.

    One that cannot pass another of its owner's stops early.
    """
    d = 3 - on_sphere
    best = np.full(len(points), -np.inf)
    climbers = np.arange(len(points))
    offsets, fit = _stencil(d)
    reaches = np.full((len(points), 1), reach)
    frames = np.tile(np.eye(3), (len(points), 1, 1))
    if on_sphere:
        across = np.cross(points, np.eye(3)[np.abs(points).argmin(axis=1)])
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        frames = np.stack([across, np.cross(points, across)], axis=1)
    for _ in range(MOST_ROUNDS):
        values = heights(points[:, None] + reaches[..., None] * offsets @ frames, climbers)
        best[climbers] = np.maximum(best[climbers], values[:, 0])
        slopes = values @ fit
        tops = np.full(owners.max() + 1, -np.inf)
        bends, axes = np.linalg.eigh(slopes[:, d:].reshape(-1, d, d))
        along = np.einsum("pab,pa->pb", axes, slopes[:, :d])
        # Along a ridge there is no bend, and hardly a slope to follow.
        least = 1e-6 * np.abs(bends).max(axis=1, keepdims=True) + 1e-300
        steps = np.clip(along / np.maximum(-bends, least), -2, 2)
        points = points + reaches * np.einsum("pab,pb,pax->px", axes, steps, frames)
        np.maximum.at(tops, owners, best)
        # What the next step promises, and what so wide a stencil may have got wrong.
        hopes = 3 * np.vecdot(steps, along) + 0.03 * (reaches[:, 0] / reach) ** 2 * np.ptp(values, axis=1)
        goes_on = values[:, 0] + hopes > tops[owners[climbers]] + 1e-12 * np.abs(values[:, 0])
        goes_on &= on_sphere or np.linalg.norm(points, axis=1) < 1
        if not goes_on.any():
            break
        reaches = np.where(np.abs(steps).max(axis=1, keepdims=True) < 2, reaches / 8, reaches)
        points, frames, reaches, climbers = (part[goes_on] for part in (points, frames, reaches, climbers))
    return best
