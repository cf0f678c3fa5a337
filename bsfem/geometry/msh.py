"""Gmsh's mesh format, versions 2.2 and 4.1, in text and binary.

Gmsh's own reader takes a file that it does not recognise for a script, and runs it. meshio's refuses gaps
in the node numbers of binary files, and files in which only some entities have a physical group.
"""

import re
from collections.abc import Iterator

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.geometry.groups import Group
from bsfem.geometry.simplex import Mesh, node_order

# Gmsh's element types: the dimension and the number of nodes.
_TYPES = {15: (0, 1), 1: (1, 2), 8: (1, 3), 26: (1, 4), 27: (1, 5), 28: (1, 6)}
_TYPES |= {2: (2, 3), 9: (2, 6), 21: (2, 10), 3: (2, 4), 4: (3, 4), 11: (3, 10), 29: (3, 20)}
# For the simplices: the degree, and each node's place in the unit simplex, in steps of 1/degree.
_SIMPLICES = {
    2: (1, "00 10 01"),
    9: (2, "00 20 02 10 11 01"),
    21: (3, "00 30 03 10 20 21 12 02 01 11"),
    4: (1, "000 100 010 001"),
    11: (2, "000 200 020 002 100 110 010 001 011 101"),
    29: (3, "000 300 030 003 100 200 210 120 020 010 002 001 012 021 102 201 110 101 011 111"),
}

type _Block = tuple[int, Array, list[int]]  # a type of element, rows of node numbers, and physical groups


class _Section:
    """The numbers of one section, taken in turn."""

    def __init__(self, data: bytes, name: str, order: str | None) -> None:
        """`order` is the byte order of a binary file, and None for text."""
        start, end = re.search(rb"\$%s[ \t\r]*\n" % name.encode(), data), data.rfind(b"$End" + name.encode())
        if not start or end < start.end():
            raise InputError(f"it is truncated: its ${name} section is missing or does not end.")
        self.order, self.at, self.body = order, 0, data[start.end() : end]
        self.numbers = np.array([] if order else self.body.split(), dtype=float)

    def count(self) -> int:
        """Version 2 starts a section with a line of text, even in a binary file."""
        line = self.body[: self.body.index(b"\n") + 1]
        self.at = len(line) if self.order else 1
        return int(line)

    def take(self, kind: str, count: int) -> Array:
        if count < 0:
            raise ValueError("a negative count")
        if self.order:
            values = np.frombuffer(self.body, self.order + kind, count, self.at)
            self.at += values.nbytes
        else:
            values, self.at = self.numbers[self.at : self.at + count].reshape(count), self.at + count
        return values if kind in ("f8", "u1") else values.astype(np.int64)

    def rest(self) -> Array:
        return self.take("i4", (len(self.body) - self.at) // 4 if self.order else len(self.numbers) - self.at)


def read_msh(data: bytes) -> tuple[Mesh, list[Group]]:
    """The cells of the highest dimension, and the physical groups."""
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t\r]*\n", data[:100_000])
    if not header:
        raise InputError("it is truncated, or not a Gmsh mesh: it has no $MeshFormat section.")
    order = None if header[2] == b"0" else "<" if data[header.end()] == 1 else ">"
    nodes, elements = _Section(data, "Nodes", order), _Section(data, "Elements", order)
    if header[1].startswith(b"2"):
        (tags, points), blocks = _nodes_2(nodes), list(_elements_2(elements))
    elif header[1] == b"4.1":
        size = "u" + header[3].decode()
        physical = _entities_4(_Section(data, "Entities", order), size) if b"$Entities" in data else {}
        (tags, points), blocks = _nodes_4(nodes, size), list(_elements_4(elements, size, physical))
    else:
        raise InputError("its MSH version is not 2.2 or 4.1. Save it again in one of those.")

    blocks, ranking = [block for block in blocks if len(block[1])], np.argsort(tags)
    dimension = max((_TYPES[kind][0] for kind, *_ in blocks), default=0)
    kind, *others = {kind for kind, *_ in blocks if _TYPES[kind][0] == dimension} or {15}
    if others or kind not in _SIMPLICES:
        raise InputError("it must hold triangles or tetrahedra, all of one degree.")

    def indices(parts: list[Array]) -> Array:
        named = np.concatenate(parts)
        found = ranking[np.minimum(np.searchsorted(tags[ranking], named), len(tags) - 1)]
        if (tags[found] != named).any():
            raise InputError("a cell refers to a node that the file does not hold.")
        return found

    members: dict[tuple[int, int], list[Array]] = {}
    for other, rows, numbers in blocks:
        for number in numbers:
            members.setdefault((_TYPES[other][0], number), []).append(rows[:, : _TYPES[other][0] + 1])
    names = _physical_names(data)
    groups = [Group(names.get(key), key[1], key[0], indices(members[key])) for key in sorted(members)]
    cells, (degree, places) = indices([rows for other, rows, _ in blocks if other == kind]), _SIMPLICES[kind]
    ours = node_order(np.array(list(map(list, places.split())), dtype=float) / degree, degree)
    return Mesh(np.array(points, dtype=float), cells[:, np.argsort(ours)], dimension, degree), groups


def _physical_names(data: bytes) -> dict[tuple[int, int], str]:
    """By dimension and number. They are text even in a binary file."""
    section = data.partition(b"$PhysicalNames")[2].partition(b"$EndPhysicalNames")[0].decode(errors="replace")
    return {(int(d), int(n)): name for d, n, name in re.findall(r'(?m)^ *(\d) +(\d{1,18}) +"(.*)"', section)}


def _width(kind: int) -> int:
    if kind not in _TYPES:
        raise InputError(f"it holds elements of Gmsh's type {kind}; bsfem needs simplices of degree 1 to 3.")
    return _TYPES[kind][1]


def _nodes_2(section: _Section) -> tuple[Array, Array]:
    count = section.count()
    if section.order:
        rows = section.take("u1", 28 * count).view(f"{section.order}i4, (3,){section.order}f8")
        return rows["f0"], rows["f1"]
    rows = section.take("f8", 4 * count).reshape(count, 4)
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _elements_2(section: _Section) -> Iterator[_Block]:
    """Records vary in length, so this takes each run of like records at once."""
    left, numbers = section.count(), section.rest()
    while left > 0:
        if section.order:  # type, count, tags; then count × (number, tags, nodes)
            (kind, count, tags), alike, head = numbers[:3], slice(0, 3), 3
            each = 1 + tags + _width(kind)
        else:  # number, type, tags; then tags, nodes
            (kind, tags), count, alike, head = numbers[1:3], 1, slice(1, 3), 0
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
        numbers, left = numbers[run * length :], left - run * count


def _nodes_4(section: _Section, size: str) -> tuple[Array, Array]:
    tags, points = [], []
    for _ in range(section.take(size, 4)[0]):
        (dimension, _, parametric), (count,) = section.take("i4", 3), section.take(size, 1)
        width = 3 + (dimension if parametric else 0)
        tags.append(section.take(size, count))
        points.append(section.take("f8", width * count).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _entities_4(section: _Section, size: str) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each entity, by its dimension and number."""
    physical = {}
    for dimension, count in enumerate(section.take(size, 4)):
        for _ in range(count):
            number = int(section.take("i4", 1)[0])
            section.take("f8", 6 if dimension else 3)  # its bounding box
            physical[dimension, number] = np.abs(section.take("i4", section.take(size, 1)[0])).tolist()
            if dimension:
                section.take("i4", section.take(size, 1)[0])  # its boundary
    return physical


def _elements_4(section: _Section, size: str, physical: dict[tuple[int, int], list[int]]) -> Iterator[_Block]:
    for _ in range(section.take(size, 4)[0]):
        (dimension, entity, kind), (count,) = section.take("i4", 3).tolist(), section.take(size, 1)
        rows = section.take(size, count * (1 + _width(kind))).reshape(count, 1 + _width(kind))[:, 1:]
        yield kind, rows, physical.get((dimension, entity), [])
