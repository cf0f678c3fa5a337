"""A case on a ball as one spectral series. Every rank holds and computes all of it."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import sympy

from bsfem import limits
from bsfem.analysis.scope import model_on_ball
from bsfem.analysis.sphere.harmonics import TOP_DEGREE, rms_by_degree
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.errors import InputError
from bsfem.geometry.anatomy import Anatomy
from bsfem.model.layout import PLAIN
from bsfem.parallel import Comm, on_root
from bsfem.simulation.earlier import Earlier
from bsfem.simulation.finding import TINY, Faults, Finding, scales_of
from bsfem.simulation.stage import Initial, Stage, Start
from bsfem.spectral import data
from bsfem.spectral.measures import Measures
from bsfem.spectral.scope import outside_series
from bsfem.spectral.solvers import Solvers
from bsfem.spectral.system import System
from bsfem.spectral.terms import Bulk
from bsfem.spectral.truncation import Truncation
from bsfem.stepping.state import State
from bsfem.storage.checkpoint import Checkpoint

FROM_MESH = 24, 8  # the least degree and radial size for the fields of a run by finite elements
NOISY_MODES = 2  # of the radial ones; rougher noise would be gone at once


class SeriesStage(Stage):
    system: System

    def __init__(self, case: Case, comm: Comm, degree: int, radial: int) -> None:
        system = self.system = System(
            model_on_ball(case), case.geometry.lengths["radius"], degree, radial, comm
        )
        self.measures, self._truncation = Measures(system), Truncation(system)
        # A solve gives a step's change, not the state, so its error only has to stay below the step's own.
        solvers = Solvers(system, 1e-11 if case.time.step else min(case.time.tolerance, 3e-4))
        super().__init__(case, comm, solvers, system.membrane.points.reshape(3, -1).T)

    @staticmethod
    def resolved(case: Case) -> tuple[dict[str, Any], None]:
        """Only a guess, from the digits that are asked for and from the bulk's boundary layers."""
        if reason := outside_series(case):
            raise InputError(f"{reason} is outside the spectral solver. Finite elements can run this case.")
        assert case.series
        model, digits = model_on_ball(case), -math.log10(case.geometry.tolerance)
        PLAIN.check(model)
        losses = np.abs(Bulk(model)(np.ones(len(model.species)), 0.0)[0]).sum(axis=1)
        depths = [(model.value(s.diffusion) / k) ** 0.5 for s, k in zip(model.bulk, losses, strict=True) if k]
        steepness = case.geometry.lengths["radius"] / min(filter(None, depths), default=math.inf)
        degree, radial = (
            max(4 + 2 * digits, (case.output.mode or 0) + 2),
            2 + digits / 2 + (steepness * digits / 2) ** 0.5,
        )
        if case.start:
            degree, radial = np.maximum([degree, radial], _lengths_of(Earlier(case.start)))
        return {
            "solver.degree": case.series.degree or math.ceil(degree),
            "solver.radial_size": case.series.radial or min(math.ceil(radial), limits.RADIAL_SIZE),
            "geometry.tolerance": case.geometry.tolerance,
            "geometry.adapt": case.geometry.adapt,
        }, None

    @classmethod
    def pinned(cls, case: Case, l: int, is_steady: bool) -> dict[str, Any]:
        """With room for the cubic terms."""
        chosen = cls.resolved(case.set({"geometry.tolerance": min(case.geometry.tolerance, 1e-4)}))[0]
        degree = (case.series and case.series.degree) or 3 * l + 5
        return chosen | {
            "solver.degree": degree,
            "geometry.tolerance": case.geometry.tolerance,
            "geometry.adapt": False,
        }

    @classmethod
    def opened(cls, case: Case, comm: Comm, anatomy: Anatomy | None, checkpoint: Checkpoint | None) -> Self:
        assert case.series and case.series.degree and case.series.radial
        count, radial = comm.bcast(checkpoint.arrays["series_y_0"].shape if checkpoint else (0, 0))
        return cls(
            case, comm, max(case.series.degree, math.isqrt(count) - 1), max(case.series.radial, radial)
        )

    @property
    def anatomy(self) -> Anatomy | None:
        return self.system.display.anatomy if self.comm.rank == 0 else None

    def evaluated(self, expressions: Sequence[sympy.Expr], ground: Array, previous: Array) -> Start:
        with np.errstate(all="ignore"):
            return Start(*data.from_expressions(self.system, expressions, ground, previous))

    def sampled(self, initial: Initial) -> Start:
        return Start(*data.from_function(self.system, initial))

    def previous(self, earlier: Earlier | None, known: Collection[str]) -> Array:
        system, species = (
            self.system,
            {one.name: one for one in self.system.model.species if one.name in known},
        )

        def carried() -> Array:
            assert earlier is not None
            if earlier.case.series:
                fields = (earlier.series(species[name]) if name in species else None for name in system.names)
                return system.from_polynomials(
                    [np.zeros((1, 1)) if field is None else field for field in fields]
                )
            functions = {name: earlier.function(one) for name, one in species.items()}
            y = system.interpolated(
                lambda name, points: functions[name][0](points) if name in species else 0.0
            )
            # The mesh's size is a little off the ball's, and it is the amounts that must be kept.
            amounts = np.array([functions[name][1] if name in species else 0.0 for name in system.names])
            lacking = (amounts - system.integrals(y)) / system.measures
            return y + system.uniform(lacking * (np.abs(lacking) < 0.05 * system.sizes(y)[0]))

        return on_root(self.comm, carried)

    def noise(self, quiet: Collection[str]) -> Array:
        """With the given rms, spread evenly over the harmonics."""
        system, fields = self.system, []
        for i, one in enumerate(system.model.species):
            size = system.model.value(one.noise) * (not one.mixed and one.name not in quiet)
            shape = len(system.l), NOISY_MODES if i < system.b else 1
            draws = (
                np.random.default_rng([self.case.time.seed, i]).standard_normal(shape)
                if size
                else np.zeros(shape)
            )
            fields.append(size * draws / draws.size**0.5)
        return system.from_polynomials(fields)

    def check(self, state: State, peaks: Array, deep: bool, defect: data.Defect | None) -> Finding:
        system, y, t = self.system, state.y, state.t
        tops = np.abs(system.extremes(y)).max(axis=0)
        scales, (rms, rates) = scales_of(self.case, state, tops, peaks), system.sizes(y, state.rate)
        duration = max((self.case.time.end or 0) - t, t)
        tails = self._truncation(y, t, float(np.max(rates / np.maximum(rms, scales / 10))), defect, duration)
        errors = (tails.angular + tails.radial) / scales + bool(tails.outgrown)
        rising = np.add.reduceat(y * state.rate, system.starts) > 0
        promoting = (system.growths(y, t) * t > 1) | bool(tails.outgrown)
        doubt = max(self._truncation.doubt, defect.doubt if defect else 0.0)
        return Finding(t, errors, None, 0 * errors, scales, tops, rising, promoting, doubt, tails)

    def check_mode(self, state: State, mode: Array, sizes: Array, level: float) -> Finding:
        tails, ones = self._truncation.of_mode(state.y, mode, sizes, level), np.ones(len(sizes))
        errors = tails.angular + tails.radial + bool(tails.outgrown)
        return Finding(state.t, errors, None, 0 * ones, ones, ones, ones < 0, ones < 0, 0.0, tails)

    def finer(self, faults: Faults, target: float, afresh: bool, stalled: bool) -> Self | None:
        """Errors fall about exponentially with each length."""
        system, lengths = self.system, np.array([self.system.degree, self.system.radial])
        parts = [
            np.array([f.details.angular, f.details.radial]) / (f.scales * f.credits(later))
            for f, later in faults
        ]
        errors = np.clip(np.max(parts, axis=(0, 2)), TINY, 0.5)
        factors = np.clip(np.log(target / 2) / np.log(errors), 1.2, 2) if target < 1 else 1.2
        wanted = np.where(errors > target / 2, np.ceil(lengths * factors), lengths)
        wanted[0] = max(wanted[0], *(2 * finding.details.outgrown + 2 for finding, _ in faults))
        degree, radial = np.minimum(wanted, [limits.SERIES_DEGREE, limits.RADIAL_SIZE]).astype(int).tolist()
        solids, budget = int(np.sum(system.diffusivities[: system.b] < np.inf)), self.case.geometry.budget
        while (degree + 1) ** 2 * (solids * radial + len(system.model.surface)) > budget:
            if (degree, radial) == tuple(lengths):
                break
            degree, radial = (degree - 1, radial) if degree > lengths[0] else (degree, radial - 1)
        return (
            None if (degree, radial) == tuple(lengths) else type(self)(self.case, self.comm, degree, radial)
        )

    def prolonged(self, coarse: Self, y: Array) -> Array:
        return self.system.from_polynomials(coarse.system.polynomials(y))

    def inherited(self, coarse: Self, state: State) -> State:
        self.system.allow_negative(state.signed)
        return replace(
            state, y=self.prolonged(coarse, state.y), rate=self.prolonged(coarse, state.rate), anchor=None
        )

    def probes(self, y: Array) -> Array:
        (harmonics, profiles), (bulk, surface) = self._probed, self.system.parts(y)
        return np.vstack([self.system.combined(bulk, harmonics, profiles), surface @ harmonics])

    def harmonics(self, y: Array) -> dict[str, Array]:
        """Of the species on the surface, or if there is none, of those beside it."""
        system, count = self.system, (TOP_DEGREE + 1) ** 2
        fields = system.parts(y)[1] if system.model.surface else system.traces(y)
        table = np.zeros((len(fields), count))
        table[:, : fields.shape[1]] = fields[:, :count]
        return dict(zip(system.names[-len(fields) :], table, strict=True))

    def spectra(self, y: Array) -> dict[str, Array]:
        return dict(zip(self.system.names, rms_by_degree(self.system.traces(y)), strict=True))

    def described(self) -> dict[str, Any]:
        return {"degree": self.system.degree, "radial_size": self.system.radial}

    @cached_property
    def _probed(self) -> tuple[Array, Array]:
        points = np.array([point for _, point in self.case.output.probes], dtype=float) / self.system.radius
        radii = np.linalg.norm(points, axis=1)
        self._warn_of_probes(radii - 1, 2)
        return self.system.functions(points / np.maximum(radii, 1)[:, None])


def _lengths_of(earlier: Earlier) -> tuple[int, int]:
    if (field := earlier.series(earlier.case.model.species[0])) is None:
        return FROM_MESH
    return math.isqrt(len(field)) - 1, field.shape[1]
