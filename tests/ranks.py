"""Runs on one, two and three ranks inside one launch, and prints how far their fields differ."""

import json

import numpy as np
from cases import DISK, final, small, three_compartments

import bsfem
from bsfem.parallel import world

world()  # on every rank, before any of them works alone

from dolfinx import graph, mesh  # noqa: E402
from mpi4py import MPI  # noqa: E402

NUCLEUS = {"geometry.size": 1.2, "time.end": 0.2, "time.step": 0.1, "surface.p.noise": 0.1}
CASES = {
    "ball": small(),
    "cubic iterative": small({"geometry.degree": 3, "solver.method": "iterative", "time.end": 0.3}),
    "regions": three_compartments({"time.end": 0.2}),
    "regions, iterative": three_compartments(
        {
            "time.end": 0.1,
            "solver.method": "iterative",
            "bulk.C.diffusion": "inf",
            "surface.m.fixed.wall": "t",
        }
    ),
    "nucleus": bsfem.load("nucleus", NUCLEUS),
    "disk": small({"time.end": 1}, DISK),
    "nonlinear exchange": bsfem.load(
        "cdc42", {"geometry.size": 1, "geometry.degree": 1, "time.end": 0.1, "time.step": 0.01}
    ),
}


def buried(comm, cells, element, points):
    """DOLFINx's create_mesh, but the last rank gets only cells that do not touch the surface."""

    def partition(comm, ranks, _types, corners):
        if ranks == 1 or not len(cells):
            owners = np.zeros(len(cells), dtype=np.int32)
        else:
            inner = np.linalg.norm(points[cells], axis=2).max(axis=1) < 0.9
            assert inner.any()
            owners = np.where(inner, ranks - 1, np.arange(len(cells)) % (ranks - 1)).astype(np.int32)
        return graph.adjacencylist(owners[:, None])._cpp_object

    return create_mesh(comm, cells, element, points, partitioner=partition)


def differences(case):
    fields, emptiest = [], []
    for ranks in (1, 2, 3):
        comm = MPI.COMM_WORLD.Split(0 if MPI.COMM_WORLD.rank < ranks else MPI.UNDEFINED)
        if comm:
            simulation = final(case, comm=comm)
            values = [values for _, values in simulation.fields().values()] + list(
                simulation.harmonics().values()
            )
            fields.append(np.concatenate(values or [[]]))
            emptiest.append(
                comm.allreduce(min(home.size for home in simulation.discretisation.space.homes), MPI.MIN)
            )
    if MPI.COMM_WORLD.rank == 0:
        return max(np.abs(other - fields[0]).max() for other in fields[1:]), max(emptiest[1:])


results = {name: differences(case) for name, case in CASES.items()}


create_mesh, mesh.create_mesh = mesh.create_mesh, buried
inside = small({"geometry.size": 0.35, "geometry.interior_size": 0.35, "time.end": 0.3})
results["no facet"] = differences(inside)
results["no facet, iterative"] = differences(inside.set({"solver.method": "iterative"}))
results["no facet, regions"] = differences(three_compartments({"time.end": 0.2, "bulk.A.fixed.gate": 1}))
results["no facet, nucleus"] = differences(
    bsfem.load(
        "nucleus",
        NUCLEUS | {"geometry.radius": 1.3, "compartments.nucleus.radius": 0.6, "solver.method": "iterative"},
    )
)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(results))
