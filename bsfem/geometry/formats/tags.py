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
from bsfem.geometry.formats.blocks import DIMENSIONS, Block, Contents, Label
from bsfem.geometry.groups import Group

MOST_VALUES = 1000  # an array with more is a numbering of the cells
_BOOKKEEPING = re.compile(r"gmsh:(?!physical)|vtk[A-Z]")


def array_name(group: Group) -> str:
    return f"group:{'' if group.number is None else group.number}:{group.name or ''}"


def tagged(kind: str, cells: Array, arrays: Mapping[str, Array], fields: Mapping[str, Array]) -> Block:
    """`fields` may hold Gmsh's names, as meshio keeps them: each with a number and a dimension."""
    names = {tuple(pair.tolist()): name for name, pair in fields.items() if np.shape(pair) == (2,)}
    marks: dict[Label, Array] = {}
    for array, values in arrays.items():
        if _BOOKKEEPING.match(array) or np.size(values) != len(cells) or values.dtype.kind not in "iuf":
            continue
        tags = np.ravel(values)
        if own := re.fullmatch(r"group:(-?\d*):(.*)", array):
            marks[own[2] or None, int(own[1]) if own[1] else None] = np.flatnonzero(tags)
        elif (
            (np.abs(tags) < 2.0**53).all()
            and (tags == tags // 1).all()
            and len(np.unique(tags)) <= MOST_VALUES
        ):
            for value in map(int, np.unique(tags)):
                marks[names.get((value, DIMENSIONS[kind]), f"{array}={value}"), value] = np.flatnonzero(
                    tags == value
                )
    return Block(kind, cells, marks)


def from_meshio(grid: Any) -> Contents:
    blocks = []
    for k, block in enumerate(grid.cells):
        if (kind := block.type.rstrip("0123456789")) not in DIMENSIONS:
            raise InputError(f"it holds cells of the kind '{block.type}', which bsfem cannot split.")
        arrays = {name: np.asarray(values[k]) for name, values in grid.cell_data.items()}
        blocks.append(tagged(kind, np.asarray(block.data, dtype=np.int64), arrays, grid.field_data))
    return grid.points, blocks
