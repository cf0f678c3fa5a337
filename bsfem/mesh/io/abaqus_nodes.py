"""Where the nodes of an Abaqus file lie: its coordinate systems, and the positions of its instances."""

from collections.abc import Sequence

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError, excerpt
from bsfem.mesh.io.abaqus_cards import Card

PARALLEL = 1e-9  # the sine under which two directions differ only by rounding, and span no plane


def read_nodes(cards: Sequence[Card]) -> tuple[Array, Array]:
    """Return the numbers and the Cartesian coordinates of the nodes of one part, instance or assembly."""
    numbers = [np.empty(0, dtype=np.int64)]
    points = [np.empty((0, 3))]
    origin = np.zeros(3)
    axes = np.eye(3)
    for card in cards:
        if card.keyword == "SYSTEM":
            origin, axes = _local_system(card.lines)
        elif card.keyword in ("ENDPART", "INSTANCE"):  # A local system ends with its part.
            origin, axes = _local_system([])
        elif card.keyword == "NODE" and card.lines:
            numbers.append(np.array([line[0] for line in card.lines], dtype=np.int64))
            local = np.array([_reals(line[1:], 3) for line in card.lines])
            points.append(origin + _cartesian(local, card.parameters.get("SYSTEM", "R")) @ axes)
    return np.concatenate(numbers), np.vstack(points)


def positioned(points: Array, instance: Card) -> Array:
    """Translate the points of an instance, and then rotate them about the axis from a to b."""
    from scipy.spatial.transform import Rotation

    lines = instance.lines
    if len(lines) > 2 or any(len(line) > most for line, most in zip(lines, (3, 7), strict=False)):
        raise InputError("an *INSTANCE has other data than a translation and then a rotation.")
    if lines:
        points = points + _reals(lines[0], 3)
    if len(lines) == 2:
        a, b, (degrees,) = np.split(np.array(_reals(lines[1], 7)), [3, 6])
        if degrees:
            axis = _unit(b - a, "an *INSTANCE")
            points = a + Rotation.from_rotvec(degrees * axis, degrees=True).apply(points - a)
    return points


def _reals(fields: list[str], count: int) -> list[float]:
    """Parse `count` numbers. An empty or missing field is zero, and Fortran may write D for E."""
    try:
        values = [float(field.upper().replace("D", "E") or 0) for field in fields[:count]]
    except ValueError:
        raise InputError(
            f"the coordinates {excerpt(', '.join(fields))} are not plain numbers. "
            "bsfem does not evaluate *PARAMETER."
        ) from None
    return values + [0.0] * (count - len(values))


def _cartesian(points: Array, system: str) -> Array:
    """Convert to Cartesian coordinates. In degrees, θ turns from x toward y, and φ rises toward z."""
    if system.upper() == "R":
        return points
    if system.upper() not in ("C", "S"):
        raise InputError(f"its *NODE has SYSTEM={excerpt(system)}; R, C and S are read.")
    radius, theta, height = points.T
    if system.upper() == "S":
        elevation = np.radians(height)
        height = radius * np.sin(elevation)
        radius = radius * np.cos(elevation)
    return np.column_stack([radius * np.cos(np.radians(theta)), radius * np.sin(np.radians(theta)), height])


def _local_system(lines: list[list[str]]) -> tuple[Array, Array]:
    """Return the origin a and the axes as rows, from b on the x axis and c toward the y axis."""
    if not lines:
        return np.zeros(3), np.eye(3)
    if len(lines) > 2 or len(lines[0]) > 6 or (len(lines) == 2 and len(lines[0]) <= 3):
        raise InputError("a *SYSTEM has other data than the points a and b on one line, and c on the next.")
    a, b = np.reshape(_reals(lines[0], 6), (2, 3))
    if len(lines[0]) <= 3:
        return a, np.eye(3)
    if len(lines) == 1:  # The z axis stays, and the x axis is projected onto the plane normal to it.
        x = _unit((b - a) * [1, 1, 0], "a *SYSTEM")
        z = np.array([0.0, 0.0, 1.0])
    else:
        x = _unit(b - a, "a *SYSTEM")
        z = _unit(np.cross(x, _unit(_reals(lines[1], 3) - a, "a *SYSTEM")), "a *SYSTEM", PARALLEL)
    return a, np.array([x, np.cross(z, x), z])


def _unit(vector: Array, owner: str, least: float = 0.0) -> Array:
    length = np.linalg.norm(vector)
    if not length > least:
        raise InputError(f"the points of {owner} do not define its axes.")
    return vector / length
