"""Fields of the theory, as functions of the position."""

from dataclasses import dataclass

import numpy as np

from bsfem.analysis.ground import radial
from bsfem.analysis.ground.ball import Ball
from bsfem.arrays import Array
from bsfem.sphere.harmonics import real_harmonics, rows_of


@dataclass(frozen=True)
class Field:
    """A sum of parts, each a vector of species times a radial profile and harmonics of one degree."""

    ball: Ball
    parts: tuple[tuple[Array, Array, Array], ...]  # surface values z, radial coefficients, harmonic ones

    @property
    def degree(self) -> int:
        """The highest harmonic degree among the parts."""
        return max(len(x) // 2 for _, _, x in self.parts)

    def __add__(self, other: "Field") -> "Field":
        return Field(self.ball, self.parts + other.parts)

    def __call__(self, name: str, points: Array) -> Array:
        """Evaluate one species at the points (rows). A surface species is read in their directions."""
        i = self.ball.model.names.index(name)
        points = np.asarray(points, dtype=float)
        radii = np.minimum(np.linalg.norm(points, axis=1) / self.ball.radius, 1)
        harmonics = real_harmonics(self.degree, points)
        total = np.zeros(len(points))
        for z, inside, x in self.parts:
            l = len(x) // 2
            size = radial.profile(l, inside[i : i + 1], radii)[0] if i < self.ball.b else z[i]
            total += np.real(size * (x @ harmonics[rows_of(l)]))
        return total


def ground_field(ball: Ball, z: Array) -> Field:
    """Return the radially symmetric steady state with surface values z, as a field."""
    return Field(ball, ((z, ball.profile(z), np.ones(1)),))
