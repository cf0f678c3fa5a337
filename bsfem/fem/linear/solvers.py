"""The choice between Gauss-Seidel sweeps, a factorisation and multigrid. All calls are collective."""

import weakref
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.core.low_rank import WoodburySolver
from bsfem.core.parameters import Parameters
from bsfem.core.protocols import LinearisationPoint, SolverCounts
from bsfem.errors import Diverged, log
from bsfem.fem.linear import multigrid, petsc_options
from bsfem.fem.linear.factor_cache import FactorCache
from bsfem.fem.linear.factory import SolverFactory
from bsfem.fem.linear.gauss_seidel import GaussSeidelPlanner
from bsfem.fem.linear.options import LINEAR
from bsfem.fem.operator import FiniteElementOperator


class PetscSolvers:
    """The `LinearSolvers` of `core.protocols`. `tolerance` is relative, and applies to iterative solves."""

    def __init__(self, operator: FiniteElementOperator, method: str, tolerance: float) -> None:
        self.operator = operator
        self.tolerance = tolerance
        self.counts = SolverCounts()
        self.description = ""
        space = operator.space
        layout = space.domain.layout
        is_solid = space.domain.dimension == 3
        homes = [layout.home(species) for species in space.species if not species.mixed]
        sharing = max(1, *(sum(tag in home for home in homes) for tag in layout.cell))
        self._size = space.count * sharing**0.5 / (1 if is_solid else LINEAR.flat_ratio)
        self.is_iterative = method == "iterative" or (method == "auto" and self._size > LINEAR.iterative_from)
        petsc_options.mention_options_files()
        self._factory = SolverFactory(space)
        self._cheapness = 1  # of the latest set-up, against a factorisation of the whole matrix
        self._strengths: dict[float, int] = {}  # by shift, the strength of iterative solver that it took
        self._strongest = 0 if petsc_options.overridden() else len(multigrid.SMOOTHERS)
        is_free = method == "auto" and not petsc_options.overridden()
        may_sweep = (
            is_solid and len(space.names) > 1 and LINEAR.sweeps_from < self._size <= LINEAR.iterative_from
        )
        self._planner = GaussSeidelPlanner(FactorCache(space)) if is_free and may_sweep else None

    @property
    def capacity(self) -> int:
        if self.is_iterative:
            return 1
        return min(LINEAR.most_solvers, 1 + int(LINEAR.held_size / self._size))

    @property
    def setup_cost(self) -> int:
        if self.is_iterative:
            return LINEAR.multigrid_cost
        steps = self._size / (LINEAR.size_per_step * self._cheapness)
        return min(round(steps) + 1, LINEAR.most_cost)

    @property
    def remedy(self) -> str:
        if petsc_options.overridden():
            return "other PETSC_OPTIONS, or none"
        return "solver.method = 'direct'" if self.is_iterative else "checking that no rate is absurdly large"

    def shifted(
        self,
        shift: float,
        at: LinearisationPoint,
        *,
        sizes: Array | None = None,
        split: bool = False,
        inexact: bool = False,
        transposed: bool = False,
    ) -> WoodburySolver:
        space = self.operator.space
        matrix, columns = self.operator.shifted_matrix(shift, at, split)
        diagonal = matrix.getDiagonal()
        largest = diagonal.norm(PETSc.NormType.INFINITY)
        diagonal.destroy()
        if transposed:
            matrix.transpose()
        sweeps = None
        if inexact and self._planner and sizes is not None and not transposed:
            is_partial = not (self.operator.is_linear or space.global_max(at.y.any()))
            sweeps = self._planner(matrix, shift, is_partial, sizes)
        if sweeps:
            matrix.destroy()
            self._count_setup(sweeps.name, sweeps.cheapness)
        local = sweeps or CoupledSolver(matrix, shift, self, self._row_weights(sizes))
        return WoodburySolver(local, columns, space, self.counts, largest, transposed)

    def time_derivative(self, y: Array, t: float, p: Parameters, guess: Array | None = None) -> Array:
        start = np.zeros(len(y)) if guess is None else guess
        return start + self.solve_mass(self.operator.rhs(y, t, p, -start), 1e-10 if guess is None else 1e-2)

    def release(self) -> None:
        self._factory.release()
        if self._planner:
            self._planner.cache.release(0)

    def solve_mass(self, rhs: Array, tolerance: float) -> Array:
        """Return the solution of M x = rhs that is 0 where a Dirichlet condition holds."""
        space = self.operator.space
        ksp = self._mass_solver
        residual = rhs * self.operator.is_free
        # Each species is brought to size 1, so that all are solved for equally well.
        sizes = space.rms(residual)[0]
        scales = space.uniform(np.where(sizes > 0, sizes, 1.0))
        x, b = ksp.getOperators()[0].createVecs()
        b.array[:] = residual / scales
        ksp.setTolerances(rtol=tolerance, atol=1e-300)
        ksp.solve(b, x)
        if ksp.getConvergedReason() < 0:
            raise Diverged("the rate of change cannot be computed: is the state or the mesh degenerate?")
        return scales * x.array_r

    def for_estimates(self) -> Self:
        """Return solvers for two digits, whose work is not counted and whose failure changes nothing here."""
        other = copy(self)
        other.tolerance = 1e-2
        other.counts = SolverCounts()
        other._strengths = dict(self._strengths)
        other._strongest = max(self._strongest - (self._size > LINEAR.factorised_up_to), 0)
        return other

    def for_many_solves(self, method: str, spares: list[Any]) -> Self:
        """Return solvers for ten digits, which a factorisation gives far sooner than multigrid if it fits.

        `spares` is shared between operators with one pattern of entries, as in `SolverFactory`.
        """
        fits = self._size <= LINEAR.factorised_up_to
        other = type(self)(self.operator, "direct" if method == "auto" and fits else method, 1e-10)
        other._factory = SolverFactory(self.operator.space, spares)
        return other

    def new_ksp(self, matrix: Any, shift: float) -> Any:
        """Set up PETSc's solver for a matrix, which it takes over."""
        if self.is_iterative:
            ksp = self._factory.iterative(matrix, self.tolerance, self._strength(shift))
        else:
            ksp = self._factory.direct(matrix, self.tolerance, min(2, self.capacity - 1))
        self._count_setup(f"{ksp.getType()} with {ksp.pc.getType()}", 1)
        return ksp

    def escalate(self, shift: float) -> bool:
        """After an iterative solve has failed, choose a surer solver for its shift. Tell if there is one."""
        strength = self._strength(shift) + 1
        if not self.is_iterative or strength > self._strongest:
            return False
        if strength == len(multigrid.SMOOTHERS):
            log.info("multigrid fails on this matrix; using compressed factors, which need more memory.")
        self._strengths[shift] = strength
        return True

    def retire(self, ksp: Any) -> None:
        """Take back a solver that is done with."""
        self._factory.retire(ksp, min(2, self.capacity))

    def _count_setup(self, description: str, cheapness: int) -> None:
        self.counts.setups += 1
        self.description = description
        self._cheapness = cheapness

    def _strength(self, shift: float) -> int:
        """A smaller shift makes a harder matrix."""
        return max((strength for other, strength in self._strengths.items() if other >= shift), default=0)

    def _row_weights(self, sizes: Array | None) -> Array | None:
        """Factors for the rows of species whose units are a thousand times smaller than another's."""
        if not self.is_iterative or sizes is None or not (sizes > 0).any():
            return None
        thousands = np.floor(np.log10(sizes.max() / np.where(sizes > 0, sizes, sizes.max())) / 3)
        return self.operator.space.uniform(1e3**thousands) if thousands.any() else None

    @cached_property
    def _mass_solver(self) -> Any:
        space = self.operator.space
        mass = PETSc.Mat().createPython(((space.size, space.count),) * 2, _Mass(self.operator), space.comm)
        ksp = PETSc.KSP().create(space.comm)
        ksp.setOperators(mass)
        ksp.setType("cg")
        ksp.pc.setType("jacobi")
        return ksp


class _Mass:
    """M for PETSc, with no copy of the spaces' own. Dirichlet rows are those of the identity."""

    def __init__(self, operator: FiniteElementOperator) -> None:
        # PETSc puts off freeing this in parallel, and must not keep the operator's communicators so long.
        self.operator = weakref.proxy(operator)

    def mult(self, _: Any, x: Any, result: Any) -> None:
        is_free = self.operator.is_free
        result.array[:] = self.operator.mass(x.array_r * is_free) + x.array_r * ~is_free

    def getDiagonal(self, _: Any, result: Any) -> None:
        diagonal = np.concatenate([own.mass.getDiagonal().array_r for own in self.operator.space.factors])
        result.array[:] = self.operator.from_moments(diagonal) + ~self.operator.is_free


class CoupledSolver:
    """Solves with a whole sparse matrix, whose rows may be weighted."""

    def __init__(self, matrix: Any, shift: float, maker: PetscSolvers, weights: Array | None) -> None:
        self._x, self._b = matrix.createVecs()
        self._maker = maker
        self._shift = shift
        self._weights = weights
        self.iterations = 0
        if weights is not None:
            self._b.array[:] = weights
            matrix.diagonalScale(self._b)
        self._set_up(matrix)

    @property
    def is_exact(self) -> bool:
        return bool(self.ksp.getType() == "preonly")

    def __call__(self, rhs: Array) -> Array:
        self._b.array[:] = rhs if self._weights is None else rhs * self._weights
        if not self._b.norm() < np.inf:
            return np.full(len(rhs), np.nan)
        self.ksp.solve(self._b, self._x)
        self.iterations = self.ksp.getIterationNumber()
        if (code := self.ksp.getConvergedReason()) >= 0:
            return np.array(self._x.array_r)
        if self._maker.escalate(self._shift):
            matrix = self.ksp.getOperators()[0]
            self.ksp.destroy()
            self._set_up(matrix)
            return self(rhs)
        reasons = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
        raise Diverged(f"the linear solve diverged ({reasons.get(code, code)})")

    def close(self) -> None:
        self._x.destroy()
        self._b.destroy()
        self._maker.retire(self.ksp)

    def _set_up(self, matrix: Any) -> None:
        self.ksp = self._maker.new_ksp(matrix, self._shift)
        if self._weights is not None:  # A small species' rows may now outweigh those of the large ones.
            self.ksp.rtol /= 30
