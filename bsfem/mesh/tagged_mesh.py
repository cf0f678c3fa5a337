"""A mesh with its regions marked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError, located, log
from bsfem.mesh import curved
from bsfem.mesh.description import Geometry, Membrane
from bsfem.mesh.groups import Group, part_of, rows_of, select
from bsfem.mesh.level_sets import of_points
from bsfem.mesh.simplex import Mesh, unique_rows
from bsfem.model.layout import Layout, Subdomain, Tags
from bsfem.model.species import BULK, SURFACE, Species

OUTSIDE = -1


@dataclass(frozen=True, eq=False)
class TaggedMesh:
    """`tags` has a row for each cell: its subdomain in the layout, and then that of each of its facets.

    Facets are in the order of `Mesh.facets`, and are marked from both sides. One on no membrane has -1.
    """

    mesh: Mesh
    layout: Layout
    tags: Array
    _parts: dict[Tags, tuple[Mesh, Array]] = field(default_factory=dict, init=False, repr=False)

    def group(self, tags: Tags, name: str | None = None) -> Group:
        """Return the cells or the facets of some subdomains."""
        is_membrane = self.layout.is_membrane(tags)
        marks = self.tags[:, 1:].ravel() if is_membrane else self.tags[:, 0]
        return Group(name, None, self.mesh.dimension - is_membrane, np.isin(marks, list(tags)))

    def is_first_side(self) -> Array:
        """Tell for each entry of `tags` whether no earlier cell has that facet."""
        distinct = self.mesh.facets()[1]
        first = np.full(len(distinct), len(distinct))
        np.minimum.at(first, distinct, np.arange(len(distinct)))
        is_first = (first[distinct] == np.arange(len(distinct))).reshape(len(self.tags), -1)
        return np.pad(is_first, ((0, 0), (1, 0)), constant_values=True)

    def named_groups(self) -> list[Group]:
        """Return the regions that a case has declared."""
        return [
            self.group(self.layout.of(name), name)
            for name in self.layout.regions
            if name not in (BULK, SURFACE)
        ]

    def part(self, tags: Tags) -> tuple[Mesh, Array]:
        """Return the submesh of some subdomains, and the rising indices of its points in the whole mesh."""
        if tags not in self._parts:
            self._parts[tags] = part_of(self.mesh, self.group(tags)).compact()
        return self._parts[tags]

    def region(self, name: str) -> Mesh:
        """Return a region's submesh, as a frame has it."""
        return self.joined(self.layout.sheets(name))[0]

    def of_species(self, species: Species) -> tuple[Mesh, Array]:
        """Return the mesh at whose points a species has its values, and their numbers as in `joined`."""
        return self.joined(self.layout.pieces(species))

    def joined(self, pieces: Sequence[Tags]) -> tuple[Mesh, Array]:
        """Return some parts as one mesh, in which they share no point; and a rising number for each point.

        That is its index in the whole mesh, plus the count of those for each earlier part.
        """
        if len(pieces) == 1:
            return self.part(pieces[0])
        meshes, nodes = zip(*map(self.part, pieces), strict=True)
        starts = np.cumsum([0, *map(len, nodes)])
        cells = np.vstack([mesh.cells + start for mesh, start in zip(meshes, starts, strict=False)])
        whole = replace(meshes[0], points=np.vstack([mesh.points for mesh in meshes]), cells=cells)
        return whole, np.concatenate([own + k * len(self.mesh.points) for k, own in enumerate(nodes)])

    def rows_in(self, pieces: Sequence[Tags], tag: int) -> Array:
        """Return the indices, among the points of `joined`, of those of one subdomain."""
        offset = len(self.mesh.points) * next(k for k, piece in enumerate(pieces) if tag in piece)
        return np.searchsorted(self.joined(pieces)[1], self.part(frozenset([tag]))[1] + offset)

    def places(self, *tags: int) -> tuple[Array, Array]:
        """Return the row and the column in the table of tags of each cell of some subdomains' `part`."""
        group = self.group(frozenset(tags))
        rows = rows_of(self.mesh, group)
        if group.dimension == self.mesh.dimension:
            return rows, np.zeros(len(rows), dtype=int)
        cells, sides = np.divmod(rows, self.mesh.dimension + 1)
        return cells, sides + 1

    def measure(self, tags: Tags) -> float:
        """Return the volume, area or length of some subdomains."""
        return float(curved.measures(self.part(tags)[0]).sum())

    def with_degree(self, degree: int) -> "TaggedMesh":
        """Return the same cells with the nodes of another degree."""
        return replace(self, mesh=self.mesh.with_degree(degree))


def compartments_from_groups(mesh: Mesh, geometry: Geometry, groups: Sequence[Group]) -> Array:
    """Return each cell's compartment: 0 for the bulk, and from 1 the geometry's. The innermost wins."""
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
) -> TaggedMesh:
    """Tag the subdomains of a mesh. `labels` counts the compartments from 1; by default all is bulk."""
    labels = np.zeros(len(mesh.cells), dtype=int) if labels is None else labels
    names = [BULK, *compartments]
    present = np.unique(labels)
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
    subdomains = [Subdomain((names[number],)) for number in present]
    for row in signatures[named][first]:
        sides = tuple(names[number] for number in row[:2] if number != OUTSIDE)
        subdomains.append(
            Subdomain(sides, tuple(name for name, is_on in zip(masks, row[2:], strict=True) if is_on))
        )
    facets = np.full(len(mesh.cells) * (mesh.dimension + 1), -1)
    facets[walls.rows[named]] = len(present) + kinds
    table = np.column_stack([np.searchsorted(present, labels), facets.reshape(len(mesh.cells), -1)])
    return TaggedMesh(mesh, Layout(tuple(subdomains)), table.astype(np.int16))


class _Walls:
    """The facets that can be membrane: those between two compartments, and those of the boundary."""

    def __init__(self, mesh: Mesh, labels: Array, names: list[str], groups: Sequence[Group]) -> None:
        self.names = names
        self.groups = groups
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
