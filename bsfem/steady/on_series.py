"""The steady equations on a spectral series."""

from functools import cache
from typing import Self

import numpy as np

from bsfem.analysis.sphere.harmonics import generators, rotation
from bsfem.analysis.sphere.naming import name_pattern
from bsfem.analysis.sphere.symmetry import Symmetry, fixed_space, symmetries
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.model.invariance import kept_rotations
from bsfem.simulation.on_series import SeriesStage
from bsfem.simulation.stage import Stage
from bsfem.spectral import arnoldi
from bsfem.spectral.series import Series
from bsfem.spectral.solvers import Solvers
from bsfem.spectral.system import System
from bsfem.steady.problem import Problem
from bsfem.stepping.eigenvalues import Answer, Request
from bsfem.stepping.protocol import Solver

ROUGH, LEAST_DEGREE = 1e-3, 12
EXACT = 1e-5  # of a species: what a state may lack of a symmetry that it has


class SeriesProblem(Problem):
    system: System

    @classmethod
    def on(cls, stage: Stage) -> Self:
        assert isinstance(stage, SeriesStage)
        points = stage.system.membrane.points.reshape(3, -1).T
        return cls(stage, kept_rotations(stage.system.model, np.eye(3, 6), points))

    def varied(self, case: Case) -> Self:
        return self.on(SeriesStage(case, self.stage.comm, self.system.degree, self.system.radial))

    def solver(self, shift: float, y: Array, sizes: Array) -> Solver:
        return Solvers(self.system, 1e-10, factorises=True).implicit(shift, y, 0.0, sizes=sizes)

    def times_mass(self, y: Array) -> Array:
        system, result = self.system, y.copy()
        if np.inf in system.diffusivities:
            system.parts(result)[0][:] *= system.present[:, system.l]
        return result

    def turned(self, y: Array) -> Array:
        degrees = range(self.system.degree + 1)
        turns = ([np.tensordot(row[:3], generators(l), 1) for l in degrees] for row in self.rotations)
        return np.reshape([self.system.mixed(y, matrices) for matrices in turns], (-1, len(y)))

    def random(self, seed: int) -> Array:
        return np.random.default_rng(seed).standard_normal(self.system.size)

    def leading(self, request: Request) -> Answer:
        return arnoldi.leading(request)

    def aligned(self, y: Array) -> tuple[Array, Symmetry | None]:
        from scipy.spatial.transform import Rotation

        patterns = map(name_pattern, self.stage.harmonics(y).values()) if len(self.rotations) == 3 else ()
        for pattern in (one for one in patterns if one.rotation is not None):
            back = -Rotation.from_matrix(pattern.rotation).as_rotvec()
            turned = self.system.mixed(y, [rotation(l, back) for l in range(self.system.degree + 1)])
            for symmetry in (one for one in symmetries(pattern.l) if one.name == pattern.symmetry):
                kept = self.symmetrised(turned, symmetry)
                lost, sizes = self.system.sizes(turned - kept, y)
                if (lost <= EXACT * sizes).all():
                    return kept, symmetry
        return y, None

    def stored(self, y: Array) -> dict[str, Array]:
        """Without the values on a mesh, which would be twenty times as large."""
        return Series.stored(self.system, y, "y")

    def symmetrised(self, y: Array, symmetry: Symmetry | None) -> Array:
        if symmetry is None:
            return y
        return self.system.mixed(y, [_projector(l, symmetry) for l in range(self.system.degree + 1)])


def trimmed(stage: Stage, y: Array) -> tuple[Stage, Array]:
    """Without the last degrees of a run's state, if they are no more than its own error."""
    assert isinstance(stage, SeriesStage)
    spectra = np.array(list(stage.spectra(y).values()))
    is_needed = (spectra > ROUGH * np.linalg.norm(spectra, axis=1, keepdims=True)).any(axis=0)
    degree = min(max(LEAST_DEGREE, 2 + int(np.flatnonzero(is_needed).max(initial=0))), stage.system.degree)
    shorter = SeriesStage(stage.case, stage.comm, degree, stage.system.radial)
    return shorter, shorter.prolonged(stage, y)


@cache
def _projector(l: int, symmetry: Symmetry) -> Array:
    rows = fixed_space(l, symmetry.generators)
    matrix = rows.T @ rows
    return np.where(np.abs(matrix) < 1e-12, 0.0, matrix)
