"""Naming a field on the sphere, whatever its orientation."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.sphere.harmonics import generators, rms_by_degree, rotation, rotation_in_space, rows_of
from bsfem.sphere.options import NAMING
from bsfem.sphere.spots import count_spots
from bsfem.sphere.symmetry import Symmetry, fixed_space, symmetries

UNIFORM = "uniform"
UNLISTED = "other"


@dataclass(frozen=True)
class Pattern:
    """The degree `l` and the `symmetry`: a type's name, "uniform", or "other" if none fits.

    `misfit` is the share of the pattern's rms that the `nearest` type leaves unexplained. That type's
    standard field, times `amplitude` and turned by the matrix `rotation`, is the degree-l part. `spots`
    counts the separate regions in the upper half of the field's range.
    """

    l: int
    symmetry: str
    description: str
    nearest: str | None = None
    misfit: float | None = None
    amplitude: float | None = None
    rotation: Array | None = None
    spots: int | None = 0

    def to_dict(self) -> dict[str, Any]:
        """Return the pattern as data for JSON."""
        return {
            "l": self.l,
            "symmetry": self.symmetry,
            "description": self.description,
            "nearest": self.nearest,
            "misfit": self.misfit,
            "amplitude": self.amplitude,
            "rotation": None if self.rotation is None else self.rotation.tolist(),
            "spots": self.spots,
        }


def name_pattern(coefficients: Array, threshold: float = 1e-9) -> Pattern:
    """Name a field from its real harmonic coefficients, of degrees 0, 1, ... in turn.

    It is uniform if its rms about the mean is below `threshold` times the mean. Near onset the dominant
    degree names it. Narrow spots are dominated by a high degree, and take the name of the lowest one that
    has the whole field's symmetry and its number of spots.
    """
    rms = rms_by_degree(coefficients)
    total = float(np.linalg.norm(rms[1:]))
    if total <= threshold * rms[0] or total < 1e-150:
        return Pattern(0, UNIFORM, "no pattern")
    top = 1 + int(rms[1:].argmax())
    spots = count_spots(coefficients)
    dominant = _named_by(top, coefficients)
    counted = f"{spots} spot{'s' * (spots != 1)}"
    for l in (l for l in range(1, top) if rms[l] > NAMING.faintest_pattern_degree * rms[top]):
        own = np.pad(coefficients[rows_of(l)], (l * l, 0))
        if dominant.symmetry != UNLISTED and count_spots(own) != spots:
            continue
        if (lower := _named_by(l, coefficients)).symmetry != UNLISTED:
            kind = lower.description.partition(",")[0]
            return replace(lower, description=f"{kind}, {counted}", spots=spots)
    if dominant.symmetry == UNLISTED:
        return replace(dominant, description=f"{dominant.description}, {counted}", spots=spots)
    return replace(dominant, spots=spots)


def _named_by(l: int, coefficients: Array) -> Pattern:
    """Name a field by the isotropy type that best fits its degree l, in that degree's orientation."""
    rms = rms_by_degree(coefficients)
    total = float(np.linalg.norm(rms[1:]))
    fits = [(symmetry, *_fit(symmetry, coefficients[rows_of(l)] / rms[l])) for symmetry in symmetries(l)]
    symmetry, overlap, turns = max(fits, key=lambda fit: abs(fit[1]))
    # Every field of degree 1 is axisymmetric, so the other degrees must share the symmetry too.
    unexplained = max(0.0, 1 - overlap**2) * rms[l] ** 2
    for k in (k for k in range(1, len(rms)) if k != l and rms[k] > 1e-5 * total):
        kept = fixed_space(k, symmetry.generators) @ _composed(k, turns).T @ coefficients[rows_of(k)]
        unexplained += max(0.0, rms[k] ** 2 - kept @ kept)
    misfit = math.sqrt(unexplained) / total
    name = symmetry.name
    description = describe(symmetry, l, overlap)
    if misfit > NAMING.pattern_misfit:
        name = UNLISTED
        description = "fits no listed symmetry type"
    turn = np.linalg.multi_dot([np.eye(3), *map(rotation_in_space, turns)])
    return Pattern(l, name, description, symmetry.name, misfit, float(overlap * rms[l]), turn)


def describe(symmetry: Symmetry, l: int, amplitude: float) -> str:
    """Describe a pattern in words. For an even degree, a field and its negative are different patterns."""
    positive, negative = {
        (0, UNIFORM): ("above the ground state", "below the ground state"),
        (2, "Y_2^0"): ("two spots", "a band"),
        (4, "cubic"): ("six spots", "eight spots"),
        (6, "icosahedral"): ("twelve spots", "twelve holes"),
    }.get((l, symmetry.name), ("high at the poles", "low at the poles"))
    return symmetry.description + ("" if l % 2 else f", {positive if amplitude > 0 else negative}")


def _composed(l: int, turns: list[Array]) -> Array:
    return np.linalg.multi_dot([np.eye(2 * l + 1), *(rotation(l, vector) for vector in turns)])


def _fit(symmetry: Symmetry, field: Array) -> tuple[float, list[Array]]:
    """Maximise a unit field's overlap with a rotated pattern. Return it, and the rotations to compose."""
    l = len(field) // 2
    _, y_axis, z_axis = np.eye(3)
    # A grid of Euler angles first, and then Gauss-Newton from its best few points.
    angles = np.linspace(0, 2 * np.pi, 6 * l + 6, endpoint=False)
    about_z, about_y = (_powers(rotation(l, angles[1] * axis), len(angles)) for axis in (z_axis, y_axis))
    overlaps = (field @ about_z) @ about_y[: len(angles) // 2 + 1] @ (about_z @ symmetry.pattern).T
    scores = (overlaps if l % 2 else np.abs(overlaps)).ravel()
    fits = []
    for best in np.argpartition(-scores, 3)[:3]:
        tilt, first, last = angles[list(np.unravel_index(best, overlaps.shape))]
        turns = [first * z_axis, tilt * y_axis, last * z_axis]
        pattern = _composed(l, turns) @ symmetry.pattern
        for _ in range(12):
            step = np.linalg.lstsq((generators(l) @ pattern).T, np.sign(field @ pattern) * field, rcond=1e-8)[
                0
            ]
            pattern = rotation(l, step) @ pattern
            turns = [step, *turns]
            if np.linalg.norm(step) < 1e-8:
                break
        fits.append((float(field @ pattern), turns))
    return max(fits, key=lambda fit: abs(fit[0]))


def _powers(matrix: Array, count: int) -> Array:
    powers = [np.eye(len(matrix))]
    while len(powers) < count:
        powers.append(matrix @ powers[-1])
    return np.array(powers)
