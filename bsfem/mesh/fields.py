"""Arranging the species' values on a whole mesh: by species, by region, or over all its points."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.model.model import Model
from bsfem.model.species import Species

type Fields = Mapping[str, Mapping[str, Array]]  # by region and species


def by_region(model: Model, tagged_mesh: TaggedMesh, gathered: Sequence[Array]) -> Fields:
    """Split the species' values by region. Each region gets the species that live on all of it."""
    values = dict(zip(model.names, gathered, strict=True))
    return {
        region: {
            s.name: values[s.name][_rows(tagged_mesh, s, region)]
            for s in tagged_mesh.layout.residents(model, region)
        }
        for region in tagged_mesh.layout.regions
    }


def by_species(model: Model, tagged_mesh: TaggedMesh, fields: Fields) -> list[Array]:
    """Join values by region into one array for each species: the inverse of `by_region`."""
    gathered = []
    for species in model.species:
        values = np.empty(1 if species.mixed else len(tagged_mesh.of_species(species)[1]))
        for region in species.regions:
            values[_rows(tagged_mesh, species, region)] = fields[region][species.name]
        gathered.append(values)
    return gathered


def _rows(tagged_mesh: TaggedMesh, species: Species, region: str) -> Array:
    """Return the indices, among a species' values, of those at the nodes of a region."""
    layout = tagged_mesh.layout
    rows = np.zeros(len(tagged_mesh.region(region).points), dtype=int)
    for tag in () if species.mixed else layout.of(region):
        rows[tagged_mesh.rows_in(layout.sheets(region), tag)] = tagged_mesh.rows_in(
            layout.pieces(species), tag
        )
    return rows


def on_whole_mesh(model: Model, tagged_mesh: TaggedMesh, gathered: Sequence[Array]) -> list[Array]:
    """Extend each species by zero to all points of the mesh. At a jump it has the value of one side."""
    count = len(tagged_mesh.mesh.points)
    fields = [np.zeros(count) for _ in gathered]
    for species, field, values in zip(model.species, fields, gathered, strict=True):
        field[tagged_mesh.of_species(species)[1] % count] = values
    return fields


def by_piece(model: Model, tagged_mesh: TaggedMesh, gathered: Sequence[Array]) -> Iterator[Array]:
    """Yield each piece of each species, extended by zero to all points of the mesh."""
    for species, values in zip(model.species, gathered, strict=True):
        fields = np.zeros((len(tagged_mesh.layout.pieces(species)), len(tagged_mesh.mesh.points)))
        fields.flat[tagged_mesh.of_species(species)[1]] = values
        yield from fields


def from_pieces(model: Model, tagged_mesh: TaggedMesh, fields: Iterator[Array]) -> list[Array]:
    """Invert `by_piece`. A well-mixed species gets its mean."""
    gathered = []
    for species in model.species:
        own = np.concatenate([next(fields) for _ in tagged_mesh.layout.pieces(species)])
        values = own[tagged_mesh.of_species(species)[1]]
        gathered.append(np.mean(values, keepdims=True) if species.mixed else values)
    return gathered
