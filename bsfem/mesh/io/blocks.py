"""What a reader gives, and how that becomes simplices with groups."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from bsfem import limits
from bsfem.arrays import Array
from bsfem.errors import InputError, log
from bsfem.mesh.groups import Group
from bsfem.mesh.io.polygons import triangulated
from bsfem.mesh.simplex import Mesh, lattice

type Label = tuple[str | None, int | None]  # a group's name and number
type Marks = Mapping[Label, Array | slice]  # the rows of a block that are in each group

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "polygon": 2}
DIMENSIONS |= dict.fromkeys(("tetra", "pyramid", "wedge", "hexahedron"), 3)
CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
FACES = {
    "pyramid": ["0123", "014", "124", "234", "304"],
    "wedge": ["012", "345", "0143", "1254", "2035"],
    "hexahedron": ["0123", "4567", "0154", "1265", "2376", "3047"],
}


@dataclass(frozen=True)
class Block:
    """Cells of one kind and one count of nodes, in VTK's order."""

    kind: str
    cells: Array
    marks: Marks = field(default_factory=dict)


type Contents = tuple[Array, Sequence[Block]]  # points, and blocks that number them from 0


def polygon_blocks(
    polygons: Sequence[Sequence[int] | Array], labels: Sequence[Sequence[Label]] = ()
) -> list[Block]:
    """Sort polygons into one block for each number of corners. `labels` may give each one's groups."""
    counts = np.array(list(map(len, polygons)))
    blocks = []
    for count in np.unique(counts).tolist():
        rows = np.flatnonzero(counts == count)
        marks: dict[Label, list[int]] = {}
        for index, row in enumerate(rows.tolist() if labels else ()):
            for label in labels[row]:
                marks.setdefault(label, []).append(index)
        if count < 3:
            raise InputError(f"it holds a face with only {count} corners.")
        cells = np.array([polygons[row] for row in rows.tolist()], dtype=np.int64)
        blocks.append(Block("polygon", cells, {label: np.array(indices) for label, indices in marks.items()}))
    return blocks


def by_numbers(numbers: Array, cells: Array) -> Array:
    """Replace a file's node numbers in `cells` by their indices in `numbers`."""
    if not len(numbers):
        raise InputError("a cell refers to a node that the file does not hold.")
    order = np.argsort(numbers)
    if (np.diff(numbers[order]) == 0).any():
        raise InputError("two of its nodes have the same number.")
    found = order[np.minimum(np.searchsorted(numbers[order], cells), len(numbers) - 1)]
    if (numbers[found] != cells).any():
        raise InputError("a cell refers to a node that the file does not hold.")
    return found


def simplices(points: Array, blocks: Sequence[Block]) -> tuple[Mesh, list[Group]]:
    """Split the cells of the highest dimension into simplices. Those of one less only mark groups."""
    blocks = [block for block in blocks if len(block.cells)]
    dimension = max((DIMENSIONS[block.kind] for block in blocks), default=0)
    if dimension < 2:
        raise InputError("it holds no surface or volume cells. Is it truncated?")
    points = np.pad(np.array(points[:, :3], dtype=float), ((0, 0), (0, max(3 - points.shape[1], 0))))
    _check(points, blocks)
    degree = _degree([block for block in blocks if DIMENSIONS[block.kind] == dimension])
    cells: list[Array] = []
    members: dict[tuple[int, Label], list[Array]] = {}
    for block in (block for block in blocks if DIMENSIONS[block.kind] >= dimension - 1):
        own = DIMENSIONS[block.kind]
        parts = _split(block, points, is_facet=own < dimension)
        if block.kind in FACES:
            parts = _positive(parts, points)
        if own == dimension:
            cells.append(block.cells if degree > 1 else parts.reshape(-1, own + 1))
        for label, rows in block.marks.items():
            members.setdefault((own, label), []).append(parts[rows].reshape(-1, own + 1))
    groups = [Group(*label, own, np.vstack(parts)) for (own, label), parts in members.items()]
    groups.sort(key=lambda group: (group.dimension, group.number or 0))
    return Mesh(points, np.vstack(cells).astype(np.int64), dimension, degree), groups


def _check(points: Array, blocks: Sequence[Block]) -> None:
    if sum(len(block.cells) for block in blocks) > limits.CELLS:
        raise InputError(f"it has more than the limit of {limits.CELLS:,} cells.")
    for block in blocks:
        if block.cells.min() < 0 or block.cells.max() >= len(points):
            raise InputError("a cell refers to a node that the file does not hold. Is it truncated?")
        if block.cells.shape[1] < CORNERS.get(block.kind, 3 * (block.kind == "polygon")):
            raise InputError(f"it is damaged: a {block.kind} has only {block.cells.shape[1]} nodes.")
        if not (np.abs(points[np.unique(block.cells)]) < 1e100).all():
            raise InputError("a node has a coordinate that is not finite.")


def _degree(blocks: Sequence[Block]) -> int:
    """Return the cells' degree if all are simplices of one degree, and otherwise 1."""
    kinds = {(block.kind, block.cells.shape[1]) for block in blocks}
    for degree in (2, 3):
        if kinds in ({("triangle", len(lattice(2, degree)))}, {("tetra", len(lattice(3, degree)))}):
            return degree
    if any(count > CORNERS.get(kind, count) for kind, count in kinds):
        log.warning(
            "the mesh's cells are taken as straight: only simplices, all of degree 2 or 3, stay curved."
        )
    return 1


def _split(block: Block, points: Array, is_facet: bool) -> Array:
    """Split a block's cells, and return the corners of each one's simplices."""
    corners = block.cells[:, : CORNERS.get(block.kind)].astype(np.int64)
    if block.kind in FACES:
        return _cones(corners, FACES[block.kind])
    if DIMENSIONS[block.kind] != 2 or corners.shape[1] == 3:
        return corners[:, None]
    return _fans(corners) if is_facet else triangulated(corners, points)


def _positive(parts: Array, points: Array) -> Array:
    """Orient our own tetrahedra positively, so that an inverted one is not blamed on the file."""
    inverted = np.linalg.det(points[parts[..., 1:]] - points[parts[..., :1]]) < 0
    return np.where(inverted[..., None], parts[..., [1, 0, 2, 3]], parts)


def _fans(faces: Array) -> Array:
    """Triangulate each face as a fan from its lowest-numbered node, so that both its cells agree."""
    turns = (faces.argmin(axis=1)[:, None] + np.arange(faces.shape[1])) % faces.shape[1]
    first, *others = np.take_along_axis(faces, turns, axis=1).T
    return np.stack([np.column_stack([first, *pair]) for pair in pairwise(others)], axis=1)


def _cones(cells: Array, faces: Sequence[str]) -> Array:
    """Split cells into tetrahedra, from the lowest-numbered node to the faces that it is not on."""
    apexes = cells.argmin(axis=1)
    parts = []

    def far_faces(apex: int) -> Iterator[list[int]]:
        return (list(map(int, face)) for face in faces if str(apex) not in face)

    for apex in np.unique(apexes).tolist():
        own = cells[apexes == apex]
        bases = np.concatenate([_fans(own[:, face]) for face in far_faces(apex)], axis=1)
        parts.append(np.insert(bases, 0, own[:, apex, None], axis=2))
    return np.vstack(parts)[np.argsort(np.argsort(apexes, kind="stable"))]
