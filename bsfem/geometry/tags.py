"""Groups as VTU and XDMF files hold them: arrays of whole numbers on the cells.

Each value of such an array is a group, with that number and the name ARRAY=VALUE. Groups that overlap need
an array each, so bsfem writes one of zeros and ones for each, called group:NUMBER:NAME.
"""

import re
from typing import Any

import numpy as np

from bsfem.geometry.groups import Group

MOST_VALUES = 1000  # an array with more is a numbering of the cells
_BOOKKEEPING = re.compile(r"gmsh:(?!physical)|vtk[A-Z]")


def array_name(group: Group) -> str:
    return f"group:{'' if group.number is None else group.number}:{group.name or ''}"


def groups_from_tags(grid: Any) -> list[Group]:
    """From a meshio mesh."""
    # meshio keeps Gmsh's names as pairs of a number and a dimension.
    names = {tuple(pair.tolist()): name for name, pair in grid.field_data.items() if np.shape(pair) == (2,)}
    groups = []
    for array, values in grid.cell_data.items():
        for dimension in () if _BOOKKEEPING.match(array) else (3, 2, 1):
            blocks = [k for k, block in enumerate(grid.cells) if block.dim == dimension and len(block.data)]
            if not blocks or any(np.size(values[k]) != len(grid.cells[k].data) for k in blocks):
                continue
            corners = np.vstack([grid.cells[k].data[:, : dimension + 1] for k in blocks]).astype(np.int64)
            tags = np.concatenate([np.ravel(values[k]) for k in blocks])
            if own := re.fullmatch(r"group:(-?\d*):(.*)", array):
                groups.append(
                    Group(own[2] or None, int(own[1]) if own[1] else None, dimension, corners[tags != 0])
                )
            elif (
                (np.abs(tags) < 2**53).all()
                and (tags == tags // 1).all()
                and len(np.unique(tags)) <= MOST_VALUES
            ):
                for value in map(int, np.unique(tags)):
                    name = names.get((value, dimension), f"{array}={value}")
                    groups.append(Group(name, value, dimension, corners[tags == value]))
    return groups
