"""Reference solutions in one coordinate, along a line or a radius, by finite volumes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array
from trials.ode import integrated
from trials.problems import Answers, T, numeric

S = sympy.Symbol("s", real=True)  # the coordinate, from 0 to 1
CELLS = 1500  # of an even grid; there are more beside each break
FINEST = 2e-5


@dataclass(frozen=True)
class Field:
    """One species. Nothing crosses s = 0, and `flux` enters at s = 1."""

    symbol: sympy.Symbol
    diffusion: Any
    reaction: Any = 0
    initial: Any = 0
    flux: Any = 0
    velocity: Any = 0


@dataclass(frozen=True)
class Profile:
    """Some species that depend on s and the time alone."""

    fields: Sequence[Field]
    end: float
    places: Sequence[float] = field(default_factory=list)  # where the data jump, or have a thin band
    breaks: Sequence[float] = field(default_factory=list)  # when they jump


def solved(profile: Profile, dimension: int, probes: Mapping[str, float], times: Array) -> Answers:
    """Solve on a line, in a disk or in a ball: in 1, 2 or 3 dimensions."""
    faces = _faces(profile.places)
    centres = (faces[1:] + faces[:-1]) / 2
    volumes = np.diff(faces**dimension) / dimension
    areas = faces ** (dimension - 1)
    fields = profile.fields
    symbols = [one.symbol for one in fields]

    def table(expressions: Sequence[Any], points: Array) -> Array:
        return np.transpose([np.broadcast_to(numeric([S], own)(points), len(points)) for own in expressions])

    with np.errstate(divide="ignore"):
        resistances = np.diff(faces)[:, None] / 2 / table([one.diffusion for one in fields], centres)
    conductances = 1 / (resistances[1:] + resistances[:-1])
    velocities = table([one.velocity for one in fields], faces[1:-1])
    shares = ((faces[1:-1] - centres[:-1]) / np.diff(centres))[:, None]
    reactions = numeric([T, S, *symbols], [one.reaction for one in fields])
    fluxes = numeric([T, *symbols], [one.flux for one in fields])

    def rate(t: float, y: Array) -> Array:
        u = y.reshape(len(centres), -1)
        jumps = np.diff(u, axis=0)
        flows = np.zeros((len(faces), len(fields)))
        flows[1:-1] = velocities * (u[:-1] + shares * jumps) - conductances * jumps
        flows[-1] = np.negative(fluxes(t, *u[-1]))
        sources = np.transpose([np.broadcast_to(own, len(centres)) for own in reactions(t, centres, *u.T)])
        return (sources - np.diff(areas[:, None] * flows, axis=0) / volumes[:, None]).ravel()

    start = table([one.initial for one in fields], centres).ravel().astype(float)
    band = 2 * len(fields) - 1
    values = integrated(rate, start, times, profile.breaks, rtol=1e-8, atol=1e-13, lband=band, uband=band)
    weights = volumes / volumes.sum()
    answers = {}
    for symbol, u in zip(symbols, values.reshape(len(centres), len(fields), -1).swapaxes(0, 1), strict=True):
        mean = weights @ u
        moments = {"mean": mean, "std": np.sqrt(weights @ (u - mean) ** 2), "min": u.min(0), "max": u.max(0)}
        points = {name: np.array([np.interp(s, centres, row) for row in u.T]) for name, s in probes.items()}
        answers[symbol.name] = moments | points
    return answers


def _faces(places: Sequence[float]) -> Array:
    """A grid with a face at each place, whose cells shrink toward those and toward the ends."""
    faces = [np.zeros(1)]
    for low, high in pairwise(sorted({0.0, 1.0, *(s for s in places if 0 < s < 1)})):
        s = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 4001))) / 2
        densities = 1 / np.minimum(FINEST + 0.03 * np.minimum(s - low, high - s), 1 / CELLS)
        counts = np.append(0, np.cumsum(np.diff(s) * (densities[1:] + densities[:-1]) / 2))
        faces.append(np.interp(np.linspace(0, counts[-1], int(counts[-1]) + 2)[1:], counts, s))
    return np.concatenate(faces)
