"""Neutral curves in two parameters, their codimension-two points, and the stable region."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from bsfem import limits
from bsfem.analysis.dispersion import check_degree
from bsfem.analysis.forms.oscillations import oscillations
from bsfem.analysis.forms.reduction import HopfReduction, SteadyReduction
from bsfem.analysis.linear.crossings import crossings
from bsfem.analysis.linear.eigenmode import Eigenmode
from bsfem.analysis.linear.family import Family
from bsfem.analysis.linear.routes import linearised
from bsfem.arrays import Array
from bsfem.case.loading import CaseLike, load
from bsfem.continuation.dense_curve import between, trace
from bsfem.errors import ComputationError, InputError
from bsfem.files import our_column
from bsfem.nonlinear.bracketing import bracketed_root
from bsfem.nonlinear.dense_newton import broyden
from bsfem.sphere.waves import wave_types

LINES = (0, 0.2, 0.4, 0.6, 0.8, 1)  # where lines across the window look for curves
GRID = 33
_FRACTIONS = np.linspace(1e-4, 1 - 1e-4, GRID)


@dataclass(frozen=True)
class Curve:
    """`points` has the two parameters in its columns. `kind` is that of a bifurcation point."""

    l: int
    kind: str
    points: Array
    frequencies: Array


@dataclass(frozen=True)
class Diagram:
    """`growth[j, i]` is the leading growth rate at (grid[0][i], grid[1][j]): negative if no degree grows."""

    parameters: list[str]
    curves: list[Curve]
    special_points: list[dict[str, Any]]
    grid: Array
    growth: Array

    def rows(self) -> list[list[Any]]:
        """Return the curves as a table with a header."""
        ours = [our_column(name, self.parameters) for name in ("curve", "l", "kind", "frequency")]
        return [[*ours[:3], *self.parameters, ours[3]]] + [
            [number, curve.l, curve.kind, *point, frequency]
            for number, curve in enumerate(self.curves)
            for point, frequency in zip(curve.points.tolist(), curve.frequencies.tolist(), strict=True)
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return the diagram as `bsfem curves --json` gives it."""
        return {
            "parameters": self.parameters,
            "curves": [
                {"l": one.l, "kind": one.kind, "points": one.points, "frequencies": one.frequencies}
                for one in self.curves
            ],
            "special_points": self.special_points,
            "grid": self.grid,
            "growth": self.growth,
        }


class _Neutral:
    """The equations of one curve. For a Hopf curve, x holds the frequency between z and the parameters."""

    def __init__(self, family: Family, l: int, start: Array, frequency: float) -> None:
        self.family = family
        self.l = l
        self.unit = frequency
        self.start = np.insert(start, family.n, 1.0) if frequency else start
        self.path: list[Array] = []

    def frequency(self, x: Array) -> float:
        return self.unit * float(x[self.family.n]) if self.unit else 0.0

    def __call__(self, x: Array) -> Array:
        problem, z = self.family.split(x)
        # A Hopf curve ends where its frequency falls to zero.
        if not problem.ball.valid or self.frequency(x) < 1e-3 * self.unit:
            return np.full(len(x) - 1, np.nan)
        linear = linearised(problem.ball, z)
        is_fold = self.l == 0 and not self.unit
        matrix = problem.jacobian(z) if is_fold else linear.matrix(self.l, 1j * self.frequency(x) or 0.0)
        determinant = linear.singularity(matrix)
        return np.append(problem.residual(z), [determinant.real, determinant.imag][: 2 if self.unit else 1])

    @property
    def kind(self) -> str:
        return "hopf" if self.unit else "pitchfork" if self.l % 2 else "transcritical" if self.l else "fold"

    def passes(self, other: "_Neutral") -> bool:
        """Whether the other's starting point is on this curve."""
        if (self.l, self.kind) != (other.l, other.kind) or len(self.path) < 2:
            return False
        x = other.start.copy()
        path = np.array(self.path)
        x[self.family.n : -2] *= other.unit / (self.unit or 1)
        chords = np.diff(path, axis=0)
        along = np.clip(np.vecdot(x - path[:-1], chords) / np.vecdot(chords, chords), 0, 1)
        gaps = np.linalg.norm(path[:-1] + along[:, None] * chords - x, axis=1)
        return bool((gaps < 0.1 * np.linalg.norm(chords, axis=1) + 1e-6).any())


def curves(
    case: CaseLike, ranges: Mapping[str, Sequence[float]], degrees: Sequence[int] = range(5)
) -> Diagram:
    """Trace the steady and Hopf curves of some degrees in a window, such as {"a": (4, 6), "b": (0.1, 0.8)}.

    A closed curve is missed if it fits between the search lines, a fifth of the window apart.
    """
    for l in degrees:
        check_degree(l, limits.HARMONIC_DEGREE)
    family = Family(load(case), ranges)
    if len(set(family.indices)) != 2:
        raise InputError(f"neutral curves need two different parameters, but got {', '.join(family.names)}.")
    states = _ground_grid(family)
    found: list[_Neutral] = []
    for neutral in _seeds(family, states, degrees):
        if not any(other.passes(neutral) for other in found):
            neutral.path = trace(neutral, neutral.start, parameter_count=2, longest_step=1 / 25)
            found += [neutral] if len(neutral.path) > 1 else []
    found.sort(key=lambda neutral: (neutral.l, neutral.kind))
    special = [point for neutral in found for point in _vanishing_quadratic(neutral)]
    special += [point for neutral in found for point in _changes_of_direction(neutral)]
    special += [point for pair in combinations(found, 2) for point in _intersections(*pair)]

    growth = np.full((GRID, GRID), np.nan)
    for (i, j), x in states.items():
        with suppress(ComputationError):
            growth[j, i] = max(
                root.real for root in family.linearisation(x).leading_growth(4, any_will_do=True)
            )
    return Diagram(
        family.names,
        [
            Curve(
                n.l,
                n.kind,
                np.array([family.parameters(x) for x in n.path]),
                np.array([n.frequency(x) for x in n.path]),
            )
            for n in found
        ],
        special,
        np.transpose([family.values([fraction, fraction]) for fraction in _FRACTIONS]),
        growth,
    )


def _ground_grid(family: Family) -> dict[tuple[int, int], Array]:
    """The ground state on a grid, each point found from a neighbour, outward from the case's own."""
    i, j = (int(np.abs(_FRACTIONS - fraction).argmin()) for fraction in family.start[-2:])
    states: dict[tuple[int, int], Array] = {}
    queue = [(i, j, family.start)]
    for i, j, near in queue:
        if (i, j) not in states and 0 <= i < GRID and 0 <= j < GRID:
            z = family.problem(_FRACTIONS[i], _FRACTIONS[j]).near(near[:-2] * family.sizes)
            if z is not None:
                states[i, j] = x = np.append(z / family.sizes, _FRACTIONS[[i, j]])
                queue += [(i - 1, j, x), (i + 1, j, x), (i, j - 1, x), (i, j + 1, x)]
    return states


def _seeds(
    family: Family, states: dict[tuple[int, int], Array], degrees: Sequence[int]
) -> Iterator[_Neutral]:
    for fixed in (0, 1):
        for line in np.rint(np.array(LINES) * (GRID - 1)):
            on_line = [x for index, x in states.items() if index[fixed] == line]
            if not on_line:
                continue
            axis = family.n + fixed
            fraction = on_line[0][family.n + fixed]

            def whole(x: Array, axis: int = axis, fraction: float = fraction) -> Array:
                return np.insert(x, axis, fraction)

            def residual(x: Array) -> Array:
                return family.residual(whole(x))

            path = trace(residual, np.delete(on_line[0], axis), parameter_count=1, longest_step=1 / 12)
            for l in degrees:
                for crossing in crossings(l, path, residual, lambda x: family.linearisation(whole(x))):
                    yield _Neutral(family, l, whole(crossing.x), crossing.frequency)


def _vanishing_quadratic(neutral: _Neutral) -> Iterator[dict[str, Any]]:
    """The points of an even degree's curve at which a = 0."""
    if neutral.kind != "transcritical":
        return

    def reduction(x: Array) -> SteadyReduction:
        return SteadyReduction(Eigenmode(neutral.family.linearisation(x), neutral.l))

    for _, x in _zeros(neutral, lambda x: [reduction(x).quadratic]):
        usable = neutral.l <= 4 and not reduction(x).failures()
        yield _special("a = 0", x, neutral) | {
            "coefficients": reduction(x).normal_form().coefficients if usable else {}
        }


def _changes_of_direction(neutral: _Neutral) -> Iterator[dict[str, Any]]:
    """The points of a Hopf curve at which a wave turns from supercritical to subcritical."""
    if neutral.kind != "hopf" or neutral.l > limits.HOPF_DEGREE:
        return

    def cubics(x: Array) -> list[float]:
        mode = Eigenmode(neutral.family.linearisation(x), neutral.l, 1j * neutral.frequency(x))
        return [branch.cubic for branch in oscillations(HopfReduction(mode).normal_form(1.0))]

    for number, x in _zeros(neutral, cubics):
        yield _special("change of direction", x, neutral) | {"symmetry": wave_types(neutral.l)[number].name}


def _zeros(neutral: _Neutral, functions: Callable[[Array], list[float]]) -> Iterator[tuple[int, Array]]:
    """Where each of some functions vanishes along a curve. A pole changes the sign too, and is left out."""
    values = np.array([functions(x) for x in neutral.path])
    for i, k in np.argwhere(values[:-1] * values[1:] < 0).tolist():

        def at(fraction: float, i: int = i, k: int = k) -> tuple[float, Array]:
            x = between(neutral, neutral.path[i], neutral.path[i + 1], fraction)
            return functions(x)[k], x

        value, x = at(bracketed_root(lambda fraction: at(fraction)[0], 0.0, 1.0))
        if abs(value) < 1e-4 * abs(values[i, k] - values[i + 1, k]):
            yield k, x


def _intersections(one: _Neutral, two: _Neutral) -> Iterator[dict[str, Any]]:
    n = one.family.n
    a = np.array(one.path)
    b = np.array(two.path)
    p = a[:, -2] + 1j * a[:, -1]
    q = b[:, -2] + 1j * b[:, -1]
    dp = np.diff(p)[:, None]
    dq = np.diff(q)
    gap = q[:-1] - p[:-1, None]
    with np.errstate(all="ignore"):
        s, t = ((gap.conj() * chord).imag / (dp.conj() * dq).imag for chord in (dq, dp))

    def parts(x: Array) -> tuple[Array, Array]:
        """x is a point of the first curve, and then the second's frequency if it has one."""
        return x[: a.shape[1]], np.concatenate([x[:n], x[a.shape[1] :], x[a.shape[1] - 2 : a.shape[1]]])

    for i, j in np.argwhere((s >= 0) & (s < 1) & (t >= 0) & (t < 1)):
        first = a[i] + s[i, j] * (a[i + 1] - a[i])
        second = b[j] + t[i, j] * (b[j + 1] - b[j])
        if np.allclose(first[:n], second[:n], rtol=0.05, atol=0.05):  # on the same sheet of ground states
            x = broyden(
                lambda x: np.append(one(parts(x)[0]), two(parts(x)[1])[n:]), np.append(first, second[n:-2])
            )
            if x is not None:
                yield _special("crossing", parts(x)[0], one, two)


def _special(kind: str, x: Array, *neutrals: _Neutral) -> dict[str, Any]:
    family = neutrals[0].family
    return {
        "kind": kind,
        "degrees": [neutral.l for neutral in neutrals],
        "curves": [neutral.kind for neutral in neutrals],
        "at": dict(zip(family.names, family.parameters(x).tolist(), strict=True)),
    }
