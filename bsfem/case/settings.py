"""The tables of a case that say how to run it: time, output and solver."""

import math
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from bsfem import limits
from bsfem.case.values import Reader
from bsfem.errors import InputError, excerpt, located
from bsfem.model.expressions.names import declared_name
from bsfem.model.model import Model
from bsfem.model.tables import Table, table
from bsfem.timestepping.tableaus import SCHEMES

DEFAULT_TARGET = 0.01
KEYS = {
    "time": ("end", "scheme", "step", "tolerance", "target", "max_step", "seed"),
    "output": ("every", "checkpoint", "mode", "probes"),
    "solver": ("method", "degree", "radial_size"),
    "start": ("run",),
}


@dataclass(frozen=True)
class Time:
    """The [time] table: the end time, the scheme, and a fixed step or a tolerance."""

    end: float | None
    scheme: str
    step: float | None
    tolerance: float
    max_step: float | None
    seed: int
    target: float = DEFAULT_TARGET  # the relative error from the steps, over the whole run
    is_automatic: bool = (
        True  # Neither a step nor a tolerance is given, so the run chooses one for its target.
    )


@dataclass(frozen=True)
class Output:
    """The [output] table: what a run records, and how often."""

    every: float | None  # None only if there is no end time
    checkpoint: float  # wall-clock seconds
    mode: int | None  # the degree whose adjoint mode the run projects on
    probes: tuple[tuple[str, tuple[float, ...]], ...]  # names with points


@dataclass(frozen=True)
class Lengths:
    """The initial truncation of a spectral series. A value of None is chosen from the model."""

    degree: int | None
    radial: int | None


def read_time(given: Table | None, model: Model) -> Time:
    """Read and check the [time] table."""
    reader = Reader("time", given, KEYS["time"], model)
    end = reader.positive("end")
    step = reader.positive("step")
    scheme = reader.choice("scheme", SCHEMES)
    target = reader.positive("target") or DEFAULT_TARGET
    if not 1e-9 <= target <= 1:
        raise InputError(f"time.target: it must lie between 1e-9 and 1, but is {target:g}.")
    stated = reader.positive("tolerance")
    tolerance = stated or min(target / 10, 0.01)
    max_step = reader.positive("max_step")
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
    seed = reader.whole("seed", 0, 2**63 - 1) or 0
    return Time(end, scheme, step, tolerance, max_step, seed, target, not (step or stated))


def read_output(given: Table | None, model: Model, time: Time) -> Output:
    """Read and check the [output] table."""
    reader = Reader("output", given, KEYS["output"], model)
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
    return Output(every, reader.positive("checkpoint") or 60.0, reader.whole("mode", 0, 12), _probes(reader))


def _probes(reader: Reader) -> tuple[tuple[str, tuple[float, ...]], ...]:
    given = table(reader.given.get("probes"), "output.probes")
    with located("output.probes"):
        if len(given) > limits.PROBES:
            raise InputError(f"there are more than the limit of {limits.PROBES}.")
        named = {declared_name(name): point for name, point in given.items()}
    return tuple((name, reader.point(f"probes.{name}", point)) for name, point in named.items())


def read_start(given: Table | None, model: Model) -> Path | None:
    """Return the folder of the run that [start] names, if any."""
    folder = table(given, "start", KEYS["start"]).get("run")
    if folder is not None and (not isinstance(folder, str | Path) or "\0" in str(folder)):
        raise InputError(f"start.run: expected the path of a run folder, but found {excerpt(folder)}.")
    return None if folder is None else Path(folder).absolute()


def read_solver(given: Table | None, model: Model) -> tuple[str, Lengths | None]:
    """Read the [solver] table: the method and, for the spectral one, its truncation."""
    reader = Reader("solver", given, KEYS["solver"], model)
    if (method := reader.choice("method", ("auto", "direct", "iterative", "spectral"))) != "spectral":
        reader.refuse(("degree", "radial_size"), "without method = 'spectral'")
        return method, None
    return method, Lengths(
        reader.whole("degree", 2, limits.SERIES_DEGREE), reader.whole("radial_size", 2, limits.RADIAL_SIZE)
    )
