"""Groups as arrays of whole numbers on the cells, and the contents of a file that meshio has read.

Each value of such an array is a group, with that number and the name ARRAY=VALUE. Groups that overlap need
an array each, so bsfem writes one of zeros and ones for each, called group:NUMBER:NAME.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.mesh.groups import Group
from bsfem.mesh.io.blocks import DIMENSIONS, Block, Contents, Label

MOST_VALUES = 1000  # an array with more is a numbering of the cells
UNSET = 2.0**63  # DOLFIN marks what has no tag with the largest size_t, which is past any signed integer
# VTK's flags for a cell that is a copy from another piece, is replaced by finer ones, or is hidden.
DUPLICATE_CELL = 1
REFINED_CELL = 8
HIDDEN_CELL = 32
_BOOKKEEPING = re.compile(r"gmsh:(?!physical)|vtk[A-Z]")


def array_name(group: Group) -> str:
    """Return the name of the array that stores a group: group:NUMBER:NAME."""
    return f"group:{'' if group.number is None else group.number}:{group.name or ''}"


def tagged(kind: str, cells: Array, arrays: Mapping[str, Array], fields: Mapping[str, Array]) -> Block:
    """Make a block of the cells that VTK's ghost flags leave, with the groups of their arrays.

    `fields` may hold Gmsh's names, as meshio keeps them: each with a number and a dimension.
    """
    names = {tuple(pair.tolist()): name for name, pair in fields.items() if np.shape(pair) == (2,)}
    flags = np.ravel(arrays.get("vtkGhostType", np.zeros(len(cells)))).astype(np.int64)
    is_kept = flags & (DUPLICATE_CELL | REFINED_CELL | HIDDEN_CELL) == 0
    is_kept &= np.ravel(arrays.get("vtkGhostLevels", 0)) == 0  # the older way to mark copies
    marks: dict[Label, Array] = {}
    for array, values in arrays.items():
        if _BOOKKEEPING.match(array) or np.size(values) != len(cells) or values.dtype.kind not in "iufb":
            continue
        tags = np.ravel(values)[is_kept]
        if own := re.fullmatch(r"group:(-?\d*):(.*)", array):
            marks[own[2] or None, int(own[1]) if own[1] else None] = np.flatnonzero(tags)
            continue
        for value in _tag_values(tags):
            name = names.get((int(value), DIMENSIONS[kind]), f"{array}={int(value)}")
            marks[name, int(value)] = np.flatnonzero(tags == value)
    return Block(kind, cells[is_kept], marks)


def hidden_remark(arrays: Mapping[str, Array]) -> str | None:
    """Say how many cells VTK's ghost flags hide, if they hide any."""
    flags = np.asarray(arrays.get("vtkGhostType", 0)).astype(np.int64)
    count = np.count_nonzero(flags & (REFINED_CELL | HIDDEN_CELL))
    return f"{count} cells are marked as hidden, and are left out." if count else None


def _tag_values(tags: Array) -> list[float]:
    """Return the distinct values that are set; or none, if the array is a field or a numbering."""
    values = np.unique(tags[tags < UNSET])  # This leaves out nan too.
    is_whole = values.dtype.kind != "f" or (
        (np.abs(values) < 2.0**53).all() and (values == values // 1).all()
    )
    return list(values) if is_whole and len(values) <= MOST_VALUES else []


def from_meshio(grid: Any) -> Contents:
    """Convert a mesh of meshio to points and blocks, with the groups of its cell data."""
    blocks = []
    for k, block in enumerate(grid.cells):
        if (kind := block.type.rstrip("0123456789")) not in DIMENSIONS:
            raise InputError(f"it holds cells of the kind '{block.type}', which bsfem cannot split.")
        arrays = {name: np.asarray(values[k]) for name, values in grid.cell_data.items()}
        blocks.append(tagged(kind, np.asarray(block.data, dtype=np.int64), arrays, grid.field_data))
    return grid.points, blocks
