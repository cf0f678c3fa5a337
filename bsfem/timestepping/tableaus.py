"""The time schemes, as tables for one engine.

Each is a linearly implicit Runge-Kutta method (a W-method) for M y' = F(y, t). It treats a matrix W
implicitly and the rest, F - W y, explicitly, and it keeps its order whatever W is. A step is

    (M/(h γ) - W) k_i = F(y + Σ_j a_ij k_j, t + α_i h) + M Σ_j c_ij k_j / h + γ_i h ∂F/∂t,
    y_new = y + Σ_i m_i k_i.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsfem.arrays import Array


@dataclass(frozen=True)
class Tableau:
    """Coefficients as the literature prints them. The last stage must be the solution (stiff accuracy)."""

    order: int
    alpha: tuple[tuple[float, ...], ...]
    gamma: tuple[tuple[float, ...], ...]
    embedded: tuple[float, ...] | None = None  # weights of one order less

    @property
    def adaptive(self) -> bool:
        """Whether it has an embedded error estimate."""
        return self.embedded is not None

    @cached_property
    def weights(self) -> Array:
        """The b of the tableau, which stiff accuracy makes those of the last stage."""
        return np.add(self.alpha[-1], self.gamma[-1])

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
