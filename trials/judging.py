"""Running one trial on bsfem's defaults, and judging it."""

import logging
import os
import signal
import threading
import time
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

import bsfem
from trials import kinetics, manufactured, profiles, with_units
from trials.problems import Draw, Problem

RIGHT, WARNED, FAILED, WRONG = VERDICTS = "right", "warned", "failed", "silently wrong"
FAMILIES = (*[kinetics] * 7, *[profiles] * 10, *[manufactured] * 2, with_units)

# Relative to a species' greatest size: the error that needs a warning, and that which the estimate must show.
MOST_ERROR = 0.02
NOTICEABLE = 0.003
LEAST_SHARE = 1 / 3


@dataclass(frozen=True)
class Outcome:
    """How one run fared."""

    seed: int
    kind: str
    verdict: str
    seconds: float
    error: float = np.nan
    estimate: float = np.nan
    remark: str = ""


def problem_of(seed: int) -> Problem:
    """Return the problem that a seed stands for."""
    draw = Draw(seed)
    return draw.one_of(*FAMILIES).problem(draw)


def judged(seed: int) -> Outcome:
    """Run a seed's problem, and compare every frame with the answer."""
    problem = problem_of(seed)
    times: list[float] = []
    frames = []  # their places among the times
    found: dict[tuple[str, str], list[float]] = defaultdict(list)

    def note(simulation: bsfem.Simulation) -> None:
        times.append(simulation.state.t)
        if simulation.state.is_output:
            frames.append(len(times) - 1)
            probes = simulation.probes()
            for name, row in simulation.statistics().items():
                for key, value in (row | {probe: probes[probe][name] for probe in probes}).items():
                    found[name, key].append(value)

    began = time.perf_counter()
    try:
        result = bsfem.run(bsfem.Case.from_tables(problem.tables), observers=[note], progress=False)
    except bsfem.BsfemError as failure:
        return Outcome(seed, problem.kind, FAILED, time.perf_counter() - began, remark=str(failure))
    seconds = time.perf_counter() - began
    errors = []
    for name, answers in problem.solve(np.array(times)).items():
        size = np.abs(list(answers.values())).max()
        for key, right in answers.items():
            misses = np.abs(found[name, key] - right[frames]) / (size if size > 1e-200 else 1)
            errors.append(
                (float(misses.max()), f"{name}.{key} in frame {misses.argmax()} of {len(frames) - 1}")
            )
    error, where = max(errors)
    accuracy = result["accuracy"]
    estimate = accuracy["space"] + accuracy["time"]
    is_underrated = error > NOTICEABLE and estimate < LEAST_SHARE * min(error, 1)
    # Every run on a half-section says that it cannot break the symmetry. That excuses no error.
    warnings = [text for text in result["warnings"] if not text.startswith("geometry.axisymmetric")]
    is_wrong = is_underrated or (error > MOST_ERROR and not warnings)
    verdict = WRONG if is_wrong else WARNED if warnings else RIGHT
    return Outcome(seed, problem.kind, verdict, seconds, error, estimate, " ".join([where, *warnings]))


def judged_within(seconds: float, seed: int) -> Outcome:
    """Judge a seed. A run that takes longer is stopped by a signal, and so has failed."""
    logging.disable(logging.INFO)
    logging.getLogger("bsfem").addHandler(logging.NullHandler())
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # It may come after the run.
    timer = threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGTERM))
    timer.start()
    try:
        return judged(seed)
    finally:
        timer.cancel()
