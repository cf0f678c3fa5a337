"""A cell's mesh spread over the ranks, with a DOLFINx submesh for each set of tags that is asked for."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import basix
import numpy as np
import ufl
from dolfinx import mesh as meshes
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.fem.exchange import rows_by_index
from bsfem.fem.parked import Parked
from bsfem.fem.spaces import LagrangeSpace, element
from bsfem.mesh.groups import rows_of
from bsfem.mesh.simplex import SIDES, Mesh, node_order
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.model.layout import Layout, Tags
from bsfem.parallel import Comm


class Domain:
    """Rank 0 passes the whole mesh. Each rank then holds its own part. Collective."""

    def __init__(self, comm: Comm, serial: TaggedMesh | None) -> None:
        PETSc.garbage_cleanup(comm)  # what earlier simulations left
        self.comm = comm
        mesh = serial.mesh if serial else None
        facts = serial and mesh and (serial.layout, mesh.axes, mesh.degree, mesh.revolved)
        layout, self.axes, self.degree, self.revolved = comm.bcast(facts)
        self.layout: Layout = layout
        self.dimension = len(self.axes)
        width = self.dimension + self.revolved  # of a point
        geometry = element("tetrahedron" if self.dimension == 3 else "triangle", self.degree, shape=(width,))
        self._node_order = node_order(geometry.basix_element.points, self.degree)
        cells = mesh.cells[:, self._node_order] if mesh else np.empty((0, len(self._node_order)))
        points = mesh.points[:, :width] if mesh else np.empty((0, width))
        self._parent = meshes.create_mesh(
            comm, np.ascontiguousarray(cells, np.int64), ufl.Mesh(geometry), np.ascontiguousarray(points)
        )
        self.count: int = self._parent.geometry.index_map().size_global  # of the nodes
        # The index in the whole mesh of each of this rank's cells, and in rising order of each of its nodes.
        self.cell_ids = np.array(self._parent.topology.original_cell_index, np.int64)
        self.node_ids = np.sort(self._parent.geometry.input_global_indices)
        self.cell_tags = rows_by_index(comm, serial.tags.astype(np.int16) if serial else None, self.cell_ids)
        self._entity_tags = _entity_tags(self._parent, self.cell_tags)
        self._meshes = {self.layout.cell: self._parent}
        self._take_points(serial)
        is_first = rows_by_index(comm, serial.is_first_side() if serial else None, self.cell_ids)
        self._first_tags = np.where(is_first, self.cell_tags, -1)

    @property
    def serial(self) -> TaggedMesh | None:
        """On rank 0, the whole mesh, for meshing and other serial work. Not collective."""
        return self._serial() if self._serial else None

    def serial_to_keep(self) -> TaggedMesh | None:
        """Return `serial` for a result, which may outlive the run. Not collective."""
        return self._serial.to_keep() if self._serial else None

    def moved(self, serial: TaggedMesh | None) -> Self:
        """Return the domain with the points of rank 0's mesh. A state of one fits the other."""
        other = copy(self)
        other.layout = self.layout.without_switches()
        other._take_points(serial and replace(serial, layout=other.layout))
        for name in ("local", "sheets"):
            vars(other).pop(name, None)
        return other

    def space(self, tags: Tags) -> LagrangeSpace:
        """Return the finite elements on some subdomains."""
        if tags not in self._meshes:
            dimension = self.dimension - self.layout.is_membrane(tags)
            entities = np.flatnonzero(np.isin(self._entity_tags[dimension], list(tags))).astype(np.int32)
            self._meshes[tags] = meshes.create_submesh(self._parent, dimension, entities)[0]
        if tags not in self._spaces:
            mesh = self._meshes[tags]
            points = self._points[np.searchsorted(self.node_ids, mesh.geometry.input_global_indices)]
            self._spaces[tags] = LagrangeSpace(self.comm, mesh, self.degree, self.revolved, points, tags)
        return self._spaces[tags]

    def measure(self, tags: Tags) -> float:
        """Return the volume, area or length of some subdomains."""
        if tags == self.layout.cell and tags not in self._spaces:  # It needs no matrices of its own.
            return sum(self.space(frozenset([tag])).measure for tag in sorted(tags))
        return self.space(tags).measure

    def region(self, name: str) -> LagrangeSpace:
        """Return the finite elements on a region."""
        return self.space(self.layout.of(name))

    @cached_property
    def local(self) -> TaggedMesh:
        """This rank's cells, on the points of `node_ids`. A membrane's facet has its tag in one cell only."""
        geometry = self._parent.geometry
        cells = np.empty((len(self.cell_ids), len(self._node_order)), dtype=np.int64)
        node_ids = np.asarray(geometry.input_global_indices)[geometry.dofmaps[0]]
        cells[:, self._node_order] = np.searchsorted(self.node_ids, node_ids)
        mesh = Mesh(self._points, cells, self.dimension, self.degree, self.revolved)
        return TaggedMesh(mesh, self.layout, self._first_tags)

    @cached_property
    def sheets(self) -> "Sheets":
        """This rank's cells and facets, subdomain by subdomain."""
        return Sheets(self.local, self.node_ids)

    def entity_ids(self, tags: Tags) -> Array:
        """Return numbers that sort the cells of `local.part(tags)` as the whole mesh has them."""
        group = self.local.group(tags)
        width = 1 if group.dimension == self.dimension else self.dimension + 1
        cells, sides = np.divmod(rows_of(self.local.mesh, group), width)
        return width * self.cell_ids[cells] + sides

    def _take_points(self, serial: TaggedMesh | None) -> None:
        self._serial = Parked(serial, in_memory=self.comm.size == 1) if serial else None
        self._points = rows_by_index(self.comm, serial.mesh.points if serial else None, self.node_ids)
        self._spaces: dict[Tags, LagrangeSpace] = {}


class Sheets:
    """A rank's subdomains on one list of points, in which they share none. So a field on it may jump."""

    def __init__(self, local: TaggedMesh, node_ids: Array) -> None:
        parts = [local.part(frozenset([tag])) for tag in range(len(local.layout.subdomains))]
        starts = np.cumsum([0, *(len(nodes) for _, nodes in parts)]).tolist()
        points = np.vstack([mesh.points for mesh, _ in parts])
        self.node_ids = np.concatenate([node_ids[nodes] for _, nodes in parts])  # in the whole mesh
        # By tag: its rows of the points, and its cells.
        self.rows = [slice(*ends) for ends in pairwise(starts)]
        self.meshes = [
            replace(mesh, points=points, cells=mesh.cells + start)
            for (mesh, _), start in zip(parts, starts, strict=False)
        ]


def _entity_tags(mesh: Any, cell_tags: Array) -> dict[int, Array]:
    """By dimension, the tag of each cell and of each facet that this rank owns."""
    topology = mesh.topology
    d = topology.dim
    topology.create_connectivity(d - 1, d)
    topology.create_connectivity(d, d - 1)
    ours = [set(side) for side in SIDES[d]]
    columns = [1 + ours.index(set(side)) for side in basix.topology(mesh.basix_cell())[d - 1]]
    index = topology.index_map(d - 1)
    facets = np.empty(index.size_local + index.num_ghosts, cell_tags.dtype)
    facets[topology.connectivity(d, d - 1).array] = cell_tags[:, columns].ravel()
    return {d: cell_tags[:, 0], d - 1: facets[: index.size_local]}
