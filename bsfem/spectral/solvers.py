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
from bsfem.errors import Diverged
from bsfem.spectral.gmres import gmres
from bsfem.spectral.system import System
from bsfem.spectral.varying import Varying
from bsfem.stepping.means import WithMeans

LEFT = 0.02  # of a solution: what a rough solve may miss
MOST_CORRECTIONS = 3
MOST_ITERATIONS = 400


class Diffusion:
    """The inverse of the part that needs no grid: shift + diffusion - the bulk reactions A."""

    def __init__(self, system: System, shift: float, reactions: Array) -> None:
        self.system, b, n = system, system.b, len(system.names)
        inside, outside = (shift + part for part in system.decays)
        # By degree, mode and two species.
        matrices = (
            np.eye(b) * np.moveaxis(inside, 0, -1)[..., None]
            - reactions * np.moveaxis(system.present, 0, -1)[..., None]
        )
        inverses, ends = _inverse(matrices), np.moveaxis(system.ends, 0, -1)
        self.responses = np.zeros((system.degree + 1, n, n))  # Γ
        self.responses[:, :b, :b] = 3 / system.radius * np.einsum("lni,lnij,lnj->lij", ends, inverses, ends)
        self.responses[:, range(b, n), range(b, n)] = 1 / outside.T
        own = inverses[..., range(b), range(b)].transpose(2, 0, 1)
        self._diagonal = np.concatenate([part[:, system.l].ravel() for part in (own, 1 / outside)])
        links = np.argwhere(inverses.any(axis=(0, 1)) & ~np.eye(b, dtype=bool))
        self._links = [(i, j, inverses[system.l, :, i, j]) for i, j in links]

    def __call__(self, right_side: Array) -> Array:
        result = self._diagonal * right_side
        for i, j, factors in self._links:
            self.system.parts(result)[0][i] += factors * self.system.parts(right_side)[0][j]
        return result


class Local:
    """Solves with the Jacobian in which the means are held still."""

    is_exact = True  # in all that bears on the totals

    def __init__(
        self, maker: "Solvers", diffusion: Diffusion, varying: Varying, jacobian: Array, sizes: Array
    ) -> None:
        """`jacobian` is the mean."""
        self.maker, self._diffusion, self._jacobian, self.count = maker, diffusion, jacobian, 0
        system = self.system = maker.system
        closed = _inverse(np.eye(len(jacobian)) - diffusion.responses @ jacobian)
        self._closed, self._feedback = (
            np.moveaxis(matrices, 0, -1).take(system.l, axis=-1)
            for matrices in (closed, closed @ diffusion.responses @ varying.mixing)
        )
        self._varying, self._columns = varying, varying.columns
        self._loop = self._feedback[self._columns]
        self._sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)[self._columns, None]
        self._corrections: int | None = None if self._columns else 0
        self._inverse: Callable[[Array], Array] | None = None

    def factorise(self) -> None:
        """In place of GMRES, if the factors are small enough."""
        from bsfem.spectral.factors import factorised

        if self._columns:
            self._inverse = factorised(self._varying, np.moveaxis(self._loop, -1, 0))

    def settle(self, z: Array) -> None:
        """Take smooth slopes and a fixed number of corrections, if they will do: each is just another W."""
        if self._columns:
            gains = (np.abs(self._loop).max(axis=2) / self._sizes).max(axis=0)
            self._varying = self._varying.smoothed(LEFT / (np.outer(gains, self._sizes) + 1e-300))
            error = z[self._columns] + self._sizes * (np.arange(z.shape[1]) == 0)
            error, ratios = error / np.linalg.norm(error / self._sizes), []
            for _ in range(3):
                error = _times(self._loop, self._varying(error))
                ratios.append(np.linalg.norm(error / self._sizes))
                error /= ratios[-1] or 1.0
            rate = max(ratios[1:])
            self._corrections = next((k for k in range(MOST_CORRECTIONS + 1) if rate ** (k + 1) < LEFT), None)

    def __call__(self, right_side: Array) -> Array:
        system, start = self.system, self._diffusion(right_side)
        z = plain = _times(self._closed, system.traces(start))
        rounds = self._corrections
        self.count = 1 + (rounds or 0)
        if rounds is None:
            z, rounds = plain.copy(), 1
            z[self._columns] = (self._inverse or self._iterated)(plain[self._columns])
        for _ in range(rounds):
            products = self._varying(z[self._columns])
            z = plain + _times(self._feedback, products)
        terms = self._jacobian @ z
        if rounds:
            terms += self._varying.mixing @ products
        start += self._diffusion(system.loaded(terms))
        return start

    def close(self) -> None:
        pass

    def _iterated(self, plain: Array) -> Array:
        right = (plain / self._sizes).ravel()
        found, self.count = gmres(self._reduced, right, self.maker.tolerance, MOST_ITERATIONS)
        return found.reshape(len(self._columns), -1) * self._sizes

    def _reduced(self, scaled: Array) -> Array:
        z = scaled.reshape(len(self._columns), -1) * self._sizes
        return scaled - (_times(self._loop, self._varying(z)) / self._sizes).ravel()


class Solvers:
    """As in `stepping.protocol`."""

    capacity, price, description = 10, 2, "spectral"
    remedy = "a smaller time.max_step, or finite elements"

    def __init__(self, system: System, tolerance: float, factorises: bool = False) -> None:
        self.system, self.tolerance, self._factorises = system, tolerance, factorises
        self.setups = self.solves = self.iterations = 0

    def implicit(
        self,
        shift: float,
        y: Array,
        t: float,
        split: bool = False,
        sizes: Array | None = None,
        roughly: bool = False,
    ) -> WithMeans:
        system, n = self.system, len(self.system.names)
        kept = system.b if split else n
        slopes = {key: slope for key, slope in system.slopes(y, t).items() if key[0] < kept}
        jacobian = system.mean_jacobian(slopes) * (np.arange(n) < kept)[:, None]
        uneven = {
            (i, j): slope - system.membrane.rings.mean(slope)
            for (i, j), slope in slopes.items()
            if j < n and np.ptp(slope) > 1e-14 * np.abs(slope).max()
        }
        reactions, _, by_means = system.bulk(y[system.starts], t)
        sizes = system.sizes(y)[0] if sizes is None else sizes
        varying = Varying.of(system.membrane.rings, uneven, n)
        local = Local(self, Diffusion(system, shift, reactions), varying, jacobian, sizes)
        if roughly:
            local.settle(system.traces(y))
        elif self._factorises:
            local.factorise()
        columns = {
            j: system.loaded(system.membrane.projected([slopes.get((i, n + j), 0.0) for i in range(n)]))
            + system.uniform(np.pad(by_means[:, j], (0, n - system.b)))
            for j in range(n)
            if by_means[:, j].any() or any(key[1] == n + j for key in slopes)
        }
        self.setups += 1
        return WithMeans(local, columns, self, shift + np.abs(jacobian.diagonal()).max())

    def rate(self, y: Array, t: float, guess: Array | None = None) -> Array:
        return self.system.right_side(y, t)

    def release(self) -> None:
        pass


def _inverse(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        raise Diverged("the linear solve met a singular matrix") from None


def _times(matrices: Array, fields: Array) -> Array:
    """With a matrix for each harmonic, which is the last axis of both."""
    return np.einsum("ijh,jh->ih", matrices, fields)
