"""Solving with shift - ∂F/∂y on a series.

Diffusion and the bulk reactions are diagonal in the modes, so a solve reduces to the membrane's values z:

    z = z₀ + Γ_l J z,

where Γ_l is the response to a flux or a reaction of degree l. With J averaged over the sphere, each harmonic
stands alone. What J varies is taken by a few corrections, or by GMRES. The solution is built from J z, and so
keeps the totals however rough z is.
"""

from collections.abc import Callable

import numpy as np

from bsfem.arrays import Array
from bsfem.core.low_rank import WoodburySolver
from bsfem.core.parameters import Parameters
from bsfem.core.protocols import LinearisationPoint, SolverCounts
from bsfem.errors import Diverged
from bsfem.spectral.gmres import gmres
from bsfem.spectral.operator import SpectralOperator
from bsfem.spectral.options import SOLVERS
from bsfem.spectral.series import Series
from bsfem.spectral.varying import Varying


class Diffusion:
    """The inverse of the part that needs no grid: shift + diffusion - the bulk reactions A."""

    def __init__(self, space: Series, diffusivities: Array, shift: float, reactions: Array) -> None:
        self.space = space
        b = space.b
        n = len(space.names)
        inside, outside = (shift + part for part in space.decays(diffusivities))
        # By degree, mode and two species.
        matrices = (
            np.eye(b) * np.moveaxis(inside, 0, -1)[..., None]
            - reactions * np.moveaxis(space.present, 0, -1)[..., None]
        )
        inverses = _inverse(matrices)
        ends = np.moveaxis(space.ends, 0, -1)
        self.responses = np.zeros((space.degree + 1, n, n))  # Γ
        self.responses[:, :b, :b] = 3 / space.radius * np.einsum("lni,lnij,lnj->lij", ends, inverses, ends)
        self.responses[:, range(b, n), range(b, n)] = 1 / outside.T
        own = inverses[..., range(b), range(b)].transpose(2, 0, 1)
        self._diagonal = space.by_coefficient([own, 1 / outside])
        links = np.argwhere(inverses.any(axis=(0, 1)) & ~np.eye(b, dtype=bool))
        self._links = [(i, j, inverses[space.l, :, i, j]) for i, j in links]

    def __call__(self, rhs: Array) -> Array:
        result = self._diagonal * rhs
        for i, j, factors in self._links:
            self.space.parts(result)[0][i] += factors * self.space.parts(rhs)[0][j]
        return result


class Local:
    """Solves with the Jacobian in which the means are held still."""

    is_exact = True  # in all that bears on the totals

    def __init__(
        self,
        space: Series,
        tolerance: float,
        diffusion: Diffusion,
        varying: Varying,
        jacobian: Array,
        sizes: Array,
    ) -> None:
        """`jacobian` is the mean."""
        self._tolerance = tolerance
        self._diffusion = diffusion
        self._jacobian = jacobian
        self.iterations = 0
        self.space = space
        closed = _inverse(np.eye(len(jacobian)) - diffusion.responses @ jacobian)
        self._closed, self._feedback = (
            np.moveaxis(matrices, 0, -1).take(space.l, axis=-1)
            for matrices in (closed, closed @ diffusion.responses @ varying.mixing)
        )
        self._varying = varying
        self._columns = varying.columns
        self._loop = self._feedback[self._columns]
        self._sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)[self._columns, None]
        self._corrections: int | None = None if self._columns else 0
        self._inverse: Callable[[Array], Array] | None = None

    def factorise(self) -> None:
        """Factorise the system, to be used in place of GMRES, if the factors are small enough."""
        from bsfem.spectral.factors import factorised

        if self._columns:
            self._inverse = factorised(self._varying, np.moveaxis(self._loop, -1, 0))

    def settle(self, z: Array) -> None:
        """Take smooth slopes and a fixed number of corrections, if they will do: each is just another W."""
        if self._columns:
            gains = (np.abs(self._loop).max(axis=2) / self._sizes).max(axis=0)
            self._varying = self._varying.smoothed(
                SOLVERS.inexact_error / (np.outer(gains, self._sizes) + 1e-300)
            )
            error = z[self._columns] + self._sizes * (np.arange(z.shape[1]) == 0)
            error = error / np.linalg.norm(error / self._sizes)
            ratios = []
            for _ in range(3):
                error = _times(self._loop, self._varying(error))
                ratios.append(np.linalg.norm(error / self._sizes))
                error /= ratios[-1] or 1.0
            rate = max(ratios[1:])
            self._corrections = next(
                (k for k in range(SOLVERS.most_corrections + 1) if rate ** (k + 1) < SOLVERS.inexact_error),
                None,
            )

    def __call__(self, rhs: Array) -> Array:
        space = self.space
        start = self._diffusion(rhs)
        z = plain = _times(self._closed, space.traces(start))
        rounds = self._corrections
        self.iterations = 1 + (rounds or 0)
        if rounds is None:
            z = plain.copy()
            rounds = 1
            z[self._columns] = (self._inverse or self._iterated)(plain[self._columns])
        for _ in range(rounds):
            products = self._varying(z[self._columns])
            z = plain + _times(self._feedback, products)
        terms = self._jacobian @ z
        if rounds:
            terms += self._varying.mixing @ products
        start += self._diffusion(space.loaded(terms))
        return start

    def close(self) -> None:
        pass

    def _iterated(self, plain: Array) -> Array:
        right = (plain / self._sizes).ravel()
        found, self.iterations = gmres(self._reduced, right, self._tolerance, SOLVERS.most_iterations)
        return found.reshape(len(self._columns), -1) * self._sizes

    def _reduced(self, scaled: Array) -> Array:
        z = scaled.reshape(len(self._columns), -1) * self._sizes
        return scaled - (_times(self._loop, self._varying(z)) / self._sizes).ravel()


class SpectralSolvers:
    """The `LinearSolvers` of `core.protocols`. If it `factorises`, it does so in place of GMRES."""

    capacity = 10
    setup_cost = 2
    description = "spectral"
    remedy = "a smaller time.max_step, or finite elements"

    def __init__(self, operator: SpectralOperator, tolerance: float, factorises: bool = False) -> None:
        self.operator = operator
        self.tolerance = tolerance
        self.counts = SolverCounts()
        self._factorises = factorises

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
        operator = self.operator
        space = operator.space
        rings = operator.membrane.rings
        n = len(space.names)
        kept = space.b if split else n
        slopes = {key: slope for key, slope in operator.slopes(at.y, at.t, at.p).items() if key[0] < kept}
        jacobian = operator.mean_jacobian(slopes, at.p) * (np.arange(n) < kept)[:, None]
        uneven = {
            (i, j): slope - rings.mean(slope)
            for (i, j), slope in slopes.items()
            if j < n and np.ptp(slope) > 1e-14 * np.abs(slope).max()
        }
        reactions, _, by_means = operator.bulk(space.means(at.y), at.t, at.p)
        columns = {
            j: space.loaded(operator.membrane.projected([slopes.get((i, n + j), 0.0) for i in range(n)]))
            + space.uniform(np.pad(by_means[:, j], (0, n - space.b)))
            for j in range(n)
            if by_means[:, j].any() or any(key[1] == n + j for key in slopes)
        }
        if transposed:
            jacobian = jacobian.T
            reactions = reactions.T
            uneven = {(j, i): slope for (i, j), slope in uneven.items()}
        diffusion = Diffusion(space, operator.diffusivities(at.p), shift, reactions)
        sizes = space.rms(at.y)[0] if sizes is None else sizes
        local = Local(space, self.tolerance, diffusion, Varying.of(rings, uneven, n), jacobian, sizes)
        if inexact:
            local.settle(space.traces(at.y))
        elif self._factorises:
            local.factorise()
        self.counts.setups += 1
        largest = shift + np.abs(jacobian.diagonal()).max()
        solver = _Transposed(local) if transposed else local
        return WoodburySolver(solver, columns, space, self.counts, largest, transposed)

    def time_derivative(self, y: Array, t: float, p: Parameters, guess: Array | None = None) -> Array:
        return self.operator.rhs(y, t, p)

    def release(self) -> None:
        pass


class _Transposed:
    """Undoes the weights of the L2 adjoint, which `Local` solves with if its derivatives are transposed."""

    is_exact = True

    def __init__(self, adjoint: Local) -> None:
        self._adjoint = adjoint
        self._weights = adjoint.space.repeat(adjoint.space.measures)
        self.iterations = 0

    def __call__(self, rhs: Array) -> Array:
        solution = self._weights * self._adjoint(rhs / self._weights)
        self.iterations = self._adjoint.iterations
        return solution

    def close(self) -> None:
        pass


def _inverse(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        raise Diverged("the linear solve met a singular matrix") from None


def _times(matrices: Array, fields: Array) -> Array:
    """With a matrix for each harmonic, which is the last axis of both."""
    return np.einsum("ijh,jh->ih", matrices, fields)
