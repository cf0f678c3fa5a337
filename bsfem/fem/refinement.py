"""Choosing the next mesh of a run from a size field. It works on the whole mesh, on rank 0."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.fem.estimator.options import MARKING
from bsfem.mesh.adapt.bisection import halved, refined
from bsfem.mesh.adapt.regeneration import can_coat, can_remesh, coated, remeshed
from bsfem.mesh.description import Geometry
from bsfem.mesh.locate import Interpolation
from bsfem.mesh.tagged_mesh import TaggedMesh


@dataclass(frozen=True)
class Provenance:
    """How a mesh came from the last: by bisections; or afresh, with small cells at spots or a new layer."""

    prolongations: Sequence[Interpolation] = ()
    spots: Array = field(default_factory=lambda: np.empty((0, 4)))
    is_coated: bool = False


def next_mesh(
    current: TaggedMesh,
    provenance: Provenance,
    geometry: Geometry,
    sizes: Array,
    layer_edges: Array,
    most_nodes: float,
    afresh: bool,
) -> tuple[TaggedMesh, Provenance] | None:
    """Return a mesh for a size field, or None if there is none within the budget.

    Halving the `layer_edges` would resolve a boundary layer. Only with `afresh` may the new mesh be one that
    does not hold the old one's functions; such a mesh needs far fewer cells.
    """
    mesh = current.mesh
    if len(layer_edges):
        has_room = len(mesh.points) + mesh.degree * len(mesh.boundary[1]) <= most_nodes
        if afresh and can_coat(geometry) and has_room:
            with suppress(InputError):
                return coated(mesh, geometry), Provenance(is_coated=True)
        finer, prolongation, _ = halved(current, layer_edges)
        if len(finer.mesh.points) <= most_nodes:
            return finer, Provenance([prolongation])
    dimensions = mesh.dimension - (np.arange(sizes.shape[1]) > 0)
    sizes = np.maximum(sizes, (MARKING.least_size * np.ptp(mesh.points, axis=0).max()) ** dimensions)
    if afresh and can_remesh(geometry) and not provenance.is_coated and len(mesh.points) < most_nodes / 8:
        with suppress(InputError):  # Gmsh's curved cells may fold.
            finer, spots = remeshed(mesh, sizes, geometry, provenance.spots)
            return finer, Provenance(spots=spots)
    finer, prolongations = refined(current, sizes, geometry, most_nodes)
    return (finer, Provenance(prolongations)) if prolongations else None
