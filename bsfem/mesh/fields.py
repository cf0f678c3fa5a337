"""Arranging the species' values on a whole mesh: by species, by region, or over all its points."""

from collections.abc import Mapping, Sequence

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.model.model import Model

type Fields = Mapping[str, Mapping[str, Array]]  # by region and species


def by_region(model: Model, tagged_mesh: TaggedMesh, gathered: Sequence[Array]) -> Fields:
    """Split the species' values by region. Each region gets the species that live on all of it."""
    values = dict(zip(model.names, gathered, strict=True))
    return {
        region: {
            s.name: values[s.name][_rows(model, tagged_mesh, s.name, region)]
            for s in tagged_mesh.layout.residents(model, region)
        }
        for region in tagged_mesh.layout.regions
    }


def by_species(model: Model, tagged_mesh: TaggedMesh, fields: Fields) -> list[Array]:
    """Join values by region into one array for each species: the inverse of `by_region`."""
    gathered = []
    for species in model.species:
        values = np.empty(1 if species.mixed else len(tagged_mesh.part(tagged_mesh.layout.home(species))[1]))
        for region in species.regions:
            values[_rows(model, tagged_mesh, species.name, region)] = fields[region][species.name]
        gathered.append(values)
    return gathered


def _rows(model: Model, tagged_mesh: TaggedMesh, name: str, region: str) -> Array:
    """Return the indices, among a species' values, of those at the nodes of a region."""
    species = model.species[model.names.index(name)]
    nodes = tagged_mesh.part(tagged_mesh.layout.of(region))[1]
    if species.mixed:
        return np.zeros(len(nodes), dtype=int)
    return np.searchsorted(tagged_mesh.part(tagged_mesh.layout.home(species))[1], nodes)


def on_whole_mesh(model: Model, tagged_mesh: TaggedMesh, gathered: Sequence[Array]) -> list[Array]:
    """Extend each species by zero to all points of the mesh."""
    fields = [np.zeros(len(tagged_mesh.mesh.points)) for _ in gathered]
    for species, field, values in zip(model.species, fields, gathered, strict=True):
        field[tagged_mesh.part(tagged_mesh.layout.home(species))[1]] = values
    return fields


def on_homes(model: Model, tagged_mesh: TaggedMesh, fields: Sequence[Array]) -> list[Array]:
    """Restrict fields on the whole mesh to each species' own regions. A well-mixed one gets their mean."""
    parts = [
        field[tagged_mesh.part(tagged_mesh.layout.home(s))[1]]
        for s, field in zip(model.species, fields, strict=True)
    ]
    return [
        np.mean(part, keepdims=True) if s.mixed else part
        for s, part in zip(model.species, parts, strict=True)
    ]
