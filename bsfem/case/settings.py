"""The tables of a case that are not equations: geometry, time, output and solver."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from types import MappingProxyType
from typing import Any

from bsfem import limits
from bsfem.errors import InputError, excerpt, located, unknown
from bsfem.geometry.shapes import SHAPES
from bsfem.model.model import Model
from bsfem.model.tables import Table, table
from bsfem.stepping.schemes import SCHEMES

SHAPE_KEYS = ("radius", "axes", "length")
KEYS = {
    "geometry": ("shape", "file", *SHAPE_KEYS, "scale", "size", "interior_size", "grading", "degree"),
    "time": ("end", "scheme", "step", "tolerance", "max_step", "seed"),
    "output": ("every", "checkpoint", "mode"),
    "solver": ("method",),
}


@dataclass(frozen=True)
class Geometry:
    """A built-in shape with its lengths, or a mesh file. What is None is chosen from the model."""

    shape: str | None
    lengths: Mapping[str, Any] = field(hash=False)
    file: Path | None
    scale: float
    size: float | None
    interior_size: float | None
    grading: float | None
    degree: int | None


@dataclass(frozen=True)
class Time:
    end: float | None
    scheme: str
    step: float | None
    tolerance: float
    max_step: float | None
    seed: int


@dataclass(frozen=True)
class Output:
    every: float | None  # None only if there is no end time
    checkpoint: float  # wall-clock seconds
    mode: int | None  # the degree whose adjoint mode the run projects on


class _Reader:
    """Typed values of one table. A number may be in quotes, or be an expression in the parameters."""

    def __init__(self, place: str, given: Table | None, model: Model) -> None:
        self.place, self.model = place, model
        self.given = table(given, place, KEYS[place])

    def number(self, source: object) -> float:
        value = self.model.value(self.model.constant(source))
        if not 1e-100 < value < 1e100:
            raise InputError(f"it must be positive (between 1e-100 and 1e100), but is {value:g}.")
        return value

    def positive(self, key: str) -> float | None:
        with located(f"{self.place}.{key}"):
            return self.number(self.given[key]) if key in self.given else None

    def whole(self, key: str, least: int, most: int) -> int | None:
        if key not in self.given:
            return None
        with located(f"{self.place}.{key}"):
            source = self.given[key]
            value = source if type(source) is int else self.model.value(self.model.constant(source))
            if value != int(value) or not least <= value <= most:
                raise InputError(f"it must be a whole number from {least} to {most}, not {excerpt(source)}.")
            return int(value)

    def choice(self, key: str, choices: Collection[str]) -> str:
        """One of `choices`; the first is the default."""
        value = self.given.get(key, next(iter(choices)))
        with located(f"{self.place}.{key}"):
            if not isinstance(value, str) or value.strip().lower() not in choices:
                raise unknown(key, value, choices)
        return value.strip().lower()

    def refuse(self, keys: Collection[str], reason: str) -> None:
        for key in keys:
            if key in self.given:
                raise InputError(f"{self.place}.{key}: it has no meaning {reason}. Remove one of them.")


def read_geometry(given: Table | None, model: Model) -> Geometry:
    reader = _Reader("geometry", given, model)
    shape, file, lengths = None, None, {}
    if "file" in reader.given:
        reader.refuse(("shape", *SHAPE_KEYS, "grading"), "beside geometry.file")
        name = reader.given["file"]
        if not isinstance(name, str | Path) or "\0" in str(name):
            raise InputError(f"geometry.file: expected a path in quotes, but found {excerpt(name)}.")
        file = Path(name).absolute()
    else:
        shape = reader.choice("shape", SHAPES)
        lengths = _lengths(reader, shape)
    degree = reader.whole("degree", 1, 3)
    size, interior = reader.positive("size"), reader.positive("interior_size")
    grading = reader.positive("grading")
    if grading and not 1 <= grading <= 3:
        raise InputError(f"geometry.grading: it must lie between 1 and 3, but is {grading:g}.")
    return Geometry(
        shape,
        MappingProxyType(lengths),
        file,
        reader.positive("scale") or 1.0,
        size,
        interior,
        grading,
        degree,
    )


def _lengths(reader: _Reader, name: str) -> dict[str, Any]:
    shape = SHAPES[name]
    reader.refuse(
        [key for key in (*SHAPE_KEYS, "scale") if key not in shape.lengths], f"with shape = '{name}'"
    )
    lengths = dict(shape.lengths)
    for key in lengths.keys() & reader.given.keys():
        source = reader.given[key]
        with located(f"geometry.{key}"):
            if key != "axes":
                lengths[key] = reader.number(source)
            elif isinstance(source, list | tuple) and len(source) == shape.dimension:
                lengths[key] = tuple(map(reader.number, source))
            else:
                raise InputError(
                    f"expected a list of {shape.dimension} semi-axes, but found {excerpt(source)}."
                )
    if name == "rod" and lengths["length"] <= 2 * lengths["radius"]:
        raise InputError(
            "geometry.length: it is measured from tip to tip, so it must exceed twice the radius."
        )
    return lengths


def read_time(given: Table | None, model: Model) -> Time:
    reader = _Reader("time", given, model)
    end, step, scheme = reader.positive("end"), reader.positive("step"), reader.choice("scheme", SCHEMES)
    tolerance, max_step = reader.positive("tolerance") or 1e-3, reader.positive("max_step")
    if step:
        reader.refuse(("tolerance", "max_step"), "beside time.step, which fixes the steps")
    elif not SCHEMES[scheme].tableau.adaptive:
        raise InputError(
            f"time.step is missing: the scheme '{scheme}' has no error control, so it needs one."
        )
    if not 1e-12 <= tolerance <= 0.1:
        raise InputError(f"time.tolerance: it must lie between 1e-12 and 0.1, but is {tolerance:g}.")
    for key, value in (("step", step), ("max_step", max_step)):
        if end and value and end / value > limits.STEPS:
            raise InputError(
                f"time.{key}: it implies {end / value:.3g} steps, past the limit of {limits.STEPS:,}."
            )
    return Time(end, scheme, step, tolerance, max_step, reader.whole("seed", 0, 2**63 - 1) or 0)


def read_output(given: Table | None, model: Model, time: Time) -> Output:
    reader = _Reader("output", given, model)
    every = reader.positive("every")
    if time.end and not every:
        # A round interval that gives 40 to 100 frames, and is a whole number of fixed steps.
        decade = Fraction(10) ** math.floor(math.log10(time.end / 100))
        every = next(float(m * decade) for m in (1, 2, 5, 10) if m * decade * 100 >= time.end * (1 - 1e-12))
        if time.step:
            every = float(Fraction(repr(time.step)) * max(1, round(every / time.step)))
    if time.end and every and time.end / every > limits.FRAMES:
        raise InputError(
            f"output.every: it implies {time.end / every:.3g} frames, past the limit of {limits.FRAMES:,}."
        )
    return Output(every, reader.positive("checkpoint") or 60.0, reader.whole("mode", 0, 12))


def read_solver(given: Table | None, model: Model) -> str:
    return _Reader("solver", given, model).choice("method", ("auto", "direct", "iterative"))
