"""Checks of the installation. Each runs in a child process, since what it looks for can crash one."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from bsfem.errors import InputError
from bsfem.launcher import child_environment, launched, search_path
from bsfem.parallel import world

_DOLFINX = """
from bsfem.parallel import world
world()
import dolfinx, slepc4py
from petsc4py import PETSc
assert dolfinx.__version__.startswith("0.11"), f"found DOLFINx {dolfinx.__version__}, but bsfem needs 0.11"
assert PETSc.Sys.hasExternalPackage("mumps"), "PETSc must be built with MUMPS"
print(dolfinx.__version__, "with PETSc {}.{}.{}".format(*PETSc.Sys.getVersion()))
"""
_COMPILER = """
import cffi
builder = cffi.FFI()
builder.set_source("probe", "")
builder.compile()
print("compiles extension modules")
"""
_RANKS = "from mpi4py import MPI; print(f'size={MPI.COMM_WORLD.size};')"
_GMSH = "import gmsh; print(gmsh.__version__)"
_PICTURES = """
import pyvista
plotter = pyvista.Plotter(off_screen=True)
plotter.add_mesh(pyvista.Cube())
plotter.screenshot()
print("renders off screen")
"""


def examine() -> list[dict[str, Any]]:
    """Run the checks, and return rows of `check`, `ok` and `detail`. Collective under a launcher."""
    checks = []
    if launched()[1] > 1:
        try:
            checks.append(("launch", True, f"{world().size} ranks share one communicator"))
        except InputError as error:
            checks.append(("launch", False, str(error)))
    if launched()[0] == 0:
        checks += [
            ("DOLFINx", *_child([sys.executable, "-c", _DOLFINX])),
            (
                "compiler",
                *_child(
                    [sys.executable, "-c", _COMPILER], "Install a C compiler (gcc) and Python's headers."
                ),
            ),
            ("mpirun", *_launcher()),
            (
                "Gmsh",
                *_child([sys.executable, "-c", _GMSH], "Install the package or the system library named."),
            ),
            (
                "pictures",
                *_child(
                    [sys.executable, "-c", _PICTURES], "Install EGL and Mesa (libegl1, libgl1-mesa-dri)."
                ),
            ),
        ]
    return [dict(zip(("check", "ok", "detail"), check, strict=True)) for check in checks]


def _launcher() -> tuple[bool, str]:
    """Check that the mpirun on PATH belongs to the MPI that mpi4py loads."""
    beside = shutil.which("mpirun", path=sysconfig.get_path("scripts"))
    if (found := shutil.which("mpirun") or beside) is None:
        return False, "there is no mpirun on PATH, so only serial runs are possible."
    ran, text = _child([found, "-n", "2", sys.executable, "-c", _RANKS])
    if ran and text.count("size=2;") == 2:
        return True, f"{found} starts two ranks in one communicator"
    advice = (
        f"Use {beside}, or activate this environment."
        if beside and beside != found
        else "Use the mpirun of mpi4py's MPI."
    )
    fault = "belongs to another MPI: it starts separate serial runs." if ran else f"failed: {text}"
    return False, f"{found} {fault} {advice}"


def _child(command: list[str], remedy: str = "") -> tuple[bool, str]:
    environment = child_environment() | {"PATH": search_path()}
    environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    environment["PYTHONPATH"] = os.pathsep.join(
        filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")])
    )
    try:
        with tempfile.TemporaryDirectory() as folder:
            done = subprocess.run(
                command,
                cwd=folder,
                env=environment,
                capture_output=True,
                text=True,
                timeout=60,
                stdin=subprocess.DEVNULL,
            )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, f"{type(error).__name__}. {remedy}".strip()
    if done.returncode == 0:
        return True, done.stdout.strip()
    cause = done.stderr.strip().rpartition("Error: ")[2][-500:] or f"exit status {done.returncode}"
    return False, f"{cause} {remedy}".strip()
