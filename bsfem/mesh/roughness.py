"""What the nodes of a mesh miss of data that have jumps, narrow peaks or thin bands."""

from collections.abc import Iterator

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.mesh.adaptive_quadrature import sample
from bsfem.mesh.level_sets import of_points
from bsfem.mesh.options import FITTING
from bsfem.mesh.simplex import Mesh
from bsfem.model.coefficients import shapes
from bsfem.model.expressions.symbols import POSITION
from bsfem.model.layout import Layout
from bsfem.model.model import Model
from bsfem.model.terms import Diffusion


def rough_diffusions(model: Model, layout: Layout) -> Iterator[tuple[int, int, sympy.Expr]]:
    """Yield a species, a tag and the coefficient there, wherever that `is_rough`."""
    for i, term, tags in layout.supported_terms(model, Diffusion):
        for tag in sorted(tags) if term.expression.has(*POSITION) else ():
            diffusion = model.numeric(layout.within(frozenset([tag]), model, term.expression))
            if is_rough(diffusion):
                yield i, tag, diffusion


def is_rough(data: sympy.Expr) -> bool:
    """Tell whether some data are a function of the position alone, and more than a polynomial."""
    is_known = data.free_symbols <= set(POSITION)
    return is_known and any(not (node.is_Pow and node.exp > 0) for node in shapes([data], POSITION))


def missed_peaks(mesh: Mesh, data: sympy.Expr) -> tuple[Array, Array]:
    """Return by cell the greatest and the mean distance of some data from their interpolant."""
    function = of_points(data)
    count = len(mesh.cells)
    at_nodes = np.nan_to_num(function(mesh.points))[mesh.cells]
    greatest, sums, measures = np.zeros((3, count))
    for points in sample(mesh, shapes([data], POSITION), FITTING.contrast_parts):
        misses = np.abs(
            np.nan_to_num(function(points.positions)) - np.vecdot(points.basis, at_nodes[points.cells])
        )
        np.maximum.at(greatest, points.cells, misses)
        sums += points.by_cell(misses, count)
        measures += points.by_cell(np.ones(len(misses)), count)
    return greatest, sums / measures


def missed_contrasts(mesh: Mesh, diffusion: sympy.Expr) -> Array:
    """Return by cell how far D, or else 1/D, is from its interpolant, on average and relative to D's mean.

    A flux across the cell meets a resistance, or a conductance, that is wrong by about that share.
    """
    function = of_points(diffusion)
    count = len(mesh.cells)
    batches = list(sample(mesh, shapes([diffusion], POSITION), FITTING.contrast_parts))
    values = [np.nan_to_num(function(points.positions)) for points in batches]
    measures = np.sum([points.by_cell(np.ones(len(points.cells)), count) for points in batches], axis=0)
    means = np.sum([points.by_cell(own, count) for points, own in zip(batches, values, strict=True)], axis=0)
    means = np.maximum(means / measures, 1e-300)
    at_nodes = np.nan_to_num(function(mesh.points))[mesh.cells] / means[:, None]
    misses = np.zeros((2, count))
    for points, own in zip(batches, values, strict=True):
        for miss, power in zip(misses, (1, -1), strict=True):
            exact, nodal = (
                np.maximum(ratios, 1 / FITTING.most_contrast) ** power
                for ratios in (own / means[points.cells], at_nodes[points.cells])
            )
            miss += points.by_cell(np.abs(exact - np.vecdot(points.basis, nodal)), count)
    return misses.max(axis=0) / measures
