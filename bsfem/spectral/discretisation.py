"""A case on a ball as one spectral series. Every rank holds and computes all of it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
import sympy

from bsfem import limits
from bsfem.analysis.scope import model_on_ball
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.core.eigenproblem import EigenProblem, EigenSolution
from bsfem.core.estimates import TINY, ErrorEstimate, Violations, are_rising, error_scales
from bsfem.core.protocols import Field
from bsfem.core.state import State
from bsfem.core.statistics import peaks
from bsfem.discretisation import Discretisation, InitialData, MeshSlabs, StoredSolution
from bsfem.mesh.fields import Fields, by_region
from bsfem.mesh.simplex import Mesh
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.model.invariance import kept_rotations
from bsfem.model.layout import PLAIN
from bsfem.parallel import Comm, on_root
from bsfem.spectral import arnoldi, data
from bsfem.spectral.estimator import Truncation
from bsfem.spectral.operator import SpectralOperator
from bsfem.spectral.options import SERIES
from bsfem.spectral.solvers import SpectralSolvers
from bsfem.spectral.space import SeriesSpace
from bsfem.sphere.harmonics import TOP_DEGREE, generators, rms_by_degree, rotation
from bsfem.sphere.naming import name_pattern
from bsfem.sphere.symmetry import Symmetry, fixed_space, symmetries

SAMPLE_POINTS = 128


class SpectralSeries(Discretisation):
    """Spherical harmonics up to a degree, times a number of radial modes in the bulk."""

    method = "spectral"
    subject = "the series"
    breaks_symmetry = False
    dimension = 3
    space: SeriesSpace
    operator: SpectralOperator

    def __init__(self, case: Case, comm: Comm, degree: int, radial: int) -> None:
        model = model_on_ball(case)
        space = SeriesSpace(model, case.geometry.lengths["radius"], degree, radial, comm)
        # A solve gives a step's change, not the state, so its error only has to stay below the step's own.
        tolerance = 1e-11 if case.time.step else min(case.time.tolerance, 3e-4)
        super().__init__(case, PLAIN, model, SpectralSolvers(SpectralOperator(model, space), tolerance))
        self._truncation = Truncation(self.operator)

    def for_case(self, case: Case) -> Self:
        if not self._shares_operator_with(case):
            return type(self)(case, self.comm, self.space.degree, self.space.radial)
        return self._with_values_of(case, model_on_ball(case))

    def project_expressions(
        self, expressions: Sequence[sympy.Expr], ground: Array, previous: Array
    ) -> InitialData:
        with np.errstate(all="ignore"):
            return InitialData(*data.from_expressions(self.space, expressions, ground, previous))

    def project_function(self, field: Field) -> InitialData:
        return InitialData(*data.from_function(self.space, field))

    def project_stored(self, stored: StoredSolution | None, names: Collection[str]) -> Array:
        space = self.space
        species = {one.name: one for one in self.model.species if one.name in names}

        def projection() -> Array:
            assert stored is not None
            arrays = {name: stored.array(one, "series_y") for name, one in species.items()}
            if series := {name: array for name, array in arrays.items() if array is not None}:
                return space.from_polynomials([series.get(name, np.zeros((1, 1))) for name in space.names])
            functions = {name: stored.function(one) for name, one in species.items()}
            y = space.interpolate(lambda name, points: functions[name][0](points) if name in species else 0.0)
            # The mesh's size is a little off the ball's, and it is the amounts that must be kept.
            amounts = np.array([functions[name][1] if name in species else 0.0 for name in space.names])
            lacking = (amounts - space.integrals(y)) / space.measures
            return y + space.uniform(lacking * (np.abs(lacking) < 0.05 * space.rms(y)[0]))

        return on_root(self.comm, projection)

    def noise(self, quiet: Collection[str]) -> Array:
        """Return noise of the case's rms, spread evenly over the harmonics."""
        fields = []
        for i, species in enumerate(self.model.species):
            size = self.model.value(species.noise) * (not species.mixed and species.name not in quiet)
            shape = len(self.space.l), SERIES.noisy_modes if i < self.space.b else 1
            draws = np.zeros(shape)
            if size:
                draws = np.random.default_rng([self.case.time.seed, i]).standard_normal(shape)
            fields.append(size * draws / draws.size**0.5)
        return self.space.from_polynomials(fields)

    def estimate(
        self, state: State, earlier_peaks: Array, propagates: bool, defect: data.Defect | None
    ) -> ErrorEstimate:
        space = self.space
        end = self.case.time.end or 0
        now = peaks(space, state.y)
        scales = error_scales(state, end, now, earlier_peaks)
        rms, speeds = space.rms(state.y, state.dydt)
        pace = float(np.max(speeds / np.maximum(rms, scales / 10)))
        tails = self._truncation.of_state(self.model, state, pace, defect, max(end - state.t, state.t))
        is_activating = self.operator.activation_rates(state.y, state.t, state.p) * state.t > 1
        return ErrorEstimate(
            t=state.t,
            local=(tails.angular + tails.radial) / scales + bool(tails.outgrown),
            scales=scales,
            peaks=now,
            is_rising=are_rising(space, state.y, state.dydt, state.t),
            is_self_activating=is_activating | bool(tails.outgrown),
            geometric=max(
                self._truncation.missed_share(self.model), defect.quadrature_error if defect else 0.0
            ),
            indicators=tails,
        )

    def estimate_mode(self, state: State, mode: Array, sizes: Array, level: float) -> ErrorEstimate:
        tails = self._truncation.of_mode(state, mode, sizes, level)
        errors = tails.angular + tails.radial + bool(tails.outgrown)
        scales = np.ones(len(sizes))
        return ErrorEstimate(t=state.t, local=errors, scales=scales, peaks=scales, indicators=tails)

    def refine(
        self,
        violations: Violations,
        target: float,
        afresh: bool,
        stalled: bool,
        served: Sequence[ErrorEstimate] = (),
    ) -> Self | None:
        """Lengthen the series, taking errors to fall exponentially with the degree and the radial size."""
        space = self.space
        lengths = np.array([space.degree, space.radial])
        parts = [
            np.array([one.indicators.angular, one.indicators.radial]) / (one.scales * one.dilutions(later))
            for one, later in violations
        ]
        errors = np.clip(np.max(parts, axis=(0, 2)), TINY, 0.5)
        factors = np.clip(np.log(target / 2) / np.log(errors), 1.2, 2) if target < 1 else 1.2
        wanted = np.where(errors > target / 2, np.ceil(lengths * factors), lengths)
        wanted[0] = max(wanted[0], *(2 * one.indicators.outgrown + 2 for one, _ in violations))
        degree, radial = np.minimum(wanted, [limits.SERIES_DEGREE, limits.RADIAL_SIZE]).astype(int).tolist()
        solids = np.count_nonzero(~space.is_mixed[: space.b])
        while (degree, radial) != tuple(lengths):
            if (degree + 1) ** 2 * (solids * radial + len(self.model.surface)) <= self.case.geometry.budget:
                return type(self)(self.case, self.comm, degree, radial)
            if degree > space.degree:
                degree -= 1
            else:
                radial -= 1
        return None

    def prolong(self, coarse: Self, y: Array) -> Array:
        return self.space.from_polynomials(coarse.space.polynomials(y))

    def coarsened(self, y: Array) -> tuple[Self, Array]:
        spectra = np.array(list(self.spectra(y).values()))
        is_needed = (spectra > SERIES.run_error * np.linalg.norm(spectra, axis=1, keepdims=True)).any(axis=0)
        needed = 2 + int(np.flatnonzero(is_needed).max(initial=0))
        degree = min(max(TOP_DEGREE, needed), self.space.degree)
        shorter = type(self)(self.case, self.comm, degree, self.space.radial)
        return shorter, shorter.prolong(self, y)

    def refinement_advice(self, error: float) -> str:
        return "Set geometry.adapt = true, or raise solver.degree and solver.radial_size."

    @property
    def tagged_mesh(self) -> TaggedMesh | None:
        return self.space.display.tagged_mesh if self.comm.rank == 0 else None

    @cached_property
    def mesh_slabs(self) -> MeshSlabs:
        slab = self.space.slab
        whole = self.space.display.tagged_mesh

        def own(mesh: Mesh) -> Mesh:
            return replace(mesh, points=slab(mesh.points), cells=slab(mesh.cells))

        regions = {name: own(whole.region(name)) for name in PLAIN.regions}
        return MeshSlabs(TaggedMesh(own(whole.mesh), whole.layout, slab(whole.tags)), regions)

    def frame(self, y: Array) -> Fields:
        fields = by_region(self.model, self.space.display.tagged_mesh, self.space.gather(y))
        return {
            region: {name: self.space.slab(values) for name, values in own.items()}
            for region, own in fields.items()
        }

    @property
    def sample_points(self) -> Array:
        points = self._grid_points
        return points[:: 1 + len(points) // SAMPLE_POINTS]

    def probes(self, y: Array) -> Array:
        harmonics, profiles = self._at_probes
        bulk, surface = self.space.parts(y)
        return np.vstack([self.space.combined(bulk, harmonics, profiles), surface @ harmonics])

    def harmonics(self, y: Array) -> dict[str, Array]:
        """Return those of the species on the surface, or if there is none, of those beside it."""
        fields = self.space.parts(y)[1] if self.model.surface else self.space.traces(y)
        table = np.zeros((len(fields), (TOP_DEGREE + 1) ** 2))
        table[:, : fields.shape[1]] = fields[:, : table.shape[1]]
        return dict(zip(self.space.names[-len(fields) :], table, strict=True))

    def spectra(self, y: Array) -> dict[str, Array]:
        return dict(zip(self.space.names, rms_by_degree(self.space.traces(y)), strict=True))

    def describe(self) -> dict[str, Any]:
        return {"degree": self.space.degree, "radial_size": self.space.radial}

    @property
    def accurate_solvers(self) -> SpectralSolvers:
        return SpectralSolvers(self.operator, 1e-10, factorises=True)

    def leading_eigenvalues(self, problem: EigenProblem) -> EigenSolution:
        return arnoldi.leading(problem)

    @cached_property
    def rotations(self) -> Array:
        return kept_rotations(self.model, np.eye(3, 6), self._grid_points)

    def rotation_derivatives(self, y: Array) -> Array:
        degrees = range(self.space.degree + 1)
        turns = ([np.tensordot(row[:3], generators(l), 1) for l in degrees] for row in self.rotations)
        return np.reshape([self.space.mixed(y, matrices) for matrices in turns], (-1, len(y)))

    def symmetrised(self, y: Array, symmetry: Symmetry | None) -> Array:
        if symmetry is None:
            return y
        return self.space.mixed(y, [_projector(l, symmetry) for l in range(self.space.degree + 1)])

    def aligned(self, y: Array) -> tuple[Array, Symmetry | None]:
        from scipy.spatial.transform import Rotation

        patterns = map(name_pattern, self.harmonics(y).values()) if len(self.rotations) == 3 else ()
        for pattern in (one for one in patterns if one.rotation is not None):
            back = -Rotation.from_matrix(pattern.rotation).as_rotvec()
            turned = self.space.mixed(y, [rotation(l, back) for l in range(self.space.degree + 1)])
            for symmetry in (one for one in symmetries(pattern.l) if one.name == pattern.symmetry):
                kept = self.symmetrised(turned, symmetry)
                lost, sizes = self.space.rms(turned - kept, y)
                if (lost <= SERIES.symmetry_error * sizes).all():
                    return kept, symmetry
        return y, None

    def steady_record(self, y: Array) -> tuple[None, Mapping[str, Array]]:
        """Return the coefficients alone. The values on a mesh would be twenty times as large."""
        return None, self.space.coefficient_arrays(y, "y")

    @property
    def _grid_points(self) -> Array:
        return self.operator.membrane.points.reshape(3, -1).T

    @cached_property
    def _at_probes(self) -> tuple[Array, Array]:
        points = np.array([point for _, point in self.case.output.probes], dtype=float) / self.space.radius
        radii = np.linalg.norm(points, axis=1)
        self._warn_of_probes(radii - 1, 2)
        return self.space.functions(points / np.maximum(radii, 1)[:, None])


@cache
def _projector(l: int, symmetry: Symmetry) -> Array:
    rows = fixed_space(l, symmetry.generators)
    matrix = rows.T @ rows
    return np.where(np.abs(matrix) < 1e-12, 0.0, matrix)
