"""The first mesh of a case. It is only a guess: the run measures its error, and refines it if need be."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bsfem.analysis.ground.ball import Ball
from bsfem.analysis.linear.linearisation import Linearisation
from bsfem.analysis.scope import has_linear_bulk, model_on_ball
from bsfem.case.case import Case
from bsfem.errors import BsfemError, log
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.building import PER_WIDTH, build
from bsfem.geometry.shapes import SHAPES
from bsfem.geometry.solids import extent
from bsfem.model.data import shapes
from bsfem.model.kinetics import bulk_terms, membrane_terms
from bsfem.model.species import SURFACE
from bsfem.model.symbols import POSITION, TIME
from bsfem.simulation.earlier import Earlier
from bsfem.simulation.ground import ball_ground_states

# A pattern that grows from noise on a ball should meet an even mesh, which favours no direction. So there the
# pattern's length sets the first size, as a radius of this many times that length would.
PER_PATTERN = 6.0
FILLED = 0.45  # of the width: with larger cells Gmsh joins the whole wall to one point, which refines badly
LONG_ROUND, LONG_BOX = 1.35, 6.0  # the first leaves nine cells round a rod, and its volume right to 0.1%
MILD_GRADING = 1.75  # beyond this, bending the cells costs more accuracy than thinning them gains
NEAR_ONSET = 0.04  # a growth rate over the rate of activation; an amplitude's error goes as its inverse
TUBE = 0.8  # of the radius: eleven quadratic cells round a rod, and its volume right to 0.2%
FINEST = 0.2  # of the size that the shape's curvature asks for; anything finer is left to refinement


def resolve(case: Case) -> tuple[dict[str, Any], Anatomy]:
    """The geometry keys that were chosen, as changes to the case, and the mesh. Not collective."""
    chosen = {} if case.geometry.file else _first_guess(case)
    if case.start and case.geometry.adapt and (earlier := Earlier(case.start)).has_cell(case.geometry):
        chosen, anatomy = {key: getattr(earlier.case.geometry, key) for key in chosen}, earlier.anatomy
    else:
        anatomy = build(replace(case.geometry, **chosen))
    anatomy.layout.check(case.model)
    _warn_of_slips(case, anatomy)
    chosen |= {
        "degree": anatomy.mesh.degree,
        "tolerance": case.geometry.tolerance,
        "adapt": case.geometry.adapt,
    }
    return {f"geometry.{key}": value for key, value in chosen.items()}, anatomy


def _first_guess(case: Case) -> dict[str, Any]:
    geometry, name = case.geometry, case.geometry.shape or "ball"
    shape, width = SHAPES[name], extent(name, geometry.lengths)[0]
    degree, (pattern, layer) = geometry.degree or (2 if geometry.size else 3), _ground_lengths(case)
    share = PER_WIDTH[degree] * max(min(1, PER_PATTERN * pattern / width), FINEST)
    share *= 1 if shape.dimension == 3 else 0.4  # Cells are cheap in 2D.
    if _is_tube(case):
        return {"degree": 2, "size": TUBE * width, "interior_size": 2 * TUBE * width, "grading": 1}
    # A long or flat cell would start with a great many cells of the size that its width asks for.
    stretch = max(shape.half_widths(**geometry.lengths)) / width
    width *= min(max(stretch / 2, 1), LONG_ROUND if shape.round else LONG_BOX)
    if _varies_inside(case) and not (geometry.size or geometry.bodies):
        size = width * min(_rounded(share), FILLED)
        inside = {"interior_size": geometry.interior_size or size, "grading": geometry.grading or 1}
        return {"degree": degree, "size": size, **inside}
    size = geometry.size or width * _rounded(share)
    # A layer under the surface wants cells that are thin there, and not much larger beneath.
    thickness = layer * PER_WIDTH[degree] / PER_WIDTH[3]
    feeds_pattern = pattern < width and size > 4 * thickness and not geometry.size
    is_delicate = feeds_pattern and _is_delicate(case, pattern)
    if is_delicate or (feeds_pattern and PER_PATTERN * pattern < 1.2 * width):  # The two errors add.
        size = width * _rounded(0.95 * share)
    interior = 2 * size if size < 2 * thickness else min(2 * size, max(size, width))
    interior = geometry.interior_size or (size if _reacts_inside(case) else interior)
    grading = round(2 * min(max(min(interior, width) / (4 * thickness), 1), 3)) / 2
    if is_delicate:  # The layer's error is magnified near an onset, and adds up over cycles.
        interior, grading = geometry.interior_size or size, MILD_GRADING
    grading = geometry.grading or grading if shape.round and not geometry.compartments else 1
    return {"degree": degree, "size": size, "interior_size": interior, "grading": grading}


def _is_tube(case: Case) -> bool:
    """Whether going round the cell takes so many cells that quadratic ones are likely to do."""
    geometry = case.geometry
    shape, given = SHAPES[geometry.shape or "ball"], (geometry.size, geometry.interior_size, geometry.degree)
    *_, girth, length = sorted(shape.half_widths(**geometry.lengths))
    is_plain = not (any(given) or geometry.grading or len(geometry.regions) > 2 or _varies_inside(case))
    is_long = shape.round and shape.dimension == 3 and length >= 3 * girth and not geometry.axisymmetric
    return is_plain and is_long and geometry.tolerance >= 5e-3


def _is_delicate(case: Case, pattern: float) -> bool:
    """Whether a growing mode oscillates, or the fastest is slow beside the kinetics that make it."""
    model = model_on_ball(case)
    activation = min(d for s in model.surface if (d := model.value(s.diffusion))) / pattern**2
    with suppress(BsfemError):
        growths = Linearisation(Ball(case), ball_ground_states(case)[0]).leading_growth(0)
        oscillates = any(growth.real > 0 and growth.imag != 0 for growth in growths)
        return oscillates or abs(max(growth.real for growth in growths)) < NEAR_ONSET * activation
    return True


def _reacts_inside(case: Case) -> bool:
    """Whether the bulk can make features of its own."""
    model = case.model
    return bool(bulk_terms(model).nonlinear()) or any(s.reaction.has(*POSITION) for s in model.bulk)


def _rounded(share: float) -> float:
    """To a ladder, so that nearby parameter values share one mesh."""
    return float(f"{2 ** (math.floor(8 * math.log2(share)) / 8):.3g}")


def _varies_inside(case: Case) -> bool:
    """Whether bulk data are more than polynomials in the position."""
    model = case.model
    data = [part for s in model.bulk for part in (s.initial, s.reaction, s.diffusion)]
    return any(
        shape.is_Function
        for shape in shapes(map(model.numeric, data), [*POSITION, TIME])
        if shape.has(*POSITION)
    )


def _ground_lengths(case: Case) -> tuple[float, float]:
    """The shortest √(d / self-activation), and √(D / rate) in the bulk; inf where the theory gives none."""
    states = []
    with suppress(BsfemError):
        states = ball_ground_states(case) if has_linear_bulk(case) else []
    if not states:
        return math.inf, math.inf
    model = model_on_ball(case)
    b, parameters = len(model.bulk), list(model.parameters.values())
    diffusion = np.array([math.inf if s.mixed else model.value(s.diffusion) for s in model.species])
    activation = np.nan_to_num(
        membrane_terms(model).at_rows(parameters, states[0][None])[1][0].diagonal()[b:]
    )
    decay = np.abs(bulk_terms(model).at_rows(parameters, states[0][None, :b])[1][0].diagonal())
    # The surface changes at about its rate of activation, and the bulk follows only to a depth.
    rates = decay + activation.max(initial=0) / 4 + 1 / (case.time.end or math.inf)
    with np.errstate(all="ignore"):
        patterns = np.sqrt(diffusion[b:] / activation)[(diffusion[b:] > 0) & (activation > 0)]
        layers = np.sqrt(diffusion[:b] / rates)[[species.flux != 0 for species in model.bulk]]
    return patterns.min(initial=math.inf), layers.min(initial=math.inf)


def _warn_of_slips(case: Case, anatomy: Anatomy) -> None:
    model, size = case.model, float(anatomy.region(SURFACE).edge_lengths().mean())
    constants = [model.numeric(species.diffusion) for species in model.species]
    if max(float(d) if d.is_Rational else 0 for d in constants) * (case.output.every or 0) > 1e13 * size**2:
        log.warning(
            f"diffusion is so fast for cells of size {size:.2g} that rounding will slow the run. "
            "Is the mesh in metres and the model in micrometres? Then set geometry.scale = 1e6."
        )
    upward = any(
        s.uses(POSITION[2]) or s.initial.has(POSITION[2]) or any(s.velocity[2:]) for s in model.species
    )
    if anatomy.mesh.dimension == 2 and upward and not anatomy.mesh.revolved:
        log.warning("the case uses the third coordinate, which is 0 on a 2D shape.")
