"""The time schemes, as tables for one engine.

Each is a linearly implicit Runge-Kutta method (a W-method) for M y' = F(y, t). It treats a matrix W
implicitly and the rest, F - W y, explicitly, and it keeps its order whatever W is. A step is

    (M/(h γ) - W) k_i = F(y + Σ_j a_ij k_j, t + α_i h) + M Σ_j c_ij k_j / h + γ_i h ∂F/∂t,
    y_new = y + Σ_i m_i k_i.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from bsfem.arrays import Array


@dataclass(frozen=True)
class Tableau:
    """Coefficients as the literature prints them. A scheme's last stage must be its solution."""

    order: int
    alpha: tuple[tuple[float, ...], ...]
    gamma: tuple[tuple[float, ...], ...]
    embedded: tuple[float, ...] | None = None  # weights of one order less
    b: tuple[float, ...] | None = None  # the weights, if they are not those of the last stage

    @property
    def adaptive(self) -> bool:
        """Whether it has an embedded error estimate."""
        return self.embedded is not None

    @cached_property
    def weights(self) -> Array:
        """The b of the tableau."""
        return np.array(self.b) if self.b else np.add(self.alpha[-1], self.gamma[-1])

    @cached_property
    def midpoint(self) -> Array:
        """Weights like m for the middle of a step. They have order 2, and the least error of order 3."""
        alpha = np.array(self.alpha)
        gamma = np.array(self.gamma)
        if len(alpha) == 1:
            return self.transformed[2] / 2
        a = alpha.sum(axis=1)
        g = gamma.sum(axis=1)
        conditions = np.array([np.ones(len(a)), a, g, a**2 / 2, alpha @ a, alpha @ g, gamma @ a, gamma @ g])
        values = np.array([1 / 2, 1 / 8, 0, 1 / 48, 1 / 48, 0, 0, 0])
        emphasis = np.where(np.arange(len(values)) < 3, 1e6, 1)
        weights = np.linalg.lstsq(emphasis[:, None] * conditions, emphasis * values)[0]
        return weights @ np.linalg.inv(gamma)

    @cached_property
    def transformed(self) -> tuple[Array, Array, Array, Array]:
        """The a, c and m of the module's formula, and the weights of the error estimate."""
        inverse = np.linalg.inv(self.gamma)
        error = self.weights - (self.embedded or self.weights)
        return self.alpha @ inverse, -np.tril(inverse, -1), self.weights @ inverse, error @ inverse


_G = 0.435866521508459

# Rang and Angermann's ROS34PW2 (2005): L-stable, of order 3 with an embedded order 2.
ROS34PW2 = Tableau(
    order=3,
    alpha=(
        (0.0, 0.0, 0.0, 0.0),
        (0.87173304301691801, 0.0, 0.0, 0.0),
        (0.84457060015369423, -0.11299064236484185, 0.0, 0.0),
        (0.0, 0.0, 1.0, 0.0),
    ),
    gamma=(
        (_G, 0.0, 0.0, 0.0),
        (-0.87173304301691801, _G, 0.0, 0.0),
        (-0.90338057013044082, 0.054180672388095326, _G, 0.0),
        (0.24212380706095346, -1.2232505839045147, 0.54526025533510214, _G),
    ),
    embedded=(0.37810903145819372, -0.096042292212423178, 0.5, 0.2179332607542295),
)
EULER = Tableau(order=1, alpha=((0.0,),), gamma=((1.0,),))


@cache
def double_step(gamma: float) -> Tableau:
    """Return an L-stable method of order 2 whose step of 2h has the matrix of a step h with this γ.

    Its explicit part is Kutta's method, so its stages are at the start, the middle and the end.
    """
    g = gamma / 2
    alpha = np.array([[0, 0, 0], [1 / 2, 0, 0], [-1, 2, 0]])
    b = (1 / 6, 2 / 3, 1 / 6)
    # β = α + γ. With β21 = γ, it tolerates about the greatest error in W.
    beta32 = (g**2 - 2 * g + 1 / 2) / b[2]
    beta31 = (1 / 2 - g - b[1] * g) / b[2] - beta32
    beta = np.array([[g, 0, 0], [g, g, 0], [beta31, beta32, g]])
    return Tableau(2, tuple(map(tuple, alpha)), tuple(map(tuple, beta - alpha)), (0, 1, 0), b)


@dataclass(frozen=True)
class Scheme:
    """A tableau and a choice of W. W always holds the diffusion, and the Jacobian at some earlier state."""

    tableau: Tableau
    renew_always: bool = False  # W is the exact Jacobian at every step
    split: bool = False  # W leaves out the surface reactions, their exchange terms included


SCHEMES = {
    "imex": Scheme(ROS34PW2),
    "rosenbrock": Scheme(ROS34PW2, renew_always=True),
    # With this W the matrix is block triangular: the surface moves first and the bulk sees its new values.
    "paper": Scheme(EULER, split=True),
}
