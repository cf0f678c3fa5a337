"""The functions on one region, and their scalar matrices. The only module with forms."""

import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, interpolation_matrix
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.fem.compiling import compiled
from bsfem.fem.exchange import gather_array, scatter_array, share_array
from bsfem.fem.matrices import Product, adopted, from_rows, selection
from bsfem.parallel import Comm


def element(cell: str, degree: int, **options: Any) -> Any:
    # Equispaced, so that the degrees of freedom are the nodes of the mesh.
    return basix.ufl.element("Lagrange", cell, degree, basix.LagrangeVariant.equispaced, **options)


class Nodes:
    """Values that are spread over the ranks. All calls are collective.

    Arrays hold the nodes that this rank owns; `nodes` gives their index in the serial mesh.
    """

    def __init__(self, comm: Comm, nodes: Array, points: Array, mass: Any) -> None:
        self.comm, self.nodes, self.points, self.mass = comm, nodes, points, mass
        self.ranges = mass.getOwnershipRanges()
        self.size, self.count = len(nodes), int(self.ranges[-1])
        self.times_mass = Product(mass)
        self.weights = np.array(self.times_mass(1.0))  # ∫ of each basis function
        self.measure: float = comm.allreduce(self.weights.sum())

    def rows(self, other: "Nodes") -> Array:
        """The global row here of each of this rank's nodes of another space. The owners may differ."""
        if other is self:
            return self.ranges[self.comm.rank] + np.arange(self.size)
        everyone = share_array(self.comm, self.nodes)
        order = np.argsort(everyone)
        return order[np.searchsorted(everyone, other.nodes, sorter=order)]

    def trace(self, other: "Nodes") -> Any:
        """The matrix that takes values here to the nodes of a space that lies within or beside this."""
        return selection(self.comm, self.size, self.rows(other))

    def gather(self, values: Array) -> Array:
        """Owned values as one array in the order of the serial mesh, on rank 0; empty elsewhere."""
        return gather_array(self.comm, values)[self._serial_order]

    def scatter(self, values: Array | None) -> Array:
        """The inverse of `gather`: rank 0 passes the values."""
        order = np.argsort(self._serial_order)
        return scatter_array(self.comm, None if values is None else values[order], self.size)

    def from_blocks(self, cells: Array, blocks: Array) -> Any:
        """The sum of square blocks that rank 0 passes, each on some nodes in the order of `gather`."""
        rows = self._serial_order[cells].astype(PETSc.IntType)
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes(((self.size, None),) * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(np.repeat(rows, rows.shape[1]), np.tile(rows, rows.shape[1]).ravel())
        matrix.setValuesCOO(blocks.ravel())
        return adopted(self.comm, matrix)

    @cached_property
    def _serial_order(self) -> Array:
        return np.argsort(gather_array(self.comm, self.nodes))


class Lump(Nodes):
    """The constant functions on a space: one value, which rank 0 holds."""

    def __init__(self, space: "Space") -> None:
        size = int(space.comm.rank == 0)
        mass = from_rows(space.comm, size, np.arange(size + 1), np.zeros(size), np.full(size, space.measure))
        super().__init__(space.comm, np.zeros(size, np.int64), np.zeros((size, 3)), mass)

    def rows(self, other: Nodes) -> Array:
        return np.zeros(other.size, np.int64)


class Space(Nodes):
    """Continuous Lagrange functions on one DOLFINx mesh or submesh."""

    def __init__(self, comm: Comm, mesh: Any, degree: int, revolved: bool, points: Array) -> None:
        """On a `revolved` mesh, integrals are those over the body of revolution.

        The nodes are at the serial mesh's `points`: spaces with other points may share the DOLFINx mesh.
        """
        self._girth = 2 * np.pi * ufl.SpatialCoordinate(mesh)[0] if revolved else 1
        self.revolved, self._order = revolved, (3 if revolved else 2) * degree
        self.comm, self.mesh, self.degree, self.dimension = comm, mesh, degree, mesh.topology.dim
        self._stiffness: Callable[[], Any] = lambda: None
        self.functions = fem.functionspace(mesh, element(mesh.basix_cell().name, degree))
        dofmap, geometry = self.functions.dofmap, mesh.geometry
        self.index_map, size = dofmap.index_map, dofmap.index_map.size_local
        # Cell by cell, the two maps list the same nodes in the same order.
        node_of_dof = np.empty(size + self.index_map.num_ghosts, dtype=np.int64)
        node_of_dof[dofmap.list] = geometry.dofmaps[0]
        self._coordinates = points[geometry.input_global_indices]
        self.local_points = self._coordinates[node_of_dof]  # with the ghosts
        nodes = np.asarray(geometry.input_global_indices)[node_of_dof[:size]]
        super().__init__(comm, nodes, self.local_points[:size], self._assemble(lambda u, v: u * v))

    @property
    def stiffness(self) -> Any:
        """It lasts only while a caller holds it: the system has its own copy, and memory is dear."""
        if (matrix := self._stiffness()) is None:
            matrix = self._assemble(lambda u, v: ufl.dot(ufl.grad(u), ufl.grad(v)))
            self._stiffness = weakref.ref(matrix)
        return matrix

    @cached_property
    def gradients(self) -> list[Any]:
        """∫ u ∂v/∂x for each coordinate. On a membrane the gradient is tangential."""
        direction = fem.Constant(self.mesh, np.zeros(self.mesh.geometry.dim))
        matrices = []
        for axis in np.eye(self.mesh.geometry.dim):
            direction.value = axis
            matrices.append(self._assemble(lambda u, v: u * ufl.dot(direction, ufl.grad(v))))
        return matrices

    def divergence(self, field: Array) -> Array:
        """∫ (∇·field) φ for each basis function φ, from a field's values by axis and node."""
        values, result = self.mass.createVecs()
        result.zeroEntries()
        for matrix, component in zip(self.gradients, field, strict=False):
            values.array[:] = component
            matrix.multTransposeAdd(values, result, result)
        return np.array(result.array_r)

    @cached_property
    def spacing(self) -> Array:
        """About how far each node is from the next."""
        mass = self._assemble(lambda u, v: u * v / self._girth) if self.revolved else self.mass
        return (2 * mass.getDiagonal().array_r) ** (1 / self.dimension)

    def quadrature_points(self) -> Array:
        """By cell, where `weighted_stiffness` wants its coefficient."""
        reference = basix.make_quadrature(self.mesh.basix_cell(), self._order)[0]
        values = self.functions.element.basix_element.tabulate(0, reference)[0, ..., 0]
        return values @ self.local_points[self.functions.dofmap.list]

    def weighted_stiffness(self, values: Array) -> Any:
        """∫ D ∇u·∇v. D is not interpolated, which would make it negative beside a step."""
        points = basix.ufl.quadrature_element(self.mesh.basix_cell().name, degree=self._order)
        coefficient = fem.Function(fem.functionspace(self.mesh, points))
        coefficient.x.array[coefficient.function_space.dofmap.list] = values
        return self._assemble(lambda u, v: coefficient * ufl.dot(ufl.grad(u), ufl.grad(v)))

    def from_linear(self) -> Any:
        """The matrix that takes piecewise linear functions into this space."""
        linear = fem.functionspace(self.mesh, element(self.mesh.basix_cell().name, 1))
        return adopted(self.comm, interpolation_matrix(linear, self.functions), 1e-12)

    def _assemble(self, integrand: Callable[[Any, Any], Any]) -> Any:
        self.mesh.geometry.x[:] = self._coordinates
        # Each form is integrated over its own mesh: under the parent's ds a surface gradient is wrong.
        dx = ufl.Measure("dx", domain=self.mesh, metadata={"quadrature_degree": self._order})
        form = (
            integrand(ufl.TrialFunction(self.functions), ufl.TestFunction(self.functions)) * self._girth * dx
        )
        return adopted(self.comm, assemble_matrix(compiled(form, self.comm)))
