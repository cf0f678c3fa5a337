"""Medit files. meshio reads the binary kind; of the text that MMG writes, it refuses several sections."""

import re
from pathlib import Path

import numpy as np

from bsfem.errors import InputError, log
from bsfem.mesh.io.blocks import Contents
from bsfem.mesh.io.tags import from_meshio, tagged

_CELLS = {
    "Edges": ("line", 2),
    "EdgesP2": ("line", 3),
    "Triangles": ("triangle", 3),
    "TrianglesP2": ("triangle", 6),
    "Quadrilaterals": ("quad", 4),
    "Tetrahedra": ("tetra", 4),
    "TetrahedraP2": ("tetra", 10),
    "Pyramids": ("pyramid", 5),
    "Prisms": ("wedge", 6),
    "Hexahedra": ("hexahedron", 8),
    "Hexaedra": ("hexahedron", 8),
}
_HINTS = re.compile("MeshVersion|Required|Corners|Ridges|Normal|Tangent|Parallel|SubDomain|.*OnGeometric|End")


def read_medit(path: Path) -> Contents:
    """Read a .mesh or .meshb file, with a group for each reference number."""
    if path.suffix.lower() == ".meshb":
        import meshio

        return from_meshio(meshio.medit.read(path))
    text = re.sub(r'#.*|".*"', "", path.read_text(encoding="utf-8-sig", errors="replace"))
    _, *parts = re.split(r"(?<!\S)([A-Z][A-Za-z]{2,}\d?)(?!\S)", text)
    if not {"Dimension", "Vertices"} <= set(parts[::2]):
        raise InputError("it is truncated, or not a Medit mesh: it lacks its Dimension or Vertices.")
    if "End" not in parts[::2]:
        log.warning(f"{path.name} has no End, so it may be truncated.")
    dimension = 3
    points = []
    blocks = []
    for key, body in zip(parts[::2], parts[1::2], strict=True):
        if key == "Dimension":
            dimension = int(body)
        elif key == "Vertices" or key in _CELLS:
            kind, width = _CELLS.get(key, ("vertex", dimension))
            numbers = np.array(body.split(), dtype=float if key == "Vertices" else np.int64)
            rows = numbers[1:].reshape(int(numbers[0]), width + 1)
            if key == "Vertices":
                points.append(rows[:, :-1])
            else:
                blocks.append(tagged(kind, rows[:, :-1] - 1, {"medit:ref": rows[:, -1]}, {}))
        elif re.match("Tri|Quad|Tet|Pyr|Pri|Hex|Poly", key):
            raise InputError(f"it holds {key}, which bsfem cannot split.")
        elif not _HINTS.match(key):  # Those are for a mesher, and say nothing of the mesh.
            log.warning(f"{path.name}: its section {key} is not used.")
    return np.vstack(points), blocks
