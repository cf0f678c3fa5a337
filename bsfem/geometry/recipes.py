"""Building a mesh from a Gmsh script. A script can run commands, so only `bsfem mesh` calls this."""

from pathlib import Path

from bsfem.errors import InputError, located
from bsfem.geometry import mesher
from bsfem.geometry.child import in_child
from bsfem.geometry.repair import mend_cells
from bsfem.geometry.simplex import Mesh


def run_recipe(script: Path) -> Mesh:
    with located(script):
        if not script.is_file():
            raise InputError("there is no such file.")
        mesh = in_child(_build, script)
        if mesh.dimension == 2 and mesh.points[:, 2].any():
            raise InputError(
                "the script draws only a surface. Add a volume, or keep a 2D shape in the plane z = 0."
            )
        return mend_cells(mesh)


def _build(script: Path) -> Mesh:
    with mesher.session() as gmsh:
        gmsh.merge(str(script))
        dimension = gmsh.model.getDimension()
        if dimension < 2:
            raise InputError("the script draws no surface or volume.")
        gmsh.model.mesh.generate(dimension)
        return mesher.extract(gmsh, dimension)
