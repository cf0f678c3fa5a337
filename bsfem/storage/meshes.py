"""Saving a mesh with its groups, in a form that a case can name."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bsfem.errors import InputError
from bsfem.files import atomic, make_folder
from bsfem.mesh.groups import Group, rows_of
from bsfem.mesh.io.tags import array_name
from bsfem.mesh.io.vtk import unit_note
from bsfem.mesh.simplex import Mesh
from bsfem.storage.vtk import FrameWriter, is_our_frame


def check_replaceable(path: Path) -> None:
    """Refuse a path that holds anything but a mesh which bsfem saved. A run's frame has fields too."""
    if path.exists() and not (is_our_frame(path) and b"<PointData>\n</PointData>" in path.read_bytes()):
        raise InputError(
            f"{path} was not written by bsfem as a mesh, and would be lost. Move it, or choose another --out."
        )


def save_mesh(path: Path, mesh: Mesh, groups: Sequence[Group], unit: str | None = None) -> None:
    """Write a VTU file of the cells and the grouped facets, with an array for each group and its unit."""
    nodes = mesh.facets()[0]
    grouped = np.any(
        [np.zeros(len(nodes), bool), *(g.members for g in groups if g.dimension < mesh.dimension)], axis=0
    )
    rows = rows_of(mesh, Group(None, None, mesh.dimension - 1, grouped))
    marks: dict[str, np.ndarray] = {}
    for group in groups:
        mark = marks.setdefault(array_name(group), np.zeros(len(mesh.cells) + len(rows), dtype=int))
        if group.dimension == mesh.dimension:
            mark[: len(mesh.cells)] = group.members
        else:
            mark[len(mesh.cells) :] = group.members[rows]
    with atomic(make_folder(path.parent) / path.name) as stream:
        stream.write(FrameWriter(mesh, mesh.on_facets(rows))({}, marks))
        stream.write(unit_note(unit) if unit else b"")
