"""Linear solves: the choice between sweeps, a factorisation and multigrid. All calls are collective."""

import weakref
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from bsfem.arrays import Array
from bsfem.errors import Diverged, log
from bsfem.fem import multigrid, options
from bsfem.fem.blocks import Store
from bsfem.fem.krylov import Workshop
from bsfem.fem.sweeps import Planner, Sweeps
from bsfem.fem.system import System
from bsfem.stepping.means import WithMeans

SWEEPS_FROM = 2000  # unknowns, in 3D; with fewer, Python's share of a sweep outweighs what it saves
ITERATIVE_FROM = 15_000  # unknowns, in 3D
FLAT_RATIO = 40  # in 2D a factorisation stays cheap this many times as far
HELD = 100_000  # unknowns, over all the factorisations that are kept
FACTORISED_UP_TO = 300_000  # unknowns for which a factorisation is used without dire need
PER_STEP = 2200  # unknowns, in 3D, by which a factorisation comes to cost one step more


class Solvers:
    """Makes solvers for one system, and counts their work."""

    def __init__(self, system: System, method: str, tolerance: float) -> None:
        """`tolerance` is relative, and applies to iterative solves."""
        self.system, self.tolerance, self._workshop = system, tolerance, Workshop(system)
        layout, species = system.domain.layout, [s for s in system.model.bulk if not s.mixed]
        # A factorisation costs the square of the unknowns, times the species that share each node.
        sharing = max(1, *(sum(piece in layout.home(s) for s in species) for piece in layout.cell))
        is_solid, is_free = system.domain.dimension == 3, method == "auto" and not options.overridden()
        self._size = system.count * sharing**0.5 / (1 if is_solid else FLAT_RATIO)
        self.iterative = method == "iterative" or (method == "auto" and self._size > ITERATIVE_FROM)
        options.mention_options_files()
        self._needs: dict[float, int] = {}  # by shift, the strength of iterative solver that it took
        self._strongest = 0 if options.overridden() else len(multigrid.SMOOTHERS)
        may_sweep = is_free and is_solid and SWEEPS_FROM < self._size <= ITERATIVE_FROM
        self._planner = Planner(Store(system)) if may_sweep and len(system.names) > 1 else None
        self.description = ""
        self.setups = self.solves = self.iterations = 0

    @property
    def capacity(self) -> int:
        """How many solvers a caller may hold at once."""
        return 1 if self.iterative else min(10, 1 + int(HELD / self._size))

    @property
    def price(self) -> int:
        """In steps. A multigrid's set-up grows no faster than its solves do."""
        per_step = PER_STEP * (2 if self.description == Sweeps.name else 1)
        return 2 if self.iterative else min(round(self._size / per_step) + 1, 8)

    @property
    def remedy(self) -> str:
        """What to try when a solve fails."""
        if options.overridden():
            return "other PETSC_OPTIONS, or none"
        return "solver.method = 'direct'" if self.iterative else "checking that no rate is absurdly large"

    def implicit(
        self,
        shift: float,
        y: Array,
        t: float,
        split: bool = False,
        sizes: Array | None = None,
        roughly: bool = False,
    ) -> WithMeans:
        """A solver for  shift·M - ∂F/∂y."""
        matrix, columns = self.system.linearised(shift, y, t, split)
        diagonal = matrix.getDiagonal()
        fastest = diagonal.norm(PETSc.NormType.INFINITY)
        diagonal.destroy()
        sweeps = None
        if roughly and self._planner and sizes is not None:
            is_partial = not (self.system.linear or self.system.largest([y.any()])[0])
            sweeps = self._planner(matrix, shift, is_partial, sizes)
        if sweeps:
            matrix.destroy()
            self.setups, self.description = self.setups + 1, sweeps.name
        return WithMeans(sweeps or Coupled(matrix, shift, self, self._weights(sizes)), columns, self, fastest)

    def for_estimates(self) -> "Solvers":
        """Solvers for two digits, whose work is not counted and whose failure changes nothing here."""
        other = copy(self)
        other.tolerance, other._needs = 1e-2, dict(self._needs)
        other._strongest = max(self._strongest - (self._size > FACTORISED_UP_TO), 0)
        return other

    def for_many_solves(self, method: str, spares: list[Any]) -> "Solvers":
        """Solvers for ten digits, which a factorisation gives far sooner than a multigrid if it fits.

        `spares` is shared between systems with one pattern of entries, as in `Workshop`.
        """
        fits = self._size <= FACTORISED_UP_TO
        other = Solvers(self.system, "direct" if method == "auto" and fits else method, 1e-10)
        other._workshop = Workshop(self.system, spares)
        return other

    def krylov(self, matrix: Any, shift: float) -> Any:
        """PETSc's solver for a matrix, set up. It takes the matrix over."""
        if self.iterative:
            ksp = self._workshop.iterative(matrix, self.tolerance, self._strength(shift))
        else:
            ksp = self._workshop.direct(matrix, self.tolerance, min(2, self.capacity - 1))
        self.setups += 1
        self.description = f"{ksp.getType()} with {ksp.pc.getType()}"
        return ksp

    def escalate(self, shift: float) -> bool:
        """After an iterative solve has failed: whether there is a surer solver for this shift."""
        if not self.iterative or (strength := self._strength(shift) + 1) > self._strongest:
            return False
        if strength == len(multigrid.SMOOTHERS):
            log.info("multigrid fails on this matrix; using compressed factors, which need more memory.")
        self._needs[shift] = strength
        return True

    def retire(self, ksp: Any) -> None:
        self._workshop.retire(ksp, min(2, self.capacity))

    def release(self) -> None:
        self._workshop.release()
        if self._planner:
            self._planner.store.release(0)

    def rate(self, y: Array, t: float, guess: Array | None = None) -> Array:
        rate = np.zeros(len(y)) if guess is None else guess
        return rate + self.over_mass(self.system.right_side(y, t, -rate), 1e-10 if guess is None else 1e-2)

    def over_mass(self, right_side: Array, tolerance: float) -> Array:
        """The solution of M x = right_side, which is 0 at the fixed values."""
        system, ksp = self.system, self._mass_solver
        residual = right_side * system.free
        # Each species is brought to size 1, so that all are solved for equally well.
        sizes = system.uniform(np.where((sizes := system.sizes(residual)[0]) > 0, sizes, 1.0))
        x, b = ksp.getOperators()[0].createVecs()
        b.array[:] = residual / sizes
        ksp.setTolerances(rtol=tolerance, atol=1e-300)
        ksp.solve(b, x)
        if ksp.getConvergedReason() < 0:
            raise Diverged("the rate of change cannot be computed: is the state or the mesh degenerate?")
        return sizes * x.array_r

    def _strength(self, shift: float) -> int:
        """A smaller shift makes a harder matrix."""
        return max((strength for other, strength in self._needs.items() if other >= shift), default=0)

    def _weights(self, sizes: Array | None) -> Array | None:
        """Factors for the rows of species whose units are a thousand times smaller than another's."""
        if not self.iterative or sizes is None or not (sizes > 0).any():
            return None
        thousands = np.floor(np.log10(sizes.max() / np.where(sizes > 0, sizes, sizes.max())) / 3)
        return self.system.uniform(1e3**thousands) if thousands.any() else None

    @cached_property
    def _mass_solver(self) -> Any:
        sizes, comm = ((self.system.size, self.system.count),) * 2, self.system.comm
        mass = PETSc.Mat().createPython(sizes, _Mass(self.system), comm)
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(mass)
        ksp.setType("cg")
        ksp.pc.setType("jacobi")
        return ksp


class _Mass:
    """M for PETSc, with no copy of the spaces' own. The rows of fixed values are those of the identity."""

    def __init__(self, system: System) -> None:
        self.system = weakref.proxy(system)

    def mult(self, _: Any, x: Any, result: Any) -> None:
        system, values = self.system, x.array_r
        result.array[:] = system.as_right_side(system.weighted(values * system.free)) + values * ~system.free

    def getDiagonal(self, _: Any, result: Any) -> None:
        system = self.system
        diagonal = np.concatenate([space.mass.getDiagonal().array_r for space in system.spaces])
        result.array[:] = system.as_right_side(diagonal) + ~system.free


class Coupled:
    """Solves with a whole sparse matrix, whose rows may be weighted."""

    def __init__(self, matrix: Any, shift: float, maker: Solvers, weights: Array | None) -> None:
        self._x, self._b = matrix.createVecs()
        self.maker, self._shift, self._weights, self.count = maker, shift, weights, 0
        if weights is not None:
            self._b.array[:] = weights
            matrix.diagonalScale(self._b)
        self._set_up(matrix)

    @property
    def is_exact(self) -> bool:
        return bool(self.ksp.getType() == "preonly")

    def __call__(self, right_side: Array) -> Array:
        self._b.array[:] = right_side if self._weights is None else right_side * self._weights
        if not self._b.norm() < np.inf:
            return np.full(len(right_side), np.nan)
        self.ksp.solve(self._b, self._x)
        self.count = self.ksp.getIterationNumber()
        if (code := self.ksp.getConvergedReason()) >= 0:
            return np.array(self._x.array_r)
        if self.maker.escalate(self._shift):
            matrix = self.ksp.getOperators()[0]
            self.ksp.destroy()
            self._set_up(matrix)
            return self(right_side)
        reasons = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
        raise Diverged(f"the linear solve diverged ({reasons.get(code, code)})")

    def close(self) -> None:
        self._x.destroy()
        self._b.destroy()
        self.maker.retire(self.ksp)

    def _set_up(self, matrix: Any) -> None:
        self.ksp = self.maker.krylov(matrix, self._shift)
        if self._weights is not None:  # A small species' rows may now outweigh those of the large ones.
            self.ksp.rtol /= 30
