"""Subdomains on which a model's data do not jump, and the borders at which a species may."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from bsfem.mesh import curved
from bsfem.mesh.level_sets import of_points
from bsfem.mesh.simplex import unique_rows
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.model.layout import Layout
from bsfem.model.model import Model


@dataclass(frozen=True)
class Jump:
    """A switch in the position, with no parameter left in it."""

    name: str
    switch: sympy.Expr
    on_membranes: bool  # Nothing in the compartments depends on it.
    is_sharp: bool  # It makes a species or its gradient jump, for which no quadrature makes up.


def without_zones(tagged_mesh: TaggedMesh) -> TaggedMesh:
    """Return the mesh with just the subdomains that its regions need."""
    if not tagged_mesh.layout.has_zones:
        return tagged_mesh
    bare = tagged_mesh.layout.without_switches().subdomains
    kept = tuple(dict.fromkeys(bare))
    numbers = np.array([*map(kept.index, bare), -1], dtype=tagged_mesh.tags.dtype)
    return TaggedMesh(tagged_mesh.mesh, Layout(kept), numbers[tagged_mesh.tags])


def with_zones(tagged_mesh: TaggedMesh, jumps: Sequence[Jump]) -> TaggedMesh:
    """Divide the subdomains by the values of some switches that the mesh follows."""
    if not jumps:
        return tagged_mesh
    mesh = tagged_mesh.mesh
    cells, columns = np.nonzero(tagged_mesh.tags >= 0)
    is_facet = columns > 0
    rows = (mesh.dimension + 1) * cells[is_facet] + columns[is_facet] - 1
    # Both sides of a facet take the values of the first.
    _, first, inverse = np.unique(mesh.facets()[1][rows], return_index=True, return_inverse=True)
    rows = rows[first][inverse]
    cells_seen = cells.copy()
    cells_seen[is_facet] = rows // (mesh.dimension + 1)
    table = np.zeros((len(cells), len(jumps)))
    for values, jump in zip(table.T, jumps, strict=True):
        if jump.on_membranes:
            values[is_facet] = of_points(jump.switch)(curved.centres(mesh.on_facets(rows)))
        else:
            values[:] = of_points(jump.switch)(curved.centres(mesh))[cells_seen]
    signatures = np.column_stack([tagged_mesh.tags[cells, columns], np.nan_to_num(table)])
    first, inverse, _ = unique_rows(signatures)
    subdomains = []
    for kind, *values in signatures[first].tolist():
        subdomain = tagged_mesh.layout.subdomains[int(kind)]
        pairs = zip(jumps, values, strict=True)
        switches = (
            (jump.name, value) for jump, value in pairs if subdomain.membranes or not jump.on_membranes
        )
        subdomains.append(
            replace(subdomain, switches=tuple((dict(subdomain.switches) | dict(switches)).items()))
        )
    tags = tagged_mesh.tags.copy()
    tags[cells, columns] = inverse
    return TaggedMesh(mesh, Layout(tuple(subdomains)), tags)


def immobile_pieces(tagged_mesh: TaggedMesh, model: Model) -> TaggedMesh:
    """Let each species jump at the borders of the subdomains in which it does not move."""
    layout = tagged_mesh.layout
    pieces = ((species.name, layout.natural_pieces(model, species)) for species in model.species)
    broken = tuple((name, own) for name, own in pieces if len(own) > 1)
    return (
        tagged_mesh
        if broken == layout.broken
        else replace(tagged_mesh, layout=replace(layout, broken=broken))
    )
