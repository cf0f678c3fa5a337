"""The isotropy types of degree l whose fixed-point subspace is a line, from the groups' generators.

O(3) acts as it does on a field: the inversion x -> -x multiplies degree l by (-1)^l.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from bsfem.arrays import Array
from bsfem.sphere.harmonics import rotation

type Element = tuple[tuple[float, ...], bool]  # a rotation vector, and whether the inversion follows


def _turn(axis: tuple[float, float, float], fraction: float, inverted: bool = False) -> Element:
    return tuple(2 * math.pi * fraction * a / math.hypot(*axis) for a in axis), inverted


_Z = (0.0, 0.0, 1.0)
_Y = (0.0, 1.0, 0.0)
_INVERSION = _turn(_Z, 0, True)
_MIRROR = _turn(_Y, 1 / 2, True)
_AXIAL = (_turn(_Z, 1 / math.pi**2), _MIRROR)  # an irrational turn generates a dense subgroup of SO(2)
_DIAGONAL = _turn((1.0, 1.0, 1.0), 1 / 3)
_CUBE = (_turn(_Z, 1 / 4), _DIAGONAL)
_ICOSAHEDRON = (_turn(_Z, 1 / 5), _turn((2.0, 0.0, 1.0), 1 / 5))


@dataclass(frozen=True, eq=False)
class Symmetry:
    """An isotropy type. `pattern` holds the real coefficients of its field, which has unit rms."""

    name: str
    group: str
    description: str
    generators: tuple[Element, ...]
    pattern: Array


def fixed_space(l: int, generators: tuple[Element, ...]) -> Array:
    """Return an orthonormal basis (rows) of the fixed-point subspace of the generators in degree l."""
    moves = [
        (-1) ** (l * inverted) * rotation(l, np.array(v)) - np.eye(2 * l + 1) for v, inverted in generators
    ]
    _, values, rows = np.linalg.svd(np.vstack(moves))
    return rows[values < 1e-9]


@cache
def symmetries(l: int) -> tuple[Symmetry, ...]:
    """Return the isotropy types of degree l whose fixed-point subspace is a line, larger groups first."""
    candidates: list[tuple[str, str, str, tuple[Element, ...]]]
    if l == 0:
        candidates = [("uniform", "O(3)", "uniform", (*_AXIAL, _DIAGONAL))]
    elif l % 2 == 0:
        candidates = [
            (f"Y_{l}^0", "O(2) x Z_2^c", "axisymmetric", (*_AXIAL, _INVERSION)),
            ("cubic", "O x Z_2^c", "cubic", (*_CUBE, _INVERSION)),
            ("icosahedral", "I x Z_2^c", "icosahedral", (*_ICOSAHEDRON, _INVERSION)),
        ]
    else:
        candidates = [
            (f"Y_{l}^0", "O(2)^-", "axisymmetric", _AXIAL),
            ("Y_3^2" if l == 3 else "tetrahedral", "O^-", "tetrahedral", (_turn(_Z, 1 / 4, True), _DIAGONAL)),
            ("cubic", "O", "chiral cubic", _CUBE),
            ("icosahedral", "I", "chiral icosahedral", _ICOSAHEDRON),
        ]
        # For l = 1 and for (l, m) = (3, 2), a larger group above fixes the same line.
        candidates += [
            (f"Y_{l}^{m}", f"D_{2 * m}^d", f"{m}-fold dihedral", (_turn(_Z, 1 / (2 * m), True), _MIRROR))
            for m in range(2, l + 1)
            if (l, m) != (3, 2)
        ]
    found = []
    for name, group, description, generators in candidates:
        if len(space := fixed_space(l, generators)) == 1:
            pattern = np.where(np.abs(space[0]) < 1e-12, 0.0, space[0])
            # Positive at the pole if it is not zero there, so that the sign of an amplitude has a meaning.
            sign = np.sign(pattern[l] or pattern[np.flatnonzero(pattern)[-1]])
            found.append(Symmetry(name, group, description, generators, sign * pattern))
    return tuple(found)
