"""The choice between Bessel functions, for a linear bulk, and Galerkin's method, for any."""

from bsfem.analysis.ground.ball import Ball
from bsfem.analysis.ground.problem import GroundProblem, ReactiveProblem
from bsfem.analysis.ground.reactive import ReactiveBall
from bsfem.analysis.linear.galerkin import GalerkinLinearisation
from bsfem.analysis.linear.linearisation import Linearisation
from bsfem.analysis.scope import has_linear_bulk
from bsfem.arrays import Array
from bsfem.case.case import Case

FEWEST_TERMS, MOST_TERMS = 12, 128
NEGLIGIBLE, DOUBTFUL = 1e-9, 1e-5  # shares of a field in its last radial terms


def ground_problem(case: Case, terms: int | None = None) -> GroundProblem:
    """A nonlinear bulk gets that many radial terms; by default, enough for its ground state and its modes."""
    if has_linear_bulk(case):
        return GroundProblem(Ball(case))
    return ReactiveProblem(ReactiveBall(case, terms or radial_terms(case)))


def radial_terms(case: Case) -> int:
    terms = FEWEST_TERMS
    while terms < MOST_TERMS:
        ball = ReactiveBall(case, terms)
        if not (ball.valid and (states := ReactiveProblem(ball).states())):
            if terms > 2 * FEWEST_TERMS:
                return FEWEST_TERMS
            terms *= 4  # Too few terms may be why none was found.
            continue
        needed = GalerkinLinearisation(ball, states[0]).needed_terms()
        if terms >= needed and ball.doubt(states[0]) < NEGLIGIBLE:
            return terms
        terms = needed if needed > terms else 3 * terms // 2
    return MOST_TERMS


def linearised(ball: Ball, z: Array) -> Linearisation:
    return GalerkinLinearisation(ball, z) if isinstance(ball, ReactiveBall) else Linearisation(ball, z)


def unresolved(ball: Ball, *vectors: Array) -> list[str]:
    """A warning, if the radial terms are too few for one of the vectors."""
    share = max(map(ball.doubt, vectors))
    return [f"the bulk varies too sharply for its radial polynomials, which miss about {share:.0e} of it"] * (
        share > DOUBTFUL
    )
