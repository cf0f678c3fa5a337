"""The rotations under which a model's dependence on the position is invariant."""

import numpy as np

from bsfem.arrays import Array
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import POSITION
from bsfem.model.model import Model
from bsfem.model.options import OPTIONS


def kept_rotations(model: Model, rotations: Array, points: Array) -> Array:
    """Return the rotations that leave the model invariant, as tested at `points`.

    A rotation is a row (ω, t), with the velocity ω × x + t. The result lies in the span of `rotations`.
    """
    scalars = [t.expression for s in model.species for t in s.terms if t.expression.has(*POSITION)]
    flows = [part for s in model.species for part in s.velocity]
    if not (len(rotations) and (scalars or flows)):
        return rotations
    terms = [model.numeric(term) for term in (*scalars, *flows)]
    others = sorted(set().union(*(term.free_symbols for term in terms)) - set(POSITION), key=str)
    program = Program(terms, [*POSITION, *others])
    random = np.random.default_rng(0)
    levels = random.uniform(1, 2, len(others))
    # A mesh has many nodes right on each jump, where the least error in an axis would change the value.
    points = points + 1e-3 * np.ptp(points, axis=0) * random.uniform(-1, 1, points.shape)

    def rotated_terms(rotation: Array, angle: float) -> Array:
        """Evaluate the terms at the rotated points, with the velocities rotated back."""
        generator = np.cross(np.eye(3), rotation[:3])
        turn = np.eye(3) + np.sin(angle) * generator + (1 - np.cos(angle)) * generator @ generator
        centre = np.cross(rotation[:3], rotation[3:])
        rotated_points = (points - centre) @ turn.T + centre
        values = np.nan_to_num([v + np.zeros(len(points)) for v in program(*rotated_points.T, *levels)])
        turned = turn.T @ values[len(scalars) :].reshape(-1, 3, len(points))
        return np.vstack([values[: len(scalars)], turned.reshape(-1, len(points))])

    unrotated = rotated_terms(rotations[0], 0.0)
    speeds = np.abs(unrotated[len(scalars) :]).mean(axis=1).reshape(-1, 3).max(axis=1)
    sizes = np.append(unrotated[: len(scalars)].std(axis=1), np.repeat(speeds, 3))[:, None]
    sizes = sizes + 1e-3 * np.abs(unrotated).max(axis=1, keepdims=True) + 1e-300
    changes = np.array(
        [((rotated_terms(row, 0.1) - rotated_terms(row, -0.1)) / sizes).ravel() for row in rotations]
    )
    candidates = np.linalg.eigh(changes @ changes.T)[1].T @ rotations
    if len(rotations) == 3:  # Finite differences miss the axis of a jump, so try the coordinate axes too.
        candidates = np.vstack([candidates, np.linalg.solve(rotations[:, :3], rotations)])
    is_kept = np.array(
        [
            (np.abs(rotated_terms(c, 1.0) - unrotated) / sizes).mean(axis=1).max()
            < OPTIONS.symmetry_tolerance
            for c in candidates
        ]
    )
    return rotations if is_kept.all() else candidates[is_kept][-1:]
