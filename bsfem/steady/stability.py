"""The stability of a steady state on any cell."""

import os
from typing import Any

import numpy as np

from bsfem import limits
from bsfem.arrays import Array
from bsfem.case.loading import CaseLike
from bsfem.errors import InputError, collected_warnings, dispensable, log
from bsfem.files import atomic, csv_text, json_text, write_text
from bsfem.parallel import Comm, OnRoot
from bsfem.plots.diagrams import modes_figure
from bsfem.simulation.saving import by_region
from bsfem.simulation.setup import joined
from bsfem.steady import records
from bsfem.steady.family import Family
from bsfem.steady.opening import opened, steady_case
from bsfem.steady.points import Point, Track, warn_of_error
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
    start: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """The `count` rightmost growth rates of the ground state, with the state's statistics. Collective.

    With `start`, it is the steady state nearest the last one of that run. With `out`, the table, the JSON,
    the state, the modes for ParaView and a picture of them are written there.
    """
    if not 1 <= count <= limits.RATES:
        raise InputError(
            f"the count of rates must lie between 1 and the limit of {limits.RATES}, but is {count}."
        )
    with collected_warnings() as warnings:
        case = steady_case(case, start)
        comm = joined(case, comm)
        names = [*FILES, *map(_modes_file, case.geometry.regions)]
        with owned(comm, out, STABILITY) as folder:
            folder.do(lambda output: output.reserve(names))
            problem, y = opened(case, comm)
            family = Family(problem, y)
            point = Track(family, not case.start, count=count).settled(np.append(y, 0.0))
            family.release()
            _warn(point, family.carried(y, 0))
            shown = np.flatnonzero(point.spectrum.rates.imag >= 0)[:count].tolist()
            result = {"title": case.title, **_described(point, shown, family.level)}
            result["warnings"] = list(dict.fromkeys(warnings))
            if folder:
                _write(folder, point, shown, result)
    return result


def _modes_file(region: str) -> str:
    return f"modes-{region}.vtu"


def _described(point: Point, shown: list[int], refinements: int) -> dict[str, Any]:
    spectrum = point.spectrum
    tolerance = point.problem.case.geometry.tolerance
    return {
        "state": records.statistics(point),
        "rates": [{"growth": rate.real, "frequency": rate.imag} for rate in spectrum.rates[shown].tolist()],
        "stable": not spectrum.unstable,
        "unstable": spectrum.unstable,
        "conserved": list(point.problem.system.totals),
        "rotations": spectrum.turning.tolist(),
        "accuracy": {"space": point.error, "tolerance": tolerance, "refinements": refinements},
        "solver": records.described(point.problem),
    }


def _warn(point: Point, guess: Array) -> None:
    warn_of_error(point.problem, point.error)
    if len(point.spectrum.rates) and abs(growth := point.spectrum.rates[0].real) < point.noise:
        log.warning(
            f"the leading growth rate, {growth:.2g}, is within its error of zero, so the state may be "
            "stable or not."
        )
    if point.problem.case.start and (gap := point.metric.norm(point.x[:-1] - guess)) > FAR:
        log.warning(f"the run had not settled: this steady state differs from its last one by {gap:.0%}.")


def _write(folder: OnRoot[OutputFolder], point: Point, shown: list[int], result: dict[str, Any]) -> None:
    problem, spectrum, y = point.problem, point.spectrum, point.x[:-1]
    system, anatomy, noise = problem.system, problem.stage.anatomy, problem.random(0)
    fields, sketches = {"": system.gather(y)}, [records.sketch(point, y, records.telling_species(point, y))]
    for number, k in enumerate(shown, 1):
        mode = spectrum.modes[k]
        species = records.telling_species(point, mode)
        factor = np.sign(point.metric.dot(mode, noise)) / np.abs(system.extremes(mode))[:, species].max()
        fields[f".mode{number}"] = system.gather(factor * mode)
        if spectrum.rates[k].imag:
            fields[f".mode{number}.im"] = system.gather(factor * spectrum.modes[k + 1])
        sketches += [records.sketch(point, factor * mode, species)] if number <= MOST_DRAWN else []
    state = records.checkpoint(point, {})

    def write(output: OutputFolder) -> None:
        assert anatomy is not None
        output.clear()
        rows = [[number, *rate.values()] for number, rate in enumerate(result["rates"], 1)]
        write_text(output.claim("rates.csv"), csv_text([["mode", "growth", "frequency"], *rows]))
        write_text(
            output.claim("stability.json"), json_text({"bsfem_stability": STABILITY_VERSION, **result})
        )
        records.save(state, output.claim("state.npz"))
        parts = {ending: by_region(system.model, anatomy, own) for ending, own in fields.items()}
        for region in anatomy.layout.regions:
            named = {
                name + ending: values
                for ending, part in parts.items()
                for name, values in part[region].items()
            }
            with atomic(output.claim(_modes_file(region))) as stream:
                stream.write(FrameWriter(anatomy.region(region))(named))
        with dispensable("draw the modes"):
            modes_figure(result, [sketch for sketch in sketches if sketch], output.claim("modes.png"))

    folder.do(write)
