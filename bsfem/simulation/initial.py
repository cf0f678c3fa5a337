"""The initial state of a simulation."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import sympy

from bsfem.analysis import uniform
from bsfem.analysis.ball import Ball, outside_theory
from bsfem.analysis.reduction import ground_field
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.errors import InputError
from bsfem.model.parser import GROUND, POSITION, TIME
from bsfem.model.program import Program
from bsfem.parallel import on_root
from bsfem.simulation.resolution import ball_ground_states

if TYPE_CHECKING:
    from bsfem.fem.linear import Solvers
    from bsfem.fem.system import System

type Initial = Callable[[str, Array], Array]  # from a species' name and points (rows) to its values


def initial_values(case: Case, solvers: "Solvers", initial: Initial | None) -> Array:
    """Each species' `initial`, or the given function, plus its noise. Collective."""
    system, model = solvers.system, case.model
    if initial:
        pairs = zip(model.names, system.spaces, strict=True)
        y = np.concatenate(
            [np.broadcast_to(initial(name, s.points), s.size) for name, s in pairs], dtype=float
        )
    else:
        needed = any(species.initial.has(GROUND) for species in model.species)
        ground = _ground_state(case, solvers) if needed else np.zeros(system.size)
        y = _evaluated(system, [species.initial for species in model.species], ground)
    for i, (species, space, values) in enumerate(
        zip(model.species, system.spaces, system.split(y), strict=True)
    ):
        if noise := model.value(species.noise):
            # One number for each node of the serial mesh, so that the partition plays no part.
            values += (
                noise
                * np.random.default_rng([case.time.seed, i]).standard_normal(system.domain.bulk.count)[
                    space.nodes
                ]
            )
    for species, size in zip(model.species, system.sizes(y)[0], strict=True):
        if not np.isfinite(size):
            raise InputError(f"{species.key}.initial: it is not finite at some nodes of the mesh.")
    if keys := system.not_finite(y, 0.0):
        raise InputError(
            f"{keys[0]}: at t = 0 it is not finite at some nodes. Check its divisions, roots and logarithms."
        )
    return y


def _ground_state(case: Case, solvers: "Solvers") -> Array:
    from bsfem.fem.projection import interpolate
    from bsfem.fem.steady import steady_state

    system, model = solvers.system, case.model
    if outside_theory(case):
        stated = [uniform.stated_value(species) for species in model.species]
        values = _evaluated(system, [sympy.nan if s is None else s for s in stated], np.zeros(system.size))
        return steady_state(solvers, system.integrals(values) / [space.measure for space in system.spaces])
    ball, z = ball_and_ground(case, system)
    return interpolate(system, ground_field(ball, z))


def ball_and_ground(case: Case, system: "System") -> tuple[Ball, Array]:
    """The ball's theory, and the surface values of the ground state that the case picks. Collective."""
    return Ball(case), on_root(system.comm, lambda: uniform.choose(case.model, ball_ground_states(case)))


def _evaluated(system: "System", expressions: list[sympy.Expr], ground: Array) -> Array:
    inputs, y = [*system.model.parameter_symbols, *POSITION, TIME, GROUND], np.empty(system.size)
    for expression, space, own, values in zip(
        expressions, system.spaces, system.split(ground), system.split(y), strict=True
    ):
        values[:] = Program([expression], inputs)(*system.parameters, *space.points.T, 0.0, own)[0]
    return y
