"""The thresholds by which a linear solver is chosen."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LinearSolverOptions:
    """A *size* is the unknowns times the root of the species that share a node, for a mesh in 3D.

    A factorisation costs about the square of that. The figures were timed with MUMPS on balls and rods.
    """

    # In 2D a factorisation stays cheap up to this many times as many unknowns.
    flat_ratio: float = 40
    # Below this size, Python's share of a Gauss-Seidel sweep outweighs what the smaller factors save.
    sweeps_from: float = 2000
    # Above this size, multigrid is quicker than the factorisations of a run.
    iterative_from: float = 15_000
    # Up to this size a factorisation fits in a few gigabytes, and is used where many digits are wanted.
    factorised_up_to: float = 300_000
    # The sum of the sizes of the factorisations that a run keeps, which bounds their memory.
    held_size: float = 100_000
    # Steps span few powers of 2 at one time, each with two kinds of Jacobian.
    most_solvers: int = 10
    # The size by which a factorisation comes to cost one time step more.
    size_per_step: float = 2200
    # In time steps. Waiting longer for a new step size loses more than the set-up costs.
    most_cost: int = 8
    # In time steps. A multigrid's set-up grows no faster than its solves do.
    multigrid_cost: int = 2
    # Unknowns from which memory counts for more than a first guess from many earlier solutions.
    few_guesses_from: int = 400_000
    # Nodes of one species on the coarsest level, which is factorised.
    coarsest_nodes: int = 1500
    # Entries of a block from which MUMPS's dense kernels repay its overhead.
    frontal_from: int = 30_000
    # Idle factors of one pattern that are left alone, since the next matrix often has their blocks again.
    spare_factors: int = 2
    # Unknowns up to which the patterns of matrix products are kept, since Jacobians are then many.
    kept_products_up_to: int = 20_000
    # Of each species' change: what the sweeps may miss. At 0.05 the Min model needs far more steps.
    sweep_error: float = 0.02
    # The same where the nonlinear terms are explicit anyway.
    explicit_sweep_error: float = 0.15
    # Half the first: what a species may miss by not waiting for another's result.
    weak_coupling: float = 0.01
    # Shares of a change that comes back through another species, from which the two are factorised together.
    # The second is tried if the first needs too many sweeps.
    strong_couplings: tuple[float, float] = 0.1, 0.01
    # With more, one solve with the factors of the whole matrix is cheaper.
    most_sweeps: int = 4


LINEAR = LinearSolverOptions()
