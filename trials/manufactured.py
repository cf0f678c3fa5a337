"""Manufactured solutions in a cell with a nucleus: in both compartments, and on the membrane between them."""

from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array
from trials.problems import Answers, Draw, Problem, Scales, T, X, Y, Z, numeric

SPECIES = OUTER, INNER, WALL = sympy.symbols("c n m", real=True)


def problem(draw: Draw) -> Problem:
    """Draw three waves, and give them the sources and the fluxes that make them the solution."""
    dimension = draw.one_of(2, 2, 2, 3)
    axes = [X, Y, Z][:dimension]
    half_widths = np.array([draw.between(1, 1.6), 1.0, 1.0][:dimension])
    radius = draw.between(0.25, 0.5)
    centre = np.array([draw.between(-0.3, 0.3), 0.0, 0.0][:dimension])
    exact = {symbol: _wave(draw, axes) for symbol in SPECIES}
    diffusion = {symbol: draw.decades(0.05, 2) for symbol in SPECIES}
    normal = [(axis - middle) / radius for axis, middle in zip(axes, centre, strict=True)]
    outward = [axis / width**2 for axis, width in zip(axes, half_widths, strict=True)]
    outward = [part / sympy.sqrt(sum(own**2 for own in outward)) for part in outward]

    def along(direction: list[Any], u: sympy.Expr) -> sympy.Expr:
        return sum(part * u.diff(axis) for part, axis in zip(direction, axes, strict=True))

    def laplacian(u: sympy.Expr) -> sympy.Expr:
        return sum(u.diff(axis, 2) for axis in axes)

    def matched(term: sympy.Expr, wanted: sympy.Expr) -> sympy.Expr:
        return term - term.xreplace(exact) + wanted

    m = exact[WALL]
    across = sum(
        a * b * m.diff(i, j)
        for a, i in zip(normal, axes, strict=True)
        for b, j in zip(normal, axes, strict=True)
    )
    spreads = {symbol: laplacian(u) for symbol, u in exact.items()}
    spreads[WALL] -= across + (dimension - 1) / radius * along(normal, m)
    speed = draw.decades(0.3, 30)
    kinetics = {
        OUTER: -speed * OUTER**2,
        INNER: -INNER / (1 + INNER),
        WALL: speed * (OUTER - WALL * (1 + INNER)),
    }
    fluxes = {
        OUTER: {
            "surface": matched(-OUTER, diffusion[OUTER] * along(outward, exact[OUTER])),
            "wall": matched(speed * (WALL - OUTER), -diffusion[OUTER] * along(normal, exact[OUTER])),
        },
        INNER: {"wall": matched(WALL - INNER**2, diffusion[INNER] * along(normal, exact[INNER]))},
    }
    scales = Scales(draw, SPECIES)
    length = scales.length
    entries: dict[str, Any] = {}
    for symbol, u in exact.items():
        rate = scales.sizes[symbol] / scales.time
        entries[symbol.name] = {
            "diffusion": diffusion[symbol] * length**2 / scales.time,
            "reaction": scales.text(
                matched(kinetics[symbol], u.diff(T) - diffusion[symbol] * spreads[symbol]), rate
            ),
            "initial": scales.text(u.subs(T, 0), scales.sizes[symbol]),
        }
        if symbol in fluxes:
            entries[symbol.name]["flux"] = {
                k: scales.text(own, rate * length) for k, own in fluxes[symbol].items()
            }
    body = {
        "shape": ("disk", "ball")[dimension - 2],
        "radius": radius * length,
        "centre": (centre * length).tolist(),
    }
    tables = {
        "geometry": {
            "shape": ("ellipse", "ellipsoid")[dimension - 2],
            "axes": (half_widths * length).tolist(),
        },
        "compartments": {"nucleus": body},
        "membranes": {"wall": {"between": ["bulk", "nucleus"]}},
        "bulk": {"c": entries["c"], "n": entries["n"] | {"in": "nucleus"}},
        "surface": {"m": entries["m"] | {"on": "wall"}},
        **scales.timing(draw, draw.between(1, 4)),
    }
    probe = centre + radius * np.array([0.6, 0.8, 0.0][:dimension])  # All three species have a value there.
    tables["output"]["probes"] = {"p": (probe * length).tolist()}

    def solve(times: Array) -> Answers:
        directions, angles = _sphere(dimension)
        ball, volumes = _ball(directions, angles)
        nucleus = centre + radius * ball, radius**dimension * volumes
        rules = {
            OUTER: (
                np.vstack([half_widths * ball, nucleus[0]]),
                np.append(half_widths.prod() * volumes, -nucleus[1]),
            ),
            INNER: nucleus,
            WALL: (centre + radius * directions, angles),
        }
        answers = {}
        for symbol, (points, weights) in rules.items():
            u = numeric([*axes, T], exact[symbol])
            values = u(*points.T, times[:, None])
            mean = values @ weights / weights.sum()
            std = np.sqrt((values - mean[:, None]) ** 2 @ weights / weights.sum())
            answers[symbol.name] = {"mean": mean, "std": std, "p": u(*probe, times)}
        return answers

    return Problem("manufactured", tables, scales.answers(solve))


def _wave(draw: Draw, axes: list[sympy.Symbol]) -> sympy.Expr:
    steepest = 6 if len(axes) == 2 else 2.5
    phase = sum(draw.between(-steepest, steepest) * axis for axis in axes) + draw.between(-4, 4) * T
    return 1 + draw.between(0.3, 0.9) * sympy.sin(phase + draw.between(0, 6))


def _sphere(dimension: int) -> tuple[Array, Array]:
    """A quadrature rule on the unit circle or sphere."""
    turns = np.exp(2j * np.pi * np.arange(64) / 64)
    if dimension == 2:
        return np.column_stack([turns.real, turns.imag]), np.ones(len(turns))
    heights, weights = np.polynomial.legendre.leggauss(24)
    rings = np.outer(np.sqrt(1 - heights**2), turns).ravel()
    return np.column_stack([rings.real, rings.imag, np.repeat(heights, len(turns))]), np.repeat(
        weights, len(turns)
    )


def _ball(directions: Array, angles: Array) -> tuple[Array, Array]:
    """A quadrature rule in the unit disk or ball."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    radii = (nodes + 1) / 2
    dimension = directions.shape[1]
    points = (radii[:, None, None] * directions).reshape(-1, dimension)
    return points, np.outer(weights * radii ** (dimension - 1), angles).ravel()
