"""The spectral method: the first lengths of its series, and how it starts and reads its stored states."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bsfem import limits
from bsfem.analysis.scope import model_on_ball
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.core.parameters import Parameters
from bsfem.discretisation import Method, StoredSolution
from bsfem.errors import InputError
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.model.layout import PLAIN
from bsfem.parallel import Alone, Comm, everyone
from bsfem.spectral.discretisation import SpectralSeries
from bsfem.spectral.options import SERIES
from bsfem.spectral.scope import outside_series
from bsfem.spectral.space import SeriesSpace
from bsfem.spectral.terms import Bulk


class SpectralMethod(Method):
    """It needs neither DOLFINx nor MPI."""

    def communicator(self, case: Case, comm: Comm | None) -> Comm:
        return comm or everyone()

    def resolve(self, case: Case, stored: StoredSolution | None) -> tuple[dict[str, Any], None]:
        """Guess the lengths, from the digits that are asked for and from the bulk's boundary layers."""
        if reason := outside_series(case):
            raise InputError(f"{reason} is outside the spectral solver. Finite elements can run this case.")
        assert case.series
        model = model_on_ball(case)
        PLAIN.check(model)
        digits = -math.log10(case.geometry.tolerance)
        losses = np.abs(Bulk(model)(np.ones(len(model.species)), 0.0, Parameters.of(model))[0]).sum(axis=1)
        depths = [(model.value(s.diffusion) / k) ** 0.5 for s, k in zip(model.bulk, losses, strict=True) if k]
        steepness = case.geometry.lengths["radius"] / min(filter(None, depths), default=math.inf)
        degree = max(4 + 2 * digits, (case.output.mode or 0) + 2)
        radial = 2 + digits / 2 + (steepness * digits / 2) ** 0.5
        if stored:
            degree, radial = np.maximum([degree, radial], _lengths(stored.arrays) or SERIES.lengths_from_mesh)
        changes = {
            "solver.degree": case.series.degree or math.ceil(degree),
            "solver.radial_size": case.series.radial or min(math.ceil(radial), limits.RADIAL_SIZE),
            "geometry.tolerance": case.geometry.tolerance,
            "geometry.adapt": case.geometry.adapt,
        }
        return changes, None

    def resolve_near_onset(self, case: Case, l: int, is_steady: bool) -> dict[str, Any]:
        """Leave room for the cubic terms."""
        finer = case.set({"geometry.tolerance": min(case.geometry.tolerance, SERIES.steady_tolerance)})
        return self.resolve(finer, None)[0] | {
            "solver.degree": (case.series and case.series.degree) or 3 * l + 5,
            "geometry.tolerance": case.geometry.tolerance,
            "geometry.adapt": False,
        }

    def steady_defaults(self, case: Case) -> dict[str, Any]:
        is_given = "tolerance" in case.tables.get("geometry", {})
        return {} if is_given else {"geometry.tolerance": SERIES.steady_tolerance}

    def discretise(
        self, case: Case, comm: Comm, tagged_mesh: TaggedMesh | None, arrays: Mapping[str, Array] | None
    ) -> SpectralSeries:
        assert case.series and case.series.degree and case.series.radial
        degree, radial = comm.bcast(arrays and _lengths(arrays)) or (0, 0)
        return SpectralSeries(case, comm, max(case.series.degree, degree), max(case.series.radial, radial))

    def nodal_values(self, case: Case, arrays: Mapping[str, Array]) -> tuple[TaggedMesh, list[Array]]:
        lengths = _lengths(arrays)
        assert lengths
        space = SeriesSpace(model_on_ball(case), case.geometry.lengths["radius"], *lengths, Alone())
        return space.display.tagged_mesh, space.gather(space.from_arrays(arrays, "y"))


def _lengths(arrays: Mapping[str, Array]) -> tuple[int, int] | None:
    """The degree and the radial size of a stored series, if the state is one."""
    if "series_y_0" not in arrays:
        return None
    harmonics, radial = arrays["series_y_0"].shape
    return math.isqrt(harmonics) - 1, radial
