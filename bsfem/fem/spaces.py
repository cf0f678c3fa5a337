"""The bulk mesh, its surface submesh, and the scalar matrices on each. The only module with forms."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.fem.petsc import assemble_matrix, interpolation_matrix
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.files import cache_folder, lock
from bsfem.geometry.simplex import Mesh, node_order
from bsfem.parallel import Comm, on_root


def _element(cell: str, degree: int, **options: Any) -> Any:
    # Equispaced, so that the degrees of freedom are the nodes of the mesh.
    return basix.ufl.element("Lagrange", cell, degree, basix.LagrangeVariant.equispaced, **options)


class Space:
    """Continuous Lagrange functions on one mesh. All calls are collective.

    Arrays hold the nodes that this rank owns; `nodes` gives their index in the serial mesh.
    """

    def __init__(self, mesh: Any, degree: int) -> None:
        self.mesh, self.comm, self.degree = mesh, mesh.comm, degree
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
        with _compiler_cache(self.comm) as folder:
            options = {"cache_dir": folder, "cffi_extra_compile_args": ["-O3", "-g0"], "timeout": 120}
            try:
                compiled = fem.form(form, jit_options=options)
            except Exception as error:  # DOLFINx passes rank 0's failure on to the others
                raise InputError(
                    f"the form compiler failed: {str(error)[:300]}. "
                    "It needs a C compiler and Python's headers; `bsfem doctor` checks them."
                ) from None
        matrix = assemble_matrix(compiled)
        matrix.assemble()
        return matrix

    def gradient_squared(self, values: Array) -> float:
        """∫ |∇u|²."""
        u, product = self.stiffness.createVecs()
        u.array[:] = values
        self.stiffness.mult(u, product)
        return max(float(u.dot(product)), 0.0)

    def from_linear(self) -> Any:
        """The matrix that takes piecewise linear functions into this space."""
        linear = fem.functionspace(self.mesh, _element(self.mesh.basix_cell().name, 1))
        matrix = interpolation_matrix(linear, self.functions)
        matrix.assemble()
        matrix.chop(1e-12)
        return without_zeros(matrix)

    @cached_property
    def _serial_order(self) -> Array | None:
        nodes = self.comm.gather(self.nodes)
        return np.argsort(np.concatenate(nodes)) if nodes else None

    def gather(self, values: Array) -> Array:
        """Rows of owned values as rows over the whole serial mesh, on rank 0; empty elsewhere."""
        order, parts = self._serial_order, self.comm.gather(values)
        return np.concatenate(parts, axis=-1)[..., order] if parts else values[..., :0]

    def scatter(self, values: Array | None) -> Array:
        """The inverse of `gather`: rank 0 passes the values."""
        order, sizes, parts = self._serial_order, self.comm.gather(self.size), None
        if values is not None and order is not None:
            parts = np.split(values[..., np.argsort(order)], np.cumsum(sizes)[:-1], axis=-1)
        return self.comm.scatter(parts)


class Domain:
    """A mesh spread over the ranks: the `bulk` space, the `surface` space, and the `trace` between them."""

    def __init__(self, comm: Comm, mesh: Mesh | None) -> None:
        """Collective. Rank 0 passes the mesh, and keeps it as `serial`."""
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
        self.bulk, self.surface = Space(parent, degree), Space(skin, degree)

        # The owner of a surface node need not own the same node of the bulk, so PETSc looks it up.
        first, last = self.bulk.index_map.local_range
        lookup = PETSc.AO().createBasic(as_indices(self.bulk.nodes), as_indices(np.arange(first, last)), comm)
        self.trace_rows = np.asarray(lookup.app2petsc(as_indices(self.surface.nodes)))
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


def without_zeros(matrix: Any) -> Any:
    starts, indices, values = matrix.getValuesCSR()
    kept = np.concatenate([[0], np.cumsum(values != 0)])
    comm, columns = matrix.comm, matrix.getLocalSize()[1]
    return from_rows(comm, columns, kept[starts], indices[values != 0], values[values != 0])


@contextmanager
def _compiler_cache(comm: Comm) -> Iterator[Path]:
    """The folder of compiled forms, held by one run at a time.

    FFCx takes a source file without its `.cached` mark for another process at work, and waits. Under
    our lock it can only be what a killed run left, so it goes.
    """
    folder = on_root(comm, lambda: cache_folder("forms"))
    held = lock(folder / "lock", wait=True) if comm.rank == 0 else None
    try:
        for source in folder.glob("*.c") if held else ():
            if not source.with_suffix(".c.cached").exists():
                for leftover in folder.glob(f"{source.stem}*"):
                    leftover.unlink(missing_ok=True)
        yield folder
    finally:
        if held:
            held.close()
