"""Layers, barriers, fronts, pulses, flows and immobile species in one coordinate, against finite volumes."""

from typing import Any

import sympy

from trials.finite_volumes import Field, Profile, S, solved
from trials.problems import Draw, Problem, Scales, T, X, Y, Z, step, window

U, V = sympy.symbols("u v", real=True)


def layer(draw: Draw) -> Profile:
    """Return an influx that is used up within a thin layer."""
    depth = draw.decades(0.01, 0.2)
    uptake = draw.one_of(U, 2 * U / (1 + U), U**2 + 0.3 * U)
    flux = depth * draw.one_of(sympy.Float(1), 5 * (1 - U), 1 + sympy.sin(3 * T))
    return Profile([Field(U, depth**2, -uptake, 0, flux)], draw.decades(1, 10))


def barrier(draw: Draw) -> Profile:
    """Return diffusion through a thin band that hinders it, or that absorbs."""
    place = draw.between(0.45, 0.8)
    width = draw.decades(0.002, 0.05)
    band = draw.one_of(
        window(S, place - width, place + width), sympy.exp(-(((S - place) / (2 * width)) ** 2))
    )
    initial = draw.one_of(step(0.3 - S), sympy.exp(-((S / 0.25) ** 2)))
    hindered = Field(U, 1 - (1 - draw.decades(0.002, 0.2)) * band, 0, initial)
    absorbed = Field(U, 1, -draw.decades(0.3, 10) / width * band * U, initial)
    places = [0.3, place - width, place + width]
    return Profile([draw.one_of(hindered, hindered, absorbed)], draw.decades(0.1, 1), places)


def front(draw: Draw) -> Profile:
    """Return a front between two stable states, or one into an unstable state."""
    width = draw.decades(0.025, 0.06)
    level = draw.between(0.1, 0.3)
    seed = draw.one_of(step(0.25 - S), 1 / (1 + sympy.exp(2 * (S - 0.25) / width)))
    diffusion = width**2
    fields, speed = draw.one_of(
        ([Field(U, diffusion, U * (1 - U) * (U - level), seed)], 0.7 * (1 - 2 * level)),
        ([Field(U, diffusion, U * (1 - U), seed)], 2.0),
        (
            [Field(U, diffusion, U * V, seed), Field(V, draw.decades(0.3, 3) * diffusion, -U * V, 1 - seed)],
            2.0,
        ),
    )
    return Profile(fields, draw.between(0.3, 0.7) / (speed * width), [0.25])


def pulse(draw: Draw) -> Profile:
    """Return a short release from a spot or through the wall, into a buffer."""
    start = draw.between(0.1, 0.5)
    length = draw.decades(0.005, 0.2)
    size = draw.between(0.15, 0.4)
    stimulus = window(T, start, start + length) / length
    spot = draw.one_of(step(size - S), sympy.exp(-((S / size) ** 2)))
    source, flux = draw.one_of((stimulus * spot, 0), (0, 0.2 * stimulus))
    binding = draw.decades(1, 100) * (U * (1 - V) - draw.decades(0.3, 3) * V)
    diffusion = draw.decades(0.1, 1)
    fields = [
        Field(U, diffusion, source - binding - U, 0, flux),
        Field(V, draw.one_of(0, 0.2 * diffusion), binding),
    ]
    return Profile(fields, 1.0, [size], [start, start + length])


def bleaching(draw: Draw) -> Profile:
    """Return the recovery of a bleached spot, where the bound form does not move."""
    size = draw.between(0.15, 0.5)
    on, off = (draw.decades(1, 100) for _ in range(2))
    binding = on * U - off * V
    laser = draw.decades(20, 300) * step(size - S) * window(T, 0.05, 0.07)
    laser, left = draw.one_of((laser, 1), (0, 1 - draw.between(0.5, 1) * step(size - S)))
    fields = [
        Field(U, draw.decades(0.1, 2), -binding - laser * U, left * off / (on + off)),
        Field(V, 0, binding - laser * V, left * on / (on + off)),
    ]
    return Profile(fields, draw.between(0.3, 1), [size], [0.05, 0.07])


def flow(draw: Draw) -> Profile:
    """Return a cloud in a fast flow, which stops at both ends."""
    velocity = draw.one_of(-1, 1) * 4 * S * (1 - S**2) / 1.5
    cloud = sympy.exp(-(((S - 0.5) / draw.between(0.1, 0.2)) ** 2))
    return Profile([Field(U, draw.decades(3e-4, 0.03), 0, cloud, 0, velocity)], draw.between(0.1, 0.25))


KINDS = (layer, barrier, front, pulse, bleaching, flow)


def problem(draw: Draw) -> Problem:
    """Draw a profile, and lay it along a strip or a bar, or along the radius of a disk or a ball."""
    make = draw.one_of(*KINDS)
    profile = make(draw)
    scales = Scales(draw, [one.symbol for one in profile.fields])
    length = scales.length
    shape = draw.one_of(
        *["rectangle", "disk", "half-section"] * 3, "box", "disk" if make in (front, barrier) else "ball"
    )
    shape = draw.one_of("rectangle", "rectangle", "box") if make is flow else shape
    is_straight = shape in ("rectangle", "box")
    tables: dict[str, Any] = scales.timing(draw, profile.end)
    if is_straight:
        dimension = 1
        coordinate = X + 0.5
        width = length * draw.between(0.05, 0.3 if shape == "rectangle" else 0.1)
        tables["geometry"] = {"shape": shape, "sides": [length, width, width][: 2 + (shape == "box")]}
        tables["membranes"] = {"end": {"group": "xmax"}}
    else:
        dimension = 2 if shape == "disk" else 3
        coordinate = sympy.sqrt(X**2 + Y**2 + (Z**2 if dimension == 3 else 0))
        tables["geometry"] = {"shape": "disk" if dimension == 2 else "ball", "radius": length}
        tables["geometry"] |= {"axisymmetric": True} if shape == "half-section" else {}

    def text(expression: Any, factor: float) -> str:
        return scales.text(sympy.sympify(expression).xreplace({S: coordinate}), factor)

    tables["bulk"] = {}
    for one in profile.fields:
        size = scales.sizes[one.symbol]
        entry: dict[str, Any] = {
            "diffusion": text(one.diffusion, length**2 / scales.time),
            "reaction": text(one.reaction, size / scales.time),
            "initial": text(one.initial, size),
        }
        if one.flux != 0:
            entry["flux"] = {"end" if is_straight else "surface": text(one.flux, size * length / scales.time)}
        if one.velocity != 0:
            entry["velocity"] = [text(one.velocity, length / scales.time), 0]
        tables["bulk"][one.symbol.name] = entry
    probes = {f"p{k}": draw.between(0.02, 0.98) for k in range(3)}
    tables["output"]["probes"] = {name: [(s - is_straight / 2) * length, 0, 0] for name, s in probes.items()}
    solve = scales.answers(lambda times: solved(profile, dimension, probes, times))
    return Problem(f"profile: {make.__name__}", tables, solve)
