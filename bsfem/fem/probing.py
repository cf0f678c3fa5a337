"""The values of the species at points. All calls are collective."""

from collections.abc import Callable

import numpy as np

from bsfem.arrays import Array
from bsfem.fem.unknowns import Unknowns
from bsfem.geometry.locating import Interpolation
from bsfem.geometry.simplex import Mesh


class Probes:
    """Gives an array by species and point. `places` holds the points as found on each one's regions."""

    def __init__(self, unknowns: Unknowns, locate: Callable[[int, Mesh], Interpolation]) -> None:
        """On rank 0, `locate` finds the points of the species with some number on the mesh of its regions."""
        self.unknowns, anatomy, found = unknowns, unknowns.domain.serial, []
        for i, species in enumerate(unknowns.model.species):
            if anatomy:
                mesh, nodes = anatomy.part(anatomy.layout.home(species))
                at = locate(i, mesh)
                found.append((nodes[at.sources] * (not species.mixed), at.weights, at(mesh.points)))
        found = unknowns.comm.bcast(found)
        self.places = np.array([places for _, _, places in found])
        entries = []
        for i, (space, (sources, weights, _)) in enumerate(zip(unknowns.spaces, found, strict=True)):
            rows, columns = np.nonzero(np.isin(sources, space.nodes))  # those that this rank owns
            order = np.argsort(space.nodes)
            local = order[np.searchsorted(space.nodes, sources[rows, columns], sorter=order)]
            entries.append((i * len(sources) + rows, unknowns.starts[i] + local, weights[rows, columns]))
        self._rows, self._indices, self._weights = map(np.concatenate, zip(*entries, strict=True))

    def __call__(self, y: Array) -> Array:
        shape = self.places.shape[:2]
        sums = np.bincount(self._rows, self._weights * y[self._indices], shape[0] * shape[1])
        return self.unknowns.total(sums).reshape(shape)
