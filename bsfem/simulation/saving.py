"""Between a state on the ranks and its part of a checkpoint. All calls are collective.

The keys here are the stored format, whatever the fields of `State` are called.
"""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.core.protocols import LinearisationPoint, Space
from bsfem.core.state import ControllerState, Drift, State, TimeError
from bsfem.discretisation import Discretisation
from bsfem.mesh.curved import integral
from bsfem.model.model import Model
from bsfem.storage.checkpoint import Checkpoint


def states_to_checkpoint(
    space: Space, state: State, origin: State
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return their share of a checkpoint's `progress`, and this rank's slabs of its `arrays`.

    The `origin` is the state from which the run can begin again.
    """
    progress, arrays = _stored(space, state, "")
    progress["origin"], more = _stored(space, origin, "origin_") if origin.clock < state.clock else (None, {})
    return progress, arrays | more


def states_from_checkpoint(
    discretisation: Discretisation, checkpoint: Checkpoint | None
) -> tuple[State, State]:
    """Return the state and its origin from the checkpoint that rank 0 passes.

    Earlier releases wrote fewer keys. Their state is its own origin, and its error in time starts from 0.
    """
    progress = discretisation.comm.bcast(checkpoint and checkpoint.progress)
    arrays = checkpoint.arrays if checkpoint else None
    state = _read(discretisation, progress, arrays, "")
    origin = progress.get("origin")
    return state, _read(discretisation, origin, arrays, "origin_") if origin else state


def with_pieces_joined(checkpoint: Checkpoint, model: Model) -> Checkpoint:
    """Return a checkpoint for a model in which species that could jump now diffuse. Not collective.

    At a jump such a species gets the mean of its sides, and it keeps its amount.
    """
    old = checkpoint.tagged_mesh
    if old is None or not old.layout.broken:
        return checkpoint
    now = {species.name: old.layout.natural_pieces(model, species) for species in model.species}
    broken = tuple((name, pieces) for name, pieces in old.layout.broken if now[name] == pieces)
    new = replace(old, layout=replace(old.layout, broken=broken))
    arrays = dict(checkpoint.arrays)
    for i, species in enumerate(model.species):
        if old.layout.pieces(species) == new.layout.pieces(species):
            continue
        before, numbers = old.of_species(species)
        after = new.of_species(species)[0]
        rows = np.unique(numbers % len(old.mesh.points), return_inverse=True)[1]
        for key in (key for key in arrays if key.endswith(f"_{i}")):
            means = np.bincount(rows, arrays[key]) / np.bincount(rows)
            lacking = integral(before, arrays[key]) - integral(after, means)
            arrays[key] = means + np.abs(means) * lacking / (integral(after, np.abs(means)) or 1)
    return replace(checkpoint, tagged_mesh=new, arrays=arrays)


def _stored(space: Space, state: State, prefix: str) -> tuple[dict[str, Any], dict[str, Array]]:
    error = state.error
    drift = state.drift
    controller = state.controller
    point = controller.linearised_at
    vectors = {"y": state.y, "rate": state.dydt} | ({"anchor": point.y} if point else {})
    vectors |= {} if error.vector is None else {"error": error.vector}
    vectors |= {} if drift.vector is None else {"drift": drift.vector}
    arrays = {
        key: part for name, y in vectors.items() for key, part in space.to_arrays(y, prefix + name).items()
    }
    progress = {
        "clock": str(state.clock),
        "steps": state.steps,
        "rejected": state.rejected,
        "is_output": state.is_output,
        "signed": state.p.may_be_negative.tolist(),
        "removed": np.asarray(state.removed).tolist(),
        "step": controller.next_step and str(controller.next_step),
        "last_step": controller.last_step and str(controller.last_step),
        "short_step": controller.short_step and str(controller.short_step),
        "pace": controller.pace,
        "steps_since_setup": controller.steps_since_setup,
        "anchor_time": point and point.t,
        "invaders": np.asarray(state.invaders).tolist(),
        "tightening": controller.tightening,
        "drift": {
            "has_vector": drift.vector is not None,
            "errors": np.asarray(drift.errors).tolist(),
            "t": drift.t,
            "steps": drift.steps,
            "span": drift.span,
        },
        "error": {
            "has_vector": error.vector is not None,
            "errors": np.asarray(error.errors).tolist(),
            "peaks": np.asarray(error.peaks).tolist(),
            "frame_peaks": np.asarray(error.frame_peaks).tolist(),
            "path": error.path,
            "path_error": error.path_error,
            "is_lost": error.is_lost,
        },
    }
    return progress, arrays | ({} if space.comm.rank else {f"{prefix}floors": state.floors})


def _read(
    discretisation: Discretisation, progress: dict[str, Any], arrays: dict[str, Array] | None, prefix: str
) -> State:
    space = discretisation.space

    def vector(name: str) -> Array:
        return space.from_arrays(arrays, prefix + name)

    def size(key: str) -> Fraction | None:
        return Fraction(progress[key]) if progress.get(key) else None

    y = vector("y")
    is_negative = np.array(progress["signed"]) if "signed" in progress else space.extremes(y)[0] < 0
    p = discretisation.parameters.with_signs(is_negative)
    has_point = progress["anchor_time"] is not None
    controller = ControllerState(
        next_step=size("step"),
        last_step=size("last_step"),
        short_step=size("short_step"),
        pace=progress.get("pace", 0.0),
        steps_since_setup=progress.get("steps_since_setup", 0),
        linearised_at=LinearisationPoint(vector("anchor"), progress["anchor_time"], p) if has_point else None,
        tightening=progress.get("tightening", 1.0),
    )
    error = TimeError()
    if stored := progress.get("error"):
        error = TimeError(
            vector=vector("error") if stored["has_vector"] else None,
            errors=np.array(stored["errors"]),
            peaks=np.array(stored["peaks"]),
            frame_peaks=np.array(stored["frame_peaks"]),
            path=stored["path"],
            path_error=stored["path_error"],
            is_lost=stored["is_lost"],
        )
    drift = Drift(t=float(Fraction(progress["clock"])))
    if stored := progress.get("drift"):
        drift = Drift(
            vector("drift") if stored["has_vector"] else None,
            np.array(stored["errors"]),
            stored["t"],
            stored["steps"],
            stored["span"],
        )
    return State(
        clock=Fraction(progress["clock"]),
        y=y,
        dydt=vector("rate"),
        p=p,
        floors=space.comm.bcast(arrays and arrays[f"{prefix}floors"]),
        steps=progress["steps"],
        rejected=progress["rejected"],
        controller=controller,
        error=error,
        drift=drift,
        invaders=np.array(progress.get("invaders", False)),
        is_output=progress["is_output"],
        removed=np.array(progress.get("removed", 0.0)),
    )
