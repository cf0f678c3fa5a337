"""The array type of every signature."""

from typing import Any

from numpy.typing import NDArray

type Array = NDArray[Any]


def format_point(points: Array) -> str:
    """Format the centre of some points, for a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in points.reshape(-1, 3).mean(axis=0)) + ")"
