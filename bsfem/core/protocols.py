"""What time stepping, Newton's method and the eigenvalue search ask of a discretisation in space.

The semi-discrete equations are  M y' = F(y, t, p).  A state y is one array with this rank's unknowns. Every
call is collective, and gives all ranks the same numbers wherever it does not give a state.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from bsfem.arrays import Array
from bsfem.core.parameters import Parameters
from bsfem.model.expressions.intervals import Interval
from bsfem.parallel import Comm

type Field = Callable[[str, Array], Any]  # from a species' name and points (rows) to its values
type Table = dict[str, dict[str, float]]


@dataclass(frozen=True, eq=False)
class LinearisationPoint:
    """The arguments at which a Jacobian is taken."""

    y: Array
    t: float
    p: Parameters


class Space(Protocol):
    """The functions that a state can stand for. Results that are not states have one entry a species."""

    comm: Comm
    names: list[str]  # of the species
    size: int  # of a state on this rank
    count: int  # of the unknowns on all ranks
    measures: Array  # of each species' own regions
    volume: float
    area: float
    has_cheap_extremes: bool  # whether exact extremes cost far less than a time step

    def global_sum(self, local: Any) -> Array:
        """Add up the ranks' contributions to some numbers."""

    def global_max(self, local: Any) -> Array:
        """Return the greatest of the ranks' values, entry by entry."""

    def uniform(self, levels: Array) -> Array:
        """Return the state in which each species has one value."""

    def repeat(self, factors: Array) -> Array:
        """Return the array whose product with a state scales each species by its factor."""

    def magnitudes(self, y: Array) -> Array:
        """Return a state that is nowhere negative and has the size of |y|, and that `uniform` can scale."""

    def rms(self, *states: Array) -> Array:
        """Return a cheap root mean square, by state (rows) and species (columns)."""

    def integrals(self, y: Array) -> Array:
        """Return ∫ y."""

    def means(self, y: Array) -> Array:
        """Return ∫ y over the measure."""

    def products(self, first: Array, second: Array) -> Array:
        """Return the L2 inner product of two states."""

    def dual(self, y: Array) -> Array:
        """Return the array whose dot product with a state z, summed over the ranks, is Σ ∫ y z."""

    def extremes(self, y: Array, exact: bool = False) -> tuple[Array, Array]:
        """Return the least and the greatest values: those that a run reports if `exact`, or else samples."""

    def region_statistics(self, y: Array) -> dict[str, Table]:
        """Return the mean and the integral, by species and region."""

    def region_measures(self) -> dict[str, float]:
        """Return the volume, area or length of each region."""

    def interpolate(self, field: Field) -> Array:
        """Return the state of a smooth function."""

    def random(self, seed: int) -> Array:
        """Return a state of white noise, which is the same on any number of ranks."""

    def gather(self, y: Array) -> list[Array]:
        """Return, on rank 0, each species at the nodes of its part of the whole mesh."""

    def scatter(self, fields: Sequence[Array] | None) -> Array:
        """Invert `gather`. Rank 0 passes the fields."""

    def to_arrays(self, y: Array, name: str) -> dict[str, Array]:
        """Return this rank's rows of the arrays that a checkpoint holds of a state."""

    def from_arrays(self, arrays: Mapping[str, Array] | None, name: str) -> Array:
        """Invert `to_arrays`. Rank 0 passes the whole arrays."""


class Operator(Protocol):
    """F and M. M is constant, and its rows are zero where a Dirichlet condition holds."""

    is_linear: bool  # whether F is linear in y, but for a source
    is_autonomous: bool  # whether F is free of t
    clips: bool  # whether F depends on which species may be negative
    has_sharp_factors: bool  # whether F has switches or narrow peaks that depend on y
    conserves: bool  # whether time steps keep the conserved totals to the last digits with no help
    # The parameters whose values are built in, as the width of a peak is. `p` must not change them.
    structural_parameters: frozenset[str]

    @property
    def space(self) -> Space:
        """The space of y."""

    def rhs(
        self, y: Array, t: float, p: Parameters, source: Array | float = 0.0, centred: bool = False
    ) -> Array:
        """Return F(y, t, p) + M source. The next call may overwrite the result.

        If `centred`, diffusion acts on y less its means. That is the same F with less rounding.
        """

    def mass(self, y: Array) -> Array:
        """Return M y."""

    def jacobian_product(self, y: Array, t: float, p: Parameters, direction: Array) -> Array:
        """Return ∂F/∂y times a state."""

    def dfdt(self, y: Array, t: float, p: Parameters) -> Array:
        """Return ∂F/∂t."""

    def dfdp(self, y: Array, t: float, p: Parameters, name: str) -> Array:
        """Return the derivative of F with respect to a parameter that is not structural."""

    def rhs_integrals(self, rhs: Array) -> Array:
        """Return ∫ z for each species, where M z is the given right side."""

    def constrain(self, y: Array, t: float, p: Parameters) -> Array:
        """Return a state with its Dirichlet values in place."""

    def diffusivities(self, p: Parameters) -> Array:
        """Return the mean diffusion coefficient of each species, which is inf for a well-mixed one."""

    def kinetic_rate(
        self, y: Array, t: float, p: Parameters, since: LinearisationPoint | None = None, split: bool = False
    ) -> float:
        """Estimate the spectral radius of the Jacobian without diffusion, or of its change since a point.

        With `split`, the reactions on membranes are left out too.
        """

    def activation_rate(self, y: Array, t: float, p: Parameters) -> float:
        """Return the fastest rate at which a species promotes itself."""

    def advection_rate(self, y: Array, t: float, p: Parameters) -> float:
        """Estimate the highest frequency that a flow can give a mode."""

    def unresolved_terms(self, path: Sequence[Array], times: Interval, p: Parameters) -> Array | None:
        """Bound how much F may vary within a step, by switches and narrow peaks; None if it has met none.

        `path` has the states at the step's start, middle and end.
        """

    def driven_negative(self, y: Array, t: float, p: Parameters) -> Array:
        """Tell which clipped species are negative because of their equations, and not by an undershoot."""

    def invaders(self, y: Array, t: float, p: Parameters, rate: float) -> Array:
        """Tell which species would grow faster than a rate, somewhere where they are all but absent."""

    def without_undershoots(self, y: Array, species: Array) -> Array:
        """Return a state in which the marked species are nowhere negative, and have the same amounts."""

    def describe_fault(self, y: Array, t: float, p: Parameters, species: int | None = None) -> str | None:
        """Name a term that has no finite value; or failing that, the given species' largest."""


class Solver(Protocol):
    """Solves with one matrix, whose factors or preconditioner it keeps until it is closed."""

    iterations: int  # of the last solve

    @property
    def is_exact(self) -> bool:
        """Whether its solutions are right but for rounding."""

    def __call__(self, rhs: Array) -> Array:
        """Return the solution. A right side that is not finite gives nan, for the caller to explain."""

    def close(self) -> None:
        """Free the factors."""


@dataclass
class SolverCounts:
    """The work of a run's linear solvers."""

    setups: int = 0
    solves: int = 0
    iterations: int = 0


class ShiftedSolver(Solver, Protocol):
    """A solver for shift·M - ∂F/∂y."""

    largest_diagonal: float


class LinearSolvers(Protocol):
    """Makes solvers for one operator."""

    counts: SolverCounts

    @property
    def operator(self) -> Operator:
        """The operator whose Jacobian they solve with."""

    @property
    def capacity(self) -> int:
        """How many solvers a caller may hold at once."""

    @property
    def setup_cost(self) -> int:
        """About how many time steps cost as much as one new solver. It is never timed, so runs repeat."""

    @property
    def remedy(self) -> str:
        """What a user can try when a solve fails."""

    @property
    def description(self) -> str:
        """The method of the latest solver."""

    def shifted(
        self,
        shift: float,
        at: LinearisationPoint,
        *,
        sizes: Array | None = None,
        split: bool = False,
        inexact: bool = False,
        transposed: bool = False,
    ) -> ShiftedSolver:
        """Set up a solver for shift·M - ∂F/∂y, or for its transpose.

        An iterative solver measures each species' residual against its entry in `sizes`. With `split`, the
        derivatives of the reactions on membranes are left out. An `inexact` solver may solve with another
        matrix that is near this one, but always with the same.
        """

    def time_derivative(self, y: Array, t: float, p: Parameters, guess: Array | None = None) -> Array:
        """Return dy/dt. A guess saves work, and gives the rates of Dirichlet values, which are else 0."""

    def release(self) -> None:
        """Free what closed solvers have left for later ones."""


def mixing_rate(operator: Operator, p: Parameters) -> float:
    """Return D (area/volume)², which is about how fast the fastest diffusion crosses the cell."""
    diffusivities = operator.diffusivities(p)
    fastest = diffusivities[diffusivities < float("inf")].max(initial=0)
    return float(fastest * (operator.space.area / operator.space.volume) ** 2)


def natural_rates(operator: Operator, y: Array, p: Parameters) -> list[float]:
    """Return the rates of the kinetics and of mixing at a steady state, as far as they are not zero."""
    rates = operator.kinetic_rate(y, 0.0, p), mixing_rate(operator, p)
    return [rate for rate in rates if rate > 0] or [1.0]
