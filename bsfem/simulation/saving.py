"""Between a state on the ranks and its part of a checkpoint. All calls are collective.

The keys here are the stored format, whatever the fields of `State` are called.
"""

from fractions import Fraction
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.core.protocols import LinearisationPoint, Space
from bsfem.core.state import ControllerState, State
from bsfem.discretisation import Discretisation
from bsfem.storage.checkpoint import Checkpoint


def state_to_checkpoint(space: Space, state: State) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return a state's share of a checkpoint's `progress`, and this rank's slabs of its `arrays`."""
    controller = state.controller
    point = controller.linearised_at
    vectors = {"y": state.y, "rate": state.dydt} | ({"anchor": point.y} if point else {})
    arrays = {key: part for name, y in vectors.items() for key, part in space.to_arrays(y, name).items()}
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
    }
    return progress, arrays | ({} if space.comm.rank else {"floors": state.floors})


def state_from_checkpoint(discretisation: Discretisation, checkpoint: Checkpoint | None) -> State:
    """Return the state in the checkpoint that rank 0 passes. Earlier releases wrote fewer keys."""
    space = discretisation.space
    progress, floors = space.comm.bcast(checkpoint and (checkpoint.progress, checkpoint.arrays["floors"]))

    def vector(name: str) -> Array:
        return space.from_arrays(checkpoint.arrays if checkpoint else None, name)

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
    )
    return State(
        clock=Fraction(progress["clock"]),
        y=y,
        dydt=vector("rate"),
        p=p,
        floors=floors,
        steps=progress["steps"],
        rejected=progress["rejected"],
        controller=controller,
        is_output=progress["is_output"],
        removed=np.array(progress.get("removed", 0.0)),
    )
