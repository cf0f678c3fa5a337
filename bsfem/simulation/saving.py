"""Between a state on the ranks and the arrays of a checkpoint or a frame, which rank 0 holds."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.geometry.anatomy import Anatomy
from bsfem.model.model import Model
from bsfem.simulation import stage
from bsfem.stepping.state import State
from bsfem.storage.checkpoint import Checkpoint
from bsfem.storage.series import Fields


def stored(system: stage.Fields, state: State) -> tuple[dict[str, Any], dict[str, Array]]:
    """A state's share of a checkpoint's `progress` and `arrays`. Collective."""
    vectors = {"y": state.y, "rate": state.rate} | ({"anchor": state.anchor[0]} if state.anchor else {})
    arrays = {key: part for name, y in vectors.items() for key, part in system.stored(y, name).items()}
    progress = {
        "clock": str(state.clock),
        "step": state.step and str(state.step),
        "steps": state.steps,
        "rejected": state.rejected,
        "anchor_time": state.anchor and state.anchor[1],
        "is_output": state.is_output,
        "signed": state.signed.tolist(),
        "removed": np.asarray(state.removed).tolist(),
    }
    return progress, arrays | {"floors": state.floors}


def restored(system: stage.Fields, checkpoint: Checkpoint | None) -> State:
    """The state in the checkpoint that rank 0 passes. Collective."""
    progress, floors = system.comm.bcast(checkpoint and (checkpoint.progress, checkpoint.arrays["floors"]))

    def vector(name: str) -> Array:
        return system.restored(checkpoint.arrays if checkpoint else None, name)

    y = vector("y")
    return State(
        clock=Fraction(progress["clock"]),
        y=y,
        rate=vector("rate"),
        floors=floors,
        signed=np.array(progress["signed"]) if "signed" in progress else system.extremes(y)[0] < 0,
        steps=progress["steps"],
        rejected=progress["rejected"],
        step=progress["step"] and Fraction(progress["step"]),
        anchor=None if progress["anchor_time"] is None else (vector("anchor"), progress["anchor_time"]),
        is_output=progress["is_output"],
        removed=np.array(progress.get("removed", 0.0)),
    )


def by_region(model: Model, anatomy: Anatomy, gathered: Sequence[Array]) -> Fields:
    """For each region, the species that live on all of it."""
    values = dict(zip(model.names, gathered, strict=True))
    return {
        region: {
            s.name: values[s.name][_rows(model, anatomy, s.name, region)]
            for s in anatomy.layout.residents(model, region)
        }
        for region in anatomy.layout.regions
    }


def by_species(model: Model, anatomy: Anatomy, fields: Fields) -> list[Array]:
    """The inverse of `by_region`."""
    gathered = []
    for species in model.species:
        values = np.empty(1 if species.mixed else len(anatomy.part(anatomy.layout.home(species))[1]))
        for region in species.regions:
            values[_rows(model, anatomy, species.name, region)] = fields[region][species.name]
        gathered.append(values)
    return gathered


def _rows(model: Model, anatomy: Anatomy, name: str, region: str) -> Array:
    """Where among a species' values are those at the nodes of a region."""
    species, nodes = model.species[model.names.index(name)], anatomy.part(anatomy.layout.of(region))[1]
    if species.mixed:
        return np.zeros(len(nodes), dtype=int)
    return np.searchsorted(anatomy.part(anatomy.layout.home(species))[1], nodes)


def on_whole_mesh(model: Model, anatomy: Anatomy, gathered: Sequence[Array]) -> list[Array]:
    """Each species over all points of the mesh, with 0 where it does not live."""
    fields = [np.zeros(len(anatomy.mesh.points)) for _ in gathered]
    for species, field, values in zip(model.species, fields, gathered, strict=True):
        field[anatomy.part(anatomy.layout.home(species))[1]] = values
    return fields


def on_homes(model: Model, anatomy: Anatomy, fields: Sequence[Array], lump: Any = np.mean) -> list[Array]:
    """The inverse of `on_whole_mesh`. `lump` makes one value of a well-mixed species' many."""
    parts = [
        field[anatomy.part(anatomy.layout.home(s))[1]] for s, field in zip(model.species, fields, strict=True)
    ]
    return [
        lump(part, keepdims=True) if s.mixed else part for s, part in zip(model.species, parts, strict=True)
    ]
