"""The functions on one region, and their scalar matrices. The only module with forms."""

import weakref
from collections.abc import Callable, Sequence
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
from bsfem.fem.exchange import SerialOrder, look_up
from bsfem.fem.matrices import Product, adopted, from_rows, selection
from bsfem.model.layout import Tags
from bsfem.parallel import Comm


def element(cell: str, degree: int, **options: Any) -> Any:
    """Return the Lagrange element of a degree."""
    # Equispaced, so that the degrees of freedom are the nodes of the mesh.
    return basix.ufl.element("Lagrange", cell, degree, basix.LagrangeVariant.equispaced, **options)


class NodalSpace:
    """Values that are spread over the ranks. All calls are collective.

    Arrays hold the nodes that this rank owns; `nodes` gives their index in the serial mesh.
    """

    tags: Tags  # the subdomains that it covers

    def __init__(self, comm: Comm, nodes: Array, points: Array, mass: Any) -> None:
        self.comm = comm
        self.nodes = nodes
        self.points = points
        self.mass = mass
        self.ranges = mass.getOwnershipRanges()
        self.size = len(nodes)
        self.count = int(self.ranges[-1])
        self.times_mass = Product(mass)
        self.weights = np.array(self.times_mass(1.0))  # ∫ of each basis function
        self.measure: float = comm.allreduce(self.weights.sum())

    @property
    def pieces(self) -> Sequence[Any]:
        """The spaces that it is the direct sum of."""
        return [self]

    def rows(self, nodes: Array, tags: Tags) -> Array:
        """Return the global row of each of some subdomains' nodes, or -1 if this space lacks it."""
        return look_up(self.comm, self.nodes, self._own_rows(), nodes)

    def trace(self, other: "NodalSpace") -> Any:
        """Return the matrix that takes values here to the nodes of a space within or beside this one."""
        return selection(
            self.comm, self.size, self._own_rows() if other is self else self.rows(other.nodes, other.tags)
        )

    def mean(self, values: Array) -> float:
        """Return a function's mean. It is taken from the greatest value, so that a constant stays exact."""
        level = max(self.comm.allgather(values.max(initial=-np.inf)))
        return float(level + self.comm.allreduce(self.weights @ (values - level)) / self.measure)

    @cached_property
    def order(self) -> SerialOrder:
        """The order of the nodes in the whole mesh."""
        return SerialOrder(self.comm, self.nodes)

    def from_blocks(self, cells: Array, blocks: Array) -> Any:
        """Assemble square blocks that rank 0 passes, each on some nodes by their positions in `order`."""
        rows = self.order.gather(self._own_rows())[cells].astype(PETSc.IntType)
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes(((self.size, None),) * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(np.repeat(rows, rows.shape[1]), np.tile(rows, rows.shape[1]).ravel())
        matrix.setValuesCOO(blocks.ravel())
        return adopted(self.comm, matrix)

    def _own_rows(self) -> Array:
        return self.ranges[self.comm.rank] + np.arange(self.size)


class RealSpace(NodalSpace):
    """The constant functions on a space: one value, which rank 0 holds."""

    def __init__(self, space: NodalSpace) -> None:
        self.tags = space.tags
        size = int(space.comm.rank == 0)
        mass = from_rows(space.comm, size, np.arange(size + 1), np.zeros(size), np.full(size, space.measure))
        super().__init__(space.comm, np.zeros(size, np.int64), np.zeros((size, 3)), mass)

    def rows(self, nodes: Array, tags: Tags) -> Array:
        return np.zeros(len(nodes), np.int64)


class LagrangeSpace(NodalSpace):
    """Continuous Lagrange functions on one DOLFINx mesh or submesh."""

    def __init__(self, comm: Comm, mesh: Any, degree: int, revolved: bool, points: Array, tags: Tags) -> None:
        """On a `revolved` mesh, integrals are those over the body of revolution.

        `points` are those of the mesh's geometry nodes. Spaces with other points may share the DOLFINx mesh.
        """
        self._girth = 2 * np.pi * ufl.SpatialCoordinate(mesh)[0] if revolved else 1
        self.revolved = revolved
        self.tags = tags
        self._order = (3 if revolved else 2) * degree
        self.comm = comm
        self.mesh = mesh
        self.degree = degree
        self.dimension = mesh.topology.dim
        self._stiffness: Callable[[], Any] = lambda: None
        self.functions = fem.functionspace(mesh, element(mesh.basix_cell().name, degree))
        dofmap = self.functions.dofmap
        geometry = mesh.geometry
        self.index_map = dofmap.index_map
        size = dofmap.index_map.size_local
        # Cell by cell, the two maps list the same nodes in the same order.
        node_of_dof = np.empty(size + self.index_map.num_ghosts, dtype=np.int64)
        node_of_dof[dofmap.list] = geometry.dofmaps[0]
        self._coordinates = points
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
        """Return ∫ (∇·field) φ for each basis function φ, from a field's values by axis and node."""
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
        """Return by cell the points at which `weighted_stiffness` wants its coefficient."""
        reference = basix.make_quadrature(self.mesh.basix_cell(), self._order)[0]
        values = self.functions.element.basix_element.tabulate(0, reference)[0, ..., 0]
        return values @ self.local_points[self.functions.dofmap.list]

    def weighted_stiffness(self, values: Array) -> Any:
        """Assemble ∫ D ∇u·∇v. D is not interpolated, which would make it negative beside a step."""
        points = basix.ufl.quadrature_element(self.mesh.basix_cell().name, degree=self._order)
        coefficient = fem.Function(fem.functionspace(self.mesh, points))
        coefficient.x.array[coefficient.function_space.dofmap.list] = values
        return self._assemble(lambda u, v: coefficient * ufl.dot(ufl.grad(u), ufl.grad(v)))

    def function(self, values: Array | float, name: str) -> Any:
        """Return the function of DOLFINx's that has some values at this rank's nodes."""
        self.mesh.geometry.x[:] = self._coordinates
        function = fem.Function(self.functions, name=name)
        function.x.array[: self.size] = values
        function.x.scatter_forward()
        return function

    def from_linear(self) -> Any:
        """Return the matrix that interpolates piecewise linear functions in this space."""
        return adopted(self.comm, interpolation_matrix(self._of_degree(1), self.functions), 1e-12)

    def fluctuation(self) -> Any:
        """Return the matrix that takes from a function its interpolant of one degree less."""
        lower = self._of_degree(self.degree - 1)
        down = adopted(self.comm, interpolation_matrix(self.functions, lower), 1e-12)
        up = adopted(self.comm, interpolation_matrix(lower, self.functions), 1e-12)
        return self.trace(self) - up.matMult(down)

    def cell_spacings(self) -> Array:
        """Return each cell's longest edge over the degree."""
        corners = self.local_points[self.functions.dofmap.list[:, : self.dimension + 1]]
        return np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2)) / self.degree

    def _of_degree(self, degree: int) -> Any:
        return fem.functionspace(self.mesh, element(self.mesh.basix_cell().name, degree))

    def _assemble(self, integrand: Callable[[Any, Any], Any]) -> Any:
        self.mesh.geometry.x[:] = self._coordinates
        # Each form is integrated over its own mesh: under the parent's ds a surface gradient is wrong.
        dx = ufl.Measure("dx", domain=self.mesh, metadata={"quadrature_degree": self._order})
        form = (
            integrand(ufl.TrialFunction(self.functions), ufl.TestFunction(self.functions)) * self._girth * dx
        )
        return adopted(self.comm, assemble_matrix(compiled(form, self.comm)))
