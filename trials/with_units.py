"""Binding in a round cell, written in a random mixture of physical units, against finite volumes."""

import sympy

from bsfem.arrays import Array
from trials.finite_volumes import Field, Profile, S, solved
from trials.problems import Answers, Draw, Problem, step

LENGTHS = {"nm": 1e-3, "um": 1.0, "mm": 1e3}  # in µm
TIMES = {"ms": 1e-3, "s": 1.0, "min": 60.0}  # in seconds
CONCENTRATIONS = {"nM": 1e-3, "uM": 1.0, "mM": 1e3}  # in µM

FREE, SITES, BOUND = sympy.symbols("F S B", real=True)


def problem(draw: Draw) -> Problem:
    """Draw a release into binding sites that do not move. Its numbers are drawn in µm, seconds and µM."""
    radius = draw.between(3, 12)
    share = draw.between(0.2, 0.6)
    diffusion = draw.decades(3, 50)
    on = draw.decades(0.3, 30)
    off = draw.decades(0.3, 10)
    end = draw.between(0.1, 0.5) * radius**2 / diffusion
    initial = {FREE: draw.decades(0.5, 5), SITES: draw.decades(0.3, 3), BOUND: 0.0}
    length, other_length = (draw.one_of(*LENGTHS) for _ in range(2))
    time, other_time = (draw.one_of(*TIMES) for _ in range(2))
    units = {symbol: draw.one_of(*CONCENTRATIONS) for symbol in initial}
    rate_unit = draw.one_of(*CONCENTRATIONS)
    size = radius / LENGTHS[length]
    values = {symbol: value / CONCENTRATIONS[units[symbol]] for symbol, value in initial.items()}
    species = {s.name: {"unit": units[s], "diffusion": 0, "initial": values[s]} for s in initial}
    species["F"] |= {"diffusion": "D", "initial": "F0*(x^2 + y^2 < w^2)"}
    tables = {
        "units": {"length": length, "time": time},
        "parameters": {
            "D": {
                "value": diffusion / LENGTHS[other_length] ** 2 * TIMES[other_time],
                "unit": f"{other_length}^2/{other_time}",
            },
            "kon": {
                "value": on * CONCENTRATIONS[rate_unit] * TIMES[other_time],
                "unit": f"1/({rate_unit}*{other_time})",
            },
            "koff": {"value": off, "unit": "1/s"},
            "F0": {"value": initial[FREE], "unit": "uM"},
            "w": {"value": share * radius / LENGTHS[other_length], "unit": other_length},
        },
        "geometry": {"shape": "disk", "radius": size},
        "bulk": species,
        "reactions": {"binding": {"equation": "F + S <-> B", "forward": "kon", "backward": "koff"}},
        "time": {"end": end / TIMES[time]},
        "output": {"probes": {"p": [0.8 * size, 0]}},
    }

    def solve(times: Array) -> Answers:
        binding = on * FREE * SITES - off * BOUND
        fields = [
            Field(FREE, diffusion / radius**2, -binding, initial[FREE] * step(share - S)),
            Field(SITES, 0, -binding, initial[SITES]),
            Field(BOUND, 0, binding),
        ]
        found = solved(Profile(fields, end, [share]), 2, {"p": 0.8}, times * TIMES[time])
        factors = {symbol.name: CONCENTRATIONS[unit] for symbol, unit in units.items()}
        return {name: {key: own / factors[name] for key, own in found[name].items()} for name in found}

    return Problem("units", tables, solve)
