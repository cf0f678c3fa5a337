"""Abaqus input files, with their element sets and surfaces. meshio keeps only the last block of nodes."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError, log
from bsfem.geometry.formats.blocks import Block, Contents, Label, by_numbers

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge", 8: "hexahedron", 20: "hexahedron"}
_SHEETS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SIDES = {  # S1, S2, ... in turn
    "tetra": "012 031 132 230",
    "wedge": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
}

type _Card = tuple[str, dict[str, str], list[list[str]]]  # a keyword, its options, and its lines of words


def read_abaqus(path: Path) -> Contents:
    cards = list(_cards(path))
    instances = [lines for key, _, lines in cards if key == "INSTANCE"]
    if len(instances) > 1 or any(instances) or sum(key == "PART" for key, _, _ in cards) > 1:
        raise InputError("it is an assembly of several parts, or moves its part. Save it as one flat mesh.")
    nodes = np.array([[*row, "0"][:4] for key, _, lines in cards if key == "NODE" for row in lines], float)
    numbers = nodes[:, 0].astype(np.int64)
    tables: list[tuple[str, Array]] = []
    sets: dict[str, list[int]] = {}
    for key, options, lines in cards:
        words = [word for line in lines for word in line]
        if key == "ELEMENT":
            kind, count = _kind(options["TYPE"].upper())
            tables.append((kind, rows := np.array(words, dtype=np.int64).reshape(-1, 1 + count)))
            sets.setdefault(options.get("ELSET", ""), []).extend(rows[:, 0].tolist())
        elif key == "ELSET":
            members = _generated(lines, len(nodes)) if "GENERATE" in options else _members(words, sets)
            sets.setdefault(options["ELSET"], []).extend(members)
    blocks = []
    for kind, rows in tables:
        marks: dict[Label, Array] = {
            (name, None): np.isin(rows[:, 0], own) for name, own in sets.items() if name
        }
        cells = by_numbers(numbers, rows[:, [1, -1]] if kind == "line" else rows[:, 1:])
        blocks.append(Block(kind, cells, {label: mask for label, mask in marks.items() if mask.any()}))
        blocks += _surfaces(kind, rows[:, 0], cells, cards, sets)
    return nodes[:, 1:], blocks


def _cards(path: Path) -> Iterator[_Card]:
    text = re.sub(r"(?m)^\*\*.*", "", path.read_text(encoding="utf-8-sig", errors="replace"))
    for card in re.split(r"(?m)^\*", text)[1:]:
        (key, *options), *lines = (
            [word.strip() for word in line.split(",") if word.strip()]
            for line in card.splitlines()
            if line.strip()
        )
        pairs = {
            name.strip().upper(): value.strip(' "') for name, _, value in (o.partition("=") for o in options)
        }
        if (
            key.upper() in ("INCLUDE", "NGEN", "ELGEN", "NFILL", "NCOPY", "ELCOPY", "SYSTEM", "NMAP")
            or "INPUT" in pairs
        ):
            raise InputError(f"its *{key} builds the mesh from other data. Save it as one flat mesh.")
        yield key.upper(), pairs, lines


def _kind(name: str) -> tuple[str, int]:
    """The kind of an element type, and the count of its nodes."""
    if (found := re.match(r"[A-Z]*C3D(\d+)", name)) and int(found[1]) in _SOLIDS:
        return _SOLIDS[int(found[1])], int(found[1])
    if found := re.match(r"T[23]D([23])|B[23]([12])", name):
        return "line", int(found[1] or int(found[2]) + 1)
    if (found := re.match(r"(?:CP[SE]|D?CAX|DC2D|[RM]3D|SFM3D|STRI|D?S)(\d)", name)) and int(
        found[1]
    ) in _SHEETS:
        return _SHEETS[int(found[1])], int(found[1])
    raise InputError(f"it holds elements of the type {name}, which bsfem does not know.")


def _members(words: list[str], sets: dict[str, list[int]]) -> list[int]:
    """From numbers of elements and names of earlier sets."""
    known = {name.upper(): members for name, members in sets.items()}
    plain = [word.rpartition(".")[2] for word in words]  # without the instance's name
    return list({n for word in plain for n in ([int(word)] if word.isdigit() else known[word.upper()])})


def _generated(lines: list[list[str]], nodes: int) -> list[int]:
    ranges = [range(int(first), int(last) + 1, int(step[0]) if step else 1) for first, last, *step in lines]
    if sum(map(len, ranges)) > 100 * nodes + 10**6:
        raise InputError("it is damaged: a generated set has far more elements than the mesh.")
    return [number for numbers in ranges for number in numbers]


def _surfaces(
    kind: str, numbers: Array, cells: Array, cards: list[_Card], sets: dict[str, list[int]]
) -> Iterator[Block]:
    """The faces that *SURFACE cards name on some elements."""
    sides = {f"S{k}": list(map(int, side)) for k, side in enumerate(_SIDES.get(kind, "").split(), 1)}
    for _, options, lines in (card for card in cards if card[0] == "SURFACE"):
        if options.get("TYPE", "ELEMENT").upper() != "ELEMENT" or any(len(line) != 2 for line in lines):
            log.warning(
                f"the surface {options.get('NAME')} does not list faces of elements, and is no group."
            )
            continue
        for name, side in sides.items():
            chosen = np.isin(numbers, _members([own for own, face in lines if face.upper() == name], sets))
            face_kind = {2: "line", 3: "triangle", 4: "quad"}[len(side)]
            yield Block(face_kind, cells[chosen][:, side], {(options["NAME"], None): slice(None)})
