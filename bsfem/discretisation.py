"""A case at one resolution: all that a run, an eigenvalue search or a continuation asks of a method in space.

`fem.discretisation` and `spectral.discretisation` are the two that there are.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self

import sympy

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.core.conservation import ConservationLaws
from bsfem.core.eigenproblem import EigenProblem, EigenSolution
from bsfem.core.estimates import ErrorEstimate, Violations
from bsfem.core.parameters import Parameters
from bsfem.core.protocols import Field, LinearisationPoint, LinearSolvers, Operator, Space
from bsfem.core.state import State
from bsfem.errors import InputError, log
from bsfem.mesh.fields import Fields
from bsfem.mesh.simplex import Mesh
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.model.conservation import conserved_totals, named_totals, total_name
from bsfem.model.layout import Layout
from bsfem.model.model import Model
from bsfem.model.species import Species
from bsfem.parallel import Comm
from bsfem.sphere.symmetry import Symmetry


@dataclass(frozen=True)
class InitialData:
    """The initial values without their noise, and what they miss of the data, for the first estimate."""

    y: Array
    defect: Any
    untouched: Collection[str] = ()  # the species that go on from an earlier run as they were
    # What a report of the first frame adds, to be that of the data: by species, ∫ u and then ∫ u² by tag; and
    # by species and probe, the value. `extremes` are the least and greatest values between the nodes.
    missed_moments: Array | None = None
    extremes: Array | None = None
    missed_probes: Array | float = 0.0


@dataclass(frozen=True)
class MeshSlabs:
    """This rank's rows of the whole mesh's arrays, and of each region's. The ranks' rows are in turn."""

    whole: TaggedMesh
    regions: Mapping[str, Mesh]


class StoredSolution(Protocol):
    """The last state of an earlier run, on rank 0. Values are in the unit of the species asked for."""

    case: Case

    @property
    def arrays(self) -> Mapping[str, Array]:
        """Those of its checkpoint."""

    @property
    def tagged_mesh(self) -> TaggedMesh:
        """The mesh of its `values`."""

    def array(self, species: Species, name: str) -> Array | None:
        """Return what a checkpoint holds of a species under some name, if it does."""

    def function(self, species: Species) -> tuple[Callable[[Array], Array], float]:
        """Return a species as a function of points, and its amount."""

    def values(self, species: Species, mesh: Mesh, tolerance: float) -> Array:
        """Return a species at the nodes of a mesh."""


class Discretisation(ABC):
    """A space, an operator on it and their solvers, for one case. All calls are collective."""

    method: ClassVar[str]  # as a summary names it
    subject: ClassVar[str]  # what a message says has an error
    breaks_symmetry: ClassVar[bool]  # whether it splits the multiple eigenvalues of a symmetric cell
    dimension: int  # of the mesh
    is_nested = False  # whether it holds every function of the one that it was refined from

    def __init__(self, case: Case, layout: Layout, model: Model, solvers: LinearSolvers) -> None:
        """`model` is the case's, with the cell's sizes put in."""
        self.case = case
        self.layout = layout
        self.model = model
        self.solvers = solvers
        self.operator: Operator = solvers.operator
        self.space: Space = solvers.operator.space
        self.comm: Comm = self.space.comm
        self.parameters = Parameters.of(model)

    @cached_property
    def conserved(self) -> ConservationLaws:
        """The totals that never change."""
        return ConservationLaws(self.space, named_totals(self.model, self.layout))

    @cached_property
    def balanced(self) -> ConservationLaws:
        """The totals that change only by sources which do not depend on the species."""
        rows = conserved_totals(self.model, self.layout, True)
        return ConservationLaws(self.space, {total_name(self.model, row): row for row in rows})

    def parameters_near(self, y: Array) -> Parameters:
        """Return p for states near y: a species is clipped unless it is negative by more than its error."""
        lowest, highest = self.space.extremes(y)
        return self.parameters.with_signs(lowest < -self.case.geometry.tolerance * highest)

    @abstractmethod
    def for_case(self, case: Case) -> Self:
        """Return the same unknowns for other parameter values.

        The operator and its solvers are shared, unless the cell or a structural parameter has changed.
        """

    # Initial data

    @abstractmethod
    def project_expressions(
        self, expressions: Sequence[sympy.Expr], ground: Array, previous: Array
    ) -> InitialData:
        """Project each species' expression in the position, and in its own part of two states."""

    @abstractmethod
    def project_function(self, field: Field) -> InitialData:
        """Project a user's function."""

    @abstractmethod
    def project_stored(self, stored: StoredSolution | None, names: Collection[str]) -> Array:
        """Project some species of the solution that rank 0 passes. The others are 0."""

    @abstractmethod
    def noise(self, quiet: Collection[str]) -> Array:
        """Return the case's initial noise, but for the `quiet` species. The ranks play no part in it."""

    # Adaptivity

    @abstractmethod
    def estimate(self, state: State, earlier_peaks: Array, propagates: bool, defect: Any) -> ErrorEstimate:
        """Estimate the error of a state. `defect` is that of the initial data, or None.

        If it `propagates`, it may spend a linear solve on what the equations make of the local errors.
        """

    @abstractmethod
    def estimate_mode(self, state: State, mode: Array, sizes: Array, level: float) -> ErrorEstimate:
        """Estimate the error of an eigenmode of a steady state, whose species have the given sizes.

        It is large, too, if modes that this resolution cannot hold may grow faster than `level`.
        """

    @abstractmethod
    def refine(
        self,
        violations: Violations,
        target: float,
        afresh: bool,
        stalled: bool,
        served: Sequence[ErrorEstimate] = (),
    ) -> Self | None:
        """Return one that should bring the errors to a target, as far as the budget allows; or None.

        With `afresh`, it need not be able to take a state from this one. `stalled` says that the last few
        refinements gained little. If `served` has the estimates of all the states that it is to hold, it may
        be coarser where those allow.
        """

    @abstractmethod
    def prolong(self, coarse: Self, y: Array) -> Array:
        """Return the same functions as a state of the discretisation that this one was refined from."""

    def transfer(self, coarse: Self, y: Array) -> Array:
        """Prolong a solution, and keep each species' amount."""
        return self.prolong(coarse, y)

    def coarsened(self, y: Array) -> tuple[Self, Array]:
        """Drop resolution that a run's last state does not need, if that is possible. Return y on it."""
        return self, y

    @abstractmethod
    def refinement_advice(self, error: float) -> str:
        """Say which keys would lessen an error, for a run that may not refine."""

    # Observation

    @property
    @abstractmethod
    def tagged_mesh(self) -> TaggedMesh | None:
        """On rank 0, the mesh at whose nodes `Space.gather` gives values. Not collective."""

    @property
    @abstractmethod
    def mesh_slabs(self) -> MeshSlabs:
        """This rank's share of that mesh, for frames and checkpoints."""

    @abstractmethod
    def frame(self, y: Array) -> Fields:
        """Return each region's species at the points of its `mesh_slabs`."""

    @property
    @abstractmethod
    def sample_points(self) -> Array:
        """About a hundred points all over the cell, the same on every rank."""

    @abstractmethod
    def probes(self, y: Array) -> Array:
        """Return the values at the case's probes, by species and probe."""

    @abstractmethod
    def harmonics(self, y: Array) -> dict[str, Array]:
        """Return, on a ball, the real harmonic coefficients of the species on its surface."""

    @abstractmethod
    def spectra(self, y: Array) -> dict[str, Array]:
        """Return, on a ball, the rms by degree of those species. The last entry holds all the rest."""

    def describe(self) -> dict[str, Any]:
        """Return what a summary says of the resolution, beyond the number of unknowns."""
        return {}

    def dolfinx_function(self, y: Array, name: str) -> Any:
        """Return a copy of one species of a state as a function of DOLFINx's."""
        raise InputError(f"the {self.method} method has no DOLFINx functions. Use finite elements.")

    def petsc_matrix(self, at: LinearisationPoint, jacobian: bool) -> Any:
        """Assemble ∂F/∂y, or else M."""
        raise InputError(f"the {self.method} method assembles no matrices. Use finite elements.")

    def warn_of_advection(self, state: State) -> None:
        """Warn if a flow is too fast for the resolution."""
        return None

    # Steady states

    @property
    @abstractmethod
    def accurate_solvers(self) -> LinearSolvers:
        """Solvers for many solves to about ten digits."""

    @abstractmethod
    def leading_eigenvalues(self, problem: EigenProblem) -> EigenSolution:
        """Solve an eigenproblem by a Krylov method."""

    @property
    @abstractmethod
    def rotations(self) -> Array:
        """The rotations that leave the cell and the model as they are, as the rows of `mesh.symmetry`."""

    @abstractmethod
    def rotation_derivatives(self, y: Array) -> Array:
        """Return how fast a state changes under each of the rotations."""

    def symmetrised(self, y: Array, symmetry: Symmetry | None) -> Array:
        """Project a state on the fixed space of a symmetry, if the discretisation has that exactly."""
        return y

    def aligned(self, y: Array) -> tuple[Array, Symmetry | None]:
        """Turn a state so that `symmetrised` keeps it, if it has such a symmetry. Return that too."""
        return y, None

    @abstractmethod
    def steady_record(self, y: Array) -> tuple[TaggedMesh | None, Mapping[str, Array]]:
        """Return, on rank 0, the mesh and the arrays that a steady state's file needs."""

    def release(self) -> None:
        """Free the memory of closed solvers."""
        self.solvers.release()

    def _shares_operator_with(self, case: Case) -> bool:
        mine = self.case.model.parameters
        return case.geometry == self.case.geometry and all(
            case.model.parameters[name] == mine[name] for name in self.operator.structural_parameters
        )

    def _with_values_of(self, case: Case, model: Model) -> Self:
        """A copy that shares the operator, for a case that has other values of the parameters."""
        other = copy(self)
        Discretisation.__init__(other, case, self.layout, model, self.solvers)
        for name in ("conserved", "balanced", "rotations"):
            vars(other).pop(name, None)
        return other

    def _warn_of_probes(self, gaps: Array, width: float) -> None:
        for (name, _), gap in zip(self.case.output.probes, gaps, strict=True):
            if gap > width / 2:
                log.warning(f"output.probes.{name}: it is far outside the cell, and takes the nearest point.")


class Method(ABC):
    """How a kind of discretisation is started for a case."""

    @abstractmethod
    def communicator(self, case: Case, comm: Comm | None) -> Comm:
        """Start the libraries that it needs. Return the given communicator, or else all ranks. Collective."""

    @abstractmethod
    def resolve(self, case: Case, stored: StoredSolution | None) -> tuple[dict[str, Any], TaggedMesh | None]:
        """Choose the first resolution. Return it as changes to the case, with its mesh if it needs one."""

    @abstractmethod
    def resolve_near_onset(self, case: Case, l: int, is_steady: bool) -> dict[str, Any]:
        """Return changes that fix a resolution for a pattern or a wave of degree l near its onset."""

    def steady_defaults(self, case: Case) -> dict[str, Any]:
        """Return the changes that a case gets for its steady states."""
        return {}

    @abstractmethod
    def discretise(
        self, case: Case, comm: Comm, tagged_mesh: TaggedMesh | None, arrays: Mapping[str, Array] | None
    ) -> Discretisation:
        """Build it for a resolved case. Rank 0 passes the mesh, and any checkpoint's arrays. Collective."""

    @abstractmethod
    def nodal_values(self, case: Case, arrays: Mapping[str, Array]) -> tuple[TaggedMesh, list[Array]]:
        """Return a mesh and each species on it, for a state that was stored without a mesh."""
