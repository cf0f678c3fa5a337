"""From the errors of cells to the measures that would bring them within a target."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bsfem.arrays import Array
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.groups import rows_of
from bsfem.geometry.refining import measure_table

# An estimate on cells that are far too large is not to be followed far. So one round has limits.
MOST_GAIN = 5  # in the error
MOST_PIECES = 7.9  # that a cell is cut into: three halvings
LEAST_PIECES = 1.3  # a smaller wish is not worth a halving


@dataclass(frozen=True)
class Share:
    """A relative error by cell of one piece. The errors' `power`s add; with inf, the largest counts."""

    piece: int
    errors: Array
    power: float = np.inf


def wished_measures(
    anatomy: Anatomy,
    demands: Sequence[tuple[list[Share], float]],
    walls: Sequence[tuple[Array, float]],
    target: float,
) -> Array:
    """For `refining.refined`. Each group of shares has its own target; a wall has its facets and error."""
    mesh, order = anatomy.mesh, anatomy.mesh.degree + 1
    _, distinct, counts = mesh.facets()
    cells, facets = np.ones(len(mesh.cells)), np.ones(len(counts))  # the pieces that each is to be cut into
    relief = max(max((total(shares) / goal for shares, goal in demands), default=0) / MOST_GAIN, 1)
    for shares, goal in demands:
        on_membrane = bool(anatomy.layout.pieces[shares[0].piece].membranes)
        errors = np.concatenate([share.errors for share in shares]) / (goal * relief)
        pieces = _pieces(errors, shares[0].power, order / (mesh.dimension - on_membrane))
        rows = np.concatenate([rows_of(mesh, anatomy.group(frozenset([share.piece]))) for share in shares])
        np.maximum.at(facets if on_membrane else cells, distinct[rows] if on_membrane else rows, pieces)
    for rows, error in walls:
        np.maximum.at(facets, distinct[rows], (error / target) ** ((mesh.dimension - 1) / order))
    pieces = np.column_stack([cells, facets[distinct].reshape(len(cells), -1)])
    return np.where(pieces > LEAST_PIECES, measure_table(mesh) / np.minimum(pieces, MOST_PIECES), np.inf)


def total(shares: list[Share]) -> float:
    return float(np.linalg.norm(np.concatenate([share.errors for share in shares]), shares[0].power))


def _pieces(errors: Array, power: float, rate: float) -> Array:
    """Into how many each cell should be cut for a total of 1, if its error goes as its measure^rate."""
    if power == np.inf or not errors.any():
        return errors ** (1 / rate)
    # The fewest cells reach a given total when every new cell has the same share of it.
    shape, low, high = errors ** (1 / (rate + 1 / power)), -30.0, 30.0
    for _ in range(40):
        middle = (low + high) / 2
        pieces = np.maximum(np.exp(middle) * shape, 1)
        low, high = (middle, high) if np.linalg.norm(errors / pieces**rate, power) > 1 else (low, middle)
    return pieces
