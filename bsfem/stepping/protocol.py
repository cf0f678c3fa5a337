"""What stepping, steady states and continuation ask of a discretisation in space.

A state is one array with this rank's unknowns. Every call is collective, and gives all ranks the same numbers
wherever it does not give a state.
"""

from collections.abc import Mapping
from typing import Protocol

from bsfem.arrays import Array

type Anchor = tuple[Array, float]  # a state and a time at which a Jacobian is taken


class System(Protocol):
    """M y' = F(y, t). M is constant, and its rows are zero where a value is fixed."""

    names: list[str]  # of the species
    size: int
    measures: Array  # of each species' own regions
    diffusivities: Array  # the mean of each species, which is inf for a well-mixed one
    totals: Mapping[str, Array]  # the conserved ones, as weights on the species' integrals
    balances: Array  # rows of such weights, also for totals with sources, that an inexact solve must keep
    linear: bool  # F is linear in y, but for a source
    forced: bool  # F depends on t
    conserves: bool  # Its steps keep the totals to the last digits with no help.
    mixing_rate: float  # about how fast transport crosses the cell

    def right_side(self, y: Array, t: float, source: Array | float = 0.0) -> Array:
        """F(y, t) + M source. The next call may overwrite the result."""

    def centre(self, y: Array | None) -> None:
        """Let diffusion act on the departure from y's means. F stays, but fast diffusion rounds less."""

    def time_derivative(self, y: Array, t: float) -> Array:
        """∂F/∂t."""

    def uniform(self, levels: Array) -> Array:
        """The state in which each species has one value."""

    def sizes(self, *states: Array) -> Array:
        """A typical value of each state (rows) and species (columns)."""

    def magnitudes(self, y: Array) -> Array:
        """A state that is about |y|, and that may be multiplied by a uniform one entry by entry."""

    def integrals(self, y: Array) -> Array:
        """∫ y for each species."""

    def amounts(self, right_side: Array) -> Array:
        """∫ z for each species, where M z is the given right side."""

    def fastest_rate(self, y: Array, t: float, beyond: Anchor | None = None, split: bool = False) -> float:
        """The fastest rate in the Jacobian without diffusion, or in its change since an anchor."""

    def fastest_growth(self, y: Array, t: float) -> float:
        """The fastest rate at which a species promotes itself."""

    def culprit(self, y: Array, t: float, species: int | None = None) -> str | None:
        """In words, a term that has no finite value; or failing that, the given species' largest."""

    def constrained(self, y: Array, t: float) -> Array:
        """A state with its fixed values in place."""

    def allow_negative(self, signed: Array) -> bool:
        """Say which species may truly be negative. Returns whether that has any bearing on F."""

    def driven_negative(self, y: Array, t: float) -> Array:
        """Which of the other species are negative because of their equations, and not by an undershoot."""


class Solver(Protocol):
    """Solves with one matrix, whose factors or preconditioner it keeps until it is closed."""

    fastest: float  # the largest rate on the matrix's diagonal

    @property
    def is_exact(self) -> bool:
        """Whether its solutions are right but for rounding."""

    def __call__(self, right_side: Array) -> Array: ...

    def close(self) -> None: ...


class Solvers(Protocol):
    setups: int
    solves: int
    iterations: int

    @property
    def system(self) -> System: ...

    @property
    def capacity(self) -> int:
        """How many solvers a caller may hold at once."""

    @property
    def price(self) -> int:
        """About how many steps cost as much as one new solver. It is never timed, so that runs repeat."""

    @property
    def remedy(self) -> str:
        """What a user can try when a solve fails."""

    @property
    def description(self) -> str: ...

    def rate(self, y: Array, t: float, guess: Array | None = None) -> Array:
        """dy/dt. A guess saves work, and gives the rates of the fixed values, which are otherwise 0."""

    def release(self) -> None:
        """Free what closed solvers have left for later ones."""

    def implicit(
        self,
        shift: float,
        y: Array,
        t: float,
        split: bool = False,
        sizes: Array | None = None,
        roughly: bool = False,
    ) -> Solver:
        """For shift·M - ∂F/∂y; with `split`, without the derivatives of the membranes' reactions.

        An inexact solver measures each species' residual against its entry in `sizes`. With `roughly`, it
        may solve with another matrix that is near this one, but always with the same.
        """
