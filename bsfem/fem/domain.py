"""A cell's mesh spread over the ranks, with a submesh for each place that is asked for."""

from copy import copy
from typing import Any, Self

import basix
import numpy as np
import ufl
from dolfinx import mesh as meshes
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.fem.spaces import Space, element
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.simplex import SIDES, node_order
from bsfem.model.layout import Layout, Place
from bsfem.parallel import Comm


class Domain:
    """All calls are collective. Rank 0 passes the anatomy, and keeps it as `serial`."""

    def __init__(self, comm: Comm, anatomy: Anatomy | None) -> None:
        PETSc.garbage_cleanup(comm)  # what earlier simulations left
        self.comm, self.serial, mesh = comm, anatomy, anatomy.mesh if anatomy else None
        facts = (
            anatomy and mesh and (anatomy.layout, mesh.axes, mesh.degree, mesh.revolved, anatomy.pieces.shape)
        )
        layout, self.axes, degree, self.revolved, shape = comm.bcast(facts)
        self.layout: Layout = layout
        self.dimension, self.degree = (d := len(self.axes)), degree
        width = d + self.revolved  # of a point
        geometry = element("tetrahedron" if d == 3 else "triangle", degree, shape=(width,))
        order = node_order(geometry.basix_element.points, degree)
        cells = np.ascontiguousarray(mesh.cells[:, order] if mesh else np.empty((0, len(order))), np.int64)
        points = np.ascontiguousarray(mesh.points[:, :width] if mesh else np.empty((0, width)))
        self._parent = meshes.create_mesh(comm, cells, ufl.Mesh(geometry), points)
        pieces = np.ascontiguousarray(anatomy.pieces, np.int16) if anatomy else np.empty(shape, np.int16)
        comm.Bcast(pieces)
        self._pieces = _local_pieces(self._parent, pieces)
        self.count: int = self._parent.geometry.index_map().size_global  # of the nodes
        self._spaces: dict[Place, Space] = {}
        self._meshes = {self.layout.cell: self._parent}
        self._points = self._shared_points()

    def moved(self, anatomy: Anatomy | None) -> Self:
        """With the points of rank 0's anatomy, and all else the same. So a state of one fits the other."""
        other = copy(self)
        other.serial, other._spaces = anatomy, {}
        other._points = other._shared_points()
        return other

    def space(self, place: Place) -> Space:
        if place not in self._meshes:
            dimension = self.dimension - self.layout.is_membrane(place)
            entities = np.flatnonzero(np.isin(self._pieces[dimension], list(place))).astype(np.int32)
            self._meshes[place] = meshes.create_submesh(self._parent, dimension, entities)[0]
        if place not in self._spaces:
            self._spaces[place] = Space(
                self.comm, self._meshes[place], self.degree, self.revolved, self._points
            )
        return self._spaces[place]

    def measure(self, place: Place) -> float:
        """That of the whole cell needs no matrices of its own, if it has several compartments."""
        if place == self.layout.cell and place not in self._spaces:
            return sum(self.space(frozenset([piece])).measure for piece in sorted(place))
        return self.space(place).measure

    def region(self, name: str) -> Space:
        return self.space(self.layout.of(name))

    def _shared_points(self) -> Array:
        points = np.ascontiguousarray(self.serial.mesh.points) if self.serial else np.empty((self.count, 3))
        self.comm.Bcast(points)
        return points


def _local_pieces(mesh: Any, pieces: Array) -> dict[int, Array]:
    """By dimension, the piece of each cell and of each facet that this rank owns."""
    topology, d = mesh.topology, mesh.topology.dim
    topology.create_connectivity(d - 1, d)
    topology.create_connectivity(d, d - 1)
    own = pieces[topology.original_cell_index]
    ours = [set(side) for side in SIDES[d]]
    columns = [1 + ours.index(set(side)) for side in basix.topology(mesh.basix_cell())[d - 1]]
    index = topology.index_map(d - 1)
    facets = np.empty(index.size_local + index.num_ghosts, pieces.dtype)
    facets[topology.connectivity(d, d - 1).array] = own[:, columns].ravel()
    return {d: own[: topology.index_map(d).size_local, 0], d - 1: facets[: index.size_local]}
