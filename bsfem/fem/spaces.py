"""The bulk mesh, its surface submesh, and the scalar matrices on each. The only module with forms."""

from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.fem.petsc import assemble_matrix, interpolation_matrix
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.fem.compiling import compiled
from bsfem.fem.exchange import gather_array, scatter_array
from bsfem.geometry.simplex import Mesh, node_order
from bsfem.parallel import Comm


def _element(cell: str, degree: int, **options: Any) -> Any:
    # Equispaced, so that the degrees of freedom are the nodes of the mesh.
    return basix.ufl.element("Lagrange", cell, degree, basix.LagrangeVariant.equispaced, **options)


class Space:
    """Continuous Lagrange functions on one mesh. All calls are collective.

    Arrays hold the nodes that this rank owns; `nodes` gives their index in the serial mesh.
    """

    def __init__(self, comm: Comm, mesh: Any, degree: int) -> None:
        self.mesh, self.comm, self.degree = mesh, comm, degree
        self.functions = fem.functionspace(mesh, _element(mesh.basix_cell().name, degree))
        dofmap, geometry = self.functions.dofmap, mesh.geometry
        self.index_map = dofmap.index_map
        self.size, self.count = self.index_map.size_local, self.index_map.size_global
        # Cell by cell, the two maps list the same nodes in the same order.
        node_of_dof = np.empty(self.size + self.index_map.num_ghosts, dtype=np.int64)
        node_of_dof[dofmap.list] = geometry.dofmaps[0]
        self.local_points = np.array(geometry.x[node_of_dof])  # with the ghosts
        self.points = self.local_points[: self.size]
        self.nodes = np.asarray(geometry.input_global_indices)[node_of_dof[: self.size]]

        # Each form is integrated over its own mesh: under the parent's ds a surface gradient is wrong.
        u, v = ufl.TrialFunction(self.functions), ufl.TestFunction(self.functions)
        dx = ufl.Measure("dx", domain=mesh, metadata={"quadrature_degree": 2 * degree})
        self.mass, self.stiffness = (
            self._assemble(a * dx) for a in (u * v, ufl.dot(ufl.grad(u), ufl.grad(v)))
        )
        self.weights = np.array(self.mass.getRowSum().array)  # ∫ of each basis function
        self.measure = self.comm.allreduce(self.weights.sum())

    def _assemble(self, form: Any) -> Any:
        return self._adopted(assemble_matrix(compiled(form, self.comm)))

    def _adopted(self, matrix: Any, smallest: float = -1.0) -> Any:
        """A matrix of DOLFINx's on our communicator, with only the entries above `smallest`.

        DOLFINx duplicates the communicator for each mesh. In parallel, petsc4py frees an object only at a
        later collective call on its communicator, which for such a duplicate never comes.
        """
        matrix.assemble()
        (starts, indices, values), columns = matrix.getValuesCSR(), matrix.getLocalSize()[1]
        matrix.destroy()
        keep = np.abs(values) > smallest
        return from_rows(
            self.comm, columns, np.append(0, np.cumsum(keep))[starts], indices[keep], values[keep]
        )

    def gradient_squared(self, values: Array) -> float:
        """∫ |∇u|²."""
        u, product = self.stiffness.createVecs()
        u.array[:] = values
        self.stiffness.mult(u, product)
        return max(float(u.dot(product)), 0.0)

    def from_linear(self) -> Any:
        """The matrix that takes piecewise linear functions into this space."""
        linear = fem.functionspace(self.mesh, _element(self.mesh.basix_cell().name, 1))
        return self._adopted(interpolation_matrix(linear, self.functions), 1e-12)

    @cached_property
    def _serial_order(self) -> Array:
        return np.argsort(gather_array(self.comm, self.nodes))

    def gather(self, values: Array) -> Array:
        """Rows of owned values as rows over the whole serial mesh, on rank 0; empty elsewhere."""
        order = self._serial_order
        return np.array([gather_array(self.comm, row)[order] for row in values]).reshape(
            len(values), len(order)
        )

    def scatter(self, values: Array | None) -> Array:
        """The inverse of `gather`: rank 0 passes the values."""
        order = np.argsort(self._serial_order)
        rows = range(self.comm.bcast(0 if values is None else len(values)))
        return np.array(
            [scatter_array(self.comm, None if values is None else values[i, order], self.size) for i in rows]
        )


class Domain:
    """A mesh spread over the ranks: the `bulk` space, the `surface` space, and the `trace` between them."""

    def __init__(self, comm: Comm, mesh: Mesh | None) -> None:
        """Collective. Rank 0 passes the mesh, and keeps it as `serial`."""
        PETSc.garbage_cleanup(comm)  # what earlier simulations left
        self.comm, self.serial = comm, mesh
        self.dimension, self.degree = d, degree = comm.bcast((mesh.dimension, mesh.degree) if mesh else None)
        element = _element("tetrahedron" if d == 3 else "triangle", degree, shape=(d,))
        order = node_order(element.basix_element.points, degree)
        cells = mesh.cells[:, order] if mesh else np.empty((0, len(order)))
        points = mesh.points[:, :d] if mesh else np.empty((0, d))
        parent = meshes.create_mesh(
            comm, np.ascontiguousarray(cells, np.int64), ufl.Mesh(element), np.ascontiguousarray(points)
        )
        parent.topology.create_connectivity(d - 1, d)
        skin = meshes.create_submesh(parent, d - 1, meshes.exterior_facet_indices(parent.topology))[0]
        self.bulk, self.surface = Space(comm, parent, degree), Space(comm, skin, degree)

        # The owner of a surface node need not own the same node of the bulk, so PETSc looks it up.
        first, last = self.bulk.index_map.local_range
        lookup = PETSc.AO().createBasic(as_indices(self.bulk.nodes), as_indices(np.arange(first, last)), comm)
        self.trace_rows = np.asarray(lookup.app2petsc(as_indices(self.surface.nodes)))
        lookup.destroy()
        self.trace = sparse(comm, self.bulk.size, self.trace_rows[:, None], 1.0)


def as_indices(values: Any) -> Array:
    return np.array(values, dtype=PETSc.IntType)


def sparse(comm: Comm, columns: int, indices: Array, values: Any) -> Any:
    """A matrix with `columns` local columns, whose local rows hold `values` at the global `indices`."""
    rows, width = indices.shape
    entries = np.broadcast_to(values, indices.shape).ravel()
    return from_rows(comm, columns, width * np.arange(rows + 1), indices.ravel(), entries)


def from_rows(comm: Comm, columns: int, starts: Array, indices: Array, values: Array) -> Any:
    """A matrix from this rank's compressed rows."""
    sizes = (len(starts) - 1, None), (columns, None)
    csr = as_indices(starts), as_indices(indices), np.array(values, dtype=float)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
