"""A case on one mesh of finite elements. Importing this starts DOLFINx."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, Self, cast

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.core.eigenproblem import EigenProblem, EigenSolution
from bsfem.core.estimates import ErrorEstimate, Violations
from bsfem.core.protocols import Field, LinearisationPoint
from bsfem.core.state import State
from bsfem.discretisation import Discretisation, InitialData, MeshSlabs, StoredSolution
from bsfem.errors import InputError, log, unknown
from bsfem.fem import eigen, initial_values
from bsfem.fem.domain import Domain
from bsfem.fem.estimator.estimator import ErrorEstimator
from bsfem.fem.estimator.options import MARKING
from bsfem.fem.linear.solvers import PetscSolvers
from bsfem.fem.operator import FiniteElementOperator
from bsfem.fem.parked import Parked
from bsfem.fem.probing import Probes
from bsfem.fem.product_space import ProductSpace
from bsfem.fem.projection import HarmonicProjection
from bsfem.fem.refinement import Provenance, next_mesh
from bsfem.fem.slabs import Slabs
from bsfem.mesh.adapt.deformation import Deformation
from bsfem.mesh.fields import Fields, by_piece, from_pieces
from bsfem.mesh.level_sets import of_points
from bsfem.mesh.locate import Interpolation, interpolation
from bsfem.mesh.symmetry import velocities, wall_rotations
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.model.expressions.symbols import POSITION
from bsfem.model.invariance import kept_rotations
from bsfem.model.layout import Tags
from bsfem.parallel import on_root

SAMPLE_POINTS = 128
SYMMETRY_POINTS = 2000  # at which a model's symmetry is tried


class FiniteElements(Discretisation):
    """Continuous Lagrange elements of the mesh's degree. Rank 0 passes how the mesh came about."""

    method = "finite elements"
    subject = "the mesh"
    breaks_symmetry = True
    space: ProductSpace
    operator: FiniteElementOperator
    solvers: PetscSolvers

    def __init__(self, case: Case, domain: Domain, provenance: Provenance | None = None) -> None:
        model = domain.layout.sized(case.model, domain.measure)
        operator = FiniteElementOperator(model, ProductSpace(model.species, domain), case.time.end or 0)
        # A solve gives a step's change, not the state, so its error only has to stay below the step's own.
        tolerance = 1e-8 if case.time.step else min(case.time.tolerance, 1e-4)
        super().__init__(case, domain.layout, model, PetscSolvers(operator, case.solver, tolerance))
        self.domain = domain
        self.dimension = domain.dimension
        self._provenance = Parked(provenance or Provenance(), in_memory=not provenance or self.comm.size == 1)
        self.is_nested = self.comm.bcast(bool(provenance and provenance.prolongations))
        self._estimator = ErrorEstimator(model, case.geometry, case.time.end, self.solvers)
        # Other lengths of the cell are reached from the first mesh, so that its errors do not add up.
        self._deformation = cache(lambda: Deformation(cast(TaggedMesh, domain.serial), case.geometry))
        self._locations: dict[Tags, Interpolation] = {}  # of this mesh's nodes in the one before
        self._spare_solvers: list[Any] = []  # shared by all that have these unknowns
        self._unwarned_flows = {
            species.name
            for i, species in enumerate(model.species)
            if species.velocity and i not in operator.stabilised
        }

    def for_case(self, case: Case) -> Self:
        if self._shares_operator_with(case):
            other = self._with_values_of(case, self.layout.sized(case.model, self.domain.measure))
            if (self.operator.diffusivities(other.parameters) >= 0).all():  # Otherwise building says why not.
                other.accurate_solvers = self.accurate_solvers
                other._wall_rotations = self._wall_rotations
                return other
        domain = self.domain
        deform = self._deformation
        if case.geometry != self.case.geometry:
            domain = domain.moved(on_root(self.comm, lambda: deform()(case.geometry), share=False))
        other = type(self)(case, domain)
        other._deformation = deform
        other._spare_solvers = self._spare_solvers
        return other

    def project_expressions(
        self, expressions: Sequence[sympy.Expr], ground: Array, previous: Array
    ) -> InitialData:
        data = initial_values.from_expressions(self.model, self.space, expressions, ground, previous)
        data = replace(data, defect=data.defect + self._dirichlet_defect(data.y))
        if not self.case.output.probes:
            return data
        missed = -self.probes(data.y)
        for row, points, species, own in zip(
            missed, self._probes.points, self.model.species, expressions, strict=True
        ):
            is_known = own.free_symbols <= set(POSITION) and not species.mixed
            row[:] = row + of_points(own)(points) if is_known else 0.0
        return replace(data, missed_probes=np.nan_to_num(missed, posinf=0, neginf=0))

    def project_function(self, field: Field) -> InitialData:
        y = initial_values.from_function(self.space, field)
        return InitialData(y, self._dirichlet_defect(y))

    def project_stored(self, stored: StoredSolution | None, names: Collection[str]) -> Array:
        def fields() -> list[Array]:
            assert stored is not None
            return initial_values.stored_fields(self.space, stored, names, self.case.geometry.tolerance)

        return self.space.scatter(on_root(self.comm, fields, share=False))

    def noise(self, quiet: Collection[str]) -> Array:
        y = np.zeros(self.space.size)
        for i, species in enumerate(self.model.species):
            size = self.model.value(species.noise)
            if size and not species.mixed and species.name not in quiet:
                y[self.space.parts[i]] = size * self.space.nodal_noise(self.case.time.seed, i)
        return y

    def estimate(
        self, state: State, earlier_peaks: Array, propagates: bool, defect: Array | None
    ) -> ErrorEstimate:
        return self._estimator.of_state(state, earlier_peaks, propagates, defect)

    def estimate_mode(self, state: State, mode: Array, sizes: Array, level: float) -> ErrorEstimate:
        return self._estimator.of_mode(state, mode, sizes)

    def refine(
        self,
        violations: Violations,
        target: float,
        afresh: bool,
        stalled: bool,
        served: Sequence[ErrorEstimate] = (),
    ) -> Self | None:
        geometry = self.case.geometry
        serial = self.domain.serial
        marking = self._estimator.marking(violations, target, stalled)
        room = self._estimator.room(served, target) if served else None

        def choose() -> tuple[TaggedMesh, Provenance] | None:
            assert serial and marking
            most = geometry.budget * min(self.domain.count / self.space.count, MARKING.most_nodes_per_unknown)
            may_regenerate = afresh and not self.is_nested
            return next_mesh(serial, self._provenance(), self.case, *marking, most, may_regenerate, room)

        found = on_root(self.comm, choose, share=False)
        if not self.comm.bcast(found is not None):
            return None
        self.release()
        finer, provenance = found or (None, None)
        return type(self)(self.case, Domain(self.comm, finer), provenance)

    def prolong(self, coarse: Self, y: Array) -> Array:
        gathered = coarse.space.gather(y)
        old = coarse.tagged_mesh
        new = self.tagged_mesh
        if not (old and new):
            return self.space.scatter(None)
        if self._provenance().is_coarsened:
            return self.space.scatter(self._interpolated(old, new, gathered))
        fields = np.transpose(list(by_piece(self.model, old, gathered)))
        for prolongation in self._provenance().prolongations:
            fields = prolongation(fields)
        return self.space.scatter(from_pieces(self.model, new, iter(fields.T)))

    def transfer(self, coarse: Self, y: Array) -> Array:
        """Prolong a solution, and make up for the amounts that change as the walls move onto their shapes."""
        fine = self.prolong(coarse, y)
        shape = np.abs(fine) * self.operator.is_free
        lacking = coarse.space.integrals(y) - self.space.integrals(fine)
        return fine + self.space.uniform(lacking / np.maximum(self.space.integrals(shape), 1e-300)) * shape

    def refinement_advice(self, error: float) -> str:
        geometry = self.case.geometry
        automatic = "Set geometry.adapt = true to have the mesh refined where the error is"
        if geometry.file or not geometry.size:
            return f"{automatic}."
        factor = 0.8 * (geometry.tolerance / error) ** (1 / (self.domain.degree + 1))
        size = geometry.size * max(factor, 0.4)
        return f"{automatic}; or try geometry.size = {size:.2g} with geometry.interior_size = {size:.2g}."

    @property
    def tagged_mesh(self) -> TaggedMesh | None:
        return self.domain.serial

    @property
    def mesh_slabs(self) -> MeshSlabs:
        return self._slabs.meshes

    def frame(self, y: Array) -> Fields:
        return self._slabs.frame(self.model, self.space.at_nodes(y))

    @cached_property
    def sample_points(self) -> Array:
        return self.comm.bcast(self._some_points(SAMPLE_POINTS))

    def probes(self, y: Array) -> Array:
        return self._probes(y)

    def harmonics(self, y: Array) -> dict[str, Array]:
        return self._projection(y)

    def spectra(self, y: Array) -> dict[str, Array]:
        return self._projection.spectra(y) if self.case.geometry.shape == "ball" else {}

    def dolfinx_function(self, y: Array, name: str) -> Any:
        if name not in self.space.names:
            raise unknown("species", name, self.space.names)
        i = self.space.names.index(name)
        values = self.space.means(y)[i] if self.space.species[i].mixed else self.space.split(y)[i]
        return self.space.homes[i].function(values, name)

    def petsc_matrix(self, at: LinearisationPoint, jacobian: bool) -> Any:
        if not jacobian:
            return self.operator.mass_matrix()
        matrix, columns = self.operator.shifted_matrix(0.0, at)
        if columns:
            raise InputError(
                "the model uses a mean or an integral, so its Jacobian has dense rows. Use "
                "discretisation.operator.jacobian_product."
            )
        matrix.scale(-1.0)
        return matrix

    def warn_of_advection(self, state: State) -> None:
        if not self._unwarned_flows:
            return
        numbers = self.operator.peclet_numbers(state.y, state.t, state.p)
        for species, number in zip(self.model.species, numbers, strict=True):
            if number > 1 and species.name in self._unwarned_flows:
                self._unwarned_flows.remove(species.name)
                remedy = f"Use cells {number:.2g} times smaller" if number < 1e3 else "Give it more diffusion"
                log.warning(
                    f"{species.key}.velocity: the flow is too fast for the mesh (its Péclet number "
                    f"between nodes is {number:.2g}), so {species.name} may show false wiggles. {remedy}."
                )

    @cached_property
    def accurate_solvers(self) -> PetscSolvers:
        return self.solvers.for_many_solves(self.case.solver, self._spare_solvers)

    def leading_eigenvalues(self, problem: EigenProblem) -> EigenSolution:
        return eigen.leading(self.comm, problem)

    @cached_property
    def rotations(self) -> Array:
        walls = self._wall_rotations
        points = self._some_points(SYMMETRY_POINTS)
        return self.comm.bcast(None if points is None else kept_rotations(self.model, walls, points))

    def rotation_derivatives(self, y: Array) -> Array:
        space = self.space
        deviations = space.split(y - space.uniform(space.means(y)))
        changes = np.zeros((len(self.rotations), len(y)))
        for rotation, change in zip(self.rotations, changes, strict=True):
            for i, home in enumerate(space.homes):
                if not space.species[i].mixed:
                    flows = velocities(rotation, home.points).T * deviations[i]
                    parts = np.split(flows, np.cumsum([piece.size for piece in home.pieces])[:-1], axis=1)
                    pairs = zip(home.pieces, parts, strict=True)
                    change[space.parts[i]] = np.concatenate([piece.divergence(own) for piece, own in pairs])
            change[:] = self.accurate_solvers.solve_mass(self.operator.from_moments(change), 1e-6)
        return changes

    def steady_record(self, y: Array) -> tuple[TaggedMesh | None, Mapping[str, Array]]:
        arrays = {f"y_{i}": field for i, field in enumerate(self.space.gather(y))}
        return self.domain.serial_to_keep(), arrays

    def release(self) -> None:
        if "accurate_solvers" in vars(self):
            self.accurate_solvers.release()
        super().release()

    def _interpolated(self, old: TaggedMesh, new: TaggedMesh, gathered: Sequence[Array]) -> list[Array]:
        """Each species at the nodes of a mesh that does not hold the old one's functions."""
        fields = []
        for species, values in zip(self.model.species, gathered, strict=True):
            pieces = () if species.mixed else self.layout.pieces(species)
            ends = np.cumsum([len(old.part(piece)[1]) for piece in pieces], dtype=int)
            for piece in set(pieces) - self._locations.keys():
                self._locations[piece] = interpolation(old.part(piece)[0], new.part(piece)[0].points)
            parts = [
                self._locations[piece](own)
                for piece, own in zip(pieces, np.split(values, ends), strict=False)
            ]
            fields.append(np.concatenate(parts) if parts else values)
        return fields

    def _dirichlet_defect(self, y: Array) -> Array:
        return self.space.dual(y - self.operator.constrain(y, 0.0, self.parameters))

    def _some_points(self, count: int) -> Array | None:
        """On rank 0, at most that many of the nodes."""
        serial = self.domain.serial
        return None if serial is None else serial.mesh.points[:: 1 + self.domain.count // count]

    @cached_property
    def _slabs(self) -> Slabs:
        return Slabs(self.domain)

    @cached_property
    def _wall_rotations(self) -> Array:
        return on_root(self.comm, lambda: wall_rotations(cast(TaggedMesh, self.domain.serial)))

    @cached_property
    def _probes(self) -> Probes:
        points = np.array([point for _, point in self.case.output.probes])
        serial = self.domain.serial
        probes = Probes(self.space, lambda _, mesh: interpolation(mesh, points))
        mesh = serial and serial.mesh
        width, within = self.comm.bcast(mesh and (np.ptp(mesh.points, axis=0).max(), mesh.in_section(points)))
        self._warn_of_probes(np.linalg.norm(probes.points - within, axis=2).min(axis=0), width)
        return probes

    @cached_property
    def _projection(self) -> HarmonicProjection:
        return HarmonicProjection(self.model, self.space)
