"""Conforming bisection of simplices at given edges."""

import itertools
from dataclasses import dataclass

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.simplex import Mesh, unique_rows


@dataclass(frozen=True)
class Split:
    """The cells after bisection. The vertex made on the k-th edge has the index len(mesh.points) + k."""

    corners: Array
    parents: Array  # the old cell of each
    reference: Array  # the barycentric coordinates in it of each corner


def edges_of(mesh: Mesh) -> tuple[Array, Array]:
    """Return the distinct edges as pairs of points, longest first, and the edges of each cell."""
    pairs = np.sort(mesh.corners[:, local_edges(mesh.dimension)], axis=2).reshape(-1, 2)
    first, inverse, _ = unique_rows(pairs)
    lengths = np.linalg.norm(np.subtract(*mesh.points[pairs[first].T]), axis=1)
    # Equal lengths must not be ranked by their rounding, which changes with the units.
    order = np.argsort(-np.round(np.log(lengths / lengths.max()), 8), kind="stable")
    return pairs[first][order], np.argsort(order)[inverse].reshape(len(mesh.cells), -1)


def edges_to_halve(of_cells: Array, chosen: Array, is_short: Array | bool = True) -> Array:
    """Close a set of marked edges: a cell that is cut at a short edge is cut at its longest too."""
    longest = of_cells.min(axis=1)
    chosen = chosen.copy()
    while not chosen[needed := longest[(chosen[of_cells] & is_short).any(axis=1)]].all():
        chosen[needed] = True
    return chosen


def split(mesh: Mesh, edges: Array, fractions: Array | float = 0.5) -> Split:
    """Cut the given edges, at fractions of the way from their first points.

    Every cell takes its own edges in the order given, so shared faces are cut alike.
    """
    fractions = np.broadcast_to(fractions, len(edges))
    local = local_edges(mesh.dimension)
    count = len(mesh.points) + len(edges)
    keys = np.append(np.sort(edges, axis=1) @ [count, 1], count**2)
    order = np.argsort(keys)
    corners = mesh.corners
    parents = np.arange(len(mesh.cells))
    reference = np.tile(np.eye(mesh.dimension + 1), (len(corners), 1, 1))
    done = []
    while len(corners):
        own = np.sort(corners[:, local], axis=2) @ [count, 1]
        found = order[np.searchsorted(keys, own, sorter=order)]
        ranks = np.where(keys[found] == own, found, len(edges))
        cut = ranks.min(axis=1) < len(edges)
        done.append((corners[~cut], parents[~cut], reference[~cut]))
        ends = local[ranks[cut].argmin(axis=1)]
        rows = np.arange(2 * cut.sum())
        taken = ranks[cut].min(axis=1)
        is_first = np.take_along_axis(corners[cut], ends, axis=1) == edges[taken, :1]
        shares = np.where(is_first, 1 - fractions[taken, None], fractions[taken, None])
        middles = (shares[..., None] * np.take_along_axis(reference[cut], ends[:, :, None], axis=1)).sum(
            axis=1
        )
        twice = np.repeat(np.flatnonzero(cut), 2)
        corners = corners[twice]
        parents = parents[twice]
        reference = reference[twice]
        corners[rows, ends.ravel()] = np.repeat(len(mesh.points) + taken, 2)
        reference[rows, ends.ravel()] = np.repeat(middles, 2, axis=0)
    return Split(*map(np.concatenate, zip(*done, strict=True)))


def local_edges(dimension: int) -> Array:
    """Return the pairs of local vertices that are a simplex's edges."""
    return np.array(list(itertools.combinations(range(dimension + 1), 2)))
