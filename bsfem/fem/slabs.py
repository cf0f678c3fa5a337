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
        self._nodes: dict[tuple[Tags, ...], tuple[Array, SerialOrder]] = {}
        layout = domain.layout
        regions = {name: self._mesh(layout.sheets(name)) for name in layout.regions}
        tags = SerialOrder(domain.comm, domain.cell_ids).slab(domain.cell_tags)
        whole = next((regions[name] for name in regions if layout.sheets(name) == (layout.cell,)), None)
        self.meshes = MeshSlabs(TaggedMesh(whole or self._mesh((layout.cell,)), layout, tags), regions)

    def frame(self, model: Model, at_nodes: Array) -> Fields:
        """Return the slabs of each region's species, from `ProductSpace.at_nodes`."""
        layout = self._domain.layout
        fields = {}
        for region in layout.regions:
            names = [species.name for species in layout.residents(model, region)]
            species = np.array([model.names.index(name) for name in names], dtype=int)
            rows, order = self._nodes[layout.sheets(region)]
            fields[region] = dict(zip(names, order.slab(at_nodes[np.ix_(species, rows)].T).T, strict=True))
        return fields

    def _mesh(self, pieces: tuple[Tags, ...]) -> Mesh:
        """This rank's slab of `TaggedMesh.joined`."""
        domain = self._domain
        sheets = domain.sheets
        members = [(k, tag) for k, piece in enumerate(pieces) for tag in sorted(piece)]
        every = np.arange(len(sheets.node_ids))
        rows = np.concatenate([every[sheets.rows[tag]] for _, tag in members])
        numbers = np.concatenate([sheets.node_ids[sheets.rows[tag]] + k * domain.count for k, tag in members])
        order = SerialOrder(domain.comm, numbers)
        self._nodes[pieces] = rows, order
        positions = np.zeros(len(every), dtype=np.int64)
        positions[rows] = order.positions
        most = (domain.dimension + 1) * domain.comm.allreduce(len(domain.cell_ids))  # of the entities
        entities = np.concatenate([domain.entity_ids(frozenset([tag])) + k * most for k, tag in members])
        cells = positions[np.vstack([sheets.meshes[tag].cells for _, tag in members])]
        mesh = sheets.meshes[members[0][1]]
        return replace(
            mesh, points=order.slab(mesh.points[rows]), cells=SerialOrder(domain.comm, entities).slab(cells)
        )
