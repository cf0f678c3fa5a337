"""Abaqus input files, with their element sets and surfaces. meshio knows no instances, and no surfaces.

Each instance of a part has its own numbers and names, and so has the assembly. A flat file is an assembly.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError, excerpt, log
from bsfem.mesh.io.abaqus_cards import Card, read_cards
from bsfem.mesh.io.abaqus_elements import (
    SLOTS,
    Elements,
    face_blocks,
    face_dimensions,
    is_shell,
    named_faces,
    read_elements,
)
from bsfem.mesh.io.abaqus_nodes import positioned, read_nodes
from bsfem.mesh.io.blocks import Block, Contents, Label, by_numbers

_NONE = np.empty(0, dtype=np.int64)
_COMBINATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}


@dataclass
class _Scope:
    """An instance or the assembly. Names are keyed in capitals, since Abaqus ignores their case."""

    name: str
    cards: list[Card]
    instances: dict[str, "_Scope"] = field(default_factory=dict)
    indices: dict[int, int] = field(default_factory=dict)  # of the elements in the model, by their numbers
    sets: dict[str, Array] = field(default_factory=dict)
    surfaces: dict[str, Array] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)

    def add(self, table: dict[str, Array], name: str, members: Array) -> None:
        """Add members to one of the sets or surfaces."""
        self.spellings.setdefault(name.upper(), name)
        table[name.upper()] = np.union1d(table.get(name.upper(), _NONE), members)

    def resolve(self, reference: str) -> tuple["_Scope", str]:
        """Return the scope and the key that NAME, INSTANCE.NAME or ASSEMBLY.INSTANCE.NAME refers to."""
        key = reference.upper()
        if key not in self.spellings:
            key = key.removeprefix(f"{self.name.upper()}.")
            for name, instance in self.instances.items():
                if key.startswith(f"{name}."):
                    return instance, key.removeprefix(f"{name}.")
        return self, key

    def elements(self, references: Iterable[str]) -> Array:
        """Return the indices of some elements and of the members of some sets."""
        members: list[int] = []
        for reference in references:
            scope, key = self.resolve(reference)
            if key.isdigit() and scope.indices:
                # Abaqus lets a set list numbers that no element has.
                members += [scope.indices[int(key)]] if int(key) in scope.indices else []
            elif key in scope.sets:
                members += scope.sets[key].tolist()
            else:
                raise InputError(f"it uses the element or set {excerpt(reference)} without defining it.")
        return np.array(members, dtype=np.int64)


def read_abaqus(path: Path) -> Contents:
    """Read every instance in its place, with a group for each element set and each surface."""
    assembly = _assembly(list(read_cards(path)))
    scopes = [*assembly.instances.values(), assembly]
    points = np.empty((0, 3))
    tables: list[Elements] = []
    for scope in scopes:
        numbers, own = read_nodes(scope.cards)
        for card in (card for card in scope.cards if card.keyword == "INSTANCE"):
            own = positioned(own, card)
        _add_elements(scope, tables, numbers, len(points))
        points = np.vstack([points, own])
    for scope in scopes:
        for card in (card for card in scope.cards if card.keyword == "ELSET"):
            scope.add(scope.sets, card.required("ELSET"), _members(scope, card))
        for card in (card for card in scope.cards if card.keyword == "SURFACE"):
            _add_surface(scope, card, tables)
    return points, list(_blocks(assembly, tables))


def _assembly(cards: list[Card]) -> _Scope:
    """Sort the cards into scopes. An instance has the cards of its part, and then its own."""
    parts: dict[str, list[Card]] = {}
    assembly = _Scope("", [])
    current = assembly.cards
    for card in cards:
        if card.keyword in ("PART", "INSTANCE", "ASSEMBLY") and current is not assembly.cards:
            raise InputError(f"it is damaged: a *{card.keyword} lies inside a part or an instance.")
        if card.keyword == "ASSEMBLY":
            assembly.name = card.parameters.get("NAME", "")
        elif card.keyword == "PART":
            current = parts[_new_key(card.parameters.get("NAME", ""), parts)] = []
        elif card.keyword == "INSTANCE":
            name = card.required("NAME")
            if (part := card.required("PART").upper()) not in parts:
                raise InputError(f"the instance {excerpt(name)} is of a part that the file does not define.")
            current = list(parts[part])
            assembly.instances[_new_key(name, assembly.instances)] = _Scope(name, current)
        current.append(card)
        if card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = assembly.cards
    if assembly.instances and current is not assembly.cards:
        raise InputError("it is truncated: its last part or instance does not end.")
    if not assembly.instances and len(parts) > 1:
        raise InputError("it has several parts, and no *INSTANCE that says where they lie.")
    if not assembly.instances:
        assembly.cards = cards
    elif unused := set(parts) - {
        card.required("PART").upper() for card in cards if card.keyword == "INSTANCE"
    }:
        log.warning(f"parts without an instance are left out: {excerpt(', '.join(sorted(unused)))}.")
    return assembly


def _new_key(name: str, taken: Iterable[str]) -> str:
    if name.upper() in taken:
        raise InputError(f"two of its parts, or two of its instances, have the name {excerpt(name)}.")
    return name.upper()


def _add_elements(scope: _Scope, tables: list[Elements], nodes: Array, first_node: int) -> None:
    for card in (card for card in scope.cards if card.keyword == "ELEMENT" and card.lines):
        kind, rows = read_elements(card)
        indices = sum(len(table.cells) for table in tables) + np.arange(len(rows))
        tables.append(Elements(kind, first_node + by_numbers(nodes, rows[:, 1:]), indices, is_shell(card)))
        expected = len(scope.indices) + len(rows)
        scope.indices.update(zip(rows[:, 0].tolist(), indices.tolist(), strict=True))
        if len(scope.indices) < expected:
            raise InputError("two of its elements have the same number.")
        if name := card.parameters.get("ELSET"):
            scope.add(scope.sets, name, indices)


def _members(scope: _Scope, card: Card) -> Array:
    """Return the elements that an *ELSET lists."""
    if name := card.parameters.get("INSTANCE"):
        if name.upper() not in scope.instances:
            raise InputError(f"a set is of the instance {excerpt(name)}, which the file does not define.")
        scope = scope.instances[name.upper()]
    if "GENERATE" not in card.parameters:
        return scope.elements(word for line in card.lines for word in line if word)
    if not scope.indices:
        raise InputError(f"the set {excerpt(card.required('ELSET'))} does not name its elements' instance.")
    numbers = np.fromiter(scope.indices, np.int64)
    chosen = np.zeros(len(numbers), dtype=bool)
    for line in card.lines:
        first, last, step = map(int, line if len(line) == 3 else [*line, "1"])
        if step < 1 or last < first:
            raise InputError(f"the set {excerpt(card.required('ELSET'))} has a range that does not rise.")
        chosen |= (numbers >= first) & (numbers <= last) & ((numbers - first) % step == 0)
    return np.fromiter(scope.indices.values(), np.int64)[chosen]


def _add_surface(scope: _Scope, card: Card, tables: list[Elements]) -> None:
    name = card.required("NAME")
    faces = None
    if "COMBINE" in card.parameters:
        faces = _combined(scope, card)
    elif card.parameters.get("TYPE", "ELEMENT").upper() == "ELEMENT" and "CROP" not in card.parameters:
        faces = _listed_faces(scope, card, tables)
    if faces is None:
        log.warning(f"the surface {name} does not list faces of elements, and is no group.")
    else:
        scope.add(scope.surfaces, name, faces)


def _listed_faces(scope: _Scope, card: Card, tables: list[Elements]) -> Array | None:
    by_face: dict[str, list[str]] = {}
    for reference, *rest in card.lines:
        if not reference or len(rest) > 1:
            return None
        by_face.setdefault("".join(rest).upper(), []).append(reference)
    faces = [named_faces(tables, scope.elements(own), face) for face, own in by_face.items()]
    return np.concatenate(faces) if faces else None


def _combined(scope: _Scope, card: Card) -> Array | None:
    operation = _COMBINATIONS.get(card.parameters["COMBINE"].upper())
    operands = [scope.resolve(word) for line in card.lines for word in line]
    if operation is None or not operands or any(key not in own.surfaces for own, key in operands):
        return None
    return reduce(operation, (own.surfaces[key] for own, key in operands))


def _blocks(assembly: _Scope, tables: list[Elements]) -> Iterator[Block]:
    members: dict[str, Array] = {}
    sides: list[Block] = []
    for scope in (*assembly.instances.values(), assembly):
        for key, elements in scope.sets.items():
            members[_group_name(assembly, scope, key)] = elements
        for key, faces in scope.surfaces.items():
            name = _group_name(assembly, scope, key)
            namesake = SLOTS * scope.sets.get(key, _NONE)
            # Sets and surfaces may share a name in Abaqus, whereas groups of one dimension may not.
            is_alike = face_dimensions(tables, faces) & face_dimensions(tables, namesake)
            if is_alike and not np.array_equal(faces, namesake):
                name = f"surface:{name}"
            members[name] = np.union1d(members.get(name, _NONE), faces[faces % SLOTS == 0] // SLOTS)
            sides += face_blocks(tables, faces, name)
    for table in tables:
        masks = {name: np.isin(table.indices, own) for name, own in members.items()}
        marks: dict[Label, Array] = {(name, None): mask for name, mask in masks.items() if mask.any()}
        yield Block(table.kind, table.cells, marks)
    yield from sides


def _group_name(assembly: _Scope, scope: _Scope, key: str) -> str:
    """Return INSTANCE.NAME; or NAME alone for the assembly's, and for a sole instance's if unambiguous."""
    name = scope.spellings[key]
    is_plain = scope is assembly or (len(assembly.instances) == 1 and key not in assembly.spellings)
    return name if is_plain else f"{scope.name}.{name}"
