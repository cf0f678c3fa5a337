"""Reading mesh files. No file ever reaches Gmsh's script parser."""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stderr
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bsfem import limits
from bsfem.errors import InputError, excerpt, located, log
from bsfem.geometry.closed import mend_surface
from bsfem.geometry.filling import fill
from bsfem.geometry.groups import Group, attached
from bsfem.geometry.msh import read_msh
from bsfem.geometry.repair import mend_cells
from bsfem.geometry.simplex import Mesh, lattice
from bsfem.geometry.tags import groups_from_tags
from bsfem.geometry.xdmf import read_xdmf

_VOLUME_READERS = {".msh": "gmsh", ".xdmf": "xdmf", ".xmf": "xdmf", ".vtu": "vtu"}
_SURFACE_READERS = {".stl": "stl", ".off": "off", ".ply": "ply", ".obj": "obj"}
SUFFIXES = (*_VOLUME_READERS, *_SURFACE_READERS)
_SIMPLICES = {
    3: ("tetra", "tetra10", "VTK_LAGRANGE_TETRAHEDRON"),
    2: ("triangle", "triangle6", "triangle10", "VTK_LAGRANGE_TRIANGLE"),
}


def is_surface_file(path: Path) -> bool:
    return path.suffix.lower() in _SURFACE_READERS


def read_surface(path: Path, scale: float = 1.0) -> Mesh:
    """A mended closed surface."""
    with located(path):
        return mend_surface(_checked(path, scale)[0])


def read_mesh(path: Path, scale: float = 1.0, size: float | None = None) -> tuple[Mesh, list[Group]]:
    """A mended volume mesh and its groups. A closed surface is filled with cells of up to `size`."""
    if is_surface_file(path):
        surface = read_surface(path, scale)
        with located(path):
            return fill(surface, size), []
    with located(path):
        mesh, groups = _checked(path, scale)
        if mesh.dimension == 2:
            widths = np.ptp(mesh.points[mesh.corners.ravel()], axis=0)
            if widths[2] > 1e-9 * widths.max():
                raise InputError(
                    "it holds only a surface, and no tetrahedra. Mesh the volume, or save the surface as "
                    "STL, OFF, PLY or OBJ for bsfem to fill. A 2D mesh must lie in a plane of constant z."
                )
            mesh.points[:, 2] = 0.0
        if size:
            log.warning(
                f"{path.name} is a volume mesh and is used as it is: geometry.size does not change it."
            )
        mended = mend_cells(mesh)
        return mended, attached(groups, mesh, mended)


def _checked(path: Path, scale: float) -> tuple[Mesh, list[Group]]:
    mesh, groups = _read(path)
    for cells in (mesh.cells, *(group.members for group in groups)):
        if cells.min(initial=0) < 0 or cells.max(initial=0) >= len(mesh.points):
            raise InputError("a cell refers to a node that the file does not hold. Is it truncated?")
        if not np.isfinite(mesh.points[np.unique(cells)]).all():
            raise InputError("a node has a coordinate that is not finite.")
    return replace(mesh, points=scale * mesh.points), groups


def _read(path: Path) -> tuple[Mesh, list[Group]]:
    readers = _VOLUME_READERS | _SURFACE_READERS
    if path.suffix.lower() == ".geo":
        raise InputError(
            "a Gmsh script can run commands, so a case cannot name one. Build it with `bsfem mesh`."
        )
    if path.suffix.lower() not in readers:
        raise InputError(f"this is not a mesh format that bsfem reads: {', '.join(readers)}.")
    kind = readers[path.suffix.lower()]
    try:
        if not path.is_file():
            raise InputError("there is no such mesh file.")
        if path.stat().st_size > limits.MESH_BYTES:
            raise InputError(f"it is larger than the limit of {limits.MESH_BYTES:,} bytes for a mesh file.")
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            if kind == "gmsh":
                return read_msh(path.read_bytes())
            special = {"off": _read_off, "obj": _read_obj, "ply": _read_ply}
            read = special.get(kind, import_module(f"meshio.{kind}").read)
            grids = read_xdmf(path) if kind == "xdmf" else [read(path)]
            if is_surface_file(path):
                return _simplices(grids[0], True), []
            return _simplices(grids[0], False), [group for grid in grids for group in groups_from_tags(grid)]
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}.") from None
    except (Exception, SystemExit) as error:  # a parser fails on a bad file with whatever it hit
        detail = f" ({excerpt(str(error), 120)})" if str(error) else ""
        raise InputError(f"it is truncated, damaged, or not in the {kind} format{detail}.") from None


def _from_bytes(kind: str, data: bytes) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh")
        copy.write_bytes(data)
        return import_module(f"meshio.{kind}").read(copy)


def _read_obj(path: Path) -> Any:
    # meshio refuses normals and texture coordinates unless there is one for each vertex.
    lines = re.findall(rb"(?m)^[ \t]*([vf][ \t][^\r\n#]*)", path.read_bytes().removeprefix(b"\xef\xbb\xbf"))
    return _from_bytes("obj", b"\n".join(lines))


def _read_ply(path: Path) -> Any:
    data = path.read_bytes()
    if b"end_header" not in data:  # meshio would look for it for ever
        raise InputError("it is truncated, or not a PLY file: its header does not end.")
    return _from_bytes("ply", data)


def _read_off(path: Path) -> Any:
    """meshio's reader takes triangles alone, and never returns from a file that ends after its first line."""
    import meshio

    text = re.sub(r"#.*", "", path.read_text(encoding="utf-8-sig", errors="replace")).strip()
    if not (header := re.match(r"C?N?OFF", text)):
        raise InputError("it is not an OFF file: it does not start with OFF.")
    counts, *rows = (line.split() for line in text[header.end() :].splitlines() if line.strip())
    vertices, faces = int(counts[0]), int(counts[1])
    polygons = [
        row[1 : 1 + int(row[0])] for row in rows[vertices : vertices + faces] if len(row) > int(row[0])
    ]
    if len(polygons) < faces:
        raise InputError(f"it is truncated: it announces {faces} faces and holds {len(polygons)}.")
    fans = [(polygon[0], *polygon[i : i + 2]) for polygon in polygons for i in range(1, len(polygon) - 1)]
    return meshio.Mesh(
        np.array([row[:3] for row in rows[:vertices]], float), [("triangle", np.array(fans, int))]
    )


def _simplices(raw: Any, is_surface: bool) -> Mesh:
    """The cells of the highest dimension. Lower ones serve only to mark groups."""
    blocks = [block for block in raw.cells if len(block.data)]
    dimension = max((block.dim for block in blocks), default=0)
    if dimension < 2:
        raise InputError("it holds no triangles or tetrahedra. Is it truncated?")
    parts = []
    for block in (b for b in blocks if b.dim == dimension):
        cells = np.asarray(block.data, dtype=np.int64)
        if is_surface:
            parts += [cells[:, [0, i, i + 1]] for i in range(1, cells.shape[1] - 1)]
        elif block.type not in _SIMPLICES[dimension]:
            raise InputError(
                f"it holds cells of the kind '{block.type}'; bsfem needs triangles or tetrahedra."
            )
        else:
            parts.append(cells)
    degrees = {len(lattice(dimension, k)): k for k in (1, 2, 3)}
    if len({part.shape[1] for part in parts}) != 1 or parts[0].shape[1] not in degrees:
        raise InputError("its cells must all have one degree, from 1 to 3.")
    cells = np.concatenate(parts)
    points = np.zeros((len(raw.points), 3))
    points[:, : min(3, raw.points.shape[-1])] = raw.points[:, :3]
    return Mesh(points, cells, dimension, degrees[cells.shape[1]])
