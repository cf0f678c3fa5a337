"""Damping the wiggles of a flow that is too fast for the mesh. All calls are collective.

Guermond's subgrid viscosity (M2AN 33, 1999) adds  ∫ ν ∇(u - Pu)·∇(v - Pv),  where P interpolates in the
elements of one degree less. So it keeps amounts, and hardly touches what the mesh resolves. ν is the
diffusion that is lacking for a Péclet number of 1 between nodes, and is 0 wherever the flow is slower.
"""

from typing import Any

import numpy as np
import sympy

from bsfem.fem.spaces import LagrangeSpace
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import POSITION, TIME
from bsfem.model.model import Model
from bsfem.model.species import Species
from bsfem.model.terms import Diffusion

TIMES = 9  # at which a flow that varies is sampled


def subgrid_viscosity(model: Model, species: Species, space: LagrangeSpace, end: float) -> Any:
    """Return the term's matrix, or None if it is not needed, or if the flow depends on a species."""
    velocity = [model.numeric(part) for part in species.velocity]
    diffusions = [model.numeric(term.expression) for term in species.of_kind(Diffusion)]
    if space.degree == 1 or not sympy.Tuple(*velocity, *diffusions).free_symbols <= {*POSITION, TIME}:
        return None
    points = space.quadrature_points()
    position = np.moveaxis(points, -1, 0)
    flow = Program(velocity, [*POSITION, TIME])
    speeds = np.zeros(points.shape[:2])
    for t in np.linspace(0, end, TIMES if sympy.Tuple(*velocity).has(TIME) else 1):
        speeds = np.fmax(speeds, np.sqrt(sum(part**2 for part in flow(*position, t))))
    # Where regions differ in their diffusion, the least counts.
    values = Program(diffusions, POSITION)(*position)
    diffusion = np.min(np.broadcast_arrays(*values), axis=0) if values else 0.0
    viscosity = np.maximum(
        np.nan_to_num(speeds, posinf=0) * space.cell_spacings()[:, None] / 2 - diffusion, 0
    )
    if not space.comm.allreduce(int(viscosity.any())):
        return None
    return space.weighted_stiffness(viscosity).ptap(space.fluctuation())
