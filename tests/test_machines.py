"""Schedulers, file systems, long programs, and the state that libraries keep."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from cases import DISK, small
from packaging.requirements import Requirement
from programs import BSFEM, ROOT, call, environment, launch, launch_json, save

import bsfem
from bsfem.launcher import launched
from bsfem.mesh.generate import gmsh_api

simulates = pytest.mark.dolfinx
JOB = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
STEP = JOB | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2"}


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (JOB, (0, 1)),
        (JOB | {"SLURM_STEP_ID": "4294967290"}, (0, 1)),
        (STEP | {"SLURM_PTY_PORT": "1"}, (0, 1)),
        (STEP | {"SLURM_PROCID": "1"}, (1, 2)),
        (STEP | {"PMI_RANK": "5", "PMI_SIZE": "8"}, (5, 8)),
    ],
)
def test_launchers_are_recognised(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", variables)
    assert launched() == expected


@simulates
@pytest.mark.parametrize("command", ["run", "sweep"])
def test_srun_without_mpi_is_refused(command):
    done = launch(*BSFEM, command, "binding", **STEP)
    assert (done.returncode, "srun --mpi" in done.stderr, Path("results").exists()) == (2, True, False)


@simulates
@pytest.mark.parametrize(
    ("method", "error", "message"),
    [
        ("solvers.CoupledSolver.__call__", "MemoryError()", "on rank 1: out of memory"),
        ("factory.SolverFactory._set_up", "PETSc.Error(55)", "error code 55"),
    ],
)
def test_a_failure_on_one_rank_ends_the_job_whatever_the_launcher_announced(method, error, message):
    script = f"""
import os, sys
from bsfem import cli, parallel
rank = parallel.world().rank
del os.environ["PMI_RANK"]
parallel.PATIENCE = 0.5
from bsfem.fem.linear import factory
from bsfem.fem.linear import solvers
from petsc4py import PETSc
def fail(*_):
    raise {error}
if rank == 1:
    {method} = fail
sys.exit(cli.main())
"""
    done = launch(sys.executable, "-c", script, "run", save(small({}, DISK)), ranks=2, timeout=90)
    assert done.returncode != 0
    assert message in done.stderr


@simulates
def test_ranks_share_an_empty_cache_without_locks():
    script = """
import errno, fcntl, sys
from bsfem import cli
def unsupported(*_):
    raise OSError(errno.ENOSYS, "no locks here")
fcntl.flock = unsupported
sys.exit(cli.main())
"""
    options = ["sweep", save(small({"time.end": 0.5}, DISK)), "--seeds", 0, 1, 2, "--json"]
    done = launch(sys.executable, "-c", script, *options, ranks=3, XDG_CACHE_HOME=str(Path("c").absolute()))
    assert [row["status"] for row in json.loads(done.stdout)["points"]] == ["finished"] * 3
    assert not list(Path("c/bsfem/forms").glob("*.partial"))


@simulates
def test_the_callers_gmsh_is_neither_used_nor_changed():
    script = """
import gmsh, bsfem
gmsh.initialize()
gmsh.model.add("mine")
gmsh.option.setNumber("Mesh.MeshSizeFactor", 4)
def state():
    options = "General.Terminal", "Mesh.MeshSizeFromPoints", "Mesh.MeshSizeFactor"
    return gmsh.model.list(), gmsh.model.getCurrent(), [gmsh.option.getNumber(name) for name in options]
before = state()
print(bsfem.run("case.toml")["mesh"]["cells"], state() == before)
"""
    case = small({"time.end": 0.1, "geometry.size": 0.2}, DISK)
    save(case)
    done = launch(sys.executable, "-c", script, XDG_CACHE_HOME=str(Path("cache").absolute()))
    assert done.stdout.split() == [str(bsfem.run(case)["mesh"]["cells"]), "True"], done.stderr


@simulates
def test_another_gmsh_makes_its_own_meshes(monkeypatch):
    import gmsh

    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("cache").absolute()))
    case = small({"time.end": 0.1}, DISK)
    assert bsfem.run(case)["versions"]["gmsh"] == gmsh.__version__
    monkeypatch.setattr(gmsh_api, "version", lambda: "9.9")
    bsfem.run(case)
    assert len(list(Path("cache/bsfem/meshes").iterdir())) == 2


@simulates
@pytest.mark.parametrize("count", [45, pytest.param(1000, marks=pytest.mark.slow)])
def test_simulations_in_a_loop_keep_no_communicator_and_no_memory(count):
    """MPICH has about 2,000 communicators, and all but 40 are taken first."""
    script = f"""
import resource, bsfem
from mpi4py import MPI
case, spare = bsfem.load("case.toml"), []
bsfem.run(case)
try:
    while len(spare) < 5000:
        spare.append(MPI.COMM_WORLD.Dup())
except MPI.Exception:
    for comm in spare[-40:]:
        comm.Free()
for i in range({count}):
    if i == {count} // 3:
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if i % 3:
        for state in bsfem.Simulation(case):
            if state.steps == i % 3:  # half of them are left unfinished
                break
    else:
        bsfem.run(case)
growth = MPI.COMM_WORLD.reduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before, MPI.MAX)
if growth is not None:
    print(growth / 1024)
"""
    save(small({"time.end": 0.2, "geometry.size": 0.1}, DISK))
    done = launch(sys.executable, "-c", script, ranks=2, timeout=900)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) < 5  # MB


@simulates
def test_no_field_is_pickled():
    from mpi4py import MPI

    from bsfem.fem.exchange import SerialOrder

    class Limited(MPI.Intracomm):
        def gather(self, value, root=0):
            assert len(MPI.pickle.dumps(value)) < 1000
            return super().gather(value, root)

        def scatter(self, values, root=0):
            assert len(MPI.pickle.dumps(values)) < 1000
            return super().scatter(values, root)

    comm, field = Limited(MPI.COMM_SELF), np.arange(1000.0)
    order = SerialOrder(comm, 3 * np.arange(1000)[::-1])
    assert (order.gather(field) == field[::-1]).all()
    assert (order.scatter(order.gather(field)) == field).all()


@simulates
def test_mumps_without_memory_points_to_the_iterative_solver():
    case = save(small({"geometry.size": 0.2}))
    done = launch(*BSFEM, "run", case, PETSC_OPTIONS="-mat_mumps_icntl_23 1")
    assert done.returncode == 1
    assert "out of memory" in done.stderr and "'iterative'" in done.stderr and "'direct'" not in done.stderr


@simulates
def test_a_petscrc_is_ignored_and_said_to_be():
    Path("petscrc").write_text("-pc_type jacobi\n-ksp_rtol 0.9\n")
    summary = launch_json("run", save(small({"time.end": 0.5}, DISK)))
    assert summary["solver"]["method"] == "preonly with lu"
    assert any("petscrc is ignored" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("system", "machine", "absent"),
    [
        ("Windows", "ARM64", {"gmsh", "mmgpy", "pyvista"}),
        ("Windows", "AMD64", set()),
        ("Darwin", "arm64", set()),
        ("Linux", "aarch64", {"gmsh", "mmgpy"}),
    ],
)
def test_no_platform_is_asked_for_a_wheel_that_it_lacks(system, machine, absent):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    platform = {"platform_system": system, "platform_machine": machine}
    required = map(Requirement, project["dependencies"])
    assert {r.name for r in required if r.marker and not r.marker.evaluate(platform)} == absent


def test_the_analysis_needs_neither_gmsh_nor_vtk():
    blocked = "sys.modules.update(dict.fromkeys(['gmsh', 'pyvista', 'vtkmodules', 'mpi4py']))"
    script = f"import sys; {blocked}; from bsfem.cli import main; sys.exit(main())"
    window = ["--vary", "gamma", 4.5, 5, "--vary", "delta", 0.5, 0.6, "--degrees", 1]
    for arguments in (["show", "cdc42"], ["curves", "brusselator-1", *window]):
        assert launch(sys.executable, "-c", script, *arguments).returncode == 0


@simulates
@pytest.mark.parametrize(("version", "named"), [("2.28", True), ("2.34", False), ("2.40", False)])
def test_set_up_names_an_old_glibc(version, named):
    Path("getconf").write_text(f"#!/bin/sh\necho glibc {version}\n")
    Path("getconf").chmod(0o755)
    path = f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}"
    said = subprocess.check_output(["bash", ROOT / "scripts/wheel-obstacle.sh"], env=environment(PATH=path))
    assert (b"glibc 2.34" in said) == named


@simulates
def test_a_complex_petsc_is_refused():
    script = """
import sys, numpy
from mpi4py import MPI
from petsc4py import PETSc
PETSc.ScalarType = numpy.complex128
from bsfem.cli import main
sys.exit(main())
"""
    done = launch(sys.executable, "-c", script, "run", "binding")
    assert done.returncode == 2 and "complex128" in done.stderr


@pytest.mark.parametrize(
    "region", [{"membranes.top.where": "z > 0"}, {"compartments.core": {"shape": "ball", "radius": 0.5}}]
)
def test_no_region_gets_a_mesh_past_the_limit(region, monkeypatch):
    monkeypatch.setattr(
        "bsfem.mesh.generate.nested_bodies.nested_mesh", lambda *_: pytest.fail("it began to mesh")
    )
    sizes = {"geometry.size": 0.008, "geometry.interior_size": 0.008, "geometry.degree": 1}
    assert "past the limit" in call("mesh", save(small(sizes | region)), "--json", status=2)["error"]
