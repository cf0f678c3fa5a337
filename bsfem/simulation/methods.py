"""The choice between finite elements and the spectral method. Each is imported only when it is used."""

from collections.abc import Mapping
from typing import Any

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.discretisation import Discretisation, Method, StoredSolution
from bsfem.errors import InputError
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.parallel import NO_DOLFINX, Alone, Comm, has_dolfinx, world
from bsfem.simulation.initial_mesh import first_mesh
from bsfem.simulation.options import FIRST_MESH


def method_of(case: Case) -> Method:
    """Return the method that a case's `solver.method` names."""
    if case.solver == "spectral":
        from bsfem.spectral.method import SpectralMethod

        return SpectralMethod()
    return FiniteElementMethod()


def communicator(case: Case | None, comm: Comm | None) -> Comm:
    """Start what a case needs. Return the communicator that a public call was given, or else all ranks."""
    return method_of(case).communicator(case, comm) if case else _with_petsc(comm)


def with_best_steady_method(case: Case) -> Case:
    """Give a ball the spectral method, unless the case names another; and that method's defaults."""
    from bsfem.spectral.scope import outside_series

    if case.solver == "auto" and not outside_series(case):
        case = case.set({"solver.method": "spectral"})
    return case.set(method_of(case).steady_defaults(case))


class FiniteElementMethod(Method):
    """It needs DOLFINx, but not to make its first mesh."""

    def communicator(self, case: Case, comm: Comm | None) -> Comm:
        if not has_dolfinx():
            from bsfem.spectral.scope import outside_series

            if not outside_series(case):
                raise InputError(f"{NO_DOLFINX}\nSo does this case, with --set solver.method=spectral.")
        return _with_petsc(comm)

    def resolve(self, case: Case, stored: StoredSolution | None) -> tuple[dict[str, Any], TaggedMesh]:
        is_mesh = stored is not None and isinstance(method_of(stored.case), FiniteElementMethod)
        return first_mesh(case, stored if is_mesh else None)

    def resolve_near_onset(self, case: Case, l: int, is_steady: bool) -> dict[str, Any]:
        chosen = first_mesh(case)[0]
        factor = FIRST_MESH.near_onset if is_steady and not case.geometry.size else 1.0
        # Sizes go with the radius, so that the mesh keeps its shape if the radius is what varies.
        radius = case.tables.get("geometry", {}).get("radius", 1.0)
        for key in ("geometry.size", "geometry.interior_size"):
            chosen[key] = f"{factor * chosen[key] / case.geometry.lengths['radius']:.4g}*({radius})"
        return chosen | {"geometry.adapt": False}

    def discretise(
        self, case: Case, comm: Comm, tagged_mesh: TaggedMesh | None, arrays: Mapping[str, Array] | None
    ) -> Discretisation:
        from bsfem.fem.discretisation import FiniteElements
        from bsfem.fem.domain import Domain

        return FiniteElements(case, Domain(comm, tagged_mesh))

    def nodal_values(self, case: Case, arrays: Mapping[str, Array]) -> tuple[TaggedMesh, list[Array]]:
        raise InputError("start.run: that state of finite elements has lost its mesh.")


def _with_petsc(comm: Comm | None) -> Comm:
    ranks = world()
    return comm if comm and not isinstance(comm, Alone) else ranks
