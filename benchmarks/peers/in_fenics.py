"""The race in legacy FEniCS, by the paper's scheme. Arguments: MESH_FILE SIZE STEP.

The first call makes the mesh, compiles the forms and takes no step. Every matrix is factorised once.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dolfin
import numpy as np

from benchmarks.peers import ball as race


def make_mesh(path: Path, size: float) -> None:
    import gmsh

    gmsh.initialize()
    for key, value in (("General.Terminal", 0), ("Mesh.MeshSizeMin", size), ("Mesh.MeshSizeMax", size)):
        gmsh.option.setNumber(key, value)
    gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(3)
    tags, points, _ = gmsh.model.mesh.getNodes()
    used, cells = np.unique(gmsh.model.mesh.getElementsByType(4)[1], return_inverse=True)
    gmsh.finalize()
    order = np.argsort(tags)
    points = points.reshape(-1, 3)[order[np.searchsorted(tags, used, sorter=order)]]
    np.savez(path, points=points, cells=cells.reshape(-1, 4))


def read_mesh(path: Path) -> Any:
    stored = np.load(path)
    mesh = dolfin.Mesh()
    editor = dolfin.MeshEditor()
    points = stored["points"]
    cells = stored["cells"].astype(np.uintp)
    editor.open(mesh, "tetrahedron", 3, 3)
    editor.init_vertices(len(points))
    editor.init_cells(len(cells))
    for i, point in enumerate(points):
        editor.add_vertex(i, point)
    for i, cell in enumerate(cells):
        editor.add_cell(i, cell)
    editor.close()
    return mesh


def mass(space: Any, measure: Any = dolfin.dx) -> Any:
    return dolfin.TrialFunction(space) * dolfin.TestFunction(space) * measure


def stiffness(space: Any) -> Any:
    u = dolfin.TrialFunction(space)
    v = dolfin.TestFunction(space)
    return dolfin.inner(dolfin.grad(u), dolfin.grad(v)) * dolfin.dx


def operator(form: Any, inverse: bool = False) -> Callable[[Any], Any]:
    """A form's matrix, or its inverse, as a function of arrays."""
    matrix = dolfin.as_backend_type(dolfin.assemble(form))
    owner = dolfin.PETScLUSolver(matrix, "petsc") if inverse else matrix
    act = owner.ksp().solve if inverse else owner.mat().mult
    argument, result = matrix.mat().createVecs()

    def apply(values: Any, _kept_alive: Any = owner) -> Any:
        argument.array[:] = values
        act(argument, result)
        return result.array.copy()

    return apply


def main(path: Path, size: float, dt: float) -> None:
    dolfin.set_log_level(dolfin.LogLevel.WARNING)
    dolfin.parameters["form_compiler"]["cpp_optimize_flags"] = "-O3"
    if is_first := not path.exists():
        make_mesh(path, size)
    mesh = read_mesh(path)
    constant = dolfin.Constant
    skin = dolfin.BoundaryMesh(mesh, "exterior")
    bulk = dolfin.FunctionSpace(mesh, "P", 1)
    surface = dolfin.FunctionSpace(skin, "P", 1)
    trace = dolfin.vertex_to_dof_map(bulk)[skin.entity_map(0).array()[dolfin.dof_to_vertex_map(surface)]]
    in_bulk = operator(mass(bulk))
    on_surface = operator(mass(surface))
    solve_u, solve_v = (
        operator(mass(surface) + constant(dt * diffusion) * stiffness(surface), True)
        for diffusion in (race.DELTA**2, 1)
    )
    solve_U, solve_V = (
        operator(
            constant(1 + dt * decay) * mass(bulk)
            + constant(dt) * stiffness(bulk)
            + constant(dt * rate) * mass(bulk, dolfin.ds),
            True,
        )
        for decay, rate in ((race.SIGMA_U, race.K_U), (race.SIGMA_V, race.K_V))
    )
    radii = np.linalg.norm(bulk.tabulate_dof_coordinates(), axis=1)
    U, V, u, v = race.initial(radii, race.nudge(surface.tabulate_dof_coordinates()[:, 2]))

    spreads = []
    for span in () if is_first else np.diff([0, *race.TIMES]):
        for _ in range(round(span / dt)):
            cubic = u * u * v
            du = 1 / race.DELTA - race.GAMMA * u + cubic - race.K_U * (u - U[trace])
            dv = (race.GAMMA - 1) * u - cubic - race.K_V * (v - V[trace])
            u = solve_u(on_surface(u + dt * du))
            v = solve_v(on_surface(v + dt * dv))
            U = in_bulk(U)
            V = in_bulk(V)
            U[trace] += dt * race.K_U * on_surface(u)
            V[trace] += dt * race.K_V * on_surface(v)
            U = solve_U(U)
            V = solve_V(V)
        spreads.append(float(np.ptp(u)))
    print(json.dumps(spreads))


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3]))
