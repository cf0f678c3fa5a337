"""Which rotations leave a model's dependence on the position as it is."""

import numpy as np

from bsfem.arrays import Array
from bsfem.model.model import Model
from bsfem.model.program import Program
from bsfem.model.symbols import POSITION

CHANGED = 0.02  # of a term's variation in space: more than an axis that was fitted to a mesh explains


def kept_rotations(model: Model, rotations: Array, points: Array) -> Array:
    """Of the rotations that some rows (ω, t) span, each with the velocity ω × x + t; tried at some points."""
    scalars = [t.expression for s in model.species for t in s.terms if t.expression.has(*POSITION)]
    flows = [part for s in model.species for part in s.velocity]
    if not (len(rotations) and (scalars or flows)):
        return rotations
    terms = [model.numeric(term) for term in (*scalars, *flows)]
    others = sorted(set().union(*(term.free_symbols for term in terms)) - set(POSITION), key=str)
    program, levels = (
        Program(terms, [*POSITION, *others]),
        np.random.default_rng(0).uniform(1, 2, len(others)),
    )

    def seen(rotation: Array, angle: float) -> Array:
        """The terms at the turned points, with the flows turned back."""
        spin = np.cross(np.eye(3), rotation[:3])
        turn = np.eye(3) + np.sin(angle) * spin + (1 - np.cos(angle)) * spin @ spin
        centre = np.cross(rotation[:3], rotation[3:])
        places = (points - centre) @ turn.T + centre
        values = np.nan_to_num([v + np.zeros(len(points)) for v in program(*places.T, *levels)])
        turned = turn.T @ values[len(scalars) :].reshape(-1, 3, len(points))
        return np.vstack([values[: len(scalars)], turned.reshape(-1, len(points))])

    still = seen(rotations[0], 0.0)
    speeds = np.abs(still[len(scalars) :]).mean(axis=1).reshape(-1, 3).max(axis=1)
    sizes = np.append(still[: len(scalars)].std(axis=1), np.repeat(speeds, 3))[:, None]
    sizes = sizes + 1e-3 * np.abs(still).max(axis=1, keepdims=True) + 1e-300
    changes = np.array([((seen(row, 0.1) - seen(row, -0.1)) / sizes).ravel() for row in rotations])
    candidates = np.linalg.eigh(changes @ changes.T)[1].T @ rotations
    if len(rotations) == 3:  # A step changes too roughly for that to find its axis.
        candidates = np.vstack([candidates, np.linalg.solve(rotations[:, :3], rotations)])
    is_kept = np.array(
        [(np.abs(seen(c, 1.0) - still) / sizes).mean(axis=1).max() < CHANGED for c in candidates]
    )
    return rotations if is_kept.all() else candidates[is_kept][-1:]
