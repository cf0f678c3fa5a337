"""The stability of a steady state on any cell."""

import os
from numbers import Real
from typing import Any

import numpy as np

from bsfem import limits
from bsfem.arrays import Array
from bsfem.case.loading import CaseLike
from bsfem.continuation.corrector import Corrector, Point, warn_of_error
from bsfem.core.statistics import peaks
from bsfem.errors import InputError, collected_warnings, dispensable, log
from bsfem.files import atomic, csv_text, json_text, write_text
from bsfem.mesh.fields import by_region
from bsfem.parallel import Comm, OnRoot
from bsfem.plots.diagrams import modes_figure
from bsfem.simulation.solution import Solution, Start
from bsfem.steady import records
from bsfem.steady.results import StabilityResult
from bsfem.steady.steady_case import SteadyCase
from bsfem.storage.ownership import OutputFolder, owned
from bsfem.storage.products import STABILITY, STABILITY_VERSION
from bsfem.storage.vtk import FrameWriter

FILES = ("stability.json", "rates.csv", "state.npz", "modes.png")  # and the modes on each region
MOST_DRAWN = 11  # modes
FAR = 0.3  # in the metric: a steady state that is not what the run showed


def rates(
    case: CaseLike,
    count: int = 10,
    *,
    start: Start = None,
    out: str | os.PathLike[str] | None = None,
    comm: Comm | None = None,
) -> StabilityResult:
    """Find the `count` rightmost growth rates of the ground state, with the state's statistics. Collective.

    With `start`, it is the steady state nearest the last one of that run. With `out`, the table, the JSON,
    the state, the modes for ParaView and a picture of them are written there.
    """
    if not isinstance(count, Real):
        raise InputError(f"count: expected a number, but found a {type(count).__name__}. Is it the `start`?")
    if not 1 <= count <= limits.RATES:
        raise InputError(
            f"the count of rates must lie between 1 and the limit of {limits.RATES}, but is {count}."
        )
    with collected_warnings() as warnings:
        steady = SteadyCase.of(case, start, comm)
        names = [*FILES, *map(_modes_file, steady.case.geometry.regions)]
        with owned(steady.comm, out, STABILITY) as folder:
            folder.do(lambda output: output.reserve(names))
            problem, y = steady.discretised()
            point = Corrector(problem, steady.is_ground, count=count).first_point(np.append(y, 0.0))
            problem.release()
            _warn(point, None if steady.is_ground else problem.prolong(y, 0))
            shown = np.flatnonzero(point.spectrum.rates.imag >= 0)[:count].tolist()
            data = {"title": steady.case.title, **_described(point, shown, problem.level)}
            data["warnings"] = list(dict.fromkeys(warnings))
            modes = [_normalised(point, k) for k in shown]
            result = StabilityResult(
                data,
                Solution.of(point.discretisation, point.x[:-1]),
                point.spectrum.rates[shown],
                [Solution.of(point.discretisation, parts[0]) for parts in modes],
                [Solution.of(point.discretisation, parts[1]) if len(parts) > 1 else None for parts in modes],
            )
            if folder:
                _write(folder, point, modes, result)
    return result


def _normalised(point: Point, index: int) -> Array:
    """A mode's real part, and its imaginary part if it has one. The species that shows it has the peak 1."""
    space = point.discretisation.space
    parts = point.spectrum.modes[index : index + 1 + bool(point.spectrum.rates[index].imag)]
    sign = np.sign(point.inner.dot(parts[0], space.random(0)))  # the same on any number of ranks
    return sign * parts / peaks(space, parts[0])[records.shown_species(point, parts[0])]


def _modes_file(region: str) -> str:
    return f"modes-{region}.vtu"


def _described(point: Point, shown: list[int], refinements: int) -> dict[str, Any]:
    spectrum = point.spectrum
    tolerance = point.discretisation.case.geometry.tolerance
    return {
        "state": records.statistics(point),
        "rates": [{"growth": rate.real, "frequency": rate.imag} for rate in spectrum.rates[shown].tolist()],
        "stable": not spectrum.unstable,
        "unstable": spectrum.unstable,
        "conserved": list(point.discretisation.conserved.names),
        "rotations": spectrum.turning.tolist(),
        "accuracy": {"space": point.error, "tolerance": tolerance, "refinements": refinements},
        "solver": records.described(point.discretisation),
    }


def _warn(point: Point, guess: Array | None) -> None:
    warn_of_error(point.discretisation, point.error)
    if len(point.spectrum.rates) and abs(growth := point.spectrum.rates[0].real) < point.rate_error:
        log.warning(
            f"the leading growth rate, {growth:.2g}, is within its error of zero, so the state may be "
            "stable or not."
        )
    if guess is not None and (gap := point.inner.norm(point.x[:-1] - guess)) > FAR:
        log.warning(f"the run had not settled: this steady state differs from its last one by {gap:.0%}.")


def _write(folder: OnRoot[OutputFolder], point: Point, modes: list[Array], result: StabilityResult) -> None:
    discretisation = point.discretisation
    tagged_mesh = discretisation.tagged_mesh
    y = point.x[:-1]
    fields = {"": discretisation.space.gather(y)}
    for number, parts in enumerate(modes, 1):
        for ending, part in zip(("", ".im"), parts, strict=False):
            fields[f".mode{number}{ending}"] = discretisation.space.gather(part)
    drawn = [y, *(parts[0] for parts in modes[:MOST_DRAWN])]
    sketches = [records.sketch(point, own, records.shown_species(point, own)) for own in drawn]

    def write(output: OutputFolder) -> None:
        assert tagged_mesh is not None
        output.clear()
        rows = [[number, *rate.values()] for number, rate in enumerate(result["rates"], 1)]
        write_text(output.claim("rates.csv"), csv_text([["mode", "growth", "frequency"], *rows]))
        write_text(
            output.claim("stability.json"), json_text({"bsfem_stability": STABILITY_VERSION, **result})
        )
        records.save(result.state, output.claim("state.npz"))
        parts = {ending: by_region(discretisation.model, tagged_mesh, own) for ending, own in fields.items()}
        for region in tagged_mesh.layout.regions:
            named = {
                name + ending: values
                for ending, part in parts.items()
                for name, values in part[region].items()
            }
            with atomic(output.claim(_modes_file(region))) as stream:
                stream.write(FrameWriter(tagged_mesh.region(region))(named))
        with dispensable("draw the modes"):
            modes_figure(result, [sketch for sketch in sketches if sketch], output.claim("modes.png"))

    folder.do(write)
