"""The values of the species at points. All calls are collective."""

from collections.abc import Callable

import numpy as np

from bsfem.arrays import Array
from bsfem.fem.product_space import ProductSpace
from bsfem.mesh.locate import Interpolation
from bsfem.mesh.simplex import Mesh


class Probes:
    """Gives an array by species and point. `points` holds the points as found on each one's regions."""

    def __init__(self, space: ProductSpace, locate: Callable[[int, Mesh], Interpolation]) -> None:
        """On rank 0, `locate` finds the points of the species with some number on the mesh of its regions."""
        self.space = space
        tagged_mesh = space.domain.serial
        found = []
        for i, species in enumerate(space.species):
            if tagged_mesh:
                mesh, nodes = tagged_mesh.of_species(species)
                at = locate(i, mesh)
                found.append((nodes[at.sources] * (not species.mixed), at.weights, at(mesh.points)))
        found = space.comm.bcast(found)
        self.points = np.array([points for _, _, points in found])
        entries = []
        for i, (own, (sources, weights, _)) in enumerate(zip(space.factors, found, strict=True)):
            rows, columns = np.nonzero(np.isin(sources, own.nodes))  # those that this rank owns
            order = np.argsort(own.nodes)
            local = order[np.searchsorted(own.nodes, sources[rows, columns], sorter=order)]
            entries.append((i * len(sources) + rows, space.starts[i] + local, weights[rows, columns]))
        self._rows, self._indices, self._weights = map(np.concatenate, zip(*entries, strict=True))

    def __call__(self, y: Array) -> Array:
        shape = self.points.shape[:2]
        sums = np.bincount(self._rows, self._weights * y[self._indices], shape[0] * shape[1])
        return self.space.global_sum(sums).reshape(shape)
