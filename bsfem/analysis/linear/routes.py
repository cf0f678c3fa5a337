"""The choice between Bessel functions, for a linear bulk, and Galerkin's method, for any."""

from bsfem.analysis.ground.ball import Ball
from bsfem.analysis.ground.problem import GroundProblem, ReactiveProblem
from bsfem.analysis.ground.reactive import ReactiveBall
from bsfem.analysis.linear.galerkin import GalerkinLinearisation
from bsfem.analysis.linear.linearisation import Linearisation
from bsfem.analysis.options import THEORY
from bsfem.analysis.scope import has_linear_bulk
from bsfem.arrays import Array
from bsfem.case.case import Case


def ground_problem(case: Case, terms: int | None = None) -> GroundProblem:
    """Return a case's ground-state problem. A nonlinear bulk gets `terms` radial terms, or enough."""
    if has_linear_bulk(case):
        return GroundProblem(Ball(case))
    return ReactiveProblem(ReactiveBall(case, terms or radial_terms(case)))


def radial_terms(case: Case) -> int:
    """Find how many radial terms resolve the ground state of a nonlinear bulk, and its modes."""
    terms = THEORY.fewest_radial_terms
    while terms < THEORY.most_radial_terms:
        ball = ReactiveBall(case, terms)
        if not (ball.valid and (states := ReactiveProblem(ball).states())):
            if terms > 2 * THEORY.fewest_radial_terms:
                return THEORY.fewest_radial_terms
            terms *= 4  # Too few terms may be why none was found.
            continue
        needed = GalerkinLinearisation(ball, states[0]).needed_terms()
        if terms >= needed and ball.truncation_error(states[0]) < THEORY.negligible_tail:
            return terms
        terms = needed if needed > terms else 3 * terms // 2
    return THEORY.most_radial_terms


def linearised(ball: Ball, z: Array) -> Linearisation:
    """Linearise about the ground state z, by the method that suits the ball."""
    return GalerkinLinearisation(ball, z) if isinstance(ball, ReactiveBall) else Linearisation(ball, z)


def unresolved(ball: Ball, *vectors: Array) -> list[str]:
    """Return a warning, in a list, if the radial terms are too few for one of the vectors."""
    share = max(map(ball.truncation_error, vectors))
    return [f"the bulk varies too sharply for its radial polynomials, which miss about {share:.0e} of it"] * (
        share > THEORY.warned_tail
    )
