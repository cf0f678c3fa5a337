"""Finding all steady values of the species, one number each, and choosing among them."""

import numpy as np

from bsfem.analysis.options import THEORY
from bsfem.arrays import Array
from bsfem.errors import ComputationError, log
from bsfem.model.model import Model
from bsfem.nonlinear.dense_newton import Equations, newton, root_near


def independent_equations(laws: Array) -> Array:
    """Return rows that select the species' equations, less one for each total, which is redundant."""
    rows = laws.copy()
    pivots = []
    for k in range(len(rows)):
        pivots.append(int(np.abs(rows[k]).argmax()))
        rows[k + 1 :] -= np.outer(rows[k + 1 :, pivots[-1]] / rows[k, pivots[-1]], rows[k])
    return np.delete(np.eye(laws.shape[1]), pivots, axis=0)


def roots(
    model: Model, laws: Array, equations: Equations, conditions: Array, targets: Array, levels: Array
) -> list[Array]:
    """Return the roots of `equations` with `conditions` @ z = `targets`, the preferred one first.

    Newton's method runs from many starts at once, over several decades around the stated `levels`.
    """
    select = independent_equations(laws)

    def bordered(z: Array) -> tuple[Array, Array]:
        values, slopes = equations(z)
        fixed = np.broadcast_to(conditions, (len(z), *conditions.shape))
        return np.hstack([values @ select.T, z @ conditions.T - targets]), np.hstack([select @ slopes, fixed])

    found: list[Array] = []

    def search(centre: Array, decades: float) -> None:
        for z in _candidates(bordered, centre, decades):
            if not any(_same(z, other) for other in found):
                root = root_near(lambda x: bordered(x[None])[0][0], lambda x: bordered(x[None])[1][0], z, 60)
                root = None if root is None else _genuine(bordered, root)
                if root is not None and not any(_same(root, other) for other in found):
                    found.append(root)

    search(levels, 2.5)
    if len(targets) and not any((z > 0).all() for z in found):  # The totals show each species' units.
        with np.errstate(all="ignore"):
            shares = np.abs(targets[:, None] / conditions) / np.count_nonzero(conditions, axis=1)[:, None]
        least = np.where(conditions != 0, shares, np.inf).min(axis=0)
        search(np.where(least < np.inf, least, levels), 1.0)
    if not any((z > 0).all() for z in found):
        search(levels, 10.0)
    # A root shows the model's units. If they are not those assumed, look again around it.
    for root in [z for z in found if (z > 0).all()][:1]:
        if np.abs(np.log10(root / np.where(np.abs(levels) > 0, np.abs(levels), 1.0))).max() > 1.5:
            search(root, 1.5)
    return sorted(found, key=lambda z: preference(model, z, levels))[:30]


def _genuine(equations: Equations, z: Array) -> Array | None:
    """A root with its vanishing values set to zero; or None if it only seems to be one, far out at infinity.

    There, huge values drown a source that nothing balances, or a saturating term all but balances it.
    """
    with np.errstate(all="ignore"):
        source = np.nan_to_num(equations(0 * z[None])[0][0], posinf=0, neginf=0)
        for _ in range(len(z) + 1):
            (value, _), (slope, beside) = equations(np.array([z, 1.001 * z]))
            # Newton's method also comes to rest at a pole, where the slope is far greater than beside it.
            terms = np.nan_to_num(np.minimum(np.abs(slope), 10 * np.abs(beside)) * np.abs(z), posinf=0)
            sizes = terms.sum(axis=1) + np.abs(source)
            if not (unbalanced := ~(np.abs(value) <= 1e-6 * sizes)).any():
                break
            # Newton's method only approaches a value of zero, so its own equation stays unbalanced.
            vanishing = (terms[unbalanced] > 0).any(axis=0) & (np.abs(z) <= 1e-6 * max(np.abs(z).max(), 1))
            z = np.where(vanishing, 0.0, z)
        else:
            return None
        sizes = np.where(sizes > 0, sizes, 1.0)
        relative = np.nan_to_num(slope * z, posinf=0, neginf=0) / sizes[:, None]
        left, _, right = np.linalg.svd(relative + np.diag(z == 0))
        # Along the direction to which the equations respond least, a tenth further.
        moved = equations((z * (1 + 0.1 * right[-1]))[None])[0][0]
        is_flat = abs(left[:, -1] @ (moved / sizes)) < 1e-12
        is_fed = abs(left[:, -1] @ (source / sizes)) > 1e-6 * np.abs(source / sizes).max()
    if (is_flat and is_fed) or np.abs(z).max() > 1e100:
        return None
    return np.where(np.abs(z) < 1e-15 * np.abs(z).max(), 0.0, z) if (z < 0).any() else z


def _same(a: Array, b: Array) -> bool:
    return bool((np.abs(a - b) <= 1e-6 * (np.abs(a) + np.abs(b)) + 1e-9 * np.abs(a).max() + 1e-30).all())


def _candidates(equations: Equations, levels: Array, spread: float) -> list[Array]:
    generator = np.random.default_rng(0)
    n = len(levels)
    centre = np.where(np.abs(levels) > 0, np.abs(levels), 1.0)
    z = centre * 10 ** (
        generator.uniform(-1, 1, (THEORY.starts, n)) + generator.uniform(-spread, spread, (THEORY.starts, 1))
    )
    z[0] = np.where(np.isnan(levels), 1.0, levels)
    z[1] = 0.0
    z[-THEORY.starts // 5 :] *= generator.choice([-1, 1], (THEORY.starts // 5, n))
    # Half of the starts stay positive, which keeps them clear of the poles of saturating kinetics.
    is_positive = (np.arange(THEORY.starts) % 2 == 0) & (z > 0).all(axis=1)
    return newton(equations, z, lambda x: np.abs(x).max(axis=1, keepdims=True) + 0 * x, 80, is_positive)


def preference(model: Model, z: Array, levels: Array) -> tuple[float, ...]:
    """Return the key by which roots are sorted.

    In turn: not negative, unless a guess is; near the guesses; near `initial`; positive; small.
    """
    guesses = np.array([np.nan if s.guess is None else model.value(s.guess) for s in model.species])
    to_guess, to_level = (float(f"{np.nansum((z - point) ** 2):.8g}") for point in (guesses, levels))
    negative = float((z < 0).any())
    first = 0.0 if (guesses < 0).any() else negative
    return first, to_guess, negative, to_level, float((z <= 0).any()), float(np.abs(z).sum())


def choose(model: Model, states: list[Array]) -> Array:
    """Return the first state, with a warning that lists the others unless they have negative values."""
    if not states:
        raise ComputationError(
            "no ground state was found: the model may have none, as when a source has no loss to balance it. "
            "Give the species a `guess` near one; or, to simulate without one, give each an `initial`."
        )
    rivals = [z for z in states[1:] if (z >= 0).all() or (states[0] < 0).any()]
    if rivals and all(species.guess is None for species in model.species):
        others = "; ".join(describe(model, z) for z in rivals[:6])
        log.warning(
            f"there are {len(rivals) + 1} ground states. Taken: {describe(model, states[0])}. "
            f"Others: {others}. Give a species a `guess` to pick another."
        )
    elif (states[0] < 0).any():
        log.warning(f"the ground state has negative values: {describe(model, states[0])}.")
    return states[0]


def describe(model: Model, z: Array) -> str:
    """Return a state as text: "u = 1, v = 2"."""
    return ", ".join(f"{name} = {value:.8g}" for name, value in zip(model.names, z, strict=True))
