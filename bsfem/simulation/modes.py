"""Projecting a state on an eigenmode of the ball's theory, by its adjoint. All calls are collective."""

from collections.abc import Callable

import numpy as np

from bsfem.analysis.ground.fields import ground_field
from bsfem.analysis.linear.eigenmode import Eigenmode
from bsfem.analysis.linear.routes import linearised
from bsfem.arrays import Array
from bsfem.discretisation import Discretisation
from bsfem.errors import InputError, located
from bsfem.simulation.ground import ball_and_ground
from bsfem.sphere.harmonics import possible

type Projection = Callable[[Array], Array]


def mode_projection(discretisation: Discretisation, mode: Eigenmode, phase: complex = 1) -> Projection:
    """Return the map from y to the real parts of a mode's coefficients in y - ground, times a phase."""
    space = discretisation.space
    units = np.diag(possible(mode.l, discretisation.case.geometry.axisymmetric))
    ground = space.interpolate(ground_field(mode.ball, mode.linear.z))
    adjoints = (space.interpolate(mode.field(phase * unit, adjoint=True)) for unit in units)
    rows = np.array([space.dual(adjoint) for adjoint in adjoints]) / space.area
    return lambda y: space.global_sum(rows @ (y - ground))


def output_mode_projection(discretisation: Discretisation) -> Projection:
    """Return the projection on the leading mode of the degree that `output.mode` names."""
    if (l := discretisation.case.output.mode) is None:
        raise InputError("output.mode is missing: it names the degree to project on.")
    with located("output.mode"):
        linear = linearised(*ball_and_ground(discretisation.case, discretisation.comm))
    return mode_projection(discretisation, Eigenmode(linear, l, next(iter(linear.roots(l)), 0j)))
