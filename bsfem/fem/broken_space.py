"""Functions that are continuous on each of some pieces of a region, and may jump between them."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from bsfem.arrays import Array
from bsfem.fem.domain import Domain
from bsfem.fem.matrices import Product, block_matrix, selection
from bsfem.fem.spaces import LagrangeSpace, NodalSpace
from bsfem.model.layout import Tags


class BrokenSpace(NodalSpace):
    """The direct sum of the pieces' spaces. A node's number counts on by the whole mesh's for each piece."""

    def __init__(self, domain: Domain, pieces: Sequence[Tags]) -> None:
        self.tags = frozenset().union(*pieces)
        self._domain = domain
        self._spaces = [domain.space(piece) for piece in pieces]
        nodes = [space.nodes + k * domain.count for k, space in enumerate(self._spaces)]
        points = np.vstack([space.points for space in self._spaces])
        mass = block_matrix({(k, k): (1.0, space.mass) for k, space in enumerate(self._spaces)})
        super().__init__(domain.comm, np.concatenate(nodes), points, mass)

    @property
    def pieces(self) -> list[LagrangeSpace]:
        """The spaces of its pieces, whose values stand in turn in a rank's array."""
        return self._spaces

    def rows(self, nodes: Array, tags: Tags) -> Array:
        """Take each value from the piece that is on, or else most nearly beside, the first of the tags."""
        layout = self._domain.layout
        nearness = [max(layout.nearness(tag, min(tags)) for tag in space.tags) for space in self._spaces]
        rows = np.full(len(nodes), -1)
        for k in sorted(range(len(nearness)), key=nearness.__getitem__, reverse=True):
            rows = np.where(rows < 0, super().rows(nodes + k * self._domain.count, tags), rows)
        return rows

    def function(self, values: Array | float, name: str) -> Any:
        """Return the discontinuous function of DOLFINx's that has some values at this rank's nodes."""
        whole = self._domain.space(self.tags)
        mesh = whole.function(0.0, name).function_space.mesh
        variant = basix.LagrangeVariant.equispaced
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), whole.degree, variant, discontinuous=True)
        function = fem.Function(fem.functionspace(mesh, element), name=name)
        nodes = np.asarray(mesh.geometry.input_global_indices)[mesh.geometry.dofmaps[0]]
        rows = np.full(nodes.shape, -1)
        for k in range(len(self._spaces)):
            own = super().rows(nodes.ravel() + k * self._domain.count, self.tags).reshape(nodes.shape)
            rows = np.where((own >= 0).all(axis=1, keepdims=True), own, rows)
        picked = Product(selection(self.comm, self.size, rows.ravel()))(values)
        function.x.array[function.function_space.dofmap.list] = picked.reshape(nodes.shape)
        return function
