"""A mesh with its regions marked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError, located, log
from bsfem.geometry import curved
from bsfem.geometry.description import Geometry, Membrane
from bsfem.geometry.groups import Group, part_of, select
from bsfem.geometry.levels import of_points
from bsfem.geometry.simplex import Mesh, unique_rows
from bsfem.model.layout import Layout, Piece, Place
from bsfem.model.species import BULK, SURFACE

OUTSIDE = -1


@dataclass(frozen=True, eq=False)
class Anatomy:
    """`pieces` has a row for each cell: its own piece of the layout, and then that of each of its facets.

    Facets are in the order of `Mesh.facets`, and are marked from both sides. One on no membrane has -1.
    """

    mesh: Mesh
    layout: Layout
    pieces: Array
    _parts: dict[Place, tuple[Mesh, Array]] = field(default_factory=dict, init=False, repr=False)

    def group(self, place: Place, name: str | None = None) -> Group:
        is_membrane = self.layout.is_membrane(place)
        marks = self.pieces[:, 1:].ravel() if is_membrane else self.pieces[:, 0]
        return Group(name, None, self.mesh.dimension - is_membrane, np.isin(marks, list(place)))

    def named_groups(self) -> list[Group]:
        """The regions that a case has declared."""
        return [
            self.group(self.layout.of(name), name)
            for name in self.layout.regions
            if name not in (BULK, SURFACE)
        ]

    def part(self, place: Place) -> tuple[Mesh, Array]:
        """The mesh of a place, and the index in the whole mesh of each of its points, in rising order."""
        if place not in self._parts:
            self._parts[place] = part_of(self.mesh, self.group(place)).compact()
        return self._parts[place]

    def region(self, name: str) -> Mesh:
        return self.part(self.layout.of(name))[0]

    def measure(self, place: Place) -> float:
        return float(curved.measures(self.part(place)[0]).sum())

    def with_degree(self, degree: int) -> "Anatomy":
        return replace(self, mesh=self.mesh.with_degree(degree))


def compartments_from_groups(mesh: Mesh, geometry: Geometry, groups: Sequence[Group]) -> Array:
    """The compartment of each cell: 0 for the bulk, and from 1 those of the geometry. The innermost wins."""
    masks = {}
    for number, compartment in enumerate(geometry.compartments, 1):
        with located(f"compartments.{compartment.name}.group"):
            masks[number] = select(groups, compartment.groups, mesh.dimension, "cells")
    labels = np.zeros(len(mesh.cells), dtype=int)
    for number in sorted(masks, key=lambda number: -masks[number].sum()):
        if len(claimed := np.unique(labels[masks[number]])) > 1:
            one, other = (geometry.compartments[k - 1].name for k in (number, claimed[-1]))
            raise InputError(f"the compartments '{one}' and '{other}' overlap, and neither holds the other.")
        labels[masks[number]] = number
    return labels


def marked(
    mesh: Mesh,
    labels: Array | None = None,
    compartments: Sequence[str] = (),
    membranes: Sequence[Membrane] = (),
    groups: Sequence[Group] = (),
) -> Anatomy:
    """Find the membranes and the pieces. `labels` counts the compartments from 1; by default all is bulk."""
    labels = np.zeros(len(mesh.cells), dtype=int) if labels is None else labels
    names, present = [BULK, *compartments], np.unique(labels)
    for number, name in enumerate(compartments, 1):
        if number not in present:
            raise InputError(f"compartments.{name}: it is empty, because others inside it claim all of it.")
    walls = _Walls(mesh, labels, names, groups)
    masks = {SURFACE: walls.sides[:, 0] == OUTSIDE}
    for membrane in membranes:
        with located(f"membranes.{membrane.name}"):
            masks[membrane.name] = walls.select(membrane, masks)
    signatures = np.column_stack([walls.sides, *masks.values()])
    named = signatures[:, 2:].any(axis=1)
    first, kinds, _ = unique_rows(signatures[named])
    pieces = [Piece((names[number],)) for number in present]
    for row in signatures[named][first]:
        sides = tuple(names[number] for number in row[:2] if number != OUTSIDE)
        pieces.append(Piece(sides, tuple(name for name, is_on in zip(masks, row[2:], strict=True) if is_on)))
    facets = np.full(len(mesh.cells) * (mesh.dimension + 1), -1)
    facets[walls.rows[named]] = len(present) + kinds
    table = np.column_stack([np.searchsorted(present, labels), facets.reshape(len(mesh.cells), -1)])
    return Anatomy(mesh, Layout(tuple(pieces)), table.astype(np.int16))


class _Walls:
    """The facets that can be membrane: those between two compartments, and those of the boundary."""

    def __init__(self, mesh: Mesh, labels: Array, names: list[str], groups: Sequence[Group]) -> None:
        self.names, self.groups = names, groups
        _, distinct, counts = mesh.facets()
        own = np.repeat(labels, mesh.dimension + 1)
        beyond = np.where(counts[distinct] == 1, own, np.bincount(distinct, own)[distinct] - own)
        other = np.where(mesh.is_outer, OUTSIDE, beyond).astype(int)
        self.rows = np.flatnonzero(own != other)
        self.sides = np.sort(np.column_stack([own, other])[self.rows], axis=1)
        self.mesh = mesh.on_facets(self.rows)

    def select(self, membrane: Membrane, earlier: Mapping[str, Array]) -> Array:
        mask = earlier[membrane.of] if membrane.of else np.ones(len(self.rows), dtype=bool)
        if membrane.between:
            mask = (self.sides == sorted(map(self.names.index, membrane.between))).all(axis=1)
            if not mask.any():
                raise InputError("the compartments '{}' and '{}' do not touch.".format(*membrane.between))
        if membrane.groups:
            members = select(self.groups, membrane.groups, self.mesh.dimension, "facets")
            mask = mask & members[self.rows]
            if not mask.any():
                base = f"'{membrane.of}'" if membrane.of else "a wall that it may take"
                raise InputError(f"it is empty: no facet of its group lies on {base}.")
            if not (membrane.of or membrane.between) and members.sum() > mask.sum():
                log.warning(
                    f"membranes.{membrane.name}: some facets of its group lie inside one compartment, "
                    "and are left out. A membrane bounds the cell or parts two compartments."
                )
        if membrane.where is not None:
            mask = mask & (of_points(membrane.where)(self._middles()) != 0)
            if not mask.any():
                raise InputError(
                    "it is empty: `where` is false at the middle of every facet that it may take."
                )
        return mask

    def _middles(self) -> Array:
        """Rounded, so that z >= 0.5 holds on a face at 0.5, and holds for a facet seen from either side."""
        digits = 12 - int(np.ceil(np.log10(np.abs(self.mesh.points).max())))
        return np.round(curved.centres(self.mesh), digits)
