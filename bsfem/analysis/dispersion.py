"""The stability of a ball's ground state, degree by degree."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bsfem import limits
from bsfem.analysis.linear.routes import ground_problem, linearised, unresolved
from bsfem.case.loading import CaseLike, load
from bsfem.errors import InputError, log
from bsfem.model.conservation import named_totals


@dataclass(frozen=True)
class Mode:
    """The leading root of one degree, the next few `roots`, and the eigenvalues of the paper's B_l."""

    l: int
    growth: float
    frequency: float
    roots: list[complex]
    paper_eigenvalues: list[complex] | None


@dataclass(frozen=True)
class Stability:
    """The ground state (bulk species at r = R), all that were found, and the `modes` by degree."""

    ground: dict[str, float]
    ground_states: list[dict[str, float]]
    conserved: list[str]
    modes: list[Mode]

    @property
    def stable(self) -> bool:
        """Whether every degree decays."""
        return all(mode.growth < 0 for mode in self.modes)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as data for JSON. A complex number becomes a pair."""

        def pairs(values: list[complex] | None) -> list[list[float]] | None:
            return None if values is None else [[value.real, value.imag] for value in values]

        modes = [
            {
                "l": m.l,
                "growth": m.growth,
                "frequency": m.frequency,
                "roots": pairs(m.roots),
                "paper_eigenvalues": pairs(m.paper_eigenvalues),
            }
            for m in self.modes
        ]
        return {
            "ground": self.ground,
            "ground_states": self.ground_states,
            "conserved": self.conserved,
            "modes": modes,
            "stable": self.stable,
        }


def check_degree(degree: int, limit: int) -> None:
    """Refuse a harmonic degree outside 0 to `limit`."""
    if not 0 <= degree <= limit:
        raise InputError(f"the degree must lie between 0 and the limit of {limit}, but is {degree}.")


def stability(case: CaseLike, max_degree: int | None = None) -> Stability:
    """Compute the ground state of a ball and its dispersion relation.

    By default the degrees go to 12, and on to the last one that grows. Degree 0 leaves out the zero root
    of each conserved total, which only moves the state to another total.
    """
    check_degree(max_degree or 0, limits.HARMONIC_DEGREE)
    problem = ground_problem(load(case))
    model = problem.ball.model
    states = problem.states()
    linear = linearised(problem.ball, problem.choose(states))
    for message in unresolved(problem.ball, linear.z):
        log.warning(f"{message}.")
    if max_degree is None:
        leading = linear.leading_growth(12)
        max_degree = min(
            max(12, *(l + 1 for l, value in enumerate(leading) if value.real > 0), 12), len(leading) - 1
        )
        if leading[-1].real > 0:
            log.warning(f"degree {max_degree}, the last one computed, still grows.")
    modes = []
    for l in range(max_degree + 1):
        roots = linear.roots(l, 3) or [complex(-np.inf if problem.ball.mixed.any() else 0)]
        paper = linear.paper_eigenvalues(l)
        modes.append(
            Mode(l, roots[0].real, abs(roots[0].imag), roots, None if paper is None else paper.tolist())
        )
    named = [dict(zip(model.names, z.tolist(), strict=False)) for z in states]
    return Stability(named[0], named, list(named_totals(model)), modes)
