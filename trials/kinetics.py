"""Stiff, oscillating and switching kinetics that stay uniform in space, against an ODE solver."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array
from trials.ode import integrated
from trials.problems import Answers, Draw, Problem, Scales, T, numeric, step, window

SPECIES = A, B, C, D, E = sympy.symbols("a b c d e", real=True)


@dataclass(frozen=True)
class Kinetics:
    """The rates of the first few species."""

    rates: list[Any]
    initial: list[float]
    end: float
    breaks: tuple[float, ...] = ()
    max_step: float = np.inf  # for the reference, which would pass over a narrow band too


def network(draw: Draw) -> Kinetics:
    """Return reversible reactions of mass action, with rates over six decades."""
    rates: list[Any] = [0] * len(SPECIES)
    for _ in range(draw.one_of(3, 4, 6)):
        i, j, k = draw.generator.permutation(len(SPECIES))[:3].tolist()
        partners = draw.one_of([i], [i, j])
        speed = draw.decades(0.1, 1e4)
        rate = speed * (sympy.Mul(*(SPECIES[n] for n in partners)) - draw.decades(0.03, 3) * SPECIES[k])
        for n in partners:
            rates[n] -= rate
        rates[k] += rate
    rates[0] += draw.decades(0.01, 1) - draw.decades(0.1, 1) * A
    return Kinetics(rates, [draw.one_of(0, draw.decades(0.1, 3)) for _ in SPECIES], draw.decades(1, 100))


def hopf(draw: Draw) -> Kinetics:
    """Return a Brusselator on either side of its Hopf point."""
    a = draw.between(0.7, 2)
    b = (1 + a**2) * (1 + draw.one_of(-1, 1) * draw.decades(0.003, 0.4))
    rates = [a - (b + 1) * A + A**2 * B, b * A - A**2 * B]
    return Kinetics(rates, [a + draw.decades(0.01, 0.5), b / a], draw.between(3, 20) * 2 * np.pi / a)


def oscillator(draw: Draw) -> Kinetics:
    """Return spikes, predators and prey, or a ring of repression."""
    slow = draw.decades(0.02, 0.3)
    spikes = [A - A**3 / 3 - B + draw.between(0.3, 1), slow * (A + 0.7 - 0.8 * B)]
    hunt = [A * (1 - B), draw.between(0.3, 2) * B * (A - 1)]
    gain = draw.between(3, 20)
    power = draw.one_of(3, 4, 8)
    ring = [gain / (1 + before**power) - own for before, own in ((C, A), (A, B), (B, C))]
    return draw.one_of(
        Kinetics(spikes, [0.0, 0.0], draw.between(3, 10) / slow),
        Kinetics(hunt, [draw.between(1.2, 4), 1.0], draw.between(20, 60)),
        Kinetics(ring, [1.0, 0.0, 0.3], draw.between(10, 40)),
    )


def threshold(draw: Draw) -> Kinetics:
    """Return a gene that is on while its inducer is in a narrow band, or past a threshold."""
    level = draw.between(0.2, 0.7)
    width = draw.decades(3e-4, 0.05)
    distance = (A - level) / width
    gate = draw.one_of(
        window(A, level, level + width),
        sympy.exp(-(distance**2)),
        1 / (1 + distance**2),
        (sympy.tanh(4 * distance) - sympy.tanh(4 * distance - 4)) / 2,
        width * step(A - level),
    )
    inducer = draw.one_of(sympy.Float(1), 2 * (1 - A), 0.1 + 4 * A * (1 - A))
    rates = [inducer, gate / width + 0.01 - draw.one_of(0, 2) * B, B - C]
    return Kinetics(rates, [0.0, 0.0, 0.0], 1.0, max_step=width / 8)


def pulses(draw: Draw) -> Kinetics:
    """Return an adapting pathway that gets a few short pulses."""
    width = draw.decades(1e-3, 0.3)
    starts = sorted(draw.between(0.5, 8) for _ in range(draw.one_of(1, 3)))
    stimulus = sum(window(T, start, start + width) for start in starts) / width
    rates = [stimulus - draw.decades(0.3, 30) * A, 5 * A * (1 - B) - 3 * B * C / (0.1 + B), 0.5 * (B - C)]
    return Kinetics(rates, [0.0, 0.0, 0.1], 10.0, (*starts, *(start + width for start in starts)))


KINDS = (network, hopf, oscillator, threshold, pulses)


def problem(draw: Draw) -> Problem:
    """Draw some kinetics, and put them in a well-mixed cell, on a membrane, or on a spectral series."""
    make = draw.one_of(*KINDS)
    kinetics = make(draw)
    species = SPECIES[: len(kinetics.rates)]
    scales = Scales(draw, species)
    diffusion = scales.length**2 / scales.time * draw.between(2, 5)
    place, entry, method = draw.one_of(
        ("bulk", "inf", "auto"), ("surface", diffusion, "auto"), ("surface", diffusion, "spectral")
    )
    tables = {
        "geometry": {"shape": "ball" if method == "spectral" else "disk", "radius": 0.1 * scales.length},
        "solver": {"method": method},
        place: {
            symbol.name: {
                "diffusion": entry,
                "reaction": scales.text(rate, scales.sizes[symbol] / scales.time),
                "initial": value * scales.sizes[symbol],
            }
            for symbol, rate, value in zip(species, kinetics.rates, kinetics.initial, strict=True)
        },
        **scales.timing(draw, kinetics.end),
    }

    def solve(times: Array) -> Answers:
        rates = numeric([T, *species], kinetics.rates)
        options = {"rtol": 1e-11, "atol": 1e-14, "max_step": kinetics.max_step}
        start = np.array(kinetics.initial, dtype=float)
        values = integrated(lambda t, y: rates(t, *y), start, times, kinetics.breaks, **options)
        return {s.name: {"mean": row, "min": row, "max": row} for s, row in zip(species, values, strict=True)}

    return Problem(f"kinetics: {make.__name__}", tables, scales.answers(solve))
