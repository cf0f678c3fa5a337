"""The thresholds of the a posteriori error estimate, and of marking."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EstimatorOptions:
    """The estimate is a hierarchical one: it seeks the error in the polynomials of one degree more."""

    # The factor on propagated errors. At a singular edge, polynomials of one degree more show only two fifths
    # of the error.
    saturation: int = 3
    # Of a state: a change that is linear, and far above rounding.
    increment: float = 1e-5
    # Of a species' rms: an initial defect that is a hundredth of the usual tolerance, and not worth a solve.
    least_defect: float = 1e-4
    # Of the norm that sees a feature of a thousandth of the cell, but stays small beside a singular edge.
    power: int = 6
    # The weight of errors in the field's norms, beside those in the numbers that a run reports.
    field_weight: float = 0.5
    # Of the peak: the least mean that an error in one region is relative to, since a region may be empty.
    least_mean: float = 0.1
    # Radians of a wave from one node to the next. At π it is lost altogether.
    widest_phase: float = 2.0
    # The e-foldings that are left in a run, from which the tail of a front matters.
    invasion_growth: float = 3
    # The constant in the error of Lagrange interpolation, at its greatest: that of linear elements.
    tail_error: float = 1 / 8
    # The error at a cell's nodes, as a share of the greatest between them.
    nodal_share: float = 1 / 3
    # The same on the axis of a half-section. Integrals give its nodes no weight, so they are the furthest
    # off.
    axis_share: float = 2
    # The factor on both if the model has a stimulus in time. A frame may then catch a layer or a peak that is
    # thinner than a cell, whose nodes were off by 2.5 to 4.7 times the estimate without it.
    stimulus_factor: float = 3
    # Quadrature points of a rank whose geometry is kept between estimates, at about 100 bytes each.
    most_kept_points: int = 2_500_000
    # Of rough data's amount: what interpolation may miss in all, which is a hundredth of the usual tolerance.
    negligible_miss: float = 1e-4


@dataclass(frozen=True)
class MarkingOptions:
    """From the indicators to the sizes of the next mesh."""

    # Times its target: an error that is left alone while others are lessened. It is still under the
    # tolerance.
    slack: float = 1.6
    # An estimate on cells that are far too large is not to be followed far. So one round lessens the error by
    # at most this factor, and halves a cell at most three times.
    most_gain: int = 5
    most_divisions: float = 7.9
    # A cell that needs fewer is not worth a bisection.
    least_divisions: float = 1.3
    # A field's range along a facet over that across its cell, under which it varies mainly across the wall.
    layer_ratio: float = 0.5
    # The share of a wall's cells that must be too large in that way for flat cells to pay all over it.
    layer_cover: float = 0.4
    # Of the cell's width: the least size that refinement asks for, so that it ends at a singular point.
    least_size: float = 1e-5
    # Of the target: the error that a cell may have once it is coarsened, so that it need not be refined
    # again.
    coarsened_error: float = 0.2
    # Of the nodes: what must be left at most for coarsening to be worth its interpolation.
    coarsened_share: float = 0.8
    # Even with no species inside, the nodes there cost something, and count against the budget.
    most_nodes_per_unknown: int = 3


ESTIMATOR = EstimatorOptions()
MARKING = MarkingOptions()
