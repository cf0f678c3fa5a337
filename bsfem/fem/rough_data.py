"""Giving initial values and sources their right amounts, where the nodes alone would get them wrong."""

import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.fem.estimator.options import ESTIMATOR
from bsfem.mesh import curved
from bsfem.mesh.adaptive_quadrature import Points, sample
from bsfem.mesh.level_sets import of_points
from bsfem.mesh.simplex import Mesh, basis
from bsfem.model.coefficients import shapes
from bsfem.model.expressions.symbols import POSITION


def weight_corrections(mesh: Mesh, weights: Sequence[sympy.Expr]) -> tuple[Array, Array]:
    """Return the cells in which interpolation misses some weight g, and ∫ (g - g(x_j)) φ_i φ_j on each.

    All weights share one rule, so that terms which cancel in the equations cancel here too.
    """
    functions = [of_points(weight) for weight in weights]
    batches = list(sample(mesh, shapes(weights, POSITION)))
    at_nodes = [np.nan_to_num(function(mesh.points))[mesh.cells] for function in functions]
    values = [[np.nan_to_num(function(points.positions)) for points in batches] for function in functions]
    rough = np.any(
        [_Misses(mesh, batches, *pair).rough for pair in zip(values, at_nodes, strict=True)], axis=0
    )
    rows = np.cumsum(rough) - 1
    matrices = np.zeros((len(weights), rough.sum(), mesh.cells.shape[1], mesh.cells.shape[1]))
    for number, points in enumerate(batches):
        for cell, run in (pair for pair in points.runs() if rough[pair[0]]):
            functions_here = points.basis[run]
            for k in range(len(weights)):
                excess = values[k][number][run, None] - at_nodes[k][cell]
                matrices[k, rows[cell]] += (functions_here.T * points.weights[run]) @ (
                    excess * functions_here
                )
    return np.flatnonzero(rough), matrices


def missed_shares(mesh: Mesh, shape: sympy.Expr) -> Array:
    """Return by cell the share of a function's integral that its interpolant gets wrong, roughly."""
    function = of_points(shape)
    batches = list(sample(mesh, shapes([shape], POSITION), 3000))
    values = [np.nan_to_num(function(points.positions)) for points in batches]
    misses = _Misses(mesh, batches, values, np.nan_to_num(function(mesh.points))[mesh.cells])
    return misses.net / (misses.amount or 1.0)


@dataclass(frozen=True)
class Fitted:
    """Nodal values that stand for rough data."""

    values: Array
    defect: Array  # ∫ (data - values) φ_i where the data are rough, which no fit within bounds can remove
    missed: Array  # by cell: ∫ (data - values), and then ∫ (data² - values²)
    extremes: tuple[float, float] = (np.inf, -np.inf)  # of the data between the nodes


def fitted(
    mesh: Mesh, at_nodes: Array, data: Callable[[Points], Array], rough_parts: Sequence[sympy.Expr]
) -> Fitted:
    """Project data on the elements in L2, keeping their integral and their local bounds.

    Only the nodes of cells in which the data are rough move, so smooth data are interpolated.
    """
    batches = list(sample(mesh, rough_parts))
    values = [np.nan_to_num(data(points)) for points in batches]
    misses = _Misses(mesh, batches, values, at_nodes[mesh.cells])
    moments = np.zeros(len(at_nodes))
    lows, highs = np.full((2, len(mesh.cells)), [[np.inf], [-np.inf]])
    for points, own, miss in zip(batches, values, misses.values, strict=True):
        kept = misses.rough[points.cells]
        added = points.basis[kept] * (points.weights * miss)[kept, None]
        moments += np.bincount(mesh.cells[points.cells[kept]].ravel(), added.ravel(), len(at_nodes))
        np.minimum.at(lows, points.cells, own)
        np.maximum.at(highs, points.cells, own)
    extremes = lows.min(), highs.max()
    if not misses.rough.any():
        return Fitted(at_nodes, moments, np.zeros((2, len(mesh.cells))), extremes)
    least = at_nodes.copy()
    most = at_nodes.copy()
    rough = mesh.cells[misses.rough]
    np.minimum.at(least, rough, np.minimum(lows[misses.rough], at_nodes[rough].min(axis=1))[:, None])
    np.maximum.at(most, rough, np.maximum(highs[misses.rough], at_nodes[rough].max(axis=1))[:, None])
    mass = _Mass(mesh, np.isin(mesh.cells, rough).any(axis=1))
    nodes = mass.nodes
    change = _bounded_fit(mass, moments[nodes], (least - at_nodes)[nodes], (most - at_nodes)[nodes])
    result = at_nodes.copy()
    moments[nodes] = moments[nodes] - mass(change)
    result[nodes] += change
    result = np.clip(result, least, most)
    missed = np.zeros((2, len(mesh.cells)))
    for points, own in zip(batches, values, strict=True):
        fit = np.vecdot(points.basis, result[mesh.cells[points.cells]])
        missed += [points.by_cell(own**power - fit**power, len(mesh.cells)) for power in (1, 2)]
    return Fitted(result, moments, missed, extremes)


class _Misses:
    """How data at quadrature points differ from their interpolant."""

    def __init__(
        self, mesh: Mesh, batches: Sequence[Points], values: Sequence[Array], at_nodes: Array
    ) -> None:
        pairs = list(zip(batches, values, strict=True))
        count = len(mesh.cells)
        self.values = [own - np.vecdot(points.basis, at_nodes[points.cells]) for points, own in pairs]
        both = list(zip(batches, self.values, strict=True))
        self.net = np.sum([points.by_cell(miss, count) for points, miss in both], axis=0)
        sizes = np.sum([points.by_cell(np.abs(miss), count) for points, miss in both], axis=0)
        # A hole in a constant counts as much as a spot on nothing.
        levels = 0.0, min(own.min() for own in values), max(own.max() for own in values)
        self.amount = min(
            sum(points.weights @ np.abs(own - level) for points, own in pairs) for level in levels
        )
        rounding = 1e-12 * max(map(abs, levels)) * sum(points.weights.sum() for points in batches)
        order = np.argsort(sizes)
        self.rough = np.zeros(count, dtype=bool)
        self.rough[order] = np.cumsum(sizes[order]) > ESTIMATOR.negligible_miss * self.amount + rounding


class _Mass:
    """The mass matrix of some cells, over their `nodes`."""

    def __init__(self, mesh: Mesh, chosen: Array) -> None:
        part, self.nodes = replace(mesh, cells=mesh.cells[chosen]).compact()
        points, weights = curved.rule(mesh.dimension, mesh.degree + 1)
        self._cells = part.cells
        self._basis = basis(mesh.degree, points)
        self._weights = curved.quadrature(part, part.points[part.cells], mesh.degree + 1)
        self.diagonal = self._summed(self._weights @ self._basis**2)
        local = (self._basis.T * weights) @ self._basis
        self.largest = np.linalg.eigvals(local / local.diagonal()).real.max()  # of diagonal⁻¹ × mass
        self.largest *= 1.5 if mesh.revolved else 1  # Beside the axis, the weight is far from even.

    def __call__(self, values: Array) -> Array:
        return self._summed((self._weights * (values[self._cells] @ self._basis.T)) @ self._basis)

    def _summed(self, by_cell: Array) -> Array:
        return np.bincount(self._cells.ravel(), by_cell.ravel(), len(self.nodes))


def _bounded_fit(mass: _Mass, moments: Array, least: Array, most: Array) -> Array:
    """Minimise ½ z·Mz - z·moments within bounds and with ∫ z = Σ moments, by projected descent."""
    weights = mass(np.ones(len(moments)))
    steps = 1 / (1.2 * mass.largest * mass.diagonal)

    def feasible(z: Array) -> Array:
        """The amount is piecewise linear in the multiplier, and bends wherever a value meets a bound."""
        pull = steps * weights
        moving = np.abs(pull) > 1e-9 * np.abs(pull).max()
        knots = np.sort(np.concatenate([(bound - z)[moving] / pull[moving] for bound in (least, most)]))

        def amount(multiplier: float) -> float:
            return float(weights @ np.clip(z + multiplier * pull, least, most))

        k = min(max(bisect.bisect(knots, moments.sum(), key=amount), 1), len(knots) - 1)
        ends = knots[k - 1 : k + 1]
        return np.clip(z + np.interp(moments.sum(), list(map(amount, ends)), ends) * pull, least, most)

    z = ahead = np.zeros(len(moments))
    for count in range(60):  # The matrix is well conditioned on any mesh.
        before = z
        z = feasible(ahead - steps * (mass(ahead) - moments))
        ahead = z + count / (count + 3) * (z - before)
    return z
