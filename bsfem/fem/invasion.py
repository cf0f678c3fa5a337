"""How fast the species would grow where they are all but absent. It works on each rank's own nodes.

Ahead of a front that runs into an unstable state, the absent species obey linear equations whose matrix is
not negative off its diagonal. Its Perron root is the rate at which any trace of them grows, of either sign.
"""

from collections.abc import Mapping

import numpy as np

from bsfem.arrays import Array

PARTICIPATION = 1e-6  # of a species in the growing mode, under which it is just a product or a bystander


def invasion_rates(
    slopes: Mapping[tuple[int, int], Array], is_absent: Mapping[int, Array]
) -> dict[int, Array]:
    """Return by species and node the growth rate of the mode that it takes part in, or else 0.

    `slopes` holds the derivative of species i's reactions by species j.
    """
    species = sorted(is_absent)
    absent = np.transpose([is_absent[i] for i in species])
    nodes = np.flatnonzero(absent.any(axis=1))
    matrices = np.zeros((len(nodes), len(species), len(species)))
    for (i, j), values in slopes.items():
        if i in is_absent and j in is_absent:
            own = np.broadcast_to(values, len(absent))[nodes]
            matrices[:, species.index(i), species.index(j)] = own if i == j else np.maximum(own, 0)
    matrices *= absent[nodes, :, None] & absent[nodes, None, :]
    # The root is at most the greatest sum of a row, and of a column.
    may_grow = np.minimum(*(matrices.sum(axis=axis).max(axis=1, initial=0) for axis in (1, 2))) > 0
    matrices = matrices[may_grow]
    rates = np.zeros(absent.shape)
    roots, right = _perron(matrices)
    shares = right * _perron(matrices.swapaxes(1, 2))[1]
    takes_part = shares > PARTICIPATION * shares.max(axis=1, keepdims=True, initial=0)
    rates[nodes[may_grow]] = np.maximum(roots, 0)[:, None] * takes_part
    return dict(zip(species, rates.T, strict=True))


def _perron(matrices: Array) -> tuple[Array, Array]:
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0], np.ones((len(matrices), 1))
    roots, vectors = np.linalg.eig(matrices)
    leading = roots.real.argmax(axis=1)
    return roots.real.max(axis=1), np.abs(vectors[np.arange(len(matrices)), :, leading])
