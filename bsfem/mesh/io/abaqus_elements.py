"""The element types of Abaqus, and the faces that its surfaces name."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError, excerpt
from bsfem.mesh.io.abaqus_cards import Card
from bsfem.mesh.io.blocks import DIMENSIONS, Block
from bsfem.mesh.simplex import unique_rows

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge", 8: "hexahedron", 20: "hexahedron"}
_SHEETS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SIDES = {  # S1, S2, ... in turn
    "tetra": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "wedge": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
}
_FACE_KINDS = {2: "line", 3: "triangle", 4: "quad"}
# A face has the index SLOTS × element + side. Side 0 is a shell or a beam itself, and 1 to 6 are S1 to S6.
SLOTS = 7


@dataclass(frozen=True)
class Elements:
    """The elements of one *ELEMENT card. `indices` count the elements of the whole model from 0."""

    kind: str
    cells: Array
    indices: Array
    is_shell: bool

    @property
    def sides(self) -> dict[int, list[int]]:
        """The corners of each side, by its number."""
        return {k: list(map(int, side)) for k, side in enumerate(_SIDES.get(self.kind, "").split(), 1)}


def read_elements(card: Card) -> tuple[str, Array]:
    """Return the kind of a card's elements, and a row for each: its number, and those of its nodes."""
    kind, count = _kind(card.required("TYPE").upper())
    fields: list[str] = []
    for line in card.lines:  # An element may go on over several lines, but starts on its own.
        if len(fields) % (1 + count) + len(line) > 1 + count:
            raise InputError(f"an element near {excerpt(', '.join(line))} does not have {count} nodes.")
        fields += line
    rows = np.array(fields, dtype=np.int64).reshape(-1, 1 + count)
    return kind, rows[:, [0, 1, -1]] if kind == "line" else rows


def is_shell(card: Card) -> bool:
    """Tell whether a card's elements are shells, membranes or beams, and so a surface by themselves."""
    return not re.match(r"[A-Z]*C3D|CP[SE]|D?CAX|DC2D", card.required("TYPE").upper())


def named_faces(tables: Sequence[Elements], elements: Array, name: str) -> Array:
    """Return the faces that an identifier such as S3, E1 or SPOS names. With none, they are the free ones."""
    faces = [np.empty(0, dtype=np.int64)]
    for table in tables:
        own = table.indices[np.isin(table.indices, elements)]
        if not len(own):
            continue
        if table.is_shell and name in ("", "SPOS", "SNEG"):
            faces.append(SLOTS * own)
        elif not name:
            free = _free_faces(tables)
            faces.append(free[np.isin(free // SLOTS, own)])
        elif re.fullmatch(r"[SE]\d", name) and int(name[1]) in table.sides:
            faces.append(SLOTS * own + int(name[1]))
        else:
            raise InputError(
                f"a *SURFACE names the face {excerpt(name)} of a {table.kind}, unknown to bsfem."
            )
    return np.concatenate(faces)


def face_blocks(tables: Sequence[Elements], faces: Array, name: str) -> Iterator[Block]:
    """Yield the sides among some faces, as a group. Side 0 is no new cell, and is left to the caller."""
    for table in tables:
        for number, corners in table.sides.items():
            chosen = np.isin(SLOTS * table.indices + number, faces)
            if chosen.any():
                cells = table.cells[chosen][:, corners]
                yield Block(_FACE_KINDS[len(corners)], cells, {(name, None): slice(None)})


def face_dimensions(tables: Sequence[Elements], faces: Array) -> set[int]:
    """Return the dimensions that some faces have."""
    return {
        DIMENSIONS[table.kind] - is_side
        for is_side in (False, True)
        for table in tables
        if np.isin(table.indices, faces[(faces % SLOTS > 0) == is_side] // SLOTS).any()
    }


def _free_faces(tables: Sequence[Elements]) -> Array:
    """Return the faces that belong to just one continuum element."""
    faces = []
    keys = []
    for table in (table for table in tables if not table.is_shell):
        for number, corners in table.sides.items():
            faces.append(SLOTS * table.indices + number)
            nodes = np.sort(table.cells[:, corners], axis=1)
            keys.append(np.pad(nodes, ((0, 0), (0, max(_FACE_KINDS) - len(corners))), constant_values=-1))
    _, distinct, counts = unique_rows(np.vstack(keys))
    return np.concatenate(faces)[counts[distinct] == 1]


def _kind(name: str) -> tuple[str, int]:
    """Return the kind of an element type, and the count of its nodes."""
    if (found := re.match(r"[A-Z]*C3D(\d+)", name)) and int(found[1]) in _SOLIDS:
        return _SOLIDS[int(found[1])], int(found[1])
    if found := re.match(r"T[23]D([23])|B[23]([12])", name):
        return "line", int(found[1] or int(found[2]) + 1)
    found = re.match(r"(?:CP[SE]|D?CAX|DC2D|[RM]3D|SFM3D|STRI|D?S)(\d)", name)
    if found and int(found[1]) in _SHEETS:
        return _SHEETS[int(found[1])], int(found[1])
    if name in ("MASS", "ROTARYI", "HEATCAP"):
        return "vertex", 1
    raise InputError(f"it holds elements of the type {name}, which bsfem does not know.")
