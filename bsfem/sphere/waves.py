"""The types of wave of degree l: the isotropy types of O(3) × S¹ whose fixed space is one complex line.

A wave is Re(f exp(iωt)), with f given by complex coefficients of the real harmonics. Its symmetries are
rotations that only shift its phase. The list is complete up to degree 4.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from bsfem.arrays import Array
from bsfem.sphere.harmonics import rms_by_degree, rotation, rows_of, triple
from bsfem.sphere.options import NAMING

STANDING = "standing"
ROTATING = "rotating"
UNIFORM = "uniform"
OTHER = "other"

# A spatio-temporal symmetry: an axis, and the rotation and the phase shift as fractions of 2π.
type Twist = tuple[tuple[float, float, float], float, float]

_Z = (0.0, 0.0, 1.0)
_Y = (0.0, 1.0, 0.0)
_DIAGONAL = (1.0, 1.0, 1.0)
_ANY = 1 / math.pi**2  # an irrational turn generates a dense subgroup of SO(2)


@dataclass(frozen=True, eq=False)
class Wave:
    """An isotropy type. `pattern` has unit norm; `kind` is standing, rotating, uniform or other."""

    name: str
    group: str
    description: str
    kind: str
    pattern: Array


@cache
def wave_types(l: int) -> tuple[Wave, ...]:
    """Return the isotropy types of wave of degree l, as the equivariant Hopf theorem gives them."""
    if l == 0:
        return (Wave(UNIFORM, "O(3)", "the whole cell in phase", UNIFORM, np.ones(1, dtype=complex)),)

    def named(kind: str, m: int) -> str:
        return kind if l == 1 else f"{kind} Y_{l}^{m}"

    candidates: list[tuple[str, str, str, str, list[Twist]]] = [
        (named(STANDING, 0), "O(2)", "axisymmetric", STANDING, [(_Z, _ANY, 0)]),
        *(
            (named(ROTATING, m), f"SO(2)_{m}", f"{m}-fold, round an axis", ROTATING, [(_Z, _ANY, -m * _ANY)])
            for m in range(1, l + 1)
        ),
        ("standing cubic", "O", "cubic", STANDING, [(_Z, 1 / 4, l % 2 / 2), (_DIAGONAL, 1 / 3, 0)]),
        ("tetrahedral", "T", "three axes in turn", OTHER, [(_Z, 1 / 2, 0), (_DIAGONAL, 1 / 3, 1 / 3)]),
        # For (l, m) = (3, 2), the cubic group fixes the same line.
        *(
            (
                named(STANDING, m),
                f"D_{2 * m}",
                f"{m}-fold dihedral",
                STANDING,
                [(_Z, 1 / (2 * m), 1 / 2), (_Y, 1 / 2, 0)],
            )
            for m in range(2, l + 1)
            if (l, m) != (3, 2)
        ),
    ]
    found = []
    for name, group, description, kind, twists in candidates:
        moves = [
            rotation(l, 2 * math.pi * turn * np.array(axis) / math.hypot(*axis))
            - np.exp(2j * math.pi * shift) * np.eye(2 * l + 1)
            for axis, turn, shift in twists
        ]
        _, values, rows = np.linalg.svd(np.vstack(moves))
        if np.sum(values < 1e-9) == 1:
            pattern = rows[-1].conj()
            largest = pattern[np.abs(pattern).round(9).argmax()]
            found.append(Wave(name, group, description, kind, pattern * abs(largest) / largest))
    return tuple(found)


def nearest_wave(x: Array) -> tuple[Wave, float]:
    """Return the type nearest a wave of one degree, in any orientation, and an estimate of the misfit."""
    l = len(x) // 2
    gaps = [np.abs(_invariants(x) - _invariants(wave.pattern)).max() for wave in wave_types(l)]
    return wave_types(l)[int(np.argmin(gaps))], float(min(gaps)) ** 0.5


def name_wave(coefficients: Array) -> dict[str, str | int]:
    """Name an oscillation from the complex harmonic coefficients of its fundamental frequency."""
    rms = rms_by_degree(np.abs(coefficients))
    l = 1 + int(rms[1:].argmax()) if rms[1:].max() > NAMING.faintest_wave_degree * rms[0] else 0
    x = coefficients[rows_of(l)] / rms[l]
    wave, misfit = nearest_wave(x)
    if misfit < NAMING.wave_misfit:
        return {"wave": wave.kind, "wave_l": l, "wave_symmetry": wave.name}
    return {
        "wave": STANDING if abs(x @ x) > 1 - NAMING.wave_misfit**2 else OTHER,
        "wave_l": l,
        "wave_symmetry": OTHER,
    }


def _invariants(x: Array) -> Array:
    """Return the mean square of each degree of f² and of |f|², which no rotation or phase changes."""
    products = triple(len(x) // 2) @ x / np.vdot(x, x).real
    return rms_by_degree(np.abs([products @ x, products @ x.conj()])) ** 2
