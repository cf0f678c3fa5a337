"""A distributed mesh in the order of the whole one, for files that every rank writes a part of."""

from dataclasses import replace

import numpy as np

from bsfem.arrays import Array
from bsfem.discretisation import MeshSlabs
from bsfem.fem.domain import Domain
from bsfem.fem.exchange import SerialOrder
from bsfem.mesh.fields import Fields
from bsfem.mesh.simplex import Mesh
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.model.layout import Tags
from bsfem.model.model import Model


class Slabs:
    """Sorts the nodes and the cells of each region over the ranks. All calls are collective."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._nodes: dict[Tags, SerialOrder] = {}
        layout = domain.layout
        regions = {name: self._mesh(layout.of(name)) for name in layout.regions}
        tags = SerialOrder(domain.comm, domain.cell_ids).slab(domain.cell_tags)
        whole = next((regions[name] for name in regions if layout.of(name) == layout.cell), None)
        self.meshes = MeshSlabs(TaggedMesh(whole or self._mesh(layout.cell), layout, tags), regions)

    def frame(self, model: Model, at_nodes: Array) -> Fields:
        """Return the slabs of each region's species, from their values at the nodes of this rank's cells."""
        layout = self._domain.layout
        fields = {}
        for region in layout.regions:
            tags = layout.of(region)
            names = [species.name for species in layout.residents(model, region)]
            rows = np.array([model.names.index(name) for name in names], dtype=int)
            values = at_nodes[np.ix_(rows, self._domain.local.part(tags)[1])]
            fields[region] = dict(zip(names, self._nodes[tags].slab(values.T).T, strict=True))
        return fields

    def _mesh(self, tags: Tags) -> Mesh:
        domain = self._domain
        mesh, nodes = domain.local.part(tags)
        order = self._nodes[tags] = SerialOrder(domain.comm, domain.node_ids[nodes])
        cells = SerialOrder(domain.comm, domain.entity_ids(tags)).slab(order.positions[mesh.cells])
        return replace(mesh, points=order.slab(mesh.points), cells=cells)
