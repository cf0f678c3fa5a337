"""Building a mesh from a Gmsh script. A script can run commands, so only `bsfem mesh` calls this."""

from pathlib import Path
from typing import Any

import numpy as np

from bsfem.errors import InputError, located
from bsfem.mesh.child_process import in_child
from bsfem.mesh.generate import gmsh_api
from bsfem.mesh.groups import Group, attached
from bsfem.mesh.repair.volumes import mend_cells
from bsfem.mesh.simplex import Mesh


def run_recipe(script: Path) -> tuple[Mesh, list[Group]]:
    """Run a .geo script in a child process, and return its repaired mesh and its physical groups."""
    with located(script):
        if not script.is_file():
            raise InputError("there is no such file.")
        mesh, groups = in_child(_build, script)
        if mesh.dimension == 2 and mesh.points[mesh.cells, 2].any():
            raise InputError(
                "the script draws only a surface. Add a volume, or keep a 2D shape in the plane z = 0."
            )
        mended = mend_cells(mesh.compact()[0])
        return mended, attached(groups, mesh, mended)


def _build(script: Path) -> tuple[Mesh, list[Group]]:
    with gmsh_api.session() as gmsh:
        gmsh.merge(str(script))
        dimension = gmsh.model.getDimension()
        if dimension < 2:
            raise InputError("the script draws no surface or volume.")
        gmsh.model.mesh.generate(dimension)
        mesh = gmsh_api.extract(gmsh, dimension, compact=False)
        return mesh, [_group(gmsh, *key) for key in gmsh.model.getPhysicalGroups() if key[0] >= dimension - 1]


def _group(gmsh: Any, dimension: int, number: int) -> Group:
    entities = gmsh.model.getEntitiesForPhysicalGroup(dimension, number)
    corners = np.vstack(
        [gmsh_api.extract(gmsh, dimension, entity, compact=False).corners for entity in entities]
    )
    return Group(gmsh.model.getPhysicalName(dimension, number) or None, number, dimension, corners)
