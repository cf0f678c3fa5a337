"""Gmsh's mesh format, versions 2.2 and 4.1, in text and binary.

Gmsh's own reader takes a file that it does not recognise for a script, and runs it. meshio's refuses gaps
in the node numbers of binary files, and files in which only some entities have a physical group.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError, log
from bsfem.mesh.io.blocks import DIMENSIONS, Block, Contents, Marks, by_numbers
from bsfem.mesh.simplex import node_order, unique_rows

# Gmsh's element types, with the count of nodes of each.
_NODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 23: 15, 25: 21},
    "quad": {3: 4, 16: 8, 10: 9, 36: 16},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 17: 20, 12: 27, 92: 64},
    "wedge": {6: 6, 18: 15, 13: 18, 90: 40},
    "pyramid": {7: 5, 19: 13, 14: 14, 118: 30},
}
_TYPES = {number: (kind, count) for kind, counts in _NODES.items() for number, count in counts.items()}
# For the curved simplices: the degree, and each node's reference coordinates, in steps of 1/degree.
_SIMPLICES = {
    9: (2, "00 20 02 10 11 01"),
    21: (3, "00 30 03 10 20 21 12 02 01 11"),
    11: (2, "000 200 020 002 100 110 010 001 011 101"),
    29: (3, "000 300 030 003 100 200 210 120 020 010 002 001 012 021 102 201 110 101 011 111"),
}

type _Block = tuple[int, Array, list[int]]  # a type of element, rows of node numbers, and physical groups


class _Section:
    """The numbers of one section, taken in turn."""

    def __init__(self, body: bytes, order: str | None) -> None:
        """Wrap a section's body. `order` is the byte order of a binary file, and None for text."""
        self.order = order
        self.at = 0
        self.body = body
        self.numbers = np.array([] if order else body.split(), dtype=float)

    def count(self) -> int:
        """Read the count that starts a section of version 2. It is text even in a binary file."""
        line = self.body[: self.body.index(b"\n") + 1]
        self.at = len(line) if self.order else 1
        return int(line)

    def take(self, kind: str, count: int) -> Array:
        """Read the next `count` numbers of a NumPy type, such as "i4" or "f8"."""
        if count < 0:
            raise ValueError("a negative count")
        if self.order:
            values = np.frombuffer(self.body, self.order + kind, count, self.at)
            self.at += values.nbytes
        else:
            values = self.numbers[self.at : self.at + count].reshape(count)
            self.at = self.at + count
        return values if kind in ("f8", "u1") else values.astype(np.int64)

    def rest(self) -> Array:
        """Read all the remaining integers."""
        return self.take("i4", (len(self.body) - self.at) // 4 if self.order else len(self.numbers) - self.at)


def read_msh(path: Path) -> Contents:
    """Read the nodes and elements, with a group for each physical group."""
    data = path.read_bytes()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t\r]*\n", data[:100_000])
    if not header:
        raise InputError("it is truncated, or not a Gmsh mesh: it has no $MeshFormat section.")
    order = None if header[2] == b"0" else "<" if data[header.end()] == 1 else ">"
    size = "u" + header[3].decode()

    def sections(name: str) -> Iterator[_Section]:
        return (_Section(body, order) for body in _bodies(data, name))

    if header[1].startswith(b"2"):
        nodes = [*map(_nodes_2, sections("Nodes")), *map(_parametric_nodes_2, sections("ParametricNodes"))]
        parts = [part for section in sections("Elements") for part in _elements_2(section)]
    elif header[1] == b"4.1":
        physical = {key: own for part in sections("Entities") for key, own in _entities_4(part, size).items()}
        for section in sections("PartitionedEntities"):
            physical |= _entities_4(section, size, partitioned=True)
        nodes = [_nodes_4(section, size) for section in sections("Nodes")]
        parts = [part for section in sections("Elements") for part in _elements_4(section, size, physical)]
    else:
        raise InputError("its MSH version is not 2.2 or 4.1. Save it again in one of those.")
    if not (nodes and parts):
        raise InputError("it is truncated: it has no $Nodes or no $Elements.")
    if b"$Periodic" in data and re.search(rb"\$Periodic\s+[1-9]", data):
        log.warning(f"{path.name} links some boundaries as periodic. bsfem takes them for walls.")
    numbers, points = map(np.concatenate, zip(*nodes, strict=True))
    # A later section may list a node again.
    first = np.sort(unique_rows(np.column_stack([numbers, points]))[0])
    cells = by_numbers(numbers[first], np.concatenate([rows.ravel() for _, rows, _ in parts]))
    names = _physical_names(data)
    blocks = []
    start = 0
    for number, rows, groups in parts:
        kind = _TYPES[number][0]
        own = cells[start : start + rows.size].reshape(rows.shape)
        start = start + rows.size
        marks: Marks = {(names.get((DIMENSIONS[kind], group)), group): slice(None) for group in groups}
        blocks.append(Block(kind, own[:, vtk_order(number)], marks))
    return points[first], blocks


def _bodies(data: bytes, name: str) -> Iterator[bytes]:
    """Yield the body of each section that has this name."""
    end = 0
    while start := re.compile(rb"\$%s[ \t\r]*\n" % name.encode()).search(data, end):
        if (end := data.find(b"$End" + name.encode(), start.end())) < 0:
            raise InputError(f"it is truncated: its ${name} section does not end.")
        yield data[start.end() : end]


def vtk_order(number: int) -> Array | slice:
    """Return the columns that put the nodes of one of Gmsh's element types into VTK's order."""
    if number not in _SIMPLICES:
        return slice(None)
    degree, reference = _SIMPLICES[number]
    return np.argsort(node_order(np.array(list(map(list, reference.split())), dtype=float) / degree, degree))


def _physical_names(data: bytes) -> dict[tuple[int, int], str]:
    """Return the physical groups' names by dimension and number. They are text even in a binary file."""
    section = b"".join(_bodies(data, "PhysicalNames")).decode(errors="replace")
    return {(int(d), int(n)): name for d, n, name in re.findall(r'(?m)^ *(\d) +(\d{1,18}) +"(.*)"', section)}


def _width(kind: int) -> int:
    if kind not in _TYPES:
        raise InputError(f"it holds elements of Gmsh's type {kind}, which bsfem does not know.")
    return _TYPES[kind][1]


def _nodes_2(section: _Section) -> tuple[Array, Array]:
    count = section.count()
    if section.order:
        rows = section.take("u1", 28 * count).view(f"{section.order}i4, (3,){section.order}f8")
        return rows["f0"], rows["f1"]
    rows = section.take("f8", 4 * count).reshape(count, 4)
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _parametric_nodes_2(section: _Section) -> tuple[Array, Array]:
    """Read nodes whose coordinates are followed by an entity's dimension and number, and parameters."""
    numbers = []
    points = []
    for _ in range(section.count()):
        numbers.append(section.take("i4", 1)[0])
        points.append(section.take("f8", 3))
        section.take("f8", section.take("i4", 2)[0] % 3)
    return np.array(numbers), np.array(points)


def _elements_2(section: _Section) -> Iterator[_Block]:
    """Yield the elements of version 2. Records vary in length, so like ones are read in runs."""
    left = section.count()
    numbers = section.rest()
    while left > 0:
        if section.order:  # type, count, tags; then count × (number, tags, nodes)
            kind, count, tags = numbers[:3]
            alike = slice(0, 3)
            head = 3
            each = 1 + tags + _width(kind)
        else:  # number, type, tags; then tags, nodes
            kind, tags = numbers[1:3]
            count = 1
            alike = slice(1, 3)
            head = 0
            each = 3 + tags + _width(kind)
        length = head + count * each
        if tags < 0 or count < 1 or length > len(numbers):
            raise ValueError("an element is incomplete")
        records = numbers[: length * min(len(numbers) // length, 2000)].reshape(-1, length)
        run = int(np.argmin([*(records[:, alike] == records[0, alike]).all(axis=1), False]))
        rows = records[:run, head:].reshape(-1, each)
        numbered = rows[:, -_width(kind) - tags] if tags else np.zeros(len(rows), dtype=int)
        breaks = np.flatnonzero(np.diff(numbered)) + 1
        for start, part in zip([0, *breaks], np.split(rows[:, -_width(kind) :], breaks), strict=True):
            yield int(kind), part, [int(numbered[start])] if numbered[start] else []
        numbers = numbers[run * length :]
        left = left - run * count
    if len(numbers):
        raise InputError("it is damaged: it holds more elements than it announces.")


def _nodes_4(section: _Section, size: str) -> tuple[Array, Array]:
    tags = []
    points = []
    for _ in range(section.take(size, 4)[0]):
        dimension, _, parametric = section.take("i4", 3)
        (count,) = section.take(size, 1)
        width = 3 + (dimension if parametric else 0)
        tags.append(section.take(size, count))
        points.append(section.take("f8", width * count).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _entities_4(section: _Section, size: str, partitioned: bool = False) -> dict[tuple[int, int], list[int]]:
    """Return the physical groups of each entity, by its dimension and number."""
    physical = {}
    if partitioned:  # The count of partitions, and the ghost entities, come first.
        section.take("i4", 2 * section.take(size, 2)[1])
    for dimension, count in enumerate(section.take(size, 4)):
        for _ in range(count):
            number = int(section.take("i4", 1)[0])
            is_cut = partitioned and section.take("i4", 2)[0] != dimension  # It lies between partitions.
            if partitioned:
                section.take("i4", section.take(size, 1)[0])
            section.take("f8", 6 if dimension else 3)  # its bounding box
            groups = np.abs(section.take("i4", section.take(size, 1)[0])).tolist()
            physical[dimension, number] = [] if is_cut else groups
            if dimension:
                section.take("i4", section.take(size, 1)[0])  # its boundary
    return physical


def _elements_4(section: _Section, size: str, physical: dict[tuple[int, int], list[int]]) -> Iterator[_Block]:
    for _ in range(section.take(size, 4)[0]):
        dimension, entity, kind = section.take("i4", 3).tolist()
        (count,) = section.take(size, 1)
        rows = section.take(size, count * (1 + _width(kind))).reshape(count, 1 + _width(kind))[:, 1:]
        yield kind, rows, physical.get((dimension, entity), [])
