"""The thresholds of the theory on the ball."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TheoryOptions:
    """A field's *tail* is its relative size in its last radial polynomials: its truncation error."""

    # Radial polynomials for each species of a nonlinear bulk: the first try, and the most.
    # The matrices are dense, so the cost grows as the cube.
    fewest_radial_terms: int = 12
    most_radial_terms: int = 128
    # Polynomials are added until the ground state's tail is smaller. It is the accuracy of `basis_size`.
    negligible_tail: float = 1e-9
    # A larger tail gets a warning. It is the accuracy of a rough `basis_size`.
    warned_tail: float = 1e-5
    # A radial basis up to this size is used as it is. A larger one is compressed to boundary layers.
    largest_plain_basis: int = 24
    # Of the modulus of a wave's cubic coefficient: a smaller real part is rounding, and counts as zero.
    cubic_rounding: float = 1e-12
    # Of the largest Floquet exponent: a smaller growth rate is one that the cubic terms leave at zero.
    neutral_exponent: float = 1e-7
    # Starts of Newton's method for the ground states, which it takes all in one array.
    starts: int = 200
    # Times its own diffusion: a bulk that is well mixed, from which a homotopy starts.
    mixing_factor: float = 1e7
    # Well-mixed states that are followed so, in the order of preference.
    most_homotopies: int = 10
    # Of the cubic term, in a field of the ground state's size: a quadratic one that is only rounding.
    negligible_quadratic: float = 1e-9
    # Of C11 × value: a decay rate so slow that a change of the parameter by 2% could make it grow.
    nearly_critical: float = 0.02


THEORY = TheoryOptions()
