"""Choosing the next mesh of a run from a size field. It works on the whole mesh, on rank 0."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.errors import InputError
from bsfem.fem.estimator.options import MARKING
from bsfem.mesh.adapt.bisection import halved, refined
from bsfem.mesh.adapt.coarsening import rebuilt
from bsfem.mesh.adapt.fitting import fitted
from bsfem.mesh.adapt.regeneration import can_coat, can_remesh, coated, remeshed
from bsfem.mesh.locate import Interpolation
from bsfem.mesh.tagged_mesh import TaggedMesh


@dataclass(frozen=True)
class Provenance:
    """How a mesh came from the last: by bisections; or afresh, with small cells at spots or a new layer."""

    prolongations: Sequence[Interpolation] = ()
    spots: Array = field(default_factory=lambda: np.empty((0, 4)))
    is_coated: bool = False
    is_coarsened: bool = False
    base: TaggedMesh | None = None  # the last mesh that was not bisected from another, if this one was


def next_mesh(
    current: TaggedMesh,
    provenance: Provenance,
    case: Case,
    sizes: Array,
    layer_edges: Array,
    most_nodes: float,
    afresh: bool,
    room: Array | None = None,
) -> tuple[TaggedMesh, Provenance] | None:
    """Return a mesh for a size field, or None if there is none within the budget.

    Halving the `layer_edges` would resolve a boundary layer. Only with `afresh` may the new mesh be one that
    does not hold the old one's functions; such a mesh needs far fewer cells. `room` has the measures to which
    the cells could grow. The mesh is then coarsened, if that saves much, but never beyond its base.
    """
    mesh = current.mesh
    base = None if afresh else provenance.base or current
    geometry = case.geometry
    if len(layer_edges):
        has_room = len(mesh.points) + mesh.degree * len(mesh.boundary[1]) <= most_nodes
        # A coat would push the cells inside off the jumps that they follow.
        is_uncut = not any(current.layout.subdomains[tag].switches for tag in current.layout.cell)
        if afresh and can_coat(geometry) and has_room and is_uncut:
            with suppress(InputError):
                return fitted(coated(mesh, geometry), case.model, geometry), Provenance(is_coated=True)
        finer, prolongation, _ = halved(current, layer_edges)
        if len(finer.mesh.points) <= most_nodes:
            return finer, Provenance([prolongation])
    dimensions = mesh.dimension - (np.arange(sizes.shape[1]) > 0)
    sizes = np.maximum(sizes, (MARKING.least_size * np.ptp(mesh.points, axis=0).max()) ** dimensions)
    if afresh and can_remesh(geometry) and not provenance.is_coated and len(mesh.points) < most_nodes / 8:
        with suppress(InputError):  # Gmsh's curved cells may fold.
            finer, spots = remeshed(mesh, sizes, geometry, provenance.spots)
            return fitted(finer, case.model, geometry), Provenance(spots=spots)
    finer, prolongations = refined(current, sizes, geometry, most_nodes)
    if room is not None and provenance.base:
        fewer = MARKING.coarsened_share * len(finer.mesh.points)
        if coarser := rebuilt(provenance.base, current, np.minimum(sizes, room), geometry, fewer):
            return coarser, Provenance(is_coarsened=True, base=base)
    return (finer, Provenance(prolongations, base=base)) if prolongations else None
